"""What the home wants of a connector, and the requests in which a charger hears it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from peakshift.home.records.setpoint import Setpoint, Turns
from peakshift_agent.outlets import Outlet

Payload = dict[str, Any]

LEAST_A = 6
"""The least current that a pilot signal can offer (IEC 61851-1)."""


class ChargeLimit(NamedTuple):
    """What a car may draw, in both of the units that a charger may ask for."""

    current_a: int
    power_kw: float
    """On all the charger's phases, which is how it turns a power back into a current."""

    @classmethod
    def at(cls, outlet: Outlet, current_a: int | None, power_kw: float = 0.0) -> Self:
        whole_kw = max(power_kw, (current_a or 0) * outlet.wiring.kw_per_amp(outlet.phases))
        return cls(current_a, round(whole_kw, 3)) if current_a else cls(0, 0.0)

    def written(self, unit: str) -> int:
        return self.current_a if unit == "A" else round(self.power_kw * 1000)


NOTHING = ChargeLimit(0, 0.0)


@dataclass(frozen=True)
class ChargeOrder:
    """The part of a car's setpoint that concerns its charger. Its times are on the wall clock."""

    power: ChargeLimit | None
    """None while the agent cannot say. The working profile then runs out."""
    fallback: ChargeLimit
    """Safe at any time."""
    street_overloaded: bool = False
    lease_until_s: float = math.inf
    fallback_from_s: float = 0.0
    turns: Turns | None = None

    @classmethod
    def of(cls, setpoint: Setpoint, outlet: Outlet) -> Self:
        power_kw = setpoint.power_kw
        return cls(
            None if power_kw is None else ChargeLimit.at(outlet, setpoint.current_a, power_kw),
            ChargeLimit.at(outlet, setpoint.fallback_a, setpoint.fallback_kw),
            setpoint.overload,
            setpoint.lease_until_s,
            setpoint.fallback_from_s,
            setpoint.turns,
        )


@dataclass(frozen=True)
class ChargerRequest:
    action: str
    payload: Payload
    answered: Callable[[Payload | None], None] = lambda answer: None
    """The answer is empty if the charger sent an error, and None if nothing readable came in time."""


def is_accepted(answer: Payload | None) -> bool:
    return answer is not None and str(answer.get("status")).strip().lower() == "accepted"

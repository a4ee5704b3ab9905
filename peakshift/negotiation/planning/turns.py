"""Taking turns at the room under the limit, where prices alone have not made on/off devices fit.

A home bids for a turn, and the highest bid moves while the others stand still. So a turn never adds to an
overload. Each kind of turn waits for those before it, and within a kind the bid depends on need alone.
"""

from dataclasses import dataclass
from enum import IntEnum
from random import Random

import numpy as np

from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.vectors import Vector

LEAST_BID = 0.9
"""No turn at the room bids less, even when blurred. Turns at the peak do, and so come last."""

_LEAST_KWH = 1e-5
_BARELY_SHORT = 0.01
"""A relaxed plan that lacks less than this share of its energy shows no scarcity."""


class TurnKind(IntEnum):
    """A bid lies between its kind's value and twice that."""

    RELIEVE = 1000
    """Get out of an overloaded slot."""
    CONCEDE = 100
    """Give back what exceeds the fair share. It harms nobody, so all do it at once."""
    CLAIM = 10
    """Take free room up to the fair share."""
    TOP_UP = 1
    """Take one more slot of what nobody has claimed."""


@dataclass(frozen=True, eq=False)
class RoomTurn:
    kind: TurnKind
    plan: Plan
    urgency: float
    """From 0 to 1."""

    @property
    def bid(self) -> float:
        return self.kind * (1 + self.urgency)


@dataclass(frozen=True, eq=False)
class Claim:
    """What one home has, and what it is due: its relaxed plan, in which a shortage is shared evenly."""

    plan: Plan
    fair: Plan
    may_concede: bool
    """Only once in a negotiation, or a home could give back and top up for ever."""


def find_turn(
    curve: SupplyCurve, model: HomeModel, claim: Claim, load_kwh: Vector, copies: float, rng: Random
) -> RoomTurn | None:
    """The load holds this home's plan `copies` times, since absent homes count at the average."""
    from peakshift.model.optimiser.planner import DevicePlanner  # only a home with devices gets here
    from peakshift.model.optimiser.rationing import RationedPlanner

    plan, fair = claim.plan, claim.fair
    room_kwh = curve.room_kwh(load_kwh) / copies
    if room_kwh.min() < 0 and _can_make_room(curve, model, plan, room_kwh):
        room_kwh = np.maximum(room_kwh, 0.0)  # the price will see to that, and no choice need change
    is_scarce = _missing_share(fair) > _BARELY_SHORT
    if not isinstance(model, DevicePlanner) or not (room_kwh.min() < 0 or missing_kwh(plan) or is_scarce):
        return None
    rationed = RationedPlanner(model, plan, room_kwh)
    price = curve.base_price(load_kwh)
    # Half a slot less rounds the share to the nearest slot, where otherwise the last home would pay for all.
    found = rationed.packed(fair, -0.5) if is_scarce else None
    if found is None or missing_kwh(found, "appliance"):
        quadratic = np.full_like(price, 0.01 * curve.usual_price / max(load_kwh.max(), curve.least_usual_kwh))
        best = rationed.best(price - quadratic * plan.told_kwh, quadratic, rng)
        if found is None or (best and missing_kwh(best, "appliance") < missing_kwh(found, "appliance")):
            found = best

    def gain(other: Plan) -> float:
        return (plan.cost_at(price) - other.cost_at(price)) / curve.overload_price

    def meets_more(other: Plan | None) -> bool:
        return (
            other is not None
            and other.choices != plan.choices
            and missing_kwh(other) < missing_kwh(plan) - _LEAST_KWH
            and gain(other) > 0
        )

    if found is not None and found.choices != plan.choices:
        relief_kwh = float(np.minimum(plan.told_kwh - found.told_kwh, -room_kwh).clip(min=0).sum())
        if relief_kwh > _LEAST_KWH:  # first goes the home to which a kWh of relief costs least
            return RoomTurn(TurnKind.RELIEVE, found, relief_kwh / (relief_kwh + max(-gain(found), 0.0)))
        if meets_more(found):
            return RoomTurn(TurnKind.CLAIM, found, _missing_share(plan))
        if is_scarce and claim.may_concede and _missing_share(plan) < _missing_share(fair) - 0.05:
            return RoomTurn(TurnKind.CONCEDE, found, 0.0)
    more = rationed.packed(plan, 0.9) if is_scarce else None
    return RoomTurn(TurnKind.TOP_UP, more, _missing_share(plan)) if more and meets_more(more) else None


def _can_make_room(curve: SupplyCurve, model: HomeModel, plan: Plan, room_kwh: Vector) -> bool:
    """Whether the home could end the overload with its choices held."""
    price = curve.tariff.c + curve.overload_price * (room_kwh < 0)
    least = model.minimise(price, np.zeros_like(price), plan.choices)
    return bool((least.told_kwh <= plan.told_kwh + room_kwh)[room_kwh < 0].all())


def missing_kwh(plan: Plan, kind: str | None = None) -> float:
    return sum(device.shortfall_kwh for device in plan.devices if kind in (None, device.kind))


def _missing_share(plan: Plan) -> float:
    short_kwh = missing_kwh(plan)
    given_kwh = sum(float(device.plan_kwh.sum()) for device in plan.devices if device.shortfall_kwh)
    return short_kwh / (short_kwh + max(given_kwh, 0.0)) if short_kwh else 0.0

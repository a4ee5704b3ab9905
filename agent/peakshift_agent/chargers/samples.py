"""The numbers in a charger's meter values. Chargers bend this part of OCPP most, so each is checked.

One sample may hold a measurand several times, by `location` and `context` (OCPP 1.6, section 3.16.3).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

ENERGY = "Energy.Active.Import.Register"
POWER = "Power.Active.Import"
CURRENT = "Current.Import"

_UNITS: dict[str, dict[str, float]] = {
    ENERGY: {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    POWER: {"": 1e-3, "w": 1e-3, "kw": 1.0},
    CURRENT: {"": 1.0, "a": 1.0},
    "SoC": {"": 1.0, "percent": 1.0},
}
"""For each measurand that is used, the factor from each unit to kWh, kW, A or percent."""
_TERMINALS = {"": 0, **{f"L{n}{to}": n for n in (1, 2, 3) for to in ("", "-N")}}
_LOCATION_RANKS = {"": 0, "outlet": 0, "cable": 1, "ev": 2}
_CONTEXT_RANKS = {"Sample.Clock": 1, "Interruption.Begin": 2, "Interruption.End": 2, "Other": 2}
"""Of several values the lowest rank counts. A clock-aligned one may be a mean over its interval."""
_MOST_KW = 1000.0
"""A power above this is in watts, whatever its unit says."""


@dataclass(frozen=True)
class MeterSample:
    """What was measured at one time and place. None is "not said"."""

    power_kw: float | None = None
    counter_kwh: float | None = None
    currents_a: tuple[float, float, float] | None = None
    """On each terminal."""
    unplaced_a: float | None = None
    """A current that names no terminal."""
    charge_percent: float | None = None
    asked_for: bool = False
    stamp_s: float | None = None

    @property
    def measures_flow(self) -> bool:
        return (self.power_kw, self.counter_kwh, self.currents_a, self.unplaced_a) != (None,) * 4


def read_sample(
    values: Iterable[object], stamp_s: float | None = None, *, at_inlet: bool = False
) -> MeterSample:
    """From one list of `sampledValue`s: those on the car's side, or else those on the grid's."""
    found: dict[str, dict[tuple[int, int], dict[int, float]]] = {measurand: {} for measurand in _UNITS}
    asked_for = False
    for value in values:
        if not isinstance(value, dict) or value.get("format") == "SignedData":
            continue
        context = str(value.get("context"))
        location = str(value.get("location") or "").lower()
        asked_for = asked_for or context == "Trigger"
        if context == "Transaction.Begin" or (location == "inlet") != at_inlet:
            continue
        measurand = str(value.get("measurand") or ENERGY)
        factor = _UNITS.get(measurand, {}).get(str(value.get("unit") or "").lower())
        terminal = _TERMINALS.get(str(value.get("phase") or ""))
        number = _number(value.get("value"))
        if factor is not None and terminal is not None and number is not None:
            rank = _LOCATION_RANKS.get(location, 3), _CONTEXT_RANKS.get(context, 0)
            found[measurand].setdefault(rank, {})[terminal] = number * factor
    best = {measurand: ranked[min(ranked)] if ranked else {} for measurand, ranked in found.items()}
    power_kw, currents = _total(best[POWER]), best[CURRENT]
    placed_a = currents.get(1, 0.0), currents.get(2, 0.0), currents.get(3, 0.0)
    # Chargers send zero for a counter that they could not read, and for a charge that the car does not tell.
    return MeterSample(
        power_kw=power_kw / 1000 if power_kw and power_kw > _MOST_KW else power_kw,
        counter_kwh=_total(best[ENERGY]) or None,
        currents_a=placed_a if any(currents) else None,
        unplaced_a=currents.get(0),
        charge_percent=_total(best["SoC"]) or None,
        asked_for=asked_for,
        stamp_s=stamp_s,
    )


def _total(by_terminal: dict[int, float]) -> float | None:
    return by_terminal.get(0, sum(by_terminal.values())) if by_terminal else None


def _number(text: object) -> float | None:
    try:
        number = float(str(text))
    except ValueError:
        return None
    return max(number, 0.0) if math.isfinite(number) else None

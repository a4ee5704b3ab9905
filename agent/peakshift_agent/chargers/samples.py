"""The numbers in a charger's meter values. Chargers bend this part of OCPP most, so each is checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from peakshift.site.wiring import NO_WIRING, Wiring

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
_PHASES = {"": "", **{f"L{n}{to}": f"L{n}" for n in (1, 2, 3) for to in ("", "-N")}}


@dataclass(frozen=True)
class MeterSample:
    """What was measured at one time. None is "not said"."""

    power_kw: float | None
    counter_kwh: float | None
    charge_percent: float | None
    asked_for: bool


def read_sample(values: Iterable[object], phases: int, wiring: Wiring = NO_WIRING) -> MeterSample:
    """From one list of `sampledValue`s."""
    found: dict[str, dict[str, float]] = {measurand: {} for measurand in _UNITS}
    asked_for = False
    for value in values:
        if not isinstance(value, dict) or value.get("format") == "SignedData":
            continue
        asked_for = asked_for or value.get("context") == "Trigger"
        measurand = str(value.get("measurand") or ENERGY)
        factor = _UNITS.get(measurand, {}).get(str(value.get("unit") or "").lower())
        phase = _PHASES.get(str(value.get("phase") or ""))
        number = _number(value.get("value"))
        if factor is not None and phase is not None and number is not None:
            found[measurand][phase] = number * factor
    power_kw = _total(found[POWER])
    if power_kw is None and (currents_a := found[CURRENT]):
        # A current with no phase is that of each phase.
        per_phase_a = [current_a for phase, current_a in currents_a.items() if phase]
        lines_a = per_phase_a or [currents_a[""]] * wiring.terminals(phases)
        if wiring.three_wire and sum(current_a > max(lines_a) / 2 for current_a in lines_a) < 3:
            power_kw = max(lines_a) * wiring.kw_per_amp(1)  # one current, out on one line and back on another
        else:
            power_kw = sum(lines_a) * wiring.kw_per_amp(3) / 3
    # Chargers send zero for a counter that they could not read, and for a charge that the car does not tell.
    return MeterSample(power_kw, _total(found[ENERGY]) or None, _total(found["SoC"]) or None, asked_for)


def _total(by_phase: dict[str, float]) -> float | None:
    return by_phase.get("", sum(by_phase.values())) if by_phase else None


def _number(text: object) -> float | None:
    try:
        number = float(str(text))
    except ValueError:
        return None
    return max(number, 0.0) if math.isfinite(number) else None

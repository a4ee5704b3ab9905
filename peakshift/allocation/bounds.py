"""The rows of the book that bound the street's power, beside its fuses."""

import math
from typing import NamedTuple

from peakshift.allocation.margins import StreetMargins
from peakshift.allocation.meter import StreetMeter
from peakshift.allocation.slots import SlotBounds
from peakshift.site.wiring import MAIN

_PEAK_MARGIN = 0.02
_LEAST_LEFT_S = 120.0
_CATCH_UP = 0.25
"""How far the power may leave the peak to make up for the slot's earlier minutes, as a share of it."""


class PowerBound(NamedTuple):
    row: str
    """Also the reason that a device is given for being held back."""
    limit_kw: float
    devices_only: bool = False
    """Other load does not count against it."""
    yields_to_need: bool = False
    """It only costs money, so a device with no slack is exempt, and so are all while the meter is silent."""
    circuit: str = MAIN


def power_bounds(
    margins: StreetMargins, meter: StreetMeter, slot: SlotBounds, wall_s: float
) -> list[PowerBound]:
    peak_kw = margins.free_peak_kw(slot, wall_s)
    if peak_kw == math.inf:
        return []
    budget_kw = _budget_kw(meter, peak_kw * (1 - _PEAK_MARGIN), slot.last_s - wall_s)
    return [PowerBound("month_peak", budget_kw, yields_to_need=True)]


def _budget_kw(meter: StreetMeter, average_kw: float, left_s: float) -> float:
    """The power from now on that keeps the slot's average."""
    spare_kw = (average_kw * meter.slot_seen_s - meter.slot_kwh * 3600) / max(left_s, _LEAST_LEFT_S)
    most_kw = _CATCH_UP * average_kw
    return average_kw + min(max(spare_kw, -most_kw), most_kw)

"""The rows of the book that bound the street's power, beside its fuses."""

import math
from typing import NamedTuple

from peakshift.allocation.month_peak import PeakMeter
from peakshift.allocation.shared import StreetBook
from peakshift.site.wiring import MAIN

_OPERATOR_MARGIN = 0.02
"""For other load. Devices alone get the whole limit, which may be made for a car's least current."""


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
    peak: PeakMeter, stored: StreetBook, unexpected_kw: float, wall_s: float, ahead_s: float
) -> list[PowerBound]:
    """An operator's limit is kept from `ahead_s` before it begins."""
    bounds = [
        PowerBound(
            "operator_limit",
            each.limit_kw * (1 if each.devices_only else 1 - _OPERATOR_MARGIN),
            each.devices_only,
        )
        for each in stored.limits
        if each.overlaps(wall_s, wall_s + ahead_s)
    ]
    if peak.rule and (budget_kw := peak.budget_kw(stored.peaks, unexpected_kw, wall_s)) < math.inf:
        bounds.append(PowerBound("month_peak", budget_kw, yields_to_need=True, circuit=peak.rule.circuit))
    return bounds

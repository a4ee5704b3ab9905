"""How far a battery may leave its plan to bring the billed meter to zero.

The plan shows what a stored kWh is worth. Where it buys to charge, more than the import price, so that
charging goes on whatever happens. Where it sells, less than the export price, so that goes on too. Anywhere
else it lies between the two, and the battery does best to take up whatever the meter shows, as long as it
keeps what dearer hours are waiting for.
"""

from dataclasses import dataclass

import numpy as np

from peakshift.home.records.demand import BilledMeter
from peakshift.home.records.schedule import PowerSchedule, per_slot_kwh
from peakshift.model.devices import Battery

_IDLE_KW = 0.02
_SELLING_SHARE = 0.1
"""A plan that really sells does so at more than this share of full power. Less is its rounding."""
_SAME_PRICE = 0.02
"""Prices within this share of each other are not worth waiting for."""


@dataclass(frozen=True)
class FollowingRange:
    lowest_kw: float
    highest_kw: float
    keep_kwh: float
    """It gives out no more than planned once its charge is down to this."""


def following_range(
    battery: Battery, planned_kw: float, schedule: PowerSchedule, meter: BilledMeter
) -> FollowingRange:
    imports = meter.planned_kw > meter.noise_kw
    exports = meter.planned_kw < -meter.noise_kw
    charges = planned_kw > _IDLE_KW
    discharges = planned_kw < -_IDLE_KW
    price, export_price = meter.price[0], meter.export_price[0]
    if (
        export_price >= price
    ):  # then zero is no better than any other draw, and only a bet on the sun can fail
        return FollowingRange(
            min(planned_kw, 0.0) if charges and not imports else planned_kw, planned_kw, 0.0
        )

    later_kwh = per_slot_kwh(schedule, meter.edges_s[1:])
    dearer = meter.price[1:] > price + _SAME_PRICE * abs(price)
    needed_kwh = np.where(later_kwh < 0, -later_kwh * dearer / battery.efficiency, -later_kwh)
    keep_kwh = battery.min_kwh + float(needed_kwh.cumsum().max(initial=0.0))
    # Of two hours at one price the earlier is the surer: the later one's load may never come.
    next_charge = int(np.append(later_kwh > _IDLE_KW, True).argmax())
    gives_later = ((later_kwh < -_IDLE_KW) & ~dearer)[:next_charge].any()
    lowest_kw = -battery.max_kw
    if imports and not discharges and (charges or not gives_later):
        lowest_kw = planned_kw

    highest_kw = battery.max_kw
    if exports:
        later_prices = meter.export_price[1:][later_kwh > _IDLE_KW]
        sells_better_now = len(later_prices) and export_price > later_prices[0] + _SAME_PRICE * abs(price)
        sells = planned_kw < -_SELLING_SHARE * battery.max_kw
        if sells or sells_better_now or meter.has_export_limit:
            highest_kw = planned_kw
    return FollowingRange(min(lowest_kw, planned_kw), max(highest_kw, planned_kw), keep_kwh)

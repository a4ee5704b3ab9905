"""How a day leaves the horizon for the history, and how a counter that comes later corrects it there."""

from collections.abc import Iterable, Iterator

import numpy as np

from peakshift.home.config import HomeConfig
from peakshift.home.ledger import Ledger
from peakshift.home.records.day import DayRecord, LateCount
from peakshift.home.records.peak_share import closed
from peakshift.home.records.schedule import per_slot_kwh, within
from peakshift.home.records.view import OwnerView
from peakshift.home.state import HouseholdState
from peakshift.home.views.describe import own_peak_shares
from peakshift.home.views.history import corrected, days_of
from peakshift.home.views.measured_past import estimated_slots, is_estimate


def close_days(
    state: HouseholdState, home_config: HomeConfig, view: OwnerView, first_s: float, last_s: float
) -> None:
    """End the view's days that began before `last_s`. Its horizon began at `first_s`."""
    days = days_of(view, estimated_slots(state, view), final=True)
    days = [day for day in days if day.starts[0].timestamp() < last_s]
    if days and state.reopened_s == first_s:
        days, state.reopened_s = days[1:], None
    state.ended_days += days
    shares = own_peak_shares(state, home_config, np.array(view.plan_kwh), view.devices)
    state.peak_shares = closed(state.peak_shares, shares, [day.date for day in days])


def late_count(ledger: Ledger, device: str, first_s: float, last_s: float) -> LateCount:
    """A stretch of a device's past, as the ledger now has it."""
    return LateCount(
        device=device,
        first_s=first_s,
        last_s=last_s,
        drawn=within(ledger.schedule(device), first_s, last_s),
        unmeasured=within(ledger.unmeasured(device), first_s, last_s),
    )


def recounted(days: Iterable[DayRecord], count: LateCount) -> Iterator[DayRecord]:
    """Those of the days that the count changes, as they now are."""
    for day in days:
        starts_s = [start.timestamp() for start in day.starts]
        counted_s = [start_s for start_s in starts_s if start_s >= count.first_s]
        if count.device not in day.devices or not counted_s or counted_s[-1] >= count.last_s:
            continue
        # Slots divide an hour, so the last one of a day is as long as the rest of its hour.
        edges = np.array([*counted_s, counted_s[-1] + 60 * (60 - day.starts[-1].minute)])
        drawn_kwh = per_slot_kwh(count.drawn, edges).tolist()
        if (new := corrected(day, count.device, drawn_kwh, is_estimate(count.unmeasured, edges))) != day:
            yield new

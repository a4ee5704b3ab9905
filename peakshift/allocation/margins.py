"""The margins that a street plans with: the peak that it has paid for, other load, and room to leave free."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace as with_fields

from peakshift.allocation.claims import row_of
from peakshift.allocation.forecast_errors import (
    AgreedLoad,
    ErrorEstimator,
    StreetStatistics,
    initial_statistics,
)
from peakshift.allocation.meter import StreetMeter
from peakshift.allocation.month_peak import PeakMeter
from peakshift.allocation.other_load import SEEN_SHARE, ByRow, OtherLoadEstimator, with_recent
from peakshift.allocation.peak_margins import with_peak_margins
from peakshift.allocation.reserves import with_other_load, with_reserves
from peakshift.allocation.shared import StreetBook
from peakshift.allocation.slots import SlotBounds
from peakshift.clock.local import edges_s
from peakshift.clock.trust import Moment
from peakshift.negotiation.machine import Agreement
from peakshift.site.calendar import Calendar
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms

_SPREAD_S = 120.0
"""Statistics take effect at the first replan that is at least this far off, so that all have them."""

_laid: WeakKeyDictionary[Terms, tuple[object, Terms]] = WeakKeyDictionary()
"""For terms without margins: what the latest margins rest on, and the terms with them."""


class StreetMargins:
    """Updates the statistics as each slot ends, and puts the margins that follow into the terms.

    Members whose books agree get the same terms, so the margins need no negotiation of their own.
    """

    def __init__(self, calendar: Calendar, supply: Supply, book: StreetBook) -> None:
        self._calendar = calendar
        self._supply = supply
        self._book = book
        self.estimator = ErrorEstimator()
        self.peak = PeakMeter(calendar, supply.peak.rule)
        self._other_load = OtherLoadEstimator()
        self._replans_s = math.inf, -math.inf
        """The replans before and after the instant that was last asked about."""

    def carry_on_from(self, earlier: "StreetMargins") -> None:
        self.estimator, self._other_load = earlier.estimator, earlier._other_load
        self.peak.carry_on_from(earlier.peak)

    def _last_replan_s(self, at_s: float) -> float:
        if not self._replans_s[0] <= at_s < self._replans_s[1]:
            self._replans_s = self._calendar.last_replan_s(at_s), self._calendar.next_replan_s(at_s)
        return self._replans_s[0]

    def statistics_at(self, at_s: float) -> StreetStatistics | None:
        """The one that the terms at that time rest on."""
        return self._book.statistics_at(self._last_replan_s(at_s)) if self._book.statistics else None

    def added_to(self, terms: Terms, at_s: float) -> Terms:
        """A rolling street's terms with its month's peak, its other load and its reserves."""
        supply = terms.supply
        if supply is None or not self._has_margins:
            return terms
        known, replan_s = self.statistics_at(at_s), self._last_replan_s(at_s)
        basis = self._calendar, known, replan_s
        if (laid := _laid.get(terms)) and laid[0] == basis:
            return laid[1]
        stats, edges = known or self._initial_statistics(), edges_s(terms.grid)
        from_s = replan_s - self._calendar.replan_delay_s
        ahead_s = np.where(edges[1:] > from_s, np.maximum(edges[:-1] - from_s, 0.0), -1.0)
        supply = with_peak_margins(supply, stats, ahead_s)
        supply = with_other_load(supply, stats, terms.grid, self._calendar.zone, ahead_s)
        supply = with_reserves(supply, stats, ahead_s, self._calendar.replan_minutes * 60)
        _laid[terms] = basis, replace(terms, supply=supply)
        return _laid[terms][1]

    @property
    def _has_margins(self) -> bool:
        supply = self._supply
        return self._calendar.rolling and bool(supply.has_limit or supply.peak or supply.wiring.circuits)

    def agreed(self, terms: Terms, agreement: Agreement, moment: Moment) -> None:
        """What the meter is then expected to show includes the load of no member."""
        load_kw = agreement.load_kwh / terms.grid.slot_hours
        if terms.supply and terms.supply.other_kw is not None:
            load_kw = load_kw + terms.supply.other_kw
        self.estimator.agreed(AgreedLoad(moment.wall_s, edges_s(terms.grid), load_kw))
        self.peak.agreed(terms, agreement, moment.wall_s)

    def observe(self, unsteered: ByRow, members: ByRow, moment: Moment) -> bool:
        """The reader's, at each sample. Returns whether the statistics in force have been corrected."""
        if not self._has_margins:
            return False
        now_s, book = moment.wall_s, self._book
        self._other_load.observe(unsteered, members, now_s)
        present = self.statistics_at(now_s) or self._initial_statistics()
        corrected = self._other_load.corrected(present.other_load, self._calendar.zone)
        if corrected is None:
            return False
        replan_s = self._last_replan_s(now_s)
        later = [each for each in book.statistics if each.from_s > replan_s]
        changed = [
            with_fields(each, issued_s=now_s, other_load=with_recent(each.other_load, corrected))
            for each in (with_fields(present, from_s=replan_s), *later)
        ]
        return bool(book.add_statistics(changed, now_s))

    def month_peak_kw(self, slot: SlotBounds) -> float:
        """So far, in that slot's month."""
        if not self._book.statistics or slot.first_s == math.inf:
            return 0.0
        return self.peak.peak_kw(self._book.peaks, slot.first_s)

    def learn_from(self, slot: SlotBounds, meter: StreetMeter | None, moment: Moment) -> bool:
        """Learn from the slot that has just ended. Returns whether the book has new statistics.

        `meter` is given on the member that reads it. In a street with none, all learn from the plans.
        """
        calendar, book, estimator = self._calendar, self._book, self.estimator
        length_s = slot.last_s - slot.first_s
        if not (calendar.rolling and 0 <= moment.wall_s - slot.last_s < length_s):
            return False
        stats = book.statistics[-1] if book.statistics else self._initial_statistics()
        if meter:
            meter.count_until(moment.steady_s)
            drawn_kw: float | None = meter.slot_kwh * 3600 / max(length_s, meter.slot_seen_s)
            is_whole = meter.slot_seen_s >= SEEN_SHARE * length_s
        else:
            drawn_kw = (
                None if self._supply.meter_reader else estimator.planned_kw(slot.first_s, slot.last_s - 1)
            )
            is_whole = True
        if drawn_kw is None:
            return False
        if meter is None:
            self.peak.take_as_agreed(slot.first_s, slot.last_s)
        learnt = estimator.learn(stats, slot.first_s, slot.last_s, drawn_kw) if is_whole else stats
        other_load = self._other_load.after_slot(stats.other_load, slot.first_s, slot.last_s, calendar.zone)
        wiring = self._supply.wiring
        unseen = {fuse.circuit for fuse in wiring.fuses if self._other_load.is_unseen(row_of(fuse))}
        stats = with_fields(
            learnt,
            other_load=other_load,
            guarded=tuple(each.name for each in wiring.circuits if meter and each.name not in unseen),
            from_s=calendar.next_replan_s(slot.last_s + _SPREAD_S),
            issued_s=slot.last_s,
            peaks=self.peak.recorded(book.peaks, slot.last_s),
            error_kw=learnt.error_kw if meter else stats.error_kw,
        )
        return bool(book.add_statistics([stats], moment.wall_s))

    def _initial_statistics(self) -> StreetStatistics:
        supply = self._supply
        bounds_kw = [float(supply.limit_kw.min()), (supply.peak and supply.peak.rule.paid_kw) or math.inf]
        return initial_statistics(min(bounds_kw) if min(bounds_kw) < math.inf else 0.0)

"""The month's peak at the charged meter: what enters the record, and what may be drawn now."""

import math
from functools import lru_cache, partial

import numpy as np

from peakshift.allocation.forecast_errors import AgreedLoad
from peakshift.allocation.interval_meter import IntervalMeter
from peakshift.clock.local import edges_s, local_date
from peakshift.negotiation.machine import Agreement
from peakshift.site.calendar import Calendar
from peakshift.site.peak import DayPeak, PeakRecord, PeakRule, month_of
from peakshift.site.terms import Terms

_MARGIN = 0.01
"""Without it every small overshoot would become the new free level, and the peak would creep up."""
_LONGEST_PEAK_HOURS = 40.0
"""The surcharges on a plateau add up to the peak charge. A slot with less than a share of so many hours only
follows a peak that is forecast for another."""
_LEAST_LEFT_S = 120.0
_CATCH_UP = 0.25
"""How far the power may leave its aim to make up for the interval's earlier minutes, as a share of it."""


class PeakMeter:
    """Counts in the operator's own intervals, whatever the slots are."""

    def __init__(self, calendar: Calendar, rule: PeakRule) -> None:
        self.rule = rule
        self._zone = zone = calendar.zone
        self.meter = IntervalMeter(partial(rule.interval_at, zone=zone, slot_minutes=calendar.slot_minutes))
        self._weight = lru_cache(2)(lambda *bounds_s: float(rule.weights(np.array(bounds_s), zone)[0]))
        self._free_kw = lru_cache(1)(rule.free_kw)
        self._peak_kw = lru_cache(1)(rule.peak_kw)
        self._agreed: AgreedLoad | None = None
        self._needed: AgreedLoad | None = None
        """The members' own part of that, in the slots where their needs pay for a higher peak."""

    def carry_on_from(self, earlier: "PeakMeter") -> None:
        if earlier.rule.circuit == self.rule.circuit:
            earlier.meter.bounds_at = self.meter.bounds_at
            self.meter, self._agreed, self._needed = earlier.meter, earlier._agreed, earlier._needed

    def agreed(self, terms: Terms, agreement: Agreement, wall_s: float) -> None:
        rows, edges, hours = terms.rows, edges_s(terms.grid), terms.grid.slot_hours
        members_kw = agreement.cells_kwh(rows)[rows.peak_cells] / hours
        self._agreed = AgreedLoad(wall_s, edges, members_kw + rows.other_kwh[rows.peak_cells] / hours)
        is_needed = np.full(rows.slots, True)
        if agreement.price is not None and not rows.charges_a_circuit:
            surcharge = agreement.price - terms.tariff.price(agreement.load_kwh)
            for term in terms.planned_supply.peak_terms(terms.tariff):
                is_needed[term.slots] = surcharge[term.slots] > term.weight * term.price / _LONGEST_PEAK_HOURS
        self._needed = AgreedLoad(wall_s, edges, np.where(is_needed, members_kw, -math.inf))

    def take_as_agreed(self, first_s: float, last_s: float) -> None:
        """In a street with no meter, the agreed load of a slot that has ended stands in for it."""
        self.meter.take(self._agreed.at(first_s) if self._agreed else None, first_s, last_s - first_s)

    def peak_kw(self, record: PeakRecord, wall_s: float) -> float:
        return self._peak_kw(record, month_of(wall_s, self._zone))

    def recorded(self, record: PeakRecord, wall_s: float) -> PeakRecord:
        """The record, with the intervals that have ended since the last call."""
        self.meter.count_until(wall_s)
        peaks = [
            DayPeak(self._day(each.first_s), each.first_s, round(weight * max(each.mean_kw, 0.0), 4))
            for each in self.meter.take_ended()
            if (weight := self._weight(each.first_s, each.last_s))
        ]
        return self.rule.record_of([*record, *peaks], peaks[-1].month) if peaks else record

    def budget_kw(self, record: PeakRecord, unexpected_kw: float, wall_s: float) -> float:
        """The power from now on that keeps the interval's mean under the free level.

        Where the homes' needs require more, that is the aim. A peak that was only forecast is none: so other
        load counts only as far as the meter shows it, as `unexpected_kw` beyond what the members expect.
        """
        self.meter.count_until(wall_s)
        first_s, last_s, seen_s, kw_seconds = self.meter.present
        weight = self._weight(first_s, last_s)
        free_kw = self._free_kw(record, self._day(first_s)) / weight if weight else math.inf
        agreed_kw, members_kw = (each.at(wall_s) if each else None for each in (self._agreed, self._needed))
        needed_kw = (
            0.0
            if agreed_kw is None or members_kw is None
            else min(agreed_kw, members_kw + min(unexpected_kw, agreed_kw))
        )
        aim_kw = (1 - _MARGIN) * max(free_kw, needed_kw)
        if aim_kw == math.inf:
            return aim_kw
        spare_kw = (aim_kw * seen_s - kw_seconds) / max(last_s - wall_s, _LEAST_LEFT_S)
        return aim_kw + min(spare_kw, _CATCH_UP * aim_kw)

    def _day(self, at_s: float) -> int:
        return local_date(at_s, self._zone).toordinal()

"""The peak rule laid on some slots: what loads in them are charged, and what plans minimise."""

import math
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peakshift.clock.local import edges_s, local_date
from peakshift.grid import TimeGrid
from peakshift.site.peak import DayPeak, PeakRecord, PeakRule, month_of_day
from peakshift.vectors import Vector

_Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class PeakTerm:
    """One convex part of what plans minimise: `price · max(0, max(weight · load) − free_kw)`."""

    slots: _Indices
    """Those that the highest load is taken over."""
    weight: Vector
    """Of those slots. Never zero."""
    free_kw: float
    price: float
    """Per kW."""


@dataclass(frozen=True, eq=False)
class ChargedPeak:
    """One month's peak, and where it fell."""

    kw: float
    charge: float
    days: list[DayPeak]
    """Those that count, highest first."""
    slot_weights: Vector
    """A load by slot in kW, times these, is its part in the peak. Intervals that tie count alike."""


@dataclass(frozen=True)
class PeakSlots:
    """Load is taken to be steady within a slot, so an interval shorter than that has the slot's mean."""

    rule: PeakRule
    grid: TimeGrid
    zone: tzinfo
    by_month: bool = False
    """Whether each calendar month has its own charge. One fixed horizon stands for a single month."""
    record: PeakRecord = ()
    """What a running street has drawn so far. These slots are charged only what they add to it."""

    def __bool__(self) -> bool:
        return bool(self.rule)

    @cached_property
    def _firsts(self) -> _Indices:
        """The first slot of each interval."""
        grid = self.grid
        if (self.rule.minutes or 0) <= grid.slot_minutes:
            return np.arange(grid.slots)
        starts_s = [self.rule.interval_at(at_s, self.zone, 0)[0] for at_s in edges_s(grid)[:-1].tolist()]
        return np.flatnonzero(np.diff(starts_s, prepend=-math.inf) > 0.5)

    @cached_property
    def lengths(self) -> _Indices:
        """Of each interval, in slots."""
        return np.diff(self._firsts, append=self.grid.slots)

    @cached_property
    def interval_edges_s(self) -> Vector:
        found: Vector = edges_s(self.grid)[np.append(self._firsts, self.grid.slots)]
        return found

    @cached_property
    def interval_weights(self) -> Vector:
        return self.rule.weights(self.interval_edges_s, self.zone)

    @cached_property
    def days(self) -> _Indices:
        """Of each interval, as the local date's ordinal."""
        starts_s = self.interval_edges_s[:-1].tolist()
        return np.array([local_date(at_s, self.zone).toordinal() for at_s in starts_s])

    @cached_property
    def months(self) -> list[list[int]]:
        """The days of each month on which anything counts."""
        months: dict[int, list[int]] = {}
        for day in sorted(set(self.days.tolist())):
            days = months.setdefault(month_of_day(day) if self.by_month else 0, [])
            days += [day] if self.interval_weights[self.days == day].any() else []
        return list(months.values())

    @property
    def weight(self) -> Vector:
        """By slot."""
        return self.interval_weights.repeat(self.lengths)

    def values_kw(self, load_kwh: Vector) -> Vector:
        """Each interval's mean load, weighted."""
        mean_kwh = np.add.reduceat(load_kwh, self._firsts) / self.lengths
        values_kw: Vector = self.interval_weights * mean_kwh / self.grid.slot_hours
        return values_kw

    def day_peaks(self, load_kwh: Vector, after_s: float = -math.inf) -> list[DayPeak]:
        """Of the intervals that end after an instant. Export counts as no load."""
        values_kw, edges = self.values_kw(load_kwh).clip(min=0), self.interval_edges_s
        counts = (self.interval_weights > 0) & (edges[1:] > after_s)
        peaks = []
        for day in sorted(set(self.days[counts].tolist())):
            highest = int(np.where(counts & (self.days == day), values_kw, -math.inf).argmax())
            peaks.append(DayPeak(day, float(edges[highest]), float(values_kw[highest])))
        return peaks

    def charged(self, load_kwh: Vector, tie: float = 0.0) -> list[ChargedPeak]:
        """For each month. Values within the share `tie` of each other count as equal."""
        values_kw = self.values_kw(load_kwh).clip(min=0)
        by_day = {each.day: each for each in self.day_peaks(load_kwh)}
        found = []
        for days in self.months:
            ranked = sorted((by_day[day] for day in days), key=lambda each: -each.kw)
            counted = ranked[: self.rule.days]
            parts = self._parts(values_kw, ranked, len(counted), tie) if counted else 0 * values_kw
            peak_kw = self.rule.mean_kw(counted)
            slot_weights = (parts * self.interval_weights / self.lengths).repeat(self.lengths)
            found.append(ChargedPeak(peak_kw, self._added_charge(counted, peak_kw), counted, slot_weights))
        return found

    def _added_charge(self, counted: list[DayPeak], peak_kw: float) -> float:
        rule, month = self.rule, counted[0].month if counted else 0
        if not rule.counted(self.record, month):
            return rule.charge(peak_kw)
        records = rule.record_of([*self.record, *counted], month), self.record
        after, before = (rule.charge(rule.peak_kw(record, month)) for record in records)
        return max(after - before, 0.0)

    def _parts(self, values_kw: Vector, ranked: list[DayPeak], count: int, tie: float) -> Vector:
        """Each interval's part in the mean. The days that tie for the last places share those."""
        last_kw = ranked[count - 1].kw
        near_kw = tie * abs(last_kw)
        clear = [each for each in ranked if each.kw > last_kw + near_kw]
        tied = [each.day for each in ranked if abs(each.kw - last_kw) <= near_kw]
        places = [([each.day], each.kw, 1) for each in clear] + [(tied, last_kw, count - len(clear))]
        parts = np.zeros_like(values_kw)
        for days, peak_kw, taken in places:
            at_peak = np.isin(self.days, days) & (self.interval_weights > 0)
            at_peak &= values_kw >= peak_kw - tie * abs(peak_kw)
            parts += at_peak * (taken / count / at_peak.sum())
        return parts

    def charge(self, load_kwh: Vector) -> float:
        return sum(each.charge for each in self.charged(load_kwh)) if self.rule else 0.0

    def terms(self, step_price: float) -> list[PeakTerm]:
        """The charge as plans see it: convex, and slot by slot, which never understates a longer interval.

        Where several days count, each has its own term. Steps become one edge, with `step_price` beyond it.
        """
        rule, day_by_slot, weight = self.rule, self.days.repeat(self.lengths), self.weight
        price = step_price if rule.steps else rule.price
        terms = []
        for days in self.months if rule else ():
            sharing = rule.days if self.by_month else len(days)
            apart = 1 < sharing <= rule.days
            for group in [[day] for day in days] if apart else filter(None, [days]):
                slots = np.flatnonzero(np.isin(day_by_slot, group) & (weight > 0))
                if (free_kw := rule.free_kw(self.record, group[0])) < math.inf:
                    share = 1 / sharing if apart and not rule.steps else 1
                    terms.append(PeakTerm(slots, weight[slots], free_kw, share * price))
        return terms

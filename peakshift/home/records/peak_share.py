"""A home's part of the month's peak charge, day by day.

A day is charged by how much it changed the home's part of the whole month's charge. That is negative where a
new peak has less of this home in it. So a month's days add up to the line in the home's statement.
"""

import math
from datetime import date

import numpy as np
from msgspec import Struct

from peakshift.site.billing import PLANNED_PEAK_TIE
from peakshift.site.peak import DayPeak, PeakRecord, month_of_day
from peakshift.site.peak_slots import PeakSlots
from peakshift.vectors import Vector

_MONTH_DAYS = 31


class PeakShare(Struct, frozen=True, array_like=True):
    """One day's peak as a home saw it. Those of the month's past days are stored."""

    peak: DayPeak
    own_kw: float
    fed_kw: float
    """What homes fed in then. The charge is split by draws, which add up to this and the peak."""
    charge: float


def peak_shares(
    slots: PeakSlots,
    own_kwh: Vector,
    load_kwh: Vector,
    fed_kwh: Vector,
    past: list[PeakShare],
    record: PeakRecord,
    recorded_s: float,
) -> list[PeakShare]:
    """For each day of the slots on which anything counts.

    The street's `record` holds up to `recorded_s`. Later, and on days that it lacks, `load_kwh` stands in.
    """
    rule, edges_s = slots.rule, slots.interval_edges_s
    load_kw, own_kw, fed_kw = (slots.values_kw(kwh) for kwh in (load_kwh, own_kwh.clip(min=0), fed_kwh))
    recorded = {each.day: each for each in record}
    to_come = {each.day: each for each in slots.day_peaks(load_kwh.round(7), recorded_s)}
    found: list[PeakShare] = []
    for planned in slots.day_peaks(load_kwh.round(7)):
        day, known = planned.day, recorded.get(planned.day)
        peak = max(known, to_come.get(day, known), key=lambda each: each.kw) if known else planned
        if peak is known:
            at_peak = (edges_s[:-1] <= peak.start_s) & (peak.start_s < edges_s[1:])
        else:
            at_peak = (slots.days == day) & (edges_s[1:] > (recorded_s if known else -math.inf))
            at_peak &= load_kw >= peak.kw - PLANNED_PEAK_TIE * abs(peak.kw) - 1e-6
        parts_kw = (float(kw[at_peak].sum()) / max(int(at_peak.sum()), 1) for kw in (own_kw, fed_kw))
        today = PeakShare(peak, next(parts_kw), next(parts_kw), 0.0)

        def so_far(other: int, day: int = day) -> bool:
            return other < day and (not slots.by_month or month_of_day(other) == month_of_day(day))

        earlier = [each for each in (*past, *found) if so_far(each.peak.day)]
        seen = {each.peak.day: each for each in (*earlier, today)}
        peaks = {other: each.peak for other, each in seen.items()}
        peaks |= {other: each for other, each in recorded.items() if so_far(other) and other not in to_come}
        counted = rule.highest(peaks.values())
        mine = [seen[each.day] for each in counted if each.day in seen]
        drawn_kw = sum(each.kw for each in counted) + sum(each.fed_kw for each in mine)
        share = np.clip(sum(each.own_kw for each in mine) / drawn_kw, 0, 1) if drawn_kw > 0 else 0.0
        charge = float(share) * rule.charge(rule.mean_kw(counted)) - sum(each.charge for each in earlier)
        found.append(PeakShare(peak, today.own_kw, today.fed_kw, charge))
    return found


def closed(past: list[PeakShare], shares: list[PeakShare], days: list[date]) -> list[PeakShare]:
    """What is stored once these days have ended. It is enough for a month."""
    ended = {day.toordinal() for day in days}
    kept = [each for each in past if each.peak.day not in ended]
    return [*kept, *(each for each in shares if each.peak.day in ended)][-_MONTH_DAYS:]

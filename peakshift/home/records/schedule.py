"""A device's power over time, past and planned, in a form that outlives any one time grid."""

import math
from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from peakshift.vectors import Vector

Instant = Annotated[float, Meta(ge=-3e9, le=8e9)]
Amount = Annotated[float, Meta(ge=-1e30, le=1e30)]

LEAST_KW = 1e-5
"""Less than this is a solver's rounding."""
_MOST_LENGTHENING_S = 1800.0


class Span(Struct, frozen=True, array_like=True):
    start_s: Instant
    end_s: Instant
    power_kw: Amount

    @property
    def energy_kwh(self) -> float:
        return self.power_kw * (self.end_s - self.start_s) / 3600


PowerSchedule = list[Span]
"""In order and never overlapping. Between spans the device is off."""


_START_S = attrgetter("start_s")
_END_S = attrgetter("end_s")


def _touching(schedule: PowerSchedule, first_s: float, last_s: float) -> PowerSchedule:
    """The spans that reach into a stretch."""
    if last_s <= first_s or not schedule:
        return []
    return schedule[bisect_right(schedule, first_s, key=_END_S) : bisect_left(schedule, last_s, key=_START_S)]


def within(schedule: PowerSchedule, first_s: float, last_s: float = math.inf) -> PowerSchedule:
    spans = _touching(schedule, first_s, last_s)
    if spans and spans[0].start_s < first_s:
        spans[0] = Span(first_s, spans[0].end_s, spans[0].power_kw)
    if spans and spans[-1].end_s > last_s:
        spans[-1] = Span(spans[-1].start_s, last_s, spans[-1].power_kw)
    return spans


def splice(schedule: PowerSchedule, first_s: float, last_s: float, spans: PowerSchedule) -> PowerSchedule:
    """The schedule with one stretch replaced."""
    joined = within(schedule, -math.inf, first_s)
    later = within(schedule, last_s)
    for span in within(spans, first_s, last_s) + later[:1]:
        if span.end_s <= span.start_s:
            continue
        if joined and (joined[-1].end_s, joined[-1].power_kw) == (span.start_s, span.power_kw):
            joined[-1] = Span(joined[-1].start_s, span.end_s, span.power_kw)
        else:
            joined.append(span)
    return joined + later[1:]


def energy_kwh(schedule: PowerSchedule, first_s: float, last_s: float) -> float:
    return sum(span.energy_kwh for span in within(schedule, first_s, last_s))


def power_kw(schedule: PowerSchedule, at_s: float) -> float:
    index = bisect_right(schedule, at_s, key=_END_S)
    return schedule[index].power_kw if index < len(schedule) and schedule[index].start_s <= at_s else 0.0


def next_change_s(schedule: PowerSchedule, after_s: float) -> float:
    """When its power next changes. Infinite if it never does."""
    index = bisect_right(schedule, after_s, key=_END_S)
    if index == len(schedule):
        return math.inf
    return schedule[index].start_s if schedule[index].start_s > after_s else schedule[index].end_s


def per_slot_kwh(schedule: PowerSchedule, edges: Vector) -> Vector:
    if not schedule:
        return np.zeros(len(edges) - 1)
    starts, ends, powers = np.array([(s.start_s, s.end_s, s.power_kw) for s in schedule]).reshape(-1, 3).T
    seconds = np.minimum.outer(edges[1:], ends) - np.maximum.outer(edges[:-1], starts)
    found: Vector = np.maximum(seconds, 0) @ powers / 3600
    return found


def from_slots(plan_kwh: Vector, edges: Vector, first_s: float, last_s: float) -> PowerSchedule:
    """Each slot's energy spread over the part of it that lies between two instants."""
    bounds = np.clip(edges, first_s, last_s).tolist()
    spans = [
        Span(start_s, end_s, kwh * 3600 / (end_s - start_s))
        for start_s, end_s, kwh in zip(bounds[:-1], bounds[1:], plan_kwh.tolist(), strict=True)
        if end_s - start_s > 1e-3
    ]
    return [span for span in spans if abs(span.power_kw) > LEAST_KW]


def up_to(schedule: PowerSchedule, most_kwh: float) -> PowerSchedule:
    """The schedule until it has delivered this much."""
    kept = []
    for span in schedule:
        if most_kwh < 1e-6:
            break
        over = span.energy_kwh > most_kwh + 1e-6
        kept.append(
            Span(span.start_s, span.start_s + most_kwh / span.power_kw * 3600, span.power_kw)
            if over
            else span
        )
        most_kwh -= span.energy_kwh
    return kept


def topped_up(
    schedule: PowerSchedule, extra_kwh: float, max_kw: float, first_s: float, last_s: float
) -> PowerSchedule:
    """The schedule with full power from the last moment that still adds this much by `last_s`."""
    cuts = sorted({first_s, *(edge for span in schedule for edge in (span.start_s, span.end_s))} - {last_s})
    start_s = last_s
    for cut_s in reversed(cuts):
        spare_kw = max_kw - power_kw(schedule, cut_s)
        if spare_kw * (start_s - cut_s) / 3600 >= extra_kwh:
            start_s -= extra_kwh / spare_kw * 3600
            break
        extra_kwh -= spare_kw * (start_s - cut_s) / 3600
        start_s = cut_s
    return splice(schedule, start_s, last_s, [Span(start_s, last_s, max_kw)])


def lengthened(schedule: PowerSchedule, extra_kwh: float, last_s: float) -> tuple[PowerSchedule, float]:
    """The schedule with its last run made a little longer, which spares a start, and what it still lacks."""
    if not schedule or schedule[-1].power_kw <= 0:
        return schedule, extra_kwh
    last = schedule[-1]
    seconds = min(extra_kwh / last.power_kw * 3600, last_s - last.end_s, _MOST_LENGTHENING_S)
    longer = Span(last.start_s, last.end_s + seconds, last.power_kw)
    return [*schedule[:-1], longer], extra_kwh - last.power_kw * seconds / 3600

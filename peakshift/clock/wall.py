"""Between instants and a zone's wall clock, for whole arrays. Both count seconds from 1970."""

from bisect import bisect_left
from datetime import datetime, tzinfo
from functools import lru_cache

import numpy as np

from peakshift.vectors import Vector

HOUR_S = 3600
DAY_S = 24 * HOUR_S
_SEASON_S = 100 * DAY_S


def offsets_s(instants_s: Vector, zone: tzinfo) -> Vector:
    """How far the wall clock is ahead of UTC at each instant."""
    if not instants_s.size:
        return np.zeros(0)
    seasons = range(int(instants_s.min() // _SEASON_S), int(instants_s.max() // _SEASON_S) + 1)
    since_s, found_s = np.array([each for season in seasons for each in _offsets_in(season, zone)]).T
    offsets: Vector = found_s[since_s.searchsorted(instants_s, "right") - 1]
    return offsets


@lru_cache(maxsize=1024)
def _offsets_in(season: int, zone: tzinfo) -> list[tuple[float, float]]:
    """Each offset with the instant from which it holds. Asking a zone is slow, so it is asked once a day."""

    def offset_at(instant_s: int) -> float:
        offset = datetime.fromtimestamp(instant_s, zone).utcoffset()
        return offset.total_seconds() if offset else 0.0

    first_s = season * _SEASON_S
    found = [(float(first_s), offset_at(first_s))]
    for day_s in range(first_s, first_s + _SEASON_S, DAY_S):
        if (later_s := offset_at(day_s + DAY_S)) != found[-1][1]:
            second = bisect_left(
                range(day_s, day_s + DAY_S), True, key=lambda at_s: offset_at(at_s) == later_s
            )
            found.append((day_s + second, later_s))
    return found


def wall_s(instants_s: Vector, zone: tzinfo) -> Vector:
    return instants_s + offsets_s(instants_s, zone)


def possible_instants_s(walls_s: Vector, zone: tzinfo) -> tuple[Vector, Vector]:
    """Each wall time read with the offset before, and with the offset after, a nearby clock change.

    The two are equal for an ordinary time. The first is the smaller for a time that occurs twice,
    and the larger for one that the clock skips.
    """
    before = offsets_s(walls_s - DAY_S, zone)
    after = offsets_s(walls_s + DAY_S, zone)
    first = walls_s - before
    second = walls_s - after
    near = np.flatnonzero(before != after)
    first_fits = offsets_s(first[near], zone) == before[near]
    second_fits = offsets_s(second[near], zone) == after[near]
    only_first, only_second = near[first_fits & ~second_fits], near[second_fits & ~first_fits]
    first[only_second], second[only_first] = second[only_second], first[only_first]
    return first, second


def rounded_steps_s(times_s: Vector) -> Vector:
    """The steps between sorted times, in whole minutes where a logger is only seconds early or late."""
    steps_s = np.diff(times_s)
    minutes_s = np.round(steps_s / 60) * 60
    odd = np.flatnonzero(minutes_s != steps_s)
    near = odd[np.abs(steps_s[odd] - minutes_s[odd]) <= np.minimum(0.05 * steps_s[odd], 30)]
    steps_s[near] = minutes_s[near]
    return steps_s


def commonest(values: Vector) -> float:
    found, counts = np.unique(values, return_counts=True)
    return float(found[counts.argmax()]) if found.size else 0.0


def distinct_times_s(times_s: Vector) -> Vector:
    """The known times in order, each once. On nearly sorted times this is quicker than `np.unique`."""
    ordered_s = times_s[np.isfinite(times_s)]
    ordered_s.sort(kind="stable")
    return np.concatenate([ordered_s[:1], ordered_s[1:][ordered_s[1:] != ordered_s[:-1]]])


def usual_step_s(times_s: Vector) -> float:
    """The commonest step between distinct times, or 0 if there is only one."""
    return commonest(rounded_steps_s(distinct_times_s(times_s)))

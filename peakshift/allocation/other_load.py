"""Load that belongs to no member, such as the flats beside a garage, as the meter reader learns it.

It is what a meter shows, less the devices' draw, less the load that the members expect of themselves.
A *row* is the billed total in kW, or a fuse in amperes.
"""

import math
from collections.abc import Mapping
from datetime import datetime, tzinfo
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from peakshift.allocation.meter import STALE_S
from peakshift.clock.profile import lay
from peakshift.grid import TimeGrid
from peakshift.vectors import Vector

HOURS = 24

_NEW_DAY_WEIGHT = 1 / 3
SEEN_SHARE = 0.8
"""A slot teaches something only if the meter was read for this much of it."""
_MEMBERS_ERROR = 0.25
"""What is left over within this share of the members' own load may be their error, and is not learnt."""
_NOISE = 0.2
_SURPRISE = 2.0
"""Both are in kW or amperes."""
_SURPRISE_SHARE = 0.2
_SURPRISE_S = 15.0
"""A stand-in that is off by both `_SURPRISE` and its share for this long is corrected without waiting."""
_CORRECTION_GAP_S = 600.0
"""Each correction makes the whole street plan again."""

_Level = Annotated[float, Meta(ge=-1e7, le=1e7)]
ByRow = Mapping[str, float]


class OtherLoad(Struct, frozen=True, array_like=True, order=True):
    """On one row."""

    row: Annotated[str, Meta(max_length=400)]
    recent: _Level
    """It stands in for the hours that have no history yet."""
    hours: Annotated[tuple[Annotated[int, Meta(ge=0, lt=HOURS)], ...], Meta(max_length=HOURS)] = ()
    """Those of the local day that have one."""
    usual: Annotated[tuple[_Level, ...], Meta(max_length=HOURS)] = ()
    """In each of those, a mean that favours the last few days."""

    @property
    def by_hour(self) -> dict[int, float]:
        return dict(zip(self.hours, self.usual, strict=False))

    def on(self, grid: TimeGrid, zone: tzinfo) -> Vector:
        known = self.by_hour
        return lay(np.array([known.get(hour, self.recent) for hour in range(HOURS)]), grid, zone)


class OtherLoadEstimator:
    """The meter reader's. It keeps only the present slot, since all else is in the statistics."""

    def __init__(self) -> None:
        self._unsteered: ByRow = {}
        self._members: ByRow = {}
        self._at_s = -math.inf
        self._sums: dict[str, tuple[float, float, float]] = {}
        """For each row, over this slot so far: the integrals of those two, and the time that it was seen."""
        self._surprised_s = math.inf
        self._corrected_s = -math.inf

    def observe(self, unsteered: ByRow, members: ByRow, now_s: float) -> None:
        """The meters less the devices, and the members' own load, from now on. Unseen rows are left out."""
        if (seconds := min(now_s - self._at_s, STALE_S)) > 0:
            for row, value in self._unsteered.items():
                whole, own, seen_s = self._sums.get(row, (0.0, 0.0, 0.0))
                own += self._members.get(row, 0.0) * seconds
                self._sums[row] = whole + value * seconds, own, seen_s + seconds
        self._unsteered, self._members, self._at_s = unsteered, members, now_s

    def after_slot(
        self, learnt: tuple[OtherLoad, ...], first_s: float, last_s: float, zone: tzinfo
    ) -> tuple[OtherLoad, ...]:
        """What is known once this slot has ended."""
        if last_s < self._at_s + STALE_S:
            self.observe(self._unsteered, self._members, max(last_s, self._at_s))
        sums, self._sums = self._sums, {}
        hour = datetime.fromtimestamp(first_s, zone).hour
        weight = 1 - (1 - _NEW_DAY_WEIGHT) ** ((last_s - first_s) / 3600)
        known = {each.row: each for each in learnt}
        for row, (whole, own, seen_s) in sums.items():
            if seen_s >= SEEN_SHARE * (last_s - first_s):
                value = _left_over(whole / seen_s, own / seen_s)
                by_hour = known[row].by_hour if row in known else {}
                usual = by_hour.get(hour, value)
                by_hour[hour] = round(usual + weight * (value - usual), 2)
                hours = tuple(sorted(by_hour))
                known[row] = OtherLoad(row, value, hours, tuple(by_hour[each] for each in hours))
        return tuple(sorted(known.values()))

    def is_unseen(self, row: str) -> bool:
        """Whether it carries members' own load, and has no meter."""
        return row in self._members and row not in self._unsteered

    def corrected(self, learnt: tuple[OtherLoad, ...], zone: tzinfo) -> ByRow | None:
        """The latest readings, if this hour has no history and they belie what stands in for it."""
        now_s = self._at_s
        if now_s < self._corrected_s + _CORRECTION_GAP_S:
            return None
        hour = datetime.fromtimestamp(now_s, zone).hour
        known = {each.row: each for each in learnt}
        present, is_surprised = {}, False
        for row, whole in self._unsteered.items():
            before = known.get(row) or OtherLoad(row, 0.0)
            if hour not in before.hours:
                value = present[row] = _left_over(whole, self._members.get(row, 0.0))
                is_surprised |= abs(value - before.recent) > max(_SURPRISE_SHARE * abs(whole), _SURPRISE)
        self._surprised_s = min(self._surprised_s, now_s) if is_surprised else math.inf
        if now_s < self._surprised_s + _SURPRISE_S:
            return None
        self._surprised_s, self._corrected_s = math.inf, now_s
        return present


def with_recent(learnt: tuple[OtherLoad, ...], recent: ByRow) -> tuple[OtherLoad, ...]:
    known = {each.row: each for each in learnt}
    known |= {
        row: replace(known.get(row) or OtherLoad(row, 0.0), recent=value) for row, value in recent.items()
    }
    return tuple(sorted(known.values()))


def _left_over(unsteered: float, members: float) -> float:
    rest = unsteered - members
    return round(rest, 1) if abs(rest) > max(_MEMBERS_ERROR * abs(members), _NOISE) else 0.0

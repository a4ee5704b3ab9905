"""Safe shares: what homes may draw with no allowance, and without a word between them.

While links work, every home learns a roster: under a random key for each home, how large and how long a turn
its devices need. From that list and the wall clock, all work out the same timetable.
"""

import math
from collections.abc import Mapping
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

TURN_S = 900.0
LONGEST_TURN_S = 4 * 3600.0
CHANGEOVER_S = 30.0
"""A turn begins this late, which covers slow cars and clocks that differ a little."""
_PERIODS_S = tuple(3600.0 * hours for hours in (2, 3, 4, 6, 8, 12, 24))
"""Each divides a day, and gives no more turns than a charger's daily schedule can hold."""


class RosterEntry(Struct, frozen=True, array_like=True):
    key: Annotated[int, Meta(ge=0, lt=1 << 48)]
    version: Annotated[int, Meta(ge=0, lt=1 << 32)]
    least_kw: Annotated[float, Meta(ge=0, le=1e7)] | None
    """None for a home with no device to steer, which leaves its share to the others."""
    turn_s: Annotated[float, Meta(ge=TURN_S, le=LONGEST_TURN_S)] = TURN_S
    lease_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    """The longest that it takes, from any reader."""
    waiting: bool = False
    """It is new, and turns go on as if it were not listed until every listed home can learn of it."""


class Share(NamedTuple):
    """A power that may be drawn from `first_s` for `length_s` in each period of the wall clock."""

    power_kw: float
    first_s: float = 0.0
    length_s: float = math.inf
    period_s: float = math.inf

    @property
    def is_steady(self) -> bool:
        return self.period_s == math.inf

    def at(self, at_s: float) -> tuple[float, float]:
        """The power at that time, and until when that holds."""
        if self.is_steady:
            return self.power_kw, math.inf
        begins_s = at_s - at_s % self.period_s + self.first_s
        if at_s < begins_s:
            return 0.0, begins_s
        ends_s = begins_s + self.length_s
        return (self.power_kw, ends_s) if at_s < ends_s else (0.0, begins_s + self.period_s)

    def in_turns(self, place: int, takers: int, least_kw: float, turn_s: float = TURN_S) -> "Share":
        """One taker's part of this. As many draw at once as can each have `least_kw`."""
        lanes = math.floor(self.power_kw / least_kw + 1e-9) if least_kw else takers
        groups = math.ceil(takers / max(lanes, 1))
        power_kw = self.power_kw / math.ceil(takers / groups)
        if groups == 1:
            return self._replace(power_kw=power_kw)
        if self.is_steady:
            period_s = next((each for each in _PERIODS_S if each >= groups * turn_s), _PERIODS_S[-1])
            first_s, whole_s = 0.0, period_s
        else:
            period_s = self.period_s
            first_s, whole_s = self.first_s - CHANGEOVER_S, self.length_s + CHANGEOVER_S
        length_s = whole_s // groups
        first_s += place % groups * length_s + CHANGEOVER_S
        return Share(power_kw, first_s, max(length_s - CHANGEOVER_S, 0.0), period_s)


def homes_with_devices(size: int, roster: Mapping[int, RosterEntry]) -> int:
    """A home that is not on the roster may have some."""
    return max(size, len(roster)) - sum(entry.least_kw is None for entry in roster.values())


def share_of(key: int, pool_kw: float, size: int, roster: Mapping[int, RosterEntry]) -> Share:
    """Homes whose devices cannot run on an equal share join theirs, and draw on them in turn.

    A home that is not on the roster, or is `waiting`, keeps its share to itself, so the sum fits the pool.
    """
    steady_kw, takers, fitting = _takers(pool_kw, size, roster)
    if key in roster and roster[key].least_kw is None:
        return Share(0.0)
    if key not in takers or not fitting:
        return Share(steady_kw)
    least_kw = max(entry.least_kw or 0.0 for entry in fitting)
    turn_s = max(entry.turn_s for entry in fitting)
    return Share(steady_kw * len(takers)).in_turns(takers.index(key), len(takers), least_kw, turn_s)


def largest_share_kw(pool_kw: float, size: int, roster: Mapping[int, RosterEntry]) -> float:
    steady_kw, takers, _ = _takers(pool_kw, size, roster)
    return share_of(takers[0], pool_kw, size, roster).power_kw if takers else steady_kw


def _takers(
    pool_kw: float, size: int, roster: Mapping[int, RosterEntry]
) -> tuple[float, list[int], list[RosterEntry]]:
    """An equal share, the keys that take turns, and the entries that a turn can serve."""
    size, roster = max(size, len(roster)), {key: each for key, each in roster.items() if not each.waiting}
    steady_kw = pool_kw / max(homes_with_devices(size, roster), 1)
    least_kw = {key: entry.least_kw for key, entry in roster.items() if entry.least_kw is not None}
    takers = sorted(key for key, kw in least_kw.items() if kw > steady_kw)
    if any(steady_kw * len(takers) < least_kw[key] <= steady_kw * len(least_kw) for key in takers):
        takers = sorted(least_kw)  # too few to make up one turn, so everyone joins in
    fitting = [roster[key] for key in takers if steady_kw < least_kw[key] <= steady_kw * len(takers)]
    return steady_kw, takers, fitting

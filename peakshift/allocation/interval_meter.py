"""The mean of a measured power over intervals of the wall clock."""

import math
from collections.abc import Callable
from typing import NamedTuple

from peakshift.allocation.meter import STALE_S

_SEEN_SHARE = 0.8


class Interval(NamedTuple):
    first_s: float
    last_s: float
    seen_s: float = 0.0
    """For how long there were fresh readings."""
    kw_seconds: float = 0.0

    @property
    def is_seen(self) -> bool:
        return self.seen_s >= _SEEN_SHARE * (self.last_s - self.first_s)

    @property
    def mean_kw(self) -> float:
        """A short gap is taken to be like the rest. After a longer one, only what was seen counts."""
        return self.kw_seconds / (self.seen_s if self.is_seen else self.last_s - self.first_s)


class IntervalMeter:
    """Each reading holds until the next, or until it is stale."""

    def __init__(self, bounds_at: Callable[[float], tuple[float, float]]) -> None:
        """`bounds_at` gives the start and end of the interval that an instant lies in."""
        self.bounds_at = bounds_at
        self.present = Interval(math.inf, -math.inf)
        self._ended: list[Interval] = []
        self._power_kw = 0.0
        self._counted_s = self._stale_at_s = -math.inf

    def take(self, power_kw: float | None, wall_s: float, lasts_s: float = STALE_S) -> None:
        """None says that the power is not known."""
        self.count_until(wall_s)
        self._power_kw = power_kw or 0.0
        self._stale_at_s = -math.inf if power_kw is None else wall_s + lasts_s

    def take_ended(self) -> list[Interval]:
        """Those since the last call in which anything was seen."""
        ended, self._ended = self._ended, []
        return ended

    def count_until(self, wall_s: float) -> None:
        if wall_s < self.present.first_s:  # the clock was set back, or this is the first call
            self.present = Interval(*self.bounds_at(wall_s))
            self._counted_s, self._stale_at_s = wall_s, -math.inf
        while True:
            first_s, last_s, seen_s, kw_seconds = self.present
            seconds = max(min(wall_s, last_s, self._stale_at_s) - self._counted_s, 0.0)
            self.present = Interval(first_s, last_s, seen_s + seconds, kw_seconds + seconds * self._power_kw)
            if wall_s < last_s:
                self._counted_s = max(self._counted_s, wall_s)
                return
            self._ended += [self.present] if self.present.seen_s else []
            self._counted_s = last_s if self._stale_at_s > last_s else wall_s
            self.present = Interval(*self.bounds_at(self._counted_s))

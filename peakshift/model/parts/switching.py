"""When a charger is on: few runs, none of them brief, in the cheapest slots."""

import math
import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from peakshift.model.devices import Switch
from peakshift.vectors import Vector

Mask = NDArray[np.bool_]

LEAST_HOURS = 0.25
"""The least time on, and the least time off between two runs."""

_SHORT_CYCLE_STARTS = 30.0
"""What switching sooner costs, in starts. It is no hard rule, so that a street's limit can still win."""
_RUN = re.compile(b"\x01+")
_MOST_LENGTHS = 32
_REFINEMENTS = 4
_MOST_FLIPS = 48


@dataclass(frozen=True, eq=False)
class Switching:
    """Counts the starts in a pattern over a stretch of slots, given what the device is doing as it begins."""

    hours: list[float]
    """The time that each slot offers."""
    was_on: bool = False
    held_hours: float = 0.0
    """How much longer it should stay on, or off."""

    @classmethod
    def after(cls, switch: Switch | None, hours: list[float], begins_s: float) -> "Switching":
        if switch is None:
            return cls(hours)
        held_hours = LEAST_HOURS - (begins_s - switch.since.timestamp()) / 3600
        return cls(hours, switch.on, min(max(held_hours, 0.0), LEAST_HOURS))

    @cached_property
    def edges(self) -> list[float]:
        return list(accumulate(self.hours, initial=0.0))

    def starts(self, pattern: bytes) -> float:
        """Its starts, with each short cycle counted as several."""
        edges, count = self.edges, 0.0
        off_until = LEAST_HOURS if self.was_on else self.held_hours
        if self.was_on and self.held_hours and not pattern.startswith(b"\x01"):
            count += _SHORT_CYCLE_STARTS
        for run in _RUN.finditer(pattern):
            first, last = edges[run.start()], edges[run.end()]
            if self.was_on and not run.start():
                count += _SHORT_CYCLE_STARTS * (last < self.held_hours - 1e-9)
            else:
                count += 1 + _SHORT_CYCLE_STARTS * (
                    (last - first < LEAST_HOURS - 1e-9) + (first < off_until - 1e-9)
                )
            off_until = last + LEAST_HOURS
        return count

    def starts_of_windows(self, lasts: NDArray[np.intp]) -> Vector:
        """`starts` for a single run from each slot, by column, to each of these edges."""
        edges = np.array(self.edges)
        ends = edges[lasts]
        counts: Vector = 1 + _SHORT_CYCLE_STARTS * (ends - edges[:-1] < LEAST_HOURS - 1e-9)
        counts += _SHORT_CYCLE_STARTS * (
            edges[:-1] < (LEAST_HOURS if self.was_on else self.held_hours) - 1e-9
        )
        if self.was_on:
            counts += _SHORT_CYCLE_STARTS * bool(self.held_hours)
            counts[:, 0] = _SHORT_CYCLE_STARTS * (ends[:, 0] < self.held_hours - 1e-9)
        return counts

    @cached_property
    def _latest(self) -> list[int]:
        """For each edge, the last one that lies the least time before it, or −1."""
        return [bisect_right(self.edges, edge - LEAST_HOURS + 1e-9) - 1 for edge in self.edges]

    def cheapest(self, values: list[float], start_cost: float) -> Mask:
        """The pattern with no short cycle whose slots and starts cost least, by dynamic programming.

        `costs[state][edge]` is the least cost of being in a state at an edge, for long enough to leave it.
        """
        slots, edges, latest = len(values), self.edges, self._latest
        sums = list(accumulate(values, initial=0.0))
        off, on = costs = [[math.inf] * (slots + 1) for _ in range(2)]
        switched = [[False] * (slots + 1) for _ in range(2)]
        free = next((edge for edge in range(slots) if edges[edge] >= self.held_hours - 1e-9), slots)
        costs[self.was_on][free] = sums[free] * self.was_on
        for edge in range(free + 1, slots + 1):
            off[edge] = off[edge - 1]
            on[edge] = on[edge - 1] + values[edge - 1]
            before = latest[edge]
            if before >= 0:
                if on[before] < off[edge]:
                    off[edge], switched[0][edge] = on[before], True
                started = off[before] + start_cost + sums[edge] - sums[before]
                if started < on[edge]:
                    on[edge], switched[1][edge] = started, True
        pattern = np.full(slots, self.was_on)
        # The last run may end at any edge, since no time off has to follow.
        edge = min(range(free, slots + 1), key=on.__getitem__)
        state = on[edge] < off[slots]
        edge = edge if state else slots
        pattern[edge:] = False
        while edge > free:
            switches = switched[state][edge]
            before = latest[edge] if switches else edge - 1
            pattern[before:edge] = state
            state, edge = state != switches, before
        return pattern


@dataclass(frozen=True, eq=False)
class PatternSearch:
    """Finds the slots in which to deliver an energy, for the least cost of the energy and the starts.

    Each row of `values` puts a price on a kWh, and gives what being on then costs in each slot, net of that
    price. By duality a pattern costs the most that `values @ pattern + offsets` reaches in any row, so
    patterns are compared without solving for their powers.
    """

    switching: Switching
    start_cost: float
    values: Vector
    offsets: Vector
    draws_kwh: Vector
    """What each slot takes at each row's shadow price, if it is on."""
    wanted_kwh: Vector
    """What the car wants at each row's shadow price."""

    def best(self) -> Mask:
        cost, pattern = self._best_window()
        least = float((np.minimum(self.values, 0).sum(axis=1) + self.offsets).max())
        if cost > least + self.start_cost * (2 - self.switching.was_on):  # more runs might pay
            cost, pattern = min([(cost, pattern), *map(self._local_search, self._bracket())], key=_first)
        return pattern

    def _lengths(self) -> NDArray[np.intp]:
        """The lengths of run to try: all in a short stay, and else mostly those that can hold the energy."""
        slots = self.values.shape[1]
        if slots <= _MOST_LENGTHS:
            return np.arange(1, slots + 1)
        shortest, longest = (self.wanted_kwh[0] / self.draws_kwh[row].max() for row in (-1, 0))
        shortest = max(shortest, LEAST_HOURS / max(self.switching.hours))
        lengths = np.concatenate(
            (
                shortest * np.array([0, 0.25, 0.5, 0.75]),
                shortest + np.arange(3),
                np.linspace(shortest, min(longest + 1, slots), _MOST_LENGTHS // 3),
            )
        )
        return np.unique(np.ceil(lengths - 1e-9).clip(1, slots)).astype(np.intp)

    def _best_window(self) -> tuple[float, Mask]:
        """The best single run, or none at all."""
        rows, slots = self.values.shape
        lasts = np.minimum(self._lengths()[:, None] + np.arange(slots), slots)
        sums = np.zeros((rows, slots + 1))
        sums[:, 1:] = self.values.cumsum(axis=1)
        costs = (sums[:, lasts] + (self.offsets[:, None] - sums[:, :-1])[:, None, :]).max(axis=0)
        costs += self.start_cost * self.switching.starts_of_windows(lasts)
        length, first = divmod(int(costs.argmin()), slots)
        idle, pattern = np.zeros((2, slots), dtype=bool)
        pattern[first : lasts[length, first]] = True
        run = self._local_search(pattern) if slots > _MOST_LENGTHS else (float(costs[length, first]), pattern)
        return min(run, (self._cost(idle), idle), key=_first)

    def _bracket(self) -> list[Mask]:
        """The cheapest patterns just below and above the shadow price at which the energy becomes enough."""
        found: dict[bool, Mask] = {}

        def is_enough(values: Vector, row: int) -> bool:
            pattern = self.switching.cheapest(values.tolist(), self.start_cost)
            enough = bool(self.draws_kwh[row] @ pattern >= self.wanted_kwh[row])
            found[enough] = pattern
            return enough

        rows = len(self.values)
        row = bisect_left(range(rows), True, key=lambda row: is_enough(self.values[row], row))
        if 0 < row < rows and (found[True] != found[False]).sum() > 2:
            under, over = self.values[row - 1], self.values[row]
            for _ in range(_REFINEMENTS):
                middle = (under + over) / 2
                under, over = (under, middle) if is_enough(middle, row) else (middle, over)
        return [pattern for pattern in found.values() if pattern.any()]

    def _cost(self, pattern: Mask) -> float:
        energy_cost = float((self.values @ pattern + self.offsets).max())
        return energy_cost + self.start_cost * self.switching.starts(pattern.tobytes())

    def _local_search(self, pattern: Mask) -> tuple[float, Mask]:
        """Move the ends of runs a slot at a time, while that pays."""
        cost = self._cost(pattern)
        for _ in range(_MOST_FLIPS):
            ends = {end for run in _RUN.finditer(pattern.tobytes()) for end in run.span()}
            slots = sorted({slot for end in ends for slot in (end - 1, end) if 0 <= slot < len(pattern)})
            changes = self.values[:, slots] * (1 - 2.0 * pattern[slots])
            totals = (changes + (self.values @ pattern + self.offsets)[:, None]).max(axis=0)
            best = None
            for slot, total in zip(slots, totals.tolist(), strict=True):
                if total < cost:
                    flipped = pattern.copy()
                    flipped[slot] = not pattern[slot]
                    total += self.start_cost * self.switching.starts(flipped.tobytes())
                    if total < cost - 1e-9 * self.start_cost:
                        cost, best = total, flipped
            if best is None:
                break
            pattern = best
        return cost, pattern


def _first(option: tuple[float, Mask]) -> float:
    return option[0]

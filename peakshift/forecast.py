"""A home's past load, and the forecast that it gives for a horizon."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, wall_s
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.vectors import Vector

KEEP_DAYS = 400
"""Enough to reach the same season a year earlier."""

_CELL_S = 900
"""Habits are learnt per quarter-hour of the wall clock. Every zone's offset is a whole number of them."""
_CELLS_PER_DAY = DAY_S // _CELL_S
_YEAR_DAYS = 365.25


@dataclass(frozen=True, eq=False)
class LoadHistory:
    """Energy per interval of equal real length. A gap is NaN, never zero."""

    start: datetime
    interval_minutes: float
    energy_kwh: Vector

    @property
    def grid(self) -> TimeGrid:
        return TimeGrid(self.start, self.interval_minutes, len(self.energy_kwh))

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.energy_kwh).all())

    def on(self, grid: TimeGrid) -> Vector:
        """The energy in each slot of another grid. A slot that is less than half known is NaN."""
        own = self.grid
        edges = own.position(grid.start) + np.arange(grid.slots + 1) * (grid.slot_minutes / own.slot_minutes)

        def per_slot(amounts: Vector) -> Vector:
            totals = np.concatenate([[0.0], np.cumsum(amounts)])
            found: Vector = np.diff(np.interp(edges, np.arange(own.slots + 1), totals))
            return found

        known = np.isfinite(self.energy_kwh)
        share = per_slot(known.astype(np.float64)) * own.slot_minutes / grid.slot_minutes
        found_kwh = per_slot(np.where(known, self.energy_kwh, 0.0))
        return np.where(share > 0.4999, found_kwh / np.maximum(share, 0.4999), np.nan)

    def before(self, moment: datetime) -> "LoadHistory":
        """The intervals that had ended by then."""
        count = max(0, math.floor(self.grid.position(moment) + 1e-9))
        return LoadHistory(self.start, self.interval_minutes, self.energy_kwh[:count])

    def recent(self, days: float = KEEP_DAYS) -> "LoadHistory":
        """The last days up to the newest known interval, with no gap at either end."""
        known = np.flatnonzero(np.isfinite(self.energy_kwh))
        if not known.size:
            return LoadHistory(self.start, self.interval_minutes, self.energy_kwh[:0])
        known = known[known > known[-1] - days * MINUTES_PER_DAY / self.interval_minutes]
        first = int(known[0])
        last = int(known[-1])
        return LoadHistory(self.grid.time_at(first), self.interval_minutes, self.energy_kwh[first : last + 1])

    def updated(self, newer: "LoadHistory") -> "LoadHistory":
        """Both histories on the newer one's intervals, the newer winning, cut to `KEEP_DAYS`."""
        if newer.is_empty:
            return self
        newer = newer.recent()
        # Counted from the later end, so that one reading with a wrong date cannot ask for a huge array.
        last = max(len(newer.energy_kwh), math.ceil(newer.grid.position(self.grid.end)))
        first = min(0, math.floor(newer.grid.position(self.start)))
        count = min(last - first, math.ceil(KEEP_DAYS * MINUTES_PER_DAY / newer.interval_minutes))
        grid = TimeGrid(newer.grid.time_at(last - count), newer.interval_minutes, count)
        fresh_kwh = newer.on(grid)
        merged_kwh = np.where(np.isnan(fresh_kwh), self.on(grid), fresh_kwh)
        return LoadHistory(grid.start, grid.slot_minutes, merged_kwh).recent()


def recent_or_none(history: LoadHistory | None) -> LoadHistory | None:
    return None if history is None or history.is_empty else history.recent()


@dataclass(frozen=True)
class Tuning:
    """The forecast's constants."""

    half_life_days: float = 14.0
    """A day this much older counts half."""
    same_kind_weight: float = 2.0
    """How much more a working day says about a working day, and a weekend day about a weekend day."""
    smoothing_minutes: float = 30.0
    """The spread of the bell curve over neighbouring times of day: dinner is not always at the same time."""
    carry_over: float = 0.4
    """The share of the last day's departure from habit that is expected to last."""
    unseen_is_zero: bool = False
    """Whether a time of day that was never seen counts as nothing, or as the mean of the rest."""


_TUNED = Tuning()
_SOLAR = Tuning(half_life_days=7, same_kind_weight=1, smoothing_minutes=0, carry_over=0, unseen_is_zero=True)
_LAST_YEAR_DAYS = 45.0
"""The same date a year ago counts like a day this long ago."""
_CARRY_OVER_FADE_S = 2 * DAY_S


def forecast_kwh(history: LoadHistory, grid: TimeGrid, zone: tzinfo, tuning: Tuning = _TUNED) -> Vector:
    """The expected energy in each slot: a weighted mean of past days at the same time on the wall clock.

    Always finite. A time of day that was never seen takes the mean of the rest. A history that ended long
    ago answers from the same season if it has one, else from its nearest days.
    Raises ValueError if the history is empty.
    """
    if history.is_empty:
        raise ValueError("a forecast needs at least one known interval")
    history = history.recent()
    past = _cells(history.grid)
    past_kwh = history.on(past)
    if np.isnan(past_kwh).all():  # only scraps, each shorter than half a cell
        return np.full(
            grid.slots, np.nanmean(history.energy_kwh) * grid.slot_minutes / history.interval_minutes
        )
    known = np.isfinite(past_kwh)
    past_s, past_kwh = _starts_s(past)[known], past_kwh[known]
    habits = _Habits(wall_s(past_s, zone), past_kwh, tuning)
    ahead = _cells(grid)
    ahead_s = _starts_s(ahead)
    ahead_kwh = habits.expected_kwh(wall_s(ahead_s, zone))

    last_day = past_s > past_s[-1] - DAY_S
    usual_kwh = habits.expected_kwh(wall_s(past_s[last_day], zone))
    # Divided by a whole day's cells, so that a few readings move the forecast only a little.
    departure_kwh = float((past_kwh[last_day] - usual_kwh).sum()) / _CELLS_PER_DAY
    ahead_kwh += (
        tuning.carry_over * departure_kwh * np.exp(-np.abs(ahead_s - past_s[-1]) / _CARRY_OVER_FADE_S)
    )
    ahead_kwh = np.clip(ahead_kwh, 0 if tuning.unseen_is_zero else past_kwh.min(), past_kwh.max())
    return LoadHistory(ahead.start, ahead.slot_minutes, ahead_kwh).on(grid)


def solar_forecast_kwh(history: LoadHistory, grid: TimeGrid, zone: tzinfo) -> Vector:
    """The expected solar output or export in each slot, from past days alone: it knows no weather.

    Raises ValueError if the history is empty.
    """
    # The sun keeps no weekends and no summer time, so one offset serves for the whole history.
    offset = grid.start.astimezone(zone).utcoffset() or timedelta()
    return forecast_kwh(history, grid, timezone(offset), _SOLAR)


def _cells(grid: TimeGrid) -> TimeGrid:
    """The quarter-hours that cover a grid."""
    first = math.floor(grid.start.timestamp() / _CELL_S)
    count = max(1, math.ceil(grid.end.timestamp() / _CELL_S) - first)
    return TimeGrid(datetime.fromtimestamp(first * _CELL_S, UTC), _CELL_S / 60, count)


def _starts_s(cells: TimeGrid) -> Vector:
    return cells.start.timestamp() + np.arange(cells.slots, dtype=np.float64) * _CELL_S


class _Habits:
    """Past energy by local date and quarter-hour."""

    def __init__(self, walls_s: Vector, energy_kwh: Vector, tuning: Tuning) -> None:
        self._tuning = tuning
        self._days, row = np.unique(walls_s // DAY_S, return_inverse=True)
        place = row * _CELLS_PER_DAY + (walls_s % DAY_S // _CELL_S).astype(np.intp)
        shape = (len(self._days), _CELLS_PER_DAY)
        self._sums_kwh = np.bincount(place, energy_kwh, math.prod(shape)).reshape(shape)
        self._counts = np.bincount(place, None, math.prod(shape)).reshape(shape)
        self._bell = _bell(tuning.smoothing_minutes)

    def expected_kwh(self, walls_s: Vector) -> Vector:
        days, row = np.unique(walls_s // DAY_S, return_inverse=True)
        profiles = np.array([self._profile_kwh(day) for day in days.tolist()])
        expected: Vector = profiles[row, (walls_s % DAY_S // _CELL_S).astype(np.intp)]
        return expected

    def _profile_kwh(self, day: float) -> Vector:
        age_days = np.abs(day - self._days)
        years = np.round(age_days / _YEAR_DAYS)
        distance_days = np.abs(age_days - years * _YEAR_DAYS) + years * _LAST_YEAR_DAYS
        weights = 0.5 ** ((distance_days - distance_days.min()) / self._tuning.half_life_days)
        weights[_is_weekend(self._days) == _is_weekend(np.array(day))] *= self._tuning.same_kind_weight
        sums_kwh = weights @ self._sums_kwh @ self._bell
        counts = weights @ self._counts @ self._bell
        unseen_kwh = np.full(
            _CELLS_PER_DAY, 0.0 if self._tuning.unseen_is_zero else sums_kwh.sum() / counts.sum()
        )
        profile: Vector = np.divide(sums_kwh, counts, out=unseen_kwh, where=counts > 0)
        return profile


@lru_cache(maxsize=2)
def _bell(spread_minutes: float) -> Vector:
    """How much each quarter-hour of the day says about each other."""
    apart = np.abs(np.subtract.outer(np.arange(_CELLS_PER_DAY), np.arange(_CELLS_PER_DAY)))
    apart_s = np.minimum(apart, _CELLS_PER_DAY - apart) * _CELL_S
    return np.where(apart_s > 2 * HOUR_S, 0, np.exp(-0.5 * (apart_s / max(60 * spread_minutes, 1.0)) ** 2))


def _is_weekend(days: Vector) -> Vector:
    weekend: Vector = (days + 3) % 7 // 5  # day 0, 1 January 1970, was a Thursday
    return weekend

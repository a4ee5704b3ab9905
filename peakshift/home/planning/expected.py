"""The load and the solar output that a home expects on its horizon.

Four layers, each over the one before: the habits in its history; a weather forecast, where there is one; the
latest readings, which hold for the present slot and fade over the next; and what was measured, in slots that
have ended.
"""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.clock.wall import HOUR_S
from peakshift.grid import TimeGrid
from peakshift.home.config import HomeConfig, or_zeros
from peakshift.home.devices import daily
from peakshift.home.forecasting.weather import by_slot, solar_correction
from peakshift.home.metering import held
from peakshift.home.records.entries import Records
from peakshift.home.records.usage import CELL_S, Cells, Usage, covers_a_day, history_of
from peakshift.model.home import Home
from peakshift.vectors import Vector

_RELEARN_S = 12 * HOUR_S
"""Habits change slowly, and learning them is the dearest step."""
_LOAD_FADE_S = 0.75 * HOUR_S
_CLOUD_FADE_S = 3 * HOUR_S
_TWILIGHT = 0.1
"""Below this share of its peak, solar output says little about the sky."""
_BRIGHTEST = 2.0


class Expectation:
    """Lays a home on horizons, with all that the home has measured. It keeps only what it can redo."""

    def __init__(self, home_config: HomeConfig) -> None:
        self._home_config = home_config
        self._learnt_for: tuple[object, ...] = ()
        self._habits = home_config.pattern
        self._stated_solar_kwh: Vector | None = None
        self.assumed_solar_kwh: Vector | None = None
        """On the latest horizon, the solar output that is known without measuring it."""

    def home(self, grid: TimeGrid, ledger: Records, usage: Usage) -> Home:
        home = self._in_weather(self._from_history(grid, ledger.at_s, usage), usage)
        if not (ledger.readings or ledger.adjustments or usage.cells):
            return home
        edges = edges_s(grid)
        load_kwh, solar_kwh = self._by_latest_readings(home, edges, ledger, usage)
        return replace(
            home,
            fixed_kwh=_with_measured(load_kwh, usage.cells, grid, ledger.at_s),
            pv_kwh=_with_measured(solar_kwh, usage.solar_cells, grid, ledger.at_s),
            devices=tuple(daily(device).as_sensed(ledger, grid) for device in home.devices),
        )

    def _from_history(self, grid: TimeGrid, now_s: float, usage: Usage) -> Home:
        home_config = self._home_config
        # While the history is short, every hour adds much to it.
        is_young = len(usage.cells) < 200 and home_config.imported is None
        first_s = grid.start.timestamp()
        occasion = first_s, grid.slots, (now_s - first_s) // (HOUR_S if is_young else _RELEARN_S)
        if occasion != self._learnt_for:
            self._learnt_for = occasion
            load = history_of(usage.cells) if covers_a_day(usage.cells) else None
            knows_solar = home_config.pattern.pv_kwh is not None
            has_solar = covers_a_day(usage.solar_cells) or (load is not None and not knows_solar)
            self._habits = home_config.on(grid, load, history_of(usage.solar_cells) if has_solar else None)
            self._stated_solar_kwh = home_config.stated_solar_kwh(grid)
        return self._habits

    def _in_weather(self, home: Home, usage: Usage) -> Home:
        grid = home.grid
        self.assumed_solar_kwh = self._stated_solar_kwh
        if usage.forecast_solar_kw:
            forecast_kwh = by_slot(usage.forecast_solar_kw, grid) * grid.slot_hours
            unknown = np.isnan(forecast_kwh)
            # Uncorrected, or a home with only a meter would correct the forecast by its own correction.
            self.assumed_solar_kwh = np.where(unknown, or_zeros(self._stated_solar_kwh, grid), forecast_kwh)
            corrected_kwh = forecast_kwh * solar_correction(usage, grid)
            home = replace(home, pv_kwh=np.where(unknown, or_zeros(home.pv_kwh, grid), corrected_kwh))
        if usage.forecast_outdoor_c:
            outdoor_c = by_slot(usage.forecast_outdoor_c, grid)
            home = replace(home, devices=tuple(daily(each).in_weather(outdoor_c) for each in home.devices))
        return home

    def _by_latest_readings(
        self, home: Home, edges: Vector, ledger: Records, usage: Usage
    ) -> tuple[Vector | None, Vector | None]:
        """The habitual load and solar output, corrected from the present slot on."""
        now_s = ledger.at_s
        hours = home.grid.slot_hours
        load_kwh, solar_kwh = home.fixed_kwh, home.pv_kwh
        if not edges[0] <= now_s < edges[-1]:
            return load_kwh, solar_kwh
        solar = held(ledger, "solar_kw", now_s)
        load = held(ledger, "load_kw", now_s)
        meter = held(ledger, "meter_kw", now_s)
        if solar and not (solar.is_at_rest and solar_kwh is None):
            slot = _slot_at(edges, solar.at_s)
            solar_kwh = _under_this_sky(or_zeros(solar_kwh, home.grid), solar.number * hours, slot, edges)
        if load:
            slot = _slot_at(edges, load.at_s)
            load_kwh = _carried_on(or_zeros(load_kwh, home.grid), load.number * hours, slot, edges)
        elif meter and usage.other_kw is not None:
            slot = _slot_at(edges, meter.at_s)
            other_kwh = usage.other_kw * hours
            load_kwh = or_zeros(load_kwh, home.grid)
            if not solar and (other_kwh < 0 or (solar_kwh is not None and solar_kwh[slot] > load_kwh[slot])):
                # Where the sun outweighs the load, a surprise at the meter is more likely the sky's.
                seen_kwh = max(float(load_kwh[slot]) - other_kwh, 0.0)
                solar_kwh = _under_this_sky(or_zeros(solar_kwh, home.grid), seen_kwh, slot, edges)
            shining_kwh = solar.number * hours if solar else float(or_zeros(solar_kwh, home.grid)[slot])
            load_kwh = _carried_on(load_kwh, other_kwh + shining_kwh, slot, edges)
        return load_kwh, solar_kwh


def _slot_at(edges: Vector, at_s: float | None) -> int:
    """A reading from before the horizon counts for its first slot."""
    return min(max(int(edges.searchsorted(at_s or 0, "right")) - 1, 0), len(edges) - 2)


def _fading(edges: Vector, slot: int, fade_s: float) -> Vector:
    """Nothing before a slot, 1 in it, and less and less after."""
    after_s = edges[:-1] - edges[slot]
    return np.where(after_s >= 0, np.exp(-np.abs(after_s) / fade_s), 0.0)


def _carried_on(usual_kwh: Vector, seen_kwh: float, slot: int, edges: Vector) -> Vector:
    corrected_kwh = usual_kwh + (seen_kwh - usual_kwh[slot]) * _fading(edges, slot, _LOAD_FADE_S)
    found: Vector = np.maximum(corrected_kwh, np.minimum(usual_kwh, 0))
    return found


def _under_this_sky(usual_kwh: Vector, seen_kwh: float, slot: int, edges: Vector) -> Vector:
    """Clouds take a share of the output, so the share is what carries on."""
    if usual_kwh[slot] <= _TWILIGHT * usual_kwh.max():
        return _carried_on(usual_kwh, seen_kwh, slot, edges)
    share = min(seen_kwh / usual_kwh[slot], _BRIGHTEST)
    corrected_kwh: Vector = usual_kwh * (1 + (share - 1) * _fading(edges, slot, _CLOUD_FADE_S))
    corrected_kwh = np.minimum(corrected_kwh, max(usual_kwh.max(), seen_kwh) * 1.2)
    corrected_kwh[slot] = seen_kwh
    return corrected_kwh


def measured_kwh(cells: Cells, grid: TimeGrid, now_s: float) -> Vector:
    """What was measured in each slot that has ended. NaN elsewhere."""
    found_kwh = np.full(grid.slots, np.nan)
    if not cells:
        return found_kwh
    edges = edges_s(grid)
    ended = max(int(edges.searchsorted(now_s, "right")) - 1, 0)
    quarters = range(int(edges[0] // CELL_S), math.ceil(edges[ended] / CELL_S))
    if not ended:
        return found_kwh
    per_slot = grid.slot_minutes * 60 / CELL_S
    entries = list(filter(None, map(cells.get, quarters)))
    if per_slot.is_integer() and not edges[0] % CELL_S and len(entries) == len(quarters):
        energy_wh, covered_s = np.fromiter(chain.from_iterable(entries), float).reshape(-1, 2).T
        if covered_s.min() >= CELL_S / 2:
            quarter_kwh = np.maximum(energy_wh, 0) / 1000 * CELL_S / covered_s
            found_kwh[:ended] = quarter_kwh.reshape(ended, -1).sum(axis=1)
            return found_kwh
    if history := history_of(cells, quarters):
        found_kwh[:ended] = history.on(grid)[:ended]
    return found_kwh


def _with_measured(expected_kwh: Vector | None, cells: Cells, grid: TimeGrid, now_s: float) -> Vector | None:
    if not cells:
        return expected_kwh
    found_kwh = measured_kwh(cells, grid, now_s)
    return np.where(np.isnan(found_kwh), or_zeros(expected_kwh, grid), found_kwh)

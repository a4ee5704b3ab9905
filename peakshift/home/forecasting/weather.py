"""Forecasts of solar output and outdoor temperature: reading them, keeping them, and correcting them.

Whatever its source, a forecast arrives as a reading whose value is a timestamped series, and is kept by the
quarter-hour. Where it says nothing, the home's history or its file stands.
"""

import math
from datetime import datetime, tzinfo
from itertools import pairwise

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.clock.trust import EARLIEST_S, LATEST_S
from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.records.readings import REPLAN_OUTDOOR_C, names_unit, read_value
from peakshift.home.records.usage import CELL_S, Usage
from peakshift.vectors import Vector

Series = dict[int, float]
"""A value for each quarter-hour that is known, counted from 1970."""
Point = tuple[float, float | None]

SOLAR_FORECAST = "solar_forecast"
OUTDOOR_FORECAST = "outdoor_forecast"
FORECASTS = (SOLAR_FORECAST, OUTDOOR_FORECAST)

_TIME_KEYS = ("time", "start", "datetime", "period_start")
_VALUE_KEYS = ("value", "temperature", "pv_estimate")
_MOST_POINTS = 2000
_KEPT_AHEAD_S = 8 * DAY_S
_USUAL_MOST = {SOLAR_FORECAST: 100.0, OUTDOOR_FORECAST: 50.0}
"""Beyond these, a number without a unit is more likely in watts or degrees Fahrenheit."""
_LONGEST_STEP_S = 6 * HOUR_S
_LONGEST_NIGHT_S = DAY_S

_REPLAN_SOLAR_SHARE = 0.2
_REPLAN_SOLAR_KWH = 1.0
_MOST_CORRECTION = 3.0


def read_forecast(fields: Fields, name: str, zone: tzinfo) -> Series:
    """The `value` of a reading: a list of rows, or a table from times to values."""
    rows = fields.raw.get("value")
    if isinstance(rows, dict):
        rows = [{"time": time, "value": value} for time, value in rows.items()]
    if not isinstance(rows, list) or not 2 <= len(rows) <= _MOST_POINTS:
        fix = f'send 2 to {_MOST_POINTS} rows such as {{"time": "2026-06-01T12:00+02:00", "value": 3.2}}'
        raise fields.error("value", "is not a timestamped series", fix)
    points: dict[float, float | None] = {}
    for index, row in enumerate(rows):
        table = Fields(row, f"{fields.where}: value[{index}]")
        at_s = _read_time_s(table, zone)
        value = _read_amount(table, fields, name)
        if points.setdefault(at_s, value) != value:
            raise InputError(
                table.where, "repeats a time with another value", "give times with their UTC offset"
            )
    in_order = sorted(points.items())
    return steps_by_cell(in_order) if name == SOLAR_FORECAST else line_by_cell(in_order)


def _read_time_s(row: Fields, zone: tzinfo) -> float:
    key = next((key for key in _TIME_KEYS if key in row), _TIME_KEYS[0])
    found = row.value(key, None, "an ISO time")
    try:
        if isinstance(found, int | float):
            at_s = float(found)
        else:
            moment = datetime.fromisoformat(str(found).strip())
            at_s = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        at_s = math.nan
    if not EARLIEST_S <= at_s <= LATEST_S:
        raise row.error(key, f"is {shown(found)}", 'write an ISO time such as "2026-06-01T12:00+02:00"')
    return at_s


def _read_amount(row: Fields, reading: Fields, name: str) -> float | None:
    key = next((key for key in _VALUE_KEYS if key in row.raw), None)
    if key is None:
        raise row.error("value", "is missing", "add it as a number, or as null if it is not known")
    one = Fields({"value": row.raw[key], "unit": reading.raw.get("unit")}, row.where)
    value = read_value(one, "solar_kw" if name == SOLAR_FORECAST else "outdoor_c")
    if value is not None and value > _USUAL_MOST[name] and not names_unit(reading):
        units = "'W' or 'kW'" if name == SOLAR_FORECAST else "'°F' or '°C'"
        raise reading.error("unit", f"is missing, and {value:g} is unlikely", f"add it as {units}")
    if value is not None and name == SOLAR_FORECAST and value < 0:
        raise row.error(key, f"is {value:g} kW", "send the panels' output as a positive number")
    return value


def steps_by_cell(points: list[Point]) -> Series:
    """Each power holds until the next one's time, and the last for as long as the one before it."""
    if len(points) < 2:
        return {}
    end: Point = 2 * points[-1][0] - points[-2][0], None
    sums: dict[int, tuple[float, float]] = {}
    for (first_s, power_kw), (last_s, _) in pairwise([*points, end]):
        if power_kw is None or last_s - first_s > (_LONGEST_STEP_S if power_kw else _LONGEST_NIGHT_S):
            continue
        for cell in range(int(first_s // CELL_S), math.ceil(last_s / CELL_S)):
            seconds = min(last_s, (cell + 1) * CELL_S) - max(first_s, cell * CELL_S)
            energy, covered_s = sums.get(cell, (0.0, 0.0))
            sums[cell] = energy + power_kw * seconds, covered_s + seconds
    return {
        cell: round(energy / seconds, 4) for cell, (energy, seconds) in sums.items() if seconds >= CELL_S / 2
    }


def line_by_cell(points: list[Point]) -> Series:
    """Temperatures at instants, joined by straight lines."""
    series = {}
    for (first_s, first_c), (last_s, last_c) in pairwise(points):
        if first_c is None or last_c is None or last_s - first_s > 2 * _LONGEST_STEP_S:
            continue
        for cell in range(math.ceil(first_s / CELL_S - 0.5), math.ceil(last_s / CELL_S - 0.5)):
            share = ((cell + 0.5) * CELL_S - first_s) / (last_s - first_s)
            series[cell] = round(first_c + share * (last_c - first_c), 2)
    return series


def take_forecast(usage: Usage, name: str, series: Series, now_s: float) -> bool:
    """Keep a forecast. Returns whether its next day is so different that it is worth a new plan.

    What was forecast for the past stays, since that is what the measurements are compared with.
    """
    first = int(now_s // CELL_S)
    news = {cell: value for cell, value in series.items() if first <= cell < (now_s + _KEPT_AHEAD_S) / CELL_S}
    if not news:
        raise InputError(f"reading: {name}", "says nothing about the coming days", "send a current forecast")
    kept = usage.forecast_solar_kw if name == SOLAR_FORECAST else usage.forecast_outdoor_c
    next_day = [cell for cell in news if cell < first + DAY_S // CELL_S]
    changes = [abs(news[cell] - kept[cell]) for cell in next_day if cell in kept]
    is_first = len(changes) < len(next_day) / 2
    kept.update(news)
    if name == OUTDOOR_FORECAST:
        return is_first or max(changes, default=0.0) >= REPLAN_OUTDOOR_C
    notable_kw = _REPLAN_SOLAR_SHARE * sum(news[cell] for cell in next_day)
    return is_first or sum(changes) > max(notable_kw, _REPLAN_SOLAR_KWH * HOUR_S / CELL_S)


def by_slot(series: Series, grid: TimeGrid) -> Vector:
    """The mean in each slot. NaN where any part of the slot is not known."""
    edges = edges_s(grid)
    cells = np.arange(edges[0] // CELL_S, math.ceil(edges[-1] / CELL_S) + 1)
    values = np.array([series.get(int(cell), np.nan) for cell in cells[:-1].tolist()])

    def mean(amounts: Vector) -> Vector:
        totals = np.interp(edges, cells * CELL_S, np.append(0, amounts.cumsum()))
        found: Vector = np.diff(totals) * CELL_S / np.diff(edges)
        return found

    return np.where(mean(np.isnan(values) * 1.0) > 1e-6, np.nan, mean(np.nan_to_num(values)))


def solar_correction(usage: Usage, grid: TimeGrid) -> Vector:
    """By slot, what the home has measured as a share of what was forecast at that time of day.

    The share over whole days takes up dirt, losses and a wrong size, and each hour's own takes up shade.
    Each is weighed against an hour of the best sun at the share before it, so scant data moves it little.
    """
    forecast_kw = np.zeros(24)
    measured_kw = np.zeros(24)
    for cell, (energy_wh, covered_s) in usage.solar_cells.items():
        if cell in usage.forecast_solar_kw and covered_s >= CELL_S / 2:
            hour = cell * CELL_S // HOUR_S % 24
            forecast_kw[hour] += usage.forecast_solar_kw[cell]
            measured_kw[hour] += energy_wh * 3.6 / covered_s
    prior_kw = max([1e-3, *usage.forecast_solar_kw.values()]) * HOUR_S / CELL_S
    overall = (measured_kw.sum() + prior_kw) / (forecast_kw.sum() + prior_kw)
    by_hour = np.clip((measured_kw + overall * prior_kw) / (forecast_kw + prior_kw), 0, _MOST_CORRECTION)
    edges = edges_s(grid)
    found: Vector = by_hour[((edges[:-1] + edges[1:]) / 2 // HOUR_S % 24).astype(np.intp)]
    return found

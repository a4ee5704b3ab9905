"""Takes a car's charging out of a meter's history, since the car is planned on top of the forecast."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peakshift.forecast import LoadHistory
from peakshift.grid import MINUTES_PER_DAY
from peakshift.vectors import Vector

_LEAST_KW = 2.0
"""A lower plateau is as likely to be any heater's."""
_LONG_MINUTES = 60
"""Ovens and showers reach a charger's power too, but do not hold it."""
_TOP_UP_MINUTES = 25
"""Longer than a shower. No oven or kettle that runs so long draws `_ABOVE_OVENS_KW`."""
_ABOVE_OVENS_KW = 5.0
_MOST_KWH = 120.0
"""More than this in one go fits in no car."""
_TOLERANCE = 0.15
"""Of a charger's power, for the voltage and for the other load's changes."""
_CARS_KW = (11.0, 7.4, 4.6, 3.7, 2.3)
"""What cars take where a charger offers more: 16 A on three phases, and 32, 20, 16 or 10 A on one."""
_SLOW_MINUTES = 120
"""Cooking reaches some of those, and can last an hour."""
_CARS_TOLERANCE = 0.07
"""Of the median plateau, so that heaters of 2 and 3 kW pass for none of those."""
_CARS_RIPPLE = 0.04
"""A car holds its current, where thermostats and an evening's use do not."""


class _Plateau(NamedTuple):
    stretch: slice
    """With the interval at each end, which holds a part of the charge."""
    charged_kwh: Vector
    error: float
    """Of its height, as a share of the power."""
    ripple: float
    """How far its height usually strays, as a share of the power."""
    minutes: float


def without_charging(history: LoadHistory, chargers_kw: Iterable[float]) -> LoadHistory:
    """Less each plateau that stands a car's power above the load on either side of it.

    That power is the charger's or, where the history never holds it for long, the highest that a slower car
    would take and that it does hold. Short plateaus count only at a power that little else draws.
    """
    if history.interval_minutes > _LONG_MINUTES:
        return history
    energy_kwh = history.energy_kwh.copy()
    for rated_kw, count in sorted(Counter(chargers_kw).items(), reverse=True):
        if rated_kw >= _LEAST_KW:
            for plateau in _charges(energy_kwh, rated_kw, count, history.interval_minutes):
                energy_kwh[plateau.stretch] -= plateau.charged_kwh
    return replace(history, energy_kwh=energy_kwh)


def _charges(energy_kwh: Vector, rated_kw: float, chargers: int, interval_minutes: float) -> list[_Plateau]:
    at_rating = _plateaus(energy_kwh, rated_kw, chargers, interval_minutes)
    if any(each.minutes >= _LONG_MINUTES for each in at_rating):
        return at_rating
    for power_kw in (each for each in _CARS_KW if each < (1 - _TOLERANCE) * rated_kw):
        found = _plateaus(energy_kwh, power_kw, chargers, interval_minutes)
        found = [each for each in found if each.minutes >= _SLOW_MINUTES]
        if len(found) < 2:
            continue
        error, ripple = np.median([(each.error, each.ripple) for each in found], axis=0)
        if abs(error) <= _CARS_TOLERANCE and ripple <= _CARS_RIPPLE:
            return found
    return at_rating


def _plateaus(energy_kwh: Vector, power_kw: float, chargers: int, interval_minutes: float) -> list[_Plateau]:
    step_kwh = power_kw * interval_minutes / 60
    size, per_day = len(energy_kwh), round(MINUTES_PER_DAY / interval_minutes)
    lowest_kwh = np.fmin.reduceat(energy_kwh, np.arange(0, size, per_day)).repeat(per_day)[:size]
    is_high = energy_kwh - lowest_kwh >= (1 - _TOLERANCE) * step_kwh
    runs = np.flatnonzero(np.diff(is_high, prepend=False, append=False)).reshape(-1, 2)
    found: list[_Plateau] = []
    for first, end in runs.tolist():
        minutes = (end - first) * interval_minutes
        # The interval at each end holds a part of the charge, so the other load is read one further out.
        beside_kwh = [energy_kwh[at] for at in (first - 2, end + 1) if 0 <= at < size]
        beside_kwh = [each for each in beside_kwh if np.isfinite(each)]
        if not beside_kwh or (minutes < _LONG_MINUTES and power_kw < _ABOVE_OVENS_KW):
            continue
        other_kwh = sum(beside_kwh) / len(beside_kwh)
        heights = (energy_kwh[first:end] - other_kwh) / step_kwh
        cars = heights.round().clip(1, chargers)
        error = float(np.median(heights - cars))
        stretch = slice(max(first - 1, found[-1].stretch.stop if found else 0), end + 1)
        above_kwh = np.maximum(energy_kwh[stretch] - other_kwh, 0.0)
        begun = np.ceil(above_kwh / step_kwh - _TOLERANCE).clip(1, chargers)
        charged_kwh = np.minimum(above_kwh, begun * step_kwh)
        is_a_charge = power_kw * _TOP_UP_MINUTES / 60 <= np.nansum(charged_kwh)
        fits_the_cars = (energy_kwh[first:end] - lowest_kwh[first:end]).sum() <= chargers * _MOST_KWH
        if abs(error) <= _TOLERANCE and is_a_charge and fits_the_cars:
            ripple = float(np.median(np.abs(heights - cars - error)))
            found.append(_Plateau(stretch, charged_kwh, error, ripple, minutes))
    return found

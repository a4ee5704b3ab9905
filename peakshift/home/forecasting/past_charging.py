"""Takes a car's charging out of a meter's history, since the car is planned on top of the forecast."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from peakshift.forecast import LoadHistory
from peakshift.grid import MINUTES_PER_DAY
from peakshift.vectors import Vector

_LEAST_KW = 2.0
"""A lower plateau is as likely to be any heater's."""
_SHORTEST_MINUTES = 60
"""Ovens and showers reach a charger's power too, but do not hold it."""
_MOST_KWH = 120.0
"""More than this in one go fits in no car."""
_TOLERANCE = 0.15
"""Of a charger's power, for the voltage and for the other load's changes."""


def without_charging(history: LoadHistory, chargers_kw: Iterable[float]) -> LoadHistory:
    """Less each plateau that stands a charger's power above the load on either side of it."""
    if history.interval_minutes > _SHORTEST_MINUTES:
        return history
    hours = history.interval_minutes / 60
    energy_kwh = history.energy_kwh.copy()
    for power_kw, count in sorted(Counter(chargers_kw).items(), reverse=True):
        if power_kw >= _LEAST_KW:
            _remove_plateaus(energy_kwh, power_kw * hours, count, history.interval_minutes)
    return replace(history, energy_kwh=energy_kwh)


def _remove_plateaus(energy_kwh: Vector, step_kwh: float, chargers: int, interval_minutes: float) -> None:
    size, per_day = len(energy_kwh), round(MINUTES_PER_DAY / interval_minutes)
    lowest_kwh = np.fmin.reduceat(energy_kwh, np.arange(0, size, per_day)).repeat(per_day)[:size]
    is_high = energy_kwh - lowest_kwh >= (1 - _TOLERANCE) * step_kwh
    runs = np.flatnonzero(np.diff(is_high, prepend=False, append=False)).reshape(-1, 2)
    for first, end in runs[(runs[:, 1] - runs[:, 0]) * interval_minutes >= _SHORTEST_MINUTES].tolist():
        # The interval at each end holds a part of the charge, so the other load is read one further out.
        beside_kwh = [energy_kwh[at] for at in (first - 2, end + 1) if 0 <= at < size]
        beside_kwh = [each for each in beside_kwh if np.isfinite(each)]
        if not beside_kwh:
            continue
        other_kwh = sum(beside_kwh) / len(beside_kwh)
        heights = (energy_kwh[first:end] - other_kwh) / step_kwh
        cars = heights.round().clip(1, chargers)
        if abs(np.median(heights - cars)) <= _TOLERANCE and cars.sum() * step_kwh <= chargers * _MOST_KWH:
            stretch_kwh = energy_kwh[max(first - 1, 0) : end + 1]
            above_kwh = np.maximum(stretch_kwh - other_kwh, 0.0)
            begun = np.ceil(above_kwh / step_kwh - _TOLERANCE).clip(1, chargers)
            stretch_kwh -= np.minimum(above_kwh, begun * step_kwh)

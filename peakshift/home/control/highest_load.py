"""The most that a home draws beside its devices, for which its cars' fallback must leave room."""

import math
from collections import deque

from peakshift.clock.wall import DAY_S
from peakshift.home.records.usage import Usage
from peakshift.model.home import Home

_LASTING_S = 60.0
"""A shorter load may be a device that is slow to obey, or that ran on through a restart."""


class HighestLoad:
    """The highest of what the home expects, and of what it has measured in the days that `Usage` keeps."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque()
        self._mean_kw = 0.0
        self._minute = math.nan

    def note(self, usage: Usage, at_s: float, other_kw: float) -> None:
        """`at_s` is when it was read, so a reading that is given again confirms nothing."""
        readings = self._readings
        while readings and readings[-1][0] >= at_s:
            readings.pop()
        readings.append((at_s, other_kw))
        while len(readings) > 1 and readings[1][0] <= at_s - _LASTING_S:
            readings.popleft()
        day, lasting_kw = int(at_s // DAY_S), round(min(kw for _, kw in readings), 3)
        if readings[0][0] <= at_s - _LASTING_S and lasting_kw > usage.high_kw.get(day, 0.0):
            usage.high_kw[day] = lasting_kw

    def power_kw(self, usage: Usage, usual: Home, at_s: float) -> float:
        """Rounded up to 0.1 kW, since each change is a write to a charger's flash."""
        if at_s // 60 != self._minute:  # quarter-hours are all that a counter or a slow meter gives
            self._minute = at_s // 60
            means_kw = (wh * 3.6 / seconds for wh, seconds in usage.cells.values() if seconds >= _LASTING_S)
            self._mean_kw = max(means_kw, default=0.0)
        expected_kw = 0.0 if usual.fixed_kwh is None else float(usual.fixed_kwh.max()) / usual.grid.slot_hours
        return math.ceil(max(expected_kw, self._mean_kw, *usage.high_kw.values()) * 10 - 1e-3) / 10

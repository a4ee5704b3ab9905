"""The controllers of the member that reads the street's meter.

Each turns readings into one number that all homes hear. Homes answer that number and never the reading, so
they cannot all correct the same error and swing. A controller does not know how much load will answer: it
takes a step, waits until the meter can show the effect, and sizes the next step by what it saw.
"""

import math

SETTLE_S = 10.5
"""Chargers take a few seconds to obey, and many meters report only every ten."""

_FIRST_GAIN = 2.0
"""Supposes that half of the street's load can give way."""
_GAIN_GROWTH = 3.0
_MOST_EASING = 4.0
_BAND = 0.01
"""The share of its bound by which the load may miss the aim, either way, before anything is done."""

_INVERTER_KW = 5.0
"""A first guess at one home's battery."""
_BALANCED_KW = 0.003
"""For each home, a draw that is not worth correcting."""
_MOST_BALANCE = 2.0
"""From charging at full power to discharging at full power."""


class LimitController:
    """Keeps a load at or under an aim. At a `level` of 1, the least urgent device draws 1/e of its plan."""

    def __init__(self, most: float) -> None:
        self.level = 0.0
        self.stepped_s = -math.inf
        self._most = most
        self._gain = _FIRST_GAIN
        self._easing = 1.0

    def step(self, load_kw: float, aim_kw: float, now_s: float) -> None:
        scale_kw = max(load_kw, aim_kw, 1e-3)
        excess = (load_kw - aim_kw) / scale_kw
        before = self.level
        if excess > _BAND and self.level < self._most:
            self.level = min(self.level + self._gain * excess, self._most)
            self._gain *= _GAIN_GROWTH
            self._easing = 1.0
        elif excess < -_BAND:
            # Less than all of the load answers, so a first step back never overshoots.
            self.level = max(self.level + excess * self._easing * max(1.0, self.level / 2), 0.0)
            self._easing = min(self._easing * 1.5, _MOST_EASING)
            self._gain = _FIRST_GAIN
        else:
            self._gain = _FIRST_GAIN
            self._easing = 1.0
        if self.level != before:
            self.stepped_s = now_s


class Balance:
    """Brings a shared meter to zero. Each battery adds `level` times its full power to its plan."""

    def __init__(self, homes: int, now_s: float) -> None:
        self.level = 0.0
        self.stepped_s = now_s
        self._band_kw = _BALANCED_KW * homes
        self._most_slope_kw = _INVERTER_KW * homes * 2
        self._slope_kw = _INVERTER_KW * homes
        self._last: tuple[float, float] | None = None
        """The level and the load before the latest step."""

    def step(self, load_kw: float, now_s: float) -> None:
        if self._last is not None:
            level, last_kw = self._last
            seen_kw = (load_kw - last_kw) / (self.level - level)
            slope_kw = min(max(seen_kw, self._slope_kw / 3), self._slope_kw * 3)
            self._slope_kw = min(max(slope_kw, _INVERTER_KW / 2), self._most_slope_kw)
            self._last = None
        if abs(load_kw) <= self._band_kw:
            return
        before = self.level
        if abs(before) == _MOST_BALANCE and load_kw * before > 0:
            self.level = 0.0  # the error has changed sides, and no battery answers out here
            self._slope_kw = self._most_slope_kw / 2
        else:
            self.level = min(max(before - load_kw / self._slope_kw, -_MOST_BALANCE), _MOST_BALANCE)
            self._last = (before, load_kw) if self.level != before else None
        if self.level != before:
            self.stepped_s = now_s

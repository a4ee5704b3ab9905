"""How the batteries of a street follow its shared meter.

The reader does not know how much power will answer. It takes a step, waits until the meter can show the
effect, and sizes the next step by what it saw (the secant method).
"""

SETTLE_S = 10.5
"""Inverters take a few seconds to obey, and many meters report only every ten."""

_INVERTER_KW = 5.0
"""A first guess at one home's battery."""
_BALANCED_KW = 0.003
"""For each home, a draw that is not worth correcting."""
_MOST_BALANCE = 2.0
"""From charging at full power to discharging at full power."""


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

"""Simulated chargers with their cars: ideal ones, and ones that are as slow as real cars."""

import math
from dataclasses import dataclass
from random import Random
from typing import Self

from peakshift.home.records.setpoint import ChargerFeedback, Setpoint
from peakshift.model.device_fields import LEAST_AMPERES
from peakshift.model.devices import Car
from peakshift_tools.replaying.hardware import TINY_KWH, Hardware
from peakshift_tools.replaying.recording import RecordedJob


@dataclass(frozen=True)
class ResponseTimes:
    """How long a car takes to follow its charger."""

    cut_s: float = 0.0
    rise_s: float = 0.0
    start_s: float = 0.0

    @classmethod
    def drawn(cls, rng: Random) -> Self:
        return cls(rng.uniform(2, 8), rng.uniform(3, 15), rng.uniform(5, 40))


class Charger(Hardware):
    """A car draws nothing while away, full, or offered less than its least power."""

    def __init__(self, car: Car, start_s: float, response: ResponseTimes, *, in_amps: bool) -> None:
        """`car` is the vehicle as it truly is. A charger that works `in_amps` offers it a current."""
        super().__init__(car.name, start_s)
        self.car = car
        self.needed_kwh = 0.0
        self.counter_kwh = 0.0
        self._response = response
        self._in_amps = in_amps
        self._has_drawn = False
        self._aim_kw = 0.0
        """What the car will draw once it has followed."""
        self._pending: list[tuple[float, float]] = []
        """When each offer that it has yet to follow takes effect, and the power from then on."""

    @property
    def feedback(self) -> ChargerFeedback:
        """What its currents show. They show the vehicle's phases from its first draw in a stay."""
        kw_per_amp = self.car.kw_per_amp
        return ChargerFeedback(
            device=self.name,
            drawn_a=None if kw_per_amp is None else round(self.power_kw / kw_per_amp, 2),
            phases=self.car.phases if self._has_drawn else None,
        )

    @property
    def is_offered(self) -> bool:
        return self.job is not None and (self.fallback_kw if self.told_kw is None else self.told_kw) > 0

    @property
    def lags(self) -> bool:
        """Whether its car will take less than it is offered, even once it has followed."""
        return self.job is not None and (self.told_kw or 0.0) > self._aim_kw + 1e-3

    def obey(self, setpoint: Setpoint) -> bool:
        return self._take(
            self._taken_kw(setpoint.power_kw, setpoint.current_a),
            self._taken_kw(setpoint.fallback_kw, setpoint.fallback_a) or 0.0,
            follows=False,
        )

    def _taken_kw(self, power_kw: float | None, amps: int | None) -> float | None:
        kw_per_amp = self.car.kw_per_amp
        if amps is None or kw_per_amp is None or not self._in_amps:
            return power_kw
        return max(round(amps * kw_per_amp, 6), self.car.min_kw) if amps >= LEAST_AMPERES else 0.0

    def begin(self, job: RecordedJob | None) -> None:
        super().begin(job)
        self.needed_kwh = job.energy_kwh if job else 0.0
        self._has_drawn = False

    def _run_for(self, hours: float) -> None:
        self.counter_kwh += self.power_kw * hours
        self.needed_kwh = max(self.needed_kwh - self.power_kw * hours, 0.0)

    def _choose(self) -> tuple[float, float]:
        if self.needed_kwh < 10 * TINY_KWH:
            self._aim_kw = 0.0
            self._pending.clear()
            return 0.0, math.inf
        offered_kw = min(self.fallback_kw if self.told_kw is None else self.told_kw, self.car.max_kw)
        if offered_kw <= 0 or offered_kw < self.car.min_kw - 1e-5:
            offered_kw = 0.0
        if offered_kw != self._aim_kw:
            self._aim_at(offered_kw)
        power_kw = self.power_kw
        while self._pending and self._pending[0][0] <= self._at_s + 1e-4:
            power_kw = self._pending.pop(0)[1]
        self._has_drawn |= power_kw > 0
        follows_hours = (self._pending[0][0] - self._at_s) / 3600 if self._pending else math.inf
        return power_kw, min(self.needed_kwh / power_kw if power_kw else math.inf, follows_hours)

    def _aim_at(self, offered_kw: float) -> None:
        """A car that has yet to start takes the offer that stands when it does."""
        response, now_s = self._response, self._at_s
        if self.power_kw or not offered_kw:
            due_s = now_s + (response.cut_s if offered_kw < self._aim_kw else response.rise_s)
        else:
            due_s = self._pending[-1][0] if self._aim_kw and self._pending else now_s + response.start_s
        if self.power_kw and not self._aim_kw:  # it is about to stop, and must then start again
            due_s = now_s + response.cut_s + response.start_s
        self._pending = [*(each for each in self._pending if each[0] < due_s), (due_s, offered_kw)]
        self._aim_kw = offered_kw

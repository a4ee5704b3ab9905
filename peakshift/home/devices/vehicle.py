"""Which vehicle is at a charger, as the charger's currents show it: its phases, and the most that it takes.

A plan for an 11 kW charger may start late, and leave a vehicle that takes 3.7 kW short. So where the slowest
likely vehicle would need half of the time that is left, the charger offers its full current for a minute or
so, whatever the plan says. That is a *trial*.
"""

import math
from dataclasses import replace

from peakshift.clock.wall import HOUR_S
from peakshift.home.records.entries import Job
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.model.devices import Car

_SLOWEST_AMPS = 16
"""Nearly every car's own charger takes at least this on each phase that it has."""
_TIME_FACTOR = 2
"""Others need the same fuses, so a slow vehicle must be found out with time to spare."""
_START_S = 120.0
"""A trial waits this long for the car to start."""
_STEADY_S = 30.0
"""A current that has stood this long under one offer is what the vehicle takes of it."""
_SAME_A = 1.5
_RETRY_S = HOUR_S


def on_phases(car: Car, phases: int | None) -> Car:
    """The charger, with the least and the most power that a vehicle on so many phases leaves of it."""
    if car.kw_per_amp is None or phases is None or phases >= (car.phases or 0):
        return car
    share = car.wiring.kw_per_amp(phases) / car.kw_per_amp
    return replace(car, phases=phases, min_kw=car.min_kw * share, max_kw=car.max_kw * share)


class VehicleWatch:
    """Holds one charger's currents against its offers, and writes what follows into the stay's estimator."""

    def __init__(self) -> None:
        self._seen = 0.0, 0.0
        """The current that is offered and that is drawn, which have stood since `_steady_from_s`."""
        self._steady_from_s = math.inf
        self._job: Job | None = None
        self._trial_until_s = -math.inf

    def is_on_trial(self, now_s: float) -> bool:
        return now_s < self._trial_until_s

    def due_s(self, now_s: float) -> float:
        return self._trial_until_s if self.is_on_trial(now_s) else math.inf

    def offer(self, amps: float, now_s: float) -> None:
        if amps != self._seen[0]:
            self._seen, self._steady_from_s = (amps, self._seen[1]), now_s

    def review(self, charger: Car, job: Job | None, feedback: ChargerFeedback, now_s: float) -> bool:
        """`job` is the stay that still needs energy. Returns whether its phases or its rate are news."""
        if job is not self._job:
            self._job, self._trial_until_s = job, -math.inf
        if job is None or feedback.drawn_a is None or charger.phases is None:
            return False
        offered_a, drawn_a = self._seen[0], feedback.drawn_a
        if abs(drawn_a - self._seen[1]) >= _SAME_A:
            self._seen, self._steady_from_s = (offered_a, drawn_a), now_s
        estimator = job.estimator
        before = estimator.phases or charger.phases, estimator.rate_kw
        estimator.phases = feedback.phases or estimator.phases
        car = on_phases(charger, estimator.phases)
        kw_per_amp = car.wiring.kw_per_amp(min(estimator.phases or 1, charger.phases))
        is_known = estimator.rate_kw is not None or estimator.erratic
        if estimator.phases and offered_a and drawn_a > _SAME_A and not is_known:
            if now_s >= self._steady_from_s + _STEADY_S:
                # Less than any vehicle takes, or than this one has taken, is a cold or a nearly full pack.
                if (
                    max(_SLOWEST_AMPS, estimator.best_kw / kw_per_amp) - _SAME_A
                    <= drawn_a
                    < offered_a - _SAME_A
                ):
                    estimator.rate_kw, is_known = drawn_a * kw_per_amp, True
                estimator.best_kw = max(estimator.best_kw, drawn_a * kw_per_amp)
            if self.is_on_trial(now_s):
                self._trial_until_s = self._steady_from_s + _STEADY_S
        sure_kw = max(estimator.best_kw, _SLOWEST_AMPS * kw_per_amp)
        is_known |= sure_kw >= car.max_kw - _SAME_A * kw_per_amp
        is_pressed = _TIME_FACTOR * job.left_kwh / sure_kw * HOUR_S >= job.deadline_s - now_s
        if is_pressed and not is_known and now_s >= self._trial_until_s + _RETRY_S:
            self._trial_until_s = now_s + _START_S
        return before != (estimator.phases or charger.phases, estimator.rate_kw)

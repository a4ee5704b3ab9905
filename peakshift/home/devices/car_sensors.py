"""What a car's plug, its state of charge and its charger's meter say about its stay."""

import math

from peakshift.clock.wall import HOUR_S
from peakshift.errors import shown
from peakshift.home.devices.car_stay import (
    NEED_READINGS,
    REFUSING_S,
    carry_on,
    close_stay,
    open_stay,
    usable_kw,
)
from peakshift.home.devices.charge_estimator import (
    book_count,
    book_missed_stays,
    book_power,
    present_need_kwh,
)
from peakshift.home.devices.guests import begin_guest_stay, end_guest_stay
from peakshift.home.devices.until_full import LEAST_LEFT_S, end_stay, follow_stay
from peakshift.home.records.entries import LEAST_KWH, NOTABLE_KWH, ChargeEstimator, Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.words import about
from peakshift.model.devices import Car
from peakshift.site.calendar import Calendar

_JUST_REPORTED_S = 600.0
_LATE_NEWS_S = 3 * HOUR_S
"""A car that has not moved this soon after its deadline is still on that stay."""


class CarSensors:
    """Corrects the times, the need and the rate of a car's job in the ledger. It holds no state itself.

    Each step returns the drift from the plan, of which 1 is worth a new plan.
    """

    def __init__(self, car: Car, ledger: Records, calendar: Calendar) -> None:
        self._car = car
        self._name = car.name
        self._ledger = ledger
        self._calendar = calendar

    def sense(self, reading: Reading, before: Reading) -> float:
        if reading.name == "plugged_in":
            drift = self._sense_plug(bool(reading.value), before)
            if reading.guest == before.guest:
                return drift
            if reading.guest:
                begin_guest_stay(self._car, self._ledger, self._calendar)
            else:
                end_guest_stay(self._car, self._ledger)
            return math.inf
        if reading.name in NEED_READINGS:
            return self._sense_need(reading, before)
        return self._sense_meter(reading, before)

    def _sense_plug(self, plugged_in: bool, before: Reading) -> float:
        ledger, calendar = self._ledger, self._calendar
        now_s = ledger.at_s
        if before.value is plugged_in and (plugged_in or not before.lost):
            return 0.0
        job = next(ledger.pending(self._name), None)
        if not plugged_in:
            if self._car.until_full and before.value:
                end_stay(self._car, ledger, before)
                return math.inf
            if job and job.due_s is not None:
                job.closes_s = now_s
                close_stay(self._car, job, ledger, calendar, may_add=False)
                return math.inf
            return math.inf if job and ledger.is_away(job) else 0.0
        if self._car.until_full:
            if job and job.day is not None and not job.own_times:  # its file's times are only a guess
                job.leaves_s = job.closes_s
        elif before.value is False and calendar.rolling and not (job and job.opens_s <= now_s):
            job = self._resumed_stay() or job
        if job is None and (self._car.energy_kwh or self._car.until_full) and calendar.rolling:
            job = open_stay(self._car, ledger, calendar, self._car.energy_kwh)
        if job:
            job.open_by(now_s)
            job.conceded_kwh = 0.0
            job.estimator = ChargeEstimator()  # it may be another car
        for name in NEED_READINGS:  # cars report these and the plug in either order
            recent = ledger.reading(self._name, name)
            if recent and before.value is False:
                recent.stuck = False
                recent.since_s = recent.at_s
            if recent and not recent.lost and now_s - (recent.at_s or 0) < _JUST_REPORTED_S:
                self._sense_need(recent, recent)
        follow_stay(self._car, ledger, calendar)
        return math.inf

    def _resumed_stay(self) -> Job | None:
        """A car that a wish sent off early, and that is back within its usual stay, is needed as usual."""
        ledger = self._ledger
        for job in ledger.jobs:
            if job.device != self._name or job.dropped or job.usual_s is None:
                continue
            if job.closes_s <= ledger.at_s < job.usual_s[1]:
                job.closes_s = job.usual_s[1]
                job.due_s = None
                job.set_need(self._car.energy_kwh)
                job.wished_energy = False
                return job
        return None

    def _sense_need(self, reading: Reading, before: Reading) -> float:
        ledger, calendar = self._ledger, self._calendar
        pack = self._car.pack
        if reading.name == "needed_kwh":
            said_kwh = reading.number
        elif pack:
            said_kwh = pack.needed_kwh(reading.number)
        else:  # a percentage from before the pack was taken out of the file
            return 0.0
        job = self._stay()
        if job is None:
            if said_kwh < NOTABLE_KWH or reading.stuck or not ledger.fresh(self._name, "plugged_in"):
                return 0.0
            job = open_stay(self._car, ledger, calendar, 0.0)
        step_kwh = max(pack.capacity_kwh / 90 if pack else 0.0, NOTABLE_KWH)
        rate_before = job.estimator.rate_kw, job.estimator.erratic
        needed_kwh = present_need_kwh(said_kwh, reading, before, job, ledger, step_kwh)
        if needed_kwh is None:
            return 0.0
        drift_kwh = math.inf if rate_before != (job.estimator.rate_kw, job.estimator.erratic) else 0.0
        if pack and pack.min_percent and reading.name == "charge_percent":
            at_once_kwh = max(pack.at_once_kwh(reading.number) - (said_kwh - needed_kwh), 0.0)
            drift_kwh += max(at_once_kwh - max(job.at_once_kwh - job.done_kwh, 0.0), 0.0)
            job.at_once_kwh = job.done_kwh + at_once_kwh
        # A car that is full this morning will still need charging tonight.
        is_early = calendar.rolling and job.opens_s > ledger.at_s and needed_kwh < job.left_kwh
        if not (job.wished_energy or is_early):  # the owner's word outranks the car's target
            drift_kwh += needed_kwh - job.left_kwh
            job.set_need(needed_kwh)
        if job.closes_s <= ledger.at_s:
            return self._reopen(job, step_kwh)
        return 0.0 if ledger.is_away(job) else drift_kwh / NOTABLE_KWH

    def _stay(self) -> Job | None:
        """The job that a reading is about: the open one, one that has just closed, or else the next."""
        ledger = self._ledger
        job = next(ledger.pending(self._name), None)
        plug = ledger.reading(self._name, "plugged_in")
        is_open = job and job.opens_s <= ledger.at_s
        if is_open or self._calendar.fixed or not (plug and plug.value) or plug.lost:
            return job
        ended = [each for each in ledger.jobs_of(self._name) if each.closes_s <= ledger.at_s]
        if not ended or ended[-1].dropped or ended[-1].merged:
            return job
        last = ended[-1]
        has_stayed = (plug.since_s or 0) < last.closes_s and ledger.at_s < last.closes_s + _LATE_NEWS_S
        return last if has_stayed and (last.own_energy or last.estimator.metered) else job

    def _reopen(self, job: Job, least_kwh: float) -> float:
        """A reading may show only after the deadline that the car is short."""
        # Only the plan that follows knows whether there is room to add power.
        carries_on = job.left_kwh > least_kwh and carry_on(self._car, job, self._ledger, may_add=False)
        return math.inf if carries_on else 0.0

    def _book_late_count(self, reading: Reading, before: Reading) -> None:
        """A charger that was out of touch may report a stay only when it is over."""
        ledger = self._ledger
        stays = [job for job in ledger.jobs_of(self._name) if job.opens_s <= ledger.at_s]
        is_same_count = reading.name == "session_kwh" and reading.number >= before.number
        if is_same_count and stays and (before.at_s or 0) < stays[-1].closes_s:
            book_count(reading, before, stays[-1], ledger, self._car.max_kw)

    def _sense_meter(self, reading: Reading, before: Reading) -> float:
        ledger = self._ledger
        if reading.name == "session_kwh":
            reading.restarts = reading.restarts or reading.number < before.number
            if (missed_kwh := book_missed_stays(reading, before, ledger, self._car.max_kw)) is not None:
                return missed_kwh / NOTABLE_KWH
        job = self._stay()
        if job is None or job.opens_s > ledger.at_s or ledger.is_away(job):
            self._book_late_count(reading, before)
            return 0.0
        estimator = job.estimator
        rate_before = estimator.rate_kw, estimator.erratic
        if reading.name == "power_kw":
            missed_kwh = book_power(reading, before, job, ledger)
        else:
            missed_kwh = book_count(reading, before, job, ledger, self._car.max_kw)
        if estimator.idle_s >= REFUSING_S and job.done_kwh > NOTABLE_KWH and job.left_kwh >= LEAST_KWH:
            if job.left_kwh > NOTABLE_KWH and not job.until_full:
                rest = about(job.left_kwh, "kWh")
                ledger.notify(f"{shown(self._name)} stopped charging with {rest} to go, so it counts as full")
            job.set_need(0.0)
            return math.inf
        if job.until_full and job.left_kwh < LEAST_LEFT_S / HOUR_S * usable_kw(self._car, job, ledger):
            follow_stay(self._car, ledger, self._calendar)
            return math.inf
        if job.closes_s <= ledger.at_s:
            return self._reopen(job, NOTABLE_KWH)
        if rate_before != (estimator.rate_kw, estimator.erratic):
            return math.inf
        # New plans every few minutes would not make it take more.
        return 0.0 if estimator.idle_s >= REFUSING_S else missed_kwh / NOTABLE_KWH

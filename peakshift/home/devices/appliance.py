"""An appliance from day to day."""

import math
from dataclasses import replace
from datetime import datetime, tzinfo

from peakshift.clock.local import Window
from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import DeviceOffer, Shortfall, grid_time
from peakshift.home.devices.job import JobDevice, read_regular_window
from peakshift.home.records.entries import LOSS_NOTICE_S, Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import PowerSchedule, Span
from peakshift.home.records.words import day_and_time
from peakshift.model.devices import Appliance, Period, allow_fields
from peakshift.model.plans import DevicePlan
from peakshift.site.calendar import Calendar

_NO_TIME = "there is too little time"
_LATE_REPORT_S = 3600.0
"""An appliance that reports running this soon after its run should have ended is still on that run."""
_SAME_LOAD_S = 12 * 3600
"""An appliance started less than this before its window opens is taken to be doing that window's job."""


class DailyAppliance(JobDevice[Appliance]):
    """Each run is a job. Once started it cannot move or stop, and it goes on while the agent is away.

    A run that was not written down as started has not started.
    """

    model = Appliance
    readings = ("running",)
    wishes = ("skip", "unskip", "run", "start")
    off_kw = 0.0
    job_noun = "run"
    deadline_key = "latest"

    @classmethod
    def read_recurring(cls, fields: Fields, day: TimeGrid) -> tuple[Appliance, Window | None]:
        window = read_regular_window(fields, "earliest", "latest")
        allow_fields(fields, Appliance, "days")
        return Appliance.read(fields, day, window=(day.start, day.end)), window

    @property
    def usual_kwh(self) -> float:
        return self.device.power_kw * self.device.minutes / 60

    @property
    def period(self) -> Period:
        return self.device.earliest, self.device.latest

    @property
    def run_s(self) -> float:
        return self.device.minutes * 60

    def between(self, opens: datetime, closes: datetime) -> Appliance:
        return replace(self.device, earliest=opens, latest=closes)

    def remainder(
        self, job: Job, opens: datetime, closes: datetime, ledger: Records, rolling: bool
    ) -> Appliance:
        defer = rolling or self.device.defer
        # A start that only guards the deadline is no choice to keep to.
        is_chosen = job.start_s is not None and job.start_s == job.chosen_s
        planned = datetime.fromtimestamp(job.chosen_s or 0, opens.tzinfo) if is_chosen else None
        return replace(self.device, earliest=opens, latest=closes, started=None, defer=defer, planned=planned)

    def close(self, job: Job, ledger: Records, calendar: Calendar, may_add: bool) -> bool:
        deadline = day_and_time(job.closes_s, calendar.zone)
        ledger.notify(f"{shown(self.name)} did not run before {deadline}", LOSS_NOTICE_S)
        return False

    def shortfall(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid
    ) -> Shortfall | None:
        if not plan.shortfall_kwh or job is None or job.started:
            return None
        opens_s, closes_s = (moment.timestamp() for moment in self.period)
        too_long = closes_s - opens_s < self.run_s
        reason = _NO_TIME if too_long else "there is no room for its power"
        return Shortfall(0.0, self._late_words(job, reason, grid.start.tzinfo))

    def certain_shortfalls(self, ledger: Records, zone: tzinfo) -> list[Shortfall]:
        runs = [run] if (run := self._running(ledger)) else []
        if job := next(ledger.pending(self.name), None):
            runs.append((job, max(job.opens_s, ledger.at_s, self.busy_until_s(ledger))))
        return [
            Shortfall(
                min(over_s, self.run_s) / 3600 * self.device.power_kw, self._late_words(job, _NO_TIME, zone)
            )
            for job, start_s in runs
            if (over_s := start_s + self.run_s - job.closes_s) >= 60
        ]

    def _late_words(self, job: Job, reason: str, zone: tzinfo | None) -> str:
        return f"{shown(self.name)} will not be done by {day_and_time(job.closes_s, zone)}: {reason}"

    def new_job(self, day: int, opens_s: float, closes_s: float, now_s: float, rolling: bool) -> Job:
        job = super().new_job(day, opens_s, closes_s, now_s, rolling)
        if rolling:
            # First seen when too little of its window is left: the owner will have seen to it.
            job.dropped = opens_s < now_s and closes_s - now_s < self.run_s
        elif self.device.started:
            job.start(self.device.started.timestamp())
        return job

    def busy_until_s(self, ledger: Records) -> float:
        run = self._running(ledger)
        return run[1] + self.run_s if run else -math.inf

    def advance(self, ledger: Records, grid: TimeGrid, to_s: float, commit_s: float) -> None:
        for job in ledger.pending(self.name):
            job.started = job.start_s is not None and job.start_s < to_s + commit_s

    def resume(self, ledger: Records, to_s: float) -> None:
        for job in ledger.pending(self.name):
            if job.start_s is not None and job.start_s < to_s:
                job.start_s = None
        self._switch_off(ledger, max(ledger.at_s, self.busy_until_s(ledger)), to_s)

    def offer(self, ledger: Records, grid: TimeGrid, rolling: bool) -> DeviceOffer:
        later = super().offer(ledger, grid, rolling)
        run = self._running(ledger)
        if run is None:
            return later
        job, start_s = run
        began = grid_time(start_s, grid)
        model = replace(self.between(began, grid_time(start_s + self.run_s, grid)), started=began)
        return DeviceOffer([(model, job), *later.to_plan], past_until_s=start_s)

    def follow(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid, cut_s: float
    ) -> None:
        assert job is not None
        if not job.started:
            slot = plan.start_slot
            job.start_s = None if slot is None else grid.time_at(slot).timestamp()
            job.chosen_s = job.start_s
            job.conceded_kwh = job.energy_kwh if slot is None else 0.0

    def fitted_schedule(self, ledger: Records, may_add: bool, end_s: float) -> tuple[PowerSchedule, float]:
        run_s = self.run_s
        run = self._running(ledger)
        starts_s = [run[1]] if run else []
        lacked_kwh = 0.0
        for job in ledger.pending(self.name):
            first_s = max(job.opens_s, ledger.at_s, *(start_s + run_s for start_s in starts_s))
            last_s = max(job.closes_s - run_s, first_s)
            planned_s = job.start_s
            if planned_s is not None:
                job.start_s = min(max(planned_s, first_s), last_s)
            elif job.conceded_kwh < job.energy_kwh and job.closes_s <= end_s and may_add:
                job.start_s = last_s
            if job.start_s is not None:
                starts_s.append(job.start_s)
                moved_s = run_s if planned_s is None else min(abs(job.start_s - planned_s), run_s)
                lacked_kwh = max(lacked_kwh, moved_s / 3600 * self.device.power_kw)
        return [Span(start_s, start_s + run_s, self.device.power_kw) for start_s in starts_s], lacked_kwh

    def sense(self, reading: Reading, before: Reading, ledger: Records, calendar: Calendar) -> float:
        if not reading.value or before.value or self._running(ledger, _LATE_REPORT_S):
            return 0.0
        self.start_now(ledger, calendar)
        return math.inf

    def start_now(self, ledger: Records, calendar: Calendar) -> None:
        """Asking again while it runs changes nothing, so a repeated message cannot run it twice."""
        if self._running(ledger):
            return
        job = next(ledger.pending(self.name), None)
        if job is None or (calendar.rolling and job.opens_s > ledger.at_s + _SAME_LOAD_S):
            job = ledger.add_job(self.name, ledger.at_s + self.run_s, self.usual_kwh)
        elif job.opens_s > ledger.at_s and calendar.rolling:
            deadline = day_and_time(job.closes_s, calendar.zone)
            ledger.notify(f"{shown(self.name)} has started, which counts as its run for {deadline}")
        job.start(ledger.at_s)

    def _running(self, ledger: Records, after_s: float = 0.0) -> tuple[Job, float] | None:
        """The run that is under way, or that ended less than `after_s` ago, and when it started."""
        for job in ledger.jobs:
            if job.device != self.name or not job.started or job.start_s is None:
                continue
            if job.start_s + self.run_s + after_s > ledger.at_s:
                return job, job.start_s
        return None

"""Devices that do jobs: so much energy between an opening and a deadline."""

import math
from abc import abstractmethod
from datetime import datetime
from typing import ClassVar, Protocol, runtime_checkable

from peakshift.clock.local import Window, parse_clock, read_window
from peakshift.clock.wall import DAY_S
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import DailyDevice, DeviceOffer, Model, Situation, grid_time
from peakshift.home.records.entries import LEAST_KWH, Job, Records
from peakshift.home.records.schedule import PowerSchedule
from peakshift.home.records.words import time_from
from peakshift.model.devices import Device, Period
from peakshift.site.calendar import Calendar


class JobDevice(DailyDevice[Model]):
    """A device that does one job at a time. The ledger keeps the jobs; the kind says how one is done."""

    job_noun: ClassVar[str]
    """What its owner calls a job."""
    deadline_key: ClassVar[str]
    """The file's key for the usual deadline."""

    @property
    @abstractmethod
    def usual_kwh(self) -> float:
        """The energy of a job about which nothing more is known."""

    @property
    def knows_its_need(self) -> bool:
        """Whether a wish may leave the energy out."""
        return self.usual_kwh > 0

    @property
    @abstractmethod
    def period(self) -> Period:
        """When its model opens and closes."""

    @abstractmethod
    def between(self, opens: datetime, closes: datetime) -> Model:
        """The model of a usual job at these times."""

    @abstractmethod
    def remainder(self, job: Job, opens: datetime, closes: datetime, ledger: Records, rolling: bool) -> Model:
        """The model of what is left of a job."""

    @abstractmethod
    def fitted_schedule(self, ledger: Records, may_add: bool, end_s: float) -> tuple[PowerSchedule, float]:
        """Its schedule from now on, fitted to its jobs, and the most energy that any of them lacked.

        If it `may_add`, each job that closes by `end_s` gets what it lacks at the last moment.
        """

    @abstractmethod
    def close(self, job: Job, ledger: Records, calendar: Calendar, may_add: bool) -> bool:
        """A job's time is up. Tell the owner if it is not done, or return True if it carries on."""

    def new_job(self, day: int, opens_s: float, closes_s: float, now_s: float, rolling: bool) -> Job:
        """One of its regular jobs, as first seen at `now_s`."""
        return Job(self.name, day, opens_s, closes_s, self.usual_kwh)

    def open_job(self, ledger: Records, calendar: Calendar) -> Job:
        """A one-off job for which nobody has given a deadline."""
        return ledger.add_job(self.name, default_deadline_s(ledger, calendar), self.usual_kwh)

    def has_regular_jobs(self, ledger: Records) -> bool:
        """Whether the times in its file make jobs."""
        return True

    def revise_jobs(self, ledger: Records, calendar: Calendar) -> None:
        """Bring up to date whatever its jobs only guess."""

    def energy_of(self, job: Job) -> float:
        """What one of its regular jobs should now ask for, since the file may have changed."""
        return self.usual_kwh

    @property
    def run_s(self) -> float:
        """How long a job goes on once it has started, even past its deadline."""
        return 0.0

    def busy_until_s(self, ledger: Records) -> float:
        """The end of a job that is under way and can no longer be changed."""
        return -math.inf

    def overridden(self, ledger: Records, now: Situation) -> dict[str, str]:
        job = next(ledger.pending(self.name), None)
        if job is None or job.usual_s is None:
            return {}
        deadline = time_from(now.at_s, job.deadline_s, now.zone)
        found = {}
        if abs(job.deadline_s - job.usual_s[1]) >= 60:
            found[self.deadline_key] = f"This once, it is to be ready by {deadline}, as you asked."
        if job.wished_energy:
            found["energy_kwh"] = f"For {deadline} it gets what you asked for, in place of its usual need."
        return found

    def offer(self, ledger: Records, grid: TimeGrid, rolling: bool) -> DeviceOffer:
        free_s = max(ledger.at_s, self.busy_until_s(ledger))
        to_plan: list[tuple[Device, Job | None]] = []
        for job in ledger.pending(self.name):
            if job.opens_s < grid.end.timestamp() and job.left_kwh >= LEAST_KWH:
                first_s = max(job.opens_s, free_s)
                last_s = max(job.closes_s, first_s)
                model = self.remainder(
                    job, grid_time(first_s, grid), grid_time(last_s, grid), ledger, rolling
                )
                to_plan.append((model, job))
                free_s = first_s + self.run_s
        return DeviceOffer(to_plan, ledger.at_s)


@runtime_checkable
class Startable(Protocol):
    """What a device that takes the wish `start` must be able to do."""

    def start_now(self, ledger: Records, calendar: Calendar) -> None: ...


def default_deadline_s(ledger: Records, calendar: Calendar) -> float:
    return calendar.fixed.end.timestamp() if calendar.fixed else ledger.at_s + DAY_S


def read_regular_window(fields: Fields, opens: str, closes: str) -> Window | None:
    """The local times of a regular job. None for a device that does only what it is asked to."""
    for key in (opens, closes):
        if key in fields and parse_clock(fields.raw[key]) is None and "-" in str(fields.raw[key])[:5]:
            raise fields.error(
                key,
                "has a date, but the community has no start",
                'write only the local time, such as "07:00"',
            )
    if not any(key in fields for key in (opens, closes, "days")):
        return None
    return read_window(fields, opens if opens in fields else closes, closes)

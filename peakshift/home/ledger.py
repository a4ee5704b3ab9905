"""What has happened in a home, and what its devices are to do next."""

import math
from datetime import tzinfo
from typing import Any

from msgspec.structs import replace

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import shown
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily, job_devices
from peakshift.home.devices.base import RESTART_S, SAVE_S
from peakshift.home.devices.job import JobDevice
from peakshift.home.metering import held
from peakshift.home.records.entries import FLEXIBLE, LEAST_KWH, LOSS_NOTICE_S, Records
from peakshift.home.records.schedule import energy_kwh, next_change_s, splice, within
from peakshift.home.records.words import about, day_and_time
from peakshift.model.home import Home
from peakshift.site.calendar import Calendar

COMMIT_S = 10.0
"""An appliance counts as started this long before it starts, so that the fact reaches the disk first."""

_AHEAD_S = 8 * DAY_S
"""Far enough to hold the next job of a device that runs once a week."""
_REMEMBER_S = 3 * DAY_S
"""A finished job is kept, so that a clock set back does not bring it round again."""
_RECENT_S = 6 * HOUR_S
"""Schedules reach this far before the horizon, for readings that come late."""
_SILENT_S = 92 * DAY_S
"""A counter that is silent for longer is taken to be gone, or its device's past would grow without end."""
_GONE = "{} was removed or renamed"


class Ledger(Records):
    """A home's records, with the steps that move all its devices through time.

    It is told the time and never reads a clock. What lies before `at_s` stays done, through restarts, changed
    files and clocks that are set back. What each step means for one device is up to that device's kind.
    """

    def book_deviations(self, to_s: float) -> dict[str, float]:
        """Enter what was commanded until `to_s`, as that time passes. Returns the kWh short of each plan."""
        missed_kwh = {}
        for name, span in self.deviations.items():
            for passed in within([span], self.at_s, to_s):
                schedule, stretch = self.schedule(name), (passed.start_s, passed.end_s)
                missed_kwh[name] = energy_kwh(schedule, *stretch) - passed.energy_kwh
                self.schedules[name] = splice(schedule, *stretch, [passed] if passed.power_kw else [])
        return missed_kwh

    def as_commanded(self) -> "Ledger":
        """A copy to show, whose schedules begin with the setpoints in force."""
        twin = self.copy()
        twin.book_deviations(math.inf)
        return twin

    def advance(self, home: Home, to_s: float, commit_s: float = COMMIT_S) -> None:
        """Take it that the devices followed their schedules until then."""
        for device in home.devices:
            daily(device).advance(self, home.grid, to_s, commit_s)
        self.at_s = to_s

    def save_interval_s(self, home: Home) -> float:
        """How often progress must be saved at present. Infinite while no device draws power."""
        drawing = [device for device in home.devices if self.commanded_kw(device.name)]
        return min((daily(device).save_interval_s for device in drawing), default=math.inf)

    def next_event_s(self, after_s: float) -> float:
        """When a power next changes, or a job or a wish begins or ends."""
        events_s = [self.opted_out_until_s or math.inf]
        events_s += [next_change_s(schedule, after_s) for schedule in self.schedules.values()]
        events_s += [job.start_s - COMMIT_S / 2 for job in self.jobs if job.start_s and not job.started]
        events_s += [at_s for job in self.jobs for at_s in (job.opens_s, job.closes_s)]
        events_s += [each.until_s for each in self.adjustments if each.until_s]
        return min((at_s for at_s in events_s if at_s > after_s), default=math.inf)

    def resume(self, home: Home, to_s: float) -> None:
        """Cross a time that the agent did not see, which is counted from its last save.

        A gap no longer than a device's save interval and a quick restart means that the device carried on.
        After a gap too long for any device, levels stay as they were.
        """
        for device in home.devices:
            daily(device).resume(self, to_s)
        if to_s - self.at_s <= SAVE_S + RESTART_S:
            self.advance(home, to_s, -math.inf)
        self.at_s = to_s

    def rewind(self, to_s: float) -> None:
        """The clock was set back. What was done stays done, and moves back with it."""
        back_s = self.at_s - to_s
        for job in self.jobs:
            if job.started and job.start_s is not None:
                job.start_s -= back_s
            else:
                job.start_s = None
        self.schedules, self.measured, self.metered = (
            {name: within(spans, -math.inf, to_s) for name, spans in each.items()}
            for each in (self.schedules, self.measured, self.metered)
        )
        self.deviations = {}
        self.levels = {name: [(to_s, points[-1][1])] for name, points in self.levels.items() if points}
        for reading in self.readings:
            reading.at_s = reading.at_s and reading.at_s - back_s
            reading.since_s = reading.since_s and reading.since_s - back_s
        self.notices = [replace(each, until_s=each.until_s - back_s) for each in self.notices]
        self.adjustments = [
            replace(each, until_s=each.until_s and each.until_s - back_s) for each in self.adjustments
        ]
        self.last_hot_s = {name: at_s - back_s for name, at_s in self.last_hot_s.items()}
        if self.opted_out_until_s:
            self.opted_out_until_s -= back_s
        self.at_s = to_s

    def known_from_s(self, name: str | None, horizon_s: float) -> float:
        """How far back a device's past is kept. A counter that is silent may yet correct days that ended."""
        counter = self.reading(name, "session_kwh")
        heard_s = counter.at_s if counter and counter.at_s else horizon_s
        return min(max(heard_s, horizon_s - _SILENT_S), horizon_s) - _RECENT_S

    def forget(self, home: Home) -> None:
        """Drop what lies before the horizon."""
        first_s = home.grid.start.timestamp()
        tables = self.schedules, self.measured, self.metered
        from_s = {name: self.known_from_s(name, first_s) for name in set().union(*tables)}
        self.schedules, self.measured, self.metered = (
            {name: kept for name, spans in each.items() if (kept := within(spans, from_s[name]))}
            for each in tables
        )
        self.levels = {
            name: [point for point in points[:-1] if point[0] >= first_s] + points[-1:]
            for name, points in self.levels.items()
        }
        self.jobs = [
            job
            for job in self.jobs
            if job.day == 0
            or (job.closes_s > first_s - _REMEMBER_S and job.opens_s < self.at_s + 2 * _AHEAD_S)
        ]

    def rename(self, old: str, new: str) -> None:
        """Move all of a device's entries, unless the new name is that of a removed one that comes back."""
        if self.jobs_of(new) or self.schedule(new):
            return
        tables: list[dict[str, Any]] = [self.schedules, self.measured, self.metered, self.deviations]
        for table in (*tables, self.levels, self.last_hot_s):
            if old in table:
                table[new] = table.pop(old)
        self.jobs = [replace(each, device=new) if each.device == old else each for each in self.jobs]
        self.readings = [replace(each, device=new) if each.device == old else each for each in self.readings]
        self.adjustments = [replace(it, device=new) if it.device == old else it for it in self.adjustments]
        self.stays = [each._replace(device=new) if each.device == old else each for each in self.stays]

    def retire_devices(self, home_config: HomeConfig) -> None:
        """Of a device that the home no longer has, only the past stays. What it leaves undone is named."""
        devices = home_config.pattern.devices
        names = {FLEXIBLE, *(device.name for device in devices)}
        with_jobs = {device.name for device in job_devices(devices)}
        for name in self.schedules.keys() - names:
            self.schedules[name] = within(self.schedules[name], -math.inf, self.at_s)
        self.levels = {name: points for name, points in self.levels.items() if name in names}
        self.deviations = {name: span for name, span in self.deviations.items() if name in names}
        self.readings = [each for each in self.readings if each.device is None or each.device in names]
        self.adjustments = [each for each in self.adjustments if each.device in names]
        self.last_hot_s = {name: at_s for name, at_s in self.last_hot_s.items() if name in names}
        are_back = tuple(_GONE.format(shown(name)) for name in with_jobs)
        self.notices = [each for each in self.notices if not each.words.startswith(are_back)]
        for name in sorted({job.device for job in self.jobs} - with_jobs):
            self._name_dropped_jobs(name, home_config.calendar.zone)
        for job in self.jobs:
            job.orphaned = job.device not in with_jobs
        self.jobs = [
            job
            for job in self.jobs
            if not job.orphaned or (job.day is not None and (job.started or job.done_kwh))
        ]

    def _name_dropped_jobs(self, name: str, zone: tzinfo) -> None:
        """Its next job, and any later one that was asked for."""
        jobs = [job for job in self.pending(name) if job.left_kwh >= LEAST_KWH and not job.orphaned]
        for job in jobs[:1] + [job for job in jobs[1:] if job.own_times]:
            self.notify(
                f"{_GONE.format(shown(name))}, so its job of {about(job.left_kwh, 'kWh')} "
                f"for {day_and_time(job.deadline_s, zone)} is dropped",
                LOSS_NOTICE_S,
            )

    def add_recurring_jobs(self, home_config: HomeConfig) -> None:
        """Bring the jobs in line with the file, leaving alone whatever was wished, sensed or begun."""
        devices = job_devices(home_config.pattern.devices)
        for device in devices:
            self._add_jobs_of(device, home_config)
            device.revise_jobs(self, home_config.calendar)
        self.jobs = sorted(self.jobs, key=lambda job: job.closes_s)
        for device in devices:
            self._put_in_turn(device, home_config.calendar.zone)

    def _put_in_turn(self, device: JobDevice[Any], zone: tzinfo) -> None:
        """One device cannot do two jobs at once, so each opens when the one with an earlier deadline closes.

        A regular job that lies wholly inside a wished one, or inside a run, is merged with that.
        """
        jobs = [job for job in self.jobs_of(device.name) if job.closes_s > self.at_s]
        jobs = [job for job in jobs if not (job.dropped or job.started)]
        wished = [(job.opens_s, job.closes_s) for job in jobs if job.own_times]
        busy_s = device.busy_until_s(self)
        free_s = busy_s
        for job in jobs:
            covers = [(-math.inf, busy_s), *wished]
            ends_s = [
                last_s for first_s, last_s in covers if first_s <= job.opens_s and job.closes_s <= last_s
            ]
            merged = bool(ends_s) and not job.own_times
            if merged and not job.merged:
                deadline = day_and_time(max(ends_s), zone)
                self.notify(
                    f"{shown(device.name)} gets one {device.job_noun} by {deadline}, "
                    "in place of its usual ones before then"
                )
            job.merged = merged
            if not merged:
                job.opens_s = max(job.opens_s, min(free_s, job.closes_s))
                free_s = max(free_s, job.closes_s)

    def close_jobs(self, home: Home, calendar: Calendar, seen_s: float) -> bool:
        """Settle the jobs whose time has run out since `seen_s`. Returns whether any carries on."""
        ended = [job for job in self.jobs if seen_s < job.closes_s <= self.at_s]
        ended = [job for job in ended if not (job.dropped or job.started or job.merged)]
        if not ended:
            return False
        devices = {device.name: device for device in job_devices(home.devices)}
        carried_on = [
            devices[job.device].close(job, self, calendar, self._may_add(home))
            for job in ended
            if job.device in devices
        ]
        return any(carried_on)

    def end_adjustments(self) -> bool:
        """Drop those whose time is up. Returns whether there were any."""
        count = len(self.adjustments)
        if count:
            self.adjustments = [each for each in self.adjustments if (each.until_s or math.inf) > self.at_s]
        return len(self.adjustments) < count

    def _add_jobs_of(self, device: JobDevice[Any], home_config: HomeConfig) -> None:
        known = {job.day: job for job in self.jobs_of(device.name) if job.day is not None}
        regular = home_config.occurrences(device.device, self.at_s, self.at_s + _AHEAD_S)
        for day, opens_s, closes_s in regular if device.has_regular_jobs(self) else ():
            job = known.pop(day, None)
            if job is None:
                job = device.new_job(day, opens_s, closes_s, self.at_s, home_config.calendar.rolling)
                self.jobs.append(job)
            job.usual_s = opens_s, closes_s
            if not job.own_times:
                job.opens_s = opens_s
                job.closes_s = closes_s
            job.energy_kwh = device.energy_of(job)
        gone = [
            job for job in known.values() if job.closes_s > self.at_s and not (job.own_times or job.started)
        ]
        if gone:
            self.jobs = [job for job in self.jobs if not any(job is other for other in gone)]

    def fit_schedules_to_jobs(self, home: Home) -> float:
        """Fit the schedules to the jobs, so that a deadline holds even if no new plan ever comes.

        What the plan lacks is added at the last moment, and the next plan will usually move it before then.
        A home with an import limit and no meter gets nothing added: only a plan knows what fits under it.
        Returns the most energy that any job lacked.
        """
        lacked_kwh = 0.0
        may_add = self._may_add(home)
        for device in job_devices(home.devices):
            spans, lack_kwh = device.fitted_schedule(self, may_add, home.grid.end.timestamp())
            self.schedules[device.name] = splice(self.schedule(device.name), self.at_s, math.inf, spans)
            lacked_kwh = max(lacked_kwh, lack_kwh)
        return lacked_kwh

    def _may_add(self, home: Home) -> bool:
        """Whether a job may get power that no plan has found room for, since it can be trimmed."""
        return math.isinf(home.import_limit_kw) or held(self, "meter_kw", self.at_s) is not None

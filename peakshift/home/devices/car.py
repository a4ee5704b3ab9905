"""A car from day to day."""

import math
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial

from peakshift.clock.local import Window, edges_s
from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import Shortfall, Situation, switch_of
from peakshift.home.devices.car_sensors import CarSensors
from peakshift.home.devices.car_stay import REFUSING_S, close_stay, open_stay, usable_kw
from peakshift.home.devices.charger import check_need, in_whole_amperes, read_car, read_earlier_stays
from peakshift.home.devices.job import JobDevice, read_regular_window
from peakshift.home.devices.until_full import follow_stay, outlasts, risk
from peakshift.home.devices.vehicle import on_phases
from peakshift.home.records.entries import LEAST_KWH, NOTABLE_KWH, Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import (
    PowerSchedule,
    Span,
    energy_kwh,
    from_slots,
    lengthened,
    splice,
    topped_up,
    up_to,
    within,
)
from peakshift.home.records.view import DeviceDetails
from peakshift.home.records.words import about, day_and_time
from peakshift.model.devices import Car, Period
from peakshift.model.plans import DevicePlan
from peakshift.site.calendar import Calendar

_RESERVED_SHARE = 1 / 3
"""Of the time that a car has to spare, at most this much is kept free before its deadline."""


class DailyCar(JobDevice[Car]):
    """Each stay is a job, credited with what its schedule delivers. Sensors correct the times, need and rate.

    While the agent is away for long it is credited with nothing, which errs towards a full car. So does
    carrying on past the deadline while it is plugged in.
    """

    model = Car
    readings = ("plugged_in", "needed_kwh", "charge_percent", "power_kw", "session_kwh")
    wishes = ("skip", "unskip", "charge")
    save_interval_s = 300.0  # its progress is the one thing that a restart cannot work out again
    verbs = ("Charging", "Charges")
    job_noun = "charge"
    deadline_key = "depart"

    @classmethod
    def read_dated(cls, fields: Fields, grid: TimeGrid) -> Car:
        return read_car(fields, grid)

    @classmethod
    def read_recurring(cls, fields: Fields, day: TimeGrid) -> tuple[Car, Window | None]:
        window = read_regular_window(fields, "arrive", "depart")
        has_plug = "charge_point" in fields
        until_full = (
            fields.flag("until_full") if "until_full" in fields else has_plug and "energy_kwh" not in fields
        )
        default_kwh = None if window and not (until_full and has_plug) else 0
        car = read_car(fields, day, "days", stay=(day.start, day.end), default_kwh=default_kwh)
        usual_depart = window.closes if window else None
        stays = read_earlier_stays(fields)
        return replace(car, until_full=until_full, usual_depart=usual_depart, earlier_stays=stays), window

    @property
    def usual_kwh(self) -> float:
        return self.device.energy_kwh

    @property
    def knows_its_need(self) -> bool:
        return self.device.until_full or super().knows_its_need

    @property
    def catch_up_kw(self) -> float:
        return self.device.max_kw

    @property
    def period(self) -> Period:
        return self.device.arrive, self.device.depart

    def between(self, opens: datetime, closes: datetime) -> Car:
        return replace(self.device, arrive=opens, depart=closes)

    def remainder(self, job: Job, opens: datetime, closes: datetime, ledger: Records, rolling: bool) -> Car:
        car = on_phases(self.device, job.estimator.phases)
        at_once_kwh = (
            math.inf if job.estimator.erratic else max(job.at_once_kwh, car.at_once_kwh) - job.done_kwh
        )
        is_open = job.opens_s <= ledger.at_s
        most_kw = usable_kw(self.device, job, ledger)
        stay_s, needed_s = closes.timestamp() - opens.timestamp(), job.left_kwh / most_kw * 3600
        if job.until_full or job.leaves_s is not None:
            car = replace(car, risk=partial(risk, car, job, ledger, opens.tzinfo or UTC))
        if (
            rolling
            and (reserve_s := min(ledger.deadline_margin_s, _RESERVED_SHARE * (stay_s - needed_s))) > 0
        ):
            closes = datetime.fromtimestamp(closes.timestamp() - reserve_s, closes.tzinfo)
        return replace(
            car,
            arrive=opens,
            depart=closes,
            energy_kwh=min(job.left_kwh, most_kw * stay_s / 3600) if job.until_full else job.left_kwh,
            max_kw=most_kw,
            at_once_kwh=min(max(at_once_kwh, 0.0), job.left_kwh),
            defer=(rolling or car.defer) and job.leaves_s is None,
            switch=switch_of(ledger.schedule(self.name), ledger.at_s, opens.tzinfo) if is_open else None,
        )

    def open_job(self, ledger: Records, calendar: Calendar) -> Job:
        return open_stay(self.device, ledger, calendar, self.usual_kwh)

    def has_regular_jobs(self, ledger: Records) -> bool:
        return not (self.device.until_full and ledger.reading(self.name, "plugged_in"))

    def revise_jobs(self, ledger: Records, calendar: Calendar) -> None:
        follow_stay(self.device, ledger, calendar)

    def energy_of(self, job: Job) -> float:
        return job.energy_kwh if job.own_energy else self.usual_kwh

    def advance(self, ledger: Records, grid: TimeGrid, to_s: float, commit_s: float) -> None:
        schedule = ledger.schedule(self.name)
        for job in ledger.pending(self.name):
            if job.opens_s < to_s:
                job.done_kwh += energy_kwh(schedule, max(ledger.at_s, job.opens_s), min(to_s, job.closes_s))

    def follow(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid, cut_s: float
    ) -> None:
        assert job is not None
        job.conceded_kwh = max(self.device.energy_kwh - float(plan.plan_kwh.sum()), 0.0)
        opens_s, closes_s = (moment.timestamp() for moment in self.period)
        spans = from_slots(plan.plan_kwh, edges_s(grid), opens_s, closes_s)
        # Neighbours' cars differ in this, so that not all of them are above their plans at once.
        high_first = round(job.energy_kwh * 100 + closes_s / 60) % 2 == 0
        spans = in_whole_amperes(self.device, spans, high_first)
        first_s = max(cut_s, ledger.at_s)
        ledger.schedules[self.name] = splice(
            ledger.schedule(self.name), max(first_s, opens_s), max(first_s, closes_s), spans
        )

    def fitted_schedule(self, ledger: Records, may_add: bool, end_s: float) -> tuple[PowerSchedule, float]:
        schedule: PowerSchedule = []
        lacked_kwh = 0.0
        for job in ledger.pending(self.name):
            first_s = max(job.opens_s, ledger.at_s)
            planned = within(ledger.schedule(self.name), first_s, job.closes_s)
            if (not planned and job.closes_s > end_s) or ledger.is_away(job):
                continue
            most_kw = usable_kw(self.device, job, ledger)
            spans = [Span(span.start_s, span.end_s, min(span.power_kw, most_kw)) for span in planned]
            spans = up_to(spans, job.left_kwh)
            lack_kwh = job.left_kwh - job.conceded_kwh - sum(span.energy_kwh for span in spans)
            if lack_kwh > LEAST_KWH and job.closes_s <= end_s:
                lacked_kwh = max(lacked_kwh, lack_kwh)
                if may_add:
                    just_now = within(ledger.schedule(self.name), max(first_s - 1, job.opens_s), first_s)
                    spans, lack_kwh = lengthened(spans or just_now[-1:], lack_kwh, job.closes_s)
                    spans = within(spans, first_s)
                if may_add and lack_kwh > LEAST_KWH:
                    spans = topped_up(spans, lack_kwh, most_kw, first_s, job.closes_s)
            schedule += spans
        return schedule, lacked_kwh

    def close(self, job: Job, ledger: Records, calendar: Calendar, may_add: bool) -> bool:
        if job.until_full or job.leaves_s is not None:
            return outlasts(self.device, job, ledger, calendar)
        return close_stay(self.device, job, ledger, calendar, may_add)

    def check_reading(self, fields: Fields, name: str, value: bool | float | None) -> None:
        if name == "needed_kwh" and value is not None:
            check_need(self.device, value, f"{fields.where}: value")
        if name == "charge_percent" and self.device.pack is None:
            raise fields.error(
                "name",
                f"is a percentage, but the size of {shown(self.name)} is not known",
                "give the car a capacity_kwh",
            )

    def sense(self, reading: Reading, before: Reading, ledger: Records, calendar: Calendar) -> float:
        return CarSensors(self.device, ledger, calendar).sense(reading, before)

    def shortfall(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid
    ) -> Shortfall | None:
        if not plan.shortfall_kwh or job is None or job.due_s is not None or job.leaves_s is not None:
            return None
        car = self.device
        opens_s, closes_s = (moment.timestamp() for moment in self.period)
        too_fast = car.energy_kwh - car.max_kw * (closes_s - opens_s) / 3600 > plan.shortfall_kwh / 2
        reason = "there is too little time" if too_fast else "there is no room for more power"
        deadline = day_and_time(job.deadline_s, grid.start.tzinfo)
        fate = "may not be full" if job.until_full else f"will be {about(plan.shortfall_kwh, 'kWh')} short"
        unsure = f"{shown(self.name)} may be short at {deadline}: room is kept for homes that are away"
        return Shortfall(
            plan.shortfall_kwh,
            f"{shown(self.name)} {fate} at {deadline}: {reason}",
            unsure_words="" if too_fast else unsure,
        )

    def warnings(self, ledger: Records, zone: tzinfo) -> list[str]:
        job = next(ledger.pending(self.name), None)
        name = shown(self.name)
        if job is None or job.left_kwh < LEAST_KWH:
            return []
        if ledger.is_away(job):
            notable = job.left_kwh > NOTABLE_KWH
            return [f"{name} is not plugged in, so nothing is planned for it until it is"] if notable else []
        if job.estimator.idle_s >= REFUSING_S:
            return [f"{name} takes none of the power that it is offered: it may be full, or on its own timer"]
        if job.due_s is not None:
            return [f"{name} was not ready at {day_and_time(job.due_s, zone)}, and is still charging"]
        return []

    def details(self, ledger: Records, now: Situation) -> DeviceDetails:
        job = next(ledger.pending(self.name), None)
        return DeviceDetails(
            phases=self.device.phases,
            until_full=bool(job.until_full) if job else self.device.until_full,
            departure_guessed=job is not None and job.leaves_s is not None,
        )

"""One stay of a car: how fast it can be counted on to charge, and what happens at its deadline."""

from peakshift.clock.wall import HOUR_S
from peakshift.errors import shown
from peakshift.home.devices.charger import steps_around_kw
from peakshift.home.devices.job import default_deadline_s
from peakshift.home.devices.vehicle import on_phases
from peakshift.home.records.entries import LOSS_NOTICE_S, NOTABLE_KWH, Job, Records
from peakshift.home.records.schedule import energy_kwh
from peakshift.home.records.words import about, day_and_time
from peakshift.model.devices import Car
from peakshift.site.calendar import Calendar

NEED_READINGS = ("charge_percent", "needed_kwh")
REFUSING_S = 900.0
"""A car that has taken nothing of what it was offered for this long is full, or waits for its own timer."""
_OVERTIME_KWH = 0.05
_OVERTIME_S = 12 * HOUR_S
_TIME_TO_SPARE = 1.25
_SLOWEST_SHARE = 0.1
"""Of its charger's power. A lower rate is a pause or a fault, and nothing to plan on."""


def usable_kw(car: Car, job: Job, ledger: Records) -> float:
    """The rate that the car has shown in this stay, or else in a recent one if there is time for that."""
    car, rate_kw = on_phases(car, job.estimator.phases), job.estimator.rate_kw
    if rate_kw is None and not job.estimator.erratic:
        earlier = [each.estimator for each in ledger.jobs_of(car.name) if each.estimator.rate_kw]
        hours = (job.closes_s - job.opens_s) / 3600
        usual_kw = max(earlier[-1].rate_kw or 0.0, earlier[-1].best_kw) if earlier else 0.0
        rate_kw = usual_kw if usual_kw * hours >= _TIME_TO_SPARE * job.energy_kwh else None
    if not rate_kw or rate_kw >= car.max_kw:
        return car.max_kw
    return steps_around_kw(car, max(rate_kw, car.min_kw, _SLOWEST_SHARE * car.max_kw))[0]


def open_stay(car: Car, ledger: Records, calendar: Calendar, energy_kwh: float) -> Job:
    """A job for which nobody has given a deadline."""
    job = ledger.add_job(car.name, default_deadline_s(ledger, calendar), energy_kwh)
    if car.until_full:
        job.leaves_s = job.closes_s
    return job


def close_stay(car: Car, job: Job, ledger: Records, calendar: Calendar, may_add: bool) -> bool:
    """Tell the owner if the car is short, or return True if it carries on."""
    if job.left_kwh > _OVERTIME_KWH and calendar.rolling and carry_on(car, job, ledger, may_add):
        return True
    if job.left_kwh > NOTABLE_KWH:
        deadline = day_and_time(job.deadline_s, calendar.zone)
        if ledger.fresh(car.name, "plugged_in") is False and not job.done_kwh:
            ledger.notify(f"{shown(car.name)} was not charged for {deadline}: it was not plugged in")
        else:
            missing = about(job.left_kwh, "kWh")
            ledger.notify(f"{shown(car.name)} was {missing} short at {deadline}", LOSS_NOTICE_S)
    return False


def carry_on(car: Car, job: Job, ledger: Records, may_add: bool) -> bool:
    """Give a job whose deadline has passed the time that it still needs, if the car is there."""
    now_s = ledger.at_s
    if not _is_there(car, ledger) or job.estimator.idle_s >= REFUSING_S:
        return False
    last_s = job.deadline_s + _OVERTIME_S
    if later := next(ledger.pending(car.name), None):
        last_s = min(last_s, later.opens_s if later.opens_s > now_s else (now_s + later.closes_s) / 2)
    if last_s < now_s + 60:
        return False
    needed_s = job.left_kwh / usable_kw(car, job, ledger) * 3600
    job.due_s = job.deadline_s
    # Where only a plan may add power, it needs time to be made and room to be followed.
    job.closes_s = min(now_s + (needed_s if may_add else 2 * needed_s + 300), last_s)
    job.own_times = True
    job.conceded_kwh = 0.0
    return True


def _is_there(car: Car, ledger: Records) -> bool:
    """Without a sensor on its plug, a car that has lately been seen to charge is plugged in."""
    plugged_in = ledger.fresh(car.name, "plugged_in")
    if plugged_in is not None:
        return bool(plugged_in)
    since_s = ledger.at_s - HOUR_S
    moving = (ledger.reading(car.name, name) for name in (*NEED_READINGS, "session_kwh"))
    has_moved = any(each and not each.lost and (each.since_s or 0) > since_s for each in moving)
    return has_moved and energy_kwh(ledger.schedule(car.name), since_s, ledger.at_s) > 0

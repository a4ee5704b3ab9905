"""A car that is charged until it takes no more: its job begins and ends with its plug, and rests on guesses.

A wrong guess must cost money rather than leave the car short. So the need is a high quantile and the
departure a low one, both are made afresh for every plan, and only the car itself ends the charge.
"""

from datetime import tzinfo

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import shown
from peakshift.home.devices.car_stay import REFUSING_S, open_stay, usable_kw
from peakshift.home.devices.stay_forecast import SURPRISE_KWH, StayForecast
from peakshift.home.records.entries import LOSS_NOTICE_S, Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.words import day_and_time
from peakshift.model.devices import MOST_STAYS, Car, PastStay
from peakshift.site.calendar import Calendar
from peakshift.vectors import Vector

LEAST_LEFT_S = 900.0
"""A guess with less charging than this left in it is made again."""
_NEED_QUANTILE = 0.9
_DEADLINE_QUANTILE = 0.1
"""Of its departure. Its slack is counted to this time."""
_WINDOW_QUANTILE = 0.25
"""No plan reaches past this time, whatever a peak or a price would cost, unless the need takes longer."""


def _forecast(car: Car, ledger: Records, zone: tzinfo) -> StayForecast:
    plug = ledger.reading(car.name, "plugged_in")
    arrived_s = (plug and plug.since_s) or ledger.at_s
    return StayForecast(car, ledger.stays, arrived_s, zone, plug.driver if plug else "")


def follow_stay(car: Car, ledger: Records, calendar: Calendar) -> None:
    """See that a car that is plugged in has a job, and that its guesses are up to date."""
    plug = ledger.reading(car.name, "plugged_in")
    if not (car.until_full and calendar.rolling and plug and plug.value):
        return
    job = next(ledger.pending(car.name), None)
    if job is None and not _jobs_since(car, ledger, plug):
        job = open_stay(car, ledger, calendar, 0.0)
    if job is not None:
        _guess(car, job, ledger, calendar.zone)


def _guess(car: Car, job: Job, ledger: Records, zone: tzinfo) -> None:
    forecast = _forecast(car, ledger, zone)
    rate_kw, now_s = usable_kw(car, job, ledger), ledger.at_s
    if job.until_full is not False and not job.wished_energy:
        job.until_full = job.own_energy = True
        job.energy_kwh = job.done_kwh + 2 * LEAST_LEFT_S / HOUR_S * rate_kw
        if job.estimator.idle_s < REFUSING_S:  # else it came full, or waits for its own timer
            job.energy_kwh = max(job.energy_kwh, forecast.need(job.done_kwh).quantile(_NEED_QUANTILE))
        # A plan spreads its last kWh over a slot, and a charge that is wanted at once must not wait.
        if job.at_once_kwh > job.energy_kwh:
            job.energy_kwh += SURPRISE_KWH
    if job.leaves_s is not None and job.left_kwh:
        departure, needed_s = forecast.departure(now_s), job.left_kwh / rate_kw * HOUR_S
        window_s = max(departure.quantile(_WINDOW_QUANTILE) - now_s, 2 * needed_s, HOUR_S)
        job.closes_s = now_s + min(window_s, max(DAY_S, needed_s))
        job.leaves_s = min(max(departure.quantile(_DEADLINE_QUANTILE), now_s + needed_s), job.closes_s)


def risk(car: Car, job: Job, ledger: Records, zone: tzinfo, at_s: Vector) -> Vector:
    """The chance that a kWh planned for each instant leaves the car short.

    It may have left by then, or need more than was guessed and than the rest of its stay can give.
    """
    forecast, found = _forecast(car, ledger, zone), np.zeros_like(at_s)
    if job.leaves_s is not None:
        found += forecast.gone(ledger.at_s, at_s)
    if job.until_full:
        later_kwh = np.maximum(job.closes_s - at_s, 0.0) / HOUR_S * usable_kw(car, job, ledger)
        found += forecast.need(job.done_kwh).chance_above(job.energy_kwh + later_kwh)
    return found


def outlasts(car: Car, job: Job, ledger: Records, calendar: Calendar) -> bool:
    """A job's time is up. Returns whether its car is still there and not full, so that it carries on."""
    plug = ledger.reading(car.name, "plugged_in")
    if not (plug and plug.value and job.left_kwh and calendar.rolling):
        return False
    if job.leaves_s is None and job.done_kwh and not job.estimator.idle_s:
        deadline = day_and_time(job.closes_s, calendar.zone)
        ledger.notify(f"{shown(car.name)} was not yet full at {deadline}", LOSS_NOTICE_S)
    job.leaves_s = ledger.at_s
    job.conceded_kwh = 0.0
    _guess(car, job, ledger, calendar.zone)
    return True


def end_stay(car: Car, ledger: Records, plug: Reading) -> None:
    """Remember the stay that `plug` began. Its wishes end with it, since the next car may be another."""
    jobs = _jobs_since(car, ledger, plug)
    if not jobs or plug.since_s is None:
        return
    # A car that left before it was full needed more than it got, and learning less would repeat that.
    energy_kwh = round(sum(job.energy_kwh for job in jobs), 2)
    stay = PastStay(car.name, plug.since_s, ledger.at_s, energy_kwh, plug.driver)
    outdated = [each for each in ledger.stays if each.is_of(car.name, plug.driver)][:-MOST_STAYS]
    ledger.stays = [*(each for each in ledger.stays if each not in outdated), stay]
    for job in jobs:
        job.closes_s = min(job.closes_s, ledger.at_s)


def _jobs_since(car: Car, ledger: Records, plug: Reading) -> list[Job]:
    since_s = plug.since_s or 0.0
    return [job for job in ledger.jobs_of(car.name) if job.opens_s <= ledger.at_s and job.closes_s > since_s]

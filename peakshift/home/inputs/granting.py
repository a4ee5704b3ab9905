"""What a wish changes in the ledger. A wish that is refused changes nothing."""

from datetime import datetime, time, tzinfo
from itertools import pairwise
from typing import Any, assert_never

from peakshift.clock.local import next_s
from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import InputError, shown
from peakshift.home.config import HomeConfig
from peakshift.home.devices import job_devices
from peakshift.home.devices.job import JobDevice, Startable
from peakshift.home.inputs.wishes import (
    AwayWish,
    BoostWish,
    ChargeWish,
    ComfortWish,
    OptInWish,
    OptOutWish,
    ReserveWish,
    ResetWish,
    RunWish,
    SkipWish,
    StartWish,
    UnskipWish,
    When,
    Wish,
    devices_taking,
)
from peakshift.home.ledger import Ledger
from peakshift.home.records.entries import NOTABLE_KWH, Adjustment, Job
from peakshift.home.records.words import day_and_time
from peakshift.model.devices import Thermal
from peakshift.vectors import MAX_KWH

_MOST_AHEAD_DAYS = 7
_MOST_AWAY_DAYS = 60
"""Also for a car's stay, since a car may be left at its charger for a holiday."""
_BOOST_S = 2 * HOUR_S


def grant(wish: Wish, ledger: Ledger, home_config: HomeConfig) -> None:
    """The wish must name a device that takes it. Raises `InputError` if it does not fit the present."""

    def until_s(when: When | None) -> float | None:
        return None if when is None else _instant_s(when, "until", ledger, home_config, _MOST_AWAY_DAYS)

    match wish:
        case ChargeWish() | RunWish() | StartWish() | SkipWish():
            _change_job(wish, ledger, home_config)
        case UnskipWish():
            for job in ledger.skipped(wish.device):
                job.dropped = job.skipped = False
                job.conceded_kwh = 0.0
        case OptOutWish():
            ledger.opted_out_until_s = _instant_s(wish.until, "until", ledger, home_config, _MOST_AHEAD_DAYS)
        case OptInWish():
            ledger.opted_out_until_s = None
        case ReserveWish():
            ledger.adjust(Adjustment(wish.device, "reserve", until_s(wish.until), wish.percent))
        case ComfortWish():
            ledger.adjust(
                Adjustment(wish.device, "comfort", until_s(wish.until), *_band_c(wish, ledger, home_config))
            )
        case BoostWish():
            ledger.adjust(Adjustment(wish.device, "boost", until_s(wish.until) or ledger.at_s + _BOOST_S))
        case AwayWish():
            for device in devices_taking("away", home_config):
                if wish.device in (None, device.name):
                    ledger.adjust(Adjustment(device.name, "away", until_s(wish.until)))
        case ResetWish():
            ledger.adjustments = [
                each
                for each in ledger.adjustments
                if not (wish.device in (None, each.device) and wish.what in (None, each.aspect))
            ]
        case _:
            assert_never(wish)


def _instant_s(
    when: When,
    key: str,
    ledger: Ledger,
    home_config: HomeConfig,
    most_days: int,
    after_s: float | None = None,
) -> float:
    zone = home_config.calendar.zone
    if isinstance(when, time):
        return next_s(when, ledger.at_s if after_s is None else after_s, zone)
    if not ledger.at_s < when.timestamp() <= ledger.at_s + most_days * DAY_S:
        given, now = (
            each.isoformat(timespec="minutes") for each in (when, datetime.fromtimestamp(ledger.at_s, zone))
        )
        raise InputError(f"wish: {key}", f"is {given}", f"give a time within {most_days} days after {now}")
    return when.timestamp()


def _band_c(wish: ComfortWish, ledger: Ledger, home_config: HomeConfig) -> tuple[float | None, float | None]:
    """An end that has never been wished stays the file's, with any setback."""
    device = next(each for each in home_config.pattern.devices if each.name == wish.device)
    assert isinstance(device, Thermal)
    wished = ledger.adjustment(device.name, "comfort")
    low = wished.low if wished and wish.min_c is None else wish.min_c
    high = wished.high if wished and wish.max_c is None else wish.max_c
    low_c = float(device.min_c.max()) if low is None else low
    high_c = float(device.max_c.max()) if high is None else high
    if low_c > high_c:
        raise InputError("wish: min_c", f"is {low_c:g}, above max_c of {high_c:g}", "lower it or raise max_c")
    return low, high


def _change_job(
    wish: ChargeWish | RunWish | StartWish | SkipWish, ledger: Ledger, home_config: HomeConfig
) -> None:
    (device,) = job_devices(each for each in home_config.pattern.devices if each.name == wish.device)
    pending = next(ledger.pending(device.name), None)
    match wish:
        case ChargeWish():
            if wish.energy_kwh is None and not (device.knows_its_need or pending):
                raise InputError("wish: energy_kwh", "is missing", "add it as a number")
            job = _job_for(device, wish.ready_by, ledger, home_config, wish.energy_kwh)
            job.wished = True
            if wish.energy_kwh is not None:
                job.set_need(wish.energy_kwh)
                job.wished_energy = True
                job.estimator.idle_s = 0.0
            if wish.at_once:
                job.open_by(ledger.at_s)
                job.at_once_kwh = MAX_KWH
            elif wish.ready_by is not None and job.at_once_kwh == MAX_KWH:
                job.at_once_kwh = 0.0
            device.revise_jobs(ledger, home_config.calendar)
        case RunWish():  # it is loaded, so it may start
            _job_for(device, wish.ready_by, ledger, home_config).open_by(ledger.at_s)
        case StartWish():
            assert isinstance(device, Startable)
            device.start_now(ledger, home_config.calendar)
        case SkipWish():
            job = _job_to_skip(device, wish.ready_by, ledger, home_config.calendar.zone)
            job.dropped = job.skipped = True


def _job_to_skip(device: JobDevice[Any], ready_by: When | None, ledger: Ledger, zone: tzinfo) -> Job:
    """A job that is skipped already counts too, so asking twice drops no second one."""
    name = shown(device.name)
    jobs = sorted([*ledger.skipped(device.name), *ledger.pending(device.name)], key=lambda job: job.closes_s)
    if ready_by is None and device.busy_until_s(ledger) > ledger.at_s:
        fix = "to skip a later one, give its ready_by"
        raise InputError("wish: device", f"{name} is running, and a run is never cut short", fix)
    if not jobs:
        raise InputError("wish: device", f"{name} has nothing planned", "there is no need to skip it")
    if ready_by is None:
        return jobs[0]
    due_s = next_s(ready_by, ledger.at_s, zone) if isinstance(ready_by, time) else ready_by.timestamp()
    for job in jobs:
        if abs(job.deadline_s - due_s) < 60:
            return job
    fix = f"its next is due at {day_and_time(jobs[0].deadline_s, zone)}"
    raise InputError("wish: ready_by", f"is the deadline of no {device.job_noun} of {name}", fix)


def _job_for(
    device: JobDevice[Any],
    ready_by: When | None,
    ledger: Ledger,
    home_config: HomeConfig,
    energy_kwh: float | None = None,
) -> Job:
    """The job that a wish is about, with its deadline. It is a new one wherever another would be lost."""
    jobs = list(ledger.pending(device.name))
    if ready_by is None:
        first = jobs[0] if jobs else device.open_job(ledger, home_config.calendar)
        first.conceded_kwh = 0.0
        return first
    # A fixed horizon has only the one job, so there a time of day is meant for it.
    after_s = max(jobs[0].opens_s, ledger.at_s) if jobs and home_config.calendar.fixed else None
    # A car that has no recurring stay is parked for as long as its driver says.
    most_days = _MOST_AHEAD_DAYS if device.usual_kwh else _MOST_AWAY_DAYS
    closes_s = _instant_s(ready_by, "ready_by", ledger, home_config, most_days, after_s)
    if closes_s <= (busy_s := device.busy_until_s(ledger)):  # so it is meant for the run that is under way
        problem = (
            f"is before the end of the present run, at {day_and_time(busy_s, home_config.calendar.zone)}"
        )
        raise InputError("wish: ready_by", problem, "for a second run, give a later time")
    job = _meant(jobs, closes_s)
    if job and home_config.calendar.rolling and _is_extra(job, closes_s, energy_kwh):
        # A loaded appliance is run once: its usual job goes back to waiting for the usual time.
        if job.opens_s < closes_s:
            job.own_times = "charge" in device.wishes
        job = None
    if job is None or closes_s <= job.opens_s:
        job = ledger.add_job(device.name, closes_s, device.usual_kwh)
    elif (
        energy_kwh is not None
        and energy_kwh < job.left_kwh - NOTABLE_KWH
        and closes_s < job.closes_s - HOUR_S
    ):
        usual = day_and_time(job.closes_s, home_config.calendar.zone)
        ledger.notify(
            f"your wish for {shown(device.name)} replaces the larger charge that was due at {usual}"
        )
    job.closes_s = closes_s
    job.due_s = job.leaves_s = None
    job.own_times = True
    job.conceded_kwh = 0.0
    return job


def _meant(jobs: list[Job], closes_s: float) -> Job | None:
    """The first job, unless that is a one-off or late, and the deadline is nearer to a later one's."""
    for job, later in pairwise(jobs):
        is_aside = job.day is None or job.due_s is not None
        opens_s = later.usual_s[0] if later.usual_s else later.opens_s
        is_nearer = abs(closes_s - later.closes_s) < abs(closes_s - job.closes_s)
        if not (is_aside and closes_s > opens_s and is_nearer):
            return job
    return jobs[-1] if jobs else None


def _is_extra(job: Job, closes_s: float, energy_kwh: float | None) -> bool:
    """Whether a wish comes on top of a regular job: it is due before that, or early in it and for less."""
    if job.usual_s is None or job.due_s is not None or job.closes_s <= closes_s:
        return False
    opens_s, usual_close_s = job.usual_s
    is_smaller = energy_kwh is not None and 0 < energy_kwh < job.left_kwh
    is_early = closes_s < (opens_s + usual_close_s) / 2 <= job.closes_s
    return closes_s <= opens_s or (is_smaller and is_early)

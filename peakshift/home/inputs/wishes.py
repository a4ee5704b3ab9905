"""What an owner can ask for. A wish that is refused changes nothing."""

from collections.abc import Callable, Iterable
from datetime import datetime, time
from itertools import pairwise
from typing import Any, get_args

from peakshift.clock.local import next_s, parse_clock
from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily, job_devices
from peakshift.home.devices.job import JobDevice, Startable, default_deadline_s
from peakshift.home.devices.thermal import DailyThermal
from peakshift.home.ledger import Ledger
from peakshift.home.records.entries import NOTABLE_KWH, Adjustment, Aspect, Job
from peakshift.home.records.words import day_and_time
from peakshift.model.devices import Device

MOST_AHEAD_DAYS = 7
MOST_CAR_KWH = 1e4

_MOST_AWAY_DAYS = 60
"""Also for a car's stay, since a car may be left at its charger for a holiday."""
_BOOST_S = 2 * HOUR_S
_ROOM_BAND_C = 5.0, 35.0
_TANK_BAND_C = 5.0, 95.0


def grant(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    kind = fields.choice("wish", WISHES)
    apply, keys = WISHES[kind]
    fields.allow("wish", *keys)
    apply(fields, ledger, home_config)


def find_device(fields: Fields, devices: Iterable[Device]) -> Device:
    """The named device. The name may be left out where only one device could be meant."""
    able = {device.name: device for device in devices}
    if not able:
        raise fields.error("device", "this home has none that can do that", "add one to the agent's file")
    if "device" not in fields:
        if len(able) > 1:
            raise fields.error("device", "is missing, and several could be meant", suggest("", able))
        return next(iter(able.values()))
    name = fields.text("device")
    if name not in able:
        raise fields.error("device", f"is {shown(name)}, which cannot do that here", suggest(name, able))
    return able[name]


def _able(fields: Fields, home_config: HomeConfig) -> list[Device]:
    return [each for each in home_config.pattern.devices if fields.raw["wish"] in daily(each).wishes]


def _wished_device(fields: Fields, home_config: HomeConfig) -> JobDevice[Any]:
    """The named device, among those that take this wish."""
    devices = job_devices(home_config.pattern.devices)
    able = {each.name: each for each in devices if fields.raw["wish"] in each.wishes}
    return able[find_device(fields, [each.device for each in able.values()]).name]


def _moment_s(
    fields: Fields,
    key: str,
    ledger: Ledger,
    home_config: HomeConfig,
    after_s: float | None = None,
    most_days: int = MOST_AHEAD_DAYS,
) -> float:
    """A time of day means the next such time. A date and time without an offset is local."""
    zone, found = home_config.calendar.zone, fields.raw[key]
    if (clock := parse_clock(found)) is not None:
        return next_s(clock, ledger.at_s if after_s is None else after_s, zone)
    try:
        moment = datetime.fromisoformat(str(found).strip())
        at_s = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        raise fields.error(
            key, f"is {shown(found)}, not a time", 'write "07:00" or "2026-01-12T07:00"'
        ) from None
    if not ledger.at_s < at_s <= ledger.at_s + most_days * DAY_S:
        now = datetime.fromtimestamp(ledger.at_s, zone).isoformat(timespec="minutes")
        raise fields.error(key, f"is {shown(found)}", f"give a time within {most_days} days after {now}")
    return at_s


def _job_for(
    fields: Fields,
    ledger: Ledger,
    home_config: HomeConfig,
    device: JobDevice[Any],
    energy_kwh: float | None = None,
) -> Job:
    """The job that a wish is about, with its deadline. It is a new one wherever another would be lost."""
    jobs = list(ledger.pending(device.name))
    if "ready_by" not in fields:
        job = jobs[0] if jobs else None
        job = job or ledger.add_job(
            device.name, default_deadline_s(ledger, home_config.calendar), device.usual_kwh
        )
        job.conceded_kwh = 0.0
        return job
    # A fixed horizon has only the one job, so there a time of day is meant for it.
    after_s = max(jobs[0].opens_s, ledger.at_s) if jobs and home_config.calendar.fixed else None
    # A car that has no recurring stay is parked for as long as its driver says.
    most_days = MOST_AHEAD_DAYS if device.usual_kwh else _MOST_AWAY_DAYS
    closes_s = _moment_s(fields, "ready_by", ledger, home_config, after_s, most_days)
    job = _meant(jobs, closes_s)
    if job and home_config.calendar.rolling and _is_errand(job, closes_s, energy_kwh):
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
    job.due_s = None
    job.own_times = True
    job.conceded_kwh = 0.0
    return job


def _meant(jobs: list[Job], closes_s: float) -> Job | None:
    """The first job, unless that is an errand or late, and the deadline is nearer to a later one's."""
    for job, later in pairwise(jobs):
        is_aside = job.day is None or job.due_s is not None
        opens_s = later.usual_s[0] if later.usual_s else later.opens_s
        is_nearer = abs(closes_s - later.closes_s) < abs(closes_s - job.closes_s)
        if not (is_aside and closes_s > opens_s and is_nearer):
            return job
    return jobs[-1] if jobs else None


def _is_errand(job: Job, closes_s: float, energy_kwh: float | None) -> bool:
    """Whether a wish comes on top of a regular job: it is due before that, or early in it and for less."""
    if job.usual_s is None or job.due_s is not None or job.closes_s <= closes_s:
        return False
    opens_s, usual_close_s = job.usual_s
    is_smaller = energy_kwh is not None and 0 < energy_kwh < job.left_kwh
    is_early = closes_s < (opens_s + usual_close_s) / 2 <= job.closes_s
    return closes_s <= opens_s or (is_smaller and is_early)


def _charge(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    device = _wished_device(fields, home_config)
    need_is_known = device.usual_kwh or any(ledger.pending(device.name))
    only_moves_deadline = "ready_by" in fields and "energy_kwh" not in fields and need_is_known
    energy_kwh = None if only_moves_deadline else fields.number("energy_kwh", least=0, most=MOST_CAR_KWH)
    job = _job_for(fields, ledger, home_config, device, energy_kwh)
    if energy_kwh is not None:
        job.set_need(energy_kwh)
        job.wished_energy = True
        job.estimator.idle_s = 0.0


def _run(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    job = _job_for(fields, ledger, home_config, _wished_device(fields, home_config))
    job.open_by(ledger.at_s)  # it is loaded, so it may start


def _start(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    device = _wished_device(fields, home_config)
    assert isinstance(device, Startable)
    device.start_now(ledger, home_config.calendar)


def _skip(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    device = _wished_device(fields, home_config)
    job = next(ledger.pending(device.name), None)
    if job is None:
        raise fields.error(
            "device", f"{shown(device.name)} has nothing planned", "there is no need to skip it"
        )
    job.dropped = True


def _opt_out(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    midnight_s = next_s(time(), ledger.at_s, home_config.calendar.zone)
    ledger.opted_out_until_s = (
        _moment_s(fields, "until", ledger, home_config) if "until" in fields else midnight_s
    )


def _opt_in(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    ledger.opted_out_until_s = None


def _until_s(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> float | None:
    return (
        _moment_s(fields, "until", ledger, home_config, most_days=_MOST_AWAY_DAYS)
        if "until" in fields
        else None
    )


def _reserve(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    name = find_device(fields, _able(fields, home_config)).name
    percent = fields.number("percent", least=0, most=100)
    ledger.adjust(Adjustment(name, "reserve", _until_s(fields, ledger, home_config), percent))


def _comfort(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    device = daily(find_device(fields, _able(fields, home_config)))
    assert isinstance(device, DailyThermal)
    least_c, most_c = _ROOM_BAND_C if device.is_room else _TANK_BAND_C
    wished = ledger.adjustment(device.name, "comfort")
    # Either end may be left out, and then stays as it is.
    usual_low_c = wished.low if wished else float(device.device.min_c.max())
    usual_high_c = wished.high if wished else float(device.device.max_c.max())
    if "min_c" not in fields and "max_c" not in fields:
        raise fields.error("min_c", "is missing", "give min_c, max_c or both, in °C")
    low_c = fields.number("min_c", least=least_c, most=most_c) if "min_c" in fields else usual_low_c
    high_c = fields.number("max_c", least=least_c, most=most_c) if "max_c" in fields else usual_high_c
    if low_c > high_c:
        raise fields.error("min_c", f"is {low_c:g}, above max_c of {high_c:g}", "lower it or raise max_c")
    ledger.adjust(Adjustment(device.name, "comfort", _until_s(fields, ledger, home_config), low_c, high_c))


def _boost(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    name = find_device(fields, _able(fields, home_config)).name
    ledger.adjust(Adjustment(name, "boost", _until_s(fields, ledger, home_config) or ledger.at_s + _BOOST_S))


def _named_or_all(fields: Fields, home_config: HomeConfig) -> list[str]:
    able = _able(fields, home_config)
    return (
        [each.name for each in able] if able and "device" not in fields else [find_device(fields, able).name]
    )


def _away(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    names = _named_or_all(fields, home_config)
    fields.value("until", None, "the time by which the home should be warm again")
    until_s = _until_s(fields, ledger, home_config)
    for name in names:
        ledger.adjust(Adjustment(name, "away", until_s))


def _reset(fields: Fields, ledger: Ledger, home_config: HomeConfig) -> None:
    names = _named_or_all(fields, home_config)
    aspects = [fields.choice("what", get_args(Aspect))] if "what" in fields else get_args(Aspect)
    ledger.adjustments = [
        each for each in ledger.adjustments if not (each.device in names and each.aspect in aspects)
    ]


WISHES: dict[str, tuple[Callable[[Fields, Ledger, HomeConfig], None], tuple[str, ...]]] = {
    "charge": (_charge, ("device", "energy_kwh", "ready_by")),
    "run": (_run, ("device", "ready_by")),
    "start": (_start, ("device",)),
    "skip": (_skip, ("device",)),
    "opt_out": (_opt_out, ("until",)),
    "opt_in": (_opt_in, ()),
    "reserve": (_reserve, ("device", "percent", "until")),
    "comfort": (_comfort, ("device", "min_c", "max_c", "until")),
    "boost": (_boost, ("device", "until")),
    "away": (_away, ("device", "until")),
    "reset": (_reset, ("device", "what")),
}
"""Each wish, and the fields that it takes."""

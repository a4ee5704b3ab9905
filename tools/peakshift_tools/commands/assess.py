"""`peakshift assess`: whether Peakshift is worth it for a street, from its meter files."""

import argparse
import sys
from collections.abc import Callable
from contextlib import nullcontext
from datetime import date
from pathlib import Path

import msgspec

from peakshift.errors import InputError, shown
from peakshift.files import check_output, is_standard_output, write_output
from peakshift.site.calendar import Calendar
from peakshift_tools.assessment import wording
from peakshift_tools.assessment.capacity import copes, narrow_capacity, search_capacity
from peakshift_tools.assessment.charging_log import read_charging_logs
from peakshift_tools.assessment.departures import replay_with_departures
from peakshift_tools.assessment.equipment import Equipment, read_equipment
from peakshift_tools.assessment.period import (
    LEAST_DAYS,
    MOST_DAYS,
    USUAL_DAYS,
    choose_days,
    past_markets,
    terms_on,
)
from peakshift_tools.assessment.report import assessment_page
from peakshift_tools.assessment.street import AssessedStreet, build_street, read_usage
from peakshift_tools.assessment.verdict import Assessment
from peakshift_tools.membership.authority import SECRET
from peakshift_tools.number_text import aligned
from peakshift_tools.options.community_file import read_rolling_calendar
from peakshift_tools.options.meter_flags import add_street_arguments, given_options, meter_options
from peakshift_tools.replaying.figures import MeterFigures
from peakshift_tools.replaying.outcome import Replay, replay
from peakshift_tools.replaying.phrases import counted
from peakshift_tools.replaying.recording import Recording, as_recording
from peakshift_tools.replaying.wording import WAYS
from peakshift_tools.scenarios.metered_street import read_homes
from peakshift_tools.settlement.charged_draw import check_intervals
from peakshift_tools.settlement.readings import ESTIMATES, MonthReadings
from peakshift_tools.settlement.usage import common_meters
from peakshift_tools.swarm.progress import progress_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_street_arguments(parser)
    add = parser.add_argument
    add("--members", type=Path, metavar="MEMBERS.csv", help="with the columns car, battery and solar")
    add("--out", type=Path, required=True, metavar="REPORT.html", help="the report for the meeting")
    add("--recording", type=Path, metavar="RECORDING.json", help="also write this, for `peakshift replay`")
    add(
        "--charging",
        type=Path,
        action="append",
        default=[],
        metavar="LOG",
        help="a charging log (repeatable)",
    )
    add("--from", dest="first_day", metavar="YYYY-MM-DD", help="the first day (default: the busiest weeks)")
    add("--days", type=int, metavar="N", help=f"how many days to replay (default: {USUAL_DAYS})")
    add("--yearly-cost", type=float, metavar="AMOUNT", help="of running Peakshift in one home")
    add("--check-cars", action="store_true", help="find how many cars Peakshift carries (slow)")
    add("--latitude", type=float, metavar="DEGREES", help="north, for panels that no meter file shows")
    add("--longitude", type=float, metavar="DEGREES", help="east")
    add("--estimate", choices=ESTIMATES, default="usual", help="what fills a gap in a file (default: usual)")


def run(args: argparse.Namespace) -> int:
    _check_arguments(args)
    street = _read_street(args)
    document = street.recording()
    recording = as_recording(document)
    for warning in street.warnings:  # before the long wait
        print(f"Warning: {warning}", file=sys.stderr)
    recording_json = msgspec.json.encode(document) + b"\n"
    if args.recording:  # it shows when people are at home
        write_output(args.recording, recording_json, SECRET)
    with (
        replay_with_departures(recording_json) if street.cars else nullcontext(lambda: None) as departures,
        progress_line(f"replaying {street.period.first_day} to {street.period.last_day}") as progress,
    ):
        replayed = _replay(recording, progress)
        with_departures = departures()
    capacity = None
    if recording.has_limit:
        with progress_line("counting cars") as progress:
            capacity = search_capacity(street, copes(recording, replayed.figures["peakshift"]), progress)
        if args.check_cars:
            capacity = narrow_capacity(street, capacity, _replay_cars)
    assessment = Assessment(street, replayed, capacity, args.yearly_cost, with_departures)
    write_output(args.out, assessment_page(assessment).encode())
    piped = any(path and is_standard_output(path) for path in (args.out, args.recording))
    print(_summary(assessment), file=sys.stderr if piped else sys.stdout)
    print(f"Wrote {args.out}, which states every assumption.", file=sys.stderr)
    return 0


def _check_arguments(args: argparse.Namespace) -> None:
    for flag, value, least, most in (
        ("--days", args.days, LEAST_DAYS, MOST_DAYS),
        ("--yearly-cost", args.yearly_cost, 0, 10**9),
        ("--latitude", args.latitude, -90, 90),
        ("--longitude", args.longitude, -180, 180),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(flag, f"is {value}", f"give a number from {least} to {most}")
    if (args.latitude is None) != (args.longitude is None):
        raise InputError("--latitude and --longitude", "belong together", "give both")
    inputs = [args.meters, args.settings, *_other_files(args)]
    for path, other in ((args.out, args.recording), (args.recording, args.out)):
        if path:
            if path.resolve().parent == args.meters.resolve():
                raise InputError(str(path), "would lie among the meter files", "write it to another folder")
            check_output(path, other, *inputs)


def _other_files(args: argparse.Namespace) -> list[Path | None]:
    return [args.members, args.prices, args.export_prices, *args.charging]


def _read_street(args: argparse.Namespace) -> AssessedStreet:
    first_day = _day(args.first_day)
    calendar = _read_calendar(args.settings)
    markets = past_markets(calendar, args.prices, args.export_prices)
    options = {"timezone": str(calendar.zone)} | given_options(args)
    meters = read_homes(args.meters, options, *_other_files(args))
    common = common_meters(args.common, args.main_meter, meters, args.meters)
    names = [name for name in meters if name not in common.names]
    if not names:
        raise InputError(str(args.meters), "holds no home's meter", "add the homes' files")
    listed = [Equipment(name, name) for name in names]
    if args.members:
        listed = read_equipment(args.members, names, common.names, calendar.wiring)
    drivers = {home.log or home.id for home in listed}
    log = read_charging_logs(args.charging, drivers, calendar.zone, meter_options(args))
    whole_street = [common.main] if common.main else list(meters)
    period = choose_days(meters, whole_street, calendar, markets, first_day, args.days)
    terms = terms_on(period, calendar, markets)
    readings = MonthReadings(meters, period.grid, period.zone, str(args.meters))
    if calendar.contract and calendar.contract.peak.minutes:
        check_intervals(readings, [common.main] if common.main else meters, calendar.contract.peak)
    usage = read_usage(readings, period, common, args.estimate)
    place = None if args.latitude is None else (args.latitude, args.longitude)
    return build_street(period, calendar, terms, usage, listed, log, place)


def _day(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError("--from", f"is {shown(text)}", "write a date like 2026-02-02") from None


def _read_calendar(path: Path) -> Calendar:
    calendar = read_rolling_calendar(path)
    if calendar.contract is None:
        fix = "add [community.supply] with the main fuse and any peak charge; an empty table will do"
        raise InputError(f"{path}: community: supply", "is missing, so there is no real bill to compare", fix)
    return calendar


def _replay(recording: Recording, progress: Callable[[float], None] | None) -> Replay:
    return replay(recording, hardware="real", cars="untold", progress=progress)


def _replay_cars(recording: Recording, cars: int) -> MeterFigures:
    with progress_line(f"replaying with {counted(cars, 'car')}") as progress:
        return _replay(recording, progress).figures["peakshift"]


def _summary(assessment: Assessment) -> str:
    table = wording.comparison(assessment)
    lines = [wording.setting(assessment), "", *aligned(table)]
    if assessment.capacity:
        carried = wording.cars_carried(assessment.capacity)
        lines += ["", "Cars that the connection can carry:"]
        width = max(len(row[0]) for row in table)
        lines += [f"{WAYS[way].ljust(width)}   {words}" for way, words in carried.items()]
    lines += ["", f"{wording.HEADLINES[assessment.verdict]}.", *wording.reasons(assessment)]
    return "\n".join([*lines, *wording.warnings(assessment)])

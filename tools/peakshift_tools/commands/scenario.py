"""`peakshift scenario`: write a scenario file."""

import argparse
import sys
from dataclasses import replace
from datetime import datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from peakshift.clock.zones import find_zone
from peakshift.errors import InputError, shown
from peakshift.files import check_output, write_output
from peakshift.grid import TimeGrid
from peakshift.site.calendar import ROLLING_SLOT_MINUTES
from peakshift.site.wiring import MAIN
from peakshift.study.scenario import parse_scenario
from peakshift.vectors import MAX_HOMES, MAX_SLOTS
from peakshift_tools.number_text import first_few
from peakshift_tools.options.meter_flags import add_meter_arguments, given_options

if TYPE_CHECKING:
    from peakshift_tools.scenarios.metered_street import Loads

_NAMED = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", metavar="KIND", required=True)
    paper = kinds.add_parser("paper", help="the paper's setting, for any size and seed")
    street = kinds.add_parser("street", help="an invented street with solar and every kind of device")
    meters = kinds.add_parser("meters", help="a home for each meter file in a folder")
    recording = kinds.add_parser("recording", help="invented days of a street, for `peakshift replay`")
    recording.add_argument("--days", type=int, default=7, metavar="N", help="how many (default: 7)")
    for kind, homes in ((paper, 50), (street, 30), (recording, 12)):
        add = kind.add_argument
        add("--homes", type=int, default=homes, metavar="N", help=f"how many homes (default: {homes})")
        add("--seed", type=int, default=0, metavar="S", help="the random seed (default: 0)")
    for kind in (street, meters):
        kind.add_argument(
            "--slot-minutes",
            type=int,
            choices=ROLLING_SLOT_MINUTES,
            default=30,
            help="a slot's length (default: 30)",
        )
    add = meters.add_argument
    add("folder", type=Path, metavar="FOLDER", help="or one file that holds several meters")
    add("--start", metavar="TIME", help="a local date or time (default: the day after the readings end)")
    add("--days", type=int, default=1, metavar="N", help="how many days to plan (default: 1)")
    add("--flexible", type=float, default=0.2, metavar="SHARE", help="of each slot's load (default: 0.2)")
    add("--settings", type=Path, metavar="SETTINGS.toml", help="the real contract, in place of the next two")
    add("--price", type=float, default=0.3, metavar="P", help="per kWh at the mean load (default: 0.3)")
    add("--base-price", type=float, default=0.1, metavar="P", help="per kWh at no load (default: 0.1)")
    add_meter_arguments(meters, needs_zone=True)
    for kind in (paper, street, meters, recording):
        kind.add_argument(
            "--out", type=Path, metavar="FILE", help="where to write (default: standard output)"
        )


def run(args: argparse.Namespace) -> int:
    if args.out:
        check_output(args.out, getattr(args, "folder", None), getattr(args, "settings", None))
    document = _metered(args) if args.kind == "meters" else _generated(args)
    data = msgspec.json.encode(document) + b"\n"
    if args.out:
        write_output(args.out, data)
    else:
        sys.stdout.buffer.write(data)
    return 0


def _generated(args: argparse.Namespace) -> dict[str, object]:
    if not 1 <= args.homes <= MAX_HOMES:
        raise InputError("--homes", f"is {args.homes}", f"give a number from 1 to {MAX_HOMES}")
    if args.seed < 0:
        raise InputError("--seed", f"is {args.seed}", "give 0 or more")
    if args.kind == "recording":
        from peakshift_tools.scenarios.recorded_street import recording_document

        if not 1 <= args.days <= 366:
            raise InputError("--days", f"is {args.days}", "give a number from 1 to 366")
        return recording_document(args.homes, args.days, args.seed)
    if args.kind == "street":
        from peakshift_tools.scenarios.street import street_document

        return street_document(args.homes, args.seed, args.slot_minutes)
    from peakshift_tools.paper_setting import paper_scenario

    return paper_scenario(args.homes, args.seed)


def _metered(args: argparse.Namespace) -> dict[str, object]:
    from peakshift_tools.scenarios.metered_street import loads_kwh, metered_scenario, read_homes

    zone = find_zone(args.timezone, "--timezone")
    most_days = (MAX_SLOTS * args.slot_minutes - 60) // (24 * 60)
    if not 1 <= args.days <= most_days:
        raise InputError("--days", f"is {args.days}", f"give a number from 1 to {most_days}")
    if not 0 <= args.flexible <= 1:
        raise InputError("--flexible", f"is {args.flexible:g}", "give a share from 0 to 1, such as 0.2")
    if not -1e6 < args.base_price < args.price < 1e6:
        problem = f"is {args.price:g}, and --base-price is {args.base_price:g}"
        raise InputError("--price", problem, "give a price per kWh that is above the base price")
    start = _start(args.start, zone) if args.start else None
    _protect_exports(args.out, args.folder)
    homes = read_homes(args.folder, given_options(args), args.out)
    if start is None:
        last = max(data.end for data in homes.values()).astimezone(zone) - timedelta(seconds=1)
        start = datetime.combine(last.date() + timedelta(days=1), time(), zone)
    minutes = ((start + timedelta(days=args.days)).timestamp() - start.timestamp()) / 60
    grid = TimeGrid(start, args.slot_minutes, round(minutes / args.slot_minutes))
    loads = {}
    said: dict[str, list[str]] = {}
    for name, data in homes.items():
        drawn_kwh, fed_kwh, forecast = loads_kwh(data, grid, zone)
        loads[name] = drawn_kwh, fed_kwh
        facts = [f"{grid.slots - forecast} slots are metered and {forecast} forecast.", *data.assumptions]
        if (data.interval_minutes or 0) > 60:
            facts.append("Readings are more than an hour apart, so the day's shape is not known.")
        for fact in facts:
            said.setdefault(fact, []).append(name)
    prices, price_notes = _prices(args, loads, grid)
    assumptions = [
        f"{args.flexible:.0%} of each slot's load can move (--flexible). Meter files do not show that.",
        *price_notes,
    ]
    print(f"Homes: {len(homes)}, from {start:%Y-%m-%d %H:%M}. Assumed:", *assumptions, file=sys.stderr)
    for fact, names in said.items():
        who = "Every home" if len(names) == len(homes) else first_few(list(map(shown, names)), _NAMED)
        print(f"{who}: {fact}", file=sys.stderr)
        assumptions.append(f"{who}: {fact.partition(' Otherwise')[0]}")
    document = metered_scenario(loads, grid, args.flexible) | prices | {"assumptions": assumptions}
    parse_scenario(document, str(args.folder))
    return document


def _prices(args: argparse.Namespace, loads: "Loads", grid: TimeGrid) -> tuple[dict[str, object], list[str]]:
    """The scenario's tariff and supply, and what is assumed in them."""
    from peakshift_tools.scenarios.metered_street import community_prices, invented_prices

    if args.settings is None:
        note = (
            f"The prices are invented: a kWh costs {args.price:g} at the mean load (--price) "
            f"and {args.base_price:g} at none. Give the real ones with --settings."
        )
        return invented_prices(loads, args.price, args.base_price), [note]
    from peakshift_tools.options.community_file import fetch_terms, read_any_calendar

    calendar = read_any_calendar(args.settings)
    if not calendar.rolling or calendar.slot_minutes != grid.slot_minutes:
        raise InputError(
            str(args.settings),
            f"is not for a street that runs from day to day in slots of {grid.slot_minutes:g} minutes",
            f"give --slot-minutes {calendar.slot_minutes:g}" if calendar.rolling else "remove its start",
        )
    if calendar.contract and calendar.contract.peak.circuit != MAIN:
        raise InputError(
            f"{args.settings}: community: supply: peak_circuit",
            "needs to know where each home hangs, which meter files do not say",
            "remove it, and give only the meter files of that circuit",
        )
    terms, estimated = fetch_terms(replace(calendar, fixed=grid), grid.start.timestamp())
    notes = [f"The market prices of {sum(estimated)} slots are estimates."] * any(estimated)
    return community_prices(terms), notes


def _start(text: str, zone: tzinfo) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or not 1990 <= moment.year <= 2100:
        raise InputError("--start", f"is {shown(text)}", "write 2026-01-12 or 2026-01-12T12:00")
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def _protect_exports(out: Path | None, folder: Path) -> None:
    """In the folder of meter files, only an earlier scenario may be replaced."""
    if out and out.is_file() and out.resolve().parent == folder.resolve():
        with out.open("rb") as file:
            if not file.read(20).startswith(b'{"format":'):
                raise InputError(str(out), "is one of the meter files", "write to another file")

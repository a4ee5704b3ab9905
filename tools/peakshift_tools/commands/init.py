"""`peakshift init`: write a starting agent file for the home behind a meter export, or for a garage."""

import argparse
import os
import sys
from pathlib import Path
from string import Template

import numpy as np
import tomli_w

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import check_output, is_standard_output, write_output
from peakshift.meter.data import MeterData
from peakshift.meter.reader import read_meter
from peakshift.tables.inquiry import flag
from peakshift_tools.garage.agent_file import as_toml, check_entries, garage_entries
from peakshift_tools.garage.bays import read_bay_list
from peakshift_tools.garage.report import garage_report
from peakshift_tools.garage.site_facts import (
    SITE_OPTIONS,
    add_site_arguments,
    check_circuits,
    read_site_facts,
)
from peakshift_tools.membership.authority import SECRET
from peakshift_tools.options.meter_flags import (
    add_meter_arguments,
    given_options,
    meter_options,
    print_assumptions,
)

_TEMPLATE = Path(__file__).with_name("starting_agent.toml.in")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, metavar="FILE", help="the home's meter export")
    text = "a garage's list, with the columns bay, charger, circuit, lines, driver and cards"
    source.add_argument("--bays", type=Path, metavar="BAYS.csv", help=text)
    parser.add_argument("--id", help="its name in its community (default: home, or garage)")
    parser.add_argument(
        "--out", type=Path, default=Path("agent.toml"), metavar="FILE", help="(default: agent.toml)"
    )
    add_site_arguments(parser)
    add_meter_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.out, args.file, args.bays)
    if args.out.is_file() and not is_standard_output(args.out):
        raise InputError(str(args.out), "already exists", "choose another name with --out, or remove it")
    given = Fields({} if args.id is None else {"--id": args.id}, "the command line")
    if args.bays:
        _start_garage(args, given.name("--id", "garage"))
    else:
        _start_home(args, given.name("--id", "home"))
    return 0


def _start_garage(args: argparse.Namespace, name: str) -> None:
    for option in given_options(args).keys() - {"timezone"}:
        fix = "leave it out; the building's meter is given with --main-meter"
        raise InputError(flag(option), "is for a meter export, and has no meaning with --bays", fix)
    facts = read_site_facts(args)
    bays = read_bay_list(args.bays, facts.wiring)
    check_circuits(facts, bays.circuits)
    entries = garage_entries(name, bays, facts, insecure=args.insecure)
    check_entries(entries, args.out)
    write_output(args.out, as_toml(entries).encode(), SECRET)  # cards, and the chargers' password
    print(*garage_report(bays, facts, entries, args.out), sep="\n", file=sys.stderr)


def _start_home(args: argparse.Namespace, name: str) -> None:
    for option in (option for option in SITE_OPTIONS if getattr(args, option)):
        raise InputError(flag(option), "has a meaning only with --bays", "set it in the written file instead")
    if args.timezone is None:
        raise InputError("--timezone", "is missing", "give the home's time zone, such as Europe/Berlin")
    data = read_meter(args.file, meter_options(args))
    folder = Path.cwd() if is_standard_output(args.out) else args.out.resolve().parent
    meter = {"file": _path_from(folder, args.file), **given_options(args)}
    write_output(args.out, _agent_file(name, meter, data).encode())
    print_assumptions(data)
    if (data.interval_minutes or 0) > 60:
        print("Readings are more than an hour apart, so the day's shape is not known.", file=sys.stderr)
    print(f"Wrote {args.out}. Add your prices and devices, then: peakshift agent {args.out}", file=sys.stderr)


def _path_from(folder: Path, file: Path) -> str:
    """Relative if the file lies in the agent's folder, so that the two can be moved together."""
    file = file.resolve()
    path = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
    if not file.is_file() or os.fsencode(path) != path.encode(errors="replace"):
        raise InputError(shown(path), "cannot be named in an agent's file", "save it under a plain name")
    return path


def _agent_file(name: str, meter: dict[str, object], data: MeterData) -> str:
    imported = data.imported
    mean_kw = float(np.nanmean(imported.energy_kwh)) * 60 / imported.interval_minutes
    facts = [
        f"It runs from {data.start:%Y-%m-%d} to {data.end:%Y-%m-%d}, with {mean_kw * 24:.1f} kWh a day.",
        *(f"Assumed: {assumption.partition(' Otherwise')[0]}" for assumption in data.assumptions),
    ]
    return Template(_TEMPLATE.read_text(encoding="utf-8")).substitute(
        id=tomli_w.dumps({"id": name}).strip(),
        timezone=tomli_w.dumps({"timezone": str(data.zone)}).strip(),
        facts="\n".join(f"# {fact}" for fact in facts),
        meter=tomli_w.dumps(meter).strip(),
    )

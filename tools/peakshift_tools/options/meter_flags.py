"""The flags that settle what a meter file leaves open, for every command that reads one."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from peakshift.clock.zones import find_zone
from peakshift.fields import Fields
from peakshift.meter.data import MeterData
from peakshift.meter.options import CHOICES, OPTION_FIELDS, MeterOptions, read_options
from peakshift.tables.inquiry import flag

_HELP = {
    "unit": "the unit of the readings",
    "date_order": "the order of day, month and year",
    "stamps": "which end of its interval a row's time is",
    "values": "whether readings are amounts per interval or a running counter",
    "decimal": "the decimal mark in a number such as 1,234",
    "clock": "what times without an offset follow: the wall clock, winter time all year, or UTC",
    "production": "whether a column of production is the export, is taken off the home's use, or is left out",
}


def add_meter_arguments(parser: argparse.ArgumentParser, *, needs_zone: bool = False) -> None:
    parser.add_argument(
        "--timezone", metavar="ZONE", required=needs_zone, help="the home's time zone, such as Europe/Berlin"
    )
    group = parser.add_argument_group("where a file leaves something open")
    for option, choices in CHOICES.items():
        spellings = {choice.lower(): choice for choice in choices}
        group.add_argument(
            flag(option),
            choices=choices,
            type=lambda word, spellings=spellings: spellings.get(word.lower(), word),  # type: ignore[misc]
            help=_HELP[option],
        )
    for direction in ("import", "export"):
        option = f"{direction}_columns"
        text = f"a column or register that is {direction}; repeat it to add several"
        group.add_argument(flag(option), dest=option, action="append", metavar="NAME", help=text)
    group.add_argument("--meter", metavar="NAME", help="the meter to read, in a file that holds several")


def add_street_arguments(parser: argparse.ArgumentParser) -> None:
    """For the commands that read a whole street's meters beside its settings."""
    add = parser.add_argument
    add("meters", type=Path, metavar="METERS", help="a folder with a meter file for each home, or one file")
    add("--settings", type=Path, required=True, metavar="SETTINGS.toml", help="any file with a [community]")
    add("--prices", type=Path, metavar="FILE", help="past market prices, in place of their source")
    add("--export-prices", type=Path, metavar="FILE", help="the same for a market price of export")
    add("--common", action="append", default=[], metavar="ID", help="a meter of common load (repeatable)")
    add("--main-meter", metavar="ID", help="the street's meter; what the others leave of it is common load")
    add_meter_arguments(parser)


def given_options(args: argparse.Namespace) -> dict[str, object]:
    """The flags that were given, as the fields of a TOML table."""
    if args.timezone is not None:
        find_zone(args.timezone, "--timezone")
    return {option: value for option in OPTION_FIELDS if (value := getattr(args, option)) is not None}


def meter_options(args: argparse.Namespace) -> MeterOptions:
    return replace(read_options(Fields(given_options(args), "the command line")), as_flags=True)


def print_assumptions(data: MeterData) -> None:
    for assumption in data.assumptions:
        print(f"Assumed: {assumption}", file=sys.stderr)

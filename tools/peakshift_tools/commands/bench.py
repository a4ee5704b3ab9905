"""`peakshift bench`."""

import argparse
import importlib
import sys
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import suggest
from peakshift_tools.benchmarks.measure import Figure

NAMES = (
    "rounds",
    "growth",
    "solve",
    "jobs",
    "wish",
    "exchange",
    "processes",
    "devices",
    "street",
    "book",
    "household",
    "chargers",
    "meters",
    "reading",
    "masking",
    "leaks",
    "replay",
    "assess",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument(
        "--scenario",
        type=Path,
        action="append",
        default=[],
        metavar="SCENARIO.json",
        help="count rounds on this file instead of the built-in neighbourhoods; repeatable",
    )
    parser.add_argument(
        "--recording",
        type=Path,
        action="append",
        default=[],
        metavar="RECORDING.json",
        help="also time a replay of this file; repeatable",
    )
    parser.add_argument(
        "--release-2",
        type=Path,
        metavar="CHECKOUT",
        help="run `jobs`, and `replay` of each --recording, with this checkout of release 2 as well",
    )


def run(args: argparse.Namespace) -> int:
    for name in args.names:
        if name not in NAMES:
            raise InputError("bench", f"{shown(name)} is not a benchmark", suggest(name, NAMES))
    if args.release_2 and not (args.release_2 / "tools" / "peakshift_tools").is_dir():
        raise InputError(
            str(args.release_2), "is not a checkout of Peakshift", "give the folder with its README"
        )
    print("| what | measured | baseline | target | met |\n|---|---|---|---|---|")
    arguments = {
        "rounds": [args.scenario],
        "jobs": [args.release_2],
        "replay": [args.recording, args.release_2],
    }
    for name in args.names or NAMES:
        print(f"running {name}", file=sys.stderr)
        try:
            module = importlib.import_module(f"peakshift_tools.benchmarks.{name}")
            figures: list[Figure] = module.run(*arguments.get(name, ()))
        except ModuleNotFoundError as error:
            raise InputError(
                f"bench {name}", f"needs {error.name}", "install Peakshift with its `bench` extra"
            ) from None
        for figure in figures:
            met = {True: "yes", False: "**no**", None: ""}[figure.met]
            print(
                f"| {figure.what} | {figure.measured} | {figure.baseline} | {figure.target} | {met} |",
                flush=True,
            )
    return 0

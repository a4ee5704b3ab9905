"""`peakshift solve`: the equilibrium or the least total cost, computed centrally."""

import argparse
import gc
from pathlib import Path

from peakshift.fields import Fields
from peakshift.site.terms import DEFAULT_GAP, DEFAULT_SUPPLY_GAP, LEAST_GAP
from peakshift.study.central import solve
from peakshift.study.scenario import load_scenario
from peakshift_tools.terminal.outcome import add_output_arguments, check_outputs, finish


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a scenario file")
    parser.add_argument(
        "--social", action="store_true", help="find the least total cost instead of the equilibrium"
    )
    parser.add_argument(
        "--gap",
        type=float,
        help="the largest error that counts as converged; the solver aims far lower "
        f"(default: {DEFAULT_GAP:g}, or {DEFAULT_SUPPLY_GAP:g} with a supply)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="decides how on/off choices are rounded (default: 0)"
    )
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    Fields({"--gap": args.gap}, "solve").number("--gap", DEFAULT_GAP, least=LEAST_GAP, most=1)
    check_outputs(args, args.scenario)
    # A large file is millions of objects and no cycles. Searching them for cycles would outlast the solve.
    gc.disable()
    try:
        return finish(solve(load_scenario(args.scenario), args.social, gap=args.gap, seed=args.seed), args)
    finally:
        gc.enable()

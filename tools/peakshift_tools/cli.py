"""The `peakshift` command. Only the chosen command's module is imported, which keeps an agent small."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from peakshift.errors import InputError
from peakshift_tools.exit_status import BAD_INPUT, INTERRUPTED

COMMANDS = {
    "swarm": "run a neighbourhood as real processes on this machine",
    "simulate": "run the same agents in virtual time, with faults if you like",
    "replay": "live through recorded weeks, and compare the bill with simpler ways",
    "solve": "compute the equilibrium or the least total cost centrally",
    "scenario": "write a scenario file",
    "meter": "read a utility's meter export",
    "init": "write a starting agent file from a meter export, or from a garage's list of bays",
    "tariff": "show the prices that a community's settings give",
    "agent": "run one home",
    "coordinator": "run the optional coordinator",
    "assess": "find out from meter files whether Peakshift is worth it for a street",
    "community": "create a community's authority; enrol, renew and revoke members",
    "deploy": "write a folder for each home of a street",
    "collect": "gather a result file from running agents",
    "settle": "bill each home for a month of metered energy, or each driver for her charging",
    "doctor": "check an agent's or coordinator's set-up",
    "check-charger": "prove an OCPP charger with a car plugged in",
    "backup": "save a member, or an organiser's folder, as one private file",
    "restore": "lay a backup out in a folder",
    "paper": "redraw the paper's figures",
    "bench": "run the benchmarks",
}


def main(argv: Sequence[str] | None = None) -> int:
    # A home's arrays are tiny: a pool of BLAS threads would cost memory and start-up time for nothing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a home's name may lie outside the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="peakshift", description="Homes agree on when to use electricity.")
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
            )
            if words[:1] == [name]:
                module = importlib.import_module(f"peakshift_tools.commands.{name.replace('-', '_')}")
                module.add_arguments(command)
                command.set_defaults(run=module.run)
        args = parser.parse_args(words)
        if args.version:
            from importlib.metadata import version

            print("peakshift", version("peakshift"))
            return 0
        if args.command is None:
            parser.print_help(sys.stderr)
            return BAD_INPUT
        status: int = args.run(args)
    except InputError as error:
        print(f"peakshift: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("peakshift: interrupted before the end", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status

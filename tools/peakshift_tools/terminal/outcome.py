"""How `solve`, `simulate` and `swarm` end: the files, the summary and the exit status."""

import argparse
import atexit
import gc
import os
import sys
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import check_output, is_standard_output, write_output
from peakshift.study.result import Result
from peakshift_tools.exit_status import NOT_CONVERGED
from peakshift_tools.terminal.summary import print_summary


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="RESULT.json", help="write every plan and bill")
    group.add_argument("--report", type=Path, metavar="REPORT.html", help="write a report for people")
    group.add_argument("--csv", type=Path, metavar="PLANS.csv", help="write the plans for a spreadsheet")


def check_outputs(args: argparse.Namespace, *inputs: str | Path | None) -> None:
    """Fail before the run if an output cannot be written, or would replace an input or another output."""
    taken = [Path(path) for path in inputs if path is not None]
    for path in _outputs(args):
        check_output(path, *taken)
        taken.append(path)


def finish(result: Result, args: argparse.Namespace) -> int:
    """Write what the user asked for and print the summary. Returns the exit status."""
    atexit.register(gc.freeze)  # a last search for cycles would only delay the exit
    failures: list[InputError] = []
    for path, write in ((args.out, Result.save), (args.csv, _write_csv), (args.report, _write_report)):
        try:
            if path is not None:
                write(result, path)
        except InputError as error:  # one full disk must not cost the other files and the summary
            failures.append(error)
    piped = any(is_standard_output(path) and str(path) != os.devnull for path in _outputs(args))
    print_summary(result, sys.stderr if piped else sys.stdout)
    if failures:
        raise failures[0]
    return 0 if result.converged else NOT_CONVERGED


def _outputs(args: argparse.Namespace) -> list[Path]:
    return [path for path in (args.out, args.csv, args.report) if path is not None]


def _write_csv(result: Result, path: Path) -> None:
    from peakshift.study.plans_csv import plans_csv

    write_output(path, plans_csv(result))


def _write_report(result: Result, path: Path) -> None:
    from peakshift_tools.report import write_report

    write_report(result, path)

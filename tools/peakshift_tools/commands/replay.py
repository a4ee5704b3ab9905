"""`peakshift replay`."""

import argparse
import sys
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import check_output, is_standard_output
from peakshift.site.terms import MODES
from peakshift_tools.number_text import aligned
from peakshift_tools.replaying import wording
from peakshift_tools.replaying.conditions import CARS, HARDWARE
from peakshift_tools.replaying.outcome import MOST_OUTAGES, replay
from peakshift_tools.replaying.phrases import counted
from peakshift_tools.replaying.recording import as_recording
from peakshift_tools.scenarios.recorded_street import recording_document
from peakshift_tools.swarm.progress import progress_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", type=Path, nargs="?", metavar="RECORDING.json", help="default: the built-in example"
    )
    parser.add_argument("--out", type=Path, metavar="REPLAY.json", help="write what each device drew")
    parser.add_argument("--report", type=Path, metavar="REPORT.html", help="write a page to pass around")
    parser.add_argument("--mode", choices=MODES, default=MODES[0])
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument(
        "--outages", type=int, default=0, metavar="K", help="crashes, partitions and losses of the meter"
    )
    parser.add_argument(
        "--hardware",
        choices=HARDWARE,
        help="real: slow cars and late meters (default: ideal for a recording of format 1, else real)",
    )
    parser.add_argument(
        "--cars",
        choices=CARS,
        help="what a driver gives: need and departure, the departure, or nothing "
        "(default: told for a recording of format 1, else untold)",
    )


def run(args: argparse.Namespace) -> int:
    for flag, value, most in (("--seed", args.seed, 10**15), ("--outages", args.outages, MOST_OUTAGES)):
        if not 0 <= value <= most:
            raise InputError(flag, f"is {value}", f"give a number from 0 to {most}")
    if args.out:
        check_output(args.out, args.recording)
    if args.report:
        check_output(args.report, args.recording, args.out)
    recording = as_recording(args.recording or recording_document())
    with progress_line(f"replaying {counted(recording.days, 'day')}") as progress:
        result = replay(
            recording,
            mode=args.mode,
            seed=args.seed,
            outages=args.outages,
            hardware=args.hardware,
            cars=args.cars,
            progress=progress,
        )
    if args.out:
        result.write(args.out)
    if args.report:
        from peakshift_tools.replaying.report import write_replay_report

        write_replay_report(result, args.report)
    table = [wording.headings(result), *wording.rows(result)]
    lines = [wording.setting(result), "", *aligned(table)]
    lines += ["", f"{wording.headline(result)}.", *wording.findings(result)]
    piped = any(path and is_standard_output(path) for path in (args.out, args.report))
    print("\n".join(lines), file=sys.stderr if piped else sys.stdout)
    return 0

"""`peakshift restore`: lay a backup out in a folder."""

import argparse
from pathlib import Path

from peakshift_service.logs import printable
from peakshift_tools.backups.archive import unpack
from peakshift_tools.backups.restoring import lay_out
from peakshift_tools.number_text import quantity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="from `peakshift backup`")
    text = "nothing in it is overwritten"
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help=text)


def run(args: argparse.Namespace) -> int:
    backup = unpack(args.archive)
    lay_out(backup, args.out)
    lines = [f"Restored {quantity(len(backup.files), 'file')} in {args.out}."]
    lines += [
        f"The service had {args.out / name} at {place}. If it still looks there, move it before you start."
        for name, place in backup.elsewhere.items()
        if (args.out / name).resolve() != Path(place).absolute()
    ]
    if backup.settings:
        lines.append(f"Stop the old machine, if it still runs. Then start {args.out / backup.settings}.")
    print(*map(printable, lines), sep="\n")
    return 0

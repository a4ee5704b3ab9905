"""`peakshift backup`: put a member, or an organiser's folder, into one private file."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import check_output, write_output
from peakshift_service.store.records import BACKUP_STAMP
from peakshift_tools.backups.archive import is_backup, pack
from peakshift_tools.backups.gathering import gather
from peakshift_tools.number_text import quantity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "an agent's or coordinator's file, whose service may be running; or an organiser's folder"
    parser.add_argument("source", type=Path, metavar="FILE", help=text)
    text = "such as garage.tar.gz; an earlier backup there is replaced"
    parser.add_argument("--out", type=Path, required=True, metavar="ARCHIVE", help=text)


def run(args: argparse.Namespace) -> int:
    out: Path = args.out
    check_output(out)
    if out.is_file() and out.stat().st_size and not is_backup(out):
        raise InputError(str(out), "exists, and is not a backup", "write to another file")
    backup = gather(args.source)
    write_output(out, pack(backup), 0o600)
    for folder in backup.state_folders:
        with suppress(InputError):  # a backup matters most when the disk can no longer be written
            write_output(folder / BACKUP_STAMP, b"", 0o600)
    count = quantity(len(backup.files), "file")
    print(f"Wrote {out} with {count}. It holds keys: keep it private, on another machine.", file=sys.stderr)
    return 0

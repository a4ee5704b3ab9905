"""Lays a backup out again, all of it or nothing, and over nothing."""

import os
import tempfile
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import sync_folder, write_atomically
from peakshift_tools.backups.archive import Backup


def lay_out(backup: Backup, folder: Path) -> None:
    """Raises `InputError`."""
    # No folder is merged into either: records of two times would pass for one member's state.
    tops = {name.partition("/")[0] for name in backup.files}
    for top in sorted(tops):
        if os.path.lexists(folder / top):
            raise InputError(str(folder / top), "exists already", "restore into a new folder")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".restoring-", dir=folder) as draft:
            _write(backup, Path(draft))
            # The settings come last, so that a supervisor cannot start the member without its state.
            for top in sorted(tops, key=lambda top: top == backup.settings):
                Path(draft, top).rename(folder / top)
        sync_folder(folder)
    except OSError as error:
        fix = "choose a folder that you may write to, on a disk with room"
        raise InputError(str(folder), f"cannot be written ({error.strerror})", fix) from None


def _write(backup: Backup, draft: Path) -> None:
    for name, file in backup.files.items():
        for parent in reversed(Path(name).parents):
            (draft / parent).mkdir(0o700, exist_ok=True)
        write_atomically(draft / name, file.data, file.mode)

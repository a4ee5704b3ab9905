"""Disk space that is held back for the charging sessions, on which bills rest."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from peakshift_service.store.saving import LEAST_FREE_BYTES

RESERVE_BYTES = 8 << 20
_PART_BYTES = 256 << 10
"""Given up a part at a time, since whatever has filled the disk takes the rest of each."""


class DiskReserve:
    """Its methods block, and raise nothing: a disk that cannot be written has a warning of its own."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"

    def refill(self) -> None:
        with suppress(OSError), self._path.open("ab") as file:
            missing = RESERVE_BYTES - file.tell()
            if missing > 0 and shutil.disk_usage(self._path).free > missing + LEAST_FREE_BYTES:
                file.write(bytes(missing))

    def release(self) -> bool:
        """Returns whether there was any left."""
        with suppress(OSError):
            if size := self._path.stat().st_size:
                os.truncate(self._path, max(size - _PART_BYTES, 0))
                return True
        return False

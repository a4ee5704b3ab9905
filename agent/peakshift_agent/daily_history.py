"""The days that have ended: one small file each, written once."""

from collections.abc import Iterator
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import read_bytes, write_atomically
from peakshift.home.state import decode, encode
from peakshift.home.views.history import KEEP_DAYS, DayRecord

_MAX_DAY_BYTES = 1 << 22


def file_name(day: DayRecord) -> str:
    """Two fixed horizons from noon to noon share a date, so a day that starts late says when."""
    if day.joining:
        return f"{day.date}.json"
    late = "".join(f"T{start:%H%M}" for start in day.starts[:1] if start.hour or start.minute)
    return f"{day.date}{late}.json"


class HistoryFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.unreadable: list[str] = []
        """The files that the latest reading had to leave out."""

    def add(self, day: DayRecord) -> None:
        """Raises `OSError`."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(self.folder / file_name(day), encode(day), 0o600)
        for path in self._paths()[:-KEEP_DAYS]:
            path.unlink()

    def days(self) -> Iterator[DayRecord]:
        self.unreadable = []
        for path in self._paths():
            try:
                yield decode(read_bytes(path, _MAX_DAY_BYTES), DayRecord)
            except (InputError, ValueError):
                self.unreadable.append(path.name)

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob("????-??-??*.json"))

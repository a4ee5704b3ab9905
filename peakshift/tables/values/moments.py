"""The times in a whole column, read without parsing each cell anew."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from peakshift.tables.values.cells import Cells, Indices, Mask, numbered, split_chunk
from peakshift.tables.values.times import CellTime, numeric_time, read_cell_time
from peakshift.vectors import Vector

_AS_SHAPE = bytes.maketrans(b"123456789", b"000000000")
_CLOCK = re.compile(
    rb"(?:(?<![0:+-])00?:|(?<=0[ T])00?\.(?=00(?:\.00)?(?: |$)))(00)(?:[:.](00)(?:[.,](0{1,9}))?)?(?!0)"
)
"""In a cell's shape: the minutes, seconds and fraction of a time of day, but not of an offset."""
_UNIX = re.compile(r"1\d{9}(?:\d{3})?(?:\.\d{1,9})?")


@dataclass(frozen=True, eq=False)
class ColumnTimes:
    """A column's cells with their minutes and seconds set to zero, which leaves few that differ."""

    hours: list[str]
    """Each such text once."""
    moments: list[CellTime | None]
    """What each of them says, if it is a time."""
    codes: NDArray[np.int32]
    """Each row's place in `hours`."""
    past_s: Vector
    """The minutes and seconds that were taken out of each row's time."""
    end_past_s: Vector | float
    """The same for the end of a range."""

    @property
    def timed(self) -> Mask:
        return np.array([moment is not None for moment in self.moments], np.bool_)[self.codes]

    def at(self, rows: Indices) -> "ColumnTimes":
        is_used = np.zeros(len(self.hours), np.bool_)
        is_used[self.codes[rows]] = True
        return ColumnTimes(
            list(compress(self.hours, is_used)),
            list(compress(self.moments, is_used)),
            (np.cumsum(is_used, dtype=np.int32) - 1)[self.codes[rows]],
            self.past_s[rows],
            self.end_past_s if isinstance(self.end_past_s, float) else self.end_past_s[rows],
        )

    def of_rows(self, values: list[float]) -> Vector:
        """For each row, the value that goes with its hour."""
        return np.array(values, dtype=np.float64)[self.codes]

    def first_row(self, hour: int) -> int:
        return int((self.codes == hour).argmax())


def split_hours(cells: Cells) -> ColumnTimes:
    hours: dict[str, int] = {}
    codes = np.zeros(len(cells), np.int32)
    past_s = np.zeros(len(cells))
    end_past_s: Vector | float = 0.0
    done = 0
    for chunk in cells.chunks():
        shapes: dict[bytes, int] = {}
        shape_of = numbered(chunk.translate(_AS_SHAPE).split(b"\n")[:-1], shapes)
        data = np.frombuffer(chunk, np.uint8).copy()
        sizes = np.array([len(shape) + 1 for shape in shapes])[shape_of]
        starts = np.cumsum(sizes) - sizes
        places = np.array([_clock_places(shape) for shape in shapes])
        rows = slice(done, done + len(sizes))
        past_s[rows] = _take_out(data, starts, places[shape_of, 0])
        if places[:, 1].any():
            end_past_s = np.zeros(len(cells)) if isinstance(end_past_s, float) else end_past_s
            end_past_s[rows] = _take_out(data, starts, places[shape_of, 1])
        codes[rows] = numbered(split_chunk(data.tobytes()), hours)
        done += len(sizes)
    return ColumnTimes(list(hours), list(map(read_cell_time, hours)), codes, past_s, end_past_s)


@lru_cache(maxsize=256)
def _clock_places(shape: bytes) -> list[tuple[int, int, int, int]]:
    """For a cell's first two times: where minutes, seconds and fraction begin, and the fraction's size."""
    found = [
        (clock.start(1), max(clock.start(2), 0), max(clock.start(3), 0), len(clock[3] or ""))
        for clock in _CLOCK.finditer(shape[:100])
    ]
    return [*found, (0, 0, 0, 0), (0, 0, 0, 0)][:2]


def _take_out(data: NDArray[np.uint8], starts: NDArray[np.intp], places: NDArray[np.intp]) -> Vector:
    """Set minutes and seconds to zero in `data`, and give what they were. 60 or more stay, to be refused."""
    past_s = np.zeros(len(starts))

    def take(rows: Mask, at: NDArray[np.intp], worth_s: float) -> None:
        past_s[rows] += (data[at[rows]] - ord("0")) * worth_s
        data[at[rows]] = ord("0")

    for part, unit_s in ((0, 60.0), (1, 1.0)):
        at = starts + places[:, part]
        rows = (places[:, part] > 0) & (data[at] < ord("6"))
        take(rows, at, 10 * unit_s)
        take(rows, at + 1, unit_s)
    for digit in range(places[:, 3].max()):
        take(places[:, 3] > digit, starts + places[:, 2] + digit, 10.0 ** -(digit + 1))
    return past_s


def with_numeric_times_spelt(cells: Cells) -> Cells:
    """ISO text in place of each number that may be a time."""
    return Cells.of(text for chunk in cells.chunks() for text in _spelt(split_chunk(chunk)))


def _spelt(texts: list[str]) -> list[str]:
    if not all(map(_UNIX.fullmatch, texts)):
        return [numeric_time(text) or text for text in texts]
    numbers = np.array(texts, dtype=np.float64)
    milliseconds = np.round(np.where(numbers < 1e11, numbers * 1000, numbers)).astype("datetime64[ms]")
    whole = not (milliseconds.astype(np.int64) % 1000).any()
    spelt: list[str] = np.datetime_as_string(milliseconds, "s" if whole else "ms", "UTC").tolist()
    return spelt

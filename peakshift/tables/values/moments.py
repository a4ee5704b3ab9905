"""The times in a whole column, read without parsing each cell anew."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peakshift.tables.values.cells import Cells, Indices, Mask, Shapes, numbered_lines, split_chunk
from peakshift.tables.values.times import CellTime, numeric_time, read_cell_time
from peakshift.vectors import Vector

_CLOCK = re.compile(
    rb"(?:(?<![0:+-])00?:|(?<=0[ T])00?\.(?=00(?:\.00)?(?: |$)))(00)(?:[:.](00)(?:[.,](0{1,9}))?)?(?!0)"
)
"""In a cell's shape: the minutes, seconds and fraction of a time of day, but not of an offset."""
_PLAIN_INSTANT = re.compile(
    rb"0{1,4}[-./]00?[-./]0{1,4}(?:T|,? (?!.*-))(00):00(?::00(?:[.,]0{1,9})?)?(?:Z|[-+]00:?00)?"
)
"""A shape whose hour bears on nothing else, as it does beside AM or in what may be a range."""
_UNIX = re.compile(r"1\d{9}(?:\d{3})?(?:\.\d{1,9})?")


@dataclass(frozen=True, eq=False)
class ColumnTimes:
    """A column's cells with their minutes and seconds set to zero, and plain hours too. Then few differ."""

    hours: list[str]
    """Each such text once."""
    moments: list[CellTime | None]
    """What each of them says, if it is a time."""
    codes: NDArray[np.int32]
    """Each row's place in `hours`."""
    past_s: Vector
    """What was taken out of each row's time."""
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
    hours: dict[bytes, int] = {}
    codes = np.zeros(len(cells), np.int32)
    past_s = np.zeros(len(cells))
    end_past_s: Vector | float = 0.0
    done = 0
    for chunk in cells.chunks():
        shapes = Shapes(chunk)
        data = np.frombuffer(chunk, np.uint8).copy()
        rows = slice(done, done + len(shapes.codes))
        clocks = [_clock_places(shape) for shape in shapes.texts]
        for start in {each[0] for each in clocks if each}:
            own = _rows_of([each[:1] == (start,) for each in clocks], shapes)
            past_s[rows][own] = _take_out(data, shapes.starts[own], start)
        for end in {each[1] for each in clocks if each[1:]}:
            own = _rows_of([each[1:] == (end,) for each in clocks], shapes)
            end_past_s = np.zeros(len(cells)) if isinstance(end_past_s, float) else end_past_s
            end_past_s[rows][own] = _take_out(data, shapes.starts[own], end)
        codes[rows] = numbered_lines(data.tobytes(), hours)
        done = rows.stop
    texts = [hour.decode() for hour in hours]
    return ColumnTimes(texts, list(map(read_cell_time, texts)), codes, past_s, end_past_s)


def _rows_of(are_wanted: list[bool], shapes: Shapes) -> Mask | slice:
    return slice(None) if all(are_wanted) else np.array(are_wanted).take(shapes.codes)


class _ClockPlaces(NamedTuple):
    """Where in a cell each part of a time begins. -1 for one that it lacks, or that must stay."""

    hour: int
    minute: int
    second: int
    fraction: int
    fraction_size: int


@lru_cache(maxsize=256)
def _clock_places(shape: bytes) -> tuple[_ClockPlaces, ...]:
    """Of a cell's first two times."""
    hour = plain.start(1) if (plain := _PLAIN_INSTANT.fullmatch(shape)) else -1
    return tuple(
        _ClockPlaces(hour, clock.start(1), clock.start(2), clock.start(3), len(clock[3] or ""))
        for clock in _CLOCK.finditer(shape[:100])
    )[:2]


def _take_out(data: NDArray[np.uint8], starts: NDArray[np.intp], places: _ClockPlaces) -> Vector:
    """Set those parts to zero in `data`, and give what they were. What no clock shows stays, to be judged."""
    past_s = np.zeros(len(starts))
    for place, unit_s, count in (
        (places.hour, 3600.0, 24),
        (places.minute, 60.0, 60),
        (places.second, 1.0, 60),
    ):
        if place >= 0:
            tens, ones = data[place:], data[place + 1 :]
            found = (tens.take(starts) - ord("0")) * 10 + (ones.take(starts) - ord("0"))
            fits = found < count
            past_s += (found * fits) * unit_s
            tens[starts[fits]] = ones[starts[fits]] = ord("0")
    for digit in range(places.fraction_size):
        at = starts + (places.fraction + digit)
        past_s += (data[at] - ord("0")) * 10.0 ** -(digit + 1)
        data[at] = ord("0")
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

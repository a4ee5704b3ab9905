"""The numbers in whole columns, with one decimal mark for all of a column's cells."""

import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from peakshift.errors import shown
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, Shapes, gathered, split_chunk
from peakshift.tables.values.numbers import decimal_mark, split_number, to_float
from peakshift.vectors import Vector

_PREFIXES = {"k": 1e3, "M": 1e6}
_PLAIN = {mark: re.compile(rf"-?0{{1,15}}(?:[{mark}](0{{1,20}}))?".encode()) for mark in ".,"}
"""The shape of a number."""
_EXACT_DIGITS = 15
"""A whole number of so many is exact as a float, so one division rounds as reading its text does."""


@dataclass(frozen=True)
class NumberStyle:
    """How one column writes its numbers."""

    mark: str
    unit: str | None = None
    """The unit in its cells, if they have one. Cells with another prefix are converted to it."""

    def value(self, cell: str) -> float:
        """NaN for a cell that is no number."""
        return _value(cell, self.mark, self.unit)

    def values(self, cells: Cells) -> Vector:
        """As `value`, for each cell. Plain numbers, which most are, are converted in bulk."""
        return np.concatenate([np.zeros(0), *map(self._of_chunk, cells.chunks())])

    def _of_chunk(self, chunk: bytes) -> Vector:
        shapes = Shapes(chunk)
        values = np.zeros(len(shapes.codes))
        order = np.argsort(shapes.codes, kind="stable")
        ends = np.bincount(shapes.codes).cumsum().tolist()
        for shape, (first, last) in zip(shapes.texts, pairwise([0, *ends]), strict=True):
            rows = order[first:last]
            cells = gathered(chunk, shapes.starts[rows], len(shape) + 1).tobytes()
            if plain := _PLAIN[self.mark].fullmatch(shape):
                values[rows] = _plain_values(cells, shape, len(plain[1] or ""))
            else:
                values[rows] = list(map(self.value, split_chunk(cells)))
        return values


def _plain_values(cells: bytes, shape: bytes, decimals: int) -> Vector:
    places = [at for at, char in enumerate(shape) if char == ord("0")]
    if len(places) > _EXACT_DIGITS:
        return np.array(list(map(float, cells.replace(b",", b".").split())))
    data = np.frombuffer(cells, np.uint8).reshape(-1, len(shape) + 1)
    values: Vector = np.zeros(len(data))
    for place in places:
        values *= 10
        values += data[:, place] - ord("0")
    values /= -(10**decimals) if shape.startswith(b"-") else 10**decimals
    return values


@lru_cache(maxsize=8192)
def _value(cell: str, mark: str, unit: str | None) -> float:
    found = split_number(cell)
    value = to_float(found[0], mark) if found else None
    if found is None or value is None or not abs(value) < 1e15:
        return np.nan
    if found[1] and unit:
        value *= _PREFIXES.get((headings.unit_in(found[1]) or unit)[0], 1) / _PREFIXES.get(unit[0], 1)
    return value


class NumberStyles:
    """Finds each column's style. The other columns help where one does not show its decimal mark."""

    def __init__(self, columns: list[Column], inquiry: Inquiry) -> None:
        self._inquiry = inquiry
        self._numbers = {
            column: [found for cell in column.cells.examples() if (found := split_number(cell))]
            for column in columns
        }

    def doubtful(self, column: Column) -> str | None:
        """A number such as 1,234, if neither the user nor any other number says what its mark is."""
        if self._inquiry.options.decimal or len(self._marks(column)) == 1:
            return None
        numbers = (digits for digits, _ in self._numbers[column])
        return next((each for each in numbers if not decimal_mark(each) and re.search("[.,]", each)), None)

    def shown_by(self, column: Column) -> NumberStyle:
        """The style as far as the user or the numbers show it. It says nothing, and asks nothing."""
        asked = self._inquiry.options.decimal
        is_comma = asked == "comma" if asked else self._marks(column) == {","}
        units = {headings.unit_in(unit) for _, unit in self._numbers[column] if unit}
        return NumberStyle("," if is_comma else ".", min(filter(None, units), default=None))

    def settled(self, column: Column) -> NumberStyle:
        """The style of a column that will be used. What is in doubt is said or asked."""
        style = self.shown_by(column)
        doubtful = self.doubtful(column)
        if doubtful is None:
            if style.mark == ",":
                self._inquiry.note("decimal commas")
            return style
        problem = f"does not show whether {shown(doubtful)} under {shown(column.name)} has decimals"
        # Thousands are likely beside plain hundreds, and in watts.
        if (
            self._marks(column)
            or any(len(digits) == 3 and digits.isdigit() for digits, _ in self._numbers[column])
            or headings.unit_in(column.name) in ("W", "Wh")
        ):
            raise self._inquiry.question(problem, "decimal", "point", "comma")
        mark = doubtful[-4]
        what = f"Numbers such as {doubtful} under {shown(column.name)} are read as having three decimals"
        marks = ("comma", "point") if mark == "," else ("point", "comma")
        self._inquiry.guess(what, problem, "decimal", *marks)
        return NumberStyle(mark, style.unit)

    def _marks(self, column: Column) -> set[str]:
        def marks_in(*columns: Column) -> set[str]:
            return {
                mark
                for each in columns
                for digits, _ in self._numbers[each]
                if (mark := decimal_mark(digits))
            }

        return marks_in(column) or marks_in(*self._numbers)

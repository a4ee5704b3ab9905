"""The numbers in whole columns, with one decimal mark for all of a column's cells."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from peakshift.errors import shown
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, numbered, split_chunk
from peakshift.tables.values.numbers import decimal_mark, split_number, to_float
from peakshift.vectors import Vector

_PREFIXES = {"k": 1e3, "M": 1e6}
_NOT_PLAIN = {
    mark: re.compile(rf"\n(?!-?[0-9]{{1,15}}(?:[{mark}][0-9]{{1,20}})?\n)([^\n]*)(?=\n)") for mark in ".,"
}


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
        """As `value`, for each cell. Plain numbers, which most are, are converted in bulk, each once."""
        values = np.zeros(len(cells))
        done = 0
        for chunk in cells.chunks():
            distinct: dict[str, int] = {}
            codes = numbered(split_chunk(chunk), distinct)
            text = "\n".join(["", *distinct, ""])
            text = _NOT_PLAIN[self.mark].sub(lambda odd: f"\n{self.value(odd[1])!r}", text)
            numbers = text.replace(",", ".").split("\n")[1:-1]
            values[done : done + len(codes)] = np.fromiter(map(float, numbers), np.float64)[codes]
            done += len(codes)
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

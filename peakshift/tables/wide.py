"""Tables with a row for each day and a column for each interval."""

import re
from collections.abc import Callable

import numpy as np

from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column, Table
from peakshift.tables.limits import MAX_CELLS, SHORTER
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells
from peakshift.tables.values.numbers import split_number
from peakshift.tables.values.times import read_cell_time

_FEWEST = 23
"""The hours of the shortest day."""
_TIME_IN_NAME = re.compile(r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?(?:-|–|to) ?\d\d?:\d\d(?: ?[ap]m)?)?", re.I)


def one_row_per_interval(table: Table, inquiry: Inquiry, is_other: Callable[[str], bool]) -> Table:
    """The same table with a row for each interval, if it has a column for each.

    The headings of the day's totals become titles, unless `is_other` says that they total something else.
    """
    found = _by_time(table.columns) or _by_number(table.columns)
    if not found:
        return table
    heading, labels = found
    spread = [table.columns[at] for at in labels]
    rest = [
        column
        for at, column in enumerate(table.columns)
        if at not in labels and any(column.cells) and not _is_days_figure(column)
    ]
    if len(spread) * len(table.lines) * (len(rest) + 2) > 2 * MAX_CELLS:
        raise inquiry.error(f"has more than {MAX_CELLS:,} cells", SHORTER)
    inquiry.note(f"a row for each day, with {len(spread)} intervals across")
    # Spare columns for the day of 25 hours are empty on all others, and one is empty on the day of 23.
    rows, across = np.nonzero(np.column_stack([column.cells.filled for column in spread]))
    name = _TIME_IN_NAME.sub("", spread[0].name)
    values = Cells.of(cell for column in spread for cell in column.cells).at(across * len(table.lines) + rows)
    columns = [
        *(Column(column.name, column.cells.at(rows)) for column in rest),
        Column(f"{heading} {name if headings.END(name) else ''}", Cells.of(labels.values()).at(across)),
        Column(headings.unit_in(name) or "value", values),
    ]
    totals = [column.name for column in table.columns if _is_days_figure(column)]
    titles = table.titles + [name for name in totals if not is_other(name)]
    # A day that was left out stands as one row for each of its values, under the new columns.
    left_out = [
        (line, [cells[0], *[""] * (len(columns) - 2), cells[at]])
        for line, cells in table.left_out
        for at in labels
        if at < len(cells)
    ]
    return Table(table.name, titles, columns, table.lines[rows], table.sections.at(rows), left_out)


def _is_days_figure(column: Column) -> bool:
    """A total or the like: a number that is no date and names no meter."""
    sample = column.sample()
    numeric = all(split_number(cell) and not read_cell_time(cell) for cell in sample)
    return numeric and not headings.is_identifier(column.name) and not _TIME_IN_NAME.search(column.name)


def _by_time(columns: list[Column]) -> tuple[str, dict[int, str]] | None:
    labels = {
        at: found[0]
        for at, column in enumerate(columns)
        if (found := _TIME_IN_NAME.search(column.name)) and not headings.STATUS(column.name)
    }
    return ("time", labels) if len(labels) >= _FEWEST else None


def _by_number(columns: list[Column]) -> tuple[str, dict[int, str]] | None:
    """Headings that differ only in a rising number: 1 to 48, H1 to H24, or none at all."""
    families: dict[str, dict[int, int]] = {}
    for at, column in enumerate(columns):
        found = re.fullmatch(r"(\D*)(\d{1,3})(\D*)", column.name)
        if found and all(split_number(cell) and not read_cell_time(cell) for cell in column.sample()[:1]):
            families.setdefault(found[1] + found[3], {})[at] = int(found[2])
    family = max(families.values(), key=len, default={})
    numbers = list(family.values())
    if len(numbers) < _FEWEST or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return None
    moments = [read_cell_time(cell) for column in columns for cell in column.sample()[:3]]
    if any(moment and moment.time_s for moment in moments):  # rows are intervals, and these are meters
        return None
    return "period", {at: str(count) for count, at in enumerate(family, 1)}

"""Finding the table among a sheet's titles, totals and repeated headings."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from peakshift.errors import shown
from peakshift.tables import limits
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Row, Sheet
from peakshift.tables.turning import with_times_down
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, Indices, Mask, scattered_places
from peakshift.tables.values.moments import ColumnTimes, split_hours, with_numeric_times_spelt
from peakshift.tables.values.numbers import is_blank, split_number
from peakshift.tables.values.times import CellTime, numeric_time, read_cell_time

_MOST_TITLE_ROWS = 2000


@dataclass(eq=False)
class Column:
    """A heading and the cells under it. Two columns with the same content are still two."""

    name: str
    cells: Cells
    times: ColumnTimes | None = None
    """What the cells say as times, if finding the table has already needed that."""

    def sample(self) -> list[str]:
        return self.cells.sample()


@dataclass
class Table:
    """Named columns of equal length, with where each row came from and which rows were left out."""

    name: str
    titles: list[str]
    """The cells above the headings."""
    columns: list[Column]
    lines: Indices
    sections: Cells
    """For each row, the words that stand above its block of rows."""
    left_out: list[Row] = field(default_factory=list)
    """The rows that hold a number but no time. The file's reader must account for them."""
    headings: list[str] = field(default_factory=list)
    """As written, which may be more or fewer than there are columns."""

    def line(self, row: int) -> int:
        return int(self.lines[row])

    def row(self, row: int) -> Row:
        return self.line(row), [column.cells[row] for column in self.columns]

    def at(self, rows: Indices | Mask) -> "Table":
        columns = [Column(column.name, column.cells.at(rows)) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], sections=self.sections.at(rows))


def is_summary(cells: list[str]) -> bool:
    """Whether a row calls itself a total, a mean or the like."""
    return any(headings.SUMMARY(cell) for cell in cells[:8] if not split_number(cell))


def find_table(
    sheet: Sheet,
    inquiry: Inquiry,
    names_block: Callable[[str], object] | None = None,
    *,
    sessions: bool = False,
) -> Table | None:
    """The rows that have a time, by column. None if there are none.

    `names_block` picks the cells of a repeated heading that tell its block of rows from the others.
    `sessions` says that a row has several times, any of which may be blank.
    """
    sheet = with_times_down(sheet)
    if len(sheet) and sheet.widths.max() > limits.MAX_COLUMNS:
        line = int(sheet.lines[sheet.widths.argmax()])
        raise inquiry.error(f"has more than {limits.MAX_COLUMNS} columns", limits.AS_CSV, line)
    key = _key_column(sheet, sessions)
    if key is None:
        return None
    keys = sheet.column(key)
    keys = with_numeric_times_spelt(keys) if _are_numeric_times(keys.sample(), 0.5) else keys
    times = split_hours(keys)
    timed = times.timed
    if not timed.any():
        return None
    first = _first_reading(sheet, timed, key)
    top = _top_of_readings(sheet, first, key)
    names, titles = _headings([cells for _, cells in sheet.head(min(top, _MOST_TITLE_ROWS))], key)
    in_body = _with_continued_days(sheet, timed, key)
    in_body[:first] = False
    body = np.flatnonzero(in_body).astype(np.int32)
    left_out = _left_out(sheet, np.flatnonzero(~in_body[top:]) + top, body, key, inquiry)
    _check_widths(names, sheet, body, inquiry)
    columns = _columns(names, sheet, body, inquiry)
    columns[key].cells = keys.at(body)
    columns[key].times = times.at(body)
    for column in columns[max(key - 1, 0) : key + 1]:
        if read_cell_time(column.cells[0]) and _lacks_dates(column):
            column.cells = Cells.of(_with_dates(column.cells))
            column.times = None
    for column in columns:
        is_named = headings.TIME(column.name) or headings.END(column.name) or headings.START(column.name)
        if is_named and not headings.unit_in(column.name) and _are_numeric_times(column.sample(), 1):
            column.cells = with_numeric_times_spelt(column.cells)
            column.times = None
    sections = _sections(sheet, body, names_block)
    return Table(sheet.name, titles, columns, sheet.lines[body], sections, left_out, names)


def _columns(names: list[str], sheet: Sheet, body: Indices, inquiry: Inquiry) -> list[Column]:
    """As many columns as the widest row has cells. One without a heading is named for its place."""
    width = int(sheet.widths[body].max())
    if width * len(body) > 2 * limits.MAX_CELLS:
        raise inquiry.error(f"has more than {limits.MAX_CELLS:,} cells", limits.SHORTER)
    padded = names + [""] * (width - len(names))
    return [
        Column(name or f"column {at + 1}", sheet.column(at, body)) for at, name in enumerate(padded[:width])
    ]


def _are_numeric_times(sample: list[str], share: float) -> bool:
    return bool(sample) and sum(numeric_time(cell) is not None for cell in sample) >= share * len(sample)


def _left_out(sheet: Sheet, others: Indices, body: Indices, key: int, inquiry: Inquiry) -> list[Row]:
    left_out = []
    for index in others.tolist():
        line, cells = sheet[index]
        if body[0] < index < body[-1] and _is_broken_time(cells, key) and not is_summary(cells):
            raise inquiry.error(f"has {shown(cells[key])} where a date belongs", "correct that line", line)
        if any(map(split_number, cells)):
            left_out.append((line, cells))
        if len(left_out) > max(10_000, len(body)):
            problem = f"has more rows without a time than with one, such as {shown(cells[: key + 1])}"
            raise inquiry.error(problem, "write each time like 2026-01-12 00:00", line)
    return left_out


def _sections(sheet: Sheet, body: Indices, names_block: Callable[[str], object] | None) -> Cells:
    opens = np.flatnonzero(np.diff(body, prepend=-1) > 1)
    names = [""]
    for row in opens.tolist():
        earliest = max(int(body[row]) - 2, int(body[row - 1]) + 1 if row else 0)
        above = [sheet[index][1] for index in range(earliest, body[row])]
        # A row that was left out in the middle of a block does not open another.
        names.append(_section_name(above, names_block) or (names[-1] if _has_numbers(above[-1]) else ""))
    return Cells.of(names).at(np.searchsorted(opens, np.arange(len(body)), "right"))


def _has_numbers(cells: list[str]) -> bool:
    return any(map(split_number, cells))


def _key_column(sheet: Sheet, sessions: bool) -> int | None:
    """The column that most often holds a time. A date counts for more than a number that might be one."""
    weights: dict[int, list[int]] = {}
    seen: dict[int, set[str]] = {}
    for index in scattered_places(len(sheet)):
        for at, cell in enumerate(sheet[index][1][:60]):
            if moment := read_cell_time(cell):
                weights.setdefault(at, []).append(2 if cell.isdigit() else 100 if moment.date else 3)
            elif numeric_time(cell) and cell not in seen.setdefault(at, set()):  # an id would repeat
                weights.setdefault(at, []).append(1)
                seen[at].add(cell)
    most = max(map(len, weights.values()), default=0)
    counts = {at: sum(found) for at, found in weights.items() if len(found) > most / 10}  # not a title's date
    usual = sorted(at for at, count in counts.items() if count >= 0.9 * max(counts.values()))
    return min(
        usual, key=lambda at: int(sheet.column(at).where(is_blank).sum()) if sessions else 0, default=None
    )


def _first_reading(sheet: Sheet, timed: Mask, key: int) -> int:
    """Titles can hold dates too, but a heading follows them, and they are few or unlike the readings."""

    def shape(index: int) -> tuple[bool, ...]:
        _, cells = sheet[index]
        moment = read_cell_time(cells[key]) or CellTime(None, None)
        return moment.until is None, _has_numbers(cells)

    places = np.flatnonzero(timed)
    usual = shape(int(places[len(places) // 2]))
    indices: list[int] = places[:6].tolist()
    first = indices[0]
    for count, index in enumerate(indices[1:], 1):
        _, cells = sheet[index - 1]
        is_heading = not timed[index - 1] and len(cells) > 1 and not _has_numbers(cells)
        named = is_heading and any(headings.TIME(cell) for cell in cells)
        repeated = named and any(
            cells == earlier for _, earlier in sheet.head(min(indices[0], _MOST_TITLE_ROWS))
        )
        if (named and not repeated) or (is_heading and shape(indices[count - 1]) != usual):
            first = index
    return first


def _top_of_readings(sheet: Sheet, first: int, key: int) -> int:
    """Rows that look like the first reading but for their times are no titles, and must not vanish."""

    def numbers(cells: list[str]) -> list[bool]:
        return [split_number(cell) is not None for at, cell in enumerate(cells) if at != key]

    usual = numbers(sheet[first][1])
    top = first
    while top and any(usual):
        _, cells = sheet[top - 1]
        if key >= len(cells) or sum(map(str.isdigit, cells[key])) < 4 or numbers(cells) != usual:
            break
        top -= 1
    return top


def _headings(above: list[list[str]], key: int) -> tuple[list[str], list[str]]:
    """The names of the columns, and the other cells above the readings."""

    def is_heading(cells: list[str]) -> bool:
        numbers = sum(split_number(cell) is not None for cell in cells)
        return len(cells) > max(1, key) and (numbers == 0 or numbers > 20 or headings.TIME(" ".join(cells)))

    at = next((at for at in range(len(above) - 1, -1, -1)[:4] if is_heading(above[at])), None)
    if at is None:
        return [], [cell for cells in above for cell in cells if cell]
    names = list(above[at])
    rest = above[:at] + above[at + 1 :]
    names[0] = names[0].lstrip("# ")
    only_units = all(not cell or headings.is_unit(cell) or cell[0] in "[(" for cell in names[key + 1 :])
    if at and only_units and len(above[at - 1]) >= len(names) and not split_number(above[at - 1][-1]):
        upper = rest.pop(at - 1)
        names += [""] * (len(upper) - len(names))
        names = [f"{one} {other}".strip() for one, other in zip(upper, names, strict=True)]
    return names, [cell for cells in rest for cell in cells if cell]


def _section_name(above: list[list[str]], names_block: Callable[[str], object] | None) -> str:
    """The words above a block, without the dates that would make each day's block a meter of its own."""
    text = " ".join(
        cell for cells in above for cell in cells if len(cells) == 1 or (names_block and names_block(cell))
    )
    return " ".join(re.sub(r"\d[\d\W]{3,}", " ", text).split())[:200]


def _with_continued_days(sheet: Sheet, timed: Mask, key: int) -> Mask:
    """The timed rows, and those that follow them with a time of day but an empty date."""
    undated = np.flatnonzero(~sheet.column(key).filled)
    continues = np.zeros(len(sheet), np.bool_)
    for at in (key + 1, key + 2):
        continues[undated] |= split_hours(sheet.column(at, undated)).timed
    opener = np.maximum.accumulate(np.where(continues, 0, np.arange(len(sheet), dtype=np.int32)))
    return timed[opener]


def _is_broken_time(cells: list[str], key: int) -> bool:
    return key < len(cells) and cells[key][:1].isdigit() and _has_numbers(cells[:key] + cells[key + 1 :])


def _lacks_dates(column: Column) -> bool:
    moments = column.times.moments if column.times else map(read_cell_time, column.cells.examples())
    dated = {moment.date is not None for moment in moments if moment}
    return True in dated and (False in dated or not column.cells.filled.all())


def _with_dates(cells: Cells) -> Iterator[str]:
    """A date may be written once for its whole day: in a merged cell, or on a line above the times."""
    day = ""
    for cell in cells:
        moment = read_cell_time(cell) if len(cell) <= 13 or ":" not in cell else None
        if moment and moment.time_s is None:
            day = cell
        yield f"{day} {cell}" if moment and moment.date is None and day else cell or day


def _check_widths(names: list[str], sheet: Sheet, body: Indices, inquiry: Inquiry) -> None:
    """Bare decimal commas between commas would turn 0,25 into 0."""
    if 0 < len(names) < 20:
        for index in body[sheet.widths[body] > len(names)][:_MOST_TITLE_ROWS].tolist():
            line, cells = sheet[index]
            if re.search(r"\t-?\d+\t(?:\d+|\d{3}\.\d+)\t", "\t" + "\t".join(cells) + "\t"):
                raise inquiry.error(
                    f"has {len(cells)} cells under {len(names)} headings, as if a comma had split a number",
                    "save the file with semicolons or decimal points, or quote decimal commas",
                    line,
                )

"""Sheets whose times do not run down one column, rewritten so that they do."""

import re
from collections.abc import Iterator
from itertools import chain, takewhile

from peakshift.tables.rows import Row, Sheet, in_blocks
from peakshift.tables.values import headings
from peakshift.tables.values.numbers import split_number
from peakshift.tables.values.times import numeric_time, read_cell_time

LABEL_JOINER = " / "

_TITLE_ROWS = 30
_MOST_TURNED_ROWS = 300
_FEWEST_HOURS = 23
_DATE = re.compile(r"\b(?:\d{4}-\d\d-\d\d|\d\d?[./-]\d\d?[./-]\d{4})\b")
_DATE_PARTS = (
    headings.Words("year jahr jaar annee ano anno ar vuosi yyyy rok"),
    headings.Words("month monat maand mois mes mese maned manad kuukausi mm miesiac"),
    headings.Words("day tag dag jour dia giorno paiva dd dzien"),
)


def with_times_down(sheet: Sheet) -> Sheet:
    return _with_joined_dates(_turned(_one_day_turned(sheet)))


def dates_in(titles: list[str]) -> set[str]:
    """As written, without the date on which the file was made."""
    labelled = zip(["", *titles], titles, strict=False)
    kept = [
        title
        for before, title in labelled
        if not headings.BOOKKEEPING(
            title if re.search(r"[^\W\d]{2}", title) or _DATE.search(before) else before
        )
    ]
    alone = {title for title in kept if _DATE.fullmatch(title)}
    found = alone or {day for title in kept for day in _DATE.findall(title)}
    return found or {day for title in titles for day in _DATE.findall(title)}


def _one_day_turned(sheet: Sheet) -> Sheet:
    """Turn a table with one day's intervals across, a row for each series, and the date above them."""
    if len(sheet) > _TITLE_ROWS + _MOST_TURNED_ROWS:
        return sheet
    head = sheet.head(_TITLE_ROWS)
    for index, (line, cells) in enumerate(head):
        labels, name, intervals = _intervals_across(cells)
        if not intervals:
            continue
        below = [row for _, row in sheet.rows(index + 1) if any(map(split_number, row[labels:]))]
        days = dates_in([*(cell for _, row in head[:index] for cell in row), *cells[:labels]])
        is_dated = any(read_cell_time(cell) or numeric_time(cell) for row in below for cell in row[:labels])
        if is_dated or not below or len(days) != 1:
            break
        day = days.pop()
        names = [LABEL_JOINER.join(filter(None, row[:labels])) or "value" for row in below]
        rows = [[day, *row] for row in _across([*cells[:labels], *intervals], labels, below)]
        titles = [(at, [_DATE.sub("", cell) for cell in row]) for at, row in head[:index]]
        return Sheet(
            sheet.name, in_blocks([*titles, *((line, row) for row in [["date", name, *names], *rows])])
        )
    return sheet


def _intervals_across(cells: list[str]) -> tuple[int, str, list[str]]:
    """Where a heading's run of intervals starts, a name for them, and each as a time or a number."""
    for labels in range(min(4, len(cells) - _FEWEST_HOURS + 1)):
        run = list(takewhile(lambda cell: re.search(r"\d", cell), cells[labels:]))
        if len(run) < _FEWEST_HOURS:
            continue
        if all((time := read_cell_time(cell)) and not time.date for cell in run):
            return labels, "time", run
        numbers = [tuple(map(int, re.findall(r"\d{1,3}", re.sub(r"[.,]0+$", "", cell)))) for cell in run]
        count = range(len(run))
        # Iberia's quarter-hours are H1Q1 to H24Q4.
        if numbers in (
            [(n,) for n in count],
            [(n + 1,) for n in count],
            [(n // 4 + 1, n % 4 + 1) for n in count],
        ):
            return labels, "period", [str(n + 1) for n in count]
    return 0, "", []


def _turned(sheet: Sheet) -> Sheet:
    """Turn a table that has dates across its heading: a row is then a time of day, or a whole series."""
    if len(sheet) > _TITLE_ROWS + _MOST_TURNED_ROWS:
        return sheet
    head = sheet.head(_TITLE_ROWS)
    for index, (line, cells) in enumerate(head):
        labels = len(cells)
        while labels and (moment := read_cell_time(cells[labels - 1])) and moment.date:
            labels -= 1
        if labels in (0, len(cells)):
            continue
        below = [row for _, row in sheet.rows(index + 1)]
        turned = _days_as_rows(cells, below) if labels == 1 else []
        turned = turned or _series_as_columns(cells, labels, below)
        if turned:
            return Sheet(
                sheet.name, in_blocks([*head[:index], (line, cells[:1]), *((line, row) for row in turned)])
            )
    return sheet


def _across(dates: list[str], first: int, rows: list[list[str]]) -> list[list[str]]:
    return [
        [dates[at], *(row[at] if at < len(row) else "" for row in rows)] for at in range(first, len(dates))
    ]


def _days_as_rows(heading: list[str], below: list[list[str]]) -> list[list[str]]:
    timed = [row for row in below if (time := read_cell_time(row[0])) and not time.date]
    whole_days = all((moment := read_cell_time(cell)) and moment.time_s is None for cell in heading[1:])
    if not whole_days or len(timed) < max(23, len(below) - 3):
        return []
    return [["date", *(row[0] for row in timed)], *_across(heading, 1, timed)]


def _series_as_columns(heading: list[str], labels: int, below: list[list[str]]) -> list[list[str]]:
    """As Home Assistant's Energy dashboard writes it: a few cells name each row, and its values follow."""
    if len(set(heading[labels:])) < 2 or any(map(split_number, heading[:labels])):
        return []
    has_times = any(
        read_cell_time(cell) for row in below for cell in row[: labels + 2] if not split_number(cell)
    )
    if has_times or not any(split_number(cell) for row in below for cell in row[labels:]):
        return []
    names = [LABEL_JOINER.join(filter(None, row[:labels])) for row in below]
    return [["start", *names], *_across(heading, labels, below)]


def _with_joined_dates(sheet: Sheet) -> Sheet:
    """Make one date of separate columns for year, month and day."""
    head = sheet.head(_TITLE_ROWS)
    for index, (line, names) in enumerate(head):
        places = [
            at
            for part in _DATE_PARTS
            for at, name in enumerate(names[:60])
            if part(name) and not part.removed_from(name)
        ]
        if len(places) == 3 and not any(headings.plain(name) in ("date", "datum") for name in names):
            heading = (line, ["date", *(name for at, name in enumerate(names) if at not in places)])
            rows = chain(head[:index], [heading], _joined(sheet.rows(index + 1), places))
            return Sheet(sheet.name, in_blocks(rows))
    return sheet


def _joined(rows: Iterator[Row], places: list[int]) -> Iterator[Row]:
    for line, cells in rows:
        day = "-".join(cells[at] for at in places if at < len(cells))
        yield line, [day, *(cell for at, cell in enumerate(cells) if at not in places)]

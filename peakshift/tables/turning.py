"""Sheets whose times do not run down one column, rewritten so that they do."""

from collections.abc import Iterator
from itertools import chain

from peakshift.tables.rows import Row, Sheet, in_blocks
from peakshift.tables.values import headings
from peakshift.tables.values.numbers import split_number
from peakshift.tables.values.times import read_cell_time

LABEL_JOINER = " / "

_TITLE_ROWS = 30
_MOST_TURNED_ROWS = 300
_DATE_PARTS = (
    headings.Words("year jahr jaar annee ano anno ar vuosi yyyy rok"),
    headings.Words("month monat maand mois mes mese maned manad kuukausi mm miesiac"),
    headings.Words("day tag dag jour dia giorno paiva dd dzien"),
)


def with_times_down(sheet: Sheet) -> Sheet:
    return _with_joined_dates(_turned(sheet))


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

"""Telling a charging log from a meter export. Either may have a start, an end and an energy in each row."""

import io
from datetime import UTC
from pathlib import Path

import numpy as np

from peakshift.clock.wall import HOUR_S
from peakshift.errors import InputError
from peakshift.tables.formats.sources import open_parts, opened
from peakshift.tables.inquiry import Inquiry, TableOptions
from peakshift.tables.layout import Column, Table, find_table
from peakshift.tables.rows import Sheet
from peakshift.tables.values import headings
from peakshift.tables.values.times import numeric_time, read_cell_time
from peakshift.vectors import Vector
from peakshift_tools.charging_logs import log_columns
from peakshift_tools.charging_logs.logged import SHORTEST_STAY_S
from peakshift_tools.charging_logs.own_export import is_own_header

_HEAD_BYTES = 1 << 15
_LINED = (".csv", ".tsv", ".txt")
_MOSTLY = 0.7
_SAME_S = 61.0
"""An interval that ends at 00:59 meets the one that starts at 01:00."""


def is_charging_log(path: Path) -> bool:
    """A meter's rows follow a steady beat, or each other. Cars come and go when they like."""
    if not path.is_file():  # a pipe can be read only once
        return False
    inquiry = Inquiry(str(path), TableOptions(), UTC)
    try:
        with opened(path) as file:
            if path.suffix.lower() in _LINED:  # so that a year of readings is not parsed twice
                file = io.BytesIO(b"".join(file.readlines(_HEAD_BYTES)))
            for sheet in (
                part for part in open_parts(file, inquiry, sessions=True) if isinstance(part, Sheet)
            ):
                if any(is_own_header(cells) for _, cells in sheet.head(1)):
                    return True
                if (table := find_table(sheet, inquiry, sessions=True)) and _holds_stays(table):
                    return True
    except InputError:
        pass  # the file's real reader will say what is wrong with it
    return False


def _holds_stays(table: Table) -> bool:
    if sum(map(_may_hold_dates, table.columns)) < 2:
        return False
    for order in (None, "dmy", "mdy"):  # an order that is left open changes nothing here
        options = TableOptions()
        options.date_order = order
        try:
            (start, starts_s), *_, (end, ends_s) = log_columns.moments_s(
                table, UTC, Inquiry("", options, UTC)
            )
        except InputError:
            continue
        both = np.isfinite(starts_s) & np.isfinite(ends_s)
        is_bookkeeping = headings.BOOKKEEPING(start) or headings.BOOKKEEPING(end)
        return bool(both.any()) and not is_bookkeeping and not _are_readings(starts_s[both], ends_s[both])
    return False


def _may_hold_dates(column: Column) -> bool:
    return any(
        ((time := read_cell_time(cell)) and time.date) or numeric_time(cell) for cell in column.sample()
    )


def _are_readings(starts_s: Vector, ends_s: Vector) -> bool:
    lengths_s = ends_s - starts_s
    if np.median(lengths_s) < SHORTEST_STAY_S or _is_beat(lengths_s):
        return True
    if any(
        len(steps_s := np.diff(np.unique(each_s))) > 1 and _is_beat(steps_s) for each_s in (starts_s, ends_s)
    ):
        return True
    spans_s = np.unique(np.column_stack([starts_s, ends_s]), axis=0)  # several meters repeat the same times
    return len(spans_s) > 1 and bool(np.mean(np.abs(spans_s[1:, 0] - spans_s[:-1, 1]) <= _SAME_S) >= _MOSTLY)


def _is_beat(steps_s: Vector) -> bool:
    usual_s = np.median(steps_s)
    return bool(usual_s <= HOUR_S and np.mean(np.abs(steps_s - usual_s) <= _SAME_S) >= _MOSTLY)

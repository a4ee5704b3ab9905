"""A table's columns of dates and times as numbers, with one order of day and month for all of them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from peakshift.clock.wall import DAY_S
from peakshift.errors import shown
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column, Table
from peakshift.tables.values.moments import ColumnTimes, split_hours
from peakshift.tables.values.times import CellTime, WrittenDate, read_cell_time, read_instant, read_time_range
from peakshift.vectors import Vector

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class WrittenTimes(NamedTuple):
    """Seconds for each row, and NaN where its cell does not say."""

    day_s: Vector
    time_s: Vector
    offset_s: Vector
    length_s: Vector


def read_time_cell(cell: str) -> CellTime | None:
    """In a column of times, 13.30 is one too."""
    return read_cell_time(cell) or (read_cell_time(cell.replace(".", ":")) if len(cell) <= 5 else None)


class TimeColumnReader:
    """Settles the order of day and month from a table's `dated` columns, and then reads any column by it."""

    def __init__(self, table: Table, dated: list[Column], inquiry: Inquiry) -> None:
        self._table = table
        self._inquiry = inquiry
        self._parsed = {column: self._parse(column) for column in dated}
        dates = {moment.date for _, moments in self._parsed.values() for moment in moments if moment.date}
        self._order = _date_order(dates, len(table.lines), dated[0].cells[0], inquiry)

    def read(self, column: Column) -> WrittenTimes:
        times, moments = self._parsed.pop(column) if column in self._parsed else self._parse(column)
        day_of = cache(WrittenDate.day)

        def day_s(moment: CellTime, hour: int) -> float:
            if moment.date is None:
                return np.nan
            day = day_of(moment.date, self._order)
            if day is None:
                raise self._no_date(column, times.first_row(hour))
            return day * DAY_S

        def of_rows(values: list[float]) -> Vector:
            """One value for all rows takes no memory."""
            if len(np.unique(values)) == 1:
                return np.broadcast_to(np.float64(values[0]), len(times.codes))
            return times.of_rows(values)

        days_s = of_rows([day_s(moment, hour) for hour, moment in enumerate(moments)])
        time_s = times.of_rows([np.nan if moment.time_s is None else moment.time_s for moment in moments])
        time_s += times.past_s
        offset_s = of_rows([np.nan if moment.offset_s is None else moment.offset_s for moment in moments])
        ends = [moment.until for moment in moments]
        length_s = of_rows([np.nan if end is None else end.time_s or 0 for end in ends])
        if any(ends):
            apart_s = length_s + times.end_past_s - np.nan_to_num(time_s)
            end_days_s = of_rows([day_s(end, hour) if end else np.nan for hour, end in enumerate(ends)])
            same_day_s = np.where(apart_s == DAY_S, DAY_S, apart_s % DAY_S)
            length_s = np.where(np.isnan(end_days_s), same_day_s, end_days_s - days_s + apart_s)
        return WrittenTimes(days_s, time_s, offset_s, length_s)

    def _parse(self, column: Column) -> tuple[ColumnTimes, list[CellTime]]:
        times = column.times or split_hours(column.cells)
        column.times = None  # which frees it after use
        moments = []
        for hour, text in enumerate(times.hours):
            moment = (times.moments[hour] or read_time_cell(text)) if text else CellTime(None, None)
            if moment is None:
                row = times.first_row(hour)
                problem = (
                    f"has {shown(column.cells[row])} under {shown(column.name)}, which is no date or time"
                )
                raise self._inquiry.error(problem, "correct that line", self._table.line(row))
            moments.append(moment)
        return times, _as_ranges_or_offsets(times.hours, moments)

    def _no_date(self, column: Column, row: int) -> Exception:
        problem = f"has {shown(column.cells[row])}, which is no date with the {_ORDERS[self._order]}"
        fix = "correct that line"
        if self._inquiry.options.date_order:
            fix += f", or leave out {self._inquiry.options.spelt('date_order', self._order)}"
        return self._inquiry.error(problem, fix, self._table.line(row))


def _as_ranges_or_offsets(texts: list[str], moments: list[CellTime]) -> list[CellTime]:
    """04:00-05:00 is a range or a time west of Greenwich. Ends are many, but a zone has two offsets."""
    if all(moment.offset_s is None for moment in moments):
        return moments
    ranges = [read_time_range(text) for text in texts]
    if len({span.until for span in ranges if span}) > 2:
        return [span or moment for span, moment in zip(ranges, moments, strict=True)]
    return [
        (moment.until and read_instant(text)) or moment for text, moment in zip(texts, moments, strict=True)
    ]


def _date_order(dates: set[WrittenDate], rows: int, example: str, inquiry: Inquiry) -> str:
    open_dates = [written for written in dates if len(written.orders) > 1]
    if not open_dates:
        return "ymd"
    if inquiry.options.date_order:
        return inquiry.options.date_order
    days = {order: [written.day(order) for written in open_dates] for order in open_dates[0].orders}
    fewest = min(found.count(None) for found in days.values())
    valid = {
        order: [day for day in found if day is not None]
        for order, found in days.items()
        if found.count(None) == fewest
    }
    order = min(valid, key=lambda order: max(valid[order], default=0) - min(valid[order], default=0))
    others = [other for other in valid if valid[other] != valid[order]]
    if not others:
        inquiry.note(f"dates with the {_ORDERS[order]}")
        return order

    if inquiry.likely_day is not None:
        near = [each for each in valid if all(abs(day - inquiry.likely_day) <= 7 for day in valid[each])]
        if len(near) == 1:
            return near[0]

    def runs(order: str) -> int:
        return int((np.diff(sorted(valid[order])) > 1).sum())

    # Days of many readings follow one another. Single readings may as well be a month apart.
    if rows > 2 * len(open_dates) and all(runs(order) < runs(other) for other in others):
        reason = "only then do the days follow one another"
    elif "dmy" in valid and all(written.dotted for written in open_dates):
        order = "dmy"
        reason = "that is the custom with dots"
    else:
        raise inquiry.question(
            f"does not show which part of {shown(example)} is the day", "date_order", *valid
        )
    others = [other for other in valid if other != order]
    inquiry.assume(f"Dates are read with the {_ORDERS[order]}, as {reason}", "date_order", *others)
    return order

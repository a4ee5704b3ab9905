"""Each row's time as the file writes it, from whichever columns hold it."""

import re
from dataclasses import dataclass, replace
from datetime import timezone, tzinfo

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, distinct_times_s, usual_step_s
from peakshift.errors import shown
from peakshift.tables.columns.amounts import NumberStyle
from peakshift.tables.columns.time_columns import TimeColumnReader, read_time_cell
from peakshift.tables.columns.zones import stated_zone
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column, Table
from peakshift.tables.turning import dates_in
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, Indices
from peakshift.tables.values.times import CellTime, read_cell_time
from peakshift.vectors import Vector

_INTERVALS_PER_DAY = (24, 48, 96, 144, 288)
_ENOUGH_ROWS = slice(100_000)
"""To compare columns of times by."""
_MINUTE = headings.Words("minutes? minuto minuut min")


@dataclass(frozen=True, eq=False)
class Stamps:
    """Times on the file's own clock, as seconds from 1970 for the day and seconds into that day."""

    name: str
    day_s: Vector
    time_s: Vector
    offset_s: Vector
    """NaN where the file gives none."""
    length_s: Vector
    """NaN where the file gives no end."""
    marks: str | None = None
    """`start` or `end`, if the file says which end of its interval a stamp is."""
    counted: bool = False
    """Whether `time_s` comes from an interval's number within its day."""
    zone: tzinfo | None = None
    """The wall clock that the file says its times follow."""

    @property
    def wall_s(self) -> Vector:
        return self.day_s + self.time_s

    def at(self, rows: Indices | slice) -> "Stamps":
        return replace(
            self,
            day_s=self.day_s[rows],
            time_s=self.time_s[rows],
            offset_s=part_of(self.offset_s, rows),
            length_s=part_of(self.length_s, rows),
        )


def part_of(values: Vector, rows: Indices | slice) -> Vector:
    """As `values[rows]`, but one value that stands for all rows still takes no memory."""
    if isinstance(rows, slice) or any(values.strides) or not len(values):
        return values[rows]
    return np.broadcast_to(values[0], len(rows))


def read_stamps(table: Table, inquiry: Inquiry) -> tuple[Stamps, list[Column]] | None:
    """The rows' times, and the columns that are left. None if no column has dates."""
    timed, rest = _time_columns(table)
    if timed and not any(_first(column).date for column in timed) and (day := _titled_day(table, inquiry)):
        timed = [day, *timed]
        table = replace(table, columns=[day, *table.columns])
    dated = [column for column in timed if _first(column).date]
    dated = [column for column in dated if not headings.BOOKKEEPING(column.name)] or dated
    if not dated:
        return None
    reader = TimeColumnReader(table, dated, inquiry)
    found = {column: _stamps(reader, column) for column in dated}
    candidates = list(found.values())
    days = [column for column in dated if not (found[column].time_s.any())]
    if days:
        for column in [*timed, *_dotted_times(rest)]:
            if not _first(column).date:
                day = _its_day(column, days, table)
                # A time in UTC beside a local date is a day out around midnight.
                is_mixed = headings.UTC_WORD(column.name) and not headings.UTC_WORD(day.name)
                if not (is_mixed and len(timed) > len(days) + 1):
                    candidates.append(_stamps(reader, column, found[day]))
                rest = [other for other in rest if other is not column]
        if not any(stamps.time_s.any() for stamps in candidates):
            candidates = _numbered(found[days[0]], rest, table, inquiry) or candidates
    stamps = _chosen(candidates)
    inquiry.note(f"times from {stamps.name}")
    return _with_stated_zone(stamps, table, inquiry), rest


def _titled_day(table: Table, inquiry: Inquiry) -> Column | None:
    """For rows that have only times of day: the one date that the titles give."""
    written = dates_in(table.titles)
    if len(written) != 1 or not read_cell_time(day := written.pop()):
        return None
    inquiry.warn(f"The rows have no dates, and are taken to be of {day}, which stands above them.")
    return Column("date", Cells.of([day]).at(np.zeros(len(table.lines), np.int32)))


def _its_day(times: Column, days: list[Column], table: Table) -> Column:
    """The dates that go with a column of times: those named for the same end, else the nearest before it."""
    places = {column: at for at, column in enumerate(table.columns)}

    def distance(day: Column) -> tuple[bool, bool, int]:
        after = places[day] - places[times]
        return headings.END(day.name) != headings.END(times.name), after > 0, abs(after)

    return min(days, key=distance)


def _first(column: Column) -> CellTime:
    return next(moment for cell in column.cells if (moment := read_time_cell(cell)))


def _time_columns(table: Table) -> tuple[list[Column], list[Column]]:
    timed = []
    rest = []
    beside = False
    for column in table.columns:
        sample = column.sample()
        if sample and sum(read_cell_time(cell) is not None for cell in sample) > 0.8 * len(sample):
            # Eight digits may be a date, but are more often an id or a counter in watt-hours.
            if (
                sample[0].isdigit()
                and not headings.TIME(column.name)
                and not column.name.startswith("column ")
            ):
                rest.append(column)
                continue
            # Times that stop early belong to a second, shorter table beside the first, as do their values.
            short = column.cells.filled.mean() < 0.9
            beside = short and sum(other.name == column.name for other in table.columns) > 1
            timed += [] if short else [column]
        elif not beside:
            rest.append(column)
    return timed, rest


def _dotted_times(columns: list[Column]) -> list[Column]:
    """13.30 is a time only under a heading that says so."""
    return [
        column
        for column in columns
        if headings.TIME(column.name)
        and not headings.unit_in(column.name)
        and all(re.fullmatch(r"[012]?\d\.[0-5][05]", cell) for cell in column.cells)
    ]


def _stamps(reader: TimeColumnReader, column: Column, days: Stamps | None = None) -> Stamps:
    """A column of dates, or one of times on the given days. A row without one gets NaN."""
    day_s, time_s, offset_s, length_s = reader.read(column)
    name = shown(column.name)
    if days:
        name = f"{days.name} and {name}"
        day_s = np.where(np.isnan(time_s), np.nan, days.day_s) if np.isnan(time_s).any() else days.day_s
    np.nan_to_num(time_s, copy=False)
    marks = "start" if headings.START(name) else "end" if headings.END(name) else None
    if headings.END(column.name) and not headings.START(column.name):
        marks = "end"
    if np.isfinite(length_s).any():
        marks = "start"
    elif days and _ends_days_with_zero(day_s, time_s):
        time_s[time_s == 0] = DAY_S
    if marks is None and (time_s >= DAY_S).any():
        marks = "end"
    return Stamps(name, day_s, time_s, offset_s, length_s, marks, bool((time_s >= DAY_S).any()))


def _ends_days_with_zero(day_s: Vector, time_s: Vector) -> bool:
    """Whether 00:00 follows 23:45 under the same date, and so means 24:00."""
    late = (time_s[1:] == 0) & (time_s[:-1] >= 22 * HOUR_S)
    return bool(time_s[0] > 0 and late.any() and (day_s[1:] == day_s[:-1])[late].all())


def _whole_numbers(column: Column) -> Vector:
    return NumberStyle(".").values(column.cells)


def _numbered(days: Stamps, rest: list[Column], table: Table, inquiry: Inquiry) -> list[Stamps]:
    """Times from a column that numbers each day's hours or shorter intervals. Takes it out of `rest`."""
    whole = []
    for column in rest:
        odd = column.cells.where(lambda cell: not re.fullmatch("[0-9]{1,4}([.,]0)?", cell))
        if not odd.any():
            whole.append(column)
        elif odd.mean() < 0.1 and headings.PERIOD(column.name) and not headings.unit_in(column.name):
            row = int(odd.argmax())
            problem = f"has {shown(column.cells[row])} under {shown(column.name)}, where a number belongs"
            raise inquiry.error(problem, "correct that line", table.line(row))
    for column in sorted(whole, key=lambda column: not headings.PERIOD(column.name)):
        numbers = _whole_numbers(column)
        counts_up = (np.abs(np.diff(numbers)) == 1).sum() > 0.8 * len(numbers)
        if (
            headings.unit_in(column.name)
            or not (headings.PERIOD(column.name) or counts_up)
            or not np.ptp(numbers)
        ):
            continue
        name = f"{days.name} and {shown(column.name)}"
        rest[:] = [other for other in rest if other is not column]
        minutes = next((other for other in whole if _MINUTE(other.name) and other is not column), None)
        if minutes:
            rest[:] = [other for other in rest if other is not minutes]
            time_s = numbers * HOUR_S + _whole_numbers(minutes) * 60
            return [replace(days, name=name, time_s=time_s)]
        if numbers.max() >= 2300:  # 0030, 0100 and so on
            time_s = numbers // 100 * HOUR_S + numbers % 100 * 60
            return [replace(days, name=name, time_s=time_s, marks="end" if numbers.max() == 2400 else None)]
        first = min(numbers.min(), 1)
        count = numbers.max() - first + 1
        per_day = next((usual for usual in _INTERVALS_PER_DAY if count <= usual * 25 / 24), None)
        if per_day is None or (count < per_day * 23 / 24 and per_day > 24):
            raise inquiry.error(
                f"numbers its intervals up to {numbers.max():g}, which does not tell their length",
                "export at least one whole day",
            )
        inquiry.note(f"interval {first:g} of each day starts at midnight")
        step_s = DAY_S / per_day
        length_s = np.full(len(numbers), step_s)
        return [Stamps(name, days.day_s, (numbers - first) * step_s, days.offset_s, length_s, "start", True)]
    return []


def _chosen(candidates: list[Stamps]) -> Stamps:
    """The finest times, starts before any others, with the lengths that a column of ends gives them."""
    if len(candidates) == 1:
        return candidates[0]
    counts = [len(distinct_times_s(stamps.at(_ENOUGH_ROWS).wall_s)) for stamps in candidates]
    # Totals share their starts with other rows, so a column of starts may have fewer times than one of ends.
    fine = [
        stamps
        for stamps, count in zip(candidates, counts, strict=True)
        if count >= 0.9 * max(counts) or (stamps.marks == "start" and count > 0.7 * max(counts))
    ]

    def is_absolute(stamps: Stamps) -> bool:
        return bool(np.isfinite(stamps.offset_s).any()) or headings.UTC_WORD(stamps.name)

    def rank(stamps: Stamps) -> tuple[bool, ...]:
        return stamps.marks == "start", stamps.marks != "end", is_absolute(stamps), bool(stamps.time_s.any())

    start = max(fine, key=rank)
    step_s = usual_step_s(start.at(_ENOUGH_ROWS).wall_s)
    for end in fine:
        if end is start or is_absolute(end) != is_absolute(start):
            continue
        length_s = end.wall_s
        length_s -= start.wall_s
        if np.isfinite(start.offset_s).any():
            length_s -= np.nan_to_num(end.offset_s - start.offset_s)
        length_s[(length_s <= -2 * HOUR_S) & (length_s > -DAY_S)] += DAY_S  # midnight under the day's date
        usual_s = float(np.median(np.nan_to_num(length_s[_ENOUGH_ROWS])))
        if usual_s > 0 and (end.marks == "end" or abs(usual_s - step_s) <= 60):
            name = f"{start.name} to {end.name}"
            return replace(start, name=name, length_s=length_s, marks="start")
    return start


def _with_stated_zone(stamps: Stamps, table: Table, inquiry: Inquiry) -> Stamps:
    """Apply the zone that the file names to the times that have no offset of their own."""
    stated = np.isfinite(stamps.offset_s)
    zone = None if stated.all() else stated_zone(stamps.name, table)
    if zone is None:
        return stamps
    inquiry.note(f"times in {zone}, as the file says")
    if not isinstance(zone, timezone):
        return replace(stamps, zone=zone)
    offset_s = np.broadcast_to(zone.utcoffset(None).total_seconds(), len(stated))
    return replace(stamps, offset_s=np.where(stated, stamps.offset_s, offset_s) if stated.any() else offset_s)

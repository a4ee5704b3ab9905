"""A table's runs of readings: one for each column of numbers and each register that shares it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import shown
from peakshift.meter import words
from peakshift.meter.data import Dropped, MeterChannel
from peakshift.meter.options import MeterInquiry
from peakshift.meter.registers import MAX_CHANNELS, group_rows
from peakshift.meter.replacement import serial_numbers
from peakshift.meter.resolutions import at_own_interval
from peakshift.tables.columns.amounts import NumberStyle, NumberStyles
from peakshift.tables.columns.placing import find_clock, instants_s
from peakshift.tables.columns.stamps import Stamps, read_stamps
from peakshift.tables.layout import Column, Table, is_summary
from peakshift.tables.rows import Row
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, Indices, Mask, scattered_places, scattered_sample
from peakshift.tables.values.numbers import is_blank, split_number, to_float
from peakshift.tables.values.times import numeric_time_s
from peakshift.vectors import Vector

_HISTORY = headings.Words("last_changed")
_FILE_WORDS = headings.Words("export* import* eksport* download* produced generated product")
"""In a title these speak of the file, and not of energy."""
_UNPLACED: Vector = np.zeros(0)


@dataclass(frozen=True, eq=False)
class RegisterRows:
    """The channels that share some rows of a table, with their times still as written.

    It holds no text, so the file's cells can be freed before the times are placed.
    """

    stamps: Stamps
    channels: list[MeterChannel]

    @property
    def activity(self) -> Vector:
        """Zero in a row whose values are all blank or zero."""
        activity = np.zeros(len(self.stamps.time_s))
        for channel in self.channels:
            activity += np.abs(np.nan_to_num(channel.values))
        return activity


def read_registers(table: Table, inquiry: MeterInquiry) -> list[RegisterRows]:
    found = read_stamps(table, inquiry)
    if found is None:
        return []
    stamps, rest = found
    rest = [column for column in rest if not _repeats_the_time(column, stamps)]
    numeric = [column for column in rest if _holds_amounts(column)]
    numeric = [column for column in numeric if not _is_code(column)] or numeric
    labels = [column for column in rest if column not in numeric and column.cells.filled.any()]
    counted = np.isfinite(stamps.day_s) & ~_labelled_as_totals(labels, table)
    own_units = _own_units(numeric, labels, table)
    labels = [column for column in labels if column not in own_units.values()]
    labels = [_spelt_alike(_with_flags_named(each)) for each in labels if not headings.STATUS(each.name)]
    if not numeric or not counted.any():
        return []
    groups = group_rows(stamps, labels, table, np.flatnonzero(counted).astype(np.int32))
    if len(groups) * len(numeric) > MAX_CHANNELS:
        raise inquiry.error(f"holds more than {MAX_CHANNELS} runs of readings", "export one meter at a time")
    styles = NumberStyles(numeric, inquiry)
    columns = [(column, *_read_numbers(column, styles, table, inquiry)) for column in numeric]
    left_out = sorted([*table.left_out, *map(table.row, np.flatnonzero(~counted).tolist())])
    names = Counter(column.name for column in numeric)
    titled_unit = _titled_unit(numeric, table)
    titled_direction = _titled_direction(table)
    titled_fuel = next((words.fuel_in(cell) for cell in table.titles if words.is_title_of_fuel(cell)), None)
    titled_fuel = None if any(map(words.ELECTRICITY, [*table.titles, *names])) else titled_fuel
    registers = []
    for key, group in groups.items():
        rows = slice(None) if len(group) == len(counted) else group
        shared_facts = _facts(labels, rows)
        serials = serial_numbers(labels, rows, stamps.at(rows).wall_s) if labels else None
        ids = {column.cells[int(group[0])] for column in labels if headings.METER(column.name)}
        meter = " ".join(part for part in key if part in ids and not part.startswith("sensor."))
        sensor = [fact for fact in shared_facts if fact.startswith("sensor.") and fact not in key]
        own_left_out = [row for row in left_out if not _is_of_another(row, key, groups)]
        channels = []
        for column, values, style in columns:
            at = table.columns.index(column)
            facts = _facts([own_units[column]], rows) + shared_facts if column in own_units else shared_facts
            fuel = _fuel(column, key, facts) or titled_fuel
            place = f"column {at + 1}" if names[column.name] > 1 else ""
            # A lone column often has one heading for every download, so the cells beside it say more.
            beside = [*facts, column.name] if len(numeric) == 1 else [column.name, *facts]
            near = map(words.direction_in, [*key, *beside, table.name])
            direction = next(filter(None, near), titled_direction)
            channels.append(
                MeterChannel(
                    name=" / ".join(filter(None, [table.name, *sensor, *key, column.name, place])),
                    at_s=_UNPLACED,
                    values=values[rows],
                    length_s=_UNPLACED,
                    marks=stamps.marks,
                    unit=style.unit or _unit(column, [*key, *facts]) or titled_unit,
                    direction=direction[0] if direction else None,
                    certainty=direction[1] if direction else 0,
                    is_other=bool(fuel) or _is_other(column, key, facts),
                    fuel=fuel,
                    serials=serials,
                    is_history=_HISTORY(stamps.name),
                    meter=meter,
                    dropped=_dropped(own_left_out, at, style, table.lines[rows], values[rows], inquiry),
                )
            )
        registers.append(RegisterRows(stamps.at(rows), channels))
    return registers


def placed_channels(registers: list[RegisterRows], inquiry: MeterInquiry) -> list[MeterChannel]:
    """One table's channels that have a reading, each in order of time."""
    if not registers:
        return []
    longest = max(registers, key=lambda register: len(register.stamps.time_s))
    clock = find_clock(longest.stamps, longest.activity, inquiry)
    placed = []
    for register in registers:
        at_s = instants_s(register.stamps, register.activity, clock)
        in_order = np.isfinite(at_s[0]) and (at_s[1:] >= at_s[:-1]).all()
        order = slice(None) if in_order else np.argsort(at_s, kind="stable")[: np.isfinite(at_s).sum()]
        for channel in register.channels:
            timed = replace(channel, at_s=at_s, length_s=register.stamps.length_s)
            placed.append(at_own_interval(timed.at(order)))
    return [channel for channel in placed if np.isfinite(channel.values).any()]


def _repeats_the_time(column: Column, stamps: Stamps) -> bool:
    """Unix time or a spreadsheet's day count beside the date. It only rises, as a counter does."""
    rows = np.array(scattered_places(len(column.cells)))
    if headings.unit_in(column.name) or numeric_time_s(column.cells[0]) is None:
        return False
    own_s = np.array([numeric_time_s(column.cells[row]) or np.nan for row in rows.tolist()])
    apart_s = own_s - stamps.at(rows).wall_s
    apart_s = apart_s[np.isfinite(apart_s)]
    return len(apart_s) > 0 and bool(np.abs(apart_s).max() <= DAY_S + HOUR_S)


def _own_units(numeric: list[Column], labels: list[Column], table: Table) -> dict[Column, Column]:
    """Where several columns of numbers are each followed by one of units, that speaks for no other."""
    pairs = {
        column: following
        for column, following in pairwise(table.columns)
        if column in numeric and following in labels and words.UNIT(following.name)
    }
    return pairs if len(pairs) > 1 else {}


def _facts(labels: list[Column], rows: Indices | slice) -> list[str]:
    """What each label says, if it says the same in all these rows but the blank ones."""
    said = ([text for text in each.cells.at(rows).distinct(3) or () if not is_blank(text)] for each in labels)
    return [texts[0] for texts in said if len(texts) == 1]


def _spelt_alike(column: Column) -> Column:
    """Labels that differ only in case name the same meter or register."""
    texts = column.cells.distinct(MAX_CHANNELS) or []
    first = {text.casefold(): text for text in reversed(texts)}
    if len(first) == len(texts):
        return column
    texts, codes = column.cells.coded()
    return Column(column.name, Cells.of(first[text.casefold()] for text in texts).at(codes))


def _labelled_as_totals(labels: list[Column], table: Table) -> Mask:
    """The few rows that a label calls a total. A register of that name has many."""
    totals = np.zeros(len(table.lines), np.bool_)
    for column in labels:
        texts = column.cells.distinct(MAX_CHANNELS) or []
        if named := {text for text in texts if headings.TOTAL(text)}:
            found = column.cells.where(named.__contains__)
            totals |= found & (found.mean() < 0.1)
    return totals


def _is_of_another(row: Row, key: tuple[str, ...], keys: Iterable[tuple[str, ...]]) -> bool:
    cells = set(row[1])
    return not cells.issuperset(key) and any(map(cells.issuperset, keys))


def _dropped(
    left_out: list[Row], at: int, style: NumberStyle, lines: Indices, values: Vector, inquiry: MeterInquiry
) -> tuple[Dropped, ...]:
    """What the rows without a time hold in one column. A summary says so, or adds up the rows above."""
    held = [(line, cells, style.value(cells[at])) for line, cells in left_out if at < len(cells)]
    held = [each for each in held if abs(each[2]) > 0]
    if not held:
        return ()
    sums = np.concatenate([[0.0], np.nancumsum(values)])
    ends = np.searchsorted(lines, [line for line, _, _ in held]).tolist()
    dropped = []
    for (line, cells, value), start, end in zip(held, [0, *ends], ends, strict=False):
        is_sum = end - start > 3 and np.isclose(value, [sums[end] - sums[start], sums[-1]], rtol=1e-3).any()
        reason = "summary" if is_sum or is_summary(cells) else "untimed"
        dropped.append(Dropped(reason, f"{inquiry.row_word} {line}", 1, abs(value)))
    return tuple(dropped)


def _with_flags_named(column: Column) -> Column:
    """A lone W or V is a unit only under such a heading. Elsewhere it is a flag, as for winter or valid."""
    if words.UNIT(column.name) or {"W", "V"}.isdisjoint(column.cells.distinct(MAX_CHANNELS) or ()):
        return column
    texts, codes = column.cells.coded()
    named = Cells.of(f"flag{text.lower()}" if text in ("W", "V") else text for text in texts)
    return Column(column.name, named.at(codes))


def _holds_amounts(column: Column) -> bool:
    sample = [cell for cell in column.sample() if not is_blank(cell)]
    sample = sample or scattered_sample([cell for cell in column.cells.examples() if not is_blank(cell)])
    numbers = [found[0] for cell in sample if (found := split_number(cell))]
    numbers = [digits for digits in numbers if to_float(digits, ".") is not None]
    if not numbers or len(numbers) < (0.1 if headings.unit_in(column.name) else 0.5) * len(sample):
        return False
    if headings.unit_in(column.name):
        return True
    numbers = [re.sub(r"(?<=\d{11})[.,]0$", "", digits) for digits in numbers]  # an id, saved as a float
    whole = all(digits.isdigit() for digits in numbers)
    if whole and (headings.is_identifier(column.name) or headings.STATUS(column.name)):
        return words.COUNTER(column.name) or words.direction_in(column.name) is not None
    return not (whole and len(numbers[0]) > 10)


def _is_code(column: Column) -> bool:
    """One whole number, single digits or the rows' numbers, under a heading that promises no energy."""
    named = headings.unit_in(column.name) or words.direction_in(column.name)
    if not named and column.cells[0] in ("0", "1") and len(column.cells) > 2:
        rows = scattered_places(len(column.cells))
        if all(column.cells[row] == str(row + int(column.cells[0])) for row in rows):
            return True
    texts = None if named else column.cells.distinct(11)
    cells = set(texts or ()) - {""}
    return bool(texts) and all(cell.isdigit() and (len(cell) == 1 or len(cells) == 1) for cell in cells)


def _read_numbers(
    column: Column, styles: NumberStyles, table: Table, inquiry: MeterInquiry
) -> tuple[Vector, NumberStyle]:
    is_other = words.is_another_measure(column.name)
    style = styles.shown_by(column) if is_other else styles.settled(column)
    values = style.values(column.cells)
    unknown = np.flatnonzero(np.isnan(values))
    odd = unknown[~column.cells.at(unknown).where(is_blank)]
    if len(odd) and not is_other:
        broken = odd[column.cells.at(odd).where(re.compile(r"\d").search)].tolist()
        if broken and "state" not in column.name:
            problem = f"has {shown(column.cells[broken[0]])} under {shown(column.name)}, which is no number"
            raise inquiry.error(problem, "correct it, or empty that cell", table.line(broken[0]))
        example = column.cells[int(odd[0])]
        inquiry.note(f"words such as {shown(example)} under {shown(column.name)} are gaps: {len(odd)}")
    return values, style


def _titled_direction(table: Table) -> tuple[words.Direction, int] | None:
    titles = {
        found[0] for cell in table.titles if (found := words.direction_in(_FILE_WORDS.removed_from(cell)))
    }
    return (titles.pop(), 0) if len(titles) == 1 else None


def _unit(column: Column, facts: list[str]) -> str | None:
    if unit := headings.unit_in(column.name):
        return unit
    # A W among other words may be part of an address.
    said = [
        cell
        for cell in facts
        if headings.unit_in(cell) and (headings.unit_in(cell) != "W" or _is_watts(cell))
    ]
    return headings.unit_in(said[0]) if said else None


def _titled_unit(numeric: list[Column], table: Table) -> str | None:
    """The one unit that the titles give, unless the headings have their own."""
    if any(headings.unit_in(other.name) and not words.is_another_measure(other.name) for other in numeric):
        return None
    said = [cell for cell in table.titles if headings.unit_in(cell) != "W" or _is_watts(cell)]
    said += [other.name for other in table.columns if headings.TIME(other.name)]
    units = {headings.unit_in(cell) for cell in said if not words.is_another_measure(cell)} - {None}
    return units.pop() if len(units) == 1 else None


def _is_watts(cell: str) -> bool:
    return re.search(r"(?i)^w$|[(\[]w[)\]]|(?:\b[ie]n|:) w$|_w$|\bwatts?\b", cell) is not None


_REACTIVE = headings.Words("k?varh? *reactiv* blind*")


def _fuel(column: Column, key: tuple[str, ...], facts: list[str]) -> str | None:
    """A longer label is an address or a supplier's name."""
    short = [fact for fact in facts if len(headings.plain(fact).split()) <= 4]
    return min(filter(None, map(words.fuel_in, [column.name, *key, *short])), key=len, default=None)


def _is_other(column: Column, key: tuple[str, ...], facts: list[str]) -> bool:
    return any(map(words.is_another_measure, [column.name, *key])) or any(
        _REACTIVE(fact) and len(headings.plain(fact).split()) <= 4 and not words.ELECTRICITY(fact)
        for fact in facts
    )

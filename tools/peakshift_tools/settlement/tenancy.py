"""Who is billed for which meter, and on which days."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from itertools import combinations
from pathlib import Path

from peakshift.clock.local import ONE_DAY, midnight_s
from peakshift.errors import InputError, shown
from peakshift.fields import Fields, suggest
from peakshift.grid import TimeGrid
from peakshift.tables.values.numbers import is_blank
from peakshift.tables.values.times import read_instant
from peakshift.vectors import Vector
from peakshift_tools.deployment.members import member_rows

_COLUMNS = ("name", "joined", "left", "meter", "circuit")
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Tenancy:
    """A member's days on one meter within the month. Both the first and the last day are billed."""

    id: str
    name: str
    meter: str
    first_day: date
    last_day: date
    row: Fields | None = None
    """In the member list."""

    @property
    def days(self) -> int:
        return (self.last_day - self.first_day).days + 1

    def cover(self, grid: TimeGrid, zone: tzinfo) -> Vector:
        """1 in the slots that are this member's, and 0 in the others."""
        start_s = grid.start.timestamp()
        first, last = (
            (midnight_s(day, zone) - start_s) / 60 / grid.slot_minutes
            for day in (self.first_day, self.last_day + ONE_DAY)
        )
        return grid.cover(first, last)


def whole_month(meters: Collection[str], first_day: date, last_day: date) -> list[Tenancy]:
    """Without a member list, each meter is a home that was a member throughout."""
    return [Tenancy(meter, "", meter, first_day, last_day) for meter in meters]


def read_tenancies(
    path: Path, meters: Collection[str], common: Collection[str], first_day: date, last_day: date
) -> list[Tenancy]:
    """The members of this month. Each has one of the homes' `meters`, and each of those is on the list."""
    tenancies = []
    listed = set()
    rows = member_rows(path, _COLUMNS)
    for name, row in rows.items():
        joined = _day(row, "joined") or date.min
        left = _day(row, "left") or date.max
        if left < joined:
            raise row.error("left", f"is {left}, before the home joined on {joined}", "correct one date")
        meter = meter_of(name, row, [*meters, *common])
        listed.add(meter)
        if joined > last_day or left < first_day or meter in common:
            continue
        if meter not in meters:
            raise no_meter_file(name, rows, meters, "name its file in a column `meter`")
        tenancies.append(
            Tenancy(name, row.text("name", ""), meter, max(joined, first_day), min(left, last_day), row)
        )
    for meter in meters:
        if meter not in listed:
            fix = "add a row for it, name it with --common, or move its file out of the folder"
            raise InputError(str(path), f"does not list the meter {shown(meter)}", fix)
    _check_no_overlap(tenancies, path)
    return tenancies


def meter_of(name: str, row: Fields, meters: Collection[str]) -> str:
    """As its file spells it, which may be in another case."""
    meter = row.text("meter", name)
    return next((each for each in meters if each.casefold() == meter.casefold()), meter)


def no_meter_file(name: str, rows: dict[str, Fields], meters: Collection[str], remedy: str) -> InputError:
    """It offers only files that no row claims, since a neighbour's name is often the most alike."""
    meter = rows[name].text("meter", name)
    claimed = {row.text("meter", each) for each, row in rows.items()}
    spare = [each for each in meters if each not in claimed]
    fix = f"add its file, or {remedy}"
    if spare:
        fix = suggest(meter, spare, f"add its file, {remedy}, or ")
    return InputError(rows[name].where, f"{shown(meter)} has no meter file", fix)


def _check_no_overlap(tenancies: list[Tenancy], path: Path) -> None:
    by_meter: dict[str, list[Tenancy]] = {}
    for tenancy in tenancies:
        by_meter.setdefault(tenancy.meter, []).append(tenancy)
    for meter, sharing in by_meter.items():
        for one, other in combinations(sharing, 2):
            day = max(one.first_day, other.first_day)
            if day <= min(one.last_day, other.last_day):
                raise InputError(
                    str(path),
                    f"gives the meter {shown(meter)} to both {shown(one.id)} and {shown(other.id)} on {day}",
                    "make `left` the last day of one, and `joined` a later day for the other",
                )


def _day(row: Fields, key: str) -> date | None:
    """A date as a spreadsheet may have rewritten it, unless it can be read in two ways."""
    text = row.text(key, "")
    if is_blank(text):
        return None
    cell = read_instant(text)
    days: set[int | None] = set()
    if cell is not None and cell.date is not None and not cell.time_s:
        orders = ("dmy",) if cell.date.dotted else cell.date.orders
        days = {cell.date.day(order) for order in orders}
    found = [day for day in days if day is not None]
    if len(found) != 1:
        problem = "which reads in two ways" if found else "not a date"
        raise row.error(key, f"is {shown(text)}, {problem}", "write it like 2026-02-14")
    return _EPOCH + timedelta(days=found[0])

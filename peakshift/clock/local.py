"""Times on the community's wall clock. An instant is seconds from 1970, so arithmetic on it is exact."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.grid import TimeGrid
from peakshift.vectors import Vector

ONE_DAY = timedelta(days=1)

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {
    "daily": range(7),
    "weekdays": range(5),
    "weekends": range(5, 7),
    **{spelling: range(day, day + 1) for day, name in enumerate(_DAY_NAMES) for spelling in (name[:3], name)},
}
_CLOCK_TIME = re.compile(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9]))?")


def instant_s(day: date, clock: time, zone: tzinfo) -> float:
    """A time that occurs twice is its first occurrence. One that the clock skips comes an hour later."""
    return datetime.combine(day, clock, zone).timestamp()


def midnight_s(day: date, zone: tzinfo) -> float:
    return instant_s(day, time(), zone)


def local_date(at_s: float, zone: tzinfo) -> date:
    return datetime.fromtimestamp(at_s, zone).date()


def next_s(clock: time, after_s: float, zone: tzinfo) -> float:
    """When the wall clock next shows this time."""
    today = local_date(after_s, zone)
    found_s = instant_s(today, clock, zone)
    return found_s if found_s > after_s else instant_s(today + ONE_DAY, clock, zone)


def edges_s(grid: TimeGrid) -> Vector:
    """The start of every slot, and the end of the last."""
    return grid.start.timestamp() + np.arange(grid.slots + 1, dtype=np.float64) * (grid.slot_minutes * 60)


def overlap_s(edges: Vector, first_s: float, last_s: float) -> Vector:
    """How much of each slot lies between two instants."""
    seconds: Vector = np.maximum(np.minimum(edges[1:], last_s) - np.maximum(edges[:-1], first_s), 0)
    return seconds


@dataclass(frozen=True)
class Window:
    """A stretch of local time that comes back. It spans midnight unless it opens before it closes."""

    opens: time
    closes: time
    days: frozenset[int]
    """The weekdays on which it closes, Monday being 0: "ready by 07:00 on weekdays" starts on Sunday."""

    def occurrences(self, first_s: float, last_s: float, zone: tzinfo) -> Iterator[tuple[float, float]]:
        """Each opening and closing whose stretch overlaps the given one."""
        day = local_date(first_s, zone)
        last_day = local_date(last_s, zone) + ONE_DAY
        while day <= last_day:
            opens_s = instant_s(day if self.opens < self.closes else day - ONE_DAY, self.opens, zone)
            closes_s = instant_s(day, self.closes, zone)
            # A window that closes at midnight lies wholly in the day before, and belongs to that day.
            owner = day - ONE_DAY if self.closes == time() else day
            if owner.weekday() in self.days and closes_s > first_s and opens_s < last_s:
                yield min(opens_s, closes_s), closes_s
            day += ONE_DAY

    def cover(self, grid: TimeGrid, zone: tzinfo) -> Vector:
        """The share of each slot that lies in it."""
        edges = edges_s(grid)
        found = self.occurrences(edges[0], edges[-1], zone)
        return sum((overlap_s(edges, *each) / np.diff(edges) for each in found), np.zeros(grid.slots))


def read_window(fields: Fields, opens: str, closes: str) -> Window:
    return Window(read_clock(fields, opens), read_clock(fields, closes), _read_days(fields))


def parse_clock(found: object) -> time | None:
    if isinstance(found, time):  # TOML's own 07:00:00
        return found
    if match := _CLOCK_TIME.fullmatch(str(found).strip()):
        hour, minute, second = (int(part or 0) for part in match.groups())
        if hour < 24 or (hour, minute, second) == (24, 0, 0):
            return time(hour % 24, minute, second)
    return None


def read_clock(fields: Fields, key: str) -> time:
    example = 'a 24-hour local time such as "07:00"'
    found = fields.value(key, None, example)
    clock = parse_clock(found)
    if clock is None:
        raise fields.error(key, f"is {shown(str(found))}, not a time of day", f"write {example}")
    return clock


def _read_days(fields: Fields) -> frozenset[int]:
    found = fields.value("days", "daily", "days")
    names = found if isinstance(found, list) else str(found).split(",")
    days: set[int] = set()
    for name in names:
        if (word := str(name).strip().lower()) not in _DAY_SETS:
            raise fields.error("days", f"has {shown(name)}", suggest(word, _DAY_SETS))
        days.update(_DAY_SETS[word])
    if not days:
        raise fields.error("days", "is empty", 'name some days, such as "weekdays" or ["sat", "sun"]')
    return frozenset(days)


def read_zone(fields: Fields, key: str) -> tzinfo:
    from peakshift.clock.zones import find_zone  # an agent with a fixed horizon seldom needs zoneinfo

    name = str(fields.value(key, None, 'a time zone such as "Europe/Oslo"'))
    return find_zone(name, f"{fields.where}: {key}")

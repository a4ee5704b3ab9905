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
WINDOW_FIELDS = ("from", "to", "days", "months", "timezone")

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_SETS = {
    "daily": range(7),
    "weekdays": range(5),
    "weekends": range(5, 7),
    **{spelling: range(day, day + 1) for day, name in enumerate(_DAY_NAMES) for spelling in (name[:3], name)},
}
_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTH_SETS = {
    spelling: range(month, month + 1)
    for month, name in enumerate(_MONTH_NAMES, 1)
    for spelling in (name[:3], name, str(month))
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
    return grid.edges_s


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
    months: frozenset[int] = frozenset()
    """January is 1, and none means all. A season begins and ends at midnight, even within a night."""
    zone: tzinfo | None = None
    """The clock that it goes by, if that is not the community's."""

    def occurrences(self, first_s: float, last_s: float, zone: tzinfo) -> Iterator[tuple[float, float]]:
        """Each opening and closing whose stretch overlaps the given one."""
        zone = self.zone or zone
        day = local_date(first_s, zone)
        last_day = local_date(last_s, zone) + ONE_DAY
        while day <= last_day:
            opens_s = instant_s(day if self.opens < self.closes else day - ONE_DAY, self.opens, zone)
            closes_s = instant_s(day, self.closes, zone)
            # A window that closes at midnight lies wholly in the day before, and belongs to that day.
            owner = day - ONE_DAY if self.closes == time() else day
            if self.months and (day - ONE_DAY).month not in self.months:
                opens_s = max(opens_s, midnight_s(day, zone))
            if self.months and day.month not in self.months:
                closes_s = min(closes_s, midnight_s(day, zone))
            is_on = owner.weekday() in self.days and not (self.months and closes_s <= opens_s)
            if is_on and closes_s > first_s and opens_s < last_s:
                yield min(opens_s, closes_s), closes_s
            day += ONE_DAY

    def table(self, zone: tzinfo) -> dict[str, object]:
        """As a period's `WINDOW_FIELDS`."""
        return {
            "from": self.opens.isoformat(),
            "to": self.closes.isoformat(),
            "days": [_DAY_NAMES[day][:3] for day in sorted(self.days)],
            "months": [_MONTH_NAMES[month - 1][:3] for month in sorted(self.months)] or None,
            "timezone": getattr(self.zone or zone, "key", None),
        }

    def cover(self, grid: TimeGrid, zone: tzinfo) -> Vector:
        """The share of each slot that lies in it."""
        return self.cover_between(edges_s(grid), zone)

    def cover_between(self, edges: Vector, zone: tzinfo) -> Vector:
        found = self.occurrences(edges[0], edges[-1], zone)
        return sum((overlap_s(edges, *each) / np.diff(edges) for each in found), np.zeros(len(edges) - 1))


def read_window(fields: Fields, opens: str, closes: str) -> Window:
    return Window(read_clock(fields, opens), read_clock(fields, closes), _read_days(fields))


def read_period_window(fields: Fields) -> Window:
    """The `WINDOW_FIELDS` of a period of prices, limits or peaks. Days or months alone mean whole days."""
    is_all_day = not ("from" in fields or "to" in fields) and ("days" in fields or "months" in fields)
    opens, closes = (time() if is_all_day else read_clock(fields, key) for key in ("from", "to"))
    months = _read_names(fields, "months", _MONTH_SETS, '["nov", "dec"]') if "months" in fields else ()
    zone = read_zone(fields, "timezone") if "timezone" in fields else None
    return Window(opens, closes, _read_days(fields), frozenset(months), zone)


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
    if "days" not in fields:
        return frozenset(_DAY_SETS["daily"])
    return _read_names(fields, "days", _DAY_SETS, '"weekdays" or ["sat", "sun"]')


def _read_names(fields: Fields, key: str, sets: dict[str, range], example: str) -> frozenset[int]:
    found = fields.raw[key]
    members: set[int] = set()
    for name in found if isinstance(found, list) else str(found).split(","):
        if (word := str(name).strip().lower()) not in sets:
            raise fields.error(key, f"has {shown(name)}", suggest(word, [*filter(str.isalpha, sets)]))
        members.update(sets[word])
    if not members:
        raise fields.error(key, "is empty", f"name some {key}, such as {example}")
    return frozenset(members)


def read_zone(fields: Fields, key: str) -> tzinfo:
    from peakshift.clock.zones import find_zone  # an agent with a fixed horizon seldom needs zoneinfo

    name = str(fields.value(key, None, 'a time zone such as "Europe/Oslo"'))
    return find_zone(name, f"{fields.where}: {key}")

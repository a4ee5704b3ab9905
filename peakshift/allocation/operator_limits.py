"""The meter reader's part in an operator's limits: it issues them, and records how each was kept."""

import math
from datetime import datetime, tzinfo

from msgspec import Struct
from msgspec.structs import replace

from peakshift.allocation.interval_meter import IntervalMeter
from peakshift.allocation.view import NO_LIMIT, LimitView
from peakshift.errors import InputError
from peakshift.site.operator_limit import OperatorLimit

MOST_LIMITS = 100
_MOST_OPEN = 50
_MINUTE_S = 60.0
_REACTION_S = 30.0
"""What cars need to follow a limit that comes without notice."""
_OVER_KW = 0.01
_SHOWN_S = 2 * 86400.0
"""How long a limit stays with the members after it has ended."""


class LimitRecord(Struct):
    """What was measured under one limit, in whole minutes of the clock."""

    limit: OperatorLimit
    minutes_seen: int = 0
    minutes_over: int = 0
    highest_kw: float | None = None
    """The highest minute's mean."""

    def counts(self, first_s: float, last_s: float) -> bool:
        limit = self.limit
        return max(limit.from_s, limit.issued_s + _REACTION_S) <= first_s and last_s <= limit.until_s

    def minutes_by(self, wall_s: float) -> int:
        """How many minutes have counted."""
        limit = self.limit
        first = math.ceil(max(limit.from_s, limit.issued_s + _REACTION_S) / _MINUTE_S)
        return max(int(min(limit.until_s, wall_s) // _MINUTE_S) - first, 0)


def merged(known: list[OperatorLimit], heard: list[OperatorLimit], wall_s: float) -> list[OperatorLimit]:
    """The latest version of each, in any order of hearing. Those that ended first are dropped first."""
    by_name = {each.issued_s: each for each in sorted([*known, *heard], key=_version)}
    recent = [each for each in by_name.values() if each.until_s > wall_s - _SHOWN_S]
    return sorted(recent, key=lambda each: (each.until_s, each.issued_s))[-MOST_LIMITS:]


def _version(limit: OperatorLimit) -> tuple[float, ...]:
    return limit.changed_s, -limit.limit_kw, limit.until_s, -limit.from_s, limit.devices_only


def with_limit(view: LimitView, limits: list[OperatorLimit], wall_s: float, zone: tzinfo) -> LimitView:
    """The view, with the lowest limit that is in force on the street, and that on its devices."""
    in_force = sorted(
        (each for each in limits if each.overlaps(wall_s, wall_s)), key=lambda each: -each.limit_kw
    )
    for limit in {each.devices_only: each for each in in_force}.values():
        if view.limit_kw is None or limit.limit_kw < view.limit_kw:
            what, until = (
                "devices" if limit.devices_only else "the street",
                datetime.fromtimestamp(limit.until_s, zone),
            )
            said = f"The grid operator limits {what} to {limit.limit_kw:g} kW until {until:%H:%M on %d %b}."
            words = f"{view.words.replace(NO_LIMIT, '')} {said}".strip()
            view = replace(
                view, words=words, limit_kw=view.limit_kw if limit.devices_only else limit.limit_kw
            )
    return view


def issued(known: list[OperatorLimit], asked: OperatorLimit) -> OperatorLimit:
    """A repeated signal extends its limit. Any other stands beside those known. Raises `InputError`."""
    for each in known:
        is_alike = (each.limit_kw, each.devices_only) == (asked.limit_kw, asked.devices_only)
        if is_alike and each.overlaps(asked.from_s, asked.from_s):
            is_longer = asked.until_s > each.until_s
            return _changed(each, asked.until_s, asked.issued_s) if is_longer else each
    if sum(each.overlaps(asked.issued_s, math.inf) for each in known) >= _MOST_OPEN:
        raise InputError("limit", f"comes on top of {_MOST_OPEN} that have not ended", "lift those first")
    issued_s = round(asked.issued_s, 3)
    while any(each.issued_s == issued_s for each in known):
        issued_s = round(issued_s + 1e-3, 3)
    return replace(asked, issued_s=issued_s)


def lifted(known: list[OperatorLimit], wall_s: float) -> list[OperatorLimit]:
    """Those that had not ended, ending now."""
    return [_changed(each, wall_s, wall_s) for each in known if each.overlaps(wall_s, math.inf)]


def _changed(limit: OperatorLimit, until_s: float, wall_s: float) -> OperatorLimit:
    return replace(limit, until_s=until_s, changed_s=max(wall_s, limit.changed_s + 1e-3))


class LimitRecorder:
    """Holds the street's meter, and the devices' own reports, against each limit."""

    def __init__(self) -> None:
        self.records: dict[float, LimitRecord] = {}
        """By the limit's name."""
        self._meters = {devices_only: IntervalMeter(_minute_at) for devices_only in (False, True)}

    def follow(self, limits: list[OperatorLimit]) -> None:
        self.records = {
            each.issued_s: self.records.get(each.issued_s) or LimitRecord(each) for each in limits
        }
        for each in limits:
            self.records[each.issued_s].limit = each

    def is_on(self, wall_s: float) -> bool:
        """A minute is counted once it has ended."""
        return any(wall_s < each.limit.until_s + 2 * _MINUTE_S for each in self.records.values())

    def take(self, street_kw: float | None, devices_kw: float | None, wall_s: float) -> None:
        """Each is None while it is not known. Devices draw no more from the grid than the street does."""
        known_kw = [kw for kw in (street_kw, devices_kw) if kw is not None]
        from_grid_kw = None if devices_kw is None else min(known_kw)
        for devices_only, power_kw in (False, street_kw), (True, from_grid_kw):
            meter = self._meters[devices_only]
            meter.take(power_kw, wall_s)
            for minute in meter.take_ended():
                for record in self.records.values() if minute.is_seen else ():
                    if record.limit.devices_only == devices_only and record.counts(*minute[:2]):
                        record.minutes_seen += 1
                        record.minutes_over += minute.mean_kw > record.limit.limit_kw + _OVER_KW
                        highest_kw = -math.inf if record.highest_kw is None else record.highest_kw
                        record.highest_kw = max(highest_kw, round(minute.mean_kw, 3))


def _minute_at(at_s: float) -> tuple[float, float]:
    first_s = at_s // _MINUTE_S * _MINUTE_S
    return first_s, first_s + _MINUTE_S

"""What members store for the live limit. None of it can be tied to another home."""

import math
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import astuple

from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.occupancy import HomeCircuits, Vacancies
from peakshift.allocation.shares import RosterEntry
from peakshift.allocation.signal import BoundedKw
from peakshift.site.operator_limit import OperatorLimit
from peakshift.site.peak import PeakRecord

_MOST_STATISTICS = 4
_FURTHEST_S = 2 * 86400.0
"""An entry that is dated further ahead comes from a wrong clock, and would never be replaced."""
_DAY_S = 86400
_HIGH_LOAD_DAYS = 28
_MOST_HIGH_LOADS = 500
_MOST_ROWS = 500

_Load = Annotated[float, Meta(ge=0, le=1e18)]


class HighLoad(Struct, frozen=True, array_like=True):
    """The most that load which nobody steers drew on a circuit in one day, or was declared to."""

    circuit: Annotated[str, Meta(max_length=200)]
    day: int
    power_kw: BoundedKw
    """As if every line carried the worst one's current."""

    def outlasts(self, other: "HighLoad") -> bool:
        return self.circuit == other.circuit and self.day >= other.day and self.power_kw >= other.power_kw


class KeptLoads(Struct, frozen=True, array_like=True):
    """The most that devices have lately been left with beyond any lease, for a book that starts afresh."""

    version: Annotated[int, Meta(ge=0, lt=1 << 48)] = 0
    rows: Annotated[dict[str, tuple[_Load, _Load]], Meta(max_length=_MOST_ROWS)] = {}
    """For all homes together, and for any one."""

    def of_homes(self, homes: int) -> dict[str, float]:
        return {row: min(total, homes * one) for row, (total, one) in self.rows.items()}


class AgreedRoom(Struct, frozen=True):
    """In a street with no meter, what all of its homes last agreed on, by slot."""

    start_s: float
    slot_s: Annotated[float, Meta(gt=0)]
    room_kw: list[float | None]
    """What the load that is no device's leaves of the limit, if there is one then."""
    devices_kw: list[float]
    own_kw: list[float]
    """This home's part of `devices_kw`."""
    pool_kw: float
    """What the safe shares added up to."""

    def at(self, at_s: float, set_aside_kw: float) -> tuple[float, float] | None:
        """What is left of this home's plan if so much is set aside, and what is then spare for all."""
        slot = math.floor((at_s - self.start_s) / self.slot_s)
        if not 0 <= slot < len(self.room_kw) or (room_kw := self.room_kw[slot]) is None:
            return None
        left_kw, devices_kw = max(room_kw - set_aside_kw, 0.0), self.devices_kw[slot]
        part = left_kw / devices_kw if devices_kw > left_kw else 1.0
        return part * self.own_kw[slot], max(left_kw - devices_kw, 0.0)


class FormerSettings(Struct, frozen=True, array_like=True):
    """What a home that lacks the latest update still goes by."""

    size: Annotated[int, Meta(ge=1)]
    reader: str | None
    roster: dict[int, RosterEntry]


class StreetBook(Struct):
    """Merging in any order gives the same book, so members that are linked at all come to agree."""

    revision: int = 0
    """Of the settings. The roster starts afresh under each, which is how a home that has left drops out."""
    size: int = 0
    reader: str | None = None
    former: FormerSettings | None = None
    """Kept until all of its homes that are still members are on the new roster."""
    statistics: list[StreetStatistics] = []
    roster: dict[int, RosterEntry] = {}
    high_loads: list[HighLoad] = []
    limits: list[OperatorLimit] = []
    kept: KeptLoads = KeptLoads()
    vacancies: Vacancies = Vacancies()
    own_key: int | None = None
    own_circuits: HomeCircuits | None = None
    own_secret: int | None = None
    sole_circuits: list[str] = []
    """In a street with no meter, those on which it was alone at the last agreement of all homes."""
    agreed_room: AgreedRoom | None = None
    """From `own_key` on, these are this member's own, and are not passed on."""

    @property
    def peaks(self) -> PeakRecord:
        return self.statistics[-1].peaks if self.statistics else ()

    def take_settings(self, revision: int, size: int, reader: str | None) -> None:
        if self.revision != revision or (self.size and self.reader != reader):
            if self.size and self.roster and self.former is None:
                self.former = FormerSettings(self.size, self.reader, self.roster)
            self.roster, self.sole_circuits = {}, []
            self.agreed_room = self.agreed_room if self.reader == reader else None
        self.revision, self.size, self.reader = revision, size, reader

    def drop_former_if_over(self) -> None:
        if self.former and (len(self.roster) >= self.size or self.former.roster.keys() <= self.roster.keys()):
            self.former = None

    @property
    def timetable(self) -> tuple[int, dict[int, RosterEntry]]:
        """The size and the roster that turns go by, which change only for all homes together."""
        return (self.former.size, self.former.roster) if self.former else (self.size, self.roster)

    @property
    def may_have_two_readers(self) -> bool:
        return self.former is not None and self.former.reader not in (None, self.reader)

    def open_limits(self, at_s: float) -> list[OperatorLimit]:
        """Those that have not ended."""
        return [each for each in self.limits if each.overlaps(at_s, math.inf)]

    def statistics_at(self, at_s: float) -> StreetStatistics | None:
        return next((stats for stats in reversed(self.statistics) if stats.from_s <= at_s), None)

    def add_statistics(self, statistics: list[StreetStatistics], now_s: float) -> list[StreetStatistics]:
        """Returns those that were new. Of two for one instant the later issued stands."""
        by_start = {stats.from_s: stats for stats in self.statistics}
        for stats in statistics:
            known = by_start.get(stats.from_s)
            if stats.from_s < now_s + _FURTHEST_S and (known is None or astuple(stats) > astuple(known)):
                by_start[stats.from_s] = stats
        before = self.statistics
        self.statistics = [by_start[from_s] for from_s in sorted(by_start)[-_MOST_STATISTICS:]]
        return [stats for stats in self.statistics if stats not in before]

    def add_to_roster(self, roster: list[RosterEntry], most: int) -> list[RosterEntry]:
        """Returns those that were new."""
        added = []
        for entry in roster:
            known = self.roster.get(entry.key)
            if len(self.roster) < most if known is None else entry.version > known.version:
                self.roster[entry.key] = entry
                added.append(entry)
        if added:  # the order of arrival would show which entries are the neighbours'
            self.roster = dict(sorted(self.roster.items()))
        return added

    def high_load_kw(self, circuit: str, now_s: float) -> float:
        """Of the last four weeks."""
        first_day = day_of(now_s) - _HIGH_LOAD_DAYS
        recent = (each for each in self.high_loads if each.circuit == circuit and each.day >= first_day)
        return max((each.power_kw for each in recent), default=0.0)

    def add_high_loads(self, loads: list[HighLoad], now_s: float) -> list[HighLoad]:
        """Returns those that were new."""
        added = []
        for load in loads:
            is_recent = day_of(now_s) - _HIGH_LOAD_DAYS <= load.day <= day_of(now_s + _FURTHEST_S)
            if is_recent and not any(each.outlasts(load) for each in self.high_loads):
                kept = [
                    each
                    for each in self.high_loads
                    if not load.outlasts(each) and each.day >= load.day - 2 * _HIGH_LOAD_DAYS
                ]
                self.high_loads = [*kept[1 - _MOST_HIGH_LOADS :], load]
                added.append(load)
        return added


def day_of(at_s: float) -> int:
    return int(at_s // _DAY_S)

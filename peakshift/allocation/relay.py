"""What every member does with the live limit's bulletins: keep what is news, and pass it on.

A status spreads from the reader to all. Requests go back along the links that it first came by, and each
grant retraces its request.
"""

import math
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.marks import CircuitMarks
from peakshift.allocation.occupancy import HomeCircuits, Vacancies
from peakshift.allocation.operator_limits import merged
from peakshift.allocation.shared import FormerSettings, HighLoad, KeptLoads, StreetBook
from peakshift.allocation.shares import RosterEntry
from peakshift.allocation.signal import (
    LEAST_GAP_S,
    Envelope,
    MeterState,
    MeterStatus,
    Outgoing,
    StreetSignal,
    news,
    read_news,
)
from peakshift.clock.trust import Moment
from peakshift.site.operator_limit import OperatorLimit

_ENTRIES_AT_ONCE = 1000
_MOST_SESSIONS = 16


class _FormerNews(Struct, array_like=True):
    revision: int
    size: Annotated[int, Meta(ge=1, le=10**6)]
    reader: str | None
    roster: list[RosterEntry]


class LiveRelay:
    """Owns the latest status and the signal that follows from it, and keeps the `StreetBook`.

    A status that is not renewed in time runs out, and the street then counts as unseen.
    """

    def __init__(self, book: StreetBook, homes: int, meter_state: MeterState) -> None:
        self._book = book
        self.homes = homes
        self.signal = StreetSignal(meter_state)
        self.status: MeterStatus | None = None
        self.towards_reader: str | None = None
        self.changes = 0
        self.revision = 0
        """Counts the changes to what the safe shares rest on."""
        self._latest_s: dict[int, float] = {}
        """By session, the time of its latest status."""
        self._askers: dict[bytes, str] = {}
        """By ticket, the peer that its latest request came from."""
        self._new_entries: list[RosterEntry] = []
        self._marks = self.own_marks = CircuitMarks()
        self._expires_s = math.inf
        self._roster_due_s = math.inf
        self.has_heard_roster = self.has_heard_vacancies = False
        """Until then, the stored ones may be from an old copy of the disk."""

    @property
    def due_s(self) -> float:
        """On the steady clock: when the status runs out, or new roster entries are passed on."""
        return min(self._expires_s, self._roster_due_s)

    @property
    def hears_reader(self) -> bool:
        return self._expires_s < math.inf

    def pass_time(self, now_s: float) -> list[Outgoing]:
        if now_s >= self._expires_s:
            self._expires_s = math.inf
            self.signal = StreetSignal(MeterState.UNSEEN)
            self.changes += 1
        if now_s < self._roster_due_s:
            return []
        told = [Outgoing(body) for body in self._roster_news(self._new_entries)]
        self.changes += 1
        self._new_entries = []
        self._roster_due_s = math.inf
        return told

    def connected(self, peer: str, now_s: float) -> list[Outgoing]:
        """All that a peer may have missed."""
        bodies = self._roster_news(list(self._book.roster.values()))
        if (former := self._book.former) and len(former.roster) <= _ENTRIES_AT_ONCE:
            told = _FormerNews(self._book.revision, former.size, former.reader, [*former.roster.values()])
            bodies.append(news("former", told))
        if self._book.statistics:
            bodies.append(news("statistics", self._book.statistics))
        if self._book.limits:
            bodies.append(news("limits", self._book.limits))
        if self._book.high_loads:
            bodies.append(news("high_loads", self._book.high_loads))
        if self._book.kept.version:
            bodies.append(news("kept", self._book.kept))
        if self._book.vacancies.version:
            bodies.append(news("vacancies", self._book.vacancies))
        if self._marks.marks:
            bodies.append(news("marks", self._marks))
        # The way to the reader must not lead back to where it came from.
        if self.status and now_s < self._expires_s < math.inf and peer != self.towards_reader:
            bodies.append(news("meter_status", replace(self.status, valid_s=self._expires_s - now_s)))
        return [Outgoing(body, to=peer) for body in bodies]

    def take_status(self, status: MeterStatus, peer: str | None, now_s: float) -> bool:
        """Returns whether it is news."""
        if status.at_s <= self._latest_s.get(status.session, -math.inf):
            return False
        self._latest_s[status.session] = status.at_s
        if len(self._latest_s) > _MOST_SESSIONS:
            del self._latest_s[next(iter(self._latest_s))]
        meter_state = MeterState.UNSEEN if status.load_kw is None else MeterState.SEEN
        signal = StreetSignal(meter_state, status.balance, status.over_limit)
        last = self.status if self.hears_reader else None
        if last is None or (last.withheld_kw, last.bounded) != (status.withheld_kw, status.bounded):
            self.revision += 1
            self.changes += 1
        elif signal != self.signal:
            self.changes += 1
        self.status, self.signal, self.towards_reader = status, signal, peer
        self._expires_s = now_s + status.valid_s
        return True

    def to_reader(self, body: dict[str, object]) -> list[Outgoing]:
        return [Outgoing(body, to=self.towards_reader)] if self.towards_reader is not None else []

    def note_asker(self, ticket: bytes, peer: str) -> None:
        self._askers.pop(ticket, None)
        self._askers[ticket] = peer
        if len(self._askers) > 2 * self.homes:
            del self._askers[next(iter(self._askers))]

    def to_asker(self, envelope: Envelope | None) -> list[Outgoing]:
        peer = self._askers.get(envelope.ticket) if envelope else None
        return [] if peer is None else [Outgoing(news("grant", envelope), to=peer)]

    def hear_statistics(self, peer: str, body: dict[str, object], moment: Moment) -> list[Outgoing]:
        """Raises `PeerError`."""
        new = self._book.add_statistics(read_news(body, "statistics", list[StreetStatistics]), moment.wall_s)
        if not new:
            return []
        if new[0].from_s <= moment.wall_s:
            self.changes += 1
        return [Outgoing(news("statistics", self._book.statistics), came_from=peer)]

    def add_high_loads(self, loads: list[HighLoad], peer: str | None, now_s: float) -> list[Outgoing]:
        is_higher = any(each.power_kw > self._book.high_load_kw(each.circuit, now_s) for each in loads)
        new = self._book.add_high_loads(loads, now_s)
        if new and is_higher:
            self.revision += 1
            self.changes += 1
        return [Outgoing(news("high_loads", new), came_from=peer)] if new else []

    def take_kept(self, kept: KeptLoads, peer: str | None) -> list[Outgoing]:
        if kept.version <= self._book.kept.version:
            return []
        self._book.kept = kept
        self.revision += 1
        self.changes += 1
        return [Outgoing(news("kept", kept), came_from=peer)]

    def take_vacancies(self, vacancies: Vacancies, peer: str | None) -> list[Outgoing]:
        self.has_heard_vacancies |= peer is not None
        if not vacancies.is_later_than(self._book.vacancies):
            return []
        self._book.vacancies = vacancies
        self.revision += 1
        self.changes += 1
        return [Outgoing(news("vacancies", vacancies), came_from=peer)]

    def set_own_circuits(self, circuits: HomeCircuits) -> None:
        if circuits != self._book.own_circuits:
            self._book.own_circuits = circuits
            self.revision += 1
            self.changes += 1

    def add_marks(self, marks: CircuitMarks, peer: str | None) -> list[Outgoing]:
        """A peer that lacks some is answered, which makes up for a lost bulletin or a restart."""
        before, self._marks = self._marks, self._marks.merged(self.own_marks).merged(marks)
        if self._marks == before and peer is not None:
            return [Outgoing(news("marks", self._marks), to=peer)] if marks != before else []
        alone = self._marks.only_of(self.own_marks)
        self._set_sole_circuits([name for name in self._book.sole_circuits if name in alone])
        told = Outgoing(news("marks", self._marks), came_from=peer if self._marks == marks else None)
        return [told] if self._marks.marks else []

    def note_all_marks_heard(self) -> None:
        self._set_sole_circuits(self._marks.only_of(self.own_marks))

    def _set_sole_circuits(self, names: list[str]) -> None:
        if names != self._book.sole_circuits:
            self._book.sole_circuits = names
            self.revision += 1
            self.changes += 1

    def add_limits(self, limits: list[OperatorLimit], peer: str | None, now_s: float) -> list[Outgoing]:
        known = merged(self._book.limits, limits, now_s)
        new = [each for each in known if each not in self._book.limits]
        if not new:
            return []
        self._book.limits = known
        self.revision += 1
        self.changes += 1
        return [Outgoing(news("limits", new), came_from=peer)]

    def hear_former(self, body: dict[str, object]) -> None:
        """For a member that is new, or stores nothing. Raises `PeerError`."""
        book, heard = self._book, read_news(body, "former", _FormerNews)
        if heard.revision == book.revision and book.former is None:
            book.former = FormerSettings(heard.size, heard.reader, {each.key: each for each in heard.roster})
            book.drop_former_if_over()
            self.revision += 1
            self.changes += 1

    def hear_roster(self, body: dict[str, object], moment: Moment) -> None:
        """Raises `PeerError`."""
        book = self._book
        revision, roster = read_news(body, "roster", tuple[int, list[RosterEntry]])
        if revision != book.revision:
            return
        self.has_heard_roster = True
        own = book.roster.get(book.own_key or 0)
        self._pass_on(book.add_to_roster(roster, 2 * self.homes), moment)
        if own and book.roster[own.key] is not own:  # from before a backup was restored
            self.join_roster(own, moment)

    def join_roster(self, entry: RosterEntry, moment: Moment) -> None:
        known = self._book.roster.get(entry.key)
        if known is None or known != replace(entry, version=known.version):
            entry = replace(entry, version=(known.version + 1) % (1 << 32) if known else 0)
            self._book.roster[entry.key] = entry
            self._pass_on([entry], moment)

    def _pass_on(self, roster: list[RosterEntry], moment: Moment) -> None:
        if roster:
            self._book.drop_former_if_over()
            self.revision += 1
            self._new_entries += roster
            self._roster_due_s = min(self._roster_due_s, moment.steady_s + LEAST_GAP_S)

    def _roster_news(self, roster: list[RosterEntry]) -> list[dict[str, object]]:
        roster = sorted(roster, key=lambda entry: entry.key)
        return [
            news("roster", (self._book.revision, roster[first : first + _ENTRIES_AT_ONCE]))
            for first in range(0, len(roster), _ENTRIES_AT_ONCE)
        ]

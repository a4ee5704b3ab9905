"""What every member does with the live loop's bulletins: keep what is news, and pass it on once."""

import math

from msgspec.structs import replace

from peakshift.allocation.book import StreetBook
from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.signal import (
    LEAST_GAP_S,
    MOST_VALID_S,
    MeterState,
    MeterStatus,
    Outgoing,
    StreetSignal,
    news,
    read_news,
)
from peakshift.allocation.turns import RosterEntry
from peakshift.clock.trust import Moment

_ENTRIES_AT_ONCE = 1000


class LiveRelay:
    """Owns the latest status and the signal that follows from it, and keeps statistics and roster.

    A status that is not renewed in time runs out, and the street then counts as unseen.
    """

    def __init__(self, book: StreetBook, own_key: int, homes: int, meter_state: MeterState) -> None:
        self._book = book
        self._own_key = own_key
        self._homes = homes
        self.signal = StreetSignal(meter_state)
        self.status: MeterStatus | None = None
        self.changes = 0
        self._new_entries: list[RosterEntry] = []
        self._expires_s = math.inf
        self._roster_due_s = math.inf

    @property
    def due_s(self) -> float:
        """On the steady clock: when the status runs out, or new roster entries are passed on."""
        return min(self._expires_s, self._roster_due_s)

    def carry_on_from(self, earlier: "LiveRelay") -> None:
        self.signal = earlier.signal
        self.status = earlier.status
        self._expires_s = earlier._expires_s

    def pass_time(self, now_s: float) -> list[Outgoing]:
        if now_s >= self._expires_s:
            self._lose_meter()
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
        if self._book.statistics:
            bodies.append(news("statistics", self._book.statistics))
        if self.status and now_s < self._expires_s < math.inf:
            left_s = min(self._expires_s - now_s, MOST_VALID_S)
            bodies.append(news("meter_status", replace(self.status, valid_s=left_s)))
        return [Outgoing(body, to=peer) for body in bodies]

    def is_news(self, status: MeterStatus) -> bool:
        known = self.status
        if known is None or status.sent_s > known.sent_s:
            return True
        # Once the last one has run out, an earlier time means that the sender's clock was set back.
        return self.signal.meter_state is MeterState.UNSEEN and known.sent_s - status.sent_s > MOST_VALID_S

    def take_status(self, status: MeterStatus, limit_kw: float, now_s: float) -> None:
        self.status = status
        if status.valid_s:
            self._expires_s = now_s + status.valid_s
            self._show(StreetSignal(MeterState.SEEN, status.steering, status.fuse_kw > limit_kw))
        else:
            self._lose_meter()

    def hear_statistics(self, peer: str, body: dict[str, object], moment: Moment) -> list[Outgoing]:
        """Raises `PeerError`."""
        new = self._book.add_statistics(read_news(body, "statistics", list[StreetStatistics]), moment.wall_s)
        if not new:
            return []
        if new[0].from_s <= moment.wall_s:
            self.changes += 1
        return [Outgoing(news("statistics", self._book.statistics), came_from=peer)]

    def hear_roster(self, body: dict[str, object], moment: Moment) -> None:
        """Raises `PeerError`. A member's own word on its entry outranks what others remember of it."""
        book = self._book
        revision, roster = read_news(body, "roster", tuple[int, list[RosterEntry]])
        if revision == book.revision:
            others = [entry for entry in roster if entry.key != self._own_key or entry.key not in book.roster]
            self._pass_on(book.add_to_roster(others, 2 * self._homes, moment.wall_s), moment)

    def join_roster(self, least_kw: float | None, moment: Moment) -> None:
        known = self._book.roster.get(self._own_key)
        if known is None or known.least_kw != least_kw:
            since_s = max(moment.wall_s, known.since_s + 1 if known else -math.inf)
            entry = RosterEntry(self._own_key, since_s, least_kw)
            self._book.roster[self._own_key] = entry
            self._pass_on([entry], moment)

    def _lose_meter(self) -> None:
        self._expires_s = math.inf
        self._show(StreetSignal(MeterState.UNSEEN))

    def _show(self, signal: StreetSignal) -> None:
        if signal != self.signal:
            self.signal = signal
            self.changes += 1

    def _pass_on(self, roster: list[RosterEntry], moment: Moment) -> None:
        if roster:
            self._new_entries += roster
            self._roster_due_s = min(self._roster_due_s, moment.steady_s + LEAST_GAP_S)

    def _roster_news(self, roster: list[RosterEntry]) -> list[dict[str, object]]:
        return [
            news("roster", (self._book.revision, roster[first : first + _ENTRIES_AT_ONCE]))
            for first in range(0, len(roster), _ENTRIES_AT_ONCE)
        ]

"""What every member does with the live loop's bulletins: keep what is news, and pass it on once."""

import math

from msgspec.structs import replace

from peakshift.allocation.book import StreetBook
from peakshift.allocation.experience import Lesson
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
from peakshift.allocation.turns import Seat
from peakshift.clock.trust import Moment

_SEATS_AT_ONCE = 1000


class LiveRelay:
    """Owns the latest beacon and the signal that follows from it, and enters lessons and seats in the book.

    A beacon that is not renewed in time runs out, and the street then counts as unseen.
    """

    def __init__(self, book: StreetBook, own_key: int, homes: int, sight: MeterState) -> None:
        self._book = book
        self._own_key = own_key
        self._homes = homes
        self.signal = StreetSignal(sight)
        self.beacon: MeterStatus | None = None
        self.changes = 0
        self._new_seats: list[Seat] = []
        self._expires_s = math.inf
        self._seats_due_s = math.inf

    @property
    def due_s(self) -> float:
        """On the steady clock: when the beacon runs out, or new seats are passed on."""
        return min(self._expires_s, self._seats_due_s)

    def carry_on_from(self, earlier: "LiveRelay") -> None:
        self.signal = earlier.signal
        self.beacon = earlier.beacon
        self._expires_s = earlier._expires_s

    def pass_time(self, now_s: float) -> list[Outgoing]:
        if now_s >= self._expires_s:
            self._lose_sight()
        if now_s < self._seats_due_s:
            return []
        told = [Outgoing(body) for body in self._seat_news(self._new_seats)]
        self.changes += 1
        self._new_seats = []
        self._seats_due_s = math.inf
        return told

    def connected(self, peer: str, now_s: float) -> list[Outgoing]:
        """All that a peer may have missed."""
        bodies = self._seat_news(list(self._book.seats.values()))
        if self._book.lessons:
            bodies.append(news("lessons", self._book.lessons))
        if self.beacon and now_s < self._expires_s < math.inf:
            left_s = min(self._expires_s - now_s, MOST_VALID_S)
            bodies.append(news("beacon", replace(self.beacon, valid_s=left_s)))
        return [Outgoing(body, to=peer) for body in bodies]

    def is_news(self, beacon: MeterStatus) -> bool:
        known = self.beacon
        if known is None or beacon.sent_s > known.sent_s:
            return True
        # Once the last one has run out, an earlier time means that the sender's clock was set back.
        return self.signal.sight is MeterState.UNSEEN and known.sent_s - beacon.sent_s > MOST_VALID_S

    def take_beacon(self, beacon: MeterStatus, limit_kw: float, now_s: float) -> None:
        self.beacon = beacon
        if beacon.valid_s:
            self._expires_s = now_s + beacon.valid_s
            self._show(StreetSignal(MeterState.SEEN, beacon.steering, beacon.fuse_kw > limit_kw))
        else:
            self._lose_sight()

    def hear_lessons(self, peer: str, body: dict[str, object], moment: Moment) -> list[Outgoing]:
        """Raises `PeerError`."""
        new = self._book.add_lessons(read_news(body, "lessons", list[Lesson]), moment.wall_s)
        if not new:
            return []
        if new[0].from_s <= moment.wall_s:
            self.changes += 1
        return [Outgoing(news("lessons", self._book.lessons), came_from=peer)]

    def hear_seats(self, body: dict[str, object], moment: Moment) -> None:
        """Raises `PeerError`. A member's own word on its seat outranks what others remember of it."""
        book = self._book
        revision, seats = read_news(body, "seats", tuple[int, list[Seat]])
        if revision == book.revision:
            others = [seat for seat in seats if seat.key != self._own_key or seat.key not in book.seats]
            self._pass_on(book.add_seats(others, 2 * self._homes, moment.wall_s), moment)

    def take_seat(self, least_kw: float | None, moment: Moment) -> None:
        known = self._book.seats.get(self._own_key)
        if known is None or known.least_kw != least_kw:
            since_s = max(moment.wall_s, known.since_s + 1 if known else -math.inf)
            seat = Seat(self._own_key, since_s, least_kw)
            self._book.seats[self._own_key] = seat
            self._pass_on([seat], moment)

    def _lose_sight(self) -> None:
        self._expires_s = math.inf
        self._show(StreetSignal(MeterState.UNSEEN))

    def _show(self, signal: StreetSignal) -> None:
        if signal != self.signal:
            self.signal = signal
            self.changes += 1

    def _pass_on(self, seats: list[Seat], moment: Moment) -> None:
        if seats:
            self._new_seats += seats
            self._seats_due_s = min(self._seats_due_s, moment.steady_s + LEAST_GAP_S)

    def _seat_news(self, seats: list[Seat]) -> list[dict[str, object]]:
        return [
            news("seats", (self._book.revision, seats[first : first + _SEATS_AT_ONCE]))
            for first in range(0, len(seats), _SEATS_AT_ONCE)
        ]

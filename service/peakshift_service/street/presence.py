"""How many of the homes that made an agreement are still there.

An agreement outlives a home that goes, so its own count stays too high until the next one. Whoever loses a
neighbour tells the others. A home that hears this of itself has only lost a link, and says so. A home that
comes back causes a new agreement, so both sets only grow, and merging them in any order gives the same count.
"""

import hashlib
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from peakshift.negotiation.machine import Agreement

_MOST_TAGS = 2000
_Tags = Annotated[frozenset[Annotated[int, Meta(ge=0, lt=2**48)]], Meta(max_length=_MOST_TAGS)]


class Departures(Struct, frozen=True):
    """Homes go by tags that hold for one agreement only."""

    agreement: str
    lost: _Tags = frozenset()
    alive: _Tags = frozenset()


class Presence:
    """One home's count. Each event returns whether `departures` has grown, and so must be passed on."""

    def __init__(self, own_id: str, agreement: Agreement, neighbours: Iterable[str]) -> None:
        """`neighbours` are those that took part in the agreement."""
        self._own_id = own_id
        self._agreed_homes = agreement.homes
        self._neighbours = set(neighbours)
        self.departures = Departures(agreement.id)

    @property
    def homes(self) -> int:
        return max(self._agreed_homes - len(self.departures.lost - self.departures.alive), 1)

    def see(self, connected: Iterable[str]) -> bool:
        lost = frozenset(map(self._tag, self._neighbours.difference(connected)))
        return self.hear(Departures(self.departures.agreement, lost))

    def hear(self, news: Departures) -> bool:
        known = self.departures
        lost = known.lost | news.lost
        alive = known.alive | news.alive | (lost & {self._tag(self._own_id)})
        if news.agreement != known.agreement or max(len(lost), len(alive)) > _MOST_TAGS:
            return False
        self.departures = Departures(known.agreement, lost, alive)
        return self.departures != known

    def _tag(self, home: str) -> int:
        return int.from_bytes(hashlib.sha256(f"{self.departures.agreement} {home}".encode()).digest()[:6])

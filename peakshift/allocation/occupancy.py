"""How many missing homes can load each circuit, so that room for safe shares is kept only there.

1. A home draws on its safe share only while all its devices are on circuits that a reader counts it on.
2. It is counted on one more as soon as it asks, and relies on that once it is answered.
3. The street stores only how many homes are *not* on each circuit, so any other home counts on all of them.
"""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from peakshift.site.wiring import MAX_CIRCUITS

_Name = Annotated[str, Meta(max_length=200)]
_Names = Annotated[tuple[_Name, ...], Meta(max_length=2 * MAX_CIRCUITS)]
_Count = Annotated[int, Meta(ge=0, lt=1 << 48)]


class HomeCircuits(Struct, frozen=True, array_like=True):
    """The circuits below "main" that carry one home's devices."""

    revision: int
    counted: _Names
    """Under one revision of the settings these only grow, so an old copy of the disk claims no more."""
    asked: _Names = ()
    """Those that no reader is known to count it on yet."""

    def with_devices_on(self, circuits: set[str], revision: int) -> "HomeCircuits":
        counted = {name for name in self.counted if revision == self.revision or name in circuits}
        return HomeCircuits(revision, tuple(sorted(counted)), tuple(sorted(circuits - counted)))

    def answered(self) -> "HomeCircuits":
        return HomeCircuits(self.revision, tuple(sorted({*self.counted, *self.asked})))

    def covers(self, circuit: str) -> bool:
        return circuit in self.counted or circuit in self.asked


class Vacancies(Struct, frozen=True, array_like=True):
    """By circuit, how many homes are known to have no device on it. It is for a book that starts afresh."""

    revision: int = 0
    version: _Count = 0
    homes: Annotated[dict[_Name, _Count], Meta(max_length=MAX_CIRCUITS)] = {}

    def is_later_than(self, other: "Vacancies") -> bool:
        """A reader that has lost its disk may use a version again, and all must settle on one of the two."""
        own, others = ((each.revision, each.version, sorted(each.homes.items())) for each in (self, other))
        return own > others


class Occupant(NamedTuple):
    """What a book knows of a member's circuits, from its first request and from its latest."""

    first: HomeCircuits | None
    latest: HomeCircuits | None
    is_heard: bool


class Occupancy:
    """What one book knows under one revision of the settings. A word under any other counts for nothing."""

    def __init__(self, occupants: Iterable[Occupant], revision: int, homes: int) -> None:
        self._all = list(occupants)
        self._known = [
            (each.latest, each.is_heard)
            for each in self._all
            if each.latest and each.latest.revision == revision
        ]
        self._revision, self._homes = revision, homes

    def vacant(self, circuit: str, earlier: Vacancies) -> int:
        """The homes with no device on it. Of those that it has never heard, it goes by an `earlier` book."""
        unheard = earlier.homes.get(circuit, 0) if earlier.revision == self._revision else 0
        for first, _, _ in self._all if unheard else ():
            unheard -= not (first and first.revision == self._revision and circuit in first.counted)
        unheard = max(min(unheard, self._homes - len(self._known)), 0)
        return unheard + sum(not each.covers(circuit) for each, _ in self._known)

    def missing(self, circuit: str, earlier: Vacancies, listed: int) -> int:
        """The most unheard homes that can load it. A home that has lost its disk is `listed` twice."""
        heard = sum(is_heard and each.covers(circuit) for each, is_heard in self._known)
        return max(max(self._homes, listed, len(self._known)) - self.vacant(circuit, earlier) - heard, 0)

"""With no reader, how a home learns that a circuit carries no other home's load.

Each home marks its circuits. A mark is passed on at once, so all have it before they agree on a later offer.
"""

from collections.abc import Iterable
from hashlib import blake2b
from typing import Annotated, Self

from msgspec import Meta, Struct

from peakshift.site.wiring import MAX_CIRCUITS

_Few = Annotated[list[Annotated[int, Meta(ge=0, lt=1 << 48)]], Meta(max_length=2)]


class CircuitMarks(Struct, frozen=True, array_like=True):
    """By circuit, the two lowest. No mark can be matched to another, or to the roster, and none is stored."""

    revision: int = 0
    marks: Annotated[dict[str, _Few], Meta(max_length=MAX_CIRCUITS)] = {}

    @classmethod
    def of_home(cls, secret: int, circuits: Iterable[str], revision: int) -> Self:
        digests = {name: blake2b(f"{secret} {name}".encode(), digest_size=6).digest() for name in circuits}
        return cls(revision, {name: [int.from_bytes(each, "big")] for name, each in digests.items()})

    def merged(self, other: "CircuitMarks") -> "CircuitMarks":
        if other.revision != self.revision:
            return other if other.revision > self.revision else self
        names = sorted(self.marks.keys() | other.marks.keys())[:MAX_CIRCUITS]
        both = {name: {*self.marks.get(name, ()), *other.marks.get(name, ())} for name in names}
        return CircuitMarks(self.revision, {name: sorted(each)[:2] for name, each in both.items()})

    def only_of(self, own: "CircuitMarks") -> list[str]:
        """The circuits that bear these marks and no others."""
        alone = (name for name, each in own.marks.items() if self.marks.get(name) == each)
        return sorted(alone) if self.revision == own.revision else []

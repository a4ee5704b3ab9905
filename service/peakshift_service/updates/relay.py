"""How an update spreads over links, whatever the terms at their ends. It has no sockets or clock.

A member that holds an update sends its `UpdateStatus` to each peer that connects, and to all when it changes.
A peer that holds an older one, or none, asks for it part by part, so a transfer never fills a link's queue.
The status carries receipts: one bit for each member. They only ever get set, so every copy ends up the same.
"""

import math
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated, TypeVar

import msgspec

from peakshift.errors import PeerError
from peakshift_service.updates.signed import MAX_UPDATE_BYTES, Serial

PART_BYTES = 1 << 15
STALLED_S = 10.0
REPEAT_S = 60.0
"""A bulletin can be dropped, so the news goes out again this often."""
DISTRUST_S = 600.0
"""How long a peer's offers are ignored after it has sent an update that was refused."""

_Bits = Annotated[bytes, msgspec.Meta(max_length=4096)]
_Offset = Annotated[int, msgspec.Meta(ge=0, lt=MAX_UPDATE_BYTES)]
_Message = TypeVar("_Message")


class UpdateStatus(msgspec.Struct, frozen=True):
    """Which update a member holds, and whom it knows to hold it too."""

    serial: Serial
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_UPDATE_BYTES)]
    taken: _Bits = b""
    """Bit i, counted from the first byte's lowest, is set once member i has stored and accepted it all."""
    stuck: _Bits = b""
    """Likewise for those that hold it and could not use it all. `taken` outranks this."""


class _Want(msgspec.Struct, frozen=True):
    serial: Serial
    offset: _Offset


class _Part(msgspec.Struct, frozen=True):
    serial: Serial
    offset: _Offset
    data: bytes


@dataclass
class _Download:
    peer: str
    news: UpdateStatus
    asked_at: float
    data: bytearray = field(default_factory=bytearray)


def has_bit(bits: bytes, place: int) -> bool:
    return bool(int.from_bytes(bits, "little") >> place & 1)


class Relay:
    """Owns the update that a member passes on, its receipts, and at most one download.

    It cannot check signatures. Its owner takes a finished download from `arrival`, checks it, and then calls
    `hold` or `distrust`. Nothing is offered to others before `hold`.
    """

    def __init__(self, send: Callable[[str, dict[str, object]], None]) -> None:
        self._send = send
        self.data = b""
        self.news: UpdateStatus | None = None
        self.arrival: tuple[str, int, bytes] | None = None
        """A finished download: its sender, its claimed serial and the data. Clear it for the next."""
        self._offers: dict[str, UpdateStatus] = {}
        self._download: _Download | None = None
        self._distrusted_until: dict[str, float] = {}
        self._told: UpdateStatus | None = None
        self._tell_at = -math.inf

    @property
    def serial(self) -> int:
        return self.news.serial if self.news else 0

    def hold(self, data: bytes, serial: int, members: int) -> None:
        nobody = bytes((members + 7) // 8)
        self.data = data
        self.news = UpdateStatus(serial, len(data), nobody, nobody)
        for offer in self._offers.values():
            self.merge(offer)

    def give_receipt(self, place: int, *, taken: bool) -> None:
        assert self.news is not None
        bit = (1 << place).to_bytes(len(self.news.taken), "little")
        self.merge(UpdateStatus(self.serial, len(self.data), bit if taken else b"", b"" if taken else bit))

    def merge(self, theirs: UpdateStatus) -> None:
        """Add another member's receipts, if they are for the same update."""
        ours = self.news
        if ours is not None and theirs.serial == ours.serial:
            taken = _union(ours.taken, theirs.taken)
            stuck = _union(ours.stuck, theirs.stuck)
            self.news = UpdateStatus(ours.serial, ours.size, taken, stuck)

    def distrust(self, peer: str, now: float) -> None:
        self._distrusted_until[peer] = now + DISTRUST_S

    def tell(self, peer: str) -> None:
        if self.news is not None:
            self._send(peer, {"update": msgspec.structs.asdict(self.news)})

    def hear(self, peer: str, body: dict[str, object], now: float) -> None:
        """Take any bulletin. Raises `PeerError`."""
        if "update" in body:
            news = _read(body["update"], UpdateStatus)
            self.merge(news)
            self._offers[peer] = news
        elif "update_want" in body:
            self._serve(peer, _read(body["update_want"], _Want))
        elif "update_part" in body:
            self._receive(peer, _read(body["update_part"], _Part), now)

    def tick(self, peers: Collection[str], now: float) -> None:
        """Call it about once a second, which gathers many receipts into one bulletin."""
        if self.news != self._told or now >= self._tell_at:
            self._told = self.news
            self._tell_at = now + REPEAT_S
            for peer in peers:
                self.tell(peer)
        self._offers = {
            peer: news for peer, news in self._offers.items() if peer in peers and news.serial > self.serial
        }
        if download := self._download:
            offer = self._offers.get(download.peer)
            if offer is None or offer.serial != download.news.serial or now - download.asked_at > STALLED_S:
                self._download = None
        self._distrusted_until = {peer: end for peer, end in self._distrusted_until.items() if now < end}
        sources = [peer for peer in self._offers if peer not in self._distrusted_until]
        if sources and self._download is None and self.arrival is None:
            # By chance and not by serial, or one peer's false claim would always come first.
            source = random.choice(sources)
            self._download = _Download(source, self._offers[source], now)
            self._ask(self._download, now)

    def _ask(self, download: _Download, now: float) -> None:
        download.asked_at = now
        want = _Want(download.news.serial, len(download.data))
        self._send(download.peer, {"update_want": msgspec.structs.asdict(want)})

    def _serve(self, peer: str, want: _Want) -> None:
        if want.serial == self.serial:
            part = _Part(want.serial, want.offset, self.data[want.offset : want.offset + PART_BYTES])
            self._send(peer, {"update_part": msgspec.structs.asdict(part)})

    def _receive(self, peer: str, part: _Part, now: float) -> None:
        download = self._download
        if download is None or download.peer != peer:
            return
        if (part.serial, part.offset) != (download.news.serial, len(download.data)):
            return
        if len(part.data) != min(PART_BYTES, download.news.size - part.offset):
            raise PeerError("sent a part of an update that has the wrong size")
        download.data += part.data
        if len(download.data) < download.news.size:
            self._ask(download, now)
        else:
            self.arrival = peer, download.news.serial, bytes(download.data)
            self._download = None


def _read(value: object, kind: type[_Message]) -> _Message:
    try:
        return msgspec.convert(value, kind, builtin_types=(bytes,))
    except msgspec.ValidationError:
        raise PeerError("sent a bulletin about an update that has the wrong shape") from None


def _union(ours: bytes, theirs: bytes) -> bytes:
    both = int.from_bytes(ours, "little") | int.from_bytes(theirs[: len(ours)], "little")
    return both.to_bytes(len(ours), "little")

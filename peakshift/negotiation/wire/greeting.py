"""The messages that belong to a socket. They are msgpack maps, and a negotiation's are arrays."""

import math
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from peakshift.errors import PeerError, shown
from peakshift.fields import is_name
from peakshift.negotiation.wire.codec import PROTOCOL, pack
from peakshift.negotiation.wire.settings import WireSettings

COORDINATOR = ""
"""The coordinator's name as a peer. No home can have an empty id."""

MAX_GREETING_BYTES = 1 << 13
MAX_BULLETIN_BYTES = 1 << 16
MAX_DEPTH = 8

MAP_MARKS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
"""The first bytes that a msgpack map can have."""

_Map = TypeVar("_Map")


class Greeting(Struct, frozen=True):
    """The first message in each direction. The dialler speaks first, so a stranger is told nothing."""

    id: str
    to: str
    """Whom the sender means to reach. A wrong address must not displace another member's socket."""
    session: bytes = b""
    """New for each run of a service, which tells a restart from two ends dialling at once."""
    settings: WireSettings = {}
    probe: bool = False
    """The sender only checks that it would be let in."""
    time_s: Annotated[float, Meta(ge=0, le=2**40)] | None = field(default=None, name="time")
    """The answer to a probe carries the Unix time."""
    protocol: Annotated[int, Meta(ge=1, le=2**16)] = field(default=PROTOCOL, name="newest")
    oldest: int = 1
    """Any earlier release is to answer, since its status shows a refusal only once it has greeted."""

    def __post_init__(self) -> None:
        for name in (self.id, self.to):
            if not (name == COORDINATOR or is_name(name)):
                raise ValueError(f"{shown(name)} is no id")

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)


class Bulletin(Struct, frozen=True):
    """News that members pass on outside any negotiation, such as published prices."""

    body: dict[str, Any] = field(name="bulletin")

    def encode(self) -> bytes:
        data = pack({"bulletin": self.body})
        if len(data) > MAX_BULLETIN_BYTES:
            raise ValueError(f"a bulletin of {len(data)} bytes would be refused")
        return data


def read_greeting(data: bytes) -> Greeting:
    """Raises `PeerError`. Unknown keys are skipped, so a member of any protocol can be told which is due."""
    return _read(data, Greeting, MAX_GREETING_BYTES)


def read_bulletin(data: bytes) -> Bulletin:
    """Raises `PeerError`. The body is bounded and finite; its meaning is for the receiver to check."""
    bulletin = _read(data, Bulletin, MAX_BULLETIN_BYTES)
    if not _is_plain(bulletin.body, MAX_DEPTH - 1):
        raise PeerError("the bulletin is nested too deeply or holds an absurd value")
    return bulletin


def read_changed_settings(body: dict[str, Any]) -> WireSettings:
    """From the bulletin with which a peer replaces the settings of its greeting. Raises `PeerError`."""
    try:
        settings: WireSettings = msgspec.convert(body["settings"], WireSettings)
    except msgspec.ValidationError:
        raise PeerError("sent settings that have the wrong shape") from None
    return settings


def _read(data: bytes, kind: type[_Map], limit_bytes: int) -> _Map:
    what = kind.__name__.lower()
    if len(data) > limit_bytes:
        raise PeerError(f"the {what} is larger than {limit_bytes} bytes")
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.MsgspecError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise PeerError(f"the {what} is malformed: {shown(str(error), 120)}") from None


def _is_plain(value: object, depth: int) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) for key in value) and _is_plain(list(value.values()), depth)
    if isinstance(value, list):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str | bytes | int | None)

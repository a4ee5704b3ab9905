"""The messages that belong to a socket. They are msgpack maps, and a negotiation's are arrays."""

import math
from dataclasses import dataclass, field

import msgpack

from peakshift.errors import PeerError, shown
from peakshift.fields import is_name
from peakshift.negotiation.wire.codec import PROTOCOL, pack

COORDINATOR = ""
"""The coordinator's name as a peer. No home can have an empty id."""

OLDEST_PROTOCOL = 1
MAX_GREETING_BYTES = 2048
MAX_BULLETIN_BYTES = 1 << 16
MAX_DEPTH = 8

MAP_MARKS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
"""The first bytes that a msgpack map can have."""


@dataclass(frozen=True)
class Greeting:
    """The first message in each direction. The dialler speaks first, so a stranger is told nothing."""

    id: str
    to: str
    """Whom the sender means to reach. A wrong address must not displace another member's socket."""
    session: bytes = b""
    """New for each run of a service, which tells a restart from two ends dialling at once."""
    probe: bool = False
    """The sender only checks that it would be let in."""
    time_s: float | None = None
    rules: dict[str, object] = field(default_factory=dict)
    """The answer to a probe carries the Unix time and the community's rules."""
    newest: int = PROTOCOL
    oldest: int = OLDEST_PROTOCOL

    def encode(self) -> bytes:
        document = {"newest": self.newest, "oldest": self.oldest, "id": self.id, "to": self.to}
        optional = {"session": self.session, "probe": self.probe, "time": self.time_s, "rules": self.rules}
        return pack(document | {key: value for key, value in optional.items() if value})


def read_greeting(data: bytes) -> Greeting:
    """Raises `PeerError`. Unknown keys are skipped, which leaves later versions room to add some."""
    document = _unpack_map(data, MAX_GREETING_BYTES, "greeting")
    newest = document.get("newest")
    oldest = document.get("oldest")
    if type(newest) is not int or type(oldest) is not int or not 1 <= oldest <= newest:
        raise PeerError("the greeting has no protocol versions")
    if oldest > PROTOCOL or newest < OLDEST_PROTOCOL:
        raise PeerError(
            f"one end speaks protocol {oldest} to {newest} and the other {OLDEST_PROTOCOL} to {PROTOCOL}; "
            "upgrade the older one"
        )
    session = document.get("session", b"")
    probe = document.get("probe", False)
    time_s = document.get("time")
    rules = document.get("rules", {})
    if not (
        isinstance(session, bytes)
        and isinstance(probe, bool)
        and isinstance(time_s, int | float | None)
        and isinstance(rules, dict)
    ):
        raise PeerError("the greeting has a field of the wrong type")
    sender = _member(document.get("id"))
    receiver = _member(document.get("to"))
    return Greeting(sender, receiver, session, probe, time_s, rules, newest, oldest)


@dataclass(frozen=True)
class Bulletin:
    """News that members pass on whatever their terms, such as published prices."""

    body: dict[str, object]

    def encode(self) -> bytes:
        data = pack({"bulletin": self.body})
        if len(data) > MAX_BULLETIN_BYTES:
            raise ValueError(f"a bulletin of {len(data)} bytes would be refused")
        return data


def read_bulletin(data: bytes) -> Bulletin:
    """Raises `PeerError`. The body is bounded and finite; its meaning is for the receiver to check."""
    body = _unpack_map(data, MAX_BULLETIN_BYTES, "bulletin").get("bulletin")
    if not isinstance(body, dict):
        raise PeerError("it sent a map that is no bulletin")
    return Bulletin(body)


def _member(name: object) -> str:
    if not isinstance(name, str) or not (name == COORDINATOR or is_name(name)):
        raise PeerError(f"the greeting names {shown(name)}, which is no id")
    return name


def _unpack_map(data: bytes, limit_bytes: int, what: str) -> dict[str, object]:
    if len(data) > limit_bytes:
        raise PeerError(f"the {what} is larger than {limit_bytes} bytes")
    try:
        document = msgpack.unpackb(data, max_ext_len=0)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise PeerError(f"the {what} is not msgpack") from None
    if not isinstance(document, dict):
        raise PeerError(f"the {what} is not a map")
    if not _is_plain(document, MAX_DEPTH):
        raise PeerError(f"the {what} is nested too deeply or holds an absurd value")
    return document


def _is_plain(value: object, depth: int) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) for key in value) and _is_plain(list(value.values()), depth)
    if isinstance(value, list):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str | bytes | int | None)

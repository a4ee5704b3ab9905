"""What the street's live loop tells a home, and the bulletins that carry it."""

from enum import Enum, auto
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from peakshift.errors import PeerError

MOST_IMPORT_LEVEL = 10.0
"""Enough to stop the most urgent device."""
MOST_VALID_S = 150.0
LEAST_GAP_S = 1.0
"""Between two statuses that only bring a new reading, and between two lists of roster entries."""

_Level = Annotated[float, Meta(ge=0, le=MOST_IMPORT_LEVEL)]
BoundedKw = Annotated[float, Meta(ge=-1e7, le=1e7)]
_News = TypeVar("_News")


class Steering(Struct, frozen=True, array_like=True):
    """All zero while plans can be followed as they are."""

    import_level: _Level = 0.0
    """How hard devices must give way to the street's limit."""
    peak_level: _Level = 0.0
    """Likewise to the month's peak, which is only money, so that no urgent device gives way."""
    export_level: _Level = 0.0
    """How hard batteries must charge to keep the export limit."""
    balance: Annotated[float, Meta(ge=-2, le=2)] = 0.0
    """On a shared meter, the share of its full power that each battery adds to its plan."""


class MeterStatus(Struct, frozen=True, array_like=True):
    """The latest word of the member that reads the street's meter. Every member passes it on once."""

    sent_s: float
    valid_s: Annotated[float, Meta(ge=0, le=MOST_VALID_S)]
    """Zero says that the meter has fallen silent."""
    load_kw: BoundedKw
    fuse_kw: BoundedKw
    month_peak_kw: BoundedKw
    steering: Steering


class MeterState(Enum):
    NO_METER = auto()
    """The street's settings name nobody who reads its meter."""
    SEEN = auto()
    UNSEEN = auto()


class StreetSignal(Struct, frozen=True):
    """All of the street that a home's devices answer to. It changes much less often than the reading."""

    meter_state: MeterState = MeterState.NO_METER
    steering: Steering = Steering()
    over_limit: bool = False


class Outgoing(Struct, frozen=True, eq=False):
    """A bulletin for one peer, or else for every peer but the one that it came from."""

    body: dict[str, object]
    to: str | None = None
    came_from: str | None = None


def news(key: str, content: object) -> dict[str, object]:
    return {key: msgspec.to_builtins(content)}


def read_news(body: dict[str, object], key: str, kind: type[_News]) -> _News:
    """Raises `PeerError`."""
    try:
        return msgspec.convert(body[key], kind)
    except msgspec.ValidationError as error:
        raise PeerError(f"sent a {key} bulletin that makes no sense ({error})") from None

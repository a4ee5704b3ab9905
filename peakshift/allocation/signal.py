"""The bulletins of the live limit, and the times that their promises last."""

from enum import Enum, auto
from typing import Annotated, Literal, Self, TypeVar

import msgspec
from msgspec import Meta, Struct

from peakshift.allocation.claims import FALL_S, Claim, Signed
from peakshift.allocation.occupancy import HomeCircuits
from peakshift.errors import PeerError
from peakshift.negotiation.machine import Timing
from peakshift.negotiation.wire.messages import Card

LEAST_GAP_S = 1.0
"""Between two lists of roster entries."""
_LEASE_S = 120.0
"""Each renewal is a write to a charger's flash, so it is no shorter."""
_RENEWALS_MISSED = 3
_MOST_CLAIMS = 256

BoundedKw = Annotated[float, Meta(ge=-1e7, le=1e7)]
MeterFault = Literal["stuck", "low"]
_Seconds = Annotated[float, Meta(ge=0, le=1e6)]
_News = TypeVar("_News")


class LeaseTimes(Struct, frozen=True, array_like=True):
    lease_s: _Seconds
    renew_s: _Seconds

    @classmethod
    def of(cls, timing: Timing) -> Self:
        lease_s = max(_LEASE_S, timing.dead_s)
        return cls(lease_s, min(3 * timing.heartbeat_s, lease_s / 4))

    @property
    def patience_s(self) -> float:
        """A member that has answered no status for this long counts as unheard."""
        return _RENEWALS_MISSED * self.renew_s

    @property
    def ended_s(self) -> float:
        """This long after a lease began, its current has surely fallen."""
        return self.lease_s + FALL_S

    @property
    def waiver_s(self) -> float:
        """A member that asks gives up its safe share for this long, in which the reader can make room."""
        return self.patience_s + self.ended_s


class MeterStatus(Struct, frozen=True, array_like=True):
    """The latest word of the member that keeps the book. Every member passes it on once."""

    session: int
    """Random, and new at each start of the reader."""
    at_s: Annotated[float, Meta(ge=0, le=1e12)]
    """Since that start, on a clock that never steps."""
    valid_s: _Seconds
    times: LeaseTimes
    bounded: bool
    """Whether the street has any limit that needs allowances."""
    load_kw: BoundedKw | None
    """None while the meter is silent or wrong."""
    fault: MeterFault | None
    over_limit: bool
    month_peak_kw: BoundedKw
    balance: Annotated[float, Meta(ge=-2, le=2)]
    """On a shared meter, the share of its full power that each battery adds to its plan."""
    withheld_kw: BoundedKw
    """Of the safe shares, for runs that would go on if the reader fell silent."""
    fuses: list[tuple[Signed | None, bool]]
    """For each of the wiring's: its current, and whether it is guarded."""
    card: Card | None = None
    """With certificates, the key that requests are sealed for."""


class AllowanceRequest(Struct, frozen=True, array_like=True):
    """A member's present. A device that is left out wants nothing and draws nothing."""

    member: int
    """Its random key on the roster."""
    session: int
    status_s: Signed
    """The `at_s` of the latest status that it has heard."""
    number: int
    serial: int
    """Of the grant that its claims have taken into account."""
    claims: Annotated[list[Claim], Meta(max_length=_MOST_CLAIMS)]
    other: dict[str, Signed]
    """By row, the load that it expects now and does not steer."""
    has_devices: bool
    generates: bool
    circuits: HomeCircuits | None = None
    """None in a street that has none."""


class Grant(Struct, frozen=True, array_like=True):
    """Its lease runs from when the request was sent, so no delay on the way can lengthen it."""

    request: int
    serial: int
    """Rises whenever the allowances change."""
    allowances: dict[int, tuple[Signed, str]]
    """By claim: the current, and the row that holds it back."""


class Envelope(Struct, frozen=True, array_like=True):
    """A request on its way to the reader, or a grant on its way back."""

    ticket: Annotated[bytes, Meta(min_length=8, max_length=32)]
    hops: Annotated[int, Meta(ge=0)]
    content: bytes


class MeterState(Enum):
    NO_METER = auto()
    """The street's settings name nobody who reads its meter."""
    SEEN = auto()
    UNSEEN = auto()


class StreetSignal(Struct, frozen=True):
    """What a home's devices answer to beside their allowances. It changes less often than the reading."""

    meter_state: MeterState = MeterState.NO_METER
    balance: float = 0.0
    over_limit: bool = False


class Outgoing(Struct, frozen=True, eq=False):
    """A bulletin for one peer, or else for every peer but the one that it came from."""

    body: dict[str, object]
    to: str | None = None
    came_from: str | None = None


def news(key: str, content: object) -> dict[str, object]:
    return {key: msgspec.to_builtins(content, builtin_types=(bytes,))}


def read_news(body: dict[str, object], key: str, kind: type[_News]) -> _News:
    """Raises `PeerError`."""
    try:
        return msgspec.convert(body[key], kind, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise PeerError(f"sent a {key} bulletin that makes no sense ({error})") from None

"""Every message of a negotiation. Each is a msgpack array: its tag, then its fields in order."""

from enum import IntEnum
from typing import Annotated

import msgspec
from msgspec import Meta

from peakshift.errors import PeerError, shown
from peakshift.fields import MAX_NAME_CHARS
from peakshift.negotiation.wire.codec import MAX_MESSAGE_BYTES
from peakshift.negotiation.wire.settings import WireSettings
from peakshift.site.terms import Terms
from peakshift.vectors import MAX_HOMES, MAX_KWH

MAX_COUNT = 2**53
MAX_GAP = 1e30
MAX_PLAN_KWH = 4 * MAX_KWH
MAX_ESTIMATE_KWH = 1000 * MAX_KWH
MAX_PRICE = 1e30
SEED_BYTES = 16
KEY_BYTES = 32
MAX_CERTIFICATE_BYTES = 1600

Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]
Homes = Annotated[int, Meta(ge=1, le=MAX_HOMES)]
Share = Annotated[float, Meta(ge=0, le=MAX_GAP)]
Coupling = Annotated[float, Meta(ge=1e-9, le=1e9)]
"""ADMM's `η·scale`, or Algorithm 2's weight."""
Seed = Annotated[bytes, Meta(min_length=SEED_BYTES, max_length=SEED_BYTES)]


class Record(msgspec.Struct, array_like=True, frozen=True, forbid_unknown_fields=True, gc=False):
    pass


class Finding(Record, frozen=True):
    """What a check found in one home, or the worst of it in many."""

    gap: Share
    relaxed: bool
    """On/off choices are still relaxed."""
    choice_gap: Share | None
    bidders: Count
    """Homes that would gain by changing an on/off choice."""
    bid: Share = 0.0
    """What such a home would gain, blurred at random so that alike homes never tie."""


class TurnKind(IntEnum):
    """What a home would do with a turn at the room under the limit. It bids from this value to twice that."""

    RELIEVE = 1000
    """Get out of an overloaded slot."""
    CONCEDE = 100
    """Give back what exceeds the fair share. It harms nobody, so all do it at once."""
    CLAIM = 10
    """Take free room up to the fair share."""
    TOP_UP = 1
    """Take one more slot of what nobody has claimed."""


LEAST_TURN_BID = 0.9
"""No turn at the room bids less, even when blurred. Moves at the peak do, and so come last."""


class Search(IntEnum):
    """Which other on/off choices a home is to try in a check."""

    NONE = 0
    BY_PRICE = 1
    WITHIN_ROOM = 2
    """Only those that lessen an overload while all other homes stay as they are."""


class CheckRequest(Record, frozen=True):
    """Asks for a finding at the tariff's price plus this."""

    surcharge: bytes
    search: Search


class Census(Record, frozen=True):
    """A subtree of the neighbourhood, counted."""

    homes: Homes
    ends: Count
    """Of live regular links; each link has two."""
    spare_ends: Count
    degree: Count
    """The largest number of live links in one home."""
    depth: Count
    degraded: bool
    """Some home misses a regular neighbour."""
    may_move: bool
    """Some home has no agreement of all N on its present wishes."""
    rounds: Count
    """The most that one home has spent on this negotiation."""
    ticks: Count
    """The rounds of all homes, added up."""


class ChoiceOrder(IntEnum):
    """What the homes are to do with their on/off choices after a check."""

    CONTINUE = 0
    ROUND = 1
    """Round the relaxed on/off choices and hold them."""
    MOVE = 2
    """Some of the homes that would gain change their choices."""


class Decision(Record, frozen=True):
    """What follows from a check that did not end the negotiation."""

    gap: Share
    keep: bool
    """The checked plans are the best so far."""
    order: ChoiceOrder = ChoiceOrder.CONTINUE
    top_bid: Share = 0.0
    """The home that bid this moves for certain."""
    chance: Annotated[float, Meta(ge=0, le=1)] = 0.0
    """With which any other home that would gain moves."""


class End(Record, frozen=True, tag=10):
    """The negotiation is over, on the best plans kept."""

    converged: bool
    keep: bool
    gap: Share
    choice_gap: Share | None
    rounds: Annotated[float, Meta(ge=0, le=MAX_COUNT)]
    totals: bytes
    """Of those plans, for a contract's bill."""


class Wave(Record, frozen=True, tag=11):
    """The sender has joined this epoch. All that it sends until its next wave belongs to it."""

    number: Count
    rank: Count
    parent: bool
    """The receiver is the sender's parent in the epoch's tree."""
    spare: bool
    wanted: bool
    """Estimates cross a link only if one end wants it. Every home wants the link to its parent."""
    seed: Seed


class Sum(Record, frozen=True, tag=12):
    masked: bytes
    census: Census


class Total(Record, frozen=True, tag=13):
    load: bytes
    homes: Homes
    rounds: Count
    check: CheckRequest


class Gap(Record, frozen=True, tag=14):
    finding: Finding
    masked: bytes
    """The subtree's totals."""


class Go(Record, frozen=True, tag=15):
    decision: Decision
    rounds: Count
    """To run before the next check."""
    coupling: Coupling
    spares: bool
    """Spare links carry estimates too."""
    scale: bytes
    relax: bool
    window: Annotated[int, Meta(ge=1, le=64)]
    """Go on from the mean of the states at this many checks."""


class Estimate(Record, frozen=True, tag=16):
    vector: bytes


class Call(Record, frozen=True, tag=17):
    vector: bytes


class Reply(Record, frozen=True, tag=18):
    vector: bytes | None
    """None declines the call."""


class Begin(Record, frozen=True, tag=20):
    session: Count


class Renew(Record, frozen=True, tag=21):
    """The home's wishes have changed."""


class PlanReport(Record, frozen=True, tag=22):
    session: Count
    plan: bytes
    surcharge: bytes
    """In a session's first report, the one that the home remembers."""
    finding: Finding | None
    """About the plan of the report before, if the update had a check. So are the `totals`."""
    totals: bytes
    may_move: bool
    rounds: Count


class PriceUpdate(Record, frozen=True, tag=23):
    load: bytes
    homes: Homes
    decision: Decision | None
    check: CheckRequest | None
    relax: bool
    """Let go of all on/off choices before the step."""
    step: bool
    price: bytes
    weight: bytes


class Card(Record, frozen=True):
    """What a home's partners need for one session. Its bounds keep a `Partners` within one message."""

    home: Annotated[str, Meta(max_length=MAX_NAME_CHARS)]
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    nonce: Seed
    certificate: Annotated[bytes, Meta(max_length=MAX_CERTIFICATE_BYTES)]
    signature: Annotated[bytes, Meta(max_length=140)]
    """On the key. It and the certificate are empty without TLS."""


class Introduction(Record, frozen=True, tag=40):
    """A home's answer to `Begin`."""

    session: Count
    card: Card


class Partners(Record, frozen=True, tag=41):
    roster: bytes
    """The tags of all homes in the session."""
    nonce: Seed
    """The receiver's own."""
    cards: Annotated[tuple[Card, ...], Meta(max_length=64)]


class MaskedReport(Record, frozen=True, tag=42):
    """In place of a `PlanReport`."""

    session: Count
    words: bytes
    rounds: Count


class TooFew(Record, frozen=True, tag=43):
    """In place of `Begin`: a sum over so few homes would hide none of them."""

    homes: Homes
    session: Count


class RunOff(Record, frozen=True, tag=44):
    """Asks for a masked ballot: whether the home's latest bid is above this one, and if so what it is."""

    above: Share


class Places(Record, frozen=True, tag=45):
    """The sum of one round of the census with which a private session with fuses begins."""

    total: bytes


class Group(Record, frozen=True, tag=46):
    """The others of those too few homes, once each has sent its `Introduction`."""

    cards: Annotated[tuple[Card, ...], Meta(max_length=16)]


class Relayed(Record, frozen=True, tag=47):
    """A message between two homes of a `Group`."""

    session: Count
    home: Annotated[str, Meta(max_length=MAX_NAME_CHARS)]
    """To the coordinator, the receiver; from it, the sender."""
    sealed: bytes


Answer = PlanReport | Introduction | MaskedReport
"""What a home sends within a coordinator's session."""

Message = (
    End | Wave | Sum | Total | Gap | Go | Estimate | Call | Reply | Begin | Renew | PlanReport | PriceUpdate
    | Introduction | Partners | MaskedReport | TooFew | RunOff | Places | Group | Relayed
)  # fmt: skip


class Hello(Record, frozen=True, tag=0):
    nonce: Annotated[int, Meta(ge=1, le=MAX_COUNT)]
    echo: Count
    """The receiver's nonce, or 0 to open."""
    settings: WireSettings


class Data(Record, frozen=True, tag=1):
    token: Count
    sequence: Count
    received: Count
    message: Message


class Ack(Record, frozen=True, tag=2):
    token: Count
    received: Count
    ping: bool


class Bye(Record, frozen=True, tag=3):
    token: Count


Frame = Hello | Data | Ack | Bye

# The schema bounds nesting, and checking it while decoding is five times quicker than afterwards.
_ENCODER = msgspec.msgpack.Encoder()
_DECODER: msgspec.msgpack.Decoder[Frame] = msgspec.msgpack.Decoder(Frame)
BYE_PREFIX = _ENCODER.encode(Bye(0))[:-1]


def max_message_bytes(terms: Terms) -> int:
    """A masked report is the longest, at five vectors. The rest is room for the partners' certificates."""
    # A horizon may leave some out, and the next not: fuses, and the totals of a circuit and of all devices.
    rows = 1 + (len(terms.supply.wiring.fuses) + 2 if terms.supply else 0)
    return 8 * rows * max(5 * terms.grid.slots, rows) + (1 << 16)


def encode(frame: Frame) -> bytes:
    return _ENCODER.encode(frame)


def decode(data: bytes, most_bytes: int = MAX_MESSAGE_BYTES) -> Frame:
    """A frame of the right shape with every number in range. Vectors are checked where they are used."""
    if len(data) > most_bytes:
        raise PeerError(f"sent {len(data)} bytes in one message; the limit is {most_bytes}")
    try:
        return _DECODER.decode(data)
    except (ValueError, msgspec.MsgspecError) as error:
        raise PeerError(f"sent a malformed message: {shown(str(error), 120)}") from None


def unexpected(message: Message) -> PeerError:
    return PeerError(f"sent {type(message).__name__} out of turn")

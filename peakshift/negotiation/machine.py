"""What a driver sees of a negotiation: bytes and the time go in; bytes, a deadline and a status come out."""

from dataclasses import dataclass
from typing import Literal, Protocol, Self

import numpy as np
from msgspec import Struct

from peakshift.model.game import Checkpoint
from peakshift.negotiation.wire.greeting import COORDINATOR as COORDINATOR
from peakshift.negotiation.wire.messages import End
from peakshift.site.rows import StreetRows
from peakshift.site.terms import Mode
from peakshift.vectors import Vector

MAX_NEIGHBOURS = 1024


@dataclass(frozen=True)
class Timing:
    """Each end may choose its own, as long as its `heartbeat_s` is well below the other's `dead_s`."""

    heartbeat_s: float = 5.0
    dead_s: float = 20.0
    """A peer is suspected after half this much silence, and dropped after all of it."""
    grace_s: float = 30.0
    """How long to wait for missing peers before negotiating without them."""
    resend_s: float = 2.0
    tick_s: float = 0.05
    """The mean interval of a home's Poisson timer in gossip."""
    answer_s: float = 20.0
    """A peer that owes an answer in a negotiation for this long is left out, even if its link is alive."""


DEFAULT_TIMING = Timing()


@dataclass(frozen=True)
class Peers:
    """Whom a home may talk to."""

    neighbours: tuple[str, ...] = ()
    spares: tuple[str, ...] = ()
    coordinator: bool = False


class Send(Struct, frozen=True, gc=False):
    """One msgpack array for one peer. A driver may drop it when it has no socket or a full queue."""

    peer: str
    data: bytes


class Close(Struct, frozen=True):
    """The peer broke the protocol: close its sockets and log the reason once."""

    peer: str
    reason: str


Action = Send | Close

State = Literal["waiting", "negotiating", "converged", "not converged", "kept", "alone"]
"""The last two mean that nobody can be reached: the home keeps its last agreed plan, or has planned alone."""


@dataclass(frozen=True, eq=False)
class Agreement:
    """How a negotiation ended. Homes with the same `id` hold plans from one consistent state."""

    id: str
    converged: bool
    homes: int
    """How many of the community's N took part."""
    mode: Mode
    rounds: float
    gap: float
    choice_gap: float | None
    load_kwh: Vector
    """The exact total load, with absent homes at the average of those present."""
    price: Vector | None = None
    """With a supply: the signal that the plans answer. Nobody pays its surcharge where a limit binds."""
    unplanned_kwh: Vector | None = None
    """With a supply: the total load with no planning."""
    export_kwh: Vector | None = None
    """With a supply: what the homes' own meters export, added up."""
    fuses_kwh: Vector | None = None
    """With fuses: the members' load in all of `Terms.rows` but the billed one, as it was checked."""
    other_kwh: Vector | None = None
    devices_kwh: Vector | None = None
    """Where the limit `rests_on_plans`: the load that is no device's, and what the homes' devices take."""

    @classmethod
    def of(
        cls, end: End, name: str, homes: int, mode: Mode, load_kwh: Vector, price: Vector, rows: StreetRows
    ) -> Self:
        """From the load and price of the kept plans' check. Only a contract's `End` carries totals."""
        outcome = name, end.converged, homes, mode, end.rounds, end.gap, end.choice_gap
        if not end.totals:
            return cls(*outcome, load_kwh)
        net_kwh, unplanned_kwh, export_kwh, *parts = np.frombuffer(end.totals, "<f8").reshape(-1, rows.slots)
        fuses_kwh = load_kwh[rows.slots :] if rows.count > 1 else None
        return cls(*outcome, net_kwh, rows.billed(price), unplanned_kwh, export_kwh, fuses_kwh, *parts)

    def cells_kwh(self, rows: StreetRows) -> Vector:
        """The load in all of these rows. Only the billed one is filled if it was agreed on others."""
        load_kwh = rows.padded(self.load_kwh)
        if self.fuses_kwh is not None and len(self.fuses_kwh) == len(load_kwh) - rows.slots:
            load_kwh[rows.slots :] = self.fuses_kwh
        return load_kwh


@dataclass(frozen=True)
class LinkStatus:
    state: Literal["up", "suspect", "down", "refused"]
    problem: str | None = None
    """Why the peer is refused, such as the settings that differ, or why it is down and left out."""


@dataclass(frozen=True, eq=False)
class Status:
    """A snapshot of one machine, for its owner."""

    state: State
    mode: Mode
    """The mode in use, which is gossip while a home falls back from a lost coordinator."""
    rounds: int
    """Spent on the current or latest negotiation. In gossip, this home's own ticks."""
    messages: int
    """Sent since this machine was made, heartbeats and repeats included."""
    links: dict[str, LinkStatus]
    warnings: tuple[str, ...]


class Machine(Protocol):
    """Times are seconds on any clock that never steps. Call `tick` once the clock reaches `deadline`.

    Every call may move the deadline. No input from a peer makes a call raise.
    """

    @property
    def agreement(self) -> Agreement | None:
        """The latest one, which stands until the next. It is current only while `state` says so."""

    @property
    def checks(self) -> list[Checkpoint]:
        """What the checks of the current or latest negotiation found, oldest first. Bounded."""

    @property
    def deadline(self) -> float: ...

    @property
    def state(self) -> State: ...

    def status(self) -> Status: ...

    def receive(self, peer: str, data: bytes, now: float) -> list[Action]: ...

    def tick(self, now: float) -> list[Action]: ...

    def connected(self, peer: str, now: float) -> list[Action]:
        """A socket to the peer has opened, so whatever it has not confirmed goes out again at once."""

    def leave(self, now: float) -> list[Action]:
        """Say goodbye, which spares the peers their wait for a silent link."""

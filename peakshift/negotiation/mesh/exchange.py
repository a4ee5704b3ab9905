"""Who sends an estimate when: in rounds, or on a Poisson timer."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from peakshift.negotiation.machine import Timing
from peakshift.negotiation.methods.base import NeighbourMethod
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import pack_vector
from peakshift.negotiation.wire.messages import Call, Estimate, Message, Reply, unexpected
from peakshift.site.terms import Mode, Terms
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Participant:
    """All that one home brings to a negotiation among neighbours."""

    terms: Terms
    mode: Mode
    planner: Planner
    method: NeighbourMethod
    timing: Timing
    rng: Random
    send: Callable[[str, Message], None]


class Exchange(ABC):
    """Runs as many rounds as each `run` allows. A neighbour may be told to run before we are."""

    def __init__(self, participant: Participant) -> None:
        self._participant = participant
        self._vector = Bounds(participant.terms).estimate
        self._neighbours: list[str] = []
        self._rounds_left = 0
        self.wake_at = math.inf

    @property
    def done(self) -> bool:
        return not self._rounds_left

    @abstractmethod
    def run(self, neighbours: list[str], rounds: int, now: float) -> None: ...

    @abstractmethod
    def receive(self, peer: str, message: Estimate | Call | Reply, now: float) -> None: ...

    def hold(self) -> None:  # noqa: B027
        """Every home has finished its rounds, so whatever comes now belongs to the next run."""

    def wake(self, now: float) -> None:  # noqa: B027
        pass


class Rounds(Exchange):
    """A home steps once it has this round's estimate from every neighbour, so none gets two rounds ahead."""

    def __init__(self, participant: Participant) -> None:
        super().__init__(participant)
        self._inbox: dict[str, deque[Vector]] = {}

    def run(self, neighbours: list[str], rounds: int, now: float) -> None:
        self._neighbours = neighbours
        self._rounds_left = rounds if neighbours else 0
        self._announce()
        self._advance()

    def receive(self, peer: str, message: Estimate | Call | Reply, now: float) -> None:
        queue = self._inbox.setdefault(peer, deque())
        if not isinstance(message, Estimate) or len(queue) > 1:
            raise unexpected(message)
        queue.append(self._vector(message.vector))
        self._advance()

    def _announce(self) -> None:
        if self._rounds_left:
            for peer in self._neighbours:
                self._participant.send(peer, Estimate(pack_vector(self._participant.method.message(peer))))

    def _advance(self) -> None:
        while self._rounds_left and all(map(self._inbox.get, self._neighbours)):
            self._participant.method.round({peer: self._inbox[peer].popleft() for peer in self._neighbours})
            self._participant.planner.rounds += 1
            self._rounds_left -= 1
            self._announce()


class Gossip(Exchange):
    """Each tick calls a random neighbour. No answer waits for a reply, so two homes cannot deadlock."""

    def __init__(self, participant: Participant) -> None:
        super().__init__(participant)
        self._called_at: dict[str, float] = {}
        """The calls that await a reply, by peer."""
        self._held: dict[str, Vector] | None = {}
        """Calls that came before this home was told to run. None while it runs."""

    def run(self, neighbours: list[str], rounds: int, now: float) -> None:
        self._neighbours = neighbours
        self._rounds_left = rounds if neighbours else 0
        held = self._held or {}
        self._held = None
        for peer, vector in held.items():
            self._answer(peer, vector)
        self._schedule_call(now, self._participant.timing.tick_s)

    def hold(self) -> None:
        self._held = self._held or {}

    def receive(self, peer: str, message: Estimate | Call | Reply, now: float) -> None:
        participant = self._participant
        if isinstance(message, Call):
            if self._held is None:
                self._answer(peer, self._vector(message.vector))
            else:
                self._held[peer] = self._vector(message.vector)
            return
        if not isinstance(message, Reply) or peer not in self._called_at:
            raise unexpected(message)
        mean_s = participant.timing.tick_s
        if message.vector is not None:
            participant.method.hear(peer, self._vector(message.vector))
            participant.planner.rounds += 1
            self._rounds_left -= 1
        waited_s = now - self._called_at.pop(peer)
        # On a slow network, homes that are always waiting would decline every call.
        if participant.method.atomic:
            mean_s = max(mean_s, min(2 * waited_s, participant.timing.resend_s))
        if self.wake_at == math.inf:
            self._schedule_call(now, mean_s)

    def wake(self, now: float) -> None:
        participant = self._participant
        peer = participant.rng.choice([peer for peer in self._neighbours if peer not in self._called_at])
        self._called_at[peer] = now
        participant.send(peer, Call(pack_vector(participant.method.message(peer))))
        self._schedule_call(now, participant.timing.tick_s)

    def _schedule_call(self, now: float, mean_s: float) -> None:
        """Draw the next tick, unless this home already awaits as many replies as it may."""
        most_open_calls = 1 if self._participant.method.atomic else len(self._neighbours)
        if len(self._called_at) < min(self._rounds_left, most_open_calls):
            self.wake_at = now + self._participant.rng.expovariate(1 / mean_s)
        else:
            self.wake_at = math.inf

    def _answer(self, peer: str, vector: Vector) -> None:
        method = self._participant.method
        declined = peer not in self._neighbours or (method.atomic and self._called_at)
        reply = None if declined else pack_vector(method.answer(peer, vector))
        self._participant.send(peer, Reply(reply))

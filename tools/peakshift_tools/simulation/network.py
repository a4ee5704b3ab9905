"""A virtual clock and network for any machines. Everything random comes from one seed, so any run replays."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from random import Random

from peakshift.negotiation.machine import Action, Machine, Send

LATENCY_S = 0.001
"""Every message takes at least this long."""


class VirtualNetwork:
    """The coordinator's name is `COORDINATOR`. The fault settings may change at any time."""

    def __init__(
        self, seed: int = 0, *, loss: float = 0.0, delay_s: float = 0.0, repeat: float = 0.0
    ) -> None:
        self.now = 0.0
        self.machines: dict[str, Machine] = {}
        self.loss = loss
        self.delay_s = delay_s
        """The mean. Each message draws its own, from none to twice this, so messages overtake each other."""
        self.repeat = repeat
        self.slow_s: dict[str, float] = {}
        """Further delay for all that a machine sends."""
        self.silent: set[tuple[str, str]] = set()
        """Pairs of sender and receiver between which nothing arrives."""
        self.messages = self.message_bytes = 0
        self.closed: list[tuple[str, str, str]] = []
        """Who closed a link, to whom and why. Honest machines never do."""
        self.on_send: Callable[[str, Send], None] | None = None
        self.on_call: Callable[[str, Machine], None] | None = None
        """Told after every call into a machine."""
        self._rng = Random(f"network {seed}")
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._alarms: dict[str, float] = {}

    def add(self, name: str, machine: Machine) -> None:
        """Start a machine, in place of any other of that name."""
        self.machines[name], self._alarms[name] = machine, math.inf
        self.act(name, [])

    def remove(self, name: str) -> None:
        """A power cut. For a clean stop, first `act` on the machine's `leave`."""
        del self.machines[name], self._alarms[name]

    def partition(self, side: Iterable[str], others: Iterable[str]) -> None:
        for one, other in itertools.product(side, others):
            self.silent |= {(one, other), (other, one)}

    def at(self, time: float, event: Callable[[], object]) -> None:
        heapq.heappush(self._events, (max(time, self.now), next(self._order), event))

    def act(self, name: str, actions: list[Action]) -> None:
        """Carry out what a call into a machine returned."""
        for action in actions:
            if isinstance(action, Send):
                self._transmit(name, action)
            else:
                self.closed.append((name, action.peer, action.reason))
        machine = self.machines[name]
        if (deadline := machine.deadline) < self._alarms[name]:
            self._alarms[name] = deadline
            self.at(deadline, partial(self._ring, name, deadline))
        if self.on_call is not None:
            self.on_call(name, machine)

    def run(self, until: float, done: Callable[[], bool] | None = None) -> bool:
        """Run up to a time, or until `done` says so, which is then the answer."""
        events = self._events
        while not (done and done()):
            if not events or events[0][0] > until:
                self.now = max(self.now, until)
                return False
            self.now, _, event = heapq.heappop(events)
            event()
        return True

    def _transmit(self, sender: str, send: Send) -> None:
        self.messages += 1
        self.message_bytes += len(send.data)
        if self.on_send is not None:
            self.on_send(sender, send)
        chance = self._rng.random
        if (self.loss and chance() < self.loss) or (sender, send.peer) in self.silent:
            return
        for _ in range(2 if self.repeat and chance() < self.repeat else 1):
            delay_s = LATENCY_S + self.slow_s.get(sender, 0.0) + 2 * self.delay_s * chance()
            self.at(self.now + delay_s, partial(self._arrive, sender, send))

    def _arrive(self, sender: str, send: Send) -> None:
        if (machine := self.machines.get(send.peer)) is not None:
            self.act(send.peer, machine.receive(sender, send.data, self.now))

    def _ring(self, name: str, alarm: float) -> None:
        if self._alarms.get(name) == alarm:
            self._alarms[name] = math.inf
            machine = self.machines[name]
            self.act(name, machine.tick(self.now) if machine.deadline <= self.now else [])

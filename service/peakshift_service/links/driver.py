"""Runs a negotiation's state machine on real sockets and one timer."""

import asyncio
import math
from collections.abc import Callable

from peakshift.negotiation.machine import Action, Machine, Send
from peakshift_service.links.pool import Links

_YIELD_S = 0.005
"""After work that overran its deadline, a machine waits. A reading takes several turns of the loop."""


class Driver:
    def __init__(
        self, links: Links, changed: Callable[[], None], fail: Callable[[BaseException], None]
    ) -> None:
        """`changed` is called when the machine's state, agreement or checks have moved."""
        self._links, self._changed, self._fail = links, changed, fail
        self._machine: Machine | None = None
        self._seen: tuple[object, ...] = ()
        self._timer: asyncio.TimerHandle | None = None
        self._armed_for = math.inf

    def run(self, machine: Machine | None) -> None:
        """Take leave with the running machine, and carry on with this one over the same sockets."""
        now = asyncio.get_running_loop().time()
        if self._machine is not None:
            self._send(self._machine.leave(now))
        self._disarm()
        self._machine, self._seen = machine, ()
        if machine is not None:
            for peer in self._links.connected:
                self._send(machine.connected(peer, now))
            self.perform(machine, [])

    def receive(self, peer: str, data: bytes, now: float) -> None:
        if (machine := self._machine) is not None:
            self.perform(machine, machine.receive(peer, data, now))

    def connected(self, peer: str) -> None:
        if (machine := self._machine) is not None:
            self.perform(machine, machine.connected(peer, asyncio.get_running_loop().time()))

    def perform(self, machine: Machine, actions: list[Action]) -> None:
        """Follow up on any call to the running machine."""
        self._send(actions)
        # Most messages only push the deadline back. An early timer is cheaper than a new one each time.
        if (deadline := machine.deadline) < self._armed_for:
            self._disarm()
            self._armed_for = deadline
            loop = asyncio.get_running_loop()
            at = loop.time() + _YIELD_S if deadline < loop.time() - _YIELD_S else deadline
            self._timer = loop.call_at(at, self._fire, machine)
        checks = machine.checks
        seen = machine.state, machine.agreement, checks[-1] if checks else None
        if seen != self._seen:
            self._seen = seen
            self._changed()

    def _send(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                self._links.send(action.peer, action.data)
            else:
                self._links.refuse(action.peer, action.reason)

    def _disarm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._armed_for = None, math.inf

    def _fire(self, machine: Machine) -> None:
        self._timer, self._armed_for = None, math.inf
        now = asyncio.get_running_loop().time()
        try:
            self.perform(machine, machine.tick(now) if now >= machine.deadline else [])
        except Exception as error:  # the loop would only log it, and the machine would never tick again
            self._fail(error)

"""What a virtual home and a virtual coordinator share: clocks, alarms, links and bulletins."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

from peakshift.allocation.signal import Outgoing
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.home.core.prices import FetchedQuotes
from peakshift.negotiation.machine import Machine
from peakshift_tools.simulation.network import VirtualNetwork


class VirtualAlarm:
    """Rings once, at the time that it was last set for."""

    def __init__(self, network: VirtualNetwork, ring: Callable[[], None]) -> None:
        self._network = network
        self._ring = ring
        self._due_s = math.inf
        self._queued_s = math.inf
        """Of its event on the network, which stays where it is when the alarm is put off."""

    def set(self, due_s: float) -> None:
        self._due_s = due_s
        if due_s < self._queued_s:
            self._queued_s = due_s
            self._network.at(max(due_s, self._network.now), partial(self._go_off, due_s))

    def _go_off(self, queued_s: float) -> None:
        if queued_s == self._queued_s:
            self._queued_s = math.inf
            if self._due_s <= self._network.now:
                self._ring()
            else:
                self.set(self._due_s)


class VirtualMember(ABC):
    """Whoever runs the network passes on its `on_call` to `notice`, and carries what `on_announce` gets."""

    def __init__(self, member_id: str, network: VirtualNetwork, start_s: float) -> None:
        """`start_s` is the true time at which the network's clock shows zero."""
        self.id = member_id
        self.clock_error_s = 0.0
        self.synchronised: bool | None = None
        self.replayed = False
        self.on_announce: Callable[[str, list[Outgoing]], None] | None = None
        self.on_start: Callable[[str], None] | None = None
        self._network = network
        self._start_s = start_s
        self._alarm = VirtualAlarm(network, self.step)
        self._watch_alarm = VirtualAlarm(network, self._tick_watch)

    @property
    def moment(self) -> Moment:
        steady_s = self._network.now
        wall_s = self._start_s + steady_s + self.clock_error_s
        return Moment(wall_s, steady_s, self.synchronised, self.replayed)

    @property
    @abstractmethod
    def peers(self) -> Sequence[str]: ...

    @property
    @abstractmethod
    def watch(self) -> StreetWatch | None:
        """None while the member is down, too."""

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def crash(self) -> None: ...

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def notice(self, machine: Machine) -> None:
        """The network has made a call into this member's machine."""

    @abstractmethod
    def fetch_prices(self, news: FetchedQuotes) -> None:
        """As its own feed would. A member that is down gets none."""

    def watch_event(self, event: Callable[[StreetWatch, Moment], list[Outgoing]]) -> None:
        """Most of these change nothing for the member's core, which is then spared a step."""
        if (watch := self.watch) is not None:
            changes = watch.changes
            self._announce(event(watch, self.moment))
            self._follow_watch(watch, changes)

    def hear(self, peer: str, body: dict[str, object]) -> list[Outgoing]:
        """A bulletin. Returns what the member passes on, which is for the caller to carry."""
        if (watch := self.watch) is None:
            return []
        changes = watch.changes
        onward = watch.hear(peer, body, self.moment)
        self._follow_watch(watch, changes)
        return onward

    def _follow_watch(self, watch: StreetWatch, changes_before: int) -> None:
        self._watch_alarm.set(watch.deadline)
        if watch.changes != changes_before:
            self.step()

    def read_street(self, name: str, value: float) -> None:
        self.watch_event(lambda watch, moment: watch.read(name, value, moment))

    def _tick_watch(self) -> None:
        self.watch_event(
            lambda watch, moment: watch.tick(moment) if watch.deadline <= moment.steady_s else []
        )

    def _announce(self, outgoing: list[Outgoing]) -> None:
        if outgoing and self.on_announce is not None:
            self.on_announce(self.id, outgoing)

    def _arm(self, deadline_s: float) -> None:
        self._alarm.set(deadline_s)
        if watch := self.watch:
            self._watch_alarm.set(watch.deadline)

    def _take_leave(self) -> None:
        if running := self._network.machines.get(self.id):
            self._network.act(self.id, running.leave(self._network.now))

    def _attach(self, machine: Machine) -> None:
        network = self._network
        if self.id not in network.machines:  # the sockets to this member have just opened
            for name in self.peers:
                if other := network.machines.get(name):
                    network.act(name, other.connected(self.id, network.now))
            if self.on_start is not None:
                self.on_start(self.id)
        self._take_leave()
        network.add(self.id, machine)
        for name in self.peers:
            network.act(self.id, machine.connected(name, network.now))

    def _switch_off(self) -> None:
        if self.id in self._network.machines:
            self._network.remove(self.id)

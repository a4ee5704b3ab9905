"""Homes that live through days in virtual time."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from peakshift.allocation.signal import Outgoing
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.home.core.home_core import HomeSettings
from peakshift.negotiation.machine import Machine, Timing
from peakshift.site.calendar import Calendar
from peakshift_tools.simulation.network import VirtualNetwork
from peakshift_tools.simulation.virtual_coordinator import VirtualCoordinator
from peakshift_tools.simulation.virtual_home import VirtualHome
from peakshift_tools.simulation.virtual_member import VirtualMember

_BULLETIN_DELAY_S = 0.02
"""For all the hops of one bulletin together."""


class VirtualStreet:
    """One network and one true clock for all its members. Times are seconds from 1970."""

    def __init__(self, start_s: float, seed: int, *, replayed: bool = False) -> None:
        """The clocks of a street that is `replayed` are believed in any year."""
        self.start_s = start_s
        self.network = VirtualNetwork(seed)
        self.network.on_call = self._notice
        self.agents: dict[str, VirtualHome] = {}
        self.members: dict[str, VirtualMember] = {}
        """The agents, and the coordinator if there is one."""
        self._rng = Random(seed)
        self._replayed = replayed

    @property
    def now_s(self) -> float:
        return self.start_s + self.network.now

    def add(self, settings: HomeSettings) -> VirtualHome:
        """The home's agent, which has not started yet."""
        agent = VirtualHome(settings, self.network, self.start_s, self._rng)
        self.agents[agent.id] = agent
        self._join(agent)
        return agent

    def add_coordinator(self, calendar: Calendar, homes: Sequence[str], timing: Timing) -> VirtualCoordinator:
        """It has not started yet."""
        coordinator = VirtualCoordinator(calendar, homes, timing, self.network, self.start_s, self._rng)
        self._join(coordinator)
        return coordinator

    def at(self, time_s: float, event: Callable[[], object]) -> None:
        self.network.at(time_s - self.start_s, event)

    def run_until(self, time_s: float) -> None:
        self.network.run(time_s - self.start_s)

    def reconnect(self, one: str, other: str) -> None:
        """End a partition between two members. If they are linked, their socket opens again."""
        network = self.network
        network.silent -= {(one, other), (other, one)}
        if other in self.members[one].peers and one in network.machines and other in network.machines:
            for name, peer in ((one, other), (other, one)):
                network.act(name, network.machines[name].connected(peer, network.now))
            self._greet(one, other)

    def _join(self, member: VirtualMember) -> None:
        self.members[member.id] = member
        member.replayed = self._replayed
        member.on_announce = self._announce
        member.on_start = self._started

    def _notice(self, name: str, machine: Machine) -> None:
        if member := self.members.get(name):
            member.notice(machine)

    def _started(self, name: str) -> None:
        for peer in self.members[name].peers:
            if peer in self.members:
                self.network.at(self.network.now, partial(self._greet, name, peer))

    def _greet(self, one: str, other: str) -> None:
        for name, peer in ((one, other), (other, one)):
            self.members[name].watch_event(partial(_connected, peer))

    def _announce(self, sender: str, outgoing: list[Outgoing]) -> None:
        self.network.at(self.network.now + _BULLETIN_DELAY_S, partial(self._flood, sender, outgoing))

    def _flood(self, first_sender: str, outgoing: list[Outgoing]) -> None:
        """Carry bulletins from link to link. A copy that a member has already heard is not delivered."""
        waiting = deque((first_sender, tell) for tell in outgoing)
        heard: list[tuple[dict[str, object], set[str]]] = []
        """Each body that is for all, and who has it."""
        members, silent = self.members, self.network.silent
        while waiting:
            sender, tell = waiting.popleft()
            if tell.to is not None:
                peers: Sequence[str] = (tell.to,)
                known = set()
            else:
                peers = members[sender].peers
                known = next((who for body, who in heard if body is tell.body or body == tell.body), set())
                if not known:
                    heard.append((tell.body, known))
                known.add(sender)
            for peer in peers:
                if peer not in known and peer in members and (sender, peer) not in silent:
                    known.add(peer)
                    waiting += [(peer, each) for each in members[peer].hear(sender, tell.body)]


def _connected(peer: str, watch: StreetWatch, moment: Moment) -> list[Outgoing]:
    return watch.connected(peer, moment)

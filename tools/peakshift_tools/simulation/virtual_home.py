"""A home's agent in virtual time: the real core, on a virtual network and a virtual disk."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import assert_never

from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.home.core.commands import (
    Announce,
    Archive,
    Attach,
    Command,
    Recount,
    SaveHousehold,
    SaveMemory,
    Transmit,
    Urgency,
)
from peakshift.home.core.home_core import HomeCore, HomeSettings
from peakshift.home.core.prices import FetchedQuotes, SharePrices
from peakshift.home.records.day import DayRecord
from peakshift.home.state import decode_state
from peakshift.home.views.ended_days import recounted
from peakshift.negotiation.machine import COORDINATOR, Agreement, Machine, State
from peakshift_agent.state import decode_memory, encode_memory
from peakshift_tools.simulation.network import VirtualNetwork
from peakshift_tools.simulation.virtual_member import VirtualMember


@dataclass
class Tally:
    """What an agent has done, over all its restarts."""

    offers: int = 0
    saves: int = 0
    states: Counter[State] = field(default_factory=Counter)


class VirtualHome(VirtualMember):
    """Does for a `HomeCore` what the agent does. Only `disk` and `history` outlive a `crash`."""

    def __init__(self, settings: HomeSettings, network: VirtualNetwork, start_s: float, rng: Random) -> None:
        super().__init__(settings.home_config.id, network, start_s)
        self.settings = settings
        self.core: HomeCore | None = None
        """None while the agent is down."""
        self.disk: dict[str, bytes] = {}
        self.may_restart = True
        """If it never will, nothing would read its disk, and a replay saves the time of writing it."""
        self.history: list[DayRecord] = []
        self.tally = Tally()
        self.on_change: Callable[[HomeCore], None] | None = None
        """Told after every event, as the MQTT bridge is."""
        self._rng = rng
        self._seen: tuple[State, Agreement | None] | None = None

    @property
    def peers(self) -> Sequence[str]:
        peers = self.settings.peers
        return (*peers.neighbours, *peers.spares, *[COORDINATOR] * peers.coordinator)

    @property
    def watch(self) -> StreetWatch | None:
        return self.core.watch if self.core else None

    def start(self) -> None:
        stored = decode_state(self.disk["daily"]) if "daily" in self.disk else None
        memory = decode_memory(self.disk["state"]) if "state" in self.disk else None
        self.core = HomeCore(self.settings, stored, memory, rng=Random(self._rng.random()))
        self.step()

    def stop(self) -> None:
        self.handle(HomeCore.stop)
        self._take_leave()
        self.crash()

    def crash(self) -> None:
        self._switch_off()
        self.core = None
        self._seen = None

    def step(self) -> None:
        self.handle(HomeCore.step)

    def handle(self, event: Callable[[HomeCore, Moment], list[Command]]) -> None:
        """Give the core an event now. An agent that is down misses it."""
        core = self.core
        if core is None:
            return
        self._carry_out(core, event(core, self.moment))
        if self.on_change is not None:
            self.on_change(core)
        self._arm(core.deadline)

    def fetch_prices(self, news: FetchedQuotes) -> None:
        self.handle(lambda core, moment: core.take_prices(news, moment))

    def notice(self, machine: Machine) -> None:
        seen = machine.state, machine.agreement
        if seen != self._seen and self.core is not None:
            self._seen = seen
            self.tally.states[machine.state] += 1
            self._carry_out(self.core, self.core.negotiator_changed())
            if not self.core.awaits_outcome:
                self._network.at(self._network.now, self.step)

    def _carry_out(self, core: HomeCore, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Attach():
                    self.tally.offers += 1
                    self._attach(command.negotiator)
                case Announce():
                    self._announce(command.outgoing)
                case Transmit():
                    self.tally.offers += 1
                    self._network.act(self.id, command.actions)
                case SharePrices():
                    pass  # every virtual member fetches for itself
                case SaveMemory():
                    if self.may_restart:
                        self.disk["state"] = encode_memory(command.memory)
                case SaveHousehold():
                    # A save that may wait is taken never to happen, which is the worst that a crash can do.
                    if command.urgency >= Urgency.SOON:
                        self.tally.saves += 1
                        if self.may_restart:
                            self.disk["daily"] = core.encode()
                        core.saved(command)
                case Archive():
                    self.history.append(command.day)
                case Recount():
                    latest = {day.date: day for day in self.history}
                    self.history += recounted(latest.values(), command.count)
                case _:
                    assert_never(command)

    def _take_leave(self) -> None:
        super()._take_leave()
        self._seen = None

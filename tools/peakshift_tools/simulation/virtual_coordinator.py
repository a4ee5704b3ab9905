"""A coordinator in virtual time: the real core and hub, on a virtual network."""

from collections.abc import Sequence
from random import Random

from peakshift.allocation.watch import StreetWatch
from peakshift.home.core.host_core import Host, HostCore
from peakshift.home.core.prices import FetchedQuotes
from peakshift.negotiation.hub import Hub
from peakshift.negotiation.machine import COORDINATOR, Machine, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.site.calendar import Calendar
from peakshift_tools.simulation.network import VirtualNetwork
from peakshift_tools.simulation.virtual_member import VirtualMember


class VirtualCoordinator(VirtualMember):
    """Does for a `HostCore` what the coordinator does. Nothing outlives a `crash`."""

    def __init__(
        self,
        calendar: Calendar,
        homes: Sequence[str],
        timing: Timing,
        network: VirtualNetwork,
        start_s: float,
        rng: Random,
    ) -> None:
        super().__init__(COORDINATOR, network, start_s)
        self.core: HostCore | None = None
        self._calendar = calendar
        self._homes = homes
        self._timing = timing
        self.link_timing = timing
        """As in `HomeSettings`."""
        self._rng = rng
        self._agreement: object = None

    @property
    def peers(self) -> Sequence[str]:
        return self._homes

    @property
    def watch(self) -> StreetWatch | None:
        return self.core.watch if self.core else None

    def start(self) -> None:
        self.core = HostCore(self._calendar, self._timing, Keyring(self.id, Random(self._rng.random())))
        self.step()

    def crash(self) -> None:
        self._switch_off()
        self.core = None

    def step(self) -> None:
        if self.core is None:
            return
        for command in self.core.step(self.moment):
            if isinstance(command, Host):
                rng = Random(self._rng.random())
                now = self._network.now
                self._attach(Hub(command.terms, now, members=self._homes, timing=self.link_timing, rng=rng))
            else:
                self._announce(command.outgoing)
        self._arm(self.core.deadline)

    def notice(self, machine: Machine) -> None:
        if (agreement := machine.agreement) is not self._agreement:
            self._agreement = agreement
            if agreement and self.core and self.core.watch and self.core.hosted:
                self.core.watch.agreed(self.core.hosted, agreement, self.moment)

    def fetch_prices(self, news: FetchedQuotes) -> None:
        if self.core is not None:
            self.core.take_prices(news, self.moment)
            self.step()

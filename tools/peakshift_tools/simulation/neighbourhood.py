"""A scenario's homes, and its coordinator, living on a virtual network."""

from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from random import Random

from peakshift.negotiation.hub import Hub
from peakshift.negotiation.machine import COORDINATOR, DEFAULT_TIMING, Agreement, Machine, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.negotiator import Negotiator
from peakshift.vectors import Vector
from peakshift_tools.options.run_options import Setup
from peakshift_tools.simulation.network import VirtualNetwork


class Neighbourhood:
    """Starts and stops the machines of one setup, and watches for the moment when all share an agreement.

    It stands in for each home's disk, and tells the machines nothing.
    """

    def __init__(
        self,
        setup: Setup,
        network: VirtualNetwork,
        timing: Timing = DEFAULT_TIMING,
        on_step: Callable[[str, Vector], None] | None = None,
    ) -> None:
        self.setup = setup
        self.network = network
        self.timing = timing
        self.homes = {home.id: home for home in setup.scenario.homes}
        self.agents: dict[str, Negotiator] = {}
        """Those that are running."""
        self.rounds: Counter[str] = Counter()
        """Each home's, in all the negotiations that it saw end."""
        self._on_step = on_step
        self._rng = Random(f"homes {setup.seed}")
        self._key_rng = Random(f"keys {setup.seed}")
        self._disks: dict[str, Memory] = {}
        self._outcomes: dict[str, Agreement] = {}
        self._homes_by_agreement: Counter[str] = Counter()
        network.on_call = self._watch

    def start_all(self, absent: Collection[str] = ()) -> None:
        if self.setup.rules.mode == "coordinator":
            self.start(COORDINATOR)
        for name in self.homes:
            if name not in absent:
                self.start(name)

    def start(self, name: str) -> None:
        """A home comes back with what it stored when its last negotiation ended."""
        terms, now = self.setup.terms, self.network.now
        rng = Random(self._rng.getrandbits(64))
        # Keys have a stream of their own, so that `private` changes no other random choice.
        keyring = Keyring(name, Random(self._key_rng.getrandbits(256)))
        if name == COORDINATOR:
            self.network.add(name, Hub(terms, now, timing=self.timing, rng=rng, keyring=keyring))
            return
        agent = Negotiator(
            self.homes[name],
            terms,
            self.setup.peers[name],
            now,
            timing=self.timing,
            rng=rng,
            memory=self._disks.get(name),
            on_step=self._on_step and partial(self._on_step, name),
            own_method=self.setup.own_method,
            keyring=keyring,
        )
        self.agents[name] = agent
        self.network.add(name, agent)

    def crash(self, name: str) -> None:
        self.network.remove(name)
        self.agents.pop(name, None)
        self._record(name, None)

    def at_rest(self) -> bool:
        return len(self._outcomes) == len(self.agents)

    def shared_agreement(self) -> Agreement | None:
        """The one that all running homes rest on, if it is among just these homes."""
        if len(self._homes_by_agreement) != 1 or not self.at_rest():
            return None
        agreement = next(iter(self._outcomes.values()))
        return agreement if agreement.homes == len(self.agents) else None

    def _watch(self, name: str, machine: Machine) -> None:
        if name == COORDINATOR:
            return
        outcome = None if machine.state in ("waiting", "negotiating") else machine.agreement
        if outcome is not self._outcomes.get(name):
            self._record(name, outcome)
            stored = self._disks.get(name)
            if outcome is not None and (stored is None or stored.agreement is not outcome):
                self._disks[name] = self.agents[name].memory()
                self.rounds[name] += machine.status().rounds

    def _record(self, name: str, outcome: Agreement | None) -> None:
        if (earlier := self._outcomes.pop(name, None)) is not None:
            self._homes_by_agreement[earlier.id] -= 1
            if not self._homes_by_agreement[earlier.id]:
                del self._homes_by_agreement[earlier.id]
        if outcome is not None:
            self._outcomes[name] = outcome
            self._homes_by_agreement[outcome.id] += 1

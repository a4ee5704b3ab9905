"""A home's negotiators, one after another, and their outcomes."""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from peakshift.home.core.commands import Attach, Transmit
from peakshift.home.records.view import Basis
from peakshift.model.home import Home
from peakshift.negotiation.machine import Agreement, Peers, State, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.negotiator import Negotiator
from peakshift.site.market import same_terms
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

_OUTCOMES: dict[State, Basis] = {
    "converged": "agreed",
    "not converged": "not converged",
    "kept": "kept",
    "alone": "alone",
}


class _Outcome(NamedTuple):
    state: State
    agreement: Agreement | None
    net_kwh: bytes

    @classmethod
    def of(cls, negotiator: Negotiator) -> "_Outcome":
        return cls(negotiator.state, negotiator.agreement, negotiator.plan.net_kwh.tobytes())


class Negotiations:
    """Owns the running `Negotiator`, and hands its memory and keys on to the one that replaces it.

    It knows which outcome has been followed and which has been saved, so that each is done once.
    """

    def __init__(
        self,
        memory: Memory | None,
        rng: Random | None,
        on_step: Callable[[Vector], None] | None,
        keyring: Keyring,
    ) -> None:
        self.running: Negotiator | None = None
        self._links: tuple[Peers, Timing] | None = None
        self._stored_memory = memory
        self._rng = rng
        self._on_step = on_step
        self._keyring = keyring
        self._followed: _Outcome | None = None
        self._remembered: _Outcome | None = None

    @property
    def has_ended(self) -> bool:
        return self.running is not None and self.running.state in _OUTCOMES

    def offer(
        self, home: Home, terms: Terms, peers: Peers, timing: Timing, now_s: float
    ) -> Attach | Transmit:
        """To the running negotiator if its terms and links still hold, else to a new one."""
        self._followed = None
        running = self.running
        if running and (peers, timing) == self._links and same_terms(running.terms, terms):
            return Transmit(running.change_home(home, now_s))
        self.running = Negotiator(
            home,
            terms,
            peers,
            now_s,
            timing=timing,
            rng=self._rng,
            memory=running.memory() if running else self._stored_memory,
            on_step=self._on_step,
            keyring=self._keyring,
        )
        self._links = peers, timing
        self._stored_memory = None
        return Attach(self.running)

    def take_outcome(self) -> tuple[Basis, Agreement | None] | None:
        """What the running negotiator's plan rests on. None if that has been taken since the last offer."""
        assert self.running is not None
        outcome = _Outcome.of(self.running)
        if outcome == self._followed:
            return None
        self._followed = outcome
        agreement = outcome.agreement if outcome.state in ("converged", "not converged", "kept") else None
        if agreement and len(agreement.load_kwh) != self.running.terms.grid.slots:
            agreement = None
        return _OUTCOMES.get(outcome.state, "not converged"), agreement

    def take_memory(self) -> Memory | None:
        """That of a negotiation that has ended, unless it has been taken before."""
        if self.running is None or not self.has_ended:
            return None
        outcome = _Outcome.of(self.running)
        if outcome == self._remembered:
            return None
        self._remembered = outcome
        return self.running.memory()

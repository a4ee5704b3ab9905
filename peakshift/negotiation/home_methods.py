"""A home's planner and methods for one horizon. They start from a `Memory`, and give one."""

from collections.abc import Callable
from random import Random
from typing import TYPE_CHECKING

from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.methods.admm import NeighbourAdmm, SpokeAdmm
from peakshift.negotiation.methods.base import NeighbourMethod, TotalMethod
from peakshift.negotiation.methods.paper import Averaging, ProximalPoint
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.wire.settings import terms_digest
from peakshift.site.terms import Method, Terms
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.negotiation.methods.own import OwnMethod


class HomeMethods:
    """This is where the methods part, so that the `Negotiator` deals only with links and time."""

    def __init__(
        self,
        home: Home,
        terms: Terms,
        rng: Random,
        memory: Memory | None,
        on_step: Callable[[Vector], None] | None,
        own_method: "OwnMethod | None",
    ) -> None:
        self._terms = terms
        self.planner = planner = Planner(terms, home, rng, on_step)
        self._own = None
        if own_method is not None:
            from peakshift.negotiation.methods.own import OwnStep

            self._own = OwnStep(own_method, home.id, terms, planner)
        if memory is not None:
            same_slots = memory.grid == terms.grid
            agreed = memory.agreement if memory.terms_digest == terms_digest(terms) else None
            memory = memory.on(terms.grid)
            if planner.carry_over(memory.plan, same_slots=same_slots) and agreed is not None:
                planner.agreement = agreed
                planner.needs_agreement = not agreed.converged
            if memory.surcharge is not None and len(memory.surcharge) == len(planner.surcharge):
                planner.surcharge = memory.surcharge
        cells = len(planner.draft_kwh)
        duals = {peer: dual for peer, dual in memory.duals.items() if len(dual) == cells} if memory else {}
        self._admm = NeighbourAdmm(planner.curve, terms.rules.size, planner, rng, duals)

    def memory(self, plan: Plan, agreement: Agreement | None) -> Memory:
        terms, surcharge = self._terms, self.planner.surcharge
        remembered = surcharge if len(surcharge) else None
        return Memory(terms.grid, terms_digest(terms), plan, agreement, self._admm.duals(), remembered)

    def among_neighbours(self) -> NeighbourMethod:
        if self._terms.rules.method == "admm":
            return self._admm
        return Averaging(self._terms, self.planner, self._own.step if self._own else None)

    def with_total(self, method: Method) -> TotalMethod:
        """A new one for each session, since it starts from the draft of that moment."""
        if method == "admm":
            return SpokeAdmm(self.planner.curve, self.planner)
        return self._own or ProximalPoint(self._terms, self.planner)

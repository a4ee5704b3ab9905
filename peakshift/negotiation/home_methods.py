"""Which planner and which methods a home negotiates with. The terms decide, once for each horizon."""

from collections.abc import Callable, Iterator
from random import Random

from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.coordinator.spoke import Spoke, plan_alone
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.methods.admm import NeighbourAdmm, TotalAdmm
from peakshift.negotiation.methods.base import NeighbourMethod, TotalMethod
from peakshift.negotiation.methods.own import OwnAveraging, OwnMethod, OwnStep
from peakshift.negotiation.methods.paper import Averaging, ProximalPoint
from peakshift.negotiation.methods.pricing import NeighbourPricing
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.priced.planner import PricedPlanner
from peakshift.negotiation.priced.spoke import PricedSpoke, price_alone
from peakshift.negotiation.wire.settings import terms_digest
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


class HomeMethods:
    """Owns a home's planner, and what its methods have learnt. Both start from a `Memory`, and give one.

    A street with a supply negotiates on prices, and any other on loads. This is where the two part, so that
    the `Negotiator` deals only with links and time.
    """

    def __init__(
        self,
        home: Home,
        terms: Terms,
        rng: Random,
        memory: Memory | None,
        on_step: Callable[[Vector], None] | None,
        own_method: OwnMethod | None,
    ) -> None:
        self._terms = terms
        self._rng = rng
        self._cost_terms = terms.cost_terms
        model = home.model(self._cost_terms)
        if terms.supply is None:
            planner = Planner(terms, model, rng, on_step)
        else:
            planner = PricedPlanner(terms, home, model, rng, on_step)
        self.planner = planner
        self._own_step: OwnStep | None = None
        if own_method is not None:
            self._own_step = OwnStep(own_method, home.id, terms, planner)
        average_kwh = None
        duals = {}
        if memory is not None:
            same_slots = memory.grid == terms.grid
            agreed = memory.agreement if memory.terms_digest == terms_digest(terms) else None
            memory = memory.on(terms.grid)
            average_kwh, duals = memory.average_kwh, memory.duals
            if planner.carry_over(model, memory.plan, same_slots=same_slots) and agreed is not None:
                planner.agreement = agreed
                planner.needs_agreement = not agreed.converged
        self._admm: NeighbourAdmm | NeighbourPricing
        if isinstance(planner, PricedPlanner):
            self._admm = NeighbourPricing(planner.curve, terms.rules.size, planner, rng, duals)
            if memory is not None and memory.surcharge is not None:
                planner.surcharge = memory.surcharge
        else:
            self._admm = NeighbourAdmm(terms, planner, rng, average_kwh, duals)

    def model_of(self, home: Home) -> HomeModel:
        return home.model(self._cost_terms)

    def change_home(self, home: Home, model: HomeModel) -> None:
        if isinstance(self.planner, PricedPlanner):
            self.planner.change_home(home)
        self.planner.carry_over(model, self.planner.plan, same_slots=True)

    def memory(self, plan: Plan, agreement: Agreement | None) -> Memory:
        planner = self.planner
        return Memory(
            grid=self._terms.grid,
            terms_digest=terms_digest(self._terms),
            plan=plan,
            agreement=agreement,
            average_kwh=self._admm.average_estimate if isinstance(self._admm, NeighbourAdmm) else None,
            duals=self._admm.duals(),
            surcharge=planner.surcharge if isinstance(planner, PricedPlanner) else None,
        )

    def spoke(self, session: int) -> Spoke | PricedSpoke:
        """For one session with the coordinator."""
        if isinstance(self.planner, PricedPlanner):
            return PricedSpoke(self._terms, self.planner, session)
        return Spoke(self._terms, self.planner, session, self._total_method)

    def rounds_alone(self) -> Iterator[bool]:
        if isinstance(self.planner, PricedPlanner):
            return price_alone(self._terms, self.planner, self._rng)
        return plan_alone(self._terms, self.planner, self._rng, self._total_method)

    def neighbour_method(self) -> NeighbourMethod:
        if self._own_step is not None:
            return OwnAveraging(self._terms, self.planner, self._own_step)
        if self._terms.rules.method == "paper":
            return Averaging(self._terms, self.planner)
        return self._admm

    def _total_method(self) -> TotalMethod:
        """A new one for each session, since it starts from the draft of that moment."""
        if self._own_step is not None:
            return self._own_step
        if self._terms.rules.method == "paper":
            return ProximalPoint(self._terms, self.planner)
        return TotalAdmm(self._terms, self.planner)

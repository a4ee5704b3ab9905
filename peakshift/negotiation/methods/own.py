"""A researcher's own method: one function that gives a home's next plan, run in any mode by the simulator."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from peakshift.errors import InputError, shown
from peakshift.model.game import OwnBill
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.base import Draft
from peakshift.negotiation.methods.paper import marginal_bill
from peakshift.site.terms import Terms
from peakshift.vectors import Vector, as_vector


class ModelledDraft(Draft, Protocol):
    """A working plan, with the feasible set that it lies in."""

    @property
    def model(self) -> HomeModel: ...

    @property
    def draft(self) -> Plan: ...

    def approach(self, plan_kwh: Vector) -> None:
        """Move to the feasible plan nearest to this one, whatever it costs."""


class Player:
    """One home as its own method sees it: its plan, its feasible set and the tariff, and no other home.

    Nothing here changes the plan; only what the method returns does. On/off choices are relaxed or held as
    the negotiation has them at this step, so the feasible set is always convex.
    """

    def __init__(self, home_id: str, terms: Terms, draft: ModelledDraft) -> None:
        self.id = home_id
        self.community_size = terms.rules.size
        self.state: dict[str, Any] = {}
        """For the method to keep what it likes between steps. A crash empties it."""
        self._terms = terms
        self._draft = draft

    @property
    def plan_kwh(self) -> Vector:
        return self._draft.draft_kwh.copy()

    @property
    def step(self) -> int:
        """The paper's `t`: 1 in this home's first step of a negotiation."""
        return self._draft.steps + 1

    def price(self, load_kwh: ArrayLike) -> Vector:
        """`p(L)`."""
        return self._terms.tariff.price(self._vector(load_kwh, "price: load_kwh"))

    def marginal_bill(self, load_kwh: ArrayLike) -> Vector:
        """`p(L) + p'(L)·q`: the gradient of this home's bill at its plan."""
        load = self._vector(load_kwh, "marginal_bill: load_kwh")
        return marginal_bill(self._terms.tariff, self._draft.draft_kwh, load)

    def minimise(self, linear: ArrayLike, quadratic: ArrayLike) -> Vector:
        """The feasible plan that minimises `Σ_h g_h·q_h + w_h·q_h²/2`. `w` may be one number."""
        if np.isscalar(quadratic):
            quadratic = np.full(self._terms.grid.slots, quadratic)
        weights = self._vector(quadratic, "minimise: quadratic")
        if weights.min() <= 0:
            raise InputError("minimise: quadratic", f"holds {weights.min():g}", "make every weight above 0")
        costs = self._vector(linear, "minimise: linear")
        return self._draft.model.minimise(costs, weights, self._draft.draft.choices).net_kwh.copy()

    def project(self, plan_kwh: ArrayLike) -> Vector:
        """The nearest feasible plan."""
        wanted_kwh = self._vector(plan_kwh, "project: plan_kwh")
        return self._draft.model.nearest(wanted_kwh, self._draft.draft.choices).net_kwh.copy()

    def best_response(self, load_kwh: ArrayLike) -> Vector:
        """The cheapest plan if the others keep theirs. The load includes this home's present plan."""
        load = self._vector(load_kwh, "best_response: load_kwh")
        bill = OwnBill(self._terms.tariff, self._draft.draft, load)
        return bill.best_response(self._draft.model).net_kwh.copy()

    def _vector(self, values: ArrayLike, where: str) -> Vector:
        return as_vector(values, self._terms.grid.slots, where)


OwnMethod = Callable[[Player, Vector], ArrayLike]
"""From a home and the total load, as far as that home knows it, to its next plan."""


class OwnStep:
    """A `TotalMethod` that asks an own method. The answer is projected, so no plan is ever infeasible."""

    def __init__(self, method: OwnMethod, home_id: str, terms: Terms, draft: ModelledDraft) -> None:
        self._method = method
        self._player = Player(home_id, terms, draft)
        self._draft = draft

    def step(self, load_kwh: Vector, *_: Vector) -> None:
        player = self._player
        answer = self._method(player, load_kwh.copy())
        where = f"method: the plan returned for home {shown(player.id)} in step {player.step}"
        self._draft.approach(as_vector(answer, len(load_kwh), where))

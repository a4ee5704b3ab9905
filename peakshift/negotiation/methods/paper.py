"""The paper's three algorithms, as printed. Its parameters are the defaults.

Chen, Li, Louie and Vucetic, "Autonomous Demand Side Management based on Energy Consumption Scheduling and
Instantaneous Load Billing: An Aggregative Game Approach".
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from peakshift.negotiation.methods.base import Draft, StepSettings
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

STEP_DECAY = 0.51
"""Algorithms 1 and 2 take steps of `t^−0.51`."""
GOSSIP_STEP_DECAY = 1.0
"""Algorithm 3 takes steps of `1/t`."""
PROXIMAL_WEIGHT = 0.2
"""θ in Algorithm 1."""
MIXING = 0.5
"""τ: each neighbour's weight in Algorithm 2 is this over the graph's largest degree."""


def marginal_bill(tariff: Tariff, plan_kwh: Vector, load_kwh: Vector) -> Vector:
    """`F_n = p(L) + p'(L)·q_n`."""
    price, slope = tariff.price_and_slope(load_kwh)
    return price + slope * plan_kwh


def _step_size(terms: Terms, draft: Draft, printed_exponent: float) -> float:
    """`t^−exponent`, for the home's next step."""
    exponent = terms.rules.step_exponent
    return math.pow(draft.steps + 1, -(printed_exponent if exponent is None else exponent))


def _descend(draft: Draft, step_size: float, direction: Vector) -> None:
    """`q ← [q − step·direction]`, projected onto the feasible set. A home's own costs count by the step."""
    draft.step(direction - draft.draft_kwh / step_size, np.full_like(direction, 1 / step_size))


class ProximalPoint:
    """Algorithm 1."""

    def __init__(self, terms: Terms, draft: Draft) -> None:
        self._terms = terms
        self._draft = draft
        self._theta = PROXIMAL_WEIGHT if terms.rules.theta is None else terms.rules.theta
        self._previous_kwh = draft.draft_kwh

    def step(self, load_kwh: Vector, price: Vector, weight: Vector) -> None:
        plan = self._draft.draft_kwh
        proximal_term = self._theta * (plan - self._previous_kwh)
        direction = marginal_bill(self._terms.tariff, plan, load_kwh) + proximal_term
        self._previous_kwh = plan
        _descend(self._draft, _step_size(self._terms, self._draft, STEP_DECAY), direction)


class Averaging:
    """Algorithm 2 in rounds, Algorithm 3 in calls.

    Both are right only while the estimates sum to the plans. So an estimate is stored as the plan plus what
    the neighbours have handed over, which sums to zero and starts again whenever the membership changes.
    """

    atomic = True

    def __init__(self, terms: Terms, draft: Draft, own_step: Callable[[Vector], None] | None = None) -> None:
        """`own_step` is given the estimated total load, in place of the paper's step."""
        self._terms = terms
        self._draft = draft
        self._own_step = own_step
        self._handed_kwh = np.zeros(terms.grid.slots)
        self._weight = 0.0

    @property
    def average_estimate(self) -> Vector:
        return self._draft.draft_kwh + self._handed_kwh

    @property
    def price(self) -> Vector:
        return self._terms.tariff.price(self._terms.rules.size * self.average_estimate)

    def start(self, neighbours: list[str], average_kwh: Vector, settings: StepSettings) -> None:
        self._handed_kwh = np.zeros_like(average_kwh)
        self._weight = settings.coupling

    def retune(self, settings: StepSettings) -> None:
        self._weight = settings.coupling

    def message(self, neighbour: str) -> Vector:
        return self.average_estimate

    def round(self, messages: Mapping[str, Vector]) -> None:
        own = self.average_estimate
        for estimate in messages.values():
            self._handed_kwh += self._weight * (estimate - own)
        self._step(STEP_DECAY)

    def answer(self, neighbour: str, message: Vector) -> Vector:
        own = self.average_estimate
        self.hear(neighbour, message)
        return own

    def hear(self, neighbour: str, reply: Vector) -> None:
        self._handed_kwh += (reply - self.average_estimate) / 2
        self._step(GOSSIP_STEP_DECAY)

    def _step(self, printed_exponent: float) -> None:
        load_kwh = self._terms.rules.size * self.average_estimate
        if self._own_step is not None:
            self._own_step(load_kwh)
            return
        step_size = _step_size(self._terms, self._draft, printed_exponent)
        _descend(self._draft, step_size, marginal_bill(self._terms.tariff, self._draft.draft_kwh, load_kwh))

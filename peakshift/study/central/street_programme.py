"""A whole street as one sparse QP, with each home's on/off choices held or relaxed.

Every home writes down its own programme, with its own costs and with needs that give way at a price. They
meet in one row per cell, which adds their draws up to the street's load, billed or on a fuse. The
multipliers of those rows are the prices at which no home wants to change its plan.

An interior-point method ends in the middle of equally cheap plans, so homes that are alike get alike plans.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from peakshift.model.game import total_cost
from peakshift.model.optimiser.planner import ConvexProblem, DevicePlanner
from peakshift.model.parts.flexible import FlexibleLoad
from peakshift.model.plans import Choices, HomeModel, Plan
from peakshift.model.programme import Arrays, Programme
from peakshift.site.terms import Terms
from peakshift.study.central.goal import Goal
from peakshift.study.central.joint import JointProgramme
from peakshift.vectors import Vector

_OVERLOAD_FACTOR = 100.0
"""An overload's price in units of the shortfall price: far above the most urgent need."""
_MARGINS_KWH = (0.0, 1e-6, 1e-4)
"""A plan is read from a solution with its rounding removed, which can lift the load a hair over a limit."""
_MOST_TANGENTS = 80
_PRICE_PRECISION = 1e-7
_ROUGH_PRECISION = 1e-4
"""Enough to round choices by. It is also enough for a least cost, whose error is of the second order."""


@dataclass(frozen=True, eq=False)
class StreetPlans:
    """A plan for each home present, and the price that they answer."""

    plans: tuple[Plan, ...]
    load_kwh: Vector
    price: Vector
    overload_kwh: float
    """Beyond the limits, added up over the slots."""
    cost: float
    """The bill as the plans see it, with the homes' own costs and so with their unmet needs."""

    @property
    def followable(self) -> bool:
        return all(plan.followable for plan in self.plans)


class StreetProgramme:
    """Finds the cheapest plans that some choices leave. It remembers what each home last wrote down."""

    def __init__(
        self,
        planners: Sequence[HomeModel],
        goal: Goal,
        terms: Terms,
        unmoved_kwh: Vector,
        near_kwh: Vector | float,
    ) -> None:
        """`unmoved_kwh` is the street's load while everything that can give way does.

        The first tangent is taken at `near_kwh`.
        """
        self._unmoved_kwh = unmoved_kwh
        self.planners = planners
        self.terms = terms
        self.rows = terms.rows
        self.supply = supply = terms.planned_supply
        self.tariff = terms.rows.tariff(goal.tariff)
        """Of every cell. That of the `terms` is the billed row's."""
        self.goal = replace(goal, tariff=self.tariff)
        self.scale = goal.scale
        self.overload_price = _OVERLOAD_FACTOR * supply.shortfall_price(goal.tariff)
        self.solves = 0
        self._problems: dict[int, tuple[Choices, ConvexProblem]] = {}
        self._tangent_kwh = np.zeros_like(unmoved_kwh) + near_kwh

    def solve(self, choices: Sequence[Choices], *, for_cost: bool = False) -> StreetPlans | None:
        """None if the solver fails. By Newton's method, the tariff's tangent moves until it fits.

        It fits only roughly if the plans have yet to be rounded, or only their cost is wanted.
        """
        homes = [self._write(index, held) for index, held in enumerate(choices)]

        @lru_cache(1)
        def joint(margin_kwh: float) -> JointProgramme:
            return JointProgramme(self._street(margin_kwh), homes, len(self._tangent_kwh), self.scale)

        for count in range(_MOST_TANGENTS):
            found = self._within_limits(homes, joint)
            if found is None:
                break
            is_rough = for_cost or (self.terms.supply is None and not found.followable)
            if self._tangent_fits(found, _ROUGH_PRECISION if is_rough else _PRICE_PRECISION):
                break
            # A steep tariff's tangent invites too much load, and full steps could swing for ever.
            most_kwh = np.maximum(np.abs(self._tangent_kwh), np.abs(found.load_kwh).mean()) / (
                self.tariff.b / 2
            )
            step_kwh = np.minimum(found.load_kwh - self._tangent_kwh, most_kwh)
            self._tangent_kwh = self._tangent_kwh + step_kwh * max(0.5 ** (count // 15), 0.25)
        return found

    def _tangent(self) -> tuple[Vector, Vector, Vector]:
        """The shared marginal cost at the tangent's load, and its slopes in the load and in a home's draw."""
        load_kwh = self._tangent_kwh
        signal, slope = self.goal.signal(load_kwh)
        if self.goal.social:
            return signal, slope, np.zeros_like(slope)
        # A home's `p'·q` grows with the load too. The mean `q` stands for its own, which keeps this a QP.
        mean_kwh = load_kwh / (self.scale * len(self.planners))
        return signal, slope + self.tariff.curvature(load_kwh) * mean_kwh, slope

    def _tangent_fits(self, found: StreetPlans, precision: float) -> bool:
        """Whether the marginal costs that the homes answered are the true ones at their plans."""
        signal, slope, own_slope = self._tangent()
        plans_kwh = np.array([plan.told_kwh for plan in found.plans])
        answered = signal + slope * (found.load_kwh - self._tangent_kwh) + own_slope * plans_kwh
        error = np.abs(self.goal.marginal(plans_kwh, found.load_kwh) - answered).max()
        return bool(error <= precision * np.abs(self.tariff.price(found.load_kwh)).mean())

    def _write(self, index: int, choices: Choices) -> ConvexProblem:
        if index not in self._problems or self._problems[index][0] != choices:
            self._problems[index] = choices, _written(self.planners[index], choices)
        return self._problems[index][1]

    def _within_limits(
        self, homes: list[ConvexProblem], joint: Callable[[float], JointProgramme]
    ) -> StreetPlans | None:
        found = None
        for margin_kwh in _MARGINS_KWH:
            found = self._solve_once(homes, joint(margin_kwh)) or found
            if found is None:
                break
            excess_kwh = np.abs(self.rows.excess_kwh(found.load_kwh))
            if not ((excess_kwh > 0) & (excess_kwh < _MARGINS_KWH[-1])).any():
                break
        return found

    def _solve_once(self, homes: list[ConvexProblem], joint: JointProgramme) -> StreetPlans | None:
        self.solves += 1
        price, slope, own_slope = self._tangent()
        unit = float(np.abs(self.rows.billed(price)).mean()) or self.supply.usual_price(self.terms.tariff)
        solved = joint.solve(price - slope * self._tangent_kwh, slope, own_slope, unit)
        if solved is None:
            return None
        solutions, multipliers = solved
        plans = tuple(home.read(solution) for home, solution in zip(homes, solutions, strict=True))
        load_kwh = self.scale * np.sum([plan.told_kwh for plan in plans], axis=0)
        bill = total_cost(self.tariff, load_kwh) + self.step_cost(load_kwh)
        return StreetPlans(
            plans,
            load_kwh,
            price=multipliers,
            overload_kwh=float(np.abs(self.rows.excess_kwh(load_kwh)).sum()),
            cost=bill + self.scale * sum(plan.own_cost for plan in plans),
        )

    def step_cost(self, load_kwh: Vector) -> float:
        """What the contract adds to the tariff's price. Export on own meters is the homes' own cost."""
        tariff, rows = self.terms.tariff, self.rows
        cost = self.supply.peak.charge((load_kwh + rows.other_kwh)[rows.peak_cells])
        if self.supply.meter == "shared":
            cost += float(
                self.supply.spread(tariff) @ rows.billed(-load_kwh - rows.expected_other_kwh).clip(min=0)
            )
        return cost

    def _street(self, margin_kwh: float) -> Arrays:
        """The contract as one more programme. Its first columns are the load, which its first rows give."""
        supply, hours = self.supply, self.supply.slot_hours
        zeros, endless = np.zeros_like(self._tangent_kwh), np.full_like(self._tangent_kwh, np.inf)
        programme = Programme(zeros, -endless, endless)
        load, street = programme.net, self.rows
        if supply.meter == "shared":
            spread = street.padded(supply.spread(self.terms.tariff))
            programme.charge_below(
                load[spread > 0], -street.expected_other_kwh[spread > 0], spread[spread > 0]
            )
        for term in supply.peak_terms(self.terms.tariff):
            peak = programme.variables(term.free_kw * hours, np.inf, price=term.price / hours)
            cells = street.peak_cells[term.slots]
            other_kwh = term.weight * street.other_kwh[cells]
            rows = programme.rows(-other_kwh, -other_kwh)
            programme.put(rows, load[cells], term.weight)
            programme.put(rows, programme.variables(zeros[cells], np.inf), 1.0)
            programme.put(rows, peak, -1.0)
        for sign, most_kwh in ((1.0, street.most_kwh), (-1.0, -street.least_kwh)):
            slots = np.flatnonzero(np.isfinite(most_kwh))
            limit_kwh = most_kwh[slots] - margin_kwh
            rows = programme.rows(limit_kwh, limit_kwh)
            programme.put(rows, load[slots], sign)
            programme.put(rows, programme.variables(zeros[slots], np.inf), 1.0)
            programme.put(rows, programme.variables(zeros[slots], np.inf, price=self.overload_price), -1.0)
            # What load that cannot move exceeds is cheaper, so no battery adds to one overload to ease
            # another. Its price rises with it, so that the worst is eased first.
            given_kwh = sign * self._unmoved_kwh[slots] - limit_kwh
            if (over := given_kwh > 0).any():
                least_price = self.overload_price / 2
                curvature = least_price / 2 / given_kwh.max()
                programme.put(
                    rows[over],
                    programme.variables(0.0, given_kwh[over], price=least_price, curvature=curvature),
                    -1.0,
                )
        return programme.arrays()


def _written(model: HomeModel, choices: Choices) -> ConvexProblem:
    """A box needs only its draws and their sum, which is half of what a planner would write."""
    if isinstance(model, DevicePlanner):
        return model.convex_problem(choices)
    assert isinstance(model, FlexibleLoad)
    low, high, slots = model.min_kwh, model.max_kwh, len(model.min_kwh)
    zeros, energy = np.zeros(slots), np.clip([model.energy_kwh], low.sum(), high.sum())
    matrix = np.arange(slots + 1), np.zeros(slots, np.intp), np.ones(slots)
    return ConvexProblem(
        Arrays(low, high, zeros, zeros > 0, zeros, zeros, energy, energy, *matrix), model.nearest
    )

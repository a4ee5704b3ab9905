"""Bills, the peak-to-average ratio, and what a home could save by changing its plan alone."""

import math
from dataclasses import dataclass

import numpy as np

from peakshift.model.plans import HomeModel, Plan
from peakshift.site.tariff import Tariff
from peakshift.vectors import Vector, median

LEAST_TURNOVER = 0.01
"""A gap is a share of the bill, so a home that pays next to nothing is measured against this instead."""

_MAX_NEWTON_STEPS = 60
_GAP_TOLERANCE = 1e-3


def total_load(plans_kwh: Vector, community_size: int) -> Vector:
    """The load `L` from one row per home present. Absent homes count at the average of those."""
    load: Vector = plans_kwh.sum(axis=0) * (community_size / len(plans_kwh))
    return load


def bills(tariff: Tariff, plans_kwh: Vector, load_kwh: Vector) -> Vector:
    """Instantaneous-load billing (equation 6): each home pays each slot's price for what it draws then."""
    return plans_kwh @ tariff.price(load_kwh)


def total_load_bills(tariff: Tariff, plans_kwh: Vector, load_kwh: Vector) -> Vector:
    """Total-load billing (equation 7): the homes share their cost by energy, whenever they drew it."""
    energy = plans_kwh.sum(axis=1)
    shares = energy / energy.sum() if abs(energy.sum()) > 1e-9 else np.full(len(energy), 1 / len(energy))
    shared: Vector = shares * bills(tariff, plans_kwh, load_kwh).sum()
    return shared


def total_cost(tariff: Tariff, load_kwh: Vector) -> float:
    return float(tariff.price(load_kwh) @ load_kwh)


def peak_to_average(load_kwh: Vector) -> float | None:
    """None when the neighbourhood draws nothing on balance, where the ratio means nothing."""
    mean = float(load_kwh.mean())
    return float(load_kwh.max()) / mean if mean > 1e-12 else None


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What one check found."""

    round: float
    gap: float
    load_kwh: Vector
    homes: int = 0
    """How many plans were added up, where that is known."""


@dataclass(frozen=True, eq=False)
class Deviation:
    """A home's best answer to the others' plans, and the share of its bill that this would save."""

    plan: Plan
    gap: float


class OwnBill:
    """One home's bill as a function of its own plan, while the others keep theirs.

    Gaps count the home's own costs too, such as a battery's wear. `bill` and `at` are only what it pays.
    """

    def __init__(self, tariff: Tariff, plan: Plan, load_kwh: Vector) -> None:
        self._tariff = tariff
        self._plan = plan
        self._others_kwh = load_kwh - plan.told_kwh
        payments = plan.weights * tariff.price(load_kwh) * plan.told_kwh
        self.bill = float(payments.sum())
        self._turnover = max(float(np.abs(payments).sum()), LEAST_TURNOVER)

    def at(self, net_kwh: Vector) -> float:
        return float(self._tariff.price(self._others_kwh + net_kwh) @ (self._plan.weights * net_kwh))

    def quadratic_at(self, net_kwh: Vector) -> tuple[Vector, Vector]:
        """The `g` and `w` of the bill's second-order expansion."""
        load = self._others_kwh + net_kwh
        price, slope = self._tariff.price_and_slope(load)
        marginal = price + slope * net_kwh
        curvature = np.maximum(2 * slope + self._tariff.curvature(load) * net_kwh, slope)
        # An empty slot has no curvature when b > 1, and a model needs w > 0.
        curvature = np.maximum(
            curvature,
            1e-6 * (median(curvature) or float(curvature.max()) or float(self._tariff.a.max())),
        )
        return marginal - curvature * net_kwh, curvature

    def gap(self, model: HomeModel, precision: float) -> float:
        """The home's Nash gap with its on/off choices held, by damped Newton steps.

        The answer is good to a thousandth of itself or of `precision`, whichever is larger.
        """
        return self._descend(model, precision, _GAP_TOLERANCE, wants_plan=False)[1]

    def best_response(self, model: HomeModel) -> Plan:
        """The cheapest plan with the on/off choices held. The present plan must be feasible."""
        return self._descend(model, 1e-4, 1e-10, wants_plan=True)[0]

    def share_saved(self, net_kwh: Vector) -> float:
        """What changing to this plan would save, in the unit of the gap."""
        return (self.bill - self.at(net_kwh)) / self._turnover

    def _descend(
        self, model: HomeModel, precision: float, tolerance: float, *, wants_plan: bool
    ) -> tuple[Plan, float]:
        """The last Newton point, and the gap to `tolerance` times itself or `precision`."""
        best = self._plan
        net, own_cost = self._plan.told_kwh, self._plan.own_cost
        first = bill = self.bill + own_cost
        for _ in range(_MAX_NEWTON_STEPS):
            linear, quadratic = self.quadratic_at(net)
            best = model.minimise(linear, quadratic, self._plan.choices)
            if not best.optimal:  # an unproven gap must never count as small
                return best, math.inf
            step, own_step = best.told_kwh - net, best.own_cost - own_cost
            descent = -float((linear + quadratic * net) @ (self._plan.weights * step)) - own_step
            if descent <= tolerance * max(precision * self._turnover, first - bill):
                return best, (first - bill + max(descent, 0.0)) / self._turnover
            share = 1.0
            while True:
                # Own costs are convex, so a blend of two plans costs no more than this.
                lower = self.at(net + share * step) + own_cost + share * own_step
                if lower <= bill - 0.1 * share * descent or share <= 1e-9:
                    break
                share /= 2
            if lower >= bill:  # only rounding is left
                break
            net = net + share * step
            own_cost += share * own_step
            bill = lower
            if share == 1 and not wants_plan:
                left = self._most_left(net, linear, quadratic)
                if left <= tolerance * max(precision * self._turnover, first - bill):
                    return best, (first - bill + left) / self._turnover
        return best, (first - bill) / self._turnover

    def _most_left(self, net_kwh: Vector, linear: Vector, quadratic: Vector) -> float:
        """A bound on the next Newton step's descent, from the plan that is cheapest at this `g` and `w`.

        No feasible step lowers that cost, so only its error `r` against the true marginal bill can pay. By
        Cauchy and Schwarz the descent is then at most `Σ r²/w`, which spares solving for it.
        """
        true_linear, true_quadratic = self.quadratic_at(net_kwh)
        error = true_linear - linear + (true_quadratic - quadratic) * net_kwh
        if not true_quadratic.all():
            return math.inf
        return float((self._plan.weights * error) @ (error / true_quadratic))

    def deviation(self, model: HomeModel) -> Deviation:
        """The best plan found when the home may also change its on/off choices."""
        best = self._plan
        first = bill = self.bill + best.own_cost
        cost = self.quadratic_at(best.told_kwh)
        found = model.improve(best, *cost)
        for _ in range(3):
            lower = self.at(found.told_kwh) + found.own_cost
            if not found.followable or lower >= bill:
                break
            best, bill = found, lower
            if self._most_left(best.told_kwh, *cost) <= _GAP_TOLERANCE * (first - bill):
                break
            cost = self.quadratic_at(best.told_kwh)
            found = model.minimise(*cost, best.choices)
        return Deviation(best, (first - bill) / self._turnover)

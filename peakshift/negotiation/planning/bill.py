"""Where one home stands at a common price: what it could gain, and which other on/off choices would pay."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from peakshift.model.game import LEAST_TURNOVER, Deviation, OwnBill
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.wire.messages import MAX_GAP
from peakshift.vectors import Vector

_MARGIN = 1.005
"""A gap is computed to a thousandth of itself, and must never be understated."""


def rounded_up(gap: float) -> float:
    """To three digits, which are all that the others need to know."""
    if not gap < MAX_GAP / 2:
        return MAX_GAP
    if gap <= 1e-15:
        return 0.0
    exponent = math.floor(math.log10(gap)) - 2
    return float(f"{math.ceil(gap * _MARGIN / 10.0**exponent)}e{exponent}")


class PricedBill:
    """One home's cost at the agreed price, with its own costs, while the others keep their plans.

    The home takes the price as given. Only under a tariff with `a > 0` does it count on moving that part.
    On a smooth curve that is all there is, and this is the paper's bill.
    """

    def __init__(self, curve: SupplyCurve, plan: Plan, load_kwh: Vector, price: Vector) -> None:
        self.curve = curve
        self.plan = plan
        self.load_kwh = load_kwh
        self.price = price
        self._turnover = max(float(np.abs(plan.weights * price * plan.told_kwh).sum()), LEAST_TURNOVER)

    def gap(self, model: HomeModel, precision: float, *, relaxed: bool = False) -> float:
        """With the on/off choices held, or else a bound on what any choices could gain."""
        plan = replace(self.plan, choices=()) if relaxed else self.plan
        if self.curve.is_sloped:
            tariff = self.curve.tariff
            surcharged = replace(tariff, c=tariff.c + (self.price - tariff.price(self.load_kwh)))
            return OwnBill(surcharged, plan, self.load_kwh).gap(model, precision)
        best = model.minimise(self.price, np.zeros_like(self.price), plan.choices)
        if not best.optimal:  # an unproven gap must never count as small
            return math.inf
        return max(plan.cost_at(self.price) - best.cost_at(self.price), 0.0) / self._turnover

    def quadratic_at(self, told_kwh: Vector) -> tuple[Vector, Vector]:
        """The `g` and `w` of a cost whose price rises a little with this home's own change."""
        if self.curve.is_smooth:
            return OwnBill(self.curve.tariff, self.plan, self.load_kwh).quadratic_at(told_kwh)
        marginal = self.price + self._own_slope * told_kwh
        quadratic = self._impact + 2 * self._own_slope
        return marginal - quadratic * told_kwh, quadratic

    @cached_property
    def _own_slope(self) -> Vector:
        return self.curve.tariff.price_and_slope(self.load_kwh)[1]

    @cached_property
    def _impact(self) -> Vector:
        """Small enough that leaving a slot always keeps most of its surcharge as a gain."""
        curve = self.curve
        surcharge = np.abs(self.price - curve.base_price(self.load_kwh))
        size_kwh = max(np.abs(self.load_kwh).max(), np.abs(self.plan.told_kwh).max(), curve.least_usual_kwh)
        impact: Vector = surcharge / 4 / curve.row_sizes_kwh(size_kwh) + 0.01 * curve.usual_price / size_kwh
        return impact

    def deviation(self, model: HomeModel) -> Deviation:
        """The best other choices by the price, which trusts the other homes to make room."""
        if self.curve.is_smooth:
            return OwnBill(self.curve.tariff, self.plan, self.load_kwh).deviation(model)
        found = model.improve(self.plan, *self.quadratic_at(self.plan.told_kwh))
        return Deviation(found, self.gain(found))

    def gain(self, other: Plan) -> float:
        """What another plan gains at the agreed price, as a share of the turnover."""
        linear, quadratic = self.quadratic_at(self.plan.told_kwh)

        def cost(plan: Plan) -> float:
            return plan.cost_at(linear + quadratic * plan.told_kwh / 2)

        gain = cost(self.plan) - cost(other) if other.followable else 0.0
        return max(gain, 0.0) / self._turnover

    def saving(self, other: Plan, copies: float) -> float:
        """The same at the contract's prices, if no home makes room. The load holds a plan `copies` times."""
        curve, plan, load_kwh = self.curve, self.plan, self.load_kwh
        moved_kwh = load_kwh + copies * (other.told_kwh - plan.told_kwh)
        energy = plan.cost_at(curve.base_price(load_kwh)) - other.cost_at(curve.base_price(moved_kwh))
        steps = (curve.crowding_cost(load_kwh) - curve.crowding_cost(moved_kwh)) / copies
        return (energy + steps) / self._turnover

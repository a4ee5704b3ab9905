"""Where one home stands at a common price: what it could gain, and which other on/off choices would pay."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from peakshift.model.game import LEAST_TURNOVER, Deviation, OwnBill
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.vectors import Vector


class PricedBill:
    """One home's cost at the agreed price, with its own costs, while the others keep their plans.

    The home takes the price as given. Only under a tariff with `a > 0` does it count on moving that part.
    """

    def __init__(self, curve: SupplyCurve, plan: Plan, load_kwh: Vector, price: Vector) -> None:
        self._curve = curve
        self._plan = plan
        self._load_kwh = load_kwh
        self._price = price
        self._turnover = max(float(np.abs(plan.weights * price * plan.told_kwh).sum()), LEAST_TURNOVER)

    def gap(self, model: HomeModel, precision: float, *, relaxed: bool = False) -> float:
        """With the on/off choices held, or else a bound on what any choices could gain."""
        plan = replace(self._plan, choices=()) if relaxed else self._plan
        if self._curve.is_sloped:
            tariff = self._curve.tariff
            surcharged = replace(tariff, c=tariff.c + self._price - tariff.price(self._load_kwh))
            return OwnBill(surcharged, plan, self._load_kwh).gap(model, precision)
        best = model.minimise(self._price, np.zeros_like(self._price), plan.choices)
        if not best.optimal:  # an unproven gap must never count as small
            return math.inf
        return max(plan.cost_at(self._price) - best.cost_at(self._price), 0.0) / self._turnover

    def quadratic_at(self, told_kwh: Vector) -> tuple[Vector, Vector]:
        """The `g` and `w` of a cost whose price rises a little with this home's own change."""
        marginal = self._price + self._own_slope * told_kwh
        quadratic = self._impact + 2 * self._own_slope
        return marginal - quadratic * told_kwh, quadratic

    @cached_property
    def _own_slope(self) -> Vector:
        return self._curve.tariff.price_and_slope(self._load_kwh)[1]

    @cached_property
    def _impact(self) -> Vector:
        """Small enough that leaving a slot always keeps most of its surcharge as a gain."""
        curve = self._curve
        surcharge = np.abs(self._price - curve.base_price(self._load_kwh))
        size_kwh = max(np.abs(self._load_kwh).max(), np.abs(self._plan.told_kwh).max(), curve.least_usual_kwh)
        impact: Vector = (surcharge / 4 + 0.01 * curve.usual_price) / size_kwh
        return impact

    def deviation(self, model: HomeModel) -> Deviation:
        """The best other choices by the price, which trusts the other homes to make room."""
        found = model.improve(self._plan, *self.quadratic_at(self._plan.told_kwh))
        return Deviation(found, self.gain(found))

    def gain(self, other: Plan) -> float:
        """What another plan gains at the agreed price, as a share of the turnover."""
        linear, quadratic = self.quadratic_at(self._plan.told_kwh)

        def cost(plan: Plan) -> float:
            return plan.cost_at(linear + quadratic * plan.told_kwh / 2)

        gain = cost(self._plan) - cost(other) if other.followable else 0.0
        return max(gain, 0.0) / self._turnover

    def saving(self, other: Plan, copies: float) -> float:
        """The same at the contract's prices, if no home makes room. The load holds a plan `copies` times."""
        curve, plan, load_kwh = self._curve, self._plan, self._load_kwh
        moved_kwh = load_kwh + copies * (other.told_kwh - plan.told_kwh)
        energy = plan.cost_at(curve.base_price(load_kwh)) - other.cost_at(curve.base_price(moved_kwh))
        steps = (curve.crowding_cost(load_kwh) - curve.crowding_cost(moved_kwh)) / copies
        return (energy + steps) / self._turnover

"""The paper's flexible load: limits per slot and a fixed energy for the day (equation 3)."""

from bisect import bisect_left
from dataclasses import dataclass
from random import Random

import numpy as np

from peakshift.fields import Fields
from peakshift.model.plans import Choices, Plan
from peakshift.vectors import MAX_KWH, Vector, running_total, total

FIELDS = ("min_kwh", "max_kwh", "energy_kwh", "baseline_kwh")

SLACK_KWH = 5e-7
"""How far rounding in a file may put the energy outside what the limits hold."""

_LEAST_WEIGHT = 1e-9
"""The least weight, as a share of the highest price per kWh."""


@dataclass(frozen=True, eq=False)
class FlexibleLoad:
    """A box with a fixed sum. It is convex, so it is a `HomeModel` with nothing to settle."""

    min_kwh: Vector
    max_kwh: Vector
    energy_kwh: float
    baseline_kwh: Vector

    has_choices = False
    work = 0.0

    def start(self, near_kwh: Vector | None = None) -> Plan:
        return self.nearest(self.baseline_kwh if near_kwh is None else near_kwh)

    def nearest(self, told_kwh: Vector, choices: Choices = ()) -> Plan:
        return self.minimise(-told_kwh, np.ones_like(told_kwh))

    def minimise(self, linear: Vector, quadratic: Vector, choices: Choices = ()) -> Plan:
        return Plan(fill(linear, curved(linear, quadratic), self.min_kwh, self.max_kwh, self.energy_kwh))

    def settle(self, plan: Plan, linear: Vector, quadratic: Vector, rng: Random) -> Plan:
        return plan

    def improve(self, plan: Plan, linear: Vector, quadratic: Vector) -> Plan:
        return self.minimise(linear, quadratic)

    def resume(self, plan: Plan) -> Plan | None:
        net = plan.net_kwh
        if plan.devices or net.shape != self.min_kwh.shape:
            return None
        excess = max((self.min_kwh - net).max(), (net - self.max_kwh).max(), abs(net.sum() - self.energy_kwh))
        return Plan(net) if excess <= SLACK_KWH else None


def curved(linear: Vector, quadratic: Vector) -> Vector:
    """The weights, with any zero raised by too little to change a cost, so that ties have one answer."""
    if quadratic[quadratic.argmin()] > 0:
        return quadratic
    return np.maximum(quadratic, _LEAST_WEIGHT * (float(np.abs(linear).max()) or 1.0))


def fill(linear: Vector, quadratic: Vector, low: Vector, high: Vector, energy: float) -> Vector:
    """Minimise `Σ g·q + w·q²/2` for `low ≤ q ≤ high` and `Σ q = energy`, exactly.

    At the optimum `q = clip((level − g)/w)`. Its sum is piecewise linear in the level, with 2H break points.
    """
    give = np.reciprocal(quadratic)
    breaks = np.concatenate((linear + quadratic * low, linear + quadratic * high))
    order = breaks.argsort()
    breaks = breaks[order]
    slopes = running_total(np.concatenate((give, -give))[order])
    gained = running_total(slopes[:-1] * (breaks[1:] - breaks[:-1]))
    wanted = energy - total(low)
    piece = min(int(gained.searchsorted(wanted)), len(gained) - 1)
    if slopes[piece] > 0:
        level = breaks[piece + 1] - (gained[piece] - wanted) / slopes[piece]
        plan: Vector = np.minimum(np.maximum((level - linear) * give, low), high)
        if abs(total(plan) - energy) <= 1e-10 + 1e-14 * abs(energy):
            return plan
    return _fill_by_bisection(linear, give, low, high, energy, breaks)


def _fill_by_bisection(
    linear: Vector, give: Vector, low: Vector, high: Vector, energy: float, breaks: Vector
) -> Vector:
    """Running sums cancel when the weights span many orders. A blend of two plans within limits cannot."""

    def plan_at(level: float) -> Vector:
        return np.clip((level - linear) * give, low, high)

    above = bisect_left(breaks, energy, key=lambda level: plan_at(level).sum())
    under = plan_at(breaks[above - 1]) if above else low
    over = plan_at(breaks[above]) if above < len(breaks) else high
    room = float(over.sum() - under.sum())
    share = min(max((energy - float(under.sum())) / room, 0.0), 1.0) if room > 0 else 0.0
    return np.clip(under + share * (over - under), low, high)


def read_flexible(fields: Fields, slots: int) -> FlexibleLoad:
    low = fields.series("min_kwh", slots, least=-MAX_KWH, most=MAX_KWH)
    high = fields.series("max_kwh", slots, least=-MAX_KWH, most=MAX_KWH)
    energy = fields.number("energy_kwh")
    if (low > high).any():
        slot = int((low > high).argmax())
        raise fields.error(
            f"min_kwh[{slot}]",
            f"is {low[slot]:g}, above max_kwh[{slot}] of {high[slot]:g}",
            "lower the minimum or raise the maximum",
        )
    least, most = float(low.sum()), float(high.sum())
    if not least - SLACK_KWH <= energy <= most + SLACK_KWH:
        raise fields.error(
            "energy_kwh",
            f"is {energy:.10g}, but min_kwh and max_kwh hold {least:.10g} to {most:.10g} kWh",
            "choose an energy in that range, or widen the limits",
        )
    if "baseline_kwh" in fields:
        baseline = fields.series("baseline_kwh", slots, least=-MAX_KWH, most=MAX_KWH)
    else:
        baseline = low + (energy - least) / max(most - least, 1e-6) * (high - low)
    return FlexibleLoad(low, high, energy, baseline)

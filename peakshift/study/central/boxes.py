"""All the homes whose feasible set is a box with a fixed sum, as matrices with one row per home."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peakshift.model.parts.flexible import FlexibleLoad, fill
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Boxes:
    """Many homes' flexible loads, a row each: the limits in each slot, and the energy in all."""

    low: Vector
    high: Vector
    energy: Vector

    @classmethod
    def stack(cls, loads: Sequence[FlexibleLoad], slots: int) -> "Boxes":
        low = np.array([load.min_kwh for load in loads]).reshape(-1, slots)
        high = np.array([load.max_kwh for load in loads]).reshape(-1, slots)
        return cls.holding(low, high, np.array([load.energy_kwh for load in loads]))

    @classmethod
    def holding(cls, low: Vector, high: Vector, energy: Vector) -> "Boxes":
        """A file's rounding may leave the energy a hair outside what the limits hold."""
        return cls(low, high, np.clip(energy, per_home(low), per_home(high)))

    def __len__(self) -> int:
        return len(self.energy)

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> "Boxes":
        return Boxes(self.low[rows], self.high[rows], self.energy[rows])

    @cached_property
    def shares(self) -> Vector:
        """How far each home's energy lies from the least to the most that its limits hold, from 0 to 1."""
        least = per_home(self.low)
        return np.clip(ratio(self.energy - least, per_home(self.high) - least), 0, 1)

    def even(self) -> Vector:
        """The plans that go the same share of the way from minimum to maximum in every slot."""
        return self.low + self.shares[:, None] * (self.high - self.low)

    def fill(self, linear: Vector, quadratic: Vector) -> Vector:
        """`flexible.fill` for every home at once. The costs are per slot, or per home and slot."""
        plans = self.rough_fill(linear, quadratic)
        linear, quadratic, _ = np.broadcast_arrays(linear, quadratic, self.low)
        for row in np.flatnonzero(~(np.abs(per_home(plans) - self.energy) <= self.rounding_kwh)):
            plans[row] = fill(linear[row], quadratic[row], self.low[row], self.high[row], self.energy[row])
        return self.repair(plans)

    def rough_fill(self, linear: Vector, quadratic: Vector) -> Vector:
        """As `fill`, but it may miss the energy: running sums cancel when the weights span many orders."""
        linear, quadratic, _ = np.broadcast_arrays(linear, quadratic, self.low)
        give = 1 / quadratic
        breaks = np.hstack((linear + quadratic * self.low, linear + quadratic * self.high))
        order = breaks.argsort(axis=1)
        breaks = np.take_along_axis(breaks, order, axis=1)
        slopes = np.take_along_axis(np.hstack((give, -give)), order, axis=1).cumsum(axis=1)
        gained = (slopes[:, :-1] * np.diff(breaks, axis=1)).cumsum(axis=1)
        wanted = self.energy - per_home(self.low)
        rows, piece = np.arange(len(self)), (gained[:, :-1] < wanted[:, None]).sum(axis=1)
        level = breaks[rows, piece + 1] - ratio(gained[rows, piece] - wanted, slopes[rows, piece])
        plans: Vector = np.clip((level[:, None] - linear) * give, self.low, self.high)
        return plans

    @cached_property
    def rounding_kwh(self) -> Vector:
        return 1e-10 * np.maximum(np.abs(self.energy), np.abs(per_home(self.low)))

    def repair(self, plans: Vector) -> Vector:
        """Plans within their limits that hold their energy exactly, from plans that nearly do."""
        plans = np.clip(plans, self.low, self.high)
        missing = self.energy - per_home(plans)
        rows = np.flatnonzero(np.abs(missing) > np.minimum(1e-9, 1e-12 * np.abs(self.energy)))
        room = np.where(missing[rows, None] > 0, self.high[rows], self.low[rows]) - plans[rows]
        share = np.minimum(ratio(np.abs(missing[rows]), np.abs(per_home(room))), 1)
        plans[rows] += share[:, None] * room
        return plans

    def regret(self, plans: Vector, marginal: Vector, levels: Vector) -> Vector:
        """A bound on what each home could save on a convex cost that has this gradient at its plan.

        It is the duality gap, which holds for any `levels` and is zero for the true ones at the optimum.
        """
        excess = marginal - levels[:, None]
        moves = plans - np.where(excess > 0, self.low, self.high)
        regrets: Vector = np.einsum("nh,nh->n", excess, moves)
        return regrets


def per_home(matrix: Vector) -> Vector:
    """Row sums. A product is several times faster than `sum` along so short an axis."""
    return matrix @ np.ones(matrix.shape[1])


def per_slot(matrix: Vector) -> Vector:
    """Column sums."""
    return np.ones(len(matrix)) @ matrix


def ratio(top: Vector, bottom: Vector) -> Vector:
    """`top / bottom`, or zero where `bottom` is not positive."""
    quotient: Vector = top / np.where(bottom > 0, bottom, np.inf)
    return quotient

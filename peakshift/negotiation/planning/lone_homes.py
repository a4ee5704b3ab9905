"""Keeping a home's plan out of the fuses' rows where no other home hangs as it does, at no cost to any plan.

A fuse that carries only this home is a limit of its own, which needs no price. Its row stays empty.

On a shared fuse, a cell that has room has no price, so nobody needs its true load. The home reports there as
if it hung like the others, until a check shows that the cell may be full with or without what it has left
out. From then on it reports that cell truly. This is constraint generation: the street ends with every cell
either true or slack, and so at the optimum of the open negotiation.

A full cell cannot be hidden by any design that fills it, since its load is then the limit, which all know.
"""

from random import Random

import numpy as np

from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.optimiser.rationing import RationedPlanner
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import RAMP, ROOM_TO_SPARE, SupplyCurve
from peakshift.negotiation.planning.census import Exposure
from peakshift.negotiation.planning.turns import missing_kwh
from peakshift.site.supply import LIMIT_TOLERANCE_KWH
from peakshift.vectors import Vector

_NEAR = RAMP + 2 * ROOM_TO_SPARE
"""Of a limit. No price stands in an agreement on a cell whose load is further than this from a step."""
_RESERVE_STEPS = 3
_ROUNDING_SHARES = (1.0, 0.9, 0.8)
"""Of its own fuses. Choices made for less room take more slots, which leaves slack under the true limit."""
_ROUNDING_LOSS = 0.01
"""Of a plan's cost. Less is not worth a search."""


class LoneHome:
    """For one session or epoch: what a home reports of its plan, and the limits that it keeps by itself."""

    def __init__(
        self, exposure: Exposure, curve: SupplyCurve, size: int, whole: HomeModel, surcharge: Vector
    ) -> None:
        """Shared cells that had a `surcharge` in the last negotiation are reported truly from the start."""
        assert isinstance(whole, DevicePlanner)  # as every home is in a street with fuses
        rows = curve.rows
        self._curve = curve
        self._whole = whole
        self._shape = rows.count, rows.slots
        self._copies = size / exposure.homes
        self._mapping = exposure.mapping
        self._sharers = exposure.sharers.repeat(rows.slots)
        self._is_own = exposure.is_own.repeat(rows.slots) & np.isfinite(rows.limit_kwh)
        self._is_hidden = (self._sharers > 0) & (self._is_own | (surcharge == 0))
        empty_kwh = np.zeros_like(surcharge)
        self._top_kwh = np.where(self._is_own, curve.room_kwh(empty_kwh), np.inf)
        self._reserve_kwh = self._is_own * (curve.room_kwh(empty_kwh) - curve.spare_kwh(empty_kwh)).clip(
            min=0
        )
        self._reserve_steps = _RESERVE_STEPS if self._reserve_kwh.any() else 0

    @property
    def _most_kwh(self) -> Vector:
        """Absent homes may hang from the same fuse, and count at the average of those present."""
        most_kwh: Vector = self._top_kwh - self._reserve_kwh * self._reserve_steps / _RESERVE_STEPS
        return most_kwh / self._copies

    def model(self, plan: Plan) -> HomeModel:
        """The home within its own fuses. `plan` is any of its plans."""
        if not self._is_own.any():
            return self._whole
        return self._whole.under(plan, self._most_kwh - plan.told_kwh, always=True)

    def allows(self, plan: Plan) -> bool:
        return bool((plan.told_kwh <= self._most_kwh + LIMIT_TOLERANCE_KWH).all())

    def rounded(
        self, model: HomeModel, relaxed: Plan, linear: Vector, quadratic: Vector, rng: Random
    ) -> Plan:
        """No price will mend on/off choices that fit its own fuses badly, so it searches for them itself."""

        def cost(plan: Plan) -> float:
            return plan.cost_at(linear + quadratic * plan.told_kwh / 2)

        best = model.settle(relaxed, linear, quadratic, rng)
        if not (np.maximum(relaxed.told_kwh, best.told_kwh) >= (1 - _NEAR) * self._most_kwh).any():
            return best
        for share in _ROUNDING_SHARES:
            if cost(best) - cost(relaxed) <= _ROUNDING_LOSS * abs(cost(relaxed)):
                break
            rationed = RationedPlanner(self._whole, best, share * self._most_kwh - best.told_kwh)
            if found := rationed.best(linear, quadratic, rng):
                found = model.minimise(linear, quadratic, found.choices)
                best = min(best, found, key=cost) if found.optimal and found.followable else best
        return best

    def release_reserve(self, plan: Plan) -> bool:
        """Give up a part of its own fuses' reserve, if the plan lacks more than the home would anyway."""
        if not self._reserve_steps or not missing_kwh(plan):
            return False
        price = self._curve.tariff.c
        unlimited = self._whole.minimise(price, np.zeros_like(price))
        if missing_kwh(plan) <= missing_kwh(unlimited) + LIMIT_TOLERANCE_KWH:
            return False
        self._reserve_steps -= 1
        return True

    def reported(self, told_kwh: Vector) -> Vector:
        return np.where(self._is_hidden, self._by_row(self._mapping, told_kwh), told_kwh)

    def own_cost(self, linear: Vector, quadratic: Vector, told_kwh: Vector) -> tuple[Vector, Vector]:
        """A cost of what it reports, as one of its true load: as steep at `told_kwh`, no less curved."""
        hidden, sizes = self._is_hidden, np.abs(self._mapping)
        marginal = linear + quadratic * self.reported(told_kwh)
        marginal = marginal * ~hidden + self._by_row(self._mapping.T, marginal * hidden)
        weight = quadratic * ~hidden + self._by_row(sizes.T * sizes.sum(axis=1), quadratic * hidden)
        return marginal - weight * told_kwh, weight

    def check(self, told_kwh: Vector, load_kwh: Vector) -> tuple[Vector, bool]:
        """The load with what this home has left out of it, and whether that may make a difference.

        It reports each cell in which it may truly from now on.
        """
        curve, rows = self._curve, self._curve.rows
        missing_kwh = self._copies * (told_kwh - self.reported(told_kwh))
        # Each home that leaves something out answers for an even part of the room.
        ends_kwh = np.array([load_kwh, load_kwh + self._sharers * missing_kwh])
        size_kwh = np.where(np.isfinite(rows.limit_kwh), rows.limit_kwh, np.abs(load_kwh) + rows.other_kwh)
        may_be_full = np.where(
            self._is_own,
            rows.excess_kwh(ends_kwh[1]) != 0,
            curve.is_on_a_step(ends_kwh.max(axis=0) + _NEAR * size_kwh)
            | curve.is_on_a_step(ends_kwh.min(axis=0) - _NEAR * size_kwh),
        )
        self._is_hidden &= ~may_be_full
        return load_kwh + missing_kwh, bool(
            (np.abs(missing_kwh[may_be_full]) > LIMIT_TOLERANCE_KWH / 100).any()
        )

    def _by_row(self, matrix: Vector, cells: Vector) -> Vector:
        mixed: Vector = (matrix @ cells.reshape(self._shape)).ravel()
        return mixed

"""A home's parts behind one connection and one meter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from peakshift.model.parts.battery_rules import DischargeLimit
from peakshift.model.parts.part import (
    FLEXIBLE,
    TOLERANCE_KWH,
    UNPRICED,
    Choice,
    MarginalCost,
    Part,
    Piece,
    Reader,
)
from peakshift.model.plans import Choices, Plan
from peakshift.model.present import Present
from peakshift.model.programme import Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Installation:
    """The parts that can move, and the limits that bind their sum. Pieces come in the order of `parts`."""

    parts: tuple[Part, ...]
    base_kwh: Vector
    """What cannot move, less solar output."""
    low_kwh: Vector
    high_kwh: Vector
    """The connection's limits on the net draw."""
    present: Present | None = None
    discharge_limits: tuple[DischargeLimit, ...] = ()
    cost_terms: CostTerms = UNPRICED

    def priced(self, cost_terms: CostTerms) -> "Installation":
        """This installation with its own costs."""
        present = self.present and replace(self.present, forgets_past=cost_terms.forgets_past)
        parts = tuple(part.priced(cost_terms) for part in self.parts)
        return replace(self, parts=parts, present=present, cost_terms=cost_terms)

    @cached_property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.low_kwh).any() or np.isfinite(self.high_kwh).any())

    @cached_property
    def spread(self) -> Vector | None:
        """What export loses against the import price, in the slots in which the home could export."""
        if self.cost_terms.spread is None:
            return None
        spread: Vector = self.cost_terms.spread * (self.onward(self.least_kwh) < 0)
        return spread if spread.any() else None

    def onward(self, net_kwh: Vector) -> Vector:
        """The part of a net draw that is still to come."""
        return net_kwh if self.present is None else self.present.onward(net_kwh)

    @cached_property
    def least_kwh(self) -> Vector:
        return sum((part.least_kwh for part in self.parts), self.base_kwh)

    @cached_property
    def most_kwh(self) -> Vector:
        return sum((part.most_kwh for part in self.parts), self.base_kwh)

    def net_kwh(self, pieces: Sequence[Piece]) -> Vector:
        return sum((piece.plan.plan_kwh for piece in pieces), self.base_kwh.copy())

    def fits(self, net_kwh: Vector, tolerance_kwh: float = TOLERANCE_KWH) -> bool:
        return bool(np.maximum(self.low_kwh - net_kwh, net_kwh - self.high_kwh).max() <= tolerance_kwh)

    def allows(self, pieces: Sequence[Piece]) -> bool:
        """Whether the pieces together keep the connection's limits and the batteries' rules."""
        plans_kwh = [piece.plan.plan_kwh for piece in pieces]
        if any(rule.left_kwh(plans_kwh).min() < -2 * TOLERANCE_KWH for rule in self.discharge_limits):
            return False
        return not self.is_limited or self.fits(self.net_kwh(pieces))

    def plan(self, pieces: Sequence[Piece]) -> Plan:
        net_kwh = self.base_kwh
        devices, choices = [], []
        followable, own_cost, wear_cost = True, 0.0, 0.0
        for piece in pieces:
            net_kwh = net_kwh + piece.plan.plan_kwh
            if piece.plan.kind != FLEXIBLE:
                devices.append(piece.plan)
            choices.append(piece.choice)
            followable &= piece.followable
            own_cost += piece.cost
            wear_cost += piece.wear_cost
        if self.spread is not None:
            own_cost -= float(self.spread @ np.minimum(self.onward(net_kwh), 0))
        present = self.present
        return Plan(
            net_kwh if pieces else net_kwh.copy(),
            tuple(devices),
            tuple(choices) if any(choices) else (),
            followable,
            own_cost=own_cost,
            wear_cost=wear_cost,
            onward_kwh=None if present is None else present.told(net_kwh),
            weights=1.0 if present is None else present.weights,
        )

    def margin(self, index: int, pieces: Sequence[Piece], linear: Vector, quadratic: Vector) -> MarginalCost:
        net_kwh = self.net_kwh(pieces)
        room_kwh = self.high_kwh - self.least_kwh + self.parts[index].least_kwh
        return MarginalCost(
            linear + quadratic * net_kwh, quadratic, room_kwh, self.spread, self.onward(net_kwh)
        )

    def programme(
        self, choices: Choices, place: Callable[[Part, Programme, Choice], Reader]
    ) -> tuple[Programme, list[Reader]]:
        """The parts as `place` writes them down, under those limits that they could break."""
        programme = Programme(
            self.base_kwh,
            np.where(self.least_kwh < self.low_kwh, self.low_kwh, -np.inf),
            np.where(self.most_kwh > self.high_kwh, self.high_kwh, np.inf),
        )
        readers, draws = [], []
        for part, choice in zip(self.parts, choices, strict=True):
            readers.append(place(part, programme, choice))
            draws.append(programme.take_draws())
        for limit in self.discharge_limits:
            limit.place(programme, draws)
        if self.spread is not None:
            slots = np.flatnonzero(self.spread)
            spent_kwh = self.base_kwh - self.onward(self.base_kwh)
            programme.charge_below(programme.net[slots], spent_kwh[slots], self.spread[slots])
        return programme, readers

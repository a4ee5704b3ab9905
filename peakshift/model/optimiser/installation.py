"""A home's parts behind one connection and one meter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from peakshift.model.optimiser.own_rows import OwnRows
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

_CLEAR_KWH = 1e-3
"""An interior-point solver stops a little short of a limit that binds."""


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
    rows: OwnRows | None = None
    """In a street with fuses."""
    sums_high_kwh: Vector | None = None
    """Limits on its sums, as `high_kwh` is on the net draw."""

    def priced(self, cost_terms: CostTerms) -> "Installation":
        """This installation with its own costs."""
        present = self.present and replace(self.present, forgets_past=cost_terms.forgets_past)
        parts = tuple(part.priced(cost_terms) for part in self.parts)
        return replace(self, parts=parts, present=present, cost_terms=cost_terms)

    @cached_property
    def is_limited(self) -> bool:
        is_finite = np.isfinite(self.low_kwh).any() or np.isfinite(self.high_kwh).any()
        return bool(is_finite) or self.sums_high_kwh is not None

    @cached_property
    def split_rows(self) -> OwnRows | None:
        """`rows`, if the parts hang in several places, so that the net draw does not tell all."""
        return self.rows if self.rows is not None and len(self.rows.part_shares) else None

    def own_kwh(self, net_kwh: Vector, pieces: Sequence[Piece]) -> Vector:
        """The net draw and then any sums, end to end. These are what a cost is of."""
        if self.split_rows is None:
            return net_kwh
        return np.append(net_kwh, self.split_rows.sums_kwh([piece.plan.plan_kwh for piece in pieces]))

    def narrowed(self, pieces: Sequence[Piece], room_kwh: Vector) -> "Installation":
        """With limits that let these pieces add only so much to the street's cells, if they can."""
        if self.rows is not None:
            own_room_kwh = self.rows.room_kwh(room_kwh)
        else:
            own_room_kwh = (room_kwh if self.present is None else self.present.weights * room_kwh)[None]
        most_kwh = self.own_kwh(self.net_kwh(pieces), pieces).reshape(own_room_kwh.shape) + own_room_kwh
        high_kwh = np.minimum(self.high_kwh, np.maximum(most_kwh[0], self.least_kwh))
        if self.split_rows is None:
            return replace(self, high_kwh=high_kwh)
        sums_kwh = np.maximum(most_kwh[1:], self.split_rows.sums_kwh([part.least_kwh for part in self.parts]))
        if self.sums_high_kwh is not None:
            sums_kwh = np.minimum(sums_kwh, self.sums_high_kwh)
        return replace(self, high_kwh=high_kwh, sums_high_kwh=sums_kwh)

    def room_in_sums_kwh(self, index: int, plans_kwh: Sequence[Vector] | None = None) -> Vector | float:
        """The most that a part may draw within the sums' limits, if the others draw this, or their least."""
        if self.split_rows is None or self.sums_high_kwh is None:
            return np.inf
        plans_kwh = plans_kwh or [part.least_kwh for part in self.parts]
        shares = self.split_rows.part_shares[:, index]
        left_kwh = (self.sums_high_kwh - self.split_rows.sums_kwh(plans_kwh))[shares > 0]
        room_kwh: Vector = plans_kwh[index] + (left_kwh / shares[shares > 0, None]).min(
            axis=0, initial=np.inf
        )
        return room_kwh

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
        return not self.is_limited or self.holds(pieces)

    def holds(self, pieces: Sequence[Piece]) -> bool:
        """Whether the pieces together keep the limits on the net draw and on the sums."""
        if self.split_rows is not None and self.sums_high_kwh is not None:
            sums_kwh = self.split_rows.sums_kwh([piece.plan.plan_kwh for piece in pieces])
            if (sums_kwh - self.sums_high_kwh).max() > TOLERANCE_KWH:
                return False
        return self.fits(self.net_kwh(pieces))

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
        told_kwh: Vector | None = None
        weights: Vector | float = 1.0
        if self.rows is not None:
            told_kwh, weights = self.rows.told(self.own_kwh(net_kwh, pieces)), self.rows.weights
        elif self.present is not None:
            told_kwh, weights = self.present.told(net_kwh), self.present.weights
        return Plan(
            net_kwh if pieces else net_kwh.copy(),
            tuple(devices),
            tuple(choices) if any(choices) else (),
            followable,
            own_cost=own_cost,
            wear_cost=wear_cost,
            onward_kwh=told_kwh,
            weights=weights,
        )

    def margin(self, index: int, pieces: Sequence[Piece], linear: Vector, quadratic: Vector) -> MarginalCost:
        net_kwh = self.net_kwh(pieces)
        room_kwh = self.high_kwh - self.least_kwh + self.parts[index].least_kwh
        marginal = linear + quadratic * self.own_kwh(net_kwh, pieces)
        if self.split_rows is not None:
            shares = np.append(1.0, self.split_rows.part_shares[:, index])
            marginal = shares @ marginal.reshape(len(shares), -1)
            quadratic = shares**2 @ quadratic.reshape(len(shares), -1)
            room_kwh = np.minimum(room_kwh, self.room_in_sums_kwh(index))
        is_tied = self.spread is not None or bool(self.discharge_limits) or self.sums_high_kwh is not None
        is_slack = not is_tied and (not self.is_limited or self.fits(net_kwh, -_CLEAR_KWH))
        return MarginalCost(marginal, quadratic, room_kwh, self.spread, self.onward(net_kwh), is_slack)

    def programme(
        self, choices: Choices, place: Callable[[Part, Programme, Choice], Reader]
    ) -> tuple[Programme, list[Reader]]:
        """The parts as `place` writes them down, under those limits that they could break.

        Its first columns are `own_kwh`.
        """
        programme = Programme(
            self.base_kwh,
            np.where(self.least_kwh < self.low_kwh, self.low_kwh, -np.inf),
            np.where(self.most_kwh > self.high_kwh, self.high_kwh, np.inf),
        )
        readers, draws, sums = [], [], programme.net[:0]
        if (rows := self.split_rows) is not None:
            most_kwh = rows.sums_kwh([part.most_kwh for part in self.parts])
            high_kwh = most_kwh if self.sums_high_kwh is None else self.sums_high_kwh
            sums = programme.variables(-np.inf, np.where(most_kwh > high_kwh, high_kwh, np.inf).ravel())
        for part, choice in zip(self.parts, choices, strict=True):
            readers.append(place(part, programme, choice))
            draws.append(programme.take_draws())
        if rows is not None:
            rows.place(programme, sums, draws)
        for limit in self.discharge_limits:
            limit.place(programme, draws)
        if self.spread is not None:
            slots = np.flatnonzero(self.spread)
            spent_kwh = self.base_kwh - self.onward(self.base_kwh)
            programme.charge_below(programme.net[slots], spent_kwh[slots], self.spread[slots])
        return programme, readers

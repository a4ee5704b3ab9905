"""Energy that may go anywhere within limits per slot: a car, the flexible load, curtailed solar."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np
from numpy.typing import NDArray

from peakshift.grid import TimeGrid
from peakshift.model.parts.flexible import fill
from peakshift.model.parts.on_slots import best_slots
from peakshift.model.parts.part import (
    CURTAILMENT,
    FLEXIBLE,
    MARGIN_KWH,
    STREET_IS_FULL,
    TOLERANCE_KWH,
    UNPRICED,
    Box,
    Choice,
    DispatchOrder,
    MarginalCost,
    Penalty,
    Piece,
    Reader,
    ShortfallCost,
    when,
)
from peakshift.model.plans import DevicePlan
from peakshift.model.programme import Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector, total

_URGENCY = 100.0
"""With no street limit, energy that is wanted at once is worth this many times the usual price."""
_CURTAILMENT_SHARE = 1e-3
"""Curtailing counts as this share of the usual price, so that it happens only where export costs money."""


@dataclass(frozen=True, eq=False)
class Charge:
    """A `Part`. With a least power, its choice is 1 in each slot where it is on and 0 elsewhere."""

    name: str
    kind: str
    least_kwh: Vector
    most_kwh: Vector
    energy_kwh: float | None
    """None leaves the sum free."""
    on_kwh: Vector | None = None
    """The least that it draws in a slot where it is on."""
    final_deficit_kwh: float | None = None
    """A car's wish, against which its shortfall counts. Only such a wish gives way to a connection limit."""
    obstacle: str = ""
    depart: float = 0.0
    """A position on the grid, which may lie beyond it."""
    usual_kwh: tuple[Vector, Vector] | None = None
    """A flexible load's baseline, and the followable plan nearest to that."""
    urgent_kwh: Vector | None = None
    """What a car takes at once."""
    cost_terms: CostTerms = UNPRICED

    def priced(self, cost_terms: CostTerms) -> "Charge":
        return replace(self, cost_terms=cost_terms)

    @cached_property
    def shortfall(self) -> ShortfallCost | None:
        if self.energy_kwh is None:
            return None
        penalty = Penalty.FLEXIBLE if self.kind == FLEXIBLE else Penalty.CAR
        return ShortfallCost.of(self.cost_terms, penalty, self.energy_kwh - float(self.least_kwh.sum()))

    @cached_property
    def preference_costs(self) -> tuple[Vector, Vector] | None:
        if self.kind != CURTAILMENT or self.cost_terms is UNPRICED:
            return None
        return np.full_like(self.most_kwh, _CURTAILMENT_SHARE * self.cost_terms.price), np.zeros_like(
            self.most_kwh
        )

    @cached_property
    def urgency(self) -> tuple[Vector, Vector] | None:
        if self.urgent_kwh is None:
            return None
        value = self.cost_terms.shortfall_price or _URGENCY * self.cost_terms.price
        return self.urgent_kwh, np.full_like(self.urgent_kwh, value)

    @property
    def _overshoot_kwh(self) -> float:
        """How far a plan may exceed the energy."""
        return 0.0

    def _energy_above(self, low_kwh: Vector) -> float | None:
        """The sum of a plan with these lower limits."""
        return self.energy_kwh

    def _preference_cost(self, plan_kwh: Vector, choice: Choice) -> float:
        return 0.0 if self.preference_costs is None else float(self.preference_costs[0] @ plan_kwh)

    @property
    def has_choices(self) -> bool:
        return self.on_kwh is not None

    @property
    def non_convexity(self) -> tuple[str, str] | None:
        return ("is off or above min_kw", "remove min_kw") if self.has_choices else None

    @property
    def turn(self) -> DispatchOrder:
        if self.kind == CURTAILMENT:
            return DispatchOrder.CURTAILS_THE_REST
        return DispatchOrder.TAKES_WHAT_IS_LEFT if self.usual_kwh is None else DispatchOrder.TAKES_ITS_NEED

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        if self.usual_kwh is not None:
            baseline_kwh, nearest_kwh = self.usual_kwh
            return self.piece(nearest_kwh if followable else baseline_kwh, ())
        return self.earliest_followable(room_kwh) if followable else self.earliest(room_kwh)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        if self.energy_kwh is None:
            return self.piece(self.least_kwh, ())
        if self.usual_kwh is not None:
            high = np.clip(room_kwh, self.least_kwh, self.most_kwh)
            high = high if high.sum() >= self.energy_kwh else self.most_kwh
            return self.piece(nearest_in_box(self.usual_kwh[1], self.least_kwh, high, self.energy_kwh), ())
        early = self.earliest(room_kwh).plan.plan_kwh
        if self.on_kwh is None:
            return self.piece(early, ())
        if not self._fits(wanted, room_kwh):
            on = early > 0
            wanted = as_choice(on & ((self.on_kwh * on).cumsum() <= self.energy_kwh + MARGIN_KWH))
        low, high = self._limits(wanted)
        high = np.clip(room_kwh, low, high)
        energy_kwh = min(self._energy_above(low) or 0.0, float(high.sum()))
        return self.piece(nearest_in_box(early, low, high, energy_kwh), wanted)

    def _fits(self, choice: Choice, room_kwh: Vector) -> bool:
        """Whether a held choice leaves the whole energy in this room."""
        low, high = self._limits(choice)
        high = np.clip(room_kwh, 0, high)
        return bool(choice and (low <= high).all() and high.sum() >= (self.energy_kwh or 0.0))

    def resting(self, piece: Piece) -> Vector:
        return piece.plan.plan_kwh

    def firm_choice(self, piece: Piece) -> Choice:
        return piece.choice

    def _limits(self, choice: Choice) -> tuple[Vector, Vector]:
        if self.on_kwh is None or len(choice) != len(self.on_kwh):
            return self.least_kwh, self.most_kwh
        on = np.array(choice) > 0
        return self.on_kwh * on, self.most_kwh * on

    def box(self, choice: Choice) -> Box | None:
        low, high = self._limits(choice)
        energy_kwh = self._energy_above(low)
        return (
            None
            if energy_kwh is None
            else Box(low, high, energy_kwh, self.shortfall, self.preference_costs, self.urgency)
        )

    def piece(self, plan_kwh: Vector, choice: Choice) -> Piece:
        given_kwh = float(total(plan_kwh))
        missing = 0.0 if self.final_deficit_kwh is None else self.final_deficit_kwh - given_kwh
        plan = DevicePlan(self.name, self.kind, plan_kwh, missing if missing > TOLERANCE_KWH else 0.0)
        cost = self._preference_cost(plan_kwh, choice)
        if self.shortfall is not None:
            cost += self.shortfall.cost((self.energy_kwh or 0.0) - given_kwh)
        if self.urgency is not None:
            cost += float(self.urgency[1] @ np.maximum(self.urgency[0] - plan_kwh, 0))
        return Piece(plan, choice, self.on_kwh is None or len(choice) == len(plan_kwh), cost)

    def place(self, programme: Programme, choice: Choice) -> Reader:
        low, high = self._limits(choice)
        energy_kwh = self._energy_above(low)
        wanted = None if energy_kwh is None else energy_kwh - float(low.sum())
        room = float((high - low).sum())
        is_full = wanted is not None and not self.shortfall and abs(wanted - room) <= MARGIN_KWH
        if is_full or (wanted is not None and abs(wanted) <= MARGIN_KWH):
            only = high if is_full else low
            programme.draw_fixed(only)
            return lambda _: self.piece(only, choice)
        slots = np.flatnonzero(high > low)
        price, curvature = self.preference_costs or (0 * low, 0 * low)
        columns = programme.variables(
            0.0, (high - low)[slots], price=(price + curvature * low)[slots], curvature=curvature[slots]
        )
        programme.draw_fixed(low)
        programme.draw(slots, columns)
        if self.urgency is not None:
            due_kwh, value = (self.urgency[0] - low)[slots], self.urgency[1][slots]
            programme.charge_below(columns[due_kwh > 0], due_kwh[due_kwh > 0], value[due_kwh > 0])
        lacking = columns[:0]
        if wanted is not None:
            if self.shortfall is not None:
                lacking = programme.variables(
                    0.0, np.inf, price=self.shortfall.price, curvature=self.shortfall.curvature
                )
            programme.put(programme.rows(wanted, wanted), np.append(columns, lacking), 1.0)

        def read(solution: Vector) -> Piece:
            plan_kwh = low.copy()
            plan_kwh[slots] += solution[columns]
            is_short = len(lacking) and solution[lacking[0]] > TOLERANCE_KWH
            return self.piece(nearest_in_box(plan_kwh, low, high, None if is_short else energy_kwh), choice)

        return read

    def place_exactly(self, programme: Programme, wanted: Choice, *, elastic: bool) -> Reader:
        if self.final_deficit_kwh is None or self.energy_kwh is None:
            return self.priced(UNPRICED).place(programme, ())
        slots = np.flatnonzero(self.most_kwh > 0)
        columns = programme.variables(0.0, self.most_kwh[slots])
        programme.draw(slots, columns)
        energy = programme.rows(self.energy_kwh, self.energy_kwh + self._overshoot_kwh)
        programme.put(energy, columns, 1.0)
        if elastic:
            programme.put(energy, programme.variables(0.0, self.energy_kwh, Penalty.CAR), 1.0)
        switches = columns[:0]
        if self.on_kwh is not None:
            cost = 0.5 - np.array(wanted)[slots] if wanted else np.zeros(len(slots))
            if elastic and wanted:
                switches = programme.variables(np.array(wanted)[slots], np.array(wanted)[slots])
            else:
                switches = programme.variables(0.0, 1.0, cost, whole=True)
            programme.limit((columns, 1.0), (switches, -self.most_kwh[slots]), most=0.0)
            programme.limit((columns, -1.0), (switches, self.on_kwh[slots]), most=0.0)

        def read(solution: Vector) -> Piece:
            plan_kwh, on = np.zeros((2, len(self.most_kwh)))
            plan_kwh[slots] = solution[columns]
            choice: Choice = ()
            if self.on_kwh is not None:
                on[slots] = solution[switches]
                choice = as_choice(on > 0.5)
            low, high = self._limits(choice)
            plan_kwh = np.clip(plan_kwh, low, high)
            if self._overshoot_kwh and plan_kwh.sum() > (energy_kwh := self._energy_above(low) or 0.0):
                plan_kwh = nearest_in_box(plan_kwh, low, plan_kwh, energy_kwh)
            return self.piece(plan_kwh, choice)

        return read

    def conceded(self, plan: DevicePlan) -> "Charge":
        if self.final_deficit_kwh is None or self.energy_kwh is None:
            return self
        given = float(plan.plan_kwh.sum())
        cut = given < self.energy_kwh - TOLERANCE_KWH
        obstacle = "import_limit_kw leaves no room for more" if cut else self.obstacle
        given = min(given, self.energy_kwh) if self._overshoot_kwh else given
        return replace(self, energy_kwh=given, obstacle=obstacle)

    def admit(self, plan: DevicePlan, choice: Choice) -> Piece | None:
        plan_kwh = plan.plan_kwh
        choice = () if self.on_kwh is None else as_choice(plan_kwh > self.on_kwh / 2)
        low, high = self._limits(choice)
        piece = self.piece(plan_kwh, choice)
        energy_kwh = self._energy_above(low)
        missing = 0.0 if energy_kwh is None else energy_kwh - plan_kwh.sum()
        # It may stay as short as was agreed, but a larger wish needs a new plan.
        if self.shortfall and missing > 0:
            missing = piece.plan.shortfall_kwh - plan.shortfall_kwh
        beyond = low.sum() - self._overshoot_kwh - (self.energy_kwh or 0.0) if choice else 0.0
        excess = max((low - plan_kwh).max(), (plan_kwh - high).max(), abs(missing), beyond)
        return piece if excess <= 2 * TOLERANCE_KWH else None

    def earliest(self, room_kwh: Vector) -> Piece:
        """Charge as early as the room under the connection's limit allows."""
        high = np.clip(room_kwh, 0, self.most_kwh)
        if self.on_kwh is not None:
            high = high * (high >= self.on_kwh)
        return self.piece(fill_in_order(high, self.energy_kwh or 0.0), ())

    def earliest_followable(self, room_kwh: Vector) -> Piece:
        """The whole energy as early as may be, even where that leaves too little room."""
        plan = self.earliest(room_kwh).plan
        early, piece = plan.plan_kwh, self.admit(plan, ())
        if piece is not None:
            return piece
        choice = self._pattern((early > 0) - np.linspace(0, 0.5, len(early)), int((early > 0).sum()))
        return self.piece(nearest_in_box(early, *self._limits(choice), self.energy_kwh), choice)

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        if self.on_kwh is None or len(choice) == len(self.on_kwh):
            return choice
        chance = np.clip(plan.plan_kwh / np.maximum(self.on_kwh, 1e-12), 0, 1)
        # One draw for all slots keeps each slot's chance, and their number within one of its mean.
        on = np.diff(np.floor(chance.cumsum() + rng.random()), prepend=0) > 0
        merit = on + chance / 2 + plan.plan_kwh / (4 * self.most_kwh.max())
        given_up_kwh = (self.energy_kwh or 0.0) - float(plan.plan_kwh.sum()) if self.shortfall else 0.0
        return self._pattern(merit, int(on.sum()), given_up_kwh if given_up_kwh > TOLERANCE_KWH else 0.0)

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        if self.on_kwh is None:
            return
        yield ()
        count, plan_kwh, energy_kwh = sum(piece.choice), piece.plan.plan_kwh, self.energy_kwh or 0.0
        usual_kwh = np.clip(energy_kwh / max(count, 1), self.on_kwh, self.most_kwh)
        price = margin.marginal + margin.quadratic * (usual_kwh / 2 - plan_kwh)
        saved = margin.export_cost(usual_kwh - plan_kwh) - margin.export_cost(-plan_kwh)
        price = price + saved / np.maximum(usual_kwh, MARGIN_KWH)
        if self.urgency is not None:
            price -= self.urgency[1] * (self.urgency[0] > 0)
        rank = np.where(margin.room_kwh < self.on_kwh, np.inf, price).argsort(kind="stable").argsort()
        for change in (0, -1, 1):
            yield self._pattern(-rank.astype(np.float64), count + change)
        if self.shortfall is not None and price[plan_kwh > 0].max(initial=0) > self.shortfall.price:
            for change in (0, -1, 1):
                yield self._pattern(-rank.astype(np.float64), count + change, energy_kwh)

    def _pattern(self, merit: Vector, count: int, spare_kwh: float = 0.0) -> Choice:
        if self.on_kwh is None:
            return ()
        return as_choice(
            best_slots(self.on_kwh, self.most_kwh, merit, count, self.energy_kwh or 0.0, spare_kwh)
        )

    def warning(self, plan: DevicePlan, grid: TimeGrid) -> str | None:
        given_up_kwh = (self.energy_kwh or 0.0) - float(plan.plan_kwh.sum())
        is_cut = given_up_kwh > 4 * TOLERANCE_KWH
        if not plan.shortfall_kwh:
            return (
                f"is {given_up_kwh:.3g} kWh short: {STREET_IS_FULL}"
                if is_cut and self.kind == FLEXIBLE
                else None
            )
        departure, obstacle = when(grid, self.depart), STREET_IS_FULL if is_cut else self.obstacle
        return f"is {plan.shortfall_kwh:.3g} kWh short when it departs {departure}: {obstacle}"


def fill_in_order(high: Vector, energy_kwh: float) -> Vector:
    filled: Vector = np.clip(energy_kwh - (high.cumsum() - high), 0, high)
    return filled


def nearest_in_box(plan_kwh: Vector, low: Vector, high: Vector, energy_kwh: float | None) -> Vector:
    clipped = np.minimum(np.maximum(plan_kwh, low), high)
    if energy_kwh is None or abs(total(clipped) - energy_kwh) <= MARGIN_KWH:
        return clipped
    return fill(-plan_kwh, np.ones_like(plan_kwh), low, high, energy_kwh)


def as_choice(on: NDArray[np.bool_]) -> Choice:
    return tuple(on.astype(int).tolist())

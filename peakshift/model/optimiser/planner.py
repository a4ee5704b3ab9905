"""The `HomeModel` of a home with devices or with costs of its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from random import Random
from typing import NamedTuple

import numpy as np

from peakshift.model.optimiser.filling import WaterFilling, are_apart, prepare
from peakshift.model.optimiser.installation import Installation
from peakshift.model.optimiser.own_rows import OwnRows
from peakshift.model.optimiser.reconciling import repair, served_by_rank
from peakshift.model.parts.flexible import curved
from peakshift.model.parts.part import FLEXIBLE, TOLERANCE_KWH, Piece, Reader
from peakshift.model.plans import Choices, DevicePlan, Plan
from peakshift.model.programme import Arrays
from peakshift.model.solvers import QuadraticSolver
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

Pieces = Sequence[Piece]
_Prepared = list[WaterFilling] | tuple[QuadraticSolver, list[Reader]] | None
"""How to solve under some choices: in closed form, with a solver, or not at all if they leave no plan."""

_KEPT_SOLVERS = 2
"""The relaxation and the held choices. Each holds a factorised matrix, so more would cost memory."""
_MAX_ROUNDINGS = 40
_MAX_SWEEPS = 3
_MAX_WORK = 800_000
"""A call stops searching after so many solver iterations times columns, which is about half a second.

A count and not a time, so that every machine finds the same plan.
"""
_FILLING_WORK = 100


class ConvexProblem(NamedTuple):
    """A home's convex set and own costs, for a solver that plans many homes at once."""

    arrays: Arrays
    read: Callable[[Vector], Plan]
    rows: OwnRows | None = None


class DevicePlanner:
    """Finds a home's cheapest plan at given prices, in closed form if it can and with a solver if not.

    It owns the factorised solvers, so each negotiator has its own. It always answers with a feasible plan:
    if a solver fails, that is the known feasible plan, marked as not optimal. The work of a call is bounded.
    """

    def __init__(
        self,
        installation: Installation,
        feasible: Pieces,
        resting_kwh: Vector,
        cost_terms: CostTerms | None = None,
    ) -> None:
        """`feasible` is a followable fallback plan. With no `cost_terms`, the home has no own costs."""
        self._unpriced = installation
        self._installation = installation if cost_terms is None else installation.priced(cost_terms)
        self._parts = self._installation.parts
        self._unpriced_feasible = feasible
        self._resting_kwh = resting_kwh
        self._prepared: dict[Choices, _Prepared] = {}
        self._work = self._work_before = 0

    @cached_property
    def _only(self) -> Plan:
        """The answer to any prices, in a home that has nothing to move."""
        return self._installation.plan(())

    @cached_property
    def has_choices(self) -> bool:
        return any(part.has_choices for part in self._parts)

    @property
    def work(self) -> float:
        return self._work / _MAX_WORK

    @property
    def _is_spent(self) -> bool:
        return self._work - self._work_before > _MAX_WORK

    @cached_property
    def _size_kwh(self) -> float:
        return float((self._installation.most_kwh - self._installation.least_kwh).mean()) or 1.0

    @cached_property
    def _feasible(self) -> Pieces:
        if self._installation is self._unpriced:
            return self._unpriced_feasible
        return self._admitted(self._unpriced_feasible) or self._unpriced_feasible

    def _projector(self) -> "DevicePlanner":
        """This home with every need firm and no own costs, which would distort a distance."""
        unpriced = replace(self._unpriced, present=self._installation.present, rows=None, sums_high_kwh=None)
        return DevicePlanner(unpriced, self._unpriced_feasible, self._resting_kwh)

    def nearest(self, told_kwh: Vector, choices: Choices = ()) -> Plan:
        if not self._parts:
            return self._only
        projector, told_kwh = self._projector(), told_kwh[: len(self._resting_kwh)]
        plan = projector.minimise(-told_kwh, np.ones_like(told_kwh), choices)
        if not plan.optimal and choices:  # they were held for a plan that fell short
            plan = projector.minimise(-told_kwh, np.ones_like(told_kwh))
        return self._priced(plan)

    def start(self, near_kwh: Vector | None = None) -> Plan:
        present = self._installation.present
        if near_kwh is None:
            near_kwh = self._resting_kwh if present is None else present.told(self._resting_kwh)
        feasible, slots = self._installation.plan(self._feasible), len(self._resting_kwh)
        near_kwh = near_kwh[:slots]
        if not self._parts or np.abs(feasible.told_kwh[:slots] - near_kwh).max() <= TOLERANCE_KWH:
            return feasible
        projector = self._projector()
        distance = projector._in_energy(-near_kwh, np.ones_like(near_kwh))
        relaxed = projector._cheapest(*distance, ())
        return self._priced(projector._improved(projector._settled(relaxed, *distance, Random(0)), *distance))

    def _priced(self, plan: Plan) -> Plan:
        """The projector's plan with its own costs. A relaxed one's are those that its net draws show."""
        pieces = []
        for part, piece in zip(self._parts, self._split(plan), strict=True):
            found = part.admit(piece.plan, piece.choice) if plan.followable else None
            if found is None:
                costs = part.piece(piece.plan.plan_kwh, piece.choice)
                found = replace(piece, cost=costs.cost, wear_cost=costs.wear_cost)
            pieces.append(found)
        return replace(self._installation.plan(pieces), optimal=plan.optimal)

    def minimise(self, linear: Vector, quadratic: Vector, choices: Choices = ()) -> Plan:
        if not self._parts:
            return self._only
        self._work_before = self._work
        return self._cheapest(*self._in_energy(linear, quadratic), choices)

    def settle(self, plan: Plan, linear: Vector, quadratic: Vector, rng: Random) -> Plan:
        self._work_before = self._work
        return self._settled(plan, *self._in_energy(linear, quadratic), rng)

    def improve(self, plan: Plan, linear: Vector, quadratic: Vector) -> Plan:
        """A local search that changes one device's choice at a time and lets all the others answer."""
        self._work_before, kept = self._work, dict(self._prepared)
        best = self._improved(plan, *self._in_energy(linear, quadratic))
        if best.choices == plan.choices:  # the next steps need the solvers that the trials have pushed out
            self._prepared = kept or self._prepared
        return best

    def resume(self, plan: Plan) -> Plan | None:
        expected = self._installation.plan(self._feasible)
        if [(one.name, one.kind) for one in plan.devices] != [
            (one.name, one.kind) for one in expected.devices
        ]:
            return None
        vectors = [plan.net_kwh, *(device.plan_kwh for device in plan.devices)]
        if not all(
            vector.shape == expected.net_kwh.shape and np.isfinite(vector).all() for vector in vectors
        ):
            return None
        pieces = self._admitted(self._split(plan))
        if pieces is None or not self._installation.allows(pieces):
            return None
        resumed = self._installation.plan(pieces)
        if np.abs(resumed.net_kwh - plan.net_kwh).max() > TOLERANCE_KWH:
            return None
        return replace(resumed, net_kwh=plan.net_kwh)

    def convex_problem(self, choices: Choices) -> ConvexProblem:
        installation = self._installation
        programme, readers = installation.programme(
            self._per_part(choices), lambda part, programme, choice: part.place(programme, choice)
        )
        return ConvexProblem(
            programme.arrays(),
            lambda found: installation.plan([read(found) for read in readers]),
            installation.rows,
        )

    def under(self, plan: Plan, room_kwh: Vector, *, always: bool = False) -> "DevicePlanner":
        """This home with only so much to add to a plan's `told_kwh`, as far as its needs can give way.

        With `always`, even the plan that it falls back on keeps to that room.
        """
        cost_terms, narrowed = (
            self._installation.cost_terms,
            self._unpriced.narrowed(self._split(plan), room_kwh),
        )
        feasible = self._unpriced_feasible
        if always and not narrowed.holds(feasible):
            feasible = served_by_rank(narrowed.priced(cost_terms), self._per_part(()))
        return DevicePlanner(narrowed, feasible, self._resting_kwh, cost_terms)

    def on_own_rows(self, room_kwh: Vector) -> Vector:
        """The room in the street's cells, with no limit in the rows that this home cannot change."""
        rows = self._installation.rows
        return room_kwh if rows is None else np.where(rows.is_movable, room_kwh, np.inf)

    def _in_energy(self, linear: Vector, quadratic: Vector) -> tuple[Vector, Vector]:
        """The caller's cost, as one of the true net draw and any sums. Everything below works with that."""
        if (rows := self._installation.rows) is not None:
            linear, quadratic = rows.in_energy(linear, quadratic)
            return linear, curved(linear, quadratic)
        quadratic = curved(linear, quadratic)
        present = self._installation.present
        return (linear, quadratic) if present is None else present.in_energy(linear, quadratic)

    def _cheapest(self, linear: Vector, quadratic: Vector, choices: Choices) -> Plan:
        return self._plan_or_feasible(self._solve(linear, quadratic, self._per_part(choices), insist=True))

    def _plan_or_feasible(self, pieces: Pieces | None) -> Plan:
        if pieces is None:
            return replace(self._installation.plan(self._feasible), optimal=False)
        return self._installation.plan(pieces)

    def _settled(self, plan: Plan, linear: Vector, quadratic: Vector, rng: Random) -> Plan:
        if plan.followable:
            return plan
        pieces = self._round(self._split(plan), linear, quadratic, rng, may_repair=True)
        if pieces is None or self._falls_short(pieces, plan):
            firm = tuple(
                part.firm_choice(piece) for part, piece in zip(self._parts, self._feasible, strict=True)
            )
            options = [pieces, self._solve(linear, quadratic, firm, insist=pieces is None)]
            plans = [self._installation.plan(found) for found in options if found is not None]
            return min(
                plans,
                key=lambda plan: self._cost(plan, linear, quadratic),
                default=self._plan_or_feasible(None),
            )
        return self._installation.plan(pieces)

    def _falls_short(self, pieces: Pieces, relaxed: Plan) -> bool:
        """Whether rounding under the home's own limit has cost a need that the fallback plan meets."""
        price = self._installation.cost_terms.shortfall_price
        if price is None or not self._installation.is_limited:
            return False
        return sum(piece.cost for piece in pieces) > relaxed.own_cost + price

    def _improved(self, plan: Plan, linear: Vector, quadratic: Vector) -> Plan:
        def cost(plan: Plan) -> float:
            return self._cost(plan, linear, quadratic)

        def better(choices: Choices, best: Plan) -> Plan:
            if self._is_spent:
                return best
            found = self._solve(linear, quadratic, choices)
            # Rounding only ever adds to the cost.
            if found is None or cost(self._installation.plan(found)) >= cost(best) - noise:
                return best
            found = self._round(found, linear, quadratic, rng, may_repair=False)
            rounded = best if found is None else self._installation.plan(found)
            return rounded if cost(rounded) < cost(best) - noise else best

        rng = Random(0)
        first = self._settled(plan, linear, quadratic, rng)
        noise = 1e-9 * float(np.abs(linear).sum() + quadratic.sum() * self._size_kwh) * self._size_kwh
        tried = {self._per_part(first.choices)}
        best = better(self._per_part(first.choices), replace(first, optimal=True))
        for _ in range(_MAX_SWEEPS):
            before = best
            for index, part in enumerate(self._parts):
                if not part.has_choices or self._is_spent:
                    continue
                held, pieces = self._per_part(best.choices), self._split(best)
                margin = self._installation.margin(index, pieces, linear, quadratic)
                for move in part.moves(pieces[index], margin):
                    choices = (*held[:index], move, *held[index + 1 :])
                    if choices not in tried:
                        tried.add(choices)
                        best = better(choices, best)
            if best is before:
                break
        return best

    def _per_part(self, choices: Choices) -> Choices:
        return choices if len(choices) == len(self._parts) else ((),) * len(self._parts)

    def _split(self, plan: Plan) -> list[Piece]:
        plans = list(plan.devices)
        if len(plans) < len(self._parts):
            rest_kwh = plan.net_kwh - sum((device.plan_kwh for device in plans), self._installation.base_kwh)
            plans.append(DevicePlan("", FLEXIBLE, rest_kwh))
        return [
            Piece(device, choice, plan.followable)
            for device, choice in zip(plans, self._per_part(plan.choices), strict=True)
        ]

    def _admitted(self, pieces: Pieces) -> Pieces | None:
        admitted = []
        for part, stored in zip(self._parts, pieces, strict=True):
            if (piece := part.admit(stored.plan, stored.choice)) is None:
                return None
            admitted.append(piece)
        return admitted

    def _round(
        self, pieces: Pieces, linear: Vector, quadratic: Vector, rng: Random, *, may_repair: bool
    ) -> Pieces | None:
        """Hold more and more choices until the cheapest plan that they leave can be followed."""
        installation = self._installation
        for count in range(_MAX_ROUNDINGS):
            if all(piece.followable for piece in pieces):
                return pieces
            if count and self._is_spent:
                break
            wanted = tuple(
                piece.choice
                if piece.followable
                else part.round(
                    piece.plan, piece.choice, installation.margin(index, pieces, linear, quadratic), rng
                )
                for index, (part, piece) in enumerate(zip(self._parts, pieces, strict=True))
            )
            found = self._solve(linear, quadratic, wanted)
            if found is None and may_repair:
                self._work += _MAX_WORK // 2
                if (repaired := repair(installation, wanted)) is not None:
                    found = self._solve(linear, quadratic, repaired, insist=True)
            if found is None:
                return None
            pieces = found
        return None

    def _solve(
        self, linear: Vector, quadratic: Vector, choices: Choices, *, insist: bool = False
    ) -> Pieces | None:
        """The cheapest plan under the choices, or None. Insist when they are known to leave one."""
        if not math.isfinite(linear @ quadratic):
            return None
        prepared = self._prepare(choices)
        if prepared is None:
            return None
        if isinstance(prepared, list):
            self._work += _FILLING_WORK + len(linear)
            return [
                part.piece(filling.draw(linear, quadratic), choice)
                for part, filling, choice in zip(self._parts, prepared, choices, strict=True)
            ]
        solver, readers = prepared
        for attempt in solver.attempts if insist else solver.attempts[:1]:
            if attempt and self._is_spent:
                break
            solution = solver.solve(linear, quadratic, attempt)
            self._work += solver.work
            if solution is not None:
                pieces = [read(solution) for read in readers]
                if self._installation.allows(pieces):
                    return pieces
        return None

    def _prepare(self, choices: Choices) -> _Prepared:
        try:
            prepared = self._prepared.pop(choices)
        except KeyError:
            prepared = self._prepare_anew(choices)
            if len(self._prepared) == _KEPT_SOLVERS:
                del self._prepared[next(iter(self._prepared))]
        self._prepared[choices] = prepared
        return prepared

    def _prepare_anew(self, choices: Choices) -> _Prepared:
        boxes = [box for part, choice in zip(self._parts, choices, strict=True) if (box := part.box(choice))]
        if len(boxes) == len(self._parts) and self._installation.split_rows is None and are_apart(boxes):
            return prepare(boxes, self._installation)
        programme, readers = self._installation.programme(
            choices, lambda part, programme, choice: part.place(programme, choice)
        )
        cells = len(self._installation.own_kwh(self._resting_kwh, self._feasible))
        return QuadraticSolver(programme.arrays(), cells, self._size_kwh), readers

    def _cost(self, plan: Plan, linear: Vector, quadratic: Vector) -> float:
        own_kwh = plan.net_kwh
        if self._installation.split_rows is not None:
            own_kwh = self._installation.own_kwh(own_kwh, self._split(plan))
        return float((linear + quadratic * own_kwh / 2) @ own_kwh) + plan.own_cost

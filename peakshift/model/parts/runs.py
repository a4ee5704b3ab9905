"""An appliance's one unbroken run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np
from numpy.typing import NDArray

from peakshift.grid import TimeGrid
from peakshift.model.devices import Appliance
from peakshift.model.parts.part import (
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
    position,
    when,
)
from peakshift.model.plans import DevicePlan
from peakshift.model.programme import Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

_STARTS_TRIED = 3
_TIE = 1e-7
"""Starts whose costs differ by less than this share differ by the solver's rounding."""
_MOST_STARTS = 200
"""A window with more slots than this offers only every second start, or every third."""
_MOVE_KWH, _MOVE_SHARE = 0.2, 0.1
"""A planned start moves only to save the usual price of this much energy, plus this share of its own."""


@dataclass(frozen=True, eq=False)
class ApplianceRun:
    """A `Part`. Its choice is the index of its start, and its relaxation a blend of starts.

    Under a street's limit, the index after the last start leaves the run out.
    """

    name: str
    starts: tuple[float | None, ...]
    """Positions on the grid, in order. None stands alone, for a run that is left out."""
    profiles_kwh: Vector
    """One row per start."""
    energy_kwh: float
    shortfall_kwh: float = 0.0
    obstacle: str = ""
    started: bool = False
    planned: int | None = None
    """The index of its start in the plan in force."""
    cost_terms: CostTerms = UNPRICED

    kind = Appliance.kind
    turn = DispatchOrder.TAKES_ITS_NEED

    def priced(self, cost_terms: CostTerms) -> "ApplianceRun":
        return replace(self, cost_terms=cost_terms)

    @cached_property
    def _shortfall(self) -> ShortfallCost | None:
        can_yield = not self.started and self.profiles_kwh.any()
        return ShortfallCost.of(self.cost_terms, Penalty.APPLIANCE, self.energy_kwh) if can_yield else None

    @cached_property
    def _move_costs(self) -> Vector:
        if self.planned is None:
            return np.zeros(len(self.starts))
        cost = self.cost_terms.price * (_MOVE_KWH + _MOVE_SHARE * self.energy_kwh)
        return np.where(np.arange(len(self.starts)) == self.planned, 0.0, cost)

    @cached_property
    def least_kwh(self) -> Vector:
        least: Vector = self.profiles_kwh.min(axis=0) * (self._shortfall is None)
        return least

    @cached_property
    def most_kwh(self) -> Vector:
        most: Vector = self.profiles_kwh.max(axis=0)
        return most

    @property
    def has_choices(self) -> bool:
        return len(self.starts) > 1 or self._shortfall is not None

    @property
    def non_convexity(self) -> tuple[str, str] | None:
        return ("has a choice of starts", "move its run into fixed_kwh") if self.has_choices else None

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        return self.starting(0)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        index = self._held(wanted) or 0
        if self.started or index == len(self.starts):
            return self.starting(index)
        fitting = np.flatnonzero(~self._blocked(room_kwh))
        if not len(fitting):
            return self._left_out().starting(0)
        return self.starting(int(fitting[np.abs(fitting - index).argmin()]))

    def roomiest(self, room_kwh: Vector) -> Piece:
        """The run where its tightest slot leaves the most room, if it fits anywhere."""
        spare_kwh = np.where(self.profiles_kwh > 0, room_kwh - self.profiles_kwh, np.inf).min(axis=1)
        return self.within(room_kwh, (int(spare_kwh.argmax()),))

    def _blocked(self, room_kwh: Vector) -> NDArray[np.bool_]:
        return np.asarray((self.profiles_kwh > np.maximum(room_kwh, 0) + TOLERANCE_KWH).any(axis=1))

    def resting(self, piece: Piece) -> Vector:
        return piece.plan.plan_kwh if self.planned is None else self.starting(self.planned).plan.plan_kwh

    def firm_choice(self, piece: Piece) -> Choice:
        return piece.choice or ((0,) if self.has_choices else ())

    def _held(self, choice: Choice) -> int | None:
        if not self.has_choices:
            return 0
        options = len(self.starts) + (self._shortfall is not None)
        return choice[0] if len(choice) == 1 and 0 <= choice[0] < options else None

    def starting(self, index: int) -> Piece:
        if self._shortfall is not None and index == len(self.starts):
            plan = DevicePlan(self.name, self.kind, np.zeros_like(self.most_kwh), self.energy_kwh)
            return Piece(plan, (index,), cost=self._shortfall.cost(self.energy_kwh))
        plan_kwh = self.profiles_kwh[index].copy()
        plan = DevicePlan(self.name, self.kind, plan_kwh, self.shortfall_kwh, None, self.starts[index])
        return Piece(plan, (index,) if self.has_choices else (), cost=float(self._move_costs[index]))

    def box(self, choice: Choice) -> Box | None:
        index = self._held(choice)
        if index is None:
            return None
        plan_kwh = self.starting(index).plan.plan_kwh
        return Box(plan_kwh, plan_kwh, float(plan_kwh.sum()))

    def piece(self, plan_kwh: Vector, choice: Choice) -> Piece:
        index = self._held(choice)
        if index is None:
            return Piece(DevicePlan(self.name, Appliance.kind, plan_kwh), (), followable=False)
        return self.starting(index)

    def place(self, programme: Programme, choice: Choice) -> Reader:
        index = self._held(choice)
        if index is not None:
            programme.draw_fixed(self.starting(index).plan.plan_kwh)
            return lambda _: self.starting(index)
        # In kWh like every other column, so that one scale suits the whole programme.
        columns = programme.variables(0.0, np.inf, price=self._move_costs / self.energy_kwh)
        starts, slots = self.profiles_kwh.nonzero()
        programme.draw(slots, columns[starts], self.profiles_kwh[starts, slots] / self.energy_kwh)
        total = programme.rows(self.energy_kwh, self.energy_kwh)
        programme.put(total, columns, 1.0)
        shortfall = self._shortfall
        if shortfall is not None:
            programme.put(
                total,
                programme.variables(0.0, np.inf, price=shortfall.price, curvature=shortfall.curvature),
                1.0,
            )

        def read(solution: Vector) -> Piece:
            shares = solution[columns].clip(0) / self.energy_kwh
            missing_kwh = 0.0 if shortfall is None else max(1 - float(shares.sum()), 0.0) * self.energy_kwh
            missing_kwh *= missing_kwh > TOLERANCE_KWH
            plan = DevicePlan(self.name, self.kind, shares @ self.profiles_kwh, missing_kwh)
            cost = float(shares @ self._move_costs) + (
                0.0 if shortfall is None else shortfall.cost(missing_kwh)
            )
            return Piece(plan, (), followable=False, cost=cost)

        return read

    def place_exactly(self, programme: Programme, wanted: Choice, *, elastic: bool) -> Reader:
        if (elastic and wanted) or self._held(wanted) == len(self.starts):
            return self.place(programme, wanted)
        if self.started or not (elastic or self.has_choices):
            return self.place(programme, ())
        distance = np.abs(np.arange(len(self.starts)) - (self._held(wanted) or 0))
        columns = programme.variables(0.0, 1.0, np.sqrt(distance) * (not elastic), whole=True)
        starts, slots = self.profiles_kwh.nonzero()
        programme.draw(slots, columns[starts], self.profiles_kwh[starts, slots])
        once = programme.rows(1.0, 1.0)
        programme.put(once, columns, 1.0)
        if elastic:
            programme.put(once, programme.variables(0.0, 1.0, Penalty.APPLIANCE * self.energy_kwh), 1.0)

        def read(solution: Vector) -> Piece:
            index = int(solution[columns].argmax())
            return self.starting(index) if solution[columns[index]] > 0.5 else self._left_out().starting(0)

        return read

    def _left_out(self) -> "ApplianceRun":
        return replace(
            self,
            starts=(None,),
            planned=None,
            profiles_kwh=np.zeros_like(self.profiles_kwh[:1]),
            shortfall_kwh=self.energy_kwh,
            obstacle="it is left out, because no start fits under import_limit_kw",
        )

    def conceded(self, plan: DevicePlan) -> "ApplianceRun":
        return self._left_out() if plan.start_slot is None else self

    def admit(self, plan: DevicePlan, choice: Choice) -> Piece | None:
        if self._shortfall is not None and plan.shortfall_kwh == self.energy_kwh and not plan.plan_kwh.any():
            return self.starting(len(self.starts))
        errors = np.abs(self.profiles_kwh - plan.plan_kwh).max(axis=1)
        # Short runs have several starts within one slot that look the same.
        for index in (self._held(choice), int(errors.argmin())):
            if index is not None and index < len(errors) and errors[index] <= TOLERANCE_KWH:
                return self.starting(index)
        return None

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        if self._held(choice) is not None:
            return choice
        # The earliest start alone explains the first slot, so peeling starts off in order undoes the blend.
        rest_kwh, weights = plan.plan_kwh, []
        for profile in self.profiles_kwh:
            running = profile > 1e-3 * profile.max()
            share = float((rest_kwh[running] / profile[running]).min()) if running.any() else 0.0
            weights.append(max(share, 1e-12))
            rest_kwh = rest_kwh - weights[-1] * profile
        if self.planned is not None and weights[self.planned] > 0.1:
            return (self.planned,)
        if self._shortfall is not None:
            weights.append(plan.shortfall_kwh / self.energy_kwh)
        return (rng.choices(range(len(weights)), weights)[0],)

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        if not self.has_choices:
            return
        if self.planned is not None:
            yield (self.planned,)
        if (
            self._shortfall is not None
            and margin.marginal @ piece.plan.plan_kwh > self._shortfall.price * self.energy_kwh
        ):
            yield (len(self.starts),)
        change, quadratic = self.profiles_kwh - piece.plan.plan_kwh, margin.quadratic
        blocked = (self.profiles_kwh - margin.room_kwh).max(axis=1) > TOLERANCE_KWH
        # A move costs the first if other devices make room for it at no loss, the second if none does.
        at_best = np.where(blocked, np.inf, change @ margin.marginal + margin.export_cost(change).sum(axis=1))
        if margin.is_slack and piece.plan.start_slot is not None:
            # By duality no start does better than `at_best`, which spares planning the others around it.
            own_change = self._move_costs - self._move_costs[self._held(piece.choice) or 0]
            blocked |= at_best + own_change > -_TIE * float(np.abs(margin.marginal) @ piece.plan.plan_kwh)
        for cost in (at_best + change**2 @ quadratic / 2, at_best):
            for index in cost.argsort(kind="stable")[:_STARTS_TRIED].tolist():
                if not blocked[index]:
                    yield (index,)

    def warning(self, plan: DevicePlan, grid: TimeGrid) -> str | None:
        if plan.start_slot is None and self.starts != (None,):
            return f"is {self.energy_kwh:.3g} kWh short: it is left out, because {STREET_IS_FULL}"
        return f"is {self.shortfall_kwh:.3g} kWh short: {self.obstacle}" if self.shortfall_kwh else None


def appliance_part(appliance: Appliance, grid: TimeGrid) -> ApplianceRun:
    length = appliance.minutes / grid.slot_minutes
    slot_kwh = appliance.power_kw * grid.slot_hours
    first, latest = max(position(grid, appliance.earliest), 0.0), position(grid, appliance.latest)
    last = min(latest, grid.slots) - length
    planned = None
    if appliance.started is not None:
        starts = [position(grid, appliance.started)]
    elif last > first + 1e-7:
        stride = math.ceil((last - first) / _MOST_STARTS)
        starts = [first, *map(float, range(math.floor(first) + 1, math.ceil(last - 1e-7), stride)), last]
        if appliance.planned and first - 1e-7 <= (kept := position(grid, appliance.planned)) <= last + 1e-7:
            starts = sorted([kept, *(start for start in starts if abs(start - kept) > 1e-7)])
            planned = starts.index(kept)
    else:
        starts = [max(first, latest - length) if appliance.defer else first]
    deadline = latest if appliance.defer else min(latest, grid.slots)
    overrun = min(starts[0] + length - deadline, length)
    ending = f"{'its window closes' if deadline == latest else 'the horizon ends'} {when(grid, deadline)}"
    late_minutes = min(math.ceil(overrun * grid.slot_minutes - 1e-6), appliance.minutes)
    runs = [(start, start + length) for start in starts]
    if appliance.whole_slots_from is not None:
        now = position(grid, appliance.whole_slots_from)
        runs = [
            (min(max(math.floor(start + 1e-7), now), start), math.ceil(end - 1e-7)) for start, end in runs
        ]
    return ApplianceRun(
        appliance.name,
        tuple(starts),
        np.array([grid.cover(*run) for run in runs]) * slot_kwh,
        energy_kwh=length * slot_kwh,
        shortfall_kwh=overrun * slot_kwh if overrun > 1e-7 else 0.0,
        obstacle=f"{late_minutes:g} of its {appliance.minutes:g} minutes are after {ending}",
        started=appliance.started is not None,
        planned=planned,
    )

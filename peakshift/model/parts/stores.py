"""Batteries, rooms and tanks: a level that carries over from slot to slot."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random
from typing import Generic, Self, TypeVar

import numpy as np

from peakshift.model.devices import Device
from peakshift.model.parts.level_shortfall import LevelShortfall
from peakshift.model.parts.part import (
    MARGIN_KWH,
    TOLERANCE_KWH,
    UNPRICED,
    Box,
    Choice,
    MarginalCost,
    Penalty,
    Piece,
    Reader,
)
from peakshift.model.plans import DevicePlan
from peakshift.model.programme import Indices, Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

Model = TypeVar("Model", bound=Device)


@dataclass(frozen=True, eq=False)
class Store(ABC, Generic[Model]):
    """A `Part` with `level ← keep·level + drift + gain·drawn − drain·given`.

    Levels are in kWh, a room's by the electricity that would heat it. A battery's choice holds its direction
    slot by slot: 1 to charge, −1 to discharge, 0 for either.
    """

    device: Model
    initial: float
    keep: Vector
    drift: Vector
    gain: Vector
    drain: float
    least_kwh: Vector
    most_kwh: Vector
    low: Vector
    high: Vector
    final: float
    unit: float = 1.0
    zero: float = 0.0
    """The owner reads a level as `zero + unit·level`."""
    cost_terms: CostTerms = UNPRICED
    wear_per_kwh: float = 0.0

    @property
    def kind(self) -> str:
        return self.device.kind

    @property
    def is_elastic(self) -> bool:
        """Whether its wishes give way at a high enough price."""
        return self.cost_terms.shortfall_price is not None

    def priced(self, cost_terms: CostTerms) -> Self:
        return replace(self, cost_terms=cost_terms)

    def resting(self, piece: Piece) -> Vector:
        return piece.plan.plan_kwh

    @property
    @abstractmethod
    def has_choices(self) -> bool: ...

    @abstractmethod
    def _shortfall_kwh(self, shown: Vector) -> float:
        """The energy by which these levels, in the owner's unit, miss what was wished."""

    @abstractmethod
    def _hard_limits(self, high: Vector) -> tuple[Vector, Vector]:
        """The lowest and highest levels when wishes give way. `high` is the highest while they hold."""

    @property
    def non_convexity(self) -> tuple[str, str] | None:
        """Its directions matter only at prices that pay for wasting energy."""
        return None

    @cached_property
    def _steps(self) -> list[list[float]]:
        """By slot: keep, drift, gain, and the least and the most that the hardware adds to the level."""
        fall = np.where(self.least_kwh > 0, self.gain, self.drain) * self.least_kwh
        steps = (self.keep, self.drift, self.gain, fall, self.gain * self.most_kwh)
        listed: list[list[float]] = np.array(steps).T.tolist()
        return listed

    @cached_property
    def _limits(self) -> tuple[Vector, Vector]:
        """The wished limits, widened just where they cannot be reached. That forces the fastest return."""
        low, high = self.low.tolist(), self.high.tolist()
        low[-1] = max(low[-1], min(self.final, high[-1]))
        bottom = top = self.initial
        for slot, (keep, drift, _, fall, rise) in enumerate(self._steps):
            bottom, top = keep * bottom + drift + fall, keep * top + drift + rise
            if top < low[slot]:
                low[slot] = top
            if bottom > high[slot]:
                high[slot] = bottom
            if bottom < low[slot]:
                bottom = low[slot]
            if top > high[slot]:
                top = high[slot]
        return np.array(low), np.array(high)

    @cached_property
    def _level_shortfall(self) -> LevelShortfall:
        low, high = self._limits
        level, lowest = self.initial, []
        for (keep, drift, _, fall, _), floor in zip(
            self._steps, self._hard_limits(high)[0].tolist(), strict=True
        ):
            level = max(keep * level + drift + fall, floor)
            lowest.append(level)
        band = np.minimum(np.maximum(self.low, lowest), low)
        return LevelShortfall(self.cost_terms, self.keep, np.minimum(lowest, band), band, low)

    def _costed(self, plan: DevicePlan, choice: Choice, given_kwh: float | None = None) -> Piece:
        """The piece with its own costs. A relaxed plan may give out more than its net shows."""
        wear_cost = 0.0
        if self.wear_per_kwh:
            given_kwh = -float(np.minimum(plan.plan_kwh, 0).sum()) if given_kwh is None else given_kwh
            wear_cost = self.wear_per_kwh * given_kwh
        lack_cost = self._level_shortfall.cost(self._levels(plan)) if self.is_elastic else 0.0
        return Piece(plan, choice, cost=wear_cost + lack_cost, wear_cost=wear_cost)

    @cached_property
    def _viable(self) -> list[tuple[float, float]]:
        return self._viable_above(self._level_shortfall.floor) if self.is_elastic else self._wished_viable

    @cached_property
    def _viable_kwh(self) -> Vector:
        return np.array(self._viable).T

    @cached_property
    def _wished_viable(self) -> list[tuple[float, float]]:
        return self._viable_above(self._limits[0])

    def _viable_above(self, lowest: Vector) -> list[tuple[float, float]]:
        """By slot, the levels from which every later limit can still be kept."""
        low, high = lowest.tolist(), self._limits[1].tolist()
        for slot in range(len(low) - 1, 0, -1):
            keep, drift, _, fall, rise = self._steps[slot]
            # Dividing by `keep` magnifies rounding at every step, so it is made to err outwards.
            noise = 1e-14 * (1 + abs(drift) + rise - fall)
            floor, ceiling = low[slot] - drift - rise, high[slot] - drift - fall
            if (floor := (floor - noise - 1e-14 * abs(floor)) / keep) > low[slot - 1]:
                low[slot - 1] = floor
            if (ceiling := (ceiling + noise + 1e-14 * abs(ceiling)) / keep) < high[slot - 1]:
                high[slot - 1] = ceiling
        return list(zip(low, high, strict=True))

    def follow(self, wanted_kwh: Vector, choice: Choice = ()) -> Piece:
        """Draw what is wanted, one way per slot, except where the limits say otherwise."""
        changes = np.where(wanted_kwh > 0, self.gain, self.drain) * wanted_kwh
        return self._walk(changes.tolist(), choice, absolute=False)

    def _walk(self, aims: list[float], choice: Choice, *, absolute: bool, bounded: bool = True) -> Piece:
        """Step towards each aim, which is a level or else a change of level."""
        level, drain, levels, drawn = self.initial, self.drain, [], []
        for aim, (keep, drift, gain, fall, rise), (low, high) in zip(
            aims, self._steps, self._viable, strict=True
        ):
            idle = keep * level + drift
            change = aim - idle if absolute else aim
            level = idle + change
            if bounded and not low <= level <= high:
                change = (high if level > high or low > high else low) - idle
            change = rise if change > rise else fall if change < fall else change
            level = idle + change
            levels.append(level)
            drawn.append(change / (gain if change > 0 else drain))
        return self._costed(self._plan(np.array(drawn), np.array(levels)), choice)

    def _plan(self, plan_kwh: Vector, levels: Vector) -> DevicePlan:
        shown = self.zero + self.unit * levels
        missing_kwh = self._shortfall_kwh(shown)
        shortfall_kwh = missing_kwh if missing_kwh > TOLERANCE_KWH else 0.0
        return DevicePlan(self.device.name, self.device.kind, plan_kwh, shortfall_kwh, shown)

    def _levels(self, plan: DevicePlan) -> Vector:
        assert plan.level is not None
        return (plan.level - self.zero) / self.unit

    def _directions(self, choice: Choice) -> Vector:
        held = self.has_choices and len(choice) == len(self.keep)
        return np.array(choice, dtype=np.float64) if held else np.zeros(len(self.keep))

    def box(self, choice: Choice) -> Box | None:
        if (self.most_kwh > self.least_kwh).any():
            return None
        return Box(self.most_kwh, self.most_kwh, float(self.most_kwh.sum()))

    def piece(self, plan_kwh: Vector, choice: Choice) -> Piece:
        return self.follow(plan_kwh, choice)

    def _place(
        self, programme: Programme, directions: Vector, low: Vector, high: Vector, tie_break: float
    ) -> tuple[Indices, Indices, list[tuple[Indices, Indices]]]:
        """The rows and columns of the levels, and the slots and columns of what is drawn and is given."""
        levels = programme.variables(low, high)
        forced_kwh = np.maximum(self.least_kwh, 0)
        programme.draw_fixed(forced_kwh)
        added = self.drift + self.gain * forced_kwh
        added[0] += self.keep[0] * self.initial
        rows = programme.rows(added, added)
        programme.put(rows, levels, 1.0)
        programme.put(rows[1:], levels[:-1], -self.keep[1:])
        flows = []
        for sign, most, effect in (
            (1, self.most_kwh - forced_kwh, self.gain),
            (-1, -self.least_kwh, np.full(len(low), self.drain)),
        ):
            (slots,) = ((most > 0) & (sign * directions >= 0)).nonzero()
            gives = sign < 0
            columns = programme.variables(
                0.0, most[slots], tie_break * gives, price=self.wear_per_kwh * gives
            )
            programme.draw(slots, columns, sign)
            programme.put(rows[slots], columns, -sign * effect[slots])
            flows.append((slots, columns))
        return rows, levels, flows

    def place(self, programme: Programme, choice: Choice) -> Reader:
        if self.least_kwh.any() and self.box(choice) is not None:
            programme.draw_fixed(self.most_kwh)
            return lambda _: self.follow(self.most_kwh, choice)
        # The plain limits imply these, but through a chain of `keep`s that can be too faint for the solver.
        low, high = self._viable_kwh
        if self.is_elastic:
            # Where the wish is no higher than it can fall, only a battery's reserve is a bound.
            low = self._limits[0]
            is_moot = (low <= self._level_shortfall.floor + MARGIN_KWH) & (self.least_kwh >= 0)
            low = low - is_moot
        # Until it can first act, the level is given. A bound that it only just clears would stall the solver.
        idle = (self.most_kwh - self.least_kwh).cumsum() == 0
        low, high = low - idle, high + idle
        rows, levels, flows = self._place(
            programme, self._directions(choice), np.minimum(low, high), high, tie_break=1.0
        )
        # A true level is its column, which keeps the wish, less what it lacks.
        lacking = self._level_shortfall.place(programme, rows) if self.is_elastic else []

        def read(solution: Vector) -> Piece:
            plan_kwh = np.maximum(self.least_kwh, 0)
            for sign, (slots, columns) in zip((1, -1), flows, strict=True):
                plan_kwh[slots] += sign * solution[columns]
            piece = self.follow(plan_kwh, choice)
            if self.has_choices and np.abs(piece.plan.plan_kwh - plan_kwh).max() > TOLERANCE_KWH / 2:
                relaxed = solution[levels]
                for slots, columns in lacking:
                    relaxed[slots] -= solution[columns]
                given_kwh = float(solution[flows[1][1]].sum())
                return replace(
                    self._costed(self._plan(plan_kwh, relaxed), choice, given_kwh), followable=False
                )
            return piece

        return read

    def place_exactly(self, programme: Programme, wanted: Choice, *, elastic: bool) -> Reader:
        low, high = self._limits
        floor, ceiling = self._hard_limits(high) if elastic else (low, high)
        _, levels, flows = self._place(programme, np.zeros(len(low)), floor, ceiling, tie_break=0.0)
        if elastic:
            for columns, sign, limit, penalty in (
                (levels, -1, np.minimum(low, self.low), Penalty.LEVEL),
                (levels, 1, high, Penalty.LEVEL),
                (levels[-1:], -1, low[-1:], Penalty.FINAL_LEVEL),
            ):
                slack = programme.variables(np.zeros(len(columns)), np.inf, penalty)
                programme.limit((columns, sign), (slack, -1.0), most=sign * limit)
        directions = self._directions(wanted)
        if self.has_choices:
            # Elsewhere, reaching the same level one way only draws less, which does no harm.
            (drawing, drawn), (giving, given) = flows
            slots = np.intersect1d(drawing, giving)
            slots = slots[programme.export_binds[slots]]
            drawn, given = drawn[drawing.searchsorted(slots)], given[giving.searchsorted(slots)]
            charging = programme.variables(0.0, 1.0, -0.1 * directions[slots], whole=True)
            programme.limit((drawn, 1.0), (charging, -self.most_kwh[slots]), most=0.0)
            programme.limit((given, 1.0), (charging, -self.least_kwh[slots]), most=-self.least_kwh[slots])

        def read(solution: Vector) -> Piece:
            plan = self._walk(solution[levels].tolist(), (), absolute=True, bounded=False).plan
            return Piece(plan, self._agreeing(directions, plan.plan_kwh))

        return read

    def _agreeing(self, directions: Vector, plan_kwh: Vector) -> Choice:
        """The held directions, turned where the plan goes the other way."""
        turned = np.where(directions * plan_kwh < -MARGIN_KWH, -directions, directions)
        return tuple(turned.astype(int).tolist()) if turned.any() else ()

    def conceded(self, plan: DevicePlan) -> Self:
        levels = self._levels(plan)
        low, high = np.minimum(self.low, levels), np.maximum(self.high, levels)
        return replace(self, low=low, high=high, final=min(self.final, float(levels[-1])))

    def admit(self, plan: DevicePlan, choice: Choice) -> Piece | None:
        piece = self.follow(plan.plan_kwh, self._agreeing(self._directions(choice), plan.plan_kwh))
        if np.abs(piece.plan.plan_kwh - plan.plan_kwh).max() > TOLERANCE_KWH:
            return None
        # It may stay as short as was agreed, but a new shortfall needs a new plan.
        if self.is_elastic and piece.plan.shortfall_kwh > plan.shortfall_kwh + 2 * TOLERANCE_KWH:
            return None
        return replace(piece, plan=replace(piece.plan, plan_kwh=plan.plan_kwh))

    def firm_choice(self, piece: Piece) -> Choice:
        return tuple(np.where(piece.plan.plan_kwh < 0, -1, 1).tolist()) if self.has_choices else piece.choice

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        if not self.has_choices or plan.level is None:
            return choice
        directions, aims = self._directions(choice), self._levels(plan)
        burnt = np.where(plan.plan_kwh > 0, self.gain, self.drain) * plan.plan_kwh
        burnt = (burnt - np.diff(aims, prepend=self.initial)) * (directions == 0)
        burning = burnt > max(1e-3 * burnt.max(), 1e-3 * MARGIN_KWH)
        # Taking turns around the relaxed level keeps most of what going both ways at once would earn.
        level, dither = self.initial, rng.uniform(-0.25, 0.25)
        for slot, (low, high) in enumerate(self._viable):
            fall, rise = self._steps[slot][3:]
            bottom, top = max(level + fall, low), min(level + rise, high)
            aim = aims[slot]
            if burning[slot]:
                ahead = level - aim > dither * rise or top < level + TOLERANCE_KWH
                directions[slot] = -1 if ahead and bottom < level - TOLERANCE_KWH else 1
                aim = top if directions[slot] > 0 else bottom
            level = min(max(aim, bottom), top)
        return tuple(directions.astype(int).tolist()) if directions.any() else ()

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        if piece.choice:
            yield ()

"""A heat pump or a relay that is off or above a least power, and runs for a least time."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from random import Random

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.model.devices import Thermal
from peakshift.model.parts.part import (
    MARGIN_KWH,
    TOLERANCE_KWH,
    Box,
    Choice,
    DispatchOrder,
    MarginalCost,
    Penalty,
    Piece,
    Reader,
    position,
)
from peakshift.model.parts.switching import LEAST_HOURS
from peakshift.model.parts.thermal import ThermalStore, thermal_part
from peakshift.model.plans import DevicePlan
from peakshift.model.programme import Programme
from peakshift.vectors import Vector

_START_HOURS = 5 / 60
"""A start costs as much as this long at full power, at the usual price."""
_FINAL_HEAT_FACTOR = 2.0
"""Heat that it lacks at the end costs this many times the usual price, so that putting it off never pays."""
_LEAD_HOURS = 1.5
"""Its hysteresis: the heat of a run this long, or a third of the band."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CyclingStore(ThermalStore):
    """A `ThermalStore` whose choice is 1 in each slot where it is on and 0 elsewhere.

    Any pattern leaves a plan. Where whole slots cannot keep the band, it comes as near as the pattern lets
    it, and what it misses is a cost and a shortfall.
    """

    hours: list[float]
    on_kwh: Vector
    was_on: bool
    lasted_hours: float
    """How long it has been on, or off, as the plan begins."""

    @property
    def has_choices(self) -> bool:
        return True

    @property
    def non_convexity(self) -> tuple[str, str]:
        return "is off or above min_kw", "remove min_kw and on_off"

    @property
    def turn(self) -> DispatchOrder:
        return DispatchOrder.CANNOT_YIELD

    def _is_held(self, choice: Choice) -> bool:
        return len(choice) == len(self.hours)

    def _plain(self, choice: Choice) -> ThermalStore:
        """The convex store that a choice leaves."""
        plain = ThermalStore(**{field.name: getattr(self, field.name) for field in fields(ThermalStore)})
        if not self._is_held(choice):
            return plain
        on = np.array(choice) > 0
        return replace(plain, least_kwh=self.on_kwh * on, most_kwh=self.most_kwh * on)

    def _own(self, plain: ThermalStore, piece: Piece, choice: Choice) -> Piece:
        """A plain store's piece, judged against this one's wishes."""
        if not self._is_held(choice):
            return replace(piece, followable=False)
        levels = self._levels(piece.plan)
        floor, ceiling = self._limits
        too_hot = self.cost_terms.price * Penalty.LEVEL * float(np.maximum(levels - ceiling, 0).sum())
        if self.is_elastic:
            # The plain store has priced what it gives up by choice. The pattern forces the rest.
            too_cold = piece.cost + self._level_shortfall.cost(plain._limits[0])
        else:
            missed_kwh = float(np.maximum(np.minimum(floor, self.low) - levels, 0).sum())
            final_deficit_kwh = max(float(floor[-1] - levels[-1]), 0.0)
            too_cold = self.cost_terms.price * (
                Penalty.LEVEL * missed_kwh + _FINAL_HEAT_FACTOR * final_deficit_kwh
            )
        starts = bytes((self.was_on, *choice)).count(b"\0\1")
        cost = too_cold + too_hot + self.cost_terms.price * self.device.max_kw * _START_HOURS * starts
        return Piece(self._plan(piece.plan.plan_kwh, levels), choice, cost=cost)

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        return self.within(room_kwh)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        usual = self._plain(()).within(room_kwh * (room_kwh >= self.on_kwh)).plan
        if not self._is_held(wanted) or (self.on_kwh * wanted > np.maximum(room_kwh, 0)).any():
            wanted = self._pattern(usual, room_kwh, 0.5)
        plain = self._plain(wanted)
        return self._own(plain, plain.within(room_kwh), wanted)

    def box(self, choice: Choice) -> Box | None:
        return self._plain(choice).box(()) if self._is_held(choice) else None

    def piece(self, plan_kwh: Vector, choice: Choice) -> Piece:
        plain = self._plain(choice)
        return self._own(plain, plain.follow(plan_kwh), choice)

    def place(self, programme: Programme, choice: Choice) -> Reader:
        plain = self._plain(choice)
        read = plain.place(programme, ())
        return lambda solution: self._own(plain, read(solution), choice)

    def place_exactly(self, programme: Programme, wanted: Choice, *, elastic: bool) -> Reader:
        """It keeps the wanted pattern: least run times would make the search for another one slow."""
        plain = self._plain(wanted)
        read = plain.place_exactly(programme, (), elastic=elastic)
        return lambda solution: self._own(plain, read(solution), wanted)

    def admit(self, plan: DevicePlan, choice: Choice) -> Piece | None:
        choice = tuple((plan.plan_kwh > self.on_kwh / 2).astype(int).tolist())
        piece = self.piece(plan.plan_kwh, choice)
        same = np.abs(piece.plan.plan_kwh - plan.plan_kwh).max() <= TOLERANCE_KWH
        if not same or piece.plan.shortfall_kwh > plan.shortfall_kwh + 2 * TOLERANCE_KWH:
            return None
        return piece

    def firm_choice(self, piece: Piece) -> Choice:
        return piece.choice

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        return (
            choice if self._is_held(choice) else self._pattern(plan, margin.room_kwh, rng.uniform(0.3, 0.7))
        )

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        yield ()

    def _pattern(self, plan: DevicePlan, room_kwh: Vector, eagerness: float) -> Choice:
        """Switch as a thermostat would whose set point is the relaxed plan's level.

        It starts once it is behind by `eagerness` of its shortest run.
        """
        aims, relaxed_kwh = self._levels(plan).tolist(), plan.plan_kwh.tolist()
        on_kwh, rooms_kwh = self.on_kwh.tolist(), room_kwh.tolist()
        least_run_hours = self.device.min_run_minutes / 60 - 1e-9
        run_kwh = self.device.min_kw * max(least_run_hours, *self.hours)
        leads = np.minimum((self.high - self.low) / 3, self.device.min_kw * _LEAD_HOURS)
        enough = (self.low + leads).tolist()
        level, on, lasted, pattern = self.initial, self.was_on, self.lasted_hours, []
        for slot, (keep, drift, gain, _, rise) in enumerate(self._steps):
            if not self.hours[slot]:
                pattern.append(0)
                level = keep * level + drift
                continue
            idle = keep * level + drift
            floor = min(self._wished_viable[slot][0], aims[slot])
            behind_kwh = (aims[slot] - idle) / gain
            too_cold = floor - idle
            too_hot = self._overheating(slot, level, on_kwh, 0.0 if on else least_run_hours)
            if rooms_kwh[slot] < on_kwh[slot] - MARGIN_KWH:
                runs = False
            elif on and lasted < least_run_hours:
                runs = True
            elif not on and self._is_blocked(slot, rooms_kwh, on_kwh, least_run_hours):
                runs = False
            elif max(too_cold, too_hot) > MARGIN_KWH:
                runs = too_cold > too_hot
            elif on:
                runs = behind_kwh > on_kwh[slot] / 2 or idle < min(enough[slot], floor + leads[slot])
            else:
                due_kwh = on_kwh[slot] / 2 if relaxed_kwh[slot] > 0.9 * on_kwh[slot] else eagerness * run_kwh
                runs = lasted >= LEAST_HOURS - 1e-9 and behind_kwh > due_kwh
            lasted = self.hours[slot] + (lasted if runs == on else 0.0)
            on = runs
            level = idle + on * max(min(gain * behind_kwh, rise, gain * rooms_kwh[slot]), gain * on_kwh[slot])
            pattern.append(int(on))
        return tuple(pattern)

    def _run_from(self, first: int, hours: float) -> Iterator[int]:
        """The slots of a run that starts here and lasts at least so long."""
        for slot in range(first, len(self.hours)):
            yield slot
            hours -= self.hours[slot]
            if hours <= 0:
                return

    def _is_blocked(self, first: int, rooms_kwh: list[float], on_kwh: list[float], hours: float) -> bool:
        return any(rooms_kwh[slot] < on_kwh[slot] - MARGIN_KWH for slot in self._run_from(first, hours))

    def _overheating(self, first: int, level: float, on_kwh: list[float], hours: float) -> float:
        """How far above its band a run at the least power would take it."""
        worst = -np.inf
        for slot in self._run_from(first, hours):
            keep, drift, gain, _, _ = self._steps[slot]
            level = keep * level + drift + gain * on_kwh[slot]
            worst = max(worst, level - self._wished_viable[slot][1])
        return worst


def cycling_part(thermal: Thermal, grid: TimeGrid) -> CyclingStore:
    plain = thermal_part(thermal, grid)
    hours = plain.most_kwh / thermal.max_kw
    begins = 0.0 if thermal.not_before is None else max(position(grid, thermal.not_before), 0.0)
    switch = thermal.switch
    return CyclingStore(
        **{field.name: getattr(plain, field.name) for field in fields(plain)},
        hours=hours.tolist(),
        on_kwh=plain.most_kwh * (thermal.min_kw / thermal.max_kw),
        was_on=switch is not None and switch.on,
        lasted_hours=np.inf if switch is None else (begins - grid.position(switch.since)) * grid.slot_hours,
    )

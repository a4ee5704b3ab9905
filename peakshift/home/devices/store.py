"""Devices with a level that carries over: a battery's charge, or a room's temperature."""

import math
from abc import abstractmethod
from datetime import datetime
from typing import TypeVar

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import DailyDevice, DeviceOffer, grid_time
from peakshift.home.records.entries import Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import (
    PowerSchedule,
    Span,
    from_slots,
    next_change_s,
    power_kw,
    splice,
    within,
)
from peakshift.home.records.usage import LONGEST_GAP_S
from peakshift.model.devices import Battery, Thermal
from peakshift.model.plans import DevicePlan
from peakshift.vectors import Vector

Model = TypeVar("Model", bound=Battery | Thermal)

_BLOCK_S = 300.0
"""Powers within a block of this length are kept as their mean, so a chatty sensor cannot fill the file."""


class StoreDevice(DailyDevice[Model]):
    """A device whose level the ledger carries forward between readings. The kind gives the physics."""

    @property
    @abstractmethod
    def initial_level(self) -> float:
        """The level that its model starts with."""

    @abstractmethod
    def level_after(
        self, level: float, drawn_kw: float, start_s: float, end_s: float, grid: TimeGrid
    ) -> float:
        """The level after a steady power for a stretch that lies within one slot."""

    @abstractmethod
    def starting_from(self, level: float, moment: datetime, ledger: Records) -> Model:
        """The model that takes over at this level and instant."""

    def level(self, ledger: Records) -> float:
        points = ledger.levels.get(self.name)
        return points[-1][1] if points else self.initial_level

    def advance(self, ledger: Records, grid: TimeGrid, to_s: float, commit_s: float) -> None:
        if to_s > ledger.at_s:
            ledger.extend_levels(self.name, self.level(ledger), self._course_ahead(ledger, grid, to_s))

    def offer(self, ledger: Records, grid: TimeGrid, rolling: bool) -> DeviceOffer:
        if ledger.at_s >= grid.end.timestamp():
            return DeviceOffer([], ledger.at_s)
        model = self.starting_from(self.level(ledger), grid_time(ledger.at_s, grid), ledger)
        return DeviceOffer([(model, None)], ledger.at_s)

    def follow(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid, cut_s: float
    ) -> None:
        opens_s = self.device.not_before.timestamp() if self.device.not_before else cut_s
        spans = self._spans_of(plan, grid, opens_s)
        first_s = max(cut_s, ledger.at_s, opens_s)
        ledger.schedules[self.name] = splice(ledger.schedule(self.name), first_s, math.inf, spans)

    def levels_by_slot(self, ledger: Records, grid: TimeGrid, edges: Vector) -> list[float]:
        past = ledger.levels.get(self.name, [])
        ahead = self._course_ahead(ledger, grid, max(edges[-1], ledger.at_s))
        times_s, levels = zip(*past, (ledger.at_s, self.level(ledger)), *ahead, strict=True)
        found: list[float] = np.interp(edges[1:], times_s, levels).tolist()
        return found

    def _spans_of(self, plan: DevicePlan, grid: TimeGrid, opens_s: float) -> PowerSchedule:
        return from_slots(plan.plan_kwh, edges_s(grid), opens_s, math.inf)

    def _book_power(self, before: Reading, ledger: Records) -> None:
        """A power holds until the next reading. It goes into the history, and leaves the level alone."""
        first_s, last_s = before.at_s or -math.inf, ledger.at_s
        longest_s = before.fresh_s if before.is_at_rest else LONGEST_GAP_S
        if before.lost or not 0 < last_s - first_s <= longest_s:
            return
        spans = within(ledger.metered.get(self.name, []), -math.inf, first_s)
        span = Span(first_s, last_s, before.number)
        if spans and spans[-1].end_s == first_s and spans[-1].start_s // _BLOCK_S == last_s // _BLOCK_S:
            earlier = spans.pop()
            power = (earlier.energy_kwh + span.energy_kwh) * 3600 / (last_s - earlier.start_s)
            span = Span(earlier.start_s, last_s, power)
        ledger.metered[self.name] = [*spans, span]
        ledger.note_measured(self.name, first_s)

    def _correct_level(self, ledger: Records, measured: float) -> float:
        """Take a measured level. Returns how far it is above the expected one."""
        expected = self.level(ledger)
        ledger.set_level(self.name, measured)
        return measured - expected

    def _course_ahead(self, ledger: Records, grid: TimeGrid, last_s: float) -> list[tuple[float, float]]:
        return self._course(ledger.schedule(self.name), grid, self.level(ledger), ledger.at_s, last_s)

    def _course(
        self, schedule: PowerSchedule, grid: TimeGrid, level: float, start_s: float, last_s: float
    ) -> list[tuple[float, float]]:
        """The instant and the level at each slot's end and change of power, from `level` at `start_s` on."""
        origin_s = grid.start.timestamp()
        slot_s = grid.slot_minutes * 60
        points = []
        while start_s < last_s:
            edge = max(math.floor((start_s - origin_s) / slot_s + 1e-6) + 1, 0)
            slot_end_s = origin_s + edge * slot_s if edge <= grid.slots else math.inf
            end_s = min(slot_end_s, next_change_s(schedule, start_s), last_s)
            level = self.level_after(level, power_kw(schedule, start_s), start_s, end_s, grid)
            points.append((end_s, level))
            start_s = end_s
        return points

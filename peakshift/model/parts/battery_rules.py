"""What an owner forbids a battery: to charge from the grid, to export, or to feed a car."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from peakshift.model.devices import Car
from peakshift.model.parts.battery import BatteryStore
from peakshift.model.parts.part import CURTAILMENT, Part
from peakshift.model.programme import Draws, Programme
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class DischargeLimit:
    """In some slots, these batteries together give out no more than the home's fixed load and these parts.

    Batteries and loads are places in the installation's parts.
    """

    batteries: tuple[int, ...]
    loads: tuple[int, ...]
    slots: NDArray[np.bool_]
    fixed_kwh: Vector

    def left_kwh(self, plans_kwh: Sequence[Vector]) -> Vector:
        """What the batteries could give out beyond these plans."""
        load_kwh = sum((plans_kwh[index] for index in self.loads), self.fixed_kwh)
        given_kwh = sum(np.maximum(-plans_kwh[index], 0) for index in self.batteries)
        return np.where(self.slots, load_kwh - given_kwh, np.inf)

    def place(self, programme: Programme, draws: Sequence[Draws]) -> None:
        """Add the rule, given what each part has added."""
        fixed_kwh = (self.fixed_kwh + sum(draws[index].fixed_kwh for index in self.loads))[self.slots]
        rows = np.zeros(len(self.slots), dtype=np.intp)
        rows[self.slots] = programme.rows(-fixed_kwh, -fixed_kwh)
        programme.put(rows[self.slots], programme.variables(np.zeros_like(fixed_kwh), np.inf), -1.0)
        for index in (*self.loads, *self.batteries):
            for slots, columns, kwh in draws[index].terms:
                counted = self.slots[slots] & ((kwh < 0) | (index in self.loads))
                programme.put(rows[slots[counted]], columns[counted], kwh[counted])


def restrict(parts: Sequence[Part], fixed_kwh: Vector) -> tuple[list[Part], tuple[DischargeLimit, ...]]:
    """The parts with each battery's powers cut to its rules, and the rules that depend on other plans.

    `fixed_kwh` is what is still to come of the load that cannot move, less solar output. Where solar
    output is more than the load that is sure to run, it goes first, and a restricted battery gives nothing.
    """
    parts = list(parts)
    batteries = {index: part for index, part in enumerate(parts) if isinstance(part, BatteryStore)}
    if not any(battery.has_rules for battery in batteries.values()):
        return parts, ()
    loads = [index for index, part in enumerate(parts) if index not in batteries and part.kind != CURTAILMENT]
    cars = [index for index in loads if parts[index].kind == Car.kind]
    surplus_kwh = np.maximum(-sum((parts[index].least_kwh for index in loads), fixed_kwh), 0)
    for index, battery in batteries.items():
        if battery.device.never_from_grid:
            batteries[index] = replace(battery, most_kwh=np.minimum(battery.most_kwh, surplus_kwh))
            surplus_kwh = surplus_kwh - batteries[index].most_kwh

    nothing = np.zeros_like(fixed_kwh)
    car_is_there = sum((parts[index].most_kwh for index in cars), nothing) > 0
    rules = (
        ([index for index, one in batteries.items() if one.device.never_export], loads, nothing == 0),
        (
            [index for index, one in batteries.items() if one.device.never_feed_car],
            [index for index in loads if index not in cars],
            car_is_there,
        ),
    )
    discharge_limits = []
    for bound, served, slots in rules:
        least_kwh = sum((parts[index].least_kwh for index in served), fixed_kwh)
        most_kwh = sum((parts[index].most_kwh for index in served), fixed_kwh) * (least_kwh >= 0)
        for index in bound:
            battery = batteries[index]
            batteries[index] = replace(
                battery,
                least_kwh=np.where(slots, np.maximum(battery.least_kwh, -most_kwh), battery.least_kwh),
                high=np.maximum(battery.high, battery.initial),  # it cannot be made to shed an excess
            )
        varies = slots & (most_kwh > 0) & ((most_kwh > least_kwh) | (len(bound) > 1))
        if bound and varies.any():
            discharge_limits.append(DischargeLimit(tuple(bound), tuple(served), varies, fixed_kwh))
    return [batteries.get(index, part) for index, part in enumerate(parts)], tuple(discharge_limits)

"""What a home negotiates where no meter guards the limit: each device's power in every slot that it touches.

The street adds up each slot's mean, which hides a device that runs for part of a slot. So such a device is
negotiated as a stand-in that runs for whole slots. The real one then runs within those, at no more power.
"""

import math
from dataclasses import replace

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import grid_time
from peakshift.home.planning.offer import Offer
from peakshift.model.devices import Appliance, Car, Device, Thermal
from peakshift.model.parts.charging import fill_in_order
from peakshift.model.plans import DevicePlan, Plan
from peakshift.vectors import Vector

_EDGE_S = 1e-3


class WholeSlots:
    """`home` is what to negotiate, and `offer` has the real devices that follow the outcome."""

    def __init__(self, offer: Offer, replan_s: float) -> None:
        """`replan_s` is the longest time from one plan to the next."""
        self._grid = grid = offer.home.grid
        self._edges_s = np.maximum(edges_s(grid), offer.cut_s)
        self._replanned_s = offer.cut_s + replan_s
        real: list[Device] = []
        stand_ins: list[Device] = []
        for device, job in zip(offer.home.devices, offer.jobs, strict=True):
            stand_in = device
            if isinstance(device, Appliance):
                stand_in = replace(device, whole_slots_from=offer.home.not_before)
            elif isinstance(device, Thermal) and device.pulse_kw:
                device, stand_in = replace(device, keeps_to_slots=True), _heater(device, grid, self._edges_s)
            elif isinstance(device, Car) and job is not None:
                device, stand_in = self._car(device, job.closes_s)
            real.append(device)
            stand_ins.append(stand_in)
        self.offer = replace(offer, home=replace(offer.home, devices=tuple(real)))
        self.home = replace(offer.home, devices=tuple(stand_ins), as_drawn=self.as_drawn)

    def to_follow(self, plan: Plan) -> Plan:
        """The plan for `home`, as one for the real devices. A car's may hold more than it needs."""
        devices = self.offer.home.devices
        return _with_devices(plan, list(map(self._real, devices, self.home.devices, plan.devices)))

    def as_drawn(self, plan: Plan) -> Plan:
        """Likewise, with each car stopping when it is full."""
        plan = self.to_follow(plan)
        drawn = [
            replace(each, plan_kwh=fill_in_order(each.plan_kwh, it.energy_kwh))
            if isinstance(it, Car)
            else each
            for it, each in zip(self.offer.home.devices, plan.devices, strict=False)
        ]
        return _with_devices(plan, drawn)

    def _real(self, device: Device, stand_in: Device, plan: DevicePlan) -> DevicePlan:
        grid = self._grid
        if isinstance(device, Appliance) and plan.start_slot is not None:
            cover = grid.cover(plan.start_slot, plan.start_slot + device.minutes / grid.slot_minutes)
            return replace(plan, plan_kwh=cover * device.power_kw * grid.slot_hours)
        if isinstance(device, Thermal) and isinstance(stand_in, Thermal) and device is not stand_in:
            plan_kwh = plan.plan_kwh * (stand_in.cop / device.cop)
            return replace(plan, plan_kwh=plan_kwh, level=self._within_band(device, plan.level))
        if isinstance(device, Car) and isinstance(stand_in, Car) and device is not stand_in:
            there_s, told_s = (
                np.diff(self._edges_s.clip(car.arrive.timestamp(), car.depart.timestamp()))
                for car in (device, stand_in)
            )
            plan_kwh = plan.plan_kwh * np.minimum(there_s / np.maximum(told_s, _EDGE_S), 1.0)
            spare_kwh = stand_in.energy_kwh - device.energy_kwh - float((plan.plan_kwh - plan_kwh).sum())
            return replace(plan, plan_kwh=plan_kwh, shortfall_kwh=max(plan.shortfall_kwh - spare_kwh, 0.0))
        return plan

    def _within_band(self, heater: Thermal, level_c: Vector | None) -> Vector | None:
        """A whole slot may overshoot the band, where the real thermostat stops."""
        if level_c is None or heater.legionella_c is not None:
            return level_c
        sign, edge_c = (-1.0, heater.min_c) if heater.cooling else (1.0, heater.max_c)
        found_c, last_c = level_c.copy(), heater.initial_c
        for slot, hours in enumerate((np.diff(self._edges_s) / 3600).tolist()):
            idle_c = heater.temperature_after(last_c, 0.0, hours, slot, self._grid.slot_hours)
            last_c = found_c[slot] = sign * min(sign * level_c[slot], max(sign * edge_c[slot], sign * idle_c))
        return found_c

    def _car(self, car: Car, closes_s: float) -> tuple[Car, Car]:
        """The real stay, which may use its margin up to `closes_s`, and one from edge to edge.

        Part of a slot is left out if the car can do without it, and a later plan can still take it. Otherwise
        the stand-in has all of that slot, and needs as much more as it could take while the car is not there.
        """
        arrive_s, depart_s = car.arrive.timestamp(), car.depart.timestamp()
        (first_s, first_whole_s), (last_whole_s, last_s) = self._around(arrive_s), self._around(depart_s)
        if depart_s - arrive_s < 1 or (first_s, last_s) == (first_whole_s, last_whole_s):
            return car, car
        if car.energy_kwh <= car.max_kw * (last_whole_s - first_whole_s) / 3600:
            if first_s > self._replanned_s and not car.at_once_kwh:
                first_s = first_whole_s
            if last_whole_s > self._replanned_s and closes_s < last_s:
                last_s = last_whole_s
        leaves_s = max(min(closes_s, last_s), depart_s)
        even_kw = min(car.energy_kwh * 3600 / (depart_s - arrive_s), car.max_kw)
        first_kw, last_kw = (
            min(car.energy_kwh * 3600 / max(there_s, 1.0), car.max_kw)
            for there_s in (min(first_whole_s, depart_s) - arrive_s, leaves_s - max(last_whole_s, arrive_s))
        )
        early_kwh = first_kw * max(arrive_s - first_s, 0.0) / 3600
        late_kwh = (even_kw * (leaves_s - depart_s) + last_kw * max(last_s - leaves_s, 0.0)) / 3600
        return replace(car, depart=grid_time(leaves_s, self._grid)), replace(
            car,
            arrive=grid_time(first_s, self._grid),
            depart=grid_time(last_s, self._grid),
            energy_kwh=car.energy_kwh + early_kwh + late_kwh,
            at_once_kwh=car.at_once_kwh and car.at_once_kwh + early_kwh,
        )

    def _around(self, at_s: float) -> tuple[float, float]:
        """The edges before and after an instant. Both are that instant if it lies inside no slot."""
        edges = self._edges_s
        after = int(edges.searchsorted(at_s - _EDGE_S))
        if not 0 < after < len(edges) or edges[after] < at_s + _EDGE_S:
            return at_s, at_s
        return float(edges[after - 1]), float(edges[after])


def _with_devices(plan: Plan, devices: list[DevicePlan]) -> Plan:
    unused_kwh = sum(told.plan_kwh - it.plan_kwh for told, it in zip(plan.devices, devices, strict=False))
    return replace(plan, net_kwh=plan.net_kwh - unused_kwh, devices=(*devices, *plan.devices[len(devices) :]))


def _heater(heater: Thermal, grid: TimeGrid, edges: Vector) -> Thermal:
    """One that is on or off for whole slots, and gives only the heat of the real one's runs in them.

    That is as much as the band can take, or as it takes to end the slot in the middle of the band.
    """
    sign = -1.0 if heater.cooling else 1.0
    run_slots = max(math.ceil(heater.min_run_minutes / grid.slot_minutes - 1e-9), 1)
    shares, level_c = np.ones(grid.slots), heater.initial_c
    for slot, hours in enumerate((np.diff(edges) / 3600).tolist()):
        if hours * 3600 < 1:
            continue
        idle_c, on_c, full_c = (
            heater.temperature_after(level_c, power_kw, hours, slot, grid.slot_hours)
            for power_kw in (0.0, heater.pulse_kw, heater.max_kw)
        )
        low_c, high_c = float(heater.min_c[slot]), float(heater.max_c[slot])
        lacks_c = sign * ((low_c + high_c) / 2 - idle_c)
        wanted_c = max((high_c - low_c) / run_slots, lacks_c, 0.01)
        shares[slot] = min(wanted_c / abs(on_c - idle_c), 1.0)
        level_c = idle_c + sign * min(max(lacks_c, 0.0), abs(full_c - idle_c))
    return replace(heater, min_kw=heater.pulse_kw, pulse_kw=0.0, cop=heater.cop * shares)

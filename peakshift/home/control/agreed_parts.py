"""A home's part of each row in a street with no meter: its plan, and some of what all plans leave spare.

Over all homes, the parts of one agreement add up to the room at most. What is spare goes first to the homes
that plan to draw in or beside a slot, which covers whole amperes and a run that is a little late or early.
The rest is shared like the safe shares, for what no plan foresaw.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from peakshift.allocation.claims import TOTAL, Loads, row_of
from peakshift.clock.local import edges_s
from peakshift.home.records.schedule import from_slots
from peakshift.model.device_fields import LEAST_AMPERES
from peakshift.model.devices import Car
from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.site.rows import StreetRows
from peakshift.site.supply import Supply
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch


class AgreedParts:
    """Series go by slot."""

    def __init__(self, supply: Supply, agreement: Agreement, home: Home, plan: Plan) -> None:
        assert agreement.other_kwh is not None and agreement.devices_kwh is not None
        rows, hours, wiring = StreetRows(supply), supply.slot_hours, supply.wiring
        self._edges_s = edges_s(home.grid)
        self._kw_per_amp = wiring.kw_per_amp(wiring.phases or 3)
        self._rows = [TOTAL, *map(row_of, rows.fuses)]
        total_kw = (rows.billed(rows.most_kwh) - agreement.other_kwh - agreement.devices_kwh) / hours
        spare_kw = np.vstack(
            (total_kw, rows.amps(rows.most_kwh - agreement.cells_kwh(rows)) * self._kw_per_amp)
        )
        own_kw, all_kw = home.devices_kwh(plan) / hours, agreement.devices_kwh / hours
        near_kw = np.clip(spare_kw, 0.0, _nearby(all_kw))
        self._own_kw = near_kw * _ratio(_nearby(own_kw), _nearby(all_kw))
        self._own_kw += np.minimum(spare_kw, 0.0) * _ratio(own_kw, all_kw)
        self._shared_kw = np.maximum(spare_kw, 0.0) - near_kw
        """Both are even loads, with one series for each row."""
        self._planned: dict[str, tuple[Vector, float | None]] = {}
        """By device: its power, and for a car what one ampere was planned to give."""
        for device, planned in zip(home.devices, plan.devices, strict=False):
            power_kw, kw_per_amp = planned.plan_kwh / hours, None
            if isinstance(device, Car):
                power_kw, kw_per_amp = self._while_there_kw(device, planned.plan_kwh), device.kw_per_amp
            if device.name in self._planned:  # it has several jobs
                power_kw = np.maximum(power_kw, self._planned[device.name][0])
            self._planned[device.name] = power_kw, kw_per_amp

    def at(self, at_s: float, weights: Mapping[str, Loads], watch: "StreetWatch") -> tuple[Loads, float]:
        """What the devices with these weights may draw together, and until when."""
        slot = int(self._edges_s.searchsorted(at_s, "right")) - 1
        if not 0 <= slot < len(self._edges_s) - 1:
            return {}, float(self._edges_s[0]) if slot < 0 else math.inf
        room, until_s = Loads(), float(self._edges_s[slot + 1])
        loaded = {row for each in weights.values() for row in each}
        for row, own_kw, shared_kw in zip(
            self._rows, self._own_kw[:, slot].tolist(), self._shared_kw[:, slot].tolist(), strict=True
        ):
            if row in loaded and shared_kw < math.inf:
                share_kw, ends_s = watch.share_of(shared_kw).at(at_s)
                room[row] = (own_kw + share_kw) / (1.0 if row == TOTAL else self._kw_per_amp)
                until_s = min(until_s, ends_s)
        for name in weights.keys() & self._planned.keys():
            power_kw, kw_per_amp = self._planned[name]
            amps = float(power_kw[slot]) / (kw_per_amp or weights[name][TOTAL])
            for row in weights[name].keys() & room.keys():
                room[row] += amps * weights[name][row]
        return room, until_s

    def _while_there_kw(self, car: Car, plan_kwh: Vector) -> Vector:
        power_kw = np.zeros_like(plan_kwh)
        for span in from_slots(plan_kwh, self._edges_s, car.arrive.timestamp(), car.depart.timestamp()):
            power_kw[self._edges_s.searchsorted(span.start_s, "right") - 1] = max(span.power_kw, car.min_kw)
        return power_kw


def _nearby(power_kw: Vector) -> Vector:
    """The slots on either side, and the most that rounding a current up can add. It is linear."""
    return np.convolve(power_kw, (1.0, 1 / LEAST_AMPERES, 1.0))[1:-1]


def _ratio(part: Vector, whole: Vector) -> Vector:
    ratio: Vector = np.minimum(part / np.maximum(whole, 1e-9), 1.0)
    return ratio

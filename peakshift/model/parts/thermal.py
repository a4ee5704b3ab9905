"""A heated or cooled room or tank on the time grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.model.devices import Thermal
from peakshift.model.parts.part import (
    TOLERANCE_KWH,
    Choice,
    DispatchOrder,
    Piece,
    position,
    share_after,
    when,
)
from peakshift.model.parts.stores import Store
from peakshift.model.plans import DevicePlan
from peakshift.vectors import Vector

_PREHEAT_HOURS = 12
"""For this long before it is due, a tank may be heated to its legionella temperature."""


@dataclass(frozen=True, eq=False)
class ThermalStore(Store[Thermal]):
    """A store whose level is a temperature. With no planning a thermostat holds the middle of its band.

    Power always raises the level, so cooling has a negative `unit`. Its device's band is the one in force.
    """

    @property
    def has_choices(self) -> bool:
        return False

    @property
    def turn(self) -> DispatchOrder:
        return DispatchOrder.TAKES_ITS_NEED

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        return self._walk(((self.low + self.high) / 2).tolist(), (), absolute=True)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        confined = replace(self, most_kwh=np.clip(room_kwh, self.least_kwh, self.most_kwh))
        plan = confined.unplanned(room_kwh, room_kwh, followable=True).plan
        return self._costed(self._plan(plan.plan_kwh, self._levels(plan)), ())

    def _shortfall_kwh(self, shown: Vector) -> float:
        device = self.device
        missed_kwh = ((device.max_c if device.cooling else device.min_c) - shown) / self.unit
        final_kwh = 0.0 if device.final_c is None else (device.final_c - float(shown[-1])) / self.unit
        return max(float(missed_kwh.max(initial=0, where=self.most_kwh > 0)), final_kwh)

    def _hard_limits(self, high: Vector) -> tuple[Vector, Vector]:
        return np.full(len(high), -np.inf), high

    def warning(self, plan: DevicePlan, grid: TimeGrid) -> str | None:
        device = self.device
        level = self.zero + self.unit * self._levels(plan)
        outside = np.maximum(device.min_c - level, level - device.max_c) * (self.most_kwh > 0)
        slot = int(outside.argmax())
        if outside[slot] / abs(self.unit) > TOLERANCE_KWH:
            side = "below min_c" if level[slot] < device.min_c[slot] else "above max_c"
            side = "below legionella_c" if level[slot] < device.min_c[slot] == device.legionella_c else side
            stuck = outside[-1] / abs(self.unit) > TOLERANCE_KWH
            outlook = "is still outside its band at the end" if stuck else "returns as fast as it can"
            return f"is up to {outside[slot]:.3g} °C {side}, {when(grid, slot + 1)}, and {outlook}"
        side = "above" if device.cooling else "below"
        return f"can only reach {level[-1]:.3g} °C by the end, {side} final_c" if plan.shortfall_kwh else None


def thermal_part(thermal: Thermal, grid: TimeGrid) -> ThermalStore:
    store = _store(thermal, grid)
    if thermal.legionella_c is None:
        return store
    due = math.inf if thermal.legionella_by is None else position(grid, thermal.legionella_by)
    low_c, high_c = _legionella_band(store, grid, thermal.legionella_c, due)
    return replace(
        store,
        device=replace(thermal, min_c=low_c, max_c=high_c),
        low=(low_c - store.zero) / store.unit,
        high=(high_c - store.zero) / store.unit,
    )


def _legionella_band(store: ThermalStore, grid: TimeGrid, hot_c: float, due: float) -> tuple[Vector, Vector]:
    """The band with a peak at the last slot's end that is in time, or else the first that can be that hot.

    A tank cannot be cooled, so after a peak its ceiling falls only as fast as it does.
    """
    thermal = store.device
    low_c, high_c = thermal.min_c.copy(), thermal.max_c.copy()
    # A device with a least power cannot stop on the dot.
    top_c = hot_c + thermal.min_kw * max(grid.slot_hours, thermal.min_run_minutes / 60) * store.unit
    hot, top = ((level_c - store.zero) / store.unit for level_c in (hot_c, top_c))
    peak = None
    if due <= grid.slots:
        level, reachable = store.initial, []
        for keep, drift, rise in zip(store.keep, store.drift, store.gain * store.most_kwh, strict=True):
            level = keep * level + drift + rise
            reachable.append(bool(level >= hot and rise))
        soonest = reachable.index(True) if any(reachable) else int((store.most_kwh > 0).argmax())
        peak = max(math.floor(due) - 1, soonest)
        first = max(peak - math.ceil(_PREHEAT_HOURS / grid.slot_hours), 0)
        high_c[first : peak + 1] = np.maximum(high_c[first : peak + 1], top_c)
        low_c[peak] = max(low_c[peak], hot_c)
    coasting = min(store.initial, top)
    for slot in range(grid.slots):
        coasting = top if slot == peak else store.keep[slot] * coasting + store.drift[slot]
        high_c[slot] = max(high_c[slot], min(store.zero + store.unit * coasting, top_c))
    return low_c, high_c


def _store(thermal: Thermal, grid: TimeGrid) -> ThermalStore:
    share = share_after(grid, thermal.not_before)
    keep, rise = thermal.response(share * grid.slot_hours)
    zero = float(thermal.min_c[-1] + thermal.max_c[-1]) / 2
    unit = float(rise[-1] * thermal.heat_per_kwh.mean())
    floor_c, ceiling_c = (thermal.max_c, thermal.min_c) if thermal.cooling else (thermal.min_c, thermal.max_c)
    return ThermalStore(
        thermal,
        (thermal.initial_c - zero) / unit,
        keep=np.maximum(keep, 1e-12),
        drift=((1 - keep) * (thermal.outdoor_c - zero) - rise * thermal.draw_kwh * share) / unit,
        gain=rise * thermal.heat_per_kwh / unit,
        drain=1.0,
        least_kwh=np.zeros(grid.slots),
        most_kwh=thermal.max_kw * grid.slot_hours * share,
        low=(floor_c - zero) / unit,
        high=(ceiling_c - zero) / unit,
        final=0.0 if thermal.final_c is None else (thermal.final_c - zero) / unit,
        unit=unit,
        zero=zero,
    )

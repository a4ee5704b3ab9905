"""A home battery on the time grid."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.model.devices import Battery
from peakshift.model.parts.part import Choice, DispatchOrder, Piece, share_after
from peakshift.model.parts.stores import Store
from peakshift.model.plans import DevicePlan
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class BatteryStore(Store[Battery]):
    """A store whose level is its charge. With no planning it serves its own home."""

    reserve: Vector = field(kw_only=True)
    """By slot, as wished, whatever has been conceded since."""

    turn = DispatchOrder.BALANCES_THE_REST

    @property
    def has_choices(self) -> bool:
        """Only a battery with losses can gain by charging and discharging at once."""
        return self.device.efficiency < 1

    @property
    def has_rules(self) -> bool:
        return self.device.never_from_grid or self.device.never_export or self.device.never_feed_car

    def priced(self, cost_terms: CostTerms) -> Self:
        return replace(self, cost_terms=cost_terms, wear_per_kwh=self.device.wear_per_kwh)

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        return self.follow(-others_kwh)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        """It stays as full as it can, to cover what is above the limit."""
        return replace(self, most_kwh=np.clip(room_kwh, 0, self.most_kwh)).follow(
            np.minimum(room_kwh, self.most_kwh)
        )

    def _shortfall_kwh(self, shown: Vector) -> float:
        return max(_final_kwh(self.device), float(self.reserve[-1])) - float(shown[-1])

    def _hard_limits(self, high: Vector) -> tuple[Vector, Vector]:
        floor = np.minimum(self.reserve, self.initial)
        return floor, np.maximum(high, self.initial)

    def warning(self, plan: DevicePlan, grid: TimeGrid) -> str | None:
        device = self.device
        level = self.zero + self.unit * self._levels(plan)
        if plan.shortfall_kwh:
            return f"is {plan.shortfall_kwh:.3g} kWh short: it can only reach {level[-1]:.3g} kWh by the end"
        if device.min_kwh <= device.initial_kwh <= device.capacity_kwh:
            return None
        return f"starts at {device.initial_kwh:g} kWh, outside its limits, and returns as fast as it can"


def battery_part(battery: Battery, grid: TimeGrid) -> BatteryStore:
    most_kwh = battery.max_kw * grid.slot_hours * share_after(grid, battery.not_before)
    ones = np.ones(grid.slots)
    reserve = battery.min_kwh * ones
    for moment, min_kwh in battery.later_min_kwh:
        reserve[np.arange(grid.slots) >= grid.position(moment) - 1e-6] = min_kwh
    return BatteryStore(
        battery,
        battery.initial_kwh,
        keep=ones,
        drift=0 * ones,
        gain=battery.efficiency * ones,
        drain=1 / battery.efficiency,
        least_kwh=0.0 - most_kwh,
        most_kwh=most_kwh,
        low=reserve,
        reserve=reserve,
        high=battery.capacity_kwh * ones,
        final=_final_kwh(battery),
    )


def _final_kwh(battery: Battery) -> float:
    return min(battery.initial_kwh, battery.capacity_kwh) if battery.final_kwh is None else battery.final_kwh

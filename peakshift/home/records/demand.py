"""What a device asks of the live loop at one instant, and how it gives way."""

import math
from dataclasses import dataclass

from msgspec import Struct

from peakshift.allocation.signal import Steering
from peakshift.vectors import Vector

_LEAST_WEIGHT = 0.15
"""At first, the most urgent device gives way this much as fast as one that has all the time it needs."""
_PEAK_EXEMPT_URGENCY = 0.8
"""From this urgency on, a device does not give way merely to save money."""


@dataclass(frozen=True, eq=False)
class BilledMeter:
    """The meter at which this home's energy is billed, beside what the plan expected of it."""

    planned_kw: float
    noise_kw: float
    """A plan this near zero means zero."""
    zeroing_kw: float | None
    """On an own meter, the power at which the asking device would bring it to zero."""
    balance: float | None
    """On a shared one, the street's `Steering.balance`."""
    edges_s: Vector
    price: Vector
    export_price: Vector
    """These three run from the present slot on."""
    has_export_limit: bool


class Demand(Struct, frozen=True):
    wanted_kw: float
    lowest_kw: float
    """The furthest that it can be turned down: zero for a charger, and below that for a battery."""
    highest_kw: float
    least_kw: float = 0.0
    """Under this it can only be off."""
    urgency: float = 0.0
    """From 0, with time to spare, to 1, with none."""
    would_take_kw: float = 0.0
    """What it could use now, whatever its plan, should power be on offer only now."""

    def eased_kw(self, steering: Steering) -> float:
        """Its power under the street's signal, as if it had no least power."""
        # A slight overload is left to those with time to spare, but a grave one cannot wait for them.
        weight = 1 - (1 - _LEAST_WEIGHT) * self.urgency / (1 + steering.import_level)
        peak_weight = max(1 - self.urgency / _PEAK_EXEMPT_URGENCY, 0.0)
        pressure = steering.import_level * weight + steering.peak_level * peak_weight
        power_kw = self.wanted_kw
        # Charging stops before a battery gives anything out, and it gives out only under real pressure.
        if pressure and power_kw > self.lowest_kw:
            given_kw = min(power_kw, 0.0)
            more_kw = (given_kw - self.lowest_kw) * -math.expm1(-pressure / 2)
            power_kw = max(power_kw, 0.0) * math.exp(-pressure) + given_kw - max(more_kw, 0.0)
        if steering.export_level and self.lowest_kw < 0:
            power_kw += (self.highest_kw - power_kw) * -math.expm1(-steering.export_level)
        return power_kw


def shed(demands: list[Demand], powers_kw: list[float], excess_kw: float, *, may_give: bool) -> None:
    """Take this much off the powers, from the least urgent first. Batteries then give if they `may_give`."""
    order = sorted(range(len(demands)), key=lambda index: demands[index].urgency)
    for floor_kw in (0.0, -math.inf) if may_give else (0.0,):
        for index in order:
            demand, before_kw = demands[index], powers_kw[index]
            if excess_kw <= 1e-9:
                return
            power_kw = min(before_kw, max(before_kw - excess_kw, demand.lowest_kw, floor_kw))
            if 0 < power_kw < demand.least_kw - 1e-9:
                power_kw = 0.0
            powers_kw[index] = power_kw
            excess_kw -= before_kw - power_kw

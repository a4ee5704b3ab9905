"""A car's stay as a part of its home's model."""

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.model.devices import Car
from peakshift.model.parts.charging import Charge, fill_in_order
from peakshift.model.parts.on_slots import reachable_kwh
from peakshift.model.parts.part import MARGIN_KWH, TOLERANCE_KWH, position


def car_part(car: Car, grid: TimeGrid) -> Charge:
    arrive, depart = max(position(grid, car.arrive), 0), position(grid, car.depart)
    hours = grid.cover(arrive, depart) * grid.slot_hours
    later_hours = max(depart - max(arrive, grid.slots), 0) * grid.slot_hours if car.defer else 0.0
    most_kwh, stay_hours = car.max_kw * hours, float(hours.sum())
    final_deficit_kwh = car.energy_kwh - car.max_kw * later_hours
    share = stay_hours / (stay_hours + later_hours) if later_hours else 1.0
    energy_kwh = min(car.energy_kwh * share, float(most_kwh.sum()))
    inside = "" if position(grid, car.arrive) >= 0 and depart <= grid.slots else " within the horizon"
    obstacle = f"its stay of {stay_hours:.3g} h{inside} holds only {most_kwh.sum():.3g} kWh at max_kw"
    on_kwh = car.min_kw * hours if car.min_kw and energy_kwh > 0 else None
    if on_kwh is not None:
        below, above = reachable_kwh(on_kwh, most_kwh, energy_kwh)
        if below < energy_kwh - MARGIN_KWH:
            # A share that is rounded down must not leave more than the rest of the stay can hold.
            energy_kwh = above if below < final_deficit_kwh and above <= car.energy_kwh else below
            obstacle = "the rest is too little for one more slot at min_kw"
    urgent_kwh = None
    if car.at_once_kwh > TOLERANCE_KWH:
        # Whole slots, since a slot's energy is drawn evenly and a part of one would not be at full power.
        urgent_kwh = fill_in_order(most_kwh * (fill_in_order(most_kwh, car.at_once_kwh) > 0), car.energy_kwh)
        energy_kwh = max(energy_kwh, float(urgent_kwh.sum())) if on_kwh is None else energy_kwh
    return Charge(
        car.name,
        car.kind,
        np.zeros(grid.slots),
        most_kwh,
        energy_kwh,
        on_kwh,
        final_deficit_kwh,
        obstacle,
        depart,
        urgent_kwh=urgent_kwh,
    )

"""A heater with a least power, one slot of which would heat by more than its band is wide.

It is planned as if it could run at any power. A thermostat then turns that plan into runs that are shorter
than a slot, keep the band, and draw each slot's energy in that slot as nearly as they can.
"""

import math
from dataclasses import replace

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.grid import TimeGrid
from peakshift.home.records.schedule import PowerSchedule, Span
from peakshift.model.devices import Thermal
from peakshift.model.plans import DevicePlan

_LEAST_KWH = 1e-5
_STEP_S = 30.0
_LEAST_S = 300.0
"""Only the band's edge ends a shorter run or rest, which spares the relay."""


def pulsed(heater: Thermal, grid: TimeGrid) -> Thermal:
    """The heater to plan. It is unchanged if whole slots keep its band, or its shortest run cannot."""
    hourly_c = heater.min_kw * heater.cop / heater.capacity_kwh_per_c
    least_hours = heater.min_run_minutes / 60
    whole_hours = grid.slot_hours * max(math.ceil(least_hours / grid.slot_hours - 1e-9), 1)
    band_c = heater.max_c - heater.min_c
    is_helped = (hourly_c * whole_hours > band_c) & (hourly_c * max(least_hours, _STEP_S / 3600) < band_c)
    return replace(heater, min_kw=0.0, pulse_kw=heater.min_kw) if is_helped.any() else heater


def pulses(heater: Thermal, plan: DevicePlan, grid: TimeGrid, first_s: float) -> PowerSchedule:
    """The runs that follow the plan for a `pulsed` heater. Levels are signed so that power raises them."""
    assert plan.level is not None
    sign = -1.0 if heater.cooling else 1.0
    lows, highs = np.sort(sign * np.array([heater.min_c, heater.max_c]), axis=0).tolist()
    level = aim = sign * heater.initial_c
    is_on = heater.switch is not None and heater.switch.on
    since_s = heater.switch.since.timestamp() if heater.switch else -math.inf
    least_run_s = 60 * heater.min_run_minutes
    spans: PowerSchedule = []
    edges = np.maximum(edges_s(grid), first_s).tolist()
    barred = np.flatnonzero((plan.plan_kwh < _LEAST_KWH) & heater.keeps_to_slots).tolist()
    for slot in range(grid.slots):
        start_s, end_s = edges[slot : slot + 2]
        if end_s - start_s < 1:
            continue
        aims = aim, sign * float(plan.level[slot])
        aim, low, high = aims[1], min(lows[slot], *aims), max(highs[slot], *aims)
        power_kw = max(heater.pulse_kw, float(plan.plan_kwh[slot]) * 3600 / (end_s - start_s))
        times_s = np.linspace(start_s, end_s, math.ceil((end_s - start_s) / _STEP_S) + 1).tolist()
        step_s = times_s[1] - start_s
        drift, warmed, kept = (
            sign * heater.temperature_after(sign * start, kw, step_s / 3600, slot, grid.slot_hours)
            for start, kw in ((0.0, 0.0), (0.0, power_kw), (1.0, 0.0))
        )
        rise, keep = warmed - drift, kept - drift
        steps = len(times_s) - 1
        stops_s = next((edges[each] for each in barred if each >= slot), math.inf)
        for step, at_s in enumerate(times_s[:-1]):
            idle, lasted_s, left = keep * level + drift, at_s - since_s, steps - step
            # How many steps of running it takes to end the slot at the plan's level.
            owed = (aim - level - left * (idle - level)) / rise
            run_s = step_s if is_on else max(least_run_s, step_s)
            is_too_warm = idle + rise + (run_s / step_s - 1) * max(idle + rise - level, 0.0) > high
            spare_s = stops_s - at_s - run_s
            if spare_s < -1e-3:
                runs = False
            elif is_on and lasted_s < least_run_s:
                runs = True
            elif is_too_warm or idle < low:
                runs = not is_too_warm
            elif lasted_s < _LEAST_S:
                runs = is_on
            else:
                runs = owed > (0.5 if is_on or spare_s < step_s else left - 0.5)
            if runs != is_on:
                is_on, since_s = runs, at_s
            level = idle + rise * runs
            if runs:
                goes_on = spans and (spans[-1].end_s, spans[-1].power_kw) == (at_s, power_kw)
                spans.append(Span(spans.pop().start_s if goes_on else at_s, times_s[step + 1], power_kw))
    return spans

"""From the readings of the whole home to its measured load and solar output.

A power holds until the next reading. What holds of a meter's is the part that is no device's, since the
devices may switch in between.
"""

import math

from peakshift.clock.local import edges_s, overlap_s
from peakshift.clock.wall import DAY_S
from peakshift.grid import TimeGrid
from peakshift.home.devices import daily
from peakshift.home.records.entries import FLEXIBLE, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import energy_kwh
from peakshift.home.records.usage import LONGEST_GAP_S, Usage, enter
from peakshift.model.home import Home
from peakshift.vectors import Vector

_MOST_KW = 1e3
_NOISE_KW = 0.05
_DEVICE_METER_S = 300.0
"""A device's own `power_kw` outranks its plan for this long."""


def held(ledger: Records, name: str, at_s: float) -> Reading | None:
    """The home's reading of this name, if it still holds at that instant."""
    reading = ledger.reading(None, name)
    return reading if reading and at_s < _holds_until_s(reading) else None


def _holds_until_s(reading: Reading) -> float:
    if reading.lost or reading.at_s is None:
        return -math.inf
    return reading.at_s + (reading.fresh_s if reading.is_at_rest else LONGEST_GAP_S)


def enter_powers(ledger: Records, usage: Usage, grid: TimeGrid, assumed_solar_kwh: Vector | None) -> None:
    """Enter the powers that have held since the last call. Call it before any of them changes.

    `assumed_solar_kwh` stands in for a solar sensor, on the horizon `grid`.
    """
    first_s = usage.at_s
    now_s = ledger.at_s
    if first_s is None and not ledger.readings:
        return
    usage.at_s = now_s
    if first_s is None or first_s >= now_s:
        return
    first_s = max(first_s, now_s - DAY_S)  # no reading holds for longer
    solar = held(ledger, "solar_kw", first_s)
    if solar:
        enter(usage.solar_cells, first_s, min(now_s, _holds_until_s(solar)), solar.number)
    if load := held(ledger, "load_kw", first_s):
        enter(usage.cells, first_s, min(now_s, _holds_until_s(load)), load.number)
    elif (meter := held(ledger, "meter_kw", first_s)) and usage.other_kw is not None:
        last_s = min(now_s, _holds_until_s(meter))
        if solar:
            enter(usage.cells, first_s, last_s, usage.other_kw + solar.number)
            return
        # The panels gave at least what was left over, and the load is what makes up the meter's figure.
        solar_kw = max(_mean_kw(assumed_solar_kwh, grid, first_s, last_s), -usage.other_kw)
        enter(usage.cells, first_s, last_s, usage.other_kw + solar_kw)
        if solar_kw > 0 or usage.solar_cells:
            enter(usage.solar_cells, first_s, last_s, solar_kw)


def take_meter_power(reading: Reading, ledger: Records, usage: Usage, usual: Home) -> None:
    """Take the devices out of a `meter_kw` that has just come."""
    now_s = ledger.at_s
    other_kw = reading.number - _flexible_kw(ledger, usual, now_s, now_s + 1)
    doubtful_kw = 0.0
    for device in usual.devices:
        own = ledger.reading(device.name, "power_kw")
        if own and not own.lost and now_s - (own.at_s or 0) <= _DEVICE_METER_S:
            other_kw -= own.number
            continue
        told_kw = ledger.commanded_kw(device.name)
        other_kw -= told_kw
        doubtful_kw += told_kw if daily(device).has_runs else 0.0
    usage.other_kw = other_kw
    # A full car draws less than it is told, and that must not be learnt as sunshine.
    if other_kw < 0 <= other_kw + doubtful_kw:
        solar = held(ledger, "solar_kw", now_s)
        sunshine_kw = solar.number if solar else 3 * _mean_kw(usual.pv_kwh, usual.grid, now_s, now_s + 1)
        if other_kw + sunshine_kw < -_NOISE_KW:
            usage.other_kw = None


def take_meter_count(reading: Reading, before: Reading, ledger: Records, usage: Usage, usual: Home) -> None:
    """Learn the load from the time between two values of an import counter."""
    first_s = before.at_s or 0.0
    last_s = ledger.at_s
    if before.lost or before.value is None or not 0 < last_s - first_s <= LONGEST_GAP_S:
        return
    if held(ledger, "load_kw", first_s) or held(ledger, "meter_kw", first_s):
        return
    hours = (last_s - first_s) / 3600
    load_kw = (reading.number - before.number) / hours
    if not 0 <= load_kw <= _MOST_KW:  # the counter was reset or replaced
        return
    load_kw += _mean_kw(usual.pv_kwh, usual.grid, first_s, last_s)
    load_kw -= sum(energy_kwh(ledger.schedule(each.name), first_s, last_s) for each in usual.devices) / hours
    load_kw -= _flexible_kw(ledger, usual, first_s, last_s)
    enter(usage.cells, first_s, last_s, load_kw)


def _flexible_kw(ledger: Records, usual: Home, first_s: float, last_s: float) -> float:
    if usual.flexible is None:
        return 0.0
    moved_kw = energy_kwh(ledger.schedule(FLEXIBLE), first_s, last_s) * 3600 / (last_s - first_s)
    return _mean_kw(usual.flexible.start().net_kwh, usual.grid, first_s, last_s) + moved_kw


def _mean_kw(slots_kwh: Vector | None, grid: TimeGrid, first_s: float, last_s: float) -> float:
    if slots_kwh is None:
        return 0.0
    shares = overlap_s(edges_s(grid), first_s, last_s) / (last_s - first_s)
    return float(shares @ slots_kwh) / grid.slot_hours

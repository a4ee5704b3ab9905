"""The plausible range of each quantity that describes a home, for files, forms, wishes and readings alike.

A value outside it is far more likely a slip of the unit or the decimal mark than a fact. A device or a home
that says `large = true` means its values, and is held only to what the arithmetic can take.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct

from peakshift.errors import InputError, shown
from peakshift.grid import MINUTES_PER_DAY
from peakshift.model.devices import Battery, Car, Device, Thermal
from peakshift.model.home import Home

PER_DAY = "kWh a day"
"""The unit in which a series of energies by slot is judged."""
INSIST = "or add large = true if it is meant"
_WARMEST_ROOM_C = 35
MOST_PACKS = 1.25
"""Losses and a warming battery make a car take some more than it holds."""
MOST_FULL = 1.2
"""A battery's own count of its charge may be above its rating."""
_THOUSANDTHS = {"kW": "watts", "kWh": "Wh", "kW per °C": "W per °C"}


class PlausibleRange(Struct, frozen=True):
    least: float
    most: float
    unit: str


def _ranges(least: float, most: float, unit: str, *keys: str) -> dict[str, PlausibleRange]:
    return dict.fromkeys(keys, PlausibleRange(least, most, unit))


_HEATER = {
    **_ranges(0, 100, "kW", "max_kw", "min_kw"),
    **_ranges(0.5, 10, "", "cop"),
    **_ranges(-60, 55, "°C", "outdoor_c"),
    **_ranges(0, 10, "kW per °C", "loss_kw_per_c"),
    **_ranges(-500, 500, PER_DAY, "draw_kwh"),
}
RANGES = {
    "home": {
        **_ranges(-500, 500, PER_DAY, "fixed_kwh"),
        **_ranges(0, 600, PER_DAY, "pv_kwh"),
        **_ranges(0, 100, "kW", "peak_kw"),
        **_ranges(0, 250, "kW", "import_limit_kw", "export_limit_kw"),
    },
    "ev": {
        **_ranges(0, 50, "kW", "max_kw", "min_kw"),
        **_ranges(0, 250, "kWh", "energy_kwh", "at_once_kwh", "capacity_kwh"),
        **_ranges(10, 100, "%", "target_percent"),
    },
    "battery": {
        **_ranges(0, 100, "kW", "max_kw"),
        **_ranges(0, 250, "kWh", "capacity_kwh", "min_kwh", "initial_kwh", "final_kwh"),
        **_ranges(0.5, 1, "", "efficiency"),
    },
    "appliance": {**_ranges(0, 25, "kW", "power_kw"), **_ranges(5, MINUTES_PER_DAY, "minutes", "minutes")},
    "room": {
        **_HEATER,
        **_ranges(5, _WARMEST_ROOM_C, "°C", "min_c", "max_c"),
        **_ranges(0.002, 10, "kW per °C", "loss_kw_per_c"),
        **_ranges(0, 500, "kWh per °C", "capacity_kwh_per_c"),
    },
    "tank": {
        **_HEATER,
        **_ranges(5, 95, "°C", "min_c", "max_c"),
        **_ranges(0, 25, "kWh per °C", "capacity_kwh_per_c"),
    },
}
"""By what is described, and then by the file's key."""


def subject_of(device: Device) -> str:
    if isinstance(device, Thermal):
        return "tank" if device.max_c.max() > _WARMEST_ROOM_C else "room"
    return device.kind


def unlikely(subject: str, key: str, value: float, where: str) -> InputError | None:
    """The error for a value outside its range. `where` ends with the field that gave it."""
    usual = RANGES[subject][key]
    if usual.least <= value <= usual.most:
        return None
    stated = f"is {value:g} {usual.unit}".strip()
    if (small := _THOUSANDTHS.get(usual.unit)) and 0.1 <= value / 1000 <= usual.most:
        fix = f"write {value / 1000:g} if that was in {small}, {INSIST}"
        return InputError(where, f"{stated}, which looks like {small}", fix)
    span = f"{usual.least:g} to {usual.most:g} {usual.unit}".strip()
    return InputError(where, f"{stated}, which is unlikely", f"give {span}, {INSIST}")


def check_plausible(device: Device, key: str, value: float, where: str) -> None:
    """Raises `InputError` for a wish or a reading that is unlikely of this device."""
    if not device.large and (error := unlikely(subject_of(device), key, value, where)):
        raise error


def unlikely_values(home: Home, where: str) -> list[InputError]:
    """An error for each unlikely value. An agent raises it, and a scenario warns."""
    slots_a_day = MINUTES_PER_DAY / home.grid.slot_minutes
    found = [] if home.large else list(_of("home", [home], slots_a_day, where))
    for device in home.devices:
        if not device.large:
            holders: list[object] = [device, device.pack] if isinstance(device, Car) else [device]
            own = f"{where}: device {shown(device.name)}"
            found += list(_of(subject_of(device), holders, slots_a_day, own)) or [
                InputError(f"{own}: {key}", problem, f"{fix}, {INSIST}")
                for key, problem, fix in _at_odds(device, home.grid.slot_hours)
            ]
    return found


def _at_odds(device: Device, slot_hours: float) -> Iterator[tuple[str, str, str]]:
    """The key, the problem and the fix of each value that is in range, but not with the device's others."""
    if isinstance(device, Car) and (pack := device.pack):
        if device.energy_kwh > MOST_PACKS * pack.capacity_kwh:
            problem = f"is {device.energy_kwh:g} kWh, but the car holds only {pack.capacity_kwh:g}"
            yield "energy_kwh", problem, "give less, or correct capacity_kwh"
        if 0 < pack.min_percent < 1:
            problem = f"is {pack.min_percent:g} %, which looks like a fraction"
            yield "min_percent", problem, f"write {100 * pack.min_percent:g}"
    elif isinstance(device, Battery) and device.initial_kwh > MOST_FULL * device.capacity_kwh:
        problem = f"is {device.initial_kwh:g} kWh, but the battery holds only {device.capacity_kwh:g}"
        yield "initial_kwh", problem, "give it in kWh and not in %"
    elif isinstance(device, Thermal) and subject_of(device) == "tank":
        most_kwh = device.max_kw * float(device.cop.mean()) * 24
        if device.draw_kwh.mean() / slot_hours * 24 > most_kwh:
            problem = f"is more than the {most_kwh:.3g} kWh that it can heat in a day"
            yield "draw_kwh", problem, "give it in kWh, of which 30 litres take about 1"


def _of(subject: str, holders: list[object], slots_a_day: float, where: str) -> Iterator[InputError]:
    for key, usual in RANGES[subject].items():
        value: Any = next(
            (found for each in holders if (found := getattr(each, key, None)) is not None), None
        )
        if isinstance(value, np.ndarray) and usual.unit == PER_DAY:
            value = value.mean() * slots_a_day
        elif isinstance(value, np.ndarray):
            value = value.min() if value.min() < usual.least else value.max()
        if value not in (None, np.inf) and (error := unlikely(subject, key, value, f"{where}: {key}")):
            yield error

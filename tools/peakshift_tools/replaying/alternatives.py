"""The simple ways to run a street. In each, a battery serves its own home and a thermostat heats."""

from collections.abc import Callable

import numpy as np

from peakshift.model.devices import Battery, Thermal
from peakshift.vectors import Vector
from peakshift_tools.replaying.figures import StreetUse
from peakshift_tools.replaying.hardware import thermostat_kw
from peakshift_tools.replaying.jobs import LaidStay, devices_of, fixed_kwh, runs_of, stays_of
from peakshift_tools.replaying.recording import Recording


def unplanned(recording: Recording) -> StreetUse:
    """Everything starts as soon as it can, at full power."""
    return _each_alone(recording, lambda stay: _fill(stay, np.arange(len(stay.most_kwh))))


def cheapest_hours(recording: Recording) -> StreetUse:
    """Each car and appliance takes the cheapest slots of its window, as a planner for one home does."""
    price = recording.tariff.c[recording.replayed]
    return _each_alone(recording, lambda stay: _fill(stay, price[stay.slots].argsort(kind="stable")), price)


def steady(recording: Recording) -> StreetUse:
    """Each car spreads its need evenly over its stay."""
    return _each_alone(recording, lambda stay: stay.most_kwh * min(stay.energy_kwh / stay.most_kwh.sum(), 1))


def load_balancer(recording: Recording) -> StreetUse:
    """Cars charge as soon as they can, and share equally what the limit leaves."""
    net_kwh = _without_cars(recording, None)
    hours = recording.grid.slot_hours
    room_kwh = recording.supply.limit_kw[recording.replayed] * hours - net_kwh.sum(axis=0)
    home_kwh = [home.limits.get("import_limit_kw", np.inf) * hours for home in recording.homes]
    stays = stays_of(recording)
    left_kwh = np.array([stay.energy_kwh for stay in stays])
    present: list[list[int]] = [[] for _ in room_kwh]
    for index, stay in enumerate(stays):
        for cars in present[stay.slots]:
            cars.append(index)
    for slot, cars in enumerate(present):
        rows = [stays[car].row for car in cars]
        most_kwh = [stays[car].most_kwh[slot - stays[car].slots.start] for car in cars]
        at_home_kwh = [max(home_kwh[row] - net_kwh[row, slot], 0.0) for row in rows]
        given_kwh = _share_equally(
            np.minimum(np.minimum(most_kwh, at_home_kwh), left_kwh[cars]), room_kwh[slot]
        )
        left_kwh[cars] -= given_kwh
        np.add.at(net_kwh[:, slot], np.array(rows, dtype=int), given_kwh)
    return _with_batteries(recording, net_kwh, float(left_kwh.sum()))


def _share_equally(wanted_kwh: Vector, room_kwh: float) -> Vector:
    """Everyone gets the same, or what they want if that is less."""
    if wanted_kwh.sum() <= room_kwh or not len(wanted_kwh):
        return wanted_kwh
    levels = np.concatenate([[0.0], np.sort(wanted_kwh)])
    totals = np.minimum.outer(levels, wanted_kwh).sum(axis=1)
    given_kwh: Vector = np.minimum(wanted_kwh, np.interp(room_kwh, totals, levels))
    return given_kwh


def _fill(stay: LaidStay, order: np.ndarray[tuple[int, ...], np.dtype[np.intp]]) -> Vector:
    drawn_kwh = np.zeros_like(stay.most_kwh)
    most_kwh = stay.most_kwh[order]
    drawn_kwh[order] = (stay.energy_kwh - (most_kwh.cumsum() - most_kwh)).clip(0, most_kwh)
    return drawn_kwh


def _each_alone(
    recording: Recording, charge: Callable[[LaidStay], Vector], price: Vector | None = None
) -> StreetUse:
    net_kwh = _without_cars(recording, price)
    unmet_kwh = 0.0
    for stay in stays_of(recording):
        drawn_kwh = charge(stay)
        net_kwh[stay.row, stay.slots] += drawn_kwh
        unmet_kwh += stay.energy_kwh - float(drawn_kwh.sum())
    return _with_batteries(recording, net_kwh, unmet_kwh)


def _without_cars(recording: Recording, price: Vector | None) -> Vector:
    """With a `price`, appliances start when that is cheapest."""
    net_kwh = fixed_kwh(recording)
    for run in runs_of(recording):
        choice = 0 if price is None else int((run.options_kwh @ price[run.slots]).round(9).argmin())
        net_kwh[run.row, run.slots] += run.options_kwh[choice]
    hours = recording.grid.slot_hours
    for row, thermal, _ in devices_of(recording, Thermal):
        temperature_c = thermal.initial_c
        for column, slot in enumerate(range(recording.history_slots, recording.grid.slots)):
            power_kw = thermostat_kw(thermal, temperature_c, slot, hours)
            temperature_c = thermal.temperature_after(temperature_c, power_kw, hours, slot, hours)
            net_kwh[row, column] += power_kw * hours
    return net_kwh


def _with_batteries(recording: Recording, net_kwh: Vector, unmet_kwh: float) -> StreetUse:
    wear = 0.0
    for row, battery, _ in devices_of(recording, Battery):
        charge_kwh = battery.initial_kwh
        most_kwh = battery.max_kw * recording.grid.slot_hours
        for slot, draw_kwh in enumerate(net_kwh[row].tolist()):
            if draw_kwh > 0:
                given_kwh = min(draw_kwh, most_kwh, max(charge_kwh - battery.min_kwh, 0) * battery.efficiency)
                charge_kwh -= given_kwh / battery.efficiency
                net_kwh[row, slot] -= given_kwh
                wear += given_kwh * battery.wear_per_kwh
            else:
                room_kwh = max(battery.capacity_kwh - charge_kwh, 0) / battery.efficiency
                taken_kwh = min(-draw_kwh, most_kwh, room_kwh)
                charge_kwh += taken_kwh * battery.efficiency
                net_kwh[row, slot] += taken_kwh
    return StreetUse(net_kwh, unmet_kwh, wear)

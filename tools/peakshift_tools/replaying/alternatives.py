"""The simple ways to run a street. In each, a battery serves its own home and a thermostat heats."""

from collections.abc import Callable

import numpy as np

from peakshift.model.devices import Battery, Thermal
from peakshift.vectors import Vector
from peakshift_tools.replaying.figures import StreetUse
from peakshift_tools.replaying.hardware import thermostat_kw
from peakshift_tools.replaying.jobs import LaidStay, devices_of, runs_of, stays_of
from peakshift_tools.replaying.recording import Recording

_NOTHING = 1e-9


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


def load_balancer(recording: Recording, *, sees_batteries: bool = False) -> StreetUse:
    """Cars charge as soon as they can, and share equally what the street's limit and each fuse leave.

    If it `sees_batteries`, those serve their homes' other load first, and the cars get what is left then.
    """
    usage = _without_cars(recording, None)
    if sees_batteries:
        _add_batteries(usage)
    stays = stays_of(recording)
    room, weights = _room_for_cars(usage, stays)
    left_kwh = np.array([stay.energy_kwh for stay in stays])
    given_kwh = [np.zeros_like(stay.most_kwh) for stay in stays]
    present: list[list[tuple[int, int]]] = [[] for _ in room.T]
    for car, stay in enumerate(stays):
        for offset, listed in enumerate(present[stay.slots]):
            listed.append((car, offset))
    for slot, listed in enumerate(present):
        if listed := [(car, offset) for car, offset in listed if left_kwh[car] > _NOTHING]:
            cars = [car for car, _ in listed]
            wanted_kwh = np.minimum([stays[car].most_kwh[offset] for car, offset in listed], left_kwh[cars])
            shares_kwh = _share_equally(wanted_kwh, weights[:, cars], room[:, slot])
            left_kwh[cars] -= shares_kwh
            for (car, offset), share_kwh in zip(listed, shares_kwh.tolist(), strict=True):
                given_kwh[car][offset] = share_kwh
    for stay, drawn_kwh in zip(stays, given_kwh, strict=True):
        _add_stay(usage, stay, drawn_kwh)
    if not sees_batteries:
        _add_batteries(usage)
    return usage


def _room_for_cars(usage: StreetUse, stays: list[LaidStay]) -> tuple[Vector, Vector]:
    """A row for each limit: its room in each slot, and how much of that a kWh of each stay takes."""
    recording = usage.recording
    hours = recording.grid.slot_hours
    on_fuses = [recording.amps_per_kw(stay.car.placement, stay.car.phases) for stay in stays]
    room = [
        (recording.supply.limit_kw[recording.replayed] - usage.load_kw) * hours,
        *((recording.fuse_limits_amps - usage.fuse_amps) * hours),
    ]
    weights = [np.ones(len(stays)), *np.reshape(on_fuses, (len(stays), len(usage.fuse_amps))).T]
    for row, home in enumerate(recording.homes):
        if "import_limit_kw" in home.limits:
            room.append(home.limits["import_limit_kw"] * hours - usage.net_kwh[row])
            weights.append(np.array([float(stay.row == row) for stay in stays]))
    return np.array(room), np.array(weights)


def _share_equally(wanted_kwh: Vector, weights: Vector, room: Vector) -> Vector:
    """Max-min fairness by progressive filling: all rise together, until served or at a limit."""
    if (weights @ wanted_kwh <= room).all():
        return wanted_kwh
    given_kwh = np.zeros_like(wanted_kwh)
    while (rising := (wanted_kwh - given_kwh > _NOTHING) & ~weights[room <= _NOTHING].any(axis=0)).any():
        pace = weights @ rising
        step_kwh = min((wanted_kwh - given_kwh)[rising].min(), (room[pace > 0] / pace[pace > 0]).min())
        given_kwh += step_kwh * rising
        room = room - step_kwh * pace
    return given_kwh


def _fill(stay: LaidStay, order: np.ndarray[tuple[int, ...], np.dtype[np.intp]]) -> Vector:
    drawn_kwh = np.zeros_like(stay.most_kwh)
    most_kwh = stay.most_kwh[order]
    drawn_kwh[order] = (stay.energy_kwh - (most_kwh.cumsum() - most_kwh)).clip(0, most_kwh)
    return drawn_kwh


def _each_alone(
    recording: Recording, charge: Callable[[LaidStay], Vector], price: Vector | None = None
) -> StreetUse:
    usage = _without_cars(recording, price)
    for stay in stays_of(recording):
        _add_stay(usage, stay, charge(stay))
    _add_batteries(usage)
    return usage


def _add_stay(usage: StreetUse, stay: LaidStay, drawn_kwh: Vector) -> None:
    usage.add(stay.row, stay.car, drawn_kwh, stay.slots)
    usage.unmet_kwh[stay.row] += stay.energy_kwh - float(drawn_kwh.sum())


def _without_cars(recording: Recording, price: Vector | None) -> StreetUse:
    """With a `price`, appliances start when that is cheapest."""
    usage = StreetUse.of_homes(recording)
    for run in runs_of(recording):
        choice = 0 if price is None else int((run.options_kwh @ price[run.slots]).round(9).argmin())
        usage.add(run.row, run.appliance, run.options_kwh[choice], run.slots)
    hours = recording.grid.slot_hours
    for row, thermal, _ in devices_of(recording, Thermal):
        temperature_c = thermal.initial_c
        powers_kw = []
        for slot in range(recording.history_slots, recording.grid.slots):
            powers_kw.append(thermostat_kw(thermal, temperature_c, slot, hours))
            temperature_c = thermal.temperature_after(temperature_c, powers_kw[-1], hours, slot, hours)
        usage.add(row, thermal, np.array(powers_kw) * hours)
    return usage


def _add_batteries(usage: StreetUse) -> None:
    for row, battery, _ in devices_of(usage.recording, Battery):
        charge_kwh = battery.initial_kwh
        most_kwh = battery.max_kw * usage.recording.grid.slot_hours
        flows_kwh = []
        for draw_kwh in usage.net_kwh[row].tolist():
            if draw_kwh > 0:
                given_kwh = min(draw_kwh, most_kwh, max(charge_kwh - battery.min_kwh, 0) * battery.efficiency)
                charge_kwh -= given_kwh / battery.efficiency
                flows_kwh.append(-given_kwh)
                usage.wear[row] += given_kwh * battery.wear_per_kwh
            else:
                room_kwh = max(battery.capacity_kwh - charge_kwh, 0) / battery.efficiency
                flows_kwh.append(min(-draw_kwh, most_kwh, room_kwh))
                charge_kwh += flows_kwh[-1] * battery.efficiency
        usage.add(row, battery, np.array(flows_kwh))

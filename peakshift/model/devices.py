"""Devices as their owner describes them. Powers and a car's energy are measured at the home's supply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import ClassVar, NamedTuple, Self, get_args

import numpy as np

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.model.device_fields import (
    LEAST_AMPERES,
    MAX_KW,
    check_order,
    least_charging_kw,
    optional_time,
    read_least_power,
    read_legionella,
    read_period,
    read_phases,
    read_power,
)
from peakshift.site.wiring import NO_WIRING, ON_MAIN, PLACEMENT_FIELDS, Placement, Wiring, read_placement
from peakshift.vectors import MAX_KWH, Vector

MAX_DEVICES = 64
MOST_STAYS = 60
"""Of one car, to learn from. Habits change, so older ones are dropped."""
MAX_MINUTES = 14 * 24 * 60
LEAST_C, MOST_C = -100.0, 200.0

_CHARGING_EFFICIENCY = 0.9
"""A car's need is measured at the home's supply, and its state of charge in its own battery."""

_NOT_IN_FILES = (
    "kind",
    "name",
    "pack",
    "switch",
    "planned",
    "later_min_kwh",
    "placement",
    "wiring",
    "usual_depart",
    "risk",
    "pulse_kw",
    "keeps_to_slots",
    "whole_slots_from",
)

Period = tuple[datetime, datetime]


@dataclass(frozen=True)
class Switch:
    """Whether a device is running as a new plan takes over, and since when it has been on or off."""

    on: bool
    since: datetime


@dataclass(frozen=True)
class CarPack:
    """A car's own battery, and how full its owner wants it."""

    capacity_kwh: float
    target_percent: float
    min_percent: float = 0.0
    """The level to reach at once on plugging in, whatever the price."""

    def needed_kwh(self, charge_percent: float) -> float:
        return self._energy_kwh(self.target_percent - charge_percent)

    def at_once_kwh(self, charge_percent: float) -> float:
        return self._energy_kwh(self.min_percent - charge_percent)

    def _energy_kwh(self, percent: float) -> float:
        return max(percent, 0) / 100 * self.capacity_kwh / _CHARGING_EFFICIENCY


class PastStay(NamedTuple):
    device: str
    arrive_s: float
    depart_s: float
    energy_kwh: float
    driver: str = ""

    def is_of(self, device: str, driver: str) -> bool:
        """Whether it was the same car's: by the driver where both are known, and else by the bay."""
        return self.driver == driver if self.driver and driver else self.device == device


@dataclass(frozen=True, eq=False)
class Car:
    """One stay at a charger, which is off or draws between `min_kw` and `max_kw`."""

    kind: ClassVar[str] = "ev"
    name: str
    arrive: datetime
    depart: datetime
    energy_kwh: float
    """What it still needs at `arrive`, or at the horizon's start if that is later."""
    max_kw: float
    min_kw: float = 0.0
    defer: bool = False
    """A later horizon will follow: a stay that outlasts this one gets only its share of the energy now."""
    pack: CarPack | None = None
    """Only an agent's file gives it, so that a reading in percent can be used."""
    phases: int | None = None
    at_once_kwh: float = 0.0
    """The part of `energy_kwh` that it takes first and at full power, whatever the price."""
    large: bool = False
    """Its values are meant, even outside their plausible ranges."""
    switch: Switch | None = None
    placement: Placement = ON_MAIN
    wiring: Wiring = NO_WIRING
    """The street's, whose voltage turns a power into the current that its charger is told."""
    until_full: bool = False
    """An agent charges it until it takes no more, and `energy_kwh` and `usual_depart` are first guesses."""
    usual_depart: time | None = None
    earlier_stays: tuple[PastStay, ...] = ()
    risk: Callable[[Vector], Vector] | None = None
    """Where its stay is a guess: the chance that a kWh planned for each instant leaves it short."""

    @classmethod
    def read(
        cls, fields: Fields, grid: TimeGrid, stay: Period | None = None, default_kwh: float | None = None
    ) -> Self:
        """With a `stay`, the table need not have `arrive` and `depart`."""
        max_kw = read_power(fields, "max_kw")
        min_kw = fields.number("min_kw", 0, least=0)
        check_order(fields, "min_kw", min_kw, "max_kw", max_kw)
        return cls(
            fields.name("name"),
            *(stay or read_period(fields, "arrive", "depart")),
            energy_kwh=fields.number("energy_kwh", default_kwh, least=0, most=MAX_KWH),
            max_kw=max_kw,
            min_kw=min_kw,
            defer=fields.flag("defer"),
            phases=read_phases(fields),
            at_once_kwh=fields.number("at_once_kwh", 0, least=0, most=MAX_KWH),
            large=fields.flag("large"),
        )

    @property
    def kw_per_amp(self) -> float | None:
        """None if its phases are not known."""
        return None if self.phases is None else self.wiring.kw_per_amp(self.phases)

    def amperes(self, power_kw: float) -> int | None:
        """The whole current per phase for this power, or None if its phases are not known.

        It is rounded down, except that rated powers are round numbers: 11 kW stands for 16 A.
        """
        if self.phases is None:
            return None
        amperes = math.floor(power_kw / self.wiring.kw_per_amp(self.phases) + 0.15)
        return amperes if amperes >= LEAST_AMPERES else 0


@dataclass(frozen=True, eq=False)
class Battery:
    """A home battery. It loses the same share of energy on the way in and on the way out."""

    kind: ClassVar[str] = "battery"
    name: str
    capacity_kwh: float
    initial_kwh: float
    min_kwh: float
    max_kw: float
    efficiency: float
    final_kwh: float | None = None
    """The least that it ends with. By default `initial_kwh`, brought inside the limits."""
    not_before: datetime | None = None
    """The instant at which `initial_kwh` holds. Nothing is planned before it."""
    wear_per_kwh: float = 0.0
    """The cost of each kWh that it gives out."""
    never_from_grid: bool = False
    never_export: bool = False
    never_feed_car: bool = False
    later_min_kwh: tuple[tuple[datetime, float], ...] = ()
    """In order, each instant at which a wish ends, and what then replaces `min_kwh`."""
    large: bool = False
    """Its values are meant, even outside their plausible ranges."""
    phases: int | None = None
    placement: Placement = ON_MAIN

    @classmethod
    def read(cls, fields: Fields, grid: TimeGrid, *, starts_at_min: bool = False) -> Self:
        """With `starts_at_min`, the table need not have `initial_kwh`."""
        capacity = fields.number("capacity_kwh", above=0, most=MAX_KWH)
        least = fields.number("min_kwh", 0, least=0)
        check_order(fields, "min_kwh", least, "capacity_kwh", capacity)
        efficiency = fields.number("efficiency")
        if not 0.1 <= efficiency <= 1:
            raise fields.error(
                "efficiency", f"is {efficiency:g}", "write a share from 0.1 to 1, such as 0.95"
            )
        return cls(
            fields.name("name"),
            capacity_kwh=capacity,
            initial_kwh=fields.number("initial_kwh", least if starts_at_min else None, least=0, most=MAX_KWH),
            min_kwh=least,
            max_kw=read_power(fields, "max_kw"),
            efficiency=efficiency,
            final_kwh=fields.number("final_kwh", least=0, most=MAX_KWH) if "final_kwh" in fields else None,
            not_before=optional_time(fields, "not_before"),
            wear_per_kwh=fields.number("wear_per_kwh", 0, least=0, most=1e9),
            never_from_grid=fields.flag("never_from_grid"),
            never_export=fields.flag("never_export"),
            never_feed_car=fields.flag("never_feed_car"),
            large=fields.flag("large"),
        )


@dataclass(frozen=True, eq=False)
class Appliance:
    """One unbroken run at a steady power, somewhere between `earliest` and `latest`."""

    kind: ClassVar[str] = "appliance"
    name: str
    earliest: datetime
    latest: datetime
    minutes: float
    power_kw: float
    started: datetime | None = None
    """A start that has happened and cannot move. The plan holds the part of the run inside the horizon."""
    defer: bool = False
    """A later horizon will follow: a run that does not fit into this one may wait for it."""
    large: bool = False
    """Its values are meant, even outside their plausible ranges."""
    planned: datetime | None = None
    """Its start in the plan in force, from which it moves only for a gain worth having."""
    phases: int | None = None
    placement: Placement = ON_MAIN
    whole_slots_from: datetime | None = None
    """From then on, its plan holds its full power in every slot that the run touches."""

    @classmethod
    def read(cls, fields: Fields, grid: TimeGrid, window: Period | None = None) -> Self:
        """With a `window`, the table need not have `earliest` and `latest`."""
        return cls(
            fields.name("name"),
            *(window or read_period(fields, "earliest", "latest")),
            minutes=fields.number("minutes", least=0.01, most=MAX_MINUTES),
            power_kw=read_power(fields, "power_kw"),
            started=optional_time(fields, "started"),
            defer=fields.flag("defer"),
            large=fields.flag("large"),
        )


@dataclass(frozen=True, eq=False)
class Thermal:
    """A room or a tank as one store of heat: `C·dT/dt = cop·power − loss·(T − outdoor) − draw`."""

    kind: ClassVar[str] = "thermal"
    name: str
    min_c: Vector
    max_c: Vector
    """The comfort band, which holds at the end of each slot."""
    initial_c: float
    outdoor_c: Vector
    loss_kw_per_c: float
    capacity_kwh_per_c: float
    max_kw: float
    cop: Vector
    draw_kwh: Vector
    """Heat taken out in each whole slot, such as hot water. Negative for gains."""
    final_c: float | None = None
    """The least that it ends with. By default the middle of the band, or as near as it can get."""
    not_before: datetime | None = None
    """The instant at which `initial_c` holds. Nothing is planned before it."""
    min_kw: float = 0.0
    """It is off, or at this power or more."""
    min_run_minutes: float = 0.0
    on_off: bool = False
    """A relay switches it, so `min_kw` is `max_kw`."""
    pulse_kw: float = 0.0
    """The least power of one that is planned without it, and then run for parts of slots."""
    cooling: bool = False
    """Its power takes heat out, and `final_c` is the most that it ends with."""
    legionella_c: float | None = None
    legionella_by: datetime | None = None
    """When it is next to be at `legionella_c`. An instant that has passed means as soon as it can."""
    large: bool = False
    """Its values are meant, even outside their plausible ranges."""
    switch: Switch | None = None
    phases: int | None = None
    placement: Placement = ON_MAIN
    keeps_to_slots: bool = False
    """With `pulse_kw`: it may run only in the slots in which its plan draws."""

    @classmethod
    def read(cls, fields: Fields, grid: TimeGrid) -> Self:
        low, high, outdoor = (
            fields.series(key, grid.slots, least=LEAST_C, most=MOST_C)
            for key in ("min_c", "max_c", "outdoor_c")
        )
        worst = int((low - high).argmax())
        check_order(fields, "min_c", low[worst], "max_c", high[worst])
        max_kw = read_power(fields, "max_kw")
        legionella_c = read_legionella(fields)
        return cls(
            fields.name("name"),
            min_c=low,
            max_c=high,
            initial_c=fields.number("initial_c", float(low[0] + high[0]) / 2, least=LEAST_C, most=MOST_C),
            outdoor_c=outdoor,
            loss_kw_per_c=fields.number("loss_kw_per_c", least=0, most=MAX_KW),
            capacity_kwh_per_c=fields.number("capacity_kwh_per_c", least=1e-3, most=MAX_KW),
            max_kw=max_kw,
            cop=fields.series("cop", grid.slots, 1, least=0.1, most=20),
            draw_kwh=fields.series("draw_kwh", grid.slots, 0, least=-MAX_KWH, most=MAX_KWH),
            final_c=fields.number("final_c", least=LEAST_C, most=MOST_C) if "final_c" in fields else None,
            not_before=optional_time(fields, "not_before"),
            min_kw=read_least_power(fields, max_kw),
            min_run_minutes=fields.number("min_run_minutes", 0, least=0, most=24 * 60),
            on_off=fields.flag("on_off"),
            cooling=fields.flag("cooling"),
            legionella_c=legionella_c,
            legionella_by=(optional_time(fields, "legionella_by") or grid.end) if legionella_c else None,
            large=fields.flag("large"),
        )

    @property
    def heat_per_kwh(self) -> Vector:
        """By slot, the heat that a kWh of electricity adds. It is negative for cooling."""
        return -self.cop if self.cooling else self.cop

    def response(self, hours: Vector) -> tuple[Vector, Vector]:
        """The share of its lead over outdoors that survives so many hours, and °C per kWh of steady heat."""
        decay = np.maximum(self.loss_kw_per_c * hours / self.capacity_kwh_per_c, 1e-300)
        return np.exp(-decay), -np.expm1(-decay) / decay / self.capacity_kwh_per_c

    def temperature_after(
        self, start_c: float, power_kw: float, hours: float, slot: int, slot_hours: float
    ) -> float:
        """The temperature after running at a steady power for part of one slot."""
        keep, rise = self.response(np.array(hours))
        heat_kwh = (self.heat_per_kwh[slot] * power_kw - self.draw_kwh[slot] / slot_hours) * hours
        return float(self.outdoor_c[slot] + keep * (start_c - self.outdoor_c[slot]) + rise * heat_kwh)


Device = Car | Battery | Appliance | Thermal
"""Every kind. Add one here, and the type checker names each place that must learn of it."""

DeviceReader = Callable[[Fields, TimeGrid], Device]

_MODELS: dict[str, type[Device]] = {model.kind: model for model in get_args(Device)}


def read_model(fields: Fields) -> type[Device]:
    return _MODELS[fields.choice("kind", _MODELS)]


def read_device(fields: Fields, grid: TimeGrid) -> Device:
    """A device on one horizon, whose times have dates."""
    model = read_model(fields)
    allow_fields(fields, model)
    return model.read(fields, grid)


def connect(device: Device, fields: Fields, wiring: Wiring, home: Placement) -> Device:
    """A device that was read from this table, with its place in the street and what follows from that."""
    placement = read_placement(fields, wiring, home)
    phases = read_phases(fields)
    most = wiring.phases_on(len(placement.lines)) if placement.lines else 3
    if phases and phases > most:
        whose = "it" if "lines" in fields else "its home"
        raise fields.error(
            "phases",
            f"is {phases}, but {whose} is on {', '.join(placement.lines)} only",
            "list its three lines in `lines`, or write phases = 1",
        )
    if not isinstance(device, Car):
        return replace(
            device, placement=placement, phases=phases or (most if fields.raw.get("lines") else None)
        )
    # A car's phases may have been guessed from its power, and the lines know better.
    car = replace(
        device, placement=placement, wiring=wiring, phases=device.phases and min(device.phases, most)
    )
    if car.kw_per_amp is None:
        return car
    return replace(car, min_kw=max(car.min_kw, least_charging_kw(fields, car.max_kw, car.kw_per_amp)))


def read_devices(
    fields: Fields, grid: TimeGrid, read: DeviceReader, wiring: Wiring, home: Placement
) -> tuple[Device, ...]:
    """The `devices` of a home's table."""
    devices: dict[str, Device] = {}
    for table in fields.tables("devices"):
        name = table.name("name")
        if name in devices:
            raise table.error("name", f"{shown(name)} is used twice", "give each device its own name")
        if len(devices) == MAX_DEVICES:
            raise fields.error("devices", "lists too many devices", f"list at most {MAX_DEVICES}")
        named = Fields(table.raw, f"{fields.where}: device {shown(name)}")
        devices[name] = connect(read(named, grid), named, wiring, home)
    return tuple(devices.values())


def allow_fields(fields: Fields, model: type[Device], *extra: str) -> None:
    """Refuse any key that is neither a field of this kind of device nor one of `extra`."""
    keys = [key for key in model.__annotations__ if key not in _NOT_IN_FILES]
    fields.allow("kind", "name", *keys, *PLACEMENT_FIELDS, *extra)

"""The recording file: what happened in a street, and what its people wanted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from peakshift.clock.local import edges_s, parse_clock, read_window, read_zone
from peakshift.clock.profile import lay
from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.files import MAX_JSON_BYTES, parse_json, read_bytes, refuse_repeated_keys
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.model.device_fields import least_charging_kw, read_power
from peakshift.model.devices import Appliance, Car, Device, Thermal, allow_fields, connect, read_model
from peakshift.site.calendar import ROLLING_SLOT_MINUTES
from peakshift.site.contract import Contract, read_contract
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff, read_tariff
from peakshift.site.wiring import ON_MAIN, PLACEMENT_FIELDS, Fuse, Placement, Wiring, read_placement
from peakshift.vectors import MAX_KWH, Vector

FORMAT = 2

THERMAL_SERIES = ("min_c", "max_c", "outdoor_c", "cop", "draw_kwh")

_HIDDEN_FIELDS = ("vehicle", "earlier_stays")
"""A car's, which no agent's file has."""
_MOST_DAYS = 800
_MOST_HOMES = 1000
_HOME_LIMITS = ("import_limit_kw", "export_limit_kw")


@dataclass(frozen=True)
class RecordedJob:
    """A car's stay or an appliance's window, in seconds from 1970."""

    opens_s: float
    closes_s: float
    energy_kwh: float


@dataclass(frozen=True, eq=False)
class RecordedDevice:
    model: Device
    """As it truly is, so a car has its vehicle's phases and power.

    Its series lie on the recording's whole grid. A car's or an appliance's own times mean nothing.
    """
    jobs: tuple[RecordedJob, ...]
    table: dict[str, object]
    """Its fields without any job's, as an agent's file would give them."""
    has_vehicle: bool = False
    """The table describes only the charger."""
    earlier_stays: tuple[RecordedJob, ...] = ()


@dataclass(frozen=True, eq=False)
class RecordedHome:
    id: str
    load_kwh: Vector
    pv_kwh: Vector | None
    devices: tuple[RecordedDevice, ...]
    limits: dict[str, float]
    placement: Placement = ON_MAIN

    @property
    def net_kwh(self) -> Vector:
        return self.load_kwh if self.pv_kwh is None else self.load_kwh - self.pv_kwh


@dataclass(frozen=True, eq=False)
class Recording:
    """A checked recording. Every series lies on `grid`: first the history, then the days to replay."""

    source: str
    format: int
    document: dict[str, object]
    zone: tzinfo
    grid: TimeGrid
    history_slots: int
    tariff: Tariff
    contract: Contract
    supply: Supply
    homes: tuple[RecordedHome, ...]
    currency: str
    assumptions: tuple[str, ...]
    fuses: tuple[Fuse, ...]
    """None unless it says how the street is wired. All lines then carry the same."""
    fuse_limits_amps: Vector
    """By fuse and replayed slot."""

    def amps_per_kw(self, placement: Placement, phases: int | None = None) -> Vector:
        """The current that each kW of a load puts on each of `fuses`."""
        return _amps_per_kw(self.supply.wiring, placement, phases)[: len(self.fuses)]

    @property
    def has_limit(self) -> bool:
        limit_kw = self.supply.limit_kw[self.replayed]
        return bool(np.isfinite(limit_kw).any() or np.isfinite(self.fuse_limits_amps).any())

    @property
    def replayed(self) -> slice:
        return slice(self.history_slots, None)

    @property
    def edges_s(self) -> Vector:
        """Of the slots that are replayed."""
        return edges_s(self.grid)[self.replayed]

    @property
    def days(self) -> int:
        return round((self.grid.slots - self.history_slots) * self.grid.slot_minutes / MINUTES_PER_DAY)


_amps_per_kw = lru_cache(1024)(Wiring.amps_per_kw)

RecordingSource = Recording | dict[str, object] | str | PathLike[str]


def as_recording(source: RecordingSource) -> Recording:
    """Raises `InputError`."""
    if isinstance(source, Recording):
        return source
    if isinstance(source, dict):
        return _parse(Fields(source, "recording"))
    data = read_bytes(Path(source), MAX_JSON_BYTES)
    recording = _parse(Fields(parse_json(data, str(source)), str(source)))
    refuse_repeated_keys(data, str(source))
    return recording


def _parse(fields: Fields) -> Recording:
    version = fields.version(FORMAT)
    if "days" not in fields:
        raise fields.error("days", "is missing", "give a recording; a scenario is for `peakshift simulate`")
    fields.allow(
        "format", "start", "timezone", "slot_minutes", "days", "history_days", "tariff", "supply", "homes",
        "currency", "assumptions",
    )  # fmt: skip
    slot_minutes = fields.number("slot_minutes")
    if slot_minutes not in ROLLING_SLOT_MINUTES:
        raise fields.error("slot_minutes", f"is {slot_minutes:g}", "use 5, 10, 15, 20, 30 or 60")
    zone = read_zone(fields, "timezone")
    start = fields.time("start")
    local = start.astimezone(zone)
    if (local.minute + local.second / 60) % slot_minutes or start.year < 1971:
        raise fields.error("start", f"is {local.isoformat()}", "start on the hour, in 1971 or later")
    day_slots = round(MINUTES_PER_DAY / slot_minutes)
    history_days = fields.integer("history_days", 0, most=_MOST_DAYS)
    days = fields.integer("days", least=1, most=_MOST_DAYS)
    first = datetime.fromtimestamp(start.timestamp() - timedelta(days=history_days).total_seconds(), zone)
    grid = TimeGrid(first, slot_minutes, (history_days + days) * day_slots)
    tariff = read_tariff(fields.table("tariff"), grid.slots, has_supply=True)
    for key in "ab":
        if np.ptp(getattr(tariff, key)):
            raise fields.table("tariff").error(key, "changes over time", "give one number for it")
    tables = list(fields.tables("homes"))
    if not 0 < len(tables) <= _MOST_HOMES:
        raise fields.error("homes", f"lists {len(tables)} homes", f"list from 1 to {_MOST_HOMES}")
    contract = read_contract(
        fields.table("supply", optional=True), grid.slots, grid.slot_minutes, len(tables)
    )
    homes: dict[str, RecordedHome] = {}
    for table in tables:
        if (name := table.name("id")) in homes:
            raise table.error("id", f"{shown(name)} is used twice", "give each home its own id")
        named = Fields(table.raw, f"{fields.where}: home {shown(name)}")
        homes[name] = _read_home(named, grid, zone, start, contract.wiring)
    if contract.meter_reader not in homes:
        contract = replace(contract, meter_reader=next(iter(homes)))
    supply = contract.on(grid, zone, tariff)
    has_lines = any(
        part.placement.lines
        for home in homes.values()
        for part in (home, *(each.model for each in home.devices))
    )
    fuses = supply.wiring.fuses if has_lines or supply.wiring.circuits else ()
    return Recording(
        source=fields.where,
        format=version,
        document=fields.raw,
        zone=zone,
        grid=grid,
        history_slots=history_days * day_slots,
        tariff=tariff,
        contract=contract,
        supply=supply,
        homes=tuple(homes.values()),
        currency=fields.text("currency", ""),
        assumptions=tuple(str(item) for item in fields.items("assumptions")),
        fuses=fuses,
        fuse_limits_amps=supply.fuse_limits_amps[: len(fuses), history_days * day_slots :],
    )


def _read_home(fields: Fields, grid: TimeGrid, zone: tzinfo, start: datetime, wiring: Wiring) -> RecordedHome:
    fields.allow("id", "load_kwh", "pv_kwh", "devices", *_HOME_LIMITS, *PLACEMENT_FIELDS)
    placement = read_placement(fields, wiring)
    devices: dict[str, RecordedDevice] = {}
    for table in fields.tables("devices"):
        if (name := table.name("name")) in devices:
            raise table.error("name", f"{shown(name)} is used twice", "give each device its own name")
        named = Fields(table.raw, f"{fields.where}: device {shown(name)}")
        device = _read_device(named, grid, zone)
        device = replace(device, model=connect(device.model, named, wiring, placement))
        if isinstance(device.model, Car):
            device = replace(
                device,
                model=_with_vehicle(device.model, named),
                has_vehicle="vehicle" in named,
                earlier_stays=_read_earlier_stays(named, start),
            )
        jobs = [job for job in device.jobs if job.closes_s > start.timestamp()]
        devices[name] = replace(device, jobs=tuple(job for job in jobs if job.opens_s < grid.end.timestamp()))
    return RecordedHome(
        id=fields.name("id"),
        load_kwh=fields.series("load_kwh", grid.slots, least=0, most=MAX_KWH),
        pv_kwh=fields.series("pv_kwh", grid.slots, least=0, most=MAX_KWH) if "pv_kwh" in fields else None,
        devices=tuple(devices.values()),
        limits={key: fields.number(key, least=0) for key in _HOME_LIMITS if key in fields},
        placement=placement,
    )


def _read_device(fields: Fields, grid: TimeGrid, zone: tzinfo) -> RecordedDevice:
    kind = read_model(fields)
    whole = grid.start, grid.end
    model: Device
    if kind is Car:
        allow_fields(fields, Car, "stays", "days", *_HIDDEN_FIELDS)
        model = Car.read(fields, grid, stay=whole, default_kwh=0)
        job_keys: tuple[str, ...] = ("stays", "arrive", "depart", "days", "energy_kwh")
        stays = _read_jobs(fields, job_keys, None, grid, zone)
        jobs = tuple(_cut_at(stay, grid.end.timestamp()) for stay in stays)
    elif kind is Appliance:
        allow_fields(fields, Appliance, "runs", "days")
        model = Appliance.read(fields, grid, window=whole)
        job_keys = ("runs", "earliest", "latest", "days")
        jobs = _read_jobs(fields, job_keys, model.power_kw * model.minutes / 60, grid, zone)
    else:
        allow_fields(fields, kind)
        model = kind.read(_with_days_repeated(fields, grid, zone) if kind is Thermal else fields, grid)
        job_keys, jobs = (), ()
    table = {key: fields.raw[key] for key in fields.raw if key not in (*job_keys, *_HIDDEN_FIELDS)}
    return RecordedDevice(model, jobs, table)


def _with_vehicle(charger: Car, fields: Fields) -> Car:
    """A vehicle takes no more phases than its charger has, and no more current on each."""
    if "vehicle" not in fields:
        return charger
    vehicle = fields.table("vehicle")
    vehicle.allow("phases", "max_kw")
    if charger.phases is None:
        raise fields.error("phases", "is missing beside `vehicle`", "give the charger's phases: 1 or 3")
    wiring = charger.wiring
    own_phases = vehicle.integer("phases", least=1, most=3)
    own_kw = read_power(vehicle, "max_kw")
    least_charging_kw(vehicle, own_kw, wiring.kw_per_amp(own_phases))
    phases = min(own_phases, charger.phases)
    kw_per_amp = wiring.kw_per_amp(phases)
    amps = min(own_kw / wiring.kw_per_amp(own_phases), charger.max_kw / wiring.kw_per_amp(charger.phases))
    max_kw = round(amps * kw_per_amp, 6)
    return replace(
        charger, phases=phases, max_kw=max_kw, min_kw=least_charging_kw(vehicle, max_kw, kw_per_amp)
    )


def _read_earlier_stays(fields: Fields, start: datetime) -> tuple[RecordedJob, ...]:
    """One that had not ended by the start is left out, since nobody knew its end or its energy then."""
    stays = []
    for table in fields.tables("earlier_stays"):
        table.allow("arrive", "depart", "energy_kwh")
        stay = _dated_job(table, "arrive", "depart", _read_need(table))
        if stay.opens_s >= start.timestamp():
            raise table.error("arrive", "is not before the recording's start", "move this stay to `stays`")
        if stay.closes_s <= start.timestamp():
            stays.append(stay)
    return tuple(sorted(stays, key=lambda stay: stay.opens_s))


def _cut_at(stay: RecordedJob, end_s: float) -> RecordedJob:
    """A stay that outlasts the recording ends with it, and needs its share. All ways then serve the same."""
    if not stay.opens_s < end_s < stay.closes_s:
        return stay
    share = (end_s - stay.opens_s) / (stay.closes_s - stay.opens_s)
    return RecordedJob(stay.opens_s, end_s, share * stay.energy_kwh)


def _with_days_repeated(fields: Fields, grid: TimeGrid, zone: tzinfo) -> Fields:
    """A heater's series may also give just one day."""
    day_slots = round(MINUTES_PER_DAY / grid.slot_minutes)
    table = dict(fields.raw)
    for key in THERMAL_SERIES:
        if isinstance(found := table.get(key), list) and len(found) == day_slots != grid.slots:
            table[key] = lay(fields.series(key, day_slots), grid, zone)
    return Fields(table, fields.where)


def _read_jobs(
    fields: Fields, keys: tuple[str, ...], energy_kwh: float | None, grid: TimeGrid, zone: tzinfo
) -> tuple[RecordedJob, ...]:
    """`keys` begin with the names of the list, and of a job's two times."""
    listed, opens, closes = keys[:3]
    jobs: list[RecordedJob] = []
    for table in fields.tables(listed):
        table.allow(opens, closes, *["energy_kwh"] * (energy_kwh is None))
        jobs += _jobs_of(table, opens, closes, energy_kwh, grid, zone)
    if closes in fields:
        jobs += _jobs_of(fields, opens, closes, energy_kwh, grid, zone)
    jobs.sort(key=lambda job: job.opens_s)
    for earlier, later in pairwise(jobs):
        if later.opens_s < earlier.closes_s:
            when = datetime.fromtimestamp(later.opens_s, zone).isoformat()
            raise fields.error(listed, f"overlap at {when}", "end each one before the next begins")
    return tuple(jobs)


def _jobs_of(
    fields: Fields, opens: str, closes: str, energy_kwh: float | None, grid: TimeGrid, zone: tzinfo
) -> Iterator[RecordedJob]:
    """One job between two dates, or one on each day between two times of day."""
    if energy_kwh is None:
        energy_kwh = _read_need(fields)
    if parse_clock(fields.raw.get(closes)) is not None:
        window = read_window(fields, opens, closes)
        for opens_s, closes_s in window.occurrences(grid.start.timestamp(), grid.end.timestamp(), zone):
            yield RecordedJob(opens_s, closes_s, energy_kwh)
        return
    yield _dated_job(fields, opens, closes, energy_kwh)


def _read_need(fields: Fields) -> float:
    return fields.number("energy_kwh", least=0, most=1e4)


def _dated_job(fields: Fields, opens: str, closes: str, energy_kwh: float) -> RecordedJob:
    first, last = fields.time(opens), fields.time(closes)
    if last.timestamp() <= first.timestamp():
        raise fields.error(closes, f"is {last.isoformat()}, not after {opens}", "give a later time")
    return RecordedJob(first.timestamp(), last.timestamp(), energy_kwh)

"""The settings that each member of a replayed street starts with. They hold nothing of the future."""

from dataclasses import dataclass, fields, replace
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.clock.wall import DAY_S, wall_s
from peakshift.fields import Fields
from peakshift.forecast import LoadHistory
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.home.config import read_home_config
from peakshift.home.core.home_core import HomeSettings
from peakshift.model.device_fields import LEAST_AMPERES
from peakshift.model.devices import Car, Thermal
from peakshift.negotiation.machine import Peers, Timing
from peakshift.site.calendar import Calendar, read_calendar
from peakshift.site.contract import Contract
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Mode
from peakshift.vectors import Vector
from peakshift_tools.replaying.conditions import Conditions
from peakshift_tools.replaying.recording import THERMAL_SERIES, RecordedDevice, RecordedHome, Recording
from peakshift_tools.scenarios.graphs import build_links

TIMING = Timing(heartbeat_s=300.0, dead_s=900.0)
"""Idle links are checked far less often than real ones, or heartbeats would be most of the work.

That errs on the bad side: a silent member is noticed later than it would be.
"""
UNFAILING_LINKS = Timing(heartbeat_s=7200.0, dead_s=21600.0)
"""In a replay with no outages, no check of a link could find anything."""
_ONE_PHASE_MOST_KW = 7.7


@dataclass(frozen=True, eq=False)
class DatedContract(Contract):
    """A contract whose limits were agreed for each slot of a recording."""

    grid: TimeGrid

    def on(self, grid: TimeGrid, zone: tzinfo, tariff: Tariff, export_market: Vector | None = None) -> Supply:
        first = round(self.grid.position(grid.start))
        slots = np.arange(first, first + grid.slots).clip(0, self.grid.slots - 1)
        cut = replace(self, base={key: series[slots] for key, series in self.base.items()})
        return Contract.on(cut, grid, zone, tariff, export_market)


def with_real_chargers(recording: Recording) -> Recording:
    """A real charger offers a current of 6 A or more, so each one gets its phases if the file gives none."""
    wiring = recording.supply.wiring

    def real(device: RecordedDevice) -> RecordedDevice:
        car = device.model
        if not isinstance(car, Car) or car.phases:
            return device
        phases = wiring.phases_on(len(car.placement.lines or wiring.lines))
        if not recording.fuses and car.max_kw <= _ONE_PHASE_MOST_KW:
            phases = 1
        least_kw = round(LEAST_AMPERES * wiring.kw_per_amp(phases), 6)
        if phases == 2 or least_kw > car.max_kw:
            least_kw = max(car.min_kw, min(LEAST_AMPERES * wiring.kw_per_amp(1), car.max_kw))
            return replace(
                device, model=replace(car, min_kw=least_kw), table=device.table | {"min_kw": least_kw}
            )
        model = replace(car, phases=phases, min_kw=max(car.min_kw, least_kw))
        return replace(device, model=model, table=device.table | {"phases": phases})

    homes = (replace(home, devices=tuple(map(real, home.devices))) for home in recording.homes)
    return replace(recording, homes=tuple(homes))


def has_export_market(recording: Recording) -> bool:
    return bool(np.ptp(recording.contract.base.get("export_price", 0.0)))


def community_calendar(recording: Recording, mode: Mode) -> Calendar:
    """Prices that change are a market's, which the members learn day by day."""
    tariff = recording.tariff
    supply: dict[str, object] = {}
    contract = recording.contract
    if has_export_market(recording):
        supply["export_prices"] = _source(recording, contract.base["export_price"])
        contract = replace(contract, base={k: v for k, v in contract.base.items() if k != "export_price"})
    table = {
        "size": len(recording.homes),
        "mode": mode,
        "timezone": recording.document["timezone"],
        "slot_minutes": recording.grid.slot_minutes,
        "currency": recording.currency,
        "tariff": {
            "a": float(tariff.a[0]),
            "b": float(tariff.b[0]),
            "c": 0,
            "knee_kwh": tariff.knee_kwh or None,
        },
        "prices": _source(recording, tariff.c),
        "supply": supply,
    }
    calendar = read_calendar(Fields(table, recording.source), Path())
    values = {field.name: getattr(contract, field.name) for field in fields(Contract)}
    return replace(calendar, contract=DatedContract(**values, grid=recording.grid))


def _source(recording: Recording, prices: Vector) -> dict[str, object]:
    known = prices[: recording.history_slots + 1]
    return {"source": "recording", "estimate": round(float(known.mean()), 4) or 1e-4}


def neighbours_of(recording: Recording, mode: Mode, seed: int) -> dict[str, Peers]:
    """With a coordinator, homes still have neighbours to fall back on, as a deployed street's do."""
    ids = [home.id for home in recording.homes]
    near: dict[str, list[str]] = {name: [] for name in ids}
    for one, other in build_links(ids, seed=seed):
        near[one].append(other)
        near[other].append(one)
    return {name: Peers(tuple(near[name]), coordinator=mode == "coordinator") for name in ids}


def home_settings(
    recording: Recording, home: RecordedHome, calendar: Calendar, peers: Peers, conditions: Conditions
) -> HomeSettings:
    table = {
        "id": home.id,
        "fixed_kwh": 0,
        **home.limits,
        "circuit": home.placement.circuit,
        "lines": home.placement.lines or None,
        "devices": [_device_table(recording, device, conditions) for device in home.devices],
    }
    home_config = read_home_config(Fields(table, f"{recording.source}: home {home.id}"), calendar, Path())

    def history(series: Vector | None) -> LoadHistory | None:
        if series is None or not recording.history_slots:
            return None
        past_kwh = series[: recording.history_slots].copy()
        return LoadHistory(recording.grid.start, recording.grid.slot_minutes, past_kwh).recent()

    return HomeSettings(home_config.with_history(history(home.load_kwh), history(home.pv_kwh)), peers, TIMING)


def _device_table(recording: Recording, device: RecordedDevice, conditions: Conditions) -> dict[str, object]:
    """A heater's owner knows its usual day: the history's average, or without one the present values."""
    table = dict(device.table)
    if isinstance(device.model, Car) and conditions.cars != "told":
        table["until_full"] = True
        table["earlier_stays"] = [
            {
                "arrive": datetime.fromtimestamp(stay.opens_s, recording.zone).isoformat(),
                "depart": datetime.fromtimestamp(stay.closes_s, recording.zone).isoformat(),
                "energy_kwh": stay.energy_kwh,
            }
            for stay in device.earlier_stays
        ]
    if isinstance(device.model, Thermal):
        day_slots = round(MINUTES_PER_DAY / recording.grid.slot_minutes)
        for key in THERMAL_SERIES:
            if isinstance(given := table.get(key), list | np.ndarray) and len(given) > day_slots:
                table[key] = _usual_day(recording, getattr(device.model, key), day_slots)
    return table


def _usual_day(recording: Recording, series: Vector, day_slots: int) -> Vector:
    known = max(recording.history_slots, 1)
    clock_s = wall_s(edges_s(recording.grid)[:known], recording.zone) % DAY_S
    slots = (clock_s * day_slots // DAY_S).astype(int)
    counts = np.bincount(slots, minlength=day_slots)
    sums = np.bincount(slots, series[:known], day_slots)
    return np.where(counts > 0, sums / np.maximum(counts, 1), series[:known].mean())

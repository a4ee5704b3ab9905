"""A home as an agent's file describes it: devices that come back at the same local times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from peakshift.clock.local import Window, local_date
from peakshift.clock.profile import lay
from peakshift.clock.trust import EARLIEST_S
from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.forecast import LoadHistory, forecast_kwh, recent_or_none, solar_forecast_kwh
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.home.devices import KINDS, daily, job_devices
from peakshift.home.devices.base import grid_time
from peakshift.home.devices.job import JobDevice
from peakshift.model.devices import Battery, Car, Device, read_model
from peakshift.model.home import Home, read_home
from peakshift.model.parts.flexible import FlexibleLoad
from peakshift.model.plausible import INSIST, unlikely, unlikely_values
from peakshift.site.calendar import Calendar
from peakshift.site.prices.cents import most_wear
from peakshift.site.wiring import PLACEMENT_FIELDS
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.home.forecasting.weather_sources import WeatherSource


@dataclass(frozen=True, eq=False)
class HomeConfig:
    """What an agent's file says about its home, ready to be laid on any horizon. It never changes."""

    calendar: Calendar
    pattern: Home
    """The fixed horizon's home, or one local day of a rolling one, in which a job may take the whole day."""
    windows: dict[str, Window]
    """The local times of each device's regular job, on a rolling horizon."""
    imported: LoadHistory | None = None
    exported: LoadHistory | None = None
    notes: tuple[str, ...] = ()
    """What was assumed in reading the meter file."""
    meter_copy: bytes | None = None
    """For the agent to store, if the meter file had to be read."""
    weather: "WeatherSource | None" = None
    connectors: dict[str, str] = field(default_factory=dict)
    """For each car with a `charge_point`, that and its connector."""
    pv_month: int | None = None
    """The month in which a usual day gives `pv_kwh`. With none, every day does."""

    @property
    def id(self) -> str:
        return self.pattern.id

    def unlikely_values(self, where: str) -> list[InputError]:
        planes = self.weather.planes if self.weather and not self.pattern.large else ()
        panels = [
            unlikely("home", "peak_kw", plane.peak_kw, f"{where}: weather: panels[{index}]: peak_kw")
            for index, plane in enumerate(planes)
        ]
        return [*unlikely_values(self.pattern, where), *filter(None, panels), *self._wear_in_cents(where)]

    def _wear_in_cents(self, where: str) -> Iterator[InputError]:
        most = most_wear(self.calendar.currency) or math.inf
        for device in self.pattern.devices:
            if isinstance(device, Battery) and device.wear_per_kwh > most and not device.large:
                yield InputError(
                    f"{where}: device {shown(device.name)}: wear_per_kwh",
                    f"is {device.wear_per_kwh:g} {self.calendar.currency}, which looks like cents",
                    f"write {device.wear_per_kwh / 100:g}, {INSIST}",
                )

    def occurrences(
        self, device: Device, first_s: float, last_s: float
    ) -> Iterator[tuple[int, float, float]]:
        """The day that names each of a device's regular jobs, and when it opens and closes."""
        if self.calendar.fixed:
            for each in job_devices([device]):
                opens, closes = each.period
                yield 0, opens.timestamp(), closes.timestamp()
        elif window := self.windows.get(device.name):
            for opens_s, closes_s in window.occurrences(first_s, last_s, self.calendar.zone):
                yield local_date(closes_s, self.calendar.zone).toordinal(), opens_s, closes_s

    def with_history(self, load: LoadHistory | None, solar: LoadHistory | None = None) -> "HomeConfig":
        """With a past to forecast from: a meter's import and export, or the load and solar."""
        return replace(self, imported=recent_or_none(load), exported=recent_or_none(solar))

    def stated_solar_kwh(self, grid: TimeGrid) -> Vector | None:
        """The file's own `pv_kwh` on a horizon."""
        pv_kwh, zone = self.pattern.pv_kwh, self.calendar.zone
        if pv_kwh is None or self.calendar.fixed:
            return pv_kwh
        if self.pv_month:
            # Only a home that names a month pays for these.
            from peakshift.home.forecasting.seasons import through_the_seasons, zone_latitude

            latitude = self.weather.latitude if self.weather else zone_latitude(zone)
            if latitude is not None:
                return through_the_seasons(pv_kwh, self.pv_month, latitude, grid, zone)
        return lay(pv_kwh, grid, zone)

    def on(self, grid: TimeGrid, learnt: LoadHistory | None = None, solar: LoadHistory | None = None) -> Home:
        """The home's load and its devices' limits on a horizon.

        `learnt` and `solar` are the load and the output that it has measured, which replace the file's.
        """
        home, zone = self.pattern, self.calendar.zone
        if self.calendar.rolling:
            home = replace(
                home,
                grid=grid,
                flexible=home.flexible and self._flexible_on(home.flexible, grid),
                fixed_kwh=None if home.fixed_kwh is None else lay(home.fixed_kwh, grid, zone),
                pv_kwh=self.stated_solar_kwh(grid),
                devices=tuple(daily(device).laid_on(grid, zone) for device in home.devices),
            )
        if learnt:
            history = self.imported.updated(learnt) if self.imported else learnt
            home = replace(home, fixed_kwh=forecast_kwh(history, grid, zone))
        elif self.imported:
            home = replace(
                home, fixed_kwh=forecast_kwh(self.imported, grid, zone) + or_zeros(home.fixed_kwh, grid)
            )
        if solar:
            history = self.exported.updated(solar) if self.exported else solar
            home = replace(home, pv_kwh=solar_forecast_kwh(history, grid, zone))
        elif self.exported:
            home = replace(
                home, pv_kwh=solar_forecast_kwh(self.exported, grid, zone) + or_zeros(home.pv_kwh, grid)
            )
        return home

    def _flexible_on(self, load: FlexibleLoad, grid: TimeGrid) -> FlexibleLoad:
        low, high, usual, baseline = (
            lay(profile, grid, self.calendar.zone)
            for profile in (load.min_kwh, load.max_kwh, load.start().net_kwh, load.baseline_kwh)
        )
        return FlexibleLoad(low, high, float(usual.sum()), baseline)

    def with_regular_jobs(self, grid: TimeGrid) -> Home:
        """The home on a horizon, with a device for each regular job that lies wholly on it."""
        home = self.on(grid)
        if self.calendar.fixed:
            return home
        return replace(home, devices=tuple(job for each in home.devices for job in self._jobs_on(each, grid)))

    def _jobs_on(self, device: Device, grid: TimeGrid) -> Iterator[Device]:
        kind = daily(device)
        if not isinstance(kind, JobDevice):
            yield device
            return
        first_s, last_s = grid.start.timestamp(), grid.end.timestamp()
        for _, opens_s, closes_s in self.occurrences(device, first_s, last_s):
            if first_s <= opens_s and closes_s <= last_s:
                yield kind.between(grid_time(opens_s, grid), grid_time(closes_s, grid))


def or_zeros(values: Vector | None, grid: TimeGrid) -> Vector:
    return np.zeros(grid.slots) if values is None else values


def read_home_config(
    fields: Fields, calendar: Calendar, folder: Path, meter_copy: bytes | None = None
) -> HomeConfig:
    """Read `[home]`. A rolling home is checked as one day of a scenario's home. It writes nothing."""
    day = calendar.grid_at(EARLIEST_S)
    grid = calendar.fixed or replace(day, slots=round(MINUTES_PER_DAY / day.slot_minutes))
    windows: dict[str, Window] = {}

    def read_device(table: Fields, grid: TimeGrid) -> Device:
        kind = KINDS[read_model(table).kind]
        if calendar.fixed:
            return kind.read_dated(table, grid)
        device, window = kind.read_recurring(table, grid)
        if window:
            windows[device.name] = window
        return device

    plain = {key: value for key, value in fields.raw.items() if key not in ("meter", "weather", "pv_month")}
    if (len(plain.keys() - {*PLACEMENT_FIELDS, "large"}) == 1 and calendar.rolling) or "meter" in fields:
        plain.setdefault("fixed_kwh", 0)
    home = read_home(Fields(plain, fields.where), grid, read_device, calendar.wiring)
    connectors = {
        device.name: f"{table.raw['charge_point']}/{table.raw.get('connector') or 1}"
        for table, device in zip(fields.tables("devices"), home.devices, strict=True)
        if "charge_point" in table
    }
    pv_month = fields.integer("pv_month", least=1, most=12) if "pv_month" in fields else None
    home_config = HomeConfig(calendar, home, windows, connectors=connectors, pv_month=pv_month)
    if "weather" in fields:
        from peakshift.home.forecasting.weather_sources import (
            read_weather_source,  # only a home that asks for it pays
        )

        home_config = replace(home_config, weather=read_weather_source(fields.table("weather")))
    if "meter" not in fields:
        return home_config
    # Only a home with a file pays for these.
    from peakshift.home.forecasting.meter_history import read_meter_history
    from peakshift.home.forecasting.past_charging import without_charging

    past = read_meter_history(fields.table("meter"), calendar.zone, folder, meter_copy)
    load, notes = past.imported, past.notes
    if past.imported:
        load = without_charging(past.imported, [car.max_kw for car in home.devices if isinstance(car, Car)])
        if charged_kwh := round(np.nansum(past.imported.energy_kwh - load.energy_kwh)):
            notes += (f"{charged_kwh} kWh look like a car's charging, and are left out of the forecast.",)
    return replace(home_config.with_history(load, past.exported), notes=notes, meter_copy=past.new_copy)

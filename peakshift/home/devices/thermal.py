"""A heated or cooled room, or a tank, from day to day."""

import math
from dataclasses import replace
from datetime import UTC, datetime, time, tzinfo

import numpy as np

from peakshift.clock.local import edges_s, next_s
from peakshift.clock.profile import lay
from peakshift.clock.wall import DAY_S
from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import DeviceOffer, Shortfall, Situation, grid_time, switch_of, until_words
from peakshift.home.devices.pulses import pulsed, pulses
from peakshift.home.devices.store import StoreDevice
from peakshift.home.records.entries import Job, Records
from peakshift.home.records.readings import REPLAN_OUTDOOR_C, Reading, names_unit
from peakshift.home.records.schedule import PowerSchedule
from peakshift.home.records.view import DeviceDetails
from peakshift.home.records.words import about
from peakshift.model.devices import Thermal
from peakshift.model.plans import DevicePlan
from peakshift.model.plausible import subject_of
from peakshift.site.calendar import Calendar
from peakshift.vectors import Vector

# How far things may drift from what the plan assumed before the neighbours are asked again.
_REPLAN_INDOOR_C = 0.5

_HOTTEST_ROOM_C = 50.0
"""Beyond this, a room's number without a unit is more likely in degrees Fahrenheit."""
_WEATHER_FADE_S = 12 * 3600
"""A measured outdoor temperature says less and less about the hours ahead."""

_AWAY_BAND_C = 10.0, 30.0
"""Enough to keep frost and damp, or the worst heat, out of an empty home."""
_BOOST_SHARE = 0.25
"""A boost keeps it in this share of its band, at the warm end or, for cooling, the cold one."""
_UNNOTICED_C = 0.2
_STUCK_C = 4.0
_STUCK_S = 6 * 3600
"""A model may be wrong by a degree or two in this time, but hardly by `_STUCK_C`."""

_LEGIONELLA_S = 7 * DAY_S
_LEGIONELLA_AT = time(4)
"""Power is usually cheap before this hour, and the heat is used in the morning."""
_LEGIONELLA_SLACK_C = 0.5


class DailyThermal(StoreDevice[Thermal]):
    """Its level is its temperature. While the agent is away for long, its own thermostat holds that."""

    model = Thermal
    readings = ("temperature_c", "outdoor_c", "power_kw")
    wishes = ("comfort", "boost", "away", "reset")
    level_name = "temperature_c"

    def __init__(self, device: Thermal) -> None:
        super().__init__(device)
        self.verbs = ("Cooling", "Cools") if device.cooling else ("Heating", "Heats")

    @property
    def is_room(self) -> bool:
        return subject_of(self.device) == "room"

    @property
    def catch_up_kw(self) -> float:
        return self.device.max_kw

    @property
    def initial_level(self) -> float:
        return self.device.initial_c

    def level_after(
        self, level: float, drawn_kw: float, start_s: float, end_s: float, grid: TimeGrid
    ) -> float:
        slot = int(((start_s + end_s) / 2 - grid.start.timestamp()) / 60 // grid.slot_minutes)
        slot = min(max(slot, 0), grid.slots - 1)
        return self.device.temperature_after(level, drawn_kw, (end_s - start_s) / 3600, slot, grid.slot_hours)

    def starting_from(self, level: float, moment: datetime, ledger: Records) -> Thermal:
        switches = self.device.min_kw or self.device.pulse_kw
        switch = switch_of(ledger.schedule(self.name), ledger.at_s, moment.tzinfo) if switches else None
        return replace(self.device, initial_c=level, not_before=moment, switch=switch)

    def _spans_of(self, plan: DevicePlan, grid: TimeGrid, opens_s: float) -> PowerSchedule:
        if self.device.pulse_kw:
            return pulses(self.device, plan, grid, opens_s)
        return super()._spans_of(plan, grid, opens_s)

    def advance(self, ledger: Records, grid: TimeGrid, to_s: float, commit_s: float) -> None:
        super().advance(ledger, grid, to_s, commit_s)
        hot_c = self.device.legionella_c
        if hot_c is None:
            return
        # Nothing is known of the time before, so the first one falls in the second night.
        ledger.last_hot_s.setdefault(self.name, to_s - _LEGIONELLA_S + 2 * DAY_S)
        for at_s, level in reversed(ledger.levels.get(self.name, [])):
            if at_s < ledger.at_s:
                break
            if level >= hot_c - _LEGIONELLA_SLACK_C:
                ledger.last_hot_s[self.name] = at_s
                break

    def offer(self, ledger: Records, grid: TimeGrid, rolling: bool) -> DeviceOffer:
        device = self.device
        if device.legionella_c is not None:
            last_s = ledger.last_hot_s.get(self.name, ledger.at_s)
            if rolling:
                # Reaching it an hour or two early must not bring each week's turn a day forward.
                due_s = next_s(
                    _LEGIONELLA_AT, last_s + _LEGIONELLA_S - DAY_S * 7 / 8, grid.start.tzinfo or UTC
                )
                device = replace(device, legionella_by=grid_time(min(due_s, last_s + _LEGIONELLA_S), grid))
            elif grid.start.timestamp() <= ledger.last_hot_s.get(self.name, -math.inf):
                device = replace(device, legionella_by=None)
        return StoreDevice.offer(DailyThermal(pulsed(device, grid)), ledger, grid, rolling)

    def laid_on(self, grid: TimeGrid, zone: tzinfo) -> Thermal:
        device = self.device
        return replace(
            device,
            min_c=lay(device.min_c, grid, zone),
            max_c=lay(device.max_c, grid, zone),
            outdoor_c=lay(device.outdoor_c, grid, zone),
            cop=lay(device.cop, grid, zone),
            draw_kwh=lay(device.draw_kwh, grid, zone),
        )

    def in_weather(self, outdoor_c: Vector) -> Thermal:
        """A tank loses its heat to the room that it stands in, whatever the weather."""
        device = self.device
        if not self.is_room:
            return device
        return replace(device, outdoor_c=np.where(np.isnan(outdoor_c), device.outdoor_c, outdoor_c))

    def as_sensed(self, ledger: Records, grid: TimeGrid) -> Thermal:
        device = self._as_wished(ledger, grid)
        measured_c = ledger.fresh(self.name, "outdoor_c")
        if measured_c is None:
            return device
        starts_s = edges_s(grid)[:-1]
        slot = max(int(starts_s.searchsorted(ledger.at_s, "right")) - 1, 0)
        fading = np.exp(-np.abs(starts_s - starts_s[slot]) / _WEATHER_FADE_S)
        usual_c = device.outdoor_c
        return replace(device, outdoor_c=usual_c + (measured_c - usual_c[slot]) * fading)

    def _as_wished(self, ledger: Records, grid: TimeGrid) -> Thermal:
        """A boost outranks being away, and both outrank a comfort band."""
        device = self.device
        ends_s = edges_s(grid)[1:]
        if comfort := ledger.adjustment(self.name, "comfort"):
            holds = ends_s <= (comfort.until_s or math.inf)
            low_c = device.min_c if comfort.low is None else np.where(holds, comfort.low, device.min_c)
            high_c = device.max_c if comfort.high is None else np.where(holds, comfort.high, device.max_c)
            # Where the file's end crosses the wished one, the file's gives way.
            if comfort.high is None:
                high_c = np.maximum(low_c, high_c)
            low_c = np.minimum(low_c, high_c)
            device = replace(device, min_c=low_c, max_c=high_c, final_c=None if holds[-1] else device.final_c)
        at_home = device
        if away := ledger.adjustment(self.name, "away"):
            empty = ends_s < (away.until_s or math.inf)
            coldest_c, hottest_c = _AWAY_BAND_C
            if device.cooling:
                device = replace(
                    device, max_c=np.where(empty, np.maximum(device.max_c, hottest_c), device.max_c)
                )
            else:
                device = replace(
                    device, min_c=np.where(empty, np.minimum(device.min_c, coldest_c), device.min_c)
                )
            device = replace(
                device, draw_kwh=np.where(empty, np.minimum(device.draw_kwh, 0), device.draw_kwh)
            )
            if empty[-1]:
                device = replace(
                    device, final_c=float(device.max_c[-1] if device.cooling else device.min_c[-1])
                )
        if boost := ledger.adjustment(self.name, "boost"):
            boosted = ends_s - grid.slot_minutes * 60 < (boost.until_s or math.inf)
            room_c = _BOOST_SHARE * (at_home.max_c - at_home.min_c)
            if device.cooling:
                device = replace(device, max_c=np.where(boosted, at_home.min_c + room_c, device.max_c))
            else:
                device = replace(device, min_c=np.where(boosted, at_home.max_c - room_c, device.min_c))
        return device

    def shortfall(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid
    ) -> Shortfall | None:
        device = self.device
        if plan.level is None:
            return None
        name = shown(self.name)
        boost = ledger.adjustment(self.name, "boost")  # it takes a while to get there, and that is no fault
        first_s = max(ledger.at_s, (boost.until_s or 0) + grid.slot_minutes * 60 if boost else 0)
        ahead = edges_s(grid)[1:] > first_s
        too_cold_c = float((device.min_c - plan.level).max(initial=0, where=ahead))
        too_warm_c = float((plan.level - device.max_c).max(initial=0, where=ahead))
        if too_cold_c > _UNNOTICED_C:
            return Shortfall(
                too_cold_c, f"{name} will be {about(too_cold_c, '°C')} too cold at worst", "cold"
            )
        if too_warm_c > _UNNOTICED_C and device.legionella_c is None:
            return Shortfall(
                too_warm_c, f"{name} will be {about(too_warm_c, '°C')} too warm at worst", "warm"
            )
        is_due = device.legionella_by is not None and device.legionella_by <= grid.end
        if is_due and device.legionella_c and plan.level.max() < device.legionella_c - _LEGIONELLA_SLACK_C:
            words = f"{name} cannot reach the {device.legionella_c:g} °C that kill legionella"
            return Shortfall(0.0, words, "legionella")
        if plan.shortfall_kwh and not boost:
            return Shortfall(0.0, f"{name} will not quite reach the temperature that it should", "final")
        return None

    def details(self, ledger: Records, now: Situation) -> DeviceDetails:
        device = self.device
        return DeviceDetails(
            min_c=float(device.min_c[now.usual_slot]),
            max_c=float(device.max_c[now.usual_slot]),
        )

    def overridden(self, ledger: Records, now: Situation) -> dict[str, str]:
        found = {}
        if comfort := ledger.adjustment(self.name, "comfort"):
            for key, side, value in (("min_c", "least", comfort.low), ("max_c", "most", comfort.high)):
                if value is not None:
                    found[key] = (
                        f"It keeps to at {side} {value:g} °C, as you asked, {until_words(comfort, now)}."
                    )
        key = "max_c" if self.device.cooling else "min_c"
        if away := ledger.adjustment(self.name, "away"):
            coldest_c, hottest_c = _AWAY_BAND_C
            drift = f"rise to {hottest_c:g}" if self.device.cooling else f"fall to {coldest_c:g}"
            found[key] = f"While you are away it may {drift} °C, {until_words(away, now)}."
        if boost := ledger.adjustment(self.name, "boost"):
            found[key] = f"A boost narrows its band {until_words(boost, now)}."
        return found

    def check_reading(self, fields: Fields, name: str, value: bool | float | None) -> None:
        if name == "power_kw" or value is None or names_unit(fields):
            return
        if self.is_room and value > _HOTTEST_ROOM_C:
            raise fields.error("unit", f"is missing, and {value:g} °C is unlikely", "add it as '°F' or '°C'")

    def sense(self, reading: Reading, before: Reading, ledger: Records, calendar: Calendar) -> float:
        if reading.name == "power_kw":
            self._book_power(before, ledger)
            return 0.0
        if reading.name == "temperature_c":
            if reading.value == before.value and self._is_stuck(reading, ledger, calendar):
                return 0.0
            return self._correct_level(ledger, reading.number) / _REPLAN_INDOOR_C
        if before.is_stale(ledger.at_s):
            return math.inf
        return (reading.number - before.number) / REPLAN_OUTDOOR_C

    def _is_stuck(self, reading: Reading, ledger: Records, calendar: Calendar) -> bool:
        """Whether a repeated value has sat through hours that should have moved it far."""
        first_s = max(reading.since_s or ledger.at_s, ledger.at_s - _STUCK_S)
        grid = calendar.grid_at(ledger.at_s)
        course = self._course(ledger.schedule(self.name), grid, reading.number, first_s, ledger.at_s)
        reading.stuck = reading.stuck or any(abs(level - reading.number) > _STUCK_C for _, level in course)
        return reading.stuck

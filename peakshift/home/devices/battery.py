"""A home battery from day to day."""

import math
from dataclasses import replace
from datetime import datetime

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.devices.base import Shortfall, Situation, grid_time, until_words
from peakshift.home.devices.store import StoreDevice
from peakshift.home.records.entries import Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import within
from peakshift.home.records.view import DeviceDetails
from peakshift.home.records.words import BRIEF_S, kilowatts, time_from
from peakshift.model.devices import Battery, allow_fields
from peakshift.model.plans import DevicePlan
from peakshift.model.plausible import MOST_FULL
from peakshift.site.calendar import Calendar

_REPLAN_SHARE = 0.05
"""The share of its capacity by which it may drift from the plan before the neighbours are asked again."""
_LOWEST_SHARE = 0.25
"""An inverter may keep this much back, whatever the file says."""
IDLE_KW = 0.05


class DailyBattery(StoreDevice[Battery]):
    """Its level is its charge in kWh. While the agent is away for long, it idles."""

    model = Battery
    readings = ("charge_kwh", "charge_percent", "power_kw")
    wishes = ("reserve", "boost", "reset")
    level_name = "charge_kwh"
    has_runs = False

    @classmethod
    def read_recurring(cls, fields: Fields, day: TimeGrid) -> tuple[Battery, None]:
        allow_fields(fields, Battery)
        return Battery.read(fields, day, starts_at_min=True), None

    @property
    def initial_level(self) -> float:
        return self.device.initial_kwh

    @property
    def _lasting_min_kwh(self) -> float:
        """Its reserve once the wishes that have an end are over."""
        later = self.device.later_min_kwh
        return later[-1][1] if later else self.device.min_kwh

    def level_after(
        self, level: float, drawn_kw: float, start_s: float, end_s: float, grid: TimeGrid
    ) -> float:
        battery = self.device
        drawn_kwh = drawn_kw * ((end_s - start_s) / 3600)
        stored_kwh = drawn_kwh * battery.efficiency if drawn_kwh > 0 else drawn_kwh / battery.efficiency
        return min(max(level + stored_kwh, 0.0), max(battery.capacity_kwh, level))

    def starting_from(self, level: float, moment: datetime, ledger: Records) -> Battery:
        battery = self.device
        # The file's own level stays the one to end with; otherwise each replan would move the goal.
        usual_kwh = min(max(battery.initial_kwh, self._lasting_min_kwh), battery.capacity_kwh)
        final_kwh = usual_kwh if battery.final_kwh is None else battery.final_kwh
        return replace(battery, initial_kwh=level, final_kwh=final_kwh, not_before=moment)

    def as_sensed(self, ledger: Records, grid: TimeGrid) -> Battery:
        battery = self.device
        floors = [
            (each.until_s or math.inf, 100.0 if each.aspect == "boost" else min(each.low or 0.0, 100.0))
            for each in (ledger.adjustment(self.name, "boost"), ledger.adjustment(self.name, "reserve"))
            if each
        ]
        if not floors:
            return battery

        def min_kwh_after(at_s: float) -> float:
            percent = max((percent for until_s, percent in floors if until_s > at_s), default=0.0)
            return max(battery.min_kwh, percent / 100 * battery.capacity_kwh)

        ends_s = sorted(until_s for until_s, _ in floors if until_s < math.inf)
        later = tuple((grid_time(at_s, grid), min_kwh_after(at_s)) for at_s in ends_s)
        return replace(battery, min_kwh=min_kwh_after(-math.inf), later_min_kwh=later)

    def shortfall(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid
    ) -> Shortfall | None:
        battery = self.device
        if ledger.adjustment(self.name, "boost"):
            return None
        if battery.initial_kwh < battery.min_kwh - _REPLAN_SHARE * battery.capacity_kwh:
            words = f"{shown(self.name)} is below its reserve, and charges as soon as it can"
            return Shortfall(0.0, words, "reserve")
        if plan.shortfall_kwh:
            return Shortfall(0.0, f"{shown(self.name)} cannot be charged as far as it should be", "final")
        return None

    def details(self, ledger: Records, now: Situation) -> DeviceDetails:
        battery = self.device
        reserve = ledger.adjustment(self.name, "reserve")
        percent = max(100 * self._lasting_min_kwh / battery.capacity_kwh, (reserve and reserve.low) or 0.0)
        return DeviceDetails(reserve_percent=round(percent, 1), words=self._words(ledger, now))

    def overridden(self, ledger: Records, now: Situation) -> dict[str, str]:
        if boost := ledger.adjustment(self.name, "boost"):
            return {"min_kwh": f"It fills and stays full {until_words(boost, now)}, as you asked."}
        if reserve := ledger.adjustment(self.name, "reserve"):
            return {
                "min_kwh": f"It keeps at least {reserve.low:g}%, as you asked, {until_words(reserve, now)}."
            }
        return {}

    def _words(self, ledger: Records, now: Situation) -> str:
        told_kw = now.setpoint.power_kw or 0.0
        ahead = [
            span for span in within(ledger.schedule(self.name), now.at_s) if abs(span.power_kw) > IDLE_KW
        ]
        if abs(told_kw) >= IDLE_KW:
            if now.setpoint.mode == "follow" and (told_kw < 0 or any(now.solar_kwh)):
                return "Storing your surplus solar power." if told_kw > 0 else "Supplying the home."
            return f"{'Charging' if told_kw > 0 else 'Discharging'} now at {kilowatts(told_kw)}."
        if not ahead:
            return "Resting: nothing is planned."
        first = next((span for span in ahead if span.end_s - span.start_s >= BRIEF_S), ahead[0])
        start = time_from(now.at_s, first.start_s, now.zone)
        return f"Resting, and {'charges' if first.power_kw > 0 else 'discharges'} from {start}."

    def check_reading(self, fields: Fields, name: str, value: bool | float | None) -> None:
        capacity_kwh = self.device.capacity_kwh
        if name == "charge_kwh" and value is not None and value > MOST_FULL * capacity_kwh:
            raise fields.error(
                "value",
                f"is {value:g} kWh, but {shown(self.name)} holds only {capacity_kwh:g}",
                "name its unit, send a percentage as charge_percent, or correct capacity_kwh",
            )

    def sense(self, reading: Reading, before: Reading, ledger: Records, calendar: Calendar) -> float:
        if reading.name == "power_kw":
            self._book_power(before, ledger)
            return 0.0
        if reading.value == before.value and self._is_stuck(reading, ledger):
            return 0.0
        capacity_kwh = self.device.capacity_kwh
        kwh_per_unit = capacity_kwh / 100 if reading.name == "charge_percent" else 1
        return self._correct_level(ledger, reading.number * kwh_per_unit) / (_REPLAN_SHARE * capacity_kwh)

    def _is_stuck(self, reading: Reading, ledger: Records) -> bool:
        """Whether it has been told to move much since its sensor first gave this value.

        A battery that says that it is full or empty may simply have gone as far as it can.
        """
        battery = self.device
        share = reading.number / (100 if reading.name == "charge_percent" else battery.capacity_kwh)
        told = within(ledger.schedule(self.name), reading.since_s or ledger.at_s, ledger.at_s)
        moved_share = sum(span.energy_kwh for span in told) / battery.capacity_kwh
        if share >= 1 - _REPLAN_SHARE if moved_share > 0 else share <= _LOWEST_SHARE:
            return False
        moved_share = abs(moved_share)
        reading.stuck = reading.stuck or moved_share > 4 * _REPLAN_SHARE
        return reading.stuck or moved_share > _REPLAN_SHARE / 2

"""Simulated devices. Each does only what real ones can, and is steered only by its setpoint."""

import math
from abc import ABC, abstractmethod

from peakshift.home.records.setpoint import Setpoint
from peakshift.model.devices import Appliance, Battery, Thermal
from peakshift_tools.replaying.recording import RecordedJob

TINY_KWH = 1e-7


class Hardware(ABC):
    """One device, and the log of what it drew. Call `settle` after any change, and again by `changes_s`."""

    def __init__(self, name: str, start_s: float) -> None:
        self.name = name
        self.told_kw: float | None = 0.0
        """None leaves it to itself, up to `fallback_kw`."""
        self.fallback_kw = math.inf
        self.follows = False
        self.power_kw = 0.0
        self.slot = 0
        self.steps: list[tuple[float, float]] = []
        """Each instant at which its power changed, and the power from then on."""
        self.changes_s = math.inf
        """When it will change its power by itself."""
        self.job: RecordedJob | None = None
        self._at_s = start_s

    def obey(self, setpoint: Setpoint) -> bool:
        """Returns whether that is news, so that it must `settle`."""
        return self._take(setpoint.power_kw, setpoint.fallback_kw, follows=setpoint.mode == "follow")

    def _take(self, power_kw: float | None, fallback_kw: float, *, follows: bool) -> bool:
        self.fallback_kw = fallback_kw
        before = self.told_kw, self.follows
        if power_kw is not None:
            self.told_kw, self.follows = power_kw, follows
        return (self.told_kw, self.follows) != before

    def advance(self, now_s: float) -> None:
        if now_s > self._at_s:
            self._run_for((now_s - self._at_s) / 3600)
            self._at_s = now_s

    def settle(self, now_s: float) -> bool:
        """Returns whether its power has changed."""
        self.advance(now_s)
        power_kw, hours = self._choose()
        self.changes_s = now_s + max(hours * 3600, 1e-4)
        if power_kw == self.power_kw:
            return False
        self.power_kw = power_kw
        if self.steps and self.steps[-1][0] == now_s:
            self.steps.pop()
        self.steps.append((now_s, power_kw))
        return True

    def begin(self, job: RecordedJob | None) -> None:
        """A car comes or goes; an appliance is loaded, or its window closes."""
        self.job = job

    def readings(self) -> dict[str, float]:
        """What its sensors report from slot to slot."""
        return {}

    @abstractmethod
    def _run_for(self, hours: float) -> None: ...

    @abstractmethod
    def _choose(self) -> tuple[float, float]:
        """Its power, and for how many hours it can keep that up."""


class Inverter(Hardware):
    """It stops when full or empty. In the mode "follow", or left to itself, it serves its home."""

    def __init__(self, battery: Battery, start_s: float) -> None:
        super().__init__(battery.name, start_s)
        self._battery = battery
        self._charge_kwh = battery.initial_kwh
        self.rest_kw = 0.0
        """The home's meter without this battery, which an inverter measures for itself."""

    def readings(self) -> dict[str, float]:
        return {"charge_kwh": max(self._charge_kwh, 0.0)}

    def _stored_kw(self, power_kw: float) -> float:
        efficiency = self._battery.efficiency
        return power_kw * efficiency if power_kw > 0 else power_kw / efficiency

    def _run_for(self, hours: float) -> None:
        self._charge_kwh += self._stored_kw(self.power_kw) * hours

    def _choose(self) -> tuple[float, float]:
        battery = self._battery
        wanted_kw = round(-self.rest_kw, 6) if self.follows or self.told_kw is None else self.told_kw
        power_kw = min(max(wanted_kw, -battery.max_kw), battery.max_kw)
        room_kwh = (
            battery.capacity_kwh - self._charge_kwh if power_kw > 0 else self._charge_kwh - battery.min_kwh
        )
        if not power_kw or room_kwh < 10 * TINY_KWH:
            return 0.0, math.inf
        return power_kw, room_kwh / abs(self._stored_kw(power_kw))


class ProgrammedAppliance(Hardware):
    """An appliance starts once it is loaded and told to, and then runs to its end whatever it is told."""

    def __init__(self, appliance: Appliance, start_s: float) -> None:
        super().__init__(appliance.name, start_s)
        self._appliance = appliance
        self._left_hours = 0.0

    def _run_for(self, hours: float) -> None:
        self._left_hours = max(self._left_hours - hours, 0.0)

    def _choose(self) -> tuple[float, float]:
        if self._left_hours < 1e-7 and self.job and self.told_kw:
            self._left_hours = self._appliance.minutes / 60
            self.job = None
        return (0.0, math.inf) if self._left_hours < 1e-7 else (self._appliance.power_kw, self._left_hours)


class Heater(Hardware):
    """The room or tank follows the real weather. Left to itself, its thermostat holds the band."""

    def __init__(self, thermal: Thermal, start_s: float, slot_hours: float) -> None:
        super().__init__(thermal.name, start_s)
        self._thermal = thermal
        self._slot_hours = slot_hours
        self._temperature_c = thermal.initial_c
        self.missed_degree_hours = 0.0
        """How far and how long it was on the side of its band that it is there to prevent."""

    def readings(self) -> dict[str, float]:
        return {"temperature_c": self._temperature_c, "outdoor_c": float(self._thermal.outdoor_c[self.slot])}

    def _run_for(self, hours: float) -> None:
        self._temperature_c = self._thermal.temperature_after(
            self._temperature_c, self.power_kw, hours, self.slot, self._slot_hours
        )
        thermal, slot = self._thermal, self.slot
        before = max(slot - 1, 0)  # a band that changes holds only from the end of its first slot
        too_cold_c = min(thermal.min_c[before], thermal.min_c[slot]) - self._temperature_c
        too_warm_c = self._temperature_c - max(thermal.max_c[before], thermal.max_c[slot])
        self.missed_degree_hours += max(float(too_warm_c if thermal.cooling else too_cold_c), 0.0) * hours

    def _choose(self) -> tuple[float, float]:
        thermal = self._thermal
        power_kw = self.told_kw
        if power_kw is None:
            power_kw = min(
                thermostat_kw(thermal, self._temperature_c, self.slot, self._slot_hours), self.fallback_kw
            )
            power_kw = power_kw and min(max(power_kw, thermal.min_kw), self.fallback_kw)
        return (min(power_kw, thermal.max_kw) if power_kw >= thermal.min_kw - 1e-5 else 0.0), math.inf


def thermostat_kw(thermal: Thermal, temperature_c: float, slot: int, slot_hours: float) -> float:
    """The least power that ends the slot inside the band."""
    aim_c = float((thermal.max_c if thermal.cooling else thermal.min_c)[slot])
    idle_c = thermal.temperature_after(temperature_c, 0.0, slot_hours, slot, slot_hours)
    per_kw_c = thermal.temperature_after(temperature_c, 1.0, slot_hours, slot, slot_hours) - idle_c
    return min(max((aim_c - idle_c) / per_kw_c, 0.0), thermal.max_kw)

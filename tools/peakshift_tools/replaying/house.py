"""One replayed home: its hardware and sensors on one side, and its agent on the other."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Generic, TypeVar

from peakshift.home.core.home_core import HomeCore
from peakshift.home.inputs.readings import AnyReading, DeviceReading, HomeReading
from peakshift.home.inputs.wishes import ChargeWish, RunWish
from peakshift_tools.replaying.hardware import Charger, Hardware, Inverter, hardware_for
from peakshift_tools.replaying.recording import RecordedHome, RecordedJob, Recording
from peakshift_tools.simulation.virtual_home import VirtualHome
from peakshift_tools.simulation.virtual_street import VirtualStreet

SENSOR_DELAY_S = 10.0
_SAMPLE_S = 0.2
"""Changes that come this close together make one reading."""
_WATCHDOG_S = 90.0
"""A device falls back by itself this long after its agent's last word, as a charger under OCPP does."""

Measured = TypeVar("Measured")


class LateSensor(Generic[Measured]):
    """Reports what it measured, `SENSOR_DELAY_S` after that changed."""

    def __init__(
        self,
        street: VirtualStreet,
        measure: Callable[[], list[Measured]],
        deliver: Callable[[Measured], None],
    ) -> None:
        self._street = street
        self._measure = measure
        self._deliver = deliver
        self._sampling = False
        self.under_way = 0
        """How many readings have yet to arrive."""

    def changed(self) -> None:
        if not self._sampling:
            self._sampling = True
            self.under_way += 1
            self._street.at(self._street.now_s + _SAMPLE_S, self._sample)

    def _sample(self) -> None:
        self._sampling = False
        self._street.at(self._street.now_s + SENSOR_DELAY_S, partial(self._arrive, self._measure()))

    def _arrive(self, readings: list[Measured]) -> None:
        self.under_way -= 1
        for reading in readings:
            self._deliver(reading)


class ReplayedHouse:
    """The only link between a recording and an agent: it passes on each fact when a real home would."""

    def __init__(
        self,
        recording: Recording,
        home: RecordedHome,
        agent: VirtualHome,
        street: VirtualStreet,
        draw_changed: Callable[[], None],
    ) -> None:
        self.agent = agent
        self.hardware = [hardware_for(each, street.now_s, recording.grid.slot_hours) for each in home.devices]
        self._inverters = [each for each in self.hardware if isinstance(each, Inverter)]
        self._recording = recording
        self._home = home
        self._street = street
        self._draw_changed = draw_changed
        self._other_kw = 0.0
        self._solar_kw = 0.0
        self._meter = LateSensor(street, self._meter_readings, self._report)
        self._slow_sensors = LateSensor(street, self._slow_readings, self._report)
        self._alarms_s = {each.name: math.inf for each in self.hardware}
        self._crashed_s = math.inf
        agent.on_change = self._obey
        for hardware, device in zip(self.hardware, home.devices, strict=True):
            for job in device.jobs:
                street.at(job.opens_s, partial(self._begin, hardware, job))
                street.at(job.closes_s, partial(self._begin, hardware, None))

    @property
    def draw_kw(self) -> float:
        return self._other_kw + sum(each.power_kw for each in self.hardware)

    def begin_slot(self, slot: int) -> None:
        home, hours = self._home, self._recording.grid.slot_hours
        self._solar_kw = 0.0 if home.pv_kwh is None else float(home.pv_kwh[slot]) / hours
        self._other_kw = float(home.load_kwh[slot]) / hours - self._solar_kw
        for hardware in self.hardware:
            hardware.advance(self._street.now_s)
            hardware.slot = slot
            self._settle(hardware)
        self._slow_sensors.changed()
        self._meter.changed()
        self._draw_changed()

    def crash(self) -> None:
        self.agent.crash()
        self._crashed_s = self._street.now_s
        self._street.at(self._crashed_s + _WATCHDOG_S, partial(self._fall_back, self._crashed_s))

    def start(self) -> None:
        """Its devices say again how they stand, as they do whenever they reconnect."""
        self._crashed_s = math.inf
        self.agent.start()
        for hardware in self.hardware:
            self._announce(hardware)
        self._slow_sensors.changed()
        self._meter.changed()

    def _fall_back(self, crashed_s: float) -> None:
        if crashed_s == self._crashed_s:
            for hardware in self.hardware:
                hardware.told_kw = None
                self._settle(hardware)

    def _obey(self, core: HomeCore) -> None:
        setpoints = core.setpoints
        for hardware in self.hardware:
            if hardware.obey(setpoints[hardware.name]):
                self._settle(hardware)

    def _settle(self, changed: Hardware) -> None:
        """Inverters answer at once to whatever else in the home has changed."""
        if not isinstance(changed, Inverter):
            self._settle_one(changed)
        for inverter in self._inverters:
            inverter.rest_kw = self.draw_kw - inverter.power_kw
            self._settle_one(inverter)

    def _settle_one(self, hardware: Hardware) -> None:
        if hardware.settle(self._street.now_s):
            self._meter.changed()
            self._draw_changed()
        if hardware.changes_s < self._alarms_s[hardware.name]:
            self._alarms_s[hardware.name] = hardware.changes_s
            self._street.at(hardware.changes_s, partial(self._ring, hardware, hardware.changes_s))

    def _ring(self, hardware: Hardware, alarm_s: float) -> None:
        if alarm_s == self._alarms_s[hardware.name]:
            self._alarms_s[hardware.name] = math.inf
            self._settle(hardware)

    def _begin(self, hardware: Hardware, job: RecordedJob | None) -> None:
        hardware.advance(self._street.now_s)
        hardware.begin(job)
        self._settle(hardware)
        self._announce(hardware)

    def _announce(self, hardware: Hardware) -> None:
        job, name = hardware.job, hardware.name
        if isinstance(hardware, Charger):
            self._report(DeviceReading(name, "plugged_in", job is not None))
            hardware.advance(self._street.now_s)
        if job and job.closes_s > self._street.now_s + 1:
            closes = datetime.fromtimestamp(
                min(job.closes_s, self._street.now_s + 28 * 86400), self._recording.zone
            )
            wish = (
                ChargeWish(name, hardware.needed_kwh, closes)
                if isinstance(hardware, Charger)
                else RunWish(name, closes)
            )
            self.agent.handle(lambda core, moment: core.wish(wish, moment))

    def _meter_readings(self) -> list[AnyReading]:
        own = [DeviceReading(each.name, "power_kw", float(each.power_kw)) for each in self._inverters]
        return [*own, HomeReading("meter_kw", float(self.draw_kw))]

    def _slow_readings(self) -> list[AnyReading]:
        found: list[AnyReading] = (
            [] if self._home.pv_kwh is None else [HomeReading("solar_kw", self._solar_kw)]
        )
        for each in self.hardware:
            each.advance(self._street.now_s)
            found += [DeviceReading(each.name, name, float(value)) for name, value in each.readings().items()]
        return found

    def _report(self, reading: AnyReading) -> None:
        self.agent.handle(lambda core, moment: core.report(reading, moment))

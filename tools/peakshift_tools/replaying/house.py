"""One replayed home: its hardware and sensors on one side, and its agent on the other."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from random import Random
from typing import assert_never

import numpy as np
from msgspec.structs import replace

from peakshift.home.core.home_core import HomeCore
from peakshift.home.inputs.readings import AnyReading, DeviceReading, HomeReading
from peakshift.home.inputs.wishes import ChargeWish, RunWish
from peakshift.home.records.setpoint import ChargerFeedback, Setpoint
from peakshift.model.devices import Appliance, Battery, Car, Thermal
from peakshift.vectors import Vector
from peakshift_tools.replaying.chargers import Charger, ResponseTimes
from peakshift_tools.replaying.conditions import Conditions
from peakshift_tools.replaying.hardware import Hardware, Heater, Inverter, ProgrammedAppliance
from peakshift_tools.replaying.recording import RecordedDevice, RecordedHome, RecordedJob, Recording
from peakshift_tools.replaying.sensors import LateSensor, Sampling
from peakshift_tools.simulation.virtual_home import VirtualHome
from peakshift_tools.simulation.virtual_street import VirtualStreet

_WATCHDOG_S = 90.0
"""A device with no lease falls back by itself this long after its agent's last word."""

_REPEAT_S = 240.0
"""A device's power that has not changed goes with the home's meter once its last report is this old."""


def _hardware_for(
    device: RecordedDevice, home: str, conditions: Conditions, start_s: float, slot_hours: float
) -> Hardware:
    match model := device.model:
        case Car():
            rng = Random(f"car {conditions.seed} {home} {model.name}")
            response = ResponseTimes.drawn(rng) if conditions.is_real else ResponseTimes()
            return Charger(model, start_s, response, in_amps=conditions.is_real or device.has_vehicle)
        case Battery():
            return Inverter(model, start_s)
        case Appliance():
            return ProgrammedAppliance(model, start_s)
        case Thermal():
            return Heater(model, start_s, slot_hours)
        case _:
            assert_never(model)


class ReplayedHouse:
    """The only link between a recording and an agent: it passes on each fact when a real home would."""

    def __init__(
        self,
        recording: Recording,
        home: RecordedHome,
        conditions: Conditions,
        agent: VirtualHome,
        street: VirtualStreet,
        draw_changed: Callable[[], None],
    ) -> None:
        self.agent = agent
        self.hardware = [
            _hardware_for(each, home.id, conditions, street.now_s, recording.grid.slot_hours)
            for each in home.devices
        ]
        self._conditions = conditions
        # An ideal charger whose car takes just what it is told has nothing to report.
        is_known = not conditions.is_real and conditions.cars == "told"
        self._metered = [
            each
            for each, device in zip(self.hardware, home.devices, strict=True)
            if isinstance(each, Inverter)
            or (isinstance(each, Charger) and (device.has_vehicle or not is_known))
        ]
        self._reported: dict[str, tuple[float, float]] = {}
        """For each of those, the power that it last reported, and when."""
        self._will_repeat = False
        self._fed_back: dict[str, ChargerFeedback] = {}
        self._amps_per_kw = np.array(
            [
                recording.amps_per_kw(home.placement),
                *(recording.amps_per_kw(each.model.placement, each.model.phases) for each in home.devices),
            ]
        )
        self._inverters = [each for each in self.hardware if isinstance(each, Inverter)]
        self._recording = recording
        self._home = home
        self._street = street
        self._draw_changed = draw_changed
        self._other_kw = 0.0
        self._solar_kw = 0.0
        sampling = Sampling.under(conditions, home.id)
        self._meter = LateSensor(street, sampling, self._meter_readings, self._report)
        self._slow_sensors = LateSensor(street, sampling, self._slow_readings, self._report)
        self._alarms_s = {each.name: math.inf for each in self.hardware}
        self._last_words: dict[str, Setpoint] = {}
        """For each device that has heard nothing since its agent crashed."""
        agent.on_change = self._obey
        for hardware, device in zip(self.hardware, home.devices, strict=True):
            for job in device.jobs:
                street.at(job.opens_s, partial(self._begin, hardware, job))
                street.at(job.closes_s, partial(self._begin, hardware, None))

    @property
    def draw_kw(self) -> float:
        return self._other_kw + sum(each.power_kw for each in self.hardware)

    @property
    def fuse_amps(self) -> Vector:
        amps: Vector = [self._other_kw, *(each.power_kw for each in self.hardware)] @ self._amps_per_kw
        return amps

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
        if self.agent.core is None:
            return
        setpoints, now_s = self.agent.core.setpoints, self._street.now_s
        self.agent.crash()
        for hardware in self.hardware:
            last = setpoints[hardware.name]
            if last.power_kw is not None:  # or it is still without word from an earlier crash
                if last.lease_until_s == math.inf:
                    last = replace(last, lease_until_s=now_s + _WATCHDOG_S)
                self._last_words[hardware.name] = last
                self._street.at(last.lease_until_s, partial(self._fall_back, hardware, last))

    def start(self) -> None:
        """Its devices say again how they stand, as they do whenever they reconnect."""
        self._reported.clear()
        self._fed_back.clear()
        self.agent.start()
        for hardware in self.hardware:
            self._announce(hardware)
        self._slow_sensors.changed()
        self._meter.changed()

    def _fall_back(self, hardware: Hardware, last: Setpoint) -> None:
        """The lease has ended. The device falls to its fallback at once, and rises to it only when it may."""
        if self._last_words.get(hardware.name) is not last:
            return
        now_s, turns = self._street.now_s + 1e-3, last.turns
        if now_s < last.fallback_from_s:
            if (last.power_kw or 0.0) > last.fallback_kw:
                hardware.obey(replace(last, power_kw=last.fallback_kw, current_a=last.fallback_a))
            next_s = last.fallback_from_s
        else:
            hardware.obey(
                replace(last, fallback_kw=turns.power_kw, fallback_a=turns.current_a)
                if turns and turns.covers(now_s)
                else last
            )
            hardware.told_kw = None
            next_s = turns.next_change_s(now_s) if turns else math.inf
        self._settle(hardware)
        if next_s < math.inf:
            self._street.at(next_s, partial(self._fall_back, hardware, last))

    def _obey(self, core: HomeCore) -> None:
        setpoints = core.setpoints
        for hardware in self.hardware:
            setpoint = setpoints[hardware.name]
            if setpoint.power_kw is not None:
                self._last_words.pop(hardware.name, None)
                if hardware.obey(setpoint):
                    self._settle(hardware)
                    if isinstance(hardware, Charger) and hardware.lags and hardware in self._metered:
                        self._repeat_later()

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
        if hardware in self._metered:
            self._reported.pop(hardware.name, None)
            self._meter.changed()

    def _announce(self, hardware: Hardware) -> None:
        job, name = hardware.job, hardware.name
        if isinstance(hardware, Charger):
            self._report(DeviceReading(name, "plugged_in", job is not None))
            hardware.advance(self._street.now_s)
        cars = self._conditions.cars
        if job and job.closes_s > self._street.now_s + 1:
            most_days = 28 if cars == "told" else 6  # an agent takes no deadline that is further off
            closes = datetime.fromtimestamp(
                min(job.closes_s, self._street.now_s + most_days * 86400), self._recording.zone
            )
            if not isinstance(hardware, Charger):
                self._wish(RunWish(name, closes))
            elif cars != "untold":
                self._wish(ChargeWish(name, hardware.needed_kwh if cars == "told" else None, closes))

    def _wish(self, wish: ChargeWish | RunWish) -> None:
        self.agent.handle(lambda core, moment: core.wish(wish, moment))

    def _meter_readings(self) -> list[AnyReading | ChargerFeedback]:
        now_s = self._street.now_s
        found: list[AnyReading | ChargerFeedback] = []
        for each in self._metered:
            if isinstance(each, Charger) and each.feedback != self._fed_back.get(each.name):
                self._fed_back[each.name] = each.feedback
                found.append(each.feedback)
            power_kw, at_s = self._reported.get(each.name, (None, now_s))
            is_busy = each.power_kw or not isinstance(each, Charger) or each.is_offered
            if each.power_kw != power_kw or (is_busy and now_s - at_s >= _REPEAT_S):
                self._reported[each.name] = each.power_kw, now_s
                found.append(DeviceReading(each.name, "power_kw", float(each.power_kw)))
                if isinstance(each, Charger):
                    each.advance(now_s)
                    found.append(DeviceReading(each.name, "session_kwh", round(each.counter_kwh, 3)))
        if any(isinstance(each, Charger) and each.lags for each in self._metered):
            self._repeat_later()
        return [*found, HomeReading("meter_kw", float(self.draw_kw))]

    def _repeat_later(self) -> None:
        """An agent books what it offers, so a charger goes on reporting while its car takes less."""
        if not self._will_repeat:
            self._will_repeat = True
            self._street.at(self._street.now_s + _REPEAT_S, self._repeat)

    def _repeat(self) -> None:
        self._will_repeat = False
        self._meter.changed()

    def _slow_readings(self) -> list[AnyReading]:
        found: list[AnyReading] = (
            [] if self._home.pv_kwh is None else [HomeReading("solar_kw", self._solar_kw)]
        )
        for each in self.hardware:
            each.advance(self._street.now_s)
            found += [DeviceReading(each.name, name, float(value)) for name, value in each.readings().items()]
        return found

    def _report(self, news: AnyReading | ChargerFeedback) -> None:
        if isinstance(news, ChargerFeedback):
            self.agent.handle(lambda core, moment: core.take_feedback(news, moment))
        else:
            self.agent.handle(lambda core, moment: core.report(news, moment))

"""A ring of virtual homes in Oslo, with hardware that knows only what it is told."""

from collections import defaultdict
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from peakshift.fields import Fields
from peakshift.home.config import read_home_config
from peakshift.home.core.home_core import HomeSettings
from peakshift.home.inputs.readings import read_reading
from peakshift.home.inputs.wishes import read_wish
from peakshift.negotiation.machine import Peers, Timing
from peakshift.site.calendar import read_calendar
from peakshift_tools.simulation.virtual_street import VirtualStreet

OSLO = ZoneInfo("Europe/Oslo")
COMMUNITY = {
    "timezone": "Europe/Oslo",
    "slot_minutes": 30,
    "mode": "consensus",
    "tariff": {"a": 0.01, "b": 1, "c": 0.2, "periods": [{"from": "01:00", "to": "06:00", "c": 0.1}]},
}
CAR = {"kind": "ev", "name": "car", "arrive": "18:00", "depart": "07:00", "energy_kwh": 20, "max_kw": 7.4}
WASH = {
    "kind": "appliance",
    "name": "wash",
    "earliest": "20:00",
    "latest": "07:00",
    "minutes": 90,
    "power_kw": 2,
}
BATTERY = {
    "kind": "battery",
    "name": "battery",
    "capacity_kwh": 10,
    "initial_kwh": 5,
    "max_kw": 3,
    "efficiency": 0.95,
}
ROOM = {
    "kind": "thermal", "name": "room", "min_c": 19, "max_c": 22, "outdoor_c": 2,
    "loss_kw_per_c": 0.15, "capacity_kwh_per_c": 6, "max_kw": 3, "cop": 3,
}  # fmt: skip

# Heartbeats are most of the work in a quiet hour, and no part of what is tested here.
TIMING = Timing(heartbeat_s=300, dead_s=900)


def oslo(text):
    return datetime.fromisoformat(text).replace(tzinfo=OSLO).timestamp()


def home_config_of(home, folder=Path(), **community):
    calendar = read_calendar(Fields({"size": 1, **COMMUNITY, **community}, "community"), folder)
    return read_home_config(Fields({"id": "home", **home}, "home"), calendar, folder)


class Hardware:
    """Keeps each device at the power that it was last told, and counts energy in true time."""

    def __init__(self):
        self.power_kw, self.since_s = {}, 0.0
        self.drawn_kwh = defaultdict(float)
        self.starts = defaultdict(list)
        self.on_draw = None

    def settle(self, now_s):
        for name, power_kw in self.power_kw.items():
            self.drawn_kwh[name] += power_kw * (now_s - self.since_s) / 3600
            if self.on_draw:
                self.on_draw(name, power_kw, self.since_s, now_s)
        self.since_s = now_s

    def obey(self, core, now_s):
        self.settle(now_s)
        for device in core.settings.home_config.pattern.devices:
            if (power_kw := core.setpoints[device.name].power_kw) is not None:
                if device.kind == "appliance" and power_kw and not self.power_kw.get(device.name):
                    self.starts[device.name].append(now_s)
                self.power_kw[device.name] = power_kw


class Home:
    """A virtual agent wired to hardware, with shorthands for what an owner does."""

    def __init__(self, days, agent):
        self.days, self.agent, self.id, self.hardware = days, agent, agent.id, Hardware()
        self.home_config, self.disk, self.history = agent.settings.home_config, agent.disk, agent.history
        self.start, self.step, self.tally = agent.start, agent.step, agent.tally
        agent.on_change = lambda core: self.hardware.obey(core, days.now_s)

    @property
    def core(self):
        return self.agent.core

    @property
    def machine(self):
        return self.core.negotiator

    @property
    def home(self):
        return self.core.offer.home

    @property
    def orders(self):
        return self.tally.offers

    def stop(self):
        self.agent.stop()
        self.hardware.settle(self.days.now_s)

    def crash(self, power_cut=True):
        """After a power cut the charger and the battery stay off until told. An appliance runs its course."""
        self.agent.crash()
        self.hardware.settle(self.days.now_s)
        for device in self.home_config.pattern.devices if power_cut else ():
            if device.kind in ("ev", "battery"):
                self.hardware.power_kw[device.name] = 0.0

    def wish(self, wish, **fields):
        self.agent.handle(
            lambda core, moment: core.wish(
                read_wish({"wish": wish, **fields}, core.settings.home_config), moment
            )
        )

    def report(self, device, name, value, **fields):
        reading = {"device": device, "name": name, "value": value, **fields}
        self.agent.handle(
            lambda core, moment: core.report(read_reading(reading, core.settings.home_config), moment)
        )

    def view(self):
        self.step()
        return self.core.view()

    def device(self, name):
        return next(device for device in self.view().devices if device.name == name)


class Days(VirtualStreet):
    """A ring of homes. Times are local to Oslo, or seconds from 1970."""

    def __init__(self, start, /, *homes, folder=Path(), started=True, timing=TIMING, **community):
        super().__init__(oslo(start), seed=1)
        ids = [f"home-{index}" for index in range(len(homes))]
        self.homes = []
        for index, home in enumerate(homes):
            home_config = home_config_of({**home, "id": ids[index]}, folder, size=len(homes), **community)
            neighbours = sorted({ids[index - 1], ids[(index + 1) % len(ids)]} - {ids[index]})
            self.homes.append(
                Home(self, self.add(HomeSettings(home_config, Peers(tuple(neighbours)), timing)))
            )
        for home in self.homes if started else ():
            home.start()
        self.wait(45 if started else 0)

    def wait(self, seconds):
        self.network.run(self.network.now + seconds)
        for home in self.homes:
            home.hardware.settle(self.now_s)
        assert not self.network.closed

    def until(self, time):
        self.wait((oslo(time) if isinstance(time, str) else time) - self.now_s)

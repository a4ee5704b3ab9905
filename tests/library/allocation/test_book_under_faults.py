"""What devices may draw never exceeds a fuse's room, whatever becomes of messages, members and clocks.

The members are real cores. They follow a stored plan in which every car is short, and never negotiate.
"""

import heapq
import math
from dataclasses import replace
from functools import cache, partial
from itertools import count
from random import Random

import pytest

from peakshift.allocation.samples import make_sample
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.home.core.commands import Announce
from peakshift.home.core.home_core import HomeCore
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.home.state import decode_state
from peakshift.negotiation.machine import COORDINATOR, Timing
from tests.helpers.virtual_days import Days, home_config_of
from tests.helpers.virtual_garage import SUPPLY, bay_table, offer_a

LENGTH_S = 700
FALL_S = 10
OTHER_A = 36


def community(reader, supply):
    return {"tariff": {"c": 0.2}, "slot_minutes": 60, "supply": supply | {"meter_reader": reader}}


@cache
def backup(kind, circuits, reader):
    """The settings and the disks of a street that has run for a minute, and its time."""
    numbers = count()
    tables = [{"devices": [bay_table(next(numbers), circuit=each) for each in own]} for own in circuits]
    days = Days("2026-01-12T19:50", *tables, timing=Timing(), **community(reader, kind.supply))
    for home in days.homes:
        for device in home.home_config.pattern.devices:
            home.wish("charge", device=device.name, energy_kwh=60, ready_by="23:00")
    days.wait(15)
    return {home.id: (home.agent.settings, home.core.encode()) for home in days.homes}, days.now_s


class Charger:
    def __init__(self, circuit):
        self.circuit = circuit
        self.setpoint, self.offset_s, self.reachable, self.offers = None, 0.0, True, []

    def offer_a(self, now_s):
        return offer_a(self.setpoint, now_s + self.offset_s)

    def write(self, setpoint, moment):
        """As seldom as a real one is written to."""
        held = self.setpoint
        is_same = held and (held.current_a, held.fallback_a, held.turns) == (
            setpoint.current_a, setpoint.fallback_a, setpoint.turns,
        )  # fmt: skip
        is_fresh = (
            is_same and moment.steady_s + self.offset_s + 40 < held.lease_until_s <= setpoint.lease_until_s
        )
        if self.reachable and setpoint.power_kw is not None and not is_fresh:
            self.setpoint, self.offset_s = setpoint, moment.wall_s - moment.steady_s


class HostileStreet:
    supply = SUPPLY | {"other_amps": OTHER_A}
    layouts = (("garage",) * 2, ("garage",), ("garage",)), (("garage",),) * 4

    def __init__(self, seed):
        self.rng = rng = Random(seed)
        bays = rng.choice(self.layouts)
        self.has_turns = len(bays) > 3
        reader = rng.choice(["home-0", "coordinator"])
        homes, start_s = backup(type(self), bays, reader)
        self.homes, self.community = dict(homes), community(reader, self.supply)
        self.reader = COORDINATOR if reader == "coordinator" else reader
        self.names = list(dict.fromkeys([self.reader, *self.homes]))
        self.calendar = self.homes["home-0"][0].home_config.calendar
        self.offsets_s = {name: start_s + rng.uniform(0, 5) for name in self.names}
        self.chargers = {
            name: {
                each.name: Charger(each.placement.circuit) for each in settings.home_config.pattern.devices
            }
            for name, (settings, _) in self.homes.items()
        }
        self.cores, self.watches, self.alarms_s, self.cut = {}, {}, {}, set()
        self.loss, self.delay_s = rng.choice([0, 0.05, 0.3]), rng.choice([0.05, 2, 20])
        self.now, self.events, self.order, self.meter_works = 0.0, [], count(), True
        self.highest_a = 0
        for name in self.names:
            self.at(rng.uniform(0, 10), partial(self.start, name))
        for _ in range(rng.randint(3, 9)):
            self.at(rng.uniform(30, LENGTH_S - 200), self.mishap)
        self.at(0, self.measure)

    def at(self, at_s, event):
        heapq.heappush(self.events, (max(at_s, self.now), next(self.order), event))

    def run(self):
        while self.now < LENGTH_S:
            self.now, _, event = heapq.heappop(self.events)
            event()

    def moment(self, name):
        return Moment(self.offsets_s[name] + self.now, self.now, True)

    def peers(self, name):
        place = self.names.index(name)
        return sorted({self.names[place - 1], self.names[(place + 1) % len(self.names)]})

    def start(self, name):
        rng = Random(self.rng.random())
        if name == COORDINATOR:
            self.watches[name] = StreetWatch.of(name, self.calendar, Timing(), rng=rng)
        else:
            settings, disk = self.homes[name]
            core = self.cores[name] = HomeCore(settings, decode_state(disk), rng=rng)
            self.watches[name] = core.watch
            for device in self.chargers[name]:
                self.report(name, device)
        self.wake(name)
        for peer in self.peers(name):
            self.greet(name, peer)

    def greet(self, one, other):
        for name, peer in ((one, other), (other, one)):
            if name in self.watches:
                self.send(name, self.watches[name].connected(peer, self.moment(name)))

    def report(self, name, device):
        feedback = ChargerFeedback(device=device, phases=3, reachable=self.chargers[name][device].reachable)
        self.act(name, lambda core, moment: core.take_feedback(feedback, moment))

    def act(self, name, event):
        if core := self.cores.get(name):
            for command in event(core, self.moment(name)):
                if isinstance(command, Announce):
                    self.send(name, command.outgoing)
            self.settle(name)

    def watch_event(self, name, event):
        if watch := self.watches.get(name):
            changes = watch.changes
            self.send(name, event(watch, self.moment(name)))
            if watch.changes != changes:
                self.act(name, HomeCore.step)
            self.settle(name)

    def settle(self, name):
        due_s = self.watches[name].deadline
        if core := self.cores.get(name):
            due_s = min(due_s, core.deadline)
            for device, setpoint in core.setpoints.items():
                self.chargers[name][device].write(setpoint, self.moment(name))
        if due_s < self.alarms_s.get(name, math.inf):
            self.alarms_s[name] = due_s
            self.at(due_s, partial(self.wake, name, due_s))

    def wake(self, name, due_s=None):
        if due_s in (None, self.alarms_s.get(name)):
            self.alarms_s[name] = math.inf
            if name in self.cores and (due_s is None or self.cores[name].deadline <= self.now + 1e-6):
                self.act(name, HomeCore.step)
            self.watch_event(name, StreetWatch.tick)

    def send(self, name, outgoing):
        for each in outgoing:
            for peer in self.peers(name) if each.to is None else [each.to]:
                is_cut = (name in self.cut) != (peer in self.cut)
                if peer != each.came_from and not is_cut and self.rng.random() >= self.loss:
                    hear = partial(self.watch_event, peer, lambda w, m, b=each.body: w.hear(name, b, m))
                    self.at(self.now + self.delay_s * self.rng.random() ** 4, hear)

    def mishap(self):
        rng = self.rng
        name = rng.choice([self.reader, *self.names])
        ends_s = self.now + rng.choice([1, 20, 100, 400]) * rng.uniform(0.5, 1)
        kind = rng.choice(["crash", "crash", "partition", "partition", "reload", "clock", "meter", "charger"])
        if kind == "crash" and self.watches.pop(name, None):
            self.cores.pop(name, None)
            self.at(ends_s, partial(self.start, name))
        elif kind == "partition":
            self.cut = set(rng.sample(self.names, rng.randint(1, 2)))
            self.at(ends_s, self.cut.clear)
        elif kind == "reload":
            self.act(name, lambda core, moment: core.reconfigure(core.settings, moment))
        elif kind == "clock" and name in self.watches:
            # Homes that take turns with each other need clocks that agree within the changeover.
            self.offsets_s[name] += rng.uniform(-2, 2) if self.has_turns else rng.choice([-600, 45, 600])
            self.act(name, HomeCore.step)
        elif kind == "meter":
            self.meter_works = False
            self.at(ends_s, partial(setattr, self, "meter_works", True))
        elif kind == "charger" and name in self.chargers:
            device = rng.choice(list(self.chargers[name]))
            for at_s, reachable in ((self.now, False), (ends_s, True)):
                self.at(at_s, partial(setattr, self.chargers[name][device], "reachable", reachable))
                self.at(at_s, partial(self.report, name, device))

    def measure(self):
        chargers = [each for own in self.chargers.values() for each in own.values()]
        for each in chargers:
            each.offers = [*each.offers[-FALL_S // 2 :], each.offer_a(self.now)]
        offers = f"at {self.now} s: {[(each.circuit, each.offers) for each in chargers]}"
        assert sum(max(each.offers) for each in chargers) <= self.supply["limit_amps"] - OTHER_A, offers
        may_draw_a = sum(max(each.offers) for each in chargers if each.circuit == "garage")
        assert may_draw_a <= self.supply["circuits"][0]["limit_amps"], offers
        self.highest_a = max(self.highest_a, may_draw_a)
        if self.meter_works and self.now % 10 == 0:
            amps = float(OTHER_A + sum(each.offers[-1] for each in chargers))
            sample = make_sample(
                "main", self.calendar.wiring, amps * 0.69, dict.fromkeys(("L1", "L2", "L3"), amps)
            )
            self.watch_event(self.reader, lambda watch, moment: watch.take_sample("main", sample, moment))
        self.at(self.now + 2, self.measure)


class MovingStreet(HostileStreet):
    """Only some homes have a charger on the board, and chargers are moved while their homes are cut off."""

    supply = HostileStreet.supply | {"limit_amps": 100, "circuits": [{"name": "garage", "limit_amps": 26}]}
    layouts = (("garage",) * 2, ("main",), ("main",)), (("main",), ("garage",) * 2, ("main",), ("main",))

    def __init__(self, seed):
        super().__init__(seed)
        for _ in range(2):
            self.at(self.rng.uniform(30, LENGTH_S - 400), self.move)

    def move(self):
        name = self.rng.choice(list(self.homes))
        self.cut.add(name)
        self.at(self.now + self.rng.choice([20, 400]), self.cut.clear)
        own = self.chargers[name]
        device = self.rng.choice(list(own))
        own[device] = Charger("main" if own[device].circuit == "garage" else "garage")
        tables = [bay_table(int(key.removeprefix("bay-")), circuit=each.circuit) for key, each in own.items()]
        config = home_config_of({"id": name, "devices": tables}, size=len(self.homes), **self.community)
        settings = replace(self.homes[name][0], home_config=config)
        self.homes[name] = settings, self.homes[name][1]
        self.act(name, lambda core, moment: core.reconfigure(settings, moment))


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        (HostileStreet, range(4)),
        (MovingStreet, range(4)),
        pytest.param(HostileStreet, range(4, 1000), marks=pytest.mark.long),
        pytest.param(MovingStreet, range(4, 100), marks=pytest.mark.long),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_what_devices_may_draw_fits_every_fuse(kind, seeds):
    highest_a = []
    for seed in seeds:
        street = kind(seed)
        try:
            street.run()
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        highest_a.append(street.highest_a)
    assert sum(amps >= 24 for amps in highest_a) >= 0.7 * len(highest_a)

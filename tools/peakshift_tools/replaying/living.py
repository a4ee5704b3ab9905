"""Runs a recording: the members on a virtual network, the street's meter, the market and the outages."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import partial
from itertools import product
from random import Random
from typing import Literal

import numpy as np

from peakshift.allocation.samples import CircuitSample, make_sample
from peakshift.clock.local import local_date, midnight_s
from peakshift.home.core.prices import FetchedQuotes
from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.prices.book import CELL_S, UNITS, Quotes
from peakshift.site.terms import Mode
from peakshift.site.wiring import MAIN
from peakshift.vectors import Vector
from peakshift_tools.replaying import members
from peakshift_tools.replaying.conditions import Conditions
from peakshift_tools.replaying.house import ReplayedHouse
from peakshift_tools.replaying.recording import Recording
from peakshift_tools.replaying.sensors import LateSensor, Sampling
from peakshift_tools.simulation.garbage import rare_collections
from peakshift_tools.simulation.virtual_street import VirtualStreet

_PUBLISHED_AT = time(13)
"""A day's prices come out at this time on the day before."""
_REPEAT_S = 45.0
"""The street's meter repeats a value that has not changed only so often that it does not count as silent."""
_SHORTEST_OUTAGE_S = 60.0
_LONGEST_OUTAGE_S = 3600.0

OutageKind = Literal["crash", "partition", "meter"]
_OUTAGE_KINDS: tuple[OutageKind, ...] = ("crash", "partition", "meter")


@dataclass(frozen=True)
class Outage:
    kind: OutageKind
    first_s: float
    last_s: float
    members: tuple[str, ...]
    """The one that crashes, or those that are cut off from the rest."""


class LivingStreet:
    """Owns everything in one replay. All that is random comes from the seed."""

    def __init__(self, recording: Recording, mode: Mode, conditions: Conditions, outages: int) -> None:
        seed = conditions.seed
        if conditions.is_real:
            recording = members.with_real_chargers(recording)
        self._recording = recording
        self._edges_s = recording.edges_s.tolist()
        self.street = street = VirtualStreet(self._edges_s[0], seed, replayed=True)
        calendar = members.community_calendar(recording, mode)
        peers = members.neighbours_of(recording, mode, seed)
        sampling = Sampling.under(conditions, "")
        self._meter = LateSensor(street, sampling, self._measure_street, self._report_street)
        self._is_real = conditions.is_real
        self._sample: CircuitSample | None = None
        self._down: Counter[object] = Counter()
        """How many outages at present hold down each member, each link and the meter."""
        link_timing = members.TIMING if outages else members.UNFAILING_LINKS
        if mode == "coordinator":
            street.add_coordinator(calendar, list(peers), members.TIMING).link_timing = link_timing
        street.at(street.now_s, self._start)
        self.houses: dict[str, ReplayedHouse] = {}
        for home in recording.homes:
            settings = members.home_settings(recording, home, calendar, peers[home.id], conditions)
            agent = street.add(replace(settings, link_timing=link_timing))
            self.houses[home.id] = ReplayedHouse(
                recording, home, conditions, agent, street, self._draw_changed
            )
        self._schedule_prices()
        self.outages = self._draw_outages(outages, Random(f"outages {seed}"))
        crashing = {outage.members[0] for outage in self.outages if outage.kind == "crash"}
        for name, agent in street.agents.items():
            agent.may_restart = name in crashing
        for outage in self.outages:
            street.at(outage.first_s, partial(self._switch, outage, 1))
            street.at(outage.last_s, partial(self._switch, outage, -1))

    def run(self, progress: Callable[[float], None] | None = None) -> None:
        """`progress` is told the share that is done."""
        slots = len(self._edges_s) - 1
        with rare_collections():
            for index, edge_s in enumerate(self._edges_s[1:]):
                for house in self.houses.values():
                    house.begin_slot(self._recording.history_slots + index)
                self.street.run_until(edge_s)
                if progress:
                    progress((index + 1) / slots)

    def _start(self) -> None:
        for name in self.street.members:
            self._start_member(name)
        self._repeat_reading()

    def _start_member(self, name: str) -> None:
        if name == COORDINATOR:
            self.street.members[name].start()
        else:
            self.houses[name].start()
        self._fetch_prices([name])

    def _measure_street(self) -> list[CircuitSample | None]:
        """Only "main" has a meter. Where the lines are not told apart, it gives only the power."""
        if self._sample is None:
            wiring, houses = self._recording.supply.wiring, self.houses.values()
            amps = np.sum([house.fuse_amps for house in houses], axis=0) if self._recording.fuses else ()
            currents_a = dict(zip(wiring.lines, map(float, amps), strict=False))
            draw_kw = float(sum(house.draw_kw for house in houses))
            self._sample = make_sample(MAIN, wiring, draw_kw, currents_a, signed=True)
            if self._is_real:  # the reader sees it once more after the chargers have reported
                self._meter.changed()
        return [self._sample]

    def _draw_changed(self) -> None:
        self._sample = None
        self._meter.changed()

    def _report_street(self, sample: CircuitSample | None) -> None:
        if not self._down["meter"]:
            reader = self.houses[self._recording.contract.meter_reader or ""].agent
            reader.watch_event(lambda watch, moment: watch.take_sample(MAIN, sample, moment))

    def _repeat_reading(self) -> None:
        now_s = self.street.now_s
        due_s = self._meter.sampled_s + _REPEAT_S
        if due_s <= now_s + 1e-3:
            self._meter.changed()
            due_s = now_s + _REPEAT_S
        self.street.at(due_s, self._repeat_reading)

    def _schedule_prices(self) -> None:
        zone = self._recording.zone
        first_day = local_date(self._edges_s[0], zone)
        for count in range(self._recording.days + 1):
            at_s = datetime.combine(first_day + timedelta(days=count), _PUBLISHED_AT, zone).timestamp()
            if at_s > self._edges_s[0]:
                self.street.at(at_s, partial(self._fetch_prices, list(self.street.members)))

    def _fetch_prices(self, names: list[str]) -> None:
        recording = self._recording
        now = datetime.fromtimestamp(self.street.now_s, recording.zone)
        known_s = midnight_s(now.date() + timedelta(days=1 + (now.time() >= _PUBLISHED_AT)), recording.zone)
        series = {"prices": recording.tariff.c, "export_prices": recording.supply.export_price}
        news = FetchedQuotes({name: self._quotes(prices, known_s) for name, prices in series.items()})
        for name in names:
            self.street.members[name].fetch_prices(news)

    def _quotes(self, prices: Vector, until_s: float) -> Quotes:
        grid = self._recording.grid
        first_s = grid.start.timestamp()
        from_s = max(first_s, until_s - 10 * 86400)
        cells = np.arange(from_s // CELL_S, min(until_s, grid.end.timestamp()) // CELL_S)
        slots = ((cells + 0.5) * CELL_S - first_s) // (grid.slot_minutes * 60)
        found = (prices[slots.astype(int).clip(0, grid.slots - 1)] * UNITS).round()
        return dict(zip(cells.astype(int).tolist(), found.astype(int).tolist(), strict=True))

    def _draw_outages(self, count: int, rng: Random) -> list[Outage]:
        names = list(self.street.members)
        outages = []
        for index in range(count):
            kind = _OUTAGE_KINDS[index % len(_OUTAGE_KINDS)]
            first_s = rng.uniform(self._edges_s[0], self._edges_s[-1])
            last_s = first_s + rng.uniform(_SHORTEST_OUTAGE_S, _LONGEST_OUTAGE_S)
            sizes = {"crash": 1, "partition": rng.randint(1, max(len(names) // 2, 1)), "meter": 0}
            outages.append(Outage(kind, first_s, last_s, tuple(rng.sample(names, sizes[kind]))))
        return sorted(outages, key=lambda outage: outage.first_s)

    def _switch(self, outage: Outage, change: int) -> None:
        """Outages may overlap, so each thing returns only when the last one that holds it has ended."""
        street = self.street
        if outage.kind == "meter":
            self._down["meter"] += change
        elif outage.kind == "crash":
            name = outage.members[0]
            self._down["member", name] += change
            if not self._down["member", name]:
                self._start_member(name)
            elif name == COORDINATOR:
                street.members[name].crash()
            else:
                self.houses[name].crash()
        else:
            others = [name for name in street.members if name not in outage.members]
            for one, other in product(outage.members, others):
                link = min(one, other), max(one, other)
                self._down[link] += change
                if self._down[link]:
                    street.network.partition([one], [other])
                else:
                    street.reconnect(one, other)

"""A garage in virtual time: real cores, chargers that keep what they are sent, slow cars, a late meter."""

from itertools import groupby
from random import Random

import numpy as np

from peakshift.allocation.samples import make_sample
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.negotiation.machine import Timing
from tests.helpers.virtual_days import Days

LINES = ["L1", "L2", "L3"]
SUPPLY = {
    "limit_amps": 63,
    "phases": 3,
    "meter_reader": "home-0",
    "circuits": [{"name": "garage", "limit_amps": 32}],
}


def bay_table(number, **fields):
    lines = [LINES[(number + terminal) % 3] for terminal in range(3)]
    table = {"kind": "ev", "name": f"bay-{number}", "max_kw": 11, "phases": 3, "circuit": "garage"}
    return table | {"lines": lines} | fields


def offer_a(setpoint, at_s):
    """What a charger that has heard nothing since this setpoint may offer."""
    if setpoint is None:
        return 0
    current_a, fallback_a = setpoint.current_a or 0, setpoint.fallback_a or 0
    if at_s < setpoint.lease_until_s and setpoint.power_kw is not None:
        return current_a
    if at_s < setpoint.fallback_from_s:
        return min(current_a, fallback_a)
    return setpoint.turns.current_a if setpoint.turns and setpoint.turns.covers(at_s) else fallback_a


class Bay:
    """Its car follows a cut late, a rise later and a start last, and never fills up."""

    def __init__(self, number, home, rng):
        self.name, self.home = f"bay-{number}", home
        self.phases = rng.choice([1, 1, 2, 3, 3])
        self.on_line = np.isin(LINES, bay_table(number)["lines"][: self.phases]).astype(float)
        self.down_s, self.up_s, self.wake_s = rng.randint(2, 10), rng.randint(3, 25), rng.randint(5, 45)
        self.reports_at = rng.randrange(10)
        self.plugged, self.setpoint, self.offers, self.feedback = False, None, [0], None
        self.amps = self.starts = self.changes = self.kwh = 0
        self.history = [0] * 4

    def plug_in(self, **wish):
        self.plugged = True
        self.home.report(self.name, "plugged_in", True)
        if wish:
            self.home.wish("charge", device=self.name, **wish)

    def step(self, now_s):
        self.offers.append(offer_a(self.setpoint, now_s) if self.plugged else 0)
        if self.home.core:  # so a setpoint takes a second to arrive
            self.setpoint = self.home.core.setpoints[self.name]
        self.changes += self.offers[-1] != self.offers[-2]
        lower = max(self.offers[-self.down_s :])
        higher = min(self.offers[-(self.up_s if self.amps else self.wake_s) :])
        amps = min(lower, max(self.amps, min(higher, max(self.amps + 1, 6))))
        self.starts += bool(amps and not self.amps)
        self.amps = amps
        self.history.append(amps)
        self.kwh += amps * self.phases * 0.23 / 3600
        before = self.feedback or ChargerFeedback(device=self.name)
        drawn_a = self.history[-4] if len(self.offers) % 10 == self.reports_at else before.drawn_a
        phases = self.phases if drawn_a or before.phases else None
        news = ChargerFeedback(device=self.name, drawn_a=drawn_a, phases=phases, offered_a=self.offers[-1])
        if news != self.feedback:
            self.feedback = news
            self.home.agent.handle(lambda core, moment: core.take_feedback(news, moment))


class Garage(Days):
    """Twelve bays on a board with no meter, beside flats. The main meter is polled each second."""

    def __init__(self, seed, agents=1, meter_period=10, **supply):
        tables = [
            {"devices": [bay_table(n, until_full=True) for n in range(first, 12, agents)]}
            for first in range(agents)
        ]
        community = {"tariff": {"c": 0.2}, "slot_minutes": 60, "supply": SUPPLY | supply}
        super().__init__("2026-01-12T19:05", *tables, started=False, timing=Timing(), **community)
        self.rng, self.meter_period = Random(seed), meter_period
        self.bays = [Bay(number, self.homes[number % agents], self.rng) for number in range(12)]
        self.cars_a, self.main_a = [], []
        self.wish = {"energy_kwh": 30, "ready_by": "07:00"}
        for home in self.homes:
            home.agent.on_change = None
            home.start()
            home.core._changes.touch = lambda at_s: None  # new plans would be most of the work

    def live(self, flats_a, arrivals=None):
        """For as many seconds as the flats' currents have rows. `arrivals` gives each bay's second."""
        reader = self.homes[0].agent
        for second, other_a in enumerate(flats_a):
            for bay, at_s in zip(self.bays, arrivals or (), strict=False):
                if at_s == second:
                    bay.plug_in(**self.wish)
            for bay in self.bays:
                bay.step(self.now_s)
            self.cars_a.append(sum(bay.amps * bay.on_line for bay in self.bays))
            self.main_a.append(self.cars_a[-1] + other_a)
            sampled = max((len(self.main_a) - 4) // self.meter_period * self.meter_period, 0)
            shown_a = self.main_a[sampled] + Random(sampled).uniform(-0.1, 0.1)
            wiring = reader.settings.home_config.calendar.wiring
            sample = make_sample(
                "main", wiring, float(shown_a.sum()) * 0.23, dict(zip(LINES, shown_a.tolist(), strict=True))
            )
            reader.watch_event(lambda watch, moment, sample=sample: watch.take_sample("main", sample, moment))
            self.wait(1)


def busy_flats_a(rng, length_s):
    """A base, kettles, and for three minutes several cookers on one line, at any second."""
    amps = np.full((length_s, 3), 14.0)
    for _ in range(length_s // 50):
        at_s = rng.randrange(length_s)
        amps[at_s : at_s + rng.randrange(20, 150), rng.randrange(3)] += 9
    at_s = length_s // 2 + rng.randrange(30)
    amps[at_s : at_s + 180, rng.randrange(3)] += 28
    return amps.clip(max=60)


def longest_overload_s(amps, limit_a):
    lines = limit_a * 1.001 < np.array(amps).T
    return max((len(list(run)) for line in lines for over, run in groupby(line) if over), default=0)


def highest_minute_a(amps):
    return max(np.convolve(line, np.ones(60) / 60, "valid").max() for line in np.array(amps).T)

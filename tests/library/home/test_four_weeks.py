"""Real loads, car charges and solar, re-dated so that the clocks go forward in the middle of the run."""

import csv
import gc
import sys
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from random import Random

import numpy as np
import pytest

from tests.helpers.shared import shared
from tests.helpers.virtual_days import BATTERY, OSLO, ROOM, WASH, Days, oslo

CHARGER_KW = 7.4
ON_REQUEST = {"kind": "ev", "name": "car", "max_kw": CHARGER_KW}
DAY_S = 86400


@dataclass
class Stay:
    arrive_s: float
    depart_s: float
    energy_kwh: float
    drawn_kwh: float = 0.0
    lost_kwh: float = 0.0
    """What no longer fitted at full power when the agent came back from an outage."""

    def beyond_reach_kwh(self, now_s):
        hours = max(self.depart_s - max(now_s, self.arrive_s), 0) / 3600
        return max(self.energy_kwh - self.drawn_kwh - CHARGER_KW * hours, 0)


def rows(name, **dialect):
    with shared(f"data/homes/{name}").open(encoding="utf-8") as file:
        yield from list(csv.reader(file, **dialect))[1:]


def london_loads(count):
    """kWh per half hour. The first home has a gap, which its sensor will report as unavailable."""
    loads = defaultdict(lambda: np.full(28 * 48, np.nan))
    for home, stamp, energy in rows("london-2013-01.csv"):
        slot = (datetime.fromisoformat(stamp[:19]) - datetime.fromisoformat("2013-01-07")) // timedelta(
            minutes=30
        )
        if 0 <= slot < 28 * 48 and "Null" not in energy:
            loads[home][slot] = float(energy)
    gappy = next(load for load in loads.values() if 0 < np.isnan(load).sum() < 100)
    return [gappy, *(load for load in loads.values() if not np.isnan(load).any())][:count]


def ausgrid_solar():
    """kWh per half hour: two weeks of autumn before the run, and the four weeks of it."""
    found = [float(row[2]) / 2 for row in rows("ausgrid-pv-home.csv") if row[0] >= "2012-03-01"]
    return np.array(found[: 14 * 48]), np.array(found[14 * 48 : 42 * 48])


def norwegian_stays(count, start, days):
    """Those of the busiest private chargers from Monday 4 November 2019, at the same local times."""
    shift = datetime.fromisoformat(start) - datetime.fromisoformat("2019-11-04")
    by_user = defaultdict(list)
    for row in rows("norway-ev-charging.csv", delimiter=";"):
        if row[3] == "Private" and row[7] != "NA":
            times = [
                datetime.strptime(row[at], "%d.%m.%Y %H:%M").replace(tzinfo=OSLO) + shift for at in (5, 7)
            ]
            stay = Stay(*(time.timestamp() for time in times), float(row[9].replace(",", ".")))
            inside = oslo(start) + 60 < stay.arrive_s < stay.depart_s < oslo(start) + days * DAY_S
            if inside and stay.depart_s - stay.arrive_s < 7 * DAY_S:
                by_user[row[2]].append(stay)
    return sorted(by_user.values(), key=lambda stays: -sum(stay.energy_kwh for stay in stays))[:count]


class Resident:
    """Plugs the car in, says what it needs, and has a meter. None of it reaches an agent that is down."""

    def __init__(self, days, home, load_kwh, solar_kwh, stays):
        self.days, self.home, self.stays = days, home, stays
        home.hardware.on_draw = self._count
        for slot, energy_kwh in enumerate(np.repeat(load_kwh - solar_kwh, 2)):
            days.at(days.start_s + slot * 900 + 1, partial(self._meter, energy_kwh * 2))
        for stay in stays:
            days.at(stay.arrive_s, self.tell)
            days.at(stay.depart_s + 0.01, self.tell)

    def go_down(self, power_cut):
        self._down_s = self.days.now_s
        self.home.crash() if power_cut else self.home.stop()

    def come_back(self):
        self.home.start()
        self.tell()
        for stay in self.stays:
            if stay.arrive_s < self.days.now_s and stay.depart_s > self._down_s:
                # After an outage, homes switch on again at spread-out times.
                stay.lost_kwh = stay.beyond_reach_kwh(self.days.now_s + 15 * len(self.days.homes))

    def tell(self):
        if not (self.stays and self.home.core):
            return
        stay = next((each for each in self.stays if each.arrive_s <= self.days.now_s < each.depart_s), None)
        self.home.hardware.settle(self.days.now_s)
        self.home.report("car", "plugged_in", stay is not None)
        view = self.home.device("car")
        # After a restart the agent must know the rest of a stay by itself.
        if stay and not (view.ready_by and view.ready_by.timestamp() == stay.depart_s):
            ready_by = datetime.fromtimestamp(stay.depart_s, OSLO).isoformat()
            self.home.wish("charge", energy_kwh=stay.energy_kwh, ready_by=ready_by)

    def _meter(self, other_kw):
        """The net draw at the meter, every quarter of an hour."""
        if self.home.core:
            value = (
                "unavailable" if np.isnan(other_kw) else other_kw + sum(self.home.hardware.power_kw.values())
            )
            self.home.report(None, "meter_kw", value)

    def _count(self, name, power_kw, first_s, last_s):
        for stay in self.stays if name == "car" and power_kw else ():
            assert power_kw <= CHARGER_KW + 1e-3
            stay.drawn_kwh += (
                power_kw * max(min(last_s, stay.depart_s) - max(first_s, stay.arrive_s), 0) / 3600
            )


def write_solar_export(path, start, solar_kwh):
    first = datetime.fromtimestamp(oslo(start) - len(solar_kwh) * 1800, OSLO)
    lines = [
        f"{(first + timedelta(minutes=30 * slot)).isoformat()},0.2,{kwh:.3f}"
        for slot, kwh in enumerate(solar_kwh)
    ]
    path.write_text("\n".join(["Start,Import (kWh),Export (kWh)", *lines]))


def reachable_bytes(*roots):
    """The size of all that the roots hold, short of the code and classes that they share."""
    seen, total, queue = set(), 0, list(roots)
    while queue:
        item = queue.pop()
        if id(item) not in seen and not (isinstance(item, type | type(sys)) or callable(item)):
            seen.add(id(item))
            total += sys.getsizeof(item)
            queue += gc.get_referents(item)
    return total


def run(folder, start, day_count, homes, replan_minutes):
    loads, (past_solar, solar) = london_loads(homes), ausgrid_solar()
    write_solar_export(folder / "solar.csv", start, 3 * past_solar)
    files = [
        {"fixed_kwh": 0.3, "devices": [ON_REQUEST, WASH]},
        {"meter": {"file": "solar.csv"}, "devices": [ON_REQUEST, BATTERY]},
        {"fixed_kwh": 0.3, "devices": [ON_REQUEST, ROOM]},
        {"fixed_kwh": 0.3, "devices": [ON_REQUEST]},
        {"meter": {"file": "solar.csv"}, "devices": [ON_REQUEST, {**WASH, "days": "weekdays"}]},
        {"fixed_kwh": 0.3, "devices": [ON_REQUEST]},
    ][:homes]
    tariff = {"price": 0.3, "load_kw": 2 * homes, "b": 1.2, "c": 0.15, "knee_kwh": 1}
    days = Days(start, *files, folder=folder, tariff=tariff, replan_minutes=replan_minutes)
    residents = [
        Resident(days, home, load[: day_count * 48], solar[: day_count * 48] * 3 * ("meter" in file), stays)
        for home, file, load, stays in zip(
            days.homes, files, loads, norwegian_stays(homes, start, day_count), strict=True
        )
    ]
    rng, sizes = Random(5), []
    for day in range(day_count):
        # Each day one agent is restarted and one loses power, and the last home is never stopped.
        for resident, power_cut in zip(rng.sample(residents[:-1], 2), (False, True), strict=True):
            down_s = days.start_s + (day + rng.uniform(0.01, 0.95)) * DAY_S
            up_s = down_s + (rng.uniform(600, 3000) if power_cut else 20)
            days.at(down_s, partial(resident.go_down, power_cut))
            days.at(up_s, resident.come_back)
        days.until(days.start_s + (day + 1) * DAY_S)
        last = days.homes[-1]
        sizes.append(reachable_bytes(last.core))
    days.wait(3600)
    return days, residents, sizes


def check(days, residents, day_count):
    """Returns how many stays were charged in full."""
    met = 0
    for resident in residents:
        for stay in resident.stays:
            possible_kwh = min(
                stay.energy_kwh - stay.lost_kwh, CHARGER_KW * (stay.depart_s - stay.arrive_s) / 3600
            )
            # A power cut loses at most the five minutes since the last save, which are charged again.
            assert possible_kwh - 0.01 <= stay.drawn_kwh <= stay.energy_kwh + CHARGER_KW / 12 + 0.01, stay
            met += stay.drawn_kwh >= stay.energy_kwh - 0.01
        assert "not converged" not in resident.home.tally.states
        history = resident.home.history
        assert [len(day.starts) for day in history].count(46) == 1
        assert [(day.date - history[0].date).days for day in history] == list(range(day_count))
        assert all(day.basis == "agreed" for day in history)
    starts = [datetime.fromtimestamp(at_s, OSLO) for at_s in days.homes[0].hardware.starts["wash"]]
    nights = [(start + timedelta(hours=4)).date() for start in starts]
    assert nights[:day_count] == [day.date for day in days.homes[0].history]
    for start, night in zip(starts, nights, strict=True):
        assert start.timestamp() + 90 * 60 <= oslo(f"{night}T07:00") + 0.01
    rooms = days.homes[2].device("room").level
    assert 19 - 0.01 <= min(rooms) <= max(rooms) <= 22 + 0.01
    return met


def test_three_days_across_a_clock_change(tmp_path):
    days, residents, _ = run(tmp_path, "2026-03-28T00:00", 3, homes=3, replan_minutes=360)
    assert check(days, residents, 3) >= 5


@pytest.mark.long
def test_four_weeks_across_a_clock_change(tmp_path):
    days, residents, sizes = run(tmp_path, "2026-03-16T00:00", 28, homes=6, replan_minutes=60)
    met = check(days, residents, 28)
    stays = [stay for resident in residents for stay in resident.stays]
    print(
        f"{met} of {len(stays)} stays met; the others:",
        [s for s in stays if s.drawn_kwh < s.energy_kwh - 0.01],
    )
    print("outcomes:", days.homes[-1].tally.states)
    print(f"most extra: {max(stay.drawn_kwh - stay.energy_kwh for stay in stays):.2f} kWh")
    print("bytes held by the agent that never restarted, day by day:", sizes)
    print("saves a day:", [round(home.tally.saves / 28) for home in days.homes])
    assert met >= 80
    # The measured load that the forecast learns from fills up over the first two weeks.
    assert max(sizes[21:]) <= 1.05 * max(sizes[14:21])

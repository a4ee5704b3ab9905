"""With no meter, devices that run for part of a slot fit the limit at every instant, and get done."""

from collections import Counter
from itertools import accumulate
from random import Random

import pytest

from peakshift.negotiation.machine import Timing
from tests.helpers.virtual_days import WASH, Days
from tests.library.home.test_pulses import PANEL, TANK

CAR = {"kind": "ev", "name": "car", "max_kw": 11, "phases": 3}


def seeds(default, *more):
    long = (pytest.param(each, marks=pytest.mark.long) for each in more)
    return pytest.mark.parametrize("seed", [default, *long])


class Street(Days):
    def __init__(self, devices, limit_kw, **more):
        homes = [{"devices": [each]} for each in devices]
        community = {"supply": {"limit_kw": limit_kw}, "slot_minutes": 60, "tariff": {"c": 0.2}, **more}
        super().__init__("2026-01-12T19:05", *homes, started=False, **community)
        self.runs = [[] for _ in homes]
        for home, runs in zip(self.homes, self.runs, strict=True):
            home.hardware.on_draw = lambda _, *run, runs=runs: runs.append(run)
            home.start()

    @property
    def highest_kw(self):
        """For a second or more, since agents wake a moment apart."""
        changes = Counter()
        for power_kw, first_s, last_s in (run for runs in self.runs for run in runs):
            changes[round(first_s)] += power_kw
            changes[round(last_s)] -= power_kw
        return max(accumulate(change for _, change in sorted(changes.items())))


@seeds(0, 1, 2, 3, 4, 5)
def test_short_appliances_take_turns(seed):
    rng = Random(seed)
    minutes = [rng.choice([10, 20, 25, 70]) for _ in range(5)]
    window = {"earliest": rng.choice(["20:00", "19:40"]), "latest": "00:00", "power_kw": 3}
    street = Street([WASH | window | {"minutes": each} for each in minutes], 7.5)
    street.wait(60)
    for home, each in zip(street.homes, minutes, strict=True):
        assert home.core.drawn_plan(home.machine).net_kwh[:24].sum() <= each / 20 + 1e-6
    street.until("2026-01-13T00:00")
    assert street.highest_kw <= 7.5
    drawn_kwh = [home.hardware.drawn_kwh["wash"] for home in street.homes]
    assert drawn_kwh == pytest.approx([each / 20 for each in minutes], abs=0.01)


@seeds(5, 0, 1, 2, 3, 4)
def test_cars_that_come_and_go_inside_a_slot_fit_and_are_ready(seed):
    rng = Random(seed)
    stay = {"arrive": f"20:{rng.choice([20, 30, 40])}", "depart": f"23:{rng.choice([20, 30, 45])}"}
    needs_kwh = [round(rng.uniform(5, 8), 1) for _ in range(5)]
    street = Street(
        [CAR | stay | {"energy_kwh": each} for each in needs_kwh],
        17,
        slot_minutes=rng.choice([60, 60, 30]),
        tariff={"c": 0.2, "periods": [{"from": "21:00", "to": "23:00", "c": 0.3}]},
        timing=Timing(),
    )
    street.until(f"2026-01-12T{stay['depart']}")
    assert street.highest_kw <= 17
    assert [home.hardware.drawn_kwh["car"] for home in street.homes] == pytest.approx(needs_kwh, abs=0.01)


@pytest.mark.parametrize(
    "heater",
    [
        PANEL,
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in (
                PANEL | {"min_run_minutes": 20},
                PANEL | {"on_off": False, "min_kw": 0.6, "cop": 3},
                PANEL | {"cooling": True, "outdoor_c": 34},
                PANEL | {"outdoor_c": -12},
                TANK,
            )
        ),
    ],
)
def test_relay_heaters_keep_their_bands_beside_a_car_that_takes_the_rest(heater):
    car = CAR | {"arrive": "19:00", "depart": "01:00", "energy_kwh": 60}
    street = Street([heater] * 3 + [car], 13)
    street.until("2026-01-12T23:50")
    assert street.highest_kw <= 13
    for runs in street.runs[:3]:
        levels = [(heater["min_c"] + heater["max_c"]) / 2]
        for power_kw, first_s, last_s in runs[1:]:
            heat_kw = power_kw * heater["cop"] * (-1 if "cooling" in heater else 1) - heater.get(
                "draw_kwh", 0
            )
            for _ in range(20):
                lost_kw = heater["loss_kw_per_c"] * (levels[-1] - heater["outdoor_c"])
                hours = (last_s - first_s) / 3600 / 20
                levels.append(levels[-1] + (heat_kw - lost_kw) * hours / heater["capacity_kwh_per_c"])
        assert heater["min_c"] - 0.1 < min(levels) and max(levels) < heater["max_c"] + 0.1
    assert street.homes[3].hardware.drawn_kwh["car"] > 25

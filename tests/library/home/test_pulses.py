"""A heater that one whole slot would take out of its band."""

from itertools import pairwise

import pytest

from tests.helpers.virtual_days import ROOM, Days

PANEL = ROOM | {"min_c": 20, "max_c": 22, "capacity_kwh_per_c": 0.5, "loss_kw_per_c": 0.04, "cop": 1}
PANEL |= {"max_kw": 2, "on_off": True}
TANK = PANEL | {"min_c": 55, "max_c": 60, "outdoor_c": 18, "capacity_kwh_per_c": 0.12, "draw_kwh": 0.3}
TANK |= {"loss_kw_per_c": 0.0015}


@pytest.mark.parametrize(
    ("heater", "community"),
    [
        (PANEL, {}),
        (PANEL, {"supply": {"limit_kw": 5}}),
        (PANEL | {"min_run_minutes": 20}, {}),
        (PANEL | {"on_off": False, "min_kw": 0.6, "cop": 3}, {}),
        (PANEL | {"cooling": True, "outdoor_c": 34}, {}),
        (TANK, {}),
    ],
    ids=["relay", "under a limit", "least run", "heat pump", "cooling", "tank"],
)
def test_it_keeps_its_band_with_runs_that_are_shorter_than_a_slot(heater, community):
    days = Days("2026-01-12T20:10", {"fixed_kwh": 0.2, "devices": [heater]}, slot_minutes=60, **community)
    (home,) = days.homes
    levels, runs = [(heater["min_c"] + heater["max_c"]) / 2], []

    def heat(_, power_kw, first_s, last_s):
        assert power_kw == 0 or power_kw >= heater.get("min_kw", 2) - 1e-6
        if power_kw and last_s > first_s:
            goes_on = runs and runs[-1][1] == first_s
            runs.append((runs.pop()[0] if goes_on else first_s, last_s))
        heat_kw = power_kw * heater["cop"] * (-1 if "cooling" in heater else 1) - heater.get("draw_kwh", 0)
        for _ in range(20):
            lost_kw = heater["loss_kw_per_c"] * (levels[-1] - heater["outdoor_c"])
            hours = (last_s - first_s) / 3600 / 20
            levels.append(levels[-1] + (heat_kw - lost_kw) * hours / heater["capacity_kwh_per_c"])

    home.hardware.on_draw = heat
    days.until("2026-01-13T08:00")
    assert heater["min_c"] - 0.1 < min(levels) and max(levels) < heater["max_c"] + 0.1
    assert home.view().shortfalls == []
    assert len(runs) < 3 * 12
    assert min(last_s - first_s for first_s, last_s in runs[:-1]) >= 60 * heater.get("min_run_minutes", 1) - 1
    assert min(later[0] - run[1] for run, later in pairwise(runs)) >= 60

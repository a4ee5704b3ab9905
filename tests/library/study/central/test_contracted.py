"""`solve` with a supply. The seeded streets against an independent solver are in tests/tools/simulation."""

import json

import numpy as np
import pytest

from peakshift import InputError, best_response, nash_gap, parse_scenario, solve
from peakshift.study.central import least_cost
from peakshift_tools.scenarios.street import street_document
from tests.helpers import device_check
from tests.helpers.neighbourhoods import box, document
from tests.helpers.shared import shared, supply_referee

MIDNIGHT = "2026-01-12T{:02}:00:00+01:00".format


def with_car(name, energy_kwh, **more):
    car = {"kind": "ev", "name": "car", "arrive": MIDNIGHT(0), "depart": MIDNIGHT(4), "max_kw": 7}
    return {"id": name, "fixed_kwh": [1] * 4, "devices": [car | {"energy_kwh": energy_kwh, **more}]}


def with_wash(name):
    wash = {"kind": "appliance", "name": "wash", "earliest": MIDNIGHT(0), "latest": MIDNIGHT(4)}
    return {"id": name, "fixed_kwh": [0] * 4, "devices": [wash | {"minutes": 60, "power_kw": 2}]}


def street(homes, c=(0.1, 0.2, 0.3, 0.4), **supply):
    return document(homes, {"c": list(c)}, supply=supply)


@pytest.mark.parametrize(
    "name", ["peak-charge-12", "sharing-90", pytest.param("limit-90", marks=pytest.mark.long)]
)
def test_the_referee_passes_the_shared_streets(name):
    scenario = json.loads(shared(f"scenarios/{name}.json").read_bytes())
    result = solve(scenario)
    verdict, passed = supply_referee().judge_day(scenario, json.loads(result.to_json()))
    assert passed, verdict
    assert verdict["above_least"] < 1e-6
    assert result.summary()["cost_after"] == pytest.approx(verdict["bill"])
    assert result.least_cost == pytest.approx(verdict["least_bill"])


def test_the_price_rises_until_the_load_fits_and_nobody_pays_that():
    result = solve(street([with_car("a", 6), with_car("b", 4)], limit_kw=6))
    assert result.load_kwh == pytest.approx([6, 6, 4, 2], abs=1e-6)
    assert result.price == pytest.approx([0.3, 0.3, 0.3, 0.4], abs=1e-6)
    assert result.bills.sum() == pytest.approx(0.6 + 1.2 + 1.2 + 0.8)


def test_cars_that_cannot_all_fit_lose_the_same_share_and_are_named():
    result = solve(street([with_car("a", 20), with_car("b", 10), with_car("c", 10)], limit_kw=8))
    assert result.converged
    assert result.load_kwh.max() <= 8 + 1e-6
    assert list(result.shortfalls_kwh.values()) == pytest.approx([10, 5, 5], abs=1e-4)
    assert [warning.split(":")[0] for warning in result.warnings] == ["home 'a'", "home 'b'", "home 'c'"]


def test_only_load_that_cannot_move_breaks_the_limit():
    result = solve(street([with_car("a", 3), {"id": "b", "fixed_kwh": [5, 0, 0, 0]}], limit_kw=4))
    assert not result.converged
    assert result.load_kwh == pytest.approx([6, 4, 1, 1], abs=1e-5)
    assert "by up to 2 kW at 00:00" in result.warnings[0]


@pytest.mark.parametrize("seed", range(2))
def test_appliances_take_turns_and_one_too_many_is_left_out(seed):
    """Relaxed, a wash and a half would fit into each slot."""
    fitting = solve(street([with_wash(name) for name in "abcd"], limit_kw=3), seed=seed)
    assert (fitting.converged, fitting.load_kwh.tolist()) == (True, [2] * 4)
    crowded = solve(street([with_wash(name) for name in "abcde"], limit_kw=3), seed=seed)
    assert (crowded.converged, crowded.load_kwh.tolist()) == (True, [2] * 4)
    assert sorted(crowded.shortfalls_kwh.values()) == [0, 0, 0, 0, 2]


@pytest.mark.parametrize("seed", range(2))
def test_chargers_take_turns_where_two_minimums_do_not_fit(seed):
    result = solve(street([with_car(name, 9, min_kw=4) for name in "ab"], limit_kw=8), seed=seed)
    assert result.converged
    assert result.load_kwh.max() <= 8 + 1e-6
    assert result.summary()["shortfall_kwh"] == 0


def test_a_battery_whose_wear_outweighs_the_spread_stays_idle():
    battery = {
        "kind": "battery",
        "name": "b",
        "capacity_kwh": 10,
        "initial_kwh": 5,
        "max_kw": 5,
        "efficiency": 1,
    }
    home = {"id": "a", "fixed_kwh": 0.5, "devices": [battery | {"wear_per_kwh": 0.05}]}
    for scenario in (
        street([home], [0.10, 0.12] * 12),
        document([home], {"a": 1e-4, "b": 1, "c": [0.10, 0.12] * 12}),
    ):
        for social in (False, True):
            result = solve(scenario, social)
            assert result.converged
            assert np.abs(result.plans["a"].devices[0].plan_kwh).max() < 1e-4
            assert nash_gap(scenario, result.plans_kwh) < 1e-4


def test_an_export_limit_is_kept_by_curtailing():
    home = {"id": "roof", "pv_kwh": [0, 5, 5, 0], "can_curtail": True}
    result = solve(street([home], export_limit_kw=2, export_price=[0.1, 0.1, -0.1, 0.1]))
    assert result.converged
    assert result.load_kwh == pytest.approx([0, -2, 0, 0], abs=1e-5)


@pytest.mark.parametrize("b", [1, 3])
def test_the_paper_s_game_under_a_limit(b):
    homes = [box(name, [0] * 3, [9] * 3, energy) for name, energy in (("a", 3), ("b", 9))]
    plain = document(homes, {"a": 0.02 / 4 ** (b - 1), "b": b, "c": [0.1, 0.2, 0.25]})
    free = solve(plain).load_kwh
    assert solve(plain | {"supply": {"limit_kw": 50}}).load_kwh == pytest.approx(free, abs=1e-3)
    limited = solve(plain | {"supply": {"limit_kw": 4.2}})
    assert free[0] > 4.3
    assert limited.converged
    assert limited.load_kwh[0] == pytest.approx(4.2)
    assert limited.bills.sum() == pytest.approx(limited.load_kwh @ [0.1, 0.2, 0.25])


def test_absent_homes_count_at_the_average_in_the_least_bill():
    scenario = parse_scenario(street([with_car("a", 5), with_car("b", 1)], limit_kw=6))
    assert least_cost(scenario, ["b"]) == pytest.approx(0.6 + 1.2 + 1.2 + 0.8)


def test_any_plans_are_scored_at_the_price_that_fits_the_limit():
    scenario = street([box("a", [0] * 4, [9] * 4, 10)], limit_kw=4)
    assert nash_gap(scenario, [[4, 4, 2, 0]]) < 1e-6
    # At the prices 0.3, 0.3, 0.3 and 0.4, the first wastes room in a cheap slot and the second buys dear.
    assert nash_gap(scenario, [[2, 4, 4, 0]]) == pytest.approx(0.4 / 3, abs=1e-5)
    assert nash_gap(scenario, [[4, 4, 0, 2]]) == pytest.approx(0.2 / 3.2, abs=1e-5)
    assert best_response(scenario, [[4, 4, 0, 2]])[0, 3] == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="over the street's limit"):
        nash_gap(scenario, [[9, 1, 0, 0]])


def test_plans_with_a_shortfall_can_be_scored():
    scenario = street([with_car("a", 20), with_car("b", 20)], limit_kw=7)
    assert nash_gap(scenario, solve(scenario).plans_kwh) < 1e-4
    assert nash_gap(scenario, [[6] * 4, [1] * 4]) > 0.01


@pytest.mark.parametrize("homes", [4, pytest.param(30, marks=pytest.mark.long)])
def test_every_kind_of_device_fits_under_the_example_street_s_limit(homes):
    scenario = street_document(homes, slot_minutes=60 if homes == 4 else 30)
    slots = len(scenario["tariff"]["c"])
    scenario["tariff"] = {"c": [0.12 if 14 <= 24 * slot / slots < 22 else 0.3 for slot in range(slots)]}
    scenario["supply"] = {"limit_kw": 70 * homes / 30, "export_price": 0.05}
    result = solve(scenario)
    assert (result.converged, result.warnings) == (True, [])
    assert result.summary()["over_limit_kwh_after"] == 0
    assert result.summary()["above_least"] < 0.02
    for home, answer in zip(scenario["homes"], json.loads(result.to_json())["homes"], strict=True):
        assert device_check.violations(scenario, home, answer) == []

"""Neighbourhoods with devices, from scenario to result, judged by the independent check."""

import json
from functools import cache

import numpy as np
import pytest

from peakshift.model import game
from peakshift.site.terms import MODES
from peakshift.study.central import solve
from peakshift.study.scenario import parse_scenario
from peakshift_tools import simulate
from peakshift_tools.benchmarks.street import compare
from peakshift_tools.scenarios.street import street_document
from tests.helpers.device_check import is_convex, judge
from tests.helpers.device_homes import appliance, at, battery, car, frame, heater

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

NOON = 8
WAYS = (*MODES, "solve")


def plan(document, way, **options):
    scenario = parse_scenario(document)
    result = solve(scenario) if way == "solve" else simulate(scenario, mode=way, **options)
    return result, json.loads(result.to_json())


def neighbourhood(tables, c=0.1):
    homes = [{"id": f"h{index}", "fixed_kwh": 0.3, **table} for index, table in enumerate(tables)]
    return {"format": 1, **frame(), "tariff": {"a": 0.01, "b": 1, "c": c}, "homes": homes}


@pytest.mark.parametrize("homes", [1, 2, 30, 100])
def test_every_street_has_all_kinds_exports_at_noon_and_can_meet_its_wishes(homes):
    document = street_document(homes, seed=homes)
    scenario = parse_scenario(json.loads(json.dumps(document)))
    assert {one.kind for one in scenario.homes[0].devices} == {"ev", "battery", "appliance", "thermal"}
    assert scenario.grid.time_at(NOON).hour == 12
    assert scenario.baselines_kwh().sum(axis=0)[NOON] < 0
    assert scenario.warnings == ()
    assert document == street_document(homes, seed=homes) != street_document(homes, seed=0)


@pytest.mark.parametrize("homes", [9, pytest.param(30, marks=pytest.mark.long)])
@pytest.mark.parametrize("way", WAYS)
def test_the_street_converges(way, homes):
    document = street_document(homes)
    result, written = plan(document, way)
    verdict = judge(document, written)
    assert verdict.passes(), verdict
    assert verdict.held_gap <= 1.01 * result.gap + 1e-7
    assert sum(map(is_convex, document["homes"])) >= homes / 3
    assert result.load_kwh[NOON] < 0
    assert result.choice_gap < 0.01
    assert not any(device["shortfall_kwh"] for home in written["homes"] for device in home["devices"])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 13))
def test_other_streets_converge_with_faults(seed):
    document = street_document(seed=seed)
    verdict = judge(document, plan(document, MODES[seed % 3], seed=seed, loss=0.1, crashes=2)[1])
    assert verdict.passes(), verdict


def test_a_gap_of_a_millionth_is_within_reach():
    document = street_document(3)
    assert judge(document, plan(document, "coordinator", gap=1e-6)[1]).passes(1e-6)


def test_chasing_cheap_hours_makes_a_new_peak_and_peakshift_does_not():
    scenario = parse_scenario(street_document(12))
    unplanned, chasing, agreed = compare(scenario).values()
    assert chasing.argmax() != unplanned.argmax()
    assert agreed.max() < 0.7 * min(unplanned.max(), chasing.max())
    costs = [game.total_cost(scenario.tariff, load) for load in (agreed, unplanned, chasing)]
    assert costs[0] < 0.8 * min(costs[1:])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "device",
    [
        appliance(latest=at(8)),
        pytest.param(car(depart=at(8), energy_kwh=2, max_kw=2, min_kw=2), marks=pytest.mark.long),
    ],
)
def test_alike_homes_do_not_all_pick_the_same_hour(device, way):
    result, _ = plan(neighbourhood([{"devices": [device]}] * 24), way, seed=1)
    assert result.converged
    assert sum(one.devices[0].plan_kwh > 1 for one in result.plans.values()).max() <= 5


@pytest.mark.parametrize("way", WAYS)
def test_negative_prices_and_unmeetable_wishes_sink_nobody(way):
    tables = [
        {"devices": [battery(initial_kwh=10)]},
        {"devices": [battery(initial_kwh=0, min_kwh=5), heater(initial_c=10)]},
        {"devices": [car(depart=at(3), energy_kwh=60), appliance(latest=at(1.5), minutes=120)]},
        {"devices": [car(depart=at(6), min_kw=1.4), appliance(power_kw=3)], "import_limit_kw": 2.5},
        {"devices": [battery()], "pv_kwh": 3, "export_limit_kw": 1},
    ]
    document = neighbourhood(tables, c=[-0.3] * 12 + [0.2] * 12)
    written = plan(document, way)[1]
    verdict = judge(document, written)
    assert verdict.passes(), verdict
    assert len(written["warnings"]) == 7


def test_the_papers_method_plans_convex_homes():
    document = neighbourhood([{"devices": [car(), battery()]}, {"devices": [heater()]}, {"devices": [car()]}])
    document["tariff"] = {"a": 0.3, "b": 1, "c": np.linspace(1, 3, 24).tolist()}
    assert judge(document, plan(document, "coordinator", method="paper", gap=1e-3)[1]).passes(1e-3)


@cache
def judged_text():
    tables = [
        {"devices": [car(min_kw=2), battery(), heater(), appliance()], "import_limit_kw": 9},
        {"devices": [car()]},
    ]
    document = neighbourhood(tables)
    return json.dumps([document, plan(document, "solve")[1]])


@pytest.mark.parametrize(
    ("device", "change", "complaint"),
    [
        (0, {"min_kw": 6}, "below min_kw"),
        (0, {"depart": at(1)}, "outside its stay"),
        (0, {"energy_kwh": 21}, "do not add up to the wish"),
        (1, {"final_kwh": 9}, "final charge lacks"),
        (1, {"capacity_kwh": 4}, "above its capacity"),
        (2, {"min_c": 20.9, "initial_c": 20}, "too cold"),
        (3, {"minutes": 90}, "once and unbroken"),
        (3, {"earliest": at(0.5), "latest": at(1.5)}, "outside its window"),
        (None, {"import_limit_kw": 1}, "connection's limit"),
        (None, {"fixed_kwh": 0.4}, "parts do not add up"),
    ],
)
def test_the_check_notices_a_broken_limit(device, change, complaint):
    document, written = json.loads(judged_text())
    home = document["homes"][0]
    (home if device is None else home["devices"][device]).update(change)
    assert any(complaint in found for found in judge(document, written).violations)


def test_the_check_notices_a_plan_that_is_not_the_best():
    document, written = json.loads(judged_text())
    assert judge(document, written).passes()
    document["tariff"]["c"] = [0.09] * 12 + [0.11] * 12
    for home in written["homes"]:
        home["bill"] += (np.array(document["tariff"]["c"]) - 0.1) @ home["plan_kwh"]
    verdict = judge(document, written)
    assert not verdict.violations and verdict.convex_gap > 1e-3

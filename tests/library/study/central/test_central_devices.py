"""The central solver on homes with devices, against the independent check and the solver for boxes."""

import json
from collections import Counter
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from peakshift.model.game import total_cost
from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.study.central import least_cost, solve
from peakshift.study.central.street import solve_street
from peakshift.study.scenario import load_scenario, parse_scenario
from peakshift_tools.scenarios.street import street_document
from tests.helpers import device_check
from tests.helpers.neighbourhoods import document, random_neighbourhood
from tests.helpers.shared import ROOT

SAMPLE = ROOT / "tests" / "fixtures" / "scenario-1.json"


def random_street(seed):
    """A few homes of the built-in street on any tariff, negative prices included."""
    rng = np.random.default_rng(seed)
    street, count = street_document(12, seed), int(rng.choice([1, 2, 3]))
    b, money = float(rng.choice([1, 1.5, 3, 10])), 10 ** rng.uniform(-2, 3)
    knee_kwh = max(0.5, 4 * (b - 1))
    c = (money * rng.choice([0, 0.1, 1]) * rng.uniform(-0.5, 1, 48)).tolist()
    tariff = {"a": money * 0.2 / max(count, knee_kwh) ** b, "b": b, "c": c, "knee_kwh": knee_kwh}
    homes = [street["homes"][index] for index in rng.permutation(12)[:count]]
    return document(homes, tariff, start=street["start"], slot_minutes=street["slot_minutes"])


def check(given):
    scenario = parse_scenario(given)
    result = solve(scenario)
    verdict = device_check.judge(given, json.loads(result.to_json()))
    assert verdict.passes(1e-5), verdict
    assert result.gap == pytest.approx(verdict.held_gap, abs=2e-6)
    social = solve(scenario, social=True)
    assert social.converged
    assert all(plan.followable for plan in social.plans.values())
    turnover = np.abs(scenario.tariff.price(social.load_kwh) * social.plans_kwh).sum()
    assert least_cost(scenario) == pytest.approx(social.least_cost, abs=3e-4 * turnover)


@pytest.mark.parametrize("seed", range(4))
def test_the_independent_check_passes_small_streets(seed):
    check(random_street(seed))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4, 30))
def test_the_independent_check_passes_more_of_them(seed):
    check(random_street(seed))


@pytest.mark.long
def test_the_independent_check_passes_the_built_in_street():
    check(street_document())


@pytest.mark.long
def test_a_large_street_has_a_least_cost():
    scenario = parse_scenario(street_document(600))
    assert 0 < least_cost(scenario) < total_cost(scenario.tariff, scenario.baselines_kwh().sum(axis=0))


@pytest.mark.parametrize("social", [False, True])
def test_the_method_for_devices_gives_boxes_the_same_cost_as_their_own_method(social):
    for seed in (
        38,
        46,
        55,
        56,
        57,
        62,
        74,
        97,
        98,
        100,
        104,
        124,
        143,
    ):  # steep tariffs, and loads far from 1
        scenario = parse_scenario(random_neighbourhood(seed))
        result = solve_street(scenario, social, 1e-7, Random(0))
        assert result.converged, seed
        expected = solve(scenario, social).summary()["cost_after"]
        assert result.summary()["cost_after"] == pytest.approx(expected, rel=2e-3, abs=1e-5), seed


def washers(count):
    washer = {
        "kind": "appliance", "name": "washer", "minutes": 60, "power_kw": 2,
        "earliest": "2026-01-12T00:00:00+01:00", "latest": "2026-01-12T04:00:00+01:00",
    }  # fmt: skip
    homes = [{"id": f"h{index}", "devices": [washer]} for index in range(count)]
    return parse_scenario(document(homes, {"a": 0.1, "b": 1, "c": 0}, slots=4))


@pytest.mark.parametrize("social", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_alike_homes_spread_over_the_hours(social, seed):
    result = solve(washers(8), social, seed=seed)
    assert Counter(plan.devices[0].start_slot for plan in result.plans.values()) == {0: 2, 1: 2, 2: 2, 3: 2}
    assert (result.converged, result.choice_gap) == (True, pytest.approx(0, abs=1e-9))


def test_the_least_cost_may_split_a_run_that_no_plan_can():
    result = solve(washers(1))
    assert (result.least_cost, result.summary()["cost_after"]) == pytest.approx((0.1, 0.4), rel=1e-3)


def test_the_same_seed_gives_the_same_result():
    assert solve(load_scenario(SAMPLE)).to_json() == solve(load_scenario(SAMPLE)).to_json()


@pytest.mark.parametrize("social", [False, True])
def test_plans_that_a_home_cannot_prove_optimal_never_converge(monkeypatch, social):
    minimise = DevicePlanner.minimise
    monkeypatch.setattr(DevicePlanner, "minimise", lambda *args: replace(minimise(*args), optimal=False))
    result = solve(washers(1), social)
    assert (result.converged, result.gap) == (False, None)


def test_adding_homes_up_in_groups_changes_no_plan(monkeypatch):
    scenario = parse_scenario(street_document(5))
    whole = solve(scenario)
    monkeypatch.setattr("peakshift.study.central.joint._HOMES_PER_SUM", 2)
    grouped = solve(scenario)
    assert grouped.plans_kwh == pytest.approx(whole.plans_kwh, abs=1e-5)
    assert grouped.least_cost == pytest.approx(whole.least_cost)

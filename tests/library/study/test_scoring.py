import json

import numpy as np
import pytest

from peakshift import InputError, best_response, nash_gap, parse_scenario, project, solve
from peakshift_tools import paper_scenario
from tests.helpers import transcription
from tests.helpers.device_homes import appliance, battery, car, frame, heater
from tests.helpers.neighbourhoods import box, document, random_neighbourhood
from tests.helpers.shared import referee, shared


def refereed(doc, plans_by_id):
    homes = [{"id": name, "plan_kwh": plan} for name, plan in plans_by_id.items()]
    absent = [home["id"] for home in doc["homes"] if home["id"] not in plans_by_id]
    return referee().judge(doc, {"homes": homes}, absent)


def random_plans(scenario, seed=0):
    shape = len(scenario.homes), scenario.grid.slots
    return project(scenario, np.random.default_rng(seed).uniform(0, 3, shape))


def test_a_case_worked_by_hand():
    # Against [2, 0], the plan [4, 0] pays 24. The best, [1.5, 2.5], pays 11.5.
    doc = document([box("a", [0, 0], [4, 4], 4), box("b", [2, 0], [2, 0], 2)], {"a": 1, "b": 1, "c": 0})
    plans = [[4, 0], [2, 0]]
    assert nash_gap(doc, plans) == pytest.approx(12.5 / 24)
    np.testing.assert_allclose(best_response(doc, plans), [[1.5, 2.5], [2, 0]])
    np.testing.assert_allclose(project(doc, [[3, 0], [0, 0]]), [[3.5, 0.5], [2, 0]])


@pytest.mark.parametrize("name", ["paper-50", "london-12"])
def test_the_referee_agrees_far_from_the_equilibrium_near_it_and_with_homes_absent(name):
    doc = json.loads(shared(f"scenarios/{name}.json").read_bytes())
    scenario = parse_scenario(doc)
    far, settled = random_plans(scenario), solve(scenario).plans_kwh
    for plans in (far, 0.99 * settled + 0.01 * far, settled):
        by_id = dict(zip(scenario.ids, plans, strict=True))
        assert nash_gap(scenario, plans) == pytest.approx(refereed(doc, by_id)["gap"], rel=1e-6, abs=1e-11)
    some = dict(list(by_id.items())[:2:-1])
    assert nash_gap(scenario, some) == pytest.approx(refereed(doc, some)["gap"], rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_referee_agrees_on_random_streets(seed):
    doc = random_neighbourhood(seed, homes=4, wild=False)
    scenario = parse_scenario(doc)
    plans = random_plans(scenario, seed)
    verdict = refereed(doc, dict(zip(scenario.ids, plans, strict=True)))
    assert verdict["violation_kwh"] < 1e-6
    assert nash_gap(doc, plans.tolist()) == pytest.approx(verdict["gap"], rel=1e-6, abs=1e-9)


def test_the_projection_is_the_nearest_plan():
    doc, points = paper_scenario(4), np.random.default_rng(0).normal(0, 2, (4, 24))
    np.testing.assert_allclose(project(doc, points), transcription.Game(doc).project(points), atol=1e-9)


def test_homes_with_devices_are_scored_and_answer_with_plans_that_can_be_followed():
    homes = [
        {"id": "wash", "fixed_kwh": 0, "devices": [appliance()]},
        {"id": "car", "fixed_kwh": 1, "devices": [car(), heater()]},
        {"id": "store", "fixed_kwh": 3, "devices": [battery()]},
    ]
    tariff = {"a": 0.01, "b": 1, "c": np.linspace(0.4, 0.1, 24).tolist()}
    scenario = parse_scenario({"format": 1, **frame(), "tariff": tariff, "homes": homes})
    before, result = scenario.baselines_kwh(), solve(scenario)
    assert nash_gap(scenario, before) > 0.1
    assert nash_gap(scenario, result.plans_kwh) == pytest.approx(result.choice_gap, abs=1e-4)
    for plans in (best_response(scenario, before), random_plans(scenario)):
        assert plans[0].sum() == pytest.approx(2)
        assert np.ptp(np.flatnonzero(plans[0] > 1e-6)) <= 1  # one unbroken hour


def test_rounded_plans_pass_and_infeasible_ones_never_score():
    scenario = parse_scenario(paper_scenario(3))
    plans = solve(scenario).plans_kwh
    assert nash_gap(scenario, plans.round(4)) < 1e-4
    with pytest.raises(InputError, match=r"home-002.*not feasible.*project"):
        nash_gap(scenario, plans * [[1], [0.9], [1]])


@pytest.mark.parametrize("score", [nash_gap, best_response, project])
@pytest.mark.parametrize(
    ("plans", "problem"),
    [
        (None, "not a table"),
        ([[1] * 24], "1 rows for 2 homes"),
        (np.ones((24, 2)), "24 rows for 2 homes"),
        ([[1] * 24, [1] * 23], "for 24 slots"),
        ([[1] * 24, ["1"] * 24], "not a list of numbers"),
        ([[1] * 24, [[1], [1, 2]]], "unequal length"),
        (np.full((2, 24), np.nan), "nan in slot 0"),
        ({}, "names no home"),
        ({"home-2": [1] * 24}, "unknown home"),
    ],
)
def test_malformed_plans_are_named(score, plans, problem):
    with pytest.raises(InputError, match=f"{score.__name__}: plans_kwh.*{problem}"):
        score(paper_scenario(2), plans)

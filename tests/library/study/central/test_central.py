"""The central solver on box homes, against cvxpy and the referee."""

import decimal
import json
from decimal import Decimal

import cvxpy
import numpy as np
import pytest

from peakshift.study.central import interior, least_cost, solve, solver
from peakshift.study.central.boxes import Boxes
from peakshift.study.central.goal import Goal
from peakshift.study.scenario import load_scenario, parse_scenario
from peakshift_tools.paper_setting import paper_scenario
from tests.helpers.neighbourhoods import box, document, random_neighbourhood
from tests.helpers.shared import referee, shared

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def limits(homes):
    low, high, energy = (
        np.array([home[key] for home in homes]) for key in ("min_kwh", "max_kwh", "energy_kwh")
    )
    plans = cvxpy.Variable(low.shape)
    return plans, [plans >= low, plans <= high, cvxpy.sum(plans, axis=1) == energy]


def minimum(objective, constraints):
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver="CLARABEL")


def least_by_cvxpy(given, absent=()):
    plans, constraints = limits([home for home in given["homes"] if home["id"] not in absent])
    load = cvxpy.sum(plans, axis=0) * len(given["homes"]) / plans.shape[0]
    unit = max(1.0, sum(home["energy_kwh"] for home in given["homes"]) / plans.shape[1])
    slots = enumerate(zip(*(given["tariff"][key] for key in "abc"), strict=True))
    costs = [a * unit ** (b + 1) * cvxpy.power(load[h] / unit, b + 1) + c * load[h] for h, (a, b, c) in slots]
    return minimum(cvxpy.sum(cvxpy.hstack(costs)), constraints)


def test_two_homes_worked_by_hand():
    # The mover pays (2 + q)·q + (4 − q)², least at q = 1.5. The total cost is least at q = 1.
    homes = [box("fixed", [2, 0], [2, 0], 2), box("mover", [0, 0], [4, 4], 4)]
    scenario = parse_scenario(document(homes, {"a": 1, "b": 1, "c": 0}))
    selfish, social = solve(scenario), solve(scenario, social=True)
    assert selfish.plans["mover"].net_kwh == pytest.approx([1.5, 2.5])
    assert social.plans["mover"].net_kwh == pytest.approx([1, 3])
    assert selfish.summary()["above_least"] == pytest.approx(18.5 / 18 - 1)
    assert (selfish.converged, social.converged, social.gap) == (True, True, pytest.approx(0.5 / 12))
    assert (selfish.checks[-1].gap, selfish.checks[-1].round) == (selfish.gap, selfish.rounds)


@pytest.mark.parametrize("seed", range(10))
def test_a_linear_price_gives_the_minimum_of_the_games_potential(seed):
    given = random_neighbourhood(seed, b=1, export=seed % 2, wild=False)
    a, c = (np.array(given["tariff"][key]) for key in "ac")
    plans, constraints = limits(given["homes"])
    load = cvxpy.sum(plans, axis=0)
    minimum(a / 2 @ cvxpy.square(load) + cvxpy.sum(cvxpy.square(plans) @ (a / 2)) + c @ load, constraints)
    assert solve(parse_scenario(given)).plans_kwh == pytest.approx(plans.value, abs=5e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(10))
def test_the_least_cost_is_cvxpys(seed):
    given = random_neighbourhood(seed, b=[1, 1.5, 2, 3][seed % 4], wild=False)
    scenario = parse_scenario(given)
    social, absent = solve(scenario, social=True), scenario.ids[1::3]
    assert social.converged
    assert social.summary()["cost_after"] == pytest.approx(least_by_cvxpy(given), rel=1e-6, abs=1e-7)
    assert least_cost(scenario, absent) == pytest.approx(least_by_cvxpy(given, absent), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_the_referee_passes_random_neighbourhoods(seed):
    given = random_neighbourhood(seed)
    verdict = referee().judge(given, json.loads(solve(parse_scenario(given)).to_json()))
    assert referee().passes(verdict, 1e-7), verdict


def exact_bound(given, plans_kwh):
    """No less than the Nash gap: the most a home could save if its marginal prices held, to 60 digits.

    The referee's bisection in floats reports false gaps where prices span very many orders.
    """
    with decimal.localcontext(prec=60):
        exact = np.vectorize(Decimal, otypes=[object])
        plans, (a, b, c) = exact(plans_kwh), (exact(given["tariff"][key]) for key in "abc")
        load = plans.sum(axis=0)
        scaled = a * [total ** (power - 1) if power > 1 else 1 for total, power in zip(load, b, strict=True)]
        price, bounds = scaled * load + c, []
        for home, plan in zip(given["homes"], plans, strict=True):
            marginal, best = price + scaled * b * plan, exact(home["min_kwh"])
            for slot in marginal.argsort():
                best[slot] = min(best[slot] + plan.sum() - best.sum(), Decimal(home["max_kwh"][slot]))
            bounds.append(marginal @ (plan - best) / max(abs(price * plan).sum(), Decimal("0.01")))
        return float(max(bounds))


@pytest.mark.parametrize("seeds", [range(160, 180), pytest.param(range(180, 1180), marks=pytest.mark.long)])
def test_the_reported_gap_holds_in_exact_arithmetic(seeds):
    for seed in seeds:
        given = random_neighbourhood(seed)
        result = solve(parse_scenario(given))
        assert result.converged, seed
        assert exact_bound(given, result.plans_kwh) <= result.gap + 1e-9 <= 1e-7, seed


@pytest.mark.parametrize("social", [False, True])
def test_any_valid_tariff_converges_within_the_limits(social):
    for seed in range(100, 160):
        scenario = parse_scenario(random_neighbourhood(seed, export=seed % 2))
        result = solve(scenario, social, gap=1e-7)
        assert result.converged, seed
        assert all(home.box.resume(result.plans[home.id]) for home in scenario.homes), seed


@pytest.mark.parametrize(
    ("name", "par", "cost", "least"),
    [
        ("paper-50", 1.6466, 405.15, 405.15),
        ("london-12", 1.2420, 55.291, 55.050),
        ("london-90", 1.0414, 441.86, 441.74),
    ],
)
def test_the_shared_scenarios_give_their_reference_figures(name, par, cost, least):
    summary = solve(load_scenario(shared(f"scenarios/{name}.json"))).summary()
    found = [summary[key] for key in ("par_after", "cost_after", "least_cost")]
    assert found == pytest.approx([par, cost, least], rel=5e-5)


@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_the_unit_of_money_changes_no_plan(money):
    given = paper_scenario(5)
    scaled = {**given, "tariff": {**given["tariff"], "a": np.array(given["tariff"]["a"]) * money}}
    assert solve(parse_scenario(scaled)).plans_kwh == pytest.approx(
        solve(parse_scenario(given)).plans_kwh, abs=1e-4
    )


@pytest.mark.parametrize("social", [False, True])
def test_homes_that_use_nothing(social):
    homes = [box("empty", [0, 0], [0, 0], 0), box("away", [0, 0], [1, 1], 0)]
    result = solve(parse_scenario(document(homes, {"a": 1, "b": 2, "c": 0})), social)
    assert (result.converged, result.gap, result.least_cost, result.plans_kwh.any()) == (True, 0, 0, False)


def test_with_nobody_present_the_least_cost_is_everybodys():
    scenario = parse_scenario(paper_scenario(3))
    assert least_cost(scenario, scenario.ids) == least_cost(scenario)


@pytest.mark.parametrize("social", [False, True])
def test_a_solver_that_is_cut_short_says_so(monkeypatch, social):
    monkeypatch.setattr(interior, "_MOST_STEPS", 2)
    scenario = parse_scenario(paper_scenario(5))
    result = solve(scenario, social)
    assert not result.converged
    assert result.gap > 1e-4
    assert all(home.box.resume(result.plans[home.id]) for home in scenario.homes)


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_newton_on_the_totals_finds_what_the_interior_point_method_finds(monkeypatch, seed):
    scenario = parse_scenario(random_neighbourhood(seed, homes=1500, wild=False))
    boxes = Boxes.stack([home.box for home in scenario.homes], scenario.grid.slots)
    plans, social = (
        interior.interior_point(boxes, Goal(scenario.tariff, s), 1e-11).plans_kwh for s in (False, True)
    )
    monkeypatch.setattr(solver, "interior_point", None)
    result = solve(scenario)
    assert result.converged
    assert result.plans_kwh == pytest.approx(plans, abs=0.02)
    assert least_cost(scenario) == pytest.approx(
        scenario.tariff.price(social.sum(0)) @ social.sum(0), rel=1e-8
    )


def test_a_crowd_on_a_tariff_too_steep_for_newton_still_converges():
    assert solve(parse_scenario(random_neighbourhood(16, homes=1500)), gap=1e-8).converged

import numpy as np
import pytest

from peakshift.model import game
from peakshift.model.plans import Plan
from peakshift.site.tariff import Tariff
from peakshift.study.central.boxes import Boxes
from peakshift.study.central.gaps import largest_gap
from peakshift.study.scenario import parse_scenario
from tests.helpers.neighbourhoods import box, document, random_neighbourhood
from tests.helpers.shared import referee

PRICE_IS_LOAD = Tariff(np.ones(2), np.ones(2), np.zeros(2))
PLANS = np.array([[3.0, 0.0], [2.0, 2.0]])


def test_the_two_billing_rules_share_one_cost_and_can_rank_homes_differently():
    load = game.total_load(PLANS, 2)
    assert game.total_cost(PRICE_IS_LOAD, load) == 29
    assert game.bills(PRICE_IS_LOAD, PLANS, load).tolist() == [15, 14]
    assert game.total_load_bills(PRICE_IS_LOAD, PLANS, load) == pytest.approx([29 * 3 / 7, 29 * 4 / 7])


def test_total_load_bills_are_even_when_the_energy_cancels():
    plans = np.array([[2.0, 0.0], [0.0, -2.0]])
    assert game.total_load_bills(PRICE_IS_LOAD, plans, plans.sum(axis=0)).tolist() == [4, 4]


def test_absent_homes_count_at_the_average():
    assert game.total_load(PLANS, 4).tolist() == [10, 4]


def test_peak_to_average():
    assert game.peak_to_average(np.array([1.0, 1.0, 4.0])) == 2
    assert game.peak_to_average(np.zeros(3)) is None
    assert game.peak_to_average(np.array([1.0, -3.0])) is None


@pytest.mark.parametrize(("a", "gap"), [(1, 8 / 24 * 25 / 16), (1e-4, 12.5e-4 / 0.01)])
def test_a_gap_worked_by_hand(a, gap):
    # Beside a load of (2, 0), the plan (4, 0) costs 24a and the best one, (1.5, 2.5), costs 11.5a.
    scenario = parse_scenario(document([box("h", [0, 0], [4, 4], 4)], {"a": a, "b": 1, "c": 0}))
    own = game.OwnBill(scenario.tariff, Plan(np.array([4.0, 0.0])), np.array([6.0, 0.0]))
    assert own.gap(scenario.homes[0].model(), 1e-9) == pytest.approx(gap)


def test_the_gap_of_a_quadratic_bill_takes_one_solve(monkeypatch):
    model = parse_scenario(document([box("h", [0, 0], [4, 4], 4)], {"a": 1, "b": 1, "c": 0})).homes[0].model()
    calls, minimise = [], type(model).minimise
    monkeypatch.setattr(type(model), "minimise", lambda *given: calls.append(given) or minimise(*given))
    own = game.OwnBill(PRICE_IS_LOAD, Plan(np.array([4.0, 0.0])), np.array([6.0, 0.0]))
    assert (own.gap(model, 1e-9), len(calls)) == (pytest.approx(12.5 / 24), 1)


@pytest.mark.parametrize("seed", range(25))
def test_both_ways_to_the_gap_agree_with_the_referee(seed):
    given = random_neighbourhood(seed, wild=seed % 2)
    scenario = parse_scenario(given)
    boxes = Boxes.stack([home.box for home in scenario.homes], scenario.grid.slots)
    plans = boxes.even()
    load = plans.sum(axis=0)
    homes = [{"id": name, "plan_kwh": plan} for name, plan in zip(scenario.ids, plans, strict=True)]
    expected = pytest.approx(referee().judge(given, {"homes": homes})["gap"], rel=5e-3, abs=1e-8)
    pairs = zip(scenario.homes, plans, strict=True)
    assert (
        max(game.OwnBill(scenario.tariff, Plan(p), load).gap(h.model(), 1e-8) for h, p in pairs) == expected
    )
    assert largest_gap(boxes, scenario.tariff, plans, load) == expected

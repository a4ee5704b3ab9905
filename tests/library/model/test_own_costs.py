"""A home's private costs and elastic needs, by hand and against an independent solver."""

from random import Random

import numpy as np
import pytest
from pytest import approx

from peakshift.site.cost_terms import CostTerms
from tests.helpers.device_homes import appliance, at, battery, car, heater, make

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOTHING = np.zeros(24)
ALTERNATING = np.tile([0.10, 0.12], 12)
NOON = (np.arange(24) == 12) * 1.0
LIMITED = CostTerms(shortfall_price=1.0)


def flat(price):
    return np.full(24, float(price))


@pytest.mark.parametrize(("wear", "given_kwh"), [(0.05, 0), (0.01, 24)])
def test_a_battery_cycles_only_for_more_than_its_wear(wear, given_kwh):
    model = make({"devices": [battery(efficiency=1, wear_per_kwh=wear)]}).model()
    plan = model.minimise(ALTERNATING, NOTHING)
    assert -plan.net_kwh.clip(max=0).sum() == approx(given_kwh, abs=1e-5)
    assert plan.own_cost == plan.wear_cost == approx(wear * given_kwh, abs=1e-6)


@pytest.mark.parametrize(
    "table", [{"min_kwh": 0, "max_kwh": 5, "energy_kwh": 3}, {"devices": [car(energy_kwh=3)]}]
)
def test_on_its_own_meter_a_home_uses_its_solar_before_a_cheaper_hour(table):
    home, price = make({"pv_kwh": (2 * NOON).tolist(), **table}), flat(0.3) - 0.1 * (np.arange(24) == 3)
    assert home.model().minimise(price, NOTHING).net_kwh[[3, 12]] == approx([3, -2])
    own = home.model(CostTerms(spread=price - 0.05))
    assert own.minimise(price, NOTHING).net_kwh[[3, 12]] == approx([1, 0], abs=1e-9)
    assert own.nearest(-2 * NOON + 3 * (np.arange(24) == 3)).cost_at(price) == approx(3 * 0.2 - 2 * 0.05)


@pytest.mark.parametrize(("export_price", "curtailed_kwh"), [(0.05, 0), (0, 0), (-0.05, 3)])
def test_an_inverter_curtails_only_what_would_cost_money_to_export(export_price, curtailed_kwh):
    home = make({"fixed_kwh": 1, "pv_kwh": (4 * NOON).tolist(), "can_curtail": True})
    plan = home.model(CostTerms(spread=flat(0.2 - export_price))).minimise(flat(0.2), NOTHING)
    assert plan.devices[0].plan_kwh == approx(curtailed_kwh * NOON, abs=1e-4)
    assert home.shortfalls(plan) == ()
    assert home.baseline().net_kwh[12] == -3


def test_needs_give_way_by_rank_and_each_is_named():
    devices = [battery(initial_kwh=0, final_kwh=4, efficiency=1), car(), appliance(), heater(final_c=19)]
    home = make({"min_kwh": 0, "max_kwh": 1, "energy_kwh": 5, "devices": devices})
    names = ["'battery'", "'car'", "'wash'", "the flexible load", "'heating'"]
    model = home.model(LIMITED)
    for count, price in enumerate([0.9, 1.9, 2.9, 4.4, 6.4, 15]):
        cost = flat(price), flat(1e-4)
        plan = model.settle(model.minimise(*cost), *cost, Random(0))
        said = " ".join(home.shortfalls(plan))
        assert plan.optimal and [name for name in names if name in said] == names[:count]
        assert home.model(LIMITED).resume(plan).own_cost == approx(plan.own_cost, abs=1e-5)
    assert plan.net_kwh == approx(NOTHING, abs=1e-3)
    assert said.count("the street's limit leaves no room") == 3
    assert home.shortfalls(model.start(NOTHING)) == ()


def test_cars_of_any_size_lose_the_same_share():
    home = make({"devices": [car(name="small", energy_kwh=10), car(name="large", energy_kwh=40)]})
    alone = make({"devices": [car(energy_kwh=20)]})
    plans = [one.model(LIMITED).minimise(flat(2.2), NOTHING) for one in (home, alone)]
    assert [device.shortfall_kwh for plan in plans for device in plan.devices] == approx(
        [2.5, 10, 5], abs=1e-5
    )


def test_a_short_plan_does_not_stand_for_a_larger_wish():
    plan = make({"devices": [car()]}).model(LIMITED).minimise(flat(2.2), NOTHING)
    assert make({"devices": [car()]}).model().resume(plan) is None
    assert make({"devices": [car(energy_kwh=25)]}).model(LIMITED).resume(plan) is None


@pytest.mark.parametrize("device", [car(depart=at(1), energy_kwh=4, min_kw=4), appliance(latest=at(1))])
def test_an_on_off_device_leaves_a_slot_that_has_no_room_and_returns(device):
    model = make({"devices": [device]}).model(LIMITED)
    off = model.improve(model.start(), flat(5), flat(0.01))
    assert not off.net_kwh.any() and off.devices[0].shortfall_kwh > 0
    assert model.improve(off, flat(0.3), flat(0.01)).devices[0].shortfall_kwh == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_plan_with_own_costs_is_an_independent_solvers(seed):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    money = [1, 100][seed % 2]
    price = money * (rng.uniform(-0.1, 0.4, 24) + 2.3 * (seed % 4 == 0))
    bend, spread = money * rng.choice([0, 0.02]) * np.ones(24), money * rng.uniform(0, 0.2, 24)
    pv_kwh, has_battery, curtails = rng.uniform(0, 3, 24), seed % 3 == 1, seed % 3 == 2
    devices = [car(arrive=at(3), depart=at(15), max_kw=4, at_once_kwh=4)]
    devices += [battery(efficiency=1, wear_per_kwh=0.03 * money)] * has_battery
    home = make({"fixed_kwh": 1, "pv_kwh": pv_kwh.tolist(), "can_curtail": curtails, "devices": devices})
    plan = home.model(CostTerms(0.25 * money, spread, money)).minimise(price, bend)

    charged, spilt, flow = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True), cp.Variable(24)
    net, short, level = 1 - pv_kwh + charged + spilt + flow, 20 - cp.sum(charged), 5 + cp.cumsum(flow)
    limits = [charged <= 4 * (np.abs(np.arange(24) - 8.5) < 6), short >= 0, spilt <= pv_kwh * curtails]
    limits += [cp.abs(flow) <= 2 * has_battery, level >= 0, level <= 10]
    unfilled = cp.pos(5 - level[-1])
    own = 2 * short + 0.4 / 20 * short**2 + unfilled + 0.04 * unfilled**2 + cp.pos(4 - charged[3])
    own += 0.03 * cp.sum(cp.neg(flow)) + 0.25e-3 * cp.sum(spilt)
    cost = price @ net + bend / 2 @ net**2 + spread @ cp.neg(net) + money * own
    least = cp.Problem(cp.Minimize(cost / money), limits).solve(solver="CLARABEL")
    assert (plan.cost_at(price) + bend / 2 @ plan.net_kwh**2) / money == approx(least, abs=1e-5)

"""The optional rules of each device: by hand, and in random homes under the independent check."""

from dataclasses import replace
from datetime import timedelta
from random import Random

import numpy as np
import pytest
from pytest import approx

from peakshift.site.cost_terms import CostTerms
from peakshift.study.scenario import parse_scenario
from tests.helpers import device_check
from tests.helpers.device_homes import (
    START,
    answer,
    at,
    battery,
    car,
    frame,
    heater,
    make,
    random_home,
    random_prices,
    with_options,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Solution may be inaccurate")


def usual_prices(seed, table, slots):
    """Prices near 0.3 a kWh, beside which wear and preferences have their usual weight."""
    linear, quadratic = random_prices(seed, slots, np.mean(table["fixed_kwh"]), negative=seed % 3 == 0)
    scale = 0.3 / np.abs(linear).max()
    return scale * linear, scale * quadratic


def cost(plan, linear, quadratic):
    return plan.cost_at(linear + quadratic * plan.told_kwh / 2)


def check_options(seed):
    table, slot_minutes, slots = random_home(seed)
    table = with_options(table, seed)
    home, prices = make(table, slot_minutes, slots), usual_prices(seed, table, slots)
    model = home.model()
    settled = model.settle(model.minimise(*prices), *prices, Random(seed))
    held = model.minimise(*prices, model.improve(settled, *prices).choices)
    overloaded = any("cannot move" in warning for warning in home.warnings)
    for plan in (model.start(), settled, held):
        assert plan.followable and plan.optimal
        assert not device_check.violations(frame(slot_minutes), table, answer(plan), may_overload=overloaded)
        assert home.model().resume(plan).net_kwh == approx(plan.net_kwh)
        for device in plan.devices:
            assert not device.shortfall_kwh or any(
                repr(device.name) in text for text in home.shortfalls(plan)
            )
    pairs = zip(held.devices, held.choices, strict=False)
    one_way = any(device.kind == "battery" and choice for device, choice in pairs)
    clock = device_check.Clock(frame(slot_minutes), slots)
    net, limits, wear = device_check.alternatives(clock, table, answer(held), one_way=one_way)
    best = device_check.cheapest(net, limits, wear, *prices)
    bills = [(prices[0] + prices[1] * one / 2) @ one for one in (held.net_kwh, best)]
    turnover = 0.3 * (np.abs(best).sum() + np.sum(table.get("pv_kwh", 0)))
    assert bills[0] + held.wear_cost <= bills[1] + wear.value + turnover * (
        1e-3 if "can_curtail" in table else 1e-6
    )


def check_running(seed):
    """The same home part of the way through its day, on its own meter and under a street's limit."""
    table, slot_minutes, slots = random_home(seed)
    table, rng = with_options(table, seed), np.random.default_rng([seed, 3])
    now = START + timedelta(seconds=int(rng.integers(10 * 3600)))
    for device in table["devices"]:
        opens = {"ev": "arrive", "appliance": "earliest"}.get(device["kind"], "not_before")
        for key in (opens, *({"depart", "latest"} & device.keys())):
            device[key] = max(device.get(key, ""), now.isoformat())
    for key in ("min_kwh", "max_kwh", "energy_kwh"):
        table.pop(key, None)
    home = replace(make(table, slot_minutes, slots), not_before=now)
    linear, quadratic = usual_prices(seed, table, slots)
    prices = linear + rng.choice([0, 3, 15]) * (rng.random(slots) < 0.3), quadratic
    cost_terms = CostTerms(0.3, np.full(slots, 0.1), 1.0, forgets_past=True)
    model = home.model(cost_terms)
    relaxed = model.minimise(*prices)
    settled = model.settle(relaxed, *prices, Random(seed))
    improved = model.improve(settled, *prices)
    slack = 1e-6 * (np.abs(prices[0]) + 1) @ (np.abs(settled.net_kwh) + np.mean(table["fixed_kwh"]))
    assert relaxed.optimal and cost(improved, *prices) <= cost(settled, *prices) + slack
    held = model.minimise(*prices, improved.choices)
    assert held.optimal and cost(held, *prices) <= cost(improved, *prices) + slack
    for plan in (model.start(), model.start(settled.told_kwh), settled, improved):
        assert plan.followable and plan.optimal
        assert home.model(cost_terms).resume(plan).own_cost == approx(plan.own_cost, abs=slack)
        found = device_check.violations(frame(slot_minutes), table, answer(plan), may_overload=True)
        assert not [text for text in found if any(word in text for word in IMPOSSIBLE)]
        if not any("cannot move" in warning for warning in home.warnings):
            low_kwh, high_kwh = home.limits_kwh
            assert np.maximum(low_kwh - plan.net_kwh, plan.net_kwh - high_kwh).max() <= 1e-6
        for device in plan.devices:
            assert not device.shortfall_kwh or any(
                repr(device.name) in text for text in home.shortfalls(plan)
            )


IMPOSSIBLE = (
    "its power",
    "is on below",
    "unbroken",
    "its window",
    "leaves its",
    "another",
    "breaks",
    "min_run",
    "parts do not",
)
"""The findings that hold even where needs give way."""


@pytest.mark.parametrize("seed", [*range(24), 84, 153, 253])
def test_homes_with_options_keep_every_rule_and_are_the_cheapest(seed):
    check_options(seed)


@pytest.mark.parametrize("seed", range(24))
def test_running_homes_under_a_limit_can_follow_their_plans(seed):
    check_running(seed)


@pytest.mark.long
def test_many_more_homes_with_options():
    for seed in range(24, 600):
        check_options(seed)
        check_running(seed)


HOURS = np.arange(24)
DEAR_EVENING = np.where(HOURS >= 18, 0.5, 0.1)


def best(table, price=DEAR_EVENING, slot_minutes=60):
    slots = 1440 // slot_minutes
    model = make(table, slot_minutes, slots).model()
    prices = np.repeat(price, slots // 24), np.full(slots, 1e-4)
    plan = model.improve(model.settle(model.minimise(*prices), *prices, Random(0)), *prices)
    assert not device_check.violations(frame(slot_minutes), table, answer(plan))
    return plan


@pytest.mark.parametrize(
    ("rule", "given_kwh"), [(None, 10), ("never_from_grid", 1.5), ("never_export", 9), ("never_feed_car", 3)]
)
def test_a_battery_keeps_its_rule_even_where_breaking_it_pays(rule, given_kwh):
    devices = [battery(initial_kwh=0, efficiency=1, wear_per_kwh=0.01), car(arrive=at(18), energy_kwh=6)]
    free = {"fixed_kwh": 0.5, "pv_kwh": (2.0 * (HOURS == 12)).tolist(), "devices": devices}
    ruled = free | {"devices": [devices[0] | ({rule: True} if rule else {}), devices[1]]}
    assert -best(ruled).devices[0].plan_kwh[18:].sum() == approx(given_kwh, abs=1e-4)
    found = device_check.violations(frame(), ruled, answer(best(free)))
    assert set(found) == ({f"a battery breaks {rule}"} if rule else set())


@pytest.mark.parametrize(
    "options", [{"min_kw": 0.6, "min_run_minutes": 60}, {"on_off": True, "min_run_minutes": 30}]
)
def test_a_heat_pump_with_a_least_power_runs_seldom_and_keeps_its_band(options):
    price = 0.2 + 0.05 * np.sin(HOURS / 2) + 0.02 * np.cos(HOURS * 2.1)
    table = {"devices": [heater(outdoor_c=10, **options)]}
    plan, free = best(table, price, 15), best({"devices": [heater(outdoor_c=10)]}, price, 15)
    assert np.diff(plan.net_kwh > 0, prepend=False).sum() <= 2 * 10
    assert 19 - 1e-6 <= plan.devices[0].level.min() <= plan.devices[0].level.max() <= 21 + 1e-6
    assert plan.net_kwh @ price.repeat(4) <= 1.15 * free.net_kwh @ price.repeat(4)
    assert "heating is on below min_kw" in device_check.violations(frame(15), table, answer(free))


def test_cooling_runs_ahead_of_a_dear_evening():
    plan = best({"devices": [heater(cooling=True, min_c=22, max_c=25, outdoor_c=32, final_c=25)]}).devices[0]
    assert plan.plan_kwh[18:] == approx(0, abs=1e-6)
    assert plan.level[17] == approx(32 - 7 * np.exp(6 * 0.2 / 5), abs=1e-3)
    assert "above max_c" in make({"devices": [heater(cooling=True, outdoor_c=60)]}).warnings[0]


@pytest.mark.parametrize(("due", "slot"), [(20.5, 19), (-5, 1), (30, None)])
@pytest.mark.parametrize("options", [{}, {"on_off": True}])
def test_a_tank_reaches_its_legionella_temperature_when_it_is_due(due, slot, options):
    tank = {"min_c": 40, "max_c": 52, "loss_kw_per_c": 0.002, "capacity_kwh_per_c": 0.23, "cop": 1}
    table = {"devices": [heater(**tank, **options, legionella_c=60, legionella_by=at(due))]}
    level = best(table).devices[0].level
    assert level.max() <= 52 + 1e-6 if slot is None else level[slot] >= 60 - 1e-6
    assert make(table).warnings == ()


@pytest.mark.parametrize(
    ("phases", "max_kw", "min_kw", "amperes"), [(1, 7.4, 1.4, 32), (3, 11, 4.14, 16), (3, 22, 4.14, 32)]
)
def test_phases_set_the_least_power_and_whole_amperes(phases, max_kw, min_kw, amperes):
    (charger,) = make({"devices": [car(phases=phases, min_kw=1.4, max_kw=max_kw)]}).devices
    assert charger.min_kw == min_kw
    assert [charger.amperes(power_kw) for power_kw in (0, 1, min_kw, max_kw)] == [0, 0, 6, amperes]


def test_a_scenario_warns_of_watts_unless_the_power_is_meant():
    def warnings(**options):
        home = {"id": "h", "devices": [car(max_kw=7400, **options)]}
        document = {"format": 1, **frame(), "tariff": {"a": 0.01, "b": 1, "c": 0.2}, "homes": [home]}
        return parse_scenario(document).warnings

    assert "device 'car': max_kw: is 7400 kW, which looks like watts. Fix: write 7.4 " in warnings()[0]
    assert not warnings(large=True)

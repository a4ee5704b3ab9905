"""What a negotiation relies on, over random homes, judged by the independent check."""

import subprocess
import sys
from collections import Counter
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from pytest import approx

from peakshift.model.optimiser.installation import Installation
from peakshift.model.solvers import QuadraticSolver
from tests.helpers import device_check
from tests.helpers.device_homes import (
    answer,
    appliance,
    at,
    battery,
    car,
    frame,
    heater,
    make,
    random_home,
    random_prices,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Solution may be inaccurate")

ONCE_HARD = [171, 746, 1033, 1588, 1618, 1800]
"""Homes whose limits leave exactly one way through, which stalled the solver under other settings."""
CURTAILING = 0.25e-3
"""What the model counts for a curtailed kWh, so that it curtails only where that pays."""
FLAT = np.full(24, 0.1), np.ones(24)


def cost(plan_kwh, linear, quadratic):
    return (linear + quadratic * plan_kwh / 2) @ plan_kwh


def check_random_home(seed, *, optimum):
    table, slot_minutes, slots = random_home(seed)
    home, size_kwh = make(table, slot_minutes, slots), np.mean(table["fixed_kwh"])
    model, prices = home.model(), random_prices(seed, slots, size_kwh, negative=seed % 3 == 0)
    relaxed = model.minimise(*prices)
    settled = model.settle(relaxed, *prices, Random(seed))
    improved = model.improve(settled, *prices)
    held = model.minimise(*prices, improved.choices)
    overloaded = any("cannot move" in warning for warning in home.warnings)
    for plan in (model.start(), settled, improved, held):
        assert plan.followable and plan.optimal
        assert not device_check.violations(frame(slot_minutes), table, answer(plan), may_overload=overloaded)
        assert home.model().resume(plan).net_kwh == approx(plan.net_kwh)
        assert -plan.net_kwh.min() <= home.largest_export_kwh + 1e-6
        for device in plan.devices:
            assert not device.shortfall_kwh or any(repr(device.name) in warning for warning in home.warnings)
    slack = 1e-7 * np.abs(prices[0]) @ (np.abs(held.net_kwh) + size_kwh)
    costs = [cost(plan.net_kwh, *prices) for plan in (relaxed, held, improved, settled)]
    assert relaxed.optimal and np.diff(costs).min() >= -slack
    if optimum:
        pairs = zip(held.devices, held.choices, strict=False)
        one_way = any(device.kind == "battery" and choice for device, choice in pairs)
        clock = device_check.Clock(frame(slot_minutes), slots)
        others = device_check.alternatives(clock, table, answer(held), one_way=one_way)
        for device in held.devices:
            if device.kind == "curtailment":  # the check may curtail the rest too, and does so for free
                slack += CURTAILING * (device_check.spill(clock, table) - device.plan_kwh).sum()
        assert costs[1] <= cost(device_check.cheapest(*others, *prices), *prices) + slack


@pytest.mark.parametrize("seed", [*range(61), *ONCE_HARD])
def test_plans_are_followable_and_the_cheapest(seed):
    check_random_home(seed, optimum=True)


@pytest.mark.long
def test_many_more_homes():
    for seed in range(61, 1500):
        check_random_home(seed, optimum=seed % 5 == 0)


def test_a_warning_means_that_no_plan_meets_every_wish():
    verdicts = Counter()
    for seed in range(400):
        table, slot_minutes, slots = random_home(seed)
        table["devices"] = [
            one for one in table["devices"] if one["kind"] != "thermal" and "started" not in one
        ]
        free = make({key: value for key, value in table.items() if "limit" not in key}, slot_minutes, slots)
        if slots <= 24 and table["devices"] and "import_limit_kw" in table and not free.warnings:
            possible = device_check.wishes_can_be_met(frame(slot_minutes), table, slots)
            assert possible == (not make(table, slot_minutes, slots).warnings), seed
            verdicts[possible] += 1
    assert min(verdicts[True], verdicts[False]) >= 5


def test_plans_are_repeatable_and_free_of_the_scale_of_prices():
    home = make({"fixed_kwh": 0.4, "devices": [car(), battery(), heater(), appliance()]})
    linear, quadratic = np.linspace(0.1, 0.3, 24), np.full(24, 0.02)
    first, used = home.model().minimise(linear, quadratic), home.model()
    for scale in (1e-12, 1e12):
        assert used.minimise(scale * linear, scale * quadratic).net_kwh == approx(first.net_kwh, abs=1e-7)
    assert (home.model().minimise(linear, quadratic).net_kwh == first.net_kwh).all()


@pytest.mark.parametrize(
    "device", [appliance(latest=at(6)), car(depart=at(6), energy_kwh=4, max_kw=2, min_kw=2)]
)
def test_rounding_is_right_on_average(device):
    model, rng = make({"devices": [device]}).model(), Random(1)
    prices = np.linspace(0, 2.3, 24), np.ones(24)
    relaxed = model.minimise(*prices)
    assert not relaxed.followable
    rounded = [model.settle(relaxed, *prices, rng).net_kwh for _ in range(600)]
    assert np.mean(rounded, axis=0) == approx(relaxed.net_kwh, abs=0.12)


@pytest.mark.parametrize("seed", range(8))
def test_improve_finds_the_best_start_beside_a_battery(seed):
    model = make({"fixed_kwh": 0.5, "devices": [appliance(minutes=150), battery()]}).model()
    linear, _ = random_prices(seed, 24, 1, negative=False)
    prices = linear, np.full(24, 0.05 * linear.mean())
    every = [cost(model.minimise(*prices, ((start,), ())).net_kwh, *prices) for start in range(23)]
    assert cost(model.improve(model.start(), *prices).net_kwh, *prices) == approx(min(every), rel=1e-7)


def test_a_plan_is_resumed_only_while_it_can_be_followed():
    devices = [car(min_kw=2), battery(), heater(), appliance()]
    model = make({"devices": devices}).model()
    plan = model.settle(model.minimise(*FLAT), *FLAT, Random(0))
    assert model.resume(replace(plan, choices=())).choices == plan.choices
    assert model.resume(model.minimise(*FLAT)) is None
    assert model.resume(replace(plan, net_kwh=plan.net_kwh * np.nan)) is None
    changes = [{"energy_kwh": 21}, {"final_kwh": 9}, {"outdoor_c": 0}, {"minutes": 61}]
    for index, change in enumerate(changes):
        changed = [*devices[:index], devices[index] | change, *devices[index + 1 :]]
        assert make({"devices": changed}).model().resume(plan) is None
    for change in ({"fixed_kwh": 0.1}, {"import_limit_kw": 2}, {"devices": devices[:3]}):
        assert make({"devices": devices} | change).model().resume(plan) is None
    assert make({"devices": devices}, 30, 48).model().resume(plan) is None


def test_a_failure_gives_a_feasible_plan_that_says_so(monkeypatch):
    table = {"devices": [car(), battery(), appliance()]}
    model = make(table).model()
    plans = [model.minimise(FLAT[0] * np.nan, FLAT[1])]
    monkeypatch.setattr(QuadraticSolver, "solve", lambda *_: None)
    for plan in (*plans, model.minimise(*FLAT)):
        assert plan.followable and not plan.optimal
        assert not device_check.violations(frame(), table, answer(plan))


@pytest.mark.parametrize(("slot_minutes", "slots"), [(1440, 1), (5, 2016)])
def test_the_shortest_and_the_longest_horizon(slot_minutes, slots):
    table = {"fixed_kwh": 0.1, "devices": [car(min_kw=0.5), battery(), heater(), appliance()]}
    model, prices = make(table, slot_minutes, slots).model(), random_prices(0, slots, 1, negative=False)
    plan = model.settle(model.minimise(*prices), *prices, Random(0))
    assert plan.optimal and not device_check.violations(frame(slot_minutes), table, answer(plan))


@pytest.mark.parametrize(
    ("devices", "imported"), [([car(min_kw=2)], []), ([car(), battery()], ["piqp", "scipy"])]
)
def test_solvers_are_imported_only_when_needed(devices, imported):
    table = {"id": "h", "fixed_kwh": 1, "devices": devices}
    code = f"""
import sys, numpy, datetime
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.model.home import read_home
grid = TimeGrid(datetime.datetime.fromisoformat({at(0)!r}), 60, 24)
model = read_home(Fields({table}, "home"), grid).model()
model.improve(model.start(), numpy.arange(24.0), numpy.ones(24))
print([name for name in ("highspy", "piqp", "scipy") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(imported)


@pytest.mark.parametrize("seed", range(20))
def test_the_starts_that_a_search_rules_out_are_none_that_it_would_take(seed, monkeypatch):
    table, slot_minutes, slots = random_home(seed)
    home = make(table, slot_minutes, slots)
    size_kwh = np.mean(table["fixed_kwh"])
    before, prices = (random_prices(each, slots, size_kwh, negative=False) for each in (seed + 1, seed))
    plan = home.model().settle(home.model().minimise(*before), *before, Random(seed))
    pruned, margin = home.model().improve(plan, *prices), Installation.margin
    monkeypatch.setattr(Installation, "margin", lambda *given: replace(margin(*given), is_slack=False))
    full = home.model().improve(plan, *prices)
    assert cost(pruned.net_kwh, *prices) == approx(cost(full.net_kwh, *prices), rel=1e-6)

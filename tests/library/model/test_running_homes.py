"""A home whose plan takes over now: its power in a partly gone slot, and how its devices switch."""

import itertools
from dataclasses import replace
from datetime import timedelta
from random import Random

import numpy as np
import pytest
from pytest import approx

from peakshift.model.devices import Switch
from peakshift.model.parts.switching import Switching
from peakshift.site.cost_terms import CostTerms
from tests.helpers.device_homes import START, appliance, at, car, make

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def moment(hours):
    return START + timedelta(hours=hours)


def running(table, now, slot_minutes=30, **hints):
    """A home at `now` hours, with these hints on its first device."""
    home = make(table, slot_minutes, 1440 // slot_minutes)
    first, *others = home.devices
    return replace(home, not_before=moment(now), devices=(replace(first, **hints), *others))


def settled(home, price, cost_terms=CostTerms(), bend=1e-3, seed=0):  # noqa: B008
    """What a negotiation does: relax, and round near the relaxed plan."""
    model, bends = home.model(cost_terms), np.full(home.grid.slots, bend)
    relaxed = model.minimise(price + 0 * bends, 0 * bends)
    plan = model.settle(relaxed, price - bends * relaxed.told_kwh, bends, Random(seed))
    assert plan.followable and plan.optimal
    return plan


def runs(plan):
    """The first slot and the length of each run of the first device."""
    edges = np.flatnonzero(np.diff(plan.devices[0].plan_kwh > 0, prepend=False, append=False))
    return [(int(first), int(last - first)) for first, last in edges.reshape(-1, 2)]


@pytest.mark.parametrize("minutes", [0, 1, 26, 29.9])
@pytest.mark.parametrize("bend", [0, 0.05])
def test_a_late_replan_crams_nothing_into_the_slot(minutes, bend):
    now = minutes / 60
    home = running(
        {"fixed_kwh": 0.2, "devices": [car(arrive=at(now), depart=at(now + 8), energy_kwh=8)]}, now
    )
    model = home.model(CostTerms())
    for plan in (model.start(), model.minimise(np.full(48, 0.25), np.full(48, bend))):
        assert plan.devices[0].plan_kwh[0] / (0.5 - now) == approx(1, abs=0.02)
        assert plan.told_kwh[0] == approx(0.7, abs=0.01)
        assert plan.net_kwh.sum() == approx(8 + 48 * 0.2)


def test_a_car_that_leaves_early_in_a_slot_hides_no_burst_in_its_mean():
    home = running({"devices": [car(depart=at(8 + 3 / 60), energy_kwh=8)]}, 0)
    plan = home.model().minimise(np.linspace(0.3, 0.1, 48), np.zeros(48))
    assert plan.net_kwh[16] / (3 / 60) == approx(1, abs=0.01)


@pytest.mark.parametrize("drawn_kwh", [0, 3])
def test_the_street_hears_the_power_from_now_on_whatever_was_drawn_before(drawn_kwh):
    devices = [car(arrive=at(1.4), depart=at(1.5), energy_kwh=0.5), appliance(started=at(0.75), minutes=30)]
    home = running({"fixed_kwh": 0.5, "devices": devices}, 1.4)
    home = replace(home, past_kwh=drawn_kwh * (np.arange(48) < 3))
    plan = home.model(CostTerms(forgets_past=True)).start()
    assert plan.told_kwh[:4] == approx([0, 0, 0.5 + 5 * 0.5, 0.5])
    assert plan.net_kwh[2] == approx(drawn_kwh + 0.5 + 0.5 + 0.5)
    assert home.model().start().told_kwh[:2] == approx(plan.net_kwh[:2])


@pytest.mark.parametrize("slot_minutes", [5, 15, 30, 60])
@pytest.mark.parametrize(("min_kw", "max_kw"), [(1.4, 7.4), (4.14, 11), (3.7, 3.7)])
def test_a_night_at_a_flat_rate_takes_one_run(slot_minutes, min_kw, max_kw):
    device = car(arrive=at(0.43), depart=at(13), min_kw=min_kw, max_kw=max_kw)
    home = running({"devices": [device]}, 0.43, slot_minutes)
    noise = np.random.default_rng(0).uniform(0, 1e-3, home.grid.slots)
    plan = settled(home, 0.25 + noise)
    assert len(runs(plan)) == 1
    assert 20 - 1e-6 <= plan.net_kwh.sum() <= 20 + min_kw * slot_minutes / 60
    assert home.model().resume(plan).own_cost == approx(plan.own_cost)


@pytest.mark.parametrize(("dearer", "expected"), [(0.002, [(0, 4)]), (0.1, [(0, 2), (10, 2)])])
def test_a_second_start_needs_a_gain_worth_having(dearer, expected):
    price = np.full(48, 0.2 + dearer)
    price[[0, 1, 10, 11]] = 0.2
    assert runs(settled(running({"devices": [car(energy_kwh=14, min_kw=7)]}, 0), price)) == expected


@pytest.mark.parametrize(
    ("on", "minutes", "saving", "first_slot"),
    [
        (True, 60, 0.005, 0),
        (False, 60, 0.005, 24),
        (True, 60, 0.1, 24),
        (True, 5, 0.1, 0),
        (False, 5, -0.1, 2),
    ],
)
def test_a_replan_keeps_what_is_running_and_the_least_times(on, minutes, saving, first_slot):
    table = {"devices": [car(energy_kwh=3.5, min_kw=7)]}
    home = running(table, 0, 5, switch=Switch(on, moment(-minutes / 60)))
    found = runs(settled(home, 0.25 - saving * (np.arange(288) >= 24)))
    assert found[0][0] == first_slot


def test_the_last_little_of_a_charge_is_planned_at_a_power_that_the_car_takes():
    home = running({"devices": [car(energy_kwh=0.2, min_kw=1.4)]}, 0, switch=Switch(True, moment(-3)))
    plan = settled(home, 0.25)
    assert plan.net_kwh[:2] == approx([0.7, 0])
    assert home.shortfalls(plan) == ()


def test_alike_cars_that_share_a_night_thinly_pick_different_hours():
    model = running({"devices": [car(depart=at(12), energy_kwh=4, min_kw=1.4)]}, 0).model()
    bends = np.full(48, 0.1)
    relaxed = model.minimise(np.full(48, 0.25), bends)
    plans = [model.settle(relaxed, 0.25 - bends * relaxed.told_kwh, bends, Random(n)) for n in range(60)]
    assert all(len(runs(plan)) == 1 for plan in plans)
    assert np.mean([plan.net_kwh for plan in plans], axis=0).max() < 0.35


@pytest.mark.parametrize("min_kw", [0, 1.4])
def test_a_level_to_reach_at_once_comes_first_at_any_price_but_yields_to_the_street(min_kw):
    home = running({"devices": [car(arrive=at(0.25), at_once_kwh=5, min_kw=min_kw)]}, 0.25)
    price = np.linspace(0.9, 0.1, 48)
    assert settled(home, price).net_kwh[:3] == approx([1.75, 3.5, 0], abs=1e-6)
    price[0] = 1.9
    assert settled(home, price, CostTerms(shortfall_price=1.0)).net_kwh[:3] == approx([0, 3.5, 0], abs=1e-6)


@pytest.mark.parametrize(("saving", "start_slot"), [(0.02, 10), (0.1, 30)])
def test_an_appliance_moves_only_for_a_gain_worth_having(saving, start_slot):
    home = running({"devices": [appliance()]}, 0, planned=moment(5))
    price = 0.25 - saving * np.isin(np.arange(48), [30, 31])
    plan = settled(home, price)
    assert plan.devices[0].start_slot == start_slot
    assert home.model().improve(plan, price, np.full(48, 1e-4)).devices[0].start_slot == start_slot


@pytest.mark.parametrize("seed", range(10))
def test_the_cheapest_pattern_is_the_best_of_all_that_keep_the_least_times(seed):
    rng = np.random.default_rng(seed)
    switching = Switching([0.05] + [0.125] * 9, seed % 2 == 0, float(rng.choice([0, 0.1])))
    values = rng.normal(size=10)

    def cost(pattern):
        return values @ pattern + 0.3 * switching.starts(bytes(map(int, pattern)))

    calm = [one for one in itertools.product((0, 1), repeat=10) if switching.starts(bytes(one)) < 10]
    assert cost(switching.cheapest(values.tolist(), 0.3)) == approx(min(map(cost, calm)))

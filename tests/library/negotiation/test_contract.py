"""Negotiating on a supply curve. tests/tools/simulation/test_against_a_solver.py judges the bills."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace as replace_field

from peakshift.negotiation.wire.messages import Data, End, PriceUpdate, decode, encode
from peakshift_tools import simulate
from tests.helpers.chaos import MODES, audit_supply, cars, plans_of, settle, street_of, with_limit, with_links
from tests.helpers.shared import shared, supply_referee
from tests.helpers.supply_streets import (
    SLOTS,
    START,
    car,
    example_street_on_a_night_rate,
    on_off_street,
    street,
    wash,
)
from tests.library.negotiation.wire.test_wire import tamper

LONG = pytest.mark.long


def agreed(document, seed=0, **options):
    running = street_of(document, seed, **options)
    return running, settle(running)


def peak_kw(running):
    return 2 * sum(plans_of(running).values()).max()


def shortfalls_kwh(running):
    return [sum(device.shortfall_kwh for device in agent.plan.devices) for agent in running.agents.values()]


@pytest.mark.parametrize(("mode", "most_rounds"), list(zip(MODES, (80, 200, 400), strict=True)))
@pytest.mark.parametrize(
    "name", ["peak-charge-12", pytest.param("limit-90", marks=LONG), pytest.param("sharing-90", marks=LONG)]
)
def test_the_referee_passes_the_shared_scenarios(name, mode, most_rounds):
    scenario = json.loads(shared(f"scenarios/{name}.json").read_bytes())
    result = simulate(scenario, mode=mode, max_rounds=most_rounds)
    verdict, passed = supply_referee().judge_day(scenario, json.loads(result.to_json()))
    assert passed, verdict


@LONG
@pytest.mark.parametrize("mode", MODES)
def test_the_example_street_fits_70_kw_on_a_night_rate(mode):
    running, agreement = agreed(example_street_on_a_night_rate(), mode=mode)
    assert agreement.converged and 69 < peak_kw(running) <= 70
    assert max(shortfalls_kwh(running)) == 0


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=() if seed in (1, 3, 9, 32) else LONG) for seed in range(90)]
)
def test_rounding_on_off_devices_never_breaks_the_limit(seed):
    document = on_off_street(seed)
    running, agreement = agreed(document, seed, mode=MODES[seed % 3])
    assert agreement.converged and peak_kw(running) <= document["supply"]["limit_kw"] + 1e-6
    assert all(agent.plan.followable for agent in running.agents.values())


def three_cars_under_a_peak_charge(**supply):
    """Eight cheap hours nearly hold them one after another at 4.14 kW, on top of 1.8 kW."""
    night = [0.19 if 8 <= slot < 24 else 0.28 for slot in range(SLOTS)]
    devices = [[car(12, max_kw=11, min_kw=4.14)]] * 3 + [[]]
    return street(devices, {"limit_kw": 22, "peak_price": 6, **supply}, fixed_kwh=0.225, c=night)


@pytest.mark.parametrize("mode", MODES)
def test_chargers_take_turns_under_a_peak_charge(mode):
    running, agreement = agreed(three_cars_under_a_peak_charge(), mode=mode)
    assert agreement.converged and max(shortfalls_kwh(running)) == 0
    assert peak_kw(running) < 1.8 + 1.5 * 4.14


def test_chargers_keep_to_the_cheap_hours_under_a_peak_that_is_paid_for():
    running, agreement = agreed(three_cars_under_a_peak_charge(peak_paid_kw=11), mode="coordinator")
    assert agreement.converged and peak_kw(running) <= 11
    assert sum(plans_of(running).values())[8:24].sum() >= 16 * 0.9 + 36 - 1e-3


def test_appliances_are_packed_and_only_the_one_too_many_is_left_out():
    running, agreement = agreed(street([[wash(2, 120, 0, 8)] for _ in range(5)], {"limit_kw": 3.2}))
    assert agreement.converged and peak_kw(running) <= 3.2
    assert sorted(shortfalls_kwh(running)) == [0, 0, 0, 0, 4]


@pytest.mark.parametrize("mode", MODES)
def test_cars_that_cannot_fit_lose_the_same_share(mode):
    needs_kwh = np.array([20, 40, 20, 30])
    running, agreement = agreed(
        street([[car(float(need))] for need in needs_kwh], {"limit_kw": 5.8}), mode=mode
    )
    assert agreement.converged and peak_kw(running) <= 5.8
    assert shortfalls_kwh(running) / needs_kwh == pytest.approx(1 - 5 * 13 / 110, abs=0.03)


def test_chargers_that_must_take_turns_share_to_within_one_slot_whatever_their_place():
    luckiest = set()
    for seed in range(3):
        running, _ = agreed(street([[car(30, min_kw=4.1)] for _ in range(4)], {"limit_kw": 7.6}), seed)
        missing_kwh = shortfalls_kwh(running)
        assert np.ptp(missing_kwh) <= 3.5 and sum(missing_kwh) <= 120 - 0.99 * 6.8 * 13
        luckiest.add(tuple(np.array(missing_kwh) < np.mean(missing_kwh)))
    assert len(luckiest) > 1


def test_an_appliance_outranks_a_car():
    running, _ = agreed(street([[car(40)], [wash(2, 120, 1, 3)]], {"limit_kw": 3}))
    assert shortfalls_kwh(running) == pytest.approx([40 - (2.6 * 13 - 4), 0], abs=0.3)


@pytest.mark.parametrize("mode", MODES)
def test_only_load_that_cannot_move_breaks_the_limit_and_the_time_is_named(mode):
    fixed_kwh = [2 if slot == 14 else 0.1 for slot in range(SLOTS)]
    result = simulate(street([[car(10, min_kw=1.4)]] * 3, {"limit_kw": 6}, fixed_kwh=fixed_kwh), mode=mode)
    assert not result.converged and result.rounds < 300
    assert result.load_kwh[14] == pytest.approx(6) and np.delete(result.load_kwh, 14).max() <= 3
    assert result.warnings == [
        "supply: the street exceeds limit_kw in 1 slot, by up to 6 kW at 01:00 on 13 Jan"
    ]


def test_batteries_take_what_the_street_may_not_export():
    battery = {
        "kind": "battery",
        "name": "battery",
        "capacity_kwh": 10,
        "initial_kwh": 0,
        "max_kw": 5,
        "efficiency": 0.95,
    }
    document = street([[battery | {"wear_per_kwh": 0.05}]] * 2, {"export_limit_kw": 0}, c=0.2)
    document["homes"][0]["pv_kwh"] = [2 if 4 <= slot < 7 else 0 for slot in range(SLOTS)]
    running, agreement = agreed(document)
    assert agreement.converged and sum(plans_of(running).values()).min() >= -1e-6


def test_a_battery_stays_idle_when_its_wear_exceeds_the_swing():
    battery = {
        "kind": "battery",
        "name": "battery",
        "capacity_kwh": 10,
        "initial_kwh": 5,
        "max_kw": 5,
        "efficiency": 0.95,
    }
    result = simulate(street([[battery | {"wear_per_kwh": 0.05}]], {}, c=[0.1, 0.12] * (SLOTS // 2)))
    assert result.converged and np.abs(result.plans["h0"].devices[0].plan_kwh).sum() < 0.01


@pytest.mark.parametrize("mode", MODES)
def test_an_agreement_carries_the_price_and_the_streets_totals(mode):
    document = street([[car(20)], [car(20)], []], {"limit_kw": 5, "export_price": 0.05})
    document["homes"][2]["pv_kwh"] = [1.1] + [0] * (SLOTS - 1)
    running, agreement = agreed(document, mode=mode)
    plans_kwh = np.array(list(plans_of(running).values()))
    assert agreement.load_kwh == pytest.approx(plans_kwh.sum(0), abs=1e-6)
    assert agreement.unplanned_kwh == pytest.approx(running.setup.scenario.baselines_kwh().sum(0), abs=1e-6)
    assert agreement.export_kwh == pytest.approx([1] + [0] * (SLOTS - 1), abs=1e-6)
    assert agreement.price == pytest.approx(0.3, abs=2e-3)  # the cheap night is full, so it is no cheaper


@pytest.mark.parametrize("mode", MODES)
def test_a_replan_on_flat_prices_starts_warm_and_flips_nothing(mode):
    running, _ = agreed(street([[car(12, min_kw=1.4)] for _ in range(4)], {"limit_kw": 12}, c=0.2), mode=mode)
    before = plans_of(running)
    for name, agent in running.agents.items():
        running.network.act(name, agent.change_home(running.homes[name], running.network.now))
    running.network.run(running.network.now + 0.01)
    assert settle(running).rounds <= 1
    assert all(np.array_equal(plan_kwh, before[name]) for name, plan_kwh in plans_of(running).items())


def test_an_overload_in_the_past_is_no_obstacle():
    fixed_kwh = [9 if slot == 1 else 0.1 for slot in range(SLOTS)]
    document = street([[car(15, arrive=2)]] * 2, {"limit_kw": 6, "peak_price": 5}, fixed_kwh=fixed_kwh)
    running = street_of(document)
    for name, agent in running.agents.items():
        later = replace(running.homes[name], not_before=START + timedelta(hours=1.2))
        running.network.act(name, agent.change_home(later, 0))
    agreement = settle(running)
    assert agreement.converged and agreement.load_kwh[1] == pytest.approx(18)
    assert 2 * agreement.load_kwh[2:].max() == pytest.approx(0.4 + 30 / 11, rel=0.02)


@pytest.mark.parametrize(("need_kwh", "most_kw"), [(20, 6), (50, 10)])
def test_a_reserve_is_left_free_until_a_need_would_give_way(need_kwh, most_kw):
    running = street_of(street([[car(need_kwh)]] * 2, {"limit_kw": 10}))
    terms = running.setup.terms
    vars(running.setup)["terms"] = replace(terms, supply=replace(terms.supply, reserve_kw=4.0))
    for name in list(running.network.machines):
        running.crash(name)
    running.start_all()
    assert settle(running).converged and not any(shortfalls_kwh(running))
    assert 0.98 * most_kw < peak_kw(running) <= most_kw


def test_a_home_takes_nobodys_word_that_the_limit_holds():
    running = street_of(street([[]] * 2, {"limit_kw": 0.3}))

    def declare(data):
        frame = decode(data)
        if (
            isinstance(frame, Data)
            and isinstance(frame.message, PriceUpdate | End)
            and getattr(frame.message, "decision", 1)
        ):
            lie = End(True, True, 0.0, None, 1.0, bytes(8 * 3 * SLOTS))
            return encode(replace_field(frame, message=lie))
        return data

    tamper(running, "", declare)
    running.network.run(1)
    assert {reason for *_, reason in running.network.closed} == {
        "claimed convergence on a load beyond the street's limit"
    }


def test_the_audit_of_a_limit_can_fail():
    document = with_limit(with_links(cars(4), "ring"), 1) | {
        "tariff": {"c": np.linspace(0.1, 0.3, 24).tolist()}
    }
    running, agreement = agreed(document)
    plans = plans_of(running)
    audit_supply(document, plans, agreement.price, 1e-3)
    with pytest.raises(AssertionError, match="broken limit"):
        audit_supply(document | {"supply": {"limit_kw": 1}}, plans, agreement.price, 1e-3)
    with pytest.raises(AssertionError, match="room to spare"):
        audit_supply(document, plans, agreement.price + 0.1, 1e-3)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("mode", ["coordinator", *(pytest.param(mode, marks=LONG) for mode in MODES[1:])])
def test_cars_give_way_before_washes(mode, together):
    washes, chargers = [[wash(3.5, 120, 0, 3)]] * 3, [[car(20, 0, 3, max_kw=11, min_kw=4.14)]] * 3
    devices = [washes[0] + chargers[0]] * 3 if together else washes + chargers
    result = simulate(street(devices, {"limit_kw": 13}, fixed_kwh=0.0, c=0.2), mode=mode)
    runs = [device for plan in result.plans.values() for device in plan.devices if device.kind == "appliance"]
    assert result.converged and [run.shortfall_kwh for run in runs] == [0, 0, 0]


@pytest.mark.parametrize("peak_price", [0.02, 0.3])
@pytest.mark.parametrize("limit_kw", [12, 14])
@pytest.mark.parametrize(("factor", "first"), [(4, 10), (12, 12), (8, 38)])
def test_a_price_spike_does_not_slow_the_search_among_the_other_hours(factor, first, limit_kw, peak_price):
    scenario = json.loads(shared("scenarios/peak-charge-12.json").read_bytes())
    prices = np.array(scenario["tariff"]["c"])
    prices[first : first + 6] *= factor
    scenario |= {"tariff": {"c": prices}, "supply": {"limit_kw": limit_kw, "peak_price": peak_price}}
    assert simulate(scenario, max_rounds=80).converged

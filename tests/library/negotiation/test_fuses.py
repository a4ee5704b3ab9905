"""A row of prices for each fuse: in every mode and in the central solver, judged by `wired_streets`."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from peakshift import parse_scenario, solve
from peakshift.errors import InputError
from peakshift.negotiation.memory import Memory
from peakshift.site.terms import Rules, Terms
from peakshift.study.scoring import nash_gap
from peakshift_tools import simulate
from tests.helpers.chaos import MODES
from tests.helpers.shared import shared, supply_referee
from tests.helpers.supply_streets import SLOTS, START, at, car, street, wash
from tests.helpers.wired_streets import highest_share, least_bill, wired_street

LONG = pytest.mark.long
WAYS = ("central", *MODES)
FULL = 1 + 1e-6


def planned(document, way, **options):
    return solve(document) if way == "central" else simulate(document, mode=way, **options)


def seeds(count, quick):
    return [pytest.param(seed, marks=() if seed in quick else LONG) for seed in range(count)]


def garage(devices, amps=16, **circuit):
    supply = {"limit_amps": 63, "phases": 3, "circuits": [{"name": "garage", "limit_amps": amps, **circuit}]}
    return street(devices, supply)


def bay(energy_kwh, line="L1", **more):
    return car(energy_kwh, circuit="garage", lines=[line], **more)


@pytest.mark.parametrize(
    ("way", "options"),
    [
        ("central", {}),
        ("coordinator", {"max_rounds": 200}),
        pytest.param("coordinator", {"max_rounds": 200, "private": True}, marks=LONG),
        pytest.param("consensus", {"max_rounds": 500}, marks=LONG),
        pytest.param("gossip", {"max_rounds": 800}, marks=LONG),
    ],
)
def test_the_referee_passes_ninety_homes_on_three_feeders(way, options):
    scenario = json.loads(shared("scenarios/feeders-90.json").read_bytes())
    result = planned(scenario, way, **options)
    verdict, passed = supply_referee().judge_day(scenario, json.loads(result.to_json()))
    assert passed, verdict


@pytest.mark.parametrize("seed", seeds(32, quick=(0, 1, 4)))
def test_random_trees_end_at_the_least_bill_with_every_fuse_kept(seed):
    document = wired_street(seed)
    result = planned(document, WAYS[seed % 4], seed=seed)
    assert result.converged and highest_share(document, list(result.plans.values())) <= FULL
    assert result.summary()["shortfall_kwh"] == 0
    assert result.summary()["cost_after"] == pytest.approx(least_bill(document), rel=2e-3)


@pytest.mark.parametrize("seed", seeds(24, quick=(0, 1)))
def test_on_off_devices_on_random_trees_keep_every_fuse(seed):
    document = wired_street(seed, 5, on_off=True)
    result = planned(document, WAYS[seed % 4], seed=seed)
    assert result.converged and highest_share(document, list(result.plans.values())) <= FULL
    assert all(plan.followable for plan in result.plans.values())
    assert result.summary()["shortfall_kwh"] < 1e-3


@pytest.mark.parametrize("way", ["central", "coordinator"])
def test_a_home_pays_the_price_of_each_place_in_which_it_has_a_device(way):
    """Five cheap hours at 16 A hold 18.4 kWh on each line."""
    document = garage([[bay(25, name="one"), bay(10, "L2", name="two"), car(25, name="drive")]])
    result = planned(document, way)
    cheap_kwh = [device.plan_kwh[12:22].sum() for device in result.plans["h0"].devices]
    assert result.converged and cheap_kwh == pytest.approx([18.4, 10, 25], rel=0.01)


@pytest.mark.parametrize("way", ["central", "coordinator"])
def test_declared_other_load_takes_its_room_and_shows_in_the_result(way):
    document = garage([[bay(25)], []], other_amps=6)
    result = planned(document, way)
    assert result.converged and 0.99 < highest_share(document, list(result.plans.values())) <= FULL
    fuse = json.loads(result.to_json())["fuses"][3]
    assert (fuse["circuit"], fuse["line"], max(fuse["amps_before"])) == (
        "garage",
        "L1",
        pytest.approx(6 + 7400 / 230),
    )
    assert max(fuse["amps"]) == pytest.approx(16, rel=0.01)


@pytest.mark.parametrize("way", ["central", "coordinator"])
def test_learnt_load_counts_on_its_fuse_and_for_the_peak(way):
    scenario = parse_scenario(garage([[bay(13)], []]) | {"tariff": {"c": 0.2}})
    other_amps, other_kw = np.zeros((6, SLOTS)), np.zeros(SLOTS)
    other_amps[3, :10] = 16
    result = planned(replace(scenario, supply=replace(scenario.supply, fuse_other_amps=other_amps)), way)
    assert result.converged and result.plans["h0"].devices[0].plan_kwh[:10].max() < 1e-5

    scenario = parse_scenario(street([[car(13)], []], {"peak_price": 5}, c=0.2))
    other_kw[:10] = 20
    other_kw[10:16] = 19.6
    result = planned(replace(scenario, supply=replace(scenario.supply, other_kw=other_kw)), way)
    assert result.converged and (2 * result.load_kwh + other_kw).max() == pytest.approx(20.4, abs=0.05)


@pytest.mark.parametrize(("need_kwh", "most_amps"), [(20, 10), (45, 16)])
def test_a_fuses_reserve_is_left_free_unless_a_need_would_give_way(need_kwh, most_amps):
    scenario = parse_scenario(garage([[bay(need_kwh)], []]))
    supply = replace(scenario.supply, fuse_reserve_amps=np.full((6, SLOTS), 6.0))
    result = simulate(replace(scenario, supply=supply))
    assert result.converged and result.summary()["shortfall_kwh"] == 0
    assert result.fuses[3].amps.max() == pytest.approx(most_amps, rel=0.02)


@pytest.mark.parametrize("way", ["central", "coordinator"])
@pytest.mark.parametrize("kwh", [{"fixed_kwh": 2.3}, {"pv_kwh": 2.4}])
def test_load_that_cannot_move_breaks_a_fuse_by_name_in_either_direction(way, kwh):
    document = garage([[], [car(5)]])
    document["homes"][0] |= {"circuit": "garage", "lines": ["L2"], **kwh}
    result = planned(document, way)
    assert not result.converged and result.rounds < 300 and result.summary()["shortfall_kwh"] == 0
    assert "L2 of circuit 'garage' is overloaded in 32 slots, by up to 4 A" in result.warnings[0]


def test_a_street_that_says_nothing_of_its_wiring_has_one_row():
    assert parse_scenario(street([[car(5, phases=1)]], {"limit_amps": 25, "phases": 3})).rows.count == 1
    one_phase = {"limit_amps": 25, "phases": 1, "circuits": [{"name": "shed", "limit_amps": 10}]}
    assert parse_scenario(street([[car(5)]], one_phase)).rows.fuses == (("shed", "L1"),)


def test_a_running_home_tells_each_fuse_its_power_from_now_on():
    """A third into the slot, with a wash that has run since its start."""
    started = wash(2.3) | {"lines": ["L2"], "started": at(1)}
    document = garage([[started, bay(9, arrive=1 + 1 / 6, depart=2 + 1 / 6, max_kw=2.3)]])
    scenario = parse_scenario(document)
    terms = Terms(Rules(1), scenario.grid, scenario.tariff, scenario.supply)
    home = replace(scenario.homes[0], not_before=START + timedelta(minutes=70))
    amps = terms.rows.amps(home.model(terms.cost_terms).start().told_kwh)
    base = 200 / 690
    assert amps[:, 2] == pytest.approx([10 + base, 10 + base, base, 10, 0, 0]) and not amps[:, :2].any()


def test_every_row_of_a_memory_moves_to_the_next_horizon():
    grid = parse_scenario(garage([[]])).grid
    rows = np.arange(2.0 * SLOTS)
    memory = Memory(grid, b"", solve(garage([[]])).plans["h0"], None, {"peer": rows}, rows)
    later = memory.on(replace(grid, start=grid.start + timedelta(hours=1), slots=4))
    assert later.surcharge.tolist() == later.duals["peer"].tolist() == [2, 3, 4, 5, 34, 35, 36, 37]


def test_plans_from_elsewhere_are_scored_on_the_fuses_too():
    document = garage([[bay(25)], []])
    assert nash_gap(document, solve(document).plans_kwh) < 1e-3
    assert simulate(document, trace=True).trace.gap[-1] < 0.01
    with pytest.raises(InputError, match="over the fuse on L1 of circuit 'garage'"):
        nash_gap(document, solve(garage([[bay(25)], []], amps=32)).plans_kwh)

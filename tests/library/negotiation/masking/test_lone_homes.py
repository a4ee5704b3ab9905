"""A private street plans as well as an open one, and its rows show a lone home only where a fuse is full."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

from peakshift import parse_scenario
from peakshift.negotiation.planning.planner import Planner
from peakshift_tools import simulate
from tests.helpers.chaos import MODES, settle, street_of
from tests.helpers.supply_streets import SLOTS, car, street
from tests.helpers.wired_streets import LINES, circuits, highest_share, least_bill, wired_street
from tests.library.negotiation.test_fuses import FULL, bay, garage, seeds

DEAR = [*range(12), *range(22, SLOTS)]


@pytest.fixture
def reports(monkeypatch):
    """By home, the rows of each plan as they went into a sum."""
    found, freeze = {}, Planner.freeze

    def note(planner):
        cells_kwh = freeze(planner)
        found.setdefault(planner, []).append(cells_kwh.reshape(-1, SLOTS))
        return cells_kwh

    monkeypatch.setattr(Planner, "freeze", note)
    return found


def exposed(reports, slots=range(SLOTS)):
    """The homes for which some mix of the rows has shown their load in these slots, and no other home's."""
    loads = [np.hstack([rows[:, slots] for rows in own]) for own in reports.values()]

    def rank(homes):
        return np.linalg.matrix_rank(np.hstack(homes), tol=1e-4)

    return [at for at in range(len(loads)) if rank(loads[:at] + loads[at + 1 :]) < rank(loads)]


def planned(document, mode="coordinator", **options):
    """Converged with every need met and every fuse kept, by a judge that shares no code with the product."""
    result = simulate(document, private=True, mode=mode, **options)
    assert result.converged and highest_share(document, list(result.plans.values())) <= FULL
    assert result.summary()["shortfall_kwh"] < 1e-3
    return result


def lone_on_a_board():
    return garage([[bay(25, name="one"), bay(10, "L2", name="two")], [car(9)], [car(7)], [car(5)]])


def beside_flats_on_single_lines():
    document = garage([[bay(25, name="one"), bay(10, "L2", name="two")], *[[car(7)] for _ in range(6)]])
    for home, line in zip(document["homes"][1:], 2 * LINES, strict=True):
        home["lines"] = [line]
    document["supply"]["limit_amps"] = 25
    return document


def lone_on_a_line(amps=100):
    """All others are even, so the total less three times L2 would be this car."""
    return street([[car(15, lines=["L1"])], [car(9)], [car(7)], [car(5)]], {"limit_amps": amps, "phases": 3})


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("make", [lone_on_a_board, beside_flats_on_single_lines, lone_on_a_line])
def test_a_lone_home_is_in_no_row_by_itself_and_loses_nothing(make, mode, reports):
    result = planned(make(), mode)
    assert not exposed(reports)
    assert result.summary()["cost_after"] == pytest.approx(least_bill(make()), rel=2e-3)


@pytest.mark.parametrize("make", [lone_on_a_board, beside_flats_on_single_lines, lone_on_a_line])
def test_it_would_be_if_it_reported_its_true_load(make, reports):
    simulate(make())
    assert exposed(reports)


def test_a_shared_fuse_shows_a_lone_home_only_in_the_hours_that_fill_it(reports):
    document = lone_on_a_line(16)
    result = planned(document)
    assert result.summary()["cost_after"] == pytest.approx(least_bill(document), rel=2e-3)
    assert highest_share(document, list(result.plans.values())) > 0.98
    assert not exposed(reports, DEAR)


def test_the_others_make_room_for_a_lone_load_that_cannot_move():
    document = street([[], [car(30)], [car(30)], [car(5)]], {"limit_amps": 16, "phases": 3})
    document["homes"][0] |= {"lines": ["L1"], "fixed_kwh": np.linspace(0.3, 0.6, SLOTS).tolist()}
    assert planned(document).summary()["cost_after"] == pytest.approx(least_bill(document), rel=2e-3)


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize("kwh", [{"fixed_kwh": 2.3}, {"pv_kwh": 2.4}])
def test_load_that_breaks_a_homes_own_fuse_is_never_called_converged(mode, kwh):
    document = garage([[], [car(5)], [car(5)]])
    document["homes"][0] |= {"circuit": "garage", "lines": ["L2"], **kwh}
    result = simulate(document, private=True, mode=mode)
    assert not result.converged and result.rounds < 500 and result.summary()["shortfall_kwh"] == 0


@pytest.mark.parametrize(("need_kwh", "most_amps"), [(20, 10), (34, 12), (45, 16)])
def test_the_reserve_of_its_own_fuse_gives_way_before_a_need(need_kwh, most_amps, reports):
    scenario = parse_scenario(garage([[bay(need_kwh)], [car(5)], [car(5)]]))
    supply = replace(scenario.supply, fuse_reserve_amps=np.full((6, SLOTS), 6.0))
    result = simulate(replace(scenario, supply=supply), private=True)
    assert result.converged and result.summary()["shortfall_kwh"] == 0 and not exposed(reports)
    assert result.fuses[3].amps.max() == pytest.approx(most_amps, rel=0.02)


def test_a_garage_with_a_contract_of_its_own_still_minds_its_peak():
    document = garage([[bay(13)], [car(5)], [car(5)]])
    document["supply"] |= {"peak_price": 5, "peak_circuit": "garage"}
    plain, private = simulate(document), planned(document)
    assert private.plans["h0"].devices[0].plan_kwh.max() < 0.6
    assert private.summary()["cost_after"] == pytest.approx(plain.summary()["cost_after"], rel=2e-3)


def test_with_a_home_away_it_keeps_to_its_part_of_a_fuse_that_the_other_may_be_on():
    running = street_of(lone_on_a_board(), private=True, absent=["h3"])
    assert settle(running).converged
    amps = running.agents["h0"].plan.devices[0].plan_kwh.max() / 0.115
    assert amps == pytest.approx(16 * 3 / 4, rel=0.01)


@pytest.mark.parametrize("seed", seeds(48, quick=(0, 3, 9)))
def test_random_trees_end_at_the_least_bill(seed):
    document = wired_street(seed)
    result = planned(document, MODES[seed // 16], seed=seed)
    assert result.summary()["cost_after"] == pytest.approx(least_bill(document), rel=2e-3)


@pytest.mark.parametrize("seed", seeds(32, quick=(1, 3)))
def test_on_off_devices_on_random_trees_are_all_served(seed):
    result = planned(wired_street(seed, 5, on_off=True), MODES[max(seed // 8 - 1, 0)], seed=seed)
    assert all(plan.followable for plan in result.plans.values())


@pytest.mark.parametrize("seed", seeds(16, quick=(0, 7)))
def test_random_trees_with_room_show_no_home(seed, reports):
    document = wired_street(seed)
    for table in circuits(document).values():
        table["limit_amps"] = 2000
    planned(document, MODES[seed % 3], seed=seed)
    assert not exposed(reports)


@pytest.mark.parametrize("seed", seeds(20, quick=(2,)))
def test_chargers_that_crowd_a_homes_own_board_lack_no_more_than_in_the_open(seed, reports):
    rng = Random(seed)

    def charger(number):
        need = rng.uniform(5, 20), rng.randint(0, 5), rng.randint(10, 14)
        place = {"circuit": "garage", "lines": rng.sample(LINES, 3), "phases": rng.choice([1, 1, 3])}
        return car(*need, name=f"c{number}", **place)

    cars = [charger(number) for number in range(rng.randint(3, 6))]
    document = garage([cars, [], []], amps=rng.choice([13, 16, 20]))
    document["tariff"]["c"] = [0.25 + 0.08 * np.cos(slot / 5) + rng.uniform(0, 0.03) for slot in range(SLOTS)]
    private = simulate(document, private=True)
    assert private.converged and highest_share(document, list(private.plans.values())) <= FULL
    assert not any(rows[4:].any() for own in reports.values() for rows in own)
    assert private.summary()["shortfall_kwh"] <= simulate(document).summary()["shortfall_kwh"] + 0.01

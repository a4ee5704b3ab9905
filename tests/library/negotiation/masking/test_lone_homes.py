"""No mix of the fuses' rows shows the coordinator one home's plan, and the fuses hold all the same."""

import numpy as np
import pytest

from peakshift.negotiation.masking.summands import Summands
from peakshift_tools import simulate
from tests.helpers.chaos import settle, street_of
from tests.helpers.supply_streets import SLOTS, car, street
from tests.helpers.wired_streets import highest_share, wired_street
from tests.library.negotiation.test_fuses import FULL, bay, garage, seeds


@pytest.fixture
def reports(monkeypatch):
    """By home, each report's rows as they went under the masks."""
    found, write = {}, Summands.write

    def note(summands, report, *more):
        found.setdefault(summands, []).append(np.frombuffer(report.plan).reshape(-1, SLOTS))
        return write(summands, report, *more)

    monkeypatch.setattr(Summands, "write", note)
    return found


def exposed(reports):
    """The homes for which some mix of the rows shows how their load varies, and no other home's."""
    shapes = [
        np.hstack([rows - rows.mean(axis=1, keepdims=True) for rows in own]) for own in reports.values()
    ]

    def rank(homes):
        return np.linalg.matrix_rank(np.hstack(homes), tol=1e-4)

    return [at for at in range(len(shapes)) if rank(shapes[:at] + shapes[at + 1 :]) < rank(shapes)]


def lone_on_a_board():
    return garage([[bay(25, name="one"), bay(10, "L2", name="two")], [car(9)], [car(7)], [car(5)]])


def lone_on_a_line():
    """All others are even, so the total less three times L2 would be this car."""
    return street([[car(15, lines=["L1"])], [car(9)], [car(7)], [car(5)]], {"limit_amps": 16, "phases": 3})


@pytest.mark.parametrize("make", [lone_on_a_board, lone_on_a_line])
def test_a_lone_home_is_in_no_row_by_itself_and_keeps_its_fuse(make, reports):
    result = simulate(make(), private=True)
    assert not exposed(reports)
    assert result.converged and 0.98 < highest_share(make(), list(result.plans.values())) <= FULL
    assert result.summary()["shortfall_kwh"] == 0


@pytest.mark.parametrize("make", [lone_on_a_board, lone_on_a_line])
def test_it_would_be_if_it_reported_its_true_load(make, reports, monkeypatch):
    monkeypatch.setattr("peakshift.negotiation.masking.lone_homes.PlaceCensus.outcome", lambda _: None)
    simulate(make(), private=True)
    assert exposed(reports)


def test_a_home_with_a_board_to_itself_loses_nothing():
    open_cost, private_cost = (
        simulate(lone_on_a_board(), private=private).summary()["cost_after"] for private in (False, True)
    )
    assert private_cost == pytest.approx(open_cost, rel=2e-3)


def test_the_others_make_room_for_a_lone_load_that_cannot_move(reports):
    document = street([[], [car(30)], [car(30)], [car(5)]], {"limit_amps": 16, "phases": 3})
    document["homes"][0] |= {"lines": ["L1"], "fixed_kwh": np.linspace(0.3, 0.6, SLOTS).tolist()}
    running = street_of(document, private=True)
    assert settle(running).converged and not exposed(reports)
    plans = [agent.plan for agent in running.agents.values()]
    assert highest_share(document, plans) <= FULL
    assert not any(device.shortfall_kwh for plan in plans for device in plan.devices)
    assert "takes room on a fuse" in running.agents["h0"].status().warnings[0]


@pytest.mark.parametrize("on_off", [False, True])
@pytest.mark.parametrize("seed", seeds(16, quick=(2,)))
def test_on_random_trees_no_home_is_exposed_and_converged_holds_on_every_fuse(seed, on_off, reports):
    """Lone homes use room less well, so trees this tight do not always converge."""
    document = wired_street(seed, 5 if on_off else None, on_off=on_off)
    result = simulate(document, private=True, seed=seed, max_rounds=200)
    assert not exposed(reports)
    assert not result.converged or highest_share(document, list(result.plans.values())) <= FULL

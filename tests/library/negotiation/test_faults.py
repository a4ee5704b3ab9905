from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from peakshift.model.parts.flexible import FlexibleLoad
from peakshift.negotiation.hub import Hub
from peakshift.negotiation.machine import COORDINATOR, Close, Peers
from peakshift.negotiation.negotiator import Negotiator
from peakshift.negotiation.wire.messages import Call, Estimate, Reply, Wave, decode
from tests.helpers.chaos import (
    MODES,
    Auditor,
    cars,
    plans_of,
    run_schedule,
    settle,
    street_of,
    true_gap,
    with_links,
)

MESHES = MODES[1:]


@pytest.mark.parametrize("seed", range(42))
def test_any_fault_schedule_ends_in_a_true_agreement(seed):
    run_schedule(seed)


@pytest.mark.parametrize("seed", range(12))
def test_any_fault_schedule_ends_within_the_limit(seed):
    run_schedule(seed, limit=True)


@pytest.mark.long
@pytest.mark.parametrize("limit", [False, True], ids=["the paper's tariff", "a limit"])
@pytest.mark.parametrize("first", range(0, 1000, 100))
def test_a_thousand_fault_schedules(first, limit):
    for seed in range(first, first + 100):
        print("seed", seed)
        run_schedule(seed, limit=limit)


def test_a_schedule_replays():
    one, other = run_schedule(5), run_schedule(5)
    assert one.network.message_bytes == other.network.message_bytes
    assert one.shared_agreement().id == other.shared_agreement().id


def test_the_audit_can_fail():
    doc = cars(4)
    street = street_of(doc, mode="consensus")
    Auditor(street, {**doc, "tariff": {**doc["tariff"], "c": np.linspace(0, 1, 24)}})
    with pytest.raises(AssertionError, match="false 'converged'"):
        settle(street)


def agrees(street, doc, homes):
    agreement = settle(street)
    assert agreement.converged and agreement.homes == homes
    assert true_gap(doc, plans_of(street)) <= 1e-4
    return agreement


def run_until_stepping(street):
    assert street.network.run(100, lambda: all(a.status().rounds >= 2 for a in street.agents.values()))


@pytest.mark.parametrize("mode", MODES)
def test_homes_wait_for_the_missing_then_go_on_and_count_a_latecomer_once(mode):
    doc = with_links(cars(6), "ring")
    street = street_of(doc, mode=mode, absent=["h3"])
    street.network.run(street.timing.grace_s - 1)
    assert all(agent.agreement is None for agent in street.agents.values())
    agrees(street, doc, 5)
    street.start("h3")
    agrees(street, doc, 6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("victim", range(5))
def test_no_home_is_special(mode, victim):
    doc = with_links(cars(5), "ring")
    street = street_of(doc, mode=mode)
    run_until_stepping(street)
    street.crash(f"h{victim}")
    agrees(street, doc, 4)


@pytest.mark.parametrize("mode", MESHES)
def test_each_side_of_a_partition_agrees_and_then_both_do(mode):
    doc = with_links(cars(6), "ring")
    street = street_of(doc, mode=mode)
    run_until_stepping(street)
    sides = ["h0", "h1", "h2", "h3"], ["h4", "h5"]
    street.network.partition(*sides)
    assert street.network.run(200, street.at_rest)
    assert street.shared_agreement() is None
    for side in sides:
        assert {street.agents[name].agreement.homes for name in side} == {len(side)}
        assert true_gap(doc, {name: street.agents[name].plan.net_kwh for name in side}) <= 1e-4
    street.network.silent.clear()
    agrees(street, doc, 6)


@pytest.mark.parametrize("mode", MESHES)
def test_spare_links_rest_until_a_neighbour_is_lost(mode):
    doc = {**with_links(cars(5), "path"), "spare_links": [["h1", "h3"]]}
    healthy, crossed = street_of(doc, mode=mode), set()
    healthy.network.on_send = lambda name, send: (
        {name, send.peer} == {"h1", "h3"} and crossed.add(type(getattr(decode(send.data), "message", None)))
    )
    agrees(healthy, doc, 5)
    assert Wave in crossed and not crossed & {Estimate, Call, Reply}
    agrees(street_of(doc, mode=mode, absent=["h2"]), doc, 4)


def test_a_coordinator_that_restarts_mid_round():
    doc = cars(6)
    street = street_of(doc)
    run_until_stepping(street)
    street.start(COORDINATOR)
    assert agrees(street, doc, 6).mode == "coordinator"


def test_homes_gossip_while_the_coordinator_is_gone():
    doc = with_links(cars(6), "ring")
    street = street_of(doc)
    run_until_stepping(street)
    street.crash(COORDINATOR)
    assert agrees(street, doc, 6).mode == street.agents["h0"].status().mode == "gossip"
    street.start(COORDINATOR)
    street.network.run(street.network.now + 60)
    assert agrees(street, doc, 6).mode == "coordinator"
    assert list(street.agents["h0"].status().links) == [COORDINATOR]


@pytest.mark.parametrize("mode", MODES)
def test_a_home_that_reaches_nobody_keeps_its_plan_or_plans_alone(mode):
    doc = with_links(cars(4), "ring")
    street = street_of(doc, mode=mode)
    agreement, plan = settle(street), street.agents["h1"].plan.net_kwh
    street.network.partition(["h1"], list(street.network.machines))
    for restart in (False, True):
        if restart:
            street.start("h1")
        street.network.run(street.network.now + 120)
        home = street.agents["h1"]
        assert (home.state, home.agreement.id) == ("kept", agreement.id)
        assert np.array_equal(home.plan.net_kwh, plan)
    street.network.act("h1", home.change_home(street.homes["h3"], street.network.now))
    assert home.memory().agreement is None
    street.network.run(street.network.now + 1)
    assert home.state == "alone"
    assert true_gap(doc, {"h3": home.plan.net_kwh}) <= 1e-4


@pytest.mark.parametrize("mode", MODES)
def test_a_restart_after_agreement_moves_no_plan(mode):
    street = street_of(with_links(cars(5), "ring"), mode=mode)
    settle(street)
    before = plans_of(street)
    street.start("h2")
    assert settle(street).rounds <= 1
    assert all(np.array_equal(plan, before[name]) for name, plan in plans_of(street).items())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", ["admm", "paper"])
def test_at_max_rounds_homes_end_not_converged_on_the_best_plans(mode, method):
    doc = cars(8)
    street = street_of(doc, mode=mode, method=method, max_rounds=3)
    agreement = settle(street)
    assert (agreement.converged, agreement.rounds) == (False, 3)
    assert {agent.state for agent in street.agents.values()} == {"not converged"}
    assert agreement.gap == min(check.gap for check in street.agents["h0"].checks)
    assert true_gap(doc, plans_of(street)) == pytest.approx(agreement.gap, rel=0.02)


@pytest.mark.parametrize("mode", MODES)
def test_homes_with_other_settings_refuse_each_other_and_say_what_differs(mode):
    street = street_of(with_links(cars(3), "ring"), mode=mode)
    terms = street.setup.terms
    other = replace(
        terms, rules=replace(terms.rules, size=4), tariff=replace(terms.tariff, c=terms.tariff.c + 1)
    )
    odd = street.agents["h2"] = Negotiator(street.homes["h2"], other, street.setup.peers["h2"], 0)
    street.network.add("h2", odd)
    street.network.run(200)
    assert (odd.state, street.agents["h0"].agreement.homes) == ("alone", 2)
    assert odd.status().links[COORDINATOR if mode == "coordinator" else "h0"].state == "refused"
    assert "size is 4 here and 3 there; tariff c has other values there" in odd.status().warnings[0]


def test_a_home_that_restarts_with_other_settings_is_named_at_once():
    street = street_of(cars(2))
    settle(street)
    network, terms = street.network, street.setup.terms
    other = replace(terms, rules=replace(terms.rules, gap=0.5))
    network.add("h1", Negotiator(street.homes["h1"], other, street.setup.peers["h1"], network.now))
    network.run(network.now + 1)
    assert "gap is 0.0001 here and 0.5 there" in network.machines[COORDINATOR].status().links["h1"].problem


@pytest.mark.parametrize("mode", MODES)
def test_a_failing_solver_never_converges_and_does_not_hold_the_others_for_long(mode, monkeypatch):
    street = street_of(cars(3), mode=mode)
    broken, minimise = street.homes["h0"].box, FlexibleLoad.minimise
    monkeypatch.setattr(
        FlexibleLoad, "minimise", lambda box, *cost: replace(minimise(box, *cost), optimal=box is not broken)
    )
    agreement = settle(street)
    assert not agreement.converged
    assert 150 <= agreement.rounds <= 200


def test_more_homes_than_the_size_never_converge():
    street = street_of(with_links(cars(3), "ring"), mode="consensus")
    terms = replace(street.setup.terms, rules=replace(street.setup.rules, size=2))
    for name, home in street.homes.items():
        street.agents[name] = Negotiator(home, terms, street.setup.peers[name], 0)
        street.network.add(name, street.agents[name])
    assert not settle(street).converged
    assert "3 homes take part" in street.agents["h0"].status().warnings[0]


def test_the_coordinator_admits_only_its_members():
    hub = Hub(street_of(cars(2)).setup.terms, 0, members=["h0", "h1"])
    assert [type(action) for action in hub.connected("stranger", 0)] == [Close]
    assert set(hub.status().links) == {"h0", "h1"}


def test_a_silent_link_is_suspected_before_it_is_dropped():
    street = street_of(with_links(cars(3), "ring"), mode="gossip")
    settle(street)
    network, states = street.network, []
    network.partition(["h0"], ["h1"])
    for _ in range(30):
        network.run(network.now + 1)
        states.append(street.agents["h0"].status().links["h1"].state)
    assert list(dict.fromkeys(states)) == ["up", "suspect", "down"]
    assert "only one link is live" in street.agents["h0"].status().warnings[0]
    assert street.agents["h2"].status().warnings == ()


def test_memory_moves_to_the_next_horizon_and_claims_no_agreement_there():
    street = street_of(cars(4), mode="consensus")
    settle(street)
    memory, terms = street.agents["h1"].memory(), street.setup.terms
    later = replace(terms.grid, start=terms.grid.start + timedelta(hours=5))
    assert np.array_equal(memory.on(later).plan.net_kwh, np.roll(memory.plan.net_kwh, -5))
    finer = memory.on(replace(later, slot_minutes=30, slots=48))
    assert np.abs(finer.duals["h0"]).sum() == pytest.approx(np.abs(memory.duals["h0"]).sum())
    home = Negotiator(street.homes["h1"], replace(terms, grid=later), Peers(), 0, memory=memory)
    assert home.agreement is None
    assert street.homes["h1"].box.resume(home.plan) is not None

"""Members that stall or flap are left out, named and let back in, and changes never starve the street."""

from functools import partial
from random import Random

import numpy as np
import pytest

from peakshift.fields import Fields
from peakshift.negotiation.links.deadlines import Deadlines
from peakshift.negotiation.machine import COORDINATOR, Timing
from peakshift.negotiation.wire.messages import Renew
from peakshift.study.scenario import parse_scenario
from peakshift_tools.options.run_options import make_setup
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork
from tests.helpers.chaos import MODES, cars, plans_of, settle, street_of, true_gap, with_limit, with_links

KINDS = [*({"mode": mode} for mode in MODES), {"mode": "coordinator", "private": True}]
kinds = pytest.mark.parametrize("kind", KINDS, ids=[*MODES, "private"])
sizes = pytest.mark.parametrize("size", [8, pytest.param(90, marks=pytest.mark.long)])


def go_silent(machine):
    """Its links stay alive and confirm every message, and it acts on none."""
    machine._deliver = lambda peer, message: None
    machine._next_wakeup = lambda: float("inf")


def agreement_without(street, name):
    others = [agent for each, agent in street.agents.items() if each != name]
    if all(agent.state == "converged" and agent.agreement.homes == len(others) for agent in others):
        return len({agent.agreement.id for agent in others}) == 1
    return False


def run_until(street, within_s, done):
    """Looks ten times a second, since looking after every message would cost more than the run."""
    network = street.network
    start = network.now
    while not done():
        assert network.now < start + within_s, f"not within {within_s} s"
        network.run(network.now + 0.1)
    return network.now - start


def warnings_about(street, name):
    machines = [machine for each, machine in street.network.machines.items() if each != name]
    return [text for machine in machines for text in machine.status().warnings if f"'{name}' is" in text]


@kinds
@sizes
@pytest.mark.parametrize("after_rounds", [0, 3])
def test_a_silent_home_is_left_out_within_a_minute_named_and_let_back_in(kind, size, after_rounds):
    doc = cars(size)
    street = street_of(doc, **kind)
    street.network.delay_s = 0.025
    run_until(street, 60, lambda: street.agents["h3"].status().rounds >= after_rounds)
    go_silent(street.agents["h3"])
    print("agreed after", run_until(street, 60, partial(agreement_without, street, "h3")))
    plans = {name: agent.plan.net_kwh for name, agent in street.agents.items() if name != "h3"}
    assert true_gap(doc, plans) <= 1e-4
    assert "is left out: it did not answer in time, so it counts as absent" in warnings_about(street, "h3")[0]
    assert not any(warnings_about(street, name) for name in list(plans)[:8])
    street.start("h3")
    assert settle(street, 120).homes == size
    assert not warnings_about(street, "h3")
    assert not street.network.closed


@pytest.mark.parametrize("mode", MODES)
def test_a_home_that_stays_silent_costs_the_others_ever_less(mode):
    street = street_of(cars(5), mode=mode)
    go_silent(street.agents["h3"])
    street.network.run(1000)
    at_rest = 0
    for _ in range(200):
        street.network.run(street.network.now + 5)
        at_rest += agreement_without(street, "h3")
    assert at_rest >= 180


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("limit", [False, True])
def test_the_deadline_does_not_wait_for_a_link_to_die(mode, limit):
    doc = with_limit(cars(5), 1) if limit else cars(5)
    setup = make_setup(parse_scenario(doc), Fields({"mode": mode}, "test"))
    street = Neighbourhood(setup, VirtualNetwork(0, delay_s=0.025), Timing(heartbeat_s=300, dead_s=900))
    street.start_all()
    run_until(street, 60, lambda: street.agents["h3"].status().rounds >= 1)
    street.crash("h3")
    assert settle(street, 60).homes == 4
    street.start("h3")  # a crash is no offence
    assert settle(street, 30).homes == 5


@pytest.mark.parametrize("mode", MODES)
def test_a_slow_home_is_waited_for(mode):
    street = street_of(with_links(cars(4), "ring"), mode=mode, gap=1e-2)
    street.network.slow_s["h1"] = 8
    street.network.run(40)
    assert settle(street, 2000).homes == 4
    assert not warnings_about(street, "h1")


@kinds
def test_a_home_that_flaps_is_left_out_and_returns_when_it_is_steady(kind):
    street = street_of(cars(6), **kind)
    network = street.network
    network.delay_s = 0.025
    for second in np.arange(0, 100, 0.7):
        network.at(second, partial(street.start, "h3"))
    run_until(street, 30, partial(agreement_without, street, "h3"))
    assert "its link keeps coming and going" in warnings_about(street, "h3")[0]
    network.run(100)
    assert settle(street, 200).homes == 6


def test_a_home_that_keeps_breaking_sessions_off_is_left_out():
    street = street_of(cars(6))
    network, pest = street.network, street.agents["h3"]
    network.delay_s = 0.1

    def renew():
        if pest.status().links[COORDINATOR].state == "up":
            pest._now = network.now
            pest._send(COORDINATOR, Renew())
            network.act("h3", pest._flush())

    for second in np.arange(0, 60, 0.5):
        network.at(second, renew)
    run_until(street, 30, partial(agreement_without, street, "h3"))
    assert "keeps breaking negotiations off" in warnings_about(street, "h3")[0]


def test_homes_turn_to_their_neighbours_when_the_coordinator_stalls():
    street = street_of(cars(5))
    street.network.delay_s = 0.025
    run_until(street, 60, lambda: street.agents["h3"].status().rounds >= 1)
    go_silent(street.network.machines[COORDINATOR])
    assert settle(street, 60).mode == "gossip"
    assert "the coordinator is left out" in street.agents["h0"].status().warnings[0]
    street.start(COORDINATOR)
    run_until(street, 90, lambda: street.agents["h0"].agreement.mode == "coordinator")


def test_a_home_whose_goodbye_was_lost_is_told_again():
    setup = make_setup(parse_scenario(cars(4)), Fields({}, "test"))
    street = Neighbourhood(setup, VirtualNetwork(0, delay_s=0.025), Timing(heartbeat_s=5, dead_s=900))
    street.start_all()
    settle(street)
    network = street.network
    network.partition(["h3"], [COORDINATOR])
    network.act("h0", street.agents["h0"].change_home(street.homes["h0"], network.now))
    run_until(street, 30, partial(agreement_without, street, "h3"))
    network.silent.clear()
    assert settle(street, 30).homes == 4


def test_a_member_that_was_busy_itself_still_gives_a_last_call():
    deadlines = Deadlines()
    deadlines.expect("h1", 0, 20)
    deadlines.expect("h1", 10, 20)
    assert deadlines.overdue(100) == deadlines.overdue(104.9) == []
    assert deadlines.overdue(105) == ["h1"]
    assert deadlines.wake_at == float("inf")


@kinds
@pytest.mark.parametrize("size", [12, pytest.param(90, marks=pytest.mark.long)])
def test_under_a_stream_of_wishes_each_is_part_of_an_agreement_within_30_s(kind, size):
    doc = cars(size, 48 if size == 90 else 24)
    street = street_of(doc, **kind)
    network, rng = street.network, Random(1)
    network.delay_s = 0.025 if size == 90 else 0.08
    settle(street)
    wished_at, waits, watch = {}, [], network.on_call

    def wish(row):
        """A car wants another charge. Its home must be able to follow its plan at once."""
        row["energy_kwh"] = sum(row["min_kwh"]) / 0.8 + rng.uniform(5, 25)
        name, (home,) = row["id"], parse_scenario({**doc, "homes": [row]}).homes
        wished_at.setdefault(name, []).append(network.now)
        network.act(name, street.agents[name].change_home(home, network.now))
        assert street.agents[name].plan.net_kwh.sum() == pytest.approx(row["energy_kwh"])

    def look(name, machine):
        watch(name, machine)
        if name in wished_at and machine.state == "converged":
            assert machine.agreement.homes == size
            waits.extend(network.now - at for at in wished_at.pop(name))

    network.on_call = look
    count = 40 if size == 90 else 12
    for turn in range(count):
        network.at(network.now + 2 * turn, partial(wish, doc["homes"][(2 * turn + 1) % size]))
    network.run(network.now + 2 * count + 30)
    print("longest wait", max(waits))
    assert len(waits) == count and max(waits) <= 30
    assert true_gap(doc, plans_of(street)) <= 1e-4

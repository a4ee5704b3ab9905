"""Homes that live through their hours: masks across changing terms, and wishes during a negotiation."""

from collections import Counter

import pytest

from peakshift.home.core.home_core import HomeSettings, Stage
from peakshift.negotiation.machine import Peers
from peakshift.negotiation.wire.messages import Begin, Data, Introduction, PlanReport, decode
from peakshift_tools.simulation.virtual_street import VirtualStreet
from tests.helpers.virtual_days import CAR, TIMING, Days, home_config_of, oslo

HOME = {"fixed_kwh": 0.3, "devices": [CAR]}


def test_a_key_outlives_the_horizon_and_a_nonce_does_not():
    street, cards = VirtualStreet(oslo("2026-01-12T23:50"), seed=1), []

    def note(sender, send):
        if send.data[0] >> 4 == 9 and isinstance(frame := decode(send.data), Data):
            cards.extend([frame.message.card] if isinstance(frame.message, Introduction) else [])

    street.network.on_send = note
    community = {"size": 3, "mode": "coordinator", "private": True, "slot_minutes": 60}
    home_configs = [home_config_of({"id": name, "fixed_kwh": 0.3}, **community) for name in "abc"]
    agents = [
        street.add(HomeSettings(home_config, Peers(coordinator=True), TIMING)) for home_config in home_configs
    ]
    street.add_coordinator(home_configs[0].calendar, list("abc"), TIMING).start()
    for agent in agents:
        agent.start()
    machines = set()
    for _ in range(26):
        street.run_until(street.now_s + 3600)
        machines.add(agents[0].core.negotiator)
        assert {agent.core.view().basis for agent in agents} == {"agreed"}
    assert len(machines) > 1 and len({card.key for card in cards}) == 3
    assert len({card.nonce for card in cards}) == len(cards) > 3


def test_a_wish_waits_for_the_running_negotiation_whose_outcome_is_followed():
    days = Days("2026-01-12T19:00", HOME, HOME, HOME, slot_minutes=60)
    days.network.delay_s = 0.4
    first, second, _ = days.homes
    first.wish("charge", energy_kwh=9)
    days.wait(4.5)
    offer, earlier = second.core.offer, second.core.household.state.outlook
    second.wish("charge", energy_kwh=9)
    days.wait(4)
    assert second.core.stage is Stage.NEGOTIATING and second.core.offer is offer
    assert days.network.run(days.network.now + 120, lambda: second.core.offer is not offer)
    assert second.core.household.state.outlook is not earlier
    days.wait(120)
    assert {home.view().basis for home in days.homes} == {"agreed"} and not second.view().replanning


@pytest.mark.parametrize("delay_s", [0.0, 11.0])
def test_a_home_with_nothing_to_move_sits_the_rounds_out_and_still_checks_the_outcome(delay_s):
    street, answers = VirtualStreet(oslo("2026-01-12T19:05"), seed=1), Counter()
    community = {
        "size": 3,
        "mode": "coordinator",
        "slot_minutes": 60,
        "tariff": {"c": 0.3, "periods": [{"from": "02:00", "to": "04:00", "c": 0.1}]},
        "supply": {"limit_kw": 8},
    }
    homes = [HOME | {"id": "a"}, HOME | {"id": "b"}, {"id": "idle", "fixed_kwh": 0.3}]
    configs = [home_config_of(home, **community) for home in homes]
    agents = [street.add(HomeSettings(each, Peers(coordinator=True), TIMING)) for each in configs]
    street.add_coordinator(configs[0].calendar, list(street.agents), TIMING).start()
    for agent in agents:
        agent.start()
    street.run_until(oslo("2026-01-12T19:59"))

    def count(sender, send):
        frame = decode(send.data)
        if isinstance(frame, Data) and isinstance(frame.message, PlanReport):
            answers[sender] += 1
        if isinstance(frame, Data) and isinstance(frame.message, Begin):
            sessions.add(frame.message.session)

    sessions = set()
    street.network.on_send, street.network.slow_s["a"] = count, delay_s
    street.run_until(oslo("2026-01-12T20:30"))
    agreements = [agent.core.negotiator.agreement for agent in agents]
    assert {(each.id, each.converged, each.homes) for each in agreements} == {(agreements[0].id, True, 3)}
    plans_kwh = sum(agent.core.drawn_plan(agent.core.negotiator).net_kwh for agent in agents)
    assert all(each.load_kwh == pytest.approx(plans_kwh) for each in agreements)
    assert agreements[2].price == pytest.approx(agreements[0].price)
    if delay_s:  # longer than a home waits for a word from the coordinator
        assert agreements[0].rounds * delay_s > 2 * TIMING.answer_s and len(sessions) == 1
    else:
        assert answers["idle"] == 2 < answers["a"]

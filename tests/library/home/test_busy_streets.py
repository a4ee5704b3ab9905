"""Homes that live through their hours: masks across changing terms, and wishes during a negotiation."""

from peakshift.home.core.home_core import HomeSettings, Stage
from peakshift.negotiation.machine import Peers
from peakshift.negotiation.wire.messages import Data, Introduction, decode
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

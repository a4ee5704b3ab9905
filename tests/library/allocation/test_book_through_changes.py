"""The sum also holds for devices with no lease, and while homes differ in their settings."""

from dataclasses import replace

import pytest

from peakshift.allocation.shared import KeptLoads
from peakshift.home.core.home_core import HomeSettings
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.home.state import decode_state, encode
from peakshift.negotiation.machine import Peers, Timing
from tests.helpers.virtual_days import Days, home_config_of
from tests.helpers.virtual_garage import offer_a

CAR = {"kind": "ev", "name": "car", "max_kw": 11, "phases": 3, "circuit": "garage"}
BOARD_A = 24
SUPPLY = {"limit_amps": 63, "phases": 3, "circuits": [{"name": "garage", "limit_amps": BOARD_A}]}
TIMING = Timing()


def community(reader="home-0", **more):
    return {"tariff": {"c": 0.2}, "slot_minutes": 60, "supply": SUPPLY | {"meter_reader": reader}, **more}


class Board(Days):
    """Cars on a circuit with no meter. Each keeps to the last word that has reached it."""

    def __init__(self, *cars, timing=TIMING, supply=(), started=True):
        homes = ({"devices": [CAR] * each} for each in cars)
        settings = community()
        settings["supply"] |= dict(supply)
        super().__init__("2026-01-12T19:05", *homes, timing=timing, started=started, **settings)
        self.words, self.stuck_a, self.reading = {}, {}, {"home-0"}

    def offers_a(self, later_s=0):
        offers_a = {name: offer_a(word, self.now_s + later_s) for name, word in self.words.items()}
        return offers_a | self.stuck_a

    def live(self, seconds):
        """Returns the highest current on the board."""
        highest_a = 0
        for _ in range(seconds // 5):
            for name in (each for each in self.reading if self.agents[each].core):
                self.agents[name].read_street("street_kw", 2 + 0.69 * sum(self.offers_a().values()))
            self.wait(5)
            self.words |= {name: it.core.setpoints.get("car") for name, it in self.agents.items() if it.core}
            highest_a = max(highest_a, sum(self.offers_a().values()))
        return highest_a

    def hurry(self, *homes):
        for home in homes:
            home.wish("charge", energy_kwh=60, ready_by="23:00")

    def update(self, home, devices=(CAR,), timing=TIMING, **changes):
        changes = {"size": len(self.homes)} | community(**changes)
        config = home_config_of({"id": home.id, "devices": list(devices)}, **changes)
        settings = home.agent.settings = replace(home.agent.settings, home_config=config, timing=timing)
        home.agent.handle(lambda core, moment: core.reconfigure(settings, moment))

    def in_turns_a(self):
        """The highest current over a day, if every agent died now."""
        return max(sum(self.offers_a(later_s).values()) for later_s in range(600, 87000, 60))


def feed_back(home, **fields):
    feedback = ChargerFeedback(device="car", **{"has_lease": False} | fields)
    home.agent.handle(lambda core, moment: core.take_feedback(feedback, moment))


@pytest.mark.parametrize("gone", ["the broker", "the broker, just before a cut", "the agent too"])
def test_a_car_with_no_lease_stays_counted_until_it_is_reached_again(gone):
    board = Board(0, 1, 1)
    _, stuck, other = board.homes
    feed_back(stuck)
    board.hurry(stuck)
    assert board.live(60) == 16
    board.stuck_a[stuck.id] = 16
    if gone == "the agent too":
        stuck.crash()
    else:
        if "cut" in gone:
            stuck.wish("skip")
            board.live(60)
        feed_back(stuck, reachable=False)
        stuck.wish("skip")
    board.hurry(other)
    assert board.live(900) <= BOARD_A
    del board.stuck_a[stuck.id]
    if not stuck.core:
        stuck.start()
        stuck.wish("skip")
    feed_back(stuck)
    board.live(240)
    assert board.offers_a()[other.id] == 16


@pytest.mark.parametrize("stores", [True, False], ids=["with its disk", "with nothing stored"])
def test_a_reader_that_restarts_still_counts_a_dead_agents_car_with_no_lease(stores):
    board = Board(0, 1, 1, supply={"fallback_kw": 1})
    reader, stuck, other = board.homes
    feed_back(stuck)
    board.hurry(stuck)
    assert board.live(60) == 16
    board.stuck_a[stuck.id] = 16
    stuck.crash()
    reader.crash()
    if not stores:
        state = decode_state(reader.disk["daily"])
        state.street.kept = KeptLoads()
        reader.disk["daily"] = encode(state)
    reader.start()
    board.hurry(other)
    assert board.live(600) <= BOARD_A and board.offers_a()[other.id] >= 6
    del board.stuck_a[stuck.id]
    stuck.start()
    stuck.wish("skip")
    board.live(240)
    assert board.offers_a()[other.id] == 16


@pytest.mark.parametrize("gone", ["the broker", "the agent", "the agent and the reader"])
def test_a_paused_car_that_may_start_unasked_is_counted_only_while_it_is_out_of_reach(gone):
    board = Board(0, 1, 1, supply={"fallback_kw": 1})
    reader, paused, other = board.homes
    feed_back(paused, unasked_a=10)
    board.hurry(other)
    board.live(60)
    assert board.offers_a() == {reader.id: 0, paused.id: 0, other.id: 16}
    if gone == "the broker":
        feed_back(paused, unasked_a=10, reachable=False)
    else:
        paused.crash()
    if "reader" in gone:
        reader.crash()
        reader.start()
    board.live(150 if "reader" in gone else 60)
    board.stuck_a[paused.id] = 10
    assert board.live(600) <= BOARD_A and board.offers_a()[other.id] >= 6


def test_chargers_that_cannot_pause_by_themselves_keep_their_least_current_after_their_agents_die():
    board = Board(1, 1, 1, 1, 1, supply={"fallback_kw": 4.2})
    reader, *others = board.homes
    for home in others[:3]:
        feed_back(home, has_lease=True, phases=3, least_a=6)
        board.hurry(home)
    board.live(60)
    for home in others[:3]:
        board.stuck_a[home.id] = 6 * bool(board.offers_a()[home.id])
        home.crash()
    board.hurry(reader)
    assert sum(board.stuck_a.values()) > 6 and board.live(600) <= BOARD_A


def test_a_new_reader_and_an_old_one_that_lacks_the_update_never_fill_a_circuit_twice():
    board = Board(1, 1, 1)
    old, new, third = board.homes
    board.hurry(*board.homes)
    board.live(60)
    board.network.partition([old.id], [new.id, third.id])
    board.reading.add(new.id)
    for home in (new, third):
        board.update(home, reader=new.id, revision=1)
    third.crash()
    third.start()
    assert board.live(900) <= BOARD_A
    assert any("new meter reader" in words for words in third.view().warnings)
    board.update(old, reader=new.id, revision=1)
    board.reading.remove(old.id)
    for home in (new, third):
        board.reconnect(old.id, home.id)
    assert board.live(300) <= BOARD_A
    assert sum(board.offers_a().values()) > BOARD_A - 2 and not third.core.warnings


def test_two_readers_that_see_the_main_never_hand_out_its_room_twice():
    supply = {"limit_amps": 40, "phases": 3, "meter_reader": "home-0"}
    car = {key: value for key, value in CAR.items() if key != "circuit"}
    settings = {"tariff": {"c": 0.2}, "slot_minutes": 60, "supply": supply}
    street = Days("2026-01-12T19:05", *[{"devices": [car]}] * 2, timing=TIMING, **settings)
    old, new = street.homes

    def live(seconds, other_a):
        drawn_a = []
        for _ in range(seconds // 5):
            drawn_a.append([offer_a(home.core.setpoints["car"], street.now_s) for home in street.homes])
            for home in street.homes:
                home.agent.read_street("street_kw", 0.69 * (other_a + sum(drawn_a[-1])))
            street.wait(5)
        return drawn_a

    live(30, 10)
    street.network.partition([old.id], [new.id])
    settings |= {"supply": supply | {"meter_reader": new.id}, "revision": 1, "size": 2}
    config = home_config_of({"id": new.id, "devices": [car]}, **settings)
    new.agent.settings = replace(new.agent.settings, home_config=config)
    new.agent.handle(lambda core, moment: core.reconfigure(new.agent.settings, moment))
    for home in street.homes:
        home.wish("charge", energy_kwh=60, ready_by="23:00")
    assert not any(live(600, 36)[-1])
    drawn_a = live(1500, 14)
    assert 18 <= max(map(sum, drawn_a)) <= 40 - 14
    assert max(amps for _, amps in drawn_a) > 6, "more than its share"


def test_a_reader_that_comes_back_with_a_shorter_lease_waits_for_the_long_ones():
    board = Board(1, 1, timing=Timing(dead_s=600))
    reader, other = board.homes
    board.hurry(other)
    assert board.live(60) == 16
    other.crash()
    reader.crash()
    reader.agent.settings = replace(reader.agent.settings, timing=TIMING)
    reader.start()
    board.hurry(reader)
    assert board.live(700) <= BOARD_A
    assert board.offers_a()[reader.id]


@pytest.mark.parametrize("change", ["a first car", "an update", "a new home"])
def test_a_change_moves_no_turn_onto_that_of_a_home_that_cannot_hear_of_it(change):
    board = Board(1, 1, 1, 1, 1, 0)
    *others, dead, last = board.homes
    board.live(30)
    pool_a = board.in_turns_a()
    assert 18 <= pool_a <= 21
    turns = [board.words[home.id].turns for home in others]
    dead.crash()
    if change == "a first car":
        board.update(last)
    for home in (*others, last) if change != "a first car" else ():
        board.update(home, [CAR] * (home is not last), revision=1, size=6 + (change == "a new home"))
    if change == "a new home":
        config = home_config_of({"id": "new", "devices": [CAR]}, **community(revision=1, size=7))
        board.add(HomeSettings(config, Peers((last.id,)), TIMING))
        last.agent.settings = replace(last.agent.settings, peers=Peers((*last.agent.peers, "new")))
        last.crash()
        last.start()
        board.agents["new"].start()
    board.live(90)
    assert board.in_turns_a() <= 21 and [board.words[home.id].turns for home in others] == turns
    if change == "a first car":
        dead.start()
        board.live(60)
        assert board.in_turns_a() <= 21 and (board.words[last.id].turns or board.words[last.id].fallback_a)


@pytest.mark.parametrize("new_homes", [1, 2])
def test_a_home_that_connects_for_the_first_time_takes_no_turn_while_another_is_out_of_reach(new_homes):
    board = Board(*[1] * 8, started=False)
    known, late = board.homes[:5], board.homes[5 : 5 + new_homes]
    for home in known:
        home.start()
    board.live(120)
    turns = [board.words[home.id].turns for home in known]
    assert all(turns)
    known[0].crash()
    for home in late:
        home.start()
    board.live(120)
    assert [board.words[home.id].turns for home in known] == turns
    assert not any(board.words[home.id].turns for home in late)
    known[0].start()
    board.live(120)
    assert all(board.words[home.id].turns for home in (*known, *late)) and board.in_turns_a() <= 21

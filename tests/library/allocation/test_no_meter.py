"""With no meter, what devices may draw fits the limit whichever agents are dead or cut off."""

from dataclasses import replace
from random import Random

import pytest

from peakshift.home.core.home_core import HomeSettings
from peakshift.negotiation.machine import Peers, Timing
from tests.helpers.virtual_days import BATTERY, Days, home_config_of
from tests.helpers.virtual_garage import offer_a

CAR = {"kind": "ev", "name": "car", "max_kw": 11, "phases": 3}
LIMIT_KW, KW_PER_AMP = 44.16, 0.69
STEP_S = 5
TIMING = Timing()


class Street(Days):
    """Its chargers keep to their last word when their agent dies, and follow a cut late."""

    def __init__(self, homes, mode="consensus", start="2026-01-12T19:05", supply=(), **more):
        supply = {key: it for key, it in {"limit_amps": 64, "phases": 3, **dict(supply)}.items() if it}
        community = {"tariff": {"c": 0.2}, "slot_minutes": 60, "mode": mode, "supply": supply, **more}
        super().__init__(start, *homes, started=False, timing=TIMING, **community)
        self.words, self.offers_a = {}, [[0] * len(homes)]
        if mode == "coordinator":
            calendar = self.homes[0].home_config.calendar
            for home in self.homes:
                peers = Peers(home.agent.settings.peers.neighbours, coordinator=True)
                home.agent.settings = HomeSettings(home.home_config, peers, TIMING)
            self.add_coordinator(calendar, [home.id for home in self.homes], TIMING).start()
        for home in self.homes:
            home.start()
        self.wait(5)

    def live(self, seconds):
        """Returns the most that the cars may have drawn together, at each step."""
        found_kw = []
        for _ in range(seconds // STEP_S):
            self.wait(STEP_S)
            self.words |= {home.id: home.core.setpoints.get("car") for home in self.homes if home.core}
            self.offers_a.append([offer_a(self.words.get(home.id), self.now_s) for home in self.homes])
            found_kw.append(KW_PER_AMP * sum(map(max, *self.offers_a[-3:], self.offers_a[-1])))
        return found_kw


def mishaps(seed):
    """Returns the room for cars, their draw in the whole street, and that at each step since."""
    rng = Random(seed)
    size, other_kw = rng.choice([3, 4, 5]), rng.choice([4, 16, 28, 36])
    homes = [{"devices": [CAR], "fixed_kwh": other_kw / size}] * size
    street = Street(homes, rng.choice(["consensus", "gossip", "coordinator"]))
    idle = rng.sample(street.homes, rng.randint(1, 2))
    for home in street.homes:
        if home not in idle:
            home.wish("charge", energy_kwh=60, ready_by="23:00")
    whole_kw, drawn_kw = max(street.live(105)), []
    for _ in range(rng.randint(1, 3)):
        home = rng.choice([*idle, *street.homes])
        if (mishap := rng.choice(["crash", "crash", "cut"])) == "crash" and home.core:
            home.crash(power_cut=False)
        elif mishap == "cut":
            group = {home.id, rng.choice(street.homes).id}
            street.network.partition(group, {*street.members} - group)
        drawn_kw += street.live(rng.choice([5, 40, 200]))
    drawn_kw += street.live(900)
    return LIMIT_KW - other_kw, whole_kw, drawn_kw


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 60), marks=pytest.mark.long)], ids=str)
def test_the_sum_fits_whichever_agents_are_dead_or_cut_off(seeds):
    used = []
    for seed in seeds:
        room_kw, whole_kw, drawn_kw = mishaps(seed)
        assert max(whole_kw, *drawn_kw) <= room_kw + 1e-6, f"seed {seed}"
        used.append(max(drawn_kw[-100:]) / room_kw)
    assert sum(used) > 0.4 * len(used)


@pytest.mark.parametrize("mode", ["gossip", "coordinator"])
def test_the_others_make_room_for_a_dead_agents_share_and_take_it_back(mode):
    street = Street([{"devices": [CAR], "fixed_kwh": 4}] * 4, mode, supply={"fallback_kw": 17})
    *others, idle = street.homes
    for home in others:
        home.wish("charge", energy_kwh=60, ready_by="23:00")
    street.live(120)
    before_a = street.offers_a[-1]
    assert sum(before_a) * KW_PER_AMP > LIMIT_KW - 16 - 6 * KW_PER_AMP - 2
    idle.crash()
    assert max(street.live(420)) <= LIMIT_KW - 16
    assert street.offers_a[-1][-1] == 6 and min(street.offers_a[-1][:-1]) > 6
    assert {home.view().limit.state for home in others} == {"fallback"}
    idle.start()
    street.live(60)
    assert {home.view().limit.state for home in street.homes} == {"planned"}


def test_neither_a_wish_nor_whole_amperes_take_more_than_the_room():
    street = Street([{"devices": [CAR], "fixed_kwh": 8}] * 3)
    for home in street.homes:
        home.wish("charge", energy_kwh=60, ready_by="23:00")
        street.live(20)
    street.live(180)
    assert street.offers_a[1] == [9, 0, 0] and street.offers_a[-1] == [9, 9, 9]
    assert max(map(sum, street.offers_a)) <= 29.2


@pytest.mark.parametrize("device", [CAR, BATTERY | {"max_kw": 9, "phases": 3}], ids=["car", "battery"])
@pytest.mark.parametrize("limit_amps", [64, None])
def test_a_wish_takes_only_what_is_spare_on_its_circuit(device, limit_amps):
    supply = {"circuits": [{"name": "garage", "limit_amps": 20}], "limit_amps": limit_amps}
    street = Street([{"devices": [each | {"circuit": "garage"}]} for each in (CAR, device)], supply=supply)
    first, second = street.homes
    first.wish("charge", energy_kwh=60, ready_by="23:00")
    assert street.live(150)[-1] == 16 * KW_PER_AMP
    if device is CAR:
        second.wish("charge", energy_kwh=60, ready_by="23:00")
    else:
        second.wish("boost")
    drawn_kw = []
    for _ in range(48):
        street.live(STEP_S)
        drawn_kw.append(
            [home.core.setpoints[home.home_config.pattern.devices[0].name].power_kw for home in street.homes]
        )
    assert max(map(sum, drawn_kw)) <= 20 * KW_PER_AMP and drawn_kw[-1][1] > 0


def changeover():
    """Two cars share the fuse until 20:00, and one has all of it from then on."""
    street = Street([{"devices": [CAR]}] * 2, start="2026-01-12T19:40", supply={"limit_amps": 17})
    street.homes[0].wish("charge", energy_kwh=3.4, ready_by="20:00")
    street.live(120)
    street.homes[1].wish("charge", energy_kwh=22, ready_by="22:00")
    street.live(180)
    street.until("2026-01-12T19:59")
    return street


@pytest.mark.parametrize("dies_after_s", [None, 10, 45])
def test_a_car_takes_over_only_room_that_the_last_one_has_left(dies_after_s):
    street = changeover()
    first = len(street.offers_a)
    street.live(dies_after_s or 10)
    assert street.offers_a[-1][0] >= 10 and street.offers_a[-1][1] == 6
    if dies_after_s:
        street.network.partition(*([home.id] for home in street.homes))  # so that no link is seen to close
        street.homes[0].crash(power_cut=False)
    street.live(240)
    for last in range(first + 4, len(street.offers_a)):  # a car may take 15 s to follow a cut
        assert sum(map(max, *street.offers_a[last - 4 : last])) <= 17
    assert dies_after_s or street.offers_a[-1] == [0, 16]


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 12), marks=pytest.mark.long)], ids=str)
def test_cars_that_keep_to_their_parts_are_ready(seeds):
    for seed in seeds:
        rng = Random(seed)
        needs_kwh = [round(rng.uniform(3, 11), 2) for _ in range(4)]
        street = Street(
            [{"devices": [CAR]}] * 4, supply={"limit_amps": 25}, slot_minutes=rng.choice([15, 30, 60])
        )
        for home, need_kwh in zip(street.homes, needs_kwh, strict=True):
            home.wish("charge", energy_kwh=need_kwh, ready_by="22:00")
        assert max(street.live(175 * 60)) <= 25 * KW_PER_AMP, f"seed {seed}"
        drawn_kwh = [home.hardware.drawn_kwh["car"] for home in street.homes]
        assert drawn_kwh == pytest.approx(needs_kwh, abs=0.01), f"seed {seed}"


@pytest.mark.parametrize("dies", [True, False])
def test_a_dead_agents_car_gives_way_where_the_room_itself_falls(dies):
    home = {"devices": [CAR], "fixed_kwh": [12 if hour == 20 else 0.5 for hour in range(24)]}
    street = Street([home] * 2, start="2026-01-12T19:50", supply={"limit_amps": 50})
    for each in street.homes:
        each.wish("charge", energy_kwh=60, ready_by="23:00")
    street.until("2026-01-12T19:59:20")
    street.live(10)
    first = len(street.offers_a)
    if dies:
        street.homes[0].crash(power_cut=False)
    street.live(25)
    assert street.offers_a[first] == [16, 16]
    street.live(150)
    assert max(map(sum, street.offers_a[first + 5 :])) * KW_PER_AMP <= 50 * KW_PER_AMP - 24
    assert dies or min(map(min, street.offers_a[first:])) >= 6


def test_a_restart_frees_no_wish_that_the_street_has_not_made_room_for():
    street = Street([{"devices": [CAR]}] * 2, supply={"limit_amps": 20})
    first, second = street.homes
    first.wish("charge", energy_kwh=60, ready_by="23:00")
    street.live(200)
    second.wish("charge", energy_kwh=60, ready_by="23:00")
    street.wait(0.3)
    second.crash(power_cut=False)
    street.live(5)
    second.start()
    assert max(street.live(150)) <= 20 * KW_PER_AMP
    assert min(street.offers_a[-1]) >= 9


def test_shares_fit_beside_the_evening_and_not_only_beside_the_night():
    evening = {"devices": [CAR], "fixed_kwh": [12 if 20 <= hour < 22 else 1 for hour in range(24)]}
    street = Street([evening] * 3)
    street.live(30)
    for home in street.homes:
        home.crash()
    offers_a = [sum(offer_a(each, street.now_s + s) for each in street.words.values()) for s in range(7200)]
    assert 0 < max(offers_a[600:]) * KW_PER_AMP <= LIMIT_KW - 36


def test_a_neighbour_that_restarts_or_changes_terms_first_cuts_no_car():
    garage = {"circuits": [{"name": "garage", "limit_amps": 40}]}
    street = Street([{"devices": [CAR | {"circuit": "garage"}]}] * 2, start="2026-01-12T19:54", supply=garage)
    late, other = street.homes
    late.agent.clock_error_s = -10
    late.wish("charge", energy_kwh=60, ready_by="23:00")
    street.live(30)
    other.stop()
    street.live(10)
    other.start()
    street.live(600)
    assert {amps for amps, _ in street.offers_a[6:]} == {16}


BOARD = {"limit_amps": 100, "circuits": [{"name": "garage", "limit_amps": 16}]}
ON_BOARD = CAR | {"circuit": "garage"}


def block(mode, second, main_a=100):
    """A car on a board, beside three flats of which the last is off."""
    homes = [{"devices": [ON_BOARD]}, second, *[{"devices": [CAR], "fixed_kwh": 1}] * 2]
    street = Street(homes, mode, supply=BOARD | {"limit_amps": main_a})
    street.homes[0].wish("charge", energy_kwh=60, ready_by="23:00")
    street.live(60)
    street.homes[-1].crash(power_cut=False)
    return street


@pytest.mark.parametrize("mode", ["gossip", "coordinator"])
def test_a_home_keeps_a_board_that_it_has_to_itself_while_another_is_off(mode):
    street = block(mode, {"devices": [CAR]})
    street.live(420)
    assert street.offers_a[-1][0] == 16
    street.homes[0].crash()
    street.homes[0].start()
    street.live(420)
    assert street.offers_a[-1][0] == 16


@pytest.mark.parametrize("mode", ["gossip", "coordinator"])
@pytest.mark.parametrize("second", [{"devices": [ON_BOARD]}, {"circuit": "garage"}], ids=["car", "flat"])
def test_a_board_that_another_home_hangs_from_is_not_taken_whole(mode, second):
    street = block(mode, second)
    street.live(420)
    assert street.offers_a[-1][0] <= 8


def test_a_home_with_its_own_board_leaves_the_main_room_for_all_shares_and_for_uneven_load():
    street = block("gossip", {"devices": [CAR]}, main_a=34)
    for home in street.homes[1:-1]:
        home.wish("charge", energy_kwh=60, ready_by="23:00")
    assert max(street.live(4200)[60:]) / KW_PER_AMP <= 34 - 2 / 0.23
    assert sum(each[0] >= 13 for each in street.offers_a) > 0.85 * len(street.offers_a)


@pytest.mark.parametrize("heard", [False, True], ids=["while cut off", "before it is cut off"])
def test_a_car_that_is_moved_to_anothers_board_never_overloads_it(heard):
    street = block("gossip", {"devices": [CAR]})
    _, moved, _, off = street.homes
    if heard:
        off.start()
    else:
        street.network.partition([moved.id], {*street.members} - {moved.id})
    street.live(100)
    settings = {"tariff": {"c": 0.2}, "slot_minutes": 60, "mode": "gossip", "supply": BOARD | {"phases": 3}}
    config = home_config_of({"id": moved.id, "devices": [ON_BOARD]}, size=4, **settings)
    moved.agent.settings = replace(moved.agent.settings, home_config=config)
    moved.agent.handle(lambda core, moment: core.reconfigure(moved.agent.settings, moment))
    street.live(100)
    street.network.partition([moved.id], {*street.members} - {moved.id})
    moved.wish("charge", energy_kwh=60, ready_by="23:00")
    first = len(street.offers_a)
    street.live(420)
    assert max(each[0] + each[1] for each in street.offers_a[first:]) <= 16
    assert bool(street.words[moved.id].turns) == heard
    assert (street.offers_a[-1][0] == 16) != heard

"""Whole streets in virtual time, under default settings: what went wrong before the book, and its order."""

from itertools import product
from random import Random

import numpy as np
import pytest

from peakshift.negotiation.machine import Timing
from tests.helpers.virtual_days import BATTERY, WASH, Days
from tests.helpers.virtual_garage import (
    Garage,
    busy_flats_a,
    highest_minute_a,
    longest_overload_s,
    offer_a,
)

CAR = {"kind": "ev", "name": "car", "max_kw": 11, "phases": 3}
FUSE = {"limit_amps": 32, "phases": 3}
METERED = FUSE | {"meter_reader": "home-0"}


def street(*homes, supply, timing=Timing(), tariff=None):  # noqa: B008
    return Days(
        "2026-01-12T19:00", *homes, tariff=tariff or {"c": 0.2}, slot_minutes=60, supply=supply, timing=timing
    )


def devices_kw(days):
    return sum(sum(home.hardware.power_kw.values()) for home in days.homes)


def live(days, seconds, other_kw=None, step_s=10):
    """Returns the devices' power at each step. With `other_kw`, the first home reads the meter."""
    found_kw = []
    for _ in range(seconds // step_s):
        if other_kw is not None:
            days.homes[0].agent.read_street("street_kw", other_kw + devices_kw(days))
        days.wait(step_s)
        found_kw.append(devices_kw(days))
    return found_kw


def hurry(*homes, **fields):
    for home in homes:
        home.wish("charge", **{"energy_kwh": 40, "ready_by": "23:00"} | fields)


@pytest.mark.parametrize(("declared_kw", "cars_kw"), [(18, 0), (16, 5.52)])
def test_under_a_silent_meter_cars_fit_beside_the_declared_load(declared_kw, cars_kw):
    days = street({"fixed_kwh": declared_kw}, {"devices": [CAR]}, {"devices": [CAR]}, supply=METERED)
    hurry(*days.homes[1:])
    assert max(live(days, 600)) == pytest.approx(cars_kw)
    days.homes[0].crash()
    assert max(live(days, 7200, step_s=60)) <= 22.08 - declared_kw
    assert days.homes[1].view().limit.state == "fallback"


def test_shares_fit_beside_the_highest_load_that_was_seen_also_after_a_restart():
    days = street({}, {"devices": [CAR]}, {"devices": [CAR]}, supply=METERED)
    live(days, 60, 17)
    live(days, 120, 1)
    for home in days.homes:
        home.crash()
    for home in days.homes[1:]:
        home.start()
    hurry(*days.homes[1:])
    assert 4.14 <= max(live(days, 7200, step_s=60)) <= 22.08 - 17


def test_with_no_meter_groups_that_cannot_hear_each_other_stay_under_the_limit():
    days = street({"devices": [CAR]}, {"devices": [CAR]}, {"fixed_kwh": 8}, {"fixed_kwh": 8}, supply=FUSE)
    days.network.partition(["home-0", "home-1"], ["home-2", "home-3"])
    days.wait(60)
    hurry(*days.homes[:2])
    assert 4.14 <= max(live(days, 7200, step_s=60)) <= 22.08 - 16
    view = days.homes[0].view()
    assert view.limit.state == "fallback" and any("Not all homes" in words for words in view.warnings)


@pytest.mark.parametrize("reader", ["is there", "is gone"])
def test_appliances_at_their_last_start_take_turns_in_fallback(reader):
    wash = {**WASH, "earliest": "19:20", "latest": "20:00", "minutes": 40, "power_kw": 3.5, "phases": 3}
    days = street({}, *[{"devices": [wash]}] * 3, supply=METERED, timing=Timing(30, 120))
    if reader == "is gone":
        days.homes[0].crash()
    assert max(live(days, 3 * 3600, step_s=30)) <= 7.36
    for home in days.homes[1:]:
        assert len(home.hardware.starts["wash"]) == 1
        assert home.hardware.drawn_kwh["wash"] == pytest.approx(3.5 * 40 / 60)


def test_a_paused_car_waits_for_as_long_as_the_other_load_stays():
    days = street({"devices": [CAR]}, supply=METERED)
    hurry(*days.homes)
    assert live(days, 120, 2)[-1] == 11
    assert max(live(days, 1200, (32 - 4.7) * 0.69)) == 0
    assert live(days, 120, 2)[-1] == 11


def test_a_stuck_meter_brings_the_fallback_and_is_named():
    days = street({"devices": [CAR]}, supply=METERED)
    (home,) = days.homes
    live(days, 60, 2.4)
    hurry(home)
    drawn_kw = []
    for _ in range(30):
        home.agent.read_street("street_kw", 2.4)
        home.report("car", "power_kw", devices_kw(days))
        days.wait(10)
        drawn_kw.append(devices_kw(days))
    limit = home.view().limit
    assert max(drawn_kw) == 11 and max(drawn_kw[12:]) <= 7.36
    assert limit.state == "fallback" and "stuck" in limit.words
    live(days, 20, 2.4)
    assert home.view().limit.state == "guarded"


def bays(count):
    return [CAR | {"name": f"bay-{number}"} for number in range(count)]


def test_a_home_that_opts_out_keeps_its_own_limit():
    days = street({"devices": bays(4), "import_limit_kw": 34.5, "fixed_kwh": 1}, supply={})
    (home,) = days.homes
    for bay in bays(4):
        hurry(home, device=bay["name"])
    home.wish("opt_out", until="23:00")
    drawn_kw = live(days, 600)
    assert 32 < max(drawn_kw) <= 33.5


def test_twelve_bays_of_one_agent_each_lose_about_the_same_share():
    days = street({"devices": bays(12), "import_limit_kw": 22.08}, supply={}, timing=Timing(300, 900))
    (home,) = days.homes
    for bay in bays(12):
        hurry(home, device=bay["name"], energy_kwh=15)
    days.until("2026-01-12T23:00")
    drawn_kwh = [home.hardware.drawn_kwh[bay["name"]] for bay in bays(12)]
    assert sum(drawn_kwh) > 0.9 * 4 * 22.08 and np.ptp(drawn_kwh) < 0.1 * 15, drawn_kwh


@pytest.mark.parametrize(("later_price", "now_kw"), [(0.2, 11), (0.1, 0)])
def test_a_car_takes_room_now_unless_later_is_cheaper(later_price, now_kw):
    tariff = {"c": 0.2, "periods": [{"from": "23:00", "to": "06:00", "c": later_price}]}
    days = street({"devices": [CAR]}, supply=METERED, tariff=tariff)
    hurry(*days.homes, energy_kwh=20, ready_by="06:00")
    assert live(days, 180, 1)[-1] == now_kw


def test_a_battery_takes_what_may_not_be_exported_and_gives_out_in_an_overload():
    days = street(
        {"devices": [BATTERY]}, supply={"limit_kw": 10, "export_limit_kw": 5, "meter_reader": "home-0"}
    )
    assert live(days, 90, -7)[-1] == pytest.approx(2.1)
    assert live(days, 90, 12)[-1] == pytest.approx(-2.1)
    live(days, 120, 3)
    assert days.homes[0].core.setpoints["battery"].reason is None


def test_a_dead_agents_bays_take_turns_within_the_safe_share():
    garage = Garage(0)
    garage.live(np.full((60, 3), 14.0), [0] * 12)
    setpoints = garage.homes[0].core.setpoints.values()
    offers_a = np.array(
        [[offer_a(each, garage.now_s + s) for each in setpoints] for s in range(0, 86400, 10)]
    )
    assert offers_a.sum(axis=1).max() <= 32 and offers_a[13:].sum(axis=1).max() <= 63 / 3
    assert offers_a[13:].mean(axis=0) == pytest.approx([21 / 12] * 12, rel=0.05)


def test_no_member_stores_anything_that_names_another():
    def roster(seed):
        days = Days("2026-01-12T19:00", *[{"devices": [CAR]}] * 2, supply=METERED, started=False)
        days._rng.seed(seed)
        for home in days.homes:
            home.start()
        days.wait(10)
        assert b"home-1" not in days.homes[0].disk["daily"]
        return days.homes[0].core.watch.book.roster.keys()

    one, other = roster(1), roster(2)
    assert len(one) == 2 and not one & other


@pytest.mark.parametrize(
    ("seed", "agents", "meter_period"),
    [
        (0, 1, 10),
        *(pytest.param(*case, marks=pytest.mark.long) for case in product((1, 2), (1, 3), (2, 10, 30))),
    ],
)
def test_slow_cars_and_a_late_meter_do_not_make_the_garage_swing(seed, agents, meter_period):
    garage, rng = Garage(seed, agents, meter_period), Random(seed)
    flats_a = busy_flats_a(rng, 600)
    garage.live(flats_a, [5] * 8 + [rng.randint(60, 240) for _ in range(4)])
    assert longest_overload_s(garage.cars_a, 32) == 0 and longest_overload_s(garage.main_a, 63) <= 45
    assert highest_minute_a(garage.main_a) <= 1.13 * 63
    assert np.sum(garage.cars_a[120:]) >= 0.55 * np.minimum(32, 63 - flats_a[120:]).sum()
    assert max(bay.starts for bay in garage.bays) <= 4 and max(bay.changes for bay in garage.bays) <= 18

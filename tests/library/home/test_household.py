"""A home's days, judged by what its hardware was told to do."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.home.inputs.wishes import read_wish
from tests.helpers.virtual_days import BATTERY, CAR, OSLO, ROOM, WASH, Days, oslo

PLAIN = {"fixed_kwh": 0.3}


def having(*devices, **fields):
    return {**PLAIN, "devices": list(devices), **fields}


def alone(start, /, *devices, home=None, **community):
    days = Days(start, having(*devices, **home or {}), **{"replan_minutes": 240, **community})
    return days, days.homes[0]


def charge_until(days, home, energy_kwh):
    while home.hardware.drawn_kwh["car"] < energy_kwh - 1e-6:
        left_kwh = energy_kwh - home.hardware.drawn_kwh["car"]
        days.wait(min(left_kwh / (home.hardware.power_kw.get("car") or 7.4) * 3600, 60))


@pytest.mark.parametrize(("eve", "morning", "hours"), [("03-28", "03-29", 23), ("10-24", "10-25", 25)])
def test_the_night_of_a_clock_change_meets_its_deadlines(eve, morning, hours):
    days = Days(f"2026-{eve}T17:00", having(CAR), having(WASH), replan_minutes=240)
    driver, washer = days.homes
    assert len(driver.view().slot_starts) == 2 * (24 + hours)
    days.until(f"2026-{morning}T07:00")
    assert driver.hardware.drawn_kwh["car"] == pytest.approx(20, abs=1e-3)
    assert washer.hardware.drawn_kwh["wash"] == pytest.approx(3, abs=1e-3)
    assert len(washer.hardware.starts["wash"]) == 1
    days.wait(18 * 3600)
    assert [len(day.starts) for day in driver.history] == [14, 2 * hours]  # it joined at 17:00
    assert sum(sum(day.devices["car"]) for day in driver.history) == pytest.approx(20, abs=1e-3)
    assert [(day.basis, day.homes) for day in driver.history] == [("agreed", 2)] * 2


def test_weekdays_are_the_days_of_the_deadline():
    days, home = alone("2026-01-09T12:00", {**CAR, "days": "weekdays"})  # a Friday
    assert home.device("car").ready_by == datetime(2026, 1, 12, 7, tzinfo=OSLO)
    days.until("2026-01-11T18:00")
    assert home.hardware.drawn_kwh["car"] == 0
    days.until("2026-01-12T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(20, abs=1e-3)


def test_a_restart_after_8_of_20_kwh_leaves_12():
    days, home = alone("2026-01-12T17:00", CAR)
    charge_until(days, home, 8)
    home.crash(power_cut=False)
    home.start()
    assert home.device("car").energy_kwh == pytest.approx(12, abs=1e-3)
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(20, abs=1e-3)


def test_a_long_power_cut_is_not_taken_for_charging():
    days, home = alone("2026-01-12T17:00", CAR)
    charge_until(days, home, 8)
    home.crash()
    days.wait(3600)
    home.start()
    assert (
        11.999 <= home.device("car").energy_kwh <= 12 + 7.4 / 12
    )  # what came after the last save is asked again
    days.until("2026-01-13T07:00")
    assert 19.999 <= home.hardware.drawn_kwh["car"] <= 20.7


@pytest.mark.parametrize("down_s", [0, 600, 2 * 3600])
def test_a_started_appliance_is_never_moved_or_run_twice(down_s):
    days, home = alone("2026-01-12T17:00", WASH)
    while not home.hardware.starts["wash"]:
        days.wait(60)
    home.crash()
    days.wait(down_s)
    home.start()
    if down_s < 5400:
        home.wish("start")
        days.wait(10)
        assert home.view().runs[0].start.timestamp() == pytest.approx(
            home.hardware.starts["wash"][0], abs=0.01
        )
    days.until("2026-01-13T19:00")
    assert len(home.hardware.starts["wash"]) == 1


def test_a_start_that_fell_in_a_power_cut_is_planned_again():
    days, home = alone("2026-01-12T23:00", WASH)
    planned_s = home.device("wash").next_start.timestamp()
    home.crash()
    days.until(planned_s + 600)
    home.start()
    days.until("2026-01-13T07:00")
    assert len(home.hardware.starts["wash"]) == 1
    assert home.hardware.drawn_kwh["wash"] == pytest.approx(3, abs=1e-3)


def test_a_burst_of_changes_causes_one_renegotiation():
    days = Days("2026-01-12T19:10", having(CAR), PLAIN, having(WASH))
    days.wait(600)
    home, agreements = days.homes[0], set()
    noticed = days.network.on_call
    days.network.on_call = lambda name, machine: (
        agreements.add(machine.agreement and machine.agreement.id),
        noticed(name, machine),
    )
    before, orders = home.machine.agreement.id, home.orders
    for energy_kwh in range(21, 31):
        home.wish("charge", energy_kwh=energy_kwh, ready_by="06:00")
        days.wait(1)
    assert home.view().replanning
    days.wait(600)
    assert home.orders == orders + 1
    assert len(agreements - {before}) == 1
    view = home.view()
    assert (view.basis, view.homes, view.replanning) == ("agreed", 3, False)
    days.until("2026-01-13T06:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(30, abs=1e-3)


def test_a_neighbours_change_cannot_move_energy_into_the_past():
    days = Days("2026-01-12T23:00", having(CAR), having({**CAR, "energy_kwh": 0}), replan_minutes=1440)
    days.until("2026-01-13T03:10")
    before = days.homes[0].device("car").plan_kwh
    days.homes[1].wish("charge", energy_kwh=8, ready_by="04:30")
    days.wait(30)
    after = days.homes[0].device("car").plan_kwh
    assert after[:6] == before[:6]
    assert not np.allclose(after[7:], before[7:], atol=0.01)
    assert np.allclose(days.homes[0].view().plan_kwh, days.homes[0].machine.plan.net_kwh, atol=1e-4)
    days.until("2026-01-13T07:00")
    assert [home.hardware.drawn_kwh["car"] for home in days.homes] == pytest.approx([20, 8], abs=1e-3)


def test_a_car_with_no_time_to_spare_charges_before_any_plan():
    days, home = alone("2026-01-12T12:00", CAR)
    home.wish("charge", energy_kwh=7.4, ready_by=datetime.fromtimestamp(days.now_s + 3600, OSLO).isoformat())
    assert home.device("car").power_kw == 7.4
    days.wait(3600)
    assert home.hardware.drawn_kwh["car"] == pytest.approx(7.4, abs=1e-3)
    assert home.device("car").energy_kwh == 20  # tonight's stay is another one


def test_a_wish_that_cannot_be_met_is_a_named_shortfall():
    days, home = alone("2026-01-12T19:00", CAR)
    home.wish("charge", energy_kwh=60, ready_by="21:00")
    days.wait(10)
    assert home.device("car").shortfall_kwh == pytest.approx(60 - 7.4 * (2 - 45 / 3600), abs=0.01)
    assert "'car'" in home.view().shortfalls[0]


def test_a_later_deadline_swallows_the_stays_before_it():
    days, home = alone("2026-01-12T19:00", CAR, replan_minutes=720)
    home.wish("charge", energy_kwh=40, ready_by="2026-01-14T12:00")
    days.until("2026-01-14T12:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(40, abs=1e-3)


def test_start_now_does_tonights_load_and_skip_drops_the_next():
    days, home = alone("2026-01-12T17:00", WASH, replan_minutes=720)
    home.wish("start")
    assert home.device("wash").power_kw == 2
    home.wish("skip", ready_by="2026-01-14T07:00")
    days.until("2026-01-14T12:00")
    assert len(home.hardware.starts["wash"]) == 1
    days.until("2026-01-15T07:00")
    assert len(home.hardware.starts["wash"]) == 2


def test_an_appliance_without_times_runs_only_on_request():
    days, home = alone(
        "2026-01-12T12:00", {key: WASH[key] for key in ("kind", "name", "minutes", "power_kw")}
    )
    assert home.view().runs == []
    home.wish("run", ready_by="08:00")
    days.until("2026-01-14T12:00")
    (start_s,) = home.hardware.starts["wash"]
    assert oslo("2026-01-13T01:00") <= start_s <= oslo("2026-01-13T04:31")  # in the cheap hours


def test_opting_out_runs_devices_unplanned_until_midnight_and_tells_the_neighbours():
    days = Days("2026-01-12T19:00", having(CAR), PLAIN, replan_minutes=240)
    home, neighbour = days.homes
    assert home.device("car").power_kw == 0
    home.wish("opt_out")
    assert (home.view().basis, home.device("car").power_kw) == ("opted out", 7.4)
    days.wait(30)
    assert neighbour.machine.agreement.load_kwh[40] == pytest.approx(3.7 + 0.6)
    days.until("2026-01-12T23:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(20, abs=1e-3)
    days.until("2026-01-13T00:05")
    assert (home.view().basis, home.view().opted_out_until) == ("agreed", None)


def test_opting_in_again_stops_the_unplanned_charge():
    days, home = alone("2026-01-12T19:00", CAR)
    home.wish("opt_out")
    days.wait(600)
    home.wish("opt_in")
    days.wait(120)
    assert (home.view().basis, home.device("car").power_kw) == ("agreed", 0)


def test_levels_carry_on_as_the_plan_says_and_across_a_restart():
    days, home = alone("2026-01-12T21:00", BATTERY, ROOM)
    days.until("2026-01-13T00:10")
    for planned in home.machine.plan.devices:
        assert home.device(planned.name).level[1:] == pytest.approx(planned.level[1:].tolist(), abs=1e-3)
    days.until("2026-01-13T03:00")
    before = [home.device(name).level[5] for name in ("battery", "room")]
    assert abs(before[0] - 5) > 0.1
    home.stop()
    home.start()
    battery, room = home.home.devices
    assert (battery.initial_kwh, room.initial_c) == pytest.approx(before, abs=0.06)
    assert battery.final_kwh == 5


@pytest.mark.parametrize("nothing", [None, "", "unavailable", "unknown", "NaN", math.nan, math.inf])
def test_a_reading_that_says_nothing_is_stale_and_never_zero(nothing):
    days, home = alone("2026-01-12T19:00", BATTERY)
    home.report("battery", "charge_percent", "80", unit="%")
    days.wait(10)
    orders = home.orders
    home.report("battery", "charge_percent", nothing)
    days.wait(10)
    (reading,) = home.view().readings
    assert (reading.value, reading.stale, home.orders) == (80, True, orders)
    assert home.home.devices[0].initial_kwh == pytest.approx(8, abs=0.06)
    assert "stale" in home.view().warnings[0]


@pytest.mark.parametrize(
    ("device", "name", "value", "unit", "meant"),
    [
        ("battery", "charge_kwh", 4500, "Wh", 4.5),
        ("room", "temperature_c", 68, "°F", 20),
        ("room", "outdoor_c", 59, "°F", 15),
        (None, "meter_kw", -1500, "W", -1.5),
        (None, "load_kw", 150, "kW", 150),
    ],
)
def test_a_reading_that_looks_like_another_unit_must_name_it(device, name, value, unit, meant):
    _, home = alone("2026-01-12T19:00", BATTERY, ROOM)
    before = home.view()
    with pytest.raises(InputError, match="unit"):
        home.report(device, name, value)
    assert home.view() == before
    home.report(device, name, value, unit=unit)
    assert home.view().readings[0].value == pytest.approx(meant)


def test_a_tank_may_be_hot():
    _, home = alone("2026-01-12T19:00", {**ROOM, "min_c": 50, "max_c": 70})
    home.report("room", "temperature_c", 68)
    assert home.view().readings[0].value == 68


def test_small_surprises_add_up_to_one_replan():
    days, home = alone("2026-01-12T19:00", CAR)
    orders = home.orders
    for needed_kwh in (20.2, 20.4, 20.6):
        assert home.orders == orders
        home.report("car", "needed_kwh", needed_kwh)
        days.wait(10)
    assert home.orders == orders + 1


def test_a_car_charges_only_while_plugged_in_and_by_its_own_state():
    days, home = alone("2026-01-12T17:00", {**CAR, "capacity_kwh": 60, "target_percent": 80})
    home.report("car", "plugged_in", "off")
    days.until("2026-01-13T03:00")
    assert home.hardware.drawn_kwh["car"] == 0
    assert "not plugged in" in home.view().warnings[0]
    home.report("car", "charge_percent", 65)
    home.report("car", "plugged_in", "on")
    days.until("2026-01-13T08:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(0.15 * 60 / 0.9, abs=1e-3)
    home.report("car", "charge_percent", 80)
    assert home.device("car").energy_kwh == 20  # being full now says nothing about tonight


def test_a_car_that_does_not_come_home_is_credited_with_nothing():
    days, home = alone("2026-01-12T17:00", {**CAR, "energy_kwh": 90}, replan_minutes=1440)
    home.report("car", "plugged_in", False)
    days.until("2026-01-12T22:00")
    car = home.device("car")
    assert (car.power_kw, car.energy_kwh) == (0, pytest.approx(90, abs=1e-3))


def test_an_appliance_started_by_hand_is_not_run_again():
    days, home = alone("2026-01-12T21:00", WASH)
    home.report("wash", "running", True)
    days.wait(100 * 60)
    home.report("wash", "running", False)
    home.report("wash", "running", True)  # it paused, and is drying
    days.until("2026-01-13T12:00")
    assert home.hardware.starts["wash"] == [pytest.approx(oslo("2026-01-12T21:00:45"))]


def test_the_forecast_learns_from_the_meter_less_the_planned_devices():
    days, home = alone("2026-01-12T12:00", CAR, replan_minutes=720)
    for _ in range(3 * 26):
        home.report(
            None,
            "meter_kwh",
            1000 * (home.hardware.drawn_kwh["car"] + 1.5 * days.network.now / 3600),
            unit="Wh",
        )
        days.wait(1200)
    assert home.view().other_kwh == pytest.approx([0.75] * 96, abs=0.01)


def test_the_import_limit_holds_in_every_slot_through_replans():
    days, home = alone("2026-01-12T19:07", {**CAR, "energy_kwh": 45}, WASH, home={"import_limit_kw": 5})
    days.until("2026-01-12T19:30")
    while days.now_s < oslo("2026-01-13T07:00"):
        before_kwh = sum(home.hardware.drawn_kwh.values())
        home.wish("charge", ready_by="07:00")
        days.wait(1800)
        assert sum(home.hardware.drawn_kwh.values()) - before_kwh + 0.3 <= 2.5 + 1e-3
    assert home.hardware.drawn_kwh["car"] == pytest.approx(45, abs=0.01)


def test_the_flexible_load_keeps_its_energy_from_day_to_day():
    days = Days("2026-01-12T00:00", {"min_kwh": 0.1, "max_kwh": 1, "energy_kwh": 12}, replan_minutes=480)
    days.until("2026-01-16T00:05")
    home = days.homes[0]
    assert sum(sum(day.net_kwh) for day in home.history) + sum(home.view().plan_kwh) == pytest.approx(6 * 12)
    assert all(0.1 - 1e-6 <= kwh <= 1 + 1e-6 for day in home.history for kwh in day.net_kwh)


@pytest.mark.parametrize(
    ("error_s", "synchronised"),
    [(-56 * 365 * 86400, None), (-20 * 3600, None), (-2 * 3600, False), (3600, False)],
)
def test_a_clock_that_is_wrong_at_boot_switches_nothing_until_it_jumps(error_s, synchronised):
    days, home = alone("2026-01-12T23:00", CAR, WASH)
    home.stop()
    days.until("2026-01-13T02:00")
    home.agent.clock_error_s, home.agent.synchronised, orders = error_s, synchronised, home.orders
    home.start()
    home.report("car", "needed_kwh", 10)
    days.wait(600)
    view = home.view()
    assert (view.clock_trusted, view.slot_now, [each.power_kw for each in view.devices]) == (
        False,
        None,
        [None] * 2,
    )
    with pytest.raises(InputError, match="clock"):
        home.wish("start")
    home.agent.clock_error_s, home.agent.synchronised = 0, None if synchronised is None else True
    days.wait(20)
    assert (home.orders, home.view().clock_trusted) == (orders, False)
    days.wait(20)
    assert (home.orders, home.view().basis) == (orders + 1, "agreed")
    days.until("2026-01-13T07:00")
    assert dict(home.hardware.drawn_kwh) == pytest.approx({"car": 10, "wash": 3}, abs=1e-3)


def test_a_first_boot_in_1970_plans_nothing_and_stores_nothing():
    days = Days("2026-01-12T19:00", having(CAR), started=False)
    home = days.homes[0]
    home.agent.clock_error_s = -days.now_s
    home.start()
    days.wait(600)
    assert (home.view().basis, home.orders, home.disk) == ("none", 0, {})
    home.agent.clock_error_s = 0
    days.wait(45)
    assert (home.view().basis, home.history) == ("agreed", [])


def test_a_clock_set_back_does_not_run_an_appliance_again():
    days, home = alone("2026-01-12T23:00", WASH)
    days.until("2026-01-13T06:30")
    home.agent.clock_error_s = -8 * 3600
    days.wait(10 * 3600)
    assert len(home.hardware.starts["wash"]) == 1
    assert home.view().basis == "agreed"


FIXED = {"start": "2026-01-12T12:00:00+01:00", "slots": 48, "replan_minutes": None}
DATED_CAR = {**CAR, "arrive": "2026-01-12T18:00:00+01:00", "depart": "2026-01-13T07:00:00+01:00"}
DATED_WASH = {**WASH, "earliest": "2026-01-12T20:00:00+01:00", "latest": "2026-01-13T07:00:00+01:00"}


@pytest.mark.parametrize("now", ["2026-01-01T09:00", "2026-06-01T09:00"])
def test_a_fixed_horizon_takes_wishes_whatever_the_date_and_switches_nothing(now):
    days, home = alone(now, DATED_CAR, DATED_WASH, **FIXED)
    assert home.home is home.home_config.pattern
    assert "daily" not in home.disk
    home.wish("charge", energy_kwh=30, ready_by="03:00")
    days.wait(10)
    home.crash()
    home.start()
    days.wait(10)
    car = home.device("car")
    assert (sum(car.plan_kwh[:30]), sum(car.plan_kwh[30:]), car.power_kw) == (pytest.approx(30), 0, None)
    assert home.view().basis == "agreed"


def test_a_fixed_horizon_that_is_lived_through_has_a_past():
    days, home = alone("2026-01-12T11:00", DATED_CAR, DATED_WASH, **FIXED)
    charge_until(days, home, 8)
    home.crash(power_cut=False)
    home.start()
    assert home.device("car").energy_kwh == pytest.approx(12, abs=1e-3)
    days.until("2026-01-13T13:00")
    assert dict(home.hardware.drawn_kwh) == pytest.approx({"car": 20, "wash": 3}, abs=1e-3)
    assert [(day.final, len(day.starts)) for day in home.history] == [(True, 24), (True, 24)]
    with pytest.raises(InputError, match="ended"):
        home.wish("start")


@pytest.mark.parametrize(
    ("wish", "named"),
    [
        ({"wish": "chrage"}, "'charge'"),
        ({"wish": "charge"}, "energy_kwh"),
        ({"wish": "charge", "energy_kwh": -1}, "energy_kwh"),
        ({"wish": "charge", "energy_kwh": 5, "ready_by": "25:00"}, "ready_by"),
        ({"wish": "charge", "energy_kwh": 5, "ready_by": "2026-01-12T06:00"}, "within 7 days"),
        ({"wish": "charge", "energy_kwh": 5, "ready_by": "0001-01-01T00:00"}, "ready_by"),
        ({"wish": "charge", "device": "wash", "energy_kwh": 5}, "'car'"),
        ({"wish": "start", "when": "now"}, "when"),
        ({"wish": "skip"}, "one of 'car', 'wash'"),
        ([], "table"),
    ],
)
def test_a_refused_wish_changes_nothing(wish, named):
    _, home = alone("2026-01-12T19:00", CAR, WASH)
    before = home.view()
    with pytest.raises(InputError, match=named):
        home.core.wish(read_wish(wish, home.home_config), home.agent.moment)
    assert home.view() == before


@pytest.mark.parametrize("above_c", [0, 2e-9, 5e-9, 1e-8, 1e-7])
def test_a_room_that_the_last_plan_left_at_its_floor_is_still_planned_exactly(above_c):
    _, home = alone("2026-03-16T11:10", ROOM)
    room = replace(home.home.devices[0], initial_c=19 + above_c)
    model = replace(home.home, devices=(room,)).model()
    for seed in range(8):
        assert model.minimise(np.random.default_rng(seed).uniform(0.2, 0.3, 96), np.full(96, 0.02)).optimal

"""What has happened stays as it happened, whatever befalls the file, a charger or the clock."""

import csv
import io

import pytest

from peakshift.clock.trust import Moment
from peakshift.home.core.home_core import HomeSettings
from peakshift.home.household import Household
from peakshift.home.renaming import identities, new_names
from peakshift.home.state import decode_state
from peakshift.home.views.history import export
from peakshift.negotiation.machine import Peers
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, TIMING, WASH, Days, home_config_of, oslo

HURRIED = CAR | {"arrive": "22:00", "depart": "02:00", "energy_kwh": 29.6}
"""It needs its full power throughout."""


def alone(start, *devices):
    days = Days(start, {"fixed_kwh": 0.25, "devices": list(devices)})
    return days, days.homes[0]


def change_file(home, *devices, restart=False):
    home_config = home_config_of({"id": home.id, "fixed_kwh": 0.25, "devices": list(devices)})
    settings = HomeSettings(home_config, Peers(()), TIMING)
    if restart:
        home.stop()
    home.agent.settings = settings
    if restart:
        home.start()
    else:
        home.agent.handle(lambda core, moment: core.reconfigure(settings, moment))


def archived(home, date="2026-01-12"):
    return [day for day in home.history if str(day.date) == date][-1]


@pytest.mark.parametrize("restart", [False, True])
def test_a_device_that_is_removed_keeps_its_past(restart):
    days, home = alone("2026-01-12T21:00", HURRIED)
    days.until("2026-01-12T23:00")
    change_file(home, restart=restart)
    days.wait(45)
    assert "its job of about 22 kWh for 02:00 on Tuesday is dropped" in " ".join(home.view().warnings)
    days.until("2026-01-13T00:05")
    day = archived(home)
    assert sum(day.devices["car"]) == pytest.approx(7.4, abs=0.01)
    assert sum(day.net_kwh) == pytest.approx(6 * 0.25 + 7.4, abs=0.15)
    assert not home.view().removed_kwh


@pytest.mark.parametrize("restart", [False, True])
def test_a_renamed_device_carries_on(restart):
    days, home = alone("2026-01-12T20:00", WASH, HURRIED)
    home.wish("start")
    days.until("2026-01-12T23:00")
    change_file(home, WASH | {"name": "laundry"}, HURRIED | {"name": "van"}, restart=restart)
    assert home.device("van").energy_kwh == pytest.approx(22.2, abs=0.01)
    days.wait(45)
    assert "dropped" not in " ".join(home.view().warnings)
    days.until("2026-01-13T07:00")
    assert len(home.hardware.starts["wash"]) == 1 and not home.hardware.starts.get("laundry")
    day = archived(home)
    assert set(day.devices) == {"laundry", "van"}
    assert sum(day.devices["van"]) == pytest.approx(14.8, abs=0.15)


def test_an_appliance_that_is_renamed_while_it_runs_is_not_interrupted():
    days, home = alone("2026-01-12T20:00", WASH)
    home.wish("start")
    days.wait(600)
    change_file(home, WASH | {"name": "laundry"})
    assert home.core.setpoints["laundry"].power_kw == WASH["power_kw"]


def bay(name, charge_point=None, **more):
    return CAR | {"name": name} | ({"charge_point": charge_point} if charge_point else {}) | more


@pytest.mark.parametrize(
    ("before", "after", "found"),
    [
        ([bay("a", "X"), bay("b", "X", connector=2)], [bay("d", "X", connector=2), bay("c", "X")], "ac bd"),
        ([bay("a", "X"), bay("b")], [bay("c"), bay("d", "X", connector=1)], "ad bc"),
        ([bay("a", "X")], [bay("b", "Y")], ""),
        ([bay("a"), bay("b")], [bay("c"), bay("d")], ""),
        ([bay("a"), bay("b", max_kw=11)], [bay("c", max_kw=11), bay("d", energy_kwh=9)], "ad bc"),
        ([bay("a")], [WASH], ""),
    ],
)
def test_which_devices_are_the_same(before, after, found):
    known = [identities(home_config_of({"devices": devices})) for devices in (before, after)]
    assert new_names(*known) == dict(found.split())


def test_a_device_that_comes_back_does_not_repeat_its_job():
    days, home = alone("2026-01-12T20:00", WASH, HURRIED)
    home.wish("start")
    days.until("2026-01-12T23:00")
    change_file(home)
    change_file(home, WASH, HURRIED)
    assert home.view().warnings == []
    assert home.device("car").energy_kwh == pytest.approx(22.2, abs=0.01)
    days.until("2026-01-13T07:00")
    assert len(home.hardware.starts["wash"]) == 1


def meter(days, home, until, counter_kwh):
    """A charger that reports each minute, and draws 7.4 kW."""
    while days.now_s < oslo(until) - 1:
        days.wait(60)
        counter_kwh += 7.4 / 60
        home.report("car", "power_kw", 7.4)
        home.report("car", "session_kwh", counter_kwh)
    return counter_kwh


@pytest.mark.parametrize("offline_kwh", [0, 0.35])
@pytest.mark.parametrize("order", ["power first", "counter first", "unplugged"])
@pytest.mark.parametrize(
    ("lost", "back", "restart"),
    [("12T22:15", "12T22:30", False), ("12T23:50", "13T00:05", False), ("12T23:50", "13T00:05", True)],
)
def test_an_offline_chargers_estimate_is_marked_and_then_corrected(lost, back, restart, order, offline_kwh):
    days, home = alone("2026-01-12T21:55", HURRIED)
    days.until("2026-01-12T22:00")
    for name, value in (("plugged_in", True), ("power_kw", 7.4), ("session_kwh", 0)):
        home.report("car", name, value)
    counter_kwh = meter(days, home, f"2026-01-{lost}", 0)
    home.report("car", "plugged_in", None)
    days.until(f"2026-01-{back}")
    if restart:
        home.stop()
        home.start()

    def past():
        """The car's energy so far, and how many of its slots until now are marked as estimates."""
        home.step()
        records = ([archived(home)] if back > "13" else []) + home.core.open_days()
        rows = csv.DictReader(io.StringIO(b"".join(export("plans", records)).decode("utf-8-sig")))
        rows = [
            row for row in rows if row["device"] == "car" and row["start"] < f"2026-01-{back}"[:14] + "00:01"
        ]
        rows = [row for row in rows if row["start"] < "2026-01-13"]
        return sum(float(row["energy_kwh"]) for row in rows), sum(
            row["energy_estimated"] == "true" for row in rows
        )

    assert past()[1] == 1
    readings = [("power_kw", 7.4), ("session_kwh", counter_kwh + offline_kwh)]
    readings = {"counter first": readings[::-1], "unplugged": [("plugged_in", False), readings[1]]}.get(
        order, readings
    )
    for name, value in readings:
        home.report("car", name, value)
    before_midnight = 2 / 3 if back > "13" else 1
    assert past() == (pytest.approx(counter_kwh + before_midnight * offline_kwh, abs=0.01), 0)


def test_a_counter_that_was_silent_for_half_a_day_corrects_all_of_it():
    days, home = alone("2026-01-12T11:55", CAR | {"arrive": "12:00", "depart": "02:00", "energy_kwh": 103})
    days.until("2026-01-12T12:00")
    for name, value in (("plugged_in", True), ("power_kw", 7.4), ("session_kwh", 0)):
        home.report("car", name, value)
    counter_kwh = meter(days, home, "2026-01-12T12:30", 0)
    days.until("2026-01-13T00:30")
    assert sum(archived(home).devices["car"]) > 80
    home.report("car", "session_kwh", counter_kwh + 24)
    yesterday, today = archived(home), home.core.open_days()[0]
    assert sum(yesterday.devices["car"]) + today.devices["car"][0] == pytest.approx(
        counter_kwh + 24, abs=0.01
    )
    assert not any(yesterday.estimates("car"))


def offline_for_a_weekend(back, *counts_kwh):
    days, home = alone("2026-01-09T21:55", HURRIED)
    days.until("2026-01-09T22:00")
    for name, value in (("plugged_in", True), *(("session_kwh", kwh) for kwh in counts_kwh)):
        home.report("car", name, value)
    counter_kwh = meter(days, home, "2026-01-09T23:00", counts_kwh[-1])
    home.report("car", "plugged_in", None)
    days.until(back)
    home.stop()
    home.start()
    return home, counter_kwh


@pytest.mark.parametrize(("back", "share"), [("13T12:00", 0.5), ("13T01:00", 0.5), ("13T12:00", 0)])
def test_a_counter_that_comes_after_a_long_weekend_corrects_each_day(back, share):
    home, counter_kwh = offline_for_a_weekend(f"2026-01-{back}", 0)
    dates = [f"2026-01-{day:02}" for day in range(9, 13)]
    before = [archived(home, date) for date in dates]
    assert all(any(day.estimates("car")) for day in before)
    told_kwh = 4 * 29.6 - 7.4 * (2 if back == "13T01:00" else 1)
    home.report("car", "session_kwh", counter_kwh + share * told_kwh)
    after = [archived(home, date) for date in dates]
    wanted_kwh = [7.4 + share * 7.4, *[share * 29.6] * 3]
    assert [sum(day.devices["car"]) for day in after] == pytest.approx(wanted_kwh, abs=0.15)
    assert not any(any(day.estimates("car")) for day in after)
    assert sum(after[2].net_kwh) == pytest.approx(12 + share * 29.6, abs=0.15)
    assert sum(after[2].costs) < sum(before[2].costs)
    if back == "13T01:00":
        assert home.device("car").energy_kwh == pytest.approx(29.6 - share * 22.2, abs=0.15)


def test_a_counter_that_begins_again_with_each_stay_says_nothing_of_those_that_it_missed():
    home, counter_kwh = offline_for_a_weekend("2026-01-11T12:00", 20, 0)
    before = archived(home, "2026-01-10")
    home.report("car", "session_kwh", counter_kwh + 10)
    assert archived(home, "2026-01-10") == before and any(before.estimates("car"))


@pytest.mark.parametrize(("table", "power_kw"), [(ROOM, 0.4), (BATTERY, -1.0)])
def test_a_stores_own_meter_stands_in_for_what_it_was_told(table, power_kw):
    days, home = alone("2026-01-12T01:59:15", table)
    for _ in range(181):
        home.report(table["name"], "power_kw", power_kw)
        days.wait(20)
    home.report(table["name"], "power_kw", None)
    days.until("2026-01-12T05:00")
    assert len(home.core.household.state.ledger.metered[table["name"]]) <= 25
    today = home.core.open_days()[0]
    slots = [slot for slot, start in enumerate(today.starts) if start.hour == 2]
    for slot in slots:
        assert today.devices[table["name"]][slot] == pytest.approx(power_kw / 2)
        assert today.net_kwh[slot] == pytest.approx(0.25 + power_kw / 2)
    estimates = today.estimates(table["name"])
    assert [estimates[slot] for slot in slots] == [False, False] and any(estimates)


def step_clock(home, seconds):
    home.agent.clock_error_s += seconds
    home.step()


@pytest.mark.parametrize("step_s", [3600, 86400, -3600])
def test_a_clock_that_steps_and_returns_leaves_no_false_shortfall(step_s):
    days, home = alone(
        "2026-01-13T05:30", CAR | {"arrive": "05:00", "depart": "07:00", "energy_kwh": 9}, ROOM
    )
    days.until("2026-01-13T06:10")
    step_clock(home, step_s)
    days.wait(180)
    home.wish("comfort", min_c=20)
    step_clock(home, -step_s)
    days.wait(120)
    view = home.view()
    assert (view.warnings, view.shortfalls, view.devices[1].min_c) == ([], [], 20)
    days.until("2026-01-13T07:01")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(9, abs=0.15)
    assert sum(home.device("car").plan_kwh[:14]) == pytest.approx(home.hardware.drawn_kwh["car"], abs=0.15)
    assert home.view().warnings == []


@pytest.mark.parametrize(
    "story",
    [
        "step back",
        "step wait back",
        "step wait stop start wait back",
        "step wait stop back start",
        "step stop start wait back",
        "stop step start wait back",
        "step wait edit wait back",
    ],
)
def test_a_step_across_midnight_and_back_loses_no_wish_and_no_past(story):
    days, home = alone("2026-01-12T12:00", CAR, WASH, ROOM)
    home.wish("opt_out")
    home.wish("start")
    days.until("2026-01-12T23:20")
    home.wish("boost", until="23:50")
    before = home.view()
    acts = {"wait": lambda: days.wait(300), "stop": home.stop, "start": home.start}
    acts["edit"] = lambda: change_file(home, CAR, WASH, ROOM | {"max_c": 23})
    for act in story.split():
        if act in acts:
            acts[act]()
        else:
            step_clock(home, 3600 if act == "step" else -3600)
        days.wait(5)
    days.wait(90)
    after = home.view()
    assert after.opted_out_until == before.opted_out_until and after.basis == "opted out"
    assert after.devices[2].boost_until == before.devices[2].boost_until
    assert after.plan_kwh[:46] == pytest.approx(before.plan_kwh[:46])
    days.until("2026-01-13T07:00")
    assert archived(home).net_kwh[:22] == pytest.approx(before.plan_kwh[24:46], abs=1e-6)
    assert len(home.hardware.starts["wash"]) == 1


@pytest.mark.parametrize("right_at_boot", [True, False])
def test_a_step_is_taken_back_after_a_reboot_with_the_wishes_made_meanwhile(right_at_boot):
    days, home = alone("2026-01-12T23:00", CAR, ROOM)
    home.wish("opt_out")
    step_clock(home, 7200)
    days.wait(60)
    home.wish("charge", energy_kwh=31, ready_by="06:00")
    home.wish("comfort", min_c=20, until="2026-01-14T09:00")
    home.report("room", "temperature_c", 21)
    renamed = home_config_of({"id": home.id, "devices": [CAR | {"name": "van"}, ROOM]})
    household = Household(renamed, decode_state(home.core.encode()))
    household.pass_time(Moment(days.now_s + 120 + (0 if right_at_boot else 7200), 20))
    for steady_s in (30, 70):
        household.pass_time(Moment(days.now_s + 100 + steady_s, steady_s))
    view = household.view("kept", {}, replanning=True)
    van, room = view.devices
    assert view.clock_trusted and view.opted_out_until.timestamp() == oslo("2026-01-13T00:00")
    assert van.ready_by.timestamp() == oslo("2026-01-13T06:00")
    assert (van.energy_kwh, room.min_c) == (pytest.approx(31, abs=0.5), 20)
    assert not household.state.clock_steps


def test_a_start_on_a_wrong_clock_holds_no_device_back_once_it_is_right():
    days, home = alone("2026-01-12T23:00", CAR)
    step_clock(home, 400_000)
    days.wait(200)
    home.crash()
    days.wait(120)
    home.start()
    days.wait(100)
    step_clock(home, -400_000)
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("step_s", "wrong_s", "returns"),
    [(-3600, 2400, True), (-3600, 2400, False), (30 * 86400, 85000, True), (86400, 85000, False)],
)
def test_a_midnight_on_a_wrong_clock_overwrites_no_day_and_invents_none(step_s, wrong_s, returns):
    days, home = alone("2026-01-11T20:00", CAR)
    days.until("2026-01-13T00:30")
    monday = archived(home)
    step_clock(home, step_s)
    days.wait(wrong_s)
    step_clock(home, -step_s * returns)
    days.until("2026-01-14T01:30")
    assert archived(home) == monday and sum(monday.devices["car"]) == pytest.approx(20)
    ended = [11, 12, 13, 14] if step_s > 0 and not returns else [11, 12, 13]
    assert [day.date.day for day in home.history] == ended


def test_a_step_that_is_first_seen_at_midnight_keeps_the_day_that_ended():
    days, home = alone("2026-01-12T20:00")
    days.until("2026-01-12T23:59:59")
    home.agent.clock_error_s = 3600
    days.wait(100)
    step_clock(home, -3600)
    assert sum(archived(home).net_kwh) == pytest.approx(2)


def test_a_run_that_a_wrong_clock_started_is_not_repeated():
    days, home = alone("2026-01-12T19:00", WASH)
    start_s = home.device("wash").next_start.timestamp()
    days.until(start_s - 3600 - 120)
    step_clock(home, 3600)
    days.wait(1900)
    assert len(home.hardware.starts["wash"]) == 1
    step_clock(home, -3600)
    days.until("2026-01-13T07:00")
    assert sum(home.device("wash").plan_kwh[:14]) + sum(archived(home).devices["wash"]) == pytest.approx(3)
    assert len(home.hardware.starts["wash"]) == 1

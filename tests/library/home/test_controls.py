"""What an owner asks of the battery, the heating and the car, and what each then says and does."""

import pytest

from peakshift.errors import InputError
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH, Days, oslo
from tests.library.home.test_steady import runs_of

TANK = {
    "kind": "thermal", "name": "tank", "min_c": 45, "max_c": 52, "outdoor_c": 18, "legionella_c": 60,
    "loss_kw_per_c": 0.003, "capacity_kwh_per_c": 0.25, "max_kw": 2, "draw_kwh": 0.15,
}  # fmt: skip
SUN_KWH = [0] * 10 + [2] * 4 + [0] * 10


def alone(start, *devices, home=None, **community):
    table = {"fixed_kwh": 0.6, "devices": list(devices), **(home or {})}
    days = Days(start, table, **{"slot_minutes": 60, "replan_minutes": 720, **community})
    return days, days.homes[0]


def test_a_reserve_is_kept_through_a_restart_until_it_is_reset():
    days, home = alone("2026-01-12T19:00", BATTERY)
    assert min(home.device("battery").level) < 1
    home.wish("reserve", percent=40)
    home.crash()
    home.start()
    days.wait(60)
    battery = home.device("battery")
    assert (battery.reserve_percent, min(battery.level)) == (40, pytest.approx(4, abs=0.01))
    home.wish("reset")
    days.wait(60)
    assert (home.device("battery").reserve_percent, min(home.device("battery").level) < 1) == (0, True)


def test_a_boost_fills_the_battery_at_once_and_then_ends():
    days, home = alone("2026-01-12T19:00", BATTERY)
    home.wish("boost", until="22:00")
    days.wait(120)
    battery = home.device("battery")
    assert (battery.mode, battery.words) == ("charge", "Charging now at 3 kW.")
    assert (battery.boost_until.hour, home.view().shortfalls) == (22, [])
    days.until("2026-01-12T22:05")
    battery = home.device("battery")
    assert (battery.level[21], battery.boost_until) == (pytest.approx(10, abs=0.01), None)
    assert battery.power_kw < 0


def test_the_inverters_mode_follows_the_plan():
    battery = {
        **BATTERY,
        "initial_kwh": 0,
        "never_export": True,
        "never_from_grid": True,
        "never_feed_car": True,
    }
    car = {**CAR, "arrive": "18:00", "depart": "20:00", "energy_kwh": 14.8}
    contract = {"tariff": {"c": 0.3}, "supply": {"export_price": 0.05}}
    days, home = alone("2026-01-12T09:00", battery, car, home={"pv_kwh": SUN_KWH}, **contract)
    said = {}
    for hour in (11, 15, 19):
        days.until(f"2026-01-12T{hour}:30")
        said[hour] = home.device("battery")
    assert (said[11].mode, said[11].words) == ("follow", "Storing your surplus solar power.")
    assert said[15].mode in ("follow", "discharge", "hold")
    assert said[19].mode != "follow"  # it would feed the car
    assert said[19].power_kw >= -0.6 - 1e-3


def test_a_comfort_band_a_boost_and_being_away():
    days, home = alone("2026-01-12T12:00", ROOM)

    def levels_after(wish, **fields):
        home.wish(wish, **fields)
        days.wait(10)
        return home.device("room").level

    assert min(levels_after("comfort", min_c=21, max_c=23)[14:]) == pytest.approx(21, abs=0.01)
    assert (home.device("room").min_c, home.device("room").max_c) == (21, 23)
    assert levels_after("boost", until="16:00")[15] >= 22.49
    levels_after("reset", what="boost")
    away = levels_after("away", until="2026-01-13T22:00")
    assert min(away) < 17 and away[45] >= 20.99
    assert (home.device("room").away_until.day, home.view().shortfalls) == (13, [])


@pytest.mark.parametrize(
    ("wish", "named"),
    [
        ({"wish": "reserve", "percent": 101}, "percent"),
        ({"wish": "reserve", "device": "room", "percent": 10}, "'battery'"),
        ({"wish": "comfort", "min_c": 68, "max_c": 72}, "5 to 35 °C"),
        ({"wish": "comfort", "min_c": 23}, "above max_c"),
        ({"wish": "comfort"}, "min_c, max_c or both"),
        ({"wish": "boost"}, "several"),
        ({"wish": "away"}, "until"),
        ({"wish": "reset", "what": "all"}, "what"),
    ],
)
def test_a_refused_control_changes_nothing(wish, named):
    _, home = alone("2026-01-12T19:00", BATTERY, ROOM)
    before = home.view()
    with pytest.raises(InputError, match=named):
        home.wish(**wish)
    assert home.view() == before


def test_a_cold_room_is_named_in_degrees():
    days, home = alone("2026-01-12T12:00", ROOM)
    home.report("room", "temperature_c", 16)
    days.wait(10)
    assert home.view().shortfalls == ["'room' will be about 2 °C too cold at worst"]


def test_a_tank_is_heated_against_legionella_once_a_week():
    days, home = alone("2026-01-12T12:00", TANK, replan_minutes=1440)
    hot_days = []
    for day in range(13, 23):
        days.until(f"2026-01-{day}T12:00")
        view = home.view()
        hot_days += [day] * (max(view.devices[0].level[:12]) >= 59.9)
        assert view.shortfalls == []
    assert hot_days == [14, 21]


@pytest.mark.parametrize("form", [{"min_kw": 1, "min_run_minutes": 60}, {"on_off": True}])
def test_a_heat_pump_is_off_or_at_its_least_power_for_its_least_time(form):
    days, home = alone("2026-01-12T18:00", {**ROOM, **form}, slot_minutes=30, replan_minutes=180)
    runs = runs_of(home, "room")
    least_kw = form.get("min_kw", 3)
    while days.now_s < oslo("2026-01-13T12:00"):
        days.wait(1500)
        room = home.device("room")
        assert (room.mode, room.power_kw) == ("off", 0) or (room.mode, room.power_kw > least_kw - 1e-3) == (
            "heat",
            True,
        )
    assert 1 <= len(runs) <= 6
    assert all(last_s - first_s >= 60 * form.get("min_run_minutes", 10) - 1 for first_s, last_s in runs[:-1])


def test_cooling_keeps_a_room_in_its_band():
    days, home = alone(
        "2026-07-12T12:00", {**ROOM, "cooling": True, "outdoor_c": 33, "min_c": 22, "max_c": 25}
    )
    days.until("2026-07-13T03:30")
    room = home.device("room")
    assert (room.mode, room.words[:11]) == ("cool", "Cooling now")
    assert 21.99 <= min(room.level) <= max(room.level) <= 25.01


def test_a_low_car_charges_at_once_to_its_least_level_and_then_waits():
    days, home = alone(
        "2026-01-12T18:30", {**CAR, "capacity_kwh": 45, "min_percent": 30, "target_percent": 60}
    )
    home.report("car", "plugged_in", True)
    home.report("car", "charge_percent", 10)
    days.until("2026-01-12T20:05")
    at_once_kwh = home.hardware.drawn_kwh["car"]
    assert 10 <= at_once_kwh <= 11  # to the end of the slot in which it gets there
    days.until("2026-01-13T00:30")
    assert home.hardware.drawn_kwh["car"] == at_once_kwh
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(25, abs=1e-3)


def test_each_device_says_what_it_does_next():
    days, home = alone("2026-01-12T19:00", CAR, WASH)
    car, wash = home.view().devices
    assert car.words == (
        "Charges from 01:00 tomorrow until 06:00, when power is cheaper, to be ready by 07:00 tomorrow."
    )
    days.until(wash.next_start.timestamp() + 60)
    assert home.device("wash").words.startswith("Running now at 2 kW, until ")
    home.report("car", "plugged_in", False)
    assert home.device("car").words == "Waiting to be plugged in."


@pytest.mark.parametrize(
    ("device", "name", "value", "most_kwh"),
    [(BATTERY, "charge_percent", 50, 5.5), ({**TANK, "legionella_c": None}, "temperature_c", 30, 9)],
)
def test_a_stores_stuck_sensor_does_not_keep_it_drawing(device, name, value, most_kwh):
    days, home = alone("2026-01-12T12:00", device)
    home.wish("boost", until="20:00")
    for _ in range(16):
        home.report(device["name"], name, value)
        days.wait(1800)
    assert 4 < home.hardware.drawn_kwh[device["name"]] < most_kwh
    assert "has not moved" in home.view().warnings[0]

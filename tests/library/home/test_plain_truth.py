"""Wishes do what they say and no more, and the home's sentences are true."""

import pytest

from peakshift.errors import InputError
from peakshift.home.records.words import about, end_from
from tests.helpers.virtual_days import BATTERY, CAR, OSLO, ROOM, WASH, Days, home_config_of, oslo


def alone(*devices, start="2026-01-12T19:10", **more):
    days = Days(start, {"fixed_kwh": 0.25, "devices": list(devices), **more})
    return days, days.homes[0]


@pytest.mark.parametrize("table", [CAR, WASH])
def test_a_repeated_skip_drops_one_job_which_is_named_and_can_come_back(table):
    days, home = alone(table)
    for _ in range(3):
        home.wish("skip")
    device = home.device(table["name"])
    assert (device.ready_by.day, [each.day for each in device.skipped]) == (14, [13])
    assert device.words.endswith("for 07:00 tomorrow is skipped.")
    home.wish("skip", ready_by="2026-01-15T07:00")
    assert [each.day for each in home.device(table["name"]).skipped] == [13, 15]
    with pytest.raises(InputError, match="is the deadline of no"):
        home.wish("skip", ready_by="09:00")
    home.wish("unskip")
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh[table["name"]] == pytest.approx(table.get("energy_kwh", 3))


def test_a_skip_during_a_run_drops_no_later_one():
    _, home = alone(WASH)
    home.wish("start")
    with pytest.raises(InputError, match="is running"):
        home.wish("skip")
    assert home.device("wash").ready_by.day == 14


def test_one_end_of_the_band_leaves_the_other_as_the_file_has_it():
    days, home = alone(ROOM | {"min_c": [16] * 12 + [19] * 36})
    home.wish("away", until="2026-01-15T00:00")
    home.wish("comfort", max_c=23)
    assert "fall to 10 °C" in home.device("room").overridden["min_c"]
    home.wish("reset", what="away")
    room = home.device("room")
    assert (room.min_c, room.max_c, list(room.overridden)) == (19, 23, ["max_c"])
    days.until("2026-01-13T01:00")
    assert home.device("room").min_c == 16


def test_a_deadline_that_an_appliance_cannot_meet_is_a_shortfall_at_once_and_stays_one():
    days, home = alone(WASH, start="2026-01-12T20:10")
    home.wish("run", ready_by="21:00")
    for _ in range(2):
        view = home.view()
        words = ["'wash' will not be done by 21:00 on Monday: there is too little time"]
        assert view.shortfalls == view.devices[0].shortfalls == words
        assert view.devices[0].shortfall_kwh == pytest.approx(2 * 40.75 / 60, abs=0.05)
        assert "to be ready" not in view.devices[0].words
        days.wait(120)


@pytest.mark.parametrize(
    ("wish", "held_kwh"), [({"wish": "boost"}, 10), ({"wish": "reserve", "percent": 90, "until": "21:10"}, 9)]
)
def test_a_batterys_wish_is_planned_only_for_as_long_as_it_holds(wish, held_kwh):
    days, home = alone(BATTERY | {"min_kwh": 1})
    home.wish(**wish)
    days.wait(45)
    battery = home.device("battery")
    assert battery.level[42] >= held_kwh - 1e-3  # at 21:30
    assert 1 - 1e-6 <= min(battery.level[43:]) < 2
    assert battery.level[-1] == pytest.approx(5, abs=0.01)
    assert "until 21:10" in battery.overridden["min_kwh"]


@pytest.mark.parametrize(
    ("home", "named"),
    [
        (
            {"devices": [WASH | {"power_kw": 800}]},
            "power_kw: is 800 kW, which looks like watts. Fix: write 0.8 ",
        ),
        ({"devices": [WASH | {"minutes": 2}]}, "minutes: is 2 minutes, which is unlikely"),
        ({"devices": [BATTERY | {"capacity_kwh": 13500}]}, "which looks like Wh. Fix: write 13.5 "),
        ({"devices": [CAR | {"energy_kwh": 20000}]}, "energy_kwh: is 20000 kWh"),
        ({"devices": [CAR | {"capacity_kwh": 60, "target_percent": 0.8}]}, "give 10 to 100 %"),
        ({"devices": [ROOM | {"loss_kw_per_c": 150}]}, "write 0.15 if that was in W per °C"),
        ({"devices": [ROOM | {"min_c": 50, "max_c": 70, "capacity_kwh_per_c": 200}]}, "capacity_kwh_per_c"),
        ({"pv_kwh": 7400 / 48}, "pv_kwh: is 7400 kWh a day"),
        ({"fixed_kwh": 250}, "fixed_kwh: is 12000 kWh a day"),
        ({"fixed_kwh": 0.2, "import_limit_kw": 5750}, "write 5.75 "),
        (
            {
                "weather": {
                    "source": "open-meteo",
                    "latitude": 1,
                    "longitude": 2,
                    "panels": [{"peak_kw": 800}],
                }
            },
            "peak_kw: is 800 kW",
        ),
    ],
)
def test_a_slip_of_the_unit_is_found_unless_it_is_meant(home, named):
    (error,) = home_config_of(home).unlikely_values("home")
    assert named in str(error)
    meant = (
        {"devices": [home["devices"][0] | {"large": True}]} if "devices" in home else home | {"large": True}
    )
    assert not home_config_of(meant).unlikely_values("home")


def test_wishes_and_readings_keep_to_the_same_ranges():
    _, home = alone(
        CAR, CAR | {"name": "van", "capacity_kwh": 60}, CAR | {"name": "bus", "large": True}, ROOM
    )
    for device, energy_kwh, named in (
        ("car", 20000, "write 20 "),
        ("car", 800, "Wh"),
        ("van", 135, "only 60"),
    ):
        with pytest.raises(InputError, match=named):
            home.wish("charge", device=device, energy_kwh=energy_kwh)
    with pytest.raises(InputError, match="looks like Wh"):
        home.report("car", "needed_kwh", 7400)
    with pytest.raises(InputError, match="give 5 to 35 °C"):
        home.wish("comfort", max_c=72)
    home.wish("charge", device="bus", energy_kwh=400)
    assert home.device("bus").energy_kwh == 400


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("13T22:00", "14T00:00", "until midnight"),
        ("13T22:00", "13T23:30", "until 23:30"),
        ("13T22:00", "14T02:00", "until 02:00 on Wednesday"),
        ("12T22:00", "13T02:00", "until 02:00 tomorrow"),
        ("11T22:00", "12T13:00", "until 13:00"),
        ("12T12:33:05", "12T12:33:50", "for less than a minute"),
    ],
)
def test_a_runs_end_is_told_from_today(start, end, words):
    assert end_from(*(oslo(f"2026-01-{each}") for each in ("12T12:00", start, end)), OSLO) == words


@pytest.mark.parametrize(("load", "is_solar"), [("fixed_kwh", False), ("pv_kwh", True)])
def test_only_panels_give_solar_power(load, is_solar):
    midday = [(1.5 if is_solar else -1.5) * (24 <= slot < 28) for slot in range(48)]
    tariff = {"a": 0.01, "b": 1, "c": 0.2}
    wash = WASH | {"earliest": "08:00", "latest": "18:00"}
    (home,) = Days("2026-01-12T08:00", {load: midday, "devices": [wash]}, tariff=tariff).homes
    words = home.device("wash").words
    assert words.startswith("Runs from 12:") and ("solar" in words) is is_solar


@pytest.mark.parametrize(
    ("table", "key", "wrong", "right"),
    [
        (CAR | {"capacity_kwh": 40}, "energy_kwh", 80, 45),
        (CAR | {"capacity_kwh": 40}, "min_percent", 0.2, 20),
        (BATTERY, "initial_kwh", 50, 10),
        (BATTERY, "wear_per_kwh", 8, 0.08),
        (ROOM, "loss_kw_per_c", 0.00015, 0.015),
    ],
)
def test_a_value_that_is_at_odds_with_the_others_or_with_the_currency_is_unlikely(table, key, wrong, right):
    def faults(fields):
        return home_config_of({"devices": [table | fields]}, currency="EUR").unlikely_values("home")

    (fault,) = faults({key: wrong})
    assert f"{key}: is {wrong:g}" in str(fault)
    assert faults({key: right}) == faults({key: wrong, "large": True}) == []


def test_a_deadline_within_the_present_run_does_not_order_a_second():
    days, home = alone(WASH, start="2026-01-12T20:10")
    home.wish("start")
    with pytest.raises(InputError, match="before the end of the present run, at 21:40"):
        home.wish("run", ready_by="21:00")
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["wash"] == pytest.approx(3, abs=0.01)


def test_wishes_in_quick_succession_leave_a_sentence_on_what_really_comes_next():
    days, home = alone(ROOM, start="2026-01-12T20:10")
    for wish in ("boost", "reset", "boost"):
        home.wish(wish)
        days.wait(10)
    words = home.device("room").words
    assert words.startswith("Heats from 20:12 until") and "cheaper" not in words


@pytest.mark.parametrize(
    ("amount", "words"), [(1e-7, "0.01"), (0.034, "0.03"), (0.42, "0.4"), (0.96, "1"), (12.4, "12")]
)
def test_a_small_amount_is_a_number_like_any_other(amount, words):
    assert about(amount, "kW") == f"about {words} kW"

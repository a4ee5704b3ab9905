"""Setpoints stand beside the plan, say why they differ from it, and are what the ledger books."""

import pytest

from peakshift.home.inputs.readings import DeviceReading
from peakshift.home.records.schedule import energy_kwh, power_kw, within
from tests.helpers.virtual_days import BATTERY, ROOM, WASH, Days
from tests.library.home.test_steering import CHARGER, meter, street


def trimmed_home():
    """Its car is planned at 4 kW or so, and other load leaves it 1.75."""
    days = Days("2026-01-12T19:00", {"fixed_kwh": 0.375, "import_limit_kw": 5.75, "devices": [CHARGER]})
    (home,) = days.homes
    home.wish("charge", energy_kwh=12, ready_by="22:00")
    days.wait(120)
    home.step()
    plan = within(ledger_of(home).schedule("car"), days.now_s)
    home.report(None, "meter_kw", home.core.setpoints["car"].power_kw + 4.0)
    return days, home, plan


def ledger_of(home):
    return home.core.household.state.ledger


def test_a_trim_leaves_the_plan_alone_and_is_booked_as_it_passes():
    days, home, plan = trimmed_home()
    first_s, setpoint = days.now_s, home.core.setpoints["car"]
    assert (setpoint.power_kw, setpoint.reason) == (pytest.approx(1.75), "home_limit")
    assert first_s < setpoint.valid_until_s <= first_s + 1800
    assert within(ledger_of(home).schedule("car"), first_s) == plan and plan[0].power_kw > 3.5
    assert (home.device("car").power_kw, home.device("car").reason) == (setpoint.power_kw, "home_limit")
    days.wait(300)
    home.step()
    schedule = ledger_of(home).schedule("car")
    assert energy_kwh(schedule, first_s, days.now_s) == pytest.approx(1.75 * 300 / 3600)
    assert power_kw(schedule, days.now_s) == plan[0].power_kw


def test_a_quick_restart_books_the_setpoint_and_not_the_plan():
    days, home, _ = trimmed_home()
    first_s = days.now_s
    home.stop()
    days.wait(60)
    home.start()
    assert energy_kwh(ledger_of(home).schedule("car"), first_s, days.now_s) == pytest.approx(1.75 / 60)
    assert ledger_of(home).jobs[0].done_kwh == pytest.approx(
        energy_kwh(ledger_of(home).schedule("car"), 0, days.now_s)
    )


def test_the_reason_names_the_limit_that_binds():
    days = street(2, limit_kw=20, fallback_kw=3, meter_reader="home-0")
    home = days.homes[1]
    meter(days, 1, 90)
    home.wish("charge", energy_kwh=50, ready_by="06:00")
    meter(days, 1, 120)
    assert home.core.setpoints["car"].reason == "spare_capacity"
    meter(days, 18, 5)
    assert (home.core.setpoints["car"].reason, home.core.setpoints["car"].overload) == ("street_limit", True)
    days.wait(420)
    assert (home.core.setpoints["car"].reason, home.core.setpoints["car"].overload) == ("fallback", False)


@pytest.mark.parametrize(
    ("supply", "expected_kw"),
    [
        ({}, {"room": 3, "car": 3, "wash": 2, "battery": 0}),
        ({"limit_kw": 30, "fallback_kw": 5}, {"room": 3, "car": 2, "wash": 0, "battery": 0}),
    ],
)
def test_fallbacks_keep_both_the_streets_and_the_homes_limit(supply, expected_kw):
    table = {"import_limit_kw": 8, "devices": [CHARGER, WASH, BATTERY, ROOM]}
    (home,) = Days("2026-01-12T19:00", table, supply=supply).homes
    assert {name: each.fallback_kw for name, each in home.core.setpoints.items()} == expected_kw


@pytest.mark.parametrize(("other_kw", "expected_kw"), [(0.5, 4), (6, 2), (7.5, 0)])
def test_a_cars_fallback_fits_beside_the_load_that_its_home_expects(other_kw, expected_kw):
    car = CHARGER | {"min_kw": 1.4}
    table = {"import_limit_kw": 8, "fixed_kwh": other_kw / 2, "devices": [car]}
    (home,) = Days("2026-01-12T19:00", table).homes
    assert home.core.setpoints["car"].fallback_kw == pytest.approx(expected_kw, abs=0.2)


@pytest.mark.parametrize("name", ["meter_kw", "load_kw"])
def test_a_cars_fallback_fits_beside_the_highest_load_that_lasted(name):
    days = Days("2026-01-12T19:00", {"import_limit_kw": 8, "devices": [CHARGER]})
    (home,) = days.homes

    def fallback_after(load_kw, duration_s):
        for _ in range(duration_s // 10):
            home.report(None, name, load_kw)
            days.wait(10)
        return home.core.setpoints["car"].fallback_kw

    assert fallback_after(0.5, 300) == fallback_after(7, 20) == fallback_after(0.5, 60) == 4
    assert fallback_after(6, 120) == fallback_after(0.5, 600) == 2
    home.stop()
    home.start()
    assert fallback_after(0.5, 10) == 2
    home.stop()
    days.wait(16 * 86400)
    home.start()
    assert fallback_after(0.5, 120) == 4


def test_a_reading_for_a_device_that_has_since_gone_is_dropped():
    (home,) = Days("2026-01-12T19:00", {"devices": [BATTERY]}).homes
    for name in ("car", "battery"):
        home.core.report(DeviceReading(name, "plugged_in", True), home.agent.moment)
    assert home.view().readings == []

"""What a home learns of its load and its solar output, and what it then expects."""

from datetime import UTC, datetime

import numpy as np
import pytest

from peakshift.clock.trust import Moment
from peakshift.errors import InputError
from peakshift.forecast import LoadHistory
from peakshift.home.household import Household
from peakshift.home.inputs.readings import HomeReading
from peakshift.home.views.history import export
from tests.helpers.virtual_days import CAR, Days, home_config_of, oslo

SUN_KW = [0] * 9 + [4] * 6 + [0] * 9


def alone(start, **home):
    days = Days(start, {"fixed_kwh": 0.3, **home}, slot_minutes=60, replan_minutes=720)
    return days, days.homes[0]


def hourly(days, count):
    """Yields the hour of the day, at the start of each."""
    first_s = (days.now_s // 3600 + 1) * 3600
    for hour in range(count):
        days.until(first_s + hour * 3600)
        yield round((days.now_s - oslo("2026-01-12T00:00")) / 3600) % 24


def test_export_is_in_the_history_and_the_forecast():
    days, home = alone("2026-01-11T23:30")
    for hour in hourly(days, 73):
        home.report(None, "meter_kw", 0.5 - SUN_KW[hour])
    days.wait(60)
    last_day = b"".join(export("bills", home.history)).splitlines()[-1].split(b",")
    assert [float(cell) for cell in last_day[2:4]] == pytest.approx([9, 21], abs=0.01)
    tomorrow = np.array(home.view().other_kwh[24:])
    assert tomorrow.sum() == pytest.approx(9 - 21, abs=0.1)
    assert tomorrow[11] == pytest.approx(-3.5, abs=0.05)


def test_a_solar_sensor_parts_the_load_from_the_sun():
    days, home = alone("2026-01-11T23:30")
    for hour in hourly(days, 49):
        home.report(None, "meter_kw", 0.5 - SUN_KW[hour])
        if hour == 0 or SUN_KW[hour] or SUN_KW[hour - 1]:  # it is silent at night
            home.report(None, "solar_kw", SUN_KW[hour])
    days.wait(60)
    assert home.home.pv_kwh[24:] == pytest.approx(SUN_KW, abs=0.01)
    assert home.home.fixed_kwh == pytest.approx([0.5] * 48, abs=0.01)
    assert home.view().warnings == []
    with pytest.raises(InputError, match="positive"):
        home.report(None, "solar_kw", -3)


def test_a_car_that_draws_less_than_it_is_told_is_not_sunshine():
    days, home = alone("2026-01-11T23:30", devices=[CAR])
    for _ in hourly(days, 37):
        home.report(None, "meter_kw", 0.5)
    assert home.home.pv_kwh is None


def test_the_latest_readings_hold_for_this_slot_and_fade():
    week = datetime.fromtimestamp(oslo("2026-01-05T00:00"), UTC)
    load, solar = (LoadHistory(week, 60, np.array(day * 7, float)) for day in ([0.5] * 24, SUN_KW))
    household = Household(home_config_of({}, slot_minutes=60).with_history(load, solar))
    household.pass_time(Moment(oslo("2026-01-12T10:00:10"), 0))
    household.sense(HomeReading("solar_kw", 1.0))
    household.sense(HomeReading("meter_kw", 1.5))
    home = household.make_offer(60).home
    assert (home.fixed_kwh[10], home.pv_kwh[10]) == pytest.approx((2.5, 1))
    assert 2.5 > home.fixed_kwh[11] > home.fixed_kwh[12] > 0.5
    assert 1 < home.pv_kwh[11] < home.pv_kwh[12] < 4
    assert (home.fixed_kwh[35], home.pv_kwh[35], home.pv_kwh[20]) == pytest.approx((0.5, 4, 0), abs=0.01)


def test_a_car_with_no_routine_charges_for_a_departure_beyond_the_horizon():
    days, home = alone("2026-01-12T17:00", devices=[{"kind": "ev", "name": "car", "max_kw": 7.4}])
    home.report("car", "plugged_in", False)
    assert (home.view().runs, home.view().warnings) == ([], [])
    home.report("car", "plugged_in", True)
    home.wish("charge", energy_kwh=50, ready_by="2026-01-15T09:58")
    days.until("2026-01-15T09:58")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(50, abs=1e-3)
    days.wait(86400)
    assert home.hardware.drawn_kwh["car"] == pytest.approx(50, abs=1e-3)

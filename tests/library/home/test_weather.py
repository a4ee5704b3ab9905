"""A forecast that is sent to the home, and what the home makes of it."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from peakshift.errors import InputError
from tests.helpers.virtual_days import OSLO, ROOM, Days, home_config_of, oslo
from tests.library.home.test_controls import TANK
from tests.library.home.test_learning import SUN_KW, alone, hourly


def rows(day, values, time="time", value="value"):
    start = datetime.fromisoformat(day).replace(tzinfo=OSLO)
    return [
        {time: (start + timedelta(hours=hour)).isoformat(), value: each} for hour, each in enumerate(values)
    ]


def test_a_forecast_stands_where_it_is_known_and_the_history_elsewhere():
    days, home = alone("2026-01-12T00:10", pv_kwh=[kw / 4 for kw in SUN_KW])
    home.report(None, "solar_forecast", rows("2026-01-12", [1000 * kw for kw in SUN_KW]), unit="W")
    days.wait(10)
    home.stop()
    home.start()
    days.wait(10)
    assert home.view().solar_kwh == pytest.approx(SUN_KW + [kw / 4 for kw in SUN_KW])
    assert home.view().warnings == []


def test_the_forecast_is_corrected_by_what_the_panels_gave():
    days, home = alone("2026-01-11T23:30")
    home.report(None, "solar_forecast", rows("2026-01-12", SUN_KW * 6))
    for hour in hourly(days, 4 * 24 + 1):
        home.report(None, "solar_kw", SUN_KW[hour] * (0.25 if hour == 9 else 0.75))  # shade in the morning
    days.wait(60)
    tomorrow_kwh = home.view().solar_kwh[24:]
    assert tomorrow_kwh[12] == pytest.approx(3, abs=0.1)
    assert tomorrow_kwh[9] == pytest.approx(1, abs=0.4)


def test_with_only_a_meter_the_net_load_is_right_though_the_forecast_is_not():
    days, home = alone("2026-01-11T23:30")
    home.report(None, "solar_forecast", rows("2026-01-12", [1.5 * kw for kw in SUN_KW] * 5))
    for hour in hourly(days, 3 * 24 + 1):
        home.report(None, "meter_kw", 0.5 - SUN_KW[hour])
    days.wait(60)
    assert sum(home.view().other_kwh[24:]) == pytest.approx(12 - 24, abs=0.5)


@pytest.mark.parametrize("band", [{}, {"min_c": 40, "max_c": 48}])
def test_a_cold_night_is_planned_for_in_the_room_and_not_in_the_tank(band):
    days = Days("2026-01-12T12:00", {"devices": [ROOM, TANK | band]}, slot_minutes=60)
    home = days.homes[0]
    before_kwh = sum(home.device("room").plan_kwh)
    forecast = rows("2026-01-12", [2] * 20 + [-12] * 17, "datetime", "temperature")
    home.report(None, "outdoor_forecast", forecast)
    days.wait(10)
    room, tank = home.home.devices
    assert room.outdoor_c[[14, 19, 25, 40]] == pytest.approx([2, -5, -12, 2])
    assert np.all(tank.outdoor_c == 18)
    assert sum(home.device("room").plan_kwh) > before_kwh + 8


def test_only_a_notable_change_causes_a_new_plan():
    days, home = alone("2026-01-12T00:10")
    orders = []
    for factor in (1, 1.05, 0.5):
        home.report(None, "solar_forecast", rows("2026-01-12", [factor * kw for kw in SUN_KW * 2]))
        days.wait(10)
        orders.append(home.orders)
    assert orders == [2, 2, 3]


@pytest.mark.parametrize(
    ("value", "named"),
    [
        (3.2, "timestamped series"),
        ([1, 2], "table"),
        ({"noon": 1, "2026-01-12T13:00": 1}, "ISO time"),
        ({"2026-01-12T12:00": 3200, "2026-01-12T13:00": 1}, "'W' or 'kW'"),
        ({"2026-01-12T12:00": -3, "2026-01-12T13:00": 1}, "positive"),
        ({"2026-01-12T12:00": "sunny", "2026-01-12T13:00": 1}, "a number"),
        ({"2026-01-02T12:00": 3, "2026-01-02T13:00": 1}, "current forecast"),
        ([{"time": "2026-01-12T12:00", "kw": 1}] * 2, "value: is missing"),
        ([{"time": "2026-01-12T12:00", "value": kw} for kw in (1, 2)], "repeats a time"),
    ],
)
def test_a_bad_forecast_is_refused_whole(value, named):
    _, home = alone("2026-01-12T00:10")
    with pytest.raises(InputError, match=named):
        home.report(None, "solar_forecast", value)
    assert home.core.household.state.usage.forecast_solar_kw == {}


PLACE = {"source": "open-meteo", "latitude": 59.91234, "longitude": 10.75}


@pytest.mark.parametrize(
    ("weather", "named"),
    [
        ({**PLACE, "source": "openmeteo"}, "'open-meteo'"),
        ({**PLACE, "latitude": 599}, "latitude"),
        ({**PLACE, "source": "forecast.solar"}, "panels"),
        ({**PLACE, "panels": [{"peak_kw": 6, "facing": -90}]}, "facing"),
        ({**PLACE, "url": "example.org"}, "url"),
    ],
)
def test_bad_settings_name_the_field(weather, named):
    with pytest.raises(InputError, match=named):
        home_config_of({"weather": weather})


@pytest.mark.parametrize(("facing", "azimuth"), [("east", -90), (270, 90), ("south", 0), (0, -180)])
def test_a_compass_direction_is_sent_as_the_services_count_it(facing, azimuth):
    source = home_config_of({"weather": {**PLACE, "panels": [{"peak_kw": 6, "facing": facing}]}}).weather
    (url,) = source.requests(2)
    assert url.endswith(f"&tilt=30&azimuth={azimuth}") and "latitude=59.91&" in url


def stated_sun(month, date, **community):
    home_config = home_config_of({"pv_kwh": SUN_KW, "pv_month": month}, slot_minutes=60, **community)
    return home_config.on(home_config.calendar.grid_at(oslo(f"{date}T12:00"))).pv_kwh[:24]


@pytest.mark.parametrize(
    ("zone", "least", "most"),
    [
        ("Europe/Oslo", 0.05, 0.15),
        ("Europe/London", 0.2, 0.35),
        ("Asia/Singapore", 0.9, 1.1),
        ("Australia/Sydney", 1.3, 1.9),
        ("UTC", 1, 1),
    ],
)
def test_junes_sun_is_not_expected_in_december(zone, least, most):
    assert stated_sun(6, "2026-06-02", timezone=zone).tolist() == SUN_KW
    assert least <= stated_sun(6, "2026-12-10", timezone=zone).sum() / sum(SUN_KW) <= most


@pytest.mark.parametrize(
    ("alias", "city"),
    [
        ("US/Eastern", "America/New_York"),
        ("Europe/Kiev", "Europe/Kyiv"),
        ("NZ", "Pacific/Auckland"),
        ("Iceland", "Atlantic/Reykjavik"),
    ],
)
def test_an_alias_of_a_time_zone_has_its_citys_seasons(alias, city):
    found, wanted = (stated_sun(6, "2026-12-10", timezone=zone).tolist() for zone in (alias, city))
    assert found == wanted != SUN_KW


def test_a_winters_day_is_shorter_and_has_no_summer_time():
    winter_kwh = stated_sun(6, "2026-12-10")
    assert (winter_kwh > 0).sum() < sum(kw > 0 for kw in SUN_KW) / 2
    middles = [(kwh * range(24)).sum() / kwh.sum() for kwh in (stated_sun(6, "2026-06-10"), winter_kwh)]
    assert middles[0] - middles[1] == pytest.approx(1, abs=0.1)


def test_the_polar_night_gives_no_endless_summer():
    assert stated_sun(12, "2026-06-10", timezone="Arctic/Longyearbyen").sum() <= 20 * sum(SUN_KW) + 1e-9
    with pytest.raises(InputError, match="pv_month"):
        stated_sun(13, "2026-06-10")

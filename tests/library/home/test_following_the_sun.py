"""Cars take what the billed meter would export, and let go when the sun does."""

import pytest

from peakshift.negotiation.machine import Timing
from tests.helpers.virtual_days import BATTERY, Days

CAR = {"kind": "ev", "name": "car", "max_kw": 7.4, "phases": 1}
DEAR_BY_DAY = {"c": 0.3, "periods": [{"from": "23:00", "to": "06:00", "c": 0.15}]}


def street(*homes, meter="own", ready_by="07:00", export_price=0.05):
    supply = {"export_price": export_price, "meter": meter} | (
        {"meter_reader": "home-0"} if meter == "shared" else {}
    )
    tables = [{"fixed_kwh": 0} | home for home in homes]
    days = Days(
        "2026-06-01T11:00", *tables, tariff=DEAR_BY_DAY, slot_minutes=60, supply=supply, timing=Timing()
    )
    days.meter = meter
    for home in days.homes:
        for device in home.home_config.pattern.devices:
            if device.kind == "ev":
                home.wish("charge", device=device.name, energy_kwh=15, ready_by=ready_by)
    shine(days, 0, 100)
    return days


def shine(days, sun_kw, seconds):
    """Returns the cars' power at each reading."""
    cars_kw = []
    for _ in range(seconds // 10):
        powers_kw = [each for home in days.homes for each in home.hardware.power_kw.items()]
        name = "street_kw" if days.meter == "shared" else "meter_kw"
        days.homes[0].report(None, name, sum(kw for _, kw in powers_kw) - sun_kw)
        days.wait(10)
        cars_kw.append(sum(kw for name, kw in powers_kw if name != "battery"))
    return cars_kw


@pytest.mark.parametrize("meter", ["own", "shared"])
def test_a_car_follows_the_sun_and_rides_out_a_cloud(meter):
    days = street({"devices": [CAR]}, meter=meter)
    assert max(shine(days, 5, 20) + shine(days, 0, 60)) == 0
    assert shine(days, 6.3, 90)[-1] == pytest.approx(6.21)
    assert days.homes[0].core.setpoints["car"].reason == "self_consumption"
    assert min(shine(days, 0.5, 60) + shine(days, 6.3, 90)) == pytest.approx(1.38)
    assert shine(days, 2.8, 60)[-1] == pytest.approx(2.76)
    assert shine(days, 0, 130)[-1] == 0


def test_nothing_is_taken_that_would_earn_more_than_the_night_costs():
    assert max(shine(street({"devices": [CAR]}, export_price=0.2), 6.3, 120)) == 0


def test_a_plan_that_counted_on_the_sun_lets_go_with_it():
    days = street({"devices": [CAR], "pv_kwh": [0] * 11 + [4] * 3 + [0] * 10})
    assert shine(days, 4, 200)[-1] == pytest.approx(4, abs=0.25)
    assert shine(days, 2, 60)[-1] == pytest.approx(1.84)
    assert shine(days, 0, 130)[-1] == 0


@pytest.mark.parametrize("meter", ["own", "shared"])
def test_cars_and_a_battery_do_not_count_the_same_surplus(meter):
    devices = [CAR, CAR | {"name": "van"}, BATTERY]
    homes = [{"devices": devices}] if meter == "own" else [{"devices": [each]} for each in devices]
    days = street(*homes, meter=meter)
    cars_kw = shine(days, 12, 300)
    total_kw = sum(sum(home.hardware.power_kw.values()) for home in days.homes)
    assert 9 - 0.25 <= cars_kw[-1] <= max(cars_kw) <= 12 and total_kw == pytest.approx(12, abs=0.25)
    assert shine(days, 0, 200)[-1] == 0

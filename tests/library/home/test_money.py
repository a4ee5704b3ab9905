"""With a contract, what the owner sees is money, and never the signal that the homes agree on."""

import csv
import io

import numpy as np
import pytest

from peakshift.home.views.history import export
from tests.helpers.virtual_days import CAR, Days

NIGHT_RATE = {"c": 0.3, "periods": [{"from": "01:00", "to": "04:00", "c": 0.1}]}
SUN_KWH = [0] * 10 + [3] * 4 + [0] * 10
HOURLY = {"slot_minutes": 60, "replan_minutes": 720}


def rows(kind, days):
    return list(csv.DictReader(io.StringIO(b"".join(export(kind, days)).decode("utf-8-sig"))))


def test_a_binding_limit_raises_the_signal_and_no_bill():
    driver = {"fixed_kwh": 0.5, "devices": [CAR]}
    days = Days("2026-01-12T00:00", driver, driver, tariff=NIGHT_RATE, supply={"limit_kw": 8}, **HOURLY)
    home = days.homes[0]
    view = home.view()
    rate = np.array(([0.3] + [0.1] * 3 + [0.3] * 20) * 2)
    assert home.machine.agreement.price[2] > 0.2
    assert (view.money, view.price, view.market_price) == ("contract", rate.tolist(), rate.tolist())
    assert view.bill == pytest.approx(rate @ view.plan_kwh)
    assert view.saving == pytest.approx(rate @ home.home.baseline().net_kwh - view.bill, abs=0.01)
    assert view.street_limit_kw == [8] * 48
    assert view.street_kwh == pytest.approx(np.add(view.plan_kwh, days.homes[1].view().plan_kwh), abs=1e-3)


def test_energy_that_a_car_goes_without_is_no_saving():
    home = {"devices": [CAR]}
    view = (
        Days("2026-01-12T00:00", home, tariff={"c": 0.3}, supply={"limit_kw": 0.5}, **HOURLY).homes[0].view()
    )
    assert view.devices[0].shortfall_kwh > 1
    assert view.saving == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("meter", "earned"), [("own", 2.5 * 0.05), ("shared", 1 * 0.175 + 1.5 * 0.05)])
def test_export_earns_its_own_price_in_the_view_and_the_history(meter, earned):
    homes = {"fixed_kwh": 0.5, "pv_kwh": SUN_KWH}, {"fixed_kwh": 1}
    supply = {"export_price": 0.05, "meter": meter}
    days = Days("2026-01-12T00:00", *homes, tariff={"c": 0.3}, supply=supply, **HOURLY)
    home = days.homes[0]
    view = home.view()
    assert (view.solar_kwh, view.export_price) == (SUN_KWH * 2, [0.05] * 48)
    assert view.cost[11] == pytest.approx(-earned)
    days.until("2026-01-13T00:05")
    (day,) = rows("bills", home.history)
    assert (day["money"], float(day["bill"])) == ("contract", pytest.approx(20 * 0.5 * 0.3 - 4 * earned))
    assert sum(float(row["cost"]) for row in rows("plans", home.history)) == pytest.approx(float(day["bill"]))


def test_the_homes_parts_of_the_peak_charge_add_up():
    supply = {"peak_price": 5, "peak_paid_kw": 1}
    days = Days(
        "2026-01-12T00:00", {"fixed_kwh": 1}, {"fixed_kwh": 3}, tariff={"c": 0.3}, supply=supply, **HOURLY
    )
    views = [home.view() for home in days.homes]
    assert [view.peak_charge for view in views] == pytest.approx([3.75, 11.25])
    assert views[0].bill == pytest.approx(48 * 0.3 + 3.75)


def test_without_a_contract_the_view_says_that_the_price_is_the_agreed_one():
    view = Days("2026-01-12T00:00", {"fixed_kwh": 1}, **HOURLY).homes[0].view()
    assert (view.money, view.street_limit_kw, view.market_price[0]) == ("agreed price", [], 0.2)
    assert view.price[0] == pytest.approx(0.21)

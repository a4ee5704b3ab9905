"""The live loop through the agent's core, in virtual time."""

import pytest

from peakshift.errors import InputError
from tests.helpers.virtual_days import BATTERY, CAR, WASH, Days, oslo

FLAT = {"c": 0.2}
CHARGER = {"kind": "ev", "name": "car", "max_kw": 7.4, "min_kw": 1.4}


def street(homes, start="2026-01-12T19:00", devices=(CHARGER,), **supply):
    tables = [{"fixed_kwh": 0.2, "devices": list(devices)} for _ in range(homes)]
    return Days(start, *tables, tariff=FLAT, supply=supply)


def drawn_kw(days):
    return [home.hardware.power_kw.get("car", 0.0) for home in days.homes]


def meter(days, other_kw, seconds):
    """The first home reads the street's meter every five seconds. Returns what that showed."""
    shown_kw = []
    for _ in range(seconds // 5):
        shown_kw.append(other_kw + sum(drawn_kw(days)))
        days.homes[0].agent.read_street("street_kw", shown_kw[-1])
        days.wait(5)
    return shown_kw


def test_a_late_replan_spreads_its_power():
    days = Days("2026-01-12T19:25", {"devices": [{**CHARGER, "min_kw": 0}]})
    days.homes[0].wish("charge", energy_kwh=4, ready_by="23:26")
    days.wait(120)
    assert drawn_kw(days) == [pytest.approx(1, abs=0.25)]


def test_a_home_over_its_own_limit_is_trimmed_at_once_and_makes_up_for_it():
    days = Days("2026-01-12T19:00", {"fixed_kwh": 0.375, "import_limit_kw": 5.75, "devices": [CHARGER]})
    (home,) = days.homes
    home.wish("charge", energy_kwh=12, ready_by="22:00")
    days.wait(120)
    before_kw = drawn_kw(days)[0]
    assert before_kw > 3.5
    home.report(None, "meter_kw", before_kw + 4.0)
    assert drawn_kw(days) == [pytest.approx(1.75)]
    days.wait(5)
    home.report(None, "meter_kw", before_kw + 4.0)  # a meter that is late must not trim it twice
    days.wait(3)
    home.report(None, "meter_kw", 5.75)
    days.wait(600)
    assert drawn_kw(days)[0] <= 1.75 + 1e-6
    home.report(None, "meter_kw", drawn_kw(days)[0] + 0.75)
    days.until("2026-01-12T22:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(12, abs=0.01)


def test_a_home_that_cannot_get_under_its_limit_is_told():
    days = Days("2026-01-12T19:00", {"import_limit_kw": 5.75, "devices": [CHARGER]})
    days.homes[0].report(None, "meter_kw", 9.5)
    assert any("more than its own limit" in warning for warning in days.homes[0].view().warnings)


def test_the_least_urgent_gives_way_most_and_the_street_does_not_swing():
    days = street(3, limit_kw=25, meter_reader="home-0")
    meter(days, 1, 90)
    for home, (energy_kwh, deadline) in zip(
        days.homes, [(14, "21:00"), (50, "06:00"), (50, "06:00")], strict=True
    ):
        home.wish("charge", energy_kwh=energy_kwh, ready_by=deadline)
    meter(days, 1, 120)
    before_kw = drawn_kw(days)
    assert min(before_kw) > 3
    shown_kw = meter(days, 30 - sum(before_kw), 240)
    assert shown_kw[0] == pytest.approx(30) and max(shown_kw[8:]) <= 25 and min(shown_kw[-10:]) > 23.5
    kept = [now_kw / was_kw for now_kw, was_kw in zip(drawn_kw(days), before_kw, strict=True)]
    assert kept[0] == 1 and sum(kept[1:]) < 1.5
    assert {home.view().limit.state for home in days.homes} == {"guarded"}


def test_unseen_homes_take_turns_within_the_fallback_power():
    days = street(6, limit_kw=20, fallback_kw=3, meter_reader="home-0")
    for home in days.homes:
        home.wish("charge", energy_kwh=15, ready_by="07:00")
    days.network.partition(["home-0", "home-1"], [home.id for home in days.homes[2:]])
    for _ in range(150):
        days.wait(61)
        assert sum(drawn_kw(days)) <= 3 + 1e-6
    assert all(home.hardware.drawn_kwh["car"] > 0.1 for home in days.homes)
    view = days.homes[3].view()
    assert (view.limit.state, view.devices[0].fallback_kw) == ("fallback", 0)
    assert view.limit.words in view.warnings


def test_an_appliance_waits_for_the_street_but_not_past_its_deadline():
    days = street(3, "2026-01-12T19:50", [{**WASH, "latest": "23:00"}], limit_kw=9, meter_reader="home-0")
    days.until("2026-01-12T23:00")
    assert days.homes[1].hardware.starts["wash"] == [pytest.approx(oslo("2026-01-12T21:30"), abs=1)]


def test_a_mistaken_street_reading_is_refused_with_its_fix():
    reader, other = street(2, limit_kw=22, meter_reader="home-0").homes
    for home, name, value, said in [
        (reader, "street_kw", 800, "'W' or 'kW'"),
        (reader, "street_kw", -800, "'W' or 'kW'"),
        (reader, "street_kw", "3,1", "decimal point"),
        (reader, "street_w", 3, "'street_kw'"),
        (other, "street_kw", 3, "send it to home 'home-0'"),
    ]:
        with pytest.raises(InputError, match=said):
            home.report(None, name, value)
    reader.report(None, "street_kw", 60)
    assert reader.view().limit.state == "broken"


def test_a_street_without_a_meter_is_told_so_and_a_home_that_is_cut_off_keeps_to_its_part():
    days = street(3, limit_kw=18)
    home = days.homes[1]
    assert home.view().limit.state == "planned"
    with pytest.raises(InputError, match="meter_reader"):
        home.report(None, "street_kw", 5)
    days.network.partition([home.id], ["home-0", "home-2"])
    home.wish("charge", energy_kwh=30, ready_by="01:00")
    days.wait(1800)
    assert (home.view().limit.state, drawn_kw(days)[1]) == ("fallback", pytest.approx((18 - 3 * 0.4) / 3))


def test_devices_return_one_by_one_after_a_power_cut():
    days = Days("2026-01-13T02:00", *[{"devices": [CAR]}] * 8)
    days.wait(120)
    assert all(drawn_kw(days))
    for home in days.homes:
        home.crash()
    days.wait(1200)
    for home in days.homes:
        home.start()
    running = []
    for _ in range(150):
        days.wait(1)
        running.append(sum(map(bool, drawn_kw(days))))
    assert running[-1] == 8 and len(set(running)) >= 6


def test_a_home_with_no_limit_forgets_the_currents_that_have_fallen():
    days = Days("2026-01-12T19:00", {"devices": [CAR]}, slot_minutes=60, replan_minutes=360)
    days.wait(4 * 86400)
    assert len(days.homes[0].core._live.steering._uses["car"]._falling) <= 1


def test_a_run_that_goes_on_through_a_restart_is_not_said_to_wait():
    days = Days("2026-01-12T21:00", *[{"devices": [WASH]}] * 4)
    home = days.homes[0]
    home.wish("start")
    home.stop()
    days.wait(600)
    home.start()
    (wash,) = home.view().devices
    assert (wash.power_kw, wash.reason) == (2, None)


@pytest.mark.parametrize("contract", [{"tariff": FLAT, "supply": {"export_price": 0.05}}, {}])
def test_a_battery_does_not_take_from_the_grid_what_it_expected_from_the_sun(contract):
    sun_kwh = [0] * 20 + [1.5] * 10 + [0] * 18
    battery = {**BATTERY, "initial_kwh": 0}
    tariff = {"a": 0.05, "b": 1, "c": 0.2}
    table = {"fixed_kwh": 0.25, "pv_kwh": sun_kwh, "devices": [battery]}
    days = Days("2026-06-01T10:05", table, **{"tariff": tariff} | contract)
    (home,) = days.homes
    home.report(None, "meter_kw", home.hardware.power_kw["battery"] - 2.5)
    days.wait(20)
    assert home.hardware.power_kw["battery"] > 1
    home.report(None, "meter_kw", home.hardware.power_kw["battery"] - 0.4)
    assert home.hardware.power_kw["battery"] == pytest.approx(0.4, abs=1e-3)

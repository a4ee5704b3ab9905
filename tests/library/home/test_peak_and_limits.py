"""The month's peak and an operator's limit as rows of the book, through real cores in virtual time."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

from peakshift.allocation.month_peak import PeakMeter
from peakshift.allocation.operator_limits import issued, lifted, merged
from peakshift.negotiation.machine import Agreement
from peakshift.site.operator_limit import OperatorLimit
from tests.helpers.virtual_days import Days
from tests.library.allocation.test_street_side import NOON, at, watch_of
from tests.library.home.test_steering import CHARGER, drawn_kw, meter, street

READER = {"meter_reader": "home-0"}


def impose(days, limit_kw, from_s, until_s, devices_only=False):
    now_s = days.now_s
    limit = OperatorLimit(now_s, now_s, now_s + from_s, now_s + until_s, limit_kw, devices_only)
    days.homes[0].agent.watch_event(lambda watch, moment: watch.take_limits([limit], moment))
    return days.homes[0].core.watch.limit_recorder.records[now_s]


def hurried(**supply):
    """Three cars that need all of their power."""
    days = street(3, **READER, **supply)
    for home in days.homes:
        home.wish("charge", energy_kwh=40, ready_by="23:00")
    assert meter(days, 1.2, 240)[-1] == pytest.approx(1.2 + 3 * 7.4)
    return days


@pytest.mark.parametrize(
    ("supply", "devices_only", "cars_kw"), [({}, True, 7.56), ({"limit_kw": 30}, False, 7.56 - 1.2)]
)
def test_a_limit_holds_cars_that_have_no_slack_and_leaves_a_record(supply, devices_only, cars_kw):
    days = hurried(**supply)
    record = impose(days, 7.56, 0, 600, devices_only)
    shown_kw = np.array(meter(days, 1.2, 590)) - 1.2
    assert shown_kw[2:].max() <= cars_kw + 1e-6 and shown_kw[-1] > 0.85 * cars_kw
    view = days.homes[2].view()
    assert "The grid operator limits" in view.limit.words and "no limit" not in view.limit.words
    assert meter(days, 1.2, 240)[-1] == pytest.approx(1.2 + 3 * 7.4)
    assert (record.minutes_seen, record.minutes_over) == (record.minutes_by(days.now_s), 0)
    assert record.minutes_seen == 8 and 0.85 * 7.56 < record.highest_kw <= 7.56


def test_a_limit_with_notice_is_kept_from_its_first_second():
    days = hurried(limit_kw=30)
    impose(days, 5, 400, 900)
    assert max(meter(days, 1.2, 600)[400 // 5 :]) <= 5


def test_the_record_shows_other_load_over_the_limit_and_a_silent_meter():
    days = hurried(limit_kw=30)
    record = impose(days, 5, 0, 900)
    meter(days, 8, 300)
    days.wait(700)
    assert drawn_kw(days) != [0] * 3 and record.highest_kw == pytest.approx(8)
    assert record.minutes_over == record.minutes_seen < 8 < record.minutes_by(days.now_s)


@pytest.mark.parametrize("supply", [{}, {"limit_kw": 60}])
def test_safe_shares_stay_within_a_limit_when_the_reader_dies(supply):
    days = hurried(**supply)
    impose(days, 6, 0, 7200, devices_only=True)
    meter(days, 1.2, 60)
    days.homes[0].crash()
    most_kw = 0
    for _ in range(90):
        days.wait(20)
        most_kw = max(most_kw, sum(drawn_kw(days)))
    assert 0 < most_kw <= 6


def test_members_come_to_the_same_limits_in_any_order():
    first = issued([], OperatorLimit(10, 10, 10, 100, 4.2, True))
    longer = issued([first], OperatorLimit(50, 50, 50, 200, 4.2, True))
    other = issued([longer], OperatorLimit(10, 10, 60, 90, 9, False))
    assert (longer.issued_s, longer.from_s, longer.until_s) == (10, 10, 200) and other.issued_s != 10
    assert issued([longer], OperatorLimit(60, 60, 60, 70, 4.2, True)) == longer
    versions = [first, longer, other, *lifted([longer], 120)]
    for seed in range(10):
        known = []
        for each in Random(seed).sample(versions, len(versions)):
            known = merged(known, [each], 130)
        assert [(each.until_s, each.is_lifted) for each in known] == [(90, False), (120, True)]


@pytest.mark.parametrize(
    ("rule", "peak_kw"),
    [
        ({}, 15),
        ({"peak_minutes": 15}, 20),
        ({"peak_minutes": 60}, 10.5),
        ({"peak_periods": [{"days": "daily"}, {"from": "12:00", "to": "12:30", "weight": 0.5}]}, 7.5),
        ({"peak_periods": [{"from": "12:30", "to": "19:00"}]}, 6),
    ],
)
def test_the_reader_measures_the_operators_own_intervals(rule, peak_kw):
    reader = watch_of("reader", peak_price=8, **rule)
    for second in range(0, 3630, 30):
        reader.read("street_kw", [20, 10, 6, 6, 0][second // 900], at(second))
    assert reader.view().month_peak_kw == pytest.approx(peak_kw)


def test_a_short_gap_in_the_readings_does_not_lower_the_peak_and_unsigned_currents_set_none():
    reader = watch_of("reader", peak_price=8)
    for second in range(60, 1830, 30):
        reader.read("street_kw", 29.9, at(second))
    assert reader.view().month_peak_kw == pytest.approx(29.9)
    reader = watch_of("reader", peak_price=8, phases=1)
    for second in range(0, 1830, 30):
        reader.read("street_l1_a", 40, at(second))
    assert reader.view().month_peak_kw is None


@pytest.mark.parametrize(
    "rule",
    [
        {"peak_price": 8, "peak_paid_kw": 10},
        {"peak_steps": [{"from_kw": 0, "charge": 1}, {"from_kw": 10, "charge": 90}], "peak_minutes": 60},
    ],
)
def test_cars_with_slack_make_way_for_load_that_nobody_planned(rule):
    days = street(2, start="2026-01-12T18:55", **READER, **rule)
    for home in days.homes:
        home.wish("charge", energy_kwh=15, ready_by="07:00")
    meter(days, 0.8, 255)
    shown_kw = meter(days, 0.8, 600) + meter(days, 6, 3000)
    assert 7 < np.mean(shown_kw) < 10
    meter(days, 0.8, 10)
    assert days.homes[1].view().limit.month_peak_kw < 10


def test_a_garages_own_contract_counts_only_its_cars():
    garage = {"phases": 3, "circuits": [{"name": "garage", "limit_amps": 63}], "peak_circuit": "garage"}
    car = CHARGER | {"circuit": "garage", "phases": 3, "max_kw": 11, "min_kw": 4.14}
    days = street(
        2, "2026-01-12T18:55", [car], limit_amps=125, peak_price=8, peak_paid_kw=10, **garage, **READER
    )
    for home in days.homes:
        home.wish("charge", energy_kwh=45, ready_by="07:00")
    meter(days, 30, 255)
    cars_kw = np.mean(meter(days, 30, 1800)) - 30
    meter(days, 30, 10)
    assert 7 < cars_kw <= 10 and days.homes[1].view().limit.month_peak_kw == pytest.approx(cars_kw, abs=0.1)


def test_a_new_months_first_night_may_use_the_cheap_hours_up_to_what_the_last_month_showed():
    tariff = {"c": 0.3, "periods": [{"from": "02:00", "to": "05:00", "c": 0.1}]}
    days = Days("2026-01-31T21:55", {"devices": [CHARGER]}, tariff=tariff, supply={"peak_price": 8})
    (home,) = days.homes
    home.wish("charge", energy_kwh=14.8, ready_by="23:55")
    days.until("2026-02-01T00:20")
    home.wish("charge", energy_kwh=9, ready_by="12:00")
    days.until("2026-02-01T01:55")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(14.8, abs=0.1)
    days.until("2026-02-01T05:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(14.8 + 9, abs=0.1)
    assert 3 <= home.core.watch.book.peaks[-1].kw <= 0.9 * 7.4


@pytest.mark.parametrize(
    ("surcharge", "unexpected_kw", "aim_kw"),
    [(0.8, 4, 20), (0.8, 9, 20), (0.8, 0, 16), (0.1, 4, 10)],
)
def test_the_live_aim_rises_for_needs_and_not_for_load_that_was_only_forecast(
    surcharge, unexpected_kw, aim_kw
):
    """The members agreed on 16 kW, beside 4 kW of other load."""
    calendar = watch_of("reader", peak_price=8, peak_paid_kw=10).calendar
    terms = calendar.terms_at(NOON)
    terms = replace(terms, supply=replace(terms.supply, other_kw=np.full(96, 4.0)))
    agreement = Agreement("a", True, 3, "consensus", 1, 0, 0, np.full(96, 8.0), terms.tariff.c + surcharge)
    peak = PeakMeter(calendar, calendar.contract.peak)
    peak.agreed(terms, agreement, NOON)
    assert peak.budget_kw((), unexpected_kw, NOON) == pytest.approx(0.99 * aim_kw)

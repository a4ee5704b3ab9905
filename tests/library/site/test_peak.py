"""The peak rule, and periods with months and a zone."""

from datetime import date
from pathlib import Path
from random import Random

import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from peakshift.site.peak import DayPeak, PeakRule, month_of_day
from tests.helpers.tariffs import ELVIA_STEPS
from tests.helpers.virtual_days import OSLO, oslo

MARCH = date(2026, 3, 1).toordinal()


def calendar_with(supply, **community):
    table = {
        "size": 12,
        "timezone": "Europe/Oslo",
        "slot_minutes": 30,
        "tariff": {"c": 0.2},
        "supply": supply,
    }
    return read_calendar(Fields(table | community, "community"), Path())


def rule_of(**supply):
    return calendar_with(supply).contract.peak


def record(*peaks_kw, first=MARCH):
    return tuple(DayPeak(first + day, 1.0, kw) for day, kw in enumerate(peaks_kw))


@pytest.mark.parametrize(
    ("supply", "said"),
    [
        ({"peak_steps": ELVIA_STEPS[::-1]}, r"peak_steps\[1\]: from_kw: .*rising order"),
        (
            {"peak_steps": [{"from_kw": 0, "charge": 9}, {"from_kw": 2, "charge": 8}]},
            "charge: .*whole charge",
        ),
        ({"peak_steps": ELVIA_STEPS, "peak_price": 0}, "peak_steps: is given beside peak_price.*remove"),
        ({"peak_steps": []}, "peak_steps: is empty"),
        ({"peak_steps": [{"from_kw": 5000, "charge": 1}]}, "peak_steps: .*watts"),
        ({"peak_price": 1, "peak_minutes": 45}, "peak_minutes: .*15, 30 or 60"),
        ({"peak_price": 1, "peak_minutes": 20}, "peak_minutes: .*set slot_minutes to 20"),
        ({"peak_price": 1, "peak_days": 0}, "peak_days: .*at least 1"),
        ({"peak_price": 1, "peak_circuit": "garage"}, "peak_circuit: .*no circuit"),
        ({"peak_price": 1, "peak_periods": [{"months": ["nov"], "weight": 50}]}, "weight: .*0.5 for half"),
        ({"peak_price": 1, "peak_periods": [{"months": ["okt"]}]}, "months: has 'okt'.*'oct'"),
        ({"peak_price": 1, "peak_periods": [{"from": "07:00", "days": "weekdays"}]}, "to: is missing"),
        ({"peak_days": 3}, "peak_days: .*add peak_price or peak_steps"),
    ],
)
def test_a_rule_that_cannot_be_meant_names_the_field_and_the_fix(supply, said):
    with pytest.raises(InputError, match=said):
        calendar_with(supply)


def test_a_step_begins_at_its_edge():
    rule = rule_of(peak_steps=ELVIA_STEPS, peak_days=3)
    assert [rule.charge(kw) for kw in (-3, 0, 24.999, 25, 500)] == [120, 120, 740, 1408, 5440]
    assert rule.charge(rule.peak_kw(record(25.3, 24.9, 24.8, 3), month_of_day(MARCH))) == 1408


@pytest.mark.parametrize("charged", [{"peak_price": 8, "peak_paid_kw": 12}, {"peak_steps": ELVIA_STEPS}])
@pytest.mark.parametrize("days", [1, 3, 5])
def test_the_free_level_costs_nothing_on_all_days_to_come_and_a_little_more_does(charged, days):
    rule, rng, month = rule_of(peak_days=days, **charged), Random(days), month_of_day(MARCH)
    for _ in range(100):
        so_far = [rng.uniform(0, 40) for _ in range(rng.randrange(9))]
        free_kw = rule.free_kw(record(*so_far), MARCH + 10)
        least, free, more = (
            rule.charge(rule.peak_kw(record(*so_far, *[kw] * days), month))
            for kw in (0, free_kw, free_kw + 3)
        )
        assert free == pytest.approx(least) and more > least


def test_a_day_of_export_has_a_peak_of_zero():
    terms = calendar_with({"peak_price": 1, "peak_days": 3}).terms_at(oslo("2026-06-10T12:00"))
    assert terms.supply.peak.charge(np.repeat([-4.0, 5.0], 48)) == (0 + 10) / 2


def test_a_day_may_reach_its_own_peak_again():
    rule = rule_of(peak_price=8, peak_days=3)
    assert [rule.free_kw(record(20, 25, 22, 30), MARCH + day) for day in (3, 4)] == pytest.approx([30, 22])


def test_a_new_month_starts_from_a_little_under_the_lowest_of_the_last_three():
    rule, peaks = rule_of(peak_price=8), ()
    for month, kw in enumerate([10, 30, 20, 40], 1):
        for each in record(kw - 1, kw, first=date(2026, month, 1).toordinal()):
            peaks = rule.record_of([*peaks, each], each.month)
    assert rule.free_kw(peaks, date(2026, 5, 1).toordinal()) == pytest.approx(18)
    assert [each.kw for each in peaks] == [10, 30, 19, 20, 39, 40]


def test_a_month_that_filled_its_step_does_not_hold_the_next_one_there():
    rule = rule_of(peak_steps=ELVIA_STEPS)
    assert rule.free_kw(record(26), MARCH + 5) == pytest.approx(49.5)
    assert rule.free_kw(record(49.5), MARCH + 31) == pytest.approx(24.75)
    assert rule.free_kw(record(120), MARCH + 5) == np.inf


def test_plans_pay_for_each_month_apart_and_only_where_a_peak_counts():
    periods = [{"from": "07:00", "to": "19:00"}, {"from": "17:00", "to": "19:00", "weight": 2}]
    terms = calendar_with({"peak_price": 8, "peak_periods": periods}).terms_at(oslo("2026-01-31T12:00"))
    january, february = terms.supply.peak_terms(terms.tariff)
    assert (january.slots.tolist(), february.slots.tolist()) == ([*range(14, 38)], [*range(62, 86)])
    assert january.weight.tolist() == [1] * 20 + [2] * 4


def test_a_rule_reads_back_from_its_table():
    period = {"from": "07:00", "to": "19:00", "days": "weekdays", "months": [11, "Dec"], "timezone": "UTC"}
    for rule in (
        PeakRule(),
        rule_of(peak_steps=ELVIA_STEPS, peak_days=3, peak_minutes=60, peak_periods=[period]),
    ):
        assert rule_of(**rule.table(OSLO)) == rule


def test_a_season_ends_at_midnight_within_a_night():
    night = {"from": "22:00", "to": "06:00", "months": ["mar"]}
    calendar = calendar_with(
        {"limit_kw": 20, "periods": [night | {"limit_kw": 9}]},
        tariff={"c": 0.2, "periods": [night | {"c": 0.1}]},
        slot_minutes=60,
    )
    first, last = (calendar.terms_at(oslo(f"2026-{day}T12:00")) for day in ("02-28", "03-31"))
    assert np.flatnonzero(first.tariff.c == 0.1).tolist() == [*range(24, 30), 46, 47]
    assert np.flatnonzero(last.supply.limit_kw == 9).tolist() == [*range(6), 22, 23]
    # Settings are checked against every season, whichever it is now.
    sampled = [calendar.terms_at(grid.start.timestamp()).supply for grid in calendar.sample_grids()]
    assert (min(each.limit_kw.min() for each in sampled), calendar.whole_tariff().c.min()) == (9, 0.1)


@pytest.mark.parametrize(("day", "first_slot"), [("2026-01-13", 1), ("2026-07-14", 3)])
def test_a_period_in_utc_moves_on_the_wall_clock(day, first_slot):
    tariff = {"c": 0.3, "periods": [{"from": "00:30", "to": "07:30", "c": 0.12, "timezone": "UTC"}]}
    terms = calendar_with({}, timezone="Europe/London", tariff=tariff).terms_at(oslo(f"{day}T12:00"))
    assert np.flatnonzero(terms.tariff.c[:48] == 0.12).tolist() == [*range(first_slot, first_slot + 14)]

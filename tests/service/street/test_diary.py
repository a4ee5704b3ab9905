"""The street's past, against arithmetic done by hand."""

import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import msgspec
import numpy as np
import pytest

from peakshift.fields import Fields
from peakshift.negotiation.machine import Agreement
from peakshift.site.calendar import read_calendar
from peakshift_service.store.records import RecordStore
from peakshift_service.street.diary import STREET, StreetDiary, stored_diary
from peakshift_service.street.figures import describe_street
from tests.helpers.virtual_days import oslo

FIXTURE = Path(__file__).parents[2] / "fixtures" / "street-day-1.json"
SUPPLY = {"limit_kw": 20, "export_price": 0.05, "meter": "shared", "peak_price": 3, "peak_paid_kw": 10}


def calendar_with(**fields):
    table = {"size": 5, "timezone": "Europe/Oslo", "slot_minutes": 60, "tariff": {"c": 0.2}, "supply": SUPPLY}
    return read_calendar(Fields(table | fields, "test"), Path())


def live(diary, calendar, first, last, meter=lambda at_s: None, agreed_kw=8.0, **sums):
    """Observe every 20 seconds, with a new horizon at midnight. Gives the days as they were last stored."""
    stored = {}
    terms = None
    for now_s in np.arange(oslo(first), oslo(last) + 1, 20.0).tolist():
        if terms is None or terms.grid != calendar.grid_at(now_s):
            terms = calendar.terms_at(now_s)
            ones = np.ones(terms.grid.slots)
            agreement = Agreement("id", True, 5, "gossip", 1, 0, None, ones * (agreed_kw or 0))
            agreement = replace(agreement, **{name: ones * value for name, value in sums.items()})
        for day in diary.observe(now_s, meter(now_s), terms, agreement if agreed_kw else None, calendar.zone):
            stored[day.date] = day
    return list(stored.values())


def test_the_meter_counts_where_it_was_read_and_the_months_add_up():
    calendar, diary = calendar_with(), StreetDiary()
    midnight_s = oslo("2026-02-01T00:00")

    def meter(at_s):
        return {-2: 24.0, -1: None, 0: -4.0, 1: 16.0}.get((at_s - midnight_s - 1) // 3600)

    live(diary, calendar, "2026-01-31T22:00", "2026-02-01T02:00", meter)
    january, february = diary.totals
    assert (january.hours, january.metered_hours, january.peak_kw, january.minutes_over) == (2, 1, 24, 60)
    assert january.cost == pytest.approx(0.2 * (24 + 8))
    assert (february.energy_kwh, february.cost) == pytest.approx((12, 0.2 * 16 - 0.05 * 4))
    now_s = oslo("2026-02-01T02:00")
    street = describe_street(calendar, calendar.terms_at(now_s), None, None, diary, present=5, now_s=now_s)
    assert [(month.month, month.peak_charge) for month in street.months] == [("2026-01", 42), ("2026-02", 18)]
    assert street.metered_kw[:3] == [-4, 16, None]
    assert street.limit.state == "planned"


def test_own_meters_pay_for_export_that_the_net_load_hides():
    diary = StreetDiary()
    calendar = calendar_with(supply=SUPPLY | {"meter": "own"})
    live(diary, calendar, "2026-01-12T12:00", "2026-01-12T13:00", export_kwh=3)
    assert diary.totals[0].cost == pytest.approx(0.2 * 11 - 0.05 * 3)


def test_without_a_contract_money_is_at_the_agreed_price():
    diary = StreetDiary()
    calendar = calendar_with(supply=None, tariff={"a": 0.01, "b": 1, "c": 0.2})
    live(diary, calendar, "2026-01-12T12:00", "2026-01-12T13:00")
    assert (diary.totals[0].cost, diary.totals[0].limit_kw) == (pytest.approx(8 * 0.28), None)


def test_nothing_is_invented_and_the_past_never_changes():
    calendar, diary = calendar_with(), StreetDiary()
    assert live(diary, calendar, "2026-01-12T08:00", "2026-01-12T09:00", agreed_kw=None) == []
    live(diary, calendar, "2026-01-12T09:00", "2026-01-12T11:00")
    live(diary, calendar, "2026-01-12T09:00", "2026-01-12T11:00", agreed_kw=15)  # the clock was set back
    assert (diary.totals[0].hours, diary.totals[0].energy_kwh) == (2, 16)


def test_a_restart_keeps_the_days_and_fills_todays_gap_from_the_agreement(tmp_path):
    calendar, store = calendar_with(), RecordStore(tmp_path)
    for day in live(StreetDiary(), calendar, "2026-10-24T23:00", "2026-10-25T01:00"):
        store.write(STREET, msgspec.json.encode(day), str(day.date))
    diary = stored_diary(store)
    live(diary, calendar, "2026-10-25T23:00", "2026-10-26T00:00", agreed_kw=2)
    assert [(day.hours, day.energy_kwh) for day in diary.totals] == [(1, 8), (25, 8 + 24 * 2)]


def test_the_stored_format_opens_and_a_damaged_day_is_set_aside(tmp_path):
    (tmp_path / "street").mkdir()
    shutil.copy(FIXTURE, tmp_path / "street/2026-01-11.json")
    (tmp_path / "street/2026-01-12.json").write_text("{")
    store = RecordStore(tmp_path)
    diary = stored_diary(store)
    assert [(day.date, day.peak_kw, day.cost) for day in diary.totals] == [(date(2026, 1, 11), 24, 6.4)]
    assert store.lost(STREET) == ["2026-01-12"]
    (day,) = live(diary, calendar_with(), "2026-01-12T09:00", "2026-01-12T10:00")
    store.write(STREET, msgspec.json.encode(day), str(day.date))
    assert (tmp_path / "damaged/street/2026-01-12.json").read_text() == "{"
    assert len(stored_diary(store).totals) == 2

from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from tests.helpers.virtual_days import CAR, COMMUNITY, OSLO, WASH, home_config_of, oslo

ZONES = ["Europe/Oslo", "America/Santiago", "America/Havana", "Australia/Lord_Howe", "Asia/Kathmandu", "UTC"]


def calendar_of(**fields):
    return read_calendar(Fields({"size": 3, **COMMUNITY, **fields}, "community"), Path())


@given(st.sampled_from(ZONES), st.sampled_from([15, 30, 60]), st.floats(1.77e9, 1.81e9))
def test_the_horizon_holds_the_present_and_a_whole_day_more(zone, slot_minutes, now_s):
    calendar = calendar_of(timezone=zone, slot_minutes=slot_minutes)
    grid = calendar.grid_at(now_s)
    assert grid.start.timestamp() <= now_s <= grid.end.timestamp() - 23 * 3600
    assert calendar.grid_at(grid.start.timestamp()) == grid != calendar.grid_at(grid.start.timestamp() - 1)
    assert now_s < calendar.next_replan_s(now_s) <= now_s + 3600


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Oslo", "2026-03-29", 23),
        ("Europe/Oslo", "2026-10-25", 25),
        ("America/Santiago", "2026-09-06", 23),  # it has no midnight
        ("America/Havana", "2026-11-01", 25),  # it has two
        ("Australia/Lord_Howe", "2026-10-04", 23.5),
    ],
)
def test_a_clock_change_adds_or_removes_slots(zone, day, hours):
    calendar = calendar_of(timezone=zone)
    noon = datetime.fromisoformat(f"{day}T12:00").replace(tzinfo=calendar.zone)
    assert calendar.grid_at(noon.timestamp()).slots == 2 * (hours + 24)


def test_periods_follow_the_wall_clock_and_the_weekday():
    periods = [
        {"from": "22:00", "to": "02:45", "c": 0.1},
        {"from": "17:00", "to": "24:00", "days": "weekdays", "a": 0.05},
    ]
    tariff = calendar_of(slot_minutes=60, tariff={"a": 0.01, "b": 1, "c": 0.3, "periods": periods})
    found = tariff.terms_at(oslo("2026-10-25T12:00")).tariff  # a Sunday of 25 hours, then Monday
    assert found.c.tolist() == pytest.approx(
        [0.1, 0.1, 0.15, *[0.3] * 20, *[0.1] * 4, 0.15, *[0.3] * 19, 0.1, 0.1]
    )
    assert found.a.tolist() == [0.01] * (25 + 17) + [0.05] * 7


def test_a_list_is_one_local_day():
    terms = calendar_of(slot_minutes=60, tariff={"a": 1, "b": 1, "c": list(range(24))}).terms_at(
        oslo("2026-03-29T12:00")
    )
    assert terms.tariff.c.tolist() == [0, 1, *range(3, 24), *range(24)]


@pytest.mark.parametrize("slot_minutes", [15, 60])
def test_a_is_chosen_from_this_price_at_this_load(slot_minutes):
    calendar = calendar_of(
        slot_minutes=slot_minutes, tariff={"price": 0.4, "load_kw": 30, "b": 1.7, "c": 0.1}
    )
    terms = calendar.terms_at(oslo("2026-01-12T12:00"))
    assert terms.tariff.price(np.full(terms.grid.slots, 30 * slot_minutes / 60)) == pytest.approx(
        0.4, rel=1e-5
    )


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"timezone": None}, "timezone: is missing"),
        ({"timezone": "oslo"}, "Europe/Oslo"),
        ({"timezone": "../etc"}, "not a known time zone"),
        ({"slot_minutes": 45}, "slot_minutes"),
        ({"slots": 48}, "needs a start"),
        ({"currency": "€"}, "currency"),
        ({"prices": {"source": "p.csv"}}, "estimate: is missing"),
        ({"prices": {"source": "p.csv", "estimate": 0}}, "look free"),
        ({"prices": {"source": "ftp://localhost/p", "estimate": 1}}, "source"),
        ({"tariff": {"price": 0.1, "load_kw": 5, "b": 1, "c": 0.2}}, "more than 0.2"),
        ({"tariff": {"price": 0.3, "load_kw": 1, "b": 1.2, "c": 0.1, "knee_kwh": 1.5}}, "at 3 kW or more"),
        ({"tariff": {"a": 1, "price": 1, "load_kw": 5, "b": 1, "c": 0}}, "one or the other"),
        ({"tariff": {"a": 1, "b": 1, "c": 0, "periods": [{"from": "7pm", "to": "8:00", "c": 1}]}}, "24-hour"),
    ],
)
def test_mistakes_in_the_community_are_named(fields, named):
    with pytest.raises(InputError, match=named):
        calendar_of(**fields)


def test_a_window_in_the_skipped_hour_still_comes_once_a_day():
    home_config = home_config_of({"devices": [{**WASH, "earliest": "02:30", "latest": "05:00"}]})
    found = list(
        home_config.occurrences(
            home_config.pattern.devices[0], oslo("2026-03-28T00:00"), oslo("2026-03-31T00:00")
        )
    )
    assert [f"{datetime.fromtimestamp(opens_s, OSLO):%d %H:%M}" for _, opens_s, _ in found] == [
        "28 02:30",
        "29 03:30",
        "30 02:30",
    ]


def test_a_deadline_alone_makes_windows_that_touch():
    home_config = home_config_of({"devices": [{**CAR, "arrive": None}]})
    found = list(
        home_config.occurrences(
            home_config.pattern.devices[0], oslo("2026-10-23T12:00"), oslo("2026-10-26T00:00")
        )
    )
    assert [(closes_s - opens_s) / 3600 for _, opens_s, closes_s in found] == [24, 25, 24]
    assert all(earlier[2] == later[1] for earlier, later in pairwise(found))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"arrive": datetime(2026, 1, 12, tzinfo=UTC)}, "device 'car': arrive: has a date"),
        ({"depart": None}, "depart: is missing"),
        ({"days": ["mon", "thurs"]}, "'thursday'|'thu'"),
        ({"days": []}, "is empty"),
        ({"target_percent": 80}, "capacity_kwh"),
        ({"max_kW": 7}, "max_kw"),
    ],
)
def test_mistakes_in_a_device_are_named(fields, named):
    with pytest.raises(InputError, match=named):
        home_config_of({"devices": [{**CAR, **fields}]})

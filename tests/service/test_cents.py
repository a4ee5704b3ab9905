"""Prices in cents are refused wherever settings are read, and dear ones that are real pass."""

from pathlib import Path

import pytest

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.prices.book import UNITS
from peakshift.site.prices.files import read_quotes
from peakshift_service.configuration.tables import read_community
from peakshift_tools.deployment.price_copies import read_beside

BASE = {
    "size": 3,
    "timezone": "UTC",
    "slot_minutes": 60,
    "currency": "EUR",
    "supply": {},
    "tariff": {"c": 0.28},
}
EVENING = {"from": "17:00", "to": "20:00"}
MARKET = {"source": "spot.csv", "estimate": 0.3}


def community(changes, **more):
    return read_community(Fields(BASE | changes, "community"), Path(), None, **more)


def prices(head, values):
    return "\n".join(
        [head, *(f"2026-01-12 {hour:02}:00,{value}" for hour, value in enumerate(values))]
    ).encode()


def quoted(data, **changes):
    calendar = community({"prices": MARKET} | changes).calendar
    return [price / UNITS for price in read_quotes(data, "f", calendar.prices, calendar.zone).values()][::4]


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"tariff": {"c": 28}}, "c"),
        ({"tariff": {"c": [28] * 24}}, "c"),
        ({"tariff": {"c": 0.3, "periods": [EVENING | {"c": 7.5}]}, "currency": "GBP"}, "c"),
        ({"tariff": {"c": 120}, "currency": "NOK"}, "c"),
        ({"supply": {"export_price": 8}}, "export_price"),
        ({"supply": {"export_price": 8}, "currency": ""}, "export_price"),
        ({"supply": {"periods": [EVENING | {"export_price": 8}]}}, "export_price"),
        ({"supply": {"peak_price": 450}}, "peak_price"),
        ({"prices": MARKET | {"fee": 1.5}}, "fee"),
        ({"prices": MARKET | {"estimate": 90}}, "estimate"),
        ({"supply": {"export_prices": MARKET | {"fee": -2}}}, "fee"),
    ],
)
def test_cents_are_refused_unless_they_are_meant_or_already_deployed(changes, field):
    with pytest.raises(InputError, match=f": {field}: .*cents"):
        community(changes)
    assert community(changes | {"high_prices": True}).warnings == ()
    assert "cents" in community(changes, is_deployed=True).warnings[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"tariff": {"c": 70}, "currency": "HUF"},
        {"tariff": {"c": 31}, "supply": {"export_price": 16}, "currency": "JPY"},
        {"tariff": {"c": 8.2}, "supply": {"peak_price": 120}, "currency": "NOK"},
        {"tariff": {"c": 28}, "currency": ""},
        {"tariff": {"c": [0.3] * 22 + [4, 5]}},
        {"tariff": {"c": 0.2, "periods": [EVENING | {"c": 2}]}, "currency": "USD"},
        {"tariff": {"c": 0.005}, "prices": MARKET, "supply": {"export_price": 0.08}},
    ],
)
def test_real_prices_pass(changes):
    assert community(changes).warnings == ()


def test_a_price_file_is_judged_by_its_median():
    assert quoted(prices("start,price", [0.1, 0.2, 4.0, 0.9])) == [0.1, 0.2, 4.0, 0.9]
    with pytest.raises(InputError, match=r"0\.01 for cents"):
        quoted(prices("start,price", [8.1, 7.5, 0.4, 8.9]))
    assert quoted(prices("start,price", [8.1, 7.5]), high_prices=True) == [8.1, 7.5]


@pytest.mark.parametrize(
    ("head", "mark"),
    [
        ("Preis (ct/kWh)", ""),
        ("øre/kWh", ""),
        ("Rate p/kWh", ""),
        ("snt", ""),
        ("price\n,ct/kWh", ""),
        ("price", "p"),
    ],
)
def test_a_file_that_says_cents_is_read_in_cents(head, mark):
    assert quoted(prices(f"start,{head}", [f"8.5{mark}", f"1.2{mark}"])) == [0.085, 0.012]


def test_the_organiser_hears_of_a_file_in_cents(tmp_path):
    (tmp_path / "spot.csv").write_bytes(prices("start,price", [8.1, 7.5]))
    with pytest.raises(InputError, match=r"spot\.csv.*cents"):
        read_beside(tmp_path / "settings.toml", BASE | {"prices": MARKET})

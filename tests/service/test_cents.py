"""Prices in cents are refused wherever settings are read, and dear ones that are real pass."""

from pathlib import Path

import pytest
import tomli_w

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.prices.book import UNITS
from peakshift.site.prices.files import read_quotes
from peakshift_agent.config import read_agent_config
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
        ({"tariff": {"c": 28}, "currency": ""}, "c"),
        ({"tariff": {"c": 7.5}, "currency": "EUO"}, "c"),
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
def test_cents_are_refused_unless_they_are_meant_or_already_run(changes, field):
    with pytest.raises(InputError, match=f": {field}: .*cents"):
        community(changes)
    assert community(changes | {"high_prices": True}).warnings == ()
    assert "cents" in community(changes, ran_in_cents=lambda: True).warnings[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"tariff": {"c": 70}, "currency": "HUF"},
        {"tariff": {"c": 31}, "supply": {"export_price": 16}, "currency": "JPY"},
        {"tariff": {"c": 8.2}, "supply": {"peak_price": 120}, "currency": "NOK"},
        {"tariff": {"c": 3.2}, "supply": {"peak_price": 80}, "currency": ""},
        {"tariff": {"c": 28}, "currency": "", "start": "2026-01-12T00:00Z", "slots": 2},
        {"tariff": {"c": [0.3] * 22 + [4, 5]}},
        {"tariff": {"c": 0.2, "periods": [EVENING | {"c": 2}]}, "currency": "USD"},
        {"tariff": {"c": 0.005}, "prices": MARKET, "supply": {"export_price": 0.08}},
    ],
)
def test_real_prices_pass(changes):
    assert community(changes).warnings == ()


@pytest.mark.parametrize("currency", ["EUR", ""])
def test_an_included_file_in_cents_opens_only_for_a_member_that_ran_on_cents(tmp_path, currency):
    def write(name, price):
        table = BASE | {"size": 1, "currency": currency, "tariff": {"c": price}}
        (tmp_path / name).write_text(tomli_w.dumps({"format": 1, "community": table}))

    (path := tmp_path / "agent.toml").write_text('format = 1\ninclude = "street.toml"\n[home]\nid = "a"\n')
    (tmp_path / "agent-state").mkdir()
    write("street.toml", 28)
    for _ in ("with no state", "after running on right prices"):
        with pytest.raises(InputError, match=r"street\.toml.*cents"):
            read_agent_config(path)
        write("agent-state/in-force.toml", 0.28)
    write("agent-state/in-force.toml", 28)  # as releases 1 and 2 stored it
    assert "cents" in read_agent_config(path).community.warnings[0]


@pytest.mark.parametrize("head", ["EUR/MWh", "Price [€/MWh]", "spot_eur_mwh"])
def test_a_file_in_another_currency_needs_a_rate(head):
    data = prices(f"start,{head}", [100, 50])
    with pytest.raises(InputError, match=r"in EUR, and the community uses NOK.*exchange_rate"):
        quoted(data, currency="NOK")
    assert quoted(data, currency="NOK", prices=MARKET | {"exchange_rate": 11}) == [1.1, 0.55]
    assert quoted(data, currency="NOK", prices=MARKET | {"scale": 0.011}) == [1.1, 0.55]
    assert quoted(data, prices=MARKET | {"exchange_rate": 0.09}) == [0.1, 0.05]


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

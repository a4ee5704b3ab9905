from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from peakshift import InputError, parse_scenario
from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from peakshift.site.market import Market, same_terms
from peakshift.site.prices.book import CELL_S, UNITS
from peakshift_tools.simulation.run import simulate

NOON_S = datetime.fromisoformat("2026-01-12T12:00:00+01:00").timestamp()


def scenario(supply, **tariff):
    return parse_scenario({
        "format": 1, "start": "2026-01-12T00:00:00+01:00", "slot_minutes": 30,
        "tariff": {"c": [0.2, 0.3], **tariff}, "supply": supply,
        "homes": [{"id": "a", "fixed_kwh": [4, 1]}, {"id": "b", "fixed_kwh": 0, "pv_kwh": [1, 3]}],
    })  # fmt: skip


def calendar(supply, **fields):
    table = {"size": 3, "timezone": "Europe/Oslo", "slot_minutes": 60, "tariff": {"c": 0.2}, "supply": supply}
    return read_calendar(Fields(table | fields, "community"), Path())


@pytest.mark.parametrize(
    ("meter", "imports", "exports"), [("own", 4 * 0.2 + 0.3, 0.05 + 3 * 0.4), ("shared", 3 * 0.2, 2 * 0.4)]
)
def test_the_bill_is_at_the_true_prices_of_the_billed_meter(meter, imports, exports):
    street = scenario({"meter": meter, "export_price": [0.05, 0.4], "peak_price": 2, "peak_paid_kw": 5})
    bill = street.supply.bill(street.tariff, street.baselines_kwh())
    assert bill.total == pytest.approx(imports - exports + 2 * (6 - 5))
    assert street.supply.spread(street.tariff) == pytest.approx([0.15, 0])


def test_an_empty_supply_is_the_plain_price():
    street = scenario({})
    assert not street.tariff.a.any() and not street.supply.has_limit and not street.warnings
    assert street.supply.export_price.tolist() == [0.2, 0.3]


def test_a_limit_may_be_given_as_amperes_and_phases():
    supply = scenario({"limit_amps": 63, "phases": 3}).supply
    assert supply.limit_kw == pytest.approx(43.47)
    assert supply.fallback_kw == pytest.approx(43.47 / 3)


@pytest.mark.parametrize(
    ("supply", "said"),
    [
        ({"limit_kw": 0}, "supply: limit_kw: is 0. Fix: make it more than 0"),
        ({"limit_kw": [9, 9, 9]}, "limit_kw: has 3 values for 2 slots"),
        ({"limit_kw": 43500}, "must be in watts. Fix: write it in kW, as 43.5"),
        ({"export_limit_kw": 8000}, "export_limit_kw: .* in watts"),
        ({"limit_amps": 63}, "add phases"),
        ({"limit_amps": 63, "phases": 3, "volts": 400}, "volts: .* 230"),
        ({"limit_amps": 63, "phases": 3, "limit_kw": 40}, "one or the other"),
        ({"limit_kw": 10, "fallback_kw": 11}, "fallback_kw: is 11, above the limit"),
        ({"meter": "share"}, "write 'shared'"),
        ({"peak_price": -1}, "peak_price: .* at least 0"),
        ({"limit_kw": [{"from": "07:00"}]}, "in `periods`"),
        ({"periods": [{"from": "07:00", "to": "09:00"}]}, r"periods\[0\]: limit_kw: is missing"),
        ({"limit": 40}, "write 'limit_kw'"),
        (None, "tariff: a: is missing.* add a `supply`"),
    ],
)
def test_bad_input_names_the_field_and_the_fix(supply, said):
    with pytest.raises(InputError, match=said):
        scenario(supply)


def test_a_flat_price_needs_a_supply_and_the_papers_method_refuses_one():
    with pytest.raises(InputError, match=r"tariff: a: is 0.* add a `supply`"):
        scenario(None, a=0, b=1)
    with pytest.raises(InputError, match=r"method: is 'paper'.* remove `supply`"):
        simulate(scenario({}), method="paper")
    with pytest.raises(InputError, match="method: is 'paper'"):
        calendar({}, method="paper")


def test_periods_follow_the_day_and_a_slot_covered_in_part_takes_the_lower_limit():
    periods = [
        {"from": "17:30", "to": "19:00", "limit_kw": 20, "export_price": 0.1},
        {"from": "01:00", "to": "02:30", "limit_amps": 100},
    ]
    terms = calendar({"limit_kw": 40, "phases": 3, "periods": periods}).terms_at(NOON_S)
    assert terms.rules.gap == 1e-3
    assert terms.supply.limit_kw[[1, 2, 16, 17, 18, 19, 42]] == pytest.approx([69, 40, 40, 20, 20, 40, 20])
    assert terms.supply.export_price[16:19] == pytest.approx([0.2, 0.15, 0.1])


def test_export_prices_have_their_own_book_which_is_passed_on_and_stored():
    settings = calendar({"export_price": -0.01, "export_prices": {"source": "spot.csv", "estimate": 0.06}})
    one, other = Market(settings), Market(settings)
    one.move_to(NOON_S)
    other.move_to(NOON_S)
    assert one.terms_at(NOON_S).supply.export_price == pytest.approx(0.05)
    assert one.sides[0].quote({int(NOON_S // CELL_S): UNITS // 10})
    assert not same_terms(one.terms_at(NOON_S), other.terms_at(NOON_S))
    assert other.hear(one.bulletin()) == (True, False)
    terms = Market(settings, other.stored()).terms_at(NOON_S)
    assert same_terms(terms, one.terms_at(NOON_S))
    assert np.allclose(terms.supply.export_price, 0.09) and np.allclose(terms.tariff.c, 0.2)
    assert not same_terms(terms, replace(terms, supply=replace(terms.supply, reserve_kw=3.0)))

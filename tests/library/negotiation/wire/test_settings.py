import copy
import hashlib
import struct
from dataclasses import fields, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from peakshift.clock.trust import EARLIEST_S
from peakshift.fields import Fields
from peakshift.negotiation.wire.greeting import Greeting, read_greeting
from peakshift.negotiation.wire.settings import differences, settings_of, terms_digest
from peakshift.site.calendar import CALENDAR_FIELDS, read_calendar
from peakshift.site.contract import SUPPLY_FIELDS, Contract
from peakshift.site.peak import DayPeak
from peakshift.site.prices import sources
from peakshift.site.terms import RULE_FIELDS

NIGHT = {"from": "22:00", "to": "06:00"}
STEP = {"from_kw": 0, "charge": 120}
PRICES = {"source": "spot.csv", "estimate": 0.1}
ROLLING = {
    "size": 4,
    "timezone": "Europe/Oslo",
    "slot_minutes": 60,
    "tariff": {"a": 0.01, "b": 1, "c": 0.2, "periods": [NIGHT | {"c": 0.1}]},
    "prices": PRICES,
    "supply": {
        "limit_kw": 20,
        "phases": 3,
        "peak_price": 0,
        "meter_reader": "ash",
        "export_prices": PRICES,
        "periods": [NIGHT | {"limit_kw": 30}],
    },
}
FIXED = {"size": 3, "start": "2026-01-12T08:00+01:00", "slot_minutes": 360, "slots": 4}
FIXED |= {"tariff": {"a": 0.01, "b": 1, "c": 0.1}}
PROVIDED = ROLLING | {"currency": "EUR", "prices": {"provider": "entsoe", "area": "NO1", "token": "secret"}}

# For each field of [community], another value.
COMPARED = {
    "size": 5, "mode": "gossip", "gap": 0.5, "max_rounds": 9, "rho": 2, "weight": 0.1, "revision": 7,
    "coordinator_rho": 2, "step_exponent": 0.7, "theta": 0, "private": True, "slot_minutes": 30,
    "timezone": "Europe/Berlin", "days": 3, "replan_minutes": 30, "currency": "NOK", "prices": None,
    "supply": None, "tariff a": 0.02, "tariff b": 2, "tariff c": 0.3, "tariff knee_kwh": 1,
    "tariff periods": [NIGHT | {"c": 0.1, "days": ["sun"]}],
    "prices estimate": 0.2, "prices fee": 0.01, "prices vat_percent": 25,
    "supply limit_kw": 21, "supply phases": 1, "supply volts": 240, "supply export_limit_kw": 5,
    "supply export_price": 0.01, "supply meter": "shared", "supply peak_price": 4, "supply peak_paid_kw": 3,
    "supply peak_days": 3, "supply peak_minutes": 15, "supply peak_periods": [{"months": ["jan"]}],
    "supply fallback_kw": 0, "supply meter_reader": "elm", "supply export_prices fee": -0.01,
    "supply periods": [{"from": "23:00", "to": "06:00", "limit_kw": 30}],
    "supply neutral": False, "supply other_amps": 0, "supply circuits": [{"name": "shed", "limit_amps": 16}],
}  # fmt: skip
COMPARED_IF_FIXED = {"start": "2026-01-12T09:00+01:00", "slots": 3, "method": "paper"}
COMPARED_IF_PROVIDED = {"prices area": "NO2"}
COMPARED_AS = {"tariff": "tariff c", "supply limit_amps": "supply limit_kw", "prices product": "prices area"}
EACH_MEMBERS_OWN = {
    "prices source": "https://example.org/spot.csv", "prices refresh_minutes": 5, "prices exchange_rate": 2,
    "prices scale": 0.001, "prices column": "price", "prices where": {"area": "NO1"},
    "prices timezone": "UTC", "prices date_order": "dmy", "prices decimal": "comma",
}  # fmt: skip
STEPPED = ROLLING | {"supply": {"phases": 3, "circuits": COMPARED["supply circuits"], "peak_steps": [STEP]}}
COMPARED_IF_STEPPED = {"supply peak_steps": [STEP | {"charge": 9}], "supply peak_circuit": "shed"}
OWN_IF_PROVIDED = {"prices token": "another", "prices token_file": None, "prices provider": "entsoe"}


def calendar_of(community, name=None, value=None):
    community = copy.deepcopy(community)
    if name:
        *path, key = name.split()
        table = community
        for step in path:
            table[step] = dict(table[step])
            table = table[step]
        table.pop(key, None) if value is None else table.update({key: value})
    return read_calendar(Fields(community, "community"), Path())


def changes(*tables):
    return [(community, name, value) for community, table in tables for name, value in table.items()]


def test_every_field_of_the_file_is_either_compared_or_each_members_own():
    price_fields = (*sources._COMMON_FIELDS, *sources._FILE_FIELDS, *sources._PROVIDER_FIELDS)
    accepted = {*RULE_FIELDS, *CALENDAR_FIELDS}
    accepted |= {f"supply {key}" for key in SUPPLY_FIELDS} | {f"prices {key}" for key in price_fields}
    compared = COMPARED | COMPARED_IF_FIXED | COMPARED_IF_PROVIDED | COMPARED_IF_STEPPED | COMPARED_AS
    assert accepted - compared.keys() == (EACH_MEMBERS_OWN | OWN_IF_PROVIDED).keys()


def test_a_difference_in_any_shared_field_is_named():
    tables = (ROLLING, COMPARED), (FIXED, COMPARED_IF_FIXED), (PROVIDED, COMPARED_IF_PROVIDED)
    for community, name, value in changes(*tables, (STEPPED, COMPARED_IF_STEPPED)):
        ours = settings_of(calendar_of(community))
        sent = Greeting("a", "b", settings=settings_of(calendar_of(community, name, value))).encode()
        theirs = read_greeting(sent).settings
        for said in (differences(ours, theirs), differences(theirs, ours)):
            assert f": {name} " in said.replace(";", ":"), name


def test_each_member_may_reach_the_prices_in_its_own_way():
    for community, name, value in changes((ROLLING, EACH_MEMBERS_OWN), (PROVIDED, OWN_IF_PROVIDED)):
        assert settings_of(calendar_of(community, name, value)) == settings_of(calendar_of(community)), name


def test_a_field_that_is_added_to_the_contract_is_compared():
    board = make_dataclass("Circuit", ["name", "limit_amps"])
    wired = make_dataclass("Wired", ["circuits", "peak_days"], bases=(Contract,), frozen=True, eq=False)
    calendar = calendar_of(ROLLING)
    given = [getattr(calendar.contract, each.name) for each in fields(Contract)]
    ours, theirs = (
        settings_of(replace(calendar, contract=wired(*given, (board("garage", amps),), days)))
        for amps, days in [(32.0, 1), (25.0, 3)]
    )
    assert "supply circuits has other values there; supply peak_days is 1 here and 3" in differences(
        ours, theirs
    )


def test_a_table_on_one_side_is_named_once_and_a_peers_name_stays_text():
    ours, theirs = settings_of(calendar_of(ROLLING)), settings_of(calendar_of(ROLLING, "supply"))
    assert "; supply is set only here. Fix" in differences(ours, theirs)
    assert "'a\\nb' is not set here and 'red' there" in differences(ours, ours | {"a\nb": "red"})


def test_a_full_greeting_is_short_enough_for_earlier_releases_to_say_why_they_are_refused():
    settings = {}
    for community, name, value in changes((ROLLING, COMPARED), (PROVIDED, COMPARED_IF_PROVIDED)):
        settings |= settings_of(calendar_of(community, name, value))
    assert len(Greeting("a" * 64, "b" * 64, bytes(8), settings).encode()) <= 2048


def test_terms_add_what_the_street_has_learnt_however_it_is_held():
    terms = calendar_of(ROLLING).terms_at(EARLIEST_S)

    def learnt(**values):
        return settings_of(replace(terms, supply=replace(terms.supply, **values)))

    assert learnt(reserve_kw=np.zeros(terms.grid.slots)) == settings_of(terms)
    peak = replace(terms.supply.peak, record=(DayPeak(739_000, EARLIEST_S, 7.1),))
    assert "supply peak_so_far is set only there" in differences(settings_of(terms), learnt(peak=peak))
    assert "supply reserve_kw has other values there" in differences(
        settings_of(terms), learnt(reserve_kw=1.0)
    )


def test_a_series_is_digested_as_the_manual_says():
    digest = int.from_bytes(hashlib.sha256(struct.pack("<4f", *[0.1] * 4)).digest()[:6], "big")
    settings = settings_of(calendar_of(FIXED).terms_at(0))
    assert (settings["tariff c"], settings["start"], settings["size"]) == ((digest,), 1768201200, 3)


@pytest.mark.parametrize(
    ("community", "stored"),
    [
        (FIXED, "ad6a23ab72f89bc7c76d7a53388e5513"),
        (FIXED | {"theta": 0.5}, "a370127a42c9271026206d16e1fddf96"),
        (
            FIXED | {"private": True, "supply": {"limit_kw": 9, "phases": 3, "peak_price": 2}},
            "e4fec7e88ecc47ab3b395d579934f781",
        ),
    ],
)
def test_an_agreement_that_release_2_stored_still_names_its_terms(community, stored):
    assert terms_digest(calendar_of(community).terms_at(0)).hex() == stored

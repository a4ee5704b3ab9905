import json
from contextlib import suppress
from itertools import count
from pathlib import Path
from random import Random

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError, PeerError
from peakshift.fields import Fields
from peakshift.site.calendar import PriceSource, read_calendar
from peakshift.site.market import Market, same_terms
from peakshift.site.prices.book import CELL_S, UNITS
from peakshift.site.prices.files import read_quotes
from peakshift.site.prices.votes import voter_of
from tests.helpers.virtual_days import COMMUNITY, OSLO, oslo

NOON_S = oslo("2026-01-12T12:00")
FIRST_S = int(oslo("2026-01-12T00:00"))
FIRST = FIRST_S // CELL_S
_NUMBERS = count()


def quotes(text, **settings):
    data = text if isinstance(text, bytes) else (text if isinstance(text, str) else json.dumps(text)).encode()
    return read_quotes(data, "prices", PriceSource("prices", 0.2, **settings), OSLO)


def market(member=None, stored=None, **fields):
    community = {
        **COMMUNITY,
        "size": 3,
        "tariff": {"a": 1, "b": 1},
        "prices": {"source": "p", "estimate": 0.2},
    }
    calendar = read_calendar(Fields(community | fields, "community"), Path())
    found = Market(calendar, stored, member or f"member {next(_NUMBERS)}")
    found.move_to(NOON_S)
    return found


def c_of(member):
    return member.terms_at(NOON_S).tariff.c.tolist()


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("2026-01-12T00:00+01:00,0.1\n2026-01-12T01:00+01:00,-0.25", {}),
        (
            "\xd8st\r\n\r\nTid;Pris\r\n12.01.2026 0:00;0,1\r\n12.01.2026 1:00;-0,25\r\nMin;0".encode(
                "cp1252"
            ),
            {},
        ),
        (
            "time\tprice\n2026/01/12 01:00\t−0.25\n2026/01/12 00:00\t0.1\n2026/01/12 02:00\t\n".encode(
                "utf-16"
            ),
            {},
        ),
        ("HourUTC,Area,Spot\n2026-01-11 23:00,DK1,100\n2026-01-12 00:00,DK1,-250", {"scale": 0.001}),
        (
            {"unix_seconds": [FIRST_S, FIRST_S + 3600], "price": [100, -250], "unit": "EUR/MWh"},
            {"scale": 0.001},
        ),
        (
            {
                "data": [
                    {
                        "start_timestamp": 1000 * at_s,
                        "end_timestamp": 1000 * (at_s + 3600),
                        "marketprice": price,
                    }
                    for at_s, price in ((FIRST_S, 100), (FIRST_S + 3600, -250))
                ]
            },
            {"scale": 0.001},
        ),
        (
            [
                {
                    "net": 1,
                    "gross": -25,
                    "valid_to": "2026-01-12T01:00:00Z",
                    "valid_from": "2026-01-12T00:00:00Z",
                },
                {
                    "net": 1,
                    "gross": 10,
                    "valid_to": "2026-01-12T00:00:00Z",
                    "valid_from": "2026-01-11T23:00:00Z",
                },
            ],
            {"scale": 0.01, "column": "gross"},
        ),
    ],
)
def test_each_layout_gives_the_same_two_hours(text, settings):
    assert quotes(text, **settings) == dict(enumerate([UNITS // 10] * 4 + [-UNITS // 4] * 4, FIRST))


def test_the_repeated_hour_is_told_by_the_order_of_rows():
    found = quotes("".join(f"2026-10-25 0{hour}:00,{at}\n" for at, hour in enumerate((1, 2, 2, 3))))
    assert [found[cell] // UNITS for cell in sorted(found)] == [at for at in range(4) for _ in range(4)]
    assert max(found) - min(found) == 15


def test_a_missing_row_is_a_gap():
    found = quotes("".join(f"2026-01-12 0{hour}:00,0.1\n" for hour in (0, 1, 2, 4)))
    assert set(range(FIRST, FIRST + 20)) - set(found) == set(range(FIRST + 12, FIRST + 16))


@pytest.mark.parametrize(
    ("slot_minutes", "expected"), [(60, [0.25]), (20, [0.125, 0.25, 0.375]), (5, [0.1] * 3 + [0.2])]
)
def test_quarter_hours_are_resampled_by_time(slot_minutes, expected):
    member = market(slot_minutes=slot_minutes)
    member.quote(quotes("".join(f"2026-01-12 00:{15 * at:02},0.{at + 1}\n" for at in range(4))))
    assert c_of(member)[: len(expected)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "holds no prices"),
        ("01/02/2026 00:00,0.1", 'date_order = "dmy" or date_order = "mdy"'),
        ("t,a,b\n2026-01-12 00:00,1,2", "set column to one of 'a', 'b'"),
        ("t,p\n2026-01-12 00:00,0.1\n2026-01-12 01:00,abc", "line 3: has the price 'abc'"),
        ("t,p\n2026-01-12 00:00,0,1", "decimal commas"),
        ("t,p\n2026-01-12 00:00,inf", "has the price"),
        ("t,p\n2026-01-12 00:00,95.2", "set scale"),
        ("t,p\n2026-01-12 00:00,1\n2026-01-12 00:00,2", "second price"),
        ("end,p\n2026-01-12 01:00,1", "only the ends"),
    ],
)
def test_mistakes_are_named(text, named):
    with pytest.raises(InputError, match=named):
        quotes(text)


@given(
    st.lists(
        st.sampled_from([*'{}[]",;:\n-.e ', "2026-01-12 00:00", "1768172400", "0.1", "end", "9" * 30, "+99"])
    )
)
def test_no_text_gives_anything_but_prices_or_advice(pieces):
    with suppress(InputError):
        assert all(type(price) is int for price in quotes("".join(pieces)).values())


def test_unpublished_prices_are_marked_estimates_and_never_zero():
    member = market(slot_minutes=60)
    assert c_of(member) == [0.2] * 48
    member.quote(quotes("2026-01-10 00:00,0.1\n2026-01-11 00:00,0.5\n2026-01-12 01:00,0\n2026-01-12 02:00,1"))
    assert c_of(member)[:4] == pytest.approx([0.3, 0, 1, 0.4])
    assert c_of(member)[24:27] == pytest.approx([0.3, 0.4, 1])
    assert member.calendar.estimated(member.grid, member.book)[:4] == [True, False, False, True]


def gossip(members, rng):
    """Along a path, in any order, until nobody has news."""
    queue = [(at, to, member.bulletin()) for at, member in enumerate(members) for to in (at - 1, at + 1)]
    while queue:
        sender, at, bulletin = queue.pop(rng.randrange(len(queue)))
        if 0 <= at < len(members):
            changed, lacking = members[at].hear(bulletin)
            queue += [(at, to, members[at].bulletin()) for to in (at - 1, at + 1) if changed]
            queue += [(at, sender, members[at].bulletin() | {"answer": True})] * lacking


@given(
    st.lists(
        st.dictionaries(st.integers(FIRST - 900, FIRST + 300), st.integers(-5, 5)), min_size=2, max_size=4
    ),
    st.integers(),
)
def test_members_end_on_one_tariff_whatever_each_fetched(fetched, seed):
    members = [market() for _ in fetched]
    for member, found in zip(members, fetched, strict=True):
        member.quote(found)
    gossip(members, Random(seed))
    assert all(same_terms(members[0].terms_at(NOON_S), member.terms_at(NOON_S)) for member in members)
    assert not any(member.quote(found) for member, found in zip(members, fetched, strict=True))


def test_a_corrected_price_wins_even_if_it_is_lower():
    first, second = market(slot_minutes=15), market(slot_minutes=15)
    for member in (first, second):
        member.quote({FIRST: 9 * UNITS})
    first.quote({FIRST: UNITS})
    gossip([first, second], Random(0))
    assert (c_of(second)[0], first.is_overruled, second.is_overruled) == (1, False, True)


DAY = {FIRST + at: UNITS // 10 + at for at in range(96)}
NEXT_DAY = {cell + 96: price for cell, price in DAY.items()}


def times(factor, prices):
    return {cell: round(factor * price) for cell, price in prices.items()}


def settled(members, seed=0):
    gossip(members, Random(seed))
    books = [{cell: price for cell, (_, price) in each.book.entries.items()} for each in members]
    assert all(book == books[0] for book in books)
    return books[0]


@pytest.mark.parametrize(
    ("size", "factor"), [(3, 0.1), (3, 1.25), (3, 10), pytest.param(7, 1.25, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("was_right", [False, True])
def test_one_wrong_source_is_outvoted_whoever_has_it(size, factor, was_right):
    for wrong in range(size):
        members = [market(f"h{at}") for at in range(size)]
        for at, member in enumerate(members):
            if was_right or at != wrong:
                member.quote(DAY)
        members[wrong].quote(times(factor, DAY))
        assert settled(members, wrong) == DAY
        assert [at for at, member in enumerate(members) if member.is_overruled] == [wrong]


def test_a_wrong_source_sets_no_price_by_being_first_and_counts_again_once_it_is_mended():
    wrong, *others = members = [market() for _ in range(3)]
    wrong.quote(times(2, DAY | NEXT_DAY))
    for member in others:
        member.quote(DAY)
    assert settled(members) == DAY
    wrong.quote(DAY | NEXT_DAY)
    assert settled(members) == DAY | NEXT_DAY


def test_restarts_give_a_wrong_source_no_second_vote_and_a_mended_one_takes_its_vote_back():
    members = [market(name) for name in "abc"]
    members[0].quote(DAY)
    members[1].quote(DAY)
    for factor in (2, 3, 4):
        members[2] = market("c")
        members[2].quote(times(factor, DAY))
        assert settled(members) == DAY
    members[0].quote(times(1.1, DAY))
    members[2] = market("c")
    members[2].quote(times(1.1, DAY))
    assert settled(members) == times(1.1, DAY)


def test_of_two_sources_the_one_in_a_wrong_unit_loses():
    members = [market(), market()]
    members[0].quote(DAY)
    members[1].quote(times(10, DAY))
    assert settled(members) == DAY


def test_a_restart_keeps_the_prices_and_stores_no_voter():
    members = [market(name) for name in "abc"]
    for member, factor in zip(members, (1, 1, 2), strict=True):
        member.quote(times(factor, DAY))
    settled(members)
    stored = [member.stored() for member in members]
    assert not any(str(voter_of(name)) in repr(stored) for name in "abc")
    members = [market(name, each) for name, each in zip("abc", stored, strict=True)]
    assert settled(members) == DAY
    members[2].quote(times(2, DAY))  # the others' sources are down
    assert settled(members) == DAY


def test_two_members_of_one_id_do_not_overrule_each_other_for_ever():
    twins = [market("a"), market("a")]
    twins[0].quote(DAY)
    twins[1].quote(times(2, DAY))
    assert settled(twins) in (DAY, times(2, DAY))


def test_a_bulletin_fits_into_a_message_though_all_sources_differ():
    members = [market() for _ in range(7)]
    for factor, member in enumerate(members, 1):
        member.quote({FIRST + at: factor * UNITS + at for at in range(-800, 300)})
        members[0].hear(member.bulletin())
    assert len(msgspec.msgpack.encode(members[0].bulletin())) < 2**16 / 2  # export has the other half


@pytest.mark.parametrize(
    "rows",
    [
        5,
        [[1, 2]],
        [[FIRST, 1, [1], [1] * 10**4]],
        [[FIRST, 1, [1], [0.5]]],
        [[FIRST, 1, [1], [10**18]]],
        [[FIRST, 1, [], [1]]],
    ],
)
def test_bad_prices_from_a_peer_are_refused(rows):
    member = market()
    with pytest.raises(PeerError):
        member.hear(member.bulletin() | {"prices": rows})
    assert member.book.entries == {}


def test_a_weekday_is_estimated_from_weekdays_where_there_are_any():
    member = market(slot_minutes=60)
    member.quote(
        quotes("2026-01-09 00:00,0.5\n2026-01-09 01:00,0.4\n2026-01-11 00:00,0.1\n2026-01-11 02:00,0.2")
    )
    assert c_of(member)[:3] == pytest.approx([0.5, 0.4, 0.2])

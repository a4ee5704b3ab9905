"""The balance, the turns and the bulletins of the live loop, with no homes behind them."""

from pathlib import Path
from random import Random

import numpy as np
import pytest

from peakshift.allocation.balance import Balance
from peakshift.allocation.forecast_errors import AgreedLoad, ErrorEstimator, arrivals_kw, initial_statistics
from peakshift.allocation.shared import StreetBook
from peakshift.allocation.shares import CHANGEOVER_S, TURN_S, RosterEntry, largest_share_kw, share_of
from peakshift.allocation.signal import MeterState
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.errors import PeerError
from peakshift.fields import Fields
from peakshift.negotiation.machine import DEFAULT_TIMING
from peakshift.site.calendar import read_calendar
from peakshift.site.peak import DayPeak
from tests.helpers.virtual_days import oslo

NOON = oslo("2026-01-12T12:00")


def watch_of(member, **supply):
    community = {"size": 3, "timezone": "Europe/Oslo", "slot_minutes": 30, "tariff": {"c": 0.2}}
    supply = {"limit_kw": 30, "meter_reader": "reader", **supply}
    calendar = read_calendar(Fields({**community, "supply": supply}, "community"), Path())
    watch = StreetWatch.of(member, calendar, DEFAULT_TIMING)
    watch.tick(at(0))
    return watch


def at(seconds):
    return Moment(NOON + seconds, seconds)


@pytest.mark.parametrize("batteries_kw", [3, 20, 100, 200])
@pytest.mark.parametrize("error_kw", [-2.5, 2.5])
def test_a_balance_finds_zero_whatever_the_batteries(batteries_kw, error_kw):
    balance = Balance(20, 0)
    for step in range(10):
        balance.step(error_kw + balance.level * batteries_kw, step)
    assert abs(error_kw + balance.level * batteries_kw) <= 0.06


@pytest.mark.parametrize("seed", range(20))
def test_turns_never_add_up_to_more_than_the_pool_and_reach_everyone(seed):
    rng = Random(seed)
    size = rng.randint(12, 40)
    roster = {key: RosterEntry(key, 0, rng.choice([None, 0, 1.38, 1.38, 4.14])) for key in range(size)}
    strangers = rng.sample(sorted(roster), 2)  # they have heard nobody, and nobody has heard them
    known = {key: entry for key, entry in roster.items() if key not in strangers}
    shares = {
        key: share_of(key, 30, size, known if key in known else {key: entry})
        for key, entry in roster.items()
        if entry.least_kw is not None
    }
    for at_s in range(0, 86400, 127):
        assert sum(share.at(at_s)[0] for share in shares.values()) <= 30 + 1e-9
    for key in shares.keys() & known.keys():
        assert roster[key].least_kw <= shares[key].power_kw <= largest_share_kw(30, size, known) + 1e-9
        assert shares[key].length_s >= TURN_S - CHANGEOVER_S


def test_the_worst_phase_counts_and_one_phase_of_three_is_too_little():
    reader = watch_of("reader", limit_kw=None, limit_amps=40, phases=3)
    reader.read("street_l1_a", 10, at(1))
    assert reader.view().state == "fallback"
    assert "street_l2_a and street_l3_a" in reader.warning()
    reader.read("street_l2_a", 10, at(1))
    reader.read("street_l3_a", 45, at(1))
    assert (reader.view().state, reader.view().street_kw) == ("broken", pytest.approx(14.95))
    assert [(fuse.amps, fuse.limit_amps) for fuse in reader.view().fuses] == [(10, 40), (10, 40), (45, 40)]


def test_a_fallback_says_who_must_send_what():
    assert "from home 'reader'; check" in watch_of("home").view().words
    assert "from the coordinator; check" in watch_of("home", meter_reader="coordinator").warning()
    reader = watch_of("reader", phases=1)
    assert "send it street_kw" in reader.view().words
    reader.read("street_kw", -2, at(1))
    for second in (1, 60, 120):
        reader.read("street_l1_a", 10, at(second))
    assert "street_kw at least" in reader.warning()


def test_a_beacon_is_passed_on_once_and_runs_out():
    reader, home = watch_of("reader"), watch_of("home")
    tell = reader.read("street_kw", 12, at(1))[0]
    assert len(home.hear("reader", tell.body, at(1))) == 1
    assert home.hear("other", tell.body, at(1)) == []
    assert (home.view().state, home.view().street_kw) == ("guarded", 12)
    home.tick(at(22))
    assert (home.view().state, home.view().street_kw) == ("fallback", None)
    assert home.hear("other", tell.body, at(23)) == []


@pytest.mark.parametrize("silence", ["says so", "just stops"])
def test_a_meter_that_falls_silent_is_announced(silence):
    reader, home = watch_of("reader"), watch_of("home")
    home.hear("reader", reader.read("street_kw", 12, at(1))[0].body, at(1))
    tells = reader.read("street_kw", None, at(2)) if silence == "says so" else []
    while reader.deadline < 92:
        tells += reader.tick(at(reader.deadline))
    home.hear("reader", tells[-1].body, at(3))
    assert home.signal.meter_state is MeterState.UNSEEN


@pytest.mark.parametrize(
    "body",
    [
        {"meter_status": "now"},
        {"meter_status": [0, 0, 1e9, [120, 15], True, 0, None, False, 0, 0, 0, []]},
        {"request": [b"short", 1, b""]},
        {"grant": [b"a ticket", -1, b""]},
        {"sample": [1, "main", 5]},
        {"high_loads": [["main", "today", 1]]},
        {"statistics": [[0, 0, 0, 0, 0, 0, [1]]]},
        {"roster": [0, [[-1, 0, 1]]]},
    ],
)
def test_nonsense_is_the_peers_fault(body):
    with pytest.raises(PeerError):
        watch_of("home").hear("peer", body, at(1))


def test_the_months_peak_enters_everyones_terms_at_one_replan_and_guides_the_next_months():
    contract = {"peak_price": 8, "peak_paid_kw": 10}
    reader, home = watch_of("reader", **contract), watch_of("home", **contract)
    for second in range(0, 1830, 30):
        for tell in reader.read("street_kw", 16, at(second)):
            home.hear("reader", tell.body, at(second))

    def paid_kw(watch, time_s):
        terms = watch.with_margins(watch.calendar.terms_at(time_s), time_s)
        return terms.supply.peak_terms(terms.tariff)[0].free_kw

    for watch in (reader, home):
        assert [paid_kw(watch, time_s) for time_s in (NOON + 3614, NOON + 3615)] == [10, 16]
        assert paid_kw(watch, oslo("2026-02-01T00:00")) == 0.9 * 16
        assert paid_kw(watch, oslo("2026-05-01T00:00")) == 10


@pytest.mark.parametrize(("unannounced_kw", "expected_kw"), [(0, 0.0), (8, 8.0)])
def test_the_reserve_becomes_what_arrives_unannounced(unannounced_kw, expected_kw):
    estimator, stats = ErrorEstimator(), initial_statistics(50)
    for hour in range(24 * 20):
        load_kw = np.array([20.0 + unannounced_kw] + [20.0] * 23)
        estimator.agreed(AgreedLoad(hour * 3600.0 + 1, (hour + np.arange(25.0)) * 3600, load_kw))
        stats = estimator.learn(stats, hour * 3600.0, (hour + 1) * 3600.0, 20 + unannounced_kw)
    found_kw = arrivals_kw(stats, np.array([-1.0, 0, 8 * 3600]))
    assert found_kw == pytest.approx([0, 0, expected_kw], abs=0.15)


def test_books_agree_whatever_the_order():
    rng = Random(0)
    first = initial_statistics(10)
    statistics = [
        type(first)(rng.randrange(6), rng.randrange(3), (DayPeak(1, 0, rng.random()),), 1, 0, [0] * 5)
        for _ in range(30)
    ]
    books = [StreetBook(), StreetBook()]
    for book in books:
        for stats in rng.sample(statistics, len(statistics)):
            book.add_statistics([stats], 0)
    assert books[0] == books[1] and len(books[0].statistics) == 4

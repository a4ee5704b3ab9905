"""Counters' readings into sessions, however late, wrong or often they come."""

import copy
from random import Random

import msgspec
import pytest

from peakshift.sessions.book import ChargeBook
from peakshift.sessions.record import ChargeRecord, CounterReading


def hour_at(at_s):
    return at_s // 3600 * 3600, at_s // 3600 * 3600 + 3600


def new_book():
    book = ChargeBook(hour_at)
    book.load("day", [])
    return book


def start(book, number, hour, kwh):
    reading = CounterReading(hour * 3600, kwh)
    book.start(ChargeRecord("box", number, "bay", reading.at_s, reading, meter_start_kwh=kwh), "day")


def count(book, number, hour, kwh):
    book.count("box", number, "bay", CounterReading(hour * 3600, kwh))


def stop(book, number, hour, kwh):
    book.stop("box", number, CounterReading(hour * 3600, kwh))


def test_energy_falls_in_the_slots_in_which_the_counter_rose():
    book = new_book()
    start(book, 1, 0.5, 100)
    for hour, kwh in ((1.5, 104), (3, 104), (3.5, 107)):
        count(book, 1, hour, kwh)
    stop(book, 1, 4.5, 109)
    (record,) = book
    assert {slot.start_s / 3600: slot.energy_kwh for slot in record.slots} == {0: 2, 1: 2, 3: 4, 4: 1}
    assert (record.meter_start_kwh, record.meter_stop_kwh, record.energy_estimated) == (100, 109, False)


@pytest.mark.parametrize(
    ("first", "between", "last", "energy_kwh", "estimated"),
    [
        pytest.param(100, [102, 3, 104], 105, 5, False, id="a low reading"),
        pytest.param(100, [102, 9e6, 104], 105, 5, False, id="a high reading"),
        pytest.param(100, [102, 150, 104], 105, 5, False, id="a high reading that a car could take"),
        pytest.param(900, [1, 2, 4], 905, 5, False, id="samples from zero"),
        pytest.param(100, [102, 104], 0, 4, True, id="no last reading"),
        pytest.param(0, [9001, 9002, 9004], 9005, 4, True, id="no first reading"),
        pytest.param(100, [102, 0.5, 1.5], 2.5, 4, True, id="a counter that was reset"),
    ],
)
def test_a_wrong_reading_is_not_billed(first, between, last, energy_kwh, estimated):
    book = new_book()
    start(book, 1, 0, first)
    for hour, kwh in enumerate(between, 1):
        count(book, 1, hour, kwh)
    stop(book, 1, 5, last)
    (record,) = book
    assert (record.energy_kwh, record.energy_estimated) == (pytest.approx(energy_kwh), estimated)


def test_a_clock_that_is_set_during_a_session_spreads_nothing_over_the_years():
    book = new_book()
    start(book, 1, 0, 100)
    stop(book, 1, 500_000.5, 104)
    assert [(slot.start_s / 3600, slot.energy_kwh) for slot in book.latest("bay").slots] == [(500_000, 4)]


def test_a_lost_end_is_inferred_and_a_late_one_corrects_it():
    book = new_book()
    start(book, 1, 0, 100)
    count(book, 1, 1, 103)
    start(book, 2, 5, 110)
    first, second = book
    assert (first.ended_s, first.energy_kwh, first.energy_estimated) == (5 * 3600, pytest.approx(10), True)
    stop(book, 1, 4, 110)
    assert (first.ended_s, first.energy_kwh, first.energy_estimated) == (4 * 3600, pytest.approx(10), False)
    assert first.slots[-1].end_s == 4 * 3600
    assert second.ended_s is None and book.latest("bay") is second


@pytest.mark.parametrize(
    ("first", "between", "empty_hour", "following", "energy_kwh"),
    [
        pytest.param(100, [103], None, 110, 10, id="the rest"),
        pytest.param(100, [], 3, 110, 10, id="no reading at all"),
        pytest.param(50, [1, 3], None, 60, 10, id="samples from zero"),
        pytest.param(100, [102, 0.5, 1.5], None, 2.5, 4, id="a counter that was reset"),
        pytest.param(0, [3], None, 0, 3, id="a counter for each session"),
        pytest.param(100, [103], None, 900, 3, id="more than a car holds"),
        pytest.param(100, [103], 1.001, 130, 3, id="drawn after the car had left"),
    ],
)
def test_the_next_start_closes_a_session_whose_end_was_lost(
    first, between, empty_hour, following, energy_kwh
):
    book = new_book()
    start(book, 1, 0, first)
    for hour, kwh in enumerate(between, 1):
        count(book, 1, hour, kwh)
    if empty_hour:
        book.vacate("bay", empty_hour * 3600)
    start(book, 2, 48, following)
    record, _ = book
    assert (record.energy_kwh, record.energy_estimated) == (pytest.approx(energy_kwh), True)
    assert record.slots[-1].start_s < record.ended_s <= (empty_hour or 48) * 3600


def test_a_queued_session_takes_back_what_was_put_down_to_the_one_before():
    book = new_book()
    start(book, 1, 0, 100)
    start(book, 3, 10, 130)
    stored = msgspec.json.encode(book.pages["day"])
    book = ChargeBook(hour_at)
    book.load("day", msgspec.json.decode(stored, type=list[ChargeRecord]))
    count(book, 1, 1, 103)
    assert [record.energy_kwh for record in book] == pytest.approx([30, 0])
    start(book, 2, 5, 110)
    assert [record.energy_kwh for record in book] == pytest.approx([10, 0, 20])


def test_a_charger_whose_clock_stands_still_has_a_session_each_night():
    book = new_book()
    for hour in (0, 24):
        start(book, 7, hour, 0)
        stop(book, 7, hour + 5, 12)
    assert [record.energy_kwh for record in book] == pytest.approx([12, 12])


@pytest.mark.parametrize("seed", range(20))
def test_repeats_and_restarts_lose_nothing_and_double_nothing(seed):
    rng, messages, energies_kwh, hour, kwh = Random(seed), [], [], 0.0, 50.0
    for number in range(1, 6):
        first_kwh, heard = kwh, rng.choice([number, -1])
        messages.append((start, number, hour, kwh))
        for step in [count] * rng.randrange(4) + [stop]:
            hour, kwh = hour + rng.uniform(0.1, 2), kwh + rng.choice([0, rng.uniform(0, 8)])
            messages.append((step, heard, hour, kwh))
        energies_kwh.append(kwh - first_kwh)
        hour += 1
    book, disk = new_book(), []
    for index, (step, *message) in enumerate(messages):
        step(book, *message)
        if step is not count:
            disk = msgspec.json.decode(msgspec.json.encode(book.pages["day"]), type=list[ChargeRecord])
        if rng.random() < 0.3:
            book = ChargeBook(hour_at)
            book.load("day", copy.deepcopy(disk))
        again, *message = rng.choice(messages[: index + 1])
        again(book, *message)
    assert [record.energy_kwh for record in book] == pytest.approx(energies_kwh)

import cmath
import math
from random import Random

import pytest

from peakshift.allocation.meter import StreetMeter
from peakshift.allocation.samples import make_sample
from peakshift.site.wiring import LINES, Wiring

STAR, DELTA = Wiring(3), Wiring(3, three_wire=True)


def by_line(*values):
    return {line: value for line, value in zip(LINES, values, strict=True) if value is not None}


def feed(meter, now_s, **readings):
    for name, value in readings.items():
        meter.take_sample(meter.readings.take(f"street_{name}", value, now_s), now_s)
    return meter.sample if now_s < meter.stale_at_s else None


def test_a_current_takes_the_sign_of_its_lines_power_and_reactive_current_makes_no_room():
    sample = make_sample("main", STAR, None, by_line(20, 10, 5), by_line(-4.6, 2.3, -0.023))
    assert (sample.power_kw, sample.amps) == (pytest.approx(-2.323), pytest.approx((-20, 10, -0.1)))


def test_currents_that_lag_behind_the_power_are_raised_to_it():
    assert make_sample("main", STAR, 33 * 0.69, by_line(0, 0, 0)).amps == pytest.approx((30, 30, 30))


def test_with_only_the_total_power_no_import_is_ever_taken_for_export():
    rng = Random(0)
    for _ in range(2000):
        true_a = [rng.uniform(-50, 50) for _ in LINES]
        power_kw = sum(amps * rng.uniform(0.5, 1) * rng.uniform(0.207, 0.253) for amps in true_a)
        sample = make_sample("main", STAR, power_kw, by_line(*map(abs, true_a)))
        assert all(seen >= true for seen, true in zip(sample.amps, true_a, strict=True))


def test_the_third_current_of_a_three_wire_grid_follows_from_two_and_the_power():
    rng, turn = Random(0), cmath.exp(2j * math.pi / 3)
    for _ in range(500):
        a, b, c = (rng.choice([0.01, rng.uniform(0, 40)]) * turn**n for n in range(3))
        known = by_line(abs(a - c), None, abs(c - b))
        sample = make_sample("main", DELTA, 0.23 * (abs(a) + abs(b) + abs(c)), known)
        assert (sample.amps[1], sample.estimated) == (pytest.approx(abs(b - a), abs=1e-3), ("L2",))
        assert make_sample("main", DELTA, None, known).amps[1] >= abs(b - a) - 1e-9


@pytest.mark.parametrize("wiring", [STAR, Wiring()])
def test_unsigned_currents_of_a_street_that_exports_count_as_export_until_the_power_stops(wiring):
    meter = StreetMeter(wiring)
    currents = {"l1_a": 43.5, "l2_a": 43.5, "l3_a": 43.5}
    assert feed(meter, 0, kw=-30, **currents).amps == (-43.5,) * 3
    assert meter.load_kw == pytest.approx(-30)
    seen = [feed(meter, now_s, **currents) is not None for now_s in range(10, 900, 10)]
    assert seen == [True] * 8 + [False] * 81
    assert meter.slot_kwh < 0
    assert meter.readings.awaited == ["street_kw"]
    assert feed(meter, 900, kw=-30)


def test_currents_alone_guard_the_fuse_but_prove_no_peak_unless_they_have_a_sign():
    for first_a in (10, -10):
        meter = StreetMeter(STAR)
        for now_s in (0, 10):
            assert feed(meter, now_s, l1_a=first_a, l2_a=10, l3_a=45).amps == (first_a, 10, 45)
        assert meter.sample.has_sign == (first_a < 0)


@pytest.mark.parametrize(
    ("stray", "steady"), [({"l2_a": 30}, {"kw": 6.9}), ({"kw": 20}, {"l1_a": 10, "l2_a": 10, "l3_a": 10})]
)
def test_one_stray_reading_never_hides_the_street_and_is_soon_forgotten(stray, steady):
    meter = StreetMeter(STAR)
    feed(meter, 0, **stray)
    assert all(feed(meter, now_s, **steady) for now_s in range(5, 300, 10))
    assert (meter.load_kw, meter.sample.amps) == (pytest.approx(6.9), pytest.approx((10, 10, 10)))


def test_a_meter_that_gives_only_l1_and_l3_counts():
    meter = StreetMeter(STAR)
    assert feed(meter, 0, l1_a=10) is None
    assert feed(meter, 0, l3_a=12).amps == (10, 12, 12)
    assert feed(meter, 0, kw=52 * 0.23).amps == pytest.approx((10, 30, 12))

"""Load that belongs to no member, and the reserves, from the meter to the terms."""

from pathlib import Path

import numpy as np
import pytest

from peakshift.allocation.samples import make_sample
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import Moment
from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from tests.helpers.virtual_days import TIMING, Days, oslo

MIDNIGHT = oslo("2026-01-12T00:00")
WIRED = {"limit_amps": 63, "phases": 3, "circuits": [{"name": "garage", "limit_amps": 32}]}


def watch_of(member, **supply):
    community = {"size": 2, "timezone": "Europe/Oslo", "slot_minutes": 60, "tariff": {"c": 0.2}}
    fields = Fields(community | {"supply": WIRED | {"meter_reader": "reader"} | supply}, "community")
    return StreetWatch.of(member, read_calendar(fields, Path()), TIMING)


def supply_at(watch, hour):
    at_s = MIDNIGHT + 3600 * hour
    return watch.with_margins(watch.calendar.terms_at(at_s), at_s).supply


def live(reader, home, hours, amps_at):
    for second in range(30, round(hours * 3600), 60):
        amps, moment = amps_at(second / 3600), Moment(MIDNIGHT + second, second)
        currents_a = dict(zip(("L1", "L2", "L3"), amps, strict=True))
        sample = make_sample("main", reader.calendar.wiring, sum(amps) * 0.23, currents_a)
        for told in reader.take_sample("main", sample, moment):
            if "statistics" in told.body:
                home.hear("reader", told.body, moment)


def test_other_load_is_learnt_by_line_and_hour_and_every_member_plans_with_it():
    reader, home = watch_of("reader"), watch_of("home")
    live(reader, home, 26.1, lambda hour: (40 if 18 <= hour < 21 else 10, 20, 0))
    supply = supply_at(home, 26.1)
    assert supply.fuse_other_amps[:, 3] == pytest.approx([10, 20, 0, 0, 0, 0])
    assert supply.fuse_other_amps[:3, 19] == pytest.approx([40, 20, 0], abs=0.3)
    assert supply.other_kw[[0, 3, 19, 24 + 19]] == pytest.approx([0, 6.9, 13.8, 13.8], abs=0.15)
    assert np.array_equal(supply.fuse_other_amps, supply_at(reader, 26.1).fuse_other_amps)


def test_recent_readings_stand_in_within_two_minutes_and_outlast_the_next_replan():
    reader, home = watch_of("reader"), watch_of("home")
    live(reader, home, 2 / 60, lambda hour: (30, 30, 30))
    for hour in (2 / 60, 1.5):
        assert supply_at(home, hour).other_kw[1:] == pytest.approx(20.7)


def test_reserves_spare_the_present_and_reach_every_fuse():
    supply = supply_at(
        watch_of("home", circuits=[{"name": "garage", "limit_amps": 32, "other_amps": 0}]), 0.5
    )
    for reserve, limit in zip(
        (supply.reserve_kw, *supply.fuse_reserve_amps), (43.47, *[63] * 3, *[32] * 3), strict=True
    ):
        assert reserve[0] == pytest.approx(0.02 * limit, abs=1e-3)
        assert reserve[0] < reserve[1] < reserve[8] <= limit / 3 + 1e-3


def test_a_circuit_that_nobody_meters_keeps_a_margin_until_it_is_known_to_carry_only_devices():
    reader, home = watch_of("reader"), watch_of("home")
    assert supply_at(home, 0.5).fuse_reserve_amps[3, 0] == pytest.approx(0.12 * 32)
    live(reader, home, 2.1, lambda hour: (5, 5, 5))
    assert supply_at(home, 2.1).fuse_reserve_amps[3, 2] == pytest.approx(0.02 * 32)


@pytest.mark.parametrize("declared_kw", [0, 20])
def test_a_garages_first_day_beside_flats_charges_at_once_and_evenly(declared_kw):
    """Four cars need 30 kWh each in twelve hours, so the building need draw only 20 + 10 kW."""
    bays = [{"kind": "ev", "name": f"bay-{n}", "max_kw": 7.4, "phases": 1} for n in range(4)]
    supply = {"limit_kw": 55, "peak_price": 45, "meter_reader": "home-0"}
    garage = {"devices": bays, "fixed_kwh": declared_kw / 2}
    days = Days("2026-01-12T19:05", garage, tariff={"c": 0.2}, supply=supply)
    (home,) = days.homes
    for bay in bays:
        home.wish("charge", device=bay["name"], energy_kwh=30, ready_by="07:05")
    cars_kw = []
    for _ in range(12 * 180):
        cars_kw.append(sum(home.hardware.power_kw.values()))
        home.agent.read_street("street_kw", 20 + cars_kw[-1])
        days.wait(20)
    assert home.core.negotiator.terms.supply.other_kw[-1] == 20 - declared_kw
    assert min(cars_kw[9 : 9 * 180]) > 5
    assert list(home.hardware.drawn_kwh.values()) == pytest.approx([30] * 4, abs=0.05)
    assert np.reshape(cars_kw[75:-15], (-1, 90)).mean(axis=1).max() < 1.25 * 10

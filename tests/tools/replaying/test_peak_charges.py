"""Foresight and the agents under operators' peak rules."""

import json

import numpy as np
import pytest

from peakshift_tools import replay
from peakshift_tools.replaying.alternatives import load_balancer
from peakshift_tools.replaying.figures import charged_peaks, score
from peakshift_tools.replaying.foresight import foresight
from peakshift_tools.replaying.recording import as_recording
from tests.helpers.shared import shared
from tests.helpers.tariffs import ELVIA, ELVIA_STEPS


def three_nights(supply, needs_kwh=(12, 24, 36), cheap=0.1, circuit="main"):
    """A flat of 1 kW, and a car from 00:00 to 06:00. The first two of those hours are cheap."""
    stays = [
        {"arrive": f"2026-01-{day}T00:00+01:00", "depart": f"2026-01-{day}T06:00+01:00", "energy_kwh": kwh}
        for day, kwh in zip((12, 13, 14), needs_kwh, strict=True)
    ]
    car = {"kind": "ev", "name": "car", "max_kw": 22, "min_kw": 0, "circuit": circuit, "stays": stays}
    return {
        "format": 1, "start": "2026-01-12T00:00+01:00", "timezone": "Europe/Oslo", "slot_minutes": 30,
        "days": 3, "history_days": 1, "tariff": {"c": ([cheap] * 4 + [0.3] * 44) * 4}, "supply": supply,
        "homes": [{"id": "flat", "load_kwh": [0.5] * 192, "devices": [car]}],
    }  # fmt: skip


def steps(**charges):
    return [{"from_kw": int(name[1:]), "charge": charge} for name, charge in charges.items()]


GARAGE = {"phases": 3, "circuits": [{"name": "garage", "limit_amps": 100}], "peak_circuit": "garage"}
HALF_NIGHTS = [{"days": "daily"}, {"from": "00:00", "to": "06:00", "weight": 0.5}]


@pytest.mark.parametrize(
    ("supply", "peak_kw", "charge"),
    [
        ({"peak_price": 10}, 7, 70),
        ({"peak_price": 10, "peak_days": 3, "peak_minutes": 60}, 5, 50),
        ({"peak_price": 10, "peak_days": 2, "peak_periods": HALF_NIGHTS}, 3, 30),
        ({"peak_price": 10} | GARAGE, 6, 60),
        ({"peak_steps": steps(k0=1, k5=20, k10=40)}, 10, 20),  # all of the lowest step that serves the car
        ({"peak_steps": steps(k0=1, k5=20, k10=21, k15=40)}, 15, 21),  # the next is worth its price
    ],
)
def test_foresight_finds_the_cheapest_peak(supply, peak_kw, charge):
    recording = as_recording(three_nights(supply, circuit=supply.get("peak_circuit", "main")))
    usage = foresight(recording)
    (peak,) = charged_peaks(usage)
    assert (peak.kw, peak.charge, usage.unmet_kwh.sum()) == pytest.approx((peak_kw, charge, 0), abs=1e-3)
    energy = usage.net_kwh[0] @ recording.tariff.c[recording.replayed]
    assert score(recording, usage).bill == pytest.approx(energy + charge, abs=1e-3)


def hourly_peak_kw(load_kw, days):
    return np.sort(load_kw.reshape(-1, 24, 2).mean(axis=2).max(axis=1))[-days:].mean()


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_with_elvias_steps_no_fixed_limit_that_serves_the_cars_reaches_a_lower_step():
    document = json.loads(shared("recordings/peak-charge-12.json").read_text())
    # The recording's money is about a euro, and the steps are in kroner.
    in_euros = [step | {"charge": step["charge"] / 11} for step in ELVIA_STEPS]
    rule = {"peak_steps": in_euros, "peak_days": 3, "peak_minutes": 60}

    def edge_kw(load_kw):
        return max(edge for edge in ELVIA if edge <= hourly_peak_kw(load_kw, 3))

    fixed = (
        load_balancer(as_recording(document | {"supply": rule | {"limit_kw": kw}})) for kw in range(20, 56)
    )
    best_kw = next(edge_kw(usage.load_kw) for usage in fixed if usage.unmet_kwh.sum() < 0.01)
    figures = replay(document | {"supply": rule | {"limit_kw": 55}}).figures["peakshift"]
    assert edge_kw(figures.load_kw) <= best_kw and figures.unmet_kwh < 0.05

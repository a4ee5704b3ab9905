"""A meter export that holds the car's charging does not count it twice."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from peakshift.forecast import LoadHistory
from peakshift.home.forecasting.past_charging import without_charging
from tests.helpers.virtual_days import CAR, home_config_of, oslo

START = datetime(2025, 12, 29, tzinfo=UTC)


def fortnight(minutes, *plateaus, base_kw=0.4):
    """With a dinner each day, and each plateau's kW for so many minutes, from about its hour."""
    random = np.random.default_rng(1)
    power_kw = base_kw + random.uniform(0, 0.3, (14, 48)).repeat(30, axis=1)
    power_kw[:, 17 * 60 : 17 * 60 + 40] += 2.5
    for day in power_kw:
        for hour, length, plateau_kw in plateaus:
            first = hour * 60 + random.integers(50)
            day[first : first + length] += plateau_kw
    return LoadHistory(START, minutes, power_kw.reshape(-1, minutes).sum(axis=1) / 60)


@pytest.mark.parametrize("minutes", [5, 15, 30, 60])
@pytest.mark.parametrize("base_kw", [0.4, 5])
@pytest.mark.parametrize(
    ("taken_kw", "rated_kw"), [(3.5, 3.7), (7.4, 7.4), (11.4, 11), (3.6, 11), (7.2, 22), (11, 22), (2.3, 7.4)]
)
def test_a_chargers_plateaus_are_taken_out(minutes, base_kw, taken_kw, rated_kw):
    metered = fortnight(minutes, (2, 200, taken_kw), base_kw=base_kw)
    other_kwh = fortnight(minutes, base_kw=base_kw).energy_kwh
    wrong_kwh = np.abs(without_charging(metered, [rated_kw]).energy_kwh - other_kwh).sum()
    assert wrong_kwh < 0.07 * (metered.energy_kwh - other_kwh).sum()


@pytest.mark.parametrize(("minutes", "length"), [(5, 30), (15, 30), (15, 50), (30, 59)])
def test_short_charges_are_taken_out(minutes, length):
    metered, other_kwh = fortnight(minutes, (2, length, 11)), fortnight(minutes).energy_kwh
    wrong_kwh = np.abs(without_charging(metered, [11]).energy_kwh - other_kwh).sum()
    assert wrong_kwh < 0.07 * (metered.energy_kwh - other_kwh).sum()


def test_a_heater_stays_beside_a_car_that_is_seen_at_its_full_power():
    left_kwh = without_charging(fortnight(15, (9, 120, 3.7), (1, 200, 11)), [11]).energy_kwh
    assert left_kwh.sum() == pytest.approx(fortnight(15, (9, 120, 3.7)).energy_kwh.sum(), rel=0.05)


def test_two_cars_at_once_are_taken_out_and_a_gap_stays_one():
    metered = fortnight(15, (1, 300, 11), (2, 200, 11))
    metered.energy_kwh[50:60] = np.nan
    left_kwh = without_charging(metered, [11, 11]).energy_kwh
    assert np.isnan(left_kwh).sum() == 10
    assert np.nansum(left_kwh) == pytest.approx(fortnight(15).energy_kwh.sum(), rel=0.05)


@pytest.mark.parametrize("plateau", [(2, 200, 2), (2, 200, 3), (2, 200, 11), (7, 20, 7.4), (0, 1440, 7.4)])
def test_other_load_stays(plateau):
    metered = fortnight(15, plateau)
    assert without_charging(metered, [7.4]).energy_kwh == pytest.approx(metered.energy_kwh)


@pytest.mark.parametrize(("devices", "charging_kwh"), [([CAR], 0), ([], 7.4 * 3)])
def test_the_forecast_holds_the_charging_only_of_a_car_that_is_not_planned(tmp_path, devices, charging_kwh):
    rows = [
        f"{(START + timedelta(minutes=15 * index)).isoformat()},{kwh:.4f}\n"
        for index, kwh in enumerate(fortnight(15, (2, 180, 7.4)).energy_kwh)
    ]
    (tmp_path / "meter.csv").write_text("start,import_kwh\n" + "".join(rows))
    config = home_config_of({"meter": {"file": str(tmp_path / "meter.csv")}, "devices": devices})
    home = config.on(config.calendar.grid_at(oslo("2026-01-12T12:00")))
    day_kwh = home.fixed_kwh[: round(24 / home.grid.slot_hours)].sum()
    assert day_kwh == pytest.approx(fortnight(15).energy_kwh.sum() / 14 + charging_kwh, rel=0.06)
    assert any("charging" in note for note in config.notes) == bool(devices)

"""Plans that hold still, and a past that never moves."""

from itertools import pairwise

import pytest

from peakshift.home.views.history import export
from tests.helpers.virtual_days import CAR, WASH, Days, oslo

FLAT = {"a": 0.01, "b": 1, "c": 0.2}
PLAIN = {"fixed_kwh": 0.3}


def runs_of(home, name):
    """A list that comes to hold the start and end of each stretch in which the device draws."""
    runs = []

    def draw(device, power_kw, first_s, last_s):
        if device == name and power_kw > 0 and last_s > first_s:
            if runs and first_s - runs[-1][1] < 0.01:
                runs[-1][1] = last_s
            else:
                runs.append([first_s, last_s])

    home.hardware.on_draw = draw
    return runs


@pytest.mark.parametrize(
    ("charger", "slot_minutes"),
    [
        ({"min_kw": 1.4}, 30),
        pytest.param({"phases": 3, "max_kw": 11}, 15, marks=pytest.mark.long),
        pytest.param({"min_kw": 1.4}, 5, marks=pytest.mark.long),
        pytest.param({"min_kw": 4.2, "max_kw": 11}, 60, marks=pytest.mark.long),
        pytest.param({"phases": 1}, 15, marks=pytest.mark.long),
    ],
)
def test_a_night_at_a_flat_rate_takes_one_or_two_starts(charger, slot_minutes):
    home = {**PLAIN, "devices": [{**CAR, **charger}]}
    days = Days("2026-01-12T17:00", home, tariff=FLAT, slot_minutes=slot_minutes)
    runs = runs_of(days.homes[0], "car")
    days.until("2026-01-13T07:00")
    assert days.homes[0].hardware.drawn_kwh["car"] == pytest.approx(20, abs=1e-3)
    assert len(runs) <= 2
    assert min(last_s - first_s for first_s, last_s in runs) >= 600


def test_a_start_stays_put_while_a_neighbour_comes_and_goes():
    days = Days(
        "2026-01-12T20:30", {**PLAIN, "devices": [WASH]}, {**PLAIN, "devices": [CAR]}, PLAIN, tariff=FLAT
    )
    home, neighbour, _ = days.homes
    starts = [home.device("wash").next_start]
    for _ in range(4):
        for event in (neighbour.stop, neighbour.start):
            event()
            days.wait(90)
            starts.append(home.device("wash").next_start)
    assert home.orders > 4
    assert sum(before != after for before, after in pairwise(starts)) <= 1


def test_the_past_keeps_its_prices_when_neighbours_leave():
    days = Days(
        "2026-01-12T23:00", PLAIN, PLAIN, PLAIN, *[{**PLAIN, "devices": [CAR]}] * 2, replan_minutes=480
    )
    home = days.homes[0]
    days.until("2026-01-13T07:00")
    before = home.view()
    for neighbour in days.homes[3:]:
        neighbour.stop()
    days.until("2026-01-13T08:10")
    after = home.view()
    assert (after.homes, after.price[:14], after.cost[:14]) == (3, before.price[:14], before.cost[:14])
    assert after.price[52] < before.price[52] - 0.01  # tomorrow at 02:00


def test_nothing_predates_the_joining():
    days = Days("2026-01-12T18:15", PLAIN, tariff=FLAT, replan_minutes=720)
    home = days.homes[0]
    assert (home.view().joined_at.timestamp(), sum(home.view().cost[:36])) == (oslo("2026-01-12T18:15"), 0)
    home.crash()
    home.start()
    days.until("2026-01-13T00:05")
    (day,) = home.history
    assert (f"{day.starts[0]:%H:%M}", sum(day.net_kwh)) == ("18:00", pytest.approx(11.5 * 0.3))
    assert len(b"".join(export("plans", [day])).splitlines()) == 1 + 12

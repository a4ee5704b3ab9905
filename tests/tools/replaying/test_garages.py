"""Generated garages and trees of circuits, on real hardware."""

import pytest

from peakshift_tools import replay
from tests.helpers.garages import LINES, bay, garage, generated_garage, stay


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 12))])
def test_every_fuse_holds_and_the_cars_are_ready_for_less(seed):
    mode = ("coordinator", "consensus", "coordinator", "gossip")[seed % 4]
    result = replay(generated_garage(seed, homes=6 if seed else 4), mode=mode, seed=seed, cars="told")
    own, usual = result.figures["peakshift"], result.figures["load_balancer"]
    assert (own.hours_over_limit, result.hardware) == (0, "real")
    assert result.longest_overload_minutes <= 2
    assert own.unmet_kwh <= usual.unmet_kwh + 0.005 * result.need_kwh
    assert own.bill < usual.bill


@pytest.mark.parametrize(("phases", "max_kw"), [(1, 3.68), (2, 7.36), (3, 22.08)])
def test_any_vehicle_on_a_fast_charger_is_found_out_in_time_and_takes_the_cheapest_hours(phases, max_kw):
    """Power gets cheaper until the car leaves, so a plan for the charger's 22 kW would start far too late."""
    prices = [0.5 - 0.02 * hour for hour in range(24)]
    result = replay(garage([bay(LINES, phases, max_kw, [stay(1, 14, 22)])], 40, prices), cars="told")
    assert result.figures["peakshift"].unmet_kwh < 0.05
    assert result.share_of_possible_saving > 0.8
    assert result.starts_per_stay <= 2


def test_a_silent_car_that_runs_ahead_of_its_plan_is_not_stopped_by_each_new_plan():
    """One earlier stay in four was short, so neither has time to spare, though a plan waits."""
    log = [stay(1 - 24 * day, (3 if day == 5 else 14) - 24 * day, 45) for day in range(4, 8)]
    bays = [bay(LINES, 1, 7.36, [stay(hour, 2, 12)]) | {"earlier_stays": log} for hour in (1, 1.1)]
    result = replay(garage(bays, 40, [0.3, 0.9] + [0.1] * 22), cars="untold")
    assert result.starts_per_stay == 1

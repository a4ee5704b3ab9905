"""Recordings of format 2: what the hardware does, what the agents hear, and the fuses in the figures."""

import json
from random import Random

import pytest

from peakshift.home.core.home_core import HomeCore
from peakshift.home.records.setpoint import Setpoint
from peakshift_tools import replay
from peakshift_tools.cli import main
from peakshift_tools.replaying.chargers import Charger, ResponseTimes
from peakshift_tools.replaying.conditions import Conditions
from peakshift_tools.replaying.figures import score
from peakshift_tools.replaying.outcome import OTHER_WAYS
from peakshift_tools.replaying.recording import RecordedJob, as_recording
from peakshift_tools.replaying.sensors import LateSensor, Sampling
from peakshift_tools.simulation.virtual_street import VirtualStreet
from tests.helpers.garages import bay, garage, stay


def two_cars(second_lines=("L1", "L2", "L3")):
    """Each takes 32 A on one phase, and needs two hours of that, on a board of 32 A."""
    bays = [bay(lines, 1, 7.36, [stay(1, 7, 14.72)]) for lines in (("L1", "L2", "L3"), second_lines)]
    return garage(bays, board_amps=32)


@pytest.mark.parametrize("seed", range(20))
def test_a_real_car_follows_late_and_never_draws_under_six_amperes(seed):
    car = as_recording(two_cars()).homes[0].devices[0].model
    charger = Charger(car, 0.0, ResponseTimes.drawn(Random(seed)), in_amps=True)
    charger.begin(RecordedJob(0, 1e4, 50))
    for at_s, amps in ((0, 10), (2, 16), (100, 8), (200, 40), (300, 5), (400, 5)):
        while charger.changes_s <= at_s:
            charger.settle(charger.changes_s)
        charger.obey(Setpoint(power_kw=amps * 0.69, current_a=amps))
        charger.settle(at_s)
    times_s, powers_kw = zip(*charger.steps, strict=True)
    assert powers_kw == pytest.approx([3.68, 1.84, 7.36, 0])
    for at_s, (first_s, last_s) in zip(times_s, ((5, 40), (102, 108), (203, 215), (302, 308)), strict=True):
        assert first_s <= at_s <= last_s


def test_a_real_sensor_samples_every_ten_seconds_and_reports_three_seconds_late():
    street, heard = VirtualStreet(0.0, 0), []
    sampling = Sampling.under(Conditions("real", "told", 0), "meter")
    sensor = LateSensor(
        street, sampling, lambda: [street.now_s], lambda at_s: heard.append((at_s, street.now_s))
    )
    for at_s in range(25):
        street.at(sampling.offset_s + at_s + 0.5, sensor.changed)
    street.run_until(1000)
    assert heard == [pytest.approx((sampling.offset_s + s, sampling.offset_s + s + 3)) for s in (10, 20, 30)]


@pytest.mark.parametrize(("lines", "hours"), [(("L1", "L2", "L3"), 2), (("L2", "L3", "L1"), 0)])
def test_the_other_ways_know_the_phases_and_the_fuses(lines, hours):
    recording = as_recording(two_cars(lines))
    figures = {way: score(recording, run(recording)) for way, run in OTHER_WAYS.items()}
    assert figures["unplanned"].hours_over_limit == hours
    for way in ("load_balancer", "foresight"):
        assert (figures[way].hours_over_limit, figures[way].unmet_kwh) == (0, pytest.approx(0, abs=1e-6))
    assert figures["load_balancer"].load_kw[1] == pytest.approx(7.36 if hours else 14.72)


@pytest.mark.parametrize(
    ("cars", "heard"), [("told", [(14.72, 7)]), ("times", [(None, 7)]), ("untold", []), (None, [])]
)
def test_an_agent_hears_only_what_the_driver_says_and_never_the_vehicle(monkeypatch, cars, heard):
    wishes, chargers, wish, step = [], set(), HomeCore.wish, HomeCore.step

    def wish_noted(core, given, moment):
        wishes.append((given.energy_kwh, given.ready_by.hour))
        return wish(core, given, moment)

    def step_noted(core, moment):
        chargers.update((car.phases, car.max_kw) for car in core.settings.home_config.pattern.devices)
        return step(core, moment)

    monkeypatch.setattr(HomeCore, "wish", wish_noted)
    monkeypatch.setattr(HomeCore, "step", step_noted)
    result = replay(garage([bay(("L1", "L2", "L3"), 1, 7.36, [stay(1, 7, 14.72)])], 32), cars=cars)
    assert (wishes, chargers, result.hardware) == (heard, {(3, 22.08)}, "real")
    assert max(kw for _, kw in result.power_kw["flat-1"]["car"]) <= 7.36


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"vehicle": {"phases": 4, "max_kw": 7}}, "vehicle: phases"),
        ({"vehicle": {"phases": 3, "max_kw": 2}}, "vehicle: max_kw"),
        ({"vehicle": {"phases": 1, "kw": 7}}, "max_kw"),
        ({"phases": None}, "beside `vehicle`"),
        ({"earlier_stays": [stay(1, 2, 5)]}, "move this stay to `stays`"),
        ({"circuit": "garrage"}, "'garage'"),
    ],
)
def test_a_bad_car_names_its_field(tmp_path, capsys, change, words):
    document = two_cars()
    document["homes"][0]["devices"][0] |= change
    (tmp_path / "bad.json").write_text(json.dumps(document))
    assert main(["replay", str(tmp_path / "bad.json")]) == 2
    assert words in capsys.readouterr().err

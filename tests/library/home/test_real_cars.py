"""Cars whose sensors lag or stick, that take less than they are told, and owners with more than one wish."""

from bisect import bisect_right

import pytest

from tests.helpers.virtual_days import WASH, Days, oslo

CAR = {
    "kind": "ev", "name": "car", "arrive": "18:00", "depart": "07:00",
    "energy_kwh": 12, "max_kw": 7.4, "min_kw": 1.4, "capacity_kwh": 60,
}  # fmt: skip
FROM_40_TO_80_KWH = 0.4 * 60 / 0.9


def alone(start, *devices, **community):
    home = {"fixed_kwh": 0.25, "devices": list(devices)}
    days = Days(start, home, **{"slot_minutes": 60, "replan_minutes": 240, **community})
    return days, days.homes[0]


class Pack:
    """A car at 40%, which takes what `takes` makes of the power that it is told."""

    def __init__(self, home, takes=lambda told_kw: told_kw):
        self.takes, self.power_kw = takes, 0.0
        self.times_s, self.totals_kwh = [0.0], [0.0]
        home.hardware.on_draw = self._draw

    def _draw(self, name, told_kw, first_s, last_s):
        if name == "car" and last_s > first_s:
            self.power_kw = self.takes(told_kw)
            self.times_s.append(last_s)
            self.totals_kwh.append(self.taken_kwh + self.power_kw * (last_s - first_s) / 3600)

    @property
    def taken_kwh(self):
        return self.totals_kwh[-1]

    def percent(self, at_s=float("inf")):
        return 40 + self.totals_kwh[bisect_right(self.times_s, at_s) - 1] * 0.9 / 60 * 100


def every(days, seconds, until):
    while days.now_s < oslo(until):
        yield
        days.wait(min(seconds, oslo(until) - days.now_s))


@pytest.mark.parametrize(("now", "ready_by"), [("12:00", "14:00"), ("19:00", "21:00")])
def test_a_wish_for_an_errand_leaves_tonights_charge(now, ready_by):
    days, home = alone(f"2026-01-12T{now}", CAR)
    home.report("car", "plugged_in", True)
    days.wait(60)
    home.wish("charge", energy_kwh=5, ready_by=ready_by)
    before_kwh = home.hardware.drawn_kwh["car"]
    days.until(f"2026-01-12T{ready_by}")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(before_kwh + 5, abs=1e-3)
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(17, abs=1e-3)


def test_a_wish_for_tonight_leaves_the_errand():
    days, home = alone("2026-01-12T12:00", CAR)
    home.wish("charge", energy_kwh=5, ready_by="14:00")
    home.wish("charge", energy_kwh=30, ready_by="06:00")
    days.until("2026-01-12T14:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(5, abs=1e-3)
    days.until("2026-01-13T06:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(35, abs=1e-3)


def test_a_car_that_comes_back_within_its_usual_stay_is_ready_as_usual():
    days, home = alone("2026-01-12T18:30", CAR)
    home.wish("charge", energy_kwh=14, ready_by="21:00")
    days.until("2026-01-12T21:00")
    home.report("car", "plugged_in", False)
    days.until("2026-01-12T23:00")
    home.report("car", "plugged_in", True)
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(26, abs=1e-3)


@pytest.mark.parametrize(
    ("wish", "words"),
    [
        ({"wish": "charge", "energy_kwh": 40, "ready_by": "2026-01-14T12:00"}, "in place of its usual"),
        ({"wish": "charge", "energy_kwh": 3, "ready_by": "04:00"}, "replaces the larger charge"),
        ({"wish": "start"}, "counts as its run for 07:00 on Tuesday"),
    ],
)
def test_a_job_that_a_wish_takes_the_place_of_is_named(wish, words):
    days, home = alone("2026-01-12T19:00", CAR, WASH)
    home.wish(**wish)
    (notice,) = home.view().warnings
    assert words in notice
    days.wait(3700)
    assert home.view().warnings == []


def test_a_run_that_fell_in_an_outage_is_named():
    days, home = alone("2026-01-12T19:00", WASH)
    home.crash()
    days.until("2026-01-13T08:00")
    home.start()
    assert home.view().warnings == ["'wash' did not run before 07:00 on Tuesday"]


@pytest.mark.parametrize("stuck_at", [40, 55])
def test_a_stuck_sensor_is_no_news(stuck_at):
    days, home = alone("2026-01-12T18:00", CAR)
    pack = Pack(home)
    home.report("car", "plugged_in", True)
    for _ in every(days, 1800, "2026-01-13T12:00"):
        home.report("car", "charge_percent", min(pack.percent(), stuck_at))
        assert home.view().shortfalls == []
    # The value at which it sticks may be up to one report old when it is first seen.
    assert pack.taken_kwh == pytest.approx(FROM_40_TO_80_KWH, abs=0.01 if stuck_at == 40 else 2.7)
    assert "has not moved" in home.view().warnings[0]
    assert home.device("car").energy_kwh == 12


@pytest.mark.parametrize("lag_s", [900, 3600])
def test_a_late_sensor_does_not_overfill_the_car(lag_s):
    days, home = alone("2026-01-12T18:00", CAR)
    pack = Pack(home)
    home.report("car", "plugged_in", True)
    for _ in every(days, 900, "2026-01-13T11:00"):
        home.report("car", "charge_percent", round(pack.percent(days.now_s - lag_s)))
    assert pack.percent() == pytest.approx(80, abs=1.5)


LATE_AND_CHEAP = {"a": 1e-4, "b": 1, "c": 0.3, "periods": [{"from": "04:00", "to": "07:00", "c": 0.1}]}


@pytest.mark.parametrize(
    "takes",
    [
        pytest.param(lambda kw: min(kw, 7.4), id="ceiling"),
        pytest.param(lambda kw: kw / 3, id="one phase", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("name", ["charge_percent", "power_kw", "session_kwh"])
def test_a_slow_car_is_filled_past_its_deadline(takes, name):
    days, home = alone("2026-01-13T03:00", {**CAR, "max_kw": 11}, tariff=LATE_AND_CHEAP)
    pack = Pack(home, takes)
    home.report("car", "plugged_in", True)
    home.report("car", "charge_percent", 40)
    warnings = set()
    for _ in every(days, 600, "2026-01-13T14:00"):
        values = {"charge_percent": pack.percent(), "power_kw": pack.power_kw, "session_kwh": pack.taken_kwh}
        home.report("car", name, values[name])
        warnings.update(home.view().warnings)
    assert pack.percent() == pytest.approx(80, abs=1)
    assert "'car' was not ready at 07:00 on Tuesday, and is still charging" in warnings


def test_the_learnt_rate_has_the_car_ready_on_the_next_morning():
    days, home = alone("2026-01-13T03:00", {**CAR, "max_kw": 11, "energy_kwh": 26}, tariff=LATE_AND_CHEAP)
    pack = Pack(home, lambda kw: min(kw, 7.4))
    home.report("car", "plugged_in", True)
    for _ in every(days, 600, "2026-01-13T09:00"):
        home.report("car", "session_kwh", pack.taken_kwh)
    days.until("2026-01-14T07:00")
    assert pack.taken_kwh == pytest.approx(52, abs=0.1)


def test_unplugging_ends_the_extra_time_with_a_notice():
    days, home = alone("2026-01-13T05:00", {**CAR, "energy_kwh": 30})
    home.report("car", "plugged_in", True)
    days.until("2026-01-13T07:30")
    assert home.device("car").power_kw == pytest.approx(7.4)
    home.report("car", "plugged_in", False)
    assert home.device("car").power_kw == 0
    assert home.view().warnings == ["'car' was about 12 kWh short at 07:00 on Tuesday"]


def test_a_metered_car_that_stops_by_itself_is_full_and_its_history_is_true():
    days, home = alone("2026-01-13T00:30", CAR)
    pack = Pack(home, lambda kw: kw if pack.taken_kwh < 4 else 0.0)
    for _ in every(days, 120, "2026-01-13T04:00"):
        home.report("car", "power_kw", pack.power_kw)
        if home.view().warnings:
            break
    car = home.device("car")
    assert (car.power_kw, car.energy_kwh) == (0, 0)
    assert sum(car.plan_kwh[:8]) == pytest.approx(pack.taken_kwh, abs=0.3)
    assert "counts as full" in home.view().warnings[0]


def test_a_three_phase_charger_is_told_whole_amperes_that_add_up():
    days, home = alone("2026-01-12T19:00", {**CAR, "max_kw": 11, "phases": 3, "energy_kwh": 27})
    told = set()

    def obey(core):
        view = core.view()
        home.hardware.obey(core, days.now_s)
        told.add((view.devices[0].current_a, view.devices[0].power_kw))

    home.agent.on_change = obey
    days.until("2026-01-13T07:00")
    assert home.hardware.drawn_kwh["car"] == pytest.approx(27, abs=1e-3)
    assert len(told) > 1
    for current_a, power_kw in told:
        assert current_a == 0 or 6 <= current_a <= 16
        assert power_kw == pytest.approx(current_a * 0.69, abs=0.05)


def test_a_shortfall_keeps_its_words_while_it_lasts():
    days, home = alone("2026-01-12T19:00", CAR, replan_minutes=30)
    home.wish("charge", energy_kwh=60, ready_by="23:00")
    days.wait(10)
    said = {tuple(home.view().shortfalls) for _ in every(days, 600, "2026-01-12T22:55")}
    assert said == {("'car' will be about 30 kWh short at 23:00 on Monday: there is too little time",)}

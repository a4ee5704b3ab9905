"""Each device's rules, on cases small enough to work out by hand. Slots are hours from midnight."""

import math
from dataclasses import replace
from datetime import timedelta
from random import Random

import numpy as np
import pytest
from pytest import approx

from peakshift.errors import InputError
from peakshift.model.home import check_export, check_method
from peakshift.site.tariff import Tariff
from tests.helpers.device_homes import START, appliance, at, battery, car, heater, make

RISING = np.linspace(0.1, 0.3, 24)
DAY = f"{START.day} {START:%b}"


def best(home, prices=RISING, bend=1e-6):
    model, quadratic = home.model(), np.full(len(prices), bend)
    settled = model.settle(model.minimise(prices, quadratic), prices, quadratic, Random(0))
    plan = model.improve(settled, prices, quadratic)
    assert plan.followable and plan.optimal
    return plan


def slots(**values):
    """`slots(h3=1.5)` is 1.5 kWh in slot 3 and nothing elsewhere."""
    return approx([values.get(f"h{slot}", 0) for slot in range(24)], abs=1e-5)


def test_a_home_without_devices_is_one_box():
    home = make(
        {"min_kwh": 0, "max_kwh": 2, "energy_kwh": 3, "fixed_kwh": 1, "pv_kwh": 0.5, "import_limit_kw": 1.5}
    )
    assert home.model() is home.box
    assert best(home).net_kwh == approx([1.5] * 3 + [0.5] * 21)
    assert home.baseline().net_kwh == approx([0.625] * 24)
    assert make({"devices": [car()]}).box is None


def test_a_slot_covered_in_part_counts_in_proportion():
    home = make({"devices": [car(arrive=at(1.5), depart=at(4.25), energy_kwh=10.5, max_kw=4)]})
    assert home.baseline().net_kwh == slots(h1=2, h2=4, h3=4, h4=0.5)
    assert best(home, RISING[::-1]).net_kwh == slots(h1=1.5, h2=4, h3=4, h4=1)


def test_a_car_that_leaves_too_early_gets_what_fits():
    home = make({"devices": [car(depart=at(5), energy_kwh=60, max_kw=7)]})
    assert best(home).devices[0].shortfall_kwh == approx(25)
    assert home.warnings == (
        f"device 'car' is 25 kWh short when it departs at 05:00 on {DAY}: "
        "its stay of 5 h holds only 35 kWh at max_kw",
    )


def test_a_charger_is_off_or_above_its_least_power():
    plan = best(make({"devices": [car(energy_kwh=7, min_kw=2)]}), np.full(24, 0.1), bend=1)
    assert sorted(plan.net_kwh)[-4:] == approx([0, 7 / 3, 7 / 3, 7 / 3])


@pytest.mark.parametrize(("arrive", "given"), [(0, 8), (0.5, 10)])
def test_an_on_off_charger_gets_the_nearest_energy_below(arrive, given):
    home = make({"devices": [car(arrive=at(arrive), energy_kwh=11, min_kw=4, max_kw=4)]})
    plan = best(home).devices[0]
    assert (plan.plan_kwh.sum(), plan.shortfall_kwh) == approx((given, 11 - given))
    assert "min_kw" in home.warnings[0]


@pytest.mark.parametrize(
    ("defer", "energy", "given", "short"),
    [(False, 20, 8, 12), (True, 20, 4, 0), (True, 50, 8, 10)],
)
def test_a_stay_that_outlasts_the_horizon(defer, energy, given, short):
    home = make({"devices": [car(arrive=at(22), depart=at(32), energy_kwh=energy, max_kw=4, defer=defer)]})
    plan = best(home).devices[0]
    assert (plan.plan_kwh.sum(), plan.shortfall_kwh) == approx((given, short))


def test_an_appliance_may_start_at_either_end_of_its_window():
    home = make({"devices": [appliance(earliest=at(2.5), latest=at(9.75), minutes=90, power_kw=2)]})
    assert home.baseline().net_kwh == slots(h2=1, h3=2)
    assert best(home).net_kwh == slots(h2=1, h3=2)
    late = best(home, np.where(np.arange(24) < 8, 1, RISING[::-1])).devices[0]
    assert late.start_slot == 8.25
    assert late.plan_kwh == slots(h8=1.5, h9=1.5)


def test_an_appliance_whose_window_is_too_short_overruns():
    home = make({"devices": [appliance(earliest=at(3), latest=at(4.5), minutes=120, power_kw=2)]})
    plan = best(home, RISING[::-1]).devices[0]
    assert (plan.plan_kwh, plan.shortfall_kwh) == (slots(h3=2, h4=2), 1)
    assert home.warnings == (
        f"device 'wash' is 1 kWh short: 30 of its 120 minutes are after its window closes at 04:30 on {DAY}",
    )
    assert not home.model().has_choices


def test_a_started_appliance_stays_even_above_the_limit():
    home = make({"import_limit_kw": 1, "devices": [appliance(minutes=120, power_kw=2, started=at(-0.5))]})
    assert best(home, RISING[::-1]).net_kwh == slots(h0=2, h1=1)
    assert home.warnings == (
        f"import_limit_kw: what cannot move exceeds it by up to 1 kW, at 00:00 on {DAY}",
    )


def test_a_deferred_appliance_may_wait_for_the_next_horizon():
    job = appliance(earliest=at(23.5), latest=at(30))
    assert best(make({"devices": [job]})).devices[0].shortfall_kwh == 1
    waiting = best(make({"devices": [job | {"defer": True}]})).devices[0]
    assert (waiting.start_slot, waiting.shortfall_kwh, waiting.plan_kwh) == (29, 0, slots())


def test_a_battery_pays_its_losses_each_way():
    prices = np.array([0.1] + [0.3] * 22 + [0.9])
    plan = best(make({"devices": [battery(initial_kwh=0, max_kw=20, efficiency=0.8)]}), prices).devices[0]
    assert plan.plan_kwh == slots(h0=12.5, h23=-8)
    assert plan.level[[0, 22, 23]] == approx([10, 10, 0], abs=1e-5)


def test_a_full_battery_takes_turns_at_negative_prices():
    home = make({"devices": [battery(initial_kwh=10, efficiency=0.8)]})
    prices = np.full(24, -0.1)
    assert not home.model().minimise(prices, np.full(24, 1e-3)).followable
    plan = best(home, prices, 1e-3).devices[0]
    assert 10 + (np.where(plan.plan_kwh > 0, 0.8, 1.25) * plan.plan_kwh).cumsum() == approx(plan.level)
    assert plan.level.max() <= 10 + 1e-9
    assert plan.plan_kwh.sum() > 7


@pytest.mark.parametrize(("initial", "first"), [(0, [2, 2, 1]), (15, [-2, -2, -1])])
def test_a_battery_outside_its_limits_returns_as_fast_as_it_can(initial, first):
    home = make({"devices": [battery(initial_kwh=initial, min_kwh=5, efficiency=1)]})
    against = RISING if initial else RISING[::-1]
    assert best(home, against).net_kwh[:3] == approx(first, abs=1e-5)
    assert home.baseline().net_kwh[:3] == approx(first)
    assert "'battery' starts at" in home.warnings[0]


def test_a_battery_does_nothing_before_its_instant():
    home = make({"devices": [battery(initial_kwh=0, final_kwh=10, efficiency=1, not_before=at(21.75))]})
    plan = best(home).devices[0]
    assert (plan.plan_kwh, plan.shortfall_kwh) == (slots(h21=0.5, h22=2, h23=2), approx(5.5))


def test_an_unplanned_battery_only_stores_its_own_solar():
    pv_kwh = [4 * (slot == 12) for slot in range(24)]
    home = make({"fixed_kwh": 1, "pv_kwh": pv_kwh, "devices": [battery(initial_kwh=0, efficiency=1)]})
    assert home.baseline().devices[0].plan_kwh == slots(h12=2, h13=-1, h14=-1)


def test_unplanned_heating_holds_the_middle_of_its_band():
    plan = make({"devices": [heater(draw_kwh=0.3)]}).baseline().devices[0]
    assert plan.level == approx([20] * 24)
    assert plan.plan_kwh == approx([(0.2 * 15 + 0.3) / 3] * 24)


def test_heating_runs_ahead_of_a_dear_hour():
    home = make({"devices": [heater()]})
    plan = best(home, np.where(np.arange(24) == 18, 1.0, 0.1)).devices[0]
    assert plan.plan_kwh[18] == approx(0, abs=1e-6)
    assert plan.level[17] == approx(5 + 14 * math.exp(0.2 / 5), abs=1e-3)
    assert plan.level[-1] == approx(20)
    assert home.devices[0].temperature_after(plan.level[16], plan.plan_kwh[17], 1, 17, 1) == approx(
        plan.level[17]
    )


def test_a_cold_room_heats_at_full_power_until_it_is_back():
    home = make({"devices": [heater(initial_c=15)]})
    plan = best(home, RISING[::-1]).devices[0]
    assert plan.plan_kwh[:5] == approx([2] * 5)
    assert plan.level[4] < 19 <= plan.level[5:].min() + 1e-9
    assert plan.shortfall_kwh > 0
    assert f"'heating' is up to 3.22 °C below min_c, at 01:00 on {DAY}, and returns" in home.warnings[0]


def test_a_heater_that_is_too_small_is_not_said_to_return():
    (warning,) = make({"devices": [heater(max_kw=0.1)]}).warnings
    assert warning.endswith("and is still outside its band at the end")


def test_the_import_limit_shortens_the_car_before_the_heating():
    home = make({"import_limit_kw": 3, "fixed_kwh": 1, "devices": [car(depart=at(10)), heater(max_c=19)]})
    charged, heated = best(home).devices
    assert charged.shortfall_kwh == approx(20 - 10 * (2 - 0.2 * 14 / 3))
    assert heated.level == approx([19] * 24)
    assert [warning.split(": ")[1] for warning in home.warnings] == [
        "import_limit_kw leaves no room for more"
    ]


def test_appliances_take_turns_under_the_limit_and_the_one_too_many_is_left_out():
    jobs = [
        appliance(name=name, latest=at(2), power_kw=power)
        for name, power in zip("abc", (2, 1.9, 1.8), strict=True)
    ]
    home = make({"import_limit_kw": 2.5, "devices": jobs})
    plan = best(home)
    assert plan.net_kwh == slots(h0=2, h1=1.9)
    assert (plan.devices[2].start_slot, plan.devices[2].shortfall_kwh) == (None, 1.8)
    assert len(home.warnings) == 1 and "'c'" in home.warnings[0]


def test_solar_is_curtailed_only_if_the_home_cannot_take_it():
    table = {"pv_kwh": [5 * (slot == 12) for slot in range(24)], "export_limit_kw": 3}
    stored = make(table | {"devices": [battery(initial_kwh=10)]})
    assert (len(best(stored).devices), stored.warnings) == (1, ())
    assert best(stored).net_kwh.min() >= -3 - 1e-6
    spilt = make(table)
    for plan in (best(spilt), spilt.baseline()):
        assert (plan.net_kwh, plan.devices[0].plan_kwh) == (slots(h12=-3), slots(h12=2))
    assert "curtailed" in spilt.warnings[0]


def test_limits_bind_only_from_now_and_the_past_takes_no_room():
    home = make({"fixed_kwh": 1, "import_limit_kw": 5, "devices": [car(arrive=at(1.5), energy_kwh=6)]})
    past_kwh = np.array([9.0, 2.0] + [0.0] * 22)
    home = replace(home, not_before=START + timedelta(hours=1.5), past_kwh=past_kwh)
    assert home.warnings == ()
    assert best(home).net_kwh[:4] == approx([10, 5, 5, 1])


def test_the_papers_method_refuses_only_what_is_never_convex():
    check_method(make({"devices": [car(), battery(), heater(), appliance(latest=at(1))]}), "paper", "s.json")
    for device in (car(min_kw=1.4), appliance()):
        home = make({"devices": [device]})
        check_method(home, "admm", "s.json")
        with pytest.raises(InputError, match=f"s.json: home 'h': device '{device['name']}'.*convex.*admm"):
            check_method(home, "paper", "s.json")


@pytest.mark.parametrize(
    "table", [{"pv_kwh": 2}, {"devices": [battery()]}, {"fixed_kwh": -2}, {"pv_kwh": 9, "export_limit_kw": 2}]
)
def test_every_exporter_needs_a_knee(table):
    home, ones = make(table), np.ones(24)
    assert home.largest_export_kwh == 2
    assert check_export(home, Tariff(ones, ones, ones), "s.json") is None
    assert check_export(home, Tariff(ones, 2 * ones, ones, 1), "s.json") is None
    assert check_export(make(table | {"fixed_kwh": 9}), Tariff(ones, 2 * ones, ones), "s.json") is None
    with pytest.raises(InputError, match=r"knee_kwh = 1\.1"):
        check_export(home, Tariff(ones, 2 * ones, ones), "s.json")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "describes no load"),
        ({"pv_kwh": -1}, "pv_kwh: is -1.*at least 0"),
        ({"max_kwh": 1, "fixed_kwh": 1}, "min_kwh: is missing"),
        ({"fixed_kwh": 1, "import_limit_kw": "9"}, "import_limit_kw: is '9', not a number"),
        ({"devices": [car(), car()]}, r"devices\[1\]: name: 'car' is used twice"),
        ({"devices": [car(name=str(n)) for n in range(65)]}, "at most 64"),
        ({"devices": [car(kind="EV")]}, "device 'car': kind: .*write 'ev'"),
        ({"devices": [car(max_kwh=3)]}, "'max_kwh'.*write 'max_kw'"),
        ({"devices": [car(min_kw=9)]}, "min_kw: is 9, above max_kw"),
        ({"devices": [car(arrive=at(18), depart=at(7))]}, "depart: .*next day's date"),
        ({"devices": [car(arrive="2026-04-14T18:00")]}, "arrive: .*no UTC offset"),
        ({"devices": [battery(efficiency=95)]}, "efficiency: is 95.*such as 0.95"),
        ({"devices": [battery(min_kwh=11)]}, "min_kwh: is 11, above capacity_kwh"),
        ({"devices": [appliance(minutes=0)]}, "minutes: is 0"),
        ({"devices": [heater(min_c=22)]}, "min_c: is 22, above max_c"),
        ({"devices": [heater(outdoor_c=[5, 6])]}, "outdoor_c: has 2 values for 24 slots of 60 minutes"),
        ({"fixed_kwh": [1] * 96}, "give exactly 24, one for every 60 minutes; .* fit slots of 15 minutes"),
        ({"devices": [car(max_kw=11000)]}, "max_kw: is 11000 kW, which looks like watts.*write 11 "),
        ({"devices": [car(phases=2)]}, "phases: is 2.*write 1 or 3"),
        ({"devices": [car(phases=3, max_kw=3.7)]}, "max_kw: .*6 A per phase"),
        ({"devices": [heater(min_run_minutes=30)]}, "min_run_minutes: .*add min_kw"),
        ({"devices": [heater(on_off=True, min_kw=1)]}, "min_kw: .*only one power"),
        ({"devices": [heater(cooling=True, legionella_c=60)]}, "legionella_c: .*cooling"),
    ],
)
def test_a_mistake_names_the_file_the_field_and_the_fix(table, message):
    with pytest.raises(InputError, match=f"^home.toml.*{message}"):
        make(table)

"""What real chargers and cars do, kind by kind and then mixed, in virtual time."""

import random
from dataclasses import replace

import pytest

from peakshift.home.records.setpoint import Turns
from tests.helpers.charger_bench import EVENING_S, SAFE_A, Bench
from tests.helpers.wallbox import HABITS

LEASE_S = 120


def bench_with(*habits, **more):
    return Bench(habits=habits, **{"lease_s": LEASE_S, "starts_itself": False, **more})


def comes_to(bench, current_a, within_s):
    for _ in range(within_s // 10):
        if bench.current_a == current_a:
            break
        bench.wait(10)
    return bench.current_a == current_a


@pytest.mark.parametrize(
    "habits",
    [
        (),
        ["forgets its session in a reboot"],
        ["gives no reason for a stop"],
        ["rejects a start in Finishing"],
    ],
)
def test_a_session_that_a_reboot_ended_is_started_again(habits):
    bench = bench_with(*habits).charging().wait(60)
    bench.box.boot()
    assert comes_to(bench, 16, 150) and bench.readings["plugged_in"]
    assert (bench.wait(300).current_a, bench.problems) == (16, "")


@pytest.mark.parametrize("safe_a", [0, SAFE_A])
def test_a_charger_that_ends_its_session_at_zero_gets_a_new_one_only_when_power_is_due(safe_a):
    bench = bench_with("ends the session at 0 A", safe_a=safe_a).charging()
    for _ in range(3):
        assert comes_to(bench, 16, 60)
        starts = len(bench.wait(60).asked("RemoteStartTransaction"))
        assert (bench.allow(0).wait(900).state, bench.readings["plugged_in"]) == ("WAITING", True)
        assert (len(bench.asked("RemoteStartTransaction")), bench.problems) == (starts, "")
        bench.allow(16)


def test_a_charger_that_never_starts_is_tried_a_bounded_number_of_times_and_named():
    bench = bench_with()
    bench.box._on_RemoteStartTransaction = lambda call: "Rejected"
    assert "has not started" in bench.charging().wait(3600).problems
    assert len(bench.asked("Reset")) == 1 and len(bench.asked("RemoteStartTransaction")) <= 10


def test_a_ceiling_of_zero_is_cleared_and_the_installers_below_it_stays():
    bench = bench_with("has a ceiling of 0 A")
    bench.box.leave_profile(95, "ChargePointMaxProfile", 0, 13)
    assert comes_to(bench.charging(), 13, 60)
    assert (bench.wait(900).current_a, bench.problems) == (13, "")


def test_an_installers_ceiling_stays_when_something_else_holds_the_car_back():
    bench = bench_with()
    bench.box.leave_profile(95, "ChargePointMaxProfile", 0, 13)
    bench.box.max_a = 0
    assert "holds back" in bench.charging().wait(1200).problems and 95 in bench.box.profiles


def test_a_ceiling_that_cannot_be_seen_is_named_and_not_cleared():
    bench = bench_with("has a ceiling of 0 A")
    bench.box.can_compose = False
    assert "ChargePointMaxProfile of 0 A" in bench.charging().wait(900).problems and 90 in bench.box.profiles


def test_another_systems_profiles_go_even_in_a_running_session():
    bench = bench_with().charging(10)
    bench.box.leave_profile(91, "TxDefaultProfile", 3, 16)
    bench.box.leave_profile(92, "TxProfile", 3, 0)
    bench.restart_agent()
    assert comes_to(bench, 10, 120) and not {91, 92} & bench.box.profiles.keys()


def test_an_unavailable_connector_is_put_into_service_or_named():
    assert comes_to(bench_with("is Unavailable").charging(), 16, 20)
    bench = bench_with("is Unavailable")
    bench.box._on_ChangeAvailability = lambda call: "Rejected"
    assert "set to Unavailable" in bench.charging().wait(60).problems
    assert "plugged_in" not in bench.readings


@pytest.mark.parametrize("habit", HABITS["car"])
def test_a_sleeping_car_is_woken_after_each_pause(habit):
    bench = bench_with(habit).charging()
    for _ in range(3):
        assert bench.wait(200).allow(0).wait(600).allow(16).current_a == 0
        bench.readings.clear()
        assert comes_to(bench, 16, 300) and bench.readings["plugged_in"] and bench.problems == ""


def test_a_car_that_cannot_be_woken_is_left_alone_after_a_notice():
    bench = bench_with(HABITS["car"][0]).charging()
    bench.box.can_wake = False
    assert "the car is asleep" in bench.allow(0).wait(600).allow(16).wait(420).problems
    assert "the car is asleep" in bench.allow(0).wait(600).allow(16).wait(1800).problems
    assert len(bench.asked("RemoteStopTransaction")) == 2


def test_a_car_that_has_filled_up_is_not_woken():
    bench = bench_with()
    bench.box.car_takes_kwh = 0.2
    assert (bench.charging().wait(600).allow(0).wait(600).allow(16).wait(900).state, bench.problems) == (
        "FULL",
        "",
    )
    assert not bench.asked("RemoteStopTransaction")


@pytest.mark.parametrize("safe_a", [0, SAFE_A])
@pytest.mark.parametrize(
    "habits",
    [
        *(
            [habit]
            for habit in ("takes only Relative", "ignores Absolute", "takes one period", "refuses 0 A")
        ),
        ["takes only Relative", "counts Relative from receipt"],
        ["takes only Relative", "takes one period"],
        *([habit] for habit in HABITS["time"]),
        *([habit, "no Relative"] for habit in HABITS["time"]),
    ],
    ids=str,
)
def test_every_form_and_clock_follows_the_orders_and_ends_its_lease_in_time(habits, safe_a):
    bench = bench_with(*set(habits) - {"no Relative"}, safe_a=safe_a)
    bench.box.refuses = lambda profile: (
        "no Relative" in habits and profile["chargingProfileKind"] == "Relative"
    )
    bench.charging().wait(300)
    for current_a in (16, 0, 6, 13):
        assert bench.allow(current_a).current_a == current_a
        assert {bench.wait(10).current_a for _ in range(30)} == {current_a}
    assert bench.problems == ""
    bench.online = False
    bench.now_s = bench.lease_until_s - EVENING_S
    assert {bench.current_a, *(bench.wait(60).current_a for _ in range(400))} == {safe_a}


@pytest.mark.parametrize("habit", ["refuses under 6 A", "gives 6 A for less"])
def test_a_charger_that_cannot_offer_nothing_has_no_session_in_a_pause(habit):
    bench = bench_with(habit).charging()
    assert comes_to(bench.wait(60).allow(0), 0, 60)
    assert comes_to(bench.wait(600).allow(16), 16, 20)
    assert (bench.wait(60).allow(0).current_a, bench.problems, bench.readings["plugged_in"]) == (0, "", True)


def test_a_fallback_that_the_charger_cannot_hold_is_told_to_the_owner_and_the_home():
    bench = bench_with("refuses under 6 A", safe_a=0).charging()
    assert "gives 6 A if this agent falls silent" in bench.problems and bench.feedback.least_a == 6
    bench.online = False
    bench.station.disconnected()
    assert (bench.wait(600).current_a, bench.feedback.offered_a, bench.feedback.reachable) == (6, 6, False)


def test_a_charger_that_takes_no_lease_keeps_to_the_fallback():
    bench = bench_with()
    bench.box.refuses = lambda profile: (
        profile["chargingProfilePurpose"] == "TxProfile"
        or profile["stackLevel"]
        or profile["chargingProfileKind"] != "Relative"
    )
    assert bench.charging().current_a == SAFE_A and "ends by itself" in bench.problems
    assert [bench.allow(current_a).current_a for current_a in (6, 0, 16)] == [6, 0, SAFE_A]


def test_a_restarted_agent_takes_over_a_session_that_only_relative_profiles_can_steer():
    bench = bench_with("takes only Relative").charging().wait(3000)
    bench.restart_agent()
    assert bench.allow(0).wait(10).current_a == 0
    assert comes_to(bench.allow(16), 16, 400)


@pytest.mark.parametrize("habit", [*HABITS["samples"], *HABITS["values"]])
def test_odd_samples_give_the_true_power_and_energy(habit):
    bench = bench_with(habit, phases=3, max_a=16)
    bench.order = replace(bench.order, street_overloaded=True)
    bench.charging(10).wait(900)
    assert (bench.current_a, bench.state, bench.feedback.drawn_a) == (10, "CHARGING", pytest.approx(10, 0.02))
    assert bench.readings["power_kw"] == pytest.approx(6.9, 0.02)
    assert bench.readings["session_kwh"] == pytest.approx(1234.567 + bench.box.drawn_kwh, abs=1e-3)
    words = {"counts kWh as Wh": "in kWh and calls it Wh", "counts Wh as kWh": "in Wh and calls it kWh"}
    if habit in HABITS["values"]:
        assert words.get(habit, "less power than its energy counter") in bench.problems
    else:
        assert bench.problems == ""


@pytest.mark.parametrize("lease_s", [None, LEASE_S])
@pytest.mark.parametrize("answer_s", [20, 30])
def test_a_slow_charger_gets_its_limit_its_fallback_and_its_cuts(answer_s, lease_s):
    bench = bench_with(lease_s=lease_s, starts_itself=True)
    bench.answer_s = answer_s
    assert bench.charging().wait(600).current_a in (16, SAFE_A) and bench.feedback.reachable
    assert bench.box.configuration["MeterValueSampleInterval"] == "10"
    assert sum(bench.wait(10).current_a == 16 for _ in range(30)) >= (30 if answer_s == 20 else 10)
    assert bench.allow(6).wait(2 * answer_s).current_a == 6
    bench.online = False
    assert bench.wait(1800).current_a == SAFE_A


def test_a_falling_fallback_cuts_a_held_current_even_while_the_agent_cannot_say():
    bench = bench_with().charging(7).allow(None)
    bench.order = replace(bench.order, fallback=bench.allowance(0))
    assert bench.talk().current_a == 0


def test_a_counter_that_stands_still_is_named():
    bench = bench_with()
    bench.box.integrate = lambda: None
    assert "counter that stands still" in bench.charging().wait(1800).problems


def test_the_home_learns_each_terminals_current_and_the_vehicles_phases():
    bench = bench_with(phases=3, max_a=16)
    bench.box.car_phases = 2
    feedback = bench.charging(10).feedback
    assert (feedback.terminals_a, feedback.phases, feedback.offered_a) == ((10, 10, 0), 2, 10)
    bench.box.unplug()
    assert (bench.talk().feedback.phases, bench.feedback.drawn_a, bench.feedback.offered_a) == (None, 0, 0)


@pytest.mark.parametrize("lease_s", [None, LEASE_S])
@pytest.mark.parametrize(("current_a", "safe_a", "is_full"), [(0, 8, 0), (6, 8, 0), (16, 8, 1), (16, 0, 1)])
def test_a_paused_or_full_car_costs_at_most_ten_writes_an_hour(current_a, safe_a, is_full, lease_s):
    bench = bench_with(safe_a=safe_a, lease_s=lease_s).charging().wait(60)
    bench.box.car_takes_kwh = 0 if is_full else 1e3
    bench.box.writes = 0
    bench.allow(current_a)
    assert max(bench.wait(10).current_a for _ in range(360)) == (0 if is_full else current_a)
    assert bench.box.writes <= 10
    bench.box.car_takes_kwh = 1e3  # as when its own timer starts it
    assert comes_to(bench, current_a, 600)


def test_a_lease_that_moves_on_costs_eight_writes_in_ten_minutes():
    bench = bench_with().charging()
    bench.box.writes = 0
    assert {bench.wait(10).current_a for _ in range(60)} == {16} and bench.box.writes <= 8


@pytest.mark.parametrize("recurs", [True, False])
def test_a_charger_holds_its_turns_by_itself_but_not_while_the_agent_lives(recurs):
    turns = Turns(first_s=900, length_s=1800, period_s=7200, power_kw=2.3, current_a=10)
    bench = bench_with(safe_a=0, ChargingScheduleMaxPeriods="24")
    bench.box.refuses = lambda profile: profile["chargingProfileKind"] == "Recurring" and not recurs
    bench.order = replace(bench.order, turns=turns)
    bench.charging(0)
    assert {bench.wait(10).current_a for _ in range(720)} == {0}
    bench.allow(16).wait(30).online = False
    free_s = bench.lease_until_s + 180 - EVENING_S
    bench.now_s = bench.lease_until_s - EVENING_S
    seen = set()
    for _ in range(3000 if recurs else 1200):
        bench.now_s += 57
        may_a = 10 if turns.covers(EVENING_S + bench.now_s) and bench.now_s >= free_s else 0
        assert bench.current_a <= may_a
        seen |= {(bench.now_s // 7200, bench.current_a)}
    assert sum(current_a == 10 for _, current_a in seen) >= (23 if recurs else 9)


def test_turns_that_are_taken_back_leave_the_charger():
    bench = bench_with(safe_a=0)
    bench.order = replace(bench.order, turns=Turns(0, 1800, 7200, 2.3, 10))
    assert len(bench.talk().box.profiles) == 2
    bench.order = replace(bench.order, turns=None)
    assert len(bench.talk().box.profiles) == 1


def test_each_session_is_told_once_with_its_card_and_counters_also_from_a_queue():
    bench = bench_with(cards=["04AB"]).talk()
    bench.online = False
    bench.box.plug()
    bench.box.start("04ab")
    start = bench.box.outbox[-1]
    bench.wait(600).box.unplug()
    bench.box.outbox.insert(3, start)
    bench.wait(600).connect()
    began, ended = bench.talk().station.sessions.take_changes()
    assert (began.card, began.is_accepted, began.ended_s) == ("04ab", True, None)
    assert (ended.transaction_id, ended.ended_s - ended.started_s) == (began.transaction_id, 600)
    assert ended.energy_kwh == pytest.approx(bench.box.drawn_kwh, abs=1e-3) and ended.energy_kwh > 0.3
    assert bench.readings["session_kwh"] == pytest.approx(ended.meter_stop / 1000)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(n, marks=pytest.mark.long) for n in range(12, 150))]
)
def test_with_any_mix_of_habits_the_car_charges_and_no_excess_goes_unnoticed(seed):
    rng = random.Random(seed)
    habits = [rng.choice(kind) for kind in HABITS.values() if rng.random() < 0.6]
    phases, safe_a = rng.choice([1, 3]), rng.choice([0, SAFE_A])
    bench = bench_with(*habits, phases=phases, max_a=16, safe_a=safe_a, starts_itself=rng.random() < 0.5)
    bench.charging(13)
    for _ in range(5):
        event, told_a = (
            rng.choice(["nothing", "nothing", "reboot", "restart", "replug"]),
            rng.choice([0, 6, 13]),
        )
        if event == "reboot":
            bench.box.boot(keeps_profiles=True)
        elif event == "restart":
            bench.restart_agent()
        elif event == "replug":
            bench.box.unplug()
            bench.wait(90).box.plug()
        bench.allow(told_a)
        unnoticed_s = 0
        for _ in range(70):
            known = bench.wait(10).feedback
            is_known = (
                known.offered_a is None or max(known.offered_a, known.drawn_a or 0) >= bench.current_a - 1
            )
            unnoticed_s = 0 if is_known or bench.current_a <= told_a else unnoticed_s + 10
            assert unnoticed_s <= (60 if "power reads 0" in habits else 0), str(
                (habits, event, told_a, known)
            )
        assert bench.current_a == told_a, str((habits, safe_a, event, told_a, bench.state, bench.problems))
    bench.allow(13).wait(300).allow(0).wait(200).allow(13).wait(400).online = False
    bench.now_s = bench.lease_until_s - EVENING_S
    assert bench.current_a <= safe_a or "if this agent falls silent" in bench.problems, habits

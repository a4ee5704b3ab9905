"""The decisions about one charger, against simulated hardware in virtual time."""

import random
from dataclasses import replace

import pytest

from peakshift_agent.chargers.keeper import HOLD_S, LEASE_S
from peakshift_agent.chargers.meter import ConnectorMeter
from peakshift_agent.chargers.orders import ChargeOrder
from peakshift_agent.chargers.samples import read_sample
from peakshift_agent.chargers.sessions import Cards
from peakshift_agent.chargers.station import Station
from peakshift_agent.chargers.steering import PATIENCE_S, STOPPED_S
from peakshift_agent.outlets import Outlet
from tests.helpers.charger_bench import EVENING_S, SAFE_A, Bench


def of_purpose(purpose):
    return lambda profile: profile["chargingProfilePurpose"] == purpose


QUIRKS = {
    "none": {},
    "three phases": {"phases": 3, "max_a": 16},
    "watts": {"ChargingScheduleAllowedChargingRateUnit": "Power", "phases": 3},
    "no stacking": {"ChargeProfileMaxStackLevel": "0"},
    "one period": {"ChargingScheduleMaxPeriods": "1"},
    "waits to be started": {"starts_itself": False},
    "two hours fast": {"ahead_s": 7200},
    "an hour slow": {"ahead_s": -3600},
    "in 1970": {"ahead_s": 5 - EVENING_S},
}
REFUSALS = {
    "nothing": lambda profile: False,
    "session profiles": of_purpose("TxProfile"),
    "a second profile": lambda profile: "validTo" in profile,
    "relative profiles": lambda profile: profile["chargingProfileKind"] == "Relative",
}


@pytest.mark.parametrize(
    ("quirk", "refusal"),
    [*((quirk, "nothing") for quirk in QUIRKS), *(("none", refusal) for refusal in list(REFUSALS)[1:])],
)
def test_a_charger_follows_the_orders_and_falls_back_without_them(quirk, refusal):
    bench = Bench(**QUIRKS[quirk])
    bench.box.refuses = REFUSALS[refusal]
    assert bench.charging(0).current_a == 0
    for current_a in (16, 6, 0, 13):
        assert bench.allow(current_a).current_a == current_a
        before_kwh = bench.box.drawn_kwh
        bench.wait(120)
        assert bench.box.drawn_kwh - before_kwh == pytest.approx(bench.order.power.power_kw / 30)
    assert bench.problems == ""
    assert bench.readings == {
        "plugged_in": True,
        "power_kw": pytest.approx(bench.box.power_kw),
        "session_kwh": pytest.approx(1234.567 + bench.box.drawn_kwh, abs=1e-3),
    }
    bench.online = False
    assert bench.wait(50).current_a == 13  # enough for a restart
    assert bench.wait(LEASE_S - 50).current_a == SAFE_A
    assert bench.wait(200).current_a == SAFE_A
    bench.box.unplug()
    bench.box.start("the next day")
    assert bench.current_a == SAFE_A


def test_a_charger_that_names_no_unit_is_tried_with_both():
    bench = Bench()
    del bench.box.configuration["ChargingScheduleAllowedChargingRateUnit"]
    bench.box.refuses = lambda profile: profile["chargingSchedule"]["chargingRateUnit"] == "A"
    assert (bench.charging().current_a, bench.problems) == (16, "")


def test_a_slow_clock_is_found_by_its_pace_alone():
    bench = Bench(ahead_s=-3600)
    bench.box.can_trigger = False
    assert bench.charging().current_a == 16
    bench.ahead_s = 0  # as when a heartbeat's answer sets it
    assert bench.wait(10).current_a == 16


def test_a_charger_is_set_to_measure_and_an_earlier_operators_default_goes():
    bench = Bench().talk()
    bench.box.profiles[77] = {**bench.box.profiles[1], "stackLevel": 3}
    bench.restart_agent()
    bench.wait(10)
    assert list(bench.box.profiles) == [1]
    assert bench.box.configuration["MeterValueSampleInterval"] == "10"
    assert "Power.Active.Import" in bench.box.configuration["MeterValuesSampledData"]
    bench.box.requests.clear()
    bench.charging().wait(600)
    defaults = [call for _, call in bench.box.requests if "TxDefaultProfile" in str(call)]
    assert defaults == []  # each would be a write to its flash


def test_an_agent_that_cannot_say_lets_the_fallback_apply_and_keeps_that_current():
    bench = Bench().charging()
    assert bench.allow(None).wait(LEASE_S).current_a == SAFE_A
    bench.order = replace(bench.order, fallback=bench.allowance(0))
    assert bench.wait(10).current_a == 0


def test_a_restarted_agent_takes_over_a_running_session():
    bench = Bench().charging()
    bench.restart_agent()
    assert (bench.allow(10).wait(10).current_a, bench.readings["plugged_in"]) == (10, True)
    assert bench.box.profiles[2]["transactionId"] == bench.box.transaction_id


def test_after_a_power_cut_the_profiles_and_the_session_come_back():
    bench = Bench(starts_itself=False).charging()
    bench.box.boot()
    assert (bench.wait(70).current_a, bench.box.profiles.keys()) == (16, {1, 2})


def test_a_session_that_a_person_ended_stays_ended():
    bench = Bench(starts_itself=False).charging()
    bench.box.stop("Local")
    assert (bench.wait(300).current_a, bench.readings["plugged_in"], bench.problems) == (0, False, "")
    bench.box.unplug()
    assert (bench.charging().current_a, bench.readings["plugged_in"]) == (16, True)


def test_queued_messages_are_answered_but_are_not_news():
    bench = Bench().charging()
    bench.online = False
    bench.wait(600).box.unplug()
    bench.wait(600).connect()
    bench.readings.clear()
    bench.talk()
    counter_kwh = pytest.approx(1234.567 + bench.box.drawn_kwh, abs=1e-3)
    assert bench.readings == {"plugged_in": False, "power_kw": 0, "session_kwh": counter_kwh}
    assert bench.charging(10).current_a == 10  # so the clock was not taken for slow


def test_the_home_gets_a_queues_count_only_once_the_queue_has_ended():
    bench = Bench().charging()
    bench.online = False
    bench.wait(600).box.unplug()
    bench.wait(600).connect()
    connector, counts = bench.station.connectors[1], []
    for message in bench.box.outbox:
        bench.station.answer(*message, bench.moment)
        counts.append(connector.take_readings(bench.moment.steady_s + 1).get("session_kwh"))
    assert len(counts) > 10 and not any(counts)
    counter_kwh = pytest.approx(1234.567 + bench.box.drawn_kwh, abs=1e-3)
    assert connector.take_readings(bench.moment.steady_s + 10) == {"session_kwh": counter_kwh}


def test_old_messages_that_come_after_new_ones_change_nothing():
    bench = Bench()
    bench.talk().box.plug()
    start = bench.box.outbox[-1]
    bench.talk()
    first_id = bench.box.transaction_id
    bench.wait(60).box.unplug()
    old = [start, *bench.box.outbox]
    bench.wait(600).charging()
    assert bench.station.answer(*start, bench.moment)["transactionId"] == first_id != bench.box.transaction_id
    for message in old[1:-1]:
        bench.station.answer(*message, bench.moment)
        assert (
            bench.allow(random.Random(str(message)).randint(6, 32)).current_a == bench.order.power.current_a
        )
        assert bench.readings["plugged_in"]


def test_a_charger_that_refuses_every_profile_is_reported_and_asked_again():
    bench = Bench()
    bench.box.refuses = lambda profile: True
    assert "refuses a safe limit" in bench.talk().problems
    assert "refuses to be limited" in bench.charging().problems
    bench.box.refuses = lambda profile: False
    assert (bench.wait(70).current_a, bench.problems) == (16, "")


def test_a_form_that_is_accepted_but_ignored_is_replaced():
    bench = Bench()
    bench.box.ignores = of_purpose("TxProfile")
    assert bench.charging(0).current_a == SAFE_A
    assert (bench.wait(PATIENCE_S).current_a, bench.problems) == (0, "")


def test_a_charger_that_ignores_everything_is_reported_and_stopped_only_to_save_the_street():
    bench = Bench()
    bench.box.ignores = lambda profile: True
    assert bench.charging().problems == ""
    assert "takes more than it is told" in bench.wait(300).problems
    assert bench.current_a == 32
    bench.order = replace(bench.order, street_overloaded=True)
    assert bench.talk().current_a == 0 and "was stopped" in bench.problems
    bench.order = replace(bench.order, street_overloaded=False)
    assert bench.wait(STOPPED_S - 20).current_a == 0
    assert bench.wait(30).current_a == 32


def test_a_charger_that_holds_back_or_has_a_fault_is_reported():
    bench = Bench(max_a=0).charging()
    assert "holds back" in bench.wait(PATIENCE_S).problems
    fault = {"connectorId": 1, "status": "Faulted", "errorCode": "GroundFailure"}
    bench.station.answer("StatusNotification", fault, bench.moment)
    assert "reports the fault 'GroundFailure'" in bench.problems


def test_with_cards_only_a_listed_one_charges():
    bench = Bench(cards=["04AB"], starts_itself=False).charging()
    assert bench.wait(70).current_a == 0 and "show it a card" in bench.problems
    answer = bench.station.answer("Authorize", {"idTag": "99FF"}, bench.moment)
    assert answer["idTagInfo"]["status"] == "Invalid" and "refused the card '99FF'" in bench.problems
    bench.box.start("99FF")  # as a charger does while it is offline
    assert (bench.wait(20).current_a, bench.readings["plugged_in"]) == (0, False)
    bench.box.stop("DeAuthorized")
    bench.box.start("04ab")
    assert (bench.wait(20).current_a, bench.problems) == (16, "")


def test_each_connector_of_a_twin_charger_has_its_own_profiles():
    bench = Bench()
    station = Station([bench.outlet, Outlet("van", "box", 2, 1, knows_capacity=False)], Cards())
    orders = {
        name: ChargeOrder(bench.allowance(current_a), bench.allowance(SAFE_A))
        for name, current_a in (("car", 6), ("van", 20))
    }
    for number in (1, 2, 3):
        status = {"connectorId": number, "status": "Charging", "errorCode": "NoError"}
        station.answer("StatusNotification", status, bench.moment)
    installed = {}
    while request := station.next_request(orders, bench.moment):
        if profile := request.payload.get("csChargingProfiles"):
            limit = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
            installed[profile["chargingProfileId"]] = request.payload["connectorId"], limit
        request.answered({"status": "Accepted"})
    assert sorted(installed.values()) == [(1, 6), (1, SAFE_A), (2, SAFE_A), (2, 20)]


@pytest.mark.parametrize("seed", range(6))
def test_whatever_happens_the_charger_soon_follows_or_falls_back(seed):
    rng = random.Random(seed)
    bench = Bench(**rng.choice(list(QUIRKS.values())))
    bench.charging()
    for _ in range(12):
        event = rng.choice(["order", "replug", "reboot", "restart", "outage"])
        if event == "replug":
            bench.box.unplug()
            bench.wait(10).box.plug()
        elif event == "reboot":
            bench.box.boot()
        elif event == "restart":
            bench.restart_agent()
        elif event == "outage":
            bench.online = False
            assert bench.wait(LEASE_S + 10).current_a <= SAFE_A
            assert bench.wait(HOLD_S).current_a == SAFE_A
            bench.connect()
        current_a = rng.choice([0, 6, 10, 16])
        assert (bench.allow(current_a).wait(70).current_a, bench.problems) == (current_a, ""), event


def value(number, measurand=None, **more):
    return {"value": number, **({"measurand": measurand} if measurand else {}), **more}


@pytest.mark.parametrize(
    ("values", "power_kw", "counter_kwh"),
    [
        ([value("1500")], None, 1.5),
        ([value(1.5, unit="kWh"), value("2300", "Power.Active.Import")], 2.3, 1.5),
        ([value("1000", "Power.Active.Import", phase=f"L{n}-N") for n in (1, 2, 3)], 3, None),
        ([value("1000", "Power.Active.Import", phase="L1"), value("3000", "Power.Active.Import")], 3, None),
        ([value("10", "Current.Import", phase=phase) for phase in ("L1", "L2", "N")], 4.6, None),
        ([value("10", "Current.Import")], 6.9, None),
        ([value("0"), value("NaN", "Power.Active.Import"), value("7", "Voltage"), None], None, None),
        ([value("7400", "Power.Active.Import", unit="kW")], 7.4, None),
        ([value("0", "Power.Active.Import"), value("10", "Current.Import", phase="L1")], 2.3, None),
        ([value("900", context="Transaction.Begin"), value("5", location="Body"), value("1500")], None, 1.5),
        ([value("1500"), value("1400", context="Sample.Clock"), value("9000", location="Inlet")], None, 1.5),
        ([value("1234", format="SignedData"), value("5", unit="varh")], None, None),
    ],
)
def test_meter_values_are_read_in_each_style(values, power_kw, counter_kwh):
    meter = ConnectorMeter(Outlet("car", "box", 1, 3, knows_capacity=False))
    meter.take(read_sample(values), 0.0, is_charging=True, is_suspended=False)
    assert (meter.power_kw, meter.counter_kwh) == pytest.approx((power_kw, counter_kwh))

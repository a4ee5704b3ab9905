"""`peakshift check-charger`: its steps in virtual time, and the command on loopback."""

import asyncio
from collections import Counter

import aiohttp
import pytest

from peakshift.clock.trust import Moment
from peakshift_service import wall_clock
from peakshift_tools.charger_check.report import habits, table
from peakshift_tools.charger_check.trial import ChargerTrial
from peakshift_tools.cli import main
from tests.helpers.charger_bench import EVENING_S, Bench
from tests.helpers.wallbox import HABITS, Wallbox

STEPS = ["start", "limit", "pause", "resume", "readings", "lines", "fallback"]
WORDS = {
    "ends the session at 0 A": "ends the session when it is told 0 A",
    "has a ceiling of 0 A": "ChargePointMaxProfile of 0 A, which was cleared",
    "is Unavailable": "was left Unavailable",
    "has another system's default": "held default profiles from before",
    **dict.fromkeys(HABITS["car"], "had to be woken"),
    "takes only Relative": "Relative profiles",
    "ignores Absolute": "Relative profiles",
    "takes one period": "only one period",
    "refuses 0 A": "refuses 0 A",
    "refuses under 6 A": "refuses any limit under 6 A",
    "gives 6 A for less": "gives 6 A at the least",
    "adds the house at Inlet": "Inlet",
    "samples name connector 0": "connector 0",
    "adds Transaction.Begin": "Transaction.Begin",
    "power reads 0": "less power than its energy counter",
    "gives kW as W": "less power than its energy counter",
    "counts kWh as Wh": "in kWh and calls it Wh",
    "counts Wh as kWh": "in Wh and calls it kWh",
    "stamps local time ahead": "2.0 h ahead",
    "stamps local time behind": "5.0 h behind",
}


def tried(bench):
    trial = ChargerTrial(bench.station, bench.outlet, 16, ("L2", "L3", "L1"))
    bench.order = trial.order
    bench.talk().box.plug()
    while not trial.is_over:
        trial.advance(bench.moment)
        bench.order = trial.order
        bench.talk().wait(10)
    verdicts = {each.step: each.verdict for each in trial.results}
    return verdicts, table(bench.station.identity, trial.results, habits(trial, Counter(), 0.0))


def test_a_good_charger_passes_in_five_minutes_with_no_habit():
    bench = Bench(phases=3, max_a=16)
    bench.box.car_phases = 2
    verdicts, text = tried(bench)
    assert verdicts == dict.fromkeys(STEPS, "pass") and "habit" not in text and bench.now_s <= 300
    assert "terminals 1 (13.0 A), 2 (13.0 A), which the file puts on L2, L3" in text


@pytest.mark.parametrize("habit", WORDS)
def test_each_habit_is_named_and_worked_around(habit):
    verdicts, text = tried(Bench(habits=[habit], starts_itself=False))
    assert WORDS[habit] in text and list(verdicts) == STEPS and "FAIL" not in verdicts.values(), text


def test_a_charger_that_ignores_limits_or_keeps_a_lease_fails():
    bench = Bench(max_a=16)
    bench.box.ignores = lambda profile: True
    verdicts, text = tried(bench)
    assert verdicts["limit"] == "FAIL" and "takes more than it is told" in text
    bench = Bench()
    bench.box._limit_a = lambda profile: profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
    assert tried(bench)[0] == dict.fromkeys(STEPS, "pass") | {"fallback": "FAIL"}


def test_a_refused_card_is_not_in_the_table():
    bench = Bench(cards=["04AB"], starts_itself=False)
    bench.station.answer("Authorize", {"idTag": "99FF"}, bench.moment)
    verdicts, text = tried(bench)
    assert verdicts == {"start": "FAIL"} and "refused the card" in text and "99FF" not in text


async def test_the_command_checks_a_charger_and_leaves_it_safe(garage, monkeypatch, capsys):
    now_s = 0.0
    monkeypatch.setattr(wall_clock, "look", lambda: Moment(EVENING_S + now_s, now_s))
    monkeypatch.setattr("peakshift_tools.commands.check_charger.TICK_S", 0.01)
    garage.file["ocpp"]["password"] = "xyzzy"
    garage.file["home"]["import_limit_kw"] = 9.2
    path, box = str(garage.street.write(garage.street.ids[0])), Wallbox(lambda: EVENING_S + now_s)
    garage.box, garage.url = box, f"ws://127.0.0.1:{garage.file['ocpp']['listen']}"
    assert await asyncio.to_thread(main, ["check-charger", path, "--device", "cra"]) == 2
    for unsafe in ([], ["--spare-amps", "5"]):
        assert await asyncio.to_thread(main, ["check-charger", path, "--wait", "0", *unsafe]) == 2
        assert "--spare-amps" in capsys.readouterr().err
    command = ["check-charger", path, "--spare-amps", "10"]
    assert await asyncio.to_thread(main, [*command, "--wait", "0"]) == 1
    assert "| connect  | FAIL" in capsys.readouterr().out
    checking = asyncio.create_task(asyncio.to_thread(main, command))
    box.boot()
    box.plug()
    while not garage.lines:
        try:
            await garage.dial(headers={"Authorization": "Basic Ym94Onh5enp5"})
        except aiohttp.ClientConnectionError:
            await asyncio.sleep(0.05)
    while not checking.done():
        await asyncio.sleep(0.06)
        if not box.outbox:
            now_s += 4
            box.sample()
    text = capsys.readouterr().out
    assert (await checking, text.count("| pass "), box.power_kw) == (0, 8, 0), text
    schedules = [
        call["csChargingProfiles"]["chargingSchedule"]
        for name, call in box.requests
        if name == "SetChargingProfile"
    ]
    assert max(period["limit"] for each in schedules for period in each["chargingSchedulePeriod"]) == 10
    assert "Test, Box" in text and "xyzzy" not in text

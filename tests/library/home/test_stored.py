"""The stored formats, and a household that is put through anything."""

import json
from contextlib import suppress
from datetime import datetime
from random import Random

import msgspec
import pytest

from peakshift.clock.trust import Moment
from peakshift.errors import InputError
from peakshift.home.core.home_core import HomeCore, HomeSettings
from peakshift.home.household import Household
from peakshift.home.records.day import DayRecord
from peakshift.home.state import decode_state, encode
from peakshift.home.views.history import export
from peakshift.negotiation.machine import Peers
from tests.helpers.shared import ROOT
from tests.helpers.stored import holds, migrated
from tests.helpers.virtual_days import BATTERY, CAR, OSLO, ROOM, WASH, Days, home_config_of, oslo

STATE = migrated("household", "daily.json", (ROOT / "tests/fixtures/daily-1.json").read_bytes())
DAY = migrated("history", "2026-01-12.json", (ROOT / "tests/fixtures/daily-history-1.json").read_bytes())
HOME = {"id": "home-0", "fixed_kwh": 0.3, "devices": [CAR, WASH, BATTERY, ROOM]}
SETTINGS = {"slot_minutes": 60, "prices": {"source": "prices.csv", "estimate": 0.1}}
SAVED = Moment(oslo("2026-01-13T03:00"), 0)


def test_the_first_releases_state_opens_whole():
    assert holds(json.loads(encode(decode_state(STATE))), json.loads(STATE))
    core = HomeCore(HomeSettings(home_config_of(HOME, **SETTINGS), Peers()), decode_state(STATE))
    core.step(SAVED)
    view = core.view()
    assert (view.basis, view.readings[0].value, view.price_estimated[:2]) == ("kept", 80, [False, True])
    assert sum(view.devices[0].plan_kwh[:3]) + view.devices[0].energy_kwh == pytest.approx(30, abs=0.01)
    assert core.negotiator.terms.tariff.c[0] == pytest.approx(0.25)


def test_the_first_releases_day_opens_whole():
    day = msgspec.json.decode(DAY, type=DayRecord)
    assert holds(json.loads(encode(day)), json.loads(DAY))
    assert b"".join(export("bills", [day])).splitlines()[1].startswith(b'"home-0","2026-01-12",')


def test_another_homes_state_is_not_used():
    home_config = home_config_of({**HOME, "id": "other"}, **SETTINGS)
    core = HomeCore(HomeSettings(home_config, Peers()), decode_state(STATE))
    core.step(SAVED)
    assert (core.view().basis, core.view().readings) == ("none", [])


def places(document):
    for key, value in enumerate(document[:3]) if isinstance(document, list) else document.items():
        yield document, key
        if isinstance(value, list | dict):
            yield from places(value)


def todays_state():
    """With something in each field that the first release lacked."""
    days = Days("2026-01-13T01:00", HOME, **SETTINGS)
    home = days.homes[0]
    home.wish("reserve", percent=30)
    home.wish("comfort", min_c=20, until="09:00")
    home.wish("start")
    for name in ("solar_forecast", "outdoor_forecast"):
        home.report(None, name, {"2026-01-13T12:00": 3, "2026-01-13T13:00": 1})
    for _ in range(6):
        for device, name in (("car", "power_kw"), (None, "meter_kw"), (None, "solar_kw")):
            home.report(device, name, 1)
        days.wait(1150)
    return home.core.encode()


@pytest.mark.parametrize("stored", [lambda: STATE, todays_state], ids=["first release", "today"])
def test_damaged_state_is_refused_or_harmless(stored):
    home_config, rng, used, sound = home_config_of(HOME, **SETTINGS), Random(1), 0, stored()
    for _ in range(250):
        document = json.loads(sound)
        holder, key = rng.choice(list(places(document)))
        holder[key] = rng.choice([None, 0, -1, 1e9, 7e9, 1e29, -1e29, "", [], {}, True])
        state = None
        with suppress(ValueError):
            state = decode_state(json.dumps(document).encode())
        if state:
            household, used = Household(home_config, state), used + 1
            household.pass_time(SAVED)
            if not household.awaits_clock:
                household.make_offer(60)
            assert len(household.view("kept", {}, replanning=True).devices) == 4
    assert 20 < used < 200


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 60))]
)
def test_random_wishes_readings_restarts_and_jumps(seed):
    rng = Random(seed)
    devices = [{**CAR, "min_kw": rng.choice([0, 1.4])}, WASH, *rng.sample([BATTERY, ROOM], rng.randrange(2))]
    limit = {"import_limit_kw": 9} if rng.random() < 0.3 else {}
    days = Days(
        "2026-10-24T15:00",
        {"fixed_kwh": 0.3, "devices": devices, **limit},
        slot_minutes=60,
        replan_minutes=360,
    )
    home = days.homes[0]

    def clock():
        return f"{rng.randrange(24)}:{rng.choice(['00', '17'])}"

    def restart():
        home.crash()
        days.wait(rng.choice([0, 700, 40000]))
        home.start()

    def jump():
        home.agent.clock_error_s += rng.choice([-90000, -4000, 100, 4000, 300000])
        home.step()

    events = [
        lambda: home.wish("charge", energy_kwh=rng.choice([0, 0.3, 12, 90]), ready_by=clock()),
        lambda: home.wish("run", ready_by=clock()),
        lambda: home.wish(rng.choice(["start", "opt_out", "opt_in"])),
        lambda: home.wish("skip", device=rng.choice(["car", "wash"])),
        lambda: home.report("car", "plugged_in", rng.choice([True, False, None])),
        lambda: home.report("car", "needed_kwh", rng.choice([0, 5, 30, None])),
        lambda: home.report("wash", "running", rng.choice([True, False])),
        restart,
        jump,
    ]
    for _ in range(30):
        with suppress(InputError):
            rng.choice(events)()
        days.wait(rng.choice([0, 1, 40, 900, 9000]))
        view = home.view()
        car, wash = view.devices[:2]
        assert wash.power_kw in (None, 0, 2)
        assert not car.power_kw or (
            devices[0]["min_kw"] - 1e-3 <= car.power_kw <= 7.401 and car.plugged_in is not False
        )
        for schedule in decode_state(home.core.encode()).ledger.schedules.values():
            edges = [edge for span in schedule for edge in (span.start_s, span.end_s)]
            assert edges == sorted(edges)
        if view.clock_trusted and not view.replanning and view.basis == "agreed":
            # What the neighbours count on is what the devices will do.
            ahead = slice(view.slot_now + 2, None)
            spare_kwh = (home.machine.plan.net_kwh - view.plan_kwh)[ahead]
            # A car's last slot is planned at its least power, and it stops when it is full.
            unused_kwh = [max(devices[0]["min_kw"] - kwh, 0) if kwh else 0 for kwh in car.plan_kwh[ahead]]
            off_kwh = sum(abs(spare_kwh - spare_kwh.clip(0, unused_kwh)))
            assert off_kwh < 1, datetime.fromtimestamp(days.now_s, OSLO)

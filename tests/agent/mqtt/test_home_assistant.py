"""A real Home Assistant with the blueprints, in a network namespace that has no way out.

Home Assistant pins its own dependencies, so it needs an environment of its own. CONTRIBUTING.md says how to
make one. Name that environment's Python in HOME_ASSISTANT_PYTHON.
"""

import asyncio
import copy
import json
import os
import re
import shutil
import time
import tomllib
from datetime import datetime

import pytest
import yaml

from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.entities import EXPIRE_S
from peakshift_agent.mqtt.settings import read_mqtt
from tests.helpers.browser import HOSTILE_NAMES
from tests.helpers.namespaces import only_loopback
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import PATIENCE_S, until
from tests.helpers.virtual_days import BATTERY, ROOM, WASH
from tests.helpers.wishing import give_wish

PYTHON = os.environ.get("HOME_ASSISTANT_PYTHON")
PAGE = ROOT / "docs" / "home-assistant.md"
POWER, CURRENT = "sensor.peakshift_car_planned_power", "sensor.peakshift_car_planned_current"
LOADED = "input_boolean.loaded"

pytestmark = [pytest.mark.long, pytest.mark.skipif(not PYTHON, reason="HOME_ASSISTANT_PYTHON is not set")]


def number(name, least, most, **more):
    return {"name": name, "min": least, "max": most, "initial": least, "step": 1, **more}


# Helpers stand in for most hardware: they refuse what is out of range, and outlive the broker.
HARDWARE = {
    "input_boolean": dict.fromkeys(("charger", "plug", "loaded", "running", "relay")),
    "input_number": {
        "current": number("current", 6, 16),
        "pausing_current": number("pausing current", 0, 32),
        "inverter_power": number("inverter power", 100, 2500, step=100, unit_of_measurement="W"),
    },
    "input_select": {"inverter": {"options": ["Off", "Self use", "Backup", "Force in", "Force out"]}},
    "mqtt": [
        {"button": {"name": "start", "command_topic": "dishwasher/start"}},
        {"sensor": {"name": "car charge", "state_topic": "car/charge", "unit_of_measurement": "%"}},
        {"sensor": {"name": "counter", "state_topic": "car/counter", "unit_of_measurement": "Wh"}},
        {"sensor": {"name": "inside", "state_topic": "room/inside", "unit_of_measurement": "°F"}},
        {"sensor": {"name": "level", "state_topic": "battery/level", "unit_of_measurement": "%"}},
        {
            "climate": {
                "name": "room",
                "modes": ["off", "heat"],
                "mode_command_topic": "room/mode",
                "temperature_command_topic": "room/set",
                "current_temperature_topic": "room/now",
                "min_temp": 17,
                "max_temp": 21,
                "temp_step": 0.5,
            }
        },
        {
            "climate": {
                "name": "range",
                "modes": ["off", "heat_cool"],
                "mode_command_topic": "range/mode",
                "temperature_low_command_topic": "range/low",
                "temperature_high_command_topic": "range/high",
                "min_temp": 10,
                "max_temp": 30,
            }
        },
    ],
}
PICKED = {
    "charger": {
        "plan": CURRENT,
        "safe": "sensor.peakshift_car_safe_current",
        "current": "input_number.current",
        "switch": "input_boolean.charger",
        "plug": "input_boolean.plug",
        "charge": "sensor.car_charge",
        "counter": "sensor.counter",
    },
    "appliance": {
        "plan": "binary_sensor.peakshift_dishwasher_planned_on",
        "safe": "binary_sensor.peakshift_dishwasher_may_run_alone",
        "loaded": LOADED,
        "start": "button.start",
        "latest_start": "00:00:00",
        "ready_by": "23:59:59",
    },
    "battery": {
        "plan": "sensor.peakshift_battery_planned_mode",
        "power": "sensor.peakshift_battery_planned_power",
        "inverter": "input_select.inverter",
        "follow": "Self use",
        "hold": "Backup",
        "charge": "Force in",
        "discharge": "Force out",
        "charge_power": "input_number.inverter_power",
        "discharge_power": "input_number.inverter_power",
        "level": "sensor.level",
    },
    "heat_pump": {
        "plan": "binary_sensor.peakshift_room_planned_on",
        "target": "sensor.peakshift_room_planned_temperature",
        "safe": "binary_sensor.peakshift_room_may_run_alone",
        "thermostat": "climate.room",
        "relay": "input_boolean.relay",
        "usual": 20,
        "thrifty": 12,
    },
}


def block(title):
    return re.search(rf'title="{title}"\n(.*?)```', PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]


class HomeAssistant:
    def __init__(self, folder, broker_port):
        self.folder, self._broker_port, self._process = folder, str(broker_port), None
        self.picked = copy.deepcopy(PICKED)
        shutil.copytree(ROOT / "deploy/home-assistant", folder / "blueprints/automation/peakshift")

    def use(self, *blueprints, **inputs):
        """Before the start. `inputs` go to each blueprint, and None leaves one out."""
        automations = []
        for name in blueprints:
            picked = self.picked[name] | {"patience": {"seconds": 3}} | inputs
            picked = {key: value for key, value in picked.items() if value is not None}
            automations.append(
                {"id": name, "use_blueprint": {"path": f"peakshift/{name}.yaml", "input": picked}}
            )
        settings = {"homeassistant": {"time_zone": "Europe/Oslo"}, "automation": automations, **HARDWARE}
        (self.folder / "configuration.yaml").write_text(yaml.dump(settings))
        return self

    async def start(self):
        host, pipe = ROOT / "tests/helpers/home_assistant_host.py", asyncio.subprocess.PIPE
        self._process = await asyncio.create_subprocess_exec(
            PYTHON, "-I", host, self.folder, self._broker_port, stdin=pipe, stdout=pipe, limit=1 << 24
        )

    async def stop(self):
        self._process.stdin.close()
        await self._process.wait()

    async def call(self, action=None, entity_id=None, **data):
        call = action and {"action": action, "data": {"entity_id": entity_id, **data}}
        self._process.stdin.write(json.dumps(call).encode() + b"\n")
        return json.loads(await self._process.stdout.readline())

    async def until(self, condition, patience_s=PATIENCE_S):
        """`condition` is given each entity's state by its id. Returns them with their attributes."""
        states = await self.call()
        deadline = time.monotonic() + patience_s
        while not condition(plain := {name: each["state"] for name, each in states.items()}):
            assert time.monotonic() < deadline, f"{plain} {self.complaints}"
            await asyncio.sleep(0.1)
            states = await self.call()
        return states

    async def shows(self, wanted, **options):
        return await self.until(lambda states: wanted.items() <= states.items(), **options)

    @property
    def complaints(self):
        lines = (self.folder / "log").read_text().splitlines()
        expected = ("zlib_ng", "IPv4 addresses")
        return [line for line in lines if not any(part in line for part in expected)]


def ours(states):
    return {name: state for name, state in states.items() if ".peakshift_" in name}


def reading(home, name):
    return next((each.value for each in home.view().readings if each.name == name), None)


@pytest.fixture(autouse=True)
def no_way_out():
    with only_loopback():
        yield


@pytest.fixture
async def house(wired, broker, tmp_path, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.bridge.FIRST_REFRESHES_S", (1, 2, 5, 10))
    monkeypatch.setattr("peakshift_agent.mqtt.bridge.REFRESH_S", 30)
    street = wired()
    street.file |= tomllib.loads(block("home.toml"))
    street.file["mqtt"]["broker"] = broker.port
    street.file["community"]["supply"] = {}  # no limit, until a test sets one
    watcher = await (await broker.start()).watch()
    hass = HomeAssistant(tmp_path / "hass", broker.port)
    yield street, hass, watcher
    await hass.stop()
    assert hass.complaints == []


async def start_agent(street, hass):
    (agent,) = await street.start_all()
    await hass.until(lambda states: states.get("sensor.peakshift_agreement") in ("agreed", "opted out"))
    return agent.extension(HomeDriver)


def limit_street(street, fallback_kw):
    street.file["community"]["supply"] = {"limit_kw": 30, "fallback_kw": fallback_kw}


def charger(state, current_a):
    return {"input_boolean.charger": state, "input_number.current": f"{current_a:.1f}"}


async def test_a_16_ampere_charger_follows_the_plan_and_charges_without_the_agent(house):
    street, hass, watcher = house
    await hass.use("charger").start()
    await hass.call("input_boolean.turn_on", "input_boolean.charger")
    await hass.shows({"input_boolean.charger": "off"})  # nothing is known yet
    home = await start_agent(street, hass)
    await hass.shows({CURRENT: "0", "input_boolean.charger": "off"})

    await watcher.send("car/charge", "50")
    await watcher.send("car/counter", "1500")
    await hass.call("input_boolean.turn_on", "input_boolean.plug")
    await until(lambda: [reading(home, name) for name in ("plugged_in", "charge_percent")] == [True, 50])
    await hass.call("button.press", "button.peakshift_car_skip")
    await hass.shows({CURRENT: "0", "input_boolean.charger": "off"})
    await hass.call("input_boolean.turn_on", "input_boolean.charger")  # it starts by itself
    await hass.shows({"input_boolean.charger": "off"}, patience_s=10)
    assert reading(home, "session_kwh") == 1.5

    give_wish(home, {"wish": "charge", "energy_kwh": 5, "ready_by": "21:00"})
    give_wish(home, {"wish": "opt_out"})
    await hass.shows({CURRENT: "32", **charger("on", 16)})
    await hass.call("input_number.set_value", "input_number.current", value=7)
    await hass.shows(charger("on", 16), patience_s=10)

    await hass.call("input_boolean.turn_off", "input_boolean.plug")
    await hass.shows({"input_boolean.charger": "off"})
    await hass.call("input_number.set_value", "input_number.current", value=7)
    await street.stop(street.ids[0])
    await hass.shows({CURRENT: "unavailable", **charger("on", 16)})  # full power is 32 A in the file
    await start_agent(street, hass)
    await hass.shows({"input_boolean.charger": "off"})


async def test_under_a_street_limit_a_charger_falls_back_even_with_the_broker_gone(house, broker):
    street, hass, _ = house
    limit_street(street, fallback_kw=2.5)
    del street.file["home"]["devices"][1]
    await hass.use("charger", charge=None, counter=None).start()
    await start_agent(street, hass)
    await hass.shows({"sensor.peakshift_car_safe_current": "10", "input_boolean.charger": "off"})
    await street.stop(street.ids[0])
    await hass.shows(charger("on", 10))
    await hass.stop()
    await hass.start()  # the number starts at 6 again, and only the broker knows better
    await hass.shows(charger("on", 10))

    await start_agent(street, hass)
    await hass.shows({"input_boolean.charger": "off"})
    assert hass.complaints == []
    broker.kill()
    await hass.shows({"sensor.peakshift_car_safe_current": "unavailable", **charger("on", 10)})
    await hass.call("input_number.set_value", "input_number.current", value=16)
    await hass.shows(charger("on", 10), patience_s=10)
    await hass.stop()
    assert not [line for line in hass.complaints if "automation" in line]
    (hass.folder / "log").write_text("")  # it had much to say of the broker


async def test_a_charger_takes_its_turns_while_it_has_the_broker(house, broker):
    street, hass, watcher = house
    limit_street(street, fallback_kw=1.5)
    street.file["home"]["devices"][1] = street.file["home"]["devices"][0] | {"name": "van"}
    await hass.use("charger").start()
    await start_agent(street, hass)
    await hass.shows({"sensor.peakshift_car_safe_current": "0"})
    await street.stop(street.ids[0])
    await hass.shows({CURRENT: "unavailable"})
    topic = "peakshift/maple-3/fallback"
    safe = await watcher.next_json(topic)
    safe["car"]["turns"] |= {"first_s": 2, "length_s": 5, "period_s": 10}  # in place of hours
    await watcher.send(topic, safe, retain=True)
    await asyncio.sleep(4)
    await hass.shows({"input_boolean.charger": "off"})
    for state, at_s in (("on", 2), ("off", 7), ("on", 2)):
        states = await hass.shows(charger(state, 6))
        changed = datetime.fromisoformat(states["input_boolean.charger"]["last_changed"])
        assert 0 <= changed.timestamp() % 10 - at_s < 2
    assert hass.complaints == []
    broker.kill()
    await hass.shows({"sensor.peakshift_car_safe_current": "unavailable", "input_boolean.charger": "off"})
    paused = (await hass.call())["input_boolean.charger"]
    await asyncio.sleep(11)
    assert (await hass.call())["input_boolean.charger"] == paused
    await hass.stop()
    assert not [line for line in hass.complaints if "automation" in line]
    (hass.folder / "log").write_text("")  # it had much to say of the broker


@pytest.mark.parametrize("running", [None, "input_boolean.running"])
async def test_a_loaded_appliance_starts_once(house, running):
    street, hass, watcher = house
    await hass.use("appliance", running=running).start()
    home = await start_agent(street, hass)
    await hass.call("input_boolean.turn_on", LOADED)
    await hass.shows({"text.peakshift_dishwasher_ready_by": "23:59"})
    await hass.call("button.press", "button.peakshift_dishwasher_start_now")
    await until(lambda: watcher.all("dishwasher/start"))
    if running:
        await hass.shows({LOADED: "on"})
        await hass.call("input_boolean.turn_on", running)
        await until(lambda: reading(home, "running"))
        await hass.call("input_boolean.turn_off", running)
    await hass.shows({LOADED: "off"})

    await street.stop(street.ids[0])
    await hass.shows({POWER: "unavailable"})
    watcher.heard.clear()
    await hass.call("input_boolean.turn_on", LOADED)
    await until(lambda: watcher.all("dishwasher/start") == [b"PRESS"])


async def test_a_battery_and_a_heat_pump_follow_the_plan_within_their_ranges(house, set_clock):
    street, hass, watcher = house
    street.file["home"]["devices"] = [BATTERY, ROOM]
    await hass.use("battery", "heat_pump").start()
    await hass.until(lambda states: states.get("climate.room") == "off")
    await hass.call("climate.set_hvac_mode", "climate.room", hvac_mode="heat")
    await watcher.send("room/now", "20.5", retain=True)
    home = await start_agent(street, hass)
    await watcher.send("battery/level", "20", retain=True)
    await until(lambda: reading(home, "charge_percent") == 20 and reading(home, "temperature_c") == 20.5)

    await hass.call("switch.turn_on", "switch.peakshift_battery_boost")
    await hass.call("number.set_value", "number.peakshift_room_lowest_temperature", value=22)
    await until(lambda: home.view().devices[1].min_c == 22 and not home.view().replanning)
    set_clock("2026-01-12T19:31")
    forced = {"input_select.inverter": "Force in", "input_number.inverter_power": "2500.0"}
    await hass.shows({"sensor.peakshift_battery_planned_power": "3.0", "input_boolean.relay": "on", **forced})
    await watcher.hear("room/set", b"21.0")
    await hass.call("input_select.select_option", "input_select.inverter", option="Off")
    await hass.call("climate.set_temperature", "climate.room", temperature=18)
    await watcher.hear("room/set", b"18.0")
    await hass.shows(forced, patience_s=10)
    await watcher.hear("room/set", b"21.0")

    await hass.call("text.set_value", "text.peakshift_room_away_until", value="2026-01-20 18:00")
    await until(lambda: home.view().devices[1].away_until and not home.view().replanning)
    set_clock("2026-01-12T20:01")
    await hass.shows({"input_boolean.relay": "off"})
    assert float(watcher.all("room/set")[-1]) < 20.5

    await street.stop(street.ids[0])
    await hass.shows({"input_select.inverter": "Self use", "input_boolean.relay": "on"})
    await watcher.hear("room/set", b"20.0")


async def test_with_no_agent_and_no_room_in_the_street_devices_hold_back(house):
    street, hass, watcher = house
    limit_street(street, fallback_kw=0.1)
    street.file["home"]["devices"].append(ROOM)
    await hass.use("charger", "appliance", "heat_pump").start()
    await hass.until(lambda states: states.get("climate.room") == "off")
    await hass.call("climate.set_hvac_mode", "climate.room", hvac_mode="heat")
    await start_agent(street, hass)
    await street.stop(street.ids[0])
    await hass.shows({POWER: "unavailable"})
    await hass.call("input_boolean.turn_on", LOADED)
    await hass.call("input_boolean.turn_on", "input_boolean.charger")
    await watcher.hear("room/set", b"17.0")  # the thermostat's lowest
    await asyncio.sleep(4)
    await hass.shows({"input_boolean.charger": "off", LOADED: "on"}, patience_s=10)
    assert watcher.all("dishwasher/start") == []


@pytest.mark.parametrize("unlimited", [False, True])
async def test_with_no_word_of_the_street_a_heater_holds_back_unless_it_has_no_limit(house, unlimited):
    _, hass, watcher = house
    await hass.use("heat_pump", unlimited=unlimited).start()
    await hass.until(lambda states: states.get("climate.room") == "off")
    await hass.call("climate.set_hvac_mode", "climate.room", hvac_mode="heat")
    await hass.call("climate.set_temperature", "climate.room", temperature=18)
    await watcher.hear("room/set", b"20.0" if unlimited else b"17.0")


async def test_a_charger_with_no_switch_and_a_heater_with_only_a_relay(house):
    street, hass, watcher = house
    limit_street(street, fallback_kw=2.5)
    street.file["home"]["devices"][1] = {**ROOM, "on_off": True}
    hass.picked["charger"] |= {"switch": None, "current": "input_number.pausing_current", "last_resort": 6}
    hass.picked["heat_pump"] |= {"thermostat": None, "thermometer": "sensor.inside", "thrifty": 54}
    await watcher.send("room/inside", "68", retain=True)
    await hass.use("charger", "heat_pump").start()
    await hass.shows({"input_number.pausing_current": "6.0"})
    home = await start_agent(street, hass)
    await hass.shows({"input_number.pausing_current": "0.0"})
    await until(lambda: reading(home, "temperature_c") == pytest.approx(20))
    await street.stop(street.ids[0])
    await hass.shows({"input_number.pausing_current": "10.0", "input_boolean.relay": "off"})
    for fahrenheit, relay in (("50", "on"), ("56", "off")):
        await watcher.send("room/inside", fahrenheit)
        await hass.shows({"input_boolean.relay": relay}, patience_s=10)


async def test_entities_come_go_and_survive_restarts(house, broker):
    street, hass, _ = house
    await hass.use().start()
    usual = street.file["home"]["devices"]
    odd = [{**WASH, "name": name} for name in (*HOSTILE_NAMES[:3], "{{ 1 / 0 }}", "家")]
    street.file["home"] |= {"id": HOSTILE_NAMES[0], "devices": [*usual, BATTERY, ROOM, *odd]}
    (agent,) = await street.start_all()

    def all_there(count):
        return lambda states: len(ours(states)) == count and "unavailable" not in ours(states).values()

    await hass.shows({"sensor.peakshift_agreement": "agreed"})
    states = await hass.until(all_there(17 + 12 + 8 + 13 + 6 * 12))
    name = states["button.peakshift_1_0_start_now"]["attributes"]["friendly_name"]
    assert name == "Peakshift <script>alert(1)</script> {{ 1 / 0 }} start now"
    view = agent.extension(HomeDriver).view()
    await hass.shows(
        {"sensor.peakshift_bill": str(round(view.bill, 2)), "binary_sensor.peakshift_problem": "off"}
    )
    assert states["sensor.peakshift_price"]["attributes"]["prices"][0]["start"] == "2026-01-12T19:00:00+01:00"
    await hass.call("switch.turn_on", "switch.peakshift_opt_out_today")
    await hass.shows({"switch.peakshift_opt_out_today": "on", "sensor.peakshift_agreement": "opted out"})
    await hass.call("button.press", "button.peakshift_dishwasher_skip")
    await hass.until(lambda states: "has nothing planned" in states["sensor.peakshift_last_wish"])

    await street.stop(street.ids[0])
    street.file["home"]["devices"] = usual
    await street.start_all()
    await hass.until(all_there(41))

    assert hass.complaints == []
    broker.kill()
    await hass.shows({POWER: "unavailable"})
    await broker.start()
    await hass.until(all_there(41))
    await hass.stop()
    (hass.folder / "log").unlink()  # it had much to say of the broker
    await hass.start()
    await hass.until(all_there(41))

    # A broker that lost power together with the agent comes back with the agent's last "online".
    watcher = await broker.watch()
    availability = read_mqtt(agent.config).topics.availability
    await street.stop(street.ids[0])
    await hass.shows({POWER: "unavailable"})
    await watcher.send(availability, "online", retain=True)
    await hass.until(lambda states: states[POWER] != "unavailable")
    await hass.shows({POWER: "unavailable"}, patience_s=EXPIRE_S + PATIENCE_S)


async def test_a_thermostat_that_takes_only_a_range_gets_its_lower_end_set(house):
    _, hass, watcher = house
    await hass.use("heat_pump", thermostat="climate.range", usual=22, unlimited=True).start()
    states = await hass.until(lambda states: states.get("climate.range") == "off")
    assert states["climate.range"]["attributes"]["supported_features"] & 3 == 2
    await hass.call("climate.set_hvac_mode", "climate.range", hvac_mode="heat_cool")
    await hass.call("climate.set_temperature", "climate.range", target_temp_low=15, target_temp_high=19)
    await watcher.hear("range/low", b"22.0")
    await watcher.hear("range/high", b"24.0")
    await hass.shows({"input_boolean.relay": "on"}, patience_s=10)

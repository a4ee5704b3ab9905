"""Discovery, states, commands and readings, between real agents and a real Mosquitto."""

import asyncio
import json
import re

import pytest

from peakshift_agent.daily import HomeDriver
from tests.helpers.browser import HOSTILE_NAMES
from tests.helpers.mosquitto import OTHER_VERSION
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH
from tests.helpers.wishing import give_wish


async def start(street, broker):
    """The first home's daily routine and a watcher, once the home is online."""
    watcher = await (await broker.start()).watch()
    agent, *_ = await street.start_all()
    await settled(street)
    await watcher.hear(f"{street.base}/availability", b"online")
    return agent.extension(HomeDriver), watcher


def readings(daily):
    return {(each.device, each.name): (each.value, each.stale) for each in daily.view().readings}


async def barrier(street, watcher):
    """Returns once the agent has dealt with all that the watcher has sent."""
    mark = f"mark-{len(watcher.heard)}"
    await watcher.send(f"{street.base}/wish", {"wish": mark})
    await watcher.next_json(f"{street.base}/state", lambda state: mark in str(state["last_wish"]))


async def test_one_device_is_discovered_and_every_entity_gets_its_value(wired, broker):
    street = wired(homes=2, devices=({**CAR, "phases": 1}, WASH, BATTERY, ROOM))
    daily, watcher = await start(street, broker)
    config = await watcher.next_json(street.discovery)
    assert config["device"]["name"] == f"Peakshift {street.ids[0]}"
    assert config["availability_topic"] == f"{street.base}/availability"
    components = config["components"]
    assert {name for name in components if name.startswith("car__")} == {
        f"car__{key}"
        for key in (
            *(
                "power_kw",
                "planned_on",
                "next_start",
                "shortfall_kwh",
                "skip",
                "unskip",
                "energy_kwh",
                "ready_by",
            ),
            *("words", "current_a", "fallback_kw", "fallback_a"),
        )
    }
    assert components["car__power_kw"]["default_entity_id"] == "sensor.peakshift_car_planned_power"
    assert components["price"]["unit_of_measurement"] == "NOK/kWh"
    for field in ("unique_id", "default_entity_id"):
        assert len({each[field] for each in components.values()}) == len(components)
    for each in components.values():
        if each["platform"] != "button":
            state = await watcher.next_json(each["state_topic"])
            if retained := re.search(r"get\('(\w+)', \{\}\).get\('(\w+)'", each["value_template"]):
                assert state[retained[1]][retained[2]]
            else:
                assert re.search(r"value_json\.(\w+)", each["value_template"])[1] in state
        if "json_attributes_topic" in each:
            assert await watcher.next_json(each["json_attributes_topic"])

    view = daily.view()
    bill = round(view.bill, 2)
    home = await watcher.next_json(f"{street.base}/state", lambda state: state["bill"] == bill)
    assert (home["agreement"], home["shortfall_kwh"], home["opt_out"]) == ("agreed", 0, False)
    assert home["price"] == pytest.approx(view.price[38], abs=1e-5)
    await watcher.next_json(f"{street.base}/attributes/agreement", lambda found: found["homes"] == 2)
    start_at = view.devices[1].next_start.isoformat()
    wash = await watcher.next_json(f"{street.base}/devices/wash/state", lambda s: s["next_start"] == start_at)
    assert (wash["power_kw"], wash["planned_on"], wash["ready_by"]) == (0, False, "07:00")


async def test_nothing_that_could_switch_a_device_is_retained(wired, broker):
    street = wired()
    await start(street, broker)
    latecomer = await broker.watch()
    await barrier(street, latecomer)
    retained = {message.topic.value for message in latecomer.heard if message.retain}
    assert retained == {street.discovery, f"{street.base}/availability", f"{street.base}/fallback"}


async def test_a_shortfall_is_one_steady_problem_through_every_new_plan(wired, broker):
    street = wired()
    daily, watcher = await start(street, broker)
    for energy_kwh in (200, 210, 220):
        give_wish(daily, {"wish": "charge", "energy_kwh": energy_kwh})
        await settled(street)
        await barrier(street, watcher)
    problems = [json.loads(state)["problem"] for state in watcher.all(f"{street.base}/state")]
    assert problems == sorted(problems) and problems[-1]
    (shortfall,) = daily.view().shortfalls
    await watcher.next_json(f"{street.base}/attributes/problem", lambda found: shortfall in found["warnings"])


async def test_the_battery_and_the_heating_have_their_controls(wired, broker):
    street = wired(devices=(BATTERY, ROOM))
    _, watcher = await start(street, broker)
    components = (await watcher.next_json(street.discovery))["components"]
    for control, payload, shown in [
        ("battery__reserve_percent", "40", {"reserve_percent": 40}),
        ("battery__boost", "ON", {"boost": True}),
        ("battery__boost", "OFF", {"boost": False, "reserve_percent": 40}),
        ("room__min_c", "20.5", {"min_c": 20.5, "max_c": 22}),
        ("room__away_until", "2026-01-20", {"away_until": "2026-01-20 00:00"}),
        ("room__reset", "PRESS", {"min_c": 19, "away_until": None}),
    ]:
        await watcher.send(components[control]["command_topic"], payload)
        topic = f"{street.base}/devices/{control.partition('__')[0]}/state"
        await watcher.next_json(topic, lambda state, shown=shown: shown.items() <= state.items())


async def test_the_streets_limit_and_the_safe_currents_are_published(wired, broker):
    street = wired(devices=({**CAR, "phases": 1},))
    street.file["community"]["supply"] = {"limit_kw": 6, "fallback_kw": 2.5}
    _, watcher = await start(street, broker)
    assert "street_kw" in (await watcher.next_json(street.discovery))["components"]
    await watcher.next_json(f"{street.base}/state", lambda s: (s["street"], s["limit_kw"]) == ("planned", 6))
    assert await watcher.next_json(f"{street.base}/fallback") == {
        "car": {"fallback_kw": 2.3, "fallback_a": 10}
    }
    assert await watcher.next_json(f"{street.base}/attributes/bill") == {"money": "contract"}


async def test_turns_are_retained_for_the_blueprint_and_told_to_the_book(wired, broker):
    street = wired(devices=[{**CAR, "phases": 1, "name": name} for name in ("car", "van")])
    street.file["community"]["supply"] = {"limit_kw": 6, "fallback_kw": 1.5}
    daily, _ = await start(street, broker)
    safe = await (await broker.watch()).next_json(f"{street.base}/fallback")
    assert [each["fallback_a"] for each in safe.values()] == [0, 0]
    turns = [each["turns"] for each in safe.values()]
    assert [(each["first_s"], each["length_s"], each["current_a"]) for each in turns] == [
        (30, 3570, 6),
        (3630, 3570, 6),
    ]
    assert [each.unasked_a for each in daily.feedback.values()] == [6, 6]


async def test_the_streets_meter_is_a_source_but_an_old_retained_value_is_not_a_reading(wired, broker):
    street = wired(readings=[{"topic": "fuse", "name": "street_kw", "unit": "W"}])
    street.file["community"]["supply"] = {"limit_kw": 30, "meter_reader": street.ids[0]}
    watcher = await (await broker.start()).watch()
    await watcher.send("fuse", "1000", retain=True)
    (agent,) = await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    await barrier(street, watcher)
    assert agent.extension(HomeDriver).view().limit.street_kw is None
    await watcher.send("fuse", "12000")
    await watcher.next_json(f"{street.base}/state", lambda state: state["street_kw"] == 12)


async def test_controls_change_the_plan(wired, broker):
    street = wired()
    daily, watcher = await start(street, broker)
    components = (await watcher.next_json(street.discovery))["components"]

    async def use(control, payload):
        await watcher.send(components[control]["command_topic"], payload)

    await use("car__ready_by", "03:00")
    await use("car__energy_kwh", "30.5")
    await watcher.next_json(components["car__ready_by"]["state_topic"], lambda car: car["energy_kwh"] == 30.5)
    car = (await settled(street)).devices[0]
    assert (sum(car.plan_kwh[:54]), f"{car.ready_by:%d %H:%M}") == (pytest.approx(30.5), "13 03:00")

    wash_topic = f"{street.base}/devices/wash/state"
    await use("wash__ready_by", "5:30")
    await watcher.next_json(wash_topic, lambda wash: wash["ready_by"] == "05:30")
    await use("wash__skip", "PRESS")
    await watcher.next_json(wash_topic, lambda wash: wash["ready_by"] == "07:00")
    await use("wash__start", "PRESS")
    await watcher.next_json(wash_topic, lambda wash: (wash["power_kw"], wash["planned_on"]) == (2, True))

    await use("opt_out", "ON")
    await watcher.next_json(f"{street.base}/state", lambda s: s["opt_out"] and s["agreement"] == "opted out")
    await watcher.next_json(f"{street.base}/devices/car/state", lambda car: car["power_kw"] == 7.4)
    await use("opt_out", "OFF")
    await watcher.next_json(f"{street.base}/state", lambda s: s["agreement"] == "agreed")

    await watcher.send(f"{street.base}/wish", {"wish": "charge", "energy_kwh": 200})
    await watcher.next_json(f"{street.base}/state", lambda state: state["shortfall_kwh"] > 100)
    reasons = await watcher.next_json(f"{street.base}/attributes/shortfall_kwh")
    assert reasons["reasons"] == daily.view().shortfalls != []


async def test_a_bad_command_is_explained_and_changes_nothing(wired, broker):
    street = wired()
    daily, watcher = await start(street, broker)
    before = daily.view().devices
    for topic, payload, words in [
        ("devices/car/set/energy_kwh", "-1", "at least 0"),
        ("devices/car/set/energy_kwh", "nan", "not a number"),
        ("devices/car/set/energy_kwh", "7,5", "'7,5'"),
        ("devices/car/set/ready_by", "25:00", "not a time"),
        ("devices/car/set/ready_by", b"\xff\xff\xff", "\ufffd"),
        ("devices/wash/set/start", "OFF", "send PRESS"),
        ("set/opt_out", "perhaps", "send ON or OFF"),
        ("wish", "[" * 60_000, "nesting"),
        ("wish", "x" * 1_100_000, "1,100,000 bytes"),
        ("wish", {"wish": "start", "device": "y" * 300}, "cannot do that"),
    ]:
        await watcher.send(f"{street.base}/{topic}", payload)
        state = await watcher.next_json(f"{street.base}/state", lambda s, w=words: w in str(s["last_wish"]))
        assert state["last_wish"].startswith("refused: ")
    assert [(each.ready_by, each.plan_kwh) for each in daily.view().devices] == [
        (each.ready_by, pytest.approx(each.plan_kwh)) for each in before
    ]


async def test_a_retained_command_is_never_replayed(wired, broker, caplog):
    street = wired()
    watcher = await (await broker.start()).watch()
    await watcher.send(f"{street.base}/devices/wash/set/start", "PRESS", retain=True)
    await watcher.send(f"{street.base}/wish", {"wish": "opt_out"}, retain=True)
    await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    await watcher.send(f"{street.base}/devices/wash/set/start", b"", retain=True)  # deleting it is no press
    await barrier(street, watcher)
    view = await settled(street)
    assert (view.devices[1].power_kw, view.opted_out_until) == (0, None)
    assert caplog.text.count("a retained command") == 2


async def restart(street, watcher, messages, away_s=0):
    """Sends `messages` while the agent is away, and returns its view once it is back."""
    await street.stop(street.ids[0])
    await watcher.hear(f"{street.base}/availability", b"offline")
    for topic, payload in messages.items():
        await watcher.send(f"{street.base}/{topic}", payload)
    await asyncio.sleep(away_s)
    await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    await barrier(street, watcher)
    return await settled(street)


@pytest.mark.parametrize("queues_readings", [False, True])
async def test_commands_wait_for_an_agent_that_restarts_but_readings_do_not(wired, broker, queues_readings):
    broker.configure(f"queue_qos0_messages {str(queues_readings).lower()}")
    street = wired()
    street.file["community"]["supply"] = {"limit_kw": 30, "meter_reader": street.ids[0]}
    _, watcher = await start(street, broker)
    messages = {
        "wish": {"wish": "charge", "energy_kwh": 31},
        "devices/car/set/ready_by": "05:00",
        "limit": {"limit_kw": 20, "until": "2026-01-12T21:00+01:00"},
        "reading": {"name": "street_kw", "value": 1},
    }
    view = await restart(street, watcher, messages)
    car = view.devices[0]
    assert (car.energy_kwh, car.ready_by.hour) == (pytest.approx(31, abs=0.1), 5)
    assert (view.limit.limit_kw, view.limit.street_kw) == (20, None)
    await watcher.send(f"{street.base}/devices/car/set/ready_by", "06:00")
    await barrier(street, watcher)
    assert (await restart(street, watcher, {})).devices[0].ready_by.hour == 6  # none comes twice


@pytest.mark.long
async def test_a_command_is_not_kept_for_an_agent_that_stays_away(wired, broker, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.bridge.SESSION_S", 1)
    street = wired()
    _, watcher = await start(street, broker)
    view = await restart(street, watcher, {"wish": {"wish": "opt_out"}}, away_s=4)
    assert view.opted_out_until is None


@pytest.mark.parametrize("refusal", [OTHER_VERSION, b""], ids=["says so", "hangs up"])
async def test_a_broker_without_version_5_keeps_no_command_for_ever(wired, broker, refusal):
    street = wired(broker=await broker.add_old_listener(refusal))
    _, watcher = await start(street, broker)
    assert (await restart(street, watcher, {"wish": {"wish": "opt_out"}})).opted_out_until is None


async def test_readings_arrive_in_their_units_and_move_the_plan(wired, broker):
    sources = [
        {"topic": "car/data", "device": "car", "name": "charge_percent", "field": "battery.level"},
        {"topic": "car/data", "device": "car", "name": "plugged_in", "field": "cp", "true_when": ["B", "C"]},
        {"topic": "hall/temperature", "device": "room", "name": "temperature_c", "unit": "°F"},
        {"topic": "tele/meter", "name": "meter_kw", "unit": "W", "field": "ENERGY.Power"},
    ]
    street = wired(devices=({**CAR, "capacity_kwh": 45}, ROOM), readings=sources)
    daily, watcher = await start(street, broker)
    await watcher.send("car/data", {"battery": {"level": 20}, "cp": "B"})
    await watcher.send("hall/temperature", "68")
    await watcher.send("tele/meter", {"ENERGY": {"Power": 1500}})
    await watcher.send(f"{street.base}/reading", {"device": "room", "name": "outdoor_c", "value": "-4"})
    await until(lambda: len(readings(daily)) == 5)
    assert readings(daily) == {
        ("car", "charge_percent"): (20, False),
        ("car", "plugged_in"): (True, False),
        ("room", "temperature_c"): (pytest.approx(20), False),
        ("room", "outdoor_c"): (-4, False),
        (None, "meter_kw"): (1.5, False),
    }
    # From 20% to 80% of 45 kWh, at 90% efficiency.
    assert sum((await settled(street)).devices[0].plan_kwh[:62]) == pytest.approx(30, abs=0.1)

    await watcher.send("hall/temperature", "unavailable")
    await until(lambda: readings(daily)["room", "temperature_c"] == (pytest.approx(20), True))
    await watcher.next_json(f"{street.base}/state", lambda state: state["problem"])


async def test_a_bad_reading_is_one_warning_until_the_sensor_makes_sense(wired, broker, caplog):
    street = wired(readings=[{"topic": "meter", "name": "meter_kw", "field": "power"}])
    daily, watcher = await start(street, broker)
    await watcher.send("meter", {"Power": 1})
    for index in range(5):
        await watcher.send("meter", {"power": f"broken {index}"})
    await barrier(street, watcher)
    (warning,) = daily.view().warnings
    assert "has no field 'power'" in warning and "'Power'" in warning
    assert (caplog.text.count("is ignored"), readings(daily)) == (1, {})
    await watcher.send("meter", {"power": 2})
    await watcher.send("meter", {"battery": 80})  # once the field has been seen, a message may lack it
    await barrier(street, watcher)
    await until(lambda: readings(daily) == {(None, "meter_kw"): (2, False)})
    assert daily.view().warnings == []


async def test_a_retained_measurement_counts_once(wired, broker, set_clock):
    street = wired(readings=[{"topic": "need", "device": "car", "name": "needed_kwh"}])
    watcher = await (await broker.start()).watch()
    await watcher.send("need", "33", retain=True)
    (agent,) = await street.start_all()
    (first,) = (await settled(street, lambda view: view.readings)).readings
    assert first.value == 33
    await street.stop(agent.id)
    await watcher.hear(f"{street.base}/availability", b"offline")
    set_clock("2026-01-12T19:40")
    await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    await barrier(street, watcher)
    assert (await settled(street)).readings == [first]


async def test_a_flood_of_readings_is_thinned_and_its_last_value_counts(wired, broker, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.inbox.GATHER_S", 1e4)
    street = wired(readings=[{"topic": "meter", "name": "meter_kw", "unit": "kW"}])
    daily, watcher = await start(street, broker)
    passed, report = [], daily.report
    daily.report = lambda document: (passed.append(document), report(document))
    for value in range(200):
        await watcher.send("meter", str(value))
    await barrier(street, watcher)
    assert (len(passed), readings(daily)) == (1, {(None, "meter_kw"): (199, False)})


async def test_home_assistants_birth_has_everything_announced_again(wired, broker):
    street = wired()
    _, watcher = await start(street, broker)
    await watcher.send("homeassistant/status", "offline")
    await barrier(street, watcher)
    assert len(watcher.all(street.discovery)) == 1
    announced = {each.topic.value for each in watcher.heard} - {f"{street.base}/wish"}
    watcher.heard.clear()
    await watcher.send("homeassistant/status", "online")
    await until(lambda: {each.topic.value for each in watcher.heard} == announced)
    order = [each.topic.value for each in watcher.heard]
    after_discovery = order[order.index(street.discovery) :]
    before_online = after_discovery[: after_discovery.index(f"{street.base}/availability")]
    assert f"{street.base}/devices/car/state" in before_online


async def test_states_are_repeated_unasked(wired, broker, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.bridge.REFRESH_S", 0.05)
    street = wired()
    _, watcher = await start(street, broker)
    watcher.heard.clear()
    await until(lambda: len(watcher.all(f"{street.base}/devices/wash/state")) >= 3)
    assert watcher.all(street.discovery) == []


@pytest.mark.parametrize("restart", [False, True])
async def test_a_removed_device_disappears(wired, broker, restart):
    street = wired()
    _, watcher = await start(street, broker)
    before = (await watcher.next_json(street.discovery))["components"]
    street.file["home"]["devices"] = [CAR]
    if restart:
        await street.stop(street.ids[0])
        await street.start_all()
    else:
        street.write(street.ids[0])
    gone = {name: {"platform": each["platform"]} for name, each in before.items() if name.startswith("wash")}
    kept = {name: each for name, each in before.items() if name not in gone}

    def last_two():
        return [json.loads(each)["components"] for each in watcher.all(street.discovery)[-2:]]

    assert len(gone) == 12
    await until(lambda: last_two() == [kept | gone, kept])
    assert (await (await broker.watch()).next_json(street.discovery))["components"] == kept


async def test_changed_settings_are_taken_up_and_bad_ones_are_not(wired, broker):
    street = wired()
    daily, watcher = await start(street, broker)
    street.file["mqtt"]["prefix"] = "#"
    street.write(street.ids[0])
    await until(lambda: any("earlier [mqtt] stays" in each for each in daily.view().warnings))
    await barrier(street, watcher)
    street.file["mqtt"] |= {"prefix": "house/plans", "readings": [{"topic": "meter", "name": "meter_kw"}]}
    street.write(street.ids[0])
    await watcher.hear(f"house/plans/{street.ids[0]}/availability", b"online")
    await watcher.hear(f"{street.base}/availability", b"offline")
    await watcher.send("meter", "3")
    await until(lambda: readings(daily) == {(None, "meter_kw"): (3, False)})
    assert daily.view().warnings == []
    del street.file["mqtt"]
    street.write(street.ids[0])
    await until(lambda: daily.view().warnings == ["restart to take up the change to [mqtt]"])


async def test_hostile_names_stay_text_and_apart(wired, broker):
    names = [*HOSTILE_NAMES[:3], "a/b#+", "{{ 1 / 0 }}"]
    watcher = await (await broker.start()).watch()
    for name in names:
        street = wired(devices=[{**WASH, "name": each} for each in names])
        street.file["home"]["id"] = name
        await street.start_all()

    def configs():
        found = {
            each.topic.value: each.payload for each in watcher.heard if each.topic.value.endswith("/config")
        }
        return [json.loads(each) for each in found.values()] if len(found) == len(names) else None

    homes = {config["device"]["name"]: config for config in await until(configs)}
    assert set(homes) == {f"Peakshift {name}" for name in names}
    components = [each for config in homes.values() for each in config["components"].values()]
    assert len({each["unique_id"] for each in components}) == len(components) == 5 * (11 + 5 * 12)
    for each in components:
        assert re.fullmatch(r"[a-z_]+\.[a-z0-9]+(_[a-z0-9]+)*", each["default_entity_id"])
        assert not any(name in str(value) for name in names for key, value in each.items() if key != "name")

    home = homes["Peakshift a/b+#"]
    await watcher.hear(home["availability_topic"], b"online")
    by_name = {each["name"]: each for each in home["components"].values()}
    await watcher.send(by_name["A/b+# start now"]["command_topic"], "PRESS")
    started = by_name["A/b+# planned on"]["state_topic"]
    await watcher.next_json(started, lambda state: state["planned_on"])
    assert {each.topic.value for each in watcher.heard if b'"planned_on":true' in each.payload} == {started}
    assert all(re.fullmatch(r"[\w-]+(/[\w-]+){2,5}", each.topic.value, re.ASCII) for each in watcher.heard)


async def test_a_device_is_out_of_reach_while_home_assistant_or_the_broker_is_down(wired, broker):
    street = wired()
    watcher = await (await broker.start()).watch()
    (agent,) = await street.start_all()
    home = agent.extension(HomeDriver)

    def told():
        return {name: (each.reachable, each.has_lease) for name, each in home.feedback.items()}

    await watcher.next_json(f"{street.base}/state", lambda _: True)
    assert told() == {"car": (True, False)}
    for payload in ("offline", "online"):
        await watcher.send("homeassistant/status", payload)
        await until(lambda up=payload == "online": told() == {"car": (up, False)})
    broker.kill()
    await until(lambda: told() == {"car": (False, False)})

"""Every Python name, flag, route, metric and MQTT topic of an earlier release is still there."""

import asyncio
import json
import re

import pytest

from tests.helpers.mosquitto import Mosquitto
from tests.helpers.release import (
    EVENING,
    FULL_HOME,
    PLAIN_HOME,
    ROLLING,
    TODAY,
    agreed,
    differences,
    edit_toml,
    field_paths,
    running_from,
)
from tests.helpers.street_harness import until

pytestmark = pytest.mark.long

FIND_PUBLIC_NAMES = """
import json, peakshift, peakshift_tools
packages = peakshift, peakshift_tools
print(json.dumps([f"{package.__name__}:{name}" for package in packages for name in package.__all__]))
"""
DESCRIBE_NAMES = """
import inspect, json, pkgutil, sys
def describe(found):
    parameters = inspect.signature(found).parameters.values()
    members = [*dir(found), *getattr(found, "__dataclass_fields__", ())] if inspect.isclass(found) else []
    return {
        "positions": dict(enumerate(p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)),
        "offers": [p.name for p in parameters] + [f".{name}" for name in members if name[0] != "_"],
        "requires": [p.name for p in parameters if p.default is p.empty and "*" not in str(p).split(":")[0]],
    }
print(json.dumps({name: describe(pkgutil.resolve_name(name)) for name in sys.argv[1:]}))
"""
DESCRIBE_COMMANDS = """
import argparse, contextlib, json
from peakshift_tools.cli import main
class Built(BaseException):
    pass
def hand_over(parser, *_):
    raise Built(parser)
argparse.ArgumentParser.parse_known_args = hand_over
def parser_for(*words):
    try:
        main(words)
    except Built as built:
        return built.args[0]
def subcommands(parser):
    return next((a.choices for a in parser._actions if a.nargs == argparse.PARSER), {})
def describe(name, parser):
    offers, requires = [], []
    for place, action in enumerate(parser._actions):
        earlier = sum(not each.option_strings for each in parser._actions[:place])
        for word in action.option_strings or [f"argument {earlier + 1}"]:
            offers += [word if action.nargs == 0 else f"{word} VALUE"]
            offers += [f"{word} {choice}" for choice in action.choices or ()]
            requires += [word] * action.required
    found[name] = {"offers": offers, "requires": requires}
    for word, inner in subcommands(parser).items() if name else ():
        describe(f"{name} {word}", inner)
found = {}
describe("", parser_for())
for command in subcommands(parser_for()):
    describe(command, subcommands(parser_for(command))[command])
print(json.dumps(found))
"""


def broken_promises(old, new):
    """What a caller could use and no longer can, and what it must now give."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        was, now = old[name], new[name]
        found += [f"{name} lost {each}" for each in was["offers"] if each not in now["offers"]]
        found += [f"{name} now requires {each}" for each in now["requires"] if each not in was["requires"]]
        found += differences(was.get("positions"), now.get("positions"), name)
    return sorted(found)


def test_python_names_keep_their_arguments_and_attributes(earlier):
    manual = "".join(page.read_text("utf-8") for page in earlier.root.rglob("*.md"))
    imports = re.findall(r"^from (peakshift[\w.]*) import ([\w, ]+)(?!.*not a public)", manual, re.MULTILINE)
    names = {f"{module}:{name.strip()}" for module, listed in imports for name in listed.split(",")}
    names |= set(earlier.python(FIND_PUBLIC_NAMES))
    assert names >= {"peakshift.meter.reader:read_meter", "peakshift_tools:simulate"}
    assert broken_promises(*(each.python(DESCRIBE_NAMES, *names) for each in (earlier, TODAY))) == []


def test_commands_keep_their_flags_and_choices(earlier, tmp_path):
    old, new = (release.python(DESCRIBE_COMMANDS) for release in (earlier, TODAY))
    assert "--mode gossip" in old["simulate"]["offers"] and "--all" in old["community renew"]["offers"]
    scenario = tmp_path / "scenario.json"
    earlier.peakshift("scenario", "paper", "--homes", 5, "--out", scenario)
    # It also takes a method of one's own, so its parser lists no choices.
    for method in ("admm", "paper"):
        old["simulate"]["offers"] = [
            each for each in old["simulate"]["offers"] if each != f"--method {method}"
        ]
        TODAY.peakshift("simulate", scenario, "--method", method, "--gap", 0.1)
    assert broken_promises(old, new) == []


def described_fields(node, schemas, where):
    """The fields and values that a part of an OpenAPI description names, whatever its schemas are called."""
    if isinstance(node, list):
        return {path for item in node for path in described_fields(item, schemas, where)}
    if not isinstance(node, dict):
        return set()
    if "$ref" in node:
        return described_fields(schemas[node["$ref"].rpartition("/")[2]], schemas, where)
    found = {f"{where} = {value}" for value in node.get("enum", ())}
    for name, field in node.get("properties", {}).items():
        found |= {f"{where}/{name}"} | described_fields(field, schemas, f"{where}/{name}")
    return found | described_fields([node[key] for key in node if key != "properties"], schemas, where)


def http_surface(member):
    """Each route with its described fields, and the fields, columns or metrics that it really gives."""
    description = member.ask("/openapi.json")
    found = set()
    for route, methods in description["paths"].items():
        for method, operation in methods.items():
            found.add(f"{method} {route}")
            for part in ("requestBody", "responses"):
                where = f"{method} {route} {part}"
                found |= described_fields(operation.get(part), description["components"]["schemas"], where)
        if "get" in methods and "{" not in route and route != "/openapi.json":
            answer = member.ask(route)
            found |= field_paths(answer, f"{route} gives ")
            if route.endswith(".csv"):
                columns = answer.splitlines()[0].split(",")
                found |= {f"{route} column {index} {name}" for index, name in enumerate(columns)}
            if route == "/metrics":
                for name, labels in re.findall(r"^(peakshift_\w+)(\S*)", answer, re.MULTILINE):
                    found |= {name, *(f"{name} by {label}" for label in re.findall(r'(\w+)="', labels))}
    return found


@pytest.mark.parametrize("mode", ["coordinator", "consensus"])
def test_routes_keep_their_fields(site, earlier, mode):
    paths = site.write_street(ROLLING | {"mode": mode}, [FULL_HOME, PLAIN_HOME])
    clock = running_from(EVENING)
    surfaces = []
    for release in (earlier, TODAY):
        members = {name: site.start(release, path, clock) for name, path in paths.items()}
        members["ash"].ask("/api/readings", {"device": "car", "name": "plugged_in", "value": True})
        agreed([members["ash"], members["birch"]])
        surfaces.append({f"{name}: {each}" for name in members for each in http_surface(members[name])})
        for member in members.values():
            member.stop()
    old, new = surfaces
    assert old >= {"ash: post /api/wishes requestBody/ready_by", "ash: /api/view gives /devices[]/power_kw"}
    assert sorted(old - new) == []


async def mqtt_surface(site, release, broker, path):
    """The discovery message and the fields on each topic. Every kind of incoming topic is tried."""
    watcher = await broker.watch()
    agent = site.start(release, path, running_from(EVENING))
    await asyncio.to_thread(agreed, [agent])
    await watcher.hear("peakshift/ash/availability", b"online")
    await watcher.send("homeassistant/status", "online")
    discovery = await watcher.next_json("homeassistant/device/peakshift__ash/config")
    fields = set()
    for component in discovery["components"].values():
        for topic in filter(None, map(component.get, ("state_topic", "json_attributes_topic"))):
            await watcher.next_json(topic)
            fields |= field_paths([json.loads(payload) for payload in watcher.all(topic)], f"{topic} ")

    car = "peakshift/ash/devices/car"
    await watcher.send(f"{car}/set/ready_by", "04:00")
    await watcher.next_json(f"{car}/state", lambda state: state["ready_by"] == "04:00")
    await watcher.send("peakshift/ash/wish", {"wish": "charge", "ready_by": "05:00"})
    await watcher.next_json(f"{car}/state", lambda state: state["ready_by"] == "05:00")
    await watcher.send("peakshift/ash/reading", {"device": "battery", "name": "charge_kwh", "value": 9})
    await watcher.send("tele/meter", {"power": 700})
    sent = pytest.approx({"charge_kwh": 9, "load_kw": 0.7})
    await until(lambda: {each["name"]: each["value"] for each in agent.ask("/api/view")["readings"]} == sent)
    await watcher.send("peakshift/ash/set/opt_out", "ON")
    await watcher.next_json("peakshift/ash/state", lambda state: state["opt_out"])
    agent.stop()
    await watcher.hear("peakshift/ash/availability", b"offline")
    return discovery, fields


async def test_mqtt_keeps_its_topics_entities_and_fields(site, earlier):
    surfaces = []
    for name, release in {"earlier": earlier, "today": TODAY}.items():
        # Each has its own broker and state, so that nothing of the earlier one's can answer for today's.
        broker = Mosquitto(site.folder / f"broker-{name}")
        path = site.write_street(ROLLING | {"mode": "gossip"}, [FULL_HOME])["ash"]
        reading = {"topic": "tele/meter", "field": "power", "name": "load_kw", "unit": "W"}
        added = {"state_dir": name, "mqtt": {"broker": f"127.0.0.1:{broker.port}", "readings": [reading]}}
        edit_toml(path, lambda file, added=added: file.update(added))
        try:
            surfaces.append(await mqtt_surface(site, release, await broker.start(), path))
        finally:
            await broker.close()
    (old_discovery, old_fields), (new_discovery, new_fields) = surfaces
    assert sorted(old_fields - new_fields) == []
    # A person's dashboards and automations hang on these. Names and icons may change.
    binding = re.compile(r"platform|.*_id|.*_topic|unit_of_measurement|payload_.*")
    entities = {
        name: {key: value for key, value in component.items() if binding.fullmatch(key)}
        for name, component in old_discovery["components"].items()
    }
    assert entities["car__power_kw"]["default_entity_id"] == "sensor.peakshift_car_planned_power"
    assert differences(entities, new_discovery["components"]) == []
    assert new_discovery["device"]["identifiers"] == old_discovery["device"]["identifiers"]

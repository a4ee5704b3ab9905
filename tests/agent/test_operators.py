import importlib
from typing import get_args, get_type_hints

import aiohttp
import jsonschema
import openapi_spec_validator
import pytest
from prometheus_client.parser import text_string_to_metric_families

from peakshift.home.inputs.wishes import WISHES
from peakshift_agent.openapi import Wish
from tests.helpers.browser import HOSTILE_NAMES
from tests.helpers.rolling_harness import call, settled
from tests.helpers.virtual_days import BATTERY, CAR, WASH

BODIES = {
    "/api/home/changes": {"change": "edit", "device": "car", "fields": {"max_kw": 11}},
    "/api/wishes": {"wish": "charge", "energy_kwh": 30, "ready_by": "07:00"},
    "/api/readings": {"device": "battery", "name": "charge_percent", "value": "40", "unit": "%"},
}


def check(document, content, value):
    """The published schemas leave room for new fields. Here, one that is not described is an error."""
    schemas = {
        name: {**schema, "additionalProperties": False}
        for name, schema in document["components"]["schemas"].items()
    }
    jsonschema.validate(
        value, {**content["application/json"].get("schema", {}), "components": {"schemas": schemas}}
    )


@pytest.mark.parametrize(("index", "package"), [(0, "peakshift_agent"), (-1, "peakshift_coordinator")])
async def test_the_description_is_true_to_the_routes(rolling, index, package):
    street = rolling("coordinator", devices=(CAR, WASH, BATTERY), links=[(0, 1)])
    street.files[""]["api"]["token_file"] = "token"
    node = (await street.start_all())[index]
    await settled(street)
    _, document = await call(node, "/openapi.json")
    openapi_spec_validator.validate(document)
    served = {route.resource.canonical for route in node.api.app.router.routes()}
    assert served == set(document["paths"]) == set(importlib.import_module(f"{package}.openapi").OPERATIONS)
    if package == "peakshift_coordinator":  # this one is not named to read the street's meter
        del document["paths"]["/api/readings"]
        assert (await call(node, "/api/readings", {"name": "street_kw", "value": 3}))[0] == 400
    del document["paths"]["/api/limits"]["post"], document["paths"]["/api/limits"]["delete"]  # no reader
    for path, methods in document["paths"].items():
        ((method, operation),) = methods.items()
        url, responses = f"http://{node.api_address}{path.format(name='icon.svg')}", operation["responses"]
        tries = [
            (node.token, BODIES.get(path), 200),
            ("", BODIES.get(path), 401 if operation["security"] else 200),
        ]
        if method == "post":
            check(document, operation["requestBody"]["content"], BODIES[path])
            tries.append((node.token, {"nonsense": 1}, 400))
        for token, body, status in tries:
            async with aiohttp.request(
                method, url, json=body, headers={"Authorization": f"Bearer {token}"}
            ) as got:
                assert got.status == status, path
                content = responses[str(status)]["content"]
                assert got.content_type in content or "*/*" in content
                if got.content_type == "application/json":
                    check(document, content, await got.json())


def test_every_wish_and_field_is_described():
    hints = get_type_hints(Wish)
    assert set(get_args(hints.pop("wish"))) == set(WISHES)
    assert set(hints) == {field for kind in WISHES.values() for field in kind.__struct_fields__}


async def scrape(node):
    _, text = await call(node, "/metrics")
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {(sample.name, *sorted(sample.labels.items())): sample.value for sample in samples}


async def test_metrics_give_the_state_and_keep_names_as_text(rolling):
    names = [*HOSTILE_NAMES, 'a"} 1\\n']
    street = rolling("coordinator", devices=[{**CAR, "name": name, "energy_kwh": 2} for name in names])
    agent, other, coordinator = await street.start_all()
    view = await settled(street)
    ours, theirs = await scrape(agent), await scrape(coordinator)
    for found in (ours, theirs):
        assert found["peakshift_state", ("state", "converged")] == 1
        assert found["peakshift_state", ("state", "alone")] == 0
        assert found["peakshift_agreed_homes",] == 2
        assert found["peakshift_gap",] == agent.machine.agreement.gap
        assert found["peakshift_messages_sent_total",] > 0
    for device in view.devices:
        labels = ("device", device.name), ("kind", "ev")
        assert ours["peakshift_device_power_kw", *labels] == pytest.approx(device.power_kw)
    assert [device.name for device in view.devices] == names
    assert ours["peakshift_coordinator_up",] == theirs["peakshift_link_up", ("peer", other.id)] == 1
    assert not any("power" in name or "bill" in name for name, *_ in theirs)

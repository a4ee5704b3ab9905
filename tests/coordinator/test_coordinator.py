import asyncio

import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.wire.greeting import Greeting
from peakshift_coordinator.config import read_coordinator_config
from tests.helpers.street_harness import farewell, fetch, get


def lists_in(document):
    children = document.values() if isinstance(document, dict) else document
    found = [document] if isinstance(document, list) and all(type(x) is float for x in document) else []
    return found + [each for child in children if isinstance(child, dict | list) for each in lists_in(child)]


async def test_the_status_shows_totals_and_who_is_connected_but_no_plan(make_street):
    street = make_street(3, "coordinator")
    *agents, coordinator = await street.start_all()
    await street.agreed()
    status = await get(coordinator, "/status")
    plans = np.array([agent.machine.plan.net_kwh for agent in agents])
    assert (status["state"], status["homes"], status["connected"]) == ("converged", 3, 3)
    assert status["links"] == {n: {"state": "up", "connected": True, "problem": None} for n in street.ids}
    assert status["load_kwh"] == pytest.approx(plans.sum(axis=0))
    assert status["checks"][0]["gap"] > 1e-4 >= status["gap"]
    assert all(sum(vector) == pytest.approx(plans.sum()) for vector in lists_in(status) if vector)
    assert (await fetch(f"http://{coordinator.api_address}/plan", coordinator.token))[0] == 404


async def test_a_total_over_one_home_is_not_shown(make_street):
    street = make_street(3, "coordinator")
    street.files[COORDINATOR]["network"]["grace_s"] = 0.05
    coordinator, _ = await street.start(COORDINATOR), await street.start(street.ids[0])
    await street.agreed()
    status = await get(coordinator, "/status")
    assert status["homes"] == 1
    assert not any(lists_in(status))


async def test_a_token_file_closes_the_status(make_street):
    street = make_street(1, "coordinator")
    street.files[COORDINATOR]["api"]["token_file"] = "token"
    coordinator = await street.start(COORDINATOR)
    assert (await fetch(f"http://{coordinator.api_address}/status"))[0] == 401
    assert (await get(coordinator, "/status"))["state"] == "waiting"


async def test_a_restart_mid_round_is_survived(make_street):
    street = make_street(3, "coordinator", gap=1e-8)
    stepped = asyncio.Event()
    agents = [await street.start(name, on_step=lambda _: stepped.set()) for name in street.ids]
    await street.start(COORDINATOR)
    await stepped.wait()
    await street.stop(COORDINATOR)
    assert not any(agent.machine.agreement for agent in agents)
    await street.start(COORDINATOR)
    await street.agreed()
    assert street.gap() <= 1e-8


async def test_a_late_home_is_counted_at_the_average_and_then_joins(make_street):
    street = make_street(3, "coordinator")
    street.files[COORDINATOR]["network"]["grace_s"] = 0.2
    for name in (COORDINATOR, *street.ids[:2]):
        await street.start(name)
    assert (await street.agreed()).homes == 2
    assert street.gap() <= 1e-4
    await street.start(street.ids[2])
    assert (await street.agreed()).homes == 3
    assert street.gap() <= 1e-4


@pytest.mark.parametrize(("listed", "reason"), [(True, "is not listed"), (False, "all 2 homes")])
async def test_one_home_too_many_is_turned_away(make_street, listed, reason):
    street = make_street(2, "coordinator")
    if listed:
        street.files[COORDINATOR]["members"] = street.ids
    await street.start_all()
    await street.agreed()
    async with street.socket_to(COORDINATOR) as ws:
        await ws.send_bytes(Greeting("extra", COORDINATOR).encode())
        assert reason in (await farewell(ws))[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": ["a", "a"]}, r"members\[1\]: id: 'a' is listed twice"),
        ({"members": ["a", "b", "c"]}, "lists 3 homes"),
        ({"members": [7]}, r"members\[0\]: id: is 7"),
        ({"members": [{"id": "a", "address": "192.0.2.1:1"}]}, "beyond loopback"),
        ({"home": {"id": "a"}}, "peakshift agent"),
        ({"network": {"listen": False}}, "no home could dial"),
        ({"network": {"listen": "0.0.0.0:7470"}}, "beyond loopback"),
    ],
)
async def test_a_mistake_in_the_file_is_named(make_street, change, message):
    street = make_street(2, "coordinator")
    street.files[COORDINATOR] |= change
    with pytest.raises(InputError, match=message):
        read_coordinator_config(street.write(COORDINATOR))

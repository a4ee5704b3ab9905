import asyncio

import aiohttp
import numpy as np
import pytest
from aiohttp import web

from peakshift.errors import InputError, PeerError
from peakshift_agent import agent as agent_module
from peakshift_service.extension import Extension
from peakshift_service.web import api
from tests.helpers.street_harness import fetch, get, until

PRIVATE = ["/status", "/plan", "/bill"]


async def test_only_health_is_open_without_the_token(make_street):
    street = make_street(2)
    agent, neighbour = await street.start_all()
    base = f"http://{agent.api_address}"
    assert await fetch(f"{base}/health") == (200, {"status": "ok"})
    for route in PRIVATE:
        for token in (None, neighbour.token, agent.token[:-1], "é" * 48):
            status, document = await fetch(base + route, token)
            assert (status, list(document)) == (401, ["error"])
        assert (await get(agent, route))["id"] == agent.id
    assert await fetch(f"{base}/nothing", agent.token) == (404, {"error": "Not Found"})


async def test_the_bill_is_the_plan_at_the_price_of_the_total(make_street):
    street = make_street(3)
    agents = await street.start_all()
    await street.agreed()
    plans = np.array([(await get(agent, "/plan"))["plan_kwh"] for agent in agents])
    tariff = street.scenario.tariff
    price = tariff.a * plans.sum(axis=0) ** tariff.b + tariff.c
    for agent, plan in zip(agents, plans, strict=True):
        bill = await get(agent, "/bill")
        assert bill["price"] == pytest.approx(price)
        assert bill["bill"] == pytest.approx(price @ plan) == pytest.approx(sum(bill["payments"]))
        assert (await get(agent, "/plan"))["bill"] == bill["bill"]


async def test_a_waiting_home_has_a_plan_but_no_bill_and_says_whom_it_misses(make_street):
    street = make_street(2)
    agent = await street.start(street.ids[0])
    plan = await get(agent, "/plan")
    assert (plan["state"], plan["bill"], plan["agreement"]) == ("waiting", None, None)
    assert sum(plan["plan_kwh"]) == pytest.approx(street.files[agent.id]["home"]["energy_kwh"])
    await until(lambda: agent.links.problem(street.ids[1]))
    missing = {"state": "down", "connected": False, "problem": "connection refused"}
    assert (await get(agent, "/status"))["links"] == {street.ids[1]: missing}


async def test_a_home_with_one_link_is_warned_that_it_has_no_privacy(make_street):
    street = make_street(3, links=[(0, 1), (1, 2)])
    agents = await street.start_all()
    await street.agreed()
    warned = [any("one link" in text for text in agent.status()["warnings"]) for agent in agents]
    assert warned == [True, False, True]


async def test_the_token_lasts_and_an_owner_may_choose_it(make_street):
    street = make_street(1)
    (name,) = street.ids
    first = (await street.start(name)).token
    await street.stop(name)
    assert (await street.start(name)).token == first
    await street.stop(name)
    street.files[name]["api"]["token_file"] = "mine"
    street.path(name).with_name("mine").write_text("short\n")
    with pytest.raises(InputError, match="usable token"):
        await street.start(name)
    street.path(name).with_name("mine").write_text("correct horse battery\r\n", encoding="utf-16")
    agent = await street.start(name)
    assert (await fetch(f"http://{agent.api_address}/plan", "correct horse battery"))[0] == 200


class Recorder(Extension):
    hears_refused_peers = True

    def __init__(self, agent):
        self.agent, self.events = agent, []

    def routes(self):
        return [web.post("/echo", self.echo)]

    async def echo(self, request):
        if not await request.read():
            raise InputError("body", "is empty", "send one")
        return api.json_response(await request.text())

    async def start(self):
        self.events.append("start")

    async def stop(self):
        self.events.append("stop")

    def connected(self, peer):
        self.agent.send_bulletin(peer, {"from": self.agent.id})

    def bulletin(self, peer, body):
        if body != {"from": peer}:
            raise PeerError("it sent odd news")
        self.events.append(peer)


async def test_an_extension_gets_routes_and_bulletins_whatever_the_terms(make_street, monkeypatch, caplog):
    monkeypatch.setattr(agent_module, "extensions_for", lambda agent, daily: [daily, Recorder(agent)])
    street = make_street(2)
    street.files[street.ids[1]]["community"]["gap"] = 0.5
    agent, other = await street.start_all()
    events = agent.extension(Recorder).events
    await until(lambda: other.id in events)
    other.send_bulletin(agent.id, {"from": "someone else"})
    await until(lambda: "odd news" in caplog.text)
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {agent.token}"}) as session:
        for body, status in ((b"x", 200), (b"", 400), (b"x" * (api.MAX_BODY_BYTES + 1), 413)):
            async with session.post(f"http://{agent.api_address}/echo", data=body) as response:
                assert (response.status, response.content_type) == (status, "application/json")
    await street.stop(agent.id)
    assert (events[0], events[-1]) == ("start", "stop")


async def test_an_internal_fault_fails_the_agent_and_its_health(make_street):
    async def broken():
        await asyncio.sleep(0)
        raise ZeroDivisionError

    street = make_street(1)
    (agent,) = await street.start_all()
    agent.spawn(broken())
    await until(lambda: agent.failure)
    assert await fetch(f"http://{agent.api_address}/health") == (503, {"status": "failed"})
    with pytest.raises(ZeroDivisionError):
        await street.stop(agent.id)

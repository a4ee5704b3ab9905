"""Members of another protocol, and members whose settings differ."""

import asyncio

import aiohttp
import msgpack
import pytest
from aiohttp import web

from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links import pool
from peakshift_service.links.peer_socket import CloseCode
from peakshift_tools.doctor.peers import check_peers
from tests.helpers.street_harness import farewell, get, serving, until

REASON = "protocol 2 cannot link with protocol 3; upgrade Peakshift for home 'home-002'"


def old_greeting(sender, receiver):
    return msgpack.packb({"newest": 2, "oldest": 1, "id": sender, "to": receiver, "session": b"old"})


async def assert_says_why(node, caplog):
    await until(lambda: f"home 'home-002' is refused: {REASON}" in caplog.text)
    status = await get(node, "/status")
    assert status["links"]["home-002"] == {"state": "refused", "connected": False, "problem": REASON}
    assert f"home 'home-002' is refused: {REASON}" in status["warnings"]


@pytest.mark.parametrize("mode", ["gossip", "coordinator"])
async def test_an_old_member_that_dials_is_told_why_until_it_is_upgraded(make_street, mode, caplog):
    street = make_street(2, mode)
    node = await street.start(COORDINATOR if mode == "coordinator" else "home-001")
    async with street.socket_to(node.id) as ws:
        await ws.send_bytes(old_greeting("home-002", node.id))
        message = await ws.receive()
    assert (message.data, message.extra) == (CloseCode.REFUSED, REASON)
    await assert_says_why(node, caplog)
    await street.start("home-002")
    await until(lambda: node.links.connected and not node.links.refused)


async def test_an_old_member_that_is_dialled_is_told_why_and_nothing_else(make_street, caplog):
    street, heard = make_street(2), []

    async def old_member(request):
        ws = web.WebSocketResponse()
        await ws.prepare(request)
        greeting = msgpack.unpackb(await ws.receive_bytes())
        await ws.send_bytes(old_greeting("home-002", greeting["id"]))
        message = await ws.receive()
        heard.append((greeting["oldest"], message.data, message.extra))
        return ws

    async with serving(street.ports["home-002"], old_member):
        agent = await street.start("home-001")
        await assert_says_why(agent, caplog)
        assert list(agent.links.refusing) == ["home-002"], "updates must go to it by syncs"
        (finding,) = await check_peers(agent.config, agent.config.addresses, None, None)
    assert set(heard) == {(1, CloseCode.REFUSED, REASON)}
    assert (finding.level, finding.text) == ("problem", REASON) and "upgrade every member" in finding.fix


async def test_a_coordinator_remembers_few_old_members_and_not_for_long(make_street, monkeypatch):
    monkeypatch.setattr(pool, "_OTHER_PROTOCOL_S", 0.5)
    street = make_street(2, "coordinator")
    coordinator = await street.start(COORDINATOR)
    for name in "abcde":
        async with street.socket_to(COORDINATOR) as ws:
            await ws.send_bytes(old_greeting(name, COORDINATOR))
            await farewell(ws)
    assert set(coordinator.links.refused) <= {"d", "e"}
    await until(lambda: not coordinator.links.refused)


@pytest.mark.parametrize(("field", "value"), [("phases", 1), ("fallback_kw", 5)])
async def test_a_member_whose_contract_differs_does_not_follow_the_meter(make_street, field, value):
    street = make_street(2, "gossip")
    supply = {"limit_kw": 30, "phases": 3, "meter_reader": "home-001"}
    for name in street.ids:
        file = street.files[name]
        file |= {"trust_clock": True, "home": {"id": name, "fixed_kwh": 0.3}}
        file["community"] = {"size": 2, "mode": "gossip", "timezone": "UTC", "slot_minutes": 60}
        file["community"] |= {"tariff": {"c": 0.2}, "supply": supply}
    odd = street.files["home-002"]["community"]
    odd["supply"] = supply | {field: value}
    reader, home = await street.start_all()
    await until(lambda: reader.links.refused and home.links.refused)
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {reader.token}"}) as session:
        await session.post(
            f"http://{reader.api_address}/api/readings", json={"name": "street_kw", "value": 4}
        )
    await until(lambda: reader.limit_view().state == "guarded")
    await asyncio.sleep(0.1)
    assert home.limit_view().state == "fallback"
    for node, other in ((reader, home), (home, reader)):
        link = (await get(node, "/status"))["links"][other.id]
        assert link["state"] == "refused" and f"supply {field} is" in link["problem"]

    odd["supply"] = supply
    street.write("home-002")
    await until(lambda: home.limit_view().state == "guarded")
    assert (await street.agreed()).homes == 2 and not reader.links.refused


async def test_a_member_that_switches_settings_first_is_not_waited_for(make_street):
    street = make_street(2)
    street.set_all("network", dead_s=600)
    first, second = await street.start_all()
    await street.agreed()
    for node in (first, second):
        street.files[node.id]["community"]["revision"] = 1
    street.write(first.id)
    await until(lambda: second.links.refused and second.machine.status().links[first.id].state == "down")
    street.write(second.id)
    await until(lambda: not second.links.refused)
    assert (await street.agreed()).homes == 2

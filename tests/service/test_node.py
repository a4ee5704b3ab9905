"""A bug reaches `Node.fail` wherever it is raised, and a client's mistake never does."""

import asyncio

import aiohttp
import pytest
from aiohttp import web

from peakshift.negotiation.wire.greeting import Greeting
from peakshift_agent.agent import Agent
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.inbox import Inbox
from peakshift_agent.mqtt.settings import read_mqtt
from peakshift_service.links import listener, pool
from peakshift_service.links.peer_socket import PeerSocket
from tests.helpers.street_harness import fetch, get, until


def bug(*_arguments, **_options):
    raise ZeroDivisionError


async def assert_fails(street, node):
    await until(lambda: node.failure)
    with pytest.raises(ZeroDivisionError):
        await street.stop(node.id)


def serve_also(monkeypatch, handler):
    routes = Agent.routes
    monkeypatch.setattr(Agent, "routes", lambda agent: [*routes(agent), web.get("/extra", handler)])


@pytest.mark.parametrize("name", ["home-001", ""])
async def test_a_bug_in_a_handler_answers_500_and_fails_the_node(make_street, monkeypatch, name):
    street = make_street(1, "coordinator")
    node = await street.start(name)
    monkeypatch.setattr("peakshift_service.web.operators.exposition", bug)
    status, document = await fetch(f"http://{node.api_address}/metrics", node.token)
    assert (status, list(document)) == (500, ["error"])
    assert await fetch(f"http://{node.api_address}/health") == (503, {"status": "failed"})
    await assert_fails(street, node)


async def test_a_bug_halfway_through_a_download_cuts_it_off(make_street, monkeypatch):
    async def half(request):
        response = web.StreamResponse(headers={"Content-Type": "application/json"})
        await response.prepare(request)
        await response.write(b"[]")
        bug()

    serve_also(monkeypatch, half)
    street = make_street(1)
    (agent,) = await street.start_all()
    with pytest.raises(aiohttp.ClientError):
        await get(agent, "/extra")
    await assert_fails(street, agent)


async def test_a_client_that_leaves_during_a_download_is_no_fault(make_street, monkeypatch):
    ended = asyncio.Event()

    async def endless(request):
        response = web.StreamResponse()
        await response.prepare(request)
        request.transport.abort()  # as the transport does when a write finds the client gone
        try:
            await response.write(b"more")
        finally:
            ended.set()

    serve_also(monkeypatch, endless)
    (agent,) = await make_street(1).start_all()
    with pytest.raises(aiohttp.ClientError):
        await get(agent, "/extra")
    await ended.wait()
    assert await get(agent, "/health") == {"status": "ok"}


BAD_BODIES = [
    (b"not gzip", {"Content-Encoding": "gzip"}),
    (b"\xff\xfe\x00", {}),
    (b"[" * 50_000, {}),
    (b"9" * 5000, {}),
    (rb'{"\ud800": 1}', {}),
    (rb'{"wish": "\ud800", "name": "\ud800"}', {}),
    (b'{"wish": [], "name": {}}', {}),
    (b'{"wish": "opt_out", "until": "9999-12-31T23:59:59-23:59"}', {}),
    (b'{"wish": "opt_out", "until": "0001-01-01T00:00:00+23:59"}', {}),
    (b'{"wish": "charge", "energy_kwh": NaN}', {}),
]


async def test_a_bad_body_is_the_clients_fault(make_street):
    (agent,) = await make_street(1).start_all()
    for route in ("/api/wishes", "/api/readings"):
        for body, headers in BAD_BODIES:
            headers = headers | {"Authorization": f"Bearer {agent.token}"}
            url = f"http://{agent.api_address}{route}"
            async with aiohttp.request("POST", url, data=body, headers=headers) as response:
                assert response.status == 400, (route, body[:60])
    assert agent.failure is None


async def test_a_malformed_websocket_handshake_is_the_callers_fault(make_street):
    (agent,) = await make_street(1).start_all()
    reader, writer = await asyncio.open_connection("127.0.0.1", agent.link_address.port)
    headers = "Upgrade: websocket\r\nConnection: upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: é"
    writer.write(f"GET /link HTTP/1.1\r\nHost: home\r\n{headers}\r\n\r\n".encode())
    assert b" 101 " not in await reader.readline()
    writer.close()
    assert agent.failure is None


@pytest.mark.parametrize(
    ("owner", "attribute"),
    [(listener, "is_loopback"), (listener, "AcceptedConnection"), (pool, "receive_greeting")],
    ids=["accepting", "serving", "greeting"],
)
async def test_a_bug_in_answering_a_peer_fails_the_node(make_street, monkeypatch, owner, attribute):
    street = make_street(2)
    own, other = street.ids
    agent = await street.start(own)
    monkeypatch.setattr(listener, "MAX_PENDING_PER_HOST", 0)  # so that the caller's address is looked at
    monkeypatch.setattr(owner, attribute, bug)

    async def call():
        async with street.socket_to(own) as ws:
            await ws.send_bytes(Greeting(other, own).encode())

    calling = asyncio.create_task(call())
    await assert_fails(street, agent)
    calling.cancel()
    await asyncio.gather(calling, return_exceptions=True)


async def test_a_bug_in_the_silence_timer_fails_the_node(make_street, monkeypatch):
    street = make_street(2)
    own, other = street.ids
    street.set_all("network", dead_s=0.4, heartbeat_s=0.1)
    agent = await street.start(own)
    async with street.posing_as(other, own):
        monkeypatch.setattr(PeerSocket, "_watch_for_silence", bug)
        await until(lambda: agent.failure)
    await assert_fails(street, agent)


async def test_a_bug_in_the_inboxs_timer_fails_the_node(make_street, monkeypatch):
    street = make_street(1)
    street.files["home-001"]["mqtt"] = {"broker": f"127.0.0.1:{street.free_port()}"}
    (agent,) = await street.start_all()
    settings = read_mqtt(agent.config)
    inbox = Inbox(agent)
    inbox.follow(settings, [])
    monkeypatch.setattr(HomeDriver, "report", bug)
    inbox.take(settings.topics.reading, b'{"name": "load_kw", "value": 4}', retained=False)
    assert agent.failure is None
    await assert_fails(street, agent)


async def test_a_bug_in_a_subscriber_fails_the_node_and_the_rest_still_hear(make_street):
    street = make_street(1)
    (agent,) = await street.start_all()
    heard = asyncio.Event()
    agent.subscribe(bug)
    agent.subscribe(heard.set)
    agent.changed()
    await heard.wait()
    await assert_fails(street, agent)

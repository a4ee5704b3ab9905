import asyncio
import gc
import itertools
import logging
import select
import sys
from contextlib import suppress
from random import Random
from socket import SHUT_RDWR, SHUT_WR
from types import SimpleNamespace

import aiohttp
import msgpack
import numpy as np
import pytest
from aiohttp import web

from peakshift.errors import PeerError
from peakshift.negotiation.wire.greeting import MAX_BULLETIN_BYTES, Bulletin, Greeting, read_greeting
from peakshift.negotiation.wire.messages import Call, Data, decode, encode, max_message_bytes
from peakshift_service.links import listener, peer_socket
from peakshift_service.links.addresses import Address
from peakshift_service.links.dialling import LONGEST_DELAY_S, probe, redial_delays
from peakshift_service.links.driver import Driver
from peakshift_service.links.listener import bind
from peakshift_service.links.peer_socket import CloseCode, PeerSocket
from peakshift_tools.membership.authority import Authority
from tests.helpers.street_harness import farewell, get, serving, until


def channels_open():
    return sum(isinstance(each, PeerSocket) and not each.closing for each in gc.get_objects())


async def test_ends_that_dial_at_once_keep_one_socket(make_street, monkeypatch):
    made, ended = [], []
    run = PeerSocket.run

    async def run_and_note(self, *arguments):
        made.append(self)
        await run(self, *arguments)
        ended.append(self)

    monkeypatch.setattr(PeerSocket, "run", run_and_note)
    monkeypatch.setattr("peakshift_service.links.pool.redial_delays", lambda _: itertools.repeat(0))
    street = make_street(2)
    sockets = {name: bind(Address("127.0.0.1", street.ports[name])) for name in street.ids}
    await asyncio.gather(*(street.start(name, link_socket=sock) for name, sock in sockets.items()))
    await street.agreed()
    await until(lambda: len(ended) >= 2)
    await get(street.agents[0], "/status")  # a needless redial has no delay, and would be done before this
    assert len(made) == 4
    kept = {(each.peer, each.dialled) for each in made if not each.closing}
    assert kept == {(street.ids[1], True), (street.ids[0], False)}


async def test_settings_that_arrive_while_the_links_close_start_no_dialling(make_street):
    street = make_street(2)
    await street.start(street.ids[0])
    links = street.agents[0].links
    roster = links._roster
    await links.close()
    links.follow(roster)
    assert links._supervisor.tasks
    assert await asyncio.gather(*links._supervisor.tasks) == [None]


async def test_a_restarted_peer_replaces_its_stale_socket(make_street):
    street = make_street(2)
    own, other = street.ids
    await street.start(own)
    async with street.posing_as(other, own) as stale:
        await street.start(other)
        assert (await farewell(stale))[0] == CloseCode.DUPLICATE
    await street.agreed()


async def test_a_silent_socket_is_closed_and_dialled_again(make_street):
    street = make_street(2)
    own, other = street.ids
    street.set_all("network", dead_s=0.2, heartbeat_s=0.05)
    endings = []

    async def mute(request):
        ws = web.WebSocketResponse(autoping=False)
        await ws.prepare(request)
        await ws.send_bytes(Greeting(other, own).encode())
        endings.append((await farewell(ws))[0])
        return ws

    async with serving(street.ports[other], mute):
        await street.start(own)
        await until(lambda: len(endings) >= 2)
    assert endings[:2] == [CloseCode.SILENT] * 2


async def test_a_quiet_peer_that_answers_pings_keeps_its_socket(make_street):
    street = make_street(2)
    own, other = street.ids
    street.set_all("network", dead_s=0.4, heartbeat_s=0.1)
    await street.start(own)
    async with street.posing_as(other, own, autoping=False) as ws:
        pings = 0
        while pings < 4:
            message = await ws.receive()
            assert message.type in (aiohttp.WSMsgType.PING, aiohttp.WSMsgType.BINARY)
            if message.type is aiohttp.WSMsgType.PING:
                pings += 1
                await ws.pong()


async def test_a_write_that_fails_before_the_reader_notices_only_ends_the_link(make_street, monkeypatch):
    street = make_street(2)
    own, other = street.ids
    agent, failed, send = await street.start(own), asyncio.Event(), web.WebSocketResponse.send_bytes

    async def reset_at_x(ws, data):
        if data == b"x":
            failed.set()
            raise ConnectionResetError
        await send(ws, data)

    monkeypatch.setattr(web.WebSocketResponse, "send_bytes", reset_at_x)
    async with street.posing_as(other, own):
        agent.links.send(other, b"x")
        await failed.wait()
    await until(lambda: not agent.links.connected or agent.failure)
    await street.stop(own)
    assert agent.failure is None


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("mode", ["coordinator", "consensus", "gossip"])
async def test_sockets_cut_at_random_moments_change_nothing(make_street, monkeypatch, mode, tls, caplog):
    monkeypatch.setattr("peakshift_service.links.pool.redial_delays", lambda _: itertools.repeat(0.002))
    sockets, rng, original = [], Random(1), PeerSocket.__init__

    def note_socket(self, ws, *arguments, **options):
        sockets.append(ws.get_extra_info("socket"))
        original(self, ws, *arguments, **options)

    def cut(_plan_kwh):
        if sockets and rng.random() < 0.5:
            with suppress(OSError, AttributeError):  # it may have closed already
                sockets.pop(rng.randrange(len(sockets))).shutdown(rng.choice([SHUT_WR, SHUT_RDWR]))

    monkeypatch.setattr(PeerSocket, "__init__", note_socket)
    street = make_street(3, mode, authority=Authority.create() if tls else None)
    for name in street.members:
        await street.start(name, **({"on_step": cut} if name else {}))
    await street.agreed()
    assert street.gap() <= 1e-4
    await street.close()
    assert not caplog.records


async def test_a_neighbour_that_calls_during_a_stop_is_not_blamed(make_street, caplog):
    street = make_street(2)
    agent = await street.start(street.ids[0])
    async with street.posing_as(*street.ids[::-1]), street.socket_to(agent.id) as ws:
        stopping = asyncio.create_task(street.stop(agent.id))
        await until(lambda: not agent.links.connected)
        await ws.send_bytes(Greeting(street.ids[1], agent.id).encode())
        assert (await farewell(ws))[0] == CloseCode.LEAVING
    await stopping
    assert "not listed" not in caplog.text


def test_redials_back_off_with_jitter_up_to_a_bound():
    one, other = (list(itertools.islice(redial_delays(), 2000)) for _ in range(2))
    assert one != other
    assert one[0] <= 0.1
    assert LONGEST_DELAY_S / 2 <= min(one[20:]) < max(one) <= LONGEST_DELAY_S


@pytest.mark.parametrize(
    ("greeting", "reason"),
    [
        (Greeting("stranger", "home-001").encode(), "is not listed"),
        (Greeting("", "home-001").encode(), "the coordinator is not listed"),
        (Greeting("home-002", "home-009").encode(), "does not lead to home 'home-009'"),
        (Greeting("home-002", "home-001", protocol=9).encode(), "upgrade Peakshift for home 'home-001'"),
        (b"\xc1", "malformed"),
    ],
)
async def test_a_wrong_greeting_is_refused_with_the_reason_and_logged_once(
    make_street, greeting, reason, caplog
):
    street = make_street(2)
    agent = await street.start("home-001")
    for _ in range(3):
        async with street.socket_to(agent.id) as ws:
            await ws.send_bytes(greeting)
            message = await ws.receive()
        assert message.data == CloseCode.REFUSED
        assert reason in message.extra
    assert caplog.text.count("refused a connection") == 1


BAD_MESSAGES = {
    "empty": b"",
    "text": "hello",
    "not msgpack": b"\xc1",
    "deep": b"\x91" * 5000 + b"\x01",
    "wrong shape": msgpack.packb([1, 2]),
    "too large": b"\x91" * (2 * MAX_BULLETIN_BYTES),
    "second greeting": Greeting("home-002", "home-001").encode(),
    "settings of the wrong shape": Bulletin({"settings": {"size": {}}}).encode(),
    "bulletin with NaN": Bulletin({"price": float("nan")}).encode(),
}


@pytest.mark.parametrize("kind", BAD_MESSAGES)
async def test_a_bad_message_closes_only_that_link_and_is_logged_once(make_street, kind, caplog):
    street = make_street(3)
    street.set_all("network", grace_s=0.05)
    agent, _ = await street.start("home-001"), await street.start("home-003")
    agreement, message = await street.agreed(), BAD_MESSAGES[kind]
    for _ in range(3):
        async with street.posing_as("home-002", agent.id) as ws:
            await (ws.send_str if isinstance(message, str) else ws.send_bytes)(message)
            await farewell(ws)
        await until(lambda: agent.links.connected == ["home-003"])
    assert len([r for r in caplog.records if r.levelno >= logging.WARNING and "home-002" in r.message]) == 1
    assert (await street.agreed()).id == agreement.id


async def test_links_are_never_compressed_and_browsers_are_kept_out(make_street):
    street = make_street(2)
    own, other = street.ids
    await street.start(own)
    async with street.posing_as(other, own, compress=15) as ws:
        assert not ws.compress
    with pytest.raises(aiohttp.WSServerHandshakeError):
        async with street.socket_to(own, origin="https://example.org"):
            pass


async def test_a_flood_is_read_no_faster_than_the_limit(make_street, monkeypatch):
    monkeypatch.setattr(peer_socket, "BURST_MESSAGES", 20)
    monkeypatch.setattr(peer_socket, "MESSAGES_PER_S", 200)
    street = make_street(2)
    own, other = street.ids
    agent, times = await street.start(own), []
    monkeypatch.setattr(agent, "deliver", lambda peer, data, now: times.append(now))
    async with street.posing_as(other, own) as ws:
        for _ in range(81):
            await ws.send_bytes(b"x")
        await until(lambda: len(times) == 81)
    assert times[-1] - times[0] >= 0.99 * (80 - 20) / 200


async def test_what_a_slow_peer_has_not_read_is_bounded_and_its_link_recovers(make_street):
    street = make_street(2)
    own, other = street.ids
    agent, data, count = await street.start(own), b"x" * MAX_BULLETIN_BYTES, 0
    async with street.posing_as(other, own) as ws:
        for _ in range(2000):
            agent.links.send(other, data)
        while (message := await ws.receive_bytes()) != b"caught up":
            count += message == data
            agent.links.send(other, b"caught up")
    assert 0 < count < 500  # the queue, and what the kernel holds


async def test_sockets_grow_with_the_streets_rows_of_prices_and_stay_bounded(make_street, monkeypatch):
    street = make_street(2)
    agents = await street.start_all()
    await street.agreed()
    wired = SimpleNamespace(
        supply=SimpleNamespace(wiring=SimpleNamespace(fuses=range(97))), grid=SimpleNamespace(slots=192)
    )
    largest, heard = b"x" * max_message_bytes(wired), []
    assert len(largest) > 100 * 192 * 8 * 5
    monkeypatch.setattr("peakshift_service.node.max_message_bytes", lambda _: len(largest))
    monkeypatch.setattr(Driver, "receive", lambda _, peer, data, now: heard.append((peer, len(data))))
    for agent in agents:
        agent._follow_roster()
    for sender, receiver in (agents, agents[::-1]):

        def has_crossed(sender=sender, receiver=receiver):
            sender.links.send(receiver.id, largest)
            return (sender.id, len(largest)) in heard

        await until(has_crossed)
    await street.stop(agents[1].id)
    async with street.posing_as(agents[1].id, agents[0].id) as ws:
        with suppress(OSError):
            await ws.send_bytes(2 * largest)
        await until(lambda: not agents[0].links.connected)
    assert max(size for _, size in heard) == len(largest)


async def test_a_peer_that_never_reads_cannot_hold_up_a_stop(make_street):
    street = make_street(2)
    own, other = street.ids
    agent = await street.start(own)
    async with street.posing_as(other, own):
        for _ in range(400):
            agent.links.send(other, b"x" * MAX_BULLETIN_BYTES)
            await asyncio.sleep(0)
        await street.stop(own)
    assert not channels_open()


@pytest.mark.parametrize("opening", [b"", b"GET /link HTTP/1.1\r\n", b"\x16\x03\x01rubbish\r\n\r\n"])
@pytest.mark.parametrize("port", ["link_address", "api_address"])
async def test_a_connection_that_never_greets_is_closed(make_street, monkeypatch, opening, port, caplog):
    monkeypatch.setattr(listener, "GREETING_S", 0.05)
    (agent,) = await make_street(1).start_all()
    reader, writer = await asyncio.open_connection("127.0.0.1", getattr(agent, port).port)
    writer.write(opening)
    with suppress(ConnectionResetError):  # closed before the opening was read
        assert b"200 OK" not in await reader.read()
    writer.close()
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("tls", [False, True])
async def test_a_greeted_connection_outlives_the_greeting_time(make_street, monkeypatch, tls):
    monkeypatch.setattr(listener, "GREETING_S", 1.0)
    street = make_street(2, authority=Authority.create() if tls else None)
    del street.files[street.ids[0]]["neighbours"][0]["address"]
    agent, other = await street.start_all()
    await street.agreed()
    closed = []
    monkeypatch.setattr(agent, "link_closed", closed.append)
    # This one comes later and never greets, so when it is closed the link's own time has passed too.
    reader, writer = await asyncio.open_connection("127.0.0.1", agent.link_address.port)
    with suppress(ConnectionResetError):
        assert await reader.read() == b""
    writer.close()
    await probe(other.id, agent.id, agent.link_address, other.credentials)
    assert not closed


async def test_connections_beyond_the_limit_are_closed(make_street, monkeypatch):
    monkeypatch.setattr("peakshift_service.web.api.MAX_CONNECTIONS", 2)
    (agent,) = await make_street(1).start_all()
    held = [await asyncio.open_connection("127.0.0.1", agent.api_address.port) for _ in range(3)]
    assert await held[2][0].read() == b""
    held[0][1].write(b"GET /health HTTP/1.1\r\nHost: home\r\n\r\n")
    assert b"200 OK" in await held[0][0].read()
    for _, writer in held:
        writer.close()


async def test_nan_from_a_negotiating_peer_closes_its_link_and_spares_the_plan(make_street, monkeypatch):
    street = make_street(3)
    liar = await street.start(street.ids[2])
    send = liar.links.send

    def poison(peer, data):
        frame = decode(data)
        if isinstance(frame, Data) and isinstance(frame.message, Call):
            nans = np.full(street.scenario.grid.slots, np.nan).tobytes()
            data = encode(Data(frame.token, frame.sequence, frame.received, Call(nans)))
        send(peer, data)

    monkeypatch.setattr(liar.links, "send", poison)
    drafts = []
    honest = [await street.start(name, on_step=drafts.append) for name in street.ids[:2]]
    await until(lambda: any("not a number" in str(agent.status()["links"][liar.id]) for agent in honest))
    await street.stop(liar.id)
    await street.agreed()
    assert np.isfinite(drafts).all()
    assert street.gap() <= 1e-4


async def test_strangers_wait_their_turn_and_leave_open_links_alone(make_street, monkeypatch):
    monkeypatch.setattr(listener, "MAX_PENDING", 3)
    street = make_street(2)
    listening = bind(Address("127.0.0.1", street.ports[street.ids[0]]))

    def has_backlog():
        return select.select([listening], [], [], 0)[0]

    agent = await street.start(street.ids[0], link_socket=listening)
    other = await street.start(street.ids[1])
    agreement = await street.agreed()
    idle = [await asyncio.open_connection("127.0.0.1", agent.link_address.port) for _ in range(3)]
    await until(lambda: not has_backlog())
    waiting = asyncio.create_task(probe(other.id, agent.id, agent.link_address, None))
    await until(has_backlog)
    assert (await get(agent, "/status"))["agreement"]["id"] == agreement.id
    assert has_backlog()
    assert not waiting.done()
    for _, writer in idle:
        writer.close()
    assert (await waiting).settings["size"] == 2
    assert (await street.agreed()).id == agreement.id


async def test_a_probe_says_what_is_wrong(make_street):
    street = make_street(2)
    own, other = street.ids
    agent, nobody = await street.start(own), Address("127.0.0.1", street.ports[other])
    for sender, address, problem in (
        ("stranger", agent.link_address, "is not listed"),
        (other, agent.api_address, r"not its \[api\]"),
        (other, nobody, "connection refused"),
    ):
        with pytest.raises(PeerError, match=problem):
            await probe(sender, own, address, None)

    async def redirect(request):
        raise web.HTTPFound(f"http://{agent.link_address}/link")

    async with serving(nobody.port, redirect):
        with pytest.raises(PeerError, match="redirect"):
            await probe(other, own, nobody, None)


@pytest.mark.parametrize("dialler", ["agent", "peer"])
async def test_memory_is_flat_over_1000_reconnects(make_street, monkeypatch, dialler):
    monkeypatch.setattr("peakshift_service.links.pool.redial_delays", lambda _: itertools.repeat(0))
    street = make_street(2)
    own, other = street.ids
    if dialler == "peer":
        del street.files[own]["neighbours"][0]["address"]
    turns, done = asyncio.Semaphore(0), asyncio.Semaphore(0)

    async def greet_and_leave(request):
        await turns.acquire()
        ws = web.WebSocketResponse()
        await ws.prepare(request)
        greeting = read_greeting(await ws.receive_bytes())
        assert greeting.id == own
        await ws.send_bytes(Greeting(other, own, settings=greeting.settings).encode())
        await ws.receive_bytes()
        await ws.close()
        done.release()
        return ws

    async def blocks_held_after(count):
        for _ in range(count):
            if dialler == "agent":
                turns.release()
                await done.acquire()
            else:
                async with street.posing_as(other, own) as ws:
                    await ws.receive_bytes()
        await until(lambda: not street.nodes[own].links.connected)
        gc.collect()
        return sys.getallocatedblocks()

    async with serving(street.ports[other], greet_and_leave):
        await street.start(own)
        before = await blocks_held_after(200)
        grown = await blocks_held_after(1000) - before
    print(f"{grown} more blocks than {before}")
    assert grown < 1000  # leaking even one object per reconnect would reach this


async def test_the_log_says_when_a_peer_that_dials_in_goes_and_returns(make_street, caplog):
    caplog.set_level(logging.INFO)
    street = make_street(2)
    own, other = street.ids
    node = await street.start(own)
    for _ in range(3):
        async with street.posing_as(other, own):
            await until(lambda: node.links.connected)
        await until(lambda: not node.links.connected and f"lost the link to home '{other}'" in caplog.text)
    async with street.posing_as(other, own):
        await until(lambda: node.links.connected)
    lines = [line for line in caplog.messages if line.startswith(("linked", "lost"))]
    name = f"home '{other}'"
    assert lines == [f"linked to {name}", f"lost the link to {name}", f"linked to {name} again"]

"""The paper's algorithms over real sockets, and what a recording of those sockets shows."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
import msgpack
import msgspec
import numpy as np
import pytest
from aiohttp import web

from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.wire.greeting import MAP_MARKS
from peakshift.negotiation.wire.messages import Call, Data, Go, Reply, Sum, Total, decode
from peakshift_service.links.addresses import Address
from peakshift_service.links.listener import bind
from tests.helpers import transcription
from tests.helpers.street_harness import get

ROUNDS = 25
LINKS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4)]


async def iterates(street):
    """By iteration, home and slot."""
    steps = {name: [] for name in street.ids}
    for name in street.members:
        await street.start(name, **({} if name == COORDINATOR else {"on_step": steps[name].append}))
    await street.agreed("not converged")
    return np.array(list(steps.values())).swapaxes(0, 1)


async def test_algorithm_1_over_sockets_matches_the_equations(make_street):
    street = make_street(5, "coordinator", method="paper", gap=1e-10, max_rounds=ROUNDS)
    expected = transcription.algorithm_1(street.scenario.document, ROUNDS)[1:]
    np.testing.assert_allclose(await iterates(street), expected, rtol=0, atol=1e-9)


async def test_algorithm_2_over_sockets_matches_the_equations(make_street):
    street = make_street(5, "consensus", links=LINKS, method="paper", gap=1e-10, max_rounds=ROUNDS)
    links = [(street.ids[one], street.ids[other]) for one, other in LINKS]
    expected = transcription.algorithm_2(street.scenario.document, links, ROUNDS)[1:]
    np.testing.assert_allclose(await iterates(street), expected, rtol=0, atol=1e-9)


@asynccontextmanager
async def recorded(street):
    """Lead every link through a relay. Gives the list that fills with each message's sender and bytes."""
    recording = []

    async def carry(source, sink, sender):
        async for message in source:
            recording.append((sender, message.data))
            await sink.send_bytes(message.data)
        await sink.close()

    async def relay(request):
        near = web.WebSocketResponse()
        await near.prepare(request)
        greeting = await near.receive_bytes()
        dialler, listener = (msgpack.unpackb(greeting)[key] for key in ("id", "to"))
        recording.append((dialler, greeting))
        async with street.socket_to(listener) as far:
            await far.send_bytes(greeting)
            await asyncio.gather(carry(near, far, dialler), carry(far, near, listener))
        return near

    async def quietly(request):
        try:
            return await relay(request)
        except (OSError, aiohttp.ClientError):  # the listener has not started yet, or has stopped
            request.protocol.force_close()
            return web.Response()

    runner, sock = web.ServerRunner(web.Server(quietly), shutdown_timeout=0.1), bind(Address("127.0.0.1", 0))
    await runner.setup()
    await web.SockSite(runner, sock).start()
    for name in street.ids:
        for neighbour in street.files[name]["neighbours"]:
            neighbour["address"] = sock.getsockname()[1]
    try:
        yield recording
    finally:
        await street.close()
        await runner.cleanup()


def leaves(value):
    if isinstance(value, dict | list):
        return [
            leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in leaves(item)
        ]
    return [value]


@pytest.mark.parametrize(
    ("method", "rounds", "end"), [("admm", 999, "converged"), ("paper", 20, "not converged")]
)
async def test_what_leaves_a_home_in_gossip(make_street, method, rounds, end):
    street = make_street(4, "gossip", links=LINKS[:4], method=method, max_rounds=rounds)
    home, slots, drafts = street.files[street.ids[0]]["home"], street.scenario.grid.slots, []
    async with recorded(street) as recording:
        agent = await street.start(home["id"], on_step=drafts.append)
        start_kwh = agent.machine.plan.net_kwh
        for name in street.ids[1:]:
            await street.start(name)
        await street.agreed(end)
        bill = (await get(agent, "/bill"))["bill"]
    sent = [data for sender, data in recording if sender == home["id"]]

    greetings = [msgpack.unpackb(data) for data in sent if data[0] in MAP_MARKS]
    public = {"newest", "oldest", "id", "to", "session", "settings", "probe", "time"}
    assert {frozenset(each) for each in greetings} == {frozenset(public)}
    values = [leaf for data in sent for leaf in leaves(msgpack.unpackb(data))]
    private = [bill, home["energy_kwh"], *home["min_kwh"], *home["max_kwh"]]
    assert not {value for value in values if isinstance(value, float)} & set(private)
    assert all(len(data) <= 8 * slots + 100 for data in sent if data[0] not in MAP_MARKS)

    frames = [decode(data) for data in sent if data[0] not in MAP_MARKS]
    messages = [frame.message for frame in frames if isinstance(frame, Data)]
    carriers = [
        m for m in messages if any(type(v) is bytes and len(v) > 16 for v in msgspec.structs.astuple(m))
    ]
    step_sizes = {Go} if method == "admm" else set()  # which follow from the total
    assert {Call, Reply} <= set(map(type, carriers)) <= {Call, Reply, Sum, Total, *step_sizes}

    estimates = [np.frombuffer(m.vector) for m in carriers if isinstance(m, Call | Reply)]
    for secret in (home["min_kwh"], home["max_kwh"], *drafts):
        assert not any(np.allclose(estimate, secret, atol=1e-3) for estimate in estimates)
    # The paper's first estimate is the starting plan. ADMM starts each link from private random values.
    assert np.allclose(estimates[0], start_kwh, atol=1e-3) == (method == "paper")
    # Unmasked, every word of a sum would be far below 2^62.
    words = [np.frombuffer(m.masked, "<i8") for m in carriers if isinstance(m, Sum)]
    assert all(np.abs(each).max() > 2**62 for each in words)

"""One gossip exchange between two real agents, beside a bare aiohttp and msgpack round trip."""

import asyncio
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import aiohttp
import msgpack
import tomli_w
from aiohttp import web

from peakshift.fields import Fields
from peakshift.negotiation.wire.messages import MAX_COUNT, Call, Data, encode
from peakshift.vectors import Vector
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
from peakshift_service.links.addresses import LOOPBACK, Address
from peakshift_service.links.listener import bind
from peakshift_tools.benchmarks.measure import Figure
from peakshift_tools.paper_setting import paper_scenario

EXCHANGES = 2000
REPEATS = 7
TARGET = 4

_WARM_UP_STEPS = 200
_SLOTS = 24


def run() -> list[Figure]:
    # Taking turns, and the best of each, keeps other work on the machine out of the ratio.
    runs = [(asyncio.run(exchange_cpu_s()), asyncio.run(round_trip_cpu_s())) for _ in range(REPEATS)]
    ours_s, bare_s = map(min, zip(*runs, strict=True))
    return [
        Figure(
            "one gossip exchange, with both homes' steps (CPU time of both ends)",
            f"{ours_s * 1e6:.0f} µs, {ours_s / bare_s:.1f}×",
            f"{bare_s * 1e6:.0f} µs for a bare round trip of {len(_frame())} bytes",
            f"≤ {TARGET}×",
            ours_s <= TARGET * bare_s,
        )
    ]


def _frame() -> bytes:
    return encode(Data(MAX_COUNT, EXCHANGES, EXCHANGES, Call(bytes(8 * _SLOTS))))


async def exchange_cpu_s() -> float:
    """Two of the paper's homes gossip with no pause. Their timers and checks are counted too."""
    scenario = Fields(paper_scenario(2, 0), "scenario")
    homes = list(scenario.tables("homes"))
    community = {key: scenario.raw[key] for key in ("start", "slot_minutes", "tariff")}
    # So stiff a ρ keeps the homes from agreeing before there is enough to measure.
    community |= {"size": 2, "mode": "gossip", "rho": 1e5, "gap": 1e-10}
    marks_s: list[float] = []
    steps = 0
    ended = asyncio.Event()

    def count(_plan_kwh: Vector) -> None:
        nonlocal steps
        steps += 1
        if steps in (_WARM_UP_STEPS, _WARM_UP_STEPS + 2 * EXCHANGES):
            marks_s.append(time.process_time())
            if len(marks_s) == 2:
                ended.set()

    sockets = [bind(Address(LOOPBACK, 0)) for _ in homes]
    with tempfile.TemporaryDirectory() as folder:
        agents = []
        for own, other in ((0, 1), (1, 0)):
            path = Path(folder) / f"{own}.toml"
            neighbour = {"id": homes[other].raw["id"], "address": sockets[other].getsockname()[1]}
            file = {"format": 1, "community": community, "home": homes[own].raw, "neighbours": [neighbour]}
            path.write_text(tomli_w.dumps(file | {"api": {"listen": False}}), encoding="utf-8")
            config = read_agent_config(path)
            network = replace(config.network, timing=replace(config.network.timing, tick_s=1e-9))
            agents.append(Agent(replace(config, network=network), link_socket=sockets[own], on_step=count))
        async with agents[0], agents[1], asyncio.timeout(120):
            await ended.wait()
    return (marks_s[1] - marks_s[0]) / EXCHANGES


async def round_trip_cpu_s() -> float:
    """Each end unpacks a frame and packs it again. Both homes above call at once, so two are in flight."""

    async def echo(request: web.BaseRequest) -> web.WebSocketResponse:
        ws = web.WebSocketResponse(compress=False)
        await ws.prepare(request)
        async for message in ws:
            await ws.send_bytes(msgpack.packb(msgpack.unpackb(message.data)))
        return ws

    sock = bind(Address(LOOPBACK, 0))
    runner = web.ServerRunner(web.Server(echo))
    await runner.setup()
    await web.SockSite(runner, sock).start()
    url = f"ws://{LOOPBACK}:{sock.getsockname()[1]}"
    async with aiohttp.ClientSession() as session, session.ws_connect(url) as ws:
        for _ in range(2):
            await ws.send_bytes(_frame())
        for count in (_WARM_UP_STEPS, EXCHANGES):
            start_s = time.process_time()
            for _ in range(count):
                await ws.send_bytes(msgpack.packb(msgpack.unpackb(await ws.receive_bytes())))
        spent_s = time.process_time() - start_s
    await runner.cleanup()
    return spent_s / EXCHANGES

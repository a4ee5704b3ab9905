"""Real agents and a coordinator on loopback, each from its own file, inside a test's event loop."""

import asyncio
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager

import aiohttp
import numpy as np
import pytest
import tomli_w
from aiohttp import web

from peakshift.model import game
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.wire.greeting import Greeting, read_greeting
from peakshift.negotiation.wire.settings import settings_of
from peakshift.study.scenario import parse_scenario
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
from peakshift_coordinator.config import read_coordinator_config
from peakshift_coordinator.coordinator import Coordinator
from peakshift_tools.paper_setting import paper_scenario

PATIENCE_S = 60


async def until(condition):
    """The condition's first true value. Only a test that is failing waits for long."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)
    return value


def reserve_port():
    """A bound socket that refuses connections. Nobody is handed its port, but a service may listen on it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder


async def fetch(url, token=None, **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    async with aiohttp.ClientSession() as session, session.get(url, headers=headers, **options) as response:
        return response.status, await response.json()


async def get(node, route):
    status, document = await fetch(f"http://{node.api_address}{route}", node.token)
    assert status == 200, document
    return document


@contextmanager
def process(*words, **options):
    command = [sys.executable, "-m", "peakshift_tools", *map(str, words)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()


def nash_gap(scenario, plans_kwh):
    """The largest gap among the homes of `plans_kwh`, from the scenario alone."""
    load_kwh = game.total_load(np.array(list(plans_kwh.values())), len(scenario.homes))
    gaps = []
    for home in scenario.homes:
        if home.id in plans_kwh:
            model = home.model()
            net_kwh = np.array(plans_kwh[home.id])
            plan = model.minimise(-net_kwh, np.ones_like(net_kwh))
            assert plan.net_kwh == pytest.approx(net_kwh, abs=1e-6), f"{home.id} cannot follow its plan"
            gaps.append(game.OwnBill(scenario.tariff, plan, load_kwh).gap(model, 1e-9))
    return max(gaps)


class Street:
    """`files[id]` is a member's file as a dict: change it, then `start` or `write` that member."""

    def __init__(self, folder, homes=3, mode="gossip", links=None, authority=None, **rules):
        self.folder, self.nodes, self._holders = folder, {}, []
        document = paper_scenario(homes, 1)
        self.scenario = parse_scenario(document)
        self.ids = ids = self.scenario.ids
        self.ports = {name: self.free_port() for name in (*ids, COORDINATOR)}
        if links is None:
            links = [] if mode == "coordinator" else [(i, j) for j in range(homes) for i in range(j)]
        community = {key: document[key] for key in ("start", "slot_minutes", "tariff")}
        community |= {"size": homes, "slots": self.scenario.grid.slots, "mode": mode, **rules}
        self.files = {
            name: {
                "format": 1,
                "community": dict(community),
                "network": {"listen": port, "tick_s": 0.004, "resend_s": 0.5},
                "api": {"listen": 0},
            }
            for name, port in self.ports.items()
        }
        for index, home in enumerate(document["homes"]):
            others = [ids[i + j - index] for i, j in links if index in (i, j)]
            file = self.files[home["id"]]
            file |= {"home": home, "neighbours": [{"id": n, "address": self.ports[n]} for n in others]}
            if mode == "coordinator":
                file["network"]["coordinator"] = self.ports[COORDINATOR]
        self.tls = {}
        for name in self.files if authority else ():
            self.tls[name] = authority.equip(name, self.path(name).parent)
            self.files[name]["tls"] = {}
        self.members = [*ids, COORDINATOR] if mode == "coordinator" else ids

    def free_port(self):
        self._holders.append(reserve_port())
        return self._holders[-1].getsockname()[1]

    def path(self, name):
        return self.folder / f"member-{list(self.files).index(name)}" / "service.toml"

    def write(self, name):
        path = self.path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(tomli_w.dumps(self.files[name]), encoding="utf-8")
        return path

    def set_all(self, table, **fields):
        for file in self.files.values():
            file[table].update(fields)

    async def start(self, name, **options):
        if name == COORDINATOR:
            node = Coordinator(read_coordinator_config(self.write(name)), **options)
        else:
            node = Agent(read_agent_config(self.write(name)), **options)
        await node.start()
        self.nodes[name] = node
        return node

    async def start_all(self):
        return [await self.start(name) for name in self.members]

    async def stop(self, name):
        await self.nodes.pop(name).__aexit__()

    @property
    def agents(self):
        return [node for name, node in self.nodes.items() if name != COORDINATOR]

    async def agreed(self, state="converged", besides=None):
        """Wait until all running agents hold one agreement among exactly themselves, and give it."""

        def shared():
            for node in self.nodes.values():
                if node.failure:
                    raise node.failure
            machines = [agent.machine for agent in self.agents]
            if all(machine.state == state for machine in machines):
                first = machines[0].agreement
                same = all(machine.agreement.id == first.id for machine in machines)
                fresh = besides is None or first.id != besides.id
                return first if same and fresh and first.homes == len(machines) else None
            return None

        return await until(shared)

    def gap(self):
        return nash_gap(self.scenario, {agent.id: agent.machine.plan.net_kwh for agent in self.agents})

    @asynccontextmanager
    async def socket_to(self, name, context=None, **options):
        url = f"{'wss' if context else 'ws'}://127.0.0.1:{self.ports[name]}/link"
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(url, ssl=context or True, **options) as ws,
        ):
            yield ws

    @asynccontextmanager
    async def posing_as(self, own, name, context=None, **options):
        """A greeted socket to a running member."""
        async with self.socket_to(name, context, **options) as ws:
            settings = settings_of(self.nodes[name].config.community.calendar) if name in self.nodes else {}
            await ws.send_bytes(Greeting(own, name, b"test", settings).encode())
            assert read_greeting(await ws.receive_bytes()).id == name
            yield ws

    async def close(self):
        try:
            await asyncio.gather(*(self.stop(name) for name in list(self.nodes)))
        finally:
            for holder in self._holders:
                holder.close()


@asynccontextmanager
async def serving(port, handler):
    runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        yield
    finally:
        await runner.cleanup()


async def farewell(ws):
    """The code and reason with which the other end closes."""
    async with asyncio.timeout(PATIENCE_S):
        while (message := await ws.receive()).type in (aiohttp.WSMsgType.BINARY, aiohttp.WSMsgType.PING):
            pass
    return message.data, message.extra


@pytest.fixture
async def make_street(tmp_path, monkeypatch):
    monkeypatch.setattr("peakshift_service.node.HOUSEKEEPING_S", 0.02)
    made = []

    def make(*arguments, **options):
        made.append(Street(tmp_path / f"street-{len(made)}", *arguments, **options))
        return made[-1]

    yield make
    for street in made:
        await street.close()

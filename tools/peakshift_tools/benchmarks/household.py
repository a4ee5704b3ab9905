"""What the home's page, MQTT and OCPP add to an agent's memory. Needs Linux and Mosquitto."""

import asyncio
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import aiomqtt
import tomli_w

from peakshift_service.links.addresses import LOOPBACK
from peakshift_tools.benchmarks.measure import PEAKSHIFT, Figure, added_memory, peak_mib, running

TARGET_MIB = 15
OCPP_TARGET_MIB = 10
USES = 200
"""How often the view is fetched, a reading is sent and Home Assistant is born."""

_WHAT = "an agent's peak memory with its page in use and MQTT on"
_PATIENCE_S = 120
_TOKEN = "the-benchmarks-token"
_CAR = {"kind": "ev", "name": "car", "arrive": "18:00", "depart": "07:00", "energy_kwh": 20, "max_kw": 7.4}
_WASH = {"kind": "appliance", "name": "wash", "earliest": "20:00", "latest": "07:00", "minutes": 90}
_FILE = {
    "format": 1,
    "trust_clock": True,
    "community": {"size": 1, "timezone": "Europe/Oslo", "slot_minutes": 15, "mode": "gossip"}
    | {"tariff": {"a": 0.05, "b": 1, "c": 1}},
    "home": {"id": "home", "fixed_kwh": 0.15, "devices": [_CAR, _WASH | {"power_kw": 2}]},
}


def run() -> list[Figure]:
    return [*_page_and_mqtt(), _ocpp()]


def _page_and_mqtt() -> list[Figure]:
    mosquitto = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if mosquitto is None:
        return [Figure(_WHAT, "not measured: Mosquitto is not installed", target=f"≤ +{TARGET_MIB} MiB")]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        broker_port = free_port()
        api_port = free_port()
        # The first agent also compiles any stale bytecode, which takes memory that later ones do not need.
        plain_mib = min(_plain_mib(folder / f"plain-{attempt}") for attempt in range(2))
        (folder / "token").write_text(_TOKEN)
        (folder / "mosquitto.conf").write_text(f"listener {broker_port} {LOOPBACK}\nallow_anonymous true\n")
        tables = {
            "api": {"listen": api_port, "token_file": str(folder / "token")},
            "mqtt": {"broker": broker_port, "readings": [{"topic": "meter", "name": "meter_kw"}]},
        }
        with (
            running([mosquitto, "-c", folder / "mosquitto.conf"], folder / "mosquitto.log", " running"),
            running_agent(folder / "full", tables, "connected to the MQTT broker") as pid,
        ):
            asyncio.run(asyncio.wait_for(_use(api_port, broker_port), _PATIENCE_S))
            full_mib = peak_mib(pid)
    return [added_memory(_WHAT, full_mib, plain_mib, "for the same home with no API and no MQTT", TARGET_MIB)]


def _ocpp() -> Figure:
    port = free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plain_mib = _plain_mib(folder / "plain", {"home": _home_with(phases=1)})
        tables = {"api": {"listen": False}, "home": _home_with(charge_point="box"), "ocpp": {"listen": port}}
        with running_agent(folder / "full", tables, "listening for chargers") as pid:
            asyncio.run(asyncio.wait_for(_charge(port), _PATIENCE_S))
            full_mib = peak_mib(pid)
    what = "an agent's peak memory with a charger in a session"
    return added_memory(what, full_mib, plain_mib, "for the same home with no OCPP", OCPP_TARGET_MIB)


def _home_with(**car: object) -> dict[str, object]:
    return {"id": "home", "fixed_kwh": 0.15, "devices": [_CAR | car, _WASH | {"power_kw": 2}]}


async def _charge(port: int) -> None:
    """Be a charger that accepts everything, and sends a meter value for each use."""
    start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": ""}
    calls: list[tuple[str, object]] = [
        ("BootNotification", {"chargePointVendor": "bench", "chargePointModel": "box"}),
        ("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Charging"}),
        ("StartTransaction", start),
    ]
    for use in range(USES):
        sample = {"timestamp": "", "sampledValue": [{"value": str(use + 1)}]}
        calls.append(("MeterValues", {"connectorId": 1, "meterValue": [sample]}))
    was_limited = False
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"ws://{LOOPBACK}:{port}/box", protocols=["ocpp1.6"]) as ws,
    ):
        for number, (action, payload) in enumerate(calls):
            await ws.send_json([2, str(number), action, payload])
            while (frame := await ws.receive_json())[0] == 2:
                was_limited = was_limited or "TxProfile" in str(frame)
                await ws.send_json([3, frame[1], {"status": "Accepted"}])
            await asyncio.sleep(0.03)
    if not was_limited:
        raise RuntimeError("the agent sent the charger no profile")


def _plain_mib(folder: Path, tables: Mapping[str, object] | None = None) -> float:
    with running_agent(folder, {"api": {"listen": False}, **(tables or {})}) as pid:
        return peak_mib(pid)


async def _use(api_port: int, broker_port: int) -> None:
    """Load the page with all its files, keep it open, and change the car's need from Home Assistant."""
    headers = {"Authorization": f"Bearer {_TOKEN}"}
    async with (
        aiohttp.ClientSession(
            f"http://{LOOPBACK}:{api_port}", headers=headers, raise_for_status=True
        ) as page,
        aiomqtt.Client(LOOPBACK, broker_port) as hass,
    ):

        async def fetch(route: str) -> bytes:
            async with page.get(route) as response:
                return await response.read()

        files = set(re.findall(r'"(static/[^"]+)"', (await fetch("/")).decode()))
        await asyncio.gather(*(fetch(f"/{file}") for file in files | {"static/plotly.min.js"}))
        await fetch("/metrics")
        await hass.publish("peakshift/home/devices/car/set/ready_by", "06:00", qos=1)
        for use in range(USES):
            await hass.publish("meter", use / 100, qos=1)
            await hass.publish("homeassistant/status", "online", qos=1)
            await fetch("/api/view")
            await asyncio.sleep(0.02)
        while b'"replanning":false' not in await fetch("/api/view"):
            await asyncio.sleep(0.1)
        await hass.subscribe("peakshift/home/devices/car/state")
        await hass.publish("homeassistant/status", "online", qos=1)
        state = (await anext(hass.messages)).payload
        if b'"ready_by":"06:00"' not in state:
            raise RuntimeError(f"the agent did not take the wish: {state!r}")


@contextmanager
def running_agent(folder: Path, tables: Mapping[str, object], *signs: str) -> Iterator[int]:
    folder.mkdir()
    (folder / "agent.toml").write_text(tomli_w.dumps({**_FILE, **tables}))
    with running([*PEAKSHIFT, "agent", folder / "agent.toml"], folder / "log", "converged", *signs) as agent:
        yield agent.pid


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as holder:
        return int(holder.getsockname()[1])

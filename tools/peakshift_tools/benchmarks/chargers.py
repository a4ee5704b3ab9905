"""What one agent uses to steer a garage of OCPP chargers, all in sessions, behind a meter. Needs Linux."""

import asyncio
import itertools
import statistics
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web

from peakshift_service.links.addresses import LOOPBACK
from peakshift_tools.benchmarks.household import free_port, running_agent
from peakshift_tools.benchmarks.measure import Figure, peak_mib, processor_s

CHARGERS = 60
TARGET_PERCENT = 5
TARGET_MIB = 150

_SAMPLE_S = 10
_SETTLE_S = 30
_WINDOWS = 7
"""Each is one round of samples. Their median leaves out those with a new plan."""
_VOLTS = 230


class _Bay:
    """A charger whose car takes the first limit of its session's profile, with a little noise."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.current_a = self.counter_wh = 0.0

    async def run(self, session: aiohttp.ClientSession, port: int) -> None:
        await asyncio.sleep(_SAMPLE_S * self.number / CHARGERS)
        async with session.ws_connect(
            f"ws://{LOOPBACK}:{port}/bay-{self.number}", protocols=["ocpp1.6"]
        ) as ws:
            reporting = asyncio.create_task(self._report(ws))
            try:
                async for message in ws:
                    if (frame := message.json())[0] == 2:
                        self._follow(frame[3].get("csChargingProfiles"))
                        await ws.send_json([3, frame[1], {"status": "Accepted"}])
            finally:
                reporting.cancel()

    def _follow(self, profile: dict[str, Any] | None) -> None:
        if profile and profile["chargingProfilePurpose"] == "TxProfile":
            self.current_a = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]

    async def _report(self, ws: aiohttp.ClientWebSocketResponse) -> None:
        ids = itertools.count()

        async def tell(action: str, **call: object) -> None:
            await ws.send_json([2, str(next(ids)), action, call])

        await tell("BootNotification", chargePointVendor="bench", chargePointModel="bay")
        await tell("StartTransaction", connectorId=1, idTag="card", meterStart=0, timestamp=_stamp())
        told = ""
        for count in itertools.count():
            if told != (status := "Charging" if self.current_a else "SuspendedEVSE"):
                await tell("StatusNotification", connectorId=1, errorCode="NoError", status=(told := status))
            drawn_a = self.current_a * (1 - count % 3 / 100)
            self.counter_wh += 3 * drawn_a * _VOLTS * _SAMPLE_S / 3600
            values = [
                {"value": f"{1e6 + self.counter_wh:.0f}"},
                {"value": f"{3 * drawn_a * _VOLTS:.0f}", "measurand": "Power.Active.Import"},
                *(
                    {"value": f"{drawn_a:.2f}", "measurand": "Current.Import", "phase": f"L{n}"}
                    for n in "123"
                ),
            ]
            await tell(
                "MeterValues", connectorId=1, meterValue=[{"timestamp": _stamp(), "sampledValue": values}]
            )
            await asyncio.sleep(_SAMPLE_S)


def run() -> list[Figure]:
    port, meter_port = free_port(), free_port()
    with (
        tempfile.TemporaryDirectory() as name,
        running_agent(Path(name) / "garage", garage(port, meter_port), "listening for chargers") as pid,
    ):
        percent, drawing = asyncio.run(_charge(port, meter_port, pid))
        memory_mib = peak_mib(pid)
    what = f"an agent with {CHARGERS} chargers in sessions, {drawing} of them charging"
    return [
        Figure(
            f"{what}: processor between plans",
            f"{percent:.1f}% of a core",
            target=f"< {TARGET_PERCENT}%",
            met=percent < TARGET_PERCENT,
        ),
        Figure(
            f"{what}: peak memory",
            f"{memory_mib:.0f} MiB",
            target=f"< {TARGET_MIB} MiB",
            met=memory_mib < TARGET_MIB,
        ),
    ]


def garage(port: int, meter_port: int, count: int = CHARGERS) -> dict[str, object]:
    now = datetime.now(UTC)
    stay = {"arrive": f"{now - timedelta(hours=1):%H:%M}", "depart": f"{now + timedelta(hours=6):%H:%M}"}
    cars = [
        {"kind": "ev", "name": f"bay-{n}", "charge_point": f"bay-{n}", "max_kw": 11, "energy_kwh": 50} | stay
        for n in range(count)
    ]
    supply = {"limit_amps": 20 + 13 * count, "phases": 3, "meter_reader": "garage"}
    return {
        "community": {"size": 1, "timezone": "UTC", "slot_minutes": 15, "mode": "gossip"}
        | {"tariff": {"c": 0.2}, "supply": supply},
        "home": {"id": "garage", "devices": cars},
        "meters": [{"measures": "main", "kind": "shelly", "url": f"http://{LOOPBACK}:{meter_port}"}],
        "api": {"listen": False},
        "ocpp": {"listen": port},
    }


@asynccontextmanager
async def charging(port: int, meter_port: int, count: int) -> AsyncIterator[list[_Bay]]:
    """The garage's meter and chargers, once all are in sessions."""
    bays = [_Bay(number) for number in range(count)]

    async def meter(_: web.Request) -> web.Response:
        line_a = sum(bay.current_a for bay in bays) + 20 + time.monotonic() % 3
        values = {"current": line_a, "voltage": _VOLTS, "act_power": line_a * _VOLTS}
        lines = {f"{letter}_{name}": value for letter in "abc" for name, value in values.items()}
        return web.json_response({"id": 0, "total_act_power": 3 * line_a * _VOLTS} | lines)

    app = web.Application()
    app.router.add_get("/rpc/EM.GetStatus", meter)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, LOOPBACK, meter_port).start()
    async with aiohttp.ClientSession() as session:
        tasks = [asyncio.create_task(bay.run(session, port)) for bay in bays]
        await asyncio.sleep(_SETTLE_S)
        try:
            yield bays
            if any(task.done() for task in tasks):
                raise RuntimeError("the agent hung up on a charger")
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await runner.cleanup()


async def _charge(port: int, meter_port: int, pid: int) -> tuple[float, int]:
    percents = []
    async with charging(port, meter_port, CHARGERS) as bays:
        for _ in range(_WINDOWS):
            used_s, began_s = processor_s(pid), time.monotonic()
            await asyncio.sleep(_SAMPLE_S)
            percents.append(100 * (processor_s(pid) - used_s) / (time.monotonic() - began_s))
    return statistics.median(percents), sum(bay.current_a > 0 for bay in bays)


def _stamp() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")

"""Two agents in processes of their own, each with a simulated charger, behind one fuse and in real time."""

import asyncio
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest

from tests.helpers.street_harness import process
from tests.helpers.wallbox import Wallbox, WallboxLine

pytestmark = pytest.mark.long

LEASE_S = 120
LIMIT_KW = 10
TOKEN = "the-owners-test-token"
CAR = {"kind": "ev", "name": "car", "max_kw": 7.4, "charge_point": "box"}


async def dial_when_open(box, url):
    async with asyncio.timeout(60):
        while True:
            try:
                return await WallboxLine(box).dial(url)
            except aiohttp.ClientConnectionError:
                await asyncio.sleep(0.2)


async def test_chargers_stay_under_the_limit_and_fall_back_when_their_agents_are_killed(
    make_street, tmp_path
):
    street = make_street(2, "consensus")
    (tmp_path / "token").write_text(TOKEN)
    supply = {"limit_kw": LIMIT_KW, "fallback_kw": 3.8, "meter_reader": street.ids[0]}
    for name in street.ids:
        street.files[name] |= {
            "trust_clock": True,
            "community": {"size": 2, "mode": "consensus", "timezone": "UTC", "slot_minutes": 30}
            | {"tariff": {"c": 0.2}, "supply": supply},
            "home": {"id": name, "fixed_kwh": 0.1, "devices": [CAR]},
            "api": {"listen": street.free_port(), "token_file": str(tmp_path / "token")},
            "ocpp": {"listen": street.free_port()},
        }
    boxes = [Wallbox(time.time), Wallbox(time.time)]
    other_kw = 0.4
    over_s = []

    def cars_kw():
        return sum(box.power_kw for box in boxes)

    async def post(name, route, body):
        url = f"http://127.0.0.1:{street.files[name]['api']['listen']}/api/{route}"
        async with session.post(url, json=body, headers={"Authorization": f"Bearer {TOKEN}"}) as response:
            assert response.status == 200, await response.text()

    async def live(duration_s, ends=lambda: False):
        """Send the meters' values each second. Returns how long it took to end."""
        began_s = time.monotonic()
        while (took_s := time.monotonic() - began_s) < duration_s and not ends():
            street_kw = other_kw + cars_kw()
            if street_kw > LIMIT_KW:
                over_s.append(took_s)
            if agents[0].poll() is None:
                await post(street.ids[0], "readings", {"name": "street_kw", "value": street_kw})
            for box in boxes:
                box.sample()
            await asyncio.sleep(1)
        return took_s

    with ExitStack() as stack:
        agents = [stack.enter_context(process("agent", street.write(name))) for name in street.ids]
        lines = []
        async with aiohttp.ClientSession() as session:
            for name, box in zip(street.ids, boxes, strict=True):
                box.boot()
                lines.append(
                    await dial_when_open(box, f"ws://127.0.0.1:{street.files[name]['ocpp']['listen']}/box")
                )
            await live(3)
            ready_by = (datetime.now(UTC) + timedelta(hours=2)).isoformat(timespec="minutes")
            for name, box in zip(street.ids, boxes, strict=True):
                box.plug()
                await post(name, "wishes", {"wish": "charge", "energy_kwh": 14, "ready_by": ready_by})
            assert await live(150, lambda: cars_kw() > 7) < 150
            await live(70)
            assert cars_kw() > 7 and len(over_s) <= 5, (cars_kw(), over_s)
            print(f"charging at {cars_kw():.1f} kW, after {len(over_s)} s over the limit")

            other_kw = 5.0  # a sauna that nobody planned
            took_s = await live(30, lambda: other_kw + cars_kw() <= LIMIT_KW)
            print(f"trimmed to {cars_kw():.1f} kW in {took_s:.0f} s")
            over_s.clear()
            await live(20)
            assert took_s < 30 and over_s == [] and cars_kw() > 0

            for agent in agents:
                agent.kill()
                agent.wait()
            await asyncio.sleep(LEASE_S)
            assert all(box.power_kw <= 8 * 0.23 + 1e-6 for box in boxes)
            for box in boxes:  # one that was below its safe current goes up to it later
                box.clock = lambda: time.time() + 900
            assert [box.power_kw for box in boxes] == pytest.approx([8 * 0.23] * 2)
        for line in lines:
            await line.hang_up()

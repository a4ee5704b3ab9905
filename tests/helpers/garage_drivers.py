"""A real agent with three bays and two drivers, whose chargers say just what a test tells them to."""

import csv
import io
import json
from datetime import UTC, datetime

import aiohttp
import pytest

from peakshift_agent.chargers.server import ChargerServer
from peakshift_agent.daily import HomeDriver
from peakshift_service import wall_clock
from tests.helpers.wallbox import WallboxLine

ODD_NAME = "=<b>Bo</b>"


def stamp():
    return datetime.fromtimestamp(wall_clock.wall_s(), UTC).isoformat()


class ObligingCharger:
    def __init__(self):
        self.outbox, self.requests = [], []

    def answer(self, action, payload):
        self.requests.append((action, payload))
        return {"status": "Rejected" if action in ("TriggerMessage", "GetCompositeSchedule") else "Accepted"}


class Bays:
    def __init__(self, street):
        self.street, self.id, self.lines = street, street.ids[0], {}
        self.file = street.files[self.id]
        self.file["ocpp"] = {"listen": street.free_port()}
        self.file["community"]["tariff"] = {"c": [round(hour / 10, 1) for hour in range(24)]}
        self.file["community"]["slot_minutes"] = 60
        self.file["community"]["supply"] = {}
        self.file["drivers"] = [
            {"name": "Ada", "cards": ["CARD1"], "devices": ["bay-1"]},
            {"name": ODD_NAME, "cards": ["card2"], "devices": ["bay-2"]},
        ]

    async def start(self):
        (self.agent,) = await self.street.start_all()
        self.home = self.agent.extension(HomeDriver)
        port = self.agent.extension(ChargerServer).address.port
        for bay in (1, 2, 3):
            self.lines[bay] = await WallboxLine(ObligingCharger()).dial(f"ws://127.0.0.1:{port}/BAY-{bay}")

    async def hang_up(self):
        while self.lines:
            await self.lines.popitem()[1].hang_up()

    async def restart(self, meanwhile=lambda: None):
        await self.hang_up()
        await self.street.stop(self.id)
        meanwhile()
        await self.start()

    def requests(self, bay, action):
        return [payload for name, payload in self.lines[bay].box.requests if name == action]

    async def call(self, bay, action, **payload):
        kind, _, answer, *_ = await self.lines[bay].call(action, payload)
        assert kind == 3, answer
        return answer

    async def authorise(self, card):
        return (await self.call(3, "Authorize", idTag=card))["idTagInfo"]["status"]

    async def status(self, bay, status):
        await self.call(bay, "StatusNotification", connectorId=1, errorCode="NoError", status=status)

    async def begin(self, bay, card, wh=0, at=None):
        return await self.call(
            bay, "StartTransaction", connectorId=1, idTag=card, meterStart=wh, timestamp=at or stamp()
        )

    async def sample(self, bay, number, wh, at=None, watts=0):
        values = [{"value": str(wh)}, {"measurand": "Power.Active.Import", "value": str(watts)}]
        entry = {"timestamp": at or stamp(), "sampledValue": values}
        await self.call(bay, "MeterValues", connectorId=1, transactionId=number, meterValue=[entry])

    async def end(self, bay, number, wh, at=None, **more):
        await self.call(
            bay, "StopTransaction", transactionId=number, meterStop=wh, timestamp=at or stamp(), **more
        )

    async def ask(self, route, body=None, token=None, **headers):
        headers["Authorization"] = f"Bearer {token or self.agent.token}"
        url = f"http://{self.agent.api_address}{route}"
        async with aiohttp.request("GET" if body is None else "POST", url, json=body, headers=headers) as got:
            text = await got.text("utf-8-sig")
            return got.status, json.loads(text) if "json" in got.content_type else text

    async def link(self, driver):
        _, made = await self.ask("/api/drivers/links", {"driver": driver})
        assert made["token"] in made["link"]
        return made["token"]

    async def sessions(self, token=None):
        return list(
            csv.DictReader(io.StringIO((await self.ask("/api/history/sessions.csv", token=token))[1]))
        )


@pytest.fixture
async def bays(rolling, monkeypatch):
    monkeypatch.setattr("peakshift_agent.chargers.server.REPORT_S", 0.01)
    monkeypatch.setattr("peakshift_agent.chargers.link.TICK_S", 0.02)
    monkeypatch.setattr("peakshift_agent.chargers.steering.SELF_START_S", 0.2)
    monkeypatch.setattr("peakshift_agent.chargers.remedies.CARD_WAIT_S", 0.5)
    cars = [{"kind": "ev", "name": f"bay-{n}", "charge_point": f"BAY-{n}", "max_kw": 11} for n in (1, 2, 3)]
    bays = Bays(rolling("consensus", 1, cars))
    yield bays
    await bays.hang_up()

"""Follows docs/garage.md, with simulated hardware and Caddy, in a network that leads nowhere."""

import asyncio
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, asynccontextmanager
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import aiohttp
import pytest
from aiohttp import web

from tests.helpers.namespaces import ip, only_loopback
from tests.helpers.shared import ROOT
from tests.helpers.wallbox import Wallbox, WallboxLine
from tests.test_docs import blocks

BLOCKS = blocks(ROOT / "docs/garage.md")
FILES = {re.search('"(.*)"', info[1])[1]: text for info, text in BLOCKS if len(info) > 1}
INIT, SETTLE = (text for info, text in BLOCKS if info == ["sh"])
NAME, METER, PI = "garage.example.org", "192.168.1.30", "192.168.1.2"
LOCAL_AUTHORITY = (
    "{\n local_certs\n skip_install_trust\n admin off\n http_port 8080\n}\n"  # the meter has port 80
)


def test_the_guide_takes_at_most_25_typed_lines():
    commands = [text for info, text in BLOCKS if info[0] in ("sh", "console")]
    assert sum(len(text.splitlines()) for text in [*commands, FILES["Caddyfile"]]) <= 25


async def until(check, patience_s=60):
    async with asyncio.timeout(patience_s):
        while not (found := await asyncio.to_thread(check)):
            await asyncio.sleep(0.3)
    return found


@asynccontextmanager
async def shelly(box):
    async def status(_request):
        amps = 10 + box.current_a
        lines = {f"{line}_current": amps for line in "abc"} | {
            f"{line}_act_power": 230 * amps for line in "abc"
        }
        return web.json_response(lines)

    app = web.Application()
    app.router.add_get("/rpc/EM.GetStatus", status)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, METER, 80).start()
    try:
        yield
    finally:
        await runner.cleanup()


class GarageHost:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._options = {"cwd": folder, "env": {"PATH": path, "HOME": str(folder)}}

    def run(self, script):
        done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, **self._options)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self, *command):
        self._stack.callback(self._stack.enter_context(subprocess.Popen(command, **self._options)).kill)

    def curl(self, url, token, *more):
        command = ["curl", "-s", "-w", "%{http_code}", "-H", f"Authorization: Bearer {token}", *more, url]
        text = subprocess.run(command, capture_output=True, encoding="utf-8", **self._options).stdout
        return int(text[-3:]), text[:-3]

    def phone(self, route, token="", *more):
        root = ".local/share/caddy/pki/authorities/local/root.crt"
        return self.curl(
            f"https://{NAME}{route}", token, "--resolve", f"{NAME}:443:{PI}", "--cacert", root, *more
        )


@pytest.mark.long
@pytest.mark.skipif(not (shutil.which("caddy") and shutil.which("curl")), reason="needs caddy and curl")
def test_from_a_list_to_a_charging_car_a_phone_over_https_and_a_statement(tmp_path):
    with only_loopback(), ExitStack() as stack:
        for address in (METER, PI):
            ip("address", "add", address, "dev", "lo")
        (tmp_path / "bays.csv").write_text(FILES["bays.csv"])
        (tmp_path / "Caddyfile").write_text(LOCAL_AUTHORITY + FILES["Caddyfile"])
        host = GarageHost(tmp_path, stack)
        host.run(INIT)
        host.start("peakshift", "agent", "agent.toml")
        host.start("caddy", "run", "--config", "Caddyfile")
        drawn_kwh = asyncio.run(charge_and_wish(host))
        host.run(SETTLE.replace("2026-02", f"{datetime.now(ZoneInfo('Europe/Berlin')):%Y-%m}", 1))
    with (tmp_path / "2026-02/statements.csv").open(encoding="utf-8-sig") as file:
        rows = {row["driver"]: row for row in csv.DictReader(file)}
    assert float(rows["Ada"]["energy_kwh"]) == pytest.approx(drawn_kwh, abs=0.002)
    assert float(rows["Ada"]["total"]) == pytest.approx(5 + 0.32 * drawn_kwh, abs=0.011)
    assert (rows["Bashir"]["total"], rows["Chen"]["total"]) == ("5.00", "5.00")


async def charge_and_wish(host):
    box, api = Wallbox(time.time, phases=3, max_a=16, starts_itself=False), "http://127.0.0.1:7471"
    async with shelly(box):
        await until(lambda: host.phone("/driver")[0] == 200)
        owner = (host.folder / "agent-state/token").read_text().strip()
        password = tomllib.loads((host.folder / "agent.toml").read_text())["ocpp"]["password"]
        lines = []
        for number, each in enumerate([box, Wallbox(time.time, phases=3), Wallbox(time.time, phases=3)], 1):
            login = {"Authorization": aiohttp.encode_basic_auth(f"BAY-{number}", password)}
            lines.append(await WallboxLine(each).dial(f"ws://{PI}:9000/BAY-{number}", headers=login))
            each.boot()
        box.plug()
        box.start("04a1b2c3")
        for _ in range(60):
            await asyncio.sleep(1)
            if box.power_kw > 4:
                break
            box.sample()
        assert box.power_kw > 4, host.curl(f"{api}/status", owner)

        asked = json.dumps({"driver": "Ada", "address": f"https://{NAME}"})
        link = json.loads(host.curl(f"{api}/api/drivers/links", owner, "-d", asked)[1])["link"]
        route, token = link.removeprefix(f"https://{NAME}").split("#")
        assets = re.findall(r'(?:src|href)="/?(static/[^"]+)"', host.phone(route)[1])
        assert {host.phone(f"/{asset}")[0] for asset in assets} == {200}
        assert "bay-1" in host.phone("/api/driver", token)[1]
        assert host.phone("/api/wishes", token, "-d", '{"wish": "charge", "at_once": true}')[0] == 200
        assert host.phone("/api/driver")[0] == 401
        assert {host.phone(path, owner)[0] for path in ("/", "/status", "/api/drivers", "/api/view")} == {404}

        box.drawn_kwh += 7  # what the rest of the night would bring
        box.unplug()
        for line in lines:
            await line.flush()
            await line.hang_up()
        sessions = host.folder / "sessions.csv"

        def has_ended():
            sessions.write_text(host.curl(f"{api}/api/history/sessions.csv", owner)[1], "utf-8")
            return any(row["end"] for row in csv.DictReader(sessions.read_text("utf-8-sig").splitlines()))

        await until(has_ended)
    return box.drawn_kwh

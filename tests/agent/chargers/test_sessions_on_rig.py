"""A real agent's sessions against the shared garage rig, in real time, with no wish at all."""

import asyncio
import csv
import io
import json
import sys
from contextlib import ExitStack

import aiohttp
import pytest
import tomli_w

from tests.helpers.shared import shared
from tests.helpers.street_harness import process, reserve_port

BAYS = range(1, 13)


def garage_file(api_port, ocpp_port, meter_port):
    supply = {"limit_amps": 63, "phases": 3, "meter_reader": "garage"}
    supply["circuits"] = [{"name": "garage", "limit_amps": 32}]
    bay = {"kind": "ev", "max_kw": 11, "phases": 3, "circuit": "garage"}
    bays = [
        bay
        | {
            "name": f"bay-{n}",
            "charge_point": f"BAY-{n}",
            "lines": [f"L{(n + k) % 3 + 1}" for k in (2, 0, 1)],
        }
        for n in BAYS
    ]
    community = {"size": 1, "mode": "consensus", "timezone": "UTC", "slot_minutes": 15}
    return {
        "format": 1,
        "trust_clock": True,
        "state_dir": "state",
        "community": community | {"tariff": {"c": 0.2}, "supply": supply},
        "home": {"id": "garage", "devices": bays},
        "api": {"listen": api_port},
        "ocpp": {"listen": ocpp_port},
        "meters": [{"measures": "main", "kind": "shelly", "url": f"http://127.0.0.1:{meter_port}"}],
        "drivers": [
            {"name": f"Driver {n}", "cards": [f"card{n:04}"], "devices": [f"bay-{n}"] * (n % 2)} for n in BAYS
        ],
    }


@pytest.mark.long
@pytest.mark.parametrize("killed_at_s", [None, 130])
async def test_each_cards_energy_is_the_rigs(tmp_path, killed_at_s):
    with ExitStack() as stack:
        api_port, ocpp_port, meter_port = (
            stack.enter_context(reserve_port()).getsockname()[1] for _ in range(3)
        )
        path = tmp_path / "agent.toml"
        path.write_text(tomli_w.dumps(garage_file(api_port, ocpp_port, meter_port)))
        agent = stack.enter_context(process("agent", path))
        flags = f"--ocpp-port={ocpp_port}", f"--meter-port={meter_port}", "--minutes=5"
        rig = await asyncio.create_subprocess_exec(sys.executable, shared("garage_rig.py"), *flags, stdout=-1)
        stack.callback(lambda: rig.returncode is None and rig.kill())
        if killed_at_s:
            await asyncio.sleep(killed_at_s)
            agent.kill()
            agent.wait()
            stack.enter_context(process("agent", path))
        true_kwh = json.loads((await rig.communicate())[0])["kwh"]
        headers = {"Authorization": f"Bearer {(tmp_path / 'state/token').read_text().strip()}"}
        url = f"http://127.0.0.1:{api_port}/api/history/sessions.csv"
        async with aiohttp.request("GET", url, headers=headers) as got:
            rows = list(csv.DictReader(io.StringIO(await got.text("utf-8-sig"))))
    errors_kwh = [abs(float(row["energy_kwh"]) - true_kwh[row["card"]]) for row in rows]
    print(f"{len(rows)} sessions, at most {max(errors_kwh):.3f} kWh from the rig's {true_kwh}")
    assert sorted((row["card"], row["driver"]) for row in rows) == [
        (f"CARD{n:04}", f"Driver {n}") for n in BAYS
    ]
    assert max(errors_kwh) <= 0.06 and sum(true_kwh.values()) > 0.5
    for row in rows:
        assert float(row["cost"]) == pytest.approx(0.2 * float(row["energy_kwh"]), abs=1e-5)

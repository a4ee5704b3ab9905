import asyncio
import time

from aiohttp import web

from peakshift_agent.daily import HomeDriver
from tests.helpers.deployed import in_thread
from tests.helpers.street_harness import until
from tests.helpers.wallbox import Wallbox, WallboxLine

BAY = {"kind": "ev", "name": "bay", "max_kw": 11, "charge_point": "box", "lines": ["L2", "L3", "L1"]}


async def test_the_doctor_finds_a_reversed_clamp_once_a_car_has_charged(rolling, serve, monkeypatch, capsys):
    for name, value in {
        "peakshift_agent.wiring_watch.LOOK_S": 0.02,
        "peakshift_service.meters.web_meters.POLL_S": 0.02,
        "peakshift.site.wiring_check._LEAST_LEVEL_S": 0.2,
        "peakshift.site.wiring_check._LEVEL_S": 0.4,
    }.items():
        monkeypatch.setattr(name, value)
    box = Wallbox(time.time, phases=3, max_a=16)
    box.car_phases = 1

    async def shelly(_request):
        watts = {"a": 2000, "b": -1000 - box.power_kw * 1000, "c": 2000}
        currents = {f"{line}_current": abs(each) / 230 for line, each in watts.items()}
        return web.json_response(currents | {f"{line}_act_power": each for line, each in watts.items()})

    async def hold():
        box.sample()
        await asyncio.sleep(1)

    street = rolling(homes=1, devices=[BAY])
    (name,), port = street.ids, street.free_port()
    file = street.files[name]
    file["community"] |= {
        "tariff": {"c": 1},
        "supply": {"limit_amps": 100, "phases": 3, "meter_reader": name},
    }
    file |= {
        "meters": [{"measures": "main", "kind": "shelly", "url": await serve(shelly)}],
        "ocpp": {"listen": port},
    }
    file["api"]["listen"] = street.free_port()
    (agent,) = await street.start_all()
    box.boot()
    line = await WallboxLine(box).dial(f"ws://127.0.0.1:{port}/box")
    await hold()
    box.plug()
    core = agent.extension(HomeDriver).core
    await until(lambda: core.setpoints["bay"].power_kw and box.power_kw)
    await hold()
    assert not any("wiring" in each for each in agent.warnings())
    box.unplug()
    await until(lambda: any("wiring" in each for each in agent.warnings()))
    assert await in_thread("doctor", agent.config.path) == 1
    assert "meter: the wiring is not as described: the meter on 'main' falls on L2" in capsys.readouterr().out
    await line.hang_up()

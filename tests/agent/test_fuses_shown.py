"""A real agent and its meter: what the pages, the status, the metrics and MQTT say of each fuse."""

import json

from aiohttp import web

from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.states import state_messages
from peakshift_agent.mqtt.topics import Topics
from tests.helpers.browser import PHONE, fits_the_screen, open_page, sign_in
from tests.helpers.rolling_harness import call
from tests.helpers.street_harness import until

BOARD = "<b>garage</b>"
BAY = {"kind": "ev", "name": "bay", "max_kw": 3.7, "phases": 1, "circuit": BOARD, "lines": ["L2"]}


async def test_one_overloaded_line_is_named_everywhere(rolling, serve, monkeypatch):
    monkeypatch.setattr("peakshift_service.meters.web_meters.POLL_S", 0.1)

    async def shelly(_request):
        amps = {"a": 6, "b": 40, "c": 6}
        powers = {f"{line}_act_power": each * 230 for line, each in amps.items()}
        return web.json_response(powers | {f"{line}_current": each for line, each in amps.items()})

    street = rolling(homes=1, devices=[BAY])
    (name,) = street.ids
    circuits = [{"name": BOARD, "limit_amps": 20, "other_amps": 0}, {"name": "shed", "limit_amps": 16}]
    supply = {"limit_amps": 32, "phases": 3, "meter_reader": name, "circuits": circuits}
    street.files[name]["community"]["supply"] = supply
    street.files[name]["home"]["circuit"] = "shed"
    street.files[name]["meters"] = [{"measures": "main", "kind": "shelly", "url": await serve(shelly)}]
    (agent,) = await street.start_all()
    home = agent.extension(HomeDriver)
    await call(agent, "/api/wishes", {"wish": "charge", "energy_kwh": 7, "ready_by": "21:00"})
    await until(lambda: home.view().devices[0].held_by and home.view().limit.state == "broken")

    limit = (await call(agent, "/status"))[1]["limit"]
    assert limit["fuses"][1] == {
        "circuit": "main",
        "line": "L2",
        "limit_amps": 32,
        "amps": 40,
        "guarded": True,
    }
    assert "main L2" in limit["words"]
    metrics = (await call(agent, "/metrics"))[1]
    assert 'peakshift_fuse_amps{circuit="main",line="L2"} 40.0' in metrics
    assert 'peakshift_fuse_guarded{circuit="shed",line="L1"} 0.0' in metrics
    assert 'device_off_plan{device="bay",fuse="main L2",kind="ev",reason="street_limit"} 1.0' in metrics
    topics = Topics(name, "peakshift", "homeassistant")
    messages = state_messages(home.view(), None, topics)
    assert json.loads(messages[topics.state(None)])["fullest_fuse"] == 125
    assert json.loads(messages[topics.attributes(None, "fullest_fuse")])["fuses"][1] == limit["fuses"][1]

    async with open_page(f"http://{agent.api_address}/", viewport=PHONE) as page:
        await sign_in(page, agent.token)
        await page.get_by_text("Held back by the fuse main L2.").wait_for()
        for path in ("", "street"):
            await page.goto(f"http://{agent.api_address}/{path}")
            await page.get_by_text("Limit broken on main L2", exact=True).wait_for()
            rows = [
                " ".join(text.split()) for text in await page.locator(".fuses tbody tr").all_inner_texts()
            ]
            assert rows[0] == "main 32 A 6 A 40.0 A 6 A"
            assert rows[1].startswith(BOARD) and rows[2].startswith("shed 16 A, not guarded")
            assert await fits_the_screen(page)

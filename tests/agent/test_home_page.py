from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from peakshift_agent.daily import HomeDriver
from tests.helpers.browser import HOSTILE_NAMES, PHONE, fits_the_screen, open_page, sign_in, traces
from tests.helpers.rolling_harness import settled
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH
from tests.helpers.wishing import give_wish


@asynccontextmanager
async def behind_a_proxy(agent):
    async def forward(request):
        headers = {name: request.headers[name] for name in ["Authorization"] if name in request.headers}
        url = f"http://{agent.api_address}/{request.match_info['rest']}"
        async with aiohttp.request(request.method, url, headers=headers, data=await request.read()) as answer:
            kept = {
                k: v for k, v in answer.headers.items() if k in ("Content-Type", "Content-Security-Policy")
            }
            return web.Response(status=answer.status, body=await answer.read(), headers=kept)

    app = web.Application()
    app.router.add_route("*", "/homes/7/{rest:.*}", forward)
    async with TestServer(app) as server:
        yield str(server.make_url("/homes/7/"))


async def test_the_owner_moves_the_cars_deadline_by_keyboard_behind_a_proxy(rolling):
    street = rolling()
    agent, _ = await street.start_all()
    await settled(street)
    async with behind_a_proxy(agent) as url, open_page(url, expected=["401"]) as page:
        await sign_in(page, "wrong")
        await page.get_by_text("That is not this home's token.").wait_for()
        await sign_in(page, agent.token)
        await page.get_by_text("2 of 2 homes agreed on this plan. 1 of 1 neighbour connected.").wait_for()
        before = await traces(page, "plan")
        assert list(before) == ["other load", "car", "wash"]
        assert list(await traces(page, "prices")) == ["agreed price", "market price"]
        await page.get_by_text("It is not your supplier's bill.").wait_for()
        eleven_at_night = 12  # the chart begins at 17:00, in half-hours
        assert sum(before["car"][eleven_at_night:]) / 2 > 10

        await page.get_by_role("form", name="car").get_by_label("Needs, kWh").focus()
        await page.keyboard.press("Control+A")
        await page.keyboard.type("21")
        await page.keyboard.press("Tab")
        await page.keyboard.type("1100P")
        await page.keyboard.press("Enter")
        await page.get_by_text("Ready by 23:00 today").wait_for()
        await page.wait_for_function(
            f"() => plan.data[1].y.slice({eleven_at_night}, 28).every(kw => kw < 1e-6)"
        )
        after = await traces(page, "plan")
        assert sum(after["car"][:eleven_at_night]) / 2 == pytest.approx(21, abs=0.2)

        await page.get_by_role("button", name="Start now").click()
        await page.get_by_text("Running now", exact=True).wait_for()
        assert agent.extension(HomeDriver).view().devices[1].power_kw == WASH["power_kw"]
        await page.get_by_role("button", name="Opt out for today").click()
        await page.get_by_text("Opted out until 00:00 tomorrow.").wait_for()
        async with page.expect_download() as download:
            await page.get_by_role("button", name="Past bills").click()
        assert "2026-01-12" in (await (await download.value).path()).read_text("utf-8-sig")

        await page.reload()
        await page.get_by_role("button", name="Sign out").click()
        assert await page.evaluate("localStorage.length") == 0
        assert not await page.locator("#content").is_visible()


async def test_names_stay_text_and_a_shortfall_and_an_outage_show_on_a_phone(rolling):
    devices = [{**WASH, "name": name} for name in HOSTILE_NAMES[1:]]
    street = rolling(homes=1, devices=[{**CAR, "name": HOSTILE_NAMES[0], "energy_kwh": 200}, *devices])
    street.files[street.ids[0]]["home"]["id"] = HOSTILE_NAMES[0]
    (agent,) = await street.start_all()
    url = f"http://{agent.api_address}/"
    async with open_page(url, viewport=PHONE, color_scheme="dark", expected=["net::ERR_"]) as page:
        await sign_in(page, agent.token)
        await page.locator("#notices .bad", has_text=HOSTILE_NAMES[0]).first.wait_for()
        await traces(page, "plan")
        assert await page.locator("h1").inner_text() == HOSTILE_NAMES[0]
        assert (await page.locator("#plan .legendtext").all_text_contents())[1:5] == list(HOSTILE_NAMES)
        assert (await page.locator("#wishes h3").all_text_contents())[:4] == list(HOSTILE_NAMES)
        assert await fits_the_screen(page)
        await street.stop(street.ids[0])
        await page.get_by_text("may be out of date").wait_for()


async def test_the_page_tells_what_runs_now_and_what_the_stores_hold(rolling, set_clock):
    set_clock("2026-01-12T23:25")
    street = rolling(homes=1, devices=[BATTERY, ROOM, WASH])
    (agent,) = await street.start_all()
    await settled(street)
    give_wish(agent.extension(HomeDriver), {"wish": "start"})
    await settled(street)
    async with open_page(f"http://{agent.api_address}/") as page:
        await sign_in(page, agent.token)
        await page.locator("#runs li", has_text="wash").get_by_text("Now until 00:55 tomorrow").wait_for()
        view = agent.extension(HomeDriver).view()
        battery, room, _ = view.devices
        power_kw = abs(0.6 + sum(device.power_kw for device in view.devices))
        assert float(await page.locator("#power").inner_text()) == pytest.approx(power_kw, abs=0.06)
        for device, unit in ((battery, "kWh"), (room, "°C")):
            words = await page.get_by_role("region", name=device.name, exact=True).inner_text()
            assert f"{device.level[view.slot_now - 1]:.1f}\N{NO-BREAK SPACE}{unit}" in words


async def test_nothing_runs_now_on_a_fixed_horizon_that_is_over(rolling, set_clock):
    set_clock("2026-03-01T12:00")
    stay = {"arrive": "2026-01-12T12:00+01:00", "depart": "2026-01-12T13:00+01:00", "energy_kwh": 7.4}
    street = rolling(homes=1, devices=[CAR | stay, BATTERY], start="2026-01-12T00:00+01:00")
    (agent,) = await street.start_all()
    await settled(street)
    async with open_page(f"http://{agent.api_address}/") as page:
        await sign_in(page, agent.token)
        await page.get_by_text("12:00 Mon 12 Jan until 13:00").wait_for()
        await page.get_by_role("region", name="battery").get_by_text("Not being switched").wait_for()


async def test_another_site_cannot_post(rolling):
    """A browser adds no token by itself, and sends one across sites only if a preflight allows it."""
    street = rolling(homes=1)
    (agent,) = await street.start_all()
    url, foreign = f"http://{agent.api_address}/api/wishes", {"Origin": "http://elsewhere.test"}
    for method in ("OPTIONS", "POST"):
        async with aiohttp.request(method, url, headers=foreign, data='{"wish": "opt_out"}') as response:
            assert response.status == 401
            assert "Access-Control-Allow-Origin" not in response.headers
    assert agent.extension(HomeDriver).view().opted_out_until is None

"""From the owner's page to a driver's phone, in real Chromium and through a proxy with a path prefix."""

from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web

from peakshift_agent.drivers.desk import DriverDesk
from tests.helpers.browser import PHONE, fits_the_screen, open_page, sign_in
from tests.helpers.garage_drivers import ODD_NAME
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import until

SMALL_PHONE = {"width": 360, "height": 640}


@asynccontextmanager
async def proxy_to(agent, port, seen):
    async def relay(request):
        seen.append(str(request.url))
        url = f"http://{agent.api_address}/{request.match_info['path']}"
        headers = {"Authorization": request.headers.get("Authorization", "")}
        async with aiohttp.request(request.method, url, headers=headers, data=await request.read()) as got:
            kept = {
                key: got.headers[key]
                for key in got.headers
                if key in ("Content-Type", "Content-Security-Policy")
            }
            return web.Response(body=await got.read(), status=got.status, headers=kept)

    app = web.Application()
    app.router.add_route("*", "/cars/{path:.*}", relay)
    await (runner := web.AppRunner(app, shutdown_timeout=0.1)).setup()
    await web.TCPSite(runner, "127.0.0.1", port, reuse_address=True).start()
    try:
        yield f"http://127.0.0.1:{port}/cars/"
    finally:
        await runner.cleanup()


async def test_a_driver_gets_a_card_and_a_link_and_gives_her_departure_in_one_tap(bays):
    await bays.start()
    await settled(bays.street)
    for bay in (1, 2, 3):
        await bays.status(bay, "Available")
    await bays.authorise("<i>new</i>")
    seen = []

    def car():
        return bays.home.view().devices[1]

    async with (
        proxy_to(bays.agent, bays.street.free_port(), seen) as url,
        open_page(url, viewport=PHONE, expected=("401",)) as page,
    ):

        async def tap(name):
            await page.get_by_role("button", name=name, exact=True).click()

        await sign_in(page, bays.agent.token)
        await page.get_by_label("Driver of <I>NEW</I>").select_option(ODD_NAME)
        await tap("Give")
        await page.get_by_role("button", name="Take back <I>NEW</I>").wait_for()
        await bays.status(3, "Preparing")
        await bays.begin(3, "unknown")
        await tap("bay-3")
        await page.get_by_role("region", name="bay-3", exact=True).get_by_text("Card refused").wait_for()
        await tap("bay-3")
        number = (await bays.begin(2, "<i>new</i>", 1000))["transactionId"]
        await bays.status(2, "Charging")
        await bays.sample(2, number, 5200, watts=11000)
        await page.locator("#bays tr", has_text="Charging at 11.0").filter(has_text=ODD_NAME).wait_for()
        await page.get_by_role("heading", name="Your garage", exact=True).wait_for()
        await tap("bay-2")
        card = page.get_by_role("region", name="bay-2", exact=True)
        assert await card.get_by_label("Needs").input_value() == ""
        await card.get_by_label("Ready by").fill("09:00")
        await card.get_by_role("button", name="Set", exact=True).click()
        await until(lambda: car().ready_by.hour == 9 and car().until_full and not car().departure_guessed)
        await tap("Charge now")
        await until(lambda: bays.agent.extension(DriverDesk).views.for_owner().bays[1].at_once)
        assert await fits_the_screen(page)
        await tap(f"Make a link for {ODD_NAME}")
        await tap("Make")
        link = await page.locator(".slip code").inner_text()
        await page.emulate_media(media="print")
        assert await page.locator(".slip svg").is_visible() and not await page.locator("#name").is_visible()
        await page.emulate_media(media="screen")

        await page.set_viewport_size(SMALL_PHONE)
        await page.goto(link)
        await page.get_by_text("Charging at 11.0").wait_for()
        assert await page.locator("#name").inner_text() == ODD_NAME
        assert await page.locator("#energy").inner_text() == "4.2\xa0kWh"
        assert await page.locator("#cost").inner_text() == f"{4.2 * 1.9:.2f}\xa0NOK"
        await tap("07:00 tomorrow")
        await until(lambda: car().ready_by.hour == 7)
        await bays.status(2, "SuspendedEVSE")
        await page.locator("#remark", has_text="You leave at 07:00 tomorrow.").wait_for()
        assert await page.evaluate("document.documentElement.scrollHeight <= innerHeight")
        assert await fits_the_screen(page)
        cheapest = await page.locator("#ready").inner_text()
        await tap("I need it now")
        await until(lambda: car().power_kw > 10)
        await page.get_by_text("whatever the price").wait_for()
        assert await page.locator("#ready").inner_text() < cheapest

        await bays.link(ODD_NAME)
        await page.reload()
        await page.get_by_text("does not work any more").wait_for()
    assert not any(link.partition("#")[2] in each for each in seen)

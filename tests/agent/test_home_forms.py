"""A household describes and steers its home in real Chromium, and never touches a file."""

import re

import pytest

from peakshift_agent.daily import HomeDriver
from tests.helpers.browser import HOSTILE_NAMES, PHONE, fits_the_screen, open_page, sign_in, traces
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import BATTERY, CAR, ROOM


def tables(agent):
    return {table["name"]: table for table in agent.config.home_table.raw.get("devices", [])}


async def press(scope, name):
    await scope.get_by_role("button", name=name, exact=True).click()


async def submit(page, name):
    await press(page.locator("dialog"), name)
    await page.locator("dialog").wait_for(state="hidden")


async def test_from_an_empty_home_to_a_planned_car_on_a_phone(rolling):
    street = rolling(homes=1)
    street.files[street.ids[0]]["home"] = {"id": "Flat 1"}
    street.files[street.ids[0]]["mqtt"] = {"broker": f"127.0.0.1:{street.free_port()}"}
    street.set_all("api", listen=street.free_port())
    (agent,) = await street.start_all()
    text = agent.config.path.read_text()
    name = HOSTILE_NAMES[0]
    url = f"http://{agent.api_address}/"
    async with open_page(url, viewport=PHONE, expected=["400", "net::ERR_"]) as page:
        await sign_in(page, agent.token)
        await press(page, "Car")
        dialog = page.locator("dialog")
        await dialog.get_by_label("Name").fill(name)
        await dialog.get_by_label("Charger's power").fill("3.7")
        await dialog.get_by_label("Usually needs").fill("14")
        await dialog.get_by_label("Sat", exact=True).uncheck()
        await press(dialog, "Add")
        await dialog.get_by_text("“Charger's power” is 3.7, but a charger gives at least 6 A").wait_for()
        assert await fits_the_screen(page) and not tables(agent)
        await dialog.get_by_label("Charging on").select_option(label="one phase")
        await submit(page, "Add")

        await page.locator("#runs li", has_text=name).first.get_by_text("tomorrow").wait_for()
        assert (await page.locator("#topics code").first.text_content()).startswith("peakshift/flat_1--")
        await street.stop(street.ids[0])
        agent = await street.start(street.ids[0])
        home = agent.extension(HomeDriver)
        await until(lambda: not home.view().replanning)
        (car,) = home.view().devices
        assert sum(car.plan_kwh[50:60]) == pytest.approx(14, abs=0.01)  # the cheap hours, from 01:00
        assert tables(agent)[name]["days"] == ["mon", "tue", "wed", "thu", "fri", "sun"]
        await page.get_by_role("region", name=name).get_by_text(car.words).wait_for()
        assert sum((await traces(page, "plan")).popitem()[1]) / 2 >= 13.99
        assert await fits_the_screen(page)

        await press(page, f"Settings of {name}")
        await press(dialog, "Remove")
        assert tables(agent)
        await submit(page, "Yes, remove")
        await page.get_by_text("What should Peakshift plan for you?").wait_for()
    assert agent.config.path.read_text() == text


async def test_a_charger_is_given_its_circuit_and_lines(rolling):
    supply = {"limit_amps": 63, "phases": 3, "circuits": [{"name": "garage", "limit_amps": 32}]}
    (agent,) = await rolling(homes=1, devices=[CAR | {"lines": ["L1"]}], supply=supply).start_all()
    async with open_page(f"http://{agent.api_address}/", viewport=PHONE) as page:
        await sign_in(page, agent.token)
        await press(page, f"Settings of {CAR['name']}")
        dialog = page.locator("dialog")
        assert await dialog.get_by_label("Lines").input_value() == "L1"
        await dialog.get_by_label("Circuit").select_option(label="garage")
        await dialog.get_by_label("Lines").select_option(label="L2, L3, L1")
        assert await fits_the_screen(page)
        await submit(page, "Save")
    placement = agent.config.home_config.pattern.devices[0].placement
    assert (placement.circuit, placement.lines) == ("garage", ("L2", "L3", "L1"))


@pytest.mark.long
async def test_every_form_and_field_is_one_that_the_agent_takes(rolling):
    street = rolling(homes=1, devices=[ROOM | {"min_c": [17] * 12 + [19] * 36}])
    weather = {"source": "open-meteo", "latitude": 1, "longitude": 2}
    street.files[street.ids[0]]["home"]["weather"] = weather | {
        "url": f"http://127.0.0.1:{street.free_port()}"
    }
    (agent,) = await street.start_all()
    entries = {
        "Car": {"Car's battery": 60, "Charge it to": 90, "Charge at once to": 30, "Or charge at once": 2},
        "Solar panels": {"A usual day": 14, "Most that you may export": 6},
        "Battery": {"Wear per kWh": 0.02, "Efficiency": 90, "Usual charge": 2},
        "Heat pump": {"Heat loss": 120, "Least power": 0.5, "Shortest run": 30},
        "Water heater": {"Tank": 300, "Once a week": 62},
        "Appliance": {"A run takes": 45},
        "Weather forecast": {"Longitude": -3.5, "Solar panels' rating": 6.4},
    }
    async with open_page(f"http://{agent.api_address}/") as page:
        await sign_in(page, agent.token)
        dialog = page.locator("dialog")
        for title, values in entries.items():
            await press(page, "Add a device")
            await press(dialog, title)
            await dialog.evaluate("node => node.querySelector('details')?.setAttribute('open', '')")
            for label, value in values.items():
                await dialog.get_by_label(label).first.fill(str(value))
            for tick in await dialog.get_by_label(re.compile("Never|The inverter")).all():
                await tick.check()
            await submit(page, "Save" if title in ("Solar panels", "Weather forecast") else "Add")
        await press(page, "Settings of room")
        await dialog.get_by_label("Rooms at most").fill("23")
        await submit(page, "Save")
        found = tables(agent)
        assert found["room"] == ROOM | {"min_c": [17] * 12 + [19] * 36, "max_c": 23}
        assert (found["battery"]["efficiency"], found["battery"]["never_feed_car"]) == (0.9, True)
        assert (found["heat pump"]["loss_kw_per_c"], found["car"]["min_percent"]) == (0.12, 30)
        home_config = agent.config.home_config
        assert (home_config.weather.longitude, home_config.weather.planes[0].peak_kw) == (-3.5, 6.4)
        assert home_config.pattern.can_curtail
        assert home_config.pv_month == agent.extension(HomeDriver).view().now.month
        tank = found["hot water"]
        assert (tank["capacity_kwh_per_c"], tank["draw_kwh"] * 48) == pytest.approx((0.349, 6), 1e-3)
        await page.get_by_text("14.0\N{NO-BREAK SPACE}kWh tomorrow").wait_for()
        assert min((await traces(page, "plan"))["solar"]) == pytest.approx(-14 * 3.1416 / 18, 0.02)


@pytest.mark.long
async def test_reserve_comfort_boost_and_away_and_a_file_that_overrules(rolling):
    street = rolling(homes=1, devices=[BATTERY, ROOM, CAR])
    (agent,) = await street.start_all()

    def device(index):
        return agent.extension(HomeDriver).view().devices[index]

    async with open_page(f"http://{agent.api_address}/", expected=["400"]) as page:
        await sign_in(page, agent.token)
        battery, room = (page.get_by_role("region", name=name, exact=True) for name in ("battery", "room"))
        await battery.get_by_label("Keep in reserve").fill("40")
        await press(battery, "Set")
        await until(lambda: device(0).reserve_percent == 40)
        await press(battery, "Usual reserve")
        await until(lambda: device(0).reserve_percent == 0)
        await room.get_by_label("At least").fill("23")
        await press(room, "Set")
        await room.locator(".answer.bad", has_text="“At").wait_for()
        await room.get_by_label("At least").fill("20")
        await press(room, "Set")
        await until(lambda: (device(1).min_c, device(1).max_c) == (20, 22))
        await press(room, "Boost for 2 hours")
        await press(room, "End boost (on until 21:10)")
        await until(lambda: device(1).boost_until is None)
        await press(page.get_by_role("region", name="The whole home"), "Set")
        await page.get_by_text("Away until 00:00 Thu 15 Jan").wait_for()
        await press(page, "We are back")
        await until(lambda: device(1).away_until is None)

        await press(page, "Settings of car")
        await page.get_by_label("Charger's power").fill("3.7")
        await submit(page, "Save")
        street.files[street.ids[0]]["home"]["devices"] = [BATTERY, ROOM, CAR | {"max_kw": 11}]
        street.write(street.ids[0])
        await press(page, "Understood")
        await page.get_by_text("was edited after you changed").wait_for(state="hidden")
        assert tables(agent)["car"]["max_kw"] == 11

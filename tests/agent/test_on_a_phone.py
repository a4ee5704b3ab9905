"""What a thumb does to the pages, in real Chromium at a phone's width. The steps share a browser."""

import asyncio
import errno
from types import SimpleNamespace

import pytest

from tests.helpers.browser import PHONE, fits_the_screen, open_page, sign_in
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH


class Phone(SimpleNamespace):
    def card(self, name):
        return self.page.get_by_role("region", name=name, exact=True)

    def device(self, name):
        return next((each for each in self.agent.home.view().devices if each.name == name), None)

    def table(self, name):
        return next(each for each in self.agent.config.home_table.raw["devices"] if each["name"] == name)

    async def tap(self, scope, name):
        await scope.get_by_role("button", name=name, exact=True).click()

    async def type(self, scope, label, text):
        field = scope.get_by_label(label).first
        await field.fill("")
        await field.press_sequentially(text)

    async def save(self, refusal=None):
        await self.dialog.locator("button.primary").click()
        if refusal:
            await self.dialog.locator(".answer", has_text=refusal).wait_for()
        else:
            await self.dialog.wait_for(state="hidden")


async def a_decimal_comma_is_a_decimal_mark(phone):
    await phone.tap(phone.page, "Settings of battery")
    await phone.type(phone.dialog, "Usable size", "13,5,")
    await phone.save("“Usable size” is not a number")
    await phone.type(phone.dialog, "Usable size", "13,5")
    await phone.save()
    assert phone.table("battery")["capacity_kwh"] == 13.5
    await phone.type(phone.card("car"), "Needs", "20,5")
    await phone.tap(phone.card("car"), "Set")
    await until(lambda: phone.device("car").energy_kwh == 20.5)
    await phone.card("car").get_by_text("Done.").wait_for()
    assert phone.device("car").power_kw == 0


async def slips_of_the_unit_are_refused_in_the_forms_own_words(phone):
    page, dialog = phone.page, phone.dialog
    before = phone.agent.config
    for form, label, text, refusal in (
        (
            "Solar panels",
            "A usual day",
            "7400",
            "is 7400 kWh, which is unlikely. Write 7.4 if that was in Wh",
        ),
        ("Appliance", "Average power", "800", "Write 0.8 if that was in watts"),
        ("Battery", "Usable size", "13500", "Write 13.5 if that was in Wh"),
        (
            "Battery",
            "Efficiency",
            "0.95",
            "“Efficiency each way” is 0.95 %, which is unlikely. Give 50 to 100 %.",
        ),
        ("Car", "Usually needs", "20000", "Write 20 if that was in Wh"),
        ("Water heater", "Tank", "1,500", "could mean two things. Write 1500, or 1.5."),
        ("Water heater", "Hot water used", "150", "is more than the 48 kWh that it can heat in a day"),
        ("Heat pump", "Heat loss", "0,15", "is 0.15 W per °C, which is unlikely. Give 2 to"),
        ("Water heater", "Tank", "0", "“Tank” cannot be 0 litres."),
    ):
        await phone.tap(page, "Add a device")
        await phone.tap(dialog, form)
        await dialog.locator("summary").click()
        await phone.type(dialog, label, text)
        await phone.save(refusal)
        await page.keyboard.press("Escape")
    await phone.type(phone.card("car"), "Needs", "20000")
    await phone.tap(phone.card("car"), "Set")
    await phone.card("car").get_by_text("“Needs” is 20000 kWh, which is unlikely").wait_for()
    await phone.type(phone.card("car"), "Needs", "12 kWh")
    await phone.tap(phone.card("car"), "Charge now")
    await phone.card("car").get_by_text("“Needs” is not a number").wait_for()
    assert phone.agent.config is before and phone.device("car").energy_kwh == 20.5

    await phone.tap(page, "Settings of wash")
    await phone.type(dialog, "Average power", "30")
    await phone.save("tick “Its unusual values are meant”")
    await dialog.locator("summary").click()
    await dialog.get_by_label("Its unusual values are meant").check()
    await phone.save()
    assert phone.table("wash")["power_kw"] == 30


async def a_skip_names_its_run_and_can_be_undone(phone):
    wash = phone.card("wash")
    await wash.get_by_role("button", name="Skip once: the run for 07:00 tomorrow").dblclick()
    await wash.get_by_text("The run for 07:00 tomorrow is skipped.").wait_for()
    assert await wash.get_by_role("button", name="Skipped:").is_disabled()
    assert [each.day for each in phone.device("wash").skipped] == [13]
    await phone.tap(wash, "Undo the skip")
    await until(lambda: phone.device("wash").ready_by.day == 13)


async def a_deadline_that_cannot_be_met_is_a_shortfall_that_stays_in_sight(phone):
    wash = phone.card("wash")
    await wash.get_by_label("Ready by").fill("20:00")
    await phone.tap(wash, "Set")
    await wash.get_by_text("will not be done by 20:00 on Monday: there is too little time").wait_for()
    await wash.get_by_text("Running now", exact=True).wait_for()
    assert "Done." not in await wash.inner_text()
    assert await wash.get_by_role("button", name="Skip once: the run for 07:00 tomorrow").is_enabled()
    await phone.page.get_by_role("button", name="Sign out").scroll_into_view_if_needed()
    box = await phone.page.locator("#notices .bad").first.bounding_box()
    assert await phone.page.evaluate("scrollY") > PHONE["height"] and 0 <= box["y"] < 50


async def the_usual_minimum_returns_and_an_overridden_setting_says_so(phone):
    room, whole = phone.card("room"), phone.card("The whole home")
    await phone.tap(whole, "Set")
    await room.get_by_text("While you are away it may fall to 10 °C").wait_for()
    await phone.type(room, "At most", "23")
    await phone.tap(room, "Set")
    await room.get_by_text("at most 23 °C, as you asked").wait_for()
    await phone.tap(whole, "We are back")
    await until(lambda: phone.device("room").away_until is None)
    assert (phone.device("room").min_c, phone.device("room").max_c) == (19, 23)
    await phone.tap(phone.page, "Settings of room")
    await phone.dialog.get_by_text("at most 23 °C, as you asked").wait_for()
    await phone.page.keyboard.press("Escape")


async def charge_now_holds_a_battery_for_two_hours(phone):
    await phone.tap(phone.card("battery"), "Charge now")
    await phone.card("battery").get_by_text("Done.").wait_for()
    level = phone.device("battery").level
    assert level[42] > level[38] + 5 and level[-1] == pytest.approx(5, abs=0.01)


async def a_device_of_the_file_can_be_brought_back(phone):
    await phone.tap(phone.page, "Settings of car")
    await phone.tap(phone.dialog, "Remove")
    await phone.tap(phone.dialog, "Yes, remove")
    await phone.page.locator("#notices").get_by_text("'car' was removed or renamed").wait_for()
    await phone.tap(phone.page, "Bring back car")
    await phone.card("car").wait_for()
    assert phone.table("car") == CAR


async def a_wish_that_is_not_saved_says_so(phone):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as disk:
        disk.setattr(phone.agent.storage.store, "write", refuse)
        await phone.tap(phone.card("room"), "Usual band")
        await phone.card("room").get_by_text("Not saved (No space left on device)").wait_for()


async def a_wide_table_shows_that_it_scrolls(phone):
    await phone.page.get_by_text("Show as a table").click()
    region = phone.page.get_by_role("region", name="The plan in kW")
    assert await region.evaluate("node => node.scrollWidth > node.clientWidth") and await fits_the_screen(
        phone.page
    )
    shaded = await region.screenshot()
    await region.evaluate("node => (node.style.background = 'none')")
    assert shaded != await region.screenshot()


async def a_second_tab_counts_the_homes_and_is_signed_out_with_the_first(phone):
    page = phone.page
    tabs = [await page.context.new_page() for _ in range(2)]
    await asyncio.gather(tabs[0].goto(page.url), tabs[1].goto(f"{page.url}street"))
    await tabs[1].locator("#present-remark", has_text="nobody is missing").wait_for()
    await phone.street.stop(phone.street.ids[2])
    await tabs[1].locator("#present", has_text="2 of 3").wait_for()
    await tabs[0].locator("#content").wait_for()
    await phone.tap(page, "Sign out")
    for tab in tabs:
        await tab.locator("#sign-in").wait_for()
        assert not await tab.locator("#content").is_visible()
    wish = (
        "import('./static/session.js').then(s => s.ask('api/wishes', {wish: 'opt_out'})).catch(e => e.status)"
    )
    assert await tabs[0].evaluate(wish) == 401


STEPS = (
    a_decimal_comma_is_a_decimal_mark,
    slips_of_the_unit_are_refused_in_the_forms_own_words,
    a_skip_names_its_run_and_can_be_undone,
    a_deadline_that_cannot_be_met_is_a_shortfall_that_stays_in_sight,
    the_usual_minimum_returns_and_an_overridden_setting_says_so,
    charge_now_holds_a_battery_for_two_hours,
    a_device_of_the_file_can_be_brought_back,
    a_wish_that_is_not_saved_says_so,
    a_wide_table_shows_that_it_scrolls,
    a_second_tab_counts_the_homes_and_is_signed_out_with_the_first,
)


async def test_each_step_does_what_it_seems_to(rolling, monkeypatch):
    monkeypatch.setattr("peakshift_service.street.page.SAMPLE_S", 0.2)
    street = rolling(homes=3, devices=[CAR, WASH, BATTERY, ROOM], gap=0.01)
    agent, *_ = await street.start_all()
    await settled(street)
    async with open_page(f"http://{agent.api_address}/", viewport=PHONE, expected=["400", "507"]) as page:
        await sign_in(page, agent.token)
        phone = Phone(page=page, dialog=page.locator("dialog"), agent=agent, street=street)
        for step in STEPS:
            await step(phone)

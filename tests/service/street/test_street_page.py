"""The street's page as real members serve it."""

import asyncio
from types import SimpleNamespace

import pytest

from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.street.presence import Departures, Presence
from tests.helpers.browser import PHONE, fits_the_screen, open_page, sign_in, traces
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import fetch, get, until
from tests.helpers.tariffs import ELVIA_STEPS
from tests.helpers.virtual_days import CAR

CONTRACT = {
    "tariff": {"c": 0.3, "periods": [{"from": "01:00", "to": "06:00", "c": 0.1}]},
    "supply": {"limit_kw": 7, "peak_price": 0.01, "meter": "shared"},
}


@pytest.fixture(autouse=True)
def quick_diary(monkeypatch):
    monkeypatch.setattr("peakshift_service.street.page.SAMPLE_S", 0.02)


@pytest.mark.parametrize("mode", ["coordinator", "consensus", "gossip"])
async def test_every_member_shows_the_same_street_and_no_device(rolling, mode):
    street = rolling(mode, homes=3, devices=[CAR | {"name": "the red van"}], **CONTRACT)
    members = await street.start_all()
    await settled(street)
    assert (await fetch(f"http://{members[0].api_address}/community"))[0] == 401
    views = [await get(member, "/community") for member in members]
    for view in views:
        figures = view["street"]
        assert (figures["present"], figures["money"], figures["limit"]["state"]) == (3, "contract", "planned")
        assert figures["load_kw"] == views[0]["street"]["load_kw"]
        assert max(figures["load_kw"]) <= 7 == view["limit_kw"][0]
        assert max(view["before_kw"]) == pytest.approx(CAR["max_kw"] + 3 * 0.6)
        prices = [0.1 if 2 <= slot % 48 < 12 else 0.3 for slot in range(96)]
        assert figures["cost"] == pytest.approx(
            sum(price * kw / 2 for price, kw in zip(prices, figures["load_kw"], strict=True)), 1e-4
        )
        assert view["frames"][-1]["load_kw"]
        assert "van" not in str(view)


@pytest.mark.parametrize(
    ("mode", "homes", "links"),
    [("coordinator", 3, None), ("gossip", 3, None), ("consensus", 4, [(0, 1), (1, 2), (2, 3)])],
)
async def test_a_home_that_stops_is_missed_everywhere_before_any_replan(rolling, mode, homes, links):
    street = rolling(mode, homes=homes, devices=[], links=links)
    await street.start_all()
    await settled(street)

    async def all_count(present):
        async with asyncio.timeout(60):
            for member in street.nodes.values():
                while (await get(member, "/community"))["street"]["present"] != present:
                    await asyncio.sleep(0.02)

    await street.stop(street.ids[-1])
    await all_count(homes - 1)
    assert street.agents[0].machine.agreement.homes == homes
    await street.start(street.ids[-1])
    await all_count(homes)


def test_a_cut_link_makes_nobody_missing():
    agreement = SimpleNamespace(id="1", homes=3)
    ash, birch, cedar = (Presence(name, agreement, set("abc") - {name}) for name in "abc")
    assert ash.see("c") and cedar.hear(ash.departures) and cedar.homes == 2
    assert birch.hear(cedar.departures) and cedar.hear(birch.departures) and ash.hear(cedar.departures)
    assert (ash.homes, birch.homes, cedar.homes, ash.see("c")) == (3, 3, 3, False)
    assert not ash.hear(Departures("0", frozenset([1])))


async def test_a_home_alone_shows_no_total(rolling):
    street = rolling(homes=1)
    (agent,) = await street.start_all()
    await settled(street)
    view = await get(agent, "/community")
    assert (view["street"]["load_kw"], view["before_kw"], view["frames"]) == (None, None, [])
    assert "Only one home" in view["notices"][-1]


@pytest.mark.long
async def test_both_pages_follow_the_meter_from_unseen_to_guarded_to_broken(rolling):
    supply = CONTRACT["supply"] | {"meter_reader": "coordinator"}
    street = rolling("coordinator", homes=2, devices=[], **CONTRACT | {"supply": supply})
    agent, _, coordinator = await street.start_all()
    await settled(street)

    async def read_the_meter(power_kw):
        while True:
            assert (await call(coordinator, "/api/readings", {"name": "street_kw", "value": power_kw}))[
                0
            ] == 200
            await asyncio.sleep(1)

    async with open_page(f"http://{agent.api_address}/") as home:
        await sign_in(home, agent.token)
        await home.get_by_text("Limit kept by safe shares").wait_for()
        async with open_page(f"http://{coordinator.api_address}/", expected=["401"]) as whole:
            await sign_in(whole, coordinator.token)
            for power_kw, words in ((3.2, "Limit guarded"), (9.5, "Limit broken")):
                reading = asyncio.create_task(read_the_meter(power_kw))
                for page in (home, whole):
                    await page.get_by_text(words).wait_for()
                    await page.get_by_text(f"{power_kw} kW of 7.0 kW").wait_for()
                assert await whole.locator("#load-now-remark").inner_text() == "at the street's meter"
                reading.cancel()


async def test_a_home_shows_the_street_on_a_phone_with_its_past_after_a_restart(rolling, set_clock):
    street = rolling("coordinator", homes=3, devices=[], size=4, **CONTRACT)
    street.set_all("network", grace_s=0.2)
    agent, *_ = await street.start_all()
    await settled(street)
    await get(agent, "/community")
    set_clock("2026-01-12T19:29:59.7")
    stored = [
        street.nodes[name].config.state_dir / "store/street/2026-01-12.json"
        for name in (agent.id, COORDINATOR)
    ]
    await until(lambda: all(path.exists() for path in stored))
    await street.stop(agent.id)
    agent = await street.start(agent.id)
    await settled(street)
    async with open_page(f"http://{agent.api_address}/", viewport=PHONE) as page:
        await sign_in(page, agent.token)
        await page.get_by_text("Limit only planned for").wait_for()
        await page.get_by_role("link", name="The street").click()
        await page.get_by_text("1 missing, counted at the others' average").wait_for()
        await page.get_by_text("Limit only planned for").wait_for()
        await page.get_by_text("as agreed; there is no reading of the street's meter").wait_for()
        lines = await traces(page, "ahead")
        assert (max(lines["agreed"]), max(lines["limit"])) == pytest.approx((2.4, 7))
        assert await page.locator("#days td").all_inner_texts() == ["1", "2.4", "no", "0.36"]
        assert await page.locator("#cost").inner_text() == "0.38\N{NO-BREAK SPACE}NOK"
        assert not await page.locator("#gap-now").is_visible()
        assert await fits_the_screen(page)


@pytest.mark.long
async def test_the_page_shows_the_months_step_and_what_the_next_would_cost(rolling, set_clock):
    supply = {"limit_kw": 7, "peak_steps": ELVIA_STEPS, "peak_days": 3}
    street = rolling("consensus", homes=3, devices=[], **CONTRACT | {"supply": supply})
    agent, *_ = await street.start_all()
    await settled(street)
    await get(agent, "/community")
    set_clock("2026-01-12T19:29:59.7")
    await until((agent.config.state_dir / "store/street/2026-01-12.json").exists)
    async with open_page(f"http://{agent.api_address}/") as page:
        await sign_in(page, agent.token)
        await page.get_by_role("link", name="The street").click()
        await page.get_by_text("Limit only planned for").wait_for()
        await page.get_by_text("Peak step, from 0 kW").wait_for()
        assert "120.00" in await page.locator("#step").inner_text()
        remark = await page.locator("#step-remark").inner_text()
        assert all(part in remark for part in ("from 2 kW", "200.00", "80.00"))

"""Rolling agents and a coordinator on real sockets, with only the wall clock shifted."""

import asyncio
import csv
import io
from datetime import datetime, timedelta

import aiohttp
import numpy as np
import pytest
from aiohttp import web

from peakshift.home.records.day import LateCount
from peakshift.home.records.schedule import Span
from peakshift_agent.config import read_agent_config
from peakshift_agent.daily import HomeDriver
from peakshift_agent.state import HISTORY
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import fetch, get, process, until
from tests.helpers.virtual_days import BATTERY, CAR, OSLO, WASH, oslo
from tests.helpers.wishing import give_wish


def hourly(day, price, hours=24):
    first = datetime.fromisoformat(day).replace(tzinfo=OSLO)
    return "start,price\n" + "".join(f"{first + timedelta(hours=h)},{price(h)}\n" for h in range(hours))


@pytest.mark.parametrize("mode", ["coordinator", "consensus", "gossip"])
async def test_a_burst_of_wishes_moves_the_plan_once(rolling, mode):
    street = rolling(mode)
    agent, *_ = await street.start_all()
    await settled(street)
    told, changes, transmit = [], [], agent.transmit
    agent.transmit = lambda actions: (changes.append(actions), transmit(actions))
    agent.extension(HomeDriver).subscribe(lambda: told.append(agent.extension(HomeDriver).view().replanning))
    for energy_kwh in (22, 26, 30):
        give_wish(
            agent.extension(HomeDriver), {"wish": "charge", "energy_kwh": energy_kwh, "ready_by": "03:00"}
        )
    await settled(street)
    car = (await get(agent, "/api/view"))["devices"][0]
    assert (sum(car["plan_kwh"][:54]), car["ready_by"]) == (pytest.approx(30), "2026-01-13T03:00:00+01:00")
    assert len(changes) == 1
    await until(lambda: told[-1] is False)
    assert told[0] is True


async def test_the_street_rolls_over_midnight_and_exports_the_day(rolling, set_clock):
    set_clock("2026-03-28T23:59:57")
    street = rolling("coordinator", devices=[{**CAR, "name": "=1+1"}])
    agent, *_ = await street.start_all()
    await settled(street, lambda view: view.slot_starts[0].day == 28)
    set_clock("2026-03-29T00:00:01")
    view = await settled(street, lambda view: view.slot_starts[0].day == 29)
    assert len(view.slot_starts) == 46 + 48
    await until((agent.config.state_dir / "store/history" / "2026-03-28.json").exists)
    bills = list(csv.DictReader(io.StringIO((await call(agent, "/api/history/bills.csv"))[1])))
    assert [(row["date"][5:], row["final"]) for row in bills] == [
        ("03-28", "true"),
        ("03-29", "false"),
        ("03-30", "false"),
    ]
    assert float(bills[1]["bill"]) + float(bills[2]["bill"]) == pytest.approx(view.bill, abs=1e-3)
    (agent.config.state_dir / "store/history" / "2026-03-27.json").write_text('{"format": 1')
    plans = list(csv.DictReader(io.StringIO((await call(agent, "/api/history/plans.csv"))[1])))
    assert {row["device"] for row in plans} == {"", "'=1+1"}
    assert len(plans) == 2 * (1 + 46 + 48)  # nothing from before the home joined
    assert "2026-03-27.json" in str((await get(agent, "/status"))["warnings"])


async def test_a_late_count_corrects_a_day_on_disk(rolling, set_clock):
    set_clock("2026-03-27T23:59:57")
    street = rolling("coordinator", devices=[CAR])
    agent, *_ = await street.start_all()
    await settled(street, lambda view: view.slot_starts[0].day == 27)
    set_clock("2026-03-28T00:00:01")
    await until((agent.config.state_dir / "store/history" / "2026-03-27.json").exists)
    home, end_s = agent.extension(HomeDriver), oslo("2026-03-28T00:00")
    drawn = [Span(end_s - 900, end_s, 8)]
    home.core.household.state.late_counts.append(
        LateCount(device="car", first_s=end_s - 3600, last_s=end_s, drawn=drawn, unmeasured=[])
    )
    await call(agent, "/api/readings", {"name": "load_kw", "value": 1})
    await until(lambda: agent.storage.store.read(HISTORY, "2026-03-27").devices["car"] == [2])


async def test_wishes_readings_and_a_started_run_survive_a_restart(rolling):
    street = rolling(devices=(CAR, WASH, BATTERY))
    agent, _ = await street.start_all()
    await settled(street)
    await call(agent, "/api/wishes", {"wish": "charge", "energy_kwh": 12})
    await call(
        agent, "/api/readings", {"device": "battery", "name": "charge_kwh", "value": 9000, "unit": "Wh"}
    )
    status, answer = await call(agent, "/api/wishes", {"wish": "start"})
    assert (status, answer["devices"][1]["power_kw"]) == (200, 2)
    assert '"started":true' in (agent.config.state_dir / "store/household/current.json").read_text()
    await street.stop(agent.id)
    (agent.config.state_dir / "store/household/current.json").write_text("")
    await street.start(agent.id)
    view = await settled(street)
    assert view.devices[0].energy_kwh == pytest.approx(12, abs=0.1)
    assert view.runs[0].start.isoformat() == answer["runs"][0]["start"]
    assert view.devices[2].level[38] == pytest.approx(9, abs=1.1)  # 5 in the file, and 20 minutes at 3 kW
    assert view.readings[0].value == 9
    assert any("its copy is in use" in warning for warning in view.warnings)


async def test_mistakes_are_named_and_the_token_is_needed(rolling):
    street = rolling()
    agent, _ = await street.start_all()
    for route, body, named in [
        ("/api/wishes", b"{", "not valid JSON"),
        ("/api/wishes", {"wish": "charge", "device": "<b>"}, "'car'"),
        ("/api/readings", {"device": "car", "name": "needed_kwh", "value": "lots"}, "send a number"),
        ("/api/readings", {"device": "car", "name": "charge_percent", "value": 50}, "capacity_kwh"),
    ]:
        status, answer = await call(agent, route, body)
        assert status == 400 and named in answer["error"]
    status, view = await call(
        agent, "/api/readings", b'{"device": "car", "name": "needed_kwh", "value": NaN}'
    )
    assert (status, view["readings"][0]["stale"], view["devices"][0]["energy_kwh"]) == (200, True, 20)
    for route in ("/api/view", "/api/history/bills.csv"):
        assert (await fetch(f"http://{agent.api_address}{route}"))[0] == 401


async def test_an_agent_that_boots_in_1970_plans_after_the_jump(rolling, set_clock):
    set_clock("1970-01-02T00:00")
    street = rolling("coordinator")
    agent, *_ = await street.start_all()
    view = await get(agent, "/api/view")
    assert (view["clock_trusted"], view["basis"], view["devices"][0]["power_kw"]) == (False, "none", None)
    await until(lambda: "clock" in str(agent.status()["warnings"]))
    set_clock("2026-01-12T19:10")
    assert (await settled(street)).slot_now == 38
    await until(lambda: "clock" not in str(agent.status()["warnings"]))


@pytest.mark.parametrize(("mode", "links"), [("gossip", [(0, 1), (1, 2)]), ("coordinator", None)])
async def test_one_members_price_file_reaches_all(rolling, mode, links):
    street = rolling(
        mode, 3, links=links, prices={"source": "prices.csv", "estimate": 0.5}, tariff={"a": 0.01, "b": 1}
    )
    await street.start_all()
    assert all((await settled(street)).price_estimated)
    assert street.agents[0].terms.tariff.c.tolist() == [0.5] * 96
    street.path(street.ids[2]).with_name("prices.csv").write_text(
        hourly("2026-01-12", lambda hour: hour / 10 - 0.25)
    )
    view = await settled(street, lambda view: not view.price_estimated[0])
    assert view.price_estimated == [False] * 48 + [True] * 48
    for node in street.nodes.values():
        assert node.terms.tariff.c == pytest.approx(np.tile(np.repeat(np.arange(24) / 10 - 0.25, 2), 2))


async def test_prices_come_from_a_url_for_each_day_and_outlive_a_restart(rolling, serve):
    published = {"01-12": hourly("2026-01-12", lambda _: 900)}

    async def answer(request):
        text = published.get(request.match_info["name"])
        return web.Response(text=text, status=200 if text else 404)

    prices = {"source": await serve(answer) + "/{date:%m-%d}?key=secret", "estimate": 0.5, "scale": 0.001}
    street = rolling(homes=1, prices=prices, tariff={"a": 0.01, "b": 1, "c": 0.1})
    (agent,) = await street.start_all()
    view = await settled(street, lambda view: not view.price_estimated[0])
    assert (agent.terms.tariff.c, view.warnings) == (pytest.approx([1.0] * 96), [])
    await street.stop(agent.id)
    published.clear()
    agent = await street.start(agent.id)
    (warning,) = await until(lambda: agent.status()["warnings"])
    assert "404" in warning and "secret" not in warning
    assert agent.terms.tariff.c == pytest.approx([1.0] * 96)


async def test_a_changed_file_keeps_what_has_happened(rolling):
    street = rolling("coordinator")
    agent, *_ = await street.start_all()
    await settled(street)
    give_wish(agent.extension(HomeDriver), {"wish": "start"})
    street.files[agent.id]["home"]["devices"][0] = {**CAR, "energy_kwh": 9}
    street.set_all("community", slot_minutes=60, revision=1)
    for name in street.members:
        street.write(name)
    view = await settled(street, lambda view: view.slot_minutes == 60)
    assert (view.devices[0].energy_kwh, view.devices[1].power_kw) == (pytest.approx(9, abs=0.1), 2)


async def test_a_fixed_horizon_takes_wishes(make_street, set_clock):
    set_clock("2031-01-01T00:00")
    street = make_street(2, "consensus")
    grid = street.scenario.grid
    car = {**CAR, "arrive": grid.time_at(2), "depart": grid.time_at(20)}
    street.files[street.ids[0]]["home"]["devices"] = [car]
    agent, _ = await street.start_all()
    assert (await settled(street)).plan_kwh == pytest.approx(agent.machine.plan.net_kwh.tolist(), abs=1e-5)
    await call(
        agent, "/api/wishes", {"wish": "charge", "energy_kwh": 10, "ready_by": grid.time_at(6).isoformat()}
    )
    view = await settled(street)
    assert sum((await get(agent, "/plan"))["devices"][0]["plan_kwh"][:6]) == pytest.approx(10)
    assert view.bill == pytest.approx((await get(agent, "/bill"))["bill"], rel=1e-5)


async def test_a_killed_process_remembers_that_it_started_an_appliance(rolling):
    street = rolling(homes=1)
    name, port = street.ids[0], street.free_port()
    street.files[name] |= {"trust_clock": True, "api": {"listen": port}}
    path = street.write(name)
    token_file = read_agent_config(path).api.token_file
    starts = []
    for wish in ({"wish": "start"}, None):
        with process("agent", path):
            await until(token_file.exists)
            node = type(
                "Node", (), {"token": token_file.read_text().strip(), "api_address": f"127.0.0.1:{port}"}
            )
            while not (answer := await _reach(node, wish)):
                await asyncio.sleep(0.05)
        starts.append(next(run["start"] for run in answer[1]["runs"] if run["device"] == "wash"))
    assert starts[0] == starts[1]


async def _reach(node, wish):
    try:
        return await call(node, "/api/wishes" if wish else "/api/view", wish)
    except aiohttp.ClientConnectionError:
        return None

"""What is closed, bounded or refused under default settings."""

import asyncio
import errno
import json
from datetime import UTC, datetime, timedelta

import pytest

from peakshift.errors import InputError
from peakshift.home.config import HomeConfig
from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.config import read_agent_config
from peakshift_service.web import api
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import fetch
from tests.helpers.virtual_days import BATTERY, WASH


async def test_a_coordinator_needs_its_token_and_sees_no_plan(rolling):
    street = rolling("coordinator", homes=3, devices=[])
    *_, coordinator = await street.start_all()
    await settled(street)
    token = (coordinator.config.state_dir / "token").read_text().strip()
    for route in ("/status", "/metrics", "/community"):
        assert (await fetch(f"http://{coordinator.api_address}{route}"))[0] == 401
    assert (await fetch(f"http://{coordinator.api_address}/status", token))[0] == 200
    assert all(street.nodes[name].terms.rules.private for name in (*street.ids, COORDINATOR))


async def test_two_of_three_homes_that_only_reach_the_coordinator_still_plan_together(rolling):
    street = rolling("coordinator", homes=3, links=[])
    for name in (COORDINATOR, *street.ids[:2]):
        await street.start(name)
    assert (await settled(street)).homes == 2
    assert street.nodes[COORDINATOR].machine.agreement is None
    await street.start(street.ids[2])
    assert (await settled(street)).homes == 3


@pytest.mark.parametrize(
    ("community", "private"),
    [
        ({"size": 3}, True),
        ({"size": 2000}, True),
        ({"size": 2}, False),
        ({"size": 2001}, False),
        ({"size": 3, "private": False}, False),
        ({"size": 3, "start": "2026-01-12T00:00+01:00"}, False),
    ],
)
async def test_a_real_street_is_private_where_masks_can_help(rolling, community, private):
    street = rolling(devices=[], **community)
    assert read_agent_config(street.write(street.ids[0])).community.rules.private is private


@pytest.mark.parametrize("has_token", [True, False])
async def test_stalled_posts_keep_no_reading_out(rolling, monkeypatch, has_token):
    monkeypatch.setattr(api, "_LINGER_S", 0.1)
    street = rolling(homes=1, devices=[])
    (agent,) = await street.start_all()
    head = "POST /api/readings HTTP/1.1\r\nHost: home\r\nContent-Length: 99\r\nAuthorization: Bearer "

    async def stall():
        reader, writer = await asyncio.open_connection(agent.api_address.host, agent.api_address.port)
        writer.write(f"{head}{agent.token if has_token else 'none'}\r\n\r\n{{".encode())
        return reader, writer

    monkeypatch.setattr(api, "BODY_S", 600)  # the reading must not have to wait for that
    stalled = [await stall() for _ in range(140)]
    assert (await call(agent, "/api/readings", {"name": "load_kw", "value": 1}))[0] == 200
    monkeypatch.setattr(api, "BODY_S", 0.05)
    stalled.append(await stall())
    assert (await stalled[-1][0].read()).split()[1] == (b"408" if has_token else b"401")
    for _, writer in stalled:
        writer.close()


@pytest.mark.parametrize("minutes", [15, 60])
async def test_the_longest_forecast_is_taken_as_an_integration_sends_it(rolling, minutes):
    street = rolling(homes=1, devices=[])
    (agent,) = await street.start_all()
    more = {"condition": "partlycloudy", "wind_bearing": 212.5, "wind_speed": 14.4, "precipitation": 0.1}
    times = [datetime(2026, 1, 12, tzinfo=UTC) + timedelta(minutes=minutes * row) for row in range(2000)]
    rows = [{"datetime": time.isoformat(), "temperature": 3.5, **more} for time in times]
    body = json.dumps({"name": "outdoor_forecast", "value": rows}, indent=4).encode()
    assert (await call(agent, "/api/readings", body))[0] == 200
    assert set(agent.home.core.household.state.usage.forecast_outdoor_c.values()) == {3.5}


async def test_a_wish_that_cannot_be_saved_is_not_acknowledged(rolling, monkeypatch):
    street = rolling(homes=1)
    (agent,) = await street.start_all()
    await settled(street)

    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as disk:
        disk.setattr(agent.storage.store, "write", refuse)
        status, answer = await call(agent, "/api/wishes", {"wish": "opt_out"})
    assert status == 507 and "not saved (Read-only file system)" in answer["error"]
    assert (await call(agent, "/api/wishes", {"wish": "opt_out"}))[0] == 200
    await street.stop(agent.id)
    assert (await street.start(agent.id)).home.view().opted_out_until


async def test_an_unlikely_value_is_refused_unless_the_agent_already_ran_on_it(rolling, monkeypatch):
    big = BATTERY | {"capacity_kwh": 400}
    street = rolling(homes=1, devices=[big])
    (name,) = street.ids
    with pytest.raises(InputError, match="device 'battery': capacity_kwh: is 400 kWh"):
        read_agent_config(street.write(name))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(HomeConfig, "unlikely_values", lambda *_: [])
        agent = await street.start(name)
        oven = {"change": "add", "device": "oven", "fields": WASH | {"name": "oven", "power_kw": 40}}
        assert (await call(agent, "/api/home/changes", oven))[0] == 200
        await street.stop(name)
    agent = await street.start(name)
    assert [device.name for device in agent.home.view().devices] == ["battery", "oven"]
    assert sum("large = true" in warning for warning in agent.home.view().warnings) == 2
    for fields, status in (({"minutes": 60}, 200), ({"power_kw": 800}, 400), ({"large": True}, 200)):
        change = {"change": "edit", "device": "oven", "fields": fields}
        assert (await call(agent, "/api/home/changes", change))[0] == status
    street.files[name]["home"]["devices"] = [big | {"capacity_kwh": 13500}]
    with pytest.raises(InputError, match=r"write 13\.5"):
        read_agent_config(street.write(name))

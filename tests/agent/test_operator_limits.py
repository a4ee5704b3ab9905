"""An operator's limit at real members: its routes, who hears of it, and what a restart keeps."""

import aiohttp
import pytest

from peakshift.negotiation.machine import COORDINATOR
from tests.helpers.rolling_harness import call, settled
from tests.helpers.virtual_days import CAR

NIGHT = {"limit_kw": 4.2, "from": "2026-01-13T01:00+01:00", "until": "2026-01-13T06:00+01:00"}
CHEAP_SLOTS = slice(50, 60)
TARIFF = {"c": 0.3, "periods": [{"from": "01:00", "to": "06:00", "c": 0.1}]}


def street_read_by(rolling, reader):
    street = rolling("coordinator", devices=[CAR | {"energy_kwh": 35}], tariff=TARIFF)
    reader = COORDINATOR if reader == "coordinator" else street.ids[1]
    street.set_all("community", supply={"limit_kw": 30, "meter_reader": reader or "coordinator"})
    street.files[COORDINATOR]["api"]["token_file"] = "token"
    return street, reader


def night_kw(view):
    return 2 * max(view.devices[0].plan_kwh[CHEAP_SLOTS])


@pytest.mark.parametrize(
    ("reader", "devices_only", "car_kw"), [("home", True, 4.2), ("coordinator", False, 3.0)]
)
async def test_all_members_plan_for_it_until_it_is_lifted_and_a_restart_keeps_it(
    rolling, reader, devices_only, car_kw
):
    street, reader = street_read_by(rolling, reader)
    await street.start_all()
    assert night_kw(await settled(street)) > 6

    def is_limited(view):
        return not view.devices or night_kw(view) <= car_kw + 1e-6

    status, answer = await call(street.nodes[reader], "/api/limits", NIGHT | {"devices_only": devices_only})
    assert (status, answer["limits"][0]["until"]) == (200, "2026-01-13T06:00:00+01:00")
    await call(street.nodes[reader], "/api/limits", {"limit_kw": 100, "until": NIGHT["until"]})
    view = await settled(street, is_limited)
    assert night_kw(view) > car_kw - 1.5 and sum(view.devices[0].plan_kwh[:62]) == pytest.approx(35, abs=0.01)
    assert max(view.street_limit_kw) == 30

    for name in list(street.nodes):
        await street.stop(name)
    await street.start(reader)
    _, answer = await call(street.nodes[reader], "/api/limits")
    assert [(each["limit_kw"], each["kept"]) for each in answer["limits"]] == [(100, None), (4.2, None)]
    for name in street.files.keys() - {reader}:
        await street.start(name)
    await settled(street, is_limited)

    node = street.nodes[reader]
    headers = {"Authorization": f"Bearer {node.token}"}
    async with aiohttp.request(
        "delete", f"http://{node.api_address}/api/limits", headers=headers
    ) as response:
        assert response.status == 200
    await settled(street, lambda view: not view.devices or night_kw(view) > 6)


async def test_a_limit_that_cannot_be_meant_or_kept_is_refused(rolling):
    street, reader = street_read_by(rolling, "home")
    await street.start_all()
    for name, body, said in [
        (street.ids[0], NIGHT, f"send it to home '{reader}'"),
        (reader, NIGHT | {"limit_kw": 4200}, "write it in kW"),
        (reader, NIGHT | {"limit_kw": -1}, "limit_kw"),
        (reader, {"limit_kw": 4.2}, "until: is missing"),
        (reader, {"limit_kw": 4.2, "until": "2026-01-12T19:00+01:00"}, "has passed"),
        (reader, NIGHT | {"until": "2026-01-13T00:30+01:00"}, "is not after from"),
        (reader, NIGHT | {"until": "2027-01-13T06:00+01:00"}, "31 days"),
        (reader, NIGHT | {"device_only": True}, "devices_only"),
    ]:
        status, answer = await call(street.nodes[name], "/api/limits", body)
        assert status == 400 and said in str(answer), body
    assert await call(street.nodes[reader], "/api/limits") == (200, {"limits": []})

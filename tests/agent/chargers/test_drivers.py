"""Drivers, their cards and links, and their sessions, on a real agent."""

import asyncio
import csv
import errno
import io
import json
import logging
import shutil
import threading

import aiohttp
import openapi_spec_validator
import pytest

from peakshift.errors import InputError
from peakshift_agent.chargers.server import ChargerServer
from peakshift_agent.config import read_agent_config
from peakshift_agent.drivers.desk import DriverDesk
from peakshift_agent.drivers.register import MOST_REFUSED
from peakshift_agent.drivers.reserve import RESERVE_BYTES
from peakshift_agent.drivers.stored import SESSIONS
from peakshift_service import wall_clock
from tests.helpers.garage_drivers import ODD_NAME, ObligingCharger, stamp
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import oslo
from tests.helpers.wallbox import WallboxLine


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"name": "Cy", "cards": ["card1"]}, "'CARD1', which 'Ada' has already"),
        ({"name": "Cy", "devices": ["bay-1"]}, "'bay-1', which 'Ada' has already"),
        ({"name": "Cy", "devices": ["Bay-3"]}, "write 'bay-3'"),
        ({"name": "ada\xa0"}, "listed twice"),
        ({"name": "Cy", "cards": [1234]}, "in quotes"),
        ({"name": "Cy", "card": ["A"]}, "write 'cards'"),
    ],
)
async def test_a_mistake_in_the_list_is_named(bays, more, words):
    bays.file["drivers"].append(more)
    with pytest.raises(InputError, match=r"drivers\[2\]") as error:
        read_agent_config(bays.street.write(bays.id))
    assert words in str(error.value)


async def test_an_unknown_card_is_refused_until_the_owner_gives_it_to_a_driver(bays):
    await bays.start()
    assert [await bays.authorise(card) for card in ("card1", "new", "")] == ["Accepted", "Invalid", "Invalid"]
    assert (await bays.begin(3, "new"))["idTagInfo"]["status"] == "Invalid"
    _, seen = await bays.ask("/api/drivers")
    assert [(each["card"], each["device"]) for each in seen["unknown_cards"]] == [("NEW", "bay-3")]
    assert await bays.sessions() == [] and "refused: 'NEW'" in " ".join(bays.home.view().warnings)
    assert (await bays.ask("/api/drivers/cards", {"card": "card1", "driver": ODD_NAME}))[0] == 400
    status, seen = await bays.ask("/api/drivers/cards", {"card": "New", "driver": "Ada"})
    assert (status, seen["unknown_cards"], seen["drivers"][0]["given_cards"]) == (200, [], ["NEW"])
    assert await bays.authorise("new") == "Accepted"  # over the same connection
    assert "NEW" not in " ".join(bays.home.view().warnings)
    await bays.restart()
    assert await bays.authorise("new") == "Accepted"
    await bays.ask("/api/drivers/cards", {"card": "new"})
    assert await bays.authorise("new") == "Invalid"
    for number in range(MOST_REFUSED + 5):
        await bays.authorise(f"stranger {number}")
    assert len((await bays.ask("/api/drivers"))[1]["unknown_cards"]) == MOST_REFUSED


async def test_a_card_that_lost_its_leading_zeros_in_a_spreadsheet_is_its_drivers(bays):
    bays.file["drivers"][0]["cards"] = ["4711", "042", "A1"]
    bays.file["drivers"][1]["cards"] = ["42"]
    bays.file["ocpp"]["cards"] = ["99"]
    await bays.start()
    accepted, refused = ["0004711", "042", "42", "0099"], ["47110", "0042", "0A1", "000"]
    assert [card for card in accepted + refused if await bays.authorise(card) == "Accepted"] == accepted
    await bays.end(3, (await bays.begin(3, "0004711"))["transactionId"], 2000)
    assert [(each["driver"], each["card"]) for each in await bays.sessions()] == [("Ada", "0004711")]


async def test_a_bay_says_that_its_card_was_refused_until_the_car_leaves(bays):
    await bays.start()

    def state():
        return bays.agent.extension(DriverDesk).views.for_owner().bays[2].state

    await bays.status(3, "Preparing")
    number = (await bays.begin(3, "new"))["transactionId"]
    await until(lambda: state() == "refused")
    stop = {"transactionId": number, "meterStop": 0, "timestamp": stamp(), "reason": "DeAuthorized"}
    await bays.call(3, "StopTransaction", **stop)
    await bays.status(3, "Finishing")
    assert state() == "refused"
    await bays.status(3, "Available")
    await until(lambda: state() == "unplugged")


async def test_a_charge_with_no_card_starts_only_on_a_drivers_own_bay(bays):
    await bays.start()
    await settled(bays.street)
    for bay in (2, 3, 1):
        await bays.status(bay, "Preparing")
    await bays.call(2, "Authorize", idTag="a stranger's")
    start = await until(lambda: bays.requests(1, "RemoteStartTransaction"))
    assert (await bays.begin(1, start[0]["idTag"]))["idTagInfo"]["status"] == "Accepted"
    assert bays.requests(2, "RemoteStartTransaction") == bays.requests(3, "RemoteStartTransaction") == []
    assert (await bays.begin(3, start[0]["idTag"]))["idTagInfo"]["status"] == "Invalid"
    assert [(row["driver"], row["card"], row["end"]) for row in await bays.sessions()] == [("Ada", "", "")]
    await until(lambda: bays.home.core.household.state.ledger.reading("bay-1", "plugged_in").driver == "Ada")


async def test_a_driver_steers_her_own_bay_and_her_running_charge_and_nothing_else(bays):
    await bays.start()
    token = await bays.link("Ada")

    async def wish(**fields):
        return await bays.ask("/api/wishes", {"wish": "charge", "ready_by": "07:00", **fields}, token)

    status, seen = await wish(device="bay-1")
    assert status == 200 and [each["device"] for each in seen["bays"]] == ["bay-1"]
    for device in ("bay-2", "bay-3", "no such bay", ["bay-1"]):
        status, said = await wish(device=device)
        assert status == 403 and "bay-2" not in said["error"]
    for other in ({"wish": "opt_out"}, {"wish": "opt_out", "device": "bay-1"}, {"wish": "reset"}):
        assert (await bays.ask("/api/wishes", other, token))[0] == 403
    assert [each.ready_by is not None for each in bays.home.view().devices] == [True, False, False]

    hers = (await bays.begin(2, "CARD1"))["transactionId"]
    await bays.begin(1, "CARD2")
    assert [(await wish(device=device))[0] for device in ("bay-1", "bay-2")] == [403, 200]
    _, seen = await bays.ask("/api/driver?driver=" + ODD_NAME[:4], token=token)
    assert seen["driver"] == "Ada" and ODD_NAME not in json.dumps(seen)
    assert [row["device"] for row in await bays.sessions(token)] == ["bay-2"]
    await bays.end(2, hers, 1000)
    assert (await wish(device="bay-2"))[0] == 403

    hers = (await bays.begin(3, "CARD1"))["transactionId"]
    await bays.end(3, hers, 1000, reason="Other")
    await bays.status(3, "Finishing")
    assert (await wish(device="bay-3"))[0] == 200  # the charger ended it, and her car waits for the next
    await bays.status(3, "Available")
    assert (await wish(device="bay-3"))[0] == 403


async def test_a_link_opens_none_of_the_owners_routes_and_ends_with_the_next(bays, caplog):
    caplog.set_level(logging.DEBUG)
    await bays.start()
    old, token = await bays.link("Ada"), await bays.link("Ada")
    hers, closed = {"/api/driver", "/api/wishes", "/api/history/sessions.csv"}, 0
    for route in bays.agent.api.app.router.routes():
        path = route.resource.canonical
        if getattr(route.handler, "is_public", False):
            continue
        for offered, refusal in ((old, 401), *[(token, 403)] * (path not in hers)):
            url, headers = f"http://{bays.agent.api_address}{path}", {"Authorization": f"Bearer {offered}"}
            async with aiohttp.request(route.method, url, headers=headers, json={"driver": "Ada"}) as got:
                assert got.status == refusal, path
                closed += refusal == 403
    assert closed > 20
    _, described = await bays.ask("/openapi.json")
    openapi_spec_validator.validate(described)
    await bays.restart()
    assert [(await bays.ask("/api/driver", token=each))[0] for each in (old, token)] == [401, 200]
    stored = b"".join(bays.agent.storage.store.snapshot().values()).decode(errors="replace")
    assert token not in stored + caplog.text

    ada = bays.file["drivers"].pop(0)
    await bays.restart()
    bays.file["drivers"].append(ada)
    await bays.restart()
    assert (await bays.ask("/api/driver", token=token))[0] == 401


async def test_a_link_has_the_address_by_which_the_agent_was_reached(bays):
    await bays.start()
    proxy = {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "a.example", "X-Forwarded-Prefix": "/cars"}
    _, made = await bays.ask("/api/drivers/links", {"driver": "Ada"}, **proxy)
    assert made["link"] == f"https://a.example/cars/driver#{made['token']}"
    for wrong in ({"driver": "Adda"}, {"driver": "Ada", "address": "garage.local"}):
        assert (await bays.ask("/api/drivers/links", wrong))[0] == 400
    assert (await bays.ask("/api/driver", token=made["token"]))[0] == 200


@pytest.mark.parametrize("hours_ago", [3, 51], ids=["today", "before the agent ran"])
async def test_a_queued_session_costs_each_slots_price_however_often_it_is_sent(bays, hours_ago):
    await bays.start()
    await settled(bays.street)
    await bays.status(2, "Available")
    day = "2026-01-12" if hours_ago == 3 else "2026-01-10"
    for _ in range(2):
        number = (await bays.begin(2, "card2", 5000, f"{day}T15:30+01:00"))["transactionId"]
        await bays.sample(2, -1, 7000, f"{day}T16:00+01:00")
        sampled = [{"timestamp": f"{day}T16:30+01:00", "sampledValue": [{"value": "7000"}]}]
        await bays.end(2, -1, 13000, f"{day}T17:30+01:00", transactionData=sampled)
        await bays.end(2, number, 13000, f"{day}T17:30+01:00")
        await bays.restart()
    (row,) = await bays.sessions()
    assert (row["driver"], row["card"], row["device"]) == ("'" + ODD_NAME, "CARD2", "bay-2")
    assert (row["start"], row["end"]) == (f"{day}T15:30:00+01:00", f"{day}T17:30:00+01:00")
    assert [float(row[key]) for key in ("meter_start_wh", "meter_stop_wh", "energy_kwh")] == [5000, 13000, 8]
    assert float(row["cost"]) == pytest.approx(2 * 1.5 + 3 * 1.6 + 3 * 1.7, abs=1e-3)
    assert (row["energy_estimated"], row["price_estimated"]) == ("false", "false")
    _, seen = await bays.ask("/api/driver", token=await bays.link(ODD_NAME))
    assert (seen["month_kwh"], seen["month_cost"]) == pytest.approx((8, float(row["cost"])))


async def test_the_owners_sessions_carry_the_peak_of_the_streets_meter(bays, set_clock):
    set_clock("2026-01-12T19:59:30")
    bays.file["community"]["supply"] = {"limit_kw": 90, "meter_reader": bays.id, "peak_price": 5}
    await bays.start()
    number = (await bays.begin(1, "CARD1", 1000, "2026-01-12T18:00+01:00"))["transactionId"]
    await bays.end(1, number, 3000, "2026-01-12T19:00+01:00")
    set_clock("2026-01-12T19:59:59")
    while not bays.agent.peak_record() and wall_clock.wall_s() < oslo("2026-01-12T20:00:10"):
        assert (await bays.ask("/api/readings", {"name": "street_kw", "value": 80, "unit": "kW"}))[0] < 300
        await asyncio.sleep(0.25)
    (peak,) = bays.agent.peak_record()
    assert (await bays.sessions())[0]["meter_peaks"] == f"2026-01-12T19:00:00+01:00={peak.kw:.6f}"
    assert (await bays.sessions(await bays.link("Ada")))[0]["meter_peaks"] == ""


async def test_what_was_answered_is_on_disk(bays, tmp_path):
    await bays.start()
    store, began = bays.agent.storage.store, stamp()
    number = (await bays.begin(3, "CARD1", 1000, began))["transactionId"]
    assert [each.driver for each in store.read(SESSIONS, "2026-01-12")] == ["Ada"]
    shutil.copytree(store.folder / "store/sessions", tmp_path / "as killed")
    await bays.sample(3, number, 1500)
    assert float((await bays.sessions())[0]["energy_kwh"]) == 0.5
    await bays.restart(
        lambda: shutil.copytree(tmp_path / "as killed", store.folder / "store/sessions", dirs_exist_ok=True)
    )
    assert (await bays.begin(3, "CARD1", 1000, began))["transactionId"] == number
    await bays.end(3, number, 3000)
    assert [(each.meter_stop_kwh, each.energy_kwh) for each in store.read(SESSIONS, "2026-01-12")] == [(3, 2)]
    _, text = await bays.ask("/api/history/sessions.csv")
    assert len(list(csv.reader(io.StringIO(text)))) == 2


def before_each_write(bays, monkeypatch, check):
    store = bays.agent.storage.store
    write = store.write
    monkeypatch.setattr(
        store, "write", lambda kind, *more: (kind is SESSIONS and check(), write(kind, *more))[1]
    )
    return store


async def test_on_a_full_disk_sessions_are_stored_in_the_reserve(bays, monkeypatch):
    await bays.start()
    reserve = bays.agent.storage.store.folder / "reserve"
    await until(lambda: reserve.exists() and reserve.stat().st_size == RESERVE_BYTES)
    sizes = [RESERVE_BYTES]

    def fill_the_disk():
        sizes.append(reserve.stat().st_size)
        if sizes[-1] == sizes[-2]:
            raise OSError(errno.ENOSPC, "No space left on device")

    store = before_each_write(bays, monkeypatch, fill_the_disk)
    await bays.end(3, (await bays.begin(3, "CARD1", 1000))["transactionId"], 3000)
    assert [(each.driver, each.energy_kwh) for each in store.read(SESSIONS, "2026-01-12")] == [("Ada", 2)]
    assert sizes[-1] > 0.9 * RESERVE_BYTES


@pytest.mark.parametrize("fault", ["read-only", "read-only until a crash", "stalled"])
async def test_a_session_that_cannot_be_stored_stays_with_its_charger(bays, monkeypatch, fault):
    monkeypatch.setattr("peakshift_agent.chargers.server.DISK_S", 60)
    await bays.start()
    number, mended = (await bays.begin(3, "CARD1", 1000))["transactionId"], threading.Event()

    def fail():
        if fault == "stalled":
            mended.wait(60)
        elif not mended.is_set():
            raise OSError(errno.EROFS, "Read-only file system")

    store, ended = before_each_write(bays, monkeypatch, fail), stamp()
    if fault == "stalled":  # only now, since a disk that works may be slower than this
        monkeypatch.setattr("peakshift_agent.chargers.server.DISK_S", 0.1)
    url = f"ws://127.0.0.1:{bays.agent.extension(ChargerServer).address.port}/BAY-3"
    call = asyncio.create_task(bays.end(3, number, 3000, ended))
    await until(lambda: bays.lines[3].ws.closed and not bays.home.feedback["bay-3"].reachable)
    assert not call.done()
    call.cancel()
    await until(lambda: "its session cannot be saved" in " ".join(bays.agent.warnings()))
    with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
        await WallboxLine(ObligingCharger()).dial(url)
    await bays.status(2, "Available")  # the other chargers stay
    if "crash" in fault:
        await bays.restart()
    else:
        mended.set()
        monkeypatch.setattr("peakshift_agent.chargers.server.DISK_S", 60)
        await bays.lines[3].hang_up()
        bays.lines[3] = await WallboxLine(ObligingCharger()).dial(url)
    await bays.end(3, number, 3000, ended)
    assert [(each.driver, each.energy_kwh) for each in store.read(SESSIONS, "2026-01-12")] == [("Ada", 2)]


@pytest.mark.parametrize("usual", [{}, {"energy_kwh": 9, "arrive": "18:00", "depart": "07:00"}])
@pytest.mark.parametrize("card", ["CARD2", "VISITOR"])
async def test_a_departure_that_is_set_on_an_empty_bay_waits_while_a_guest_charges(bays, usual, card):
    bays.file["ocpp"]["cards"] = ["VISITOR"]
    bays.file["home"]["devices"][0] |= usual
    await bays.start()
    await bays.status(1, "Available")
    await until(lambda: bays.home.view().devices[0].plugged_in is False)
    wish = {"wish": "charge", "ready_by": "11:11", "energy_kwh": 44}
    assert (await bays.ask("/api/wishes", wish, await bays.link("Ada")))[0] == 200

    def follows_her():
        car = bays.home.view().devices[0]
        return car.ready_by and f"{car.ready_by:%H:%M}" == "11:11", (car.energy_kwh or 0) > 43

    await bays.status(1, "Preparing")
    number = (await bays.begin(1, card))["transactionId"]
    await until(lambda: follows_her() == (False, False))
    guest = bays.home.view().devices[0]
    assert guest.departure_guessed if not usual else (guest.ready_by.hour, round(guest.energy_kwh)) == (7, 9)
    await bays.end(1, number, 10, reason="EVDisconnected")
    await bays.status(1, "Available")
    await until(lambda: follows_her() == (True, True))
    await bays.status(1, "Preparing")
    await bays.begin(1, "CARD1", 10)
    await until(lambda: bays.home.core.household.state.ledger.reading("bay-1", "plugged_in").driver == "Ada")
    assert follows_her() == (True, True)

"""Simulated chargers and a real agent, on loopback."""

import asyncio
import base64
import ssl
import subprocess
import sys
import time

import aiohttp
import pytest

from peakshift.errors import InputError
from peakshift.home.inputs.readings import HomeReading
from peakshift_agent.chargers.keeper import HOLD_S
from peakshift_agent.chargers.link import MOST_MESSAGE_BYTES
from peakshift_agent.chargers.settings import read_ocpp
from peakshift_agent.config import read_agent_config
from peakshift_service import wall_clock
from peakshift_tools.doctor.chargers import check_chargers
from peakshift_tools.membership.authority import Authority
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import CAR, oslo
from tests.helpers.wishing import give_wish

KEY = "00ff" * 10


def login(name, password):
    return {"headers": {"Authorization": "Basic " + base64.b64encode(name + b":" + password).decode()}}


async def refused(garage, *arguments, **options):
    with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
        await garage.dial(*arguments, **options)
    return refusal.value.status


@pytest.mark.parametrize(
    ("most_a", "supply", "safe_kw"),
    [
        pytest.param(32, {"limit_kw": 7, "fallback_kw": 2.4}, 2.3, id="under a street limit"),
        pytest.param(24, {}, 4.6, id="slower than the file says", marks=pytest.mark.long),
    ],
)
async def test_a_car_gets_its_energy_and_a_dead_agent_leaves_a_safe_current(
    garage, monkeypatch, most_a, supply, safe_kw
):
    garage.file["community"]["supply"] = supply
    now_s = oslo("2026-01-12T19:10")
    monkeypatch.setattr(wall_clock, "wall_s", lambda: now_s)
    monkeypatch.setattr("peakshift.clock.trust.JUMP_S", 1e6)
    monkeypatch.setattr("peakshift.clock.debounce.QUIET_S", 0.01)
    garage.file["home"]["import_limit_kw"] = 9.2
    box = garage.box
    box.max_a, box.starts_itself = most_a, False
    await garage.start()
    box.boot()
    line = await garage.dial()
    await until(lambda: garage.car_view.plugged_in is False)
    box.plug()
    await until(lambda: garage.car_view.plugged_in and box.transaction_id)
    give_wish(garage.home, {"wish": "charge", "energy_kwh": 3, "ready_by": "19:50"})

    def obeys():
        told_kw = min(garage.car_view.power_kw, most_a * 0.23)
        renewed = any(p["validTo"] > time.strftime("%FT%T", time.gmtime(now_s + 45)) for p in leases())
        return renewed and abs(box.power_kw - told_kw) < 0.23

    def leases():
        return [profile for profile in box.profiles.values() if "validTo" in profile]

    # A slow charger is found out only as it charges, so it may have to carry on past the deadline.
    while now_s < oslo("2026-01-12T19:52" if most_a == 32 else "2026-01-12T20:15"):
        box.sample()
        await line.flush()
        counter_kwh = pytest.approx(1234.567 + box.drawn_kwh, abs=2e-3)
        await until(lambda kwh=counter_kwh: kwh in [each.value for each in garage.home.view().readings])
        await settled(garage.street)
        await until(obeys)
        assert box.power_kw + 0.6 <= supply.get("limit_kw", 9.2)
        now_s += 30
        box.integrate()
    assert (box.drawn_kwh, box.power_kw, garage.notices) == (pytest.approx(3, abs=0.1), 0, "")

    await garage.street.stop(garage.agent.id)
    now_s += 2 * HOLD_S  # the car is paused, which lasts longer than a lease
    assert box.power_kw == pytest.approx(safe_kw)


async def test_only_a_named_charger_with_the_password_gets_in(garage):
    garage.file["ocpp"]["password"] = KEY
    garage.car["charge_point"] = "Plass 7 ø"
    name, path = "Plass 7 ø".encode(), "/ocpp/Plass%207%20%C3%B8"
    await garage.start()
    assert await refused(garage, "/other", **login(b"other", KEY.encode())) == 404
    for options in (
        {},
        login(name, b"wrong"),
        login(b"other", KEY.encode()),
        {"headers": {"Authorization": "Basic å"}},
    ):
        assert await refused(garage, path, **options) == 401
    await until(lambda: "sends no password, or a wrong one" in garage.notices)
    assert await refused(garage, path, protocols=["ocpp2.0.1"], **login(name, KEY.encode())) == 400
    await until(lambda: "set it to OCPP 1.6J" in garage.notices)
    first = await garage.dial(path, **login(name, KEY.encode()))
    second = await garage.dial(path, **login(name, bytes.fromhex(KEY)))
    assert (second.ws.protocol, (await second.call("Heartbeat", {}))[0]) == ("ocpp1.6", 3)
    await until(lambda: first.ws.closed and not garage.notices)


async def test_a_website_cannot_pose_as_a_charger_on_loopback(garage):
    await garage.start()
    assert await refused(garage, origin="https://site.example") == 403
    await garage.dial(origin="http://localhost:8080")


async def test_tls(garage, tmp_path):
    files = Authority.create().equip("home", tmp_path / "tls")
    garage.file["ocpp"] |= {"certificate": str(files.certificate), "key": str(files.key)}
    await garage.start()
    with pytest.raises(aiohttp.ClientError):
        await garage.dial()
    context = ssl.create_default_context(cafile=files.authority)
    context.check_hostname = False
    line = await garage.dial(url=garage.url.replace("ws:", "wss:"), ssl=context)
    assert (await line.call("Heartbeat", {}))[0] == 3


async def test_a_bad_call_gets_an_error_and_a_bent_one_an_answer(garage):
    garage.box.tell_status = garage.box.sample = lambda *_, **__: None  # so that it says only what follows
    await garage.start()
    line = await garage.dial()
    status = {"connectorId": 1, "errorCode": "NoError", "status": "Charging"}
    for action, payload, code in [
        ("Dance", {}, "NotImplemented"),
        ("../schemas/Heartbeat", {}, "NotImplemented"),
        (["Heartbeat"], {}, "NotImplemented"),
        ("StartTransaction", {"connectorId": 1}, "ProtocolError"),
        ("Authorize", [], "TypeConstraintViolation"),
        ("StatusNotification", status | {"connectorId": "one"}, "TypeConstraintViolation"),
        ("MeterValues", {"connectorId": 1, "meterValue": 1}, "TypeConstraintViolation"),
    ]:
        assert (await line.call(action, payload))[2] == code
    odd = [{"value": 1e300}, {"value": "40", "unit": "Celcius"}, {"value": "1", "phase": ["L1"]}, 7]
    for action, payload in [
        ("Heartbeat", None),
        (
            "BootNotification",
            {"chargePointVendor": "x" * 99, "chargePointModel": "y", "extra": 1, "imsi": None},
        ),
        ("StatusNotification", status | {"timestamp": "yesterday", "connectorId": 9}),
        ("StatusNotification", status | {"status": "Dancing"}),
        ("StatusNotification", status | {"connectorId": "1", "errorCode": "E42", "status": "charging"}),
        ("StatusNotification", status | {"timestamp": "8999-01-01T00:00:00"}),
        ("FirmwareStatusNotification", {"status": "Sulking"}),
        ("MeterValues", {"connectorId": 1, "meterValue": [{"timestamp": "", "sampledValue": 1}]}),
        ("MeterValues", {"connectorId": 1, "meterValue": [{"timestamp": "", "sampledValue": odd}]}),
        ("StopTransaction", {"transactionId": -1, "meterStop": 0, "timestamp": "", "reason": "Tired"}),
        ("DataTransfer", {"vendorId": "x"}),
    ]:
        assert (await line.call(action, payload))[0] == 3
    await until(lambda: garage.car_view.plugged_in)


async def test_nonsense_is_passed_over_and_only_a_stream_of_it_ends_that_connection(garage):
    await garage.start()
    line = await garage.dial()
    for frame in ("{", '[9,"1",{}]', '[2,[],"Heartbeat",{}]', "[" * 100_000, b"[2]", "[3]", "null"):
        await (line.ws.send_bytes if isinstance(frame, bytes) else line.ws.send_str)(frame)
    assert (await line.call("Heartbeat", {}))[0] == 3
    for frames in (["{"] * 21, [" " * (MOST_MESSAGE_BYTES + 1)]):
        for frame in frames:
            await line.ws.send_str(frame)
        await until(lambda ws=line.ws: ws.closed)
        line = await garage.dial()
        assert (await line.call("Heartbeat", {}))[0] == 3


async def test_a_charger_that_stays_away_is_reported_and_its_plug_is_unknown(garage, monkeypatch):
    await garage.start()
    garage.box.boot()
    line = await garage.dial()
    await until(lambda: garage.car_view.plugged_in is False)
    monkeypatch.setattr("peakshift_agent.chargers.server.ABSENT_S", 0.05)
    await line.hang_up()
    await until(lambda: f"dials {garage.url}/box" in garage.notices and garage.car_view.plugged_in is None)
    await garage.dial()
    await until(lambda: not garage.notices and garage.car_view.plugged_in is False)


async def test_a_changed_file_lets_another_charger_in(garage):
    await garage.start()
    line = await garage.dial()
    garage.car["charge_point"] = "new"
    garage.street.write(garage.agent.id)
    await until(lambda: line.ws.closed)
    assert await refused(garage) == 404
    await garage.dial("/new")
    garage.file["ocpp"] = {"listen": 0}
    garage.street.write(garage.agent.id)
    await until(lambda: "restart to take up the change to [ocpp]" in garage.agent.warnings())


@pytest.mark.parametrize(
    ("ocpp", "cars", "words"),
    [
        ({}, [{}], "ocpp: listen: is missing"),
        ({"listen": "0.0.0.0:9000"}, [{}], "password: is missing"),
        ({"listen": "0.0.0.0:9000", "insecure": True}, [{}], "password: is missing"),
        ({"listen": "0.0.0.0:9000", "password": "xyzzy"}, [{}], "there is no TLS"),
        ({"listen": 9000, "password": ["xyzzy"]}, [{}], "is not text"),
        ({"listen": 9000, "password_file": "none"}, [{}], "none: cannot be read"),
        ({"listen": 9000, "key": "key.pem"}, [{}], "certificate: is missing"),
        ({"listen": 9000, "cards": [1234]}, [{}], "in quotes"),
        ({"listen": 9000, "pasword": "xyzzy"}, [{}], "write 'password'"),
        ({"listen": 9000}, [{"charge_point": "ws://box"}], "only the charger's id"),
        ({"listen": 9000}, [{"charge_point": 7}], "put it in quotes"),
        ({"listen": 9000}, [{"connector": 0}], "at least 1"),
        ({"listen": 9000}, [{}, {"name": "van"}], "connector 1 serves 'car'"),
    ],
)
async def test_a_mistake_is_named_with_its_fix(garage, ocpp, cars, words):
    garage.file["ocpp"] = ocpp
    garage.file["home"]["devices"] = [{**garage.car, **car} for car in cars]
    with pytest.raises(InputError, match=words) as error:
        read_ocpp(read_agent_config(garage.street.write(garage.street.ids[0])))
    assert "xyzzy" not in str(error.value)


async def test_doctor_says_what_each_charger_must_dial(garage):
    def config():
        return read_agent_config(garage.street.write(garage.street.ids[0]))

    garage.file["ocpp"] = {"listen": "0.0.0.0:9000", "password": "xyzzy", "insecure": True}
    garage.file["home"]["devices"].append({**CAR, "name": "van", "charge_point": "box", "connector": 2})
    report = "\n".join(map(str, check_chargers(config())))
    assert "'van' is on connector 2 of the charger that dials ws://THIS-MACHINE:9000/box" in report
    del garage.file["ocpp"]
    assert "there is no [ocpp]" in config().warnings[-1]


async def test_an_agent_with_no_chargers_imports_no_ocpp():
    code = "import sys, peakshift_agent.agent; sys.exit('ocpp' in sys.modules or 'jsonschema' in sys.modules)"
    assert (await asyncio.to_thread(subprocess.run, [sys.executable, "-c", code])).returncode == 0


@pytest.mark.long
async def test_a_charger_follows_the_sun_while_power_is_dear(garage):
    garage.file["community"]["supply"] = {"export_price": 0.02}
    box = garage.box
    await garage.start()
    box.boot()
    line = await garage.dial()
    box.plug()
    await until(lambda: garage.car_view.plugged_in and box.transaction_id)
    await settled(garage.street)
    for sun_kw, seconds in ((6.3, 60), (2.8, 30), (0, 110)):
        for _ in range(seconds // 2):
            box.sample()
            await line.flush()
            garage.home.report(HomeReading("meter_kw", box.power_kw - sun_kw))
            await asyncio.sleep(2)
        assert box.power_kw == pytest.approx(sun_kw, abs=0.7)

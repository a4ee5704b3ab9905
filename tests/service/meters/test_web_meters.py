import hashlib
import re

import pytest
from aiohttp import web

from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.daily import HomeDriver
from peakshift_service.meters.measurement import MeterError
from tests.helpers.rolling_harness import call
from tests.helpers.street_harness import until

EM = {
    "id": 0, "a_current": 10.0, "a_act_power": 2300.0, "a_pf": 1, "b_current": 20.0, "b_act_power": -4600.0,
    "b_pf": 1, "c_current": 5.0, "c_act_power": 1000.0, "n_current": None, "total_act_power": -1300.0,
}  # fmt: skip
NO_POWER = {"u": 230, "p": 0, "q": 0}
HAN = {
    "i": 2300, "e": 0, "w": 2300, "hm": 1, "l1": {"i": 20, "p": 4600, "q": 0},
    "l2": {"i": 15, "p": 0, "q": 3450, "e": False}, "l3": {"i": 5, "p": 1150, "q": 0},
}  # fmt: skip


def answering(pages):
    async def handler(request):
        if (page := pages.get(request.path_qs)) is None:
            return web.json_response({"code": 404, "message": "No handler"}, status=404)
        return web.json_response(page) if isinstance(page, dict) else web.Response(text=page)

    return handler


def shelly(**changes):
    return answering({"/rpc/EM.GetStatus?id=0": EM | changes})


def behind_digest(handler, password):
    """RFC 7616 with SHA-256. A nonce lasts for two answers."""
    answered = []

    def digest(*parts):
        return hashlib.sha256(":".join(parts).encode()).hexdigest()

    async def guarded(request):
        nonce = str(len(answered) // 2)
        said = dict(re.findall(r'(\w+)="?([^",]*)', request.headers.get("Authorization", "")))
        secret, asked = digest("admin", "shellypro3em-1", password), digest("GET", request.path_qs)
        if said.get("response") == digest(
            secret, nonce, said.get("nc", ""), said.get("cnonce", ""), "auth", asked
        ):
            answered.append(nonce)
            return await handler(request)
        challenge = f'Digest qop="auth", realm="shellypro3em-1", nonce="{nonce}", algorithm=SHA-256'
        return web.Response(status=401, headers={"WWW-Authenticate": challenge})

    return guarded


async def test_a_shellys_currents_take_their_sign_from_the_power_and_follow_its_lines(serve, read):
    url = await serve(shelly(errors=["phase_sequence"]))
    assert await read("shelly", url=url) == [-1.3, 10, -20, 5]
    assert await read("shelly", url=url, lines=["L2", "L3", "L1"]) == [-1.3, 5, 10, -20]
    assert await read("shelly", url=url, reversed=True) == [1.3, -10, 20, -4.35]
    assert await read("shelly", {"phases": 1}, url=url) == [2.3, 10]


async def test_a_line_that_a_shelly_cannot_measure_is_not_taken_for_zero(serve, read):
    url = await serve(shelly(b_current=None, b_act_power=None, total_act_power=3300))
    assert await read("shelly", url=url) == [5.75, 10, 10, 5]


async def test_a_shelly_in_its_one_phase_profile_is_read_by_clamp(serve, read):
    clamps = {f"/rpc/EM1.GetStatus?id={n}": {"current": n + 1, "act_power": 230 * (n + 1)} for n in range(3)}
    url = await serve(answering(clamps))
    assert await read("shelly", url=url, nth=2) == [1.38, 1, 2, 3]
    assert await read("shelly", {"phases": 1}, url=url) == [0.23, 1]
    assert await read("shelly", {"phases": 1}, url=url, channel=2) == [0.69, 3]


async def test_a_shellys_login_outlasts_its_nonces(serve, read):
    url = await serve(behind_digest(shelly(), "hemmelig-æ"))
    assert await read("shelly", url=url, password="hemmelig-æ", nth=6) == [-1.3, 10, -20, 5]
    with pytest.raises(MeterError, match="asks for a login"):
        await read("shelly", url=url)
    with pytest.raises(MeterError, match="refuses the login"):
        await read("shelly", url=url, password="wrong")


async def test_amsreader_is_read_with_its_login(serve, read):
    async def handler(request):
        known = request.headers.get("Authorization") == "Basic YWRhOnB3"
        return web.json_response(HAN) if known else web.Response(status=401)

    assert await read("amsreader", url=await serve(handler), username="ada", password="pw") == [
        2.3,
        20,
        -15,
        5,
    ]


async def test_amsreader_on_a_three_wire_grid_finds_a_car_on_the_line_that_is_not_measured(serve, read):
    lines = {"l1": NO_POWER | {"i": 16}, "l2": NO_POWER | {"i": 11.7, "e": True}, "l3": NO_POWER | {"i": 0}}
    url = await serve(answering({"/data.json": HAN | lines | {"w": 3680}}))
    assert await read("amsreader", {"neutral": False}, url=url) == [3.68, 16, 16, 0]


async def test_amsreader_without_powers_by_line_takes_the_sign_from_the_total(serve, read):
    lines = {line: NO_POWER | {"i": 10} for line in ("l1", "l2", "l3")}
    url = await serve(answering({"/data.json": HAN | lines | {"w": -6900}}))
    assert await read("amsreader", url=url) == [-6.9, -10, -10, -10]


@pytest.mark.parametrize(
    ("kind", "handler", "said"),
    [
        ("shelly", shelly(errors=["power_meter_failure"]), "reports power_meter_failure"),
        ("shelly", shelly(**dict.fromkeys(EM)), "too few"),
        ("shelly", shelly(a_current="many"), "does not answer as"),
        ("shelly", answering({}), "answers 404"),
        ("amsreader", answering({"/data.json": HAN | {"hm": 3}}), "no data from the HAN port"),
        ("amsreader", answering({"/data.json": "<html>" * 10**5}), "does not answer as"),
    ],
)
async def test_a_meters_failure_is_named(serve, read, kind, handler, said):
    with pytest.raises(MeterError, match=said):
        await read(kind, url=await serve(handler))


@pytest.mark.parametrize("at_coordinator", [False, True])
async def test_a_member_guards_with_its_meter_and_says_when_it_fails(rolling, serve, caplog, at_coordinator):
    pages = {"/rpc/EM.GetStatus?id=0": EM}
    url = await serve(behind_digest(answering(pages), "hemmelig"))
    street = rolling("coordinator", homes=1, devices=())
    name = COORDINATOR if at_coordinator else street.ids[0]
    for file in street.files.values():
        file["community"]["supply"] = {"limit_amps": 63, "phases": 3, "meter_reader": name or "coordinator"}
    street.files[name]["meters"] = [
        {"measures": "main", "kind": "shelly", "url": url, "password": "hemmelig"}
    ]
    await street.start_all()
    node, home = street.nodes[name], street.agents[0]

    await until(lambda: home.limit_view().state == "guarded")
    amps = {"L1": 10, "L2": -20, "L3": 5}
    assert (await call(node, "/status"))[1]["meters"] == [
        {"measures": "main", "power_kw": -1.3, "amps": amps}
    ]
    pages.clear()
    await until(lambda: home.limit_view().state == "fallback")
    assert any("the meter on 'main' (shelly at 127.0.0.1:" in each for each in node.warnings())
    pages["/rpc/EM.GetStatus?id=0"] = EM
    await until(lambda: home.limit_view().state == "guarded")
    assert not any("the meter on" in each for each in node.warnings())
    assert "hemmelig" not in caplog.text + repr(node.config.meters)


async def test_a_homes_own_meter_is_its_reading(rolling, serve):
    street = rolling(homes=1, devices=())
    street.files[street.ids[0]]["meters"] = [
        {"measures": "home", "kind": "shelly", "url": await serve(shelly())}
    ]
    (agent,) = await street.start_all()
    (reading,) = await until(lambda: agent.extension(HomeDriver).view().readings)
    assert (reading.name, reading.value) == ("meter_kw", pytest.approx(-1.3))

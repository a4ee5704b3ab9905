import asyncio
import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from peakshift.errors import PeerError
from peakshift.study.central import solve
from peakshift.study.result import load_result
from peakshift.study.scenario import load_scenario
from peakshift_agent.config import read_agent_config
from peakshift_service.links.addresses import Address
from peakshift_service.links.tls import Credentials
from peakshift_tools.deployment.owner_api import OwnerApi
from tests.helpers.deployed import (
    QUICK,
    SETTINGS,
    deploy_on_loopback,
    edit,
    free_ports,
    in_thread,
    peakshift,
    running,
    service_files,
)
from tests.helpers.neighbourhoods import document
from tests.helpers.street_harness import until

IDS = ["a=b", "c/d", "e"]
AGREEMENT = {
    "id": "x",
    "converged": True,
    "homes": 3,
    "mode": "gossip",
    "rounds": 9,
    "gap": 0,
    "choice_gap": None,
    "load_kwh": [3, 9],
}
PLAN = {"state": "converged", "agreement": AGREEMENT, "mode": "gossip", "method": "admm", "size": 3}
PLAN |= {"revision": 1, "messages": 5, "start": "2026-01-12T08:00:00Z", "slot_minutes": 60}
PLAN |= {"plan_kwh": [1, 3], "devices": [], "bill": 2, "money": "agreed price", "converged": True, "slots": 2}


@pytest.mark.parametrize("coordinator", [False, True])
async def test_a_deployed_street_gives_the_equilibrium(tmp_path, coordinator):
    street, out = (
        deploy_on_loopback(tmp_path, IDS, "--gap", "1e-8", coordinator=coordinator, undialled=["e"]),
        tmp_path / "r.json",
    )
    async with running(*service_files(street)):
        assert await in_thread("collect", street, "--out", out, "--wait", 120) == 0
        result = json.loads(out.read_text())
        assert await in_thread("collect", *street.glob("homes/*/agent.toml"), "--out", out) == 0
    central = solve(load_scenario(tmp_path / "scenario.json"))
    assert result["converged"] and [home["id"] for home in result["homes"]] == IDS
    np.testing.assert_allclose([home["plan_kwh"] for home in result["homes"]], central.plans_kwh, atol=0.01)
    np.testing.assert_allclose([home["bill"] for home in result["homes"]], central.bills, rtol=1e-3)
    assert out.stat().st_mode & 0o077 == 0


async def test_the_homes_own_bills_add_up_to_the_supplier_s(tmp_path):
    homes = [
        {"id": IDS[0], "min_kwh": 0, "max_kwh": 9, "energy_kwh": 8},
        {"id": IDS[1], "fixed_kwh": [1, 2, 1]},
        {"id": IDS[2], "pv_kwh": [0, 3, 1]},
    ]
    supply = {"meter": "shared", "limit_kw": 4, "export_price": 0.05, "peak_price": 0.02}
    scenario = document(homes, {"c": [0.1, 0.3, 0.4]}, supply=supply)
    with patch("tests.helpers.deployed.scenario_of", return_value=scenario):
        street = deploy_on_loopback(tmp_path, IDS)
    async with running(*service_files(street)):
        assert await in_thread("collect", street, "--out", tmp_path / "r.json", "--wait", 120) == 0
    written, result = (
        json.loads((tmp_path / "r.json").read_text()),
        load_result(tmp_path / "r.json", scenario),
    )
    assert written["money"] == "contract"
    assert [home["bill"] for home in written["homes"]] == pytest.approx(result.bills)
    assert written["summary"]["cost_after"] == pytest.approx(solve(scenario).least_cost, rel=5e-3)


@pytest.mark.parametrize(
    ("third", "others", "status", "message"),
    [
        ({}, {}, 0, "Converged: 3 of 3"),
        (None, {"agreement": AGREEMENT | {"homes": 2}}, 0, "Converged: 2 of 3"),
        (None, {}, 3, "among 3 homes, but 2 answered"),
        ({"agreement": AGREEMENT | {"id": "y"}}, {}, 3, "2 different agreements"),
        ({"state": "negotiating"}, {}, 3, "is 'negotiating'"),
        ({"state": "kept"}, {}, 3, "is 'kept'"),
        ({"agreement": None}, {}, 3, "Not converged"),
        ({"agreement": AGREEMENT | {"converged": False, "gap": None}}, {}, 3, "Not converged"),
        ({"revision": 0}, {"revision": 0}, 3, "still runs revision 0, not 1"),
        ({"plan_kwh": "x"}, {}, 3, "is not a plan"),
        ({"id": "a=b"}, {}, 3, "home 'a=b' answers at"),
    ],
)
async def test_only_one_agreement_among_exactly_these_homes_is_converged(
    tmp_path, capsys, third, others, status, message
):
    street = deploy_on_loopback(tmp_path, IDS)
    answers = [PLAN | {"id": name} | others for name in IDS[:2]]
    answers += [] if third is None else [PLAN | {"id": "e"} | third]
    tokens = [f"Bearer {path.read_text().strip()}" for path in sorted(street.glob("homes/*/token"))]
    by_token = dict(zip(tokens, answers, strict=False))

    async def plan(request):
        found = by_token.get(request.headers["Authorization"])
        return web.json_response(found, status=200 if found else 401)

    app = web.Application()
    app.router.add_get("/plan", plan)
    async with TestServer(app) as server:
        places = [f"--at={name}=127.0.0.1:{server.port}" for name in IDS]
        assert await in_thread("collect", street, "--out", tmp_path / "r.json", *places) == status
    assert message in capsys.readouterr().err
    assert json.loads((tmp_path / "r.json").read_text())["converged"] == (status == 0)


async def test_a_token_goes_only_to_its_own_homes_key(tmp_path):
    street = deploy_on_loopback(tmp_path, IDS)
    own, other = (read_agent_config(path) for path in service_files(street)[:2])
    seen = []

    async def plan(request):
        seen.append(request.headers["Authorization"])
        return web.json_response({"id": other.id})

    app = web.Application()
    app.router.add_get("/plan", plan)
    server = TestServer(app)
    await server.start_server(ssl=Credentials(other.tls).api_context)
    async with server:
        there = {"address": Address("127.0.0.1", server.port), "https": True}
        with pytest.raises(PeerError, match="is that of home 'c/d'"):
            await asyncio.to_thread(replace(OwnerApi.beside(own), **there).get, "/plan")
        assert not seen
        await asyncio.to_thread(replace(OwnerApi.beside(other), **there).get, "/plan")
    assert len(seen) == 1


async def test_a_home_with_no_api_is_not_waited_for(tmp_path, capsys):
    street = deploy_on_loopback(tmp_path, "ab")
    files = service_files(street)
    edit(files[1], f'listen = "{read_agent_config(files[1]).api.listen}"', "listen = false")
    async with running(*files) as agents:
        await until(lambda: all(agent.machine.state == "converged" for agent in agents))
        with patch("peakshift_tools.deployment.collecting._PAUSE_S", None):  # a pause would raise
            assert await in_thread("collect", *files, "--out", tmp_path / "r.json", "--wait", 60) == 3
            assert "--at" in capsys.readouterr().err
            assert await in_thread("collect", files[1], "--out", tmp_path / "r.json", "--wait", 60) == 2


def test_a_token_never_leaves_the_machine_in_plain_text(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.create_connection", lambda *_: pytest.fail("it dialled"))
    with pytest.raises(PeerError, match="in plain text"):
        OwnerApi("a", Address("pi.invalid", 7471), False, None, None).get("/plan")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "no agent answered"),
        (["--at", "f=1"], "names no home"),
        (["--at", "e=ftp://h:1"], "--at"),
        (["--wait", "nan"], "--wait"),
    ],
)
def test_a_failure_leaves_the_earlier_result(tmp_path, capsys, words, message):
    (tmp_path / "r.json").write_text("earlier")
    assert peakshift("collect", deploy_on_loopback(tmp_path, IDS), "--out", tmp_path / "r.json", *words) == 2
    assert message in capsys.readouterr().err and (tmp_path / "r.json").read_text() == "earlier"


async def test_a_member_lists_street_takes_in_a_home_and_drops_another_while_it_runs(tmp_path):
    street, out = tmp_path / "street", tmp_path / "r.json"
    rows = {name: "{},127.0.0.1:{},127.0.0.1:{}".format(name, *free_ports(2)) for name in "abcd"}
    (tmp_path / "settings.toml").write_text(SETTINGS + QUICK)

    def deploy(names, *words):
        (tmp_path / "members.csv").write_text("\n".join(["id,address,api", *map(rows.get, names)]))
        assert peakshift("deploy", tmp_path / "members.csv", "--out", street, *words) == 0

    def described(name):
        edit(path := street / f"homes/{name}/agent.toml", "[home]", "[home]\nfixed_kwh = 0.3")
        edit(path, "format = 1", "format = 1\ntrust_clock = true")
        return path

    async def collected():
        assert await in_thread("collect", street, "--out", out, "--wait", 120) == 0
        return {home["id"]: max(home["plan_kwh"]) for home in json.loads(out.read_text())["homes"]}

    deploy("abc", "--settings", tmp_path / "settings.toml")
    async with running(*map(described, "abc")) as agents:
        assert await collected() == pytest.approx(dict.fromkeys("abc", 0.3))
        deploy("abd", "--remove", "--effective", "2s")
        async with running(described("d")):
            assert await collected() == pytest.approx(dict.fromkeys("abd", 0.3))
            assert agents[0].config.community.rules.revision == 2 and not agents[2].links.connected

import shutil
import socket
import time
from types import SimpleNamespace

import pytest
from aiohttp import web
from msgspec.structs import replace

from peakshift_agent.config import read_agent_config
from peakshift_service import wall_clock
from peakshift_tools.doctor import local, peers
from peakshift_tools.membership.authority import Authority
from peakshift_tools.membership.register import read_register
from tests.helpers.deployed import (
    SETTINGS,
    contents,
    deploy_on_loopback,
    edit,
    in_thread,
    peakshift,
    running,
    service_files,
)
from tests.helpers.mosquitto import Mosquitto
from tests.helpers.street_harness import until


@pytest.fixture(autouse=True)
def a_good_clock(monkeypatch):
    monkeypatch.setattr(wall_clock, "_synchronised", lambda: True)


@pytest.fixture
def street(tmp_path):
    return deploy_on_loopback(tmp_path, "ab")


@pytest.fixture
def doctor(capsys):
    async def examine(path, *words):
        capsys.readouterr()
        status = await in_thread("doctor", path, *words)
        report = capsys.readouterr().out
        assert report.count("\nproblem ") <= report.count("Fix: ")
        assert "..\n" not in report.replace("...", "")
        return status, report

    return examine


async def test_a_sound_street_has_no_findings_and_is_not_disturbed(tmp_path, doctor):
    files = service_files(deploy_on_loopback(tmp_path, "abc", coordinator=True, undialled="c"))
    async with running(*files) as nodes:
        await until(
            lambda: all(n.machine.state == "converged" and len(n.links.connected) == 3 for n in nodes)
        )
        agreement = nodes[1].machine.agreement.id
        for path in files:
            status, report = await doctor(path)
            assert status == 0 and report.endswith("0 problems, 0 warnings\n"), report
            assert (
                sum(line.startswith(("ok       home", "ok       the")) for line in report.splitlines()) == 3
            )
        assert nodes[1].machine.agreement.id == agreement


async def test_it_writes_nothing(street, doctor):
    before = contents(street)
    assert (await doctor(street / "homes/a/agent.toml", "--offline"))[0] == 0
    assert contents(street) == before and not (street / "homes/a/state").exists()


HOUSEHOLD = """
format = 1
[community]
size = 1
timezone = "Europe/Oslo"
slot_minutes = 30
tariff = { a = 0.05, b = 1, c = 0.1 }
prices = { source = "prices.csv", estimate = 0.1 }
[home]
id = "a"
devices = [
    { kind = "ev", name = "car", arrive = "18:00", depart = "07:00", energy_kwh = 12, max_kw = 7.4 },
    { kind = "appliance", name = "wash", minutes = 60, power_kw = 1 },
]
"""


@pytest.mark.parametrize(
    ("depart", "header", "named"),
    [
        ("07:00", "start,price", "0 problems, 0 warnings"),
        ("19:00", "start,price", "'car' is 4.6 kWh short when it departs at 19:00"),
        ("07:00", "start,EUR,NOK", "set column"),
        ("07:00", "start,old", "only from 2020-01-12 00:00"),
    ],
)
async def test_it_tries_the_usual_day_and_the_prices(tmp_path, doctor, depart, header, named):
    first_s = 1578783600 if "old" in header else time.time() // 3600 * 3600
    rows = [f"{first_s + 3600 * hour:.0f}{',0.1' * header.count(',')}" for hour in range(3)]
    put(tmp_path / "prices.csv", "\n".join([header, *rows]))
    put(tmp_path / "a.toml", HOUSEHOLD.replace("07:00", depart))
    status, report = await doctor(tmp_path / "a.toml", "--offline")
    assert status == 0 and named in report, report


def put(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


LOCAL_FAULTS = {
    "certificate expires on": (0, lambda street, _: read_register(street).renew(["a"], 5)),
    "certificate expired on": (1, lambda street, _: read_register(street).renew(["a"], -5)),
    "has been revoked": (1, lambda street, _: read_register(street).revoke(["a"])),
    "is not the key of": (1, lambda street, home: shutil.copy(street / "homes/b/key.pem", home)),
    "revoked.pem: cannot be read": (1, lambda _, home: (home / "revoked.pem").unlink()),
    "chmod o-rw": (0, lambda _, home: (home / "key.pem").chmod(0o644)),
    "does not hold a usable token": (1, lambda _, home: put(home / "token", "short")),
    "is not a folder that this user can write to": (1, lambda _, home: put(home / "state", "")),
    "state.json was damaged": (0, lambda _, home: put(home / "state/state.json", "{")),
    "was set aside": (0, lambda _, home: put(home / "state/state.json.damaged", "")),
}


@pytest.mark.parametrize("message", LOCAL_FAULTS)
async def test_a_local_fault_is_found_with_its_fix(street, doctor, message):
    expected, spoil = LOCAL_FAULTS[message]
    spoil(street, street / "homes/a")
    status, report = await doctor(street / "homes/a/agent.toml", "--offline")
    assert status == expected and message in report and "Fix: " in report


async def test_a_full_disk_a_wrong_year_and_a_taken_port(street, doctor, monkeypatch):
    path, look = street / "homes/a/agent.toml", wall_clock.look
    monkeypatch.setattr(local.shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    monkeypatch.setattr(wall_clock, "look", lambda: replace(look(), wall_s=60))
    with socket.create_server(("127.0.0.1", read_agent_config(path).network.listen.port)):
        status, report = await doctor(path)
    assert status == 1
    assert all(text in report for text in ("0 MiB free", "year that cannot be right", "already in use"))


def test_an_unusable_file_is_bad_input(street, capsys):
    edit(street / "homes/a/community.toml", "size = 2", "size = 0")
    assert peakshift("doctor", street / "homes/a/agent.toml") == 2
    assert "community.toml: community: size" in capsys.readouterr().err


async def test_a_neighbour_that_is_down(street, doctor):
    status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 1 and "connection refused" in report and "firewall" in report


PEER_FAULTS = {
    "size is 2 here and 3 there": lambda _, home: edit(home / "community.toml", "size = 2", "size = 3"),
    "is not listed": lambda _, home: edit(home / "community.toml", 'id = "a"', 'id = "z"'),
    "certificate has expired": lambda street, _: read_register(street).renew(["b"], -5),
    "certificate revoked": lambda street, _: read_register(street).revoke(["b"]),
    "from the same community": lambda _, home: Authority.create().equip("b", home),
}


@pytest.mark.parametrize("message", PEER_FAULTS)
async def test_a_neighbours_fault_is_found(street, doctor, message):
    PEER_FAULTS[message](street, street / "homes/b")
    async with running(street / "homes/b/agent.toml"):
        status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 1 and message in report


async def test_a_different_tariff_is_learnt_from_the_running_agent(street, doctor):
    edit(street / "homes/b/community.toml", "b = 1.2", "b = 1.3")
    async with running(*service_files(street)) as (agent, _):
        await until(lambda: agent.status()["links"]["b"]["state"] == "refused")
        status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 1 and "tariff" in report


async def test_a_clock_that_differs_from_the_neighbours(street, doctor, monkeypatch):
    monkeypatch.setattr(peers, "time", SimpleNamespace(time=lambda: time.time() - 600))
    async with running(street / "homes/b/agent.toml"):
        status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 1 and "behind the peers' clocks" in report


async def test_the_broker(tmp_path, doctor):
    path = deploy_on_loopback(tmp_path, "a") / "homes/a/agent.toml"
    broker = Mosquitto(tmp_path / "mosquitto")
    port = broker.add_login_listener("home", "right")
    edit(path, "[api]", f'[mqtt]\nbroker = "127.0.0.1:{port}"\nusername = "home"\npassword = "wrong"\n[api]')
    try:
        assert "cannot be reached" in (await doctor(path))[1]
        await broker.start()
        status, report = await doctor(path)
        assert status == 1 and "check username and password" in report
        edit(path, '"wrong"', '"right"')
        status, report = await doctor(path)
        assert status == 0 and "accepts this home's login" in report
    finally:
        await broker.close()
    edit(path, "username", "usrname")
    assert (await doctor(path, "--offline"))[0] != 0


async def test_a_home_that_nobody_has_described_yet(tmp_path, doctor):
    (tmp_path / "members.csv").write_text("id\na\n")
    (tmp_path / "settings.toml").write_text(SETTINGS)
    peakshift("deploy", tmp_path / "members.csv", "--settings", tmp_path / "settings.toml", "--out", tmp_path)
    status, report = await doctor(tmp_path / "homes/a/agent.toml", "--offline")
    assert status == 0 and "nothing to plan" in report


@pytest.mark.parametrize(("reader", "warned"), [("A", True), ("coordinator", True), ("b", False)])
async def test_a_meter_reader_that_is_no_member(tmp_path, doctor, reader, warned):
    (tmp_path / "members.csv").write_text("id,address\na,127.0.0.1\nb,\n")
    contract = '[community.tariff]\nc = 0.2\n[community.supply]\nlimit_kw = 20\nmeter_reader = "a"\n'
    (tmp_path / "settings.toml").write_text(SETTINGS.partition("[community.tariff]")[0] + contract)
    peakshift("deploy", tmp_path / "members.csv", "--settings", tmp_path / "settings.toml", "--out", tmp_path)
    edit(tmp_path / "homes/a/community.toml", 'meter_reader = "a"', f'meter_reader = "{reader}"')
    _, report = await doctor(tmp_path / "homes/a/agent.toml", "--offline")
    assert ("which is no member" in report) == warned


async def test_a_mixed_up_renewal_does_not_ask_for_the_key_first(street, doctor):
    shutil.copy(street / "homes/b/certificate.pem", street / "homes/a")
    assert (
        "get this member's own certificate" in (await doctor(street / "homes/a/agent.toml", "--offline"))[1]
    )


async def test_a_new_home_is_told_to_wait_for_the_change(tmp_path, doctor):
    street = deploy_on_loopback(tmp_path, "abc", undialled="c")
    edit(street / "homes/a/community.toml", "size = 3", "size = 3\neffective = 2099-01-01T00:00:00Z")
    edit(street / "homes/b/community.toml", 'id = "a"', 'id = "z"')
    async with running(*service_files(street)[:2]):
        status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 0 and report.count("once the new settings have taken effect") == 2, report


async def test_a_revoked_home_is_not_sent_to_its_firewall(tmp_path, doctor):
    street = deploy_on_loopback(tmp_path, "ab", undialled="b")
    async with running(*service_files(street)) as (agent, _):
        await until(lambda: agent.links.connected)
        own_list = (street / "homes/a/revoked.pem").read_bytes()
        read_register(street).revoke(["a"])
        (street / "homes/a/revoked.pem").write_bytes(own_list)
        await until(lambda: agent.links.problem("b"))
        status, report = await doctor(street / "homes/a/agent.toml")
    assert status == 1 and "still a member" in report and "port" not in report.partition("home 'b'")[2], (
        report
    )


async def test_each_meters_reading_is_shown_whether_or_not_the_service_runs(street, doctor, serve):
    async def shelly(_request):
        return web.json_response({"a_current": 10, "a_act_power": 2300})

    path = street / "homes/a/agent.toml"
    url = await serve(shelly)
    with path.open("a") as file:
        file.write(f'[[meters]]\nmeasures = "home"\nkind = "shelly"\nurl = "{url}"\n')
    reads = f"ok       meter: the home's meter (shelly at {url[7:]}) reads 2.30 kW, L1 10.0 A\n"
    assert reads in (await doctor(path))[1]
    async with running(path) as (agent,):
        await until(lambda: agent.meter_reports["home"].power_kw)
        assert reads in (await doctor(path))[1]
        edit(path, '"shelly"', '"amsreader"')
        await until(lambda: any("amsreader" in each for each in agent.warnings()))
        status, report = await doctor(path)
    assert status == 1 and report.count("does not answer as a meter of kind amsreader does") == 1
    assert "problem  meter: the home's meter (amsreader" in report

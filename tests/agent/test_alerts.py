"""Alerts and the heartbeat of real members, against real web and mail servers on loopback."""

import asyncio
import email
import email.policy
import json
import logging
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiosmtpd.smtp import SMTP

from peakshift.errors import InputError
from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.alerts import _BackupWatch
from peakshift_agent.config import read_agent_config
from peakshift_agent.drivers.stored import SESSIONS
from peakshift_service.alerts import sending
from peakshift_service.configuration.alerts import AlertAddress
from peakshift_service.store.records import BACKUP_STAMP, RecordStore
from peakshift_tools.membership.authority import Authority
from tests.helpers.deployed import in_thread
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import reserve_port, serving, until

SECRET = "s3cret-topic"


@pytest.fixture
async def post(monkeypatch):
    """A web server, a mail server, and one that accepts and then says nothing."""
    for name, value in {"alerter.LOOK_S": 0.05, "policy.RAISE_S": 1.0, "policy.QUIET_S": 1.5}.items():
        monkeypatch.setattr(f"peakshift_service.alerts.{name}", value)
    post = SimpleNamespace(letters=[], mails=[], beats=[], held=[], status=200)

    async def take(request):
        if request.method == "GET":
            post.beats.append(request.path)
        else:
            post.letters.append(await request.json() | {"path": request.path})
        return web.Response(status=post.status)

    async def take_mail(_server, _session, envelope):
        post.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    mail = await asyncio.get_running_loop().create_server(
        lambda: SMTP(SimpleNamespace(handle_DATA=take_mail), hostname="localhost"), "127.0.0.1"
    )
    mute = await asyncio.start_server(lambda *streams: post.held.append(streams), "127.0.0.1")
    with reserve_port() as holder:
        post.web = f"127.0.0.1:{holder.getsockname()[1]}"
        post.mute = f"127.0.0.1:{mute.sockets[0].getsockname()[1]}"
        ends = "?smtp=127.0.0.1&from=garage@example.org&to=board@example.org"
        post.mail_url = f"mailto://127.0.0.1:{mail.sockets[0].getsockname()[1]}{ends}"
        post.mute_mail_url = f"mailto://{post.mute}{ends}"
        post.url = f"json://{post.web}/{SECRET}"
        async with serving(holder.getsockname()[1], take):
            yield post
    for _, writer in post.held:
        writer.close()
    mail.close()
    mute.close()


async def test_a_lost_charger_is_told_once_across_a_restart_and_again_when_it_is_back(bays, post, caplog):
    caplog.set_level(logging.DEBUG, "peakshift")
    bays.file["alerts"] = {"urls": [post.url, post.mail_url], "heartbeat_url": f"http://{post.web}/{SECRET}"}
    await bays.start()
    await bays.lines.pop(2).hang_up()
    await until(lambda: caplog.text.count("sent an alert") == 2)
    assert post.letters[0]["title"] == post.mails[0]["subject"] == "The charger of 'bay-2' is gone"
    metrics = (await bays.ask("/metrics"))[1]
    for bay, up in ((1, 1), (2, 0)):
        assert f'peakshift_charger_up{{charge_point="BAY-{bay}",device="bay-{bay}"}} {up}.0' in metrics
    await bays.restart()
    await until(lambda: caplog.text.count("sent an alert") == 4)
    assert [(each["type"], each["title"]) for each in post.letters[1:]] == [
        ("success", "Over: The charger of 'bay-2' is gone")
    ]
    assert len(post.mails) == 2 and post.beats == [f"/{SECRET}"] * 2
    stored = b"".join(bays.agent.storage.store.snapshot().values()).decode()
    assert SECRET not in stored + caplog.text + repr(bays.agent.config.alerts)


async def test_a_driver_hears_of_her_own_car_and_of_no_other(bays, post):
    for driver, path in zip(bays.file["drivers"], ("ada", "bo"), strict=True):
        driver["alert_urls"] = [f"json://{post.web}/{path}"]
    await bays.start()
    for bay in (1, 3):
        await bays.status(bay, "Preparing")
    await bays.begin(3, "CARD1")
    await bays.begin(1, "CARD2")  # on Ada's bay, so it is not her car
    for bay in ("bay-1", "bay-3"):
        wish = {"wish": "charge", "device": bay, "energy_kwh": 60, "ready_by": "21:00"}
        assert (await bays.ask("/api/wishes", wish))[0] == 200
    await until(lambda: len(post.letters) == 2)
    assert {each["path"]: each["title"] for each in post.letters} == {
        "/ada": "The car at 'bay-3' will be short",
        "/bo": "The car at 'bay-1' will be short",
    }


async def test_servers_that_hang_delay_neither_the_others_nor_the_end(make_street, post, monkeypatch, caplog):
    monkeypatch.setattr(sending, "TIMEOUT_S", 3600.0)
    monkeypatch.setattr("peakshift_service.fetching.TIMEOUT_S", 3600.0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    street = make_street(2, "coordinator")
    urls = [
        f"json://{post.mute}/{SECRET}?rto=3600",
        f"{post.mute_mail_url}&cto=3600",
        f"no://{SECRET}",
        post.url,
    ]
    street.files[COORDINATOR]["alerts"] = {"urls": urls, "heartbeat_url": f"http://{post.mute}/{SECRET}"}
    await street.start_all()
    await until(lambda: len(post.held) == 3 and post.letters)
    assert post.letters[0]["title"] == "The disk is full or cannot be written"
    await street.agreed()
    status = street.nodes[COORDINATOR].status()
    assert "urls[2]: is not an address" in " ".join(status["warnings"])
    async with asyncio.timeout(60):
        await street.stop(COORDINATOR)
        for reader, _ in post.held:
            await reader.read()  # to its end, so nothing is left running
    assert SECRET not in json.dumps(status, default=str) + caplog.text


async def test_a_refused_alert_and_heartbeat_are_warnings_until_they_are_taken(rolling, post, monkeypatch):
    monkeypatch.setattr("peakshift_service.alerts.policy.RETRY_WAITS_S", (0.1,) * 9)
    monkeypatch.setattr("peakshift_service.alerts.alerter.HEARTBEAT_S", 0.1)
    street, post.status = rolling("consensus", 1), 503
    street.files[street.ids[0]]["alerts"] = {"urls": post.url, "heartbeat_url": f"http://{post.web}/{SECRET}"}
    (agent,) = await street.start_all()
    await settled(street)
    wish = {"wish": "charge", "device": "car", "energy_kwh": 60, "ready_by": "21:00"}
    assert (await call(agent, "/api/wishes", wish))[0] == 200
    await until(lambda: "urls[0]: did not take" in " ".join(agent.warnings()))
    said = " ".join(agent.warnings())
    assert "heartbeat is not taken" in said and SECRET not in said and "127.0.0.1" not in said
    post.status = 200
    await until(lambda: not any("alerts" in each or "heartbeat" in each for each in agent.warnings()))
    assert {each["title"] for each in post.letters} == {"The car at 'car' will be short"}


async def test_a_send_that_hangs_ends_as_a_failure(post, monkeypatch):
    monkeypatch.setattr(sending, "TIMEOUT_S", 0.5)
    failures = {}
    address = AlertAddress("", "urls[0]", post.mute_mail_url)
    await sending.send([sending.AlertMessage(address, "title", "body")], failures.__setitem__)
    assert failures[0].problem == "gave no answer in 0.5 s"


async def test_sessions_with_no_backup_for_a_month_are_told_until_there_is_one(bays, post, tmp_path):
    bays.file["alerts"] = {"urls": [post.url]}
    await bays.start()
    store = RecordStore(read_agent_config(path := bays.street.path(bays.id)).state_dir)
    watch = _BackupWatch(store)
    store.write(SESSIONS, b"[]", "2026-01-02")
    assert not list(watch.due())
    store.write(SESSIONS, b"[]", "2025-11-02")
    await bays.restart(lambda: None)
    await until(lambda: any("no backup for a month" in each["title"] for each in post.letters))
    assert await in_thread("backup", path, "--out", tmp_path / "garage.tar.gz") == 0
    assert not list(_BackupWatch(store).due())
    os.utime(store.folder / BACKUP_STAMP, (1.7e9, 1.7e9))
    assert list(_BackupWatch(store).due())


async def test_a_lost_meter_a_fallback_overdue_prices_and_a_certificate_are_told(rolling, post):
    street = rolling("consensus", 1)
    file, folder = street.files[name := street.ids[0]], street.path(name).parent
    Authority.create().equip(name, folder, days=10)
    file["tls"] = {}
    file["community"]["supply"] = {"limit_kw": 20, "meter_reader": name}
    file["community"]["prices"] = {"source": "missing.csv", "estimate": 1.0}
    file["meters"] = [{"kind": "shelly", "measures": "main", "url": f"http://127.0.0.1:{street.free_port()}"}]
    file["ocpp"] = {"listen": street.free_port(), "certificate": "certificate.pem", "key": "key.pem"}
    file["alerts"] = {"urls": [post.url]}
    await street.start_all()
    expected = [
        "fallen back",
        "meter of 'main'",
        "prices are overdue",
        "The certificate",
        "chargers' certificate",
    ]
    await until(lambda: all(each in " ".join(it["message"] for it in post.letters) for each in expected))


@pytest.mark.parametrize(
    "alerts",
    [
        f"json://{SECRET}",
        {"urls": [SECRET]},
        {"urls": [[f"json://{SECRET}"]]},
        {"urls": {"mail": f"json://{SECRET}"}},
        {"urls": [f"json://{SECRET}\nx"]},
        {"url": f"json://{SECRET}"},
        {"heartbeat_url": f"ftp://{SECRET}"},
        {"heartbeat_url": [f"https://{SECRET}"]},
    ],
)
async def test_a_mistake_is_named_without_the_address(rolling, alerts):
    street = rolling("consensus", 1)
    street.files[street.ids[0]]["alerts"] = alerts
    with pytest.raises(InputError, match=r"service\.toml: alerts") as error:
        read_agent_config(street.write(street.ids[0]))
    assert SECRET not in str(error.value)


async def test_an_agent_with_no_alerts_imports_none_of_them(rolling):
    street = rolling("consensus", 1)
    script = """
import asyncio, pathlib, sys
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
async def main():
    async with Agent(read_agent_config(pathlib.Path(sys.argv[1]))):
        print([name for name in sys.modules if "alert" in name or "apprise" in name])
asyncio.run(main())
"""
    command = [sys.executable, "-c", script, street.write(street.ids[0])]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


async def test_doctor_tries_the_addresses_and_fails_unless_the_service_runs(rolling, post, capsys):
    street = rolling("consensus", 1)
    file = street.files[name := street.ids[0]]
    file["api"]["listen"] = street.free_port()
    path = street.write(name)
    assert [await in_thread("doctor", path, *flags) for flags in ([], ["--running"])] == [0, 1]
    assert "problem  service: it does not answer" in capsys.readouterr().out
    await street.start(name)
    file["alerts"] = {"urls": [post.url]}
    assert await in_thread("doctor", street.write(name), "--running", "--test-alerts") == 0
    assert [each["title"] for each in post.letters] == ["A test"]
    assert SECRET not in capsys.readouterr().out

"""Logins, TLS, and brokers that die or stall."""

import asyncio
import logging
import ssl
import subprocess
from pathlib import Path

import pytest
import tomli_w

from peakshift.errors import InputError
from peakshift_agent.config import read_agent_config
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.connection import BrokerConnection, check_broker
from peakshift_agent.mqtt.settings import read_mqtt
from peakshift_tools.doctor.peers import check_mqtt
from peakshift_tools.membership.authority import Authority
from tests.helpers.mosquitto import find_program
from tests.helpers.rolling_harness import settled
from tests.helpers.street_harness import PATIENCE_S, get, process, until
from tests.helpers.wishing import give_wish

PASSWORD = "correct hørse xyzzy"


def complaint(agent):
    return " ".join(each for each in agent.status()["warnings"] if "MQTT" in each)


async def check(street, **mqtt):
    """From a copy of the file, since a running agent would take up a change to its own."""
    path = street.path(street.ids[0]).with_name("checked.toml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps({**street.file, "mqtt": mqtt}), encoding="utf-8")
    settings = read_mqtt(read_agent_config(path))
    await check_broker(settings.broker, settings.topics)


async def test_everything_is_announced_again_after_a_broker_restart(wired, broker, monkeypatch):
    street = wired(readings=[{"topic": "meter", "name": "meter_kw"}])
    watcher = await (await broker.start()).watch()
    (agent,) = await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    announced, config = {each.topic.value for each in watcher.heard}, watcher.all(street.discovery)
    allowed, open_connection = asyncio.Event(), BrokerConnection.open

    async def open_later(connection):
        """Holds the agent back until the new watcher can hear what is not retained."""
        await allowed.wait()
        await open_connection(connection)

    monkeypatch.setattr(BrokerConnection, "open", open_later)
    broker.kill()
    await until(lambda: "closed the connection" in complaint(agent))
    watcher = await (await broker.start()).watch()
    allowed.set()
    await until(lambda: {each.topic.value for each in watcher.heard} == announced)
    assert (watcher.all(street.discovery), complaint(agent)) == (config, "")
    await watcher.send("meter", "2.5")
    await watcher.send(f"{street.base}/devices/wash/set/start", "PRESS")
    await watcher.next_json(f"{street.base}/devices/wash/state", lambda wash: wash["planned_on"])
    assert agent.extension(HomeDriver).view().readings[0].value == 2.5


@pytest.mark.parametrize("ending", ["kill", "terminate"])
async def test_an_agent_that_ends_is_shown_offline(wired, broker, ending):
    street = wired()
    watcher = await (await broker.start()).watch()
    with process("agent", street.write(street.ids[0])) as child:
        await watcher.hear(f"{street.base}/availability", b"online")
        getattr(child, ending)()
        await watcher.hear(f"{street.base}/availability", b"offline")
        log = (await asyncio.to_thread(child.communicate, timeout=PATIENCE_S))[1]
    assert (child.returncode, "Traceback" in log) == (-9 if ending == "kill" else 0, False)
    await (await broker.watch()).hear(f"{street.base}/availability", b"offline")


@pytest.mark.parametrize("fault", ["dead", "frozen from the start", "frozen later"])
async def test_a_dead_or_stalled_broker_stalls_nothing(wired, broker, monkeypatch, fault):
    monkeypatch.setattr("peakshift_agent.mqtt.connection.ANSWER_S", 1e4)  # so no limit can come to the rescue
    street = wired(homes=2)
    if fault != "dead":
        watcher = await (await broker.start()).watch()
    if fault == "frozen from the start":
        broker.freeze()
    agent, _ = await street.start_all()
    if fault == "frozen later":
        await watcher.hear(f"{street.base}/availability", b"online")
        broker.freeze()
    if fault == "dead":
        await until(lambda: "connection refused" in complaint(agent))
    await settled(street)
    give_wish(agent.extension(HomeDriver), {"wish": "charge", "energy_kwh": 30})
    assert sum((await settled(street)).devices[0].plan_kwh[:62]) == pytest.approx(30, abs=0.1)
    async with asyncio.timeout(PATIENCE_S):
        await street.stop(agent.id)


async def test_a_stalled_broker_is_given_up_and_found_again(wired, broker, monkeypatch):
    street = wired()
    watcher = await (await broker.start()).watch()
    (agent,) = await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    broker.freeze()
    with monkeypatch.context() as patch:
        patch.setattr("peakshift_agent.mqtt.connection.ANSWER_S", 0.2)
        give_wish(agent.extension(HomeDriver), {"wish": "start"})
        await until(lambda: "stopped answering" in complaint(agent))
        await until(lambda: "no answer in time" in complaint(agent))
    watcher.heard.clear()
    broker.thaw()
    await until(lambda: watcher.all(street.discovery))
    await watcher.next_json(f"{street.base}/devices/wash/state", lambda wash: wash["planned_on"])
    await watcher.hear(f"{street.base}/availability", b"online")


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts descriptors in /proc")
async def test_failed_attempts_leave_no_socket_open(wired, broker, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.connection.ANSWER_S", 0.02)
    street = wired()
    (await broker.start()).freeze()
    before = len(list(Path("/proc/self/fd").iterdir()))
    for _ in range(10):
        with pytest.raises(InputError, match="no answer in time"):
            await check(street, broker=broker.port)
    await asyncio.sleep(0)
    assert len(list(Path("/proc/self/fd").iterdir())) <= before


async def test_a_login_is_checked_and_the_password_never_shown(wired, broker, caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    port = broker.add_login_listener("owner", PASSWORD)
    (secret := tmp_path / "password").write_text(f"not {PASSWORD}\n", encoding="utf-8")
    street = wired(broker=port, username="owner", password_file=str(secret))
    watcher = await (await broker.start()).watch()
    (agent,) = await street.start_all()
    await until(lambda: "refuses the login" in complaint(agent))
    shown = str(await get(agent, "/status"))
    secret.write_text(f"{PASSWORD} \r\n", encoding="utf-8-sig")  # as Notepad saves it
    await watcher.hear(f"{street.base}/availability", b"online")
    assert complaint(agent) == ""

    await check(street, broker=port, username="owner", password=PASSWORD)
    shown += repr(read_mqtt(read_agent_config(street.path(agent.id).with_name("checked.toml"))))
    with pytest.raises(InputError, match="add username and password"):
        await check(street, broker=port)
    assert watcher.all(f"{street.base}/availability") == [b"online"]  # checking displaced nobody
    stored = [path.read_text(errors="replace") for path in agent.config.state_dir.rglob("[!.]*.*")]
    everything = f"{shown} {caplog.text} {stored} {[each.payload for each in watcher.heard]}"
    assert "refuses the login" in caplog.text and "xyzzy" not in everything


async def test_tls_checks_the_broker_and_can_show_a_certificate(wired, broker, tmp_path):
    authority = Authority.create()
    own, foreign = authority.equip("home", tmp_path / "own"), Authority.create().equip("x", tmp_path / "x")
    port, misnamed = broker.add_tls_listener(authority), broker.add_tls_listener(authority, host="other.test")
    strict = broker.add_tls_listener(authority, "require_certificate true")
    trust = {"authority": str(own.authority)}
    identity = {"certificate": str(own.certificate), "key": str(own.key)}
    street = wired(broker=f"localhost:{strict}", **trust, **identity)
    watcher = await (await broker.start()).watch()
    await street.start_all()
    await watcher.hear(f"{street.base}/availability", b"online")
    await watcher.send(f"{street.base}/devices/wash/set/start", "PRESS")
    await watcher.next_json(f"{street.base}/devices/wash/state", lambda wash: wash["planned_on"])
    await street.stop(street.ids[0])
    await watcher.hear(f"{street.base}/availability", b"offline")

    await check(street, broker=f"mqtts://localhost:{port}", **trust)
    for settings, words in [
        ({"broker": f"localhost:{port}", "tls": True}, "is not trusted"),
        ({"broker": f"localhost:{port}", "authority": str(foreign.authority)}, "is not trusted"),
        ({"broker": f"localhost:{misnamed}", **trust}, "not valid for 'localhost'"),
        ({"broker": f"localhost:{strict}", **trust}, "wants a certificate and key"),
        ({"broker": f"localhost:{port}"}, "needs tls = true"),
        ({"broker": f"localhost:{broker.port}", **trust}, "speaks TLS"),
        ({"broker": port, **trust, **identity, "key": str(foreign.key)}, "whose key is in"),
        ({"broker": port, "authority": str(own.key)}, "holds no certificate"),
        ({"broker": port, "authority": "nowhere.pem"}, "nowhere.pem: cannot be read"),
    ]:
        with pytest.raises(InputError, match=words):
            await check(street, **settings)


async def test_a_certificate_made_by_mosquittos_recipe_is_trusted(wired, broker, monkeypatch):
    """The commands are those of mosquitto-tls(7), with a key that is quicker to make."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -new -x509 -days 2 -extensions v3_ca {key} -keyout ca.key -out ca.crt -subj /CN=authority",
        f"req -new {key} -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        words = [find_program("openssl"), *command.split()]
        subprocess.run(words, cwd=broker.folder, check=True, capture_output=True)
    files = [f"certfile {broker.folder}/server.crt", f"keyfile {broker.folder}/server.key"]
    port = broker.add_listener("allow_anonymous true", *files)
    await broker.start()
    create_context = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = create_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    authority = str(broker.folder / "ca.crt")
    with pytest.raises(ssl.SSLCertVerificationError):
        await asyncio.open_connection("localhost", port, ssl=as_in_python_3_13(cafile=authority))
    street = wired()
    await check(street, broker=f"localhost:{port}", authority=authority)
    with pytest.raises(InputError, match="put this address in its subjectAltName"):
        await check(street, broker=f"127.0.0.1:{port}", authority=authority)


@pytest.mark.parametrize(
    ("rules", "denied"),
    [
        (["readwrite peakshift/Flat 1/#", "readwrite homeassistant/#"], "peakshift/flat_1--"),
        (["write peakshift/#", "readwrite homeassistant/#"], "peakshift/flat_1--"),
        (["readwrite peakshift/#", "read homeassistant/#"], "homeassistant/device/peakshift__flat_1--"),
    ],
)
async def test_an_access_list_that_denies_in_silence_is_found_out(wired, broker, monkeypatch, rules, denied):
    monkeypatch.setattr("peakshift_agent.mqtt.connection.ECHO_S", 0.5)
    monkeypatch.setattr("peakshift_agent.mqtt.bridge.ECHO_S", 0.1)
    street = wired(broker=broker.add_restricted_listener(*rules))
    street.file["home"]["id"] = "Flat 1"
    await broker.start()
    (agent,) = await street.start_all()
    await until(
        lambda: f"drops messages on {denied}" in complaint(agent) and " and h" not in complaint(agent)
    )
    finding, *topics = await check_mqtt(agent.config, offline=False)
    assert finding.level == "problem" and f"drops messages on {denied}" in finding.text
    assert f"{read_mqtt(agent.config).topics.reading} (send readings here)" in [each.text for each in topics]

    next(broker.folder.glob("access-*")).write_text("topic readwrite #\n")
    broker.reload()
    await until(lambda: not complaint(agent))
    assert (await check_mqtt(agent.config, offline=False))[0].level == "ok"


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"brocker": 1}, "write 'broker'"),
        ({"username": "a", "password_file": "none"}, "none: cannot be read"),
    ],
)
def test_bad_settings_stop_the_agent_at_its_start(wired, mistake, words):
    street = wired(**mistake)
    with process("agent", street.write(street.ids[0])) as child:
        log = child.communicate(timeout=PATIENCE_S)[1]
    assert (child.returncode, words in log, "Traceback" in log) == (2, True, False)

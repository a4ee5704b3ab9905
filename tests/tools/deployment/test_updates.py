"""Signed updates in streets with real TLS. Each member runs from a copy of its folder, as on its own host."""

import asyncio
import json
import shutil
import tomllib

import msgspec
import pytest
import tomli_w

from peakshift.errors import PeerError
from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
from peakshift_coordinator.config import read_coordinator_config
from peakshift_coordinator.coordinator import Coordinator
from peakshift_service.links.tls import Credentials, read_ever_revoked
from peakshift_service.updates.relay import UpdateStatus
from peakshift_service.updates.signed import UPDATE_FILE, pack_signed
from peakshift_service.updates.sync import sync
from peakshift_tools.deployment.record import read_deployment
from peakshift_tools.deployment.signing import latest_update, sign_update
from peakshift_tools.membership.authority import Authority
from peakshift_tools.membership.register import read_register
from tests.helpers.deployed import QUICK, SETTINGS, contents, edit, free_ports, in_thread, scenario_of
from tests.helpers.street_harness import until

NOW = ("--effective", "now")


class Hosts:
    """The organiser's folder, and a host for each member: its settings, and its state somewhere else."""

    def __init__(self, folder):
        self.folder = folder
        self.street = folder / "street"
        self.nodes = {}
        self.carried = {}
        self.rows = {}
        (folder / "settings.toml").write_text(QUICK)

    async def deploy(self, ids, *words, undialled=(), links=None, status=0):
        for name in ids:
            link, api = free_ports(2)
            address = "" if name in undialled else f"127.0.0.1:{link}"
            self.rows.setdefault(name, f"{name},{address},127.0.0.1:{api}")
        members = self.folder / "members.csv"
        members.write_text("\n".join(["id,address,api", *(self.rows[name] for name in ids)]))
        source = (members,)
        if "[community]" not in (self.folder / "settings.toml").read_text():
            scenario = scenario_of("abcdefg")
            scenario["homes"] = [home for home in scenario["homes"] if home["id"] in ids]
            (self.folder / "scenario.json").write_text(json.dumps(scenario | {"links": links}))
            source = (self.folder / "scenario.json", "--addresses", members)
        words += ("--settings", self.folder / "settings.toml", "--out", self.street)
        assert await in_thread("deploy", *source, *words) == status

    def host(self, name):
        return self.folder / "hosts" / (name or "coordinator")

    def hand_over(self, name):
        shutil.copytree(self.street / read_deployment(self.street).folder(name), self.host(name))
        self.carried[name] = contents(self.host(name))

    async def start(self, *names):
        for name in names:
            if name not in self.carried:
                self.hand_over(name)
            state = self.folder / "state" / (name or "coordinator")
            if name == COORDINATOR:
                node = Coordinator(
                    read_coordinator_config(self.host(name) / "coordinator.toml", state_dir=state)
                )
            else:
                node = Agent(read_agent_config(self.host(name) / "agent.toml", state_dir=state))
            self.nodes[name] = node
            await node.start()

    async def stop(self, *names):
        for name in names:
            node = self.nodes.pop(name)
            await node.stop()
            assert node.failure is None

    async def agree(self, ids, revision):
        def agreed():
            found = [self.nodes[name].status() for name in ids]
            wanted = ("converged", len(ids), revision)
            return all((each["state"], each["homes"], each["revision"]) == wanted for each in found) and (
                len({each["agreement"]["id"] for each in found}) == 1
            )

        await until(agreed)

    def revision(self, name):
        return self.nodes[name].config.community.rules.revision

    def signed(self, change):
        """The latest update with a change, signed by the street's own authority."""
        register = read_register(self.street)
        update = change(sign_update(register, read_deployment(self.street))[0])
        return update, pack_signed(update, register.authority.sign)

    async def offer(self, name, data):
        """Hand any bytes to a member as a neighbour would, and give its answer."""
        context = next(iter(self.nodes.values())).credentials.client_context
        return await sync(self.nodes[name].link_address, context, UpdateStatus(2**35, len(data)), data)


@pytest.fixture
async def hosts(tmp_path, monkeypatch):
    monkeypatch.setattr("peakshift_service.node.HOUSEKEEPING_S", 0.03)
    monkeypatch.setattr("peakshift_service.updates.updater.TICK_S", 0.03)
    monkeypatch.setattr("peakshift_service.updates.updater.RESYNC_S", 0.3)
    monkeypatch.setattr("peakshift_service.updates.relay.PART_BYTES", 256)
    monkeypatch.setattr("peakshift_tools.deployment.sending._POLL_S", 0.1)
    made = Hosts(tmp_path)
    yield made
    await made.stop(*made.nodes)


def hub_flags():
    link, api = free_ports(2)
    return "--coordinator", f"127.0.0.1:{link}", "--port", api


@pytest.mark.parametrize("coordinated", [False, pytest.param(True, marks=pytest.mark.long)])
async def test_one_command_adds_a_home_and_another_removes_one_while_a_member_is_offline(
    hosts, capsys, coordinated
):
    hub = [COORDINATOR] * coordinated
    await hosts.deploy("abcd", *(hub_flags() if coordinated else ()), undialled="d")
    await hosts.start(*hub, *"abcd")
    await hosts.agree("abcd", 1)
    await hosts.stop("d")

    await hosts.deploy("abcde", *NOW, "--to", "a", "--wait", 0)
    await hosts.start("e")
    await until(lambda: all(hosts.revision(name) == 2 for name in [*hub, *"abc"]))
    await hosts.deploy("acde", *NOW, "--remove", "--send", "--wait", 0)
    await until(lambda: all(hosts.revision(name) == 3 for name in [*hub, *"ace"]))
    capsys.readouterr()
    assert await in_thread("community", "status", hosts.street, "--wait", 0.5) == 3
    assert "Not yet: home 'd'." in capsys.readouterr().out

    await hosts.start("d")
    assert await in_thread("community", "status", hosts.street, "--wait", 60) == 0
    await hosts.stop("b")
    await hosts.agree("acde", 3)
    removed = Credentials(read_agent_config(hosts.host("b") / "agent.toml").tls).identity
    latest = read_agent_config(hosts.street / "homes/d/agent.toml")

    await hosts.stop(*hosts.nodes)
    await hosts.start("d")
    assert (hosts.revision("d"), hosts.nodes["d"].config.neighbours) == (3, latest.neighbours)
    assert "revoked" in hosts.nodes["d"].credentials.refusal(removed)
    assert (
        read_agent_config(
            hosts.host("b") / "agent.toml", state_dir=hosts.folder / "state/b"
        ).community.rules.revision
        == 2
    )
    assert {name: contents(hosts.host(name)) for name in hosts.carried} == hosts.carried


async def test_it_passes_through_the_coordinator_with_renewals_and_waits_for_its_time(hosts):
    await hosts.deploy("ab", *hub_flags(), undialled="ab")
    await hosts.start(COORDINATOR, "a", "b")
    before = hosts.nodes["b"].credentials.identity
    await hosts.deploy("ab", "--gap", 1e-3, "--effective", "2h")
    assert await in_thread("community", "renew", hosts.street, "--all", "--days", 3000) == 0
    shutil.copy(hosts.street / UPDATE_FILE, hosts.host("a"))
    await until(lambda: hosts.nodes["b"].status()["pending"])

    await hosts.stop("b")
    await hosts.start("b")
    assert hosts.nodes["b"].credentials.identity.expires_s > before.expires_s + 2000 * 86400
    assert (hosts.revision("b"), hosts.nodes["b"].status()["pending"]["revision"]) == (1, 2)

    # By hand, a moved time and then a later revision both outrank what was received.
    for words, revision in ((NOW, 2), (("--gap", 1e-2, *NOW), 3)):
        await hosts.deploy("ab", *words)
        shutil.copy(hosts.street / "homes/b/community.toml", hosts.host("b"))
        await until(lambda revision=revision: hosts.revision("b") == revision)

    update = latest_update(read_register(hosts.street))[0]
    public = msgspec.msgpack.encode(update)
    secrets = [data for name, data in contents(hosts.street).items() if name.endswith(("key.pem", "token"))]
    assert len(secrets) == 7 and not any(each.splitlines()[-2:][0] in public for each in secrets)


@pytest.mark.parametrize("undialled", ["", "c"])
async def test_a_member_catches_up_with_no_link_at_all(hosts, undialled):
    """It is back, but those who know it as a neighbour are unknown to it, and the other way round."""
    await hosts.deploy("abc", undialled=undialled)
    hosts.hand_over("c")
    await hosts.deploy("abcd", *NOW)

    def drop_link(update):
        parts = {name: tomllib.loads(text) for name, text in update.parts.items()}
        for name, other in ("ac", "ca"):
            parts[name]["neighbours"] = [each for each in parts[name]["neighbours"] if each["id"] != other]
        texts = {name: tomli_w.dumps(part) for name, part in parts.items()}
        return msgspec.structs.replace(update, parts=texts)

    helper = "a" if undialled else "d"
    await hosts.start(helper)
    await hosts.offer(helper, hosts.signed(drop_link)[1])
    await until(lambda: ("c" in hosts.nodes[helper].config.addresses) == (helper == "d"))
    await hosts.start("c")
    await until(lambda: hosts.revision("c") == 2)


async def test_older_foreign_and_altered_updates_are_refused(hosts):
    await hosts.deploy("ab")
    await hosts.start("a")
    await hosts.deploy("ab", "--gap", 1e-3, *NOW)
    older = latest_update(read_register(hosts.street))
    await hosts.deploy("ab", "--gap", 1e-2, *NOW, "--to", "a", "--wait", 0)
    await until(lambda: hosts.revision("a") == 3)
    await hosts.stop("a")
    await hosts.start("a")
    stored = contents(hosts.nodes["a"].credentials.received)

    newer, data = hosts.signed(lambda update: msgspec.structs.replace(update, serial=update.serial + 9))
    altered = data[:200] + bytes([data[200] ^ 1]) + data[201:]
    for refused, reason in (
        (older[1], "is older"),
        (altered, "has been altered"),
        (pack_signed(newer, Authority.create().sign), "not signed by this community"),
        (data[:-1], "not a whole update"),
    ):
        assert reason in (await hosts.offer("a", refused)).refusal
    (hosts.host("a") / UPDATE_FILE).write_bytes(altered)
    await until(lambda: "has been altered" in str(hosts.nodes["a"].warnings()))
    assert contents(hosts.nodes["a"].credentials.received) == stored
    assert (await hosts.offer("a", data)).serial == newer.serial


async def test_only_this_communitys_certificates_may_sync(hosts, tmp_path):
    await hosts.deploy("abc")
    await hosts.start("a")
    address = hosts.nodes["a"].link_address
    revoked = Credentials(read_agent_config(hosts.street / "homes/b/agent.toml").tls)
    assert await in_thread("community", "revoke", hosts.street, "b", "--to", address, "--wait", 0) == 0
    stranger = Credentials(Authority.create().equip("c", tmp_path / "stranger"))
    stranger.client_context.load_verify_locations(hosts.host("a") / "authority.pem")
    stranger.client_context.load_verify_locations(hosts.host("a") / "revoked.pem")
    for credentials in (revoked, stranger):
        with pytest.raises(PeerError, match=r"hung up|TLS failed"):
            await sync(address, credentials.client_context, None)
    assert (await sync(address, hosts.nodes["a"].credentials.client_context, None)).update


async def test_even_a_signed_update_cannot_touch_what_is_the_households(hosts, capsys):
    await hosts.deploy("ab")
    await hosts.start("a", "b")
    await hosts.deploy("ab", "--gap", 1e-3, *NOW)
    before = hosts.nodes["a"].config
    for number, extra in enumerate(
        [
            '[home]\nid = "a"\nfixed_kwh = 9',
            '[api]\ntoken_file = "other"',
            '[network]\nlisten = "127.0.0.1:1"',
            '[tls]\nauthority = "other.pem"',
            '[mqtt]\nhost = "127.0.0.1"',
        ]
    ):
        update, data = hosts.signed(
            lambda update, number=number, extra=extra: msgspec.structs.replace(
                update, serial=update.serial + number, parts=update.parts | {"a": update.parts["a"] + extra}
            )
        )
        assert (await hosts.offer("a", data)).serial == update.serial
        assert "not a known field" in str(hosts.nodes["a"].warnings())
    await until(lambda: hosts.revision("b") == 2)
    assert hosts.nodes["a"].config.document == before.document

    (hosts.street / UPDATE_FILE).write_bytes(data)
    assert await in_thread("community", "status", hosts.street) == 3
    assert "Cannot use all of it: home 'a'" in capsys.readouterr().out
    await hosts.stop("a")
    await hosts.start("a")
    assert hosts.nodes["a"].config.document == before.document


async def test_settings_that_do_not_fit_wait_until_the_household_has_mended_its_file(hosts):
    await hosts.deploy("ab")
    await hosts.start("a")
    edit(hosts.host("a") / "agent.toml", "[home]", "[home]\nmistake = 1")
    await hosts.deploy("ab", "--gap", 1e-3, *NOW, "--to", "a", "--wait", 0)
    assert "cannot be taken up in full" in str(hosts.nodes["a"].warnings())
    edit(hosts.host("a") / "agent.toml", "\nmistake = 1", "")
    await until(lambda: hosts.revision("a") == 2 and "update" not in str(hosts.nodes["a"].warnings()))


async def test_damage_is_mended_and_a_new_authority_inherits_nothing(hosts):
    await hosts.deploy("ab")
    await hosts.start("a", "b")
    await hosts.deploy("ab", "--gap", 1e-3, *NOW, "--to", "b", "--wait", 60)
    received = hosts.nodes["a"].credentials.received
    await hosts.stop("a")
    whole = contents(received)
    for name, data in whole.items():
        (received / name).write_bytes(data[:40])
    await hosts.start("a")
    await until(lambda: contents(received) == whole and hosts.revision("a") == 2)

    await hosts.stop("a", "b")
    shutil.rmtree(hosts.street)
    shutil.rmtree(hosts.host("a"))
    await hosts.deploy("ab")
    hosts.hand_over("a")
    await hosts.start("a")
    assert hosts.revision("a") == 1


async def test_a_price_file_travels_and_can_still_be_replaced_by_hand(hosts):
    (hosts.folder / "settings.toml").write_text(
        SETTINGS + '[community.prices]\nsource = "spot.csv"\nestimate = 0.1\n' + QUICK
    )
    (hosts.folder / "spot.csv").write_text("2026-03-29 00:00,0.2\n2026-03-29 01:00,0.2\n")
    await hosts.deploy("a")
    await hosts.start("a")

    def prices():
        with open(hosts.nodes["a"].config.community.calendar.prices.location) as file:  # noqa: PTH123
            return file.read()

    edit(hosts.folder / "spot.csv", "0.2", "0.3")
    await hosts.deploy("a", "--send")
    await until(lambda: "0.3" in prices())
    edit(hosts.host("a") / "spot.csv", "0.2", "0.4")
    await until(lambda: "0.4" in prices())
    assert hosts.revision("a") == 1


async def test_an_update_that_reaches_nobody_is_an_error_and_is_kept(hosts, capsys):
    await hosts.deploy("ab")
    await hosts.deploy("ab", "--gap", 1e-3, "--send", status=2)
    assert "reached no member (home" in capsys.readouterr().err
    register = read_register(hosts.street)
    assert "gap = 0.001" in latest_update(register)[0].common
    assert sign_update(register, read_deployment(hosts.street)) == latest_update(register)


@pytest.mark.parametrize("way", ["sent", "mailed", "carried"])
async def test_an_organisers_old_backup_lets_nobody_in_again(hosts, tmp_path, capsys, way):
    await hosts.deploy("abcd")
    await hosts.start("a")
    stolen, gone = (Credentials(read_agent_config(hosts.street / f"homes/{n}/agent.toml").tls) for n in "bc")
    shutil.copytree(hosts.street, old := tmp_path / "old")

    async def revoke(street, name, credentials, way):
        flags = ("--to", "a", "--wait", 0) if way == "sent" else ()
        assert await in_thread("community", "revoke", street, name, *flags) == 0
        if way != "sent":
            shutil.copy(street / (UPDATE_FILE if way == "mailed" else "revoked.pem"), hosts.host("a"))
        node = hosts.nodes["a"]
        await until(lambda: credentials.identity.serial in read_ever_revoked(node.credentials.received))

    await revoke(hosts.street, "b", stolen, way)
    await asyncio.sleep(1)  # an update's serial is a time in seconds
    await revoke(old, "c", gone, way)
    assert ("Revoked meanwhile: home 'b'" in capsys.readouterr().out) == (way == "sent")
    assert read_register(old).enrolled == (["a", "d"] if way == "sent" else ["a", "b", "d"])
    await hosts.stop("a")
    await hosts.start("a")
    for credentials in (stolen, gone):
        assert "revoked" in hosts.nodes["a"].credentials.refusal(credentials.identity)
        with pytest.raises(PeerError, match=r"revoked|hung up|TLS failed"):
            await sync(hosts.nodes["a"].link_address, credentials.client_context, None)

import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest

from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.config import parse_agent_config, read_agent_config
from peakshift_service.configuration.reloading import PATIENCE_S, Reloader
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import until

TOMORROW = datetime.now(UTC) + timedelta(days=1)


def warned(node, text):
    return any(text in warning for warning in node.status()["warnings"])


@pytest.mark.parametrize("mode", ["coordinator", "gossip"])
async def test_a_home_joins_a_running_street_when_the_new_settings_take_effect(
    make_street, mode, monkeypatch
):
    street = make_street(3, mode)
    *old, new = street.ids
    running = [name for name in street.members if name != new]
    neighbours = {name: street.files[name]["neighbours"] for name in old}
    street.set_all("community", size=2)
    street.files[COORDINATOR]["members"] = old
    for name in old:
        street.files[name]["neighbours"] = [each for each in neighbours[name] if each["id"] != new]
    nodes = [await street.start(name) for name in running]
    first = await street.agreed()

    street.set_all("community", size=3, revision=1, effective=TOMORROW)
    street.files[COORDINATOR]["members"] = street.ids
    for name in old:
        street.files[name]["neighbours"] = neighbours[name]
    for name in running:
        street.write(name)
    await until(lambda: all(node.status()["pending"] for node in nodes))
    assert {node.status()["size"] for node in nodes} == {2}
    assert (await street.agreed()).id == first.id

    await street.start(new)
    monkeypatch.setattr(time, "time", lambda: TOMORROW.timestamp())
    assert (await street.agreed()).homes == 3
    assert street.gap() <= 1e-4
    assert [(node.status()["revision"], node.status()["pending"]) for node in nodes] == [(1, None)] * len(
        nodes
    )


async def test_a_removed_neighbour_loses_its_link(make_street):
    street = make_street(3)
    *staying, leaving = await street.start_all()
    await street.agreed()
    for agent in staying:
        file = street.files[agent.id]
        file["community"] |= {"size": 2, "revision": 1}
        file["neighbours"] = [each for each in file["neighbours"] if each["id"] != leaving.id]
        street.write(agent.id)
    await until(lambda: all("not listed" in (leaving.links.problem(agent.id) or "") for agent in staying))
    await street.stop(leaving.id)
    assert (await street.agreed()).homes == 2


async def test_a_restart_before_the_time_keeps_the_earlier_settings(make_street):
    street = make_street(2)
    agent, _ = await street.start_all()
    await until((agent.config.state_dir / "store/in-force/current.json").exists)
    await street.stop(agent.id)
    street.files[agent.id]["community"] |= {"size": 9, "revision": 1, "effective": TOMORROW}
    status = (await street.start(agent.id)).status()
    assert (status["size"], status["pending"]) == (2, {"revision": 1, "effective": TOMORROW})
    await street.agreed()


async def test_the_first_format_of_the_settings_in_force_opens_whole(make_street):
    street = make_street(1, revision=5, effective=TOMORROW)
    street.files[street.ids[0]]["home"]["id"] = "ash"
    folder = street.write(street.ids[0]).parent / "service-state"
    folder.mkdir()
    shutil.copy(ROOT / "tests/fixtures/in-force-1.toml", folder / "in-force.toml")
    latest = read_agent_config(street.path(street.ids[0]))
    config = reloader_for(latest).at_start(latest, time.time())
    assert (config.community.rules.revision, config.community.terms.grid.slots) == (4, 3)
    assert (config.peers.spares, config.coordinator.port) == (("birch",), 7470)
    assert config.home.baseline().net_kwh.sum() == pytest.approx(6)


@pytest.mark.parametrize("pending", [{}, {"revision": 1, "effective": TOMORROW}])
async def test_an_owners_change_is_negotiated_at_once(make_street, pending):
    street = make_street(2)
    agent, _ = await street.start_all()
    first = await street.agreed()
    file = street.files[agent.id]
    file["home"]["energy_kwh"] += 0.5
    file["community"] |= pending
    street.write(agent.id)
    await street.agreed(besides=first)
    assert agent.machine.plan.net_kwh.sum() == pytest.approx(file["home"]["energy_kwh"])
    assert agent.status()["revision"] == 0


@pytest.mark.parametrize(
    ("table", "change", "warning"),
    [
        ("community", {"revision": 1}, "is 1, but 2 is in force"),
        ("community", {"sise": 3}, "write 'size'"),
        ("home", {"id": "other"}, "another home's id"),
        ("api", {"listen": False}, "restart to take up the change to [api]"),
    ],
)
async def test_a_change_that_cannot_be_taken_up_disturbs_nothing(make_street, table, change, warning):
    street = make_street(2, revision=2)
    agent, _ = await street.start_all()
    first, good = await street.agreed(), street.path(agent.id).read_text()
    street.files[agent.id][table] |= change
    street.write(agent.id)
    await until(lambda: warned(agent, warning))
    assert (await street.agreed()).id == first.id
    street.path(agent.id).write_text(good)
    await until(lambda: not warned(agent, warning))


def reloader_for(config):
    return Reloader(config, lambda settings: parse_agent_config(settings, config.overrides))


async def test_new_settings_wait_for_a_negotiation_but_not_for_ever(make_street):
    street = make_street(2)
    running = read_agent_config(street.write(street.ids[0]))
    reloader = reloader_for(running)
    street.set_all("community", revision=10)
    street.write(street.ids[0])
    assert [reloader.file_changed(), reloader.file_changed()] == [False, True]
    for now, negotiating in ((1, False), (PATIENCE_S, True)):
        reloader.load(running, 0)
        assert reloader.take_due(0, 0, negotiating=True) is None
        assert reloader.take_due(0, now, negotiating=negotiating).community.rules.revision == 10
    assert not reloader.file_changed()

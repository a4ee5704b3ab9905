import asyncio
import errno
import json
import os
import stat
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError
from peakshift_agent.state import PLAN, decode_memory, encode_memory
from peakshift_service.store import records, saving, version_1
from peakshift_service.store.records import MEMBER, RecordStore
from tests.helpers.deployed import contents
from tests.helpers.shared import ROOT
from tests.helpers.stored import migrated
from tests.helpers.street_harness import get, until

SAMPLE = (ROOT / "tests/fixtures/state-1.json").read_bytes()
TODAYS = migrated("plan", "state.json", SAMPLE)


def test_the_first_format_opens_whole():
    memory = decode_memory(TODAYS)
    assert (memory.grid.start.isoformat(), memory.grid.slot_minutes) == ("2026-01-12T00:00:00+01:00", 480)
    assert memory.plan.net_kwh.tolist() == [1.5, 0.25, 3.0]
    assert memory.plan.choices == ((), (1,))
    battery, washer = memory.plan.devices
    assert (battery.level.tolist(), washer.start_slot, washer.shortfall_kwh) == ([2.0, 1.0, 1.0], 1.5, 0.125)
    assert (memory.agreement.id, memory.agreement.homes, memory.agreement.gap) == ("5eed", 3, 2e-5)
    assert memory.duals["birch"].tolist() == [0.1, -0.2, 0.1]
    assert memory.terms_digest.hex() == json.loads(SAMPLE)["state"]["terms_digest"]
    assert encode_memory(decode_memory(encode_memory(memory))) == encode_memory(memory)


def test_an_infinite_gap_is_kept():
    memory = decode_memory(TODAYS)
    memory = replace(memory, agreement=replace(memory.agreement, gap=np.inf))
    assert decode_memory(encode_memory(memory)).agreement.gap == np.inf


def test_every_cut_and_every_flipped_bit_of_the_first_format_is_noticed_or_harmless():
    for size in range(len(SAMPLE) - 1):
        with pytest.raises(version_1.MALFORMED):
            migrated("plan", "state.json", SAMPLE[:size])
    for bit in range(8 * len(SAMPLE)):
        flipped = bytearray(SAMPLE)
        flipped[bit // 8] ^= 1 << bit % 8
        with suppress(*version_1.MALFORMED):
            assert migrated("plan", "state.json", bytes(flipped)) == TODAYS


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=6,
)


@pytest.mark.parametrize("key", json.loads(TODAYS))
@given(value=JSON)
def test_a_record_with_any_value_gives_a_usable_memory_or_counts_as_damaged(key, value):
    try:
        memory = decode_memory(json.dumps(json.loads(TODAYS) | {key: value}).encode())
    except version_1.MALFORMED:
        return
    vectors = [memory.plan.net_kwh, *memory.duals.values(), *(d.plan_kwh for d in memory.plan.devices)]
    assert all(vector.shape == (memory.grid.slots,) and np.isfinite(vector).all() for vector in vectors)
    assert memory.grid.end > memory.grid.start


@pytest.mark.parametrize(
    "data", [b"\0" * 4096, b"[" * 100_000, b'{"format":1,"state":' + b"[" * 100_000], ids=len
)
@pytest.mark.parametrize("name", ["state.json", "store/plan/current.json"])
def test_rubbish_is_damage(tmp_path, name, data):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(data)
    store = RecordStore(tmp_path)
    assert (store.read(PLAN), store.lost(PLAN)) == (None, ["current"])


async def agreed_and_stopped(street):
    agent, _ = await street.start_all()
    await street.agreed()
    plan = await get(agent, "/plan")
    for name in street.ids:
        await street.stop(name)
    return plan, agent.config.state_dir


@pytest.mark.parametrize("kept_bytes", [0, 300])
async def test_a_damaged_file_is_set_aside_and_the_good_copy_used(make_street, kept_bytes, caplog):
    street = make_street(2)
    before, folder = await agreed_and_stopped(street)
    os.truncate(folder / "store/plan/current.json", kept_bytes)
    after = await get(await street.start(street.ids[0]), "/plan")
    assert (after["plan_kwh"], after["agreement"]) == (before["plan_kwh"], before["agreement"])
    await until((folder / "damaged/store/plan/current.json").exists)
    assert (folder / "damaged/store/plan/current.json").stat().st_size == kept_bytes
    await until(lambda: "current.json was damaged, and its copy is in use" in caplog.text)


async def test_with_both_copies_damaged_the_agent_starts_afresh(make_street):
    street = make_street(2)
    _, folder = await agreed_and_stopped(street)
    for path in folder.glob("store/plan/*"):
        path.write_text("{")
    (folder / "store/plan/.current.json.123.tmp").touch()
    agent, _ = await street.start_all()
    await street.agreed()
    assert any("the plan could not be recovered" in warning for warning in agent.status()["warnings"])
    assert not list(folder.rglob(".*123.tmp"))


@pytest.mark.parametrize("problem", ["state of 'ash'", "state of 'birch'", "upgrade Peakshift"])
async def test_another_homes_or_a_newer_state_is_left_alone(make_street, monkeypatch, problem):
    street = make_street(1)
    folder = street.write(street.ids[0]).parent / "service-state"
    folder.mkdir()
    (folder / "state.json").write_bytes(SAMPLE)
    if "ash" not in problem:
        with monkeypatch.context() as patch:
            patch.setattr(records, "FORMAT", records.FORMAT + ("upgrade" in problem))
            RecordStore(folder).write(MEMBER, b'"birch"')
    before = contents(folder)
    with pytest.raises(InputError, match=problem):
        await street.start(street.ids[0])
    assert contents(folder) == before


async def test_two_agents_cannot_share_a_state_folder(make_street, tmp_path):
    street = make_street(2)
    for name in street.ids:
        street.files[name]["state_dir"] = str(tmp_path / "state")
    await street.start(street.ids[0])
    with pytest.raises(InputError, match="in use by another agent"):
        await street.start(street.ids[1])
    await street.stop(street.ids[0])
    await street.start(street.ids[0])


async def test_only_the_owner_can_read_the_state(make_street):
    _, folder = await agreed_and_stopped(make_street(2))
    assert {"token", "store/plan/current.json", "store/plan/current.copy"} <= contents(folder).keys()
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in folder.rglob("*")}
    assert modes == {(False, 0o600), (True, 0o700)}


async def test_a_full_disk_stops_nothing_and_is_caught_up_on(make_street, monkeypatch, caplog):
    def no_space(_handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    street = make_street(2)
    monkeypatch.setattr(saving, "RETRY_S", 0.02)
    monkeypatch.setattr(saving, "SAVE_INTERVAL_S", 0.02)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", no_space)
        agent, _ = await street.start_all()
        agreement = await street.agreed()
        assert any("the plan cannot be saved" in text for text in (await get(agent, "/status"))["warnings"])
        await asyncio.sleep(0.1)
    folder = agent.config.state_dir
    await until(lambda: not any("cannot be" in text for text in agent.status()["warnings"]))
    assert RecordStore(folder).read(PLAN).agreement.id == agreement.id
    assert (folder / "token").read_text().strip() == agent.token
    assert caplog.text.count(f"the plan cannot be saved in {folder}") == 1

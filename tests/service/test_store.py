"""The store, on a disk that flips bits, fills up and loses power."""

import asyncio
import errno
import os
import threading
from dataclasses import replace
from itertools import count

import msgspec
import pytest

from peakshift.errors import InputError
from peakshift_service.store import migrations, records, saving
from peakshift_service.store.records import Kind, RecordStore
from peakshift_service.store.saving import Storage
from tests.helpers.deployed import contents
from tests.helpers.stored import PowerCut, power_cut_at
from tests.helpers.street_harness import until

JOB = Kind("job", "the job", msgspec.json.Decoder(dict[str, int]).decode)
LOG = Kind("log", "the log", msgspec.json.Decoder(list[int]).decode)
OLD, NEW = b'{"energy_kwh":31}', b'{"energy_kwh":12}'


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.mark.parametrize("name", ["current.json", "current.copy"])
def test_every_flipped_bit_and_every_cut_is_noticed_and_mended(tmp_path, name):
    RecordStore(tmp_path).write(JOB, OLD)
    path, aside = tmp_path / "store/job" / name, tmp_path / "damaged/store/job" / name
    sound = path.read_bytes()
    flips = [(int.from_bytes(sound) ^ 1 << bit).to_bytes(len(sound)) for bit in range(8 * len(sound))]
    for damaged in [*flips, *(sound[:size] for size in range(len(sound)))]:
        path.write_bytes(damaged)
        store = RecordStore(tmp_path)
        assert store.read(JOB) == {"energy_kwh": 31}
        assert list(store.damage.values()) == [f"{path} was damaged, and its copy is in use"]
        store.mend(JOB, "current")
        assert (path.read_bytes(), aside.read_bytes()) == (sound, damaged)
        aside.unlink()


def test_what_cannot_be_recovered_is_named_and_never_overwritten(tmp_path):
    store = RecordStore(tmp_path)
    store.write(JOB, OLD)
    for rubbish in "ab":
        for path in tmp_path.glob("store/job/*"):
            path.write_text(rubbish)
        assert store.read(JOB) is None
        store.write(JOB, NEW)
    assert sorted(contents(tmp_path / "damaged").values()) == [b"a", b"a", b"b", b"b"]
    assert "the job could not be recovered" in store.damage["job/current"]
    assert store.read(JOB) == {"energy_kwh": 12}


def test_a_record_under_another_name_is_damaged(tmp_path):
    store = RecordStore(tmp_path)
    store.write(JOB, OLD, "1")
    store.write(JOB, NEW, "2")
    (tmp_path / "store/job/2.json").replace(tmp_path / "store/job/1.json")
    assert [store.read(JOB, key)["energy_kwh"] for key in store.keys(JOB)] == [31, 12]


def test_a_power_cut_at_any_step_leaves_the_old_record_or_the_new(tmp_path):
    found = []
    for step in count():
        folder = tmp_path / str(step)
        RecordStore(folder).write(JOB, OLD)
        try:
            with power_cut_at(step):
                RecordStore(folder).write(JOB, NEW)
            break
        except PowerCut:
            store = RecordStore(folder)
            found.append(store.read(JOB)["energy_kwh"])
            assert not store.damage
    assert found == sorted(found, reverse=True) and set(found) == {31, 12}


@pytest.mark.parametrize("before", [None, OLD])
def test_a_write_that_finds_room_for_one_copy_does_not_count(tmp_path, monkeypatch, before):
    def room_for_one(path, data, mode, write=records.write_atomically):
        if path.suffix == ".json":
            raise OSError(errno.ENOSPC, "full")
        write(path, data, mode)

    store = RecordStore(tmp_path)
    if before:
        store.write(JOB, before)
    monkeypatch.setattr(records, "write_atomically", room_for_one)
    with pytest.raises(OSError, match="full"):
        store.write(JOB, NEW)
    assert store.read(JOB) == (before and {"energy_kwh": 31})


def test_a_later_release_migrates_a_record_which_this_one_then_leaves_alone(tmp_path, monkeypatch):
    store, now = RecordStore(tmp_path), migrations.FORMAT
    store.write(JOB, OLD)
    with monkeypatch.context() as later:
        later.setattr(migrations, "FORMAT", now + 1)
        later.setattr(records, "FORMAT", now + 1)
        later.setitem(migrations._STEPS, now, {"job": lambda old: {"energy_wh": 1000 * old["energy_kwh"]}})
        store.mend(JOB, "current")
        assert store.read(JOB) == {"energy_wh": 31000}
    before = contents(tmp_path)
    for use in (lambda: store.read(JOB), lambda: store.write(JOB, NEW), lambda: store.mend(JOB, "current")):
        with pytest.raises(InputError, match=f"format: is {now + 1}.*upgrade Peakshift"):
            use()
    assert contents(tmp_path) == before


def test_only_the_newest_records_are_kept_unless_a_kind_is_kept_for_good(tmp_path):
    store = RecordStore(tmp_path)
    for day in "12345":
        store.write(replace(JOB, keep=3), OLD, day)
        for entry in (7, 8, 7):
            store.append(LOG, entry, day)
    assert (store.keys(JOB), len(list(tmp_path.glob("store/job/*")))) == (["3", "4", "5"], 6)
    assert [store.read(LOG, key) for key in store.keys(LOG)] == [[7, 8]] * 5


def test_a_snapshot_beside_two_writers_is_of_one_instant(tmp_path):
    def write(first):
        for entry in range(first, 60, 2):
            RecordStore(tmp_path).append(LOG, entry, "day")

    RecordStore(tmp_path).append(LOG, -1, "day")
    writers = [threading.Thread(target=write, args=[first]) for first in (0, 1)]
    for writer in writers:
        writer.start()
    snapshots = [RecordStore(tmp_path).snapshot() for _ in range(40)]
    for writer in writers:
        writer.join()
    assert all(each["store/log/day.json"] == each["store/log/day.copy"] for each in snapshots)
    assert sorted(RecordStore(tmp_path).read(LOG, "day")) == list(range(-1, 60))


async def test_saves_are_rare_off_the_loop_and_the_last_is_never_lost(tmp_path, monkeypatch):
    writes = []

    def record(path, data, mode, write=records.write_atomically):
        writes.append(threading.current_thread())
        write(path, data, mode)

    monkeypatch.setattr(records, "write_atomically", record)
    storage = Storage(tmp_path, lambda key, text: None, pytest.fail)
    saver = storage.saver(LOG)
    saver.save(lambda: b"[-1]", soon=False)
    await saver.settled(60)
    assert not writes
    for number in range(100):
        saver.save(lambda number=number: b"[%d]" % (number // 2))
        await saver.settled(60)
    assert len(writes) == 2 * saving.BURST_SAVES
    assert storage.store.read(LOG) == [saving.BURST_SAVES - 1]
    await storage.aclose()
    assert storage.store.read(LOG) == [49]
    assert threading.current_thread() not in writes


async def test_a_running_member_mends_a_record_that_nobody_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "CHECK_INTERVAL_S", 0.01)
    warnings = {}
    storage = Storage(tmp_path, warnings.__setitem__, pytest.fail)
    storage.store.write(storage.saver(JOB).kind, OLD)
    path = tmp_path / "store/job/current.copy"
    sound = path.read_bytes()
    task = asyncio.create_task(storage.maintain("ash"))
    await until(lambda: "job unsaved" in warnings)
    path.write_bytes(sound.replace(b":31", b":71"))
    await until(lambda: warnings["damage"])
    task.cancel()
    assert path.read_bytes() == sound and f"{path} was damaged" in warnings["damage"]

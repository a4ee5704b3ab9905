"""All that release 2 stored opens whole: where it lies, once migrated, and after a power cut in between."""

import json
import os
import shutil
from datetime import date, datetime
from itertools import count
from random import Random

import msgspec
import pytest

from peakshift.clock.trust import Moment
from peakshift.fields import Fields
from peakshift.files import read_toml
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
from peakshift_agent.daily import HomeDriver
from peakshift_agent.edit_routes import describe_home
from peakshift_agent.state import EDITS, HISTORY, HOUSEHOLD, METER, PLAN, encode_memory
from peakshift_service.configuration.received import newer_settings, with_checksum
from peakshift_service.configuration.reloading import IN_FORCE
from peakshift_service.store.records import RecordStore
from peakshift_service.street.diary import STREET, stored_diary
from peakshift_tools.deployment.record import read_deployment
from peakshift_tools.membership.register import read_register
from tests.helpers.deployed import contents, peakshift
from tests.helpers.release import differences
from tests.helpers.shared import ROOT
from tests.helpers.stored import PowerCut, holds, migrated, power_cut_at
from tests.release.make_sample import ROOT_IN_SAMPLE

SAMPLE = ROOT / "tests/fixtures/release-2"
STATE = SAMPLE / "ash/state"
KINDS = PLAN, HOUSEHOLD, HISTORY, EDITS, METER, IN_FORCE, STREET


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    for path in folder.glob("*/state/updates/*/community.toml"):
        path.write_text(path.read_text().replace(ROOT_IN_SAMPLE, str(folder)))
    return folder


def mend_all(store):
    for kind in KINDS:
        for key in store.keys(kind):
            store.mend(kind, key)


def records(store):
    found = ((kind, key) for kind in KINDS for key in store.keys(kind))
    return {
        (kind.name, key): [each.body for each in store.inspect(kind, key) if each.body][:1]
        for kind, key in found
    }


@pytest.mark.parametrize("is_migrated", [False, True])
async def test_a_home_shows_what_release_2_showed(sample, is_migrated):
    if is_migrated:
        mend_all(RecordStore(sample / "ash/state"))
    shown = json.loads((SAMPLE / "shown.json").read_text())
    config = read_agent_config(sample / "ash/agent.toml")
    agent = Agent(config)  # never started, so it dials nobody
    home = HomeDriver(agent)
    home.core.step(Moment(datetime.fromisoformat(shown["/api/view"]["now"]).timestamp(), 0))
    view = json.loads(msgspec.json.encode(home.core.view()))

    # Each release words its own sentences, and works out its own safe shares.
    for part in (shown["/api/view"], shown["/api/view"]["limit"], *shown["/api/view"]["devices"]):
        for field in part.keys() & {"words", "warnings", "fallback_kw"}:
            del part[field]
    for old, new in zip(shown["/api/view"]["devices"], view["devices"], strict=True):
        assert set(old.pop("wishes")) <= set(new["wishes"])
    # Release 2 charged the plan for a peak that the month had already passed.
    shown["/api/view"]["bill"] -= shown["/api/view"].pop("peak_charge")
    assert view["peak_charge"] == 0 and max(view["street_kwh"]) * 60 / view["slot_minutes"] < 12.5
    assert differences(shown["/api/view"], view) == []
    assert differences(shown["/api/home"], msgspec.to_builtins(describe_home(config))) == []
    bills = b"".join(home.history_csv("bills")).decode("utf-8-sig").splitlines()
    for row, old in zip(bills, shown["/api/history/bills.csv"].splitlines(), strict=True):
        assert row.startswith(old + ",")

    car, wash, _, room = view["devices"]
    assert (view["money"], view["basis"], any(view["price_estimated"][:96])) == ("contract", "kept", False)
    assert (view["limit"]["month_peak_kw"], view["limit"]["limit_kw"]) == pytest.approx((12.5, 22))
    assert (car["ready_by"], car["energy_kwh"]) == ("2027-01-04T06:00:00Z", pytest.approx(30.875156))
    assert (wash["name"], room["name"], config.home_config.pattern.devices[0].max_kw) == ("wash", "room", 11)
    assert (config.community.rules.revision, agent.storage.store.damage) == (2, {})


def test_no_field_is_left_behind():
    store = RecordStore(STATE)
    text = (STATE / "daily.json").read_text().replace('"format":1,', "")
    renamed = {
        "tracks": "schedules", "setback": "deadline_margin", "gauge": "estimator",
        "lessons": "statistics",
    }  # fmt: skip
    for old, new in renamed.items():
        assert f'"{old}":' in text
        text = text.replace(f'"{old}":', f'"{new}":')
    expected = json.loads(text)
    del expected["street"]["seats"]  # its keys could be tied to homes
    expected["outlook"]["billing"] = {"shared_meter": True}  # the peak rule is the settings'
    for statistics in expected["street"]["statistics"]:
        statistics[2:4] = [[[date(2027, 1, 1).toordinal(), 0, statistics[3]]]]
        statistics += [[], []]  # no other load or guarded circuit is known yet
    assert holds(json.loads(msgspec.json.encode(store.read(HOUSEHOLD))), expected)

    memory, old = store.read(PLAN), (STATE / "state.json").read_bytes()
    assert holds(
        json.loads(encode_memory(memory)),
        json.loads(migrated("plan", "state.json", old).replace(b"+00:00", b"Z")),
    )
    state = json.loads(old)["state"]
    assert memory.surcharge.tolist() == state["surcharge"]
    assert memory.agreement.price.tolist() == state["agreement"]["price"]
    assert (memory.agreement.homes, memory.agreement.converged, len(memory.plan.devices)) == (2, True, 8)

    assert store.read(IN_FORCE)["community"]["supply"]["peak_price"] == 6
    (day,) = stored_diary(store).totals
    assert (str(day.date), day.peak_kw, day.metered_hours, day.cost) == ("2027-01-03", 12.5, 0.5, 3.322113)


def test_a_home_with_a_meter_file_reads_it_again(sample):
    config = read_agent_config(sample / "birch/agent.toml")
    assert config.home_config.imported.energy_kwh == pytest.approx(0.6)
    store = RecordStore(config.state_dir)
    mend_all(store)
    assert not store.damage and not (config.state_dir / "meter.copy").exists()


def test_a_power_cut_at_any_step_of_the_migration_loses_nothing(sample):
    before, whole = contents(sample / "ash/state"), records(RecordStore(STATE))
    assert len(whole) == 6
    for step in count():
        store = RecordStore(shutil.copytree(sample / "ash/state", sample / str(step)))
        try:
            with power_cut_at(step):
                mend_all(store)
            break
        except PowerCut:
            assert records(store) == whole
            mend_all(store)
            assert (records(store), store.damage) == (whole, {})
    assert step > 50
    after = {name.removeprefix("version-1/"): data for name, data in contents(store.folder).items()}
    assert before.items() <= after.items() and not list(store.folder.glob("*.json"))


def test_a_bit_flipped_in_any_file_of_the_store_is_noticed_and_mended(sample):
    folder, rng = sample / "ash/state", Random(1)
    mend_all(RecordStore(folder))
    sound = contents(folder / "store")
    for name, data in sorted(sound.items()) * 8:
        flipped = bytearray(data)
        flipped[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        (folder / "store" / name).write_bytes(flipped)
        store = RecordStore(folder)
        mend_all(store)
        assert (len(store.damage), contents(folder / "store")) == (1, sound)


def test_settings_that_an_update_installed_never_count_with_a_flipped_bit(sample):
    (path,) = sample.glob("ash/state/updates/*/community.toml")
    carried = Fields(read_toml(sample / "ash/community.toml"), "carried")
    received, sound = read_toml(path), with_checksum(path.read_bytes())

    def in_force(data):
        path.write_bytes(data)
        return newer_settings(carried, sample / "ash/community.toml", path.parent).raw

    assert in_force(sound) == received != carried.raw
    for at in range(len(sound)):
        assert in_force(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :]) in (
            received,
            carried.raw,
        )


def test_the_organisers_folder_opens_and_deploys_the_same_street(sample):
    street = sample / "street"
    deployment = read_deployment(street)
    assert (read_register(street).enrolled, deployment.links) == (["ash", "birch"], [("ash", "birch")])
    assert deployment.to_toml() == (street / "deployment.toml").read_bytes()
    kept = {
        path: path.read_bytes() for name in ("key.pem", "token", "agent.toml") for path in street.rglob(name)
    }
    assert peakshift("deploy", sample / "members.csv", "--out", street) == 0
    assert {path: path.read_bytes() for path in kept} == kept
    config = read_agent_config(street / "homes/birch/agent.toml")
    assert (config.peers.neighbours, config.community.table.raw["supply"]["limit_kw"]) == (("ash",), 22)

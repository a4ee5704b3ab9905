"""`backup` and `restore`, on real members and on files that a user could come with."""

import gzip
import io
import shutil
import tarfile

import numpy as np
import pytest
from msgspec.structs import replace

from peakshift.home.state import decode_state, encode
from peakshift_agent.state import HOUSEHOLD
from peakshift_service.store.records import MEMBER, RecordStore
from peakshift_tools.backups.archive import Backup, SavedFile, pack
from tests.helpers.deployed import contents, deploy_on_loopback, in_thread, peakshift, running, service_files
from tests.helpers.garage_drivers import bays  # noqa: F401
from tests.helpers.rolling_harness import rolling, set_clock, settled  # noqa: F401
from tests.helpers.street_harness import make_street  # noqa: F401
from tests.helpers.virtual_garage import Garage
from tests.tools.settlement.test_settle import FLAT, Street


@pytest.fixture
def member(tmp_path):
    """A stopped member's file, with a state folder."""
    (folder := tmp_path / "site" / "home").mkdir(parents=True)
    (folder / "agent.toml").write_text('state_dir = "state"\n[home]\nid = "ash"\n')
    RecordStore(folder / "state").write(MEMBER, b'"ash"')
    return folder / "agent.toml"


def there_and_back(source, tmp_path):
    assert peakshift("backup", source, "--out", tmp_path / "b.tar.gz") == 0
    assert (tmp_path / "b.tar.gz").stat().st_mode & 0o777 == 0o600
    assert peakshift("restore", tmp_path / "b.tar.gz", "--out", tmp_path / "back") == 0
    return contents(tmp_path / "back")


async def test_a_garage_that_is_lost_in_mid_session_bills_the_same(bays, tmp_path):  # noqa: F811
    await bays.start()
    await settled(bays.street)
    path, day = bays.street.path(bays.id), "2026-01-12T"
    token = await bays.link("Ada")
    first = (await bays.begin(2, "card2", 5000, f"{day}15:30+01:00"))["transactionId"]
    await bays.end(2, first, 13000, f"{day}17:30+01:00")
    second = (await bays.begin(1, "CARD1", 1000, f"{day}18:00+01:00"))["transactionId"]
    assert await in_thread("backup", path, "--out", tmp_path / "garage.tar.gz") == 0

    async def finish_and_settle(name):
        await bays.end(1, second, 8000, f"{day}19:05+01:00")
        (log := tmp_path / name / "sessions.csv").parent.mkdir()
        log.write_text((await bays.ask("/api/history/sessions.csv"))[1])
        assert [float(row["energy_kwh"]) for row in await bays.sessions()] == [8, 7]
        out = log.with_name("statements")
        assert peakshift("settle", log, "--settings", path, "--month", "2026-01", "--out", out) == 0
        assert len(contents(out)) > 2
        return contents(log.parent)

    def lose_and_restore():
        shutil.rmtree(path.parent)
        assert peakshift("restore", tmp_path / "garage.tar.gz", "--out", path.parent) == 0

    undisturbed = await finish_and_settle("undisturbed")
    await bays.restart(lose_and_restore)
    assert [row["end"] for row in await bays.sessions(token)] == [""]
    assert await finish_and_settle("restored") == undisturbed


@pytest.mark.parametrize(
    "had_cars", [True, False], ids=["a recent backup", "from before the neighbour's cars"]
)
def test_a_restored_reader_hands_out_no_room_that_old_leases_may_hold(member, tmp_path, had_cars):
    garage, flats_a = Garage(seed=1, agents=2), np.zeros((100, 3))
    reader, neighbour = garage.homes
    garage.live(flats_a, arrivals=[None, 0] * 6)
    assert garage.cars_a[-1].max() > 26  # of the board's 32 A, and all of it the neighbour's
    for bay in garage.bays[::2]:
        bay.plug_in(energy_kwh=30, ready_by="21:00")
    reader.stop()
    state = decode_state(reader.disk["daily"])
    (key,) = state.street.roster.keys() - {state.street.own_key}
    if not had_cars:
        state.street.roster[key] = replace(state.street.roster[key], least_kw=None)
    RecordStore(member.parent / "state").write(HOUSEHOLD, encode(state))
    there_and_back(member, tmp_path)
    reader.disk["daily"] = encode(RecordStore(tmp_path / "back/state").read(HOUSEHOLD))
    garage.network.partition([reader.id], [neighbour.id])
    reader.start()
    offered_a = []
    for _ in range(200):
        garage.live(flats_a[:1])
        offered_a.append(max(sum(bay.offers[-1] * bay.on_line for bay in garage.bays)))
    assert max(offered_a) <= 32
    assert any(bay.amps for bay in garage.bays[::2])  # once those leases have ended


async def test_a_street_and_a_deployed_member_come_back_whole_and_run(tmp_path):
    street = deploy_on_loopback(tmp_path, ["ash", "birch"], coordinator=True)
    before = contents(street)
    for _ in range(2):  # the second must not swallow the first
        assert peakshift("backup", street, "--out", street / "street.tar.gz") == 0
    assert peakshift("restore", street / "street.tar.gz", "--out", tmp_path / "again") == 0
    assert contents(tmp_path / "again") == before
    assert (tmp_path / "again/authority/key.pem").stat().st_mode & 0o077 == 0
    for path in service_files(street)[:2]:
        async with running(path) as (node,):
            node.storage.store.write(MEMBER, f'"{node.id}"'.encode())
            assert await in_thread("backup", path, "--out", tmp_path / "member.tar.gz") == 0
        prefix = f"{path.parent.relative_to(street)}/"
        shutil.rmtree(path.parent)
        assert peakshift("restore", tmp_path / "member.tar.gz", "--out", path.parent) == 0
        assert contents(street).items() >= {it for it in before.items() if it[0].startswith(prefix)}
        async with running(path) as (again,):
            assert again.token == node.token


def test_every_file_that_the_settings_name_is_taken_and_no_other(member, tmp_path, capsys):
    folder = member.parent
    names = ["../shared.toml", "export [1].csv", "p/2026/01.csv", "p/2026/02.csv", "mqtt.txt", "meter.txt"]
    for name in (*names, "holiday.jpg", "../../secret.txt"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    (folder / "../shared.toml").write_text('format = 1\ncommunity.prices.source = "p/{date:%Y/%m}.csv"')
    member.write_text(
        'include = "../shared.toml"\nstate_dir = "state"\nhome.meter.file = "export [1].csv"\n'
        'mqtt.password_file = "mqtt.txt"\nmeters = [{password_file = "meter.txt"}]\n'
        f'ocpp.password_file = "{tmp_path}/secret.txt"\n'
    )
    expected = {name: data for name, data in contents(folder.parent).items() if "holiday" not in name}
    assert there_and_back(member, tmp_path) == expected | {
        f"elsewhere{tmp_path}/secret.txt": b"../../secret.txt"
    }
    assert f"at {tmp_path}/secret.txt" in capsys.readouterr().out


def test_state_that_systemd_keeps_elsewhere_is_never_left_out(member, tmp_path, monkeypatch, capsys):
    expected = contents(member.parent)
    (member.parent / "state").rename(tmp_path / "lib")
    assert peakshift("backup", member, "--out", tmp_path / "b.tar.gz") == 2
    assert "STATE_DIRECTORY" in capsys.readouterr().err
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "lib"))
    assert there_and_back(member, tmp_path) == expected
    assert f"at {tmp_path}/lib" in capsys.readouterr().out


def test_nothing_is_overwritten(member, tmp_path):
    there_and_back(member, tmp_path)
    member.unlink()
    before = contents(tmp_path)
    assert peakshift("restore", tmp_path / "b.tar.gz", "--out", member.parent) == 2
    assert peakshift("backup", tmp_path / "back/agent.toml", "--out", tmp_path / "back/agent.toml") == 2
    assert peakshift("backup", member.parent, "--out", tmp_path / "c.tar.gz") == 2
    assert contents(tmp_path) == before


def test_no_damage_goes_unnoticed(member, tmp_path):
    whole = there_and_back(member, tmp_path)
    data = (tmp_path / "b.tar.gz").read_bytes()
    flipped = [data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :] for at in range(10, len(data), 23)]
    edited = gzip.compress(gzip.decompress(data).replace(b'id = "ash"', b'id = "elm"'))
    for number, damaged in enumerate([b"", b"text", data[:-1], data[:200], edited, *flipped]):
        (tmp_path / "damaged").write_bytes(damaged)
        out = tmp_path / f"out-{number}"
        if peakshift("restore", tmp_path / "damaged", "--out", out) == 0:  # a bit that carries nothing
            assert number > 4 and contents(out) == whole
        else:
            assert not out.exists()


@pytest.mark.parametrize(
    "name", ["../beside", "a/../../beside", "{tmp}/beside", "..\\beside", "state", "link"]
)
def test_a_name_that_leaves_the_folder_is_refused(tmp_path, name):
    data = pack(Backup({name.format(tmp=tmp_path): SavedFile(b"")}, ["../beside"] * (name == "state")))
    if name == "link":
        with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as new:
            old = tarfile.open(fileobj=io.BytesIO(data))  # noqa: SIM115
            manifest, link = old.getmembers()
            link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "beside")
            new.addfile(manifest, old.extractfile(manifest))
            new.addfile(link)
        data = buffer.getvalue()
    (tmp_path / "odd.tar.gz").write_bytes(data)
    assert peakshift("restore", tmp_path / "odd.tar.gz", "--out", tmp_path / "out") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["odd.tar.gz"]


def test_a_streets_backup_has_the_list_the_settings_and_the_statements(tmp_path):
    (office := tmp_path / "office").mkdir()
    street = Street(office)
    street.meter("ash", 1)
    _, members = street.members("id,address,name\nash,192.168.1.21,Ada\n")
    street.settle(FLAT)
    (office / "bank").mkdir()
    (office / "bank/statements.csv").write_text("date,amount\n")
    settings, folder = office / "settings.toml", tmp_path / "street"
    assert peakshift("deploy", members, "--settings", settings, "--out", folder) == 0
    found = there_and_back(folder, tmp_path)
    assert contents(tmp_path / "back/statements/out") == contents(street.out)
    assert not any("bank" in name for name in found)
    for name in ("members.csv", "settings.toml"):
        assert found[f"given/{name}"] == (office / name).read_bytes()

"""Changing the home through the API: what is kept, and what wins when the file changes too."""

import shutil
import tomllib
from datetime import time
from pathlib import Path

import pytest

from peakshift.errors import InputError
from peakshift_agent.config import read_agent_config
from peakshift_agent.edits.merging import Edit, merge
from peakshift_agent.state import EDITS
from peakshift_service.store.records import RecordStore
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH

FIXTURE = Path(__file__).parents[1] / "fixtures" / "home-1.json"


async def change(agent, verb, device=None, **fields):
    body = {"change": verb, "device": device} | ({"fields": fields} if fields else {})
    return await call(agent, "/api/home/changes", body)


def in_force(agent):
    return {table["name"]: table for table in agent.config.home_table.raw.get("devices", [])}


@pytest.mark.parametrize(
    ("was", "page", "file", "merged", "overruled"),
    [
        ({"a": 1}, {"a": 2}, {"a": 1}, {"a": 2}, False),
        ({"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 1, "b": 3}, {"a": 2, "b": 3}, False),
        ({"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 1}, {"a": 2}, False),
        ({"a": 1, "b": 1}, {"a": 2, "b": 2}, {"a": 3, "b": 1}, {"a": 3, "b": 2}, True),
        ({"a": 1, "b": 1}, {"b": 1}, {"a": 3, "b": 1}, {"a": 3, "b": 1}, True),
        ({"a": 1}, {"a": 2}, {"a": 2}, {"a": 2}, False),
        ({"a": 1}, {"a": 2}, None, None, True),
        ({"a": 1}, None, {"a": 1}, None, False),
        ({"a": 1}, None, {"a": 3}, {"a": 3}, True),
        (None, {"a": 2, "b": 2}, {"a": 3}, {"a": 3, "b": 2}, True),
        (None, {"kind": "ev", "b": 2}, {"kind": "battery"}, {"kind": "battery"}, True),
    ],
)
def test_the_later_change_wins_field_by_field(was, page, file, merged, overruled):
    assert merge(Edit("x", was, page), file) == (merged, overruled)


async def test_changes_are_planned_and_survive_a_restart_with_the_file_untouched(rolling):
    street = rolling(homes=1, devices=[CAR | {"depart": time(7)}, WASH])
    (agent,) = await street.start_all()
    text = agent.config.path.read_text()
    assert (await change(agent, "add", "battery", **BATTERY))[0] == 200
    assert (await change(agent, "edit", "car", energy_kwh=9, arrive=None))[0] == 200
    assert (await change(agent, "remove", "wash"))[0] == 200
    _, home = await change(agent, "edit", fixed_kwh=0.5)
    assert [(part["device"], part["source"]) for part in home["devices"]] == [
        ("car", "both"),
        ("wash", "both"),
        ("battery", "page"),
    ]
    assert agent.config.path.read_text() == text
    await street.stop(agent.id)
    agent = await street.start(agent.id)
    view = await settled(street)
    assert [device.name for device in view.devices] == ["car", "battery"]
    assert view.other_kwh[-1] == pytest.approx(0.5)
    assert in_force(agent)["car"]["energy_kwh"] == 9 and "arrive" not in in_force(agent)["car"]

    await change(agent, "restore", "wash")
    assert in_force(agent)["wash"] == WASH
    street.files[agent.id]["home"] = tomllib.loads((await call(agent, "/api/home"))[1]["toml"])["home"]
    await street.stop(agent.id)
    agent = await street.start(agent.id)
    _, home = await call(agent, "/api/home")
    assert {(part["source"], part["overruled"]) for part in home["devices"]} == {("file", False)}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"change": "add", "device": "car", "fields": CAR}, "'car' is taken"),
        ({"change": "add", "device": "van", "fields": {"kind": "ev"}}, "device 'van': max_kw: is missing"),
        ({"change": "add", "device": "a\nb", "fields": CAR}, "printable"),
        ({"change": "edit", "device": "car", "fields": {"min_kw": 9}}, "device 'car': min_kw: is 9, above"),
        ({"change": "edit", "device": "car", "fields": {"max_kw": float("nan")}}, "not a number"),
        ({"change": "edit", "device": "car", "fields": {"days": [None]}}, "days"),
        ({"change": "edit", "device": "car", "fields": {"name": "van"}}, "cannot change"),
        ({"change": "edit", "fields": {"meter": {"file": "meter.csv"}}}, "not a known field"),
        ({"change": "edit", "fields": {"id": "other"}}, "not a known field"),
        ({"change": "edit", "fields": {"weather": {"url": "http://127.0.0.1:9"}}}, "not a known field"),
        ({"change": "edit", "fields": {"fixed_kwh": [[[[[[[[1]]]]]]]]}}, "too deeply"),
        ({"change": "remove", "device": "cars"}, "write 'car'"),
        ({"change": "remove"}, "device: is missing"),
    ],
)
async def test_a_bad_change_is_named_and_changes_nothing(rolling, body, words):
    (agent,) = await rolling(homes=1, devices=[CAR]).start_all()
    status, answer = await call(agent, "/api/home/changes", body)
    assert (status, words in answer["error"], "service.toml" in answer["error"]) == (400, True, False), answer
    assert in_force(agent) == {"car": CAR}
    assert not (agent.config.state_dir / "store/edits").exists()


async def test_a_weather_services_key_stays_in_the_file_and_with_its_service(rolling):
    street = rolling(homes=1, devices=[])
    place = {"source": "open-meteo", "latitude": 59.9, "longitude": 10.7}
    private = {"url": f"http://127.0.0.1:{street.free_port()}", "token": "sesame"}
    street.files[street.ids[0]]["home"]["weather"] = place | private
    (agent,) = await street.start_all()
    status, home = await change(agent, "edit", weather=place | {"panels": [{"peak_kw": 5, "tilt": None}]})
    assert status == 200 and "sesame" not in str(home)
    source = agent.config.home_config.weather
    assert (source.planes[0].peak_kw, source.token, source.url) == (5, "sesame", private["url"])
    assert (await change(agent, "edit", weather=place | {"source": "forecast.solar"}))[0] == 400


async def test_a_change_that_cannot_be_saved_is_not_made(rolling):
    (agent,) = await rolling(homes=1, devices=[CAR]).start_all()
    (agent.config.state_dir / "store").mkdir(exist_ok=True)
    (agent.config.state_dir / "store/edits").touch()
    status, answer = await change(agent, "remove", "car")
    assert (status, in_force(agent)) == (507, {"car": CAR})
    assert "Nothing has changed" in answer["error"]


async def test_a_later_edit_of_the_file_wins_and_the_page_says_so(rolling):
    street = rolling(homes=1, devices=[CAR])
    (agent,) = await street.start_all()
    await change(agent, "edit", "car", energy_kwh=9, max_kw=3.7)
    street.files[agent.id]["home"]["devices"] = [CAR | {"max_kw": 11}]
    street.write(agent.id)
    await until(lambda: in_force(agent)["car"] == CAR | {"energy_kwh": 9, "max_kw": 11})
    assert (await call(agent, "/api/home"))[1]["devices"][0]["overruled"]
    assert not (await change(agent, "accept", "car"))[1]["devices"][0]["overruled"]
    assert in_force(agent)["car"] == CAR | {"energy_kwh": 9, "max_kw": 11}


async def test_an_edit_that_no_longer_reads_is_kept_and_stops_nothing_else(rolling):
    street = rolling(homes=1, devices=[])
    (agent,) = await street.start_all()
    await change(agent, "add", "room", **ROOM | {"min_c": [19] * 48})
    await change(agent, "add", "car", **CAR)
    await street.stop(agent.id)
    street.set_all("community", slot_minutes=60)
    agent = await street.start(agent.id)
    assert list(in_force(agent)) == ["car"]
    assert any("'room'" in warning and "48 values" in warning for warning in agent.warnings())
    room = (await change(agent, "edit", "car", energy_kwh=5))[1]["devices"][0]
    assert (room["fields"]["min_c"], "min_c" in room["problem"]) == ([19] * 48, True)
    await change(agent, "edit", "room", min_c=18)
    assert (list(in_force(agent)), agent.config.warnings) == (["room", "car"], ())


def test_the_stored_format_opens_and_damage_is_survived(rolling):
    street = rolling(homes=1, devices=[CAR, WASH])
    street.files[street.ids[0]]["home"]["id"] = "number 7"
    path = street.write(street.ids[0])
    stored = read_agent_config(path).state_dir / "home.json"
    stored.parent.mkdir()

    def names():
        store = RecordStore(stored.parent)
        store.read(EDITS)
        devices = read_agent_config(path).home_config.pattern.devices
        return [device.name for device in devices], " ".join(store.damage.values())

    shutil.copy(FIXTURE, stored)
    assert names() == (["car", "battery"], "")
    with pytest.raises(InputError, match="own state_dir"):
        RecordStore(stored.parent).check_member("number 9")
    stored.write_bytes(b"\xff{")
    assert names()[0] == ["car", "wash"] and "made on the page could not be recovered" in names()[1]
    shutil.copy(FIXTURE, stored.with_name("home.fallback.json"))
    assert names()[0] == ["car", "battery"] and "its copy is in use" in names()[1]
    stored.unlink()  # as release 2's manual said, to drop the page's changes
    assert names() == (["car", "wash"], "")

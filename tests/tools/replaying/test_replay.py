"""Replays of small generated recordings, and of the shared ones under the referee."""

import copy
import json
import subprocess
import sys
from unittest.mock import ANY

import pytest

from peakshift_tools import replay
from peakshift_tools.cli import main
from peakshift_tools.replaying.figures import score
from peakshift_tools.replaying.outcome import OTHER_WAYS
from peakshift_tools.replaying.recording import as_recording
from peakshift_tools.scenarios.recorded_street import recording_document
from tests.helpers.shared import shared


def hourly(homes, days, keep=None):
    """The example with hour-long slots, which halves the work."""

    def halved(table, keys, add):
        for key in keys:
            if isinstance(table.get(key), list):
                pairs = zip(table[key][::2], table[key][1::2], strict=True)
                table[key] = [round((one + other) / (1 if add else 2), 4) for one, other in pairs]

    document = recording_document(homes, days) | {"slot_minutes": 60}
    document["homes"] = [home for index, home in enumerate(document["homes"]) if not keep or index in keep]
    halved(document["tariff"], ["c"], add=False)
    for home in document["homes"]:
        halved(home, ["load_kwh", "pv_kwh"], add=True)
        for device in home["devices"]:
            halved(device, ["outdoor_c"], add=False)
    return document


def referee(*files):
    done = subprocess.run(
        [sys.executable, shared("supply_referee.py"), *files], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


def same_figures(figures, way):
    """Many perfect plans cost the same, so their peaks may differ."""
    return {
        name: ANY if (way, name) == ("foresight", "peak_kw") else pytest.approx(value, abs=0.02)
        for name, value in figures.items()
    }


def judged(folder, name, **options):
    """The referee finds no fault and no slot over any fuse, and agrees with the replay's own figures."""
    path = shared(f"recordings/{name}.json")
    result = replay(path, **options)
    result.write(folder / "replay.json")
    verdict = referee(path, folder / "replay.json")
    found = verdict["replay"]
    print(name, options, found, f"{result.not_converged} of {result.negotiations} not converged")
    assert found["bill"] == pytest.approx(result.figures["peakshift"].bill, abs=0.02)
    assert found["longest_overload_minutes"] == result.longest_overload_minutes
    assert found["hours_over_limit"] == 0
    return found, verdict


def test_every_kind_of_device_replays_and_the_command_reports_it(tmp_path, capsys):
    document = hourly(6, 2, keep=(1, 3, 5)) | {"assumptions": ["<b>made up</b>"]}
    document["supply"]["limit_kw"] = 9
    paths = [tmp_path / name for name in ("recording.json", "replay.json", "report.html")]
    paths[0].write_text(json.dumps(document))
    assert main(["replay", str(paths[0]), "--out", str(paths[1]), "--report", str(paths[2])]) == 0
    found = json.loads(paths[1].read_text())
    figures = found["figures"]
    assert figures["foresight"]["bill"] <= figures["peakshift"]["bill"] < figures["load_balancer"]["bill"]
    assert figures["unplanned"]["hours_over_limit"] > 0
    assert (figures["peakshift"]["hours_over_limit"], figures["peakshift"]["unmet_kwh"]) == (0, 0)
    steps = {device["name"]: device["power_kw"] for home in found["homes"] for device in home["devices"]}
    (started_s, power_kw), (ended_s, _) = steps["dishwasher"]
    assert (ended_s - started_s, power_kw) == (pytest.approx(5400), 0.8)
    assert steps["heat pump"] and min(kw for _, kw in steps["battery"]) < 0
    printed = capsys.readouterr()
    assert "Cheapest hours" in printed.out and "100%" in printed.err
    assert "&lt;b&gt;made up" in paths[2].read_text()


def test_the_same_seed_gives_the_same_bytes_and_the_future_cannot_change_the_past(tmp_path):
    document = hourly(3, 2, keep=(0, 2))
    changed = copy.deepcopy(document)
    for series in (changed["tariff"]["c"], changed["homes"][0]["load_kwh"], changed["homes"][1]["pv_kwh"]):
        series[8 * 24 :] = [value * 3 for value in series[8 * 24 :]]
    stay = {"arrive": "2026-04-13T08:00:00+02:00", "depart": "2026-04-14T07:00:00+02:00", "energy_kwh": 90}
    for recording, late_kwh in ((document, 5), (changed, 40)):
        recording["homes"][0]["devices"][0]["stays"] = [stay]
        late = {**stay, "arrive": "2026-04-13T13:00:00+02:00", "energy_kwh": late_kwh}
        recording["homes"][1]["devices"][0]["stays"] = [late]
    first, again, other = (
        replay(each, mode="gossip", seed=3, outages=3) for each in (document, document, changed)
    )
    first.write(tmp_path / "first")
    again.write(tmp_path / "again")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "again").read_bytes()

    def morning(result):  # until the second car comes and the second day's prices are published
        return [step for step in result.power_kw["home-01"]["car"] if step[0] < 13 * 3600]

    assert morning(first) and morning(first) == morning(other)
    assert first.power_kw != other.power_kw


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda document: document.pop("days"), "a scenario is for"),
        (lambda document: document["tariff"]["c"].pop(), "tariff: c"),
        (lambda document: document["homes"][0]["load_kwh"].pop(), "load_kwh"),
        (lambda document: document["supply"].update(limit_kw=0), "limit_kw"),
        (lambda document: document.update(timezone="Mars"), "timezone"),
        (lambda document: document["homes"].append(document["homes"][0]), "used twice"),
        (lambda document: (stays := document["homes"][0]["devices"][0]["stays"]).append(stays[0]), "overlap"),
    ],
)
def test_a_bad_recording_names_its_file_and_field(tmp_path, capsys, change, words):
    document = recording_document(2, 3)
    change(document)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    assert main(["replay", str(tmp_path / "bad.json")]) == 2
    error = capsys.readouterr().err
    assert "bad.json" in error and words in error and "Fix:" in error


@pytest.mark.long
@pytest.mark.parametrize("name", ["garage-24", "peak-charge-12", "solar-17", "workplace", "wired-16"])
def test_the_other_ways_of_running_match_the_referees(name):
    path = shared(f"recordings/{name}.json")
    recording, verdict = as_recording(path), referee(path)
    for way, run in OTHER_WAYS.items():
        assert score(recording, run(recording)).document() == same_figures(verdict[way], way), way


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("name", "mode", "outages", "share"),
    [
        ("garage-24", "coordinator", 0, 0.93),
        ("garage-24", "gossip", 0, 0.93),
        ("garage-24", "coordinator", 20, 0.92),
        ("peak-charge-12", "coordinator", 0, 0.79),
        ("solar-17", "coordinator", 0, 0.99),
    ],
)
def test_the_shared_recordings_meet_their_targets(tmp_path, name, mode, outages, share):
    found, verdict = judged(tmp_path, name, mode=mode, outages=outages)
    assert found["share_of_possible_saving"] >= share
    assert found["longest_overload_minutes"] <= (5 if outages else 2)
    assert found["unmet_kwh"] <= (0.01 if outages else 0.002) * verdict["need_kwh"]
    assert found["starts_per_stay"] <= 2.5


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_tight_workplace_garage_delivers_nearly_all_in_few_starts(tmp_path):
    found, verdict = judged(tmp_path, "workplace")
    assert found["unmet_kwh"] <= 0.01 * verdict["need_kwh"]
    assert found["starts_per_stay"] <= 2


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("cars", "share", "unmet"), [("told", 0.85, 0.005), ("times", 0.6, 0.01), ("untold", 0.1, 0.01)]
)
def test_a_wired_garage_on_real_hardware_saves_and_keeps_every_fuse(tmp_path, cars, share, unmet):
    found, verdict = judged(tmp_path, "wired-16", cars=cars)
    assert found["share_of_possible_saving"] >= share
    assert found["unmet_kwh"] <= verdict["load_balancer"]["unmet_kwh"] + unmet * verdict["need_kwh"]
    assert found["longest_overload_minutes"] <= 2

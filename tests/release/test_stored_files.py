"""What an earlier release really wrote opens whole today."""

import csv
import io
import json
import shutil

import pytest

from tests.helpers.release import (
    EVENING,
    FULL_HOME,
    PLAIN_HOME,
    ROLLING,
    TODAY,
    agreed,
    differences,
    edit_toml,
    running_from,
    stopped_at,
    write_prices,
)

pytestmark = pytest.mark.long

NEXT_EVENING = "2026-01-13T19:10+01:00"
REOPEN_RESULT = """
import sys
from peakshift import load_result, load_scenario
result = load_result(sys.argv[1], load_scenario(sys.argv[2]))
result.save(sys.argv[3])
print(result.load_before_kwh.tolist())
"""


def read_json(path):
    return json.loads(path.read_bytes())


def table(text):
    def cell(value):
        try:
            return float(value)
        except ValueError:
            return value

    return [{name: cell(value) for name, value in row.items()} for row in csv.DictReader(io.StringIO(text))]


def reopened(site, release, path, moment):
    """All that an agent shows when it starts from a copy of its folder, with no neighbour to replan with."""
    copy = shutil.copytree(path.parent, site.folder / f"copy-for-{release.root.name}")
    agent = site.start(release, copy / path.name, stopped_at(moment))
    shown = {route: agent.ask(route) for route in ("/api/view", "/plan", "/bill")}
    shown |= {name: table(agent.ask(f"/api/history/{name}.csv")) for name in ("plans", "bills")}
    status = agent.ask("/status")
    shown["status"] = {field: status[field] for field in ("revision", "pending", "agreement")}
    agent.stop()
    assert not list(copy.rglob("*damaged"))
    assert (copy / "token").read_text() == path.with_name("token").read_text()
    for wording in ("warnings", "shortfalls"):
        del shown["/api/view"][wording]
    return shown


@pytest.mark.parametrize(
    "kind", [("paper", "--homes", 5), ("street", "--homes", 6)], ids=lambda kind: kind[0]
)
@pytest.mark.parametrize("command", ["simulate", "solve"])
def test_scenarios_and_results(earlier, tmp_path, kind, command):
    scenario, result, again = (tmp_path / f"{name}.json" for name in ("scenario", "result", "again"))
    earlier.peakshift("scenario", *kind, "--out", scenario)
    earlier.peakshift(command, scenario, "--out", result)
    unplanned_kwh = earlier.python(REOPEN_RESULT, result, scenario, again)
    assert differences(unplanned_kwh, TODAY.python(REOPEN_RESULT, result, scenario, again)) == []
    assert differences(read_json(result), read_json(again)) == []


def test_two_days_of_a_rolling_home(site, earlier):
    """Its plan, agreement, prices, wishes, readings, started run and history."""
    community = ROLLING | {"mode": "consensus", "prices": {"source": "prices.csv", "estimate": 0.5}}
    paths = site.write_street(community, [FULL_HOME, PLAIN_HOME])
    prices = paths["ash"].with_name("prices.csv")
    write_prices(prices, lambda hour: hour / 100)
    for evening in (EVENING, NEXT_EVENING):
        clock = running_from(evening)
        home, neighbour = agents = [site.start(earlier, path, clock) for path in paths.values()]
        home.ask("/api/wishes", {"wish": "charge", "energy_kwh": 31, "ready_by": "05:00"})
        home.ask("/api/wishes", {"wish": "start"})
        home.ask("/api/readings", {"device": "battery", "name": "charge_kwh", "value": 9})
        home.ask("/api/readings", {"device": "room", "name": "temperature_c", "value": 20.5})
        home.ask("/api/readings", {"device": "car", "name": "plugged_in", "value": True})
        home.ask("/api/readings", {"name": "load_kw", "value": 0.7})
        agreed(agents, lambda view: not any(view["price_estimated"]))
        home.stop()
        neighbour.stop()
    prices.unlink()
    stored = {path.name for path in paths["ash"].with_name("state").rglob("*")}
    assert stored >= {"state.json", "daily.json", "in-force.toml", "2026-01-12.json"}

    old, new = (reopened(site, each, paths["ash"], "2026-01-13T19:14+01:00") for each in (earlier, TODAY))
    # These two answer a fresh offer, planned by each release's own rules. The view has the stored plan.
    del old["/plan"], old["/bill"], new["/plan"], new["/bill"]
    for before, after in zip(old["/api/view"]["devices"], new["/api/view"]["devices"], strict=True):
        assert set(before.pop("wishes", ())) <= set(after["wishes"])
        assert after["words"].endswith(before.pop("words", ""))
    assert differences(old, new) == []
    view = new["/api/view"]
    car, wash, *_ = view["devices"]
    assert (view["basis"], len(view["readings"]), any(view["price_estimated"])) == ("kept", 4, False)
    assert (car["ready_by"], wash["power_kw"]) == ("2026-01-14T05:00:00+01:00", 2)
    assert (new["bills"][0]["date"], new["bills"][0]["final"]) == ("2026-01-12", "true")


def test_a_fixed_horizons_agreement_and_the_settings_in_force(site, earlier):
    community = {"start": "2026-01-13T00:00:00+01:00", "slot_minutes": 360, "tariff": ROLLING["tariff"]}
    flexible = {"id": "ash", "min_kwh": [1, 1, 1, 4], "max_kwh": 6, "energy_kwh": 12}
    paths = site.write_street(community | {"mode": "gossip", "revision": 4}, [flexible, PLAIN_HOME])
    clock = running_from(EVENING)
    agents = [site.start(earlier, path, clock) for path in paths.values()]
    (plan, _), _ = agreed(agents)
    for agent in agents:
        agent.stop()
    # Now only in-force.toml knows the settings that still apply.
    coming = {"revision": 5, "effective": "2099-01-01T00:00:00+00:00", "tariff": {"a": 1, "b": 1, "c": 9}}
    edit_toml(paths["ash"], lambda file: file["community"].update(coming))

    old, new = (reopened(site, each, paths["ash"], "2026-01-12T19:14+01:00") for each in (earlier, TODAY))
    assert differences(old, new) == []
    kept = {field: plan[field] for field in ("plan_kwh", "agreement", "bill", "revision")}
    assert differences(kept, new["/plan"]) == []
    assert new["status"]["pending"]["revision"] == 5


def test_a_streets_folder_runs_and_takes_a_new_home(site, earlier):
    street, members, settings = (site.folder / name for name in ("street", "members.csv", "settings.toml"))
    settings.write_text(
        '[community]\ntimezone = "UTC"\nslot_minutes = 60\ntariff = { a = 0.01, b = 1, c = 0.2 }\n'
        "[network]\ntick_s = 0.005\ngrace_s = 600\n"
    )
    names = ["ash", "birch", "cedar"]
    rows = ["id,address,api", *(f"{name},{site.address()},{site.address()}" for name in names)]
    members.write_text("\n".join(rows[:-1]))
    earlier.peakshift("deploy", members, "--settings", settings, "--out", street)
    kept = [path for name in ("key.pem", "token", "agent.toml") for path in street.rglob(name)]
    before = [path.read_bytes() for path in kept]

    listing = TODAY.peakshift("community", "list", street)
    assert "ash" in listing and "birch" in listing
    members.write_text("\n".join(rows))
    TODAY.peakshift("deploy", members, "--out", street, "--effective", "now")
    TODAY.peakshift("community", "renew", street, "--all")
    assert [path.read_bytes() for path in kept] == before

    for name in names:
        site.start(TODAY, street / "homes" / name / "agent.toml")
    TODAY.peakshift("collect", street, "--wait", 90, "--out", site.folder / "result.json")
    result = read_json(site.folder / "result.json")
    assert (result["converged"], [home["id"] for home in result["homes"]]) == (True, names)


def write_export(path):
    """Two weeks whose unit, order of dates and direction only the answers can tell."""
    rows = [
        f"{day:02}/06/2026 {hour:02}:00,{300 + 20 * hour + day}" for day in range(1, 13) for hour in range(24)
    ]
    path.write_text("\n".join(["time,value", *rows]))


def test_the_answers_for_a_folder_of_meter_files(earlier, tmp_path):
    homes = tmp_path / "homes"
    homes.mkdir()
    write_export(homes / "bare.csv")
    (homes / "meters.toml").write_text(
        'format = 1\n["bare.csv"]\nid = "number 7"\nunit = "Wh"\ndate_order = "dmy"\nstamps = "end"\n'
        'values = "interval"\ndecimal = "point"\nclock = "local"\nimport_columns = ["value"]\n'
    )
    for name, release in (("old", earlier), ("new", TODAY)):
        release.peakshift("scenario", "meters", homes, "--timezone", "Europe/Oslo", "--out", tmp_path / name)
    assert differences(read_json(tmp_path / "old"), read_json(tmp_path / "new")) == []
    assert read_json(tmp_path / "new")["homes"][0]["id"] == "number 7"


def test_the_starting_file_from_a_meter_export(site, earlier):
    export, path = site.folder / "export.csv", site.folder / "agent.toml"
    write_export(export)
    answers = ("--timezone", "Europe/Oslo", "--unit", "Wh", "--date-order", "dmy")
    earlier.peakshift("init", export, *answers, "--out", path)
    api = {"listen": site.address(), "token_file": "token"}
    edit_toml(path, lambda file: file.update(api=api, trust_clock=True))
    forecasts = []
    for release in (earlier, TODAY):
        agent = site.start(release, path, running_from("2026-06-13T00:10+02:00"))
        _, (view,) = agreed([agent])
        agent.stop()
        forecasts.append(sum(view["other_kwh"]))
    # A later release may forecast better, but from the same file in the same unit.
    assert forecasts[1] == pytest.approx(forecasts[0], rel=0.1)
    assert forecasts[0] > 10

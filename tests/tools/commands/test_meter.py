import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from peakshift.home.config import read_home_config
from peakshift.study.scenario import load_scenario
from peakshift_agent.config import read_agent_config
from peakshift_tools import simulate
from peakshift_tools.cli import main
from tests.helpers.chaos import true_gap
from tests.helpers.meter_files import AUTUMN, Series
from tests.helpers.shared import ROOT, shared

ZONE = ("--timezone", "Europe/Berlin")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(name, series, solar=True):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    head = "Start,Import kWh" + ",Export kWh" * solar
    path.write_text(series.lines(head, lambda r: f"{r.start:%F %R},{r.drawn}" + f",{r.fed}" * solar))
    return series


def test_meter_prints_days_as_json_and_a_summary(capsys):
    series = export("a.csv", Series(first=AUTUMN))
    assert main(["meter", "a.csv", *ZONE, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["import_kwh"] == pytest.approx(sum(r.drawn for r in series))
    assert found["export_kwh"] == pytest.approx(sum(r.fed for r in series))
    assert (found["format"], found["interval_minutes"], found["assumptions"]) == (1, 30, [])
    assert {date: day["hours"] for date, day in found["days"].items()} == {
        "2024-10-26": 24,
        "2024-10-27": 25,
        "2024-10-28": 24,
    }
    assert main(["meter", "a.csv", "--unit", "kw"]) == 0
    text = capsys.readouterr().out
    assert f"Import    {found['import_kwh'] / 2:.3f} kWh" in text
    assert "--timezone" in text.partition("Assumed:")[2]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("meter missing.csv", "missing.csv: cannot be read"),
        ("meter homes", "is a folder"),
        ("meter homes/a.csv --timezone ../../etc", "--timezone"),
        ("meter homes/a.csv --timezone Europe", "--timezone"),
        ("meter homes/a.csv --backtest", "eight days"),
        ("init homes/a.csv --timezone UTC --out homes/a.csv", "already used"),
        ("init homes/a.csv --timezone UTC --id=", "--id"),
        ("scenario paper --homes 0", "--homes"),
        ("scenario street --seed -1", "--seed"),
        ("scenario meters . --timezone UTC", "no meter files"),
        ("scenario meters homes --timezone UTC --out homes/a.csv", "one of the meter files"),
        ("scenario meters homes --timezone UTC --start soon", "--start"),
        ("scenario meters homes --timezone UTC --days 99", "--days"),
        ("scenario meters homes --timezone UTC --flexible 20", "--flexible"),
        ("scenario meters homes --timezone UTC --price nan", "--price"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_lost(command, words, capsys):
    export("homes/a.csv", Series())
    before = Path("homes/a.csv").read_text()
    assert main(command.split()) == 2
    assert words in capsys.readouterr().err
    assert Path("homes/a.csv").read_text() == before


def test_the_paper_scenario_follows_its_seed_and_converges(capsys):
    assert main(["scenario", "paper", "--homes", "8", "--seed", "3", "--out", "a.json"]) == 0
    for seed, same in (("3", True), ("4", False)):
        main(["scenario", "paper", "--homes", "8", "--seed", seed])
        assert (capsys.readouterr().out == Path("a.json").read_text()) == same
    scenario = load_scenario("a.json")
    result = simulate(scenario)
    assert result.converged
    assert true_gap(scenario.document, dict(zip(result.ids, result.plans_kwh, strict=True))) <= 1e-4


def test_the_street_scenario_loads_and_converges():
    assert main(["scenario", "street", "--homes", "6", "--slot-minutes", "60", "--out", "a.json"]) == 0
    scenario = load_scenario("a.json")
    assert (len(scenario.homes), scenario.grid.slot_minutes) == (6, 60)
    assert any(home.devices for home in scenario.homes)
    assert simulate(scenario).converged


def test_a_folder_becomes_a_scenario_of_metered_days(capsys):
    homes = [
        export(f"homes/{n}.csv", Series(first=AUTUMN, minutes=15, seed=n), solar=n == 0) for n in range(4)
    ]
    Path("homes/.DS_Store").write_bytes(b"\0")
    command = ["scenario", "meters", "homes", *ZONE, "--start", "2024-10-27", "--out", "homes/street.json"]
    assert main(command) == main(command) == 0
    assert "50 slots are metered and 0 forecast" in capsys.readouterr().err
    scenario = load_scenario("homes/street.json")
    assert (scenario.ids, scenario.warnings) == (["0", "1", "2", "3"], ())
    for n, (series, baseline_kwh) in enumerate(zip(homes, scenario.baselines_kwh(), strict=True)):
        net_kwh = np.array([r.drawn - r.fed * (n == 0) for r in series[96:196]])
        assert baseline_kwh == pytest.approx(net_kwh.reshape(-1, 2).sum(axis=1))
    result = simulate(scenario, mode="gossip")
    assert result.converged
    assert result.plans_kwh.sum(axis=0).max() < scenario.baselines_kwh().sum(axis=0).max()


def test_a_file_that_leaves_something_open_is_answered_in_meters_toml(capsys):
    series = Series()
    Path("homes").mkdir()
    Path("homes/bare.csv").write_text(
        series.lines(
            "Meter,When,First,Second",
            lambda r: f"north,{r.start:%d/%m/%Y %R},{r.drawn * 2},0\nsouth,{r.start:%d/%m/%Y %R},1.5,0.5",
        )
    )
    command = ["scenario", "meters", "homes", *ZONE, "--out", "a.json"]
    assert main(command) == 2
    assert "under ['bare.csv'] in homes/meters.toml" in capsys.readouterr().err
    shutil.copy(ROOT / "tests/fixtures/meters-1.toml", "homes/meters.toml")
    assert main(command) == 0
    scenario = load_scenario("a.json")
    assert (scenario.ids, scenario.grid.start) == (["number 7"], series[-1].end)
    assert scenario.baselines_kwh().sum() == pytest.approx(sum(r.drawn for r in series) / 3, rel=0.1)


def test_one_file_of_several_meters_becomes_a_scenario():
    text = Series().lines("MPAN,Start,kWh", lambda r: f"11,{r.start:%F %R},{r.drawn}\n12,{r.start:%F %R},0.5")
    Path("all.csv").write_text(text)
    assert main(["scenario", "meters", "all.csv", *ZONE, "--out", "a.json"]) == 0
    scenario = load_scenario("a.json")
    assert scenario.ids == ["11", "12"]
    assert scenario.baselines_kwh()[1] == pytest.approx(0.5)


def test_the_real_exports_make_one_street_that_converges():
    shutil.copytree(shared("data/meter-exports"), "homes", ignore=shutil.ignore_patterns("*.json", "lic*"))
    assert main(["scenario", "meters", "homes", *ZONE, "--out", "a.json"]) == 0
    scenario = load_scenario("a.json")
    assert len(scenario.homes) == 12
    assert simulate(scenario).converged


def planned_home(path):
    config = read_agent_config(path)
    calendar = config.community.calendar
    home_config = read_home_config(config.home_table, calendar, path.parent)
    return config, home_config.on(calendar.grid_at(Series()[-1].end.timestamp()))


def test_init_writes_a_file_that_the_agent_reads_with_and_without_its_examples(capsys):
    series = export('down"loads/$a.csv', Series())
    name = 'Flat "2" $id'
    command = ["init", 'down"loads/$a.csv', *ZONE, "--id", name, "--unit", "kW"]
    assert main(command) == 0
    path = Path("agent.toml").resolve()
    config, home = planned_home(path)
    assert (config.id, config.warnings) == (name, ())
    assert home.fixed_kwh.mean() == pytest.approx(np.mean([r.drawn for r in series]) / 2, rel=0.1)
    assert home.pv_kwh.mean() == pytest.approx(np.mean([r.fed for r in series]) / 2, rel=0.1)
    edited = re.sub(r"(?m)^#(?=\S)", "", path.read_text()).replace("size = 1", "size = 2")
    path.write_text(edited)
    config, home = planned_home(path)
    assert {device.kind for device in home.devices} == {"ev", "appliance", "battery", "thermal"}
    assert (len(config.neighbours), config.warnings) == (1, ())
    assert home.devices[0].min_kw > 0
    terms = config.home_config.calendar.terms_at(home.grid.start.timestamp())
    assert (set(terms.tariff.c), terms.tariff.a.any()) == ({0.2, 0.3}, False)
    assert (terms.supply.limit_kw[0], terms.supply.export_price[0]) == (17.25, 0.08)
    assert main(command) == 2
    assert "already exists" in capsys.readouterr().err
    assert path.read_text() == edited


def backtest(capsys, *words):
    assert main(["meter", *map(str, words), "--backtest"]) == 0
    rows = capsys.readouterr().out.splitlines()[3:]
    return {row[:18].strip(): row[18:].split() for row in rows}


def test_the_backtest_never_sees_the_day_that_it_forecasts(capsys):
    series = Series(days=8)
    Path("a.csv").write_text(
        series.lines("Start,kW", lambda r: f"{r.start:%F %R},{1.5 + (r.start.day == 21)}")
    )
    assert backtest(capsys, "a.csv", *ZONE) == {"import, each home": ["1", "2.500", *["1.000"] * 4]}


@pytest.mark.long
def test_the_documented_errors_are_those_on_the_public_data(capsys):
    page = (ROOT / "docs/meter-files.md").read_text()
    commands = re.findall(r"peakshift meter (\S+) (.*) --backtest", page)
    assert len(commands) == 2
    for name, flags in commands:
        for figures in backtest(capsys, shared(f"data/homes/{name}"), *flags.split()).values():
            assert f"| {' | '.join(figures)} |" in page

import io
import json
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest

from peakshift.grid import TimeGrid
from peakshift.study.central import interior, solve
from peakshift.study.scenario import parse_scenario
from peakshift_tools.benchmarks import jobs
from peakshift_tools.benchmarks import solve as benchmark
from peakshift_tools.benchmarks.measure import PEAKSHIFT
from peakshift_tools.cli import main
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.terminal import load_chart
from peakshift_tools.terminal.summary import print_summary
from tests.helpers.neighbourhoods import box, document, random_neighbourhood


@pytest.fixture
def street(tmp_path):
    homes = [box("fixed", [2, 0], [2, 0], 2), box("mover", [0, 0], [4, 4], 4)]
    (tmp_path / "street.json").write_text(json.dumps(document(homes, {"a": 1, "b": 1, "c": 0})))
    return str(tmp_path / "street.json")


@pytest.mark.parametrize(
    ("flags", "method", "plan", "words"),
    [
        ([], "equilibrium", [1.5, 2.5], "cost 2.778% more"),
        (["--social"], "social", [1, 3], "less than 0.001% more"),
    ],
)
def test_solve_writes_its_files_and_sums_up(street, tmp_path, capsys, flags, method, plan, words):
    outputs = [word for kind in ("out", "csv", "report") for word in (f"--{kind}", str(tmp_path / kind))]
    assert main(["solve", street, *flags, *outputs]) == 0
    result = json.loads((tmp_path / "out").read_bytes())
    assert (result["converged"], result["mode"], result["method"]) == (True, "central", method)
    assert result["homes"][1]["plan_kwh"] == pytest.approx(plan)
    assert words in capsys.readouterr().out
    assert b"mover" in (tmp_path / "csv").read_bytes()
    assert b"mover" in (tmp_path / "report").read_bytes()


def test_not_converged_exits_3_and_still_writes_the_plans(street, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(interior, "_MOST_STEPS", 1)
    assert main(["solve", street, "--out", str(tmp_path / "out")]) == 3
    assert json.loads((tmp_path / "out").read_bytes())["converged"] is False
    assert capsys.readouterr().out.startswith("Not converged")


@pytest.mark.parametrize("gap", ["0", "nan", "2"])
def test_a_senseless_gap_is_refused(street, capsys, gap):
    assert main(["solve", street, "--gap", gap]) == 2
    assert "--gap" in capsys.readouterr().err


def test_a_result_on_standard_output_is_nothing_but_json(street):
    done = subprocess.run(
        [*PEAKSHIFT, "solve", street, "--out", "/dev/stdout"], capture_output=True, check=True
    )
    assert json.loads(done.stdout)["converged"]
    assert b"Converged" in done.stderr


@pytest.mark.parametrize(("columns", "encoding"), [(20, "utf-8"), (45, "ascii"), (200, "cp1252")])
def test_the_summary_fits_any_terminal(monkeypatch, columns, encoding):
    monkeypatch.setenv("COLUMNS", str(columns))
    for seed in range(12):
        stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
        print_summary(solve(parse_scenario(random_neighbourhood(seed, export=seed % 2))), stream)
        lines = stream.buffer.getvalue().decode(encoding).splitlines()
        assert lines[0].startswith("Converged")
        assert max(map(len, lines)) <= columns


def test_the_summary_warns_when_one_equilibrium_is_not_promised():
    given = paper_scenario(5) | {"tariff": {"a": 1e-3, "b": 4, "c": 0}}
    print_summary(solve(parse_scenario(given)), stream := io.StringIO())
    assert "Warning: tariff: b is 4" in stream.getvalue()


def test_a_narrow_chart_keeps_the_peak_and_the_export():
    load = np.zeros(96)
    load[[41, 70]] = 1, -0.5
    grid = TimeGrid(datetime(2026, 1, 1, tzinfo=UTC), 15, 96)
    lines = load_chart.draw({"load": load}, grid, 30, load_chart.ASCII)["load"]
    assert lines[0].lstrip().startswith("4.000 kW")
    assert lines[-2].startswith("-2.000 kW")
    assert [line.count("#") for line in lines[:-1]] == [1] * 6


@pytest.mark.long
def test_the_benchmarks_run_and_the_baseline_solves_the_same_problem(tmp_path):
    figures = [benchmark.against_cvxpy(tmp_path, 200), *benchmark.growth(tmp_path, 10, 100)]
    assert [figure.met is not None for figure in figures] == [True] * 3


@pytest.mark.parametrize(("number", "text"), [(0.99996, "1.000"), (-99.997, "-100.0"), (0.9994, "0.9994")])
def test_a_figure_that_rounds_up_keeps_four_digits(number, text):
    assert load_chart.rounded(number) == text


def test_a_change_too_small_to_show_has_no_minus_sign():
    home = box("elm", [0, 0], [2, 2], 2) | {"baseline_kwh": [1.0002, 0.9998]}
    stream = io.StringIO()
    print_summary(solve(parse_scenario(document([home], {"a": 1, "b": 1, "c": 0}))), stream)
    assert stream.getvalue().count("+0.0%") == 3


@pytest.mark.long
def test_the_jobs_are_timed_and_cvxpy_finds_the_same_plans_for_devices():
    assert jobs.against_cvxpy(3).met is not None
    for job in jobs.JOBS.values():
        assert jobs.time_job(job, (2, 4), None)[-1].met is not None

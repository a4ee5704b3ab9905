import json
import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.study.scenario import parse_scenario
from peakshift_tools import simulate
from peakshift_tools.cli import main
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.scenarios.graphs import KINDS, build_links
from peakshift_tools.scenarios.street import street_document
from tests.helpers.chaos import MODES, cars, true_gap, with_links
from tests.helpers.shared import referee, shared

MOST_ROUNDS = {"paper-50": (16, 9, 28), "london-12": (9, 15, 32), "london-90": (20, 57, 95)}
"""Where a prototype that saw every plan first reached the gap. The agents may take half as many again."""


def judged(tmp_path, name, *flags, absent=(), gap=1e-4):
    scenario, out = shared(f"scenarios/{name}.json"), tmp_path / "result.json"
    assert main(["simulate", str(scenario), "--out", str(out), "--gap", str(gap), *flags]) == 0
    result = json.loads(out.read_bytes())
    verdict = referee().judge(json.loads(scenario.read_bytes()), result, absent)
    assert referee().passes(verdict, gap)
    assert result["gap"] == pytest.approx(verdict["gap"], rel=0.03)
    return result


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", MOST_ROUNDS)
def test_the_referee_passes_the_shared_scenarios(tmp_path, name, mode):
    assert judged(tmp_path, name, "--mode", mode)["rounds"] <= 1.5 * MOST_ROUNDS[name][MODES.index(mode)]


@pytest.mark.parametrize(("mode", "gap"), [("coordinator", 1e-3), ("consensus", 1e-3), ("gossip", 1e-2)])
def test_the_referee_passes_the_papers_algorithms(tmp_path, mode, gap):
    judged(tmp_path, "paper-50", "--mode", mode, "--method", "paper", gap=gap)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["london-12", pytest.param("london-90", marks=pytest.mark.long)])
def test_the_referee_passes_under_faults(tmp_path, name, mode):
    faults = ["--loss", "0.3", "--delay-ms", "200", "--crashes", "5", "--absent", "home-007"]
    judged(tmp_path, name, "--mode", mode, *faults, absent=["home-007"])


@pytest.mark.long
@pytest.mark.parametrize("mode", MODES)
def test_a_thousand_homes(mode):
    doc = cars(1000)
    result = simulate(parse_scenario(doc), mode=mode)
    assert result.converged
    assert true_gap(doc, dict(zip(result.ids, result.plans_kwh, strict=True))) <= 1e-4


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(with_links(cars(6), "path")))
    return path


def test_the_same_seed_gives_the_same_bytes_in_another_process(path):
    def run(seed, hashing):
        words = f"--mode gossip --loss 0.2 --delay-ms 50 --crashes 2 --seed {seed} --out /dev/stdout".split()
        command = [sys.executable, "-m", "peakshift_tools", "simulate", path, *words]
        environment = {**os.environ, "PYTHONHASHSEED": hashing}
        return subprocess.run(command, capture_output=True, check=True, env=environment).stdout

    assert run(1, "1") == run(1, "2") != run(2, "1")


@pytest.mark.parametrize("flags", [["--max-rounds", "1"], ["--absent", "h2"]])
def test_no_agreement_exits_3_with_feasible_plans(path, flags):
    out = path.with_name("result.json")
    assert main(["simulate", str(path), "--mode", "consensus", "--out", str(out), *flags]) == 3
    result = json.loads(out.read_bytes())
    assert result["converged"] is False
    assert true_gap(cars(6), {home["id"]: home["plan_kwh"] for home in result["homes"]}) > 1e-4
    assert ("--absent" in flags) == any("2 groups" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    "flags",
    [
        "--gap 0",
        "--gap nan",
        "--max-rounds 0",
        "--loss 1",
        "--delay-ms -1",
        "--crashes 7",
        "--absent h9",
        "--seed -1",
    ],
)
def test_a_bad_flag_is_named(path, flags, capsys):
    assert main(["simulate", str(path), *flags.split()]) == 2
    assert capsys.readouterr().err.startswith(f"peakshift: {flags.split()[0]}: ")


def test_the_api_checks_its_options(path):
    with pytest.raises(InputError, match="write 'gossip'"):
        simulate(path, mode="gosip")


@pytest.mark.parametrize("mode", MODES)
def test_one_home_and_one_of_two(mode):
    assert simulate(parse_scenario(paper_scenario(1)), mode=mode).converged
    lone = simulate(parse_scenario(cars(2)), mode=mode, absent=["h0"])
    assert lone.converged and lone.ids == ["h1"]
    assert true_gap(cars(2), {"h1": lone.plans_kwh[0]}) <= 1e-4


@pytest.mark.parametrize("mode", MODES)
def test_a_trace_runs_from_the_baseline_to_the_result(path, mode):
    result = simulate(path, mode=mode, trace=True)
    trace = result.trace
    assert trace.plans_kwh.shape == (result.rounds + 1, 6, 24)
    np.testing.assert_allclose(trace.load_kwh[0], result.load_before_kwh)
    np.testing.assert_allclose(trace.bills[-1], result.bills, rtol=0.01)
    assert len(trace.by_exchange(7).bills) == 8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 2, 3, 5, 6, 50])
def test_every_graph_is_connected_and_simple(kind, count):
    ids = [f"h{index}" for index in range(count)]
    links = build_links(ids, kind, seed=count)
    graph = nx.Graph(links)
    graph.add_nodes_from(ids)
    assert nx.is_connected(graph) and len(graph) == count
    assert graph.number_of_edges() == len(links) and not nx.number_of_selfloops(graph)


@pytest.mark.parametrize("seed", [0, 2])
def test_on_off_choices_do_not_chase_a_price_that_still_swings(seed):
    run = simulate(street_document(12, seed))
    assert run.converged and run.rounds <= 20 and run.choice_gap <= 2e-4

"""Full-size swarms, judged by the referee."""

import json
import os
import signal
import subprocess
import sys

import pytest

from peakshift.site.terms import MODES
from peakshift_tools.scenarios.street import street_document
from tests.helpers import device_check
from tests.helpers.shared import ROOT, referee, shared
from tests.helpers.swarm_harness import ENDLESS, Run, needs_proc, street, until

pytestmark = [pytest.mark.long, needs_proc]


def scenario(name):
    return json.loads(shared(f"scenarios/{name}.json").read_bytes())


def judge(run, gap=1e-4):
    result = run.check_converged(gap)
    verdict = referee().judge(run.document, result)
    print(f"rounds {result['rounds']:.0f}, messages {result['messages']}, gap {verdict['gap']:.2g}")
    assert referee().passes(verdict, gap), verdict


@pytest.mark.parametrize(
    ("name", "mode", "gap"),
    [
        ("paper-50", "coordinator", 1e-3),
        ("paper-50", "consensus", 1e-3),
        ("paper-50", "gossip", 1e-2),
        ("london-12", "coordinator", 1e-3),
    ],
)
def test_the_papers_method(tmp_path, name, mode, gap):
    with Run(tmp_path, scenario(name), "--method", "paper", "--mode", mode, "--gap", gap) as run:
        judge(run, gap)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["paper-50", "london-12", "london-90"])
def test_the_default_method(tmp_path, name, mode):
    with Run(tmp_path, scenario(name), "--mode", mode) as run:
        judge(run)


@pytest.mark.parametrize("mode", MODES)
def test_a_thousand_homes(tmp_path, mode):
    with Run(tmp_path, street(1000), "--mode", mode, "--homes-per-process", 100) as run:
        judge(run)


@pytest.mark.parametrize("mode", MODES)
def test_kills_in_mid_negotiation_over_tls(tmp_path, mode):
    victims = ["home-01", "home-07", "home-12"] + ["coordinator"] * (mode == "coordinator")
    with Run(tmp_path, scenario("london-12"), "--mode", mode, "--tls", "--gap", 1e-8) as run:
        until(lambda: set(victims) <= run.children().keys())
        pids = run.children()
        run.negotiating(victims[-1])
        for victim in victims:
            os.kill(pids[victim], signal.SIGKILL)
        judge(run)
    assert run.stderr.count("restarting it") == len(victims)


@pytest.mark.parametrize("mode", MODES)
def test_homes_with_devices(tmp_path, mode):
    flags = "--mode", mode, "--homes-per-process", 4, "--csv", "plans.csv", "--report", "report.html"
    with Run(tmp_path, street_document(12), *flags) as run:
        assert run.wait() == 0, run.stderr
    assert device_check.judge(run.document, run.result).passes(1e-4)


def test_a_frozen_child_is_replaced(tmp_path):
    with Run(tmp_path, street(3), *ENDLESS) as run:
        run.negotiating("home-2")
        frozen = run.children()["home-2"]
        os.kill(frozen, signal.SIGSTOP)
        run.said("has been silent")
        until(lambda: run.children().get("home-2", frozen) != frozen)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    call(sys.executable, "-m", "venv", "venv")
    call(tmp_path / "venv/bin/pip", "install", "--quiet", package)
    flags = "--tls", "--report", "report.html"
    with Run(tmp_path / "run", street(5), *flags, command=[tmp_path / "venv/bin/peakshift"]) as run:
        run.check_converged()
    assert "Plotly" in (tmp_path / "run/report.html").read_text(encoding="utf-8")

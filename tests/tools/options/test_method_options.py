import json
from dataclasses import replace

import numpy as np
import pytest

from peakshift import nash_gap
from peakshift.negotiation.wire.messages import Go, PriceUpdate, decode
from peakshift.negotiation.wire.settings import differences, settings_of
from peakshift_tools import paper_scenario, simulate
from peakshift_tools.cli import main
from tests.helpers import transcription
from tests.helpers.chaos import MODES, settle, street_of

STREET = paper_scenario(6, 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "street.json").write_text(json.dumps(STREET))
    (tmp_path / "mine.py").write_text(
        "def greedy(home, load_kwh):\n    return home.best_response(load_kwh)\n"
    )
    return tmp_path


def test_theta_and_weight_give_the_papers_iterates():
    options = {"method": "paper", "max_rounds": 8, "trace": True}
    first = simulate(STREET, theta=0.6, **options)
    np.testing.assert_allclose(first.trace.plans_kwh, transcription.algorithm_1(STREET, 8, 0.6), atol=1e-9)
    ring = [[first.ids[index - 1], first.ids[index]] for index in range(6)]
    second = simulate({**STREET, "links": ring}, mode="consensus", weight=0.1, **options)
    expected = transcription.algorithm_2(STREET, ring, 8, tau=0.2)
    np.testing.assert_allclose(second.trace.plans_kwh, expected, atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_rho_is_what_the_homes_are_told_in_every_mode(mode):
    street, told = street_of(STREET, mode=mode, rho=1.7), []

    def record(sender, send):
        message = getattr(decode(send.data), "message", None)
        if isinstance(message, Go):
            told.append(6 * message.coupling)
        elif isinstance(message, PriceUpdate):  # the weight is N·p'/(1 + ρ)
            load_kwh, weight = np.frombuffer(message.load), np.frombuffer(message.weight)
            slope = street.setup.terms.tariff.price_and_slope(load_kwh)[1]
            told.append((6 * slope / weight)[load_kwh.argmax()] - 1)

    street.network.on_send = record
    settle(street)
    assert told and told == pytest.approx([1.7] * len(told)) and street.shared_agreement().converged


def test_homes_whose_parameters_differ_refuse_each_other():
    usual = street_of(STREET, method="paper").setup.terms
    tuned = replace(usual, rules=replace(usual.rules, theta=0.0))
    assert "theta is 0.0 here and not set there" in differences(settings_of(tuned), settings_of(usual))
    assert "theta is not set here and 0.0 there" in differences(settings_of(usual), settings_of(tuned))


def test_a_swarm_takes_the_same_steps_as_the_simulator(folder):
    flags = [
        "street.json",
        "--method",
        "paper",
        "--step-exponent",
        "0.2",
        "--theta",
        "0.5",
        "--max-rounds",
        "5",
    ]
    assert main(["swarm", *flags, "--homes-per-process", "6", "--out", "real.json"]) == 3
    expected = simulate(STREET, method="paper", step_exponent=0.2, theta=0.5, max_rounds=5)
    real = json.loads((folder / "real.json").read_bytes())
    np.testing.assert_allclose([home["plan_kwh"] for home in real["homes"]], expected.plans_kwh, atol=1e-9)


def test_the_command_runs_a_method_from_a_file(folder):
    main(["simulate", "street.json", "--method", "mine.py:greedy", "--max-rounds", "3", "--out", "out.json"])
    assert json.loads((folder / "out.json").read_bytes())["method"] == "greedy"


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--theta 0.1", "--theta: is not used by the method admm"),
        ("--method paper --mode gossip --theta 0.1", "--theta: is not used in gossip mode"),
        ("--method paper --rho 1", "--rho: is not used by the method paper"),
        ("--method paper --step-exponent nan", "--step-exponent: is nan"),
        ("--rho 0", "--rho: is 0.0"),
        ("--method paper --mode consensus --graph complete --weight 0.4", "would diverge"),
        ("--method mine.py:greedy --step-exponent 1", "not used by your own method"),
        ("--method mine.py", "FILE.py:FUNCTION"),
        ("--method mine.py:gredy", "write 'greedy'"),
        ("--method yours.py:greedy", "is no file"),
        ("--method papre", "write 'paper'"),
    ],
)
def test_a_wrong_flag_is_named(flags, problem, capsys):
    assert main(["simulate", "street.json", *flags.split()]) == 2
    assert problem in capsys.readouterr().err


def test_a_doubtful_weight_draws_a_warning():
    run = simulate(STREET, method="paper", mode="consensus", graph="complete", weight=0.3, max_rounds=2)
    assert "may diverge" in run.scenario.warnings[0]


@pytest.mark.parametrize("mode", MODES)
def test_a_trace_gives_the_gap_of_each_round(mode):
    run = simulate(STREET, mode=mode, absent=["home-002"], trace=True)
    gaps = [nash_gap(STREET, dict(zip(run.ids, plans, strict=True))) for plans in run.trace.plans_kwh]
    np.testing.assert_allclose(run.trace.gap, gaps, rtol=2e-3, atol=1e-10)
    assert run.trace.by_exchange(3).gap.shape == (4,)

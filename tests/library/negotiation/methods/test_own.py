import numpy as np
import pytest

from peakshift import InputError, best_response, nash_gap
from peakshift_tools import paper_scenario, simulate
from tests.helpers.chaos import MODES, true_gap
from tests.helpers.device_homes import appliance, car, frame

STREET = paper_scenario(5, 1)


def damped(home, load_kwh):
    return home.plan_kwh + 0.2 * (home.best_response(load_kwh) - home.plan_kwh)


@pytest.mark.parametrize("mode", MODES)
def test_a_gradient_step_of_ones_own_retraces_the_papers(mode):
    def gradient(home, load_kwh):
        return list(home.plan_kwh - home.step**-0.7 * home.marginal_bill(load_kwh))

    options = {"mode": mode, "max_rounds": 8, "trace": True}
    no_proximal_term = {"theta": 0} if mode == "coordinator" else {}
    printed = simulate(STREET, method="paper", step_exponent=0.7, **no_proximal_term, **options)
    own = simulate(STREET, method=gradient, **options)
    assert own.method == "gradient"
    np.testing.assert_allclose(own.trace.plans_kwh, printed.trace.plans_kwh, atol=1e-12)


@pytest.mark.parametrize("mode", MODES)
def test_an_own_method_converges_through_faults(mode):
    run = simulate(STREET, method=damped, mode=mode, loss=0.1, crashes=1)
    assert run.converged
    assert true_gap(STREET, dict(zip(run.ids, run.plans_kwh, strict=True))) <= 1e-4


def test_an_own_method_plans_homes_with_on_off_choices():
    homes = [{"id": name, "fixed_kwh": 1, "devices": [appliance(), car()]} for name in "ab"]
    doc = {"format": 1, **frame(120), "tariff": {"a": 0.01, "b": 1, "c": 0.1}, "homes": homes}
    run = simulate(doc, method=damped, trace=True)
    assert run.converged and all(plan.followable for plan in run.plans.values())
    assert run.trace.gap[0] > 0.01 and run.trace.gap[-1] <= 1e-4


def test_a_player_is_one_home_with_state_of_its_own():
    seen = {}

    def watch(home, load_kwh):
        home.state["calls"] = home.state.get("calls", 0) + 1
        assert (home.state["calls"], home.community_size) == (home.step, 5)
        np.testing.assert_allclose(home.price(load_kwh), STREET["tariff"]["a"] * load_kwh**1.2)
        np.testing.assert_allclose(home.project(home.plan_kwh), home.plan_kwh)
        seen[home.id] = home.best_response(load_kwh)
        home.plan_kwh[:] = load_kwh[:] = 0  # these are copies
        return home.plan_kwh

    run = simulate(STREET, method=watch, max_rounds=3)
    np.testing.assert_allclose([seen[name] for name in run.ids], best_response(STREET, run.plans_kwh))
    assert not run.converged


def test_a_wild_method_ends_unconverged_on_feasible_plans_under_its_own_name():
    def admm(home, load_kwh):
        return 1e9 * load_kwh

    run = simulate(STREET, method=admm, max_rounds=4)
    assert (run.converged, run.method) == (False, "own admm")
    assert nash_gap(STREET, run.plans_kwh) == pytest.approx(run.gap, rel=0.02)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (lambda home, load: None, "home-00.' in step 1: is None"),
        (lambda home, load: load[:3], "for 24 slots"),
        (lambda home, load: load * np.nan, "nan in slot 0"),
        (lambda home, load: home.minimise(load, 0), "above 0"),
        (lambda home: home.plan_kwh, "two arguments"),
    ],
)
def test_a_faulty_method_is_named(method, problem):
    with pytest.raises(InputError, match=problem):
        simulate(STREET, method=method)

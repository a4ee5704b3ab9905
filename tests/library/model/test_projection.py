import numpy as np
import pytest

from peakshift.model.parts.flexible import fill
from peakshift.study.central.boxes import Boxes


def problem(seed, orders):
    rng = np.random.default_rng(seed)
    slots = int(rng.choice([1, 2, 24, 192]))
    low = rng.uniform(-1, 1, slots).round(1)
    high = low + rng.choice([0, 0.5, 2], slots)
    energy = low.sum() + rng.choice([0, 1, *rng.random(6)]) * (high - low).sum()
    return rng.normal(0, 2, slots).round(1), 10 ** rng.uniform(-orders, orders, slots), low, high, energy


def assert_optimal(plan, linear, quadratic, low, high, energy):
    """Feasible, and no energy can move from a dearer slot to a cheaper one."""
    assert (low <= plan).all() and (plan <= high).all()
    assert plan.sum() == pytest.approx(energy, abs=1e-9)
    marginal, rounding = linear + quadratic * plan, 1e-8 * (1 + quadratic)
    dearest = (marginal - rounding)[plan > low + 1e-8].max(initial=-np.inf)
    assert dearest <= (marginal + rounding)[plan < high - 1e-8].min(initial=np.inf)


def test_a_projection_worked_by_hand():
    point = np.array([3.0, 1.0, 0.5, -2.0])
    assert fill(-point, np.ones(4), np.zeros(4), np.full(4, 2.0), 3) == pytest.approx([2, 0.75, 0.25, 0])


@pytest.mark.parametrize("orders", [0, 2, 9])
def test_fill_meets_the_conditions_of_optimality(orders):
    for seed in range(150):
        assert_optimal(fill(*problem(seed, orders)), *problem(seed, orders))


@pytest.mark.parametrize("orders", [0, 2, 9])
def test_so_does_filling_many_homes_at_once(orders):
    cases = [case for seed in range(300) if len((case := problem(seed, orders))[0]) == 24]
    linear, quadratic, low, high, energy = map(np.array, zip(*cases, strict=True))
    for plan, case in zip(Boxes(low, high, energy).fill(linear, quadratic), cases, strict=True):
        assert_optimal(plan, *case)

"""A home with every device and 96 slots: one step beside cvxpy, and its agent's memory."""

import importlib
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

from peakshift.model.home import Home
from peakshift.study.scenario import Scenario, parse_scenario
from peakshift.vectors import Vector
from peakshift_tools.benchmarks.cvxpy_devices import home_writer
from peakshift_tools.benchmarks.measure import Figure, times_bare_imports
from peakshift_tools.benchmarks.processes import agents_peak_mib
from peakshift_tools.scenarios.street import street_document

_STEPS = 31

Step = Callable[[Vector, Vector], Vector]


def run() -> list[Figure]:
    return [_step_time(), *([_agent_memory()] if sys.platform == "linux" else [])]


def _street(homes: int, **changes: float) -> Scenario:
    """Each home has solar, a flexible load, limits, a car, a battery, two heaters and two appliances."""
    tables = []
    for seed in range(homes):
        document = street_document(1, seed, slot_minutes=15)
        assert isinstance(document["homes"], list)
        tables.append(document["homes"][0] | {"id": f"home-{seed}"} | changes)
    return parse_scenario(street_document(homes, slot_minutes=15) | {"homes": tables})


def _step_time() -> Figure:
    """Nothing is held, which is the largest problem that a step can be. The prices change at every step."""
    scenario = _street(1)
    home = scenario.homes[0]
    rng = np.random.default_rng(0)
    model = home.model()
    steps: dict[str, Step] = {"ours": lambda *cost: model.minimise(*cost).net_kwh, "cvxpy": cvxpy_step(home)}
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(_STEPS):
        linear = scenario.tariff.c * rng.uniform(0.9, 1.1, home.grid.slots)
        quadratic = rng.uniform(0.02, 0.04, home.grid.slots)
        costs = []
        for name, step in steps.items():
            start = time.process_time()
            net_kwh = step(linear, quadratic)
            seconds[name].append(time.process_time() - start)
            costs.append((linear + quadratic * net_kwh / 2) @ net_kwh)
        if abs(costs[0] - costs[1]) > 1e-6 * np.abs(linear * net_kwh).sum():
            raise RuntimeError(f"the two solvers found different costs: {costs}")
    ours, theirs = (1e3 * statistics.median(seconds[name]) for name in steps)
    return Figure(
        "one step of a home with all devices and 96 slots",
        f"{ours:.2f} ms, {theirs / ours:.1f}× faster",
        f"{theirs:.1f} ms to build and solve with cvxpy and Clarabel",
        "≥ 10×",
        theirs >= 10 * ours,
    )


def cvxpy_step(home: Home) -> Step:
    """The same step. Laying devices on the grid is not timed."""
    cp = importlib.import_module("cvxpy")  # optional, and only partly typed
    write = home_writer(home)

    def step(linear: Vector, quadratic: Vector) -> Vector:
        total, limits = write()
        cost = linear @ total + quadratic / 2 @ cp.square(total)
        cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL")
        return np.array(total.value)

    return step


def _agent_memory() -> Figure:
    """The connection is so small that these agents need the MILP solver as well as the QP solver."""
    used_mib = agents_peak_mib(_street(3, import_limit_kw=4))
    return times_bare_imports("that home's agent: peak memory in a negotiation", used_mib, 2)

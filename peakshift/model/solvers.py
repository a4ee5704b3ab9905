"""The two solvers behind a `Programme`. Each is imported when a home first needs it."""

import importlib
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peakshift.model.programme import Arrays, Indices
from peakshift.vectors import Vector, total

_TIE_BREAK = 1e-7
"""A programme's `cost` counts at this share of the price: enough to break ties, too little to add a gap."""

_ATTEMPTS: tuple[tuple[float, dict[str, float]], ...] = (
    (1e-9, {"max_iter": 60}),
    (
        1e-8,
        {"max_iter": 200, "iterative_refinement_always_enabled": True, "preconditioner_iter": 0, "tau": 0.9},
    ),
    (1e-7, {"max_iter": 200, "iterative_refinement_always_enabled": True}),
)
"""Tolerances and settings, in the order tried. A later one is slower, and rarely needed."""

_SETTINGS = {
    "eps_rel": 1e-12,
    # A limit that leaves one way through, as a cold room's does, stalls the default of 1e-10.
    "reg_lower_limit": 1e-13,
    "reg_finetune_lower_limit": 1e-15,
}

_SETUP_ITERATIONS = 10

_MAX_NODES, _MAX_PIVOTS = 300, 10_000
"""Limits in steps and not in seconds, so that every machine finds the same plan."""


@cache
def _piqp() -> Any:
    return importlib.import_module("piqp")


def piqp_solver(settings: dict[str, float], **problem: object) -> Any:
    """PIQP, set up for a problem that is scaled to about one."""
    solver = _piqp().SparseSolver()
    for name, value in (_SETTINGS | settings).items():
        setattr(solver.settings, name, value)
    solver.setup(**problem)
    return solver


def solves(solver: Any) -> bool:
    """Run PIQP, and say whether it has found the solution."""
    return bool(solver.solve() == _piqp().PIQP_SOLVED)


def compressed(values: Vector, rows: Indices, starts: Indices, height: int) -> Any:
    """A matrix in compressed columns. SciPy would search wider indices to learn that they fit into these."""
    columns = values, rows.astype(np.int32), starts.astype(np.int32)
    return importlib.import_module("scipy.sparse").csc_matrix(columns, (height, len(starts) - 1))


def diagonal(used: NDArray[np.bool_]) -> Any:
    """A Hessian whose `data` has a place for each of these columns, even while that holds a zero."""
    (columns,) = used.nonzero()
    return compressed(
        np.ones(len(columns)), columns, columns.searchsorted(np.arange(len(used) + 1)), len(used)
    )


class QuadraticSolver:
    """Minimises `Σ g·q + w·q²/2` in the net draw, over a programme of equations and bounds, with PIQP.

    Energies and prices are scaled to about one first, so that its tolerances mean the same for every home.
    """

    def __init__(self, arrays: Arrays, slots: int, size_kwh: float) -> None:
        self._size_kwh = size_kwh
        self._slots = slots
        self._ties = _TIE_BREAK * arrays.cost
        self._prices = arrays.price.copy()
        self._least_price = 1e-3 * float(np.abs(arrays.price).max())
        curved = (arrays.curvature > 0) | (np.arange(len(arrays.low)) < slots)
        self._curvatures = arrays.curvature[curved]
        self._hessian = diagonal(curved)
        self._constraints = {
            "A": compressed(arrays.values, arrays.rows, arrays.starts, len(arrays.row_low)),
            "b": arrays.row_low / size_kwh,
            "x_l": arrays.low / size_kwh,
            "x_u": arrays.high / size_kwh,
        }
        self._solvers: dict[int, Any] = {}
        self._last: tuple[object, Vector | None] = None, None
        """A question and its answer. A search for other choices begins with the one that a gap has asked."""
        self.work = 0
        """The iterations of the last solve, and a few for preparing it, times the columns."""

    @property
    def attempts(self) -> range:
        return range(len(_ATTEMPTS))

    def solve(self, linear: Vector, quadratic: Vector, attempt: int) -> Vector | None:
        """The solution, or None if there is none or this attempt's settings did not find it."""
        question = linear.tobytes(), quadratic.tobytes(), attempt
        if question != self._last[0]:
            self._last = question, self._solve(linear, quadratic, attempt)
        return self._last[1]

    def _solve(self, linear: Vector, quadratic: Vector, attempt: int) -> Vector | None:
        price = float(total(np.abs(linear)) / self._slots + total(quadratic) / self._slots * self._size_kwh)
        price = max(price, self._least_price)
        self._curvatures[: self._slots] = quadratic
        self._prices[: self._slots] = linear
        self._hessian.data[:] = self._curvatures * (self._size_kwh / price)
        cost = self._prices / price + self._ties
        solver = self._solvers.get(attempt)
        if solver is None:
            tolerance, special = _ATTEMPTS[attempt]
            settings = {
                "eps_abs": tolerance / min(max(self._size_kwh, 1), 1e3),
                "eps_duality_gap_abs": tolerance,
                "eps_duality_gap_rel": 1e-11,
                **special,
            }
            solver = self._solvers[attempt] = piqp_solver(
                settings, P=self._hessian, c=cost, **self._constraints
            )
        else:
            solver.update(P=self._hessian, c=cost)
        is_solved, result = solves(solver), solver.result
        self.work = (result.info.iter + _SETUP_ITERATIONS) * len(cost)
        if not is_solved:
            return None
        solution: Vector = result.x * self._size_kwh
        return solution


def solve_exactly(arrays: Arrays, *, slack: float, relaxed: bool = False) -> tuple[Vector, float] | None:
    """A solution by HiGHS, whole where asked unless `relaxed`, and its cost, within `slack` of the least."""
    highspy = importlib.import_module("highspy")
    problem = highspy.HighsLp()
    problem.num_col_, problem.num_row_ = len(arrays.low), len(arrays.row_low)
    problem.col_cost_, problem.col_lower_, problem.col_upper_ = arrays.cost, arrays.low, arrays.high
    problem.row_lower_, problem.row_upper_ = arrays.row_low, arrays.row_high
    matrix = problem.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = arrays.starts, arrays.rows, arrays.values
    if not relaxed:
        problem.integrality_ = [highspy.HighsVarType(int(whole)) for whole in arrays.whole]
    solver = highspy.Highs()
    options = {
        "output_flag": False,
        "mip_max_nodes": _MAX_NODES,
        "simplex_iteration_limit": _MAX_PIVOTS,
        "mip_pscost_minreliable": 0,  # strong branching would take seconds in the hard cases
        "mip_rel_gap": 0.0,
        "mip_abs_gap": slack,
        "mip_feasibility_tolerance": 1e-8,
        "primal_feasibility_tolerance": 1e-9,
        "small_matrix_value": 1e-12,
    }
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(problem)
    solver.run()
    info = solver.getInfo()
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible.value:
        return None
    return np.array(solver.getSolution().col_value), float(info.objective_function_value)

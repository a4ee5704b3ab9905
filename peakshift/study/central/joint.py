"""The contract's programme and every home's, joined into one sparse QP by rows that add the draws up."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from peakshift.model.optimiser.planner import ConvexProblem
from peakshift.model.programme import Arrays, Indices
from peakshift.model.solvers import compressed, diagonal, piqp_solver, solves
from peakshift.vectors import Vector

_TIE_BREAK = 1e-6
_SETTINGS = {"eps_primal_inf": 1e-12}  # the default of 1e-4 calls a street of 600 homes infeasible
_ATTEMPTS: tuple[dict[str, float], ...] = (
    {"eps_abs": 1e-9, "eps_duality_gap_abs": 1e-9, "eps_duality_gap_rel": 1e-11, "max_iter": 100},
    {"eps_abs": 1e-8, "iterative_refinement_always_enabled": True, "preconditioner_iter": 0, "tau": 0.9},
    {"eps_abs": 1e-7, "iterative_refinement_always_enabled": True, "eps_duality_gap_rel": 1e-8},
)
_HOMES_PER_SUM = 128
"""Larger streets are added up in groups, since ordering the matrix is quadratic in a row's size."""


class JointProgramme:
    """Its matrix is built and ordered once, and then solved at any tangent of the tariff.

    The first `cells` columns of the `street` are the load. Each home stands for `scale` homes in it.
    """

    def __init__(self, street: Arrays, homes: Sequence[ConvexProblem], cells: int, scale: float) -> None:
        blocks = [street, *(home.arrays for home in homes)]

        def joined(name: str) -> Vector:
            return np.concatenate([getattr(block, name) for block in blocks])

        self._firsts = firsts = np.cumsum([0, *(len(block.low) for block in blocks)])
        first_rows = np.cumsum([0, *(len(block.row_low) for block in blocks)])
        rows = np.concatenate([block.rows + first for block, first in zip(blocks, first_rows, strict=False)])
        starts = np.cumsum(np.concatenate([[0], *(np.diff(block.starts) for block in blocks)]))
        matrix = compressed(joined("values"), rows, starts, first_rows[-1])
        added_cells, draws, factors, constant_kwh = _loads_in_cells(homes, firsts[1:-1], cells)
        groups = (firsts.searchsorted(draws, "right") - 2) // _HOMES_PER_SUM
        # The first group adds to the street's cells, each other to subtotals in the last rows and columns.
        subtotals = np.arange(cells * int(groups.max(initial=0)))
        sum_rows = np.where(groups > 0, first_rows[-1] + (groups - 1) * cells, 0) + added_cells
        matrix.resize((first_rows[-1] + len(subtotals), firsts[-1] + len(subtotals)))
        ones = np.ones(len(subtotals))
        adding = (
            np.concatenate([-scale * factors, ones, -ones]),
            (
                np.concatenate([sum_rows, first_rows[-1] + subtotals, subtotals % cells]),
                np.concatenate([draws, *2 * [firsts[-1] + subtotals]]),
            ),
        )
        sides = np.append(joined("row_low"), 0 * ones)
        sides[:cells] += scale * constant_kwh
        self._constraints = {
            "A": (matrix + importlib.import_module("scipy.sparse").coo_matrix(adding, matrix.shape)).tocsc(),
            "b": sides,
            "x_l": np.append(joined("low"), -np.inf * ones),
            "x_u": np.append(joined("high"), np.inf * ones),
        }
        self._weights = np.where(np.arange(len(ones) + firsts[-1]) < firsts[1], 1.0, scale)
        self._price, self._curvature, self._ties = (
            np.append(joined(name), 0 * ones) for name in ("price", "curvature", "cost")
        )
        self._draws, self._added_cells = draws, added_cells
        self._curved = self._curvature > 0
        self._curved[:cells] = self._curved[draws] = True
        self._hessian = diagonal(self._curved)
        self._solver: Any = None

    def solve(
        self, price: Vector, slope: Vector, own_slope: Vector, unit: float
    ) -> tuple[list[Vector], Vector] | None:
        """Each home's solution and each cell's price, where the load `L` costs `price·L + slope·L²/2`.

        Money is counted in `unit`s, to be about one.
        """
        cells, curvature = len(price), self._curvature.copy()
        self._price[:cells], curvature[:cells] = price, slope
        # In the paper's game a home also counts what its own draw does to the price.
        np.add.at(curvature, self._draws, own_slope[self._added_cells])
        self._hessian.data[:] = (self._weights * curvature / unit)[self._curved]
        costs = {"P": self._hessian, "c": self._weights * self._price / unit + _TIE_BREAK * self._ties}
        for attempt in _ATTEMPTS:
            if self._solver is not None and attempt is _ATTEMPTS[0]:
                solver = self._solver
                solver.update(**costs)
            else:
                self._solver = None  # two factorised streets would double the memory
                solver = piqp_solver(_SETTINGS | attempt, **costs, **self._constraints)
            if solves(solver):
                self._solver = solver if attempt is _ATTEMPTS[0] else None
                result = solver.result
                return np.split(np.array(result.x), self._firsts[1:])[1:-1], -unit * result.y[:cells]
        return None


def _loads_in_cells(
    homes: Sequence[ConvexProblem], firsts: Indices, cells: int
) -> tuple[Indices, Indices, Vector, Vector]:
    """The cells that the homes add to, from which columns, by what factors, and a constant."""
    entries, constant_kwh = [], np.zeros(cells)
    for home, first in zip(homes, firsts, strict=True):
        factors, offsets_kwh = (np.ones((1, 1)), 0.0) if home.rows is None else home.rows.as_matrix()
        rows, own_rows = factors.nonzero()
        slots = np.arange(cells // len(factors))
        places = (np.add.outer(each * len(slots), slots).ravel() for each in (rows, own_rows))
        entries.append((next(places), first + next(places), factors[rows, own_rows].repeat(len(slots))))
        constant_kwh += offsets_kwh
    added_cells, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return added_cells, columns, values, constant_kwh

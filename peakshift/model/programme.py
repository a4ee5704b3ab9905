"""A sparse optimisation problem, written down part by part and independent of any solver."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from peakshift.vectors import Vector

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Arrays:
    """`row_low ≤ A·x ≤ row_high` and `low ≤ x ≤ high`, with `A` in compressed columns."""

    low: Vector
    high: Vector
    cost: Vector
    """What ranks the solutions of an exact search. In a QP it only breaks ties."""
    whole: NDArray[np.bool_]
    price: Vector
    curvature: Vector
    """The home's own costs, `price·x + curvature·x²/2`, which only a QP counts."""
    row_low: Vector
    row_high: Vector
    starts: Indices
    rows: Indices
    values: Vector


@dataclass(eq=False)
class Draws:
    """What one part has added to the net draw."""

    fixed_kwh: Vector | float = 0.0
    terms: list[tuple[Indices, Indices, Vector]] = field(default_factory=list)
    """Slots, columns, and the energy per unit of each."""


class Programme:
    """The first columns are the home's net draw, and the first rows say that its parts add up to that."""

    def __init__(self, base_kwh: Vector, low_kwh: Vector, high_kwh: Vector) -> None:
        self.export_binds = np.isfinite(low_kwh)
        self.width = 0
        self._height = 0
        self._base_kwh = base_kwh
        self._columns: list[Vector] = []
        self._rows: list[Vector] = []
        self._entries: list[Vector] = []
        self._draws = Draws()
        self.net = self.variables(low_kwh, high_kwh)
        self.put(self.rows(base_kwh, base_kwh), self.net, 1.0)

    def variables(
        self,
        low: ArrayLike,
        high: ArrayLike,
        cost: ArrayLike = 0.0,
        *,
        whole: bool = False,
        price: ArrayLike = 0.0,
        curvature: ArrayLike = 0.0,
    ) -> Indices:
        self._columns.append(_table(low, high, cost, whole, price, curvature))
        first, self.width = self.width, self.width + self._columns[-1].shape[1]
        return np.arange(first, self.width)

    def rows(self, low: ArrayLike, high: ArrayLike) -> Indices:
        self._rows.append(_table(low, high))
        first, self._height = self._height, self._height + self._rows[-1].shape[1]
        return np.arange(first, self._height)

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._entries.append(_table(rows, columns, values))

    def draw(self, slots: Indices, columns: Indices, kwh: ArrayLike = 1.0) -> None:
        """Each unit of these columns draws so much in these slots."""
        self.put(slots, columns, np.negative(kwh))
        self._draws.terms.append((slots, columns, -self._entries[-1][2]))

    def draw_fixed(self, kwh: Vector) -> None:
        self._base_kwh = self._base_kwh + kwh
        self._draws.fixed_kwh = self._draws.fixed_kwh + kwh

    def take_draws(self) -> Draws:
        """What was drawn since the last call."""
        draws, self._draws = self._draws, Draws()
        return draws

    def charge_below(self, columns: Indices, threshold: Vector, price: Vector) -> None:
        """Each of these columns costs so much per unit by which it falls below its threshold."""
        rows, zeros = self.rows(threshold, threshold), np.zeros(len(columns))
        self.put(rows, columns, 1.0)
        self.put(rows, self.variables(zeros, np.inf, price=price), 1.0)
        self.put(rows, self.variables(zeros, np.inf), -1.0)

    def limit(self, *terms: tuple[Indices, ArrayLike], most: ArrayLike) -> None:
        """For each position in the columns, `Σ factor·column ≤ most`."""
        rows = self.rows(np.full(len(terms[0][0]), -np.inf), most)
        for columns, factor in terms:
            self.put(rows, columns, factor)

    def arrays(self) -> Arrays:
        low, high, cost, whole, price, curvature = np.concatenate(self._columns, axis=1)
        row_low, row_high = np.concatenate(self._rows, axis=1)
        row_low[self.net] = row_high[self.net] = self._base_kwh
        rows, columns, values = np.concatenate(self._entries, axis=1)
        order = np.lexsort((rows, columns))
        starts = columns[order].searchsorted(np.arange(self.width + 1))
        matrix = starts, rows[order].astype(np.intp), values[order]
        return Arrays(low, high, cost, whole > 0, price, curvature, row_low, row_high, *matrix)


def _table(*fields: ArrayLike) -> Vector:
    """One row per field, with single numbers repeated."""
    table = np.empty((len(fields), np.broadcast(*fields).size))
    for row, values in enumerate(fields):
        table[row] = values
    return table

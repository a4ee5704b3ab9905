"""Finding out, under masks, which homes the fuses' rows would give away.

Masks hide the parts of a sum. But a fuse's row may be a sum of one, and so may a difference of rows: the
total less three times L2 shows the only load on L1 in a street whose other loads are even. So a private
negotiation with fuses begins with up to three sums:

1. For each row, how many homes have load in it. A row with one is that home's *own*, and the rest are
   *shared*. And `Σ a·aᵀ` over the places in which each home has load, where `a` is a place's share of each
   row. A home without which this matrix loses rank on the shared rows is *lone*: some mix of them would hold
   its load and no other.
2. That matrix over the homes that are not lone. A lone home can then report as if it hung like those: truly
   in the first rows that tell them apart, and in the rest by the relations that hold for all of them.
3. For each shared row, how many lone homes would thereby report something else than their load.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from peakshift.vectors import Vector

Flags = NDArray[np.bool_]

_ROUNDING = 1e-4
"""Far above that of the masks' whole numbers, and far below the square of any share."""


@dataclass(frozen=True, eq=False)
class Exposure:
    """What the census found for a home that its true load would give away."""

    homes: int
    """That take part."""
    mapping: Vector
    """From its load in each row to a report that does not."""
    is_own: Flags
    """By row."""
    sharers: Vector
    """By row, the homes that report something else than their load there. 0 where this one does not."""


def next_census_length(rows: int, sums: list[Vector]) -> int:
    """How many numbers the next sum has, after these. Zero once the census is over."""
    if rows == 1 or len(sums) == 3:
        return 0
    if len(sums) < 2:
        return rows * rows if sums else rows + rows * rows
    return rows if np.abs(_read_first(sums[0], rows)[1].ravel() - sums[1]).max() > _ROUNDING else 0


class PlaceCensus:
    """One home's part in the census. Call `summand` and then `add`, while it has a `length`."""

    def __init__(self, places: Vector) -> None:
        """`places` has a column for each, with its share of each row."""
        self._places = places
        self._rows = len(places)
        self._has_load: Flags = places.any(axis=1) | (np.arange(self._rows) == 0)
        self._is_shared: Flags = np.full(self._rows, True)
        self._sums: list[Vector] = []
        self._is_lone = False
        self._mapping = np.eye(self._rows)

    @property
    def length(self) -> int:
        return next_census_length(self._rows, self._sums)

    def summand(self) -> Vector:
        if not self._sums:
            return np.append(self._has_load, self._products())
        if len(self._sums) == 1:
            return self._products().ravel() * (not self._is_lone)
        return (self._differs() & self._is_shared).astype(float)

    def add(self, total: Vector) -> None:
        self._sums.append(total)
        if len(self._sums) == 1:
            self._is_shared, street = _read_first(total, self._rows)
            self._is_lone = len(_telling_rows(street - self._products())) < len(_telling_rows(street))
            self._mapping = np.diag(self._is_shared.astype(float))
        elif len(self._sums) == 2 and self._is_lone:
            others = total.reshape(self._mapping.shape)
            self._mapping = np.zeros_like(others)
            if kept := _telling_rows(others):
                self._mapping[:, kept] = np.linalg.lstsq(others[np.ix_(kept, kept)], others[kept])[0].T
            self._mapping[0] = np.eye(self._rows)[0]

    def outcome(self) -> Exposure | None:
        """None for a home that can report its true load."""
        if not (differs := self._differs()).any():
            return None
        sharers = np.maximum(self._sums[2], 1.0) if len(self._sums) == 3 else np.ones(self._rows)
        homes = max(round(self._sums[0][0]), 1)
        return Exposure(homes, self._mapping, differs & ~self._is_shared, sharers * differs)

    def _products(self) -> Vector:
        places = self._places * self._is_shared[:, None]
        products: Vector = places @ places.T
        return products

    def _differs(self) -> Flags:
        """By row."""
        off: Vector = np.abs(self._places - self._mapping @ self._places).max(axis=1, initial=0.0)
        return off > _ROUNDING


def _read_first(total: Vector, rows: int) -> tuple[Flags, Vector]:
    """Which rows are shared, and the street's matrix on those. The billed row always is."""
    is_shared = (total[:rows] > 1.5) | (np.arange(rows) == 0)
    return is_shared, total[rows:].reshape(rows, rows) * np.outer(is_shared, is_shared)


def _telling_rows(products: Vector) -> list[int]:
    """Each row that does not follow from those before it, by Cholesky's elimination."""
    kept = []
    for row in range(len(products)):
        if products[row, row] > _ROUNDING:
            kept.append(row)
            products = products - np.outer(products[row], products[row]) / products[row, row]
    return kept

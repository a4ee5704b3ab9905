"""Keeping a home's plan out of the fuses' rows where no other home hangs as it does.

Masks hide the parts of a sum. But a fuse's row may be a sum of one, and so may a difference of rows: the
total less three times L2 shows the only load on L1 in a street whose other loads are even. So a session with
fuses begins with a census under masks, in up to three sums:

1. `Σ a·aᵀ` over the places in which each home has load, where `a` is a place's share of each row. A home
   without which this matrix loses rank is *lone*: some mix of the rows would hold its load and no other.
2. The same over the homes that are not lone. A lone home then reports as if it hung like those: truly in the
   first rows that tell them apart, and in the rest by the relations that hold for all of them.
3. For each row, how many lone homes thereby report something else than their load.

Only such a home knows what that row really carries, so it keeps the fuse itself, within its part of the room.
"""

import numpy as np

from peakshift.negotiation.methods.curve import MARGIN
from peakshift.site.rows import StreetRows
from peakshift.site.supply import LIMIT_TOLERANCE_KWH
from peakshift.vectors import Vector

_ROUNDING = 1e-4
"""Far above that of the masks' whole numbers, and far below the square of any share."""
_PADDING_STEP = 0.02
"""Of a fuse's limit."""


def next_census_length(rows: int, sums: list[Vector]) -> int:
    """How many numbers the next sum has, after these. Zero once the census is over."""
    if rows == 1 or len(sums) == 3 or (len(sums) == 2 and np.abs(sums[0] - sums[1]).max() < _ROUNDING):
        return 0
    return rows if len(sums) == 2 else rows * rows


class PlaceCensus:
    """One home's part in the census. Call `summand` and then `add`, while it has a `length`."""

    def __init__(self, rows: StreetRows, places: Vector) -> None:
        """`places` has a column of shares for each."""
        self._rows = rows
        self._places = places
        self._own = places @ places.T
        self._sums: list[Vector] = []
        self._is_lone = False
        self._mapping = np.eye(rows.count)

    @property
    def length(self) -> int:
        return next_census_length(self._rows.count, self._sums)

    def summand(self) -> Vector:
        if len(self._sums) == 2:
            return self._differs()
        return self._own.ravel() * (not self._is_lone)

    def add(self, total: Vector) -> None:
        self._sums.append(total)
        if len(self._sums) == 1:
            street = total.reshape(self._own.shape)
            self._is_lone = len(_telling_rows(street - self._own)) < len(_telling_rows(street))
        elif len(self._sums) == 2 and self._is_lone:
            others = total.reshape(self._own.shape)
            self._mapping = np.zeros_like(others)
            if kept := _telling_rows(others):
                self._mapping[:, kept] = np.linalg.solve(others[np.ix_(kept, kept)], others[kept]).T
            self._mapping[0] = np.eye(len(others))[0]

    def outcome(self) -> "LoneHome | None":
        """None for a home that can report its true load."""
        if len(self._sums) < 3 or not self._differs().any():
            return None
        return LoneHome(
            self._rows, self._mapping, self._places, np.maximum(self._sums[2], 1.0) * self._differs()
        )

    def _differs(self) -> Vector:
        """By row, 1 or 0."""
        off: Vector = np.abs(self._places - self._mapping @ self._places).max(axis=1, initial=0.0)
        return (off > _ROUNDING).astype(float)


class LoneHome:
    """What a lone home reports, what it pays, and its room in the rows that it does not report truly."""

    def __init__(self, rows: StreetRows, mapping: Vector, places: Vector, sharers: Vector) -> None:
        """`sharers` is the number of lone homes in each of those rows, and 0 in the others."""
        self.has_given_way = False
        """It does so once. The others would fill each gap that it left, so after that it claims room."""
        self._rows = rows
        self._mapping = mapping
        self._sharers = sharers.repeat(rows.slots)
        self._squares = ((mapping @ places) ** 2).max(axis=1) * (sharers > 0)
        self._padding_kwh = np.zeros(rows.count * rows.slots)
        self._limit_kwh = np.where(np.isfinite(rows.limit_kwh), rows.limit_kwh, 0.0)

    def reported(self, told_kwh: Vector) -> Vector:
        return (self._mapping @ told_kwh.reshape(self._rows.count, -1)).ravel() + self._padding_kwh

    def own_price(self, price: Vector) -> Vector:
        """The price of its true load that comes to the street's price of what it reports."""
        own: Vector = (self._mapping.T @ price.reshape(self._rows.count, -1)).ravel()
        return own

    def own_weight(self, weight: Vector) -> Vector:
        """It must feel the inertia of each row that it reports load in, or it would swing that row."""
        return weight + self._rows.padded(self._squares @ weight.reshape(self._rows.count, -1))

    def overloads(self, told_kwh: Vector, load_kwh: Vector, copies: float) -> bool:
        """Whether it takes more than its part of a row that the street believes to hold."""
        rows, missing_kwh = self._rows, told_kwh - self.reported(told_kwh)
        # Load that it reports and does not draw is no export, so it takes no part of the room for that.
        parts = np.where((missing_kwh < 0) & (told_kwh >= 0), self._sharers > 0, self._sharers)
        missing_kwh = copies * parts * missing_kwh
        return bool((rows.excess_kwh(load_kwh + missing_kwh)[rows.excess_kwh(load_kwh) == 0]).any())

    def room_kwh(self, told_kwh: Vector, load_kwh: Vector, copies: float) -> Vector:
        """What it may add to each cell, or must take off."""
        free_kwh = (self._rows.most_kwh - MARGIN * self._limit_kwh - load_kwh).clip(min=0)
        part_kwh = free_kwh / (copies * np.maximum(self._sharers, 1.0))
        return np.where(self._sharers > 0, part_kwh + self.reported(told_kwh) - told_kwh, np.inf)

    def claim(self, lacking_kwh: Vector) -> None:
        """Report more from now on, so that the price makes room for what this home lacks.

        The padding is coarse and the same in all slots, so it shows no plan.
        """
        shape = self._rows.count, self._rows.slots
        step_kwh = _PADDING_STEP * self._limit_kwh.reshape(shape).max(axis=1) + LIMIT_TOLERANCE_KWH
        steps = np.ceil(lacking_kwh.reshape(shape).max(axis=1).clip(min=0) / step_kwh)
        self._padding_kwh += (steps * step_kwh).repeat(self._rows.slots)


def _telling_rows(products: Vector) -> list[int]:
    """Each row that does not follow from those before it, by Cholesky's elimination."""
    kept = []
    for row in range(len(products)):
        if products[row, row] > _ROUNDING:
            kept.append(row)
            products = products - np.outer(products[row], products[row]) / products[row, row]
    return kept

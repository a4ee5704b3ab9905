"""Where one home's parts hang in the street, and what that makes of the street's rows of prices.

Most homes have all that can move in one place. Each of the street's rows is then a multiple of the net draw
plus a constant, and the home solves the same problem as with no wiring. Only parts in different places need
*sums* beside the net draw: one for each different way in which the street's rows weigh the parts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peakshift.model.present import Present
from peakshift.model.programme import Draws, Indices, Programme
from peakshift.vectors import Vector


class OwnRows:
    """Translates between the street's cells and the home's own rows: its net draw, and then its sums."""

    def __init__(
        self, shares: Vector, base_shares: Vector, base_kwh: Vector, present: Present | None
    ) -> None:
        """`shares` has a row for each of the street's, and a column for each part."""
        largest = shares.max(axis=1, initial=0.0)
        patterns = {(1.0,) * shares.shape[1]: 0}
        own_rows = [
            patterns.setdefault(tuple((row / most).round(12)), len(patterns)) if most else 0
            for row, most in zip(shares, largest, strict=True)
        ]
        self.part_shares = np.array(list(patterns)).reshape(len(patterns), -1)[1:]
        """One row for each sum."""
        self.is_movable = np.repeat(largest > 0, len(base_kwh))
        """By the street's cell, whether any part is on that row."""
        self._factors = np.eye(len(patterns))[own_rows] * largest[:, None]
        self._squares = self._factors**2
        self._offsets_kwh = np.outer(base_shares - self._factors[:, 0], base_kwh)
        self._presents: list[Present] = []
        self.weights: Vector | float = 1.0
        if present is not None:
            spent_kwh = self.part_shares @ present.spent_by_part(shares.shape[1])
            self._presents = [
                replace(present, spent_kwh=each, forgets_past=True)
                for each in (present.spent_kwh, *spent_kwh)
            ]
            self._offsets_kwh[:, : present.slot] = 0
            self.weights = np.tile(present.weights, len(shares))

    def sums_kwh(self, plans_kwh: Sequence[Vector]) -> Vector:
        """One row for each sum, from a plan for each part."""
        sums_kwh: Vector = self.part_shares @ np.array(plans_kwh).reshape(-1, self._offsets_kwh.shape[1])
        return sums_kwh

    def told(self, own_kwh: Vector) -> Vector:
        """What the home adds to each of the street's cells."""
        rows_kwh = own_kwh.reshape(self._factors.shape[1], -1)
        if self._presents:
            rows_kwh = np.array([each.told(row) for each, row in zip(self._presents, rows_kwh, strict=True)])
        told_kwh: Vector = (self._factors @ rows_kwh + self._offsets_kwh).ravel()
        return told_kwh

    def in_energy(self, linear: Vector, quadratic: Vector) -> tuple[Vector, Vector]:
        """A cost of the street's cells, as one of the true energy in the home's own rows."""
        weights = quadratic.reshape(self._offsets_kwh.shape)
        prices = self._factors.T @ (linear.reshape(weights.shape) + weights * self._offsets_kwh)
        weights = self._squares.T @ weights
        for row, present in enumerate(self._presents):
            prices[row], weights[row] = present.in_energy(prices[row], weights[row])
        return prices.ravel(), weights.ravel()

    def as_matrix(self) -> tuple[Vector, Vector]:
        """`told` before the horizon begins: each own row's factor in each street row, and a constant."""
        return self._factors, self._offsets_kwh.ravel()

    def room_kwh(self, street_room_kwh: Vector) -> Vector:
        """What each own row may add, so that no cell of the street gets more than its room."""
        cells_kwh = (self.weights * street_room_kwh).reshape(self._offsets_kwh.shape)
        return np.array(
            [
                (cells_kwh[each > 0] / each[each > 0, None]).min(axis=0, initial=np.inf)
                for each in self._factors.T
            ]
        )

    def place(self, programme: Programme, sums: Indices, draws: Sequence[Draws]) -> None:
        """Tie the columns of the sums to what each part has added."""
        for columns, shares in zip(sums.reshape(-1, len(programme.net)), self.part_shares, strict=True):
            counted = [(share, drawn) for share, drawn in zip(shares, draws, strict=True) if share]
            fixed_kwh = sum((share * drawn.fixed_kwh for share, drawn in counted), np.zeros(len(columns)))
            rows = programme.rows(fixed_kwh, fixed_kwh)
            programme.put(rows, columns, 1.0)
            for share, drawn in counted:
                for slots, part_columns, kwh in drawn.terms:
                    programme.put(rows[slots], part_columns, -share * kwh)

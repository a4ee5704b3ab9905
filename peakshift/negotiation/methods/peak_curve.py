"""The peak charge's part of the supply curve, in the cells of the charged meter's row.

Each of the supply's peak terms is one step that all its slots climb together. Below it, a running street
has a small step in later slots. That moves charging forward, and leaves room for cars that are still to come.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peakshift.site.terms import Terms
from peakshift.vectors import Vector

_NORM = 32
_SHARING_SLOTS = 8
"""In the search for a flatter plan, assume that this many slots share the charge."""
_HEADROOM_HOURS = 80.0
"""A kWh that is put off adds an eighth of a kW to a night of eight hours, and one busy night in ten sets the
month's peak. So it costs the price of a kW over this many hours."""


class _Level(NamedTuple):
    """A `PeakTerm` in cells and kWh."""

    cells: NDArray[np.intp]
    weight: Vector
    free_kwh: float
    price: float


class PeakCurve:
    """It is false where nothing is charged. Loads are the members' own, in all cells."""

    def __init__(self, terms: Terms, top_kwh: Vector, most_kwh: Vector, margin: float) -> None:
        """Plans aim at `top_kwh` under limits of `most_kwh`, and a share `margin` under a free level."""
        supply, rows = terms.planned_supply, terms.rows
        hours = supply.slot_hours
        self._levels = [
            _Level(rows.peak_cells[term.slots], term.weight, term.free_kw * hours, term.price / hours)
            for term in supply.peak_terms(terms.tariff)
        ]
        self._top_kwh, self._most_kwh, self._other_kwh = top_kwh, most_kwh, rows.other_kwh
        self._margin = margin
        self._reserve_kwh = (supply.peak_reserve_kw or 0.0) * hours
        self._headroom_from_kwh, self._headroom_price = np.zeros((2, len(top_kwh)))
        if supply.peak_headroom_kw is not None:
            headroom_kwh = np.zeros_like(top_kwh)
            headroom_kwh[rows.peak_cells] = supply.peak_headroom_kw * hours
            for cells, weight, free_kwh, price in self._levels:
                from_kwh = (free_kwh / weight - headroom_kwh[cells] - rows.other_kwh[cells]).clip(min=0)
                is_kept = (headroom_kwh[cells] > 0) & (from_kwh < (top_kwh - rows.reserve_kwh)[cells])
                self._headroom_from_kwh[cells] = from_kwh
                self._headroom_price[cells] = is_kept * weight * price * hours / _HEADROOM_HOURS

    def __bool__(self) -> bool:
        return bool(self._levels)

    def _unpaid(self, load_kwh: Vector) -> Iterator[tuple[_Level, Vector]]:
        """How far each of a level's slots, with its reserve and weight, lies above what is free."""
        metered_kwh = np.minimum(load_kwh + self._reserve_kwh, self._most_kwh) + self._other_kwh
        for level in self._levels:
            yield level, level.weight * metered_kwh[level.cells] - level.free_kwh

    def cost(self, load_kwh: Vector) -> float:
        charge = sum(level.price * max(float(kwh.max()), 0.0) for level, kwh in self._unpaid(load_kwh))
        return charge + float(self._headroom_price @ (load_kwh - self._headroom_from_kwh).clip(min=0))

    def tie_cost(self, load_kwh: Vector) -> float:
        """A little for each further slot at or near a peak."""
        above = ((level.price, kwh.clip(min=0)) for level, kwh in self._unpaid(load_kwh))
        return sum(price * float(np.linalg.norm(kwh, _NORM) - kwh.max()) for price, kwh in above)

    def climb(self, load_kwh: Vector, slope: Vector) -> Vector:
        """Lower the highest slots to one level, at which their surcharges add up to the peak charge."""
        load_kwh = load_kwh.copy()
        load_kwh -= (load_kwh - self._headroom_from_kwh).clip(0, self._headroom_price / slope)
        for cells, weight, free_kwh, price in self._levels:
            other_kwh, slopes = self._other_kwh[cells], slope[cells] / weight**2
            top_kwh = weight * (self._top_kwh[cells] + other_kwh)
            wanted_kwh = weight * (load_kwh[cells] + other_kwh + self._reserve_kwh)
            reach_kwh = np.minimum(wanted_kwh, top_kwh)
            order = (-reach_kwh).argsort()
            levels_kwh = ((slopes * wanted_kwh)[order].cumsum() - price) / slopes[order].cumsum()
            level_kwh = max(np.minimum(levels_kwh, reach_kwh[order]).max(), (1 - self._margin) * free_kwh)
            allowed_kwh = np.maximum(level_kwh / weight - self._reserve_kwh, 0.0) - other_kwh
            load_kwh[cells] = np.minimum(load_kwh[cells], np.where(level_kwh < top_kwh, allowed_kwh, np.inf))
        return load_kwh

    def room_kwh(self, load_kwh: Vector, *, free: bool = False) -> Vector:
        """What each cell may gain without raising this load's peak or, if `free`, with no charge at all."""
        room_kwh = np.full_like(load_kwh, np.inf)
        for level, unpaid_kwh in self._unpaid(load_kwh):
            peak_kwh = 0.0 if free else max(float(unpaid_kwh.max()), 0.0)
            room_kwh[level.cells] = (peak_kwh - unpaid_kwh) / level.weight
        return room_kwh

    def as_slope(self, load_kwh: Vector, size_kwh: float) -> tuple[Vector, Vector]:
        """The charge as a price that rises with the load: its value at this one, and its slope."""
        price, slope = np.zeros((2, len(load_kwh)))
        for level, unpaid_kwh in self._unpaid(load_kwh):
            rise = level.price * level.weight / (_SHARING_SLOTS * size_kwh)
            price[level.cells] = rise * (unpaid_kwh - unpaid_kwh.min())
            slope[level.cells] = rise * level.weight
        return price, slope

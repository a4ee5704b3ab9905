"""Sets of slots in which a charger with a least power is on, and the energies that they can deliver.

`on_kwh` and `most_kwh` are the least and the most that it draws in each slot where it is on.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from peakshift.model.parts.part import MARGIN_KWH
from peakshift.vectors import Vector


def best_slots(
    on_kwh: Vector, most_kwh: Vector, merit: Vector, count: int, energy_kwh: float, spare_kwh: float
) -> NDArray[np.bool_]:
    """About `count` slots of the highest merit, in which the energy fits, but for `spare_kwh`."""
    wished = np.zeros(len(merit), dtype=bool)
    wished[np.argsort(np.where(most_kwh > 0, -merit, np.inf), kind="stable")[: max(count, 0)]] = True
    options = []
    for order, sizes in _prefixes(most_kwh, merit):
        low, high = (np.append(0, limit[order].cumsum())[sizes] for limit in (on_kwh, most_kwh))
        misfit = np.maximum(np.maximum(low - energy_kwh, energy_kwh - spare_kwh - high), MARGIN_KWH)
        changes = np.append(0, np.where(wished[order], -1, 1).cumsum())[sizes]
        best = np.lexsort((changes, misfit))[0]
        options.append((misfit[best], changes[best], order[: sizes[best]]))
    on = np.zeros(len(merit), dtype=bool)
    on[min(options, key=lambda option: option[:2])[2]] = True
    return on


def reachable_kwh(on_kwh: Vector, most_kwh: Vector, energy_kwh: float) -> tuple[float, float]:
    """The nearest energies, below and above, that some set of slots can deliver."""
    below, above = 0.0, float(most_kwh.sum())
    for order, sizes in _prefixes(most_kwh, most_kwh):
        low, high = (np.append(0, limit[order].cumsum())[sizes] for limit in (on_kwh, most_kwh))
        below = np.minimum(high, energy_kwh).max(initial=below, where=low <= energy_kwh + MARGIN_KWH)
        above = low.min(initial=above, where=low >= energy_kwh)
    return float(below), float(above)


def _prefixes(most_kwh: Vector, merit: Vector) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Orders of slots and the sizes of their prefixes, which between them give every possible time on.

    Whole slots are all alike, and only the first and the last slot of a stay can be partial.
    """
    whole = most_kwh >= most_kwh.max()
    best_first = np.flatnonzero(whole)[np.argsort(-merit[whole], kind="stable")]
    partial = np.flatnonzero((most_kwh > 0) & ~whole)
    for size in range(len(partial) + 1):
        for chosen in combinations(partial, size):
            yield (
                np.append(np.array(chosen, np.intp), best_first),
                np.arange(size, size + len(best_first) + 1),
            )

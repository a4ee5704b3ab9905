"""The closed form, for a home in which no two parts can move in the same slot."""

from collections.abc import Sequence

import numpy as np

from peakshift.model.optimiser.installation import Installation
from peakshift.model.parts.flexible import fill
from peakshift.model.parts.part import MARGIN_KWH, TOLERANCE_KWH, Box
from peakshift.vectors import Vector


class WaterFilling:
    """One box beside a draw that is fixed, prepared once so that each new price takes a single `fill`.

    Own costs have kinks: where export turns into import, and where an urgent charge ends. Each slot is cut
    at those into stretches with a cost of their own, and the energy that is given up is one stretch more.
    """

    def __init__(self, box: Box, others_kwh: Vector, installation: Installation) -> None:
        low = np.minimum(np.maximum(installation.low_kwh - others_kwh, box.low_kwh), box.high_kwh)
        high = np.minimum(np.maximum(installation.high_kwh - others_kwh, box.low_kwh), box.high_kwh)
        self._low_kwh = low
        self._shortfall = box.shortfall
        self._wanted_kwh = box.energy_kwh - float(low.sum())
        bonuses = [] if box.urgency is None else [box.urgency]
        if installation.spread is not None:
            bonuses.append((-installation.onward(others_kwh), installation.spread))
        kinks = [np.minimum(np.maximum(until_kwh, low), high) for until_kwh, _ in bonuses]
        edges = np.array([low, *(np.sort(kinks, axis=0) if len(kinks) > 1 else kinks), high])
        layers, slots = (edges[1:] > edges[:-1]).nonzero()
        begins = edges[layers, slots]
        self._slots = slots
        self._net_kwh = others_kwh[slots] + begins
        self._lengths = edges[layers + 1, slots] - begins
        self._linear, self._quadratic = np.zeros((2, len(slots)))
        if box.preference_costs is not None:
            self._quadratic += box.preference_costs[1][slots]
            self._linear += box.preference_costs[0][slots] + self._quadratic * begins
        for kink, (_, bonus) in zip(kinks, bonuses, strict=True):
            self._linear -= bonus[slots] * (begins < kink[slots])
        room_kwh = np.inf if box.shortfall else float(self._lengths.sum())
        self.is_feasible = -2 * TOLERANCE_KWH <= self._wanted_kwh <= room_kwh + 2 * TOLERANCE_KWH
        self._is_fixed = not len(slots) or self._wanted_kwh <= 1e-3 * MARGIN_KWH
        if box.shortfall and not self._is_fixed:
            self._slots = np.append(slots, 0)
            self._net_kwh = np.append(self._net_kwh, 0)
            self._lengths = np.append(self._lengths, self._wanted_kwh)
            self._linear = np.append(self._linear, 0)
            self._quadratic = np.append(self._quadratic, 0)
        self._zeros = np.zeros(len(self._lengths))

    def draw(self, linear: Vector, quadratic: Vector) -> Vector:
        """The box's cheapest point."""
        if self._is_fixed:
            return self._low_kwh
        curvatures = quadratic[self._slots]
        prices = linear[self._slots] + curvatures * self._net_kwh + self._linear
        curvatures = curvatures + self._quadratic
        if self._shortfall:
            prices[-1], curvatures[-1] = self._shortfall.price, self._shortfall.curvature
        taken_kwh = fill(prices, curvatures, self._zeros, self._lengths, self._wanted_kwh)
        if self._shortfall:
            taken_kwh[-1] = 0
        return self._low_kwh + np.bincount(self._slots, taken_kwh, len(linear))


def are_apart(boxes: Sequence[Box]) -> bool:
    """Whether at most one of them can move in each slot."""
    return len(boxes) < 2 or np.sum([box.high_kwh > box.low_kwh for box in boxes], axis=0).max() <= 1


def prepare(boxes: Sequence[Box], installation: Installation) -> list[WaterFilling] | None:
    """A filling for each of the boxes, which lie apart. None if the connection's limits leave no plan."""
    least_kwh = sum((box.low_kwh for box in boxes), installation.base_kwh)
    if installation.is_limited:
        most_kwh = sum((box.high_kwh for box in boxes), installation.base_kwh)
        if (
            np.maximum(least_kwh - installation.high_kwh, installation.low_kwh - most_kwh).max()
            > TOLERANCE_KWH
        ):
            return None
    fillings = [WaterFilling(box, least_kwh - box.low_kwh, installation) for box in boxes]
    return fillings if all(filling.is_feasible for filling in fillings) else None

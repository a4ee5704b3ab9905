"""The slot that is partly gone, in which a home tells the street its power and pays for its energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peakshift.vectors import Vector

LEAST_SHARE = 1e-4
"""A slot with less left counts as over, since its power would magnify the solver's rounding."""


@dataclass(frozen=True, eq=False)
class Present:
    """Translates between true energy and what is told: `told = (net − spent)/share` in the present slot.

    What was drawn earlier in the slot, or was not, therefore leaves no mark on what the street allows now.
    """

    slots: int
    slot: int
    share: float
    """How much of the slot is left."""
    spent_kwh: float
    """The net draw in the part that is gone."""
    forgets_past: bool = False
    spent_by_devices_kwh: tuple[float, ...] = ()
    spent_by_flexible_kwh: float = 0.0
    """What their plans hold of `spent_kwh`."""

    def spent_by_part(self, parts: int) -> Vector:
        """Devices come first among a home's parts, and the flexible load last."""
        spent_kwh = np.zeros(parts)
        spent_kwh[: len(self.spent_by_devices_kwh)] = self.spent_by_devices_kwh
        spent_kwh[-1:] += self.spent_by_flexible_kwh
        return spent_kwh

    @cached_property
    def weights(self) -> Vector:
        weights = np.ones(self.slots)
        weights[self.slot] = self.share
        return weights

    @property
    def left(self) -> Vector:
        """The share of each slot that is still to come."""
        return self.weights * (np.arange(self.slots) >= self.slot)

    def told(self, net_kwh: Vector) -> Vector:
        told_kwh = net_kwh.copy()
        told_kwh[self.slot] = (net_kwh[self.slot] - self.spent_kwh) / self.share
        if self.forgets_past:
            told_kwh[: self.slot] = 0
        return told_kwh

    def onward(self, net_kwh: Vector) -> Vector:
        """The energy that is still to come."""
        onward_kwh = net_kwh.copy()
        onward_kwh[self.slot] -= self.spent_kwh
        onward_kwh[: self.slot] = 0
        return onward_kwh

    def in_energy(self, linear: Vector, quadratic: Vector) -> tuple[Vector, Vector]:
        """The cost of true energy that equals this cost of what is told, weighted by the time left."""
        linear, quadratic = linear.copy(), quadratic.copy()
        quadratic[self.slot] = curvature = quadratic[self.slot] / self.share
        linear[self.slot] -= curvature * self.spent_kwh
        return linear, quadratic

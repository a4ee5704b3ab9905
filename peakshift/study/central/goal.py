"""What the central solver looks for, as the marginal cost that each home must level across its slots."""

from dataclasses import dataclass

import numpy as np

from peakshift.model.game import LEAST_TURNOVER, Checkpoint
from peakshift.site.tariff import Tariff
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Goal:
    """The equilibrium, where the marginal cost is `p + p'·q`, or the least cost, where it is `p + p'·L`."""

    tariff: Tariff
    social: bool
    scale: float = 1.0
    """How many homes each plan stands for in the load, as when some are absent."""

    def signal(self, load_kwh: Vector) -> tuple[Vector, Vector]:
        """The part of the marginal cost that all homes share, and its slope in the load."""
        price, slope = self.tariff.price_and_slope(load_kwh)
        if not self.social:
            return price, slope
        return price + slope * load_kwh, 2 * slope + self.tariff.curvature(load_kwh) * load_kwh

    def marginal(self, plans_kwh: Vector, load_kwh: Vector) -> Vector:
        signal, slope = self.signal(load_kwh)
        return signal if self.social else signal + slope * plans_kwh

    def error(self, regrets: Vector, plans_kwh: Vector, load_kwh: Vector) -> float:
        """From what each home could save: the Nash gap, or the share by which the total cost could fall.

        Where all the bills together are below the gap's floor, the floor shrinks with them. The answer
        is then as exact in millions as in cents.
        """
        price = np.abs(self.tariff.price(load_kwh))
        turnovers = np.abs(plans_kwh) @ price
        total = float(turnovers.sum())
        floor = min(LEAST_TURNOVER, total / len(plans_kwh)) or LEAST_TURNOVER
        if self.social:
            return float(regrets.sum()) / max(total, floor)
        return float((regrets / np.maximum(turnovers, floor)).max())


@dataclass(frozen=True, eq=False)
class Found:
    """Feasible plans, one row per home, and a proven bound on their `Goal.error`."""

    plans_kwh: Vector
    error: float
    rounds: int
    checks: tuple[Checkpoint, ...] = ()

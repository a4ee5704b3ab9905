"""ADMM's step size, as a `scale`: a price per kWh of the street's load, so units and size do not matter."""

from collections import deque

import numpy as np

from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.vectors import Vector

MAX_WINDOW = 16
"""The most checks whose states are averaged."""

_LEAST_WINDOW = 4
_CANCELLED = 0.4
_LEAST_SPREAD = 0.05
"""Flat prices count as spread by this share of themselves."""
_SURCHARGE_WEIGHT = 3.0
_NEARLY_FULL = 0.1
_IDLE = (0.1, 0.02)
"""In a street with fuses, the share of the spread that counts in a billed cell with room, and in a fuse's."""
_MISS_PER_GAP = 5.0
"""Their tolerances are in this proportion."""
_AGILE_ROUNDS = 40
_ROUNDS_PER_SWING = 4
"""A load that stalls over the limit and under it in turn is circling, and a rising gain would drive it on."""
_GAIN_RANGE = (0.02, 1e4)


class StepSize:
    """The scale, times a gain that rises while the load ignores the price and falls while homes lag.

    Both change ever more slowly, which leaves the method's own convergence the last word.
    """

    def __init__(self, curve: SupplyCurve, rounds: int) -> None:
        self._curve = curve
        # Rows pass load between them and swing. A gain that rose with each swing would keep that up.
        self._one_sided = 0.9 if curve.rows.count > 1 else 0.3
        self._scale: Vector | None = None
        self._miss_kwh = 0.0
        self._observed_at = rounds
        self.restart(rounds)

    @property
    def is_stalled(self) -> bool:
        return self._stalled_rounds >= 4

    def restart(self, rounds: int) -> None:
        """The plans have jumped."""
        self._started_at = rounds
        self._gain = self._balance = 1.0
        self._stalled_rounds = 0
        self._raised_at_kwh = 0.0
        """The miss for which the gain was last raised."""
        self._swings = 0

    def scale(self, load_kwh: Vector, price: Vector) -> Vector:
        """It grows with the surcharge, so that a price climbs or falls by factors, not by increments."""
        curve, sizes_kwh = self._curve, np.abs(self._curve.rows.billed(load_kwh))
        if curve.is_smooth and sizes_kwh.any():
            return curve.working_slope(load_kwh)
        usual_kwh = float(sizes_kwh.sum()) / max(int(np.count_nonzero(sizes_kwh)), 1)
        usual_kwh = max(usual_kwh, curve.least_usual_kwh)
        spread = max(curve.price_spread, _LEAST_SPREAD * curve.usual_price)
        surcharge = np.abs(price - curve.base_price(load_kwh))
        if curve.rows.count > 1:
            # A home feels the inertia of all its rows, so those that do not bind must add next to none.
            binds = (surcharge > 1e-3 * spread) | (
                curve.room_kwh(load_kwh) < _NEARLY_FULL * curve.room_when_empty_kwh
            )
            prices = spread * np.where(binds, 1.0, curve.rows.padded(*_IDLE)) + _SURCHARGE_WEIGHT * surcharge
            wanted = prices / np.sqrt(usual_kwh * curve.row_sizes_kwh(usual_kwh))
        else:
            wanted = (spread + _SURCHARGE_WEIGHT * surcharge) / usual_kwh
        share = _AGILE_ROUNDS / max(self._observed_at - self._started_at, _AGILE_ROUNDS)
        if share < 1 and self._scale is not None and not self.is_stalled:
            wanted = self._scale * (wanted / self._scale) ** (share * share)
        self._scale = wanted
        scale: Vector = self._gain * self._balance * wanted
        return scale + curve.working_slope(load_kwh) if curve.is_sloped else scale

    def observe(self, miss_kwh: Vector | None, rounds: int) -> None:
        """The load has missed what was offered by this much, or fits it."""
        elapsed = max(rounds - self._observed_at, 1)
        total_kwh = 0.0 if miss_kwh is None else float(miss_kwh.sum())
        one_sided = miss_kwh is not None and abs(total_kwh) > self._one_sided * float(np.abs(miss_kwh).sum())
        persists = total_kwh * self._miss_kwh > 0 and abs(total_kwh) > 0.96**elapsed * abs(self._miss_kwh)
        self._miss_kwh = total_kwh
        self._observed_at = rounds
        self._stalled_rounds = self._stalled_rounds + elapsed if one_sided and persists else 0
        patience = 2 + (rounds - self._started_at) // 60
        if self._stalled_rounds >= patience:
            self._swings += total_kwh * self._raised_at_kwh < 0
            self._raised_at_kwh = total_kwh
            if self._stalled_rounds >= 2 + _ROUNDS_PER_SWING * self._swings:
                self._gain = min(self._gain * 1.6 ** min(elapsed, 2), _GAIN_RANGE[1])
        elif self._gain > 1:
            self._gain = max(self._gain * 0.7 ** min(elapsed, 2), 1.0)

    def balance(self, miss: float, gap: float) -> None:
        """Residual balancing (Boyd et al., 3.4.1), on the worst cell's miss and the worst home's gap."""
        ratio = min(max(miss / max(_MISS_PER_GAP * gap, 1e-12), 0.1), 10.0)
        self._balance = min(max(self._balance * ratio**0.2, _GAIN_RANGE[0]), 1 / _GAIN_RANGE[0])

    def ease(self) -> None:
        """The load fits the price, and some home has yet to get to its best plan."""
        self._gain = max(self._gain * 0.6, _GAIN_RANGE[0])


def oscillation_window(misses_kwh: deque[Vector]) -> int:
    """The most checks, from the latest back, whose misses nearly cancel; or 1.

    Where few homes can answer the price, the load circles around what is offered. Its mean is far nearer.
    """
    rows_kwh = np.array(misses_kwh)
    net_kwh = np.linalg.norm(rows_kwh.cumsum(axis=0), axis=1)
    gross_kwh = np.linalg.norm(rows_kwh, axis=1).cumsum()
    cancelling = np.flatnonzero(net_kwh < _CANCELLED * gross_kwh) + 1
    return int(cancelling[-1]) if len(cancelling) and cancelling[-1] >= _LEAST_WINDOW else 1

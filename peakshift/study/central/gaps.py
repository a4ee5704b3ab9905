"""The Nash gap of many box homes at once: `game.OwnBill.gap` with one row per home."""

import numpy as np

from peakshift.model.game import LEAST_TURNOVER
from peakshift.site.tariff import Tariff
from peakshift.study.central.boxes import Boxes, per_home
from peakshift.vectors import Vector

_MOST_STEPS = 60
_MOST_HALVINGS = 30
_BLOCK_HOMES = 1000


def largest_gap(boxes: Boxes, tariff: Tariff, plans_kwh: Vector, load_kwh: Vector) -> float:
    """The largest share of its bill that one of these homes could save alone, to a thousandth of itself."""
    blocks = (slice(first, first + _BLOCK_HOMES) for first in range(0, len(boxes), _BLOCK_HOMES))
    return float(
        np.max([0.0, *(_gaps(boxes[rows], tariff, plans_kwh[rows], load_kwh).max() for rows in blocks)])
    )


def _gaps(boxes: Boxes, tariff: Tariff, plans: Vector, load: Vector) -> Vector:
    others, payments = load - plans, tariff.price(load) * plans
    first = bills = per_home(payments)
    turnovers = np.maximum(per_home(np.abs(payments)), LEAST_TURNOVER)
    for _ in range(_MOST_STEPS):
        price, slope = tariff.price_and_slope(others + plans)
        marginal = price + slope * plans
        bend = np.maximum(2 * slope + tariff.curvature(others + plans) * plans, slope)
        bend = np.maximum(bend, 1e-9 * (float(bend.max()) or float(tariff.a.max())))  # for empty slots
        step = boxes.fill(marginal - bend * plans, bend) - plans
        descent = np.maximum(-per_home(marginal * step), 0)
        moving = descent > 1e-3 * np.maximum(first - bills, 1e-9 * turnovers)
        if not moving.any():
            break
        shares = moving.astype(np.float64)
        for _ in range(_MOST_HALVINGS):
            trial = plans + shares[:, None] * step
            lower = per_home(tariff.price(others + trial) * trial)
            if not (too_far := moving & (lower > bills - 0.1 * shares * descent)).any():
                break
            shares[too_far] /= 2
        if not (lower < bills).any():  # only rounding is left
            break
        plans, bills = trial, lower
    gaps: Vector = (first - bills + descent) / turnovers
    return gaps

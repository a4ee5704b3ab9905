"""Newton's method on the H totals, for very many box homes.

At the equilibrium each plan minimises `Σ_h p(L)·q + p'(L)·q²/2`, so only `L = Σ_n q_n(L)` is unknown. With
many homes that equation is nearly a step function. It is therefore solved first with `p'` multiplied by N,
and then again as that factor shrinks to 1. For the least cost the factor shrinks towards 0. The early, rough
stages need only a sample of the homes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from peakshift.model.game import Checkpoint
from peakshift.study.central.boxes import Boxes, per_home, per_slot, ratio
from peakshift.study.central.goal import Found, Goal
from peakshift.vectors import Vector

_SAMPLE = 500
_SHRINK = 8
_MOST_ANSWERS = 40
_MOST_CHECKS = 12
_BLOCK_CELLS = 24_000
"""Homes answer in blocks that stay in the processor's cache."""


class _Population:
    """Homes that answer a common cost, each starting from the slots that were free in its last answer."""

    def __init__(self, boxes: Boxes, goal: Goal, like: "_Population | None" = None) -> None:
        """The first answer starts from the active set of `like`: free or full in the same slots."""
        self.goal, self._boxes = goal, boxes
        room = boxes.high - boxes.low
        shares, free = (boxes.shares[:, None], True) if like is None else like._active_set()
        self.plans = boxes.low + shares * room
        self._free = ((room > 0) & free).astype(np.float64)
        size = max(64, _BLOCK_CELLS // boxes.low.shape[1])
        self._blocks = [
            (rows := slice(first, first + size), boxes[rows]) for first in range(0, len(boxes), size)
        ]
        self._levels = np.zeros(len(boxes))
        self.answers = 0

    def _active_set(self) -> tuple[Vector, NDArray[np.bool_]]:
        room = self._boxes.high - self._boxes.low
        shares = ratio(per_slot(self.plans - self._boxes.low), per_slot(room))
        return shares, 2 * per_slot(self._free) >= (room > 0).sum(axis=0)

    def load(self) -> Vector:
        return self.goal.scale * per_slot(self.plans)

    def answer(self, linear: Vector, quadratic: Vector) -> Vector:
        """Replan every home. Returns the matrix by which the load falls as `linear` rises."""
        self.answers += 1
        centre = float(linear.mean())
        linear, inverse = linear - centre, 1 / quadratic
        flows = np.zeros((len(inverse), len(inverse)))
        for rows, boxes in self._blocks:
            plans, free = self.plans[rows], self._free[rows]
            self._levels[rows] = centre + _level(boxes, linear, inverse, plans, free)
            flows += (free * ratio(np.ones(1), free @ inverse)[:, None]).T @ free
        flows *= self.goal.scale * np.outer(inverse, inverse)
        np.fill_diagonal(flows, 0)
        response: Vector = np.diag(flows.sum(axis=0)) - flows
        return response

    def check(self) -> Checkpoint:
        for rows, boxes in self._blocks:
            self.plans[rows] = boxes.repair(self.plans[rows])
        load = self.load()
        regrets = [
            boxes.regret(self.plans[rows], self.goal.marginal(self.plans[rows], load), self._levels[rows])
            for rows, boxes in self._blocks
        ]
        return Checkpoint(self.answers, self.goal.error(np.concatenate(regrets), self.plans, load), load)


def _level(boxes: Boxes, linear: Vector, inverse: Vector, plans: Vector, free: Vector) -> Vector:
    """Update `plans` and `free` in place by Newton steps on each home's level, and return the levels."""
    levels = ratio(np.einsum("nh,nh->n", free, plans) + free @ (linear * inverse), free @ inverse)
    rows: slice | np.ndarray = slice(None)
    some = boxes
    for _ in range(6):
        wanted = (levels[rows, None] - linear) * inverse
        plans[rows] = found = np.minimum(np.maximum(wanted, some.low), some.high)
        free[rows] = found == wanted
        missing = some.energy - per_home(found)
        slope = free[rows] @ inverse
        resolution = 4 * np.spacing(np.abs(levels[rows])) * slope
        unsettled = np.flatnonzero(~(np.abs(missing) <= boxes.rounding_kwh[rows] + resolution))
        if not len(unsettled):
            return levels
        rows, some = np.arange(len(boxes))[rows][unsettled], some[unsettled]
        missing, wanted, found = missing[unsettled], wanted[unsettled], found[unsettled]
        slope = slope[unsettled]
        levels[rows] += ratio(missing, slope)
        if len(stuck := np.flatnonzero(slope == 0)):  # no slot is free: go to the nearest that would be
            sign = np.sign(missing[stuck])
            away = sign[:, None] * (found - wanted)[stuck] / inverse
            away = np.where((away > 0) & (some.high > some.low)[stuck], away, np.inf).min(axis=1)
            levels[rows[stuck]] += sign * np.nan_to_num(away, posinf=0) + missing[stuck] / inverse.sum()
    plans[rows] = found = some.repair(some.rough_fill(linear, 1 / inverse))
    free[rows] = (found > some.low) & (found < some.high)
    marginal = linear + found / inverse
    levels[rows] = np.where(found > some.low, marginal, marginal.min()).max(axis=1)
    return levels


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A load, and how the homes answered its prices."""

    load: Vector
    factor: float
    residual: Vector
    response: Vector


def _evaluate(population: _Population, load: Vector, factor: float) -> _Iterate:
    signal, slope = population.goal.signal(load)
    response = population.answer(signal, factor * np.maximum(slope, 1e-9 * slope.max()))
    return _Iterate(load, factor, population.load() - load, response)


def _step(goal: Goal, point: _Iterate, factor: float) -> Vector:
    """The change that solves the equation at a new factor, if the same slots stay free."""
    signal, slope = goal.signal(point.load)
    growth = point.factor / factor
    residual = point.residual - (growth - 1) * (point.response @ (signal - signal.mean()))
    return np.linalg.solve(np.eye(len(slope)) + growth * point.response * slope, residual).astype(np.float64)


def _damped(population: _Population, point: _Iterate) -> _Iterate:
    """One Newton step, cut back until it does not overshoot the top of the concave dual function."""
    step = _step(population.goal, point, point.factor)
    direction = population.goal.signal(point.load)[1] * step
    ascent, share = float(direction @ point.residual), 1.0
    while True:
        trial = _evaluate(population, point.load + share * step, point.factor)
        left = float(direction @ trial.residual)
        if not left < -0.5 * ascent or ascent <= 0 or population.answers >= _MOST_ANSWERS:
            return trial
        share *= max(0.1, ascent / (ascent - left))


def _continuation(population: _Population, point: _Iterate, last_factor: float, homes: float) -> _Iterate:
    """Shrink the factor, each time the load is about as exact as the factor allows."""
    while population.answers < _MOST_ANSWERS:
        size = float(np.abs(point.load).mean())
        error = float(np.abs(point.residual).mean()) / size
        if not error <= max(0.003, 0.03 * point.factor / homes):
            point = _damped(population, point)
        elif point.factor > last_factor:
            factor = max(last_factor, point.factor / (_SHRINK if point.factor > homes / 100 else _SHRINK**2))
            point = _evaluate(population, point.load + _step(population.goal, point, factor), factor)
        else:
            break
    return point


def newton_on_totals(boxes: Boxes, goal: Goal, precision: float) -> Found:
    """Gives up soon where the method does not suit, as when a slot is nearly empty."""
    homes = len(boxes) * goal.scale
    sample = boxes[np.arange(_SAMPLE) * 1_000_003 % len(boxes)]  # a prime stride follows no file's pattern
    few = _Population(sample, replace(goal, scale=homes / _SAMPLE))
    try:
        point = _continuation(few, _evaluate(few, few.load(), homes), homes / 64, homes)
        population = _Population(boxes, goal, few)
        last_factor = homes * precision / _SHRINK if goal.social else 1.0
        point = _continuation(population, _evaluate(population, point.load, point.factor), last_factor, homes)
        checks = [population.check()]
        while (
            checks[-1].gap > precision and len(checks) < _MOST_CHECKS and population.answers < _MOST_ANSWERS
        ):
            if goal.social and len(checks) % 4 == 0:  # the factor itself may be what is left of the error
                point = _continuation(population, point, point.factor / _SHRINK, homes)
            point = _damped(population, point)
            checks.append(population.check())
    except (np.linalg.LinAlgError, ZeroDivisionError):
        return Found(boxes.even(), np.inf, 0)
    return Found(population.plans, checks[-1].gap, population.answers, tuple(checks))

"""Newton's method on the H totals, for very many box homes.

At the equilibrium each plan minimises `Σ_h p(L)·q + p'(L)·q²/2`, so only `L = Σ_n q_n(L)` is unknown. With
many homes that equation is nearly a step function. It is therefore solved first with `p'` multiplied by N,
and then again as that factor shrinks to 1. For the least cost the factor shrinks towards 0. The early, rough
stages need only a sample of the homes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from peakshift.study.central.boxes import Boxes, per_home, per_slot, ratio
from peakshift.study.central.goal import Found, Goal
from peakshift.study.result import Checkpoint
from peakshift.vectors import Vector

_SAMPLE = 500
_SHRINK = 8
_MOST_ANSWERS = 40
_MOST_CHECKS = 12
_BLOCK_CELLS = 24_000
"""Homes answer in blocks that stay in the processor's cache."""


class _Crowd:
    """Homes that answer a common cost, each starting from the slots that were free in its last answer."""

    def __init__(self, boxes: Boxes, goal: Goal, like: "_Crowd | None" = None) -> None:
        """The first answer starts from the habits of the homes in `like`: free or full in the same slots."""
        self.goal, self._boxes = goal, boxes
        room = boxes.high - boxes.low
        shares, free = (boxes.shares[:, None], True) if like is None else like._habits()
        self.plans = boxes.low + shares * room
        self._free = ((room > 0) & free).astype(np.float64)
        size = max(64, _BLOCK_CELLS // boxes.low.shape[1])
        self._blocks = [
            (rows := slice(first, first + size), boxes[rows]) for first in range(0, len(boxes), size)
        ]
        self._levels = np.zeros(len(boxes))
        self.answers = 0

    def _habits(self) -> tuple[Vector, NDArray[np.bool_]]:
        room = self._boxes.high - self._boxes.low
        shares = ratio(per_slot(self.plans - self._boxes.low), per_slot(room))
        return shares, 2 * per_slot(self._free) >= (room > 0).sum(axis=0)

    def load(self) -> Vector:
        return self.goal.scale * per_slot(self.plans)

    def answer(self, linear: Vector, quadratic: Vector) -> Vector:
        """Replan every home. Returns the matrix by which the load falls as `linear` rises."""
        self.answers += 1
        centre = float(linear.mean())
        linear, give = linear - centre, 1 / quadratic
        flows = np.zeros((len(give), len(give)))
        for rows, boxes in self._blocks:
            plans, free = self.plans[rows], self._free[rows]
            self._levels[rows] = centre + _level(boxes, linear, give, plans, free)
            flows += (free * ratio(np.ones(1), free @ give)[:, None]).T @ free
        flows *= self.goal.scale * np.outer(give, give)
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


def _level(boxes: Boxes, linear: Vector, give: Vector, plans: Vector, free: Vector) -> Vector:
    """Update `plans` and `free` in place by Newton steps on each home's level, and return the levels."""
    levels = ratio(np.einsum("nh,nh->n", free, plans) + free @ (linear * give), free @ give)
    rows: slice | np.ndarray = slice(None)
    some = boxes
    for _ in range(6):
        wanted = (levels[rows, None] - linear) * give
        plans[rows] = found = np.minimum(np.maximum(wanted, some.low), some.high)
        free[rows] = found == wanted
        missing = some.energy - per_home(found)
        slope = free[rows] @ give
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
            away = sign[:, None] * (found - wanted)[stuck] / give
            away = np.where((away > 0) & (some.high > some.low)[stuck], away, np.inf).min(axis=1)
            levels[rows[stuck]] += sign * np.nan_to_num(away, posinf=0) + missing[stuck] / give.sum()
    plans[rows] = found = some.repair(some.rough_fill(linear, 1 / give))
    free[rows] = (found > some.low) & (found < some.high)
    marginal = linear + found / give
    levels[rows] = np.where(found > some.low, marginal, marginal.min()).max(axis=1)
    return levels


@dataclass(frozen=True, eq=False)
class _Guess:
    """A load, and how the homes answered its prices."""

    load: Vector
    factor: float
    residual: Vector
    response: Vector


def _ask(crowd: _Crowd, load: Vector, factor: float) -> _Guess:
    signal, slope = crowd.goal.signal(load)
    response = crowd.answer(signal, factor * np.maximum(slope, 1e-9 * slope.max()))
    return _Guess(load, factor, crowd.load() - load, response)


def _step(goal: Goal, guess: _Guess, factor: float) -> Vector:
    """The change that solves the equation at a new factor, if the same slots stay free."""
    signal, slope = goal.signal(guess.load)
    growth = guess.factor / factor
    residual = guess.residual - (growth - 1) * (guess.response @ (signal - signal.mean()))
    return np.linalg.solve(np.eye(len(slope)) + growth * guess.response * slope, residual).astype(np.float64)


def _damped(crowd: _Crowd, guess: _Guess) -> _Guess:
    """One Newton step, cut back until it does not overshoot the top of the concave dual function."""
    step = _step(crowd.goal, guess, guess.factor)
    direction = crowd.goal.signal(guess.load)[1] * step
    ascent, share = float(direction @ guess.residual), 1.0
    while True:
        trial = _ask(crowd, guess.load + share * step, guess.factor)
        left = float(direction @ trial.residual)
        if not left < -0.5 * ascent or ascent <= 0 or crowd.answers >= _MOST_ANSWERS:
            return trial
        share *= max(0.1, ascent / (ascent - left))


def _follow(crowd: _Crowd, guess: _Guess, last_factor: float, homes: float) -> _Guess:
    """Shrink the factor, each time the load is about as exact as the factor allows."""
    while crowd.answers < _MOST_ANSWERS:
        size = float(np.abs(guess.load).mean())
        miss = float(np.abs(guess.residual).mean()) / size
        if not miss <= max(0.003, 0.03 * guess.factor / homes):
            guess = _damped(crowd, guess)
        elif guess.factor > last_factor:
            factor = max(last_factor, guess.factor / (_SHRINK if guess.factor > homes / 100 else _SHRINK**2))
            guess = _ask(crowd, guess.load + _step(crowd.goal, guess, factor), factor)
        else:
            break
    return guess


def newton_on_totals(boxes: Boxes, goal: Goal, precision: float) -> Found:
    """Gives up soon where the method does not suit, as when a slot is nearly empty."""
    homes = len(boxes) * goal.scale
    sample = boxes[np.arange(_SAMPLE) * 1_000_003 % len(boxes)]  # a prime stride follows no file's pattern
    few = _Crowd(sample, replace(goal, scale=homes / _SAMPLE))
    try:
        guess = _follow(few, _ask(few, few.load(), homes), homes / 64, homes)
        crowd = _Crowd(boxes, goal, few)
        last_factor = homes * precision / _SHRINK if goal.social else 1.0
        guess = _follow(crowd, _ask(crowd, guess.load, guess.factor), last_factor, homes)
        checks = [crowd.check()]
        while checks[-1].gap > precision and len(checks) < _MOST_CHECKS and crowd.answers < _MOST_ANSWERS:
            if goal.social and len(checks) % 4 == 0:  # the factor itself may be what is left of the error
                guess = _follow(crowd, guess, guess.factor / _SHRINK, homes)
            guess = _damped(crowd, guess)
            checks.append(crowd.check())
    except (np.linalg.LinAlgError, ZeroDivisionError):
        return Found(boxes.even(), np.inf, 0)
    return Found(crowd.plans, checks[-1].gap, crowd.answers, tuple(checks))

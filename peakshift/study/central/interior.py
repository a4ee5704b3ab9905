"""A primal-dual interior-point method for box homes, with Mehrotra's predictor and corrector.

Homes meet only in the H totals, so each Newton step solves one H×H system. The barrier keeps that system
regular where the price is flat, as in an empty slot, and every iterate is a feasible plan.
"""

from dataclasses import dataclass

import numpy as np

from peakshift.model.game import Checkpoint
from peakshift.study.central.boxes import Boxes, per_home, per_slot, ratio
from peakshift.study.central.goal import Found, Goal
from peakshift.vectors import Vector

_MOST_STEPS = 300
_PATIENCE = 25
_PINNED = 1e-13


@dataclass(frozen=True, eq=False)
class _Point:
    """An iterate or a step. A plan is `low + filled·(high − low)`, so a slot with no room needs no mask."""

    filled: Vector
    spare: Vector
    """`1 − filled`, kept apart because it gets smaller than the rounding of 1."""
    floor_price: Vector
    ceiling_price: Vector
    levels: Vector

    def moved(self, step: "_Point", share: float) -> "_Point":
        return _Point(*(mine + share * its for mine, its in zip(self._parts(), step._parts(), strict=True)))

    def reach(self, step: "_Point") -> float:
        """The share of a step that brings the first variable to zero."""
        pairs = zip(self._parts()[:4], step._parts()[:4], strict=True)
        return 1 / max(1e-3, *(-float((its / mine).min()) for mine, its in pairs))

    def slackness(self) -> Vector:
        return per_home(self.filled * self.floor_price + self.spare * self.ceiling_price)

    def _parts(self) -> tuple[Vector, ...]:
        return self.filled, self.spare, self.floor_price, self.ceiling_price, self.levels


class _Newton:
    """The optimality conditions, linearised at one point."""

    def __init__(self, goal: Goal, point: _Point, room: Vector, plans: Vector, load: Vector) -> None:
        slope = goal.signal(load)[1]
        self._point, self._room = point, room
        self._excess = room * (goal.marginal(plans, load) - point.levels[:, None])
        self._stiffness = point.floor_price / point.filled + point.ceiling_price / point.spare
        self._coupling = slope
        if not goal.social:
            self._stiffness += room * room * slope
            self._coupling = slope + goal.tariff.curvature(load) * plans
        self._give = room * room / self._stiffness
        self._total_give = per_home(self._give)
        flows = ratio(self._give, self._total_give[:, None]).T @ (self._give * self._coupling)
        np.fill_diagonal(flows, 0)  # energy is conserved, and a diagonal built from that does not cancel
        self._matrix = np.diag(1 / goal.scale + flows.sum(axis=0)) - flows

    def step(self, missing_kwh: Vector, at_floor: Vector, at_ceiling: Vector) -> _Point:
        """Towards the point where each distance to a limit, times that limit's price, is as given."""
        point, room, give = self._point, self._room, self._give
        pull = at_floor / point.filled - at_ceiling / point.spare - self._excess
        alone = room * pull / self._stiffness
        levels = ratio(missing_kwh - per_home(alone), self._total_give)
        feedback = self._coupling * np.linalg.solve(self._matrix, per_slot(alone) + levels @ give)
        levels += ratio(per_home(give * feedback), self._total_give)
        filled = (pull + room * (levels[:, None] - feedback)) / self._stiffness
        return _Point(
            filled,
            -filled,
            (at_floor - point.floor_price * filled) / point.filled - point.floor_price,
            (at_ceiling + point.ceiling_price * filled) / point.spare - point.ceiling_price,
            levels,
        )


def interior_point(boxes: Boxes, goal: Goal, precision: float) -> Found:
    """The best plans found on the way to `precision`."""
    plans = boxes.even()
    movable = ((boxes.shares > _PINNED) & (boxes.shares < 1 - _PINNED))[:, None]
    boxes = Boxes(np.where(movable, boxes.low, plans), np.where(movable, boxes.high, plans), boxes.energy)
    room = boxes.high - boxes.low
    if not room.any():
        return Found(plans, 0.0, 0)
    # Each home's barrier is in proportion to its room, so that a flat converges as fast as a farm.
    sizes = per_home(room)
    sizes = np.where(sizes > 0, sizes, sizes.max())
    weights = sizes[:, None] / (2 * room.shape[1])
    filled = np.where(movable, boxes.shares[:, None], 0.5) * np.ones_like(room)
    marginal = goal.marginal(plans, goal.scale * per_slot(plans))
    levels = per_home(room * marginal) / sizes
    excess = room * (marginal - levels[:, None])
    margin = weights * float(np.mean(per_home(np.abs(excess)) / sizes))
    point = _Point(
        filled, 1 - filled, np.maximum(excess, 0) + margin, np.maximum(-excess, 0) + margin, levels
    )
    best, least_regret, progressed = Found(plans, np.inf, 0), np.inf, 0
    checks: list[Checkpoint] = []
    for count in range(_MOST_STEPS):
        plans = boxes.low + room * point.filled
        load = goal.scale * per_slot(plans)
        missing = (boxes.energy - per_home(plans)) * movable[:, 0]
        exact = boxes.repair(plans)
        exact_load = goal.scale * per_slot(exact)
        regrets = boxes.regret(exact, goal.marginal(exact, exact_load), point.levels)
        error, regret = goal.error(regrets, exact, exact_load), float(np.mean(regrets / sizes))
        checks.append(Checkpoint(count, error, exact_load))
        if error < best.error:
            best = Found(exact, error, count, tuple(checks))
        if regret < 0.9 * least_regret:
            least_regret, progressed = regret, count
        if error <= precision or not np.isfinite(error) or count > progressed + _PATIENCE:
            break
        try:
            newton = _Newton(goal, point, room, plans, load)
            probe = newton.step(missing, np.zeros(1), np.zeros(1))
            slackness = float(np.mean(point.slackness() / sizes))
            reach = min(1.0, point.reach(probe))
            reached = float(np.mean(point.moved(probe, reach).slackness() / sizes))
            # On a steep tariff the true regret lags behind. A barrier that ran ahead of it would jam.
            target = max(slackness * min(1.0, reached / slackness) ** 3, 0.1 * (regret - slackness))
            step = newton.step(
                missing,
                target * weights - reach * probe.filled * probe.floor_price,
                target * weights - reach * probe.spare * probe.ceiling_price,
            )
        except (np.linalg.LinAlgError, ZeroDivisionError):
            break
        share = min(1.0, 0.995 * point.reach(step))
        point = point.moved(
            step, _within_trust_region(goal, load, goal.scale * per_slot(room * step.filled), share)
        )
    return best


def _within_trust_region(goal: Goal, load: Vector, change: Vector, share: float) -> float:
    """Shorten a step that would shoot up a steep price curve, far beyond where its tangent pointed."""
    signal, slope = goal.signal(load)
    for _ in range(30):
        expected = signal + share * slope * change
        surprise = goal.signal(load + share * change)[0] - expected
        if surprise.max() <= np.abs(np.array([signal, expected]) - goal.tariff.c).max():
            break
        share /= 2
    return share

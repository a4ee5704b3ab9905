"""A neighbourhood in which some homes have devices, so that only their `HomeModel` knows their limits."""

from collections.abc import Sequence
from random import Random

import numpy as np

from peakshift.model import game
from peakshift.model.plans import HomeModel, Plan
from peakshift.study.central.boxes import Boxes, per_home, per_slot
from peakshift.study.central.gaps import largest_gap
from peakshift.study.central.goal import Goal
from peakshift.study.result import Checkpoint
from peakshift.vectors import Vector

_MOST_ROUNDS = 1000
_PATIENCE = 120
"""The rounds without progress that end the search."""
_RELAXATION = 1.6
_LEAST_SHARE = 0.1
_MOST_NEWTON_STEPS = 50
_MOST_SETTLINGS = 20
_MOST_SWEEPS = 8


class Mixed:
    """Box homes as one matrix and the others one by one. The plans are feasible at all times."""

    def __init__(self, boxes: Boxes, models: Sequence[HomeModel], plans: Sequence[Plan], goal: Goal) -> None:
        self._boxes, self._models, self._goal = boxes, models, goal
        self.box_kwh = boxes.even()
        self.plans = list(plans)
        self.rounds = 0
        self.checks: list[Checkpoint] = []

    def matrix(self) -> Vector:
        """One row per home, the boxes first."""
        return np.vstack([self.box_kwh, *(plan.net_kwh for plan in self.plans)])

    def load(self) -> Vector:
        return self._goal.scale * per_slot(self.matrix())

    def cost(self) -> float:
        """The total of the bills, and the batteries' wear."""
        wear_cost = self._goal.scale * sum(plan.wear_cost for plan in self.plans)
        return game.total_cost(self._goal.tariff, self.load()) + wear_cost

    def balance(self, precision: float, most_rounds: int = _MOST_ROUNDS) -> float:
        """Relaxed ADMM for the sharing problem, with on/off choices held. Returns the error that is left.

        Each home answers a common signal while it is pulled towards its own target. The targets then move
        together, until the signal is the one that their sum gives.
        """
        goal, targets = self._goal, self.matrix()
        homes = len(targets) * goal.scale
        signal, slope = goal.signal(self.load())
        metric = self._metric(self.load())
        # A strong pull settles the total quickly. A weak one lets homes trade slots with each other.
        pull = homes / 3
        least_pull, easing = (homes / 60, 0.92) if goal.social else (homes**0.5 / 2, 0.85)
        next_check, least_error, progressed = 1, np.inf, 0
        for count in range(1, most_rounds + 1):
            own, weight = (0 if goal.social else 1) * slope, pull * metric
            plans = self._answer(signal - weight * targets, own + weight)
            answered = signal + own * plans + weight * (plans - targets)
            if count in (most_rounds, next_check) or self._looks_close(plans, answered, precision):
                next_check = count + 1 + min(count // 2, 12)
                if (error := self._check()) < 0.9 * least_error:
                    least_error, progressed = error, count
                if error <= precision or count > progressed + _PATIENCE:
                    break
            blended = targets + _RELAXATION * (plans - targets)
            load = goal.scale * per_slot(blended)
            shift = self._shift(signal, weight / homes, load) / homes
            targets, signal, load = blended + shift, signal - weight * shift, load + homes * shift
            # On a steep tariff the slopes swing by orders, and following them at once would feed the swing.
            share = max(_LEAST_SHARE, 1 / count**0.5)
            metric *= (self._metric(load) / metric) ** (share / 2)
            slope += share * (goal.signal(load)[1] - slope)
            pull = max(least_pull, easing * pull)
        return error

    def _shift(self, signal: Vector, stiffness: Vector, load: Vector) -> Vector:
        """The change of load at which a signal that gives way with this stiffness is the tariff's own."""
        shift = np.zeros_like(load)
        for _ in range(_MOST_NEWTON_STEPS):
            value, slope = self._goal.signal(load + shift)
            step = (signal - stiffness * shift - value) / (stiffness + slope)
            shift += np.minimum(step, np.abs(load + shift) + np.abs(load).mean())
            if np.abs(step).max() <= 1e-9 * np.abs(load).max():
                break
        return shift

    def _metric(self, load: Vector) -> Vector:
        """The signal's slope, kept above zero in an empty slot."""
        typical = np.full_like(load, float(np.abs(load).mean()) or 1.0)
        return np.maximum(self._goal.signal(load)[1], 0.05 * self._goal.signal(typical)[1])

    def _answer(self, linear: Vector, quadratic: Vector) -> Vector:
        self.rounds += 1
        self.box_kwh = self._boxes.fill(linear[: len(self._boxes)], quadratic)
        rows = zip(self._models, self.plans, linear[len(self._boxes) :], strict=True)
        self.plans = [model.minimise(row, quadratic, plan.choices) for model, plan, row in rows]
        return self.matrix()

    def _looks_close(self, plans: Vector, answered: Vector, precision: float) -> bool:
        """Estimate the error, free of charge, from how far the true marginal cost is from the answered."""
        load = self.load()
        off = self._goal.marginal(plans, load) - answered
        off -= off.mean(axis=1, keepdims=True)
        if self._goal.social:
            return self._goal.error(per_home(np.abs(off * plans)), plans, load) <= precision
        return self._goal.error(per_home(off * off / (4 * self._metric(load))), plans, load) <= precision

    def _check(self) -> float:
        if self._goal.social:
            return self.excess_cost()
        self.checks.append(Checkpoint(self.rounds, self.gap(), self.load()))
        return self.checks[-1].gap

    def gap(self) -> float:
        """The Nash gap, with on/off choices held."""
        tariff, load = self._goal.tariff, self.load()
        gaps = [
            game.OwnBill(tariff, plan, load).gap(model, 1e-8)
            for model, plan in zip(self._models, self.plans, strict=True)
        ]
        return float(np.max([largest_gap(self._boxes, tariff, self.box_kwh, load), *gaps]))

    def excess_cost(self) -> float:
        """The share by which the total cost could still fall: what the homes would save at fixed prices."""
        plans, load = self.matrix(), self.load()
        signal, tiny = self._goal.signal(load)[0], 1e-4 * self._metric(load)
        answers = [
            model.minimise(signal - tiny * plan.net_kwh, tiny, plan.choices)
            for model, plan in zip(self._models, self.plans, strict=True)
        ]
        if not all(plan.optimal for plan in answers):
            return np.inf
        cheapest = [self._boxes.fill(signal - tiny * self.box_kwh, tiny), *(plan.net_kwh for plan in answers)]
        regrets = (plans - np.vstack(cheapest)) @ signal
        regrets[len(self._boxes) :] += [
            plan.own_cost - answer.own_cost for plan, answer in zip(self.plans, answers, strict=True)
        ]
        return self._goal.error(regrets, plans, load)

    def settle(self, precision: float, rng: Random) -> float:
        """Round every relaxed plan to one that hardware can follow, and balance around those choices."""
        for _ in range(_MOST_SETTLINGS):
            self._round(rng)
            error = self.balance(precision)
            if all(plan.followable for plan in self.plans):
                return error
        self._round(rng)
        return self._check()

    def _round(self, rng: Random) -> None:
        load = self.load()
        for index, (model, plan) in enumerate(zip(self._models, self.plans, strict=True)):
            if not plan.followable:
                self.plans[index] = model.settle(plan, *self._quadratic(plan, load), rng)
                load = load + self._goal.scale * (self.plans[index].net_kwh - plan.net_kwh)

    def _quadratic(self, plan: Plan, load: Vector) -> tuple[Vector, Vector]:
        """What one home's plan does to its own bill, or to the total cost."""
        if not self._goal.social:
            return game.OwnBill(self._goal.tariff, plan, load).quadratic_at(plan.net_kwh)
        bend = self._goal.scale * self._metric(load)
        return self._goal.signal(load)[0] - bend * plan.net_kwh, bend

    def improve(self, error: float, precision: float, worthwhile: float, rng: Random) -> float:
        """Let the homes change their choices in turn, so that each sees where the others have gone.

        Such moves can cycle, so the sweeps are bounded. Returns the error with the new choices held.
        """
        for _ in range(_MOST_SWEEPS):
            load, moved = self.load(), False
            for index, (model, plan) in enumerate(zip(self._models, self.plans, strict=True)):
                if model.has_choices and (better := self._deviation(model, plan, load)).gap > worthwhile:
                    self.plans[index], moved = better.plan, True
                    load = load + self._goal.scale * (better.plan.net_kwh - plan.net_kwh)
            if not moved:
                break
            error = self.settle(precision, rng)
        return error

    def _deviation(self, model: HomeModel, plan: Plan, load: Vector) -> game.Deviation:
        tariff = self._goal.tariff
        if not self._goal.social:
            return game.OwnBill(tariff, plan, load).deviation(model)
        found = model.improve(plan, *self._quadratic(plan, load))
        after = load + self._goal.scale * (found.net_kwh - plan.net_kwh)
        saving = game.total_cost(tariff, load) - game.total_cost(tariff, after)
        saving = found.followable * (saving + self._goal.scale * (plan.own_cost - found.own_cost))
        turnover = float(np.abs(tariff.price(load) * plan.net_kwh).sum())
        return game.Deviation(found, saving / max(turnover, game.LEAST_TURNOVER))

    def choice_gap(self) -> float:
        """The most that a home finds it could save if it may change its on/off choices too."""
        load = self.load()
        return max(
            game.OwnBill(self._goal.tariff, plan, load).deviation(model).gap
            for model, plan in zip(self._models, self.plans, strict=True)
            if model.has_choices
        )

"""On/off choices for a street: from the relaxed plans to ones that hardware can follow.

Homes round in turn, each making up for the error of those before it. A home whose choices then break the
limit plans again within the room that the others leave. After that, homes try other choices at the street's
price, and a trial is kept only if the whole street is better off. So the limit, once kept, stays kept.

The paper's equilibrium has no limit, and is no street's least cost. There each home moves for its own gain.
"""

from random import Random

import numpy as np

from peakshift.model.game import OwnBill
from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.plans import HomeModel, Plan
from peakshift.study.central.street_programme import StreetPlans, StreetProgramme
from peakshift.vectors import Vector

_MOST_ROUNDINGS = 12
_MOST_REPAIRS = 6
_MOST_TRIALS = 60
_MOST_SWEEPS = 8
_PATIENCE = 4
_PATIENCE_WHILE_SHORT = 20
"""The trials in a row that may fail. A need that goes unmet is worth a longer search than a few cents."""
_ROUNDING_KWH = 1e-5
_DEVICE_KW = 3.0
"""About what one on/off choice moves."""


class Chooser:
    """One search for good choices. The same seed gives the same plans."""

    def __init__(self, programme: StreetProgramme, relaxed: StreetPlans, rng: Random) -> None:
        """No choices can beat the `relaxed` plans."""
        self._programme = programme
        self._planners = programme.planners
        self._relaxed = relaxed
        self._rng = rng
        self._with_choices = [index for index, planner in enumerate(self._planners) if planner.has_choices]
        self.gains: list[float] | None = None
        """If `best_responses` came to rest: what each home with choices could still gain by changing them."""

    def search(self, gap: float) -> StreetPlans | None:
        """Stops within `gap` of the relaxed cost, or when trials keep failing. None if the solver does."""
        best = self._rounded(self._relaxed)
        if best is None:
            return None
        best = self._under_the_limit(best)
        price = self._programme.tariff.price(best.load_kwh)
        turnover = sum(float(np.abs(price * plan.told_kwh).sum()) for plan in best.plans)
        movers, failures = len(self._with_choices), 0
        for _ in range(_MOST_TRIALS):
            excess_cost = best.cost - self._relaxed.cost
            is_over = self._is_over(best)
            is_short = is_over or _shortfall_kwh(best) > _shortfall_kwh(self._relaxed) + _ROUNDING_KWH
            if not movers or (excess_cost <= gap * turnover and not is_short):
                break
            trial = self._moved(best, self._rng.sample(self._with_choices, movers))
            if trial is not None and _is_better(trial, best, 0.1 * gap * turnover):
                best, failures = trial, 0
                continue
            movers, failures = (movers + 1) // 2, failures + 1
            if failures >= (_PATIENCE_WHILE_SHORT if is_short else _PATIENCE):
                break
        return best

    def best_responses(self, gap: float) -> StreetPlans | None:
        """Homes change their choices in turn while one gains more than `gap`. Such moves can cycle."""
        found = self._rounded(self._relaxed)
        for _ in range(_MOST_SWEEPS):
            if found is None:
                break
            plans, load_kwh, gains = list(found.plans), found.load_kwh, []
            for index in self._with_choices:
                before = plans[index]
                best = OwnBill(self._programme.tariff, before, load_kwh).deviation(self._planners[index])
                gains.append(best.gap)
                if best.gap > gap:
                    plans[index], load_kwh = best.plan, load_kwh + best.plan.told_kwh - before.told_kwh
            if tuple(plans) == found.plans:
                self.gains = gains
                break
            if (moved := self._rounded(self._solved(plans))) is None:
                break
            found = moved
        return found

    def _is_over(self, found: StreetPlans) -> bool:
        """Whether the choices cause an overload. One that the relaxed plans have too is nobody's choice."""
        unavoidable_kwh = self._relaxed.overload_kwh
        return found.overload_kwh > unavoidable_kwh + _ROUNDING_KWH * (unavoidable_kwh > 0)

    def _stiffness(self, found: StreetPlans) -> Vector:
        """How fast the price is taken to rise when one home draws more: the faster, the scarcer the slot."""
        programme, supply = self._programme, self._programme.supply
        signal, slope = programme.goal.signal(found.load_kwh)
        usual_price = float(np.abs(programme.rows.billed(signal)).mean()) or supply.usual_price(
            programme.terms.tariff
        )
        scarcity = (0.02 * usual_price + 0.3 * np.abs(found.price - signal)) / (
            _DEVICE_KW * supply.slot_hours
        )
        stiffness: Vector = np.maximum(scarcity, slope)
        return stiffness

    def _solved(self, plans: list[Plan]) -> StreetPlans | None:
        return self._programme.solve([plan.choices for plan in plans])

    def _rounded(self, found: StreetPlans | None) -> StreetPlans | None:
        """New prices can make a battery go both ways in more slots, so one rounding may not be the last."""
        for _ in range(_MOST_ROUNDINGS):
            if found is None or found.followable:
                return found
            plans, price = list(found.plans), found.price
            stiffness = self._stiffness(found)
            for index in self._rng.sample(range(len(plans)), len(plans)):
                before = plans[index]
                linear = price - stiffness * before.told_kwh
                plans[index] = self._planners[index].settle(before, linear, stiffness, self._rng)
                price = price + stiffness * (plans[index].told_kwh - before.told_kwh)
            found = self._solved(plans)
        return found if found is not None and found.followable else None

    def _under_the_limit(self, best: StreetPlans) -> StreetPlans:
        for _ in range(_MOST_REPAIRS):
            if not self._is_over(best):
                break
            trial = self._repaired(best)
            if trial is not None and _is_better(trial, best, 0.0):
                best = trial
        return best

    def _repaired(self, found: StreetPlans) -> StreetPlans | None:
        most_kwh = np.maximum(self._programme.rows.most_kwh, self._relaxed.load_kwh)
        plans, load_kwh = list(found.plans), found.load_kwh
        for index in self._rng.sample(self._with_choices, len(self._with_choices)):
            before = plans[index]
            plans[index] = self._within_room(self._planners[index], before, most_kwh - load_kwh)
            load_kwh = load_kwh + plans[index].told_kwh - before.told_kwh
        return self._rounded(self._solved(plans))

    def _within_room(self, planner: HomeModel, plan: Plan, free_kwh: Vector) -> Plan:
        """The home's plan again, if it draws where the street has less than nothing free."""
        if not isinstance(planner, DevicePlanner):
            return plan
        programme, price = self._programme, self._relaxed.price
        free_kwh = planner.on_own_rows(free_kwh)
        over = (free_kwh < -_ROUNDING_KWH / 100).reshape(programme.rows.count, -1).any(axis=0)
        drawn_kwh = max(float(device.plan_kwh[over].max(initial=0)) for device in plan.devices)
        if not drawn_kwh:
            return plan
        stiffness = self._stiffness(self._relaxed)
        linear = price - stiffness * plan.told_kwh
        narrowed = planner.under(plan, free_kwh)
        found = narrowed.settle(narrowed.minimise(linear, stiffness), linear, stiffness, self._rng)
        if not found.optimal:  # no choices fit, so a whole need must give way
            barred = programme.overload_price * (free_kwh < drawn_kwh)
            found = planner.improve(plan, linear + barred, stiffness)
        return found if found.optimal else plan

    def _moved(self, found: StreetPlans, movers: list[int]) -> StreetPlans | None:
        """None if none of these homes wants other choices."""
        plans, price = list(found.plans), found.price
        # The right stiffness depends on how easily the others make room, so trials differ in it.
        stiffness = self._stiffness(found) * 4 ** self._rng.uniform(-1, 1)
        for index in movers:
            before = plans[index]
            after = self._planners[index].improve(before, price - stiffness * before.told_kwh, stiffness)
            if after.optimal and after.choices != before.choices:
                plans[index], price = after, price + stiffness * (after.told_kwh - before.told_kwh)
        if tuple(plans) == found.plans:
            return None
        trial = self._rounded(self._solved(plans))
        return self._repaired(trial) if trial is not None and self._is_over(trial) else trial


def _shortfall_kwh(found: StreetPlans) -> float:
    return sum(device.shortfall_kwh for plan in found.plans for device in plan.devices)


def _is_better(trial: StreetPlans, best: StreetPlans, worthwhile: float) -> bool:
    """The limit comes before any cost."""
    noise_kwh = _ROUNDING_KWH * (min(trial.overload_kwh, best.overload_kwh) > 0)
    if abs(trial.overload_kwh - best.overload_kwh) > noise_kwh:
        return trial.overload_kwh < best.overload_kwh
    return trial.cost < best.cost - worthwhile

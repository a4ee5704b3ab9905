"""Choosing a method for a scenario, and turning what it finds into a result."""

from collections.abc import Collection, Sequence
from random import Random

import numpy as np

from peakshift.fields import Fields
from peakshift.model import game
from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.site.terms import DEFAULT_GAP, LEAST_GAP, default_gap
from peakshift.study.bulk import PlainHomes
from peakshift.study.central.boxes import Boxes, per_slot
from peakshift.study.central.gaps import largest_gap
from peakshift.study.central.goal import Found, Goal
from peakshift.study.central.interior import interior_point
from peakshift.study.central.totals import newton_on_totals
from peakshift.study.result import Result
from peakshift.study.scenario import Scenario, ScenarioSource, as_scenario

_MANY_HOMES = 1500
_BOX_PRECISION = 1e-9
_MANY_HOMES_COST_PRECISION = 1e-6
"""A finer difference in price is lost to rounding. The true error is far below this bound on it."""


# A trial step may overflow on a steep tariff. What it gives fails its check and is dropped.
@np.errstate(all="ignore")
def solve(
    scenario: ScenarioSource, social: bool = False, *, gap: float | None = None, seed: int = 0
) -> Result:
    """The Nash equilibrium, or with `social` the plans of least total cost.

    The solver aims well below `gap`. The result is converged if a final check finds the Nash gap within it,
    or with `social` the share by which the total cost could still fall. Both hold on/off choices as they
    are, and `seed` decides how those are rounded. With a supply and `a = 0` the two goals are one: the least
    bill that keeps the limit. Raises `InputError`.
    """
    options = Fields({"gap": gap, "seed": seed}, "solve")
    scenario = as_scenario(scenario)
    gap = options.number("gap", default_gap(has_supply=scenario.supply is not None), least=LEAST_GAP, most=1)
    seed = options.integer("seed")
    if (boxes := _only_boxes(scenario, scenario.homes)) is None:
        from peakshift.study.central.street import solve_street  # plain homes need no device planner

        return solve_street(scenario, social, gap, Random(seed))
    goal = Goal(scenario.tariff, social)
    found = _plan_boxes(boxes, goal, gap)
    load = per_slot(found.plans_kwh)
    # A bound that is small enough saves the search for each home's best answer.
    proven = not social and found.error <= min(gap, _BOX_PRECISION)
    nash_gap = max(found.error, 0.0) if proven else largest_gap(boxes, goal.tariff, found.plans_kwh, load)
    cost = game.total_cost(goal.tariff, load)
    return Result(
        scenario,
        dict(zip(scenario.ids, map(Plan, found.plans_kwh), strict=True)),
        converged=(found.error if social else nash_gap) <= gap,
        mode="central",
        method="social" if social else "equilibrium",
        rounds=found.rounds,
        messages=0,
        gap=nash_gap,
        least_cost=cost if social else min(cost, _least_cost(boxes, Goal(goal.tariff, True))),
        checks=() if social else found.checks,
    )


@np.errstate(all="ignore")
def least_cost(scenario: Scenario, absent: Collection[str] = ()) -> float | None:
    """The least total cost that any plans reach, with on/off choices relaxed. None if the solver fails.

    Absent homes count at the average of those present. With nobody present, all homes are planned.
    """
    missing = set(absent)
    present = [home for home in scenario.homes if home.id not in missing] or scenario.homes
    if (boxes := _only_boxes(scenario, present)) is None:
        from peakshift.study.central.street import RelaxedStreet

        return RelaxedStreet(scenario, present, social=True, for_cost=True).least_money()
    return _least_cost(boxes, Goal(scenario.tariff, True, len(scenario.homes) / len(present)))


def _only_boxes(scenario: Scenario, homes: Sequence[Home]) -> Boxes | None:
    """The homes as one matrix, unless a contract or a device needs the general method."""
    if scenario.supply is not None:
        return None
    if isinstance(homes, PlainHomes):
        return Boxes.holding(homes.rows.min_kwh, homes.rows.max_kwh, homes.rows.energy_kwh)
    boxes = [home.box for home in homes if home.box is not None]
    return Boxes.stack(boxes, scenario.grid.slots) if len(boxes) == len(homes) else None


def _plan_boxes(boxes: Boxes, goal: Goal, gap: float = DEFAULT_GAP) -> Found:
    if len(boxes) >= _MANY_HOMES:
        precision = min(gap, _MANY_HOMES_COST_PRECISION if goal.social else _BOX_PRECISION)
        if (found := newton_on_totals(boxes, goal, precision)).error <= precision:
            return found
    return interior_point(boxes, goal, min(gap, _BOX_PRECISION))


def _least_cost(boxes: Boxes, goal: Goal) -> float:
    return game.total_cost(goal.tariff, goal.scale * per_slot(_plan_boxes(boxes, goal).plans_kwh))

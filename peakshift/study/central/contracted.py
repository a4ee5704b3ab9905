"""The central answer for a street with a real contract, and the gap of any plans at its price."""

import math
from collections.abc import Sequence
from dataclasses import replace
from random import Random

import numpy as np

from peakshift.model import game
from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Rules, Terms
from peakshift.study.central.choosing import Chooser
from peakshift.study.central.street_programme import StreetPlans, StreetProgramme
from peakshift.study.result import Result
from peakshift.study.scenario import Scenario
from peakshift.vectors import Vector

_GAP_PRECISION = 1e-5


class ContractedStreet:
    """The homes present under one contract, solved with their on/off choices relaxed.

    Absent homes count at the average of those present. `relaxed` is None if the solver failed.
    """

    def __init__(self, scenario: Scenario, supply: Supply, homes: Sequence[Home], *, social: bool) -> None:
        """With `social` the tariff's `a` is left out, since nobody pays it."""
        tariff = replace(scenario.tariff, a=0 * scenario.tariff.a) if social else scenario.tariff
        size = len(scenario.homes)
        cost_terms = Terms(Rules(size), scenario.grid, tariff, supply).cost_terms
        self.planners = [home.planner(cost_terms) for home in homes]
        unmoved_kwh = [home.base_kwh + (home.flexible.min_kwh if home.flexible else 0.0) for home in homes]
        unmoved_load_kwh = game.total_load(np.array(unmoved_kwh), size)
        self.programme = StreetProgramme(self.planners, tariff, supply, size / len(homes), unmoved_load_kwh)
        self.relaxed = self.programme.solve([()] * len(homes))

    def money(self, plans: Sequence[Plan]) -> float:
        """The supplier's bill and the batteries' wear."""
        programme = self.programme
        size = round(programme.scale * len(plans))
        bill = programme.supply.bill(programme.tariff, np.array([plan.net_kwh for plan in plans]), size)
        return bill.total + programme.scale * sum(plan.wear_cost for plan in plans)

    def surcharged(self, found: StreetPlans) -> Tariff:
        """The tariff that a home faces if the limits and the peak charge cost what they do in `found`."""
        tariff = self.programme.tariff
        return replace(tariff, c=tariff.c + found.price - tariff.price(found.load_kwh))

    def gap(self, plans: Sequence[Plan]) -> float:
        """How far any plans are from an equilibrium: by a home's gain, the street's waste, or an overload."""
        if self.relaxed is None:
            return math.inf
        load_kwh = self.programme.scale * np.sum([plan.net_kwh for plan in plans], axis=0)
        tariff = self.surcharged(self.relaxed)
        pairs = zip(self.planners, plans, strict=True)
        gaps = (game.OwnBill(tariff, plan, load_kwh).gap(model, _GAP_PRECISION) for model, plan in pairs)
        return max(self.misfit(load_kwh), *gaps)

    def misfit(self, load_kwh: Vector) -> float:
        """The share by which the equilibrium's price does not fit this load.

        That is a surcharge on room to spare, a needless peak, or an overload that could be avoided.
        """
        if self.relaxed is None:
            return math.inf
        programme, best_kwh = self.programme, self.relaxed.load_kwh
        surcharge = self.relaxed.price - programme.tariff.price(best_kwh)
        waste = (
            programme.step_cost(load_kwh) - programme.step_cost(best_kwh) - surcharge @ (load_kwh - best_kwh)
        )
        turnover = max(float(np.abs(self.relaxed.price * best_kwh).sum()), game.LEAST_TURNOVER)
        overload = self.avoidable_overload_kwh(load_kwh).max() / max(float(np.abs(best_kwh).max()), 1e-9)
        return max(float(waste) / turnover, float(overload))

    def avoidable_overload_kwh(self, load_kwh: Vector) -> Vector:
        supply = self.programme.supply
        unavoidable_kwh = 0.0 if self.relaxed is None else np.abs(supply.excess_kwh(self.relaxed.load_kwh))
        overload_kwh: Vector = np.maximum(np.abs(supply.excess_kwh(load_kwh)) - unavoidable_kwh, 0)
        return overload_kwh


def least_bill(scenario: Scenario, supply: Supply, homes: Sequence[Home]) -> float | None:
    street = ContractedStreet(scenario, supply, homes, social=True)
    return None if street.relaxed is None else street.money(street.relaxed.plans)


def solve_contracted(scenario: Scenario, supply: Supply, social: bool, gap: float, rng: Random) -> Result:
    """Converged if the limits hold, and no home can gain more than `gap` at the price that fits the load."""
    street = ContractedStreet(scenario, supply, scenario.homes, social=social)
    found = Chooser(street.programme, street.relaxed, rng).search(gap) if street.relaxed else None
    plans = found.plans if found else [planner.start() for planner in street.planners]
    nash_gap, choice_gap = _gaps(street, found) if found else (None, None)
    if street.programme.tariff.a.any():
        least = least_bill(scenario, supply, scenario.homes)
    else:
        least = street.money(street.relaxed.plans) if street.relaxed else None
    return Result(
        scenario,
        dict(zip(scenario.ids, plans, strict=True)),
        converged=found is not None and not found.overload_kwh and nash_gap is not None and nash_gap <= gap,
        mode="central",
        method="social" if social else "equilibrium",
        rounds=street.programme.solves,
        messages=0,
        gap=nash_gap,
        choice_gap=choice_gap,
        least_cost=least,
        price=found.price if found else None,
    )


def _gaps(street: ContractedStreet, found: StreetPlans) -> tuple[float | None, float | None]:
    """Each home's own solver checks the plans, with its choices held and then free."""
    tariff = street.surcharged(found)
    bills = [game.OwnBill(tariff, plan, found.load_kwh) for plan in found.plans]
    pairs = list(zip(street.planners, bills, strict=True))
    held = max(0.0, *(bill.gap(model, _GAP_PRECISION) for model, bill in pairs))
    if not math.isfinite(held):
        return None, None
    free = [bill.deviation(model).gap for model, bill in pairs if model.has_choices]
    return held, max(held, *free) if free else None

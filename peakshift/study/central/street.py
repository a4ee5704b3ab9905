"""The central answer for a street with devices or a contract, and the gap of any plans at its price."""

import math
from collections.abc import Sequence
from dataclasses import replace
from random import Random

import numpy as np

from peakshift.model import game
from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.site.cost_terms import NO_COST_TERMS
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Rules, Terms
from peakshift.study.central.choosing import Chooser
from peakshift.study.central.goal import Goal
from peakshift.study.central.street_programme import StreetPlans, StreetProgramme
from peakshift.study.result import Result
from peakshift.study.scenario import Scenario
from peakshift.vectors import Vector

_GAP_PRECISION = 1e-5


class RelaxedStreet:
    """The homes present, solved with their on/off choices relaxed.

    Absent homes count at the average of those present. `relaxed` is None if the solver failed.
    """

    def __init__(
        self,
        scenario: Scenario,
        homes: Sequence[Home],
        *,
        social: bool,
        for_cost: bool = False,
        near_kwh: Vector | None = None,
    ) -> None:
        """Under a contract, `social` leaves out the tariff's `a`, since nobody pays it.

        A load `near_kwh` the answer saves some of Newton's steps, and so does wanting it only `for_cost`.
        """
        tariff, supply, size = scenario.tariff, scenario.supply, len(scenario.homes)
        self._contract = supply
        if supply is not None and social:
            tariff = replace(tariff, a=0 * tariff.a)
        terms = Terms(Rules(size), scenario.grid, tariff, supply)
        cost_terms = NO_COST_TERMS if supply is None else terms.cost_terms
        self.planners = [home.model(cost_terms) for home in homes]
        unmoved_kwh = [
            np.kron(
                terms.rows.shares(home.placement),
                home.base_kwh + (home.flexible.min_kwh if home.flexible else 0.0),
            )
            for home in homes
        ]
        self.programme = StreetProgramme(
            self.planners,
            Goal(tariff, social, size / len(homes)),
            terms,
            unmoved_kwh=game.total_load(np.array(unmoved_kwh), size),
            near_kwh=size * float(np.mean([home.baseline().net_kwh for home in homes]))
            if near_kwh is None
            else near_kwh,
        )
        self.relaxed = self.programme.solve([()] * len(homes), for_cost=for_cost)

    def money(self, found: StreetPlans) -> float:
        """The supplier's bill, or with no contract that at the agreed price, and the batteries' wear."""
        tariff, scale = self.programme.terms.tariff, self.programme.scale
        wear_cost = scale * sum(plan.wear_cost for plan in found.plans)
        if self._contract is None:
            return game.total_cost(tariff, found.load_kwh) + wear_cost
        plans_kwh = np.array([plan.net_kwh for plan in found.plans])
        charged_kwh = np.array([plan.told_kwh[self.programme.rows.peak_cells] for plan in found.plans])
        return (
            self._contract.bill(tariff, plans_kwh, round(scale * len(plans_kwh)), charged_kwh).total
            + wear_cost
        )

    def least_money(self) -> float | None:
        return None if self.relaxed is None else self.money(self.relaxed)

    def surcharged(self, found: StreetPlans) -> Tariff:
        """The tariff that a home faces if the limits and the peak charge cost what they do in `found`."""
        tariff = self.programme.tariff
        return replace(tariff, c=tariff.c + found.price - tariff.price(found.load_kwh))

    def gap(self, plans: Sequence[Plan]) -> float:
        """How far any plans are from an equilibrium: by a home's gain, the street's waste, or an overload."""
        if self.relaxed is None:
            return math.inf
        load_kwh = self.programme.scale * np.sum([plan.told_kwh for plan in plans], axis=0)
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
        rows = self.programme.rows
        unavoidable_kwh = 0.0 if self.relaxed is None else np.abs(rows.excess_kwh(self.relaxed.load_kwh))
        overload_kwh: Vector = np.maximum(np.abs(rows.excess_kwh(load_kwh)) - unavoidable_kwh, 0)
        return overload_kwh


def solve_street(scenario: Scenario, social: bool, gap: float, rng: Random) -> Result:
    """Converged if the limits hold, and no home can gain more than `gap` at the price that fits the load."""
    street = RelaxedStreet(scenario, scenario.homes, social=social)
    tariff, has_contract = street.programme.tariff, scenario.supply is not None
    found = gains = None
    if street.relaxed:
        chooser = Chooser(street.programme, street.relaxed, rng)
        found = chooser.search(gap) if social or has_contract else chooser.best_responses(gap)
        gains = chooser.gains
    nash_gap = choice_gap = error = None
    if found:
        nash_gap, choice_gap = _gaps(
            street.planners, street.surcharged(found) if has_contract else tariff, found, gains
        )
        error = _excess_cost(street.programme, found) if social and not has_contract else nash_gap
    cheapest = street
    if not social and tariff.a.any():
        near_kwh = found.load_kwh if found else None
        cheapest = RelaxedStreet(scenario, scenario.homes, social=True, for_cost=True, near_kwh=near_kwh)
    plans = found.plans if found else [planner.start() for planner in street.planners]
    return Result(
        scenario,
        dict(zip(scenario.ids, plans, strict=True)),
        converged=found is not None and not found.overload_kwh and error is not None and error <= gap,
        mode="central",
        method="social" if social else "equilibrium",
        rounds=street.programme.solves,
        messages=0,
        gap=nash_gap,
        choice_gap=choice_gap,
        least_cost=cheapest.least_money(),
        price=street.programme.rows.billed(found.price) if found and has_contract else None,
    )


def _gaps(
    planners: Sequence[HomeModel], tariff: Tariff, found: StreetPlans, free: list[float] | None
) -> tuple[float | None, float | None]:
    """Each home's own solver checks the plans, with its choices held, and `free` unless that is known."""
    bills = [game.OwnBill(tariff, plan, found.load_kwh) for plan in found.plans]
    pairs = list(zip(planners, bills, strict=True))
    held = max(0.0, *(bill.gap(model, _GAP_PRECISION) for model, bill in pairs))
    if not math.isfinite(held):
        return None, None
    if free is None:
        free = [bill.deviation(model).gap for model, bill in pairs if model.has_choices]
    return held, max(held, *free) if free else None


def _excess_cost(programme: StreetProgramme, found: StreetPlans) -> float:
    """The share by which the total cost could still fall: what the homes would save at its marginal price."""
    signal, slope = programme.goal.signal(found.load_kwh)
    tiny = np.full_like(slope, 1e-4 * slope.mean())
    regrets = []
    for planner, plan in zip(programme.planners, found.plans, strict=True):
        best = planner.minimise(signal - tiny * plan.net_kwh, tiny, plan.choices)
        saved = float(signal @ (plan.net_kwh - best.net_kwh)) + plan.own_cost - best.own_cost
        regrets.append(saved if best.optimal else math.inf)
    plans_kwh = np.array([plan.net_kwh for plan in found.plans])
    return programme.goal.error(np.array(regrets), plans_kwh, found.load_kwh)

"""Judging plans from any source against a scenario: the Nash gap, the projection and best responses."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from peakshift.errors import InputError, shown
from peakshift.fields import suggest
from peakshift.model import game
from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.site.rows import StreetRows, fuse_name
from peakshift.study.scenario import Scenario, ScenarioSource, as_scenario
from peakshift.vectors import Vector, as_vector

if TYPE_CHECKING:
    from peakshift.study.central.street import RelaxedStreet

Plans = Vector | Sequence[ArrayLike] | Mapping[str, ArrayLike]
"""One row per home in the scenario's order, or rows by id. An id that is left out is an absent home."""

_BOX_SLACK_KWH = 1e-4
"""How far a plan may lie from the feasible set, in any slot: enough for one written to four decimals."""
_SOLVER_SLACK = 1e-3
"""With devices the distance comes from an iterative solver, and this share of the plan's peak is allowed."""
_EXPLAINED_KWH = 5e-6
"""About how far a home's own costs may pull a plan away from the net draw that it is to explain."""


class _Response(NamedTuple):
    plan_kwh: Vector
    share_saved: float


def nash_gap(scenario: ScenarioSource, plans_kwh: Plans) -> float:
    """The most that one home could save by changing its plan alone, as a share of `Σ_h |price_h·q_h|`.

    Raises `InputError` for an infeasible plan, which could otherwise look better than an equilibrium.
    With a supply, prices are those of the central answer, and a load that does not fit them counts too.
    """
    scoring = _Scoring(as_scenario(scenario), plans_kwh, "nash_gap")
    gap = max(response.share_saved for response in scoring.responses())
    return max(gap, scoring.misfit())


def best_response(scenario: ScenarioSource, plans_kwh: Plans) -> Vector:
    """Row by row, each home's cheapest plan if all the others keep theirs. Raises `InputError`."""
    responses = _Scoring(as_scenario(scenario), plans_kwh, "best_response").responses()
    return np.array([response.plan_kwh for response in responses])


def project(scenario: ScenarioSource, plans_kwh: Plans) -> Vector:
    """Row by row, the nearest plan that each home can follow. Raises `InputError`."""
    homes, plans = _read_plans(as_scenario(scenario), plans_kwh, "project")
    return np.array(
        [_nearest_followable(home.model(), plan) for home, plan in zip(homes, plans, strict=True)]
    )


def _nearest_followable(model: HomeModel, point_kwh: Vector) -> Vector:
    nearest = model.nearest(point_kwh)
    return (nearest if nearest.followable else model.start(point_kwh)).net_kwh


class _Scoring:
    """Some homes' plans, and the tariff that each faces: with a supply, its surcharges are part of that."""

    def __init__(self, scenario: Scenario, plans_kwh: Plans, caller: str) -> None:
        self._caller = caller
        self._homes, self._plans_kwh = _read_plans(scenario, plans_kwh, caller)
        self._tariff = scenario.tariff
        self._street: RelaxedStreet | None = None
        self._shortfall_price = None
        self._rows: StreetRows | None = None
        self._told_kwh = self._plans_kwh
        self._load_kwh = game.total_load(self._plans_kwh, len(scenario.homes))
        if (supply := scenario.supply) is not None:
            from peakshift.study.central import street as central  # plain homes need no device planner

            self._street = street = central.RelaxedStreet(scenario, self._homes, social=False)
            self._tariff = street.surcharged(street.relaxed) if street.relaxed else self._tariff
            self._shortfall_price = (
                supply.shortfall_price(scenario.tariff) if street.programme.rows.has_limit else None
            )
            if street.programme.rows.fuses:
                self._add_fuses(street, len(scenario.homes))

    def _add_fuses(self, street: "RelaxedStreet", size: int) -> None:
        """A net draw's load on the fuses is that of the devices' plans that explain it."""
        self._rows = rows = street.programme.rows
        self._load_kwh = rows.padded(self._load_kwh)
        explained = map(self._explained, street.planners, self._plans_kwh)
        self._told_kwh = np.array([plan.told_kwh for plan in explained])
        self._told_kwh[:, : rows.slots] = self._plans_kwh
        self._load_kwh = game.total_load(self._told_kwh, size)

    def misfit(self) -> float:
        if self._street is None:
            return 0.0
        overload_kwh = self._street.avoidable_overload_kwh(self._load_kwh)
        row, slot = divmod(int(overload_kwh.argmax()), self._plans_kwh.shape[1])
        if overload_kwh.max() > _BOX_SLACK_KWH * len(self._homes):
            limit = fuse_name(self._rows.fuses[row - 1]) if row and self._rows else "the street's limit"
            raise InputError(
                f"{self._caller}: plans_kwh",
                f"are not feasible: slot {slot} is {overload_kwh.max():.3g} kWh over {limit}",
                "move load out of that slot, or let a need go short",
            )
        return self._street.misfit(self._load_kwh)

    def responses(self) -> Iterator[_Response]:
        models = self._street.planners if self._street else (home.model() for home in self._homes)
        for home, model, told_kwh in zip(self._homes, models, self._told_kwh, strict=True):
            yield self._respond(home, model, told_kwh)

    def _respond(self, home: Home, model: HomeModel, told_kwh: Vector) -> _Response:
        plan_kwh = told_kwh[: home.grid.slots]

        def bill_from(plan: Plan) -> game.OwnBill:
            return game.OwnBill(self._tariff, plan, self._load_kwh - told_kwh + plan.told_kwh)

        nearest = self._explained(model, plan_kwh)
        best = bill_from(nearest).best_response(model)
        if not (nearest.optimal and best.optimal):  # an unproven gap must never count as small
            return _Response(plan_kwh, np.inf)
        _check_feasible(home, plan_kwh, nearest.net_kwh, self._caller)
        if not best.followable:
            cost = bill_from(best).quadratic_at(best.told_kwh)
            rounded = model.settle(best, *cost, Random(0))
            best = bill_from(rounded).deviation(model).plan
        share_saved = bill_from(Plan(told_kwh)).share_saved(best.told_kwh)
        turnover = float(np.abs(self._tariff.price(self._load_kwh) * told_kwh).sum())
        share_saved += (nearest.own_cost - best.own_cost) / max(turnover, game.LEAST_TURNOVER)
        return _Response(best.net_kwh, share_saved) if share_saved > 0 else _Response(plan_kwh, 0.0)

    def _explained(self, model: HomeModel, plan_kwh: Vector) -> Plan:
        """A net draw does not show its devices, so it gets the least wear and shortfall that explain it."""
        nearest = model.nearest(plan_kwh)
        meets_needs = np.abs(nearest.net_kwh - plan_kwh).max() <= _BOX_SLACK_KWH
        price = None if meets_needs else self._shortfall_price
        if price is None and not nearest.wear_cost:
            return nearest
        price = price or float(np.abs(self._tariff.price(self._load_kwh)).max()) or 1.0
        stiffness = np.full_like(plan_kwh, price / _EXPLAINED_KWH)
        if self._rows is None:
            return model.minimise(-stiffness * plan_kwh, stiffness)
        return model.minimise(self._rows.padded(-stiffness * plan_kwh), self._rows.padded(stiffness))


def _check_feasible(home: Home, plan_kwh: Vector, nearest_kwh: Vector, caller: str) -> None:
    slack_kwh = _BOX_SLACK_KWH
    if home.box is None:
        slack_kwh += _SOLVER_SLACK * float(np.abs(plan_kwh).max())
    distance_kwh = np.abs(plan_kwh - nearest_kwh)
    slot = int(distance_kwh.argmax())
    if distance_kwh[slot] > slack_kwh:
        raise InputError(
            f"{caller}: plans_kwh: home {shown(home.id)}",
            f"is not feasible: slot {slot} is {distance_kwh[slot]:.3g} kWh from the nearest plan that is",
            "check the order of the rows, or pass them through peakshift.project first",
        )


def _read_plans(scenario: Scenario, plans_kwh: Plans, caller: str) -> tuple[list[Home], Vector]:
    """The homes present and their plans, in the order given."""
    where = f"{caller}: plans_kwh"
    homes = {home.id: home for home in scenario.homes}
    rows = _rows_by_id(plans_kwh, scenario.ids, where)
    if not rows:
        raise InputError(where, "names no home", "give at least one home's plan")
    for name in rows:
        if name not in homes:
            raise InputError(where, f"names unknown home {shown(name)}", suggest(str(name), homes))
    slots = scenario.grid.slots
    plans = [as_vector(row, slots, f"{where}: home {shown(name)}") for name, row in rows.items()]
    return [homes[name] for name in rows], np.array(plans)


def _rows_by_id(table: object, ids: list[str], where: str) -> dict[str, ArrayLike]:
    if isinstance(table, Mapping):
        return dict(table)
    fix = "give one row per home in the scenario's order, or a dict by id if some are absent"
    rows = np.asarray(table).tolist() if hasattr(table, "__array__") else table
    if not isinstance(rows, list | tuple):
        raise InputError(where, f"is {shown(table)}, not a table", fix)
    if len(rows) != len(ids):
        raise InputError(where, f"has {len(rows)} rows for {len(ids)} homes", fix)
    return dict(zip(ids, rows, strict=True))

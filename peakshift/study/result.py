"""The result file: every present home's plan and bill, and how the neighbourhood got there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path

import msgspec
import numpy as np

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.files import read_json, write_output
from peakshift.model import game
from peakshift.model.game import Checkpoint
from peakshift.model.home import Home
from peakshift.model.plans import DevicePlan, Plan
from peakshift.site.billing import StreetBill, money_kind
from peakshift.study import caveats
from peakshift.study.scenario import Scenario, ScenarioSource, as_scenario
from peakshift.vectors import Vector

FORMAT = 1


@dataclass(frozen=True, eq=False)
class FuseLoad:
    """One line of one circuit, slot by slot. Currents include declared other load, and export is negative."""

    circuit: str
    line: str
    limit_amps: Vector
    amps_before: Vector
    amps: Vector

    def over_limit_amps(self, amps: Vector) -> float:
        """In the worst slot. Less than a ten-thousandth of an ampere is rounding."""
        return round(float((np.abs(amps) - self.limit_amps).max(initial=0)), 4)


@dataclass(frozen=True, eq=False)
class Result:
    """The plans that a solver or a negotiation ended on, and the figures that follow from them.

    Loads and bills are always computed from the plans, never stored, so they cannot disagree with them.
    With a supply, all money is at the contract's prices. Without one it is the community's agreed price.
    """

    scenario: Scenario
    plans: dict[str, Plan]
    """By id, in the scenario's order. Absent homes are left out."""
    converged: bool
    mode: str
    method: str
    rounds: float
    messages: int
    gap: float | None
    """The largest Nash gap, with on/off choices held. None if no check covered all these plans."""
    choice_gap: float | None = None
    """The most that a home found it could still save by changing an on/off choice too."""
    least_cost: float | None = None
    """The least total cost that any plans could reach, with on/off choices relaxed. Battery wear counts."""
    checks: tuple[Checkpoint, ...] = ()
    price: Vector | None = field(default=None, kw_only=True)
    """With a supply, the price that the homes agreed on. It steers the plans, and nobody pays it."""

    @property
    def ids(self) -> list[str]:
        return list(self.plans)

    @cached_property
    def plans_kwh(self) -> Vector:
        """One row per home present, one column per slot."""
        return np.array([plan.net_kwh for plan in self.plans.values()])

    @cached_property
    def load_kwh(self) -> Vector:
        return game.total_load(self.plans_kwh, len(self.scenario.homes))

    @cached_property
    def load_before_kwh(self) -> Vector:
        return game.total_load(self.scenario.baselines_kwh(), len(self.scenario.homes))

    @cached_property
    def fuses(self) -> list[FuseLoad]:
        """Empty unless the scenario says how the street is wired."""
        scenario, rows = self.scenario, self.scenario.rows
        if rows is None or not rows.fuses:
            return []
        before_kwh = self._cells_kwh({home.id: home.baseline() for home in scenario.homes})
        cells_kwh = rows.limit_kwh, before_kwh + rows.other_kwh, self._cells_kwh(self.plans) + rows.other_kwh
        return [
            FuseLoad(fuse.circuit, fuse.line, limit_amps, before_amps, amps)
            for fuse, limit_amps, before_amps, amps in zip(
                rows.fuses, *map(rows.amps, cells_kwh), strict=True
            )
        ]

    def _cells_kwh(self, plans: dict[str, Plan]) -> Vector:
        """The load in all of the scenario's rows."""
        homes, rows = self.scenario.homes, self.scenario.rows
        if rows is None or not rows.fuses:
            return game.total_load(np.array([plan.net_kwh for plan in plans.values()]), len(homes))
        loads_kwh = [home.load_kwh(plans[home.id], rows) for home in homes if home.id in plans]
        return game.total_load(np.array(loads_kwh), len(homes))

    @cached_property
    def street_bill(self) -> StreetBill | None:
        """The supplier's bill and each present home's part of it. None without a supply."""
        supply, scenario = self.scenario.supply, self.scenario
        charged_kwh = self._on_peak_circuit_kwh(lambda home: self.plans.get(home.id))
        return (
            supply.bill(scenario.tariff, self.plans_kwh, len(scenario.homes), charged_kwh) if supply else None
        )

    def _on_peak_circuit_kwh(self, plan_of: Callable[[Home], Plan | None]) -> Vector | None:
        """A row for each home with a plan. None where the street's own meter is charged."""
        if (rows := self.scenario.rows) is None or not rows.charges_a_circuit:
            return None
        loads_kwh = [home.load_kwh(plan, rows) for home in self.scenario.homes if (plan := plan_of(home))]
        return np.array(loads_kwh)[:, rows.peak_cells]

    @cached_property
    def street_bill_before(self) -> StreetBill | None:
        """With a row for every home of the scenario, present or not."""
        supply, scenario = self.scenario.supply, self.scenario
        charged_kwh = self._on_peak_circuit_kwh(Home.baseline)
        return supply.bill(scenario.tariff, scenario.baselines_kwh(), None, charged_kwh) if supply else None

    @cached_property
    def bills(self) -> Vector:
        if self.street_bill is not None:
            return self.street_bill.bills
        return game.bills(self.scenario.tariff, self.plans_kwh, self.load_kwh)

    @cached_property
    def shortfalls_kwh(self) -> dict[str, float]:
        """By id, the energy that each present home goes without."""
        present = (home for home in self.scenario.homes if home.id in self.plans)
        return {home.id: caveats.shortfall_kwh(home, self.plans[home.id]) for home in present}

    @cached_property
    def warnings(self) -> list[str]:
        return caveats.plan_warnings(
            self.scenario, self.plans, self._cells_kwh(self.plans) if self.fuses else self.load_kwh
        )

    @cached_property
    def assumptions(self) -> list[str]:
        return caveats.assumptions(self.scenario, self.load_kwh)

    def summary(self) -> dict[str, float | None]:
        """Peak, peak-to-average ratio and total cost, before and after; with a supply, its figures too."""
        scenario, supply = self.scenario, self.scenario.supply
        figures: dict[str, float | None] = {}
        for when, load, bill in (
            ("before", self.load_before_kwh, self.street_bill_before),
            ("after", self.load_kwh, self.street_bill),
        ):
            figures[f"peak_kw_{when}"] = float(load.max()) / scenario.grid.slot_hours
            figures[f"par_{when}"] = game.peak_to_average(load)
            figures[f"cost_{when}"] = bill.total if bill else game.total_cost(scenario.tariff, load)
            if supply and bill:
                figures[f"peak_charge_{when}"] = sum(peak.charge for peak in bill.peaks)
                figures[f"over_limit_kwh_{when}"] = float(np.abs(supply.excess_kwh(load)).sum())
        if fuses := self.fuses:
            figures["over_fuse_amps_before"] = max(fuse.over_limit_amps(fuse.amps_before) for fuse in fuses)
            figures["over_fuse_amps_after"] = max(fuse.over_limit_amps(fuse.amps) for fuse in fuses)
        wear = sum(plan.wear_cost for plan in self.plans.values()) * len(scenario.homes) / len(self.plans)
        if wear:
            figures["wear_cost"] = wear
        if supply:
            figures["shortfall_kwh"] = sum(self.shortfalls_kwh.values())
        least = figures["least_cost"] = self.least_cost
        figures["above_least"] = None
        # Plans that leave a need unmet, or break the limit, are cheaper for the wrong reason.
        if least is not None and not any(
            map(figures.get, ("shortfall_kwh", "over_limit_kwh_after", "over_fuse_amps_after"))
        ):
            cost = (figures["cost_after"] or 0.0) + wear
            figures["above_least"] = (cost - least) / max(abs(least), game.LEAST_TURNOVER)
        return figures

    def to_json(self) -> bytes:
        document = {
            "format": FORMAT,
            "converged": self.converged,
            "mode": self.mode,
            "method": self.method,
            "rounds": self.rounds,
            "messages": self.messages,
            "gap": self.gap,
            "choice_gap": self.choice_gap,
            "money": money_kind(has_supply=self.scenario.supply is not None),
            "summary": self.summary(),
            "start": self.scenario.grid.start.isoformat(),
            "slot_minutes": self.scenario.grid.slot_minutes,
            "load_kwh": self.load_kwh.tolist(),
            **({} if self.price is None else {"price": self.price.tolist()}),
            **({"fuses": list(map(_fuse_document, self.fuses))} if self.fuses else {}),
            "warnings": self.warnings,
            "assumptions": self.assumptions,
            "homes": list(self._encoded_homes()),
        }
        return msgspec.json.encode(document) + b"\n"

    def _encoded_homes(self) -> Iterator[msgspec.Raw]:
        """One at a time, so that a large result never exists as millions of Python floats."""
        encode = msgspec.json.Encoder().encode
        for row, ((name, plan), bill) in enumerate(zip(self.plans.items(), self.bills.tolist(), strict=True)):
            devices = list(map(device_document, plan.devices))
            home = {"id": name, "plan_kwh": plan.net_kwh.tolist(), "bill": bill, "devices": devices}
            if self.street_bill is not None:
                home["peak_charge"] = float(self.street_bill.peak_charges[row])
                home["shortfall_kwh"] = self.shortfalls_kwh[name]
            if plan.wear_cost:
                home["wear_cost"] = plan.wear_cost
            yield msgspec.Raw(encode(home))

    def save(self, path: str | PathLike[str]) -> None:
        write_output(Path(path), self.to_json())


def _fuse_document(fuse: FuseLoad) -> dict[str, object]:
    return {name: value if isinstance(value, str) else value.tolist() for name, value in vars(fuse).items()}


def device_document(device: DevicePlan) -> dict[str, object]:
    document: dict[str, object] = {
        "name": device.name,
        "kind": device.kind,
        "plan_kwh": device.plan_kwh.tolist(),
        "shortfall_kwh": device.shortfall_kwh,
    }
    if device.level is not None:
        document["level"] = device.level.tolist()
    if device.start_slot is not None:
        document["start_slot"] = device.start_slot
    return document


def load_result(path: str | PathLike[str], scenario: ScenarioSource) -> Result:
    """Read a result file of this scenario. Bills and the summary are computed anew. Raises `InputError`."""
    scenario = as_scenario(scenario)
    fields = Fields(read_json(Path(path)), str(path))
    fields.version(FORMAT)
    slots = scenario.grid.slots
    listed = set(scenario.ids)
    plans: dict[str, Plan] = {}
    for home in fields.tables("homes"):
        name = home.name("id")
        if name not in listed or name in plans:
            problem = "is used twice" if name in plans else f"is not a home of {scenario.source}"
            raise home.error("id", f"{shown(name)} {problem}", "give the result that this scenario produced")
        devices = tuple(read_device_plan(device, slots) for device in home.tables("devices"))
        plans[name] = Plan(home.series("plan_kwh", slots), devices, wear_cost=home.number("wear_cost", 0))
    if not plans:
        raise fields.error("homes", "lists no home", "check that this is a result file")
    return Result(
        scenario,
        {name: plans[name] for name in scenario.ids if name in plans},
        converged=fields.flag("converged"),
        mode=fields.name("mode"),
        method=fields.name("method"),
        rounds=fields.number("rounds", least=0),
        messages=fields.integer("messages"),
        gap=_optional(fields, "gap"),
        choice_gap=_optional(fields, "choice_gap"),
        least_cost=_optional(fields.table("summary", optional=True), "least_cost"),
        price=fields.series("price", slots) if "price" in fields else None,
    )


def read_device_plan(fields: Fields, slots: int) -> DevicePlan:
    """The reverse of `device_document`."""
    return DevicePlan(
        name=fields.name("name"),
        kind=fields.name("kind"),
        plan_kwh=fields.series("plan_kwh", slots),
        shortfall_kwh=fields.number("shortfall_kwh"),
        level=fields.series("level", slots) if "level" in fields else None,
        start_slot=_optional(fields, "start_slot"),
    )


def _optional(fields: Fields, key: str) -> float | None:
    return fields.number(key, least=-np.inf, most=np.inf) if key in fields else None

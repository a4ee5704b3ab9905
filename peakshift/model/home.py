"""A home as its file describes it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.fields import Fields, slots_of
from peakshift.grid import TimeGrid
from peakshift.model.devices import Appliance, Device, DeviceReader, read_device, read_devices
from peakshift.model.parts import flexible
from peakshift.model.parts.flexible import SLACK_KWH, FlexibleLoad
from peakshift.model.plans import DevicePlan, HomeModel, Plan
from peakshift.model.present import LEAST_SHARE, Present
from peakshift.site.cost_terms import NO_COST_TERMS, CostTerms
from peakshift.site.rows import StreetRows
from peakshift.site.tariff import Tariff
from peakshift.site.wiring import NO_WIRING, ON_MAIN, PLACEMENT_FIELDS, Placement, Wiring, read_placement
from peakshift.vectors import MAX_KWH, Vector

if TYPE_CHECKING:
    from peakshift.model.layout import Layout

_PER_SLOT = ("min_kwh", "max_kwh", "baseline_kwh", "fixed_kwh", "pv_kwh")
FIELDS = (
    "id",
    *flexible.FIELDS,
    "fixed_kwh",
    "pv_kwh",
    "import_limit_kw",
    "export_limit_kw",
    "can_curtail",
    "large",
    "devices",
    *PLACEMENT_FIELDS,
)
_FLEXIBLE_ONLY = frozenset(("id", *flexible.FIELDS))


@dataclass(frozen=True, eq=False)
class Home:
    """Everything behind one connection on one horizon. It never changes, so it can be shared freely.

    A home whose plans form one box is planned in closed form. Any other is laid on the grid when first
    asked, and only then imports the device planner.
    """

    id: str
    grid: TimeGrid
    flexible: FlexibleLoad | None = None
    fixed_kwh: Vector | None = None
    pv_kwh: Vector | None = None
    import_limit_kw: float = math.inf
    export_limit_kw: float = math.inf
    devices: tuple[Device, ...] = ()
    not_before: datetime | None = None
    """The present, in a home that is running. The past is what it was, and chargers prefer steady plans."""
    past_kwh: Vector | None = None
    """What devices drew before `not_before`. It adds to the net draw, and takes no room from what follows."""
    can_curtail: bool = False
    """Its inverter can hold solar output back."""
    large: bool = False
    """Its own values are meant, even outside their plausible ranges."""
    placement: Placement = ON_MAIN
    """Of its own load and solar. Each device has its own."""
    as_drawn: Callable[[Plan], Plan] | None = None
    """Where its devices stand in for real ones that draw less: the real energy behind a plan."""

    @property
    def base_kwh(self) -> Vector:
        """The net draw that no plan can move."""
        base_kwh = np.zeros(self.grid.slots)
        for sign, part_kwh in ((1, self.fixed_kwh), (-1, self.pv_kwh), (1, self.past_kwh)):
            if part_kwh is not None:
                base_kwh += sign * part_kwh
        return base_kwh

    @property
    def limits_kwh(self) -> tuple[Vector, Vector]:
        """The least and the most net draw that the connection allows in each slot."""
        grid = self.grid
        if self.import_limit_kw == self.export_limit_kw == math.inf:
            return np.full(grid.slots, -np.inf), np.full(grid.slots, np.inf)
        share = grid.cover(0 if self.not_before is None else grid.position(self.not_before), grid.slots)
        past_kwh = 0.0 if self.past_kwh is None else self.past_kwh
        spent_kwh = past_kwh + (1 - share) * (self.base_kwh - past_kwh)
        hours = np.where(share > 1e-7, share * grid.slot_hours, 1.0)
        return (
            np.where(share > 1e-7, spent_kwh - self.export_limit_kw * hours, -np.inf),
            np.where(share > 1e-7, spent_kwh + self.import_limit_kw * hours, np.inf),
        )

    @cached_property
    def box(self) -> FlexibleLoad | None:
        """The home's whole feasible set, where that is one box with a fixed sum."""
        if self.devices or (self.can_curtail and self.pv_kwh is not None):
            return None
        load, unlimited = self.flexible, self.import_limit_kw == self.export_limit_kw == math.inf
        if load and unlimited and self.fixed_kwh is None and self.pv_kwh is None and self.past_kwh is None:
            return load
        base_kwh = self.base_kwh
        if load is None:
            nothing = np.zeros_like(base_kwh)
            load = FlexibleLoad(nothing, nothing, 0.0, nothing)
        low, high = load.min_kwh + base_kwh, load.max_kwh + base_kwh
        energy_kwh = load.energy_kwh + float(base_kwh.sum())
        if not unlimited:
            floor, ceiling = self.limits_kwh
            low, high = np.maximum(low, floor), np.minimum(high, ceiling)
            if (low > high).any() or not low.sum() - SLACK_KWH <= energy_kwh <= high.sum() + SLACK_KWH:
                return None
        return FlexibleLoad(low, high, energy_kwh, load.baseline_kwh + base_kwh)

    @cached_property
    def _layout(self) -> "Layout":
        from peakshift.model.layout import Layout
        from peakshift.model.optimiser.installation import (
            Installation,  # a simple home's agent never needs these
        )

        base_kwh, load = self.base_kwh, self.flexible
        if load is not None and (box := self.box) is not None:
            # The box already keeps the connection's limits, which spares the search for a plan that does.
            load = replace(load, min_kwh=box.min_kwh - base_kwh, max_kwh=box.max_kwh - base_kwh)
        empty = Installation((), base_kwh, *self.limits_kwh, self._present(base_kwh))
        return Layout(self.grid, self.devices, load, self.pv_kwh, empty, can_curtail=self.can_curtail)

    def _present(self, base_kwh: Vector) -> Present | None:
        if self.not_before is None:
            return None
        grid = self.grid
        now = max(grid.position(self.not_before), 0.0)
        slot = math.floor(now + LEAST_SHARE)
        if slot >= grid.slots:
            return None
        gone = now - slot
        if gone < 1e-7:
            return Present(grid.slots, slot, 1.0, 0.0)
        past_kwh = 0.0 if self.past_kwh is None else float(self.past_kwh[slot])
        flexible_kwh = 0.0 if self.flexible is None else gone * float(self.flexible.min_kwh[slot])
        devices_kwh = [0.0] * len(self.devices)
        for index, device in enumerate(self.devices):
            if isinstance(device, Appliance) and device.started is not None:
                start = grid.position(device.started)
                ran = min(start + device.minutes / grid.slot_minutes, now) - max(start, slot)
                devices_kwh[index] = max(ran, 0.0) * device.power_kw * grid.slot_hours
        spent_kwh = past_kwh + gone * (float(base_kwh[slot]) - past_kwh) + flexible_kwh + sum(devices_kwh)
        return Present(grid.slots, slot, 1 - gone, spent_kwh, False, tuple(devices_kwh), flexible_kwh)

    def shares(self, rows: StreetRows) -> Vector:
        """How much is on each of the street's rows: a column for each device, and one for the rest."""
        of_devices = (rows.shares(device.placement, device.phases, device=True) for device in self.devices)
        return np.column_stack((*of_devices, rows.shares(self.placement)))

    def load_kwh(self, plan: Plan, rows: StreetRows) -> Vector:
        """A plan's energy in each of the street's cells, for a horizon that has not begun."""
        devices_kwh = [device.plan_kwh for device in plan.devices[: len(self.devices)]]
        loads_kwh = np.array([*devices_kwh, plan.net_kwh - sum(devices_kwh)])
        cells_kwh: Vector = (self.shares(rows) @ loads_kwh).ravel()
        return cells_kwh

    def model(self, cost_terms: CostTerms = NO_COST_TERMS) -> HomeModel:
        """The feasible set and the home's own costs, for one negotiator's own use."""
        if cost_terms.rows is not None:
            steady_kwh = self.base_kwh - (0.0 if self.past_kwh is None else self.past_kwh)
            return self._layout.wired_model(cost_terms, self.shares(cost_terms.rows), steady_kwh)
        box = self.box
        if box is None or self.not_before is not None:
            return self._layout.model(cost_terms)
        may_yield = cost_terms.shortfall_price is not None and self.flexible is not None
        may_export = cost_terms.spread is not None and (cost_terms.spread * box.min_kwh).min() < 0
        return self._layout.model(cost_terms) if may_yield or may_export else box

    def baseline(self) -> Plan:
        """What the home does with no planning."""
        return Plan(self.box.baseline_kwh) if self.box else self._layout.baseline()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Wishes that cannot be met, in plain words."""
        return () if self.box else tuple(self._layout.warnings())

    def shortfalls(self, plan: Plan) -> tuple[str, ...]:
        """Every wish that this plan leaves unmet, in plain words."""
        if self.box and not self.flexible_shortfall_kwh(plan):
            return ()
        plans = list(plan.devices)
        if self.flexible is not None:
            rest_kwh = plan.net_kwh - sum((device.plan_kwh for device in plans), self.base_kwh)
            plans.append(DevicePlan("", "flexible", rest_kwh))
        return tuple(self._layout.warnings(plans))

    def other_kwh(self, plan: Plan) -> Vector:
        """The part of this plan that is no device's: fixed and flexible load, less solar output."""
        other_kwh = plan.net_kwh if self.past_kwh is None else plan.net_kwh - self.past_kwh
        for planned in plan.devices[: len(self.devices)]:
            other_kwh = other_kwh - planned.plan_kwh
        return other_kwh

    def devices_kwh(self, plan: Plan) -> Vector:
        """What the devices take together. A partly gone slot shows their power from now on."""
        return np.maximum(plan.told_kwh[: self.grid.slots] - self.other_kwh(plan), 0)

    def flexible_shortfall_kwh(self, plan: Plan) -> float:
        """The energy that the flexible load goes without in this plan."""
        if self.flexible is None:
            return 0.0
        others_kwh = self.base_kwh.sum() + sum(device.plan_kwh.sum() for device in plan.devices)
        missing_kwh = self.flexible.energy_kwh - float(plan.net_kwh.sum() - others_kwh)
        return missing_kwh if missing_kwh > 4 * SLACK_KWH else 0.0

    @property
    def largest_export_kwh(self) -> float:
        if self.box:
            least_kwh = self.box.min_kwh
        else:
            least_kwh = np.maximum(self._layout.installation.least_kwh, self._layout.installation.low_kwh)
        export_kwh = -float(least_kwh.min())
        return export_kwh if export_kwh > SLACK_KWH else 0.0


def read_home(
    fields: Fields, grid: TimeGrid, device_reader: DeviceReader = read_device, wiring: Wiring = NO_WIRING
) -> Home:
    with slots_of(grid.slot_minutes):
        return _read_home(fields, grid, device_reader, wiring)


def _read_home(fields: Fields, grid: TimeGrid, device_reader: DeviceReader, wiring: Wiring) -> Home:
    fields.allow(*FIELDS)
    name = fields.name("id")
    if not any(key in fields for key in (*flexible.FIELDS, "fixed_kwh", "pv_kwh", "devices")):
        raise InputError(
            fields.where,
            "describes no load",
            "add fixed_kwh, pv_kwh, devices, or min_kwh with max_kwh and energy_kwh",
        )
    has_flexible = any(key in fields for key in flexible.FIELDS)
    load = flexible.read_flexible(fields, grid.slots) if has_flexible else None
    if fields.raw.keys() <= _FLEXIBLE_ONLY:
        return Home(name, grid, load)

    def series(key: str, least: float) -> Vector | None:
        return fields.series(key, grid.slots, least=least, most=MAX_KWH) if key in fields else None

    def limit(key: str) -> float:
        return fields.number(key, least=0) if key in fields else math.inf

    placement = read_placement(fields, wiring)
    return Home(
        name,
        grid,
        load,
        fixed_kwh=series("fixed_kwh", -MAX_KWH),
        pv_kwh=series("pv_kwh", 0),
        import_limit_kw=limit("import_limit_kw"),
        export_limit_kw=limit("export_limit_kw"),
        devices=read_devices(fields, grid, device_reader, wiring, placement),
        can_curtail=fields.flag("can_curtail"),
        large=fields.flag("large"),
        placement=placement,
    )


def check_export(home: Home, tariff: Tariff, source: str) -> str | None:
    """Refuse a home whose export has no price, and warn when the knee leaves its bill non-convex."""
    needed_kwh = (float(tariff.b.max()) - 1) / 2 * home.largest_export_kwh
    if tariff.knee_kwh >= needed_kwh:
        return None
    suggested = float(f"{needed_kwh * 1.1:.2g}")
    if not tariff.knee_kwh:
        raise InputError(
            f"{source}: tariff: knee_kwh",
            f"is missing, but home {shown(home.id)} can export and a·L^b has no value below zero load",
            f"add knee_kwh = {suggested:g} or more to the community's tariff",
        )
    return f"tariff: knee_kwh is too low to keep the bill of home {shown(home.id)} convex; use {suggested:g}"


def check_method(home: Home, method: str, source: str) -> None:
    """Refuse a home that the method cannot plan."""
    if method != "paper" or not home.devices or (found := home._layout.non_convex()) is None:
        return
    device, (choice, cure) = found
    raise InputError(
        f"{source}: home {shown(home.id)}: device {shown(device.name)}",
        f"{choice}, and the paper's method needs a convex set of plans",
        f"use the method admm, or {cure}",
    )


def commonest_length(tariff: Fields, homes: list[Fields]) -> int | None:
    """The slot count that most lists agree on, so that an error blames the odd list and not the rest."""
    found = [tariff.raw.get(key) for key in "abc"]
    found += [home.raw.get(key) for home in homes[:20] for key in _PER_SLOT]
    lengths = [len(item) for item in found if isinstance(item, list | tuple | np.ndarray) and len(item)]
    if not lengths and len(homes) > 20:
        return commonest_length(
            tariff, [home for home in homes if not home.raw.keys().isdisjoint(_PER_SLOT)][:20]
        )
    return max(lengths, key=lengths.count, default=None)

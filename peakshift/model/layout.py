"""A home laid on the time grid: what it does with no planning, and what it can do at best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import assert_never

import numpy as np

from peakshift.errors import shown
from peakshift.grid import TimeGrid
from peakshift.model.devices import Appliance, Battery, Car, Device, Thermal
from peakshift.model.optimiser.installation import Installation
from peakshift.model.optimiser.own_rows import OwnRows
from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.optimiser.reconciling import curtailment_part, in_turn, reconcile
from peakshift.model.parts.battery import battery_part
from peakshift.model.parts.battery_rules import restrict
from peakshift.model.parts.car import car_part
from peakshift.model.parts.charging import Charge
from peakshift.model.parts.cycling import cycling_part
from peakshift.model.parts.flexible import FlexibleLoad
from peakshift.model.parts.part import (
    CURTAILMENT,
    FLEXIBLE,
    TOLERANCE_KWH,
    Part,
    Piece,
    when,
)
from peakshift.model.parts.runs import appliance_part
from peakshift.model.parts.steady import steady_part
from peakshift.model.parts.thermal import thermal_part
from peakshift.model.plans import DevicePlan, Plan
from peakshift.site.cost_terms import NO_COST_TERMS, CostTerms
from peakshift.vectors import Vector


class Layout:
    """Turns a home's devices into parts, and settles once which wishes can be met together.

    `installation` holds the wishes that are left, and always has a plan that the hardware can follow.
    `warnings` tells the owner about the others.
    """

    def __init__(
        self,
        grid: TimeGrid,
        devices: tuple[Device, ...],
        flexible: FlexibleLoad | None,
        pv_kwh: Vector | None,
        empty: Installation,
        *,
        can_curtail: bool,
    ) -> None:
        """`empty` is the home's connection, with all that cannot move and no parts yet."""
        self._grid = grid
        self._devices = devices
        self._can_curtail = can_curtail
        self._pv_kwh = np.zeros(grid.slots) if pv_kwh is None else pv_kwh
        left = None if empty.present is None else empty.present.left
        parts = [_part(device, grid, left) for device in devices]
        if can_curtail and self._pv_kwh.any():
            parts.append(curtailment_part(self._pv_kwh if left is None else self._pv_kwh * left))
        if flexible is not None:
            parts.append(_flexible_part(flexible))
        parts, discharge_limits = restrict(parts, empty.onward(empty.base_kwh))
        self._wished = replace(empty, parts=tuple(parts), discharge_limits=discharge_limits)
        self._guess = self._unplanned(followable=True)
        self.installation, self._feasible = reconcile(self._wished, self._guess, self._pv_kwh)

    def model(self, cost_terms: CostTerms, rows: OwnRows | None = None) -> DevicePlanner:
        """With no cost terms no negotiation follows, so the model starts as the home runs unplanned."""
        is_waiting = cost_terms is not NO_COST_TERMS and self._wished.present is not None
        first_kwh = self._resting_kwh if is_waiting else self.baseline().net_kwh
        installation = self.installation if rows is None else replace(self.installation, rows=rows)
        return DevicePlanner(installation, self._feasible, first_kwh, cost_terms)

    def wired_model(self, cost_terms: CostTerms, shares: Vector, steady_kwh: Vector) -> DevicePlanner:
        """With `Home.shares`, and the load that cannot move less what devices have drawn already."""
        installation, own = self.installation, len(self._devices)
        of_parts = shares[:, np.minimum(np.arange(len(installation.parts)), own)]
        return self.model(cost_terms, OwnRows(of_parts, shares[:, own], steady_kwh, installation.present))

    @cached_property
    def _resting_kwh(self) -> Vector:
        """What a running home draws until it knows a price: cars charge evenly, and planned starts stay."""
        wished = self._wished
        draws = (part.resting(piece) for part, piece in zip(wished.parts, self._guess, strict=True))
        return np.maximum(sum(draws, wished.base_kwh), wished.low_kwh)

    def baseline(self) -> Plan:
        pieces = self._unplanned(followable=False)
        curtailed_kwh = np.clip(self._wished.low_kwh - self._wished.net_kwh(pieces), 0, self._pv_kwh)
        if not self._can_curtail and (curtailed_kwh.any() or len(self._feasible) > len(pieces)):
            pieces.append(curtailment_part(curtailed_kwh).piece(curtailed_kwh, ()))
        wear_cost = sum(
            -device.wear_per_kwh * float(np.minimum(piece.plan.plan_kwh, 0).sum())
            for device, piece in zip(self._devices, pieces, strict=False)
            if isinstance(device, Battery)
        )
        plan = self._wished.plan(pieces)
        return replace(plan, choices=(), followable=True, own_cost=wear_cost, wear_cost=wear_cost)

    def _unplanned(self, *, followable: bool) -> list[Piece]:
        """Appliances and heating take what they need, cars what is left, and batteries react to the rest."""
        wished = self._wished

        def serve(_: int, part: Part, others_kwh: Vector) -> Piece:
            if part.kind == CURTAILMENT:
                return part.piece(np.clip(wished.low_kwh - others_kwh, 0, part.most_kwh), ())
            return part.unplanned(others_kwh, wished.high_kwh - others_kwh, followable=followable)

        return in_turn(wished, lambda part: part.turn, serve)

    def warnings(self, plans: Sequence[DevicePlan] | None = None) -> list[str]:
        """What these plans of its parts leave unmet, or else what even the best plan does."""
        found = []
        if plans is None or len(plans) != len(self._feasible):
            plans = [piece.plan for piece in self._feasible]
        for part, plan in zip(self.installation.parts, plans, strict=True):
            if part.kind == CURTAILMENT:
                if not self._can_curtail:
                    found.append(
                        "pv_kwh: more than export_limit_kw and the home can take; the rest is curtailed"
                    )
            elif warning := part.warning(plan, self._grid):
                name = "the flexible load" if part.kind == FLEXIBLE else f"device {shown(plan.name)}"
                found.append(f"{name} {warning}")
        if not self._wished.is_limited:
            return found
        for key, excess_kwh in (
            ("import_limit_kw", self.installation.high_kwh.clip(max=1e300) - self._wished.high_kwh),
            ("export_limit_kw", self._wished.low_kwh - self.installation.low_kwh.clip(min=-1e300)),
        ):
            slot = int(excess_kwh.argmax())
            if excess_kwh[slot] > TOLERANCE_KWH:
                excess_kw = excess_kwh[slot] / self._grid.slot_hours
                worst = when(self._grid, slot)
                found.append(f"{key}: what cannot move exceeds it by up to {excess_kw:.3g} kW, {worst}")
        return found

    def non_convex(self) -> tuple[Device, tuple[str, str]] | None:
        """The first device whose plans are no convex set at any price, with the reason and the cure."""
        for device, part in zip(self._devices, self.installation.parts, strict=False):
            if part.non_convexity:
                return device, part.non_convexity
        return None


def _part(device: Device, grid: TimeGrid, left: Vector | None) -> Part:
    """`left` is the share of each slot that is still to come, in a home that is running."""
    match device:
        case Car():
            return car_part(device, grid) if left is None else steady_part(device, grid, left)
        case Appliance():
            return appliance_part(device, grid)
        case Battery():
            return battery_part(device, grid)
        case Thermal():
            return cycling_part(device, grid) if device.min_kw else thermal_part(device, grid)
        case _:
            assert_never(device)


def _flexible_part(load: FlexibleLoad) -> Charge:
    energy_kwh = float(np.clip(load.energy_kwh, load.min_kwh.sum(), load.max_kwh.sum()))
    usual_kwh = load.baseline_kwh, load.start().net_kwh
    return Charge("", FLEXIBLE, load.min_kwh, load.max_kwh, energy_kwh, usual_kwh=usual_kwh)

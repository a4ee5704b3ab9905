"""A home's best on/off choices when it may take only the room that the rest of the street has left."""

from dataclasses import replace
from random import Random

import numpy as np

from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.optimiser.reconciling import served_by_rank
from peakshift.model.parts.charging import Charge
from peakshift.model.parts.part import Part
from peakshift.model.plans import Plan
from peakshift.vectors import Vector


class RationedPlanner(DevicePlanner):
    """A home behind a tighter connection, for one search. What does not fit gives way, by the usual ranks.

    A price cannot say "there is room for 2 kW here, and not for 4", which is what an on/off device must know.
    """

    def __init__(self, whole: DevicePlanner, plan: Plan, room_kwh: Vector) -> None:
        """`room_kwh` is what may be added to the plan's `told_kwh`, and negative where it must shrink."""
        narrowed = whole._installation.narrowed(whole._split(plan), room_kwh)
        self._headrooms_kwh = [
            np.minimum(
                narrowed.high_kwh - narrowed.least_kwh, narrowed.room_in_sums_kwh(index) - part.least_kwh
            )
            for index, part in enumerate(narrowed.parts)
        ]
        parts = tuple(map(_kept_out_of_gaps, narrowed.parts, self._headrooms_kwh))
        super().__init__(replace(narrowed, parts=parts), whole._feasible, whole._resting_kwh)
        self._whole = whole
        self._held = self._per_part(plan.choices)

    def best(self, linear: Vector, quadratic: Vector, rng: Random) -> Plan | None:
        """The cheaper of what is left of the held choices and of a fresh start. None if neither fits."""
        installation = self._installation
        cost = self._in_energy(linear, quadratic)
        kept = installation.plan(served_by_rank(installation, self._held))
        fresh = self._settled(self._cheapest(*cost, ()), *cost, rng)
        plans = []
        for start in (kept, fresh):
            if start.followable and installation.holds(self._split(start)):
                plans.append(self._whole.resume(self._improved(start, *cost)))
        return min(
            filter(None, plans),
            key=lambda plan: plan.cost_at(linear + quadratic * plan.told_kwh / 2),
            default=None,
        )

    def packed(self, like: Plan, more_slots: float) -> Plan | None:
        """Each charger takes its energy in `like`, and so many slots' worth more, in as few slots as may be.

        Where chargers must take turns, one that draws less than it could keeps the others waiting.
        """
        parts: list[Part] = []
        for part, piece, headroom_kwh in zip(
            self._parts, self._split(like), self._headrooms_kwh, strict=True
        ):
            if isinstance(part, Charge) and part.on_kwh is not None and part.energy_kwh:
                slot_kwh = float(np.minimum(part.most_kwh, headroom_kwh).max())
                energy_kwh = float(piece.plan.plan_kwh.sum()) + more_slots * slot_kwh
                parts.append(replace(part, energy_kwh=min(max(energy_kwh, 0.0), part.energy_kwh)))
            else:
                parts.append(part)
        installation = replace(self._installation, parts=tuple(parts))
        wanted = tuple(
            () if isinstance(part, Charge) else choice for part, choice in zip(parts, self._held, strict=True)
        )
        pieces = served_by_rank(installation, wanted)
        plan = installation.plan(pieces)
        return self._whole.resume(plan) if plan.followable and installation.holds(pieces) else None


def _kept_out_of_gaps(part: Part, headroom_kwh: Vector) -> Part:
    """A relaxed charger would trickle into room that is below its least power."""
    if type(part) is not Charge or part.on_kwh is None:
        return part
    usable = headroom_kwh >= part.on_kwh
    if not (usable * part.most_kwh).any():
        return part
    return replace(part, most_kwh=part.most_kwh * usable, on_kwh=part.on_kwh * usable)

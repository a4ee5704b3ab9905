"""What a negotiation may ask of a home, and the plans that it gets back."""

from dataclasses import dataclass
from random import Random
from typing import Protocol

from peakshift.vectors import Vector

Choices = tuple[tuple[int, ...], ...]
"""A home's on/off decisions, one tuple per device. Only its model knows what the numbers mean.

Holding them leaves a convex set of plans. The empty tuple holds nothing and gives the convex relaxation.
"""


@dataclass(frozen=True, eq=False)
class DevicePlan:
    name: str
    kind: str
    plan_kwh: Vector
    """As drawn from the home's supply; a battery's is negative while it discharges."""
    shortfall_kwh: float = 0.0
    level: Vector | None = None
    """At the end of each slot: a battery's charge in kWh, or a room's or tank's temperature in °C."""
    start_slot: float | None = None
    """Where on the grid an appliance starts."""


@dataclass(frozen=True, eq=False)
class Plan:
    net_kwh: Vector
    """The paper's `q_n`."""
    devices: tuple[DevicePlan, ...] = ()
    choices: Choices = ()
    followable: bool = True
    """False for a relaxed plan that hardware cannot follow, such as half a wash now and half later."""
    optimal: bool = True
    """False if the solver failed and this plan is merely feasible. It then says nothing about a gap."""
    own_cost: float = 0.0
    """What only this home pays: wear, export below the import price, unmet needs and its preferences."""
    wear_cost: float = 0.0
    """The part of `own_cost` that wears batteries out."""
    onward_kwh: Vector | None = None
    """`told_kwh`, where time has passed or the street has fuses."""
    weights: Vector | float = 1.0
    """How much each slot of `told_kwh` counts in a cost: a partly gone one by the share that is left."""

    @property
    def told_kwh(self) -> Vector:
        """What the street adds up, in each of its rows.

        A partly gone slot shows the power from now on, as if held throughout.
        """
        return self.net_kwh if self.onward_kwh is None else self.onward_kwh

    def cost_at(self, price: Vector) -> float:
        """What the home minimises when it takes the price as given."""
        return float((self.weights * price) @ self.told_kwh) + self.own_cost


class HomeModel(Protocol):
    """One home's feasible set and own costs.

    `linear` and `quadratic` are the cost `Σ_h g_h·q_h + w_h·q_h²/2` of a plan's `told_kwh`, with `w ≥ 0`.
    The model weighs each cell by the plan's `weights`, and adds its `own_cost`. Distances are those of the
    billed row.
    """

    @property
    def has_choices(self) -> bool:
        """Whether `improve` can ever beat `minimise`."""

    @property
    def work(self) -> float:
        """What all its calls so far have taken, on a scale where 1 is the most for one search."""

    def start(self, near_kwh: Vector | None = None) -> Plan:
        """The followable plan nearest to this one, or else to the baseline. It meets every need."""

    def nearest(self, told_kwh: Vector, choices: Choices = ()) -> Plan:
        """The nearest plan in the convex set that `choices` leave, whatever it costs. It meets every need."""

    def minimise(self, linear: Vector, quadratic: Vector, choices: Choices = ()) -> Plan:
        """The cheapest plan in the convex set that `choices` leave. The plan carries those choices.

        A battery's direction is held only where that proved necessary, so new prices may need a new `settle`.
        """

    def settle(self, plan: Plan, linear: Vector, quadratic: Vector, rng: Random) -> Plan:
        """A followable plan near `plan`, which holds its choices and more.

        Rounding is random and right on average, so that alike homes do not all pick the same hour.
        """

    def improve(self, plan: Plan, linear: Vector, quadratic: Vector) -> Plan:
        """The cheapest followable plan found when the choices of the followable `plan` may change."""

    def resume(self, plan: Plan) -> Plan | None:
        """A stored or earlier plan if this home can still follow it exactly, else None."""

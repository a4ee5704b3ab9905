"""What the planner asks of each thing in a home that can move, once that is laid on the time grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from random import Random
from typing import Protocol

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.model.plans import DevicePlan
from peakshift.model.programme import Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

Choice = tuple[int, ...]
"""One part's on/off decisions. Empty while none is held."""

TOLERANCE_KWH = 4e-7
"""How far a plan may stray from a limit. Two of these stay within the 1e-6 that results promise."""
MARGIN_KWH = 1e-9
"""Smaller differences are rounding."""

CURTAILMENT = "curtailment"
FLEXIBLE = "flexible"
"""The kinds of the two parts that are no device. The flexible load comes last, and plans do not list it."""

UNPRICED = CostTerms()
"""The cost terms of a part before `priced`: no preference costs, which would distort a projection."""

STREET_IS_FULL = "the street's limit leaves no room for more"

_STEEPENING = 0.4
"""A need's last kWh is worth this much more than its first, which keeps each rank below the next."""


class Penalty:
    """The cost per kWh of each unmet wish, which decides who gives way when a limit is too low."""

    OVERLOAD = 1e6
    LEVEL = 10.0
    """For each slot outside a band, under the home's own limit."""
    BAND = 6.5
    """For the energy that would have kept a band, under a street's limit."""
    FLEXIBLE = 4.5
    """Only under a street's limit. Under its own home's, the flexible load never gives way."""
    APPLIANCE = 3.0
    CAR = 2.0
    FINAL_LEVEL = 1.0


@dataclass(frozen=True)
class ShortfallCost:
    """The cost of going without: `price·s + curvature·s²/2` for a shortfall `s`.

    The curvature is inverse to the need, so at one price all needs of one rank lose the same share.
    """

    price: float
    curvature: float

    @classmethod
    def of(cls, cost_terms: CostTerms, penalty: float, need_kwh: float) -> "ShortfallCost | None":
        """None where needs hold at any price."""
        if cost_terms.shortfall_price is None or need_kwh <= MARGIN_KWH:
            return None
        price = penalty * cost_terms.shortfall_price
        return cls(price, _STEEPENING * price / need_kwh)

    def cost(self, missing_kwh: float) -> float:
        return (
            (self.price + self.curvature * missing_kwh / 2) * missing_kwh if missing_kwh > MARGIN_KWH else 0.0
        )


class DispatchOrder(IntEnum):
    """The order in which parts draw power when nothing is planned."""

    CANNOT_YIELD = -1
    TAKES_ITS_NEED = 0
    TAKES_WHAT_IS_LEFT = 1
    BALANCES_THE_REST = 2
    CURTAILS_THE_REST = 3


@dataclass(frozen=True, eq=False)
class Piece:
    """One part's share of a plan."""

    plan: DevicePlan
    choice: Choice = ()
    followable: bool = True
    cost: float = 0.0
    wear_cost: float = 0.0
    """Its share of the plan's `own_cost` and `wear_cost`."""


@dataclass(frozen=True, eq=False)
class Box:
    """Limits per slot and a fixed sum, with the part's own costs."""

    low_kwh: Vector
    high_kwh: Vector
    energy_kwh: float
    shortfall: ShortfallCost | None = None
    """With it, the sum may fall short."""
    preference_costs: tuple[Vector, Vector] | None = None
    """A linear and a quadratic cost per slot."""
    urgency: tuple[Vector, Vector] | None = None
    """By slot, an energy and what each kWh up to it is worth beyond the others."""


@dataclass(frozen=True, eq=False)
class MarginalCost:
    """What it costs a home when one part changes its draw and the others keep theirs."""

    marginal: Vector
    quadratic: Vector
    room_kwh: Vector
    """The most that the part could draw under the connection's limit."""
    spread: Vector | None
    onward_kwh: Vector
    """The home's net draw from now on."""
    is_slack: bool
    """No limit, rule or export price binds, so in a cheapest plan each part is cheapest at `marginal`."""

    def export_cost(self, change_kwh: Vector) -> Vector:
        """By slot, how the change alters what export loses against the import price."""
        if self.spread is None:
            return np.zeros_like(change_kwh)
        more_kwh: Vector = np.minimum(self.onward_kwh, 0) - np.minimum(self.onward_kwh + change_kwh, 0)
        return self.spread * more_kwh


Reader = Callable[[Vector], Piece]
"""Picks a part's piece out of a programme's solution, and removes the solver's rounding."""


class Part(Protocol):
    """One device's feasible set. It never changes: each method returns a new piece, choice or part."""

    @property
    def kind(self) -> str: ...

    @property
    def least_kwh(self) -> Vector: ...

    @property
    def most_kwh(self) -> Vector: ...

    @property
    def has_choices(self) -> bool: ...

    @property
    def non_convexity(self) -> tuple[str, str] | None:
        """Why its plans are no convex set at any price, and what its owner could change. None if they are."""

    @property
    def turn(self) -> DispatchOrder: ...

    def unplanned(self, others_kwh: Vector, room_kwh: Vector, *, followable: bool) -> Piece:
        """What it does with no planning, beside the net draw of the parts whose turn came before."""

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        """A followable piece, found with no solver, that gives up what does not fit into this room."""

    def resting(self, piece: Piece) -> Vector:
        """What it draws until prices are known, given its unplanned piece."""

    def priced(self, cost_terms: CostTerms) -> "Part":
        """This part with its own costs."""

    def box(self, choice: Choice) -> Box | None:
        """The set that `choice` leaves, if it is that simple."""

    def piece(self, plan_kwh: Vector, choice: Choice) -> Piece:
        """The piece for a point of that box."""

    def place(self, programme: Programme, choice: Choice) -> Reader:
        """Add the convex set that `choice` leaves."""

    def place_exactly(self, programme: Programme, wanted: Choice, *, elastic: bool) -> Reader:
        """Add the followable plans, with a cost for leaving `wanted`.

        If elastic, whatever is wanted is held instead, and unmet wishes have a cost.
        """

    def conceded(self, plan: DevicePlan) -> "Part":
        """This part, wishing for no more than the plan gives it."""

    def admit(self, plan: DevicePlan, choice: Choice) -> Piece | None:
        """The piece, with the choice that it implies, if the hardware can follow it."""

    def firm_choice(self, piece: Piece) -> Choice:
        """A choice that holds this followable piece, and leaves nothing that cannot be followed."""

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        """A choice near a relaxed plan that keeps what `choice` holds."""

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        """Other choices worth trying at these prices. The empty one asks for a fresh rounding."""

    def warning(self, plan: DevicePlan, grid: TimeGrid) -> str | None:
        """Which wish this plan leaves unmet, if any."""


def position(grid: TimeGrid, moment: datetime) -> float:
    """`grid.position`, without the noise that would leave a sliver of a slot at a boundary."""
    found = grid.position(moment)
    return float(round(found)) if abs(found - round(found)) < 1e-7 else found


def when(grid: TimeGrid, place: float) -> str:
    """A position on the grid as an owner would say it. Owners never see slot numbers."""
    moment = grid.time_at(place)
    return f"at {moment:%H:%M} on {moment.day} {moment:%b}"


def share_after(grid: TimeGrid, moment: datetime | None) -> Vector:
    """The share of each slot that lies after an instant."""
    return grid.cover(0 if moment is None else position(grid, moment), grid.slots)

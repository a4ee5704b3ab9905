"""What a method asks of a home, and what a mode asks of a method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from peakshift.vectors import Vector


class Draft(Protocol):
    """A home's working plan."""

    steps: int
    """Taken in this negotiation."""

    @property
    def draft_kwh(self) -> Vector:
        """What it adds to each cell of the street's load."""

    def step(self, linear: Vector, quadratic: Vector) -> None:
        """Move to the feasible plan that minimises `Σ_h g_h·q_h + w_h·q_h²/2`."""


class TotalMethod(Protocol):
    """For a home that is told the total load."""

    def step(self, load_kwh: Vector, price: Vector, weight: Vector) -> None:
        """`price` and `weight` are ADMM's, and empty for any other method."""


@dataclass(frozen=True, eq=False)
class StepSettings:
    """What a check hands a method among neighbours. Only ADMM uses more than the `coupling`."""

    coupling: float
    scale: Vector
    price: Vector
    window: int


class NeighbourMethod(Protocol):
    """For a home that only hears its neighbours."""

    @property
    def atomic(self) -> bool:
        """Whether a home must decline calls while it waits for a reply."""

    @property
    def price(self) -> Vector:
        """This home's estimate."""

    def start(self, neighbours: list[str], average_kwh: Vector, settings: StepSettings) -> None:
        """Begin among these neighbours. Nothing is in flight, here or anywhere."""

    def retune(self, settings: StepSettings) -> None: ...

    def message(self, neighbour: str) -> Vector: ...

    def round(self, messages: Mapping[str, Vector]) -> None:
        """One step on a message from every neighbour."""

    def answer(self, neighbour: str, message: Vector) -> Vector:
        """One step on a neighbour's call. Returns the reply."""

    def hear(self, neighbour: str, reply: Vector) -> None:
        """One step on the reply to our call."""

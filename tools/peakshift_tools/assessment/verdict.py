"""The one rule that says whether Peakshift is worth it: against the best simpler way that copes."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from peakshift.vectors import Vector
from peakshift_tools.assessment.balancer import (
    HALF_CENT,
    LoweredBalancer,
    balancer_figures,
    lowered_balancer,
    timed_balancer_figures,
)
from peakshift_tools.assessment.capacity import CarCapacity, copes
from peakshift_tools.assessment.departures import DepartureFigures
from peakshift_tools.assessment.street import AssessedStreet
from peakshift_tools.replaying.figures import MeterFigures
from peakshift_tools.replaying.outcome import Replay

SIMPLER_WAYS = ("unplanned", "load_balancer", "timers", "cheapest_hours")

USUAL_YEARLY_COST_KWH = 100
"""A controller's yearly cost as energy at the street's price, so that it holds in any currency."""
CLEAR_GAIN = 2
"""A few weeks say little, so the saving must be this many times the cost."""


class Verdict(Enum):
    NOTHING_TO_PLAN = auto()
    NOTHING_COPES = auto()
    ONLY_SIMPLER_COPES = auto()
    ONLY_PEAKSHIFT_COPES = auto()
    SAVES_TOO_LITTLE = auto()
    CLOSE = auto()
    SAVES = auto()


@dataclass(frozen=True, eq=False)
class Assessment:
    """All that was found about one street. Money is for the replayed days unless its name says otherwise."""

    street: AssessedStreet
    replay: Replay
    capacity: CarCapacity | None
    """None if the contract has no limit."""
    given_yearly_cost: float | None = None
    with_departures: DepartureFigures | None = None
    """Peakshift's, if every driver said when she leaves. The verdict does not count on that."""

    @cached_property
    def figures(self) -> dict[str, MeterFigures]:
        """By way of running."""
        return self.replay.figures | {
            "load_balancer": balancer_figures(self.replay.recording),
            "timers": timed_balancer_figures(self.replay.recording),
        }

    @property
    def yearly_cost(self) -> float:
        """Of one home's controller."""
        if self.given_yearly_cost is None:
            return USUAL_YEARLY_COST_KWH * self.street.mean_price
        return self.given_yearly_cost

    @property
    def running_cost(self) -> float:
        return self.yearly_cost * self.street.planning_homes * self.street.period.days / 365

    def copes(self, way: str) -> bool:
        return copes(self.replay.recording, self.figures[way])

    @cached_property
    def rival(self) -> str:
        """The cheapest simpler way that copes, and the simplest of equals. Failing all, a load balancer."""
        coping = filter(self.copes, SIMPLER_WAYS)
        return min(coping, key=lambda way: round(self.figures[way].bill, 2), default="load_balancer")

    @property
    def saving(self) -> float:
        return self.figures[self.rival].bill - self.figures["peakshift"].bill

    @property
    def home_savings(self) -> Vector:
        """Each home's part of `saving`. The common load's is shared equally, as statements do by default."""
        savings = self.figures[self.rival].home_bills - self.figures["peakshift"].home_bills
        homes = len(self.street.homes)
        shared: Vector = savings[:homes] + savings[homes:].sum() / homes
        return shared

    @cached_property
    def lowered_balancer(self) -> LoweredBalancer | None:
        return lowered_balancer(self.replay.recording, self.figures["load_balancer"])

    @property
    def is_matched(self) -> bool:
        """Whether the lowered balancer costs no more than Peakshift and its running."""
        own_cost = self.figures["peakshift"].bill + self.running_cost
        return self.lowered_balancer is not None and self.lowered_balancer.bill <= own_cost

    @cached_property
    def verdict(self) -> Verdict:
        if not self.street.planning_homes:
            return Verdict.NOTHING_TO_PLAN
        if not self.copes("peakshift"):
            return Verdict.ONLY_SIMPLER_COPES if self.copes(self.rival) else Verdict.NOTHING_COPES
        if not self.copes(self.rival):
            return Verdict.ONLY_PEAKSHIFT_COPES
        if self.saving <= self.running_cost + HALF_CENT:
            return Verdict.SAVES_TOO_LITTLE
        is_close = self.is_matched or self.saving < CLEAR_GAIN * self.running_cost
        return Verdict.CLOSE if is_close else Verdict.SAVES

"""What a street has learnt at its meter: the month's peak, and how much room to leave for the unknown.

Plans know only the cars that have arrived. So the street compares what each slot really drew with what had
been agreed for it some hours before, and keeps that much of its limit free in slots as far ahead.
That moves charging earlier. It never holds back the present, in which the live loop sees what really happens.
"""

from collections import deque
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from peakshift.allocation.other_load import OtherLoad
from peakshift.allocation.signal import BoundedKw
from peakshift.site.peak import PeakRecord
from peakshift.site.wiring import LINES, MAX_CIRCUITS
from peakshift.vectors import Vector

LEADS_S = tuple(3600.0 * hours for hours in (1, 2, 4, 8, 16))

GUARD_MARGIN = 0.02
"""The live loop aims this share under the limit, so plans need not aim higher."""

_FIRST_EXCESS = (0.02, 0.04, 0.07, 0.1, 0.12)
_FIRST_ERROR = 0.04
"""A new street starts from these shares of its limit, and gives them the weight of `_FIRST_HOURS`."""
_FIRST_HOURS = 12.0
_MEMORY_HOURS = 120.0
_GUARDED_ERRORS = 0.5
_UNGUARDED_ERRORS = 2.5
"""How many usual errors stay free. Without a meter, nothing catches the rest."""
_MOST_RESERVE = 1 / 3
_MOST_PEAKS = 128
_MOST_ROWS = 1 + len(LINES) * (1 + MAX_CIRCUITS)

_Instant = Annotated[float, Meta(ge=-3e9, le=8e9)]


class StreetStatistics(Struct, frozen=True, array_like=True):
    """The month's peak and the forecast errors. They enter the terms, at the same replan for all members."""

    from_s: _Instant
    issued_s: _Instant
    """Breaks ties: the later one wins."""
    peaks: Annotated[PeakRecord, Meta(max_length=_MOST_PEAKS)]
    hours: Annotated[float, Meta(ge=0, le=_MEMORY_HOURS)]
    error_kw: BoundedKw
    """By how much the plan in force usually misses the meter."""
    excess_kw: Annotated[list[BoundedKw], Meta(min_length=len(LEADS_S), max_length=len(LEADS_S))]
    """For each of `LEADS_S`, by how much the meter exceeds what was agreed that long before, on average."""
    other_load: Annotated[tuple[OtherLoad, ...], Meta(max_length=_MOST_ROWS)] = ()
    """On each row that has a meter."""
    guarded: Annotated[tuple[Annotated[str, Meta(max_length=400)], ...], Meta(max_length=_MOST_ROWS)] = ()
    """The circuits that have a meter, or that carry only devices."""


def initial_statistics(bound_kw: float) -> StreetStatistics:
    excess_kw = [share * bound_kw for share in _FIRST_EXCESS]
    return StreetStatistics(-3e9, -3e9, (), _FIRST_HOURS, _FIRST_ERROR * bound_kw, excess_kw)


def error_kw(stats: StreetStatistics, later: Vector, *, guarded: bool) -> Vector:
    """The room to leave for the members' own load. `later` is 1 after the next replan, and else 0."""
    errors = _GUARDED_ERRORS * later if guarded else np.full_like(later, _UNGUARDED_ERRORS)
    return errors * max(stats.error_kw, 0.0)


def arrivals_kw(stats: StreetStatistics, ahead_s: Vector) -> Vector:
    """The room to leave for cars that have not arrived, in slots so long after the latest replan."""
    by_lead_kw = np.maximum.accumulate(np.maximum(stats.excess_kw, 0.0))
    found: Vector = np.interp(ahead_s, LEADS_S, by_lead_kw, left=0.0)
    return found


def reserve(wanted: Vector, bound: Vector) -> Vector:
    """With what the live loop leaves free anyway, in the unit of the bound. None where nothing is bounded."""
    bound = np.where(np.isfinite(bound), bound, 0.0)
    found: Vector = np.minimum(GUARD_MARGIN * bound + wanted, _MOST_RESERVE * bound).round(3)
    return found


@dataclass(frozen=True, eq=False)
class AgreedLoad:
    made_s: float
    edges_s: Vector
    load_kw: Vector

    def at(self, at_s: float) -> float | None:
        slot = int(self.edges_s.searchsorted(at_s, "right")) - 1
        return float(self.load_kw[slot]) if 0 <= slot < len(self.load_kw) else None


class ErrorEstimator:
    """Keeps the street's recent agreements, and holds each metered slot against them."""

    def __init__(self) -> None:
        self._plans: deque[AgreedLoad] = deque(maxlen=round(LEADS_S[-1] / 3600) + 3)

    def agreed(self, plan: AgreedLoad) -> None:
        """Only each hour's last agreement is kept."""
        if self._plans and self._plans[-1].made_s // 3600 == plan.made_s // 3600:
            self._plans.pop()
        self._plans.append(plan)

    def planned_kw(self, at_s: float, made_by_s: float) -> float | None:
        plan = next((plan for plan in reversed(self._plans) if plan.made_s <= made_by_s), None)
        return plan.at(at_s) if plan else None

    def learn(
        self, stats: StreetStatistics, first_s: float, last_s: float, metered_kw: float
    ) -> StreetStatistics:
        """The statistics after one more slot."""
        hours = min(stats.hours + (last_s - first_s) / 3600, _MEMORY_HOURS)
        weight = min((last_s - first_s) / 3600 / hours, 1.0)
        excess_kw = list(stats.excess_kw)
        for index, lead_s in enumerate(LEADS_S):
            if (planned_kw := self.planned_kw(first_s, last_s - lead_s)) is not None:
                excess_kw[index] += weight * (metered_kw - planned_kw - excess_kw[index])
        error_kw = stats.error_kw
        if (planned_kw := self.planned_kw(first_s, last_s - 1)) is not None:
            error_kw += weight * (abs(metered_kw - planned_kw) - error_kw)
        return replace(stats, hours=hours, error_kw=error_kw, excess_kw=excess_kw)

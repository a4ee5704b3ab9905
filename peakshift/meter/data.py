"""What a meter file holds, on its way from columns to energy."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import cached_property, reduce

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, distinct_times_s
from peakshift.forecast import LoadHistory
from peakshift.meter.words import Direction
from peakshift.tables.columns.stamps import part_of
from peakshift.tables.inquiry import Guess
from peakshift.tables.values.cells import Indices
from peakshift.vectors import Vector


@dataclass(frozen=True)
class Dropped:
    """Rows of one channel that held readings and do not count, for one reason."""

    reason: str
    where: str
    """The line or the time of the first."""
    count: int
    size: float
    """The sum of their values as written, without signs."""
    times_s: Vector | None = None


@dataclass(frozen=True, eq=False)
class MeterChannel:
    """One run of readings, as written and in order of time: a column, or one register's rows of it."""

    name: str
    at_s: Vector
    values: Vector
    """NaN for a blank."""
    length_s: Vector
    """NaN where the file gives no end."""
    marks: str | None = None
    unit: str | None = None
    direction: Direction | None = None
    certainty: int = 0
    """How firmly the file gives the direction: 0 not at all, up to 3 for a standard's own code."""
    is_counter: bool | None = None
    """None unless the format says."""
    is_other: bool = False
    """Whether it seems to measure something else, such as gas or cost."""
    is_history: bool = False
    """Whether it is a Home Assistant sensor's history."""
    meter: str = ""
    """The meter's id, in a file that may hold several."""
    dropped: tuple[Dropped, ...] = ()
    fuel: str | None = None
    """Gas or water, if that is what it measures."""
    serials: Indices | None = None
    """A number for each row's meter, where one has replaced another."""

    def at(self, rows: Indices | slice) -> "MeterChannel":
        return replace(
            self,
            at_s=self.at_s[rows],
            values=self.values[rows],
            length_s=part_of(self.length_s, rows),
            serials=None if self.serials is None else self.serials[rows],
        )


@dataclass(frozen=True, eq=False)
class Flow:
    """Known energy over spans of time that are in order and do not overlap."""

    name: str
    start_s: Vector
    end_s: Vector
    energy_kwh: Vector
    step_s: float | None
    """The usual span, or None if readings came at no fixed interval."""

    @property
    def edges_s(self) -> Vector:
        """Every time at which a span starts or ends."""
        return _merged(self.start_s, self.end_s[self.end_s != np.append(self.start_s[1:], np.inf)])

    def has_spans_of(self, other: "Flow") -> bool:
        return np.array_equal(self.start_s, other.start_s) and np.array_equal(self.end_s, other.end_s)

    def between(self, edges_s: Vector) -> Vector:
        """The energy between each two edges. A span's energy is spread evenly over it."""
        return self._shared_out(self.energy_kwh, edges_s)

    def known_s(self, edges_s: Vector) -> Vector:
        return self._shared_out(self.end_s - self.start_s, edges_s)

    def _shared_out(self, amounts: Vector, edges_s: Vector) -> Vector:
        """The sum up to an edge is that up to the end of the span in which it lies, less the span's rest."""
        span = np.maximum(np.searchsorted(self.start_s, edges_s, "right") - 1, 0)
        rest = self.end_s[span] - edges_s
        rest /= (self.end_s - self.start_s)[span]
        rest.clip(0, 1, out=rest)
        rest *= amounts[span]
        shares: Vector = np.diff(np.cumsum(amounts)[span] - rest)
        return shares


def _merged(one_s: Vector, other_s: Vector) -> Vector:
    return distinct_times_s(np.concatenate([one_s, other_s]))


def added(flows: list[Flow]) -> Flow:
    """The sum of several flows, known wherever one of them is."""
    if len(flows) == 1:
        return flows[0]
    step_s = min((flow.step_s for flow in flows if flow.step_s), default=None)
    name = " + ".join(flow.name for flow in flows)
    if all(flow.has_spans_of(flows[0]) for flow in flows):
        return Flow(
            name, flows[0].start_s, flows[0].end_s, reduce(np.add, (f.energy_kwh for f in flows)), step_s
        )
    edges_s = reduce(_merged, (flow.edges_s for flow in flows))
    known = reduce(np.add, (flow.known_s(edges_s) for flow in flows)) > 1e-4
    energy_kwh = reduce(np.add, (flow.between(edges_s) for flow in flows))
    return Flow(name, edges_s[:-1][known], edges_s[1:][known], energy_kwh[known], step_s)


@dataclass(frozen=True)
class MeterDay:
    """One local day: its length, how much of it has readings, and their energy."""

    import_kwh: float
    export_kwh: float | None
    hours: float
    known_hours: float


@dataclass(frozen=True, eq=False)
class MeterData:
    """A home's import and export as one meter file gives them, and how the file was read.

    Energy is known only over the spans that had a reading. A gap stays a gap, and never counts as zero.
    """

    inflow: Flow
    outflow: Flow | None
    zone: tzinfo
    understood: tuple[str, ...]
    assumptions: tuple[str, ...]
    """What the file left open, how it was read, and the option that says otherwise."""
    guesses: tuple[Guess, ...] = ()
    """Those assumptions that the file gives no good ground for."""

    @property
    def import_kwh(self) -> float:
        return float(self.inflow.energy_kwh.sum())

    @property
    def export_kwh(self) -> float | None:
        """None if the file says nothing about export."""
        return float(self.outflow.energy_kwh.sum()) if self.outflow else None

    @property
    def interval_minutes(self) -> float | None:
        """None if readings came at no fixed interval."""
        return self.inflow.step_s / 60 if self.inflow.step_s else None

    @cached_property
    def _both(self) -> Flow:
        return added([self.inflow, self.outflow]) if self.outflow else self.inflow

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(self._both.start_s[0], self.zone)

    @property
    def end(self) -> datetime:
        return datetime.fromtimestamp(self._both.end_s[-1], self.zone)

    @property
    def missing_hours(self) -> float:
        """The time between start and end for which the file has no reading."""
        return float((self._both.start_s[1:] - self._both.end_s[:-1]).sum()) / HOUR_S

    @property
    def imported(self) -> LoadHistory:
        return self._history(self.inflow)

    @property
    def exported(self) -> LoadHistory | None:
        return self._history(self.outflow) if self.outflow else None

    def days(self) -> dict[date, MeterDay]:
        """Each local day that has a reading."""
        first = self.start.date()
        dates = [first + timedelta(days) for days in range((self.end.date() - first).days + 2)]
        edges_s = np.array([datetime.combine(day, time(), self.zone).timestamp() for day in dates])
        drawn_kwh = self.inflow.between(edges_s).tolist()
        known_s = self._both.known_s(edges_s).tolist()
        fed_kwh = self.outflow.between(edges_s).tolist() if self.outflow else [None] * len(drawn_kwh)
        hours = (np.diff(edges_s) / HOUR_S).tolist()
        return {
            day: MeterDay(drawn_kwh[at], fed_kwh[at], hours[at], known_s[at] / HOUR_S)
            for at, day in enumerate(dates[:-1])
            if known_s[at] > 1e-3
        }

    def _history(self, flow: Flow) -> LoadHistory:
        """On the file's own intervals if they are from 5 to 60 minutes, else on quarter-hours."""
        step_s = flow.step_s if flow.step_s and 300 <= flow.step_s <= HOUR_S else 900.0
        step_s = step_s if DAY_S % step_s == 0 else 900.0
        first_s = flow.start_s[0] - flow.start_s[0] % (60 if step_s == flow.step_s else step_s)
        edges_s = first_s + step_s * np.arange(np.ceil((flow.end_s[-1] - first_s) / step_s) + 1)
        share = flow.known_s(edges_s) / step_s
        energy_kwh = np.where(share >= min(0.5, share.max()), flow.between(edges_s), np.nan)
        return LoadHistory(
            datetime.fromtimestamp(first_s, UTC), step_s / 60, energy_kwh / np.maximum(share, 1e-9)
        )

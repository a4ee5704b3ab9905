"""The entries of a home's ledger, as they are stored."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Generic, Literal, Self, TypeVar

from msgspec import Meta, Struct, field

from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import (
    Amount,
    Instant,
    PowerSchedule,
    Span,
    per_slot_kwh,
    power_kw,
    splice,
)
from peakshift.model.devices import PastStay
from peakshift.vectors import Vector

FLEXIBLE = ""
"""The schedule of the paper's flexible load. No device can have an empty name."""
LEAST_KWH = 1e-3
NOTABLE_KWH = 0.5
"""A smaller need, or change in a need, is worth neither a new plan nor a warning."""
_MARGIN_HALF_LIFE_S = 7 * 86400.0
_MOST_MARGIN_S = 2 * 3600.0
NOTICE_S = 3600.0
LOSS_NOTICE_S = 12 * 3600.0
"""How long a notice stands. One about a job that was missed must outlast a night."""

_MOST_NOTICES = 10
_MOST_JOBS = 200
_MOST_POINTS = 4000
_POINT_GAP_S = 60
"""A level this soon after the one before is overwritten, so that a chatty sensor cannot fill the file."""


Aspect = Literal["reserve", "comfort", "boost", "away"]


class Adjustment(Struct, frozen=True, omit_defaults=True):
    """An owner's wish that changes the limits of a battery or of heating."""

    device: str
    aspect: Aspect
    until_s: Instant | None = None
    """None for one that holds until it is reset."""
    low: Amount | None = 0.0
    high: Amount | None = 0.0
    """A reserve in percent is `low`. A comfort band in °C is both, or None for the file's."""


class Notice(Struct, frozen=True, array_like=True):
    """Something that happened to a job, and that its owner should hear of."""

    words: str
    until_s: Instant


class ChargeEstimator(Struct, omit_defaults=True):
    """What sensors have shown, during one stay, of how a car takes its charge."""

    rate_kw: Amount | None = None
    """The most that it takes, if that is less than it was told."""
    best_kw: Amount = 0.0
    """The most that it has been seen to take."""
    phases: Annotated[int, Meta(ge=1, le=3)] | None = None
    """Those that its currents have shown."""
    erratic: bool = False
    """It falls short whatever it is told."""
    lag_s: Amount | None = None
    """How late its state of charge is reported."""
    mark: tuple[Instant, Amount] | None = None
    """An instant and the need that was reported then, from which its rate is measured."""
    metered: bool = False
    window: tuple[Amount, Amount, Amount] | None = None
    """A steady power that it is told, and the kWh told and metered at it."""
    idle_s: Amount = 0.0
    """How long it has been offered power and taken none."""


class Job(Struct, omit_defaults=True):
    """One stay of a car, or one run of an appliance."""

    device: str
    day: int | None
    """For a recurring job, the day that it stands for. None for one that the owner added."""
    opens_s: Instant
    closes_s: Instant
    energy_kwh: Amount
    done_kwh: Amount = 0.0
    conceded_kwh: Amount = 0.0
    """What the plan in force leaves out: a shortfall, or a later horizon's share."""
    start_s: Instant | None = None
    chosen_s: Instant | None = None
    """The start that the plan in force chose."""
    started: bool = False
    queued: bool = False
    """A started run that still waits for its allowance. Its start moves on until that comes."""
    dropped: bool = False
    skipped: bool = False
    """Its owner dropped it, and may take that back."""
    orphaned: bool = False
    """Its device has left the home. If that comes back, it does not do the same job twice."""
    own_times: bool = False
    """Set by a wish or a sensor, so that the recurring times no longer apply. Likewise `own_energy`."""
    own_energy: bool = False
    wished_energy: bool = False
    wished: bool = False
    """A wish has set its deadline, its need or its haste."""
    displaced: "Job | None" = None
    """Of a guest's stay: what the bay's own driver had wished, which applies again afterwards."""
    usual_s: tuple[Instant, Instant] | None = None
    """Its recurring times of opening and closing."""
    merged: bool = False
    """It lies inside a job that the owner asked for, which stands for both."""
    due_s: Instant | None = None
    """The deadline that it missed, while it carries on."""
    at_once_kwh: Amount = 0.0
    """Until this much is done, it does not wait for a better price."""
    estimator: ChargeEstimator = field(default_factory=ChargeEstimator)
    until_full: bool | None = None
    """Whether its energy is a guess. False once a wish or the car has settled it."""
    leaves_s: Instant | None = None
    """Where nobody gave a departure, a cautious guess at it. Plans may reach further, to `closes_s`."""

    @property
    def deadline_s(self) -> float:
        return self.due_s or self.leaves_s or self.closes_s

    @property
    def left_kwh(self) -> float:
        return max(self.energy_kwh - self.done_kwh, 0.0)

    def open_by(self, at_s: float) -> None:
        """Let it begin at this instant, if it would open later."""
        self.opens_s = min(self.opens_s, at_s)
        self.own_times = True

    def set_need(self, left_kwh: float) -> None:
        self.energy_kwh = self.done_kwh + left_kwh
        self.own_energy = True
        self.until_full = False

    def start(self, at_s: float) -> None:
        self.start_s = at_s
        self.started = True


Entry = TypeVar("Entry", Job, Reading)


class _ByDevice(Generic[Entry]):
    """An index of a list that is only appended to or replaced. It spares a garage a search for each car."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self._count = 0
        self._found: dict[str | None, list[Entry]] = {}

    def find(self, entries: list[Entry], device: str | None) -> Sequence[Entry]:
        if entries is not self._entries or len(entries) != self._count:
            self._entries, self._count, self._found = entries, len(entries), {}
            for entry in entries:
                self._found.setdefault(entry.device, []).append(entry)
        return self._found.get(device, ())


class Records(Struct, dict=True):
    """Each device's jobs, schedule, levels and readings, by its name. It knows nothing of kinds of device.

    The kinds read and write these entries, and `Ledger` moves them all through time together.
    """

    at_s: Instant
    """Everything before this instant is past, and fixed."""
    jobs: list[Job] = []
    schedules: dict[str, PowerSchedule] = {}
    """Before `at_s`, what each device drew. From then on its plan, which live control never changes."""
    measured: dict[str, PowerSchedule] = {}
    """The stretches that a device's own meter covers. Their powers mean nothing."""
    metered: dict[str, PowerSchedule] = {}
    """What a battery or a heater drew in those. A car's meter rewrites its schedule, for its job's sake."""
    deviations: dict[str, Span] = {}
    """Each setpoint in force that differs from the plan. It is stored, so that a restart books it too."""
    levels: dict[str, list[tuple[Instant, Amount]]] = {}
    """For each battery and room, how its level has gone. The last point is the present."""
    readings: list[Reading] = []
    flexible_owed_kwh: Amount = 0.0
    """What the flexible load put off on earlier days, or used in advance if negative."""
    opted_out_until_s: Instant | None = None
    adjustments: list[Adjustment] = []
    notices: list[Notice] = []
    deadline_margin: tuple[Instant, Amount] | None = None
    """When the home last lost more time to trimming or an outage than it then allowed for, and how much."""
    last_hot_s: dict[str, Instant] = {}
    """For each tank, when it was last hot enough to kill legionella."""
    stays: list[PastStay] = []
    """Of the cars that are charged until they are full."""

    @cached_property
    def _jobs(self) -> _ByDevice[Job]:
        return _ByDevice()

    @cached_property
    def _readings(self) -> _ByDevice[Reading]:
        return _ByDevice()

    def copy(self) -> Self:
        """Schedules and levels are replaced and never changed in place, so a copy can share them."""
        twin = copy.copy(self)
        twin.jobs = [copy.copy(job) for job in self.jobs]
        twin.schedules = dict(self.schedules)
        twin.levels = dict(self.levels)
        twin.last_hot_s = dict(self.last_hot_s)
        return twin

    @property
    def deadline_margin_s(self) -> float:
        """How early a job should be done, going by the time that this home has lost before."""
        if self.deadline_margin is None:
            return 0.0
        at_s, lost_s = self.deadline_margin
        return lost_s * math.exp2(-max(self.at_s - at_s, 0.0) / _MARGIN_HALF_LIFE_S)

    def note_delay(self, lost_s: float) -> None:
        if lost_s > self.deadline_margin_s:
            self.deadline_margin = self.at_s, min(lost_s, _MOST_MARGIN_S)

    def schedule(self, name: str) -> PowerSchedule:
        return self.schedules.get(name, [])

    def commanded_kw(self, name: str) -> float:
        span = self.deviations.get(name)
        if span and span.start_s <= self.at_s < span.end_s:
            return span.power_kw
        return power_kw(self.schedule(name), self.at_s)

    def notify(self, words: str, for_s: float = NOTICE_S) -> None:
        standing = [each for each in self.notices if each.words != words and each.until_s > self.at_s]
        self.notices = [*standing[1 - _MOST_NOTICES :], Notice(words, self.at_s + for_s)]

    def adjustment(self, name: str, aspect: Aspect) -> Adjustment | None:
        return next((each for each in self.adjustments if (each.device, each.aspect) == (name, aspect)), None)

    def adjust(self, new: Adjustment) -> None:
        old = self.adjustment(new.device, new.aspect)
        self.adjustments = [*(each for each in self.adjustments if each is not old), new]

    def set_level(self, name: str, level: float) -> None:
        points = self.levels.get(name, [])
        if len(points) > 1 and self.at_s - points[-2][0] < _POINT_GAP_S:
            points = points[:-1]
        self.levels[name] = [*points[-_MOST_POINTS:], (self.at_s, level)]

    def extend_levels(self, name: str, present: float, points: list[tuple[float, float]]) -> None:
        """Add how a level goes on from its `present` value."""
        past = self.levels.get(name) or [(self.at_s, present)]
        if len(past) > 1 and past[-1][0] - past[-2][0] < _POINT_GAP_S:
            past = past[:-1]
        self.levels[name] = [*past[-_MOST_POINTS:], *points]

    def reading(self, device: str | None, name: str) -> Reading | None:
        for each in self._readings.find(self.readings, device):
            if each.name == name:
                return each
        return None

    def fresh(self, device: str | None, name: str) -> bool | float | None:
        reading = self.reading(device, name)
        return None if reading is None or reading.is_stale(self.at_s) else reading.value

    def jobs_of(self, name: str) -> Sequence[Job]:
        return self._jobs.find(self.jobs, name)

    def pending(self, name: str) -> Iterator[Job]:
        """A device's jobs that are open or still to come, soonest first. A started run is not one."""
        for job in self.jobs_of(name):
            if not (job.dropped or job.started or job.merged) and job.closes_s > max(
                self.at_s, job.opens_s - 1e-3
            ):
                yield job

    def skipped(self, name: str) -> list[Job]:
        """Those whose deadline is still to come, soonest first."""
        return [job for job in self.jobs_of(name) if job.skipped and job.closes_s > self.at_s]

    def note_measured(self, name: str, first_s: float) -> None:
        """From then until now."""
        stretch = Span(first_s, self.at_s, 1.0)
        self.measured[name] = splice(self.measured.get(name, []), first_s, self.at_s, [stretch])

    def unmeasured(self, name: str) -> PowerSchedule:
        """The part of a device's schedule that no meter stands behind."""
        spans = self.schedule(name)
        for stretch in self.measured.get(name, ()):
            spans = splice(spans, stretch.start_s, stretch.end_s, [])
        return spans

    def drawn_kwh(self, name: str, edges: Vector) -> Vector:
        """By slot: what was measured where there is any, and elsewhere its schedule."""
        if name not in self.metered:
            return per_slot_kwh(self.schedule(name), edges)
        return per_slot_kwh(self.unmeasured(name), edges) + per_slot_kwh(self.metered[name], edges)

    def is_away(self, job: Job) -> bool:
        """The car should be here by now, and its sensor says that it is not."""
        return job.opens_s <= self.at_s and self.fresh(job.device, "plugged_in") is False

    def add_job(self, name: str, closes_s: float, energy_kwh: float) -> Job:
        """A one-off job, which opens now."""
        extra = [job for job in self.jobs if job.day is None]
        if len(extra) >= _MOST_JOBS:
            self.jobs.remove(min(extra, key=lambda job: (not job.dropped, job.closes_s)))
        job = Job(name, None, self.at_s, closes_s, energy_kwh, own_times=True, own_energy=True)
        self.jobs = sorted([*self.jobs, job], key=lambda job: job.closes_s)
        return job

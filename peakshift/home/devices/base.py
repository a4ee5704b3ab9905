"""What the home's day asks of every device."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import ClassVar, Generic, TypeVar

from peakshift.clock.local import Window
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.records.entries import Adjustment, Job, Records
from peakshift.home.records.readings import Reading
from peakshift.home.records.schedule import PowerSchedule, splice, within
from peakshift.home.records.setpoint import Setpoint
from peakshift.home.records.view import DeviceDetails
from peakshift.home.records.words import time_from
from peakshift.model.devices import Device, Switch, read_device
from peakshift.model.plans import DevicePlan
from peakshift.site.calendar import Calendar
from peakshift.vectors import Vector

OFF_KW = 1e-3
SAVE_S = 900.0
"""The longest that a drawing device goes without its progress being saved."""
RESTART_S = 90.0
"""Devices keep their last setting through a restart that is this quick."""
_BLINK_S = 1.0

Model = TypeVar("Model", bound=Device)


@dataclass(frozen=True)
class DeviceOffer:
    """One device's share of what a home brings to a negotiation."""

    to_plan: list[tuple[Device, Job | None]]
    """A model for each job that is left, or one for a store."""
    past_until_s: float
    """What its schedule draws before this instant is in none of those models."""


@dataclass(frozen=True)
class Shortfall:
    """One thing that a plan leaves unmet."""

    amount: float
    """In the unit of its words."""
    words: str
    aspect: str = ""
    """Tells apart the things that one store can lack."""
    unsure_words: str = ""
    """For a plan that had only part of the street's room, if the device may get more than was planned."""


@dataclass(frozen=True, eq=False)
class Situation:
    """The present and the plan around one device, for its part of the owner's view."""

    at_s: float
    zone: tzinfo
    setpoint: Setpoint
    usual_slot: int
    """The present slot of the device's own profiles, or the nearest."""
    edges: Vector
    price: list[float]
    other_kwh: list[float]
    solar_kwh: list[float]
    """Empty for a home with no panels."""


class DailyDevice(ABC, Generic[Model]):
    """A device's model, with the rules that carry it through time.

    It holds no state and is made afresh wherever it is needed. Whatever must be remembered goes in the
    ledger, and a device changes only the entries under its own name.
    """

    model: ClassVar[type[Device]]
    readings: ClassVar[tuple[str, ...]]
    """The names of the readings that it takes."""
    wishes: ClassVar[tuple[str, ...]] = ()
    """The wishes that may name it."""
    level_name: ClassVar[str | None] = None
    """The reading in whose unit its level is shown, if it has a level."""
    has_runs: ClassVar[bool] = True
    """Whether its owner thinks of it as on or off."""
    off_kw: ClassVar[float] = OFF_KW
    """Up to this power it counts as off."""
    save_interval_s: ClassVar[float] = SAVE_S
    verbs: tuple[str, str] = ("Running", "Runs")

    def __init__(self, device: Model) -> None:
        self.device = device
        self.name = device.name

    @property
    def catch_up_kw(self) -> float | None:
        """The power at which it makes up for being held back. None if it need not, or cannot be."""
        return None

    @classmethod
    def read_dated(cls, fields: Fields, grid: TimeGrid) -> Device:
        """Its table in an agent's file with a fixed horizon."""
        return read_device(fields, grid)

    @classmethod
    def read_recurring(cls, fields: Fields, day: TimeGrid) -> tuple[Device, Window | None]:
        """Its table in an agent's file that holds for every day, and the local times of its regular job."""
        return read_device(fields, day), None

    def laid_on(self, grid: TimeGrid, zone: tzinfo) -> Model:
        """The model with its profiles for one day repeated over a horizon."""
        return self.device

    def in_weather(self, outdoor_c: Vector) -> Model:
        """The model under a forecast of the temperature by slot, which is NaN where it says nothing."""
        return self.device

    def as_sensed(self, ledger: Records, grid: TimeGrid) -> Model:
        """The model, corrected by what its sensors have shown and its owner has wished."""
        return self.device

    def check_reading(self, fields: Fields, name: str, value: bool | float | None) -> None:
        """Raise `InputError` for a reading that cannot be about this device."""

    @abstractmethod
    def sense(self, reading: Reading, before: Reading, ledger: Records, calendar: Calendar) -> float:
        """Take in a good reading. Returns the signed drift from the plan, of which 1 is worth a new one."""

    @abstractmethod
    def advance(self, ledger: Records, grid: TimeGrid, to_s: float, commit_s: float) -> None:
        """Book its schedule from the ledger's present until `to_s`, and starts up to `commit_s` later."""

    def resume(self, ledger: Records, to_s: float) -> None:
        """Take off its schedule what it cannot be trusted to have done while the agent was away."""
        if to_s - ledger.at_s > self.save_interval_s + RESTART_S:
            self._switch_off(ledger, ledger.at_s, to_s)

    @abstractmethod
    def offer(self, ledger: Records, grid: TimeGrid, rolling: bool) -> DeviceOffer:
        """What is left to plan from the ledger's present on."""

    @abstractmethod
    def follow(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid, cut_s: float
    ) -> None:
        """Put in force the plan for this model, which was offered for `job` from `cut_s` on."""

    @abstractmethod
    def shortfall(
        self, plan: DevicePlan, job: Job | None, ledger: Records, grid: TimeGrid
    ) -> Shortfall | None:
        """What the plan for this model leaves unmet."""

    def certain_shortfalls(self, ledger: Records, zone: tzinfo) -> list[Shortfall]:
        """What no plan can meet, in kWh. The owner need not wait for a negotiation to hear of it."""
        return []

    def overridden(self, ledger: Records, now: Situation) -> dict[str, str]:
        """By the file's key, what is used in place of that setting at present."""
        return {}

    def warnings(self, ledger: Records, zone: tzinfo) -> list[str]:
        """What is wrong with it at present."""
        return []

    def details(self, ledger: Records, now: Situation) -> DeviceDetails:
        """The part of its view that only its kind has."""
        return DeviceDetails()

    def levels_by_slot(self, ledger: Records, grid: TimeGrid, edges: Vector) -> list[float] | None:
        """Its level, past or planned, at each edge but the first. `grid` is the one that its model is on."""
        return None

    def _switch_off(self, ledger: Records, first_s: float, last_s: float) -> None:
        if first_s < last_s:
            ledger.schedules[self.name] = splice(ledger.schedule(self.name), first_s, last_s, [])


def until_words(adjustment: Adjustment, now: Situation) -> str:
    """To end a sentence on what a wish does."""
    if adjustment.until_s is None:
        return "until you go back to the usual"
    return f"until {time_from(now.at_s, adjustment.until_s, now.zone)}"


def switch_of(schedule: PowerSchedule, at_s: float, zone: tzinfo | None) -> Switch | None:
    """Whether a device is running just before an instant, and since when. None if it has not run."""
    spans = [span for span in within(schedule, -math.inf, at_s) if span.power_kw > OFF_KW]
    if not spans:
        return None
    if spans[-1].end_s < at_s - _BLINK_S:
        return Switch(False, datetime.fromtimestamp(spans[-1].end_s, zone))
    since_s = at_s
    for span in reversed(spans):
        if span.end_s < since_s - _BLINK_S:
            break
        since_s = span.start_s
    return Switch(True, datetime.fromtimestamp(since_s, zone))


def grid_time(at_s: float, grid: TimeGrid) -> datetime:
    return datetime.fromtimestamp(at_s, grid.start.tzinfo)

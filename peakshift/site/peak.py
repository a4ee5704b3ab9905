"""The grid operator's charge on the month's peak. Plans, the live limit, pages and bills all come here.

    an interval's value   its mean load, times the weight of the period that it lies in
    a day's peak          its highest value
    the month's peak      the mean of the `days` highest days' peaks
    the charge            a price per kW above a level that is paid for anyway, or the step that is reached

A *record* is the days' peaks so far. Loads are in kW after weighting, unless a name says otherwise.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, tzinfo
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from peakshift.clock.local import WINDOW_FIELDS, Window, local_date, read_period_window
from peakshift.fields import Fields
from peakshift.site.wiring import MAIN, Wiring, read_circuit_name
from peakshift.vectors import Vector

PEAK_FIELDS = (
    "peak_price", "peak_paid_kw", "peak_steps", "peak_days", "peak_minutes", "peak_periods", "peak_circuit",
)  # fmt: skip

_MOST_DAYS = 28
_REMEMBERED_MONTHS = 3
_EXPECTED_SHARE = 0.9
"""Plans use up a level that they take for granted, so only a share below one lets it fall again."""
_UNDER_EDGE = 0.99
"""The operator's meter decides the step, and may read a little higher than the street's own."""


class DayPeak(NamedTuple):
    day: Annotated[int, Meta(ge=1, le=1_000_000)]
    """The local date's ordinal."""
    start_s: Annotated[float, Meta(ge=-3e9, le=8e9)]
    """Of the interval. Zero if neither it nor the day is known, but only the month."""
    kw: Annotated[float, Meta(ge=-1e7, le=1e8)]

    @property
    def month(self) -> int:
        return month_of_day(self.day)


PeakRecord = tuple[DayPeak, ...]
"""Oldest first, with at most one entry for a day."""


def month_of_day(day: int) -> int:
    found = date.fromordinal(day)
    return found.year * 12 + found.month


def month_of(at_s: float, zone: tzinfo) -> int:
    return month_of_day(local_date(at_s, zone).toordinal())


@dataclass(frozen=True)
class PeakStep:
    from_kw: float
    charge: float


@dataclass(frozen=True)
class PeakPeriod:
    window: Window
    weight: float


@dataclass(frozen=True)
class PeakRule:
    """How the operator measures and charges. It is false if nothing is charged, and still measures then."""

    price: float = 0.0
    paid_kw: float = 0.0
    steps: tuple[PeakStep, ...] = ()
    days: int = 1
    minutes: int | None = None
    """None for the slot."""
    periods: tuple[PeakPeriod, ...] = ()
    circuit: str = MAIN

    def __bool__(self) -> bool:
        return bool(self.price or self.steps)

    def interval_at(self, at_s: float, zone: tzinfo, slot_minutes: float) -> tuple[float, float]:
        """The start and end of the interval that an instant lies in, counted from the local hour."""
        length_s = 60 * (self.minutes or slot_minutes)
        offset = datetime.fromtimestamp(at_s, zone).utcoffset()
        first_s = at_s - (at_s + (offset.total_seconds() if offset else 0)) % length_s
        return round(first_s, 3), round(first_s + length_s, 3)

    def weights(self, edges_s: Vector, zone: tzinfo) -> Vector:
        """Of the intervals between these instants. A later period replaces an earlier one."""
        weight = np.full(len(edges_s) - 1, 0.0 if self.periods else 1.0)
        for period in self.periods:
            share = period.window.cover_between(edges_s, zone)
            weight = share * period.weight + (1 - share) * weight
        return weight

    def highest(self, peaks: Iterable[DayPeak]) -> list[DayPeak]:
        """Of one month's days, those that make up its peak, highest first."""
        return sorted(peaks, key=lambda each: (-each.kw, each.day))[: self.days]

    def mean_kw(self, counted: list[DayPeak]) -> float:
        """While there are fewer days than count, of those. Rounded, so that a step's edge is reached."""
        return round(sum(each.kw for each in counted) / len(counted), 9) if counted else 0.0

    def counted(self, record: Iterable[DayPeak], month: int) -> list[DayPeak]:
        return self.highest(each for each in record if each.month == month)

    def peak_kw(self, record: Iterable[DayPeak], month: int) -> float:
        return self.mean_kw(self.counted(record, month))

    def charge(self, peak_kw: float) -> float:
        step = self.step_at(peak_kw)
        return step.charge if step else self.price * max(peak_kw - self.paid_kw, 0.0)

    def step_at(self, peak_kw: float) -> PeakStep | None:
        return next((step for step in reversed(self.steps) if step.from_kw <= max(peak_kw, 0.0)), None)

    def next_step(self, peak_kw: float) -> PeakStep | None:
        """The lowest that costs more."""
        charge = self.charge(peak_kw)
        return next((step for step in self.steps if step.from_kw > peak_kw and step.charge > charge), None)

    def record_of(self, peaks: Iterable[DayPeak], month: int) -> PeakRecord:
        """Each day's highest, up to that month. Before the one before it, only the days that counted."""
        days = {each.day: each for each in sorted(peaks, key=lambda each: (each.kw, -each.start_s))}.values()
        kept = [each for each in days if 0 <= month - each.month <= 1]
        for older in range(month - _REMEMBERED_MONTHS, month - 1):
            kept += self.counted(days, older)
        return tuple(sorted(kept))

    def expected_kw(self, record: PeakRecord, month: int) -> float:
        """What this month will reach anyway, to judge by those before it.

        Within a step plans use all the room, which shows no need. So each month first tries the step below.
        """
        months = {each.month for each in record if 0 < month - each.month <= _REMEMBERED_MONTHS}
        lowest_kw = min((self.peak_kw(record, each) for each in months), default=0.0)
        step = self.step_at(lowest_kw)
        return _EXPECTED_SHARE * (step.from_kw if step else lowest_kw)

    def free_kw(self, record: PeakRecord, day: int) -> float:
        """What an interval of that day may reach at no further charge, even if every day to come does so."""
        month = month_of_day(day)
        peaks_kw = [max(each.kw, 0.0) for each in self.counted(record, month)]
        aim_kw = max(sum(peaks_kw) / self.days, self.paid_kw, self.expected_kw(record, month))
        if self.steps:
            dearer = self.next_step(aim_kw)
            if dearer is None:
                return math.inf
            aim_kw = max(aim_kw, _UNDER_EDGE * dearer.from_kw)
        # The days above the level keep their peaks, and the others of those that count rise to it.
        level_kw = min(
            (self.days * aim_kw - sum(peaks_kw[:above])) / (self.days - above)
            for above in range(min(len(peaks_kw) + 1, self.days))
        )
        return max([level_kw, *(each.kw for each in record if each.day == day)])

    def for_part(self, share: float) -> "PeakRule":
        """As it falls on a share of a month."""
        steps = tuple(PeakStep(step.from_kw, share * step.charge) for step in self.steps)
        return replace(self, price=share * self.price, steps=steps)

    def table(self, zone: tzinfo) -> dict[str, object]:
        """As a file gives it. Its periods name their zone, which the file may not share."""
        given: dict[str, object] = {
            "peak_steps": [vars(step) for step in self.steps],
            "peak_days": self.days > 1 and self.days,
            "peak_minutes": self.minutes,
            "peak_periods": [each.window.table(zone) | {"weight": each.weight} for each in self.periods],
            "peak_circuit": self.circuit != MAIN and self.circuit,
        }
        table = {key: value for key, value in given.items() if value} | {"peak_paid_kw": self.paid_kw}
        return table if self.steps else {"peak_price": self.price} | table

    def words(self, currency: str = "") -> str:
        """The rule as sentences."""
        money = f" {currency}" if currency else ""
        names = {None: "slot", 15: "quarter-hour", 30: "half-hour", 60: "hour"}
        interval = names.get(self.minutes, f"{self.minutes} minutes")
        measure = f"highest {interval}"
        if self.days > 1:
            measure = f"mean of {self.days} days, each by its {measure}"
        text = f"The month's peak is the {measure}"
        text += "" if self.circuit == MAIN else f" at the circuit {self.circuit}"
        text += ", weighted by the peak periods." if self.periods else "."
        if self.steps:
            steps = ", ".join(f"{step.charge:g}{money} from {step.from_kw:g} kW" for step in self.steps)
            return f"{text} It costs {steps}."
        above = f" above {self.paid_kw:g} kW" if self.paid_kw else ""
        return f"{text} It costs {self.price:g}{money} per kW{above}."


def read_peak_rule(fields: Fields, wiring: Wiring, slot_minutes: float) -> PeakRule:
    """From a `supply` table. Raises `InputError`."""
    if "peak_steps" in fields and "peak_price" in fields:
        raise fields.error(
            "peak_steps", "is given beside peak_price", "remove the one that the grid operator does not use"
        )
    minutes = fields.integer("peak_minutes", least=1) if "peak_minutes" in fields else None
    if minutes and 60 % minutes:
        raise fields.error(
            "peak_minutes", f"is {minutes}", "give an interval that fills an hour, such as 15, 30 or 60"
        )
    if minutes and minutes % slot_minutes and slot_minutes % minutes:
        raise fields.error(
            "peak_minutes",
            f"is {minutes}, which does not fit slots of {slot_minutes:g} minutes",
            f"set slot_minutes to {minutes}, or to a whole part or a multiple of that",
        )
    rule = PeakRule(
        price=fields.number("peak_price", 0, least=0, most=1e9),
        paid_kw=fields.number("peak_paid_kw", 0, least=0),
        steps=_read_steps(fields),
        days=fields.integer("peak_days", 1, least=1, most=_MOST_DAYS),
        minutes=minutes,
        periods=tuple(_read_period(period) for period in fields.tables("peak_periods")),
        circuit=read_circuit_name(fields, "peak_circuit", wiring.names, MAIN),
    )
    if not (rule or "peak_price" in fields):
        for key in ("peak_days", "peak_minutes", "peak_periods", "peak_circuit"):
            if key in fields:
                raise fields.error(key, "is given, but nothing is charged", "add peak_price or peak_steps")
    return rule


def _read_steps(fields: Fields) -> tuple[PeakStep, ...]:
    steps: list[PeakStep] = []
    for table in fields.tables("peak_steps"):
        table.allow("from_kw", "charge")
        step = PeakStep(table.number("from_kw", least=0, most=1e7), table.number("charge", least=0, most=1e9))
        if steps and step.from_kw <= steps[-1].from_kw:
            raise table.error(
                "from_kw",
                f"is {step.from_kw:g}, after a step from {steps[-1].from_kw:g} kW",
                "list the steps in rising order, each once",
            )
        if steps and step.charge < steps[-1].charge:
            raise table.error(
                "charge",
                f"is {step.charge:g}, less than the {steps[-1].charge:g} of the step below",
                "give each step's whole charge for a month, in rising order",
            )
        steps.append(step)
    if "peak_steps" in fields and not steps:
        raise fields.error("peak_steps", "is empty", "add steps such as {from_kw = 0, charge = 120}")
    return (PeakStep(0.0, 0.0), *steps) if steps and steps[0].from_kw else tuple(steps)


def _read_period(fields: Fields) -> PeakPeriod:
    fields.allow(*WINDOW_FIELDS, "weight")
    weight = fields.number("weight", 1, least=0)
    if weight > 10:
        raise fields.error("weight", f"is {weight:g}", "write it as a factor, such as 0.5 for half")
    return PeakPeriod(read_period_window(fields), weight)

"""The forms in which a limit can be put to a charger, and the order in which they are tried.

A form is one choice on each of a few axes. Those that depart least from the best come first. A charger that
refuses one is offered the next, and a choice that it accepts and then does not follow goes to the back.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain, product
from typing import NamedTuple, Self

from peakshift_agent.chargers.orders import LEAST_A, Payload, is_accepted

RETRY_S = 60.0
"""After every form was refused. It doubles with each such round."""

_LONGEST_RETRY_S = 960.0
_RECHECK_S = 5.0
"""A charger that is still starting a session may refuse anything, so the better forms get a second try."""
_MOST_DEPARTURES = 3


@dataclass(frozen=True)
class Abilities:
    """What a charger's configuration says of it. The defaults are for one that says nothing."""

    units: tuple[str, ...] = ("A", "W")
    top_level: int = 2
    periods: int = 24
    profiles: int = 3

    @classmethod
    def read(cls, configuration: dict[str, str]) -> Self:
        def number(key: str, default: int, least: int) -> int:
            text = configuration.get(key, "")
            return int(text) if text.isdecimal() and len(text) < 7 and int(text) >= least else default

        words = configuration.get("ChargingScheduleAllowedChargingRateUnit", "").lower().split(",")
        named = {word.strip() for word in words}
        units = [unit for unit, word in (("A", "current"), ("W", "power")) if {word, unit.lower()} & named]
        return cls(
            units=tuple(units) or cls.units,
            top_level=number("ChargeProfileMaxStackLevel", cls.top_level, 0),
            periods=number("ChargingScheduleMaxPeriods", cls.periods, 1),
            profiles=number("MaxChargingProfilesInstalled", cls.profiles, 1),
        )


class Purpose(Enum):
    SESSION = auto()
    """A `TxProfile`, which ends with the session."""
    STACKED = auto()
    """A second `TxDefaultProfile`, above the fallback."""
    MERGED = auto()
    """The fallback itself, with any working limit as its first period."""


class TimeBase(Enum):
    """What a schedule's periods count from."""

    EARLY_CLOCK = auto()
    """`Absolute`, by the earlier of our time and the charger's stamps. If that is wrong, it ends too soon."""
    LATE_CLOCK = auto()
    SESSION = auto()
    """`Relative`, which OCPP 1.6 (section 7.9) leaves to the charger. Most count from the session's start."""
    RECEIPT = auto()
    """`Relative`, for a charger that counts from the message."""

    @property
    def is_relative(self) -> bool:
        return self in (TimeBase.SESSION, TimeBase.RECEIPT)


class Shape(Enum):
    """How a working profile says that it ends, since chargers differ in which way they heed or allow."""

    FULL = auto()
    """A later period at the fallback, a `duration` and `validTo`."""
    PERIODS = auto()
    SINGLE = auto()
    """One period, a `duration` and `validTo`."""
    MINIMAL = auto()
    """One period and a `duration`, on the lowest stack level."""

    @property
    def has_periods(self) -> bool:
        return self in (Shape.FULL, Shape.PERIODS)


class Form(NamedTuple):
    purpose: Purpose
    timing: TimeBase
    unit: str
    shape: Shape
    pause_a: int
    """What stands for no current: 0, a current too low to offer, or the least that can be."""


_PAUSES_A = (0, 1, LEAST_A)


def working_forms(abilities: Abilities, *, clock_is_right: bool, knows_age: bool = False) -> list[Form]:
    """`knows_age` says that the session's start was heard, so that no clock is needed."""
    timings = [TimeBase.EARLY_CLOCK, *([] if clock_is_right else [TimeBase.LATE_CLOCK]), TimeBase.RECEIPT]
    timings.insert(0 if knows_age and not clock_is_right else -1, TimeBase.SESSION)
    shapes = [shape for shape in Shape if abilities.periods > 1 or not shape.has_periods]
    purposes = list(Purpose) if abilities.profiles > 1 else [Purpose.MERGED]

    def can_end(form: Form) -> bool:
        """A default outlives the session, so only a date keeps a relative one from the next."""
        if form.purpose is Purpose.MERGED:
            return form.shape is Shape.FULL and not form.timing.is_relative
        if form.purpose is Purpose.STACKED:
            is_dated = form.shape in (Shape.FULL, Shape.SINGLE)
            return is_dated and abilities.top_level > 0 and form.timing is not TimeBase.RECEIPT
        return True

    return [form for form in _by_departures(purposes, timings, abilities.units, shapes) if can_end(form)]


def fallback_forms(abilities: Abilities) -> list[Form]:
    """A relative one holds whatever the charger's clock says."""
    timings = (TimeBase.SESSION, TimeBase.EARLY_CLOCK)
    return _by_departures([Purpose.MERGED], timings, abilities.units, [Shape.MINIMAL])


def _by_departures(
    purposes: Iterable[Purpose], timings: Iterable[TimeBase], units: Iterable[str], shapes: Iterable[Shape]
) -> list[Form]:
    ranked = []
    for (a, purpose), (b, timing), (c, unit), (d, shape), (e, pause_a) in product(
        enumerate(purposes), enumerate(timings), enumerate(units), enumerate(shapes), enumerate(_PAUSES_A)
    ):
        if a + b + c + d <= _MOST_DEPARTURES:
            ranked.append(((a + b + c + d + e, e, d, c, b), Form(purpose, timing, unit, shape, pause_a)))
    return [form for _, form in sorted(ranked, key=lambda pair: pair[0])]


class FormSearch:
    """Finds a form that the charger accepts for one of its profiles, and stays with it."""

    def __init__(self, forms: list[Form], distrust: Counter[object]) -> None:
        """`distrust` counts how often each choice was accepted and then not followed."""
        self._forms = sorted(forms, key=lambda form: sum(distrust[choice] for choice in form))
        self._refused: set[Form] = set()
        self._silences = 0
        self._resume_s = -math.inf
        self._recheck_s = math.inf
        self._retry_s = RETRY_S
        self.accepted: Form | None = None
        self.is_exhausted = False

    def next_try(self, now_s: float, *, has_pause: bool) -> Form | None:
        """With no pause to write, forms that differ only in that are the same."""
        if now_s < self._resume_s:
            return None
        others = (form for form in self._forms if has_pause or form.pause_a == 0)
        rechecks = now_s >= self._recheck_s
        for form in chain(filter(None, [None if rechecks else self.accepted]), others):
            if form not in self._refused:
                return form
        self._refused.clear()
        self.accepted, self.is_exhausted = None, True
        self._resume_s = now_s + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        return None

    def judge(self, form: Form, answer: Payload | None, asked_s: float) -> bool:
        """Whether it was accepted. A lost answer is no refusal, until it is lost again."""
        self._silences = self._silences + 1 if answer is None else 0
        if is_accepted(answer):
            is_first = self.accepted is None and bool(self._refused)
            if is_first or asked_s >= self._recheck_s:
                self._recheck_s = asked_s + _RECHECK_S if is_first else math.inf
            self._refused.clear()
            self.accepted, self.is_exhausted, self._retry_s = form, False, RETRY_S
            return True
        if self._silences != 1:
            self._refused.add(form)
        return False

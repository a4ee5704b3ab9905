"""Sensors that report late. None causes an event while what it measures stays the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Generic, Self, TypeVar

from peakshift_tools.replaying.conditions import Conditions
from peakshift_tools.simulation.virtual_street import VirtualStreet

_BURST_S = 0.2
"""Changes that come this close together make one reading of an ideal sensor."""

Measured = TypeVar("Measured")


@dataclass(frozen=True)
class Sampling:
    """When a sensor measures, and how late that arrives."""

    delay_s: float
    period_s: float | None = None
    """None measures at each change."""
    offset_s: float = 0.0

    @classmethod
    def under(cls, conditions: Conditions, sensor: str) -> Self:
        if not conditions.is_real:
            return cls(delay_s=10.0)
        return cls(3.0, 10.0, Random(f"sensor {conditions.seed} {sensor}").uniform(0, 10))

    def next_s(self, now_s: float) -> float:
        if self.period_s is None:
            return now_s + _BURST_S
        return (
            self.offset_s + (math.floor((now_s - self.offset_s) / self.period_s + 1e-4) + 1) * self.period_s
        )


class LateSensor(Generic[Measured]):
    def __init__(
        self,
        street: VirtualStreet,
        sampling: Sampling,
        measure: Callable[[], list[Measured]],
        deliver: Callable[[Measured], None],
    ) -> None:
        self._street = street
        self._sampling = sampling
        self._measure = measure
        self._deliver = deliver
        self._is_due = False
        self.sampled_s = -math.inf

    def changed(self) -> None:
        if not self._is_due:
            self._is_due = True
            self._street.at(self._sampling.next_s(self._street.now_s), self._sample)

    def _sample(self) -> None:
        self._is_due = False
        self.sampled_s = self._street.now_s
        if readings := self._measure():
            self._street.at(self.sampled_s + self._sampling.delay_s, partial(self._arrive, readings))

    def _arrive(self, readings: list[Measured]) -> None:
        for reading in readings:
            self._deliver(reading)

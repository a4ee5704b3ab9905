"""A recording's devices by kind, laid on the replayed slots, for the ways of running that need no agent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from peakshift.clock.local import overlap_s
from peakshift.model.devices import Appliance, Car, Device
from peakshift.vectors import Vector
from peakshift_tools.replaying.recording import RecordedJob, Recording

_Model = TypeVar("_Model", bound=Device)


@dataclass(frozen=True, eq=False)
class LaidStay:
    row: int
    """Its home's."""
    car: Car
    slots: slice
    most_kwh: Vector
    """In each of those slots."""
    energy_kwh: float


@dataclass(frozen=True, eq=False)
class LaidRun:
    row: int
    appliance: Appliance
    slots: slice
    options_kwh: Vector
    """A row for each start that is worth considering, the earliest first."""


def devices_of(
    recording: Recording, kind: type[_Model]
) -> Iterator[tuple[int, _Model, tuple[RecordedJob, ...]]]:
    for row, home in enumerate(recording.homes):
        for device in home.devices:
            if isinstance(device.model, kind):
                yield row, device.model, device.jobs


def stays_of(recording: Recording) -> list[LaidStay]:
    edges = recording.edges_s
    stays = []
    for row, car, jobs in devices_of(recording, Car):
        for job in jobs:
            slots = _slots_of(edges, job.opens_s, job.closes_s)
            seconds = overlap_s(edges[slots.start : slots.stop + 1], job.opens_s, job.closes_s)
            stays.append(LaidStay(row, car, slots, car.max_kw * seconds / 3600, job.energy_kwh))
    return stays


def runs_of(recording: Recording) -> list[LaidRun]:
    edges = recording.edges_s
    runs = []
    for row, appliance, jobs in devices_of(recording, Appliance):
        run_s = appliance.minutes * 60
        for job in jobs:
            first_s = max(job.opens_s, edges[0])
            last_s = max(job.closes_s - run_s, first_s)
            slots = _slots_of(edges, first_s, last_s + run_s)
            own_edges = edges[slots.start : slots.stop + 1]
            starts_s = [first_s, *own_edges[(own_edges > first_s) & (own_edges < last_s)], last_s]
            seconds = np.array([overlap_s(own_edges, start_s, start_s + run_s) for start_s in starts_s])
            runs.append(LaidRun(row, appliance, slots, appliance.power_kw * seconds / 3600))
    return runs


def _slots_of(edges: Vector, first_s: float, last_s: float) -> slice:
    first = max(int(edges.searchsorted(first_s, "right")) - 1, 0)
    return slice(first, min(int(edges.searchsorted(last_s)), len(edges) - 1))

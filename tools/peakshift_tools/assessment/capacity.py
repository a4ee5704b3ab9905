"""How many cars the connection can carry, under each way of running."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

from peakshift.site.peak import PeakRule
from peakshift.site.wiring import Placement
from peakshift.vectors import Vector
from peakshift_tools.assessment.street import AssessedStreet
from peakshift_tools.replaying import alternatives
from peakshift_tools.replaying.figures import MeterFigures, StreetUse, hours_over, score
from peakshift_tools.replaying.foresight import foresight
from peakshift_tools.replaying.jobs import stays_of
from peakshift_tools.replaying.recording import RecordedHome, Recording, as_recording

MOST_UNMET = 0.01
"""The share of their need that the cars may go without."""


@dataclass(frozen=True)
class CarCapacity:
    """Peakshift's number lies between two bounds, since only a replay can tell it."""

    unplanned: int
    load_balancer: int
    peakshift_least: int
    """The most cars with which the agents have coped."""
    peakshift_most: int
    """No more than a perfect plan carries, and fewer than any number with which the agents have failed."""
    searched: int


def added_overload_hours(recording: Recording, figures: MeterFigures) -> float:
    """The time over the limit, less that in which the homes alone drew as much there."""
    return hours_over(figures, recording, beside=StreetUse.of_homes(recording))


def serves_cars(recording: Recording, figures: MeterFigures) -> bool:
    return figures.unmet_kwh <= MOST_UNMET * sum(stay.energy_kwh for stay in stays_of(recording)) + 1e-6


def copes(recording: Recording, figures: MeterFigures) -> bool:
    return serves_cars(recording, figures) and not added_overload_hours(recording, figures)


def with_limit(recording: Recording, limit_kw: Vector) -> Recording:
    return replace(recording, supply=replace(recording.supply, limit_kw=limit_kw))


def search_capacity(
    street: AssessedStreet, agents_coped: bool, progress: Callable[[float], None]
) -> CarCapacity:
    """By bisection, with the ways that need no agents. Those were replayed with the street's own cars."""
    most = len(street.cars) + len(street.further_cars)
    full = as_recording(street.with_only_cars(most).recording())
    homes = len(street.homes)
    cars = [full.homes[index % homes].devices[index // homes] for index in range(most)]
    # Money does not matter here, so homes that hang in one place can count as one.
    loads_kwh: dict[Placement, Vector] = {}
    for home in full.homes:
        loads_kwh[home.placement] = home.net_kwh + loads_kwh.get(home.placement, 0.0)
    first, *others = (RecordedHome("", kwh, None, (), {}, placement) for placement, kwh in loads_kwh.items())
    full = replace(full, supply=replace(full.supply, peak=replace(full.supply.peak, rule=PeakRule())))

    def carried(run: Callable[[Recording], StreetUse]) -> int:
        def fails(count: int) -> bool:
            trial = replace(full, homes=(replace(first, devices=tuple(cars[:count])), *others))
            return not copes(trial, score(trial, run(trial)))

        return bisect_left(range(1, most), True, key=fails) if fails(most) else most

    found = []
    for run in (runs := (alternatives.unplanned, alternatives.load_balancer, foresight)):
        found.append(carried(run))
        progress(len(found) / len(runs))
    unplanned, balanced, perfect = found
    own = len(street.cars)
    if agents_coped:
        return CarCapacity(unplanned, balanced, own, max(perfect, own), most)
    return CarCapacity(unplanned, balanced, 0, min(perfect, max(own - 1, 0)), most)


def narrow_capacity(
    street: AssessedStreet, capacity: CarCapacity, run: Callable[[Recording, int], MeterFigures]
) -> CarCapacity:
    """Halve Peakshift's range until it is one number. `run` replays a street with so many cars."""
    while capacity.peakshift_least < capacity.peakshift_most:
        count = (capacity.peakshift_least + capacity.peakshift_most + 1) // 2
        trial = as_recording(street.with_only_cars(count).recording())
        if copes(trial, run(trial, count)):
            capacity = replace(capacity, peakshift_least=count)
        else:
            capacity = replace(capacity, peakshift_most=count - 1)
    return capacity

"""When a car that says nothing will leave, and how much it will take, from earlier stays.

Both are weighted empirical distributions, conditioned on the stay so far. A stay weighs more the nearer its
time of arrival is to this one's (a Gaussian kernel). A memoryless prior stands beside the stays, so a car
with no history, or one that has outlasted all of it, may leave at any time and is charged at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo

import numpy as np

from peakshift.clock.local import next_s
from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.model.devices import Car, PastStay
from peakshift.vectors import Vector

_KERNEL_S = 2 * HOUR_S
_LEAST_WEIGHT = 0.02
_OTHER_KIND_OF_DAY = 0.25
"""The weight of a weekend's stay on a working day, and the reverse."""
_BORROWED_STAYS = 3.0
"""The other cars' stays together count as this many, and so does a first guess from the file."""
_PRIOR_STAYS = 0.25
_PRIOR = -np.log1p(-(np.arange(20) + 0.5) / 20)
"""Evenly spaced quantiles of an exponential distribution with a mean of one."""
_PRIOR_STAY_S = 8 * HOUR_S
SURPRISE_KWH = 20.0
"""The prior's mean: a car that takes more than was guessed takes about this much more."""
_ERRAND_S = 5 * HOUR_S
"""A shorter stay tells how long a car stays. A longer one tells at what time of day it leaves."""
_DEPARTURE_SPREAD_S = 1200.0


@dataclass(frozen=True, eq=False)
class Samples:
    """A distribution as sorted values, with weights that add up to one."""

    values: Vector
    weights: Vector

    @classmethod
    def above(cls, least: float, values: Vector, weights: Vector, prior_mean: float) -> "Samples":
        """The distribution of a value that is known to exceed `least`."""
        kept = values > least
        values = np.append(values[kept], least + prior_mean * _PRIOR)
        weights = np.append(weights[kept], np.full(len(_PRIOR), _PRIOR_STAYS / len(_PRIOR)))
        order = values.argsort()
        return cls(values[order], weights[order] / weights.sum())

    def quantile(self, share: float) -> float:
        return float(self.values[self.weights.cumsum().searchsorted(share)])

    def chance_above(self, values: Vector) -> Vector:
        found: Vector = np.interp(values, self.values, 1 - self.weights.cumsum())
        return found


class StayForecast:
    """For the stay of `car` that began at `arrived_s`. `stays` are those of every car of its home."""

    def __init__(
        self, car: Car, stays: Sequence[PastStay], arrived_s: float, zone: tzinfo, driver: str = ""
    ) -> None:
        self._car = car
        self._arrived_s = arrived_s
        self._zone = zone
        self._stays = stays = [*car.earlier_stays, *stays]
        clock_s, is_weekend = _place_in_week(arrived_s, zone)
        places = np.array([_place_in_week(stay.arrive_s, zone) for stay in stays]).reshape(-1, 2)
        self._later_s = (places[:, 0] - clock_s + DAY_S / 2) % DAY_S - DAY_S / 2
        """How much later in its day each stay began than this one."""
        weights = _LEAST_WEIGHT + np.exp(-((self._later_s / _KERNEL_S) ** 2) / 2)
        weights *= np.where(places[:, 1] == is_weekend, 1.0, _OTHER_KIND_OF_DAY)
        borrowed = np.array([not stay.is_of(car.name, driver) for stay in stays], dtype=bool)
        weights[borrowed] *= _BORROWED_STAYS / max(float(weights[borrowed].sum()), _BORROWED_STAYS)
        self._weights = weights

    def departure(self, now_s: float) -> Samples:
        lengths_s = np.array([stay.depart_s - stay.arrive_s for stay in self._stays])
        values = self._arrived_s + lengths_s + self._later_s * (lengths_s > _ERRAND_S)
        weights = self._weights
        if self._car.usual_depart is not None:
            values = np.append(values, next_s(self._car.usual_depart, self._arrived_s, self._zone))
            weights = np.append(weights, _BORROWED_STAYS)
        return Samples.above(now_s, values, weights, _PRIOR_STAY_S)

    def need(self, had_kwh: float) -> Samples:
        """The energy of the whole stay."""
        values = np.array([stay.energy_kwh for stay in self._stays])
        weights = self._weights
        if self._car.energy_kwh:
            values = np.append(values, self._car.energy_kwh)
            weights = np.append(weights, _BORROWED_STAYS)
        return Samples.above(had_kwh, values, weights, SURPRISE_KWH)

    def gone(self, now_s: float, at_s: Vector) -> Vector:
        """The chance that it has left by each instant. No departure repeats to the minute."""
        departure = self.departure(now_s)
        passed = np.tanh((at_s[:, None] - departure.values) / (2 * _DEPARTURE_SPREAD_S))
        found: Vector = (1 + passed) @ departure.weights / 2
        return found


def _place_in_week(at_s: float, zone: tzinfo) -> tuple[float, bool]:
    """The local time of day, and whether the next morning is a weekend's."""
    moment = datetime.fromtimestamp(at_s, zone)
    return moment.hour * HOUR_S + moment.minute * 60, (moment.weekday() + (moment.hour >= 12)) % 7 >= 5

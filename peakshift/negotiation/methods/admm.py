"""Relaxed ADMM on the estimate of the average load. Only ratios enter it, so it ignores units and scale."""

import math
from collections.abc import Mapping
from random import Random

import numpy as np

from peakshift.negotiation.methods.base import Draft
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

RELAXATION = 0.85
"""α."""
NOISE = 0.25
"""The spread of a new link's private starting values, as a share of the average load."""
LOW_LOAD = 0.2
"""A slot below this share of the mean load is treated as no flatter in price than one at it."""


def neighbour_rho(size: int, mean_degree: float, depth: int) -> float:
    """ρ for a graph. A ring or a tree needs a larger one, to carry corrections over its many hops."""
    return max(1.2, 0.9 * math.sqrt(depth)) * math.sqrt(size) / max(mean_degree, 1)


def total_rho(size: int, rounds: int, *, warm: bool) -> float:
    """ρ with a coordinator: small steps while the plans are far off, then ever bolder ones."""
    most = 1.5 * math.sqrt(size)
    return most if warm else min(3 * 1.1 ** min(rounds, 200), most)


class _Step:
    """A home's best plan when the total follows that plan as `L = N·(s + q)/D`."""

    def __init__(self, terms: Terms, draft: Draft) -> None:
        self._size = float(terms.rules.size)
        self._tariff = terms.tariff
        self._draft = draft
        self._bend = terms.tariff.b - 1 if terms.tariff.b.max() > 1 else None
        # On vectors this short, numpy's dot and argmin take a third of the time of its sum and min.
        self._low_weights = np.full(terms.grid.slots, LOW_LOAD / terms.grid.slots)

    def take(self, average_kwh: Vector, pull_kwh: Vector, divisor: float) -> Vector:
        """From `x`, `s` and `D`: step, and return the new `x`."""
        load = self._size * average_kwh
        price, slope = self._tariff.price_and_slope(load)
        stiffness = self._stiffness(load, slope)
        reach = self._size / divisor
        self._draft.step(price + stiffness * (reach * pull_kwh - load), slope + reach * stiffness)
        return (pull_kwh + self._draft.draft_kwh) / divisor

    def _stiffness(self, load_kwh: Vector, slope: Vector) -> Vector:
        """How fast the marginal bill rises with the load: `p' + p''·q`.

        It only multiplies the change in load, so it shapes the path and never the answer.
        """
        if self._bend is None:
            return slope
        low_kwh = max(np.abs(load_kwh).dot(self._low_weights), 1e-9)
        # An empty slot looks free, and every home would pour into it.
        if load_kwh[load_kwh.argmin()] < low_kwh:
            load_kwh = np.maximum(load_kwh, low_kwh)
            slope = self._tariff.price_and_slope(load_kwh)[1]
        own_share = np.minimum(np.maximum(self._draft.draft_kwh / load_kwh, 0.0), 1.0)
        return slope * (1.0 + self._bend * own_share)


class TotalAdmm:
    """One link, to the coordinator.

    The update is linear in the plans, so each home works out the mean message `m̄` from the totals alone.
    """

    def __init__(self, terms: Terms, draft: Draft) -> None:
        self._size = terms.rules.size
        self._draft = draft
        self._step = _Step(terms, draft)
        self._rho = 0.0
        self._average = self._link = self._mean_link = draft.draft_kwh

    def step(self, load_kwh: Vector, coupling: float) -> None:
        mean_plan = load_kwh / self._size
        if not self._rho:  # the state that these plans would have at a fixed point
            self._average = self._mean_link = mean_plan
            self._link = mean_plan + (mean_plan - self._draft.draft_kwh) / coupling
        else:
            mean_message = 2 * (self._rho * self._mean_link + mean_plan) / (1 + self._rho) - self._mean_link
            incoming = 2 * mean_message - (2 * self._average - self._link)
            self._link = self._relax(self._link, incoming, mean_message, coupling)
            self._mean_link = self._relax(self._mean_link, mean_message, mean_message, coupling)
        self._rho = coupling
        self._average = self._step.take(self._average, coupling * self._link, 1 + coupling)

    def _relax(self, link: Vector, incoming: Vector, centre: Vector, rho: float) -> Vector:
        return centre + (link + RELAXATION * (incoming - link) - centre) * (self._rho / rho)


class NeighbourAdmm:
    """The estimate `x` and one vector `y_j` per link. It lives on from one negotiation to the next."""

    atomic = False

    def __init__(
        self, terms: Terms, draft: Draft, rng: Random, average_kwh: Vector | None, duals: Mapping[str, Vector]
    ) -> None:
        self._step = _Step(terms, draft)
        self._rng = rng
        self._warm = average_kwh is not None
        self._average = draft.draft_kwh if average_kwh is None else average_kwh
        self._rho = 1.0
        self._links = {neighbour: self._average + dual for neighbour, dual in duals.items()}

    @property
    def average_estimate(self) -> Vector | None:
        return self._average if self._warm else None

    def duals(self) -> dict[str, Vector]:
        return {neighbour: self._rho * (link - self._average) for neighbour, link in self._links.items()}

    def start(self, neighbours: list[str], average_kwh: Vector, coupling: float) -> None:
        duals = self.duals()
        if not self._warm:
            self._average = average_kwh
            self._warm = True
        spread = NOISE * float(np.abs(average_kwh).mean())
        self._rho = coupling
        for name in neighbours:
            if name not in duals:
                duals[name] = uniform_noise(self._rng, len(average_kwh), spread)
        self._links = {name: self._average + duals[name] / coupling for name in neighbours}

    def retune(self, coupling: float) -> None:
        if coupling != self._rho:
            self.start(list(self._links), self._average, coupling)

    def message(self, neighbour: str) -> Vector:
        message: Vector = self._average + self._average - self._links[neighbour]
        return message

    def round(self, messages: Mapping[str, Vector]) -> None:
        links = self._links
        for neighbour, message in messages.items():
            links[neighbour] = (1 - RELAXATION) * links[neighbour] + RELAXATION * message
        first, *others = links.values()
        pull = self._rho * sum(others, first)
        self._average = self._step.take(self._average, pull, 1 + self._rho * len(links))

    def answer(self, neighbour: str, message: Vector) -> Vector:
        self.hear(neighbour, message)
        return self.message(neighbour)

    def hear(self, neighbour: str, reply: Vector) -> None:
        self.round({neighbour: reply})


def uniform_noise(rng: Random, slots: int, spread: float) -> Vector:
    words = np.frombuffer(rng.randbytes(4 * slots), "<i4")
    noise: Vector = words * (spread * math.sqrt(3) / 2**31)
    return noise

"""Relaxed ADMM on the price of a supply curve: with a coordinator, and among neighbours.

Every step is measured in `scale`, a price per kWh of the street's load, so units and size do not matter.
"""

import math
from collections import deque
from collections.abc import Mapping
from random import Random

import numpy as np

from peakshift.negotiation.methods.admm import NOISE, RELAXATION, uniform_noise
from peakshift.negotiation.methods.base import Draft
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.vectors import Vector

INERTIA = 0.07
"""With a coordinator: a home's σ, as a share of `scale·N`."""
SUPPLY_LINK = 0.6
"""Among neighbours: `η₀·scale·√N`."""
MAX_WINDOW = 16
"""The most checks whose states are averaged."""

_LEAST_WINDOW = 4
_CANCELLED = 0.4
_LEAST_SPREAD = 0.05
"""Flat prices count as spread by this share of themselves."""
_SURCHARGE_WEIGHT = 3.0
_LEAST_MOVERS = 0.1
_FORGETFUL_STEPS = 10
_GAIN_RANGE = (0.02, 1e4)


def neighbour_coupling(size: int, mean_degree: float, depth: int) -> float:
    """`η·scale` for a graph. A ring or a tree needs a larger one, to carry the price over its many hops."""
    return 2 * max(1.0, depth / 6) / (math.sqrt(size) * max(mean_degree, 1))


def price_scale(curve: SupplyCurve, load_kwh: Vector, surcharge: Vector) -> Vector:
    """By slot. It grows with the surcharge, so that a price climbs or falls by factors, not by increments."""
    sizes_kwh = np.abs(load_kwh)
    usual_kwh = float(sizes_kwh.sum()) / max(int(np.count_nonzero(sizes_kwh)), 1)
    spread = max(curve.price_spread, _LEAST_SPREAD * curve.usual_price)
    steps = np.abs(surcharge)
    prices = spread + _SURCHARGE_WEIGHT * steps
    scale: Vector = prices / max(usual_kwh, curve.least_usual_kwh)
    return scale


class Gain:
    """A factor on the scale. It rises while the load ignores the price, and falls while homes lag."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._miss_kwh = 0.0
        self._stalled_rounds = 0

    @property
    def is_stalled(self) -> bool:
        return self._stalled_rounds >= 4

    def observe(self, miss_kwh: Vector, rounds: int, patience: int) -> None:
        """The load missed what was offered by this much, `rounds` after the last time."""
        total_kwh = float(miss_kwh.sum())
        one_sided = abs(total_kwh) > 0.3 * float(np.abs(miss_kwh).sum())
        persists = total_kwh * self._miss_kwh > 0 and abs(total_kwh) > 0.96**rounds * abs(self._miss_kwh)
        self._miss_kwh = total_kwh
        self._stalled_rounds = self._stalled_rounds + rounds if one_sided and persists else 0
        if self._stalled_rounds >= patience:
            self.factor = min(self.factor * 1.6 ** min(rounds, 2), _GAIN_RANGE[1])
        elif self.factor > 1:
            self.factor = max(self.factor * 0.7 ** min(rounds, 2), 1.0)

    def ease(self) -> None:
        """The load fits the price, and some home has yet to get to its best plan."""
        self.factor = max(self.factor * 0.6, _GAIN_RANGE[0])

    def reset(self) -> None:
        self.factor = 1.0
        self._stalled_rounds = 0


def step_towards(draft: Draft, curve: SupplyCurve, load_kwh: Vector, linear: Vector, weight: Vector) -> None:
    """One home's step. Under a tariff with `a > 0`, its own draw raises the price of all that it draws."""
    if curve.is_sloped:
        # That slope is taken at a load that the step itself changes, so the step is damped by its growth.
        damping = (curve.tariff.b - 1) * curve.working_slope(load_kwh)
        linear = linear - damping * draft.draft_kwh
        weight = weight + damping + curve.tariff.price_and_slope(load_kwh)[1]
    draft.step(linear, weight)


class Swing:
    """Tells when the load circles around what is offered, as it does where few homes can answer the price."""

    def __init__(self) -> None:
        self._misses_kwh: deque[Vector] = deque(maxlen=MAX_WINDOW)

    def window(self, miss_kwh: Vector) -> int:
        """The most checks, up to this one, whose misses nearly cancel. Their mean state is far nearer."""
        self._misses_kwh.appendleft(miss_kwh)
        misses_kwh = np.array(self._misses_kwh)
        net_kwh = np.linalg.norm(misses_kwh.cumsum(axis=0), axis=1)
        gross_kwh = np.linalg.norm(misses_kwh, axis=1).cumsum()
        cancelling = np.flatnonzero(net_kwh < _CANCELLED * gross_kwh) + 1
        if not len(cancelling) or cancelling[-1] < _LEAST_WINDOW:
            return 1
        self.forget()
        return int(cancelling[-1])

    def forget(self) -> None:
        self._misses_kwh.clear()


class TotalPricing:
    """The coordinator's side. It needs two sums: of the plans, and of how many homes moved in each slot.

    Each home answers a quote `g, σ` with the plan that minimises `g·q + σ·(q − its last plan)²/2`.
    The price steps by `σ` over the number of homes that move, rather than over N. In a street where three
    cars answer and twenty flats cannot, that takes a tenth of the rounds.
    """

    def __init__(self, curve: SupplyCurve, size: int, price: Vector, inertia: float | None) -> None:
        self.price = price
        self._curve = curve
        self._size = size
        self._inertia = inertia or INERTIA * size
        self._steps = 0
        self._movers = np.full(len(price), float(size))

    def step(self, load_kwh: Vector, movers: Vector, scale: Vector) -> tuple[Vector, Vector, Vector]:
        """Returns the next quote, `g` and `σ`, and the slope along which the price has moved."""
        # Homes that moved lately may well do so again. A long negotiation forgets none, to be safe.
        self._steps += 1
        memory = max(0.5, 1 - _FORGETFUL_STEPS / self._steps)
        self._movers = np.maximum(
            np.maximum(movers, memory * self._movers), max(_LEAST_MOVERS * self._size, 1)
        )
        weight = self._inertia * scale
        slope = weight / self._movers
        before = self.price
        self.price = self._curve.cross(before + slope * load_kwh, slope, load_kwh)[0]
        return 2 * self.price - before, weight, slope


class NeighbourPricing:
    """A `NeighbourMethod`: the estimate `π` of the price, a vector `y_j` per link, and the supply's `y_0`.

    It lives on from one negotiation to the next. Call `rescale` before each `start` or `retune`.
    """

    atomic = False

    def __init__(
        self, curve: SupplyCurve, size: int, draft: Draft, rng: Random, flows_kwh: Mapping[str, Vector]
    ) -> None:
        self._curve = curve
        self._size = size
        self._draft = draft
        self._rng = rng
        self.price = curve.tariff.c
        self._link_weight = np.ones_like(self.price)
        self._supply_weight = self._scale = self._link_weight
        self._links = {name: self.price + flow_kwh for name, flow_kwh in flows_kwh.items()}
        self._supply_link = self._checked_price = self.price
        self._offered_kwh = np.zeros_like(self.price)
        self._window = 1
        self._states: deque[Vector] = deque(maxlen=MAX_WINDOW)

    def duals(self) -> dict[str, Vector]:
        """By link, `η·(y − π)`: the energy that flows over it, which means the same under any η."""
        return {name: self._link_weight * (link - self.price) for name, link in self._links.items()}

    def rescale(self, scale: Vector, checked_price: Vector, window: int) -> None:
        """Go on with this scale, from the mean of the states at the last `window` checks."""
        self._window = window
        self._scale = scale
        self._checked_price = checked_price

    def start(self, neighbours: list[str], average_kwh: Vector, coupling: float) -> None:
        known = self.duals()
        spread_kwh = NOISE * float(np.abs(average_kwh).mean())
        slots = len(average_kwh)
        flows_kwh = {
            name: known[name] if name in known else uniform_noise(self._rng, slots, spread_kwh)
            for name in neighbours
        }
        self._states.clear()
        self.price = self._checked_price
        self._offered_kwh = self._size * average_kwh
        self._lay_links(flows_kwh, -average_kwh, coupling)

    def retune(self, coupling: float) -> None:
        supplied_kwh = self._supply_weight * (self._supply_link - self.price)
        self._states.appendleft(np.array([self.price, supplied_kwh, *self.duals().values()]))
        self.price, supplied_kwh, *flows_kwh = np.mean(list(self._states)[: self._window], axis=0)
        self._lay_links(dict(zip(self._links, flows_kwh, strict=True)), supplied_kwh, coupling)

    def _lay_links(self, flows_kwh: Mapping[str, Vector], supplied_kwh: Vector, coupling: float) -> None:
        self._link_weight = coupling / self._scale
        self._supply_weight = SUPPLY_LINK / math.sqrt(self._size) / self._scale
        self._links = {name: self.price + flow / self._link_weight for name, flow in flows_kwh.items()}
        self._supply_link = self.price + supplied_kwh / self._supply_weight

    def message(self, neighbour: str) -> Vector:
        message: Vector = self.price + self.price - self._links[neighbour]
        return message

    def round(self, messages: Mapping[str, Vector]) -> None:
        links = self._links
        for neighbour, message in messages.items():
            links[neighbour] = (1 - RELAXATION) * links[neighbour] + RELAXATION * message
        self._serve_supply_link()
        first, *others = links.values()
        weight = 1 / (len(links) * self._link_weight + self._supply_weight)
        linear = (self._link_weight * sum(others, first) + self._supply_weight * self._supply_link) * weight
        step_towards(self._draft, self._curve, self._offered_kwh, linear, weight)
        self.price = linear + weight * self._draft.draft_kwh

    def _serve_supply_link(self) -> None:
        """The supply is one more neighbour, whose reply each home works out by itself."""
        message = self.price + self.price - self._supply_link
        slope = 1 / (self._size * self._supply_weight)
        price, self._offered_kwh = self._curve.cross(message, slope, self._offered_kwh)
        self._supply_link = self._supply_link + RELAXATION * (price + price - message - self._supply_link)

    def answer(self, neighbour: str, message: Vector) -> Vector:
        self.hear(neighbour, message)
        return self.message(neighbour)

    def hear(self, neighbour: str, reply: Vector) -> None:
        self.round({neighbour: reply})

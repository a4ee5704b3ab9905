"""Relaxed ADMM on the price of the supply curve: with a coordinator, and among neighbours.

With a coordinator it is ADMM for the sharing problem (Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed
Optimization and Statistical Learning via the Alternating Direction Method of Multipliers", 2011). Among
neighbours it is that of Bastianello, Carli, Schenato and Todescato ("Asynchronous Distributed Optimization
over Lossy Networks via Relaxed ADMM", 2021), on the dual. docs/methods.md has the equations.
"""

import math
from collections import deque
from collections.abc import Mapping
from random import Random

import numpy as np

from peakshift.negotiation.methods.base import Draft, StepSettings
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.methods.step_size import MAX_WINDOW
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

INERTIA = 0.07
"""With a coordinator: a home's σ, as a share of `scale·N`."""
SUPPLY_LINK = 0.6
"""Among neighbours: `η₀·scale·√N`."""
RELAXATION = 0.85
"""α."""
OVERSHOOT = 0.4
"""With a coordinator, on a smooth curve: the next step starts this share of the last one beyond its end."""
NOISE = 0.25
"""The spread of a new link's private starting values, as a share of the average load."""

_LEAST_MOVERS = 0.1
_LEAST_MOVERS_OVERSHOOTING = 0.4
"""Overshooting leaves less margin for a count that is too low."""
_FUSE_INERTIA = 2.0
"""A load's squared shares in a circuit's lines add up to between a third and 1, and in the total to 1."""
_FORGETFUL_STEPS = 10


def neighbour_coupling(terms: Terms, mean_degree: float, depth: int) -> float:
    """`η·scale` for a graph. A ring or a tree needs a larger one, to carry the price over its many hops."""
    rules = terms.rules
    if rules.rho:  # in the paper's game, ρ is counted on the average load
        return rules.rho if terms.supply else rules.rho / rules.size
    return (
        (1.2 if terms.is_smooth else 2) * max(1.0, depth / 6) / (math.sqrt(rules.size) * max(mean_degree, 1))
    )


def _inertia(terms: Terms, steps: int) -> float:
    """`σ/scale`. On a smooth curve, steps are small while the plans are far off, and then ever bolder."""
    rules = terms.rules
    if rules.coordinator_rho:  # likewise
        return rules.coordinator_rho if terms.supply else rules.size / (1 + rules.coordinator_rho)
    if terms.is_smooth:
        return max(rules.size / 4 * math.pow(1.1, -steps), 0.8 * math.sqrt(rules.size * terms.tariff.b.max()))
    return INERTIA * rules.size


def _step_towards(draft: Draft, curve: SupplyCurve, load_kwh: Vector, linear: Vector, weight: Vector) -> None:
    """One home's step. Under a tariff with `a > 0`, its own draw raises the price of all that it draws."""
    if curve.is_sloped:
        # That slope is taken at a load that the step itself changes, so the step is damped by its growth.
        damping = (curve.tariff.b - 1) * curve.working_slope(load_kwh)
        if curve.is_smooth:  # with no limit in the way, this home's own share of that growth is enough
            usual_kwh = np.maximum(load_kwh, np.abs(load_kwh).mean() or 1.0)
            damping = damping * np.minimum(np.maximum(draft.draft_kwh / usual_kwh, 0.0), 1.0)
        linear = linear - damping * draft.draft_kwh
        weight = weight + damping + curve.tariff.price_and_slope(load_kwh)[1]
    draft.step(linear, weight)


def _uniform_noise(rng: Random, length: int, spread: float) -> Vector:
    noise: Vector = np.frombuffer(rng.randbytes(4 * length), "<i4") * (spread * math.sqrt(3) / 2**31)
    return noise


class SpokeAdmm:
    """A `TotalMethod`: the plan that minimises `g·q + σ·(q − start)²/2`, from about its last one."""

    def __init__(self, curve: SupplyCurve, draft: Draft) -> None:
        self._curve = curve
        self._draft = draft
        self._ahead_kwh: Vector | None = None
        """From the draft to where the next step starts, which thus follows a change of on/off choices."""

    def step(self, load_kwh: Vector, price: Vector, weight: Vector) -> None:
        draft = self._draft
        start_kwh = draft.draft_kwh if self._ahead_kwh is None else draft.draft_kwh + self._ahead_kwh
        _step_towards(draft, self._curve, load_kwh, price - weight * start_kwh, weight)
        if self._curve.is_smooth:
            self._ahead_kwh = OVERSHOOT * (draft.draft_kwh - start_kwh)


class CoordinatorAdmm:
    """The coordinator's side. It needs two sums: of the plans, and of how many homes moved in each slot.

    The price steps by `σ` over the number of homes that move, rather than over N. In a street where three
    cars answer and twenty flats cannot, that takes a tenth of the rounds.
    """

    def __init__(self, terms: Terms, curve: SupplyCurve, price: Vector) -> None:
        self.price = price
        self._curve = curve
        self._size = terms.rules.size
        self._terms = terms
        self._steps = 0
        self._row_inertia = curve.rows.padded(1.0, _FUSE_INERTIA)
        self._movers = np.full(len(price), float(self._size))
        self._start_kwh: Vector | None = None
        """On a smooth curve, the sum of the plans from which the homes' last steps started."""

    def step(self, load_kwh: Vector, movers: Vector, scale: Vector) -> tuple[Vector, Vector, Vector]:
        """Returns the next `g` and `σ`, and the slope along which the price has moved."""
        # Homes that moved lately may well do so again. A long negotiation forgets none, to be safe.
        self._steps += 1
        memory = max(0.5, 1 - _FORGETFUL_STEPS / self._steps)
        street_kwh = max(float(np.abs(self._curve.rows.billed(load_kwh)).mean()), self._curve.least_usual_kwh)
        # A fuse that holds a fifth of the street's load has about a fifth of its homes.
        share = _LEAST_MOVERS_OVERSHOOTING if self._curve.is_smooth else _LEAST_MOVERS
        least = np.maximum(share * self._size * (self._curve.row_sizes_kwh(street_kwh) / street_kwh), 1)
        self._movers = np.maximum(np.maximum(movers, memory * self._movers), least)
        weight = _inertia(self._terms, self._steps - 1) * self._row_inertia * scale
        slope = weight / self._movers
        before, start_kwh = self.price, load_kwh
        if self._start_kwh is not None:
            start_kwh = load_kwh + OVERSHOOT * (load_kwh - self._start_kwh)
        self.price = price = self._curve.cross(before + slope * start_kwh, slope, load_kwh)[0]
        if self._curve.is_smooth:
            self.price, self._start_kwh = price + OVERSHOOT * (price - before), start_kwh
        return 2 * price - before, weight, slope


class NeighbourAdmm:
    """A `NeighbourMethod`: the estimate `π` of the price, a vector `y_j` per link, and the supply's `y_0`.

    It lives on from one negotiation to the next.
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
        self._supply_weight = self._link_weight
        self._links = {name: self.price + flow_kwh for name, flow_kwh in flows_kwh.items()}
        self._supply_link = self.price
        self._offered_kwh = np.zeros_like(self.price)
        self._states: deque[Vector] = deque(maxlen=MAX_WINDOW)
        self._step_sums: Vector | float = 0.0
        """With fuses: `π`, `y_0` and each `y_j`, added up over the steps since the last check."""
        self._steps = 0

    def duals(self) -> dict[str, Vector]:
        """By link, `η·(y − π)`: the energy that flows over it, which means the same under any η."""
        return {name: self._link_weight * (link - self.price) for name, link in self._links.items()}

    def start(self, neighbours: list[str], average_kwh: Vector, settings: StepSettings) -> None:
        known = self.duals()
        spread_kwh = NOISE * float(np.abs(self._curve.rows.billed(average_kwh)).mean())
        flows_kwh = {
            name: known[name] if name in known else _uniform_noise(self._rng, len(average_kwh), spread_kwh)
            for name in neighbours
        }
        self._states.clear()
        self.price = settings.price
        self._offered_kwh = self._size * average_kwh
        self._lay_links(flows_kwh, -average_kwh, settings)

    def retune(self, settings: StepSettings) -> None:
        """Go on from the mean of the states at the last `window` checks, or with fuses at all their steps."""
        state = self._as_flows(self._state())
        self._states.appendleft(
            self._as_flows(np.divide(self._step_sums, self._steps)) if self._steps else state
        )
        if settings.window > 1:
            state = np.mean(list(self._states)[: settings.window], axis=0)
        self.price, supplied_kwh, *flows_kwh = state
        self._lay_links(dict(zip(self._links, flows_kwh, strict=True)), supplied_kwh, settings)

    def _state(self) -> Vector:
        return np.array([self.price, self._supply_link, *self._links.values()])

    def _as_flows(self, state: Vector) -> Vector:
        price, supply_link, links = state[0], state[1], state[2:]
        return np.vstack(
            (price, self._supply_weight * (supply_link - price), self._link_weight * (links - price))
        )

    def _lay_links(
        self, flows_kwh: Mapping[str, Vector], supplied_kwh: Vector, settings: StepSettings
    ) -> None:
        self._step_sums, self._steps = 0.0, 0
        self._link_weight = settings.coupling / settings.scale
        self._supply_weight = SUPPLY_LINK / math.sqrt(self._size) / settings.scale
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
        _step_towards(self._draft, self._curve, self._offered_kwh, linear, weight)
        self.price = linear + weight * self._draft.draft_kwh
        if self._curve.rows.count > 1:
            self._step_sums += self._state()
            self._steps += 1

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

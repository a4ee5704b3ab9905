"""A car whose plan a real charger is about to follow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.grid import TimeGrid
from peakshift.model.devices import Car
from peakshift.model.parts.car import car_part
from peakshift.model.parts.charging import Charge, as_choice, fill_in_order, nearest_in_box
from peakshift.model.parts.part import (
    MARGIN_KWH,
    TOLERANCE_KWH,
    UNPRICED,
    Choice,
    MarginalCost,
    Piece,
    position,
)
from peakshift.model.parts.switching import Mask, PatternSearch, Switching
from peakshift.model.plans import DevicePlan
from peakshift.vectors import Vector

_START_HOURS = 1 / 60
"""A start costs as much as this long at full power, at the usual price."""
_SMOOTHING_SHARE = 0.01
"""At full power a kWh counts as dearer by this share of the usual price, about what the cable loses."""
_DELAY_SHARE_PER_DAY = 0.02
"""Waiting a day counts as this share of the usual price: cars that arrive later will need the room."""
_MISSED_SHARE = 6.0
"""A kWh that a car leaves without counts as dearer by this many times the usual price."""
_MOST_SHADOW_PRICES = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyCharge(Charge):
    """A `Charge` that prefers an even power and, with a least power, few and early runs.

    A car stops by itself when it is full. Its last slot may therefore be planned at the least power even
    where that is more than it needs, and no energy is too little to plan.
    """

    energy_kwh: float
    hours: Vector
    """The time that it is plugged in, by slot."""
    max_kw: float
    stay: slice
    switching: Switching
    risk: Vector | float = 0.0
    """By slot, as in `Car`."""

    @cached_property
    def preference_costs(self) -> tuple[Vector, Vector]:
        waited_days = (self.hours.cumsum() - self.hours / 2) / 24
        price = 0.0 if self.cost_terms is UNPRICED else self.cost_terms.price
        delay_cost = price * (
            _DELAY_SHARE_PER_DAY * self.has_choices * waited_days + _MISSED_SHARE * self.risk
        )
        return delay_cost, price * _SMOOTHING_SHARE / np.maximum(self.max_kw * self.hours, MARGIN_KWH)

    @property
    def _start_cost(self) -> float:
        return self.cost_terms.price * self.max_kw * _START_HOURS

    def _energy_above(self, low_kwh: Vector) -> float:
        return max(self.energy_kwh, float(low_kwh.sum()))

    @property
    def _overshoot_kwh(self) -> float:
        return 0.0 if self.on_kwh is None else float(self.on_kwh.max())

    def _preference_cost(self, plan_kwh: Vector, choice: Choice) -> float:
        delay_cost, smoothing_cost = self.preference_costs
        cost = float(delay_cost @ plan_kwh + (smoothing_cost * plan_kwh) @ plan_kwh / 2)
        return cost + self._start_cost * self.switching.starts(bytes(choice[self.stay])) if choice else cost

    def earliest_followable(self, room_kwh: Vector) -> Piece:
        piece = self.within(room_kwh)
        if piece.plan.plan_kwh.sum() >= self.energy_kwh - TOLERANCE_KWH:
            return piece
        return self.within(self.most_kwh)

    def within(self, room_kwh: Vector, wanted: Choice = ()) -> Piece:
        if self.on_kwh is None or self._fits(wanted, room_kwh):
            return super().within(room_kwh, wanted)
        high = np.minimum(room_kwh, self.most_kwh)
        early = fill_in_order(high * (high >= self.on_kwh), self.energy_kwh)
        on = early > 0
        low = self.on_kwh * on
        energy_kwh = max(float(early.sum()), float(low.sum()))
        return self.piece(nearest_in_box(early, low, high * on, energy_kwh), as_choice(on))

    def resting(self, piece: Piece) -> Vector:
        if self.on_kwh is not None or not self.energy_kwh:
            return piece.plan.plan_kwh
        return self.most_kwh * (self.energy_kwh / float(self.most_kwh.sum()))

    def round(self, plan: DevicePlan, choice: Choice, margin: MarginalCost, rng: Random) -> Choice:
        if self.on_kwh is None or len(choice) == len(self.on_kwh):
            return choice
        # A faint wave at a random phase sends alike cars with a thinly spread plan to different hours.
        thin = (plan.plan_kwh < self.on_kwh)[self.stay]
        wave = np.cos(2 * math.pi * (np.arange(len(thin)) / len(thin) - rng.random()))
        bias = thin * wave * (margin.quadratic * plan.plan_kwh * self.on_kwh)[self.stay] / 2
        return self._search(plan.plan_kwh, margin, self.on_kwh, bias)

    def moves(self, piece: Piece, margin: MarginalCost) -> Iterator[Choice]:
        if self.on_kwh is not None:
            yield self._search(piece.plan.plan_kwh, margin, self.on_kwh, 0.0)

    def _search(self, plan_kwh: Vector, margin: MarginalCost, on_kwh: Vector, bias: Vector | float) -> Choice:
        """The best pattern while the home's other parts keep their plans."""
        stay = self.stay
        low, high = on_kwh[stay], np.minimum(self.most_kwh, margin.room_kwh)[stay]
        usable = high >= low - MARGIN_KWH
        high = np.maximum(high, low)
        prices = (margin.marginal - margin.quadratic * plan_kwh + self.preference_costs[0])[stay]
        curvatures = (margin.quadratic + self.preference_costs[1])[stay]
        bonuses = [] if self.urgency is None else [(self.urgency[0][stay], self.urgency[1][stay])]
        if margin.spread is not None and (surplus_kwh := (plan_kwh - margin.onward_kwh)[stay]).max() > 0:
            bonuses.append((np.maximum(surplus_kwh, 0), margin.spread[stay]))
        cheapest = prices - sum(bonus * (until_kwh > 0) for until_kwh, bonus in bonuses)
        shadow_prices = self._shadow_prices(
            np.concatenate((cheapest + curvatures * low, prices + curvatures * high))
        )

        gains = shadow_prices[:, None] - prices
        draws_kwh = gains / curvatures
        for until_kwh, bonus in bonuses:
            draws_kwh = np.maximum(draws_kwh, np.minimum((gains + bonus) / curvatures, until_kwh))
        draws_kwh = np.minimum(np.maximum(draws_kwh, low), high)
        values = (curvatures / 2 * draws_kwh - gains) * draws_kwh + bias
        for until_kwh, bonus in bonuses:
            values -= bonus * np.minimum(draws_kwh, until_kwh)
        wanted_kwh = np.full(len(shadow_prices), self.energy_kwh)
        offsets = shadow_prices * self.energy_kwh
        if self.shortfall is not None:
            lacking_kwh = np.minimum(
                np.maximum(shadow_prices - self.shortfall.price, 0) / self.shortfall.curvature, wanted_kwh
            )
            wanted_kwh -= lacking_kwh
            offsets += (
                self.shortfall.price + self.shortfall.curvature / 2 * lacking_kwh - shadow_prices
            ) * lacking_kwh
        # The lowest price makes a pattern pay for its least powers, beyond the one slot that may overshoot.
        offsets[0] += (shadow_prices[0] - shadow_prices[1]) * self._overshoot_kwh * 0.999
        values[:, ~usable] = np.abs(offsets).max() + np.abs(values).max()

        search = PatternSearch(self.switching, self._start_cost, values, offsets, draws_kwh, wanted_kwh)
        return self._whole(self._repaired(search.best(), low, high * usable))

    def _shadow_prices(self, marginals: Vector) -> Vector:
        """The shadow prices at which to compare patterns, in order. The outer ones enforce the energy."""
        marginals.sort()
        shadow_prices = np.append(
            marginals[:: math.ceil(len(marginals) / _MOST_SHADOW_PRICES)], marginals[-1]
        )
        reach = float(marginals[-1] - marginals[0]) + 10 * self.cost_terms.price
        if self.shortfall is None:
            return np.concatenate(
                ([shadow_prices[0] - reach], shadow_prices, [shadow_prices[-1] + 10 * reach])
            )
        band = self.shortfall.price + self.shortfall.curvature * self.energy_kwh * np.array(
            [0, 0.1, 0.3, 0.6, 1]
        )
        shadow_prices = np.sort(np.concatenate((shadow_prices, band)))
        return np.append(shadow_prices[0] - reach, shadow_prices)

    def _repaired(self, pattern: Mask, low: Vector, high: Vector) -> Mask:
        """The pattern, with neighbouring slots added if the search left the energy a hair short."""
        if self.shortfall is not None or high @ pattern >= self.energy_kwh - MARGIN_KWH:
            return pattern
        slots = np.arange(len(pattern))
        distance = np.abs(slots[:, None] - (slots[pattern] if pattern.any() else 0)).min(axis=1)
        order = distance.argsort(kind="stable")
        pattern = np.zeros_like(pattern)
        pattern[order] = fill_in_order(high[order], self.energy_kwh) > 0
        return pattern

    def _whole(self, pattern: Mask) -> Choice:
        on = np.zeros(len(self.hours), dtype=bool)
        on[self.stay] = pattern
        return as_choice(on)


def steady_part(car: Car, grid: TimeGrid, left: Vector) -> Charge:
    """`left` is the share of each slot that is still to come."""
    plain = car_part(replace(car, min_kw=0.0), grid)
    hours = plain.most_kwh / car.max_kw
    slots = np.flatnonzero(hours)
    if not plain.energy_kwh or not len(slots):
        return plain
    # The street sees a slot's mean. A car that is there for a few minutes of it must not hide a burst.
    presence = np.minimum(hours / np.maximum(left * grid.slot_hours, MARGIN_KWH), 1.0)
    even_kw = max(plain.energy_kwh / float(hours.sum()), car.min_kw)
    hurries = plain.urgent_kwh is not None and plain.urgent_kwh > 0
    most_kwh = hours * np.where(
        hurries | (presence > 1 - 1e-6), car.max_kw, np.maximum(presence * car.max_kw, even_kw)
    )
    stay = slice(int(slots[0]), int(slots[-1]) + 1)
    begins_s = grid.time_at(max(position(grid, car.arrive), 0)).timestamp()
    return SteadyCharge(
        car.name,
        car.kind,
        plain.least_kwh,
        most_kwh,
        energy_kwh=plain.energy_kwh,
        on_kwh=car.min_kw * hours if car.min_kw else None,
        final_deficit_kwh=plain.final_deficit_kwh,
        obstacle=plain.obstacle,
        depart=plain.depart,
        urgent_kwh=plain.urgent_kwh,
        hours=hours,
        max_kw=car.max_kw,
        stay=stay,
        switching=Switching.after(car.switch, hours[stay].tolist(), begins_s),
        risk=car.risk(edges_s(grid)[1:]) if car.risk else 0.0,
    )

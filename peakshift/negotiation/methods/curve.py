"""The street's supply curve: the price at which the contract offers each load. Only this knows the contract.

In each slot the curve is the tariff's price with steps in it. From left to right:

    the export limit    down to the overload price
    zero load           on a shared meter, from the export price to the import price
    the headroom        by a little, in a running street's later slots
    the peak            by that slot's part of the peak charge; the parts add up to the whole charge
    the reserve         by less than any need is worth
    the limit           up to the overload price, which is more than any need is worth

Beyond a limit the price is flat. If it rose, batteries would charge in one overloaded slot to ease another.
A street with no contract has none of the steps, and its curve is *smooth*.

Each fuse is one more row of such curves, with a price of zero and only the reserve's and the limits' steps.
Before those its price rises along a short *ramp*.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from peakshift.negotiation.methods.peak_curve import PeakCurve
from peakshift.site.supply import LIMIT_TOLERANCE_KWH
from peakshift.site.terms import Terms
from peakshift.vectors import MAX_HOMES, MAX_KWH, Vector

MARGIN = 0.002
"""Plans aim this share under a limit, so that it holds exactly after finitely many rounds."""
ROOM_TO_SPARE = 0.005
"""No surcharge may stand in a slot whose load is further than this share below the aim."""
ROOM_UNDER_PEAK = 3 * ROOM_TO_SPARE
"""Likewise below the load's own peak, which is the one billed, and may lie above the aim."""
RAMP = 0.01
"""A fuse's price starts to rise this share of it below the aim.

Hundreds of cells must all be under their limits at once. On a ramp, those whose room is worth little settle
further off. It is `4·gap/RAMP` usual prices high, so the room left is worth at most `gap` of the cell.
"""
OVERLOAD_FACTOR = 16.0
"""The overload price, in units of the price at which the least urgent need gives way."""

_RESERVE_FACTOR = 0.5
_MOST_LINES = 3
"""An even load has only a third of itself on an overloaded line, and must still give way."""
_LEAST_ROOM = 0.05
_NO_LIMIT_KWH = MAX_HOMES * MAX_KWH
_MAX_NEWTON_STEPS = 60


@dataclass(frozen=True, eq=False)
class Fit:
    """How well a load agrees with a point of the curve."""

    load_kwh: Vector
    surcharge: Vector
    """How far the point's price lies above the tariff's. Empty on a smooth curve."""
    miss_kwh: Vector
    """By cell: the load less what the contract offers at that price."""
    excess: float
    """The furthest that the load is beyond a limit, as a share of that limit."""
    avoidable_excess: float
    """The same, leaving out what the homes still draw at the overload price."""
    spare: float
    """The most room left in a slot with a surcharge, as a share of the load offered there."""
    waste: float
    """What the street would save if the load were the one offered, as a share of its turnover."""


class SupplyCurve:
    """One horizon's curve. It holds no state, so a coordinator and every home get the same answers."""

    def __init__(self, terms: Terms) -> None:
        tariff, supply, rows = terms.tariff, terms.planned_supply, terms.rows
        hours = supply.slot_hours
        self.rows = rows
        self.tariff = rows.tariff(tariff)
        self.is_sloped = bool(tariff.a.any())
        self.is_smooth = terms.is_smooth
        shortfall_price = supply.shortfall_price(tariff)
        self.overload_price = OVERLOAD_FACTOR * shortfall_price
        self.usual_price = supply.usual_price(tariff)
        ordered = np.sort(tariff.c)
        quartiles = ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]
        self.price_spread = float(min(np.ptp(ordered), 3 * quartiles) + supply.spread(tariff).mean())
        """Without a spike, which load leaves at any step size. The usual hours are hard to tell apart."""
        self.price_unit = self.overload_price / 1000
        """In this unit a price is of a size with a plan, whatever the currency, so masks serve both."""
        self.least_usual_kwh = min(0.1, float(supply.limit_kw.min())) * hours
        """Stands in for the size of the street's load while that is next to nothing."""
        self._limit_kwh = np.minimum(rows.limit_kwh, _NO_LIMIT_KWH)
        self._most_kwh = self._limit_kwh - rows.other_kwh
        self._least_kwh = np.maximum(rows.least_kwh, -_NO_LIMIT_KWH)
        # A share of an export limit of zero would be no margin at all.
        self._export_unit_kwh = rows.export_limit_kwh.clip(hours, _NO_LIMIT_KWH)
        self._top_kwh = (1 - MARGIN) * self._limit_kwh - rows.other_kwh
        self._bottom_kwh = self._least_kwh + MARGIN * self._export_unit_kwh
        self._reserve_kwh = np.clip(rows.reserve_kwh, 0, self._top_kwh.clip(min=0))
        self._overload_prices = self.overload_price * rows.padded(1.0, _MOST_LINES)
        # A load pays for the reserve of each circuit above it, and the sum must stay below a need's worth.
        self._reserve_prices = _RESERVE_FACTOR * shortfall_price * rows.padded(1.0, 1 / rows.depth)
        self.room_when_empty_kwh = np.maximum(self._most_kwh, _LEAST_ROOM * self._limit_kwh)
        self._fuse_room_kwh = self.room_when_empty_kwh + rows.padded(np.inf)
        self._ramp_kwh = RAMP * self._limit_kwh * rows.padded(0.0, 1.0) * np.isfinite(rows.limit_kwh)
        self._ramp_start_kwh = self._top_kwh - self._reserve_kwh - self._ramp_kwh
        self._ramp_price = rows.padded(0.0, self.usual_price * min(4 * terms.rules.gap / RAMP, 0.5))
        self._ramp_slope = self._ramp_price / (RAMP * self._limit_kwh)
        self.peak = PeakCurve(terms, self._top_kwh, self._most_kwh, MARGIN)
        self._spread = rows.padded(supply.spread(tariff)) if supply.meter == "shared" else None
        self._balanced_kwh = np.maximum(self._bottom_kwh, -rows.expected_other_kwh)
        self._has_limit = rows.has_limit
        self._has_reserve = bool(self._reserve_kwh.any())
        self._has_export_limit = bool(np.isfinite(rows.export_limit_kwh).any())

    def base_price(self, load_kwh: Vector) -> Vector:
        """The tariff's price, without any step."""
        return self.tariff.price(load_kwh) if self.is_sloped else self.tariff.c

    def price(self, load_kwh: Vector, surcharge: Vector) -> Vector:
        return self.base_price(load_kwh) if self.is_smooth else self.base_price(load_kwh) + surcharge

    def working_slope(self, load_kwh: Vector) -> Vector:
        """The tariff's slope at no less than the mean load. With `b > 1` an empty slot would look flat."""
        return self.tariff.price_and_slope(np.maximum(load_kwh, np.abs(self.rows.billed(load_kwh)).mean()))[1]

    def row_sizes_kwh(self, street_kwh: float) -> Vector:
        """By cell, the size of the load whenever its price matters: on a fuse, no more than fills it."""
        return np.minimum(street_kwh, self._fuse_room_kwh)

    def beyond_limits_kwh(self, load_kwh: Vector) -> Vector:
        """Positive over the limit, and negative beyond the export limit."""
        return self.rows.excess_kwh(load_kwh)

    def spare_kwh(self, load_kwh: Vector) -> Vector:
        """What may be added in each slot without using the reserve."""
        return np.maximum(self._top_kwh - self._reserve_kwh - load_kwh, 0.0)

    def room_kwh(self, load_kwh: Vector) -> Vector:
        """What may be added in each slot, or must go where the load is over the limit."""
        room_kwh = self._top_kwh - load_kwh
        return np.where(self.beyond_limits_kwh(load_kwh) > 0, room_kwh, np.maximum(room_kwh, 0.0))

    def is_on_a_step(self, load_kwh: Vector) -> NDArray[np.bool_]:
        """By cell, whether this load has another price than the tariff's."""
        flat = np.full_like(load_kwh, 1e-9 * self.usual_price)
        return np.not_equal(self._climb_steps(load_kwh, flat), load_kwh)

    def overload_surcharge(self, room_kwh: Vector) -> Vector:
        """The price of an overload, in each cell that has less than no room."""
        surcharge: Vector = self._overload_prices * (room_kwh < 0)
        return surcharge

    def crowding_cost(self, load_kwh: Vector) -> float:
        """What the steps cost, and a little more for each further slot at or near the peak.

        Where several slots share the peak, no one home may be able to lower it. Clearing one is progress.
        """
        return self._step_costs(load_kwh) + self.peak.tie_cost(load_kwh)

    def cross(self, intercept: Vector, slope: Vector, near_kwh: Vector) -> tuple[Vector, Vector]:
        """The price and load at which the curve meets the line `price = intercept − slope·load`.

        A tariff with `a > 0` is followed by Newton's method, from the load `near_kwh`.
        """
        if not self.is_sloped:
            load_kwh = self._climb_steps((intercept - self.tariff.c) / slope, slope)
            return intercept - slope * load_kwh, load_kwh
        load_kwh = near_kwh
        for _ in range(_MAX_NEWTON_STEPS):
            price, rise = self.tariff.price_and_slope(load_kwh)
            before_kwh = load_kwh
            free_kwh = (intercept - price + rise * load_kwh) / (slope + rise)
            load_kwh = self._climb_steps(free_kwh, slope + rise)
            if np.abs(load_kwh - before_kwh).max() <= 1e-7 * np.abs(load_kwh).max():
                break
        return intercept - slope * load_kwh, load_kwh

    def _climb_steps(self, load_kwh: Vector, slope: Vector) -> Vector:
        """From where the line would meet a curve with no steps. A step holds the load until it is climbed."""
        if self._spread is not None:
            below_kwh = self._balanced_kwh - load_kwh
            load_kwh = load_kwh + _within(below_kwh, self._spread / slope)
        if self._has_export_limit:
            load_kwh = load_kwh + _within(self._bottom_kwh - load_kwh, self._overload_prices / slope)
        if self.peak:
            load_kwh = self.peak.climb(load_kwh, slope)
        if self.rows.count > 1:
            along_kwh = (load_kwh - self._ramp_start_kwh) * self._ramp_slope / (self._ramp_slope + slope)
            load_kwh = load_kwh - _within(along_kwh, self._ramp_price / slope)
        if self._has_limit and self._has_reserve:
            into_reserve_kwh = load_kwh + self._reserve_kwh - self._top_kwh
            load_kwh = load_kwh - _within(into_reserve_kwh, self._reserve_prices / slope)
        if self._has_limit:
            load_kwh = load_kwh - _within(load_kwh - self._top_kwh, self._overload_prices / slope)
        return load_kwh

    def fit(self, load_kwh: Vector, near_price: Vector, slope: Vector) -> Fit:
        """Compare a load with the point of the curve that is nearest to it and to `near_price`."""
        if self.is_smooth:  # it offers any load, at the tariff's price
            return Fit(load_kwh, np.zeros(0), np.zeros_like(load_kwh), 0.0, 0.0, 0.0, 0.0)
        price, offered_kwh = self.cross(near_price + slope * load_kwh, slope, load_kwh)
        surcharge = price - self.base_price(offered_kwh)
        surcharge[np.abs(surcharge) < 1e-9 * self.usual_price] = 0.0
        miss_kwh = load_kwh - offered_kwh
        over = (load_kwh - self._most_kwh - LIMIT_TOLERANCE_KWH) / self._limit_kwh
        under = (self._least_kwh - load_kwh - LIMIT_TOLERANCE_KWH) / self._export_unit_kwh
        excess = np.maximum(over, under).clip(min=0)
        unavoidable = np.abs(surcharge) >= (1 - 1e-6) * self._overload_prices
        carried_kwh = np.maximum(offered_kwh + self.rows.other_kwh, MARGIN * load_kwh.max() + 1e-9)
        spare = np.where(surcharge > 0, -(miss_kwh + self._ramp_kwh) / carried_kwh, 0)
        if self._has_export_limit:
            at_bottom = offered_kwh <= self._bottom_kwh + LIMIT_TOLERANCE_KWH
            spare = np.where(at_bottom & (surcharge < 0), miss_kwh / self._export_unit_kwh, spare)
        waste = self._step_costs(load_kwh) - self._step_costs(offered_kwh) - float(surcharge @ miss_kwh)
        turnover = max(float(np.abs(price * load_kwh).sum()), 1e-2)
        return Fit(
            load_kwh=load_kwh,
            surcharge=surcharge,
            miss_kwh=miss_kwh,
            excess=float(excess.max()),
            avoidable_excess=float((excess * ~unavoidable).max()),
            spare=float(spare.max()),
            waste=waste / turnover,
        )

    def room_under_peak(self, fit: Fit) -> float:
        """The most that a slot which pays for the peak lies below the load's highest, as a share of its own.

        `Fit.waste` bounds this in money, which says little where the peak charge is small.
        """
        if not self.peak:
            return 0.0
        offered_kwh = fit.load_kwh - fit.miss_kwh
        carried_kwh = np.maximum(offered_kwh + self.rows.other_kwh, self.least_usual_kwh)
        meant_kwh = self.peak.room_kwh(offered_kwh)
        pays = (fit.surcharge > 0) & (meant_kwh <= ROOM_TO_SPARE * carried_kwh)
        room_kwh = self.peak.room_kwh(fit.load_kwh)[pays] - meant_kwh[pays]
        return float((room_kwh / carried_kwh[pays]).max(initial=0.0))

    def _step_costs(self, load_kwh: Vector) -> float:
        """The area under the curve's steps, which here stand at the true limits, without a margin."""
        cost = 0.0
        if self._spread is not None:
            cost += float(self._spread @ np.maximum(-load_kwh - self.rows.expected_other_kwh, 0))
        with_reserve_kwh = load_kwh + self._reserve_kwh
        if self.peak:
            cost += self.peak.cost(load_kwh)
        if self._has_reserve:
            cost += float(self._reserve_prices @ np.maximum(with_reserve_kwh - self._most_kwh, 0))
        return cost + float(self._overload_prices @ np.abs(self.beyond_limits_kwh(load_kwh)))


_curves: WeakKeyDictionary[Terms, SupplyCurve] = WeakKeyDictionary()


def curve_of(terms: Terms) -> SupplyCurve:
    """It is laid out once, however many sessions and homes negotiate on these terms."""
    if terms not in _curves:
        _curves[terms] = SupplyCurve(terms)
    return _curves[terms]


def _within(amount: Vector, most: Vector) -> Vector:
    clipped: Vector = np.minimum(np.maximum(amount, 0.0), most)
    return clipped

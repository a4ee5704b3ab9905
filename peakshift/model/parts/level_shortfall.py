"""What it costs when a store's level gives way to a street's limit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peakshift.model.parts.part import MARGIN_KWH, Penalty, ShortfallCost
from peakshift.model.programme import Indices, Programme
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

_DURATION_SHARE = 0.3
"""Staying low for the whole horizon costs this share of what getting low does, so that it recovers."""


@dataclass(frozen=True, eq=False)
class LevelShortfall:
    """Prices levels below the wished ones: first the final level, and last the band or the reserve.

    The band is priced by the energy that would have kept it, and not slot by slot. A kWh therefore has a
    highest value, above which every store gives way, however long the horizon is.
    """

    cost_terms: CostTerms
    keep: Vector
    floor: Vector
    """The lowest levels that it can fall to."""
    band: Vector
    wished: Vector
    """The band's floor, and that with the final level."""

    @cached_property
    def _final(self) -> ShortfallCost | None:
        return ShortfallCost.of(self.cost_terms, Penalty.FINAL_LEVEL, float(self.wished[-1] - self.band[-1]))

    @cached_property
    def _comfort(self) -> ShortfallCost | None:
        return ShortfallCost.of(self.cost_terms, Penalty.BAND, self._withheld_kwh(self.floor))

    @cached_property
    def _duration_prices(self) -> Vector:
        """By slot, for each kWh below the band. At the end that is never cheaper than the final level."""
        price = self.cost_terms.shortfall_price or 0.0
        prices = np.full(len(self.band), _DURATION_SHARE * Penalty.BAND * price / len(self.band))
        if self._final is not None:
            prices[-1] += self._final.price + self._final.curvature * (self.wished[-1] - self.band[-1])
        return prices

    def _withheld_kwh(self, levels: Vector) -> float:
        """The least energy that would lift these levels into the band."""
        deficits = self.band - levels
        if deficits.max() <= MARGIN_KWH:
            return 0.0
        lift = total = 0.0
        for keep, deficit in zip(self.keep.tolist(), deficits.tolist(), strict=True):
            added = max(deficit - keep * lift, 0.0)
            lift = keep * lift + added
            total += added
        return total

    def cost(self, levels: Vector) -> float:
        cost = 0.0
        if self._final is not None:
            cost += self._final.cost(float(self.wished[-1] - max(levels[-1], self.band[-1])))
        if self._comfort is not None and (withheld_kwh := self._withheld_kwh(levels)):
            lingering = float(self._duration_prices @ np.maximum(self.band - levels, 0))
            cost += self._comfort.cost(withheld_kwh) + lingering
        return cost

    def place(self, programme: Programme, steps: Indices) -> list[tuple[Indices, Indices]]:
        """Let the levels that these rows carry forward fall short. Returns slots and columns of how far."""
        count, deficits = len(steps), []
        if (shortfall := self._final) is not None:
            column = programme.variables(
                0.0, self.wished[-1] - self.band[-1], price=shortfall.price, curvature=shortfall.curvature
            )
            deficits.append((np.array([count - 1]), column))
        if (shortfall := self._comfort) is not None:
            slots, zeros = np.flatnonzero(self.band > self.floor + MARGIN_KWH), np.zeros(count)
            # One more than it can fall, since a bound that is only just reached would stall the solver.
            most = (self.band - self.floor)[slots] + (self.keep[slots] < 1)
            columns = programme.variables(0.0, most, price=self._duration_prices[slots])
            deficits.append((slots, columns))
            lifts, added = programme.variables(zeros - np.inf, np.inf), programme.variables(zeros, np.inf)
            carried = programme.rows(zeros, zeros)
            programme.put(carried, lifts, 1.0)
            programme.put(carried[1:], lifts[:-1], -self.keep[1:])
            programme.put(carried, added, -1.0)
            covered = programme.rows(zeros[slots], 0.0)
            programme.put(covered, lifts[slots], 1.0)
            programme.put(covered, columns, -1.0)
            programme.put(covered, programme.variables(zeros[slots], np.inf), -1.0)
            total = programme.rows(0.0, 0.0)
            programme.put(total, added, 1.0)
            programme.put(
                total,
                programme.variables(-np.inf, np.inf, price=shortfall.price, curvature=shortfall.curvature),
                -1.0,
            )
        for slots, columns in deficits:
            inner = slots < count - 1
            programme.put(steps[slots], columns, -1.0)
            programme.put(steps[slots[inner] + 1], columns[inner], self.keep[slots[inner] + 1])
        return deficits

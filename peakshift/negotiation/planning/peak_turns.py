"""Moving on/off choices under a peak charge, where the price alone would only move the peak.

The whole charge stands on the highest slots, so a slot just below them looks free, though a charger would
not fit into it. A move therefore counts only if it also lowers the cost at the contract's own prices while
the other homes stand still.
"""

from collections.abc import Iterator
from random import Random

import numpy as np

from peakshift.model.game import Deviation
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.planning.bill import PricedBill
from peakshift.negotiation.planning.turns import missing_kwh
from peakshift.vectors import Vector

_PEAK_SLOTS = 8
"""In the search for a flatter plan, a slot at the peak counts as bearing one so-manieth of the charge."""
_LEAST_KWH = 1e-5


class PeakTurns:
    """One home's search at one check. The load holds its plan `copies` times."""

    def __init__(
        self, curve: SupplyCurve, bill: PricedBill, plan: Plan, load_kwh: Vector, copies: float
    ) -> None:
        self._curve = curve
        self._bill = bill
        self._plan = plan
        self._load_kwh = load_kwh
        self._copies = copies

    def best(self, model: HomeModel, by_price: Plan, least_gain: float, rng: Random) -> Deviation | None:
        """The move that saves most, with its gain at the agreed price. Both must exceed `least_gain`."""
        bill, plan = self._bill, self._plan
        moves = [
            found
            for found in (by_price, *self._within_room(model, rng))
            if found is not None
            and found.choices != plan.choices
            and missing_kwh(found) <= missing_kwh(plan) + _LEAST_KWH
            and min(bill.gain(found), self._saving(found)) > least_gain
        ]
        best = max(moves, key=self._saving, default=None)
        return None if best is None else Deviation(best, bill.gain(best))

    def _saving(self, other: Plan) -> float:
        return self._bill.saving(other, self._copies)

    def _within_room(self, model: HomeModel, rng: Random) -> Iterator[Plan | None]:
        """The cheapest plan that sets no new peak, a flat one, and the cheapest that pays for no peak."""
        from peakshift.model.optimiser.planner import DevicePlanner  # only a home with devices gets here
        from peakshift.model.optimiser.rationing import RationedPlanner

        if not isinstance(model, DevicePlanner):
            return
        curve, plan, load_kwh, copies = self._curve, self._plan, self._load_kwh, self._copies
        price = curve.base_price(load_kwh)
        size_kwh = max(float(load_kwh.max()), curve.least_usual_kwh)
        faint = np.full_like(price, 0.01 * curve.usual_price / size_kwh)
        unpaid_kwh = curve.unpaid_kwh(load_kwh)
        peak_kwh = max(float(unpaid_kwh.max()), 0.0)

        def under(level_kwh: float) -> RationedPlanner:
            room_kwh = np.minimum(level_kwh - unpaid_kwh, curve.room_kwh(load_kwh))
            return RationedPlanner(model, plan, room_kwh / copies)

        under_peak = under(peak_kwh)
        yield under_peak.best(price - faint * plan.told_kwh, faint, rng)
        if not peak_kwh:
            return
        rise = np.full_like(price, curve.peak_price / (_PEAK_SLOTS * size_kwh))
        others_kwh = unpaid_kwh - unpaid_kwh.min() - copies * plan.told_kwh
        yield under_peak.best(price + rise * others_kwh, copies * rise, rng)
        if unpaid_kwh.min() < 0:
            yield under(0.0).best(price - faint * plan.told_kwh, faint, rng)

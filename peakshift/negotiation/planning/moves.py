"""A home's search for other on/off choices in a check. Only a home that has such choices imports it."""

from collections.abc import Iterator
from random import Random

import numpy as np

from peakshift.model.game import Deviation
from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.optimiser.rationing import RationedPlanner
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.planning.bill import PricedBill, rounded_up
from peakshift.negotiation.planning.turns import Move, drops_a_run, find_turn, missing_kwh
from peakshift.negotiation.stopping import coarse_gap
from peakshift.negotiation.wire.messages import LEAST_TURN_BID
from peakshift.site.terms import Rules
from peakshift.vectors import Vector

_LEAST_KWH = 1e-5
_WORTH_A_MOVE = 0.01
"""Of a home's turnover. Each move costs the whole street some rounds."""


class MoveSearch:
    """One home's search at one check of `homes` plans. It finds the `gap` too, and `choice_gap` if it can."""

    def __init__(self, rules: Rules, bill: PricedBill, model: HomeModel, homes: int, rng: Random) -> None:
        self.gap = 0.0
        self.choice_gap: float | None = None
        self._rules = rules
        self._bill = bill
        self._model = model
        self._is_alone = homes == 1 < rules.size
        self._copies = rules.size / homes
        self._rng = rng
        # The limit comes before the peak.
        self._minds_peak = bill.curve.peak and not bill.curve.beyond_limits_kwh(bill.load_kwh).any()

    def by_price(self) -> Move | None:
        bill, model, rules = self._bill, self._model, self._rules
        if (bound := rounded_up(bill.gap(model, rules.gap, relaxed=True))) <= rules.gap:
            self.gap = self.choice_gap = bound  # the relaxation bounds both, and spares the search
            return None
        self.gap = rounded_up(bill.gap(model, rules.gap)) if bill.plan.choices else bound
        if bill.curve.is_smooth and self.gap > coarse_gap(rules):
            return None
        found = bill.deviation(model)
        self.choice_gap = max(rounded_up(found.gap), self.gap)
        if found.plan.choices == bill.plan.choices or found.gap <= rules.gap + self.gap:
            return None
        if bill.curve.is_smooth and self._is_alone:
            return None  # the copies of this home would follow it to any other hour
        if drops_a_run(bill.plan, found.plan):
            return None  # held chargers may be what has driven the price so high, and turns begin with them
        if self._minds_peak and not missing_kwh(bill.plan):
            return self._at_peak(found)
        return Move(found.plan, found.gap)

    def within_room(self, fair: Plan, *, may_concede: bool) -> Move | None:
        bill, model = self._bill, self._model
        self.gap = rounded_up(bill.gap(model, self._rules.gap))
        turn = find_turn(bill, model, fair, self._copies, self._rng, may_concede=may_concede)
        if turn is not None:
            return turn
        move = self._at_peak(bill.deviation(model)) if self._minds_peak else self._into_cheaper_room()
        return move and Move(move.plan, LEAST_TURN_BID / 2 * move.bid / (1 + move.bid))

    def for_a_sure_saving(self) -> Move | None:
        self.gap = rounded_up(self._bill.gap(self._model, self._rules.gap))
        return self._into_cheaper_room()

    def _into_cheaper_room(self) -> Move | None:
        """Moves by the price can end with a charger in dear hours, beside cheap ones that have room."""
        bill, model, copies = self._bill, self._model, self._copies
        curve, plan, load_kwh = bill.curve, bill.plan, bill.load_kwh
        least_gain = max(self._rules.gap + self.gap, _WORTH_A_MOVE)
        if not isinstance(model, DevicePlanner) or curve.beyond_limits_kwh(load_kwh).any():
            return None
        if bill.gap(model, self._rules.gap, relaxed=True) <= least_gain:
            return None
        price = curve.base_price(load_kwh)
        faint = np.full_like(price, 0.01 * curve.usual_price / max(load_kwh.max(), curve.least_usual_kwh))
        rationed = RationedPlanner(model, plan, model.on_own_rows(curve.spare_kwh(load_kwh) / copies))
        found = rationed.best(price - faint * plan.told_kwh, faint, self._rng)
        if (
            found is None
            or found.choices == plan.choices
            or missing_kwh(found) > missing_kwh(plan) + _LEAST_KWH
        ):
            return None
        saving = bill.saving(found, copies)
        return Move(found, saving) if saving > least_gain else None

    def _at_peak(self, by_price: Deviation) -> Move | None:
        """The move that saves most at the contract's own prices, while the other homes stand still.

        The price alone would only move the peak. The whole charge stands on the highest slots, so a slot just
        below them looks free, though a charger would not fit into it.
        """
        bill, plan, least_gain = self._bill, self._bill.plan, self._rules.gap + self.gap
        if by_price.gap <= least_gain:  # no move saves more than the price promises
            return None

        def saving(other: Plan) -> float:
            return bill.saving(other, self._copies)

        moves = [
            found
            for found in (by_price.plan, *self._under_peak())
            if found is not None
            and found.choices != plan.choices
            and missing_kwh(found) <= missing_kwh(plan) + _LEAST_KWH
            and min(bill.gain(found), saving(found)) > least_gain
        ]
        best = max(moves, key=saving, default=None)
        return None if best is None else Move(best, bill.gain(best))

    def _under_peak(self) -> Iterator[Plan | None]:
        """The cheapest plan that sets no new peak, a flat one, and the cheapest that pays for no peak."""
        model, copies, rng = self._model, self._copies, self._rng
        if not isinstance(model, DevicePlanner):
            return
        curve, plan, load_kwh = self._bill.curve, self._bill.plan, self._bill.load_kwh
        price = curve.base_price(load_kwh)
        size_kwh = max(float(load_kwh.max()), curve.least_usual_kwh)
        faint = np.full_like(price, 0.01 * curve.usual_price / size_kwh)
        room_kwh, free_room_kwh = (curve.peak.room_kwh(load_kwh, free=free) for free in (False, True))

        def within(room_kwh: Vector) -> RationedPlanner:
            return RationedPlanner(model, plan, np.minimum(room_kwh, curve.room_kwh(load_kwh)) / copies)

        under_peak = within(room_kwh)
        yield under_peak.best(price - faint * plan.told_kwh, faint, rng)
        if free_room_kwh.min() >= 0:
            return
        rising, rise = curve.peak.as_slope(load_kwh, size_kwh)
        yield under_peak.best(
            price + rising - copies * rise * plan.told_kwh, np.maximum(copies * rise, faint), rng
        )
        if free_room_kwh[np.isfinite(free_room_kwh)].max() > 0:
            yield within(free_room_kwh).best(price - faint * plan.told_kwh, faint, rng)

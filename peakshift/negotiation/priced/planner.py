"""One home's plans during a negotiation on a supply curve."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

import numpy as np

from peakshift.errors import PeerError
from peakshift.model.game import Deviation
from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.planning.bill import PricedBill
from peakshift.negotiation.planning.peak_turns import PeakTurns
from peakshift.negotiation.planning.planner import Checked, Planner, rounded_up
from peakshift.negotiation.planning.turns import LEAST_BID, Claim, RoomTurn, TurnKind, find_turn, missing_kwh
from peakshift.negotiation.wire.messages import ChoiceOrder, End, Finding, Ruling, Search
from peakshift.site.terms import Mode, Terms
from peakshift.vectors import Vector

TALLIES = 3
"""A check also adds up each home's net draw, its draw with no planning, and its export."""


class PricedPlanner(Planner):
    """A `Planner` whose checks are at a common price, which it remembers for the next negotiation.

    It calls a plan agreed only if it has itself seen the load within the street's limits.
    """

    def __init__(
        self,
        terms: Terms,
        home: Home,
        model: HomeModel,
        rng: Random,
        on_step: Callable[[Vector], None] | None,
    ) -> None:
        super().__init__(terms, model, rng, on_step)
        assert terms.supply is not None
        self.curve = SupplyCurve(terms.tariff, terms.supply)
        self.surcharge = np.zeros(terms.grid.slots)
        """How far the price of the latest check lay above the tariff's."""
        self._fair: Plan | None = None
        """The last plan that was checked with the choices relaxed."""
        self._may_concede = False
        self._turn: RoomTurn | None = None
        self._home = home
        self._unplanned_kwh: Vector | None = None

    def change_home(self, home: Home) -> None:
        self._home = home
        self._unplanned_kwh = None
        self._fair = None

    def relax(self) -> None:
        """Let go of the on/off choices. The draft stays where it is, so ties do not flip it."""
        if self.model.has_choices:
            self._draft = replace(self._draft, choices=())
            self._relaxed = True

    def assess_at(self, load_kwh: Vector, price: Vector, homes: int, search: Search, rounds: int) -> Finding:
        """What this home could gain on the frozen plans, which add up to this load, at this price."""
        plan, model, rules = self._frozen, self.model, self._terms.rules
        self.surcharge = price - self.curve.base_price(load_kwh)
        copies = rules.size / homes
        bill = PricedBill(self.curve, plan, load_kwh, price)
        loose = self._relaxed or not plan.followable
        may_choose = model.has_choices and not loose and search is not Search.NONE
        gainful = choice_gap = self._turn = None
        if may_choose and search is Search.BY_PRICE:
            choice_gap = rounded_up(bill.gap(model, rules.gap, relaxed=True))
        if choice_gap is not None and choice_gap <= rules.gap:
            gap = choice_gap  # the relaxation bounds both, and spares the search
        else:
            gap = rounded_up(bill.gap(model, rules.gap))
            if may_choose and search is Search.BY_PRICE:
                deviation = bill.deviation(model)
                choice_gap = max(rounded_up(deviation.gap), gap)
                if deviation.plan.choices != plan.choices and deviation.gap > rules.gap + gap:
                    gainful = deviation
                    if self._minds_peak(load_kwh) and not missing_kwh(plan):
                        gainful = self._peak_turn(bill, deviation, load_kwh, copies, gap)
            elif may_choose:
                claim = Claim(plan, self._fair or plan, self._may_concede)
                turn = self._turn = find_turn(self.curve, model, claim, load_kwh, copies, self._rng)
                gainful = None if turn is None else Deviation(turn.plan, turn.bid)
                if turn is None and self._minds_peak(load_kwh):
                    move = self._peak_turn(bill, bill.deviation(model), load_kwh, copies, gap)
                    gainful = move and Deviation(move.plan, LEAST_BID / 2 * move.gap / (1 + move.gap))
        if self._relaxed:
            self._fair = plan
            self._may_concede = True
        bid = self._bid(gainful)
        self._checked = Checked(plan, load_kwh, rounds, bill, gap, gainful, bid, price)
        return Finding(gap, loose, choice_gap, int(gainful is not None), bid)

    def _minds_peak(self, load_kwh: Vector) -> bool:
        """The limit comes first."""
        return bool(self.curve.peak_price) and not self.curve.beyond_limits_kwh(load_kwh).any()

    def _peak_turn(
        self, bill: PricedBill, by_price: Deviation, load_kwh: Vector, copies: float, gap: float
    ) -> Deviation | None:
        least_gain = self._terms.rules.gap + gap
        if by_price.gap <= least_gain:  # no move saves more than the price promises
            return None
        turns = PeakTurns(self.curve, bill, self._frozen, load_kwh, copies)
        return turns.best(self.model, by_price.plan, least_gain, self._rng)

    def apply_ruling(self, ruling: Ruling) -> None:
        super().apply_ruling(ruling)
        turn = self._turn
        is_time_to_concede = ruling.order is ChoiceOrder.MOVE and ruling.top_bid < TurnKind.RELIEVE / 2
        if is_time_to_concede and turn is not None and turn.kind is TurnKind.CONCEDE:
            self._draft = turn.plan
        if turn is not None and self._draft is turn.plan:  # from now on it has its share, or was given more
            self._may_concede = False

    def tallies_kwh(self) -> Vector:
        """The `TALLIES` of the plan last assessed, end to end."""
        if self._unplanned_kwh is None:
            self._unplanned_kwh = self._home.baseline().net_kwh
        net_kwh = self._last_checked().plan.net_kwh
        return np.concatenate((net_kwh, self._unplanned_kwh, np.maximum(-net_kwh, 0)))

    def conclude_with(self, name: str, end: End, homes: int, mode: Mode, tallies_kwh: Vector) -> None:
        if end.converged and self.curve.beyond_limits_kwh(self._last_checked().load_kwh).any():
            raise PeerError("claimed convergence on a load beyond the street's limit")
        self.conclude(name, end, homes, mode)
        assert self.agreement is not None
        self.agreement = self.agreement.with_tallies(tallies_kwh)

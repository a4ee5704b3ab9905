"""One home's plans during a negotiation: the draft, the one under check, the best, and the published one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from peakshift.errors import PeerError
from peakshift.model.game import Checkpoint
from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.methods.curve import curve_of
from peakshift.negotiation.planning.bill import PricedBill, rounded_up
from peakshift.negotiation.stopping import coarse_gap, record
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.messages import (
    CheckRequest,
    ChoiceOrder,
    Decision,
    End,
    Finding,
    Search,
    TurnKind,
)
from peakshift.site.terms import Mode, Terms
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.negotiation.planning.census import Exposure
    from peakshift.negotiation.planning.lone_homes import LoneHome
    from peakshift.negotiation.planning.turns import Move


@dataclass(frozen=True, eq=False)
class _Checked:
    """A frozen plan's bill, and what its check found."""

    bill: PricedBill
    rounds: int
    finding: Finding
    move: "Move | None"


class Planner:
    """Owns one home's model and plans in any mode. Methods step its draft; checks freeze and assess it.

    The published `plan` can always be followed. It is called agreed only if this home found its own gap on
    that very plan to be within the one announced, and saw the load within the street's limits.
    """

    def __init__(
        self, terms: Terms, home: Home, rng: Random, on_step: Callable[[Vector], None] | None
    ) -> None:
        self.curve = curve_of(terms)
        self.model = model = home.model(terms.cost_terms)
        self._whole_model = model
        """Without the limits of a `LoneHome`, which last for one session."""
        self._lone: LoneHome | None = None
        self._terms = terms
        self._bounds = Bounds(terms)
        self._home = home
        self._rng = rng
        self._on_step = on_step
        self._near_kwh: Vector | None = None
        self.agreement: Agreement | None = None
        self.checks: list[Checkpoint] = []
        self.ended = False
        """The agreement is the outcome of the latest negotiation."""
        self.needs_agreement = True
        """The published plan is not an agreed answer to the present wishes."""
        self.surcharge = np.zeros(self._bounds.surcharges)
        """How far the price of the latest check lay above the tariff's."""
        self.rounds = self.steps = 0
        self._relaxed = model.has_choices
        self._checked: _Checked | None = None
        self._best: _Checked | None = None
        self._fair: Plan | None = None
        """The last plan that was checked with the choices relaxed."""
        self._may_concede = False
        """Only once after each relaxation, or a home could give back and top up for ever."""
        self._unplanned_kwh: Vector | None = None

    # These three are found only if asked for, since most negotiations replace them before anyone does.

    @cached_property
    def plan(self) -> Plan:
        """Always one that the hardware can follow. It changes only when a negotiation ends or a wish does."""
        return self.model.start(self._near_kwh)

    @cached_property
    def draft(self) -> Plan:
        return replace(self.plan, choices=()) if self._relaxed else self.plan

    @cached_property
    def frozen(self) -> Plan:
        return self.draft

    @property
    def draft_kwh(self) -> Vector:
        return self._reported(self.draft)

    @property
    def may_move(self) -> bool:
        """A full agreement that is only being confirmed must not reshuffle anyone's appliances."""
        return self.needs_agreement or self.agreement is None or self.agreement.homes < self._terms.rules.size

    @property
    def is_fixed(self) -> bool:
        """A running home with nothing to move. Under a contract its gap is zero at any price."""
        home = self._home
        has_parts = home.flexible is not None or self.draft.devices or home.devices or home.can_curtail
        return home.not_before is not None and not has_parts and not self.curve.is_sloped

    def change_home(self, home: Home, model: HomeModel) -> None:
        earlier = self.plan
        self._home = home
        self.model = self._whole_model = model
        self._unplanned_kwh = self._fair = None
        self.carry_over(earlier, same_slots=True)

    def carry_over(self, earlier: Plan, *, same_slots: bool) -> bool:
        """Go on from an earlier plan, or from the nearest to it. Returns whether it still stands."""
        model = self.model
        self.needs_agreement = True
        resumed = model.resume(earlier) if same_slots else None
        self._relaxed = resumed is None and model.has_choices
        if resumed is not None:
            self.plan = self.draft = resumed
            return True
        self.plan = self.draft = model.nearest(earlier.told_kwh)
        if model.has_choices or not self.plan.followable:
            self._near_kwh = earlier.told_kwh
            del self.plan
        return False

    def reopen(self) -> None:
        """The membership or a wish has changed. An unfinished negotiation keeps its draft and its count."""
        if self.ended:
            self.ended = False
            self.rounds = 0
            self.steps = 0
            self.checks = []
            if self.agreement is not None and self.agreement.homes == 1:  # those choices were made blind
                self.relax()
        self._checked = self._best = None
        self.model, self._lone = self._whole_model, None

    def places(self) -> Vector:
        """For each place in which the home has load, a column with its share of each of the street's rows."""
        home, rows = self._home, self._terms.rows
        if rows.count == 1:
            return np.ones((1, 1))
        has_own_load = home.flexible is not None or home.base_kwh.any()
        return np.unique(home.shares(rows)[:, : len(home.devices) + int(has_own_load)], axis=1)

    def hide(self, exposure: "Exposure | None") -> None:
        """For the rest of the session, report no more on the fuses than the street needs to know."""
        if exposure is None:
            return
        from peakshift.negotiation.planning.lone_homes import LoneHome

        self._lone = lone = LoneHome(
            exposure, self.curve, self._terms.rules.size, self._whole_model, self.surcharge
        )
        self.model = lone.model(self.draft)
        if not lone.allows(self.draft):
            self.relax()
            price = self.curve.price(self.draft.told_kwh, self.surcharge)
            self.draft = self.model.minimise(price, np.zeros_like(price))

    def _reported(self, plan: Plan) -> Vector:
        return plan.told_kwh if self._lone is None else self._lone.reported(plan.told_kwh)

    def relax(self) -> None:
        """Let go of the on/off choices. The draft stays where it is, so ties do not flip it."""
        if self.model.has_choices:
            self.draft = replace(self.draft, choices=())
            self._relaxed = True

    def step(self, linear: Vector, quadratic: Vector) -> None:
        if self._lone is not None:
            linear, quadratic = self._lone.own_cost(linear, quadratic, self.draft.told_kwh)
        self._take_step(self.model.minimise(linear, quadratic, self.draft.choices))

    def approach(self, plan_kwh: Vector) -> None:
        self._take_step(self.model.nearest(plan_kwh, self.draft.choices))

    def _take_step(self, draft: Plan) -> None:
        self.draft = draft
        self.steps += 1
        if self._on_step is not None:
            self._on_step(self.draft.net_kwh)

    def freeze(self) -> Vector:
        """The plan that goes into the next sum. The draft may move on meanwhile."""
        self.frozen = self.draft
        return self._reported(self.frozen)

    def assess(self, load_kwh: Vector, check: CheckRequest, homes: int, rounds: int) -> Finding:
        """What this home could gain on the frozen plans, which add up to this load. Raises `PeerError`."""
        plan, model, rules = self.frozen, self.model, self._terms.rules
        self.surcharge = self._bounds.surcharge(check.surcharge)
        load_kwh, is_outdated = self._lone.check(plan.told_kwh, load_kwh) if self._lone else (load_kwh, False)
        bill = PricedBill(self.curve, plan, load_kwh, self.curve.price(load_kwh, self.surcharge))
        relaxed = self._relaxed or not plan.followable or is_outdated
        if relaxed or not model.has_choices or check.search is Search.NONE:
            gap, choice_gap, move = rounded_up(bill.gap(model, rules.gap)), None, None
        else:
            from peakshift.negotiation.planning.moves import MoveSearch

            search = MoveSearch(rules, bill, model, homes, self._rng)
            if check.search is Search.BY_PRICE:
                move = search.for_a_sure_saving() if self._trusts_rounding(bill) else search.by_price()
            else:
                move = search.within_room(self._fair or plan, may_concede=self._may_concede)
            gap, choice_gap = search.gap, search.choice_gap
        if self._lone and gap <= 2 * coarse_gap(rules) and self._lone.release_reserve(plan):
            self.model, is_outdated = self._lone.model(plan), True
            self.relax()
        if is_outdated:  # the street must neither keep these plans nor round its choices by them
            gap, relaxed, move = max(gap, 3 * coarse_gap(rules)), True, None
        if self._relaxed:
            self._fair = plan
            self._may_concede = True
        bid = 0.0 if move is None else rounded_up(move.bid) * (1 - self._rng.random() / 100)
        finding = Finding(gap, relaxed, choice_gap, int(move is not None), bid)
        self._checked = _Checked(bill, rounds, finding, move)
        return finding

    def _trusts_rounding(self, bill: PricedBill) -> bool:
        """A running home's chargers move by the price only for a need, a limit or the peak.

        Their rounding was already a search at the price, and the next replan relaxes them again.
        """
        home, curve = self._home, self.curve
        return (
            home.not_before is not None
            and all(device.kind == "ev" for device in home.devices)
            and not (curve.is_smooth or curve.peak or any(each.shortfall_kwh for each in bill.plan.devices))
            and not curve.beyond_limits_kwh(bill.load_kwh).any()
        )

    def totals_kwh(self, plan: Plan | None = None) -> Vector:
        """This home's part of a contract's totals, by default for the plan last assessed."""
        if not self._bounds.totals:
            return np.zeros(0)
        as_drawn = self._home.as_drawn or (lambda plan: plan)
        if self._unplanned_kwh is None:
            self._unplanned_kwh = as_drawn(self._home.baseline()).net_kwh
        plan = plan or self._last_checked().bill.plan
        net_kwh = as_drawn(plan).net_kwh
        rows = [net_kwh, self._unplanned_kwh, np.maximum(-net_kwh, 0)]
        if self._bounds.totals > len(rows) * len(plan.net_kwh):
            rows += [self._home.other_kwh(plan), self._home.devices_kwh(plan)]
        return np.concatenate(rows)

    def follow(self, decision: Decision) -> None:
        """Learn what the last check found in the whole street, and carry out its order."""
        checked = self._last_checked()
        bill, move = checked.bill, checked.move
        self._record(checked, decision)
        if decision.order is ChoiceOrder.ROUND and (self._relaxed or not bill.plan.followable):
            settle = partial(self._lone.rounded, self.model) if self._lone else self.model.settle
            self.draft = settle(bill.plan, *bill.quadratic_at(bill.plan.told_kwh), self._rng)
            self._relaxed = False
        elif decision.order is ChoiceOrder.MOVE and move is not None:
            chance = 1.0 if checked.finding.bid == decision.top_bid else decision.chance
            concedes = move.turn is TurnKind.CONCEDE and decision.top_bid < TurnKind.RELIEVE / 2
            if self._rng.random() < chance or concedes:
                self.draft = move.plan
                self._may_concede &= move.turn is None  # after a turn it has its share, or was given more

    def conclude(self, name: str, end: End, homes: int, mode: Mode) -> None:
        """Raises `PeerError`."""
        checked = self._last_checked()
        self._bounds.street_totals(end.totals)
        if end.converged and self.curve.beyond_limits_kwh(checked.bill.load_kwh).any():
            raise PeerError("claimed convergence on a load beyond the street's limit")
        if end.keep:
            self._record(checked, end)
        best = self._best
        if best is None or (end.converged and not (end.keep and end.gap <= self._terms.rules.gap)):
            raise PeerError("ended the negotiation on plans that were not checked")
        # A home never takes another's word for its own gap.
        if end.converged and best.finding.gap > end.gap:
            raise PeerError("claimed convergence while this home could still gain")
        self.plan = self.draft = best.bill.plan
        self.agreement = Agreement.of(
            end, name, homes, mode, best.bill.load_kwh, best.bill.price, self._terms.rows
        )
        self._relaxed = False
        self.ended = True
        self.needs_agreement = not end.converged

    def _record(self, checked: _Checked, decision: Decision | End) -> None:
        if decision.keep:
            if not checked.bill.plan.followable:
                raise PeerError("asked to keep a plan that the hardware cannot follow")
            self._best = checked
        record(
            self.checks,
            Checkpoint(checked.rounds, decision.gap, self._terms.rows.billed(checked.bill.load_kwh)),
        )

    def _last_checked(self) -> _Checked:
        if self._checked is None:
            raise PeerError("sent a decision before any check")
        return self._checked

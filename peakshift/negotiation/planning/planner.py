"""One home's plans during a negotiation: the draft, the one under check, the best, and the published one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random
from typing import Protocol

from peakshift.errors import PeerError
from peakshift.model.game import Deviation, OwnBill
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.stopping import coarse_gap, record
from peakshift.negotiation.wire.messages import MAX_GAP, ChoiceOrder, End, Finding, Ruling
from peakshift.site.terms import Mode, Terms
from peakshift.study.result import Checkpoint
from peakshift.vectors import Vector

_MARGIN = 1.005
"""A gap is computed to a thousandth of itself, and must never be understated."""


class LocalCost(Protocol):
    def quadratic_at(self, told_kwh: Vector, /) -> tuple[Vector, Vector]:
        """The `g` and `w` of the home's cost near this plan."""


@dataclass(frozen=True, eq=False)
class Checked:
    """A frozen plan, and what its check found."""

    plan: Plan
    load_kwh: Vector
    rounds: int
    bill: LocalCost
    gap: float
    deviation: Deviation | None
    """A change of on/off choices that would pay."""
    bid: float
    price: Vector | None = None


class Planner:
    """Owns one home's model and plans in any mode. Methods step its draft; checks freeze and assess it.

    The published `plan` can always be followed. It is called agreed only if this home found its own gap on
    that very plan to be within the one announced.
    """

    def __init__(
        self, terms: Terms, model: HomeModel, rng: Random, on_step: Callable[[Vector], None] | None
    ) -> None:
        self._terms = terms
        self._model = model
        self._rng = rng
        self._on_step = on_step
        self.plan = model.start()
        """Always one that the hardware can follow. It changes only when a negotiation ends or a wish does."""
        self.agreement: Agreement | None = None
        self.checks: list[Checkpoint] = []
        self.ended = False
        """The agreement is the outcome of the latest negotiation."""
        self.needs_agreement = True
        """The published plan is not an agreed answer to the present wishes."""
        self.warm = False
        """The draft comes from an earlier negotiation."""
        self.rounds = self.steps = 0
        self._relaxed = model.has_choices
        self._draft = self._frozen = replace(self.plan, choices=()) if self._relaxed else self.plan
        self._checked: Checked | None = None
        self._best: Checked | None = None
        self._has_top_bid = False

    @property
    def model(self) -> HomeModel:
        return self._model

    @property
    def draft(self) -> Plan:
        return self._draft

    @property
    def draft_kwh(self) -> Vector:
        return self._draft.told_kwh

    @property
    def may_move(self) -> bool:
        """A full agreement that is only being confirmed must not reshuffle anyone's appliances."""
        return self.needs_agreement or self.agreement is None or self.agreement.homes < self._terms.rules.size

    def carry_over(self, model: HomeModel, earlier: Plan, *, same_slots: bool) -> bool:
        """Go on from an earlier plan, or from the nearest to it. Returns whether it still stands."""
        self._model = model
        self.needs_agreement = True
        self.warm = True
        resumed = model.resume(earlier) if same_slots else None
        self._relaxed = resumed is None and model.has_choices
        if resumed is not None:
            self.plan = self._draft = resumed
            return True
        self.plan = self._draft = model.nearest(earlier.told_kwh)
        if model.has_choices or not self.plan.followable:
            self.plan = model.start(earlier.told_kwh)
        return False

    def reopen(self) -> None:
        """The membership or a wish has changed. An unfinished negotiation keeps its draft and its count."""
        if self.ended:
            self.ended = False
            self.rounds = 0
            self.steps = 0
            self.checks = []
            if self.agreement is not None and self.agreement.homes == 1:  # those choices were made blind
                self._draft = replace(self._draft, choices=())
                self._relaxed = self._model.has_choices
                self.warm = False
        self._checked = self._best = None

    def step(self, linear: Vector, quadratic: Vector) -> None:
        self._take_step(self._model.minimise(linear, quadratic, self._draft.choices))

    def approach(self, plan_kwh: Vector) -> None:
        self._take_step(self._model.nearest(plan_kwh, self._draft.choices))

    def _take_step(self, draft: Plan) -> None:
        self._draft = draft
        self.steps += 1
        if self._on_step is not None:
            self._on_step(self._draft.net_kwh)

    def freeze(self) -> Vector:
        """The plan that goes into the next sum. The draft may move on meanwhile."""
        self._frozen = self._draft
        return self._frozen.told_kwh

    def assess(self, load_kwh: Vector, rounds: int) -> Finding:
        """What this home could gain on the frozen plans, which add up to this load."""
        plan, rules = self._frozen, self._terms.rules
        bill = OwnBill(self._terms.tariff, plan, load_kwh)
        gap = rounded_up(bill.gap(self._model, rules.gap))
        loose = self._relaxed or not plan.followable
        gainful = choice_gap = None
        if self._model.has_choices and not loose and gap <= coarse_gap(rules):
            deviation = bill.deviation(self._model)
            choice_gap = max(rounded_up(deviation.gap), gap)
            if deviation.plan.choices != plan.choices and deviation.gap > rules.gap + gap:
                gainful = deviation
        bid = self._bid(gainful)
        self._checked = Checked(plan, load_kwh, rounds, bill, gap, gainful, bid)
        return Finding(gap, loose, choice_gap, int(gainful is not None), bid)

    def _bid(self, gainful: Deviation | None) -> float:
        return 0.0 if gainful is None else rounded_up(gainful.gap) * (1 - self._rng.random() / 100)

    def record_ruling(self, ruling: Ruling) -> None:
        """Learn what the last assessment found in the whole neighbourhood."""
        checked = self._last_checked()
        record(self.checks, Checkpoint(checked.rounds, ruling.gap, checked.load_kwh))
        self._has_top_bid = checked.bid == ruling.top_bid
        if ruling.keep:
            self._keep(checked)

    def apply_ruling(self, ruling: Ruling) -> None:
        checked = self._last_checked()
        if ruling.order is ChoiceOrder.SETTLE and (self._relaxed or not checked.plan.followable):
            cost = checked.bill.quadratic_at(checked.plan.told_kwh)
            self._draft = self._model.settle(checked.plan, *cost, self._rng)
            self._relaxed = False
        elif ruling.order is ChoiceOrder.MOVE and checked.deviation is not None:
            chance = 1.0 if self._has_top_bid else ruling.chance
            if self._rng.random() < chance:
                self._draft = checked.deviation.plan

    def conclude(self, name: str, end: End, homes: int, mode: Mode) -> None:
        checked = self._last_checked()
        if end.keep:
            self._keep(checked)
            record(self.checks, Checkpoint(checked.rounds, end.gap, checked.load_kwh))
        best = self._best
        if best is None or (end.converged and not (end.keep and end.gap <= self._terms.rules.gap)):
            raise PeerError("ended the negotiation on plans that were not checked")
        # A home never takes another's word for its own gap.
        if end.converged and best.gap > end.gap:
            raise PeerError("claimed convergence while this home could still gain")
        self.plan = self._draft = best.plan
        self.agreement = Agreement(
            name, end.converged, homes, mode, end.rounds, end.gap, end.choice_gap, best.load_kwh, best.price
        )
        self._relaxed = False
        self.ended = True
        self.warm = True
        self.needs_agreement = not end.converged

    def _keep(self, checked: Checked) -> None:
        if not checked.plan.followable:
            raise PeerError("asked to keep a plan that the hardware cannot follow")
        self._best = checked

    def _last_checked(self) -> Checked:
        if self._checked is None:
            raise PeerError("sent a ruling before any check")
        return self._checked


def rounded_up(gap: float) -> float:
    """To three digits, which are all that the others need to know."""
    if not gap < MAX_GAP / 2:
        return MAX_GAP
    if gap <= 1e-15:
        return 0.0
    exponent = math.floor(math.log10(gap)) - 2
    return float(f"{math.ceil(gap * _MARGIN / 10.0**exponent)}e{exponent}")

"""The coordinator's side of one session. Its decisions need only what the homes' reports add up to."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from peakshift.errors import PeerError
from peakshift.model.game import Checkpoint
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.methods.admm import CoordinatorAdmm
from peakshift.negotiation.methods.curve import Fit, curve_of
from peakshift.negotiation.stopping import StoppingRule, record, worst
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import pack_vector, pack_weights, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_PLAN_KWH,
    MAX_PRICE,
    Answer,
    ChoiceOrder,
    Decision,
    End,
    Finding,
    Message,
    PlanReport,
    PriceUpdate,
    unexpected,
)
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class RoundSums:
    """One round's reports, taken together. With `private` the coordinator never has more than this."""

    plan_kwh: Vector
    movers: Vector
    """The homes whose plans have changed since the round before."""
    surcharge: Vector
    totals_kwh: Vector
    finding: Finding | None
    """The worst, if the homes were asked for one."""
    may_move: bool
    rounds: int


def where_moved(plans_kwh: Vector, before_kwh: Vector, usual_kwh: float) -> Vector:
    """1 where a plan has changed by more than rounding, and else 0."""
    moved: Vector = (np.abs(plans_kwh - before_kwh) > 1e-6 * usual_kwh).astype(float)
    return moved


class Session:
    """Rounds among a fixed set of homes. A report's finding is about the plan of the report before."""

    def __init__(self, terms: Terms, number: int, homes: list[str], checks: list[Checkpoint]) -> None:
        self.number = number
        self.homes = homes
        self.rounds = 0
        self.agreement: Agreement | None = None
        self._terms = terms
        self._bounds = Bounds(terms)
        self._curve = curve_of(terms)
        self._checks = checks
        self._copies = terms.rules.size / len(homes)
        self._reports: dict[str, tuple[PlanReport, Vector, Vector, Vector]] = {}
        self._plans_kwh: Vector | None = None
        self._begun: tuple[StoppingRule, CoordinatorAdmm] | None = None
        self._under_check: tuple[int, Fit] | None = None
        self._best: Fit | None = None

    def take(self, home: str, answer: Answer) -> bool:
        """Whether the round is now complete. Raises `PeerError`."""
        if not isinstance(answer, PlanReport) or home in self._reports:
            raise unexpected(answer)
        if (answer.finding is None) != (self._under_check is None):
            raise PeerError("sent a finding that was not asked for, or left one out")
        bounds = self._bounds
        surcharge = unpack_vector(answer.surcharge, 0 if self._begun else bounds.surcharges, MAX_PRICE)
        totals_kwh = unpack_vector(answer.totals, bounds.totals if self._under_check else 0, MAX_PLAN_KWH)
        self._reports[home] = answer, bounds.plan(answer.plan), surcharge, totals_kwh
        return len(self._reports) == len(self.homes)

    def close_round(self) -> dict[str, Message]:
        """What to send each home. It is the last message once there is an `agreement`."""
        # A fixed order of addition keeps the total the same however the reports arrive.
        reports, plans, surcharges, totals = zip(*map(self._reports.pop, self.homes), strict=True)
        plans_kwh = np.array(plans)
        before_kwh = plans_kwh if self._plans_kwh is None else self._plans_kwh
        self._plans_kwh = plans_kwh
        findings = [report.finding for report in reports if report.finding is not None]
        sums = RoundSums(
            plan_kwh=plans_kwh.sum(axis=0),
            movers=where_moved(plans_kwh, before_kwh, float(np.abs(plans_kwh).mean())).sum(axis=0),
            surcharge=np.sum(surcharges, axis=0),
            totals_kwh=np.sum(totals, axis=0),
            finding=reduce(worst, findings) if findings else None,
            may_move=any(report.may_move for report in reports),
            rounds=max(report.rounds for report in reports),
        )
        return dict.fromkeys(self.homes, self._answer(sums))

    def _answer(self, sums: RoundSums) -> PriceUpdate | End:
        rules, rounds = self._terms.rules, sums.rounds
        self.rounds = rounds
        load_kwh = self._copies * sums.plan_kwh
        if self._begun is None:
            price = self._curve.price(load_kwh, sums.surcharge / len(self.homes))
            rule = StoppingRule(rules, self._curve, rounds, may_move=sums.may_move)
            self._begun = rule, CoordinatorAdmm(self._terms, self._curve, price)
        rule, admm = self._begun
        decision = self._decide(rule, sums)
        if isinstance(decision, End):
            return decision
        price = weight = slope = np.zeros(0)
        if self._bounds.signals:
            scale = rule.step_size.scale(load_kwh, admm.price)
            price, weight, slope = admm.step(load_kwh, self._copies * sums.movers, scale)
        fit = rule.observe(load_kwh, admm.price, slope, rounds)
        is_outdated = decision is not None and decision.order is not ChoiceOrder.CONTINUE
        self._under_check = (rounds, fit) if not is_outdated and rule.wants_check(fit, rounds) else None
        return PriceUpdate(
            load=pack_vector(load_kwh),
            homes=len(self.homes),
            decision=decision,
            check=rule.check(fit, rounds) if self._under_check else None,
            relax=rule.take_relax_order() and rounds < rules.max_rounds,
            step=rounds < rules.max_rounds,
            price=pack_vector(price),
            weight=pack_weights(weight, MAX_PRICE),
        )

    def _decide(self, rule: StoppingRule, sums: RoundSums) -> Decision | End | None:
        if self._under_check is None or sums.finding is None:
            return None
        (rounds, fit), homes, rows = self._under_check, len(self.homes), self._terms.rows
        decision = rule.decide(sums.finding, fit, self._copies * sums.totals_kwh, rounds, float(self.rounds))
        record(self._checks, Checkpoint(rounds, sums.finding.gap, rows.billed(fit.load_kwh), homes))
        best = self._best = fit if decision.keep or self._best is None else self._best
        if isinstance(decision, End):
            price = self._curve.price(best.load_kwh, best.surcharge)
            name = f"{self.number:x}"
            self.agreement = Agreement.of(decision, name, homes, "coordinator", best.load_kwh, price, rows)
        return decision

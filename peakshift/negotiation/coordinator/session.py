"""The coordinator's side of one session. Its decisions need only what the homes' reports add up to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from msgspec.structs import replace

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
    CheckRequest,
    ChoiceOrder,
    Decision,
    End,
    Finding,
    Message,
    PlanReport,
    PriceUpdate,
    Search,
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
    """Rounds among a fixed set of homes. A report's finding is about the plan of the report before.

    The first report of a home with nothing to move stands for the whole session. That home is a *bystander*:
    nothing waits for it, and it checks only the plans that the session ends on.
    """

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
        self._asked = homes
        self._bystanders: set[str] = set()
        self._standing_kwh: Vector | float = 0.0
        self._standing_totals_kwh: Vector | float = 0.0
        """Their plans and their totals, added up."""
        self._update: PriceUpdate | None = None
        self._end: End | None = None
        self._plans_kwh: Vector | None = None
        self._begun: tuple[StoppingRule, CoordinatorAdmm] | None = None
        self._under_check: tuple[int, Fit] | None = None
        self._best: Fit | None = None

    def take(self, home: str, answer: Answer) -> bool:
        """Whether the round is now complete. Raises `PeerError`."""
        if not isinstance(answer, PlanReport) or home in self._reports:
            raise unexpected(answer)
        if home in self._bystanders:
            return False
        if (answer.finding is None) != (self._under_check is None):
            raise PeerError("sent a finding that was not asked for, or left one out")
        bounds = self._bounds
        surcharge = unpack_vector(answer.surcharge, 0 if self._begun else bounds.surcharges, MAX_PRICE)
        has_totals = self._under_check or (answer.totals and not self._begun)
        totals_kwh = unpack_vector(answer.totals, bounds.totals if has_totals else 0, MAX_PLAN_KWH)
        self._reports[home] = answer, bounds.plan(answer.plan), surcharge, totals_kwh
        return len(self._reports) == len(self._asked)

    def close_round(self) -> dict[str, Message]:
        """What to send each home but the bystanders. It is the last message once there is an `agreement`."""
        # A fixed order of addition keeps the total the same however the reports arrive.
        reports, plans, surcharges, totals = zip(*map(self._reports.pop, self._asked), strict=True)
        if self._begun is None:
            plans, totals = self._set_bystanders_aside(plans, totals), ()
        plans_kwh = np.array(plans)
        before_kwh = plans_kwh if self._plans_kwh is None else self._plans_kwh
        self._plans_kwh = plans_kwh
        findings = [report.finding for report in reports if report.finding is not None]
        sums = RoundSums(
            plan_kwh=plans_kwh.sum(axis=0) + self._standing_kwh,
            movers=where_moved(plans_kwh, before_kwh, float(np.abs(plans_kwh).mean())).sum(axis=0),
            surcharge=sum(surcharges[1:], surcharges[0]),
            totals_kwh=sum(totals[1:], totals[0]) + self._standing_totals_kwh if findings else np.zeros(0),
            finding=reduce(worst, findings) if findings else None,
            may_move=any(report.may_move for report in reports),
            rounds=max(report.rounds for report in reports),
        )
        return dict.fromkeys(self._asked, self._answer(sums))

    def for_bystanders(self) -> list[tuple[str, Message]]:
        """A sign of life or, once there is an `agreement`, the check of its plans and the end."""
        update, best, end = self._update, self._best, self._end
        if update is None or not self._bystanders:
            return []
        update = replace(update, decision=None, check=None, relax=False, step=False)
        messages: list[Message] = [update]
        if best and end:
            check = CheckRequest(pack_vector(best.surcharge), Search.NONE)
            messages = [
                replace(update, load=pack_vector(best.load_kwh), check=check),
                replace(end, keep=True),
            ]
        return [(home, message) for home in sorted(self._bystanders) for message in messages]

    def _set_bystanders_aside(self, plans: Sequence[Vector], totals: Sequence[Vector]) -> tuple[Vector, ...]:
        """From the first reports. Returns the others' plans. One home is always left, to count the rounds."""
        fixed = [each for each in zip(self.homes, plans, totals, strict=True) if len(each[2])]
        for home, plan_kwh, totals_kwh in fixed[len(fixed) == len(self.homes) :]:
            self._bystanders.add(home)
            self._standing_kwh += plan_kwh
            self._standing_totals_kwh += totals_kwh
        self._asked = [home for home in self.homes if home not in self._bystanders]
        return tuple(
            plan for home, plan in zip(self.homes, plans, strict=True) if home not in self._bystanders
        )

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
            self._end = decision
            return decision
        price = weight = slope = np.zeros(0)
        if self._bounds.signals:
            scale = rule.step_size.scale(load_kwh, admm.price)
            price, weight, slope = admm.step(load_kwh, self._copies * sums.movers, scale)
        fit = rule.observe(load_kwh, admm.price, slope, rounds)
        is_outdated = decision is not None and decision.order is not ChoiceOrder.CONTINUE
        self._under_check = (rounds, fit) if not is_outdated and rule.wants_check(fit, rounds) else None
        self._update = PriceUpdate(
            load=pack_vector(load_kwh),
            homes=len(self.homes),
            decision=decision,
            check=rule.check(fit, rounds) if self._under_check else None,
            relax=rule.take_relax_order() and rounds < rules.max_rounds,
            step=rounds < rules.max_rounds,
            price=pack_vector(price),
            weight=pack_weights(weight, MAX_PRICE),
        )
        return self._update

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

"""The coordinator's side of one session on a supply curve. It uses only sums over the homes."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from peakshift.errors import PeerError
from peakshift.negotiation.coordinator.session import RoundSums
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.methods.curve import Fit, SupplyCurve
from peakshift.negotiation.methods.pricing import TotalPricing
from peakshift.negotiation.priced.judge import PriceJudge
from peakshift.negotiation.priced.planner import TALLIES
from peakshift.negotiation.stopping import record, worst
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_PLAN_KWH,
    MAX_PRICE,
    Answer,
    Bid,
    ChoiceOrder,
    Deal,
    End,
    Finding,
    PriceCheck,
    Quote,
    Ruling,
    unexpected,
)
from peakshift.site.terms import Terms
from peakshift.study.result import Checkpoint
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class _Heard:
    bid: Bid
    plan_kwh: Vector
    attached: Vector
    """The remembered surcharge in a first bid, the tallies in one with a finding, and else nothing."""


@dataclass(frozen=True, eq=False)
class _UnderCheck:
    rounds: int
    load_kwh: Vector
    fit: Fit


def where_moved(plans_kwh: Vector, before_kwh: Vector, usual_kwh: float) -> Vector:
    """1 where a plan has changed by more than rounding, and else 0."""
    moved: Vector = (np.abs(plans_kwh - before_kwh) > 1e-6 * usual_kwh).astype(float)
    return moved


class PricedSession:
    """Rounds of quotes and bids among a fixed set of homes. A bid's finding judges the bid before it."""

    def __init__(self, terms: Terms, number: int, homes: list[str], checks: list[Checkpoint]) -> None:
        assert terms.supply is not None
        self.number = number
        self.homes = homes
        self.rounds = 0
        self._rules = terms.rules
        self._slots = terms.grid.slots
        self._curve = SupplyCurve(terms.tariff, terms.supply)
        self._checks = checks
        self._copies = terms.rules.size / len(homes)
        self._heard: dict[str, _Heard] = {}
        self._begun: tuple[PriceJudge, TotalPricing] | None = None
        self._plans_kwh: Vector | None = None
        self._under_check: _UnderCheck | None = None
        self._best_price = terms.tariff.c
        self._best_tallies_kwh = np.zeros(TALLIES * self._slots)

    @property
    def awaits_findings(self) -> bool:
        return self._under_check is not None

    def take(self, home: str, bid: Answer) -> bool:
        """Whether the round is now complete. Raises `PeerError`."""
        if not isinstance(bid, Bid) or home in self._heard:
            raise unexpected(bid)
        if (bid.finding is not None) != self.awaits_findings:
            raise PeerError("sent a finding that was not asked for, or left one out")
        if self._begun is None:
            attached = unpack_vector(bid.attached, self._slots, MAX_PRICE)
        else:
            length = 0 if bid.finding is None else TALLIES * self._slots
            attached = unpack_vector(bid.attached, length, MAX_PLAN_KWH)
        self._heard[home] = _Heard(bid, unpack_vector(bid.plan, self._slots, MAX_PLAN_KWH), attached)
        return len(self._heard) == len(self.homes)

    def close_round(self) -> Quote | Deal:
        # A fixed order of addition keeps the totals the same however the bids arrive.
        heard = [self._heard.pop(home) for home in self.homes]
        plans_kwh = np.array([each.plan_kwh for each in heard])
        before_kwh = plans_kwh if self._plans_kwh is None else self._plans_kwh
        self._plans_kwh = plans_kwh
        findings = [each.bid.finding for each in heard if each.bid.finding is not None]
        sums = RoundSums(
            plan_kwh=plans_kwh.sum(axis=0),
            finding=reduce(worst, findings) if findings else None,
            may_move=any(each.bid.may_move for each in heard),
            rounds=max(each.bid.rounds for each in heard),
            movers=where_moved(plans_kwh, before_kwh, float(np.abs(plans_kwh).mean())).sum(axis=0),
            attached=np.sum([each.attached for each in heard], axis=0),
        )
        return self.decide(sums)

    def decide(self, sums: RoundSums) -> Quote | Deal:
        rounds = self.rounds = sums.rounds
        load_kwh = self._copies * sums.plan_kwh
        judge, method = self._begun = self._begun or self._begin(sums, load_kwh)
        ruling = self._rule(judge, sums.finding, sums.attached)
        if isinstance(ruling, End):
            return Deal(ruling, pack_vector(self._best_tallies_kwh))
        movers = self._copies * sums.movers
        price, weight, slope = method.step(load_kwh, movers, judge.scale(load_kwh, method.price))
        fit = judge.observe(load_kwh, method.price, slope, rounds)
        check = self._under_check = None
        is_outdated = ruling is not None and ruling.order is not ChoiceOrder.CARRY_ON
        if not is_outdated and judge.wants_check(fit, rounds):
            self._under_check = _UnderCheck(rounds, load_kwh, fit)
            check = PriceCheck(pack_vector(fit.price), judge.search(fit, rounds))
        may_step = rounds < self._rules.max_rounds
        return Quote(
            load=pack_vector(load_kwh),
            homes=len(self.homes),
            ruling=ruling,
            check=check,
            relax=judge.take_relax_order() and may_step,
            step=may_step,
            price=pack_vector(price),
            weight=pack_vector(weight),
        )

    def agreement(self, end: End) -> Agreement:
        agreement = Agreement(
            f"{self.number:x}",
            end.converged,
            len(self.homes),
            "coordinator",
            end.rounds,
            end.gap,
            end.choice_gap,
            self._best_tallies_kwh,
            self._best_price,
        )
        return agreement.with_tallies(self._best_tallies_kwh)

    def _begin(self, sums: RoundSums, load_kwh: Vector) -> tuple[PriceJudge, TotalPricing]:
        rules, curve = self._rules, self._curve
        price = curve.base_price(load_kwh) + sums.attached / len(self.homes)
        judge = PriceJudge(rules, curve, may_move=sums.may_move)
        return judge, TotalPricing(curve, rules.size, price, rules.coordinator_rho)

    def _rule(self, judge: PriceJudge, finding: Finding | None, tallies_kwh: Vector) -> Ruling | End | None:
        checked = self._under_check
        if checked is None or finding is None:
            return None
        ruling = judge.rule(finding, checked.fit, checked.rounds, float(self.rounds))
        record(self._checks, Checkpoint(checked.rounds, finding.gap, checked.load_kwh, len(self.homes)))
        if ruling.keep:
            self._best_price = checked.fit.price
            self._best_tallies_kwh = self._copies * tallies_kwh
        return ruling

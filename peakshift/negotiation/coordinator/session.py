"""The coordinator's side of one session. Its decisions need only what the homes' reports add up to."""

from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.methods.admm import total_rho
from peakshift.negotiation.stopping import Judge, record, worst
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_PLAN_KWH,
    Answer,
    Broadcast,
    ChoiceOrder,
    End,
    Finding,
    Report,
    Ruling,
    unexpected,
)
from peakshift.site.terms import Terms
from peakshift.study.result import Checkpoint
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class RoundSums:
    """One round's reports, taken together. With `private` the coordinator never has more than this."""

    plan_kwh: Vector
    finding: Finding | None
    """The worst, if the homes were asked for one."""
    may_move: bool
    rounds: int
    warm: int = 0
    """The homes whose plans come from an earlier negotiation."""
    movers: Vector = field(default_factory=partial(np.zeros, 0))
    """With a supply: by slot, the homes whose plans have changed since the round before."""
    attached: Vector = field(default_factory=partial(np.zeros, 0))
    """With a supply: the remembered surcharges in a first round, and the tallies in one with findings."""


class TotalSession:
    """Rounds among a fixed set of homes. Reports judge the plans of the round before."""

    def __init__(self, terms: Terms, number: int, homes: list[str], checks: list[Checkpoint]) -> None:
        self.number = number
        self.homes = homes
        self.rounds = 0
        self._reports: dict[str, tuple[Report, Vector]] = {}
        self._best_load_kwh = np.zeros(0)
        self._rules = terms.rules
        self._slots = terms.grid.slots
        self._checks = checks
        self._judge: Judge | None = None
        self._warm = False
        self._steps = 0
        self._judged: tuple[int, Vector] | None = None
        """The rounds and total that the next findings are about. None if an order has outdated them."""

    @property
    def awaits_findings(self) -> bool:
        return self._judge is not None

    def take(self, home: str, report: Answer) -> bool:
        """Whether the round is now complete. Raises `PeerError`."""
        if not isinstance(report, Report) or home in self._reports:
            raise unexpected(report)
        if (report.finding is not None) != self.awaits_findings:
            raise unexpected(report)
        self._reports[home] = report, unpack_vector(report.plan, self._slots, MAX_PLAN_KWH)
        return len(self._reports) == len(self.homes)

    def close_round(self) -> Broadcast | End:
        # A fixed order of addition keeps the total the same however the reports arrive.
        reports, plans = zip(*(self._reports.pop(home) for home in self.homes), strict=True)
        findings = [report.finding for report in reports if report.finding is not None]
        sums = RoundSums(
            plan_kwh=np.array(plans).sum(axis=0),
            finding=reduce(worst, findings) if findings else None,
            may_move=any(report.may_move for report in reports),
            rounds=max(report.rounds for report in reports),
            warm=sum(report.warm for report in reports),
        )
        return self.decide(sums)

    def decide(self, sums: RoundSums) -> Broadcast | End:
        rules, homes = self._rules, len(self.homes)
        self.rounds = sums.rounds
        if self._judge is None:
            self._judge = Judge(rules, may_move=sums.may_move)
            self._warm = 2 * sums.warm > homes
        ruling = self._rule(self._judge, sums.finding)
        if isinstance(ruling, End):
            return ruling
        load_kwh = sums.plan_kwh * (rules.size / homes)
        self._judged = (
            (self.rounds, load_kwh) if ruling is None or ruling.order is ChoiceOrder.CARRY_ON else None
        )
        rho = rules.coordinator_rho or total_rho(rules.size, self._steps, warm=self._warm)
        self._steps += 1
        return Broadcast(pack_vector(load_kwh), homes, ruling, self.rounds < rules.max_rounds, rho)

    def agreement(self, end: End) -> Agreement:
        return Agreement(
            id=f"{self.number:x}",
            converged=end.converged,
            homes=len(self.homes),
            mode="coordinator",
            rounds=end.rounds,
            gap=end.gap,
            choice_gap=end.choice_gap,
            load_kwh=self._best_load_kwh,
        )

    def _rule(self, judge: Judge, finding: Finding | None) -> Ruling | End | None:
        if self._judged is None or finding is None:
            return None
        rounds, load_kwh = self._judged
        ruling = judge.rule(finding, rounds, float(self.rounds))
        record(self._checks, Checkpoint(rounds, finding.gap, load_kwh, len(self.homes)))
        if ruling.keep:
            self._best_load_kwh = load_kwh
        return ruling

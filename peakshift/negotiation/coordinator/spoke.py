"""A home's side of a session with the coordinator, and the same arithmetic for a home on its own."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from random import Random

from peakshift.negotiation.methods.admm import TotalAdmm, total_rho
from peakshift.negotiation.methods.base import TotalMethod
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.stopping import Judge
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_COUNT,
    MAX_PLAN_KWH,
    Broadcast,
    End,
    Finding,
    Message,
    Report,
    unexpected,
)
from peakshift.site.terms import Terms

MAX_ROUNDS_ALONE = 200
"""Planning alone is one call, which must not hold up the home's links for long."""


class Spoke:
    """Each report carries the new plan and the gap of the one before, so a check costs no message."""

    def __init__(
        self, terms: Terms, planner: Planner, session: int, new_method: Callable[[], TotalMethod]
    ) -> None:
        self._terms = terms
        self._planner = planner
        self._session = session
        self._homes = 1
        planner.reopen()
        self._method = new_method()

    def report(self, finding: Finding | None = None) -> Report:
        planner = self._planner
        plan = pack_vector(planner.freeze())
        return Report(self._session, plan, finding, planner.may_move, planner.warm, planner.rounds)

    def receive(self, message: Message) -> Report | None:
        if isinstance(message, Broadcast):
            return self._answer(message)
        if not isinstance(message, End):
            raise unexpected(message)
        self._planner.conclude(f"{self._session:x}", message, self._homes, "coordinator")
        return None

    def _answer(self, broadcast: Broadcast) -> Report:
        terms, planner = self._terms, self._planner
        load_kwh = unpack_vector(broadcast.load, terms.grid.slots, 2 * terms.rules.size * MAX_PLAN_KWH)
        self._homes = broadcast.homes
        if broadcast.ruling is not None:
            planner.record_ruling(broadcast.ruling)
        finding = planner.assess(load_kwh, planner.rounds)
        if broadcast.ruling is not None:
            planner.apply_ruling(broadcast.ruling)
        if broadcast.step:
            self._method.step(load_kwh, broadcast.coupling)
            planner.rounds += 1
        return self.report(finding)


def plan_alone(
    terms: Terms, planner: Planner, rng: Random, new_method: Callable[[], TotalMethod]
) -> Iterator[bool]:
    """Absent homes count at the average of those present, so the total is N times this home's plan.

    It pauses after each round, so that its caller can hear its links.
    """
    rules = terms.rules
    if rules.size > 1:
        rules = replace(rules, max_rounds=min(rules.max_rounds, MAX_ROUNDS_ALONE))
    planner.reopen()
    # Cut off from its street, a home has few rounds, and only ADMM is sure to get near in those.
    method = new_method() if rules.size == 1 else TotalAdmm(terms, planner)
    # Copies of this home would follow it to any other hour, so only a community of one gains by moving.
    judge = Judge(rules, may_move=rules.size == 1)
    rounds = 0
    while True:
        finding = planner.assess(rules.size * planner.freeze(), rounds)
        ruling = judge.rule(finding, rounds, float(rounds))
        if isinstance(ruling, End):
            planner.conclude(f"{rng.randrange(MAX_COUNT):x}", ruling, 1, rules.mode)
            return
        planner.record_ruling(ruling)
        load_kwh = rules.size * planner.draft_kwh
        planner.apply_ruling(ruling)
        if rounds < rules.max_rounds:
            method.step(load_kwh, total_rho(1, rounds, warm=False))
            rounds += 1
            planner.rounds += 1
        yield True

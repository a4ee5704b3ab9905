"""Planning with nobody to negotiate with, in turns that are short enough to keep an agent responsive."""

import math
from collections.abc import Iterator
from dataclasses import replace
from random import Random

from peakshift.negotiation.coordinator.session import Session
from peakshift.negotiation.coordinator.spoke import Spoke
from peakshift.negotiation.home_methods import HomeMethods
from peakshift.negotiation.machine import State
from peakshift.negotiation.wire.messages import MAX_COUNT, Answer
from peakshift.site.terms import Terms

MAX_ROUNDS_ALONE = 200

_WORK_PER_TURN = 0.1
_PAUSE_S = 0.02
"""A home that plans alone stops for a moment after so much of its model's work."""


class LonePlanning:
    """Owns the rounds that are still to go. Its `Negotiator` calls `take_turn` again by `due_at`."""

    def __init__(self, methods: HomeMethods, terms: Terms, rng: Random) -> None:
        self._methods = methods
        self._terms = terms
        self._rng = rng
        self._rounds: Iterator[None] | None = None
        self.due_at = math.inf

    def stop(self) -> None:
        self._rounds = None
        self.due_at = math.inf

    def take_turn(self, now: float) -> State | None:
        """None while there are rounds to go."""
        planner = self._methods.planner
        if self._rounds is None and planner.needs_agreement:
            self._rounds = self._own_session()
        most_work = planner.model.work + _WORK_PER_TURN
        for _ in self._rounds or ():
            if planner.model.work > most_work:
                self.due_at = now + _PAUSE_S
                return None
        self.stop()
        agreement = planner.agreement
        assert agreement is not None
        if self._terms.rules.size == 1:
            return "converged" if agreement.converged else "not converged"
        return "kept" if agreement.homes > 1 else "alone"

    def _own_session(self) -> Iterator[None]:
        """Absent homes count at the average of those present, so this home keeps to an Nth of each limit."""
        terms, planner, number = self._terms, self._methods.planner, self._rng.randrange(MAX_COUNT)
        planner.reopen()
        if terms.rules.size > 1:
            # Cut off from its street, a home has few rounds, and only ADMM is sure to get near in those.
            max_rounds = planner.rounds + min(terms.rules.max_rounds, MAX_ROUNDS_ALONE)
            terms = replace(terms, rules=replace(terms.rules, method="admm", max_rounds=max_rounds))
        spoke = Spoke(terms, planner, self._methods.with_total(terms.rules.method), number, terms.rules.mode)
        session = Session(terms, number, ["alone"], [])
        answer: Answer | None = spoke.begin()
        while answer is not None:
            session.take("alone", answer)
            if answer := spoke.receive(session.close_round()["alone"]):
                yield

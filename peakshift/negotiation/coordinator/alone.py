"""Planning with nobody to negotiate with, in turns that are short enough to keep an agent responsive."""

import math
from collections.abc import Iterator

from peakshift.negotiation.home_methods import HomeMethods
from peakshift.negotiation.machine import State

_WORK_PER_TURN = 0.25
_PAUSE_S = 0.02
"""A home that plans alone stops for a moment after so much of its model's work."""


class LonePlanning:
    """Owns the rounds that are still to go. Its `Negotiator` calls `take_turn` again by `due_at`."""

    def __init__(self, methods: HomeMethods, homes: int) -> None:
        self._methods = methods
        self._homes = homes
        self._rounds: Iterator[bool] | None = None
        self.due_at = math.inf

    def start_afresh(self, now: float) -> None:
        self._rounds = None
        self.due_at = now

    def stop(self) -> None:
        self._rounds = None
        self.due_at = math.inf

    def take_turn(self, now: float) -> State | None:
        """None while there are rounds to go."""
        planner = self._methods.planner
        if self._rounds is None and planner.needs_agreement:
            self._rounds = self._methods.rounds_alone()
        most_work = planner.model.work + _WORK_PER_TURN
        for _ in self._rounds or ():
            if planner.model.work > most_work:
                self.due_at = now + _PAUSE_S
                return None
        self.stop()
        agreement = planner.agreement
        assert agreement is not None
        if self._homes == 1:
            return "converged" if agreement.converged else "not converged"
        return "kept" if agreement.homes > 1 else "alone"

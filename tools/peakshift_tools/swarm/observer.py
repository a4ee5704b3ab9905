"""What the launcher has heard. Nothing here ever flows back to a home."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from peakshift.model import game
from peakshift.model.game import Checkpoint
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import COORDINATOR, Agreement
from peakshift.study.result import Result
from peakshift.vectors import Vector
from peakshift_tools.options.run_options import Setup
from peakshift_tools.swarm.reports import MemberReport

SETTLED = ("converged", "not converged")

_MOST_NEGOTIATIONS = 25
"""Rounds beyond this many full negotiations no longer count as progress, so that no run lasts for ever."""


@dataclass
class ObservedHome:
    """One home, as it last reported itself."""

    state: str = "starting"
    """A machine's state, "starting" or "stopped"."""
    rounds: int = 0
    total_rounds: int = 0
    agreement: Agreement | None = None
    plan: Plan | None = None
    drafts: dict[int, Vector] = field(default_factory=dict)


class Observer:
    """The launcher's picture of the street, built from the members' reports alone.

    The progress bar, the page and the result all read it. It names an agreement only once every running home
    holds the same one.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.homes = {name: ObservedHome() for name in setup.scenario.ids}
        self.messages = 0
        self.progress = 0
        """Rises as long as the negotiation is getting somewhere."""
        self._checks: dict[str, tuple[Checkpoint, ...]] = {}

    def record(self, report: MemberReport) -> None:
        self.messages += report.messages
        if report.checks is not None:
            self._checks.pop(report.member, None)
            self._checks[report.member] = report.checks
        home = self.homes.get(report.member)
        if home is None or home.state == "stopped":
            return
        if report.rounds < home.rounds:  # a new negotiation
            home.rounds = 0
            home.drafts = {}
        if report.rounds > home.rounds:
            home.total_rounds += report.rounds - home.rounds
            if home.total_rounds <= _MOST_NEGOTIATIONS * max(self.setup.rules.max_rounds, 100):
                self.progress += 1
        home.state = report.state
        home.rounds = report.rounds
        home.agreement = report.agreement
        home.plan = report.plan or home.plan
        for number, draft in report.drafts:
            if number < next(reversed(home.drafts), 0):  # a whole negotiation can fit between two reports
                home.drafts = {}
            home.drafts[number] = draft

    def set_running(self, name: str, running: bool) -> None:
        if running == (self.homes[name].state == "stopped"):
            self.homes[name].state = "starting" if running else "stopped"

    @property
    def present(self) -> dict[str, ObservedHome]:
        return {name: home for name, home in self.homes.items() if home.state != "stopped"}

    @property
    def states(self) -> Counter[str]:
        return Counter(home.state for home in self.homes.values())

    @property
    def agreement(self) -> Agreement | None:
        """The one agreement that all running homes hold, once the plan of each of its homes is known."""
        present = self.present
        first = next(iter(present.values())).agreement
        if first is None or any(home.state not in SETTLED for home in present.values()):
            return None
        holders = self._homes_holding(first)
        return first if len(holders) == first.homes and present.keys() <= holders.keys() else None

    def _homes_holding(self, agreement: Agreement) -> dict[str, ObservedHome]:
        """Among neighbours, an agreement outlives a home that is stopped after it."""
        return {
            name: home
            for name, home in self.homes.items()
            if home.agreement and home.agreement.id == agreement.id
        }

    @property
    def rounds(self) -> float:
        if agreement := self.agreement:
            return agreement.rounds
        rounds = [home.rounds for home in self.present.values()]
        return sum(rounds) / len(rounds) if self.setup.rules.mode == "gossip" else max(rounds)

    @property
    def checks(self) -> tuple[Checkpoint, ...]:
        """The coordinator's, or else the fullest record that ends as the latest one does."""
        if COORDINATOR in self._checks:
            return self._checks[COORDINATOR]
        records = list(filter(None, self._checks.values()))
        agreement = self.agreement
        current = [each for each in records if each[-1].gap == (agreement or records[-1][-1]).gap]
        return max(current or records[-1:], key=len, default=())

    def loads_by_round(self) -> dict[int, Vector]:
        """The total of the homes' drafts. A home counts with its latest draft up to each round."""
        histories = [home.drafts for home in self.present.values() if home.drafts]
        latest = [history[min(history)] for history in histories]
        loads = {}
        for number in sorted({number for history in histories for number in history}):
            latest = [history.get(number, draft) for history, draft in zip(histories, latest, strict=True)]
            loads[number] = game.total_load(np.array(latest), len(self.homes))
        return loads

    def result(self) -> Result:
        """Without an agreement, each home's last reported plan, marked as not converged."""
        from peakshift.study.central import least_cost

        scenario = self.setup.scenario
        agreement = self.agreement
        present = self._homes_holding(agreement) if agreement else self.present
        return Result(
            scenario=scenario,
            plans={
                home.id: present[home.id].plan or home.model().start()
                for home in scenario.homes
                if home.id in present
            },
            converged=agreement is not None and bool(agreement.converged),
            mode=agreement.mode if agreement else self.setup.rules.mode,
            method=self.setup.rules.method,
            rounds=self.rounds,
            messages=self.messages,
            gap=agreement.gap if agreement and agreement.gap < np.inf else None,
            choice_gap=agreement.choice_gap if agreement else None,
            least_cost=least_cost(scenario, self.homes.keys() - present.keys()),
            checks=self.checks,
            price=agreement.price if agreement else None,
        )

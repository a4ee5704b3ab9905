"""All that a home would report in one round as a single row of words, and the sum of such rows read back."""

from random import Random

import numpy as np

from peakshift.negotiation.coordinator.session import RoundSums
from peakshift.negotiation.masking.findings import FindingWords, yes_words
from peakshift.negotiation.masking.masks import Words, read_sum, to_words
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.messages import PlanReport
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


class Summands:
    """The words hold the plan, where it moved, the surcharge, the totals, `may_move` and the finding.

    Their number depends only on what the coordinator has asked, so it says nothing of the home.
    """

    def __init__(self, terms: Terms) -> None:
        self._size = terms.rules.size
        self._bounds = Bounds(terms)
        self._findings = FindingWords(terms.rules)
        self._price_unit = SupplyCurve(terms).price_unit

    def lengths(self, *, is_first: bool, has_finding: bool) -> list[int]:
        bounds = self._bounds
        totals, finding = (bounds.totals, self._findings.length) if has_finding else (0, 0)
        return [bounds.cells, bounds.signals, is_first * bounds.surcharges, totals, 1, finding]

    def write(self, report: PlanReport, moved: Vector, rng: Random) -> Words:
        """`moved` is 1 in each cell where the plan has changed. Only ADMM has a use for it."""
        parts = [
            to_words(np.frombuffer(report.plan, "<f8"), self._size),
            moved[: self._bounds.signals].astype(np.uint64),
            to_words(np.frombuffer(report.surcharge, "<f8") / self._price_unit, self._size),
            to_words(np.frombuffer(report.totals, "<f8"), self._size),
            yes_words(rng, 1) * report.may_move,
        ]
        if report.finding is not None:
            parts.append(self._findings.write(report.finding, rng))
        return np.concatenate(parts)

    def read(self, words: Words, lengths: list[int], homes: int, rounds: int) -> RoundSums:
        plan, moved, surcharge, totals, may_move, finding = np.split(words, np.cumsum(lengths[:-1]))
        return RoundSums(
            plan_kwh=read_sum(plan, self._size, homes),
            movers=np.minimum(moved, homes).astype(float),
            surcharge=read_sum(surcharge, self._size, homes) * self._price_unit,
            totals_kwh=read_sum(totals, self._size, homes),
            finding=self._findings.read(finding, homes) if len(finding) else None,
            may_move=bool(may_move[0]),
            rounds=rounds,
        )

"""All that a home would report in one round as a single row of words, and the sum of such rows read back."""

from random import Random

import numpy as np

from peakshift.negotiation.coordinator.session import RoundSums
from peakshift.negotiation.masking.findings import FindingWords, yes_words
from peakshift.negotiation.masking.masks import Words, to_kwh, to_words
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.priced.planner import TALLIES
from peakshift.negotiation.wire.messages import MAX_PLAN_KWH, Bid, Report
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


class Summands:
    """The row holds the plan; with a supply, where it moved and what is attached; two flags; the finding.

    Its length depends only on what the coordinator has asked, so it says nothing of the home.
    """

    def __init__(self, terms: Terms) -> None:
        self._size = terms.rules.size
        self._slots = terms.grid.slots
        self._findings = FindingWords(terms.rules)
        self._is_priced = terms.supply is not None
        self._price_unit = SupplyCurve(terms.tariff, terms.supply).price_unit if terms.supply else 1.0

    def length(self, *, is_first: bool, has_finding: bool) -> int:
        vectors = 1
        if self._is_priced:
            vectors += 1 + (1 if is_first else TALLIES * has_finding)
        return vectors * self._slots + 2 + has_finding * self._findings.length

    def write(self, report: Report | Bid, moved: Vector, rng: Random, *, is_first: bool) -> Words:
        """`moved` is 1 in each slot where the plan has changed."""
        parts = [to_words(np.frombuffer(report.plan, "<f8"), self._size)]
        if isinstance(report, Bid):
            attached = np.frombuffer(report.attached, "<f8")
            if is_first:  # a price, which in this unit is of a size with a plan, whatever the currency
                attached = (attached / self._price_unit).clip(-MAX_PLAN_KWH, MAX_PLAN_KWH)
            parts += [moved.astype(np.uint64), to_words(attached, self._size)]
        flags = yes_words(rng, 2)
        flags[0] *= report.may_move
        flags[1] = isinstance(report, Report) and report.warm
        parts.append(flags)
        if report.finding is not None:
            parts.append(self._findings.write(report.finding, rng))
        return np.concatenate(parts)

    def read(self, words: Words, homes: int, rounds: int, *, is_first: bool, has_finding: bool) -> RoundSums:
        """Every sum is in range, even if a lying home has made nonsense of it."""
        slots, most_kwh = self._slots, homes * MAX_PLAN_KWH
        flags_at = len(words) - 2 - has_finding * self._findings.length
        vectors, flags, finding = words[:flags_at], words[flags_at : flags_at + 2], words[flags_at + 2 :]
        attached = to_kwh(vectors[2 * slots :], self._size).clip(-most_kwh, most_kwh)
        return RoundSums(
            plan_kwh=to_kwh(vectors[:slots], self._size).clip(-most_kwh, most_kwh),
            finding=self._findings.read(finding, homes) if has_finding else None,
            may_move=bool(flags[0]),
            rounds=rounds,
            warm=min(int(flags[1]), homes),
            movers=np.minimum(vectors[slots : 2 * slots], homes).astype(float),
            attached=attached * self._price_unit if is_first else attached,
        )

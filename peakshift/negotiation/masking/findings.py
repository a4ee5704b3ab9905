"""Findings as words that add up, so that their sum shows the worst finding and nothing of the others.

A sum cannot take a maximum, but it can say whether anyone said yes: each yes is a random word and each no is
zero, and the sum of one random word looks like the sum of many. A ladder of such questions gives a maximum.
A bid must be matched exactly by the one home that made it, so the top one is found by a run-off instead.
"""

import math
from bisect import bisect_left
from random import Random

import numpy as np

from peakshift.negotiation.masking.masks import Words, unpack_words
from peakshift.negotiation.stopping import coarse_gap
from peakshift.negotiation.wire.messages import MAX_GAP, Finding
from peakshift.site.terms import Rules

BALLOT_WORDS = 2

_RUNGS_PER_DECADE = 6
_NO_GAP = -1.0
_HIGHEST_CODE = int(np.float32(MAX_GAP).view(np.uint32)) - 1


def yes_words(rng: Random, count: int) -> Words:
    return unpack_words(rng.randbytes(8 * count), count).copy()


class FindingWords:
    """The layout for one community's rules: relaxed, the ballot, and a ladder for each of the two gaps.

    A gap is rounded up to a rung, and every gap that the stopping rule compares with is a rung.
    """

    def __init__(self, rules: Rules) -> None:
        steps = range(-2 * _RUNGS_PER_DECADE, math.ceil(_RUNGS_PER_DECADE * math.log10(10 / rules.gap)))
        # Three digits, so that processors which round a power differently have the same rungs.
        regular = [float(f"{rules.gap * 10 ** (step / _RUNGS_PER_DECADE):.2e}") for step in steps if step]
        deciding = [rules.gap, coarse_gap(rules), 2 * coarse_gap(rules), 0.9 * MAX_GAP, MAX_GAP]
        self._rungs = sorted({_NO_GAP, 0.0, *regular, *deciding, 1e2, 1e4, 1e8})
        self._ladder = len(self._rungs) - 1
        self.length = 1 + BALLOT_WORDS + 2 * self._ladder

    def write(self, finding: Finding, rng: Random) -> Words:
        words = yes_words(rng, self.length)
        relaxed, ballot, gap, choice_gap = self._parts(words)
        relaxed[0] *= finding.relaxed
        ballot[:] = cast_ballot(finding)
        gap[bisect_left(self._rungs, finding.gap) :] = 0
        choice_gap[0 if finding.choice_gap is None else bisect_left(self._rungs, finding.choice_gap) :] = 0
        return words

    def read(self, words: Words, homes: int) -> Finding:
        """The worst of the findings that were added up, but with their mean bid. It is always in range."""
        relaxed, ballot, gap, choice_gap = self._parts(words)
        choice = self._highest_rung(choice_gap)
        bidders, mean_bid = count_ballots(ballot, homes)
        return Finding(
            gap=max(self._highest_rung(gap), 0.0),
            relaxed=bool(relaxed[0]),
            choice_gap=None if choice == _NO_GAP else choice,
            bidders=bidders,
            bid=mean_bid,
        )

    def _parts(self, words: Words) -> tuple[Words, Words, Words, Words]:
        start = 1 + BALLOT_WORDS
        middle = start + self._ladder
        return words[:1], words[1:start], words[start:middle], words[middle:]

    def _highest_rung(self, ladder: Words) -> float:
        exceeded = np.flatnonzero(ladder)
        return self._rungs[int(exceeded[-1]) + 1 if len(exceeded) else 0]


def bid_code(bid: float) -> int:
    """The bits of a single, which sort as the bids do and grow like their logarithm."""
    return min(int(np.float32(bid).view(np.uint32)), _HIGHEST_CODE)


def cast_ballot(finding: Finding | None, above: float | None = None) -> Words:
    """One home and its bid's code, if it would move and is still in the run-off. Otherwise zeros."""
    if (
        finding is None
        or not finding.bidders
        or (above is not None and bid_code(finding.bid) <= bid_code(above))
    ):
        return np.zeros(BALLOT_WORDS, np.uint64)
    return np.array([1, bid_code(finding.bid)], np.uint64)


def count_ballots(words: Words, homes: int) -> tuple[int, float]:
    """How many homes have bid, and their mean bid, which for a single one is that very bid."""
    count = min(int(words[0]), homes)
    code = min(int(words[1]) // count, _HIGHEST_CODE) if count else 0
    return count, float(np.uint32(code).view(np.float32))

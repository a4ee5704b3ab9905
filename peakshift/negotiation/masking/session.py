"""The coordinator's side of a private session. It passes keys on, and adds up words that it cannot read."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from peakshift.errors import PeerError, shown
from peakshift.negotiation.coordinator.session import RoundSums, TotalSession
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.masking.findings import BALLOT_WORDS, count_ballots
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.masking.masks import unpack_words
from peakshift.negotiation.masking.partners import Roll, tag_of
from peakshift.negotiation.masking.summands import Summands
from peakshift.negotiation.priced.session import PricedSession
from peakshift.negotiation.wire.messages import (
    Answer,
    Broadcast,
    Card,
    Deal,
    End,
    Introduction,
    MaskedReport,
    Partners,
    Quote,
    RunOff,
    unexpected,
)
from peakshift.site.terms import Terms


class MaskedSession:
    """Collects each home's card, tells each its partners' cards, and then feeds sums to the inner session.

    It holds one running sum and no home's row. It checks every card as the homes will, so that a bad one is
    laid at its sender's door and not at the coordinator's.
    """

    def __init__(self, terms: Terms, inner: TotalSession | PricedSession, keyring: Keyring) -> None:
        self.number = inner.number
        self.homes = inner.homes
        self._inner = inner
        self._size = terms.rules.size
        self._keyring = keyring
        self._summands = Summands(terms)
        self._cards: dict[bytes, Card] = {}
        self.is_introduced = False
        """Whether the homes have been told their partners."""
        self._is_first = True
        self._most_rounds = 0
        self._undecided: RoundSums | None = None
        """A round's sums, while a run-off finds the top bid."""
        self._bidders = 0
        self._open_round()

    @property
    def rounds(self) -> int:
        return self._inner.rounds

    def take(self, home: str, answer: Answer) -> bool:
        """Whether all homes have now answered. Raises `PeerError`."""
        if isinstance(answer, Introduction) and tag_of(home) not in self._cards:
            if answer.card.home != home:
                raise PeerError(f"sent the key of {shown(answer.card.home)} as its own")
            self._keyring.secrets([answer.card])
            self._cards[tag_of(home)] = answer.card
            return len(self._cards) == len(self.homes)
        if not isinstance(answer, MaskedReport) or not self.is_introduced:
            raise unexpected(answer)
        start = self._words_from.get(home, 0)
        words = unpack_words(answer.words, len(answer.words) // 8)
        end = start + len(words)
        if not start < end <= len(self._sum) or answer.is_last != (end == len(self._sum)):
            raise PeerError("sent a masked report of the wrong length")
        self._sum[start:end] += words
        self._words_from[home] = end
        self._most_rounds = max(self._most_rounds, answer.rounds)
        self._missing -= answer.is_last
        return not self._missing

    def introduce(self) -> dict[str, Partners]:
        """What to tell each home, once all cards are in."""
        self.is_introduced = True
        cards = self._cards
        roll = Roll(cards, self._size)
        return {
            card.home: Partners(roll.packed, card.nonce, tuple(cards[each] for each in roll.partners(tag)))
            for tag, card in sorted(cards.items())
        }

    def close_round(self) -> Broadcast | End | Quote | Deal | RunOff:
        """While several homes bid, those above their mean are asked again, which about halves them."""
        sums = self._read_round() if self._undecided is None else self._read_run_off(self._undecided)
        self._is_first = False
        verdict: Broadcast | End | Quote | Deal | RunOff
        if self._bidders > 1 and sums.finding is not None:
            self._undecided = sums
            verdict = RunOff(sums.finding.bid)
        else:
            self._undecided = None
            verdict = self._inner.decide(sums)
        self._open_round()
        return verdict

    def agreement(self, end: End) -> Agreement:
        return self._inner.agreement(end)

    def _read_round(self) -> RoundSums:
        sums = self._summands.read(
            self._sum,
            len(self.homes),
            self._most_rounds,
            is_first=self._is_first,
            has_finding=self._inner.awaits_findings,
        )
        self._bidders = sums.finding.wanting if sums.finding else 0
        return sums

    def _read_run_off(self, sums: RoundSums) -> RoundSums:
        # The bidders get fewer whatever a home claims, so a run-off always ends.
        self._bidders, bid = count_ballots(self._sum, self._bidders - 1)
        if not self._bidders or sums.finding is None:  # all that were left had bid the same
            return sums
        return replace(sums, finding=structs.replace(sums.finding, bid=bid))

    def _open_round(self) -> None:
        length = self._summands.length(is_first=self._is_first, has_finding=self._inner.awaits_findings)
        self._sum = np.zeros(length if self._undecided is None else BALLOT_WORDS, np.uint64)
        self._words_from: dict[str, int] = {}
        self._missing = len(self.homes)

"""The coordinator's side of a private session. It passes keys on, and adds up words that it cannot read."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from peakshift.errors import PeerError, shown
from peakshift.model.game import Checkpoint
from peakshift.negotiation.coordinator.session import RoundSums, Session
from peakshift.negotiation.masking.findings import BALLOT_WORDS, count_ballots
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.masking.masks import read_sum, unpack_words
from peakshift.negotiation.masking.partners import MaskingRing, tag_of
from peakshift.negotiation.masking.summands import Summands
from peakshift.negotiation.planning.census import next_census_length
from peakshift.negotiation.wire.codec import pack_vector
from peakshift.negotiation.wire.messages import (
    Answer,
    Card,
    Introduction,
    MaskedReport,
    Message,
    Partners,
    Places,
    RunOff,
    unexpected,
)
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


class MaskedSession(Session):
    """Collects each home's card, tells each its partners' cards, and then decides on sums alone.

    It holds one running sum and no home's row. It checks every card as the homes will, so that a bad one is
    laid at its sender's door and not at the coordinator's.
    """

    def __init__(
        self, terms: Terms, number: int, homes: list[str], checks: list[Checkpoint], keyring: Keyring
    ) -> None:
        super().__init__(terms, number, homes, checks)
        self._keyring = keyring
        self._summands = Summands(terms)
        self._cards: dict[bytes, Card] = {}
        self._is_introduced = False
        """Whether the homes have been told their partners."""
        self._most_rounds = 0
        self._undecided: RoundSums | None = None
        """A round's sums, while a run-off finds the top bid."""
        self._bidders = 0
        self._census: list[Vector] = []
        self._census_length = 0
        self._open_round()

    def take(self, home: str, answer: Answer) -> bool:
        """Whether all homes have now answered. Raises `PeerError`."""
        if isinstance(answer, Introduction) and tag_of(home) not in self._cards:
            if answer.card.home != home:
                raise PeerError(f"sent the key of {shown(answer.card.home)} as its own")
            self._keyring.secrets([answer.card])
            self._cards[tag_of(home)] = answer.card
            return len(self._cards) == len(self.homes)
        if not isinstance(answer, MaskedReport) or not self._is_introduced or home in self._added:
            raise unexpected(answer)
        self._sum += unpack_words(answer.words, len(self._sum))
        self._added.add(home)
        self._most_rounds = max(self._most_rounds, answer.rounds)
        return len(self._added) == len(self.homes)

    def close_round(self) -> dict[str, Message]:
        """While several homes bid, those above their mean are asked again, which about halves them."""
        if not self._is_introduced:
            return self._introduce()
        if self._census_length:
            self._census.append(read_sum(self._sum, self._terms.rules.size, len(self.homes)))
            self._open_round()
            return dict.fromkeys(self.homes, Places(pack_vector(self._census[-1])))
        if self._undecided is None:
            sums = self._summands.read(self._sum, self._lengths(), len(self.homes), self._most_rounds)
            self._bidders = sums.finding.bidders if sums.finding else 0
        else:
            sums = self._read_run_off(self._undecided)
        self._undecided = sums if self._bidders > 1 else None
        message = RunOff(sums.finding.bid) if self._undecided and sums.finding else self._answer(sums)
        self._open_round()
        return dict.fromkeys(self.homes, message)

    def _introduce(self) -> dict[str, Message]:
        self._is_introduced = True
        cards = self._cards
        ring = MaskingRing(cards, self._terms.rules.size)
        return {
            card.home: Partners(ring.packed, card.nonce, tuple(cards[each] for each in ring.partners(tag)))
            for tag, card in sorted(cards.items())
        }

    def _lengths(self) -> list[int]:
        return self._summands.lengths(is_first=self._begun is None, has_finding=self._under_check is not None)

    def _read_run_off(self, sums: RoundSums) -> RoundSums:
        # The bidders get fewer whatever a home claims, so a run-off always ends.
        self._bidders, bid = count_ballots(self._sum, self._bidders - 1)
        if not self._bidders or sums.finding is None:  # all that were left had bid the same
            return sums
        return replace(sums, finding=structs.replace(sums.finding, bid=bid))

    def _open_round(self) -> None:
        if self._begun is None and self._undecided is None:
            self._census_length = next_census_length(self._terms.rows.count, self._census)
        length = sum(self._lengths()) if self._undecided is None else BALLOT_WORDS
        self._sum = np.zeros(self._census_length or length, np.uint64)
        self._added: set[str] = set()

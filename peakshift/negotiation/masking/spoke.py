"""A home's side of a private session. It takes nothing on the coordinator's word that it can check."""

import hmac

import numpy as np
from msgspec.structs import replace

from peakshift.errors import PeerError
from peakshift.negotiation.coordinator.session import where_moved
from peakshift.negotiation.coordinator.spoke import Spoke
from peakshift.negotiation.masking import masks
from peakshift.negotiation.masking.findings import bid_code, cast_ballot
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.masking.partners import MaskingRing, tag_of
from peakshift.negotiation.masking.summands import Summands
from peakshift.negotiation.methods.base import TotalMethod
from peakshift.negotiation.planning.census import PlaceCensus
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.wire.codec import pack, pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    Answer,
    Card,
    Finding,
    Introduction,
    MaskedReport,
    Message,
    Partners,
    Places,
    PlanReport,
    PriceUpdate,
    RunOff,
    unexpected,
)
from peakshift.negotiation.wire.settings import terms_digest
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

_LABEL = "Peakshift masks 1"


class MaskedSpoke(Spoke):
    """For one session. No report leaves it unmasked.

    A mask depends on both partners' nonces, the list of homes and the round. This home's nonce is new and its
    rounds only count up, so whatever the coordinator sends, no mask hides two reports. Homes that are shown
    different lists get masks that do not cancel.
    """

    def __init__(
        self, terms: Terms, planner: Planner, method: TotalMethod, session: int, keyring: Keyring
    ) -> None:
        super().__init__(terms, planner, method, session)
        self._terms = terms
        self._keyring = keyring
        self._card = keyring.new_card()
        self._summands = Summands(terms)
        self._homes = 0
        """On the list, once the partners are known."""
        self._added: list[bytes] = []
        self._subtracted: list[bytes] = []
        self._round = 0
        self._plan_kwh: Vector | None = None
        self._usual_kwh = 0.0
        self._finding: Finding | None = None
        """The latest."""
        self._census = PlaceCensus(planner.places())

    def begin(self) -> Answer:
        return Introduction(self._session, self._card)

    def receive(self, message: Message) -> Answer | None:
        if isinstance(message, Partners) == bool(self._homes):
            raise unexpected(message)
        if isinstance(message, Partners):
            self._meet(message)
            return self._count_or_begin()
        if isinstance(message, Places) != bool(self._census.length):
            raise unexpected(message)
        if isinstance(message, Places):
            self._census.add(unpack_vector(message.total, self._census.length, self._bounds.most_load_kwh))
            return self._count_or_begin()
        if isinstance(message, RunOff):
            return self._mask(cast_ballot(self._finding, message.above), rounds=0)
        if not isinstance(message, PriceUpdate):
            return super().receive(message)
        if message.homes != self._homes:
            raise PeerError(f"sent a sum over {message.homes} homes, having listed {self._homes}")
        report = self._answer(self._with_own_bid(message))
        self._usual_kwh = float(np.abs(np.frombuffer(message.load, "<f8")).mean()) / self._terms.rules.size
        return self._mask_report(report)

    def _count_or_begin(self) -> MaskedReport:
        if self._census.length:
            return self._mask(masks.to_words(self._census.summand(), self._terms.rules.size), rounds=0)
        self._planner.hide(self._census.outcome())
        return self._mask_report(self._report(None, pack_vector(self._planner.surcharge)))

    def _meet(self, partners: Partners) -> None:
        rules, own_tag = self._terms.rules, tag_of(self._card.home)
        if partners.nonce != self._card.nonce:
            raise PeerError("replayed an earlier session")
        ring = MaskingRing.unpack(partners.roster, rules.size)
        if len(ring) < rules.least_homes:
            raise PeerError(f"asked for a sum over {len(ring)} homes; masks need {rules.least_homes}")
        tags = [tag_of(card.home) for card in partners.cards]
        if own_tag not in ring or tags != ring.partners(own_tag):
            raise PeerError("named other partners than follow from its list of homes")
        context = (_LABEL, terms_digest(self._terms), self._session, ring.digest)
        secrets = self._keyring.secrets(partners.cards)
        for tag, card, secret in zip(tags, partners.cards, secrets, strict=True):
            if own_tag < tag:
                self._added.append(_seed(secret, context, self._card, card))
            else:
                self._subtracted.append(_seed(secret, context, card, self._card))
        self._homes = len(ring)

    def _mask_report(self, report: PlanReport) -> MaskedReport:
        self._finding = report.finding or self._finding
        plan_kwh = np.frombuffer(report.plan, "<f8")
        before_kwh = plan_kwh if self._plan_kwh is None else self._plan_kwh
        self._plan_kwh = plan_kwh
        moved = where_moved(plan_kwh, before_kwh, self._usual_kwh)
        words = self._summands.write(report, moved, self._keyring.rng)
        return self._mask(words, report.rounds)

    def _mask(self, words: masks.Words, rounds: int) -> MaskedReport:
        for seed in self._added:
            words += masks.mask(seed, self._round, len(words))
        for seed in self._subtracted:
            words -= masks.mask(seed, self._round, len(words))
        self._round += 1
        return MaskedReport(self._session, masks.pack_words(words), rounds)

    def _with_own_bid(self, message: PriceUpdate) -> PriceUpdate:
        """The coordinator has the top bid in single precision, and the planner looks for its own exactly."""
        decision, finding = message.decision, self._finding
        if decision is None or finding is None or bid_code(decision.top_bid) != bid_code(finding.bid):
            return message
        return replace(message, decision=replace(decision, top_bid=finding.bid))


def _seed(secret: bytes, context: tuple[object, ...], adding: Card, subtracting: Card) -> bytes:
    ends = [(card.home, card.key, card.nonce) for card in (adding, subtracting)]
    return hmac.digest(secret, pack((*context, *ends)), "sha256")

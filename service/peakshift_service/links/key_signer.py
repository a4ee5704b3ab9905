"""Binds masking keys to the members' TLS certificates, so that nobody can put their own in between."""

import hashlib
from collections.abc import Sequence

from peakshift.errors import PeerError
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.masking.keys import MAX_KNOWN_KEYS, Keyring
from peakshift.negotiation.wire.codec import pack
from peakshift.negotiation.wire.messages import Card
from peakshift_service.links.signatures import in_child, sign, signers
from peakshift_service.links.tls import Credentials, Identity, member_label, member_uri


def keyring_for(member: str, credentials: Credentials | None) -> Keyring:
    """For as long as the service runs. It costs nothing until a key is needed."""
    return Keyring(member, signer=CertificateSigner(credentials) if credentials else None)


class CertificateSigner:
    """A `KeySigner` on a member's credentials as last reloaded.

    It checks each signature once, and revocation and expiry every time.
    """

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._signed: dict[tuple[bytes, bytes], tuple[bytes, bytes]] = {}
        self._signers: dict[bytes, Identity] = {}

    def sign(self, key: bytes) -> tuple[bytes, bytes]:
        pems = self._credentials.pems
        if (pems.certificate, key) not in self._signed:
            self._signed = {(pems.certificate, key): in_child(sign, pems.certificate, pems.key, key)}
        return self._signed[pems.certificate, key]

    def check(self, cards: Sequence[Card]) -> None:
        if any(card.home == COORDINATOR for card in cards):
            raise PeerError(f"sent a key that {member_label(COORDINATOR)} has not signed as a home")
        self._check(cards)

    def check_member(self, card: Card) -> None:
        self._check([card])

    def _check(self, cards: Sequence[Card]) -> None:
        if len(self._signers) > MAX_KNOWN_KEYS:
            self._signers.clear()
        if new := [card for card in cards if self._digest(card) not in self._signers]:
            self._verify(new)
        for card in cards:
            if problem := self._credentials.refusal(self._signers[self._digest(card)]):
                raise PeerError(f"sent a key for {member_label(card.home)}, although {problem}")

    def _verify(self, cards: list[Card]) -> None:
        authority = self._credentials.pems.authority
        claims = [(card.certificate, card.key, card.signature) for card in cards]
        # The coordinator checks every home's card as it comes, and has no small machine's memory to spare.
        is_coordinator = self._credentials.identity.id == COORDINATOR
        found = signers(authority, claims) if is_coordinator else in_child(signers, authority, claims)
        for card, signer in zip(cards, found, strict=True):
            if signer is None or signer[0] != [member_uri(card.home)]:
                raise PeerError(f"sent a key that {member_label(card.home)} has not signed")
            self._signers[self._digest(card)] = Identity(card.home, *signer[1:])

    def _digest(self, card: Card) -> bytes:
        claim = (self._credentials.pems.authority, card.home, card.key, card.certificate, card.signature)
        return hashlib.sha256(pack(claim)).digest()

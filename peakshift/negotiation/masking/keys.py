"""A member's X25519 key, and the secrets that it shares with its partners."""

from collections.abc import Sequence
from functools import cached_property
from random import Random, SystemRandom
from typing import TYPE_CHECKING, Protocol

from peakshift.errors import PeerError, shown
from peakshift.negotiation.wire.messages import KEY_BYTES, SEED_BYTES, Card

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

MAX_KNOWN_KEYS = 4096


class KeySigner(Protocol):
    """Binds keys to the members' certificates."""

    def sign(self, key: bytes) -> tuple[bytes, bytes]:
        """This member's certificate, and its signature on the key."""

    def check(self, cards: Sequence[Card]) -> None:
        """Raises `PeerError` unless each key is signed by the member that its card names."""

    def check_member(self, card: Card) -> None:
        """Likewise for one card, which may be the coordinator's."""


class Keyring:
    """Outlives machines, so that two homes agree on a secret once. It is never stored.

    It draws nothing and imports nothing until it is used. Only a simulator may pass a seeded `rng`.
    Without a signer, as without TLS, a key is taken on the coordinator's word.
    """

    def __init__(self, member: str, rng: Random | None = None, signer: KeySigner | None = None) -> None:
        self.member = member
        self.rng = rng or SystemRandom()
        self.signer = signer
        self._secrets: dict[bytes, bytes] = {}

    def new_card(self) -> Card:
        """For one session. Its nonce goes into every mask, so that none is ever used again."""
        key = self._key.public_key().public_bytes_raw()
        certificate, signature = self.signer.sign(key) if self.signer else (b"", b"")
        return Card(self.member, key, self.rng.randbytes(SEED_BYTES), certificate, signature)

    def secrets(self, cards: Sequence[Card]) -> list[bytes]:
        """The one shared with each card's holder. Raises `PeerError`."""
        if self.signer is not None:
            self.signer.check(cards)
        if len(self._secrets) > MAX_KNOWN_KEYS:
            self._secrets.clear()
        for card in cards:
            if card.key not in self._secrets:
                self._secrets[card.key] = self._agree(card)
        return [self._secrets[card.key] for card in cards]

    @cached_property
    def _key(self) -> "X25519PrivateKey":
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        return X25519PrivateKey.from_private_bytes(self.rng.randbytes(KEY_BYTES))

    def _agree(self, card: Card) -> bytes:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

        try:
            return self._key.exchange(X25519PublicKey.from_public_bytes(card.key))
        except ValueError:  # a point of low order, whose secret anyone knows
            raise PeerError(f"sent a key for {shown(card.home)} that hides nothing") from None

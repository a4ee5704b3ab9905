"""Homes too few for a masked sum negotiate as neighbours, in messages that the coordinator passes on.

They need no link of their own. Each message is sealed for one home, so the total is opened only to them.
"""

import hmac
from itertools import count

from peakshift.errors import PeerError, shown
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.wire.codec import pack
from peakshift.negotiation.wire.messages import (
    Card,
    Data,
    Group,
    Introduction,
    Message,
    Relayed,
    decode,
    encode,
    unexpected,
)

_LABEL = "Peakshift relay 1"


class RelayHub:
    """The coordinator's side, for one set of homes."""

    def __init__(self, number: int, homes: list[str], keyring: Keyring) -> None:
        self.number = number
        self._homes = homes
        self._keyring = keyring
        self._cards: dict[str, Card] = {}

    def take(self, home: str, message: Introduction | Relayed) -> dict[str, Message]:
        """What to send to whom. Raises `PeerError`."""
        cards = self._cards
        if message.session != self.number:
            return {}
        if isinstance(message, Relayed):
            if len(cards) < len(self._homes) or message.home not in cards or message.home == home:
                raise unexpected(message)
            return {message.home: Relayed(self.number, home, message.sealed)}
        if home in cards or message.card.home != home:
            raise unexpected(message)
        self._keyring.secrets([message.card])
        cards[home] = message.card
        if len(cards) < len(self._homes):
            return {}
        return {each: Group(tuple(cards[other] for other in self._homes if other != each)) for each in cards}


class _Direction:
    """From one home to another. Both cards' nonces are in the key, so no key serves a second session."""

    def __init__(self, secret: bytes, sender: Card, receiver: Card) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        ends = [(card.home, card.key, card.nonce) for card in (sender, receiver)]
        self.cipher = ChaCha20Poly1305(hmac.digest(secret, pack((_LABEL, *ends)), "sha256"))
        self.nonces = (number.to_bytes(12, "little") for number in count())


class RelayedLinks:
    """A home's side. The links to the coordinator keep messages in order, so they need no numbers."""

    def __init__(self, session: int, keyring: Keyring) -> None:
        self.introduction = Introduction(session, keyring.new_card())
        self.peers: dict[str, tuple[_Direction, _Direction]] = {}
        """To and from each home that still takes part."""
        self._keyring = keyring

    def meet(self, group: Group) -> None:
        """Raises `PeerError`."""
        own = self.introduction.card
        for card, secret in zip(group.cards, self._keyring.secrets(group.cards), strict=True):
            if card.home in ("", own.home, *self.peers):
                raise PeerError(f"named {shown(card.home)} as one more home")
            self.peers[card.home] = _Direction(secret, own, card), _Direction(secret, card, own)

    def seal(self, peer: str, message: Message) -> Relayed:
        way = self.peers[peer][0]
        sealed = way.cipher.encrypt(next(way.nonces), encode(Data(0, 0, 0, message)), None)
        return Relayed(self.introduction.session, peer, sealed)

    def open(self, relayed: Relayed) -> Message:
        """Raises `PeerError`."""
        from cryptography.exceptions import InvalidTag

        way = self.peers[relayed.home][1]
        try:
            frame = decode(way.cipher.decrypt(next(way.nonces), relayed.sealed, None))
        except InvalidTag:
            raise PeerError("sent a message that is not sealed for this home") from None
        if not isinstance(frame, Data):
            raise PeerError("sealed something else than a message")
        return frame.message

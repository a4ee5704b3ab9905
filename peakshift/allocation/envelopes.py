"""Puts requests and grants into envelopes, which are sealed in a street with certificates."""

from contextlib import suppress
from random import Random
from typing import TYPE_CHECKING, TypeVar

import msgspec

from peakshift.allocation.signal import AllowanceRequest, Envelope, Grant
from peakshift.errors import PeerError
from peakshift.negotiation.masking.keys import KeySigner
from peakshift.negotiation.wire.messages import SEED_BYTES, Card

if TYPE_CHECKING:
    from peakshift.allocation.sealing import Seal

_Content = TypeVar("_Content")
_REQUESTS = msgspec.msgpack.Decoder(AllowanceRequest)
_GRANTS = msgspec.msgpack.Decoder(Grant)


class Envelopes:
    """One that cannot be read is dropped, since the peer that passed it on could not have known."""

    def __init__(self, rng: Random, signer: KeySigner | None) -> None:
        self._signer = signer
        self._seal: Seal | None = None
        if signer:
            from peakshift.allocation import sealing  # only a street with certificates pays for it

            self._seal = sealing.Seal(rng)
        self.ticket = self._seal.key if self._seal else rng.randbytes(8)
        self._checked: tuple[Card | None, bytes | None] = None, None
        """The reader's latest card, and its key if that is genuine."""

    def card(self, reader: str) -> Card | None:
        """The reader's own."""
        if self._signer is None:
            return None
        return Card(reader, self.ticket, bytes(SEED_BYTES), *self._signer.sign(self.ticket))

    def trust(self, card: Card | None, reader: str) -> bool:
        """Whether requests can be sent to the holder of this card, which they then are."""
        if self._signer is None:
            return True
        if card != self._checked[0]:
            self._checked = card, None
            if card and card.home == reader:
                with suppress(PeerError):
                    # Certificates from another authority may be of a kind that signs no keys.
                    if card.certificate or self._signer.sign(self.ticket)[0]:
                        self._signer.check_member(card)
                    self._checked = card, card.key
        return self._checked[1] is not None

    def of_request(self, request: AllowanceRequest, hops: int) -> Envelope | None:
        return self._close(self.ticket, self._checked[1] or b"", request, hops)

    def of_grant(self, ticket: bytes, grant: Grant, hops: int) -> Envelope | None:
        return self._close(ticket, ticket, grant, hops)

    def request_in(self, envelope: Envelope) -> AllowanceRequest | None:
        return self._open(envelope.ticket, envelope, _REQUESTS)

    def grant_in(self, envelope: Envelope) -> Grant | None:
        return self._open(self._checked[1] or b"", envelope, _GRANTS)

    def _close(self, ticket: bytes, partner: bytes, content: object, hops: int) -> Envelope | None:
        data = msgspec.msgpack.encode(content)
        try:
            return Envelope(ticket, hops, self._seal.close(partner, data) if self._seal else data)
        except ValueError:
            return None

    def _open(
        self, partner: bytes, envelope: Envelope, decoder: "msgspec.msgpack.Decoder[_Content]"
    ) -> _Content | None:
        try:
            return decoder.decode(
                self._seal.open(partner, envelope.content) if self._seal else envelope.content
            )
        except (ValueError, msgspec.MsgspecError):
            return None

"""Seals requests for the reader, and grants for the member that asked, so that relays learn nothing.

X25519 (RFC 7748) and ChaCha20-Poly1305 (RFC 8439). The reader signs its key with its certificate. A member's
key is its ticket: it is drawn at each start, and nothing ties it to a name.
"""

import hashlib
from random import Random

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

_LABEL = b"Peakshift allowances 1\0"
_NONCE_BYTES = 12
_BLOCK_BYTES = 512
"""Content is padded to a multiple of this, so that its length does not show whether a car is charging."""
_MOST_PARTNERS = 4096


class Seal:
    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._private = X25519PrivateKey.from_private_bytes(rng.randbytes(32))
        self.key = self._private.public_key().public_bytes_raw()
        self._ciphers: dict[bytes, ChaCha20Poly1305] = {}

    def close(self, partner: bytes, content: bytes) -> bytes:
        """Raises `ValueError` for a key that hides nothing."""
        padded = content + b"\x80" + bytes(-(len(content) + 1) % _BLOCK_BYTES)
        nonce = self._rng.randbytes(_NONCE_BYTES)
        return nonce + self._cipher(partner).encrypt(nonce, padded, self.key)

    def open(self, partner: bytes, sealed: bytes) -> bytes:
        """Raises `ValueError` unless the partner sealed it for this key."""
        try:
            padded = self._cipher(partner).decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], partner)
        except InvalidTag:
            raise ValueError("the seal is broken") from None
        return padded.rstrip(b"\0")[:-1]

    def _cipher(self, partner: bytes) -> ChaCha20Poly1305:
        if partner not in self._ciphers:
            if len(self._ciphers) >= _MOST_PARTNERS:
                self._ciphers.clear()
            secret = self._private.exchange(X25519PublicKey.from_public_bytes(partner))
            self._ciphers[partner] = ChaCha20Poly1305(hashlib.sha256(_LABEL + secret).digest())
        return self._ciphers[partner]

"""Bytes on the wire: msgpack, and vectors as raw little-endian doubles."""

import msgspec
import numpy as np

from peakshift.errors import PeerError
from peakshift.vectors import Vector

PROTOCOL = 3

MAX_MESSAGE_BYTES = 1 << 24
"""Under any terms. A street's own bound is `max_message_bytes`."""

_DOUBLES = np.dtype("<f8")


def pack(message: object) -> bytes:
    return msgspec.msgpack.encode(message, enc_hook=lambda number: number.item())  # NumPy's numbers


def pack_vector(vector: Vector) -> bytes:
    return vector.astype(_DOUBLES, copy=False).tobytes()


def pack_weights(weights: Vector, most: float) -> bytes:
    return pack_vector(weights.clip(1 / most, most))


def unpack_vector(data: bytes, length: int, most: float) -> Vector:
    if len(data) != 8 * length:
        raise PeerError(f"sent a vector of {len(data)} bytes for {length} numbers")
    vector = np.frombuffer(data, _DOUBLES)
    if not length:
        return vector
    sizes = np.abs(vector)
    if not sizes[sizes.argmax()] <= most:  # argmax finds a NaN too, and is quicker than max
        raise PeerError(f"sent a value that is not a number within ±{most:g}")
    return vector

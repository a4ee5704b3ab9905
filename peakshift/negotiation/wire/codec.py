"""Bytes on the wire: msgpack, and vectors as raw little-endian doubles."""

import msgpack
import numpy as np

from peakshift.errors import PeerError
from peakshift.vectors import Vector

PROTOCOL = 3

MAX_MESSAGE_BYTES = 1 << 16

_DOUBLES = np.dtype("<f8")


def pack(message: object) -> bytes:
    data: bytes = msgpack.packb(message)
    return data


def pack_vector(vector: Vector) -> bytes:
    return vector.astype(_DOUBLES, copy=False).tobytes()


def unpack_vector(data: bytes, slots: int, limit_kwh: float) -> Vector:
    if len(data) != 8 * slots:
        raise PeerError(f"sent a vector of {len(data)} bytes for {slots} slots")
    vector = np.frombuffer(data, _DOUBLES)
    if not slots:
        return vector
    sizes = np.abs(vector)
    if not sizes[sizes.argmax()] <= limit_kwh:  # argmax finds a NaN too, and is quicker than max
        raise PeerError(f"sent a load that is not a number within ±{limit_kwh:g} kWh")
    return vector

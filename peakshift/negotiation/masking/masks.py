"""Adding plans up without showing them: whole numbers modulo 2^64, under masks that cancel in the sum."""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from peakshift.errors import PeerError
from peakshift.negotiation.wire.messages import MAX_PLAN_KWH
from peakshift.vectors import Vector

Words = NDArray[np.uint64]

_WORDS = np.dtype("<u8")


def _units_per_kwh(size: int) -> float:
    """The finest power of two at which the whole community's load cannot overflow."""
    return 2.0 ** math.floor(62 - math.log2(size * MAX_PLAN_KWH))


def to_words(plan_kwh: Vector, size: int) -> Words:
    in_range_kwh: Vector = plan_kwh.clip(-MAX_PLAN_KWH, MAX_PLAN_KWH)
    return np.rint(in_range_kwh * _units_per_kwh(size)).astype(np.int64).view(np.uint64)


def to_kwh(words: Words, size: int) -> Vector:
    return words.view(np.int64) / _units_per_kwh(size)


def read_sum(words: Words, size: int, homes: int) -> Vector:
    """In range, even if a lying home has made nonsense of it."""
    return to_kwh(words, size).clip(-homes * MAX_PLAN_KWH, homes * MAX_PLAN_KWH)


def mask(seed: bytes, check: int, length: int) -> Words:
    """The home that chose the seed adds this, and the neighbour that it told subtracts it."""
    return np.frombuffer(hashlib.shake_128(seed + check.to_bytes(8, "little")).digest(8 * length), _WORDS)


def pack_words(words: Words) -> bytes:
    return words.astype(_WORDS, copy=False).tobytes()


def unpack_words(data: bytes, length: int) -> Words:
    if len(data) != 8 * length:
        raise PeerError(f"sent a sum of {len(data)} bytes for {length} numbers")
    return np.frombuffer(data, _WORDS)

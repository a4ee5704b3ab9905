"""The array type of loads and prices, and the largest sizes that any input may have."""

import numpy as np
from numpy.typing import NDArray

from peakshift.errors import InputError, shown

Vector = NDArray[np.float64]
"""One number per slot. Functions that say so also take a matrix with one row per home."""

MAX_SLOTS = 2016
"""A week of five-minute slots."""

MAX_HOMES = 1_000_000

MAX_KWH = 1e6
"""The most that one home may draw in one slot."""

_LARGEST_NUMBER = 1e15

total, running_total = np.add.reduce, np.add.accumulate
"""On a day's slots, the array methods spend longer in their wrappers than in these."""


def median(values: Vector) -> float:
    """`np.median` is ten times as slow on a horizon's slots, and imports a megabyte of masked arrays."""
    ordered, middle = np.sort(values), len(values) // 2
    return float(ordered[middle] + ordered[~middle]) / 2


def as_vector(values: object, slots: int, where: str) -> Vector:
    """A copy of a caller's array or list, checked to hold one number per slot. Raises `InputError`."""
    fix = f"give {slots} numbers, one per slot"
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(where, "holds lists of unequal length", fix) from None
    if array.dtype.kind not in "fiu" or array.ndim == 0:
        raise InputError(where, f"is {shown(values)}, not a list of numbers", fix)
    if array.shape != (slots,):
        raise InputError(where, f"has the shape {array.shape} for {slots} slots", fix)
    vector = array.astype(np.float64)
    usable = np.abs(vector) <= _LARGEST_NUMBER
    if not usable.all():
        slot = int(usable.argmin())
        raise InputError(
            where, f"is {vector[slot]:g} in slot {slot}", f"keep every number within ±{_LARGEST_NUMBER:g}"
        )
    return vector

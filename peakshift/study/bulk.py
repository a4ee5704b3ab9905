"""Reading thousands of the paper's homes at once.

This only ever accepts. A home that it does not know, or has any doubt about, is left to `read_home`, so
every error message has one source. The homes that it accepts cannot export and have no warnings.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, overload

import msgspec
import numpy as np
from numpy.typing import NDArray

from peakshift.fields import is_name
from peakshift.grid import TimeGrid
from peakshift.model.home import Home
from peakshift.model.parts.flexible import SLACK_KWH, FlexibleLoad
from peakshift.vectors import MAX_KWH, Vector

_BLOCK_HOMES = 250
"""Homes are parsed a few at a time: millions of live floats are slow to allocate, and even to free."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Flexible loads as matrices, with one row per home."""

    ids: list[str]
    min_kwh: Vector
    max_kwh: Vector
    energy_kwh: Vector
    baseline_kwh: Vector

    def homes(self, grid: TimeGrid) -> list[Home]:
        loads = map(FlexibleLoad, self.min_kwh, self.max_kwh, self.energy_kwh.tolist(), self.baseline_kwh)
        return [Home(name, grid, load) for name, load in zip(self.ids, loads, strict=True)]


@dataclass(frozen=True, eq=False)
class PlainHomes(Sequence[Home]):
    """Homes that become objects only when one is asked for. The central solver needs just their rows."""

    rows: Rows
    grid: TimeGrid

    def __len__(self) -> int:
        return len(self.rows.ids)

    @overload
    def __getitem__(self, index: int) -> Home: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Home]: ...
    def __getitem__(self, index: int | slice) -> Home | Sequence[Home]:
        return self._homes[index]

    @cached_property
    def _homes(self) -> tuple[Home, ...]:
        return tuple(self.rows.homes(self.grid))


class _Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    id: str
    energy_kwh: float
    min_kwh: Annotated[list[float], msgspec.Meta(min_length=1)]
    max_kwh: list[float]
    baseline_kwh: list[float] | None = None


def decode_plain_file(data: bytes, other_keys: Sequence[str]) -> tuple[dict[str, object], Rows] | None:
    """A JSON file's other fields and its homes, if all of those are plain and have the same slots."""
    layout = [("homes", list[msgspec.Raw]), *((key, Any, None) for key in other_keys)]
    outline = msgspec.defstruct("Outline", layout, forbid_unknown_fields=True)  # type: ignore[arg-type]
    decode = msgspec.json.Decoder(_Plain).decode
    try:
        rest = msgspec.structs.asdict(msgspec.json.decode(data, type=outline))
        texts = rest.pop("homes")
        slots = len(decode(texts[0]).min_kwh)
        if len(texts) * slots > len(data):  # the other homes cannot be as long as the first
            return None
        rows = _empty_rows(len(texts), slots)
        for first in range(0, len(texts), _BLOCK_HOMES):
            if not _append(rows, list(map(decode, texts[first : first + _BLOCK_HOMES]))).all():
                return None
    except (ValueError, IndexError, RecursionError, msgspec.MsgspecError):
        return None
    return rest, rows


def read_plain_homes(tables: Sequence[object], grid: TimeGrid) -> Iterator[Home | None]:
    """For each parsed table its home, or None."""
    for first in range(0, len(tables), _BLOCK_HOMES):
        block = [_convert(table) for table in tables[first : first + _BLOCK_HOMES]]
        plains = [plain for plain in block if plain]
        rows = _empty_rows(len(plains), grid.slots)
        valid = _append(rows, plains)
        homes = (home if sound else None for home, sound in zip(rows.homes(grid), valid, strict=True))
        yield from (next(homes) if plain else None for plain in block)


def _convert(table: object) -> _Plain | None:
    try:
        return msgspec.convert(table, _Plain)
    except (msgspec.ValidationError, OverflowError):
        return None


def _empty_rows(count: int, slots: int) -> Rows:
    low, high, baseline = np.zeros((3, count, slots))
    return Rows([], low, high, np.zeros(count), baseline)


def _append(rows: Rows, block: list[_Plain]) -> NDArray[np.bool_]:
    """Fill the next rows, and say which of them are valid."""
    span = slice(len(rows.ids), len(rows.ids) + len(block))
    rows.ids.extend(plain.id for plain in block)
    low, high, energy = rows.min_kwh[span], rows.max_kwh[span], rows.energy_kwh[span]
    baseline, slots = rows.baseline_kwh[span], low.shape[1]
    given = {row: plain.baseline_kwh for row, plain in enumerate(block) if plain.baseline_kwh is not None}
    energy[:] = [plain.energy_kwh for plain in block]
    try:
        low[:] = _matrix([plain.min_kwh for plain in block], slots)
        high[:] = _matrix([plain.max_kwh for plain in block], slots)
        given_kwh = _matrix(list(given.values()), slots)
    except struct.error:
        return np.zeros(len(block), dtype=np.bool_)
    with np.errstate(all="ignore"):  # NaN and infinity fail the comparisons
        least, most = low.sum(axis=1), high.sum(axis=1)
        if len(given) < len(block):
            baseline[:] = low + ((energy - least) / np.maximum(most - least, 1e-6))[:, None] * (high - low)
        baseline[list(given)] = given_kwh
        bounded = (low >= 0) & (low <= high) & (high <= MAX_KWH) & (abs(baseline) <= MAX_KWH)
        held = (least - SLACK_KWH <= energy) & (energy <= most + SLACK_KWH)
    named = np.array([is_name(plain.id) for plain in block], dtype=np.bool_)
    valid: NDArray[np.bool_] = bounded.all(axis=1) & held & named
    return valid


def _matrix(lists: list[list[float]], slots: int) -> Vector:
    pack = struct.Struct(f"{slots}d").pack  # several times faster than numpy at reading lists
    return np.frombuffer(b"".join([pack(*values) for values in lists])).reshape(-1, slots)

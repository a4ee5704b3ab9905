"""Telling apart the registers, sensors or meters whose rows share one table."""

import numpy as np

from peakshift.meter import words
from peakshift.tables.columns.stamps import Stamps
from peakshift.tables.layout import Column, Table
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Indices
from peakshift.tables.values.numbers import is_blank

MAX_CHANNELS = 2000

Groups = dict[tuple[str, ...], Indices]


def group_rows(stamps: Stamps, labels: list[Column], table: Table, rows: Indices) -> Groups:
    """The rows of each register, told apart by the fewest labels that leave each time there once."""
    most = min(MAX_CHANNELS, len(rows) / 2)
    varied = [column for column in labels if len(column.cells.distinct(most) or ()) > 1]
    has_sections = table.sections.filled.any() and table.sections.distinct(1) is None
    if not varied and not has_sections:
        return {(): rows}
    others = [cells.at(rows).coded() for cells in [*(column.cells for column in varied), table.sections]]
    chosen = [
        (texts, codes)
        for column, (texts, codes) in zip(varied, others, strict=False)
        if len({_meaning(text) for text in texts if not is_blank(text)}) > 1
        or "entity" in column.name.lower()
    ]
    times = _renumbered((stamps.wall_s - np.nan_to_num(stamps.offset_s))[rows])
    for _, codes in chosen:
        times = _joined(times, codes)
    # Some repeats are left by the hour that a clock change repeats, and by downloads that overlap.
    while len(rows) >= 1.1 * (times.max() + 1):
        counts = [_joined(times, codes).max() + 1 for _, codes in others]
        if max(counts) < 1.1 * (times.max() + 1):
            break
        chosen.append(others[counts.index(max(counts))])
        times = _joined(times, chosen[-1][1])
    group: Indices = np.zeros(len(rows), np.int32)
    for _, codes in chosen:
        group = _joined(group, codes)
    order = np.argsort(group, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    return {
        tuple(texts[codes[own[0]]] for texts, codes in chosen): rows[own]
        for own in sorted(members, key=lambda own: own[0])
    }


def _meaning(text: str) -> tuple[object, ...]:
    return (words.direction_in(text) or "?")[0], headings.unit_in(text), words.is_another_measure(text)


def _renumbered(values: np.ndarray) -> Indices:
    """The same number for the same value, from 0 up."""
    return np.searchsorted(np.unique(values), values).astype(np.int32)


def _joined(one: Indices, other: Indices) -> Indices:
    return _renumbered(one.astype(np.int64) * (int(other.max()) + 1) + other)

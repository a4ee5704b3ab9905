"""A change of meter within one run of readings. One meter's counter says nothing of the other's."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from peakshift.meter import words
from peakshift.meter.counters import RESET_SHARE
from peakshift.meter.data import MeterChannel
from peakshift.tables.layout import Column
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Indices
from peakshift.vectors import Vector

_MOST_METERS = 8


def serial_numbers(labels: list[Column], rows: Indices | slice, walls_s: Vector) -> Indices | None:
    """Each row's meter, counted from 0, if a label names several that follow one another in time."""
    for column in labels:
        if not (headings.METER(column.name) or words.SERIAL(column.name)):
            continue
        cells = column.cells.at(rows)
        texts = cells.distinct(min(_MOST_METERS, len(cells) / 2)) or []
        if len(texts) > 1 and all(texts):
            codes = cells.coded()[1]
            periods_s = sorted((own.min(), own.max()) for own in (walls_s[codes == n] for n in set(codes)))
            if all(last_s <= first_s for (_, last_s), (first_s, _) in pairwise(periods_s)):
                return codes
    return None


def by_meter(counter: MeterChannel) -> list[MeterChannel]:
    """A counter's readings for each meter that has two or more."""
    serials = _serials_by_readings(counter) if counter.serials is None else counter.serials
    if not serials.any():
        return [counter]
    parts = [counter.at(np.flatnonzero(serials == serial)) for serial in np.unique(serials)]
    return [part for part in parts if np.isfinite(part.values).sum() > 1] or [counter]


def _serials_by_readings(counter: MeterChannel) -> Indices:
    """Without ids, a change shows as one time with the old meter's last reading and the new one's first."""
    values = counter.values
    serials = np.zeros(len(values), np.int32)
    twins = np.flatnonzero(np.diff(counter.at_s) == 0)
    twins = twins[(twins > 0) & (twins < len(values) - 2)]
    old = np.maximum(values[twins], values[twins + 1])
    new = np.minimum(values[twins], values[twins + 1])
    after = values[twins + 2]
    fits = (values[twins - 1] <= old) & (new <= after) & (after < RESET_SHARE * values[twins - 1])
    for row in twins[fits][:_MOST_METERS].tolist():
        serials[row + 2 :] += 1
        serials[row + int(values[row] > values[row + 1])] += 1
    return serials


def with_shared_intervals_added(channel: MeterChannel) -> MeterChannel:
    """In the interval of a change, each of the two meters has counted a part."""
    if channel.serials is None:
        return channel
    firsts = np.flatnonzero((np.diff(channel.at_s) == 0) & (np.diff(channel.serials) != 0))
    values = channel.values.copy()
    both = np.array([values[firsts], values[firsts + 1]])
    values[firsts] = np.where(np.isnan(both).all(axis=0), np.nan, np.nansum(both, axis=0))
    return replace(channel, values=values).at(np.delete(np.arange(len(values)), firsts + 1))

"""Running counters: telling them from amounts per interval, and taking their differences."""

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.errors import shown
from peakshift.meter import words
from peakshift.meter.data import MeterChannel
from peakshift.meter.options import MeterInquiry
from peakshift.vectors import Vector

RESET_SHARE = 0.9
"""A counter that falls below this share of its last reading has started again. Home Assistant's rule."""
_MOST_KW = 50.0
"""More than a home's connection carries."""
_MOST_TIMES_FASTEST = 1.5


def counts_up(channel: MeterChannel) -> bool | None:
    """Whether a channel is a counter. None if its values cannot tell: they never change, or are too few."""
    if channel.is_counter is not None:
        return channel.is_counter
    if channel.unit in ("W", "kW") or (channel.unit is None and _is_power(channel)):
        return False
    known = np.isfinite(channel.values)
    values = channel.values[known]
    at_s = channel.at_s[known]
    steps = np.diff(values)
    rises = int((steps > 0).sum())
    falls = int((steps < 0).sum())
    named = words.COUNTER(channel.name) or channel.is_history
    if not rises and not falls:
        return True if named and values.any() else None
    if falls > rises / 4 and not (named and falls == 1 and rises):
        # A counter of import less export runs both ways, but never far in one step.
        return named and bool(np.abs(values).min() > 200 * np.abs(steps).max()) and not channel.is_history
    if named or (falls <= rises / 20 + 1 and np.median(values) > 100 * np.median(steps[steps > 0])):
        return True
    if falls > 1 + rises / 500:
        return False if rises < 10 * falls else None
    return True if rises >= 24 and at_s[-1] - at_s[0] > DAY_S else None


def _is_power(channel: MeterChannel) -> bool:
    """A name such as `power meter` says little, so the values must also fall often."""
    steps = np.diff(channel.values[np.isfinite(channel.values)])
    return words.POWER(channel.name) and (steps < 0).sum() > (steps > 0).sum() / 4


def differences(
    name: str, at_s: Vector, values: Vector, kwh_per_unit: float, inquiry: MeterInquiry
) -> tuple[Vector, Vector]:
    """The readings' times without the faulty ones, and the rise between each two. NaN across a new meter."""
    faulty = _faulty(values)
    if faulty.any():
        inquiry.note(f"readings of {shown(name)} that leap away and return were left out: {faulty.sum()}")
        at_s, values = at_s[~faulty], values[~faulty]
    steps = np.diff(values)
    if (steps < 0).sum() > max(1, (steps > 0).sum() / 4):  # it runs backwards while the home exports
        return at_s, steps
    resets = np.flatnonzero((steps < 0) & (values[1:] < RESET_SHARE * values[:-1])) + 1
    # A small step back is a correction: nothing more counts until the counter has passed its old reading.
    rises = np.diff(np.concatenate([np.maximum.accumulate(run) for run in np.split(values, resets)]))
    rises[resets - 1] = values[resets]
    if 0 < len(resets) <= 1 + len(rises) / 1000:
        # A new meter has been tested, or used elsewhere: more than the home ever used is no use of its own.
        rates = rises / np.diff(at_s)
        fastest = np.delete(rates, resets - 1).max(initial=0)
        if (unknown := resets[rates[resets - 1] > _MOST_TIMES_FASTEST * fastest] - 1).size:
            inquiry.warn(f"{shown(name)} starts again above zero, as a new meter does. That time is a gap.")
            rises[unknown] = np.nan
    leaps = rises * kwh_per_unit > _MOST_KW * np.maximum(np.diff(at_s), HOUR_S) / HOUR_S
    if leaps.sum() <= 1 + len(rises) / 100 and leaps.sum() < len(rises) / 2:
        if leaps.any():
            inquiry.warn(
                f"Leaps of {shown(name)} are taken for a new meter, and are gaps: {leaps.sum()}, "
                f"with {round(rises[leaps].sum() * kwh_per_unit, 3):g} kWh."
            )
        rises[leaps] = np.nan
    if resets.size:
        inquiry.note(f"times that {shown(name)} starts again: {resets.size}")
    return at_s, rises


def _faulty(values: Vector) -> np.ndarray:
    """Zeros from a sensor that was off, and single readings out of line with both their neighbours."""
    faulty = np.zeros(len(values), dtype=bool)
    if (values[1:] >= values[:-1]).all():
        return faulty
    filled = np.flatnonzero(values)
    if filled.size > 1:
        zeros = np.flatnonzero(values == 0)
        following = np.searchsorted(filled, zeros)
        before = values[filled[np.maximum(following - 1, 0)]]
        after = values[filled[following % filled.size]]
        faulty[zeros] = (following > 0) & (following < filled.size) & (after >= before)
    rows = np.flatnonzero(~faulty)
    before = values[rows[:-2]]
    here = values[rows[1:-1]]
    after = values[rows[2:]]
    dips = here < RESET_SHARE * before
    spikes = here - after > 10 * (after - before)
    if (np.diff(values[rows]) < 0).sum() <= max(1, len(rows) / 10):
        faulty[rows[1:-1]] = (before <= after) & (dips | spikes)
    return faulty

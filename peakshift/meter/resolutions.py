"""Files that give the same energy twice, such as by the hour beside by the quarter-hour."""

from dataclasses import replace

import numpy as np

from peakshift.clock.wall import usual_step_s
from peakshift.meter.data import Flow, MeterChannel, added

_FEWEST = 4
_ROUNDING_SHARE = 0.02


def at_own_interval(channel: MeterChannel) -> MeterChannel:
    """A column that is filled only in every n-th row holds intervals n times as long, and has no gaps."""
    known = np.isfinite(channel.values)
    if not _FEWEST <= known.sum() <= 0.55 * len(known):
        return channel
    rows = np.flatnonzero(known)
    steps = np.diff(rows)
    every = int(np.median(steps))
    if every < 2 or (steps == every).mean() < 0.9 or len(rows) * every < 0.8 * len(known):
        return channel
    return replace(channel.at(rows), length_s=np.full(len(rows), np.nan))


def interval_s(channel: MeterChannel) -> float:
    """The usual one. A lone reading has only the length that the file gives it."""
    return usual_step_s(channel.at_s) or float(np.nan_to_num(channel.length_s).max(initial=0))


def finest_of_equals(flows: list[Flow]) -> Flow | None:
    """Of two flows that are one at two resolutions, the finer, with its gaps filled from the other."""
    if len(flows) != 2 or not all(flow.step_s for flow in flows):
        return None
    fine, coarse = sorted(flows, key=lambda flow: flow.step_s or 0)
    if fine.step_s == coarse.step_s:
        return None
    edges_s = coarse.edges_s
    coarse_kwh = coarse.between(edges_s)
    rest_kwh = coarse_kwh - fine.between(edges_s)
    unknown_s = np.diff(edges_s) - fine.known_s(edges_s)
    is_covered = coarse.known_s(edges_s) > 1
    both = is_covered & (unknown_s < 1)
    if not both.any() or np.abs(rest_kwh[both]).sum() > _ROUNDING_SHARE * np.abs(coarse_kwh[both]).sum():
        return None
    cuts_s = np.union1d(edges_s, fine.edges_s)
    cuts_s = cuts_s[(cuts_s >= edges_s[0]) & (cuts_s <= edges_s[-1])]
    span = np.searchsorted(edges_s, cuts_s[:-1], "right") - 1
    gaps = (fine.known_s(cuts_s) < 1) & (is_covered & ~both)[span]
    if not gaps.any():
        return fine
    energy_kwh = rest_kwh[span[gaps]] * np.diff(cuts_s)[gaps] / unknown_s[span[gaps]]
    if fine.energy_kwh.min() >= 0:
        energy_kwh = energy_kwh.clip(min=0)
    filling = Flow(coarse.name, cuts_s[:-1][gaps], cuts_s[1:][gaps], energy_kwh, fine.step_s)
    return replace(added([fine, filling]), name=fine.name)

"""What a running street adds to its peak rule: the record so far, and room for cars that have not arrived."""

import math
from dataclasses import replace

import numpy as np

from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.site.supply import Supply
from peakshift.vectors import Vector

_BUSIEST_NIGHT = 4.0
"""A month's peak is set on its busiest night, when several times the mean load arrives unannounced."""
_MOST_HEADROOM = 0.5
_ARRIVALS_S = 4 * 3600.0
"""An evening's cars arrive within about this time."""
_UNGUARDED_ERRORS = 1.0


def with_peak_margins(supply: Supply, stats: StreetStatistics, ahead_s: Vector) -> Supply:
    """`ahead_s` is how long after the latest replan each slot begins.

    Where nothing arrives unannounced there is no headroom, and plans use all of the free peak at any hour.
    """
    if not supply.peak:
        return supply
    peak = replace(supply.peak, record=stats.peaks)
    free_kw = np.zeros_like(ahead_s)
    for term in peak.terms(0.0):
        free_kw[term.slots] = term.free_kw / term.weight
    has_learnt = stats.issued_s > 0
    arrivals_kw = _BUSIEST_NIGHT * max(0.0, *stats.excess_kw) if has_learnt else math.inf
    headroom_kw = np.minimum(_MOST_HEADROOM * free_kw, arrivals_kw) * (ahead_s / _ARRIVALS_S).clip(0, 1)
    reserve_kw = None if supply.meter_reader else round(_UNGUARDED_ERRORS * max(stats.error_kw, 0.0), 3)
    return replace(supply, peak=peak, peak_headroom_kw=headroom_kw.round(3), peak_reserve_kw=reserve_kw)

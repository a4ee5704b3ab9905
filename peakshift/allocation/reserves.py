"""From a street's statistics to its supply: the load of no member, and the room that plans leave free."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from peakshift.allocation.claims import TOTAL, row_of
from peakshift.allocation.forecast_errors import StreetStatistics, arrivals_kw, error_kw, reserve
from peakshift.grid import TimeGrid
from peakshift.site.supply import Supply
from peakshift.site.wiring import MAIN, Fuse, Wiring
from peakshift.vectors import Vector

_UNGUARDED_SHARE = 0.1
"""Left free on a circuit whose homes nobody meters, so that their errors cannot be learnt."""


def with_other_load(
    supply: Supply, stats: StreetStatistics, grid: TimeGrid, zone: tzinfo, ahead_s: Vector
) -> Supply:
    """A fuse with no meter carries what was declared, or what is below it. Slots that are over carry none."""
    learnt = {each.row: each.on(grid, zone) for each in stats.other_load}
    if not learnt:
        return supply
    wiring, to_come = supply.wiring, ahead_s >= 0

    def amps(fuse: Fuse) -> Vector:
        if row_of(fuse) in learnt:
            return learnt[row_of(fuse)]
        below = (amps(Fuse(each.name, fuse.line)) for each in wiring.circuits if each.parent == fuse.circuit)
        return np.maximum(sum(below, np.zeros(grid.slots)), wiring.declared_amps(fuse.circuit) or 0.0)

    fuse_amps = np.array([amps(fuse) for fuse in wiring.fuses]).reshape(-1, grid.slots) * to_come
    return replace(
        supply,
        other_kw=learnt[TOTAL] * to_come if TOTAL in learnt else None,
        fuse_other_amps=fuse_amps if wiring.fuses else None,
    )


def with_reserves(supply: Supply, stats: StreetStatistics, ahead_s: Vector, replan_s: float) -> Supply:
    """For slots that begin `ahead_s` after the latest replan, or are over where that is negative.

    Until the next replan, which comes after `replan_s`, a metered street leaves only what its book does.
    """
    to_come, later = ahead_s >= 0, (ahead_s >= replan_s).astype(float)
    is_metered = supply.meter_reader is not None
    cars_kw = arrivals_kw(stats, ahead_s) * later
    own_kw = error_kw(stats, later, guarded=is_metered)
    wiring = supply.wiring
    kw_per_amp = wiring.kw_per_amp(wiring.phases or 3)
    fuse_amps = []
    for fuse, limit_amps in zip(wiring.fuses, supply.fuse_limits_amps, strict=True):
        wanted_amps = _share_of(fuse.circuit, wiring) * cars_kw / kw_per_amp
        if fuse.circuit == MAIN:
            wanted_amps += own_kw / kw_per_amp
        elif fuse.circuit not in stats.guarded and wiring.declared_amps(fuse.circuit) is None:
            wanted_amps += _UNGUARDED_SHARE * limit_amps
        fuse_amps.append(reserve(wanted_amps, limit_amps) * to_come)
    return replace(
        supply,
        reserve_kw=reserve(own_kw + cars_kw, supply.limit_kw) * to_come,
        fuse_reserve_amps=np.array(fuse_amps) if fuse_amps else None,
    )


def _share_of(circuit: str, wiring: Wiring) -> float:
    """Of the cars that have not arrived. Circuits with one parent share its cars by their ratings."""
    own = next((each for each in wiring.circuits if each.name == circuit), None)
    if own is None:
        return 1.0
    beside_amps = sum(each.limit_amps for each in wiring.circuits if each.parent == own.parent)
    return _share_of(own.parent, wiring) * own.limit_amps / beside_amps

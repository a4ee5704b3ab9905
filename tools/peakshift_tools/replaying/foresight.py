"""The least bill if all the future were known and nothing had a least power: one linear programme."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog  # type: ignore[import-untyped]
from scipy.sparse import coo_array  # type: ignore[import-untyped]

from peakshift.model.devices import Battery, Device, Thermal
from peakshift.model.programme import Indices
from peakshift.vectors import Vector
from peakshift_tools.replaying.figures import StreetUse, replayed_peak
from peakshift_tools.replaying.jobs import LaidRun, LaidStay, devices_of, runs_of, stays_of
from peakshift_tools.replaying.peak_steps import best_steps
from peakshift_tools.replaying.recording import Recording

_NO_LIMIT = 1e7
_OVERLOAD_FACTOR = 100.0
_COMFORT_FACTOR = 10.0
"""These rank the limit above comfort, and that above a car's need."""


class _Equations:
    """A linear programme, built up from blocks of unknowns and of equations."""

    def __init__(self) -> None:
        self._columns: list[Vector] = []
        self._sides: list[Vector] = []
        self._terms: list[Vector] = []
        self._unknowns = 0
        self._equations = 0

    def unknowns(
        self, count: int, cost: ArrayLike = 0, low: ArrayLike = 0, high: ArrayLike = math.inf
    ) -> Indices:
        self._columns.append(np.array([np.broadcast_to(each, count) for each in (cost, low, high)], float))
        self._unknowns += count
        return np.arange(self._unknowns - count, self._unknowns)

    def equations(self, right_side: ArrayLike) -> Indices:
        self._sides.append(np.ravel(right_side).astype(float))
        self._equations += len(self._sides[-1])
        return np.arange(self._equations - len(self._sides[-1]), self._equations)

    def add(self, equations: ArrayLike, unknowns: ArrayLike, factors: ArrayLike) -> None:
        self._terms.append(
            np.array([np.ravel(each) for each in np.broadcast_arrays(equations, unknowns, factors)])
        )

    def solve(self) -> Vector:
        cost, low, high = np.hstack(self._columns)
        rows, columns, factors = np.hstack(self._terms)
        matrix = coo_array(
            (factors, (rows.astype(int), columns.astype(int))), (self._equations, self._unknowns)
        )
        found = linprog(cost, A_eq=matrix, b_eq=np.concatenate(self._sides), bounds=np.array([low, high]).T)
        if found.x is None:  # every bound that could fail has a way round it
            raise RuntimeError(f"perfect foresight found no plan: {found.message}")
        return np.asarray(found.x)


@dataclass(frozen=True, eq=False)
class _Draw:
    """A device's energy in some slots: the sum over the rows of `unknowns`, each times its `factors`."""

    row: int
    device: Device
    slots: slice
    unknowns: Indices
    factors: Vector | float = 1.0


def foresight(recording: Recording) -> StreetUse:
    peak = replayed_peak(recording)
    if not peak.rule.steps:
        return _cheapest(recording, [peak.rule.paid_kw] * len(peak.months), peak.rule.price)
    # As dear as a kW can be while no need gives way to it.
    price = recording.supply.shortfall_price(recording.tariff) * recording.grid.slot_hours / 2
    price /= max(float(peak.interval_weights.max()), 1.0)
    return best_steps(recording, lambda levels_kw: _cheapest(recording, levels_kw, price))


def _cheapest(recording: Recording, free_kw: list[float], price_per_kw: float) -> StreetUse:
    """Each month's peak costs that price above its `free_kw`."""
    programme = _Equations()
    usage = StreetUse.of_homes(recording)
    need_price = recording.supply.shortfall_price(recording.tariff)
    stays = stays_of(recording)
    unmet = programme.unknowns(len(stays), need_price)
    batteries = [
        (battery, _add_battery(programme, row, battery, recording))
        for row, battery, _ in devices_of(recording, Battery)
    ]
    draws = [
        *(_add_stay(programme, stay, lacking) for stay, lacking in zip(stays, unmet, strict=True)),
        *(_add_run(programme, run) for run in runs_of(recording)),
        *(draw for _, draw in batteries),
        *(
            _add_heater(programme, row, thermal, recording, need_price)
            for row, thermal, _ in devices_of(recording, Thermal)
        ),
    ]
    # Each says: a home's import, less its export and its devices, is its fixed load.
    balances = programme.equations(usage.net_kwh).reshape(usage.net_kwh.shape)
    for draw in draws:
        programme.add(balances[draw.row, draw.slots], draw.unknowns, -draw.factors)
    _add_meters(programme, recording, balances, need_price)
    _add_fuses(programme, usage, draws, _OVERLOAD_FACTOR * need_price)
    if price_per_kw:
        _add_peak(programme, usage, draws, free_kw, price_per_kw)
    found = programme.solve()
    for draw in draws:
        usage.add(draw.row, draw.device, (found[draw.unknowns] * draw.factors).sum(axis=0), draw.slots)
    for battery, draw in batteries:
        usage.wear[draw.row] += battery.wear_per_kwh * float(found[draw.unknowns[1]].sum())
    np.add.at(usage.unmet_kwh, np.array([stay.row for stay in stays], dtype=int), found[unmet])
    return usage


def _add_fuses(programme: _Equations, homes: StreetUse, draws: list[_Draw], overload_price: float) -> None:
    """Each says, in ampere-hours: the devices' current, less an overload, is one that the fuse allows."""
    recording = homes.recording
    hours = recording.grid.slot_hours
    most = np.minimum(recording.fuse_limits_amps * hours, _NO_LIMIT).ravel()
    equations = programme.equations(-homes.fuse_amps * hours).reshape(homes.fuse_amps.shape)
    programme.add(equations.ravel(), programme.unknowns(most.size, low=-most, high=most), -1)
    price = overload_price * recording.supply.wiring.kw_per_amp(3)
    for sign in (1, -1):
        programme.add(equations.ravel(), programme.unknowns(most.size, price), sign)
    for draw in draws:
        amps_per_kw = recording.amps_per_kw(draw.device.placement, draw.device.phases)
        for fuse in np.flatnonzero(amps_per_kw):
            programme.add(equations[fuse, draw.slots], draw.unknowns, amps_per_kw[fuse] * draw.factors)


def _add_peak(
    programme: _Equations, homes: StreetUse, draws: list[_Draw], free_kw: list[float], price_per_kw: float
) -> None:
    """The sum of the k highest days is the least of `k·t + Σ max(day − t, 0)` over all `t`."""
    recording = homes.recording
    peak = replayed_peak(recording)
    # Each says: an interval's value, and some room, come to `t` and its day's excess over that.
    intervals = programme.equations(-peak.values_kw(homes.charged_kwh.sum(axis=0)))
    programme.add(intervals, programme.unknowns(len(intervals)), 1)
    by_slot = intervals.repeat(peak.lengths)
    per_kwh = (peak.interval_weights / peak.lengths).repeat(peak.lengths) / recording.grid.slot_hours
    for draw in draws:
        if recording.supply.is_on_peak_meter(draw.device.placement):
            programme.add(by_slot[draw.slots], draw.unknowns, per_kwh[draw.slots] * draw.factors)
    for days, level_kw in zip(peak.months, free_kw, strict=True):
        threshold, excess = programme.unknowns(1), programme.unknowns(len(days))
        for day, over in zip(days, excess, strict=True):
            programme.add(intervals[peak.days == day], np.c_[[threshold[0], over]], -1)
        mean = programme.equations(min(level_kw, _NO_LIMIT))
        programme.add(mean, np.append(threshold, programme.unknowns(1)), 1)
        programme.add(mean, excess, 1 / max(min(peak.rule.days, len(days)), 1))
        programme.add(mean, programme.unknowns(1, price_per_kw), -1)


def _add_meters(programme: _Equations, recording: Recording, balances: Indices, need_price: float) -> None:
    supply, replayed, hours = recording.supply, recording.replayed, recording.grid.slot_hours
    homes, slots = balances.shape
    price = recording.tariff.c[replayed]
    discount = supply.spread(recording.tariff)[replayed]
    own_discount = discount * (supply.meter == "own")
    overload_price = _OVERLOAD_FACTOR * need_price
    imports = programme.unknowns(balances.size, np.tile(price, homes)).reshape(balances.shape)
    exports = programme.unknowns(balances.size, np.tile(own_discount - price, homes)).reshape(balances.shape)
    programme.add(balances, imports, 1)
    programme.add(balances, exports, -1)

    def bound(rows: slice, sign: int, most_kwh: ArrayLike, price_beyond: ArrayLike) -> Indices:
        """The signed net draw of these homes may pass a bound only at a price."""
        equations = programme.equations(np.broadcast_to(np.minimum(most_kwh, _NO_LIMIT), slots))
        programme.add(equations, imports[rows], sign)
        programme.add(equations, exports[rows], -sign)
        programme.add(equations, programme.unknowns(slots), 1)
        programme.add(equations, programme.unknowns(slots, price_beyond), -1)
        return equations

    street = slice(None)
    bound(street, 1, supply.limit_kw[replayed] * hours, overload_price)
    bound(street, -1, supply.export_limit_kw[replayed] * hours, overload_price)
    if supply.meter == "shared":
        bound(street, -1, 0.0, discount)
    for row, home in enumerate(recording.homes):
        for key, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
            if key in home.limits:
                bound(slice(row, row + 1), sign, home.limits[key] * hours, overload_price)


def _add_stay(programme: _Equations, stay: LaidStay, lacking: Indices) -> _Draw:
    drawn = programme.unknowns(len(stay.most_kwh), high=stay.most_kwh)
    programme.add(programme.equations(stay.energy_kwh), np.append(drawn, lacking), 1)
    return _Draw(stay.row, stay.car, stay.slots, drawn[None])


def _add_run(programme: _Equations, run: LaidRun) -> _Draw:
    weights = programme.unknowns(len(run.options_kwh))
    programme.add(programme.equations(1.0), weights, 1)
    return _Draw(run.row, run.appliance, run.slots, weights[:, None], run.options_kwh)


def _add_battery(programme: _Equations, row: int, battery: Battery, recording: Recording) -> _Draw:
    """The draw's unknowns are what it takes in, and what it gives out."""
    slots, hours = len(recording.edges_s) - 1, recording.grid.slot_hours
    taken = programme.unknowns(slots)
    given = programme.unknowns(slots, battery.wear_per_kwh)
    low_kwh = min(battery.min_kwh, battery.initial_kwh)
    charge = programme.unknowns(slots, low=low_kwh, high=max(battery.capacity_kwh, battery.initial_kwh))
    power = programme.equations(np.full(slots, battery.max_kw * hours))
    programme.add(power, np.array([taken, given, programme.unknowns(slots)]), 1)
    steps = programme.equations(np.eye(1, slots) * battery.initial_kwh)
    programme.add(steps, charge, 1)
    programme.add(steps[1:], charge[:-1], -1)
    programme.add(steps, taken, -battery.efficiency)
    programme.add(steps, given, 1 / battery.efficiency)
    return _Draw(row, battery, slice(None), np.array([taken, given]), np.array([[1.0], [-1.0]]))


def _add_heater(
    programme: _Equations, row: int, thermal: Thermal, recording: Recording, need_price: float
) -> _Draw:
    slots, replayed, hours = len(recording.edges_s) - 1, recording.replayed, recording.grid.slot_hours
    keep, rise = map(float, thermal.response(np.array(hours)))
    drawn = programme.unknowns(slots, high=thermal.max_kw * hours)
    discomfort_price = _COMFORT_FACTOR * need_price / (rise * float(thermal.cop.min()))
    inside = programme.unknowns(slots, low=thermal.min_c[replayed], high=thermal.max_c[replayed])
    too_cold = programme.unknowns(slots, discomfort_price)
    too_warm = programme.unknowns(slots, discomfort_price)
    drift_c = (1 - keep) * thermal.outdoor_c[replayed] - rise * thermal.draw_kwh[replayed]
    steps = programme.equations(drift_c + np.eye(1, slots) * keep * thermal.initial_c)
    for unknowns, sign in ((inside, 1), (too_cold, -1), (too_warm, 1)):
        programme.add(steps, unknowns, sign)
        programme.add(steps[1:], unknowns[:-1], -keep * sign)
    programme.add(steps, drawn, -rise * thermal.heat_per_kwh[replayed])
    return _Draw(row, thermal, slice(None), drawn[None])

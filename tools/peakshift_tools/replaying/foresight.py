"""The least bill if all the future were known and nothing had a least power: one linear programme."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog  # type: ignore[import-untyped]
from scipy.sparse import coo_array  # type: ignore[import-untyped]

from peakshift.model.devices import Battery, Thermal
from peakshift.model.programme import Indices
from peakshift.vectors import Vector
from peakshift_tools.replaying.figures import StreetUse, month_slices
from peakshift_tools.replaying.jobs import devices_of, fixed_kwh, runs_of, stays_of
from peakshift_tools.replaying.recording import Recording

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


def foresight(recording: Recording) -> StreetUse:
    programme = _Equations()
    base_kwh = fixed_kwh(recording)
    need_price = recording.supply.shortfall_price(recording.tariff)
    # Each says: a home's import, less its export and its devices, is its fixed load.
    balances = programme.equations(base_kwh).reshape(base_kwh.shape)
    imports, exports = _add_meters(programme, recording, balances, need_price)
    unmet = _add_jobs(programme, recording, balances, need_price)
    given = [
        (battery, _add_battery(programme, battery, balances[row], recording.grid.slot_hours))
        for row, battery, _ in devices_of(recording, Battery)
    ]
    for row, thermal, _ in devices_of(recording, Thermal):
        _add_heater(programme, thermal, balances[row], recording, need_price)
    found = programme.solve()
    wear = sum(battery.wear_per_kwh * float(found[unknowns].sum()) for battery, unknowns in given)
    return StreetUse(found[imports] - found[exports], float(found[unmet].sum()), wear)


def _add_meters(
    programme: _Equations, recording: Recording, balances: Indices, need_price: float
) -> tuple[Indices, Indices]:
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
        equations = programme.equations(np.broadcast_to(np.minimum(most_kwh, 1e7), slots))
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
    if supply.peak_price:
        equations = bound(street, 1, supply.peak_paid_kw * hours, overload_price)
        for month in month_slices(recording):
            programme.add(equations[month], programme.unknowns(1, supply.peak_price), -hours)
    for row, home in enumerate(recording.homes):
        for key, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
            if key in home.limits:
                bound(slice(row, row + 1), sign, home.limits[key] * hours, overload_price)
    return imports, exports


def _add_jobs(programme: _Equations, recording: Recording, balances: Indices, need_price: float) -> Indices:
    """Returns the unknowns of what each car goes without."""
    stays = stays_of(recording)
    unmet = programme.unknowns(len(stays), need_price)
    needs = programme.equations([stay.energy_kwh for stay in stays])
    programme.add(needs, unmet, 1)
    for stay, need in zip(stays, needs, strict=True):
        drawn = programme.unknowns(len(stay.most_kwh), high=stay.most_kwh)
        programme.add(need, drawn, 1)
        programme.add(balances[stay.row, stay.slots], drawn, -1)
    for run in runs_of(recording):
        weights = programme.unknowns(len(run.options_kwh))
        programme.add(programme.equations(1.0), weights, 1)
        programme.add(balances[run.row, run.slots], weights[:, None], -run.options_kwh)
    return unmet


def _add_battery(programme: _Equations, battery: Battery, balances: Indices, hours: float) -> Indices:
    """Returns the unknowns of what it gives out."""
    slots = len(balances)
    taken = programme.unknowns(slots)
    given = programme.unknowns(slots, battery.wear_per_kwh)
    low_kwh = min(battery.min_kwh, battery.initial_kwh)
    charge = programme.unknowns(slots, low=low_kwh, high=max(battery.capacity_kwh, battery.initial_kwh))
    programme.add(balances, taken, -1)
    programme.add(balances, given, 1)
    power = programme.equations(np.full(slots, battery.max_kw * hours))
    programme.add(power, np.array([taken, given, programme.unknowns(slots)]), 1)
    steps = programme.equations(np.eye(1, slots) * battery.initial_kwh)
    programme.add(steps, charge, 1)
    programme.add(steps[1:], charge[:-1], -1)
    programme.add(steps, taken, -battery.efficiency)
    programme.add(steps, given, 1 / battery.efficiency)
    return given


def _add_heater(
    programme: _Equations, thermal: Thermal, balances: Indices, recording: Recording, need_price: float
) -> None:
    slots, replayed, hours = len(balances), recording.replayed, recording.grid.slot_hours
    keep, rise = map(float, thermal.response(np.array(hours)))
    drawn = programme.unknowns(slots, high=thermal.max_kw * hours)
    programme.add(balances, drawn, -1)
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

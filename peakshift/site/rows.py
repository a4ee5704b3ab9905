"""The rows that a street plans on: its billed total, and each fuse that the total does not stand for.

A vector of the street holds these rows end to end, with one *cell* for each slot. A fuse's cell is its
current as the energy that this would carry on one phase. So a one-phase load has a share of 1 in its line, as
it has in the total, and an even load on three phases has a third in each.

After the fuses come the total of a circuit whose peak is charged, and that of all devices while a grid
operator limits it.
"""

from dataclasses import replace

import numpy as np

from peakshift.errors import shown
from peakshift.site.supply import LIMIT_TOLERANCE_KWH, Supply
from peakshift.site.tariff import Tariff
from peakshift.site.wiring import MAIN, Fuse, Placement, Wiring
from peakshift.vectors import Vector


class StreetRows:
    """One horizon's limits, cell by cell. Loads are the members' own: other load is taken off the limits."""

    def __init__(self, supply: Supply) -> None:
        wiring, hours = supply.wiring, supply.slot_hours
        total_is_enough = wiring.phases == 1 or not np.isfinite(supply.usual_limit_kw).any()
        kept = [at for at, fuse in enumerate(wiring.fuses) if fuse.circuit != MAIN or not total_is_enough]
        self.wiring = wiring
        self.fuses = tuple(wiring.fuses[at] for at in kept)
        self._peak_circuit = supply.peak.rule.circuit if supply.peak else MAIN
        self._limits_devices = supply.device_limit_kw is not None
        totals = (self._peak_circuit != MAIN) + self._limits_devices
        self.count = 1 + len(kept) + totals
        self.slots = len(supply.limit_kw)
        self.peak_cells = np.arange(self.slots) + (self._peak_circuit != MAIN) * (1 + len(kept)) * self.slots
        """Those of the meter whose peak is charged."""
        self.kwh_per_amp = wiring.kw_per_amp(1) * hours
        self._kept = kept

        def cells(
            total_kw: Vector | float | None, fuse_amps: Vector | float | None, on_totals: float = 0.0
        ) -> Vector:
            rows_kwh = np.zeros((1 + len(wiring.fuses), self.slots))
            rows_kwh[0] = 0.0 if total_kw is None else total_kw * hours
            rows_kwh[1:] = 0.0 if fuse_amps is None else fuse_amps * self.kwh_per_amp
            return np.append(rows_kwh[[0, *(1 + at for at in kept)]], np.full(totals * self.slots, on_totals))

        declared_amps = np.array([_declared_amps(wiring, fuse.circuit) for fuse in wiring.fuses])[:, None]
        declared_kw = _declared_amps(wiring, MAIN) * wiring.kw_per_amp(wiring.phases or 3)
        self.limit_kwh = cells(supply.limit_kw, supply.fuse_limits_amps, np.inf)
        self.export_limit_kwh = cells(supply.export_limit_kw, supply.fuse_limits_amps, np.inf)
        """A fuse blows whichever way its current flows."""
        self.reserve_kwh = cells(supply.reserve_kw, supply.fuse_reserve_amps)
        self.other_kwh = cells(
            declared_kw if supply.other_kw is None else supply.other_kw,
            declared_amps if supply.fuse_other_amps is None else supply.fuse_other_amps,
        )
        self.expected_other_kwh = cells(supply.other_kw, supply.fuse_other_amps)
        """Declared load may be off, so only load that was learnt counts as using what the members export."""
        if self._peak_circuit != MAIN:
            on_circuit = [fuse.circuit == self._peak_circuit for fuse in self.fuses]
            mean_amps = self.amps(self.other_kwh)[on_circuit].mean(axis=0)
            self.other_kwh[self.peak_cells] = mean_amps * wiring.kw_per_amp(wiring.phases or 3) * hours
        if supply.device_limit_kw is not None:
            self.limit_kwh[-self.slots :] = supply.device_limit_kw * hours
        self.most_kwh = self.limit_kwh - self.other_kwh
        self.least_kwh = -self.export_limit_kwh - self.expected_other_kwh
        self.has_limit = bool(np.isfinite(self.limit_kwh).any())
        self.depth = max((len(wiring.path(fuse.circuit)) for fuse in self.fuses), default=1)
        """The most circuits that carry one load."""

    def shares(self, placement: Placement, phases: int | None = None, *, device: bool = False) -> Vector:
        """How much of a load is on each row."""
        amps_per_kw = self.wiring.amps_per_kw(placement, phases)[self._kept]
        totals = [self._peak_circuit in self.wiring.path(placement.circuit)] * (self._peak_circuit != MAIN)
        totals += [device] * self._limits_devices
        return np.concatenate(([1.0], amps_per_kw * self.wiring.kw_per_amp(1), totals))

    def billed(self, cells: Vector) -> Vector:
        """The first row."""
        return cells[: self.slots]

    @property
    def charges_a_circuit(self) -> bool:
        """Whether the peak is charged on another meter than the street's."""
        return self._peak_circuit != MAIN

    def padded(self, billed: Vector | float, on_fuses: float = 0.0) -> Vector:
        """All cells, from the first row and one value for the rest."""
        cells = np.full(self.count * self.slots, float(on_fuses))
        cells[: self.slots] = billed
        return cells

    def tariff(self, billed: Tariff) -> Tariff:
        """Room on a fuse costs nothing."""
        if self.count == 1:
            return billed
        return replace(billed, a=self.padded(billed.a), b=self.padded(billed.b, 1.0), c=self.padded(billed.c))

    def excess_kwh(self, load_kwh: Vector) -> Vector:
        """How far each cell is over its limit or, if negative, beyond its export limit."""
        excess_kwh = load_kwh - load_kwh.clip(self.least_kwh, self.most_kwh)
        return np.where(np.abs(excess_kwh) > LIMIT_TOLERANCE_KWH, excess_kwh, 0.0)

    def amps(self, cells_kwh: Vector) -> Vector:
        """One row for each of `fuses`."""
        return (
            cells_kwh[self.slots : (1 + len(self.fuses)) * self.slots].reshape(-1, self.slots)
            / self.kwh_per_amp
        )


def fuse_name(fuse: Fuse) -> str:
    return f"the fuse on {fuse.line} of circuit {shown(fuse.circuit)}"


def _declared_amps(wiring: Wiring, circuit: str) -> float:
    """A circuit carries at least the other load of those that hang from it."""
    below_amps = sum(_declared_amps(wiring, each.name) for each in wiring.circuits if each.parent == circuit)
    return max(wiring.declared_amps(circuit) or 0.0, below_amps)

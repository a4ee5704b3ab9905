"""A log laid on one month: each kWh is in a slot of it, in another month, or named as unbilled."""

from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peakshift.clock.wall import HOUR_S
from peakshift.errors import InputError
from peakshift.grid import TimeGrid
from peakshift.vectors import Vector
from peakshift_tools.charging_logs.charges import LoggedCharges
from peakshift_tools.charging_logs.logged import LoggedCharge, MeteredPart
from peakshift_tools.settlement.accounts import MonthContract
from peakshift_tools.settlement.drivers.payers import ListedPayers, Payer

_ROUNDING_KWH = 1e-7


@dataclass(frozen=True, eq=False)
class MonthCharge:
    """The part of one charge that falls into the month."""

    charge: LoggedCharge
    payer: Payer | None
    slots: NDArray[np.intp]
    slot_kwh: Vector
    cost: float

    @property
    def energy_kwh(self) -> float:
        return float(self.slot_kwh.sum())

    @property
    def is_whole(self) -> bool:
        return self.charge.energy_kwh - self.energy_kwh < _ROUNDING_KWH


class Unbilled(NamedTuple):
    where: str
    at_s: float | None
    energy_kwh: float | None
    reason: str


@dataclass(frozen=True, eq=False)
class MonthCharges:
    charges: list[MonthCharge]
    unbilled: list[Unbilled]
    other_months_kwh: float
    peak_load_kwh: Vector
    """All the charges, in the slots of the operator's peak."""

    @property
    def has_guessed_times(self) -> bool:
        return any(each.charge.parts is None for each in self.charges)


def month_charges(log: LoggedCharges, payers: ListedPayers, contract: MonthContract) -> MonthCharges:
    """Raises `InputError`."""
    grid, peak_grid = contract.grid, contract.peak.grid
    first_s, last_s = grid.start.timestamp(), grid.end.timestamp()
    charges, unbilled = [], []
    peak_load_kwh, other_months_kwh = np.zeros(peak_grid.slots), 0.0

    def leave_out(row: Unbilled) -> None:
        nonlocal other_months_kwh
        if row.at_s is None or first_s <= row.at_s < last_s:
            unbilled.append(row)
        else:
            other_months_kwh += row.energy_kwh or 0.0

    for charge in log.charges:
        if charge.end_s is None and charge.parts is None:
            reason = "It has no end. Settle again from a log in which it has one."
            leave_out(Unbilled(charge.where, charge.start_s, charge.energy_kwh, reason))
            continue
        parts = _parts(charge, grid, contract.zone)
        slots, slot_kwh = _on_slots(parts, grid)
        other_months_kwh += charge.energy_kwh - float(slot_kwh.sum())
        if not slot_kwh.any():
            continue
        np.add.at(peak_load_kwh, *_on_slots(parts, peak_grid))
        cost = float(slot_kwh @ contract.prices.import_price[slots])
        charges.append(found := MonthCharge(charge, payers.payer_of(charge), slots, slot_kwh, cost))
        if found.payer is None:
            unbilled.append(
                Unbilled(charge.where, charge.start_s, found.energy_kwh, "It has no driver or card.")
            )
    for charge in log.repeats:
        leave_out(
            Unbilled(charge.where, charge.start_s, charge.energy_kwh, "Another row has the same charge.")
        )
    for row in log.unread:
        reason = "It has no energy." if row.at_s and row.energy_kwh is None else "It has no start."
        leave_out(Unbilled(*row, reason))
    return MonthCharges(charges, unbilled, other_months_kwh, peak_load_kwh)


def _parts(charge: LoggedCharge, grid: TimeGrid, zone: tzinfo) -> tuple[MeteredPart, ...]:
    """Where the log does not say when the energy flowed, it flowed evenly."""
    if charge.parts is not None:
        return charge.parts
    start_s, end_s = charge.start_s, charge.end_s or charge.start_s
    if end_s < start_s:
        before, after = (datetime.fromtimestamp(start_s + s, zone).utcoffset() for s in (0, HOUR_S))
        if before != after and start_s - end_s < HOUR_S:  # it ended in the hour that the clock repeats
            end_s += HOUR_S
        elif end_s < grid.end.timestamp() and start_s >= grid.start.timestamp():
            raise InputError(charge.where, "ends before it starts", "correct its times")
    return (MeteredPart(start_s, max(end_s, start_s), charge.energy_kwh),)


def _on_slots(parts: tuple[MeteredPart, ...], grid: TimeGrid) -> tuple[NDArray[np.intp], Vector]:
    """The slots that have some of their energy, in order, and how much."""
    first_s, slot_s = grid.start.timestamp(), grid.slot_minutes * 60
    found: dict[int, float] = {}
    for start_s, end_s, energy_kwh in parts:
        start, end = (start_s - first_s) / slot_s, (end_s - first_s) / slot_s
        for slot in range(max(int(start // 1), 0), min(int(end // 1) + 1, grid.slots)):
            share = (min(end, slot + 1) - max(start, slot)) / (end - start) if end > start else 1.0
            if share * energy_kwh > 0:
                found[slot] = found.get(slot, 0.0) + share * energy_kwh
    slots = sorted(found)
    return np.array(slots, dtype=np.intp), np.array([found[slot] for slot in slots], dtype=np.float64)


def check_prices(month: MonthCharges, contract: MonthContract) -> None:
    """An agent's log knows what each charge cost then, which shows up settings that have changed since."""
    for each in month.charges if contract.agreed is None else ():
        then = each.charge.cost
        if then is not None and each.is_whole and abs(then - each.cost) > 0.005 + 1e-3 * abs(then):
            day = datetime.fromtimestamp(each.charge.start_s, contract.zone)
            raise InputError(
                each.charge.where,
                f"cost {then:,.2f} on {day:%Y-%m-%d}, but these settings make it {each.cost:,.2f}",
                "if prices changed, give the earlier settings with --before DAY FILE; "
                "if the agent's were wrong, add --reprice",
            )

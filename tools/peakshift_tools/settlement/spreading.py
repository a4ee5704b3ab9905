"""Whether it can change a bill that energy is spread evenly over a time in which nothing was measured."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.grid import TimeGrid
from peakshift.meter.data import Flow
from peakshift.vectors import Vector
from peakshift_tools.settlement.accounts import MonthContract
from peakshift_tools.settlement.drivers.month_charges import MonthCharges
from peakshift_tools.settlement.readings import CLOCK_DRIFT, MonthReadings
from peakshift_tools.settlement.usage import CommonMeters, MonthUsage

_CENT = 0.01


def refuse_spread_sessions(month: MonthCharges, contract: MonthContract) -> None:
    """Raises `InputError` if the hours of sessions that a log gives only as a whole can change a bill."""
    price = contract.prices.import_price
    whole = [each for each in month.charges if each.charge.parts is None and each.payer]
    at_stake = np.array([each.energy_kwh * np.ptp(price[each.slots]) for each in whole])
    if at_stake.sum() >= _CENT:
        raise InputError(
            whole[at_stake.argmax()].charge.where,
            "does not say when within the session the energy flowed, and the price changed in that time",
            "give --spread to bill each session evenly from its start to its end",
        )


def refuse_spread_readings(
    contract: MonthContract,
    readings: MonthReadings,
    usage: MonthUsage,
    common: CommonMeters,
    charged_kwh: Vector,
) -> None:
    """Raises `InputError` for a meter whose readings of more than a slot can change a bill."""
    grid, prices = contract.grid, contract.prices
    by_others = _price_left_to_others(contract, usage)
    charged_kw = charged_kwh.sum(axis=0) / contract.peak.grid.slot_hours
    (peak,) = contract.peak.charged(charged_kwh.sum(axis=0))
    counted_kw = min((each.kw for each in peak.days), default=0.0)
    for name, row, cover in _billed_meters(readings, usage, common):
        data = readings.meters[name]
        for flow, price in (data.inflow, prices.import_price), (data.outflow, prices.export_price):
            if flow is None:
                continue
            highest, lowest = _highest(flow, grid, price * cover), -_highest(flow, grid, -price * cover)
            per_kwh = highest - lowest + _highest(flow, grid, by_others * cover)
            at_stake = np.nan_to_num(per_kwh * np.abs(flow.energy_kwh))
            if contract.peak and charged_kwh[row].any():
                at_stake += _may_hold_peak(flow, contract, charged_kw, counted_kw)
            if at_stake.sum() >= _CENT:
                raise _question(readings, name, flow, int(at_stake.argmax()))


def _billed_meters(
    readings: MonthReadings, usage: MonthUsage, common: CommonMeters
) -> Iterator[tuple[str, int, Vector]]:
    """Each with its row in the usage, and the slots in which that row pays."""
    for row, tenancy in enumerate(usage.tenancies):
        yield tenancy.meter, row, tenancy.cover(readings.grid, readings.zone)
    for name in common.names:
        yield name, -1, np.ones(readings.grid.slots)


def _price_left_to_others(contract: MonthContract, usage: MonthUsage) -> Vector:
    """By slot, how much of a kWh's price depends on what else flows in that slot."""
    prices = contract.prices
    if contract.agreed is not None:
        load_kwh = (usage.import_kwh - usage.export_kwh).sum(axis=0)
        return np.abs(contract.agreed.price(load_kwh) - prices.import_price)
    is_netted = usage.export_kwh.any(axis=0) & prices.shared_meter
    found: Vector = np.abs(prices.import_price - prices.export_price) * is_netted
    return found


def _may_hold_peak(flow: Flow, contract: MonthContract, charged_kw: Vector, counted_kw: float) -> Vector:
    """1 for each reading that would make a charged peak count, if all of it fell into one interval."""
    slots = contract.peak
    minutes = slots.rule.minutes or slots.grid.slot_minutes
    load_kw, weight = (_highest(flow, slots.grid, each, minutes) for each in (charged_kw, slots.weight))
    most_kw = np.nan_to_num(weight * (load_kw + np.abs(flow.energy_kwh) * 60 / minutes))
    counts = (most_kw > 0) & (most_kw >= counted_kw) & (flow.energy_kwh != 0)
    found: Vector = 1.0 * counts * (slots.rule.charge(most_kw.max(initial=0)) > 0)
    return found


def _highest(flow: Flow, grid: TimeGrid, by_slot: Vector, minutes: float | None = None) -> Vector:
    """In each reading's slots. NaN outside the month, and for one no longer than `minutes` or a slot."""
    slot_s, slack = 60 * grid.slot_minutes, CLOCK_DRIFT - 1
    found = np.full(len(flow.start_s), np.nan)
    (long,) = np.nonzero(flow.end_s - flow.start_s > CLOCK_DRIFT * 60 * (minutes or grid.slot_minutes))
    starts, ends = (
        (times_s[long] - grid.start.timestamp()) / slot_s for times_s in (flow.start_s, flow.end_s)
    )
    spans = np.column_stack([np.floor(starts + slack), np.ceil(ends - slack)]).clip(0, grid.slots)
    if (inside := spans[:, 0] < spans[:, 1]).any():
        bounds = spans[inside].astype(np.intp).ravel()
        found[long[inside]] = np.maximum.reduceat(np.append(by_slot, 0), bounds)[::2]
    return found


def _question(readings: MonthReadings, name: str, flow: Flow, place: int) -> InputError:
    start, end = (datetime.fromtimestamp(each[place], readings.zone) for each in (flow.start_s, flow.end_s))
    return InputError(
        f"{readings.source}: {shown(name)}",
        f"has one reading from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, "
        "and the bill depends on when in that time the energy flowed",
        "export it with closer readings, or give --spread to bill each reading evenly over its time",
    )

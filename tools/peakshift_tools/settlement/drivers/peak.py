"""The cars' part of the month's peak charge, where the meter that is charged may feed more than cars."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peakshift.clock.local import local_date
from peakshift.errors import InputError
from peakshift.site.peak import DayPeak
from peakshift.site.wiring import MAIN
from peakshift_tools.options.community_file import read_any_settings
from peakshift_tools.settlement.accounts import MonthContract
from peakshift_tools.settlement.drivers.month_charges import MonthCharges

_COUNTERS_AGREE = 1.05
"""Chargers' counters and the street's meter differ a little, and are not read at the same moments."""


@dataclass(frozen=True)
class CarsPeak:
    kw: float
    """The month's peak at the meter."""
    cars_kw: float
    """What the cars drew in the intervals that made it."""
    charge: float
    """For the whole peak."""

    @property
    def cars_charge(self) -> float:
        return self.charge * self.cars_kw / self.kw if self.kw else self.charge


def cars_peak(contract: MonthContract, month: MonthCharges, settings: Path) -> CarsPeak:
    """Shared with other load as among homes. Raises `InputError` where it would be a guess."""
    slots = contract.peak
    (alone,) = slots.charged(month.peak_load_kwh)
    circuits, has_other_devices = _chargers_circuits(settings)
    if month.has_guessed_times:
        doubt = "the log does not say when within a session the energy flowed"
    elif any(
        slots.rule.circuit not in contract.wiring.path(each) for each in circuits & {*contract.wiring.names}
    ):
        doubt = f"not all chargers are on {slots.rule.circuit}"
    elif metered := _metered_days(contract, month):
        peak_kw = slots.rule.mean_kw(metered)
        if alone.kw <= _COUNTERS_AGREE * peak_kw:
            places = np.searchsorted(slots.interval_edges_s, [each.start_s + 1 for each in metered]) - 1
            cars_kw = float(slots.values_kw(month.peak_load_kwh)[places].mean())
            return CarsPeak(peak_kw, min(cars_kw, peak_kw), slots.rule.charge(peak_kw))
        doubt = f"the meter's record has only {peak_kw:,.2f} kW, so it may have missed the peak"
    elif has_other_devices or not _has_no_other_load(contract):
        doubt = "the log has no record of the meter's peak, to which other load may have added"
    elif slots.grid != contract.grid:
        doubt = f"the log's slots are longer than the operator's {slots.rule.minutes} minutes"
    else:
        return CarsPeak(alone.kw, alone.kw, alone.charge)
    raise InputError(
        "--peak-charge",
        f"is missing, and the contract's peak charge cannot be worked out: {doubt}",
        "give the drivers' part of it from the operator's invoice, or give --invoice. "
        f"The sessions alone make {alone.kw:,.2f} kW, which costs {alone.charge:.2f}",
    )


def _metered_days(contract: MonthContract, month: MonthCharges) -> list[DayPeak]:
    """Those that count. Several downloads may each hold the month as far as it had come."""
    first_s, last_s = contract.grid.start.timestamp(), contract.grid.end.timestamp()
    found = {
        peak for each in month.charges for peak in each.charge.meter_peaks if first_s <= peak[0] < last_s
    }
    days = (DayPeak(local_date(at_s, contract.zone).toordinal(), at_s, kw) for at_s, kw in found)
    return contract.peak.rule.highest(
        {each.day: each for each in sorted(days, key=lambda each: each.kw)}.values()
    )


def _has_no_other_load(contract: MonthContract) -> bool:
    wiring, circuit = contract.wiring, contract.peak.rule.circuit
    below = [name for name in wiring.names if circuit in wiring.path(name)]
    return wiring.declared_amps(circuit) == 0 and not any(map(wiring.declared_amps, below))


def _chargers_circuits(settings: Path) -> tuple[set[str], bool]:
    """As far as the settings say. Also whether they know of any other device or home."""
    fields = read_any_settings(settings)
    home = fields.table("home", optional=True)
    devices = list(home.tables("devices"))
    chargers = [each for each in devices if "charge_point" in each]
    has_loads = any(home.raw.get(key) for key in ("fixed_kwh", "pv_kwh", "energy_kwh", "meter"))
    has_others = has_loads or len(chargers) < len(devices) or fields.table("community").integer("size", 1) > 1
    return {each.text("circuit", home.text("circuit", MAIN)) for each in chargers}, has_others

"""What each member drew through the meter whose peak is charged, in the operator's own intervals."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.site.peak import PeakRule
from peakshift.site.wiring import MAIN, read_circuit_name
from peakshift.tables.values.numbers import is_blank
from peakshift.vectors import Vector
from peakshift_tools.settlement.accounts import MonthContract
from peakshift_tools.settlement.readings import MonthReadings
from peakshift_tools.settlement.tenancy import Tenancy
from peakshift_tools.settlement.usage import CommonMeters, MonthUsage, month_usage


def charged_draw_kwh(
    contract: MonthContract,
    readings: MonthReadings,
    usage: MonthUsage,
    common: CommonMeters,
    estimate: str | None,
) -> Vector:
    """A row for each of the usage's, and a column for each of the peak's slots. Raises `InputError`."""
    peak, tenancies = contract.peak, usage.tenancies
    circuit = peak.rule.circuit
    is_charged = [circuit == MAIN or _hangs_from(each, circuit, contract) for each in tenancies]
    if not any(is_charged):
        raise InputError(
            "supply: peak_circuit",
            f"is {shown(circuit)}, and no home is known to be on it",
            "give --members a column `circuit` that names it for those homes",
        )
    meters = [each.meter for each, charged in zip(tenancies, is_charged, strict=True) if charged]
    if circuit == MAIN:
        meters = [common.main] if common.main else [*meters, *common.loads]
    if peak or peak.rule.minutes:
        check_intervals(readings, meters, peak.rule)
    if peak.grid != readings.grid:
        finer = replace(readings, grid=peak.grid)
        usage = month_usage(finer, tenancies, common, estimate, shared_meter=contract.prices.shared_meter)
    charged_kwh: Vector = (usage.import_kwh - usage.export_kwh) * np.c_[[*is_charged, circuit == MAIN]]
    return charged_kwh


def _hangs_from(tenancy: Tenancy, circuit: str, contract: MonthContract) -> bool:
    wiring, row = contract.wiring, tenancy.row
    if row is None or is_blank(row.text("circuit", "")):
        return False
    return circuit in wiring.path(read_circuit_name(row, "circuit", wiring.names))


def check_intervals(readings: MonthReadings, meters: Iterable[str], rule: PeakRule) -> None:
    """Raises `InputError` for a meter whose readings are longer than the operator's interval."""
    for name in meters:
        _check_interval(readings, name, rule.minutes)


def _check_interval(readings: MonthReadings, name: str, peak_minutes: int | None) -> None:
    minutes = peak_minutes or readings.grid.slot_minutes
    if usual_minutes := readings.longer_than(name, minutes):
        interval = f"peak_minutes = {minutes}" if peak_minutes else f"a slot of {minutes:g}"
        own = round(usual_minutes)
        other = (
            "take the peak charge out of the settings and bill it with --invoice"
            if 60 % own
            else f"set peak_minutes = {own} if that is what the grid operator measures"
        )
        raise InputError(
            f"{readings.source}: {shown(name)}",
            f"has readings of {own:,} minutes, which cannot give a peak over {interval}",
            f"export it with a reading every {minutes:g} minutes, or {other}",
        )

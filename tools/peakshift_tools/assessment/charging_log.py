"""Chargers' logs as the stays of each driver's car."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

from peakshift.tables.inquiry import TableOptions
from peakshift_tools.charging_logs.charges import read_charges
from peakshift_tools.replaying.recording import RecordedJob


@dataclass(frozen=True)
class ChargingLog:
    stays: dict[str, list[RecordedJob]]
    """By driver, or else by card or file, in order. A driver's stays never overlap."""
    notes: list[str]


def read_charging_logs(
    paths: Sequence[Path], names: Collection[str], zone: tzinfo, options: TableOptions
) -> ChargingLog:
    """`names` are the drivers that the member list knows. Raises `InputError`."""
    log = read_charges(paths, names, zone, options)
    stays: dict[str, list[RecordedJob]] = {}
    for charge in log.charges:
        if charge.end_s is not None and charge.is_stay:
            stay = RecordedJob(charge.start_s, charge.end_s, charge.energy_kwh)
            stays.setdefault(charge.driver or charge.card or charge.log, []).append(stay)
    return ChargingLog({driver: _one_at_a_time(each) for driver, each in stays.items()}, log.notes)


def _one_at_a_time(stays: list[RecordedJob]) -> list[RecordedJob]:
    """Stays, in order of their starts, become one where they overlap, with the energy of both."""
    joined: list[RecordedJob] = []
    for stay in stays:
        if joined and stay.opens_s < (last := joined[-1]).closes_s:
            closes_s = max(last.closes_s, stay.closes_s)
            joined[-1] = replace(last, closes_s=closes_s, energy_kwh=last.energy_kwh + stay.energy_kwh)
        else:
            joined.append(stay)
    return joined

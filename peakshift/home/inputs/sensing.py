"""What a reading changes in the ledger, and whether that is worth a new plan."""

import copy
import math

from peakshift.errors import shown
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily
from peakshift.home.inputs.readings import DeviceReading, HomeReading
from peakshift.home.ledger import Ledger
from peakshift.home.metering import take_meter_count, take_meter_power
from peakshift.home.records.readings import LABELS, Reading
from peakshift.home.records.usage import Usage
from peakshift.model.home import Home


def sense(
    report: DeviceReading | HomeReading, ledger: Ledger, usage: Usage, usual: Home, home_config: HomeConfig
) -> float:
    """Returns the drift from the plan, signed, on a scale where 1 is worth a new plan."""
    reading = ledger.reading(report.device, report.name)
    if reading is None:
        reading = Reading(report.device, report.name)
        ledger.readings.append(reading)
    before = copy.copy(reading)
    reading.lost = report.value is None
    if report.value is None:
        return math.inf if report.name == "plugged_in" and before.value is False and not before.lost else 0.0
    if report.value != before.value or before.since_s is None:
        reading.since_s = ledger.at_s
        reading.stuck = False
    reading.value = report.value
    reading.at_s = ledger.at_s
    device = next((each for each in usual.devices if each.name == report.device), None)
    if device is not None:
        if isinstance(report, DeviceReading) and report.name == "plugged_in":
            reading.driver = (report.driver or before.driver) if report.value else ""
            reading.guest = bool(report.value) and (report.guest or before.guest)
        drift = daily(device).sense(reading, before, ledger, home_config.calendar)
        return drift if reading.driver in ("", before.driver) else math.inf  # other stays are now its own
    if report.name == "meter_kw":
        take_meter_power(reading, ledger, usage, usual)
    elif report.name == "meter_kwh":
        take_meter_count(reading, before, ledger, usage, usual)
    return 0.0


def sensor_warnings(ledger: Ledger) -> list[str]:
    warnings = []
    for reading in ledger.readings:
        if reading.is_stale(ledger.at_s):
            owner = shown(reading.device) if reading.device else "the home"
            fault = "is stale, as it has not moved when it should have" if reading.stuck else "is stale"
            label = LABELS.get(reading.name, reading.name)
            warnings.append(
                f"the {label} reading of {owner} {fault}, so the plan carries on from what was last known"
            )
    return list(dict.fromkeys(warnings))

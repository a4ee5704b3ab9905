"""What a reading changes in the ledger, and whether that is worth a new plan."""

import copy
import math
from dataclasses import dataclass

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.home.config import HomeConfig
from peakshift.home.devices import KINDS, daily
from peakshift.home.forecasting.weather import FORECASTS, Series, read_forecast
from peakshift.home.inputs.street_readings import is_of_street, read_street_report
from peakshift.home.inputs.wishes import find_device
from peakshift.home.ledger import Ledger
from peakshift.home.metering import take_meter_count, take_meter_power
from peakshift.home.records.readings import HOME_READINGS, LABELS, Reading, names_unit, read_value
from peakshift.home.records.usage import Usage
from peakshift.model.home import Home

_STANDBY_KW = 0.1
"""An inverter draws a little at night."""
_USUAL_KW = 100.0
"""Beyond this, a number without a unit is more likely in watts."""


@dataclass(frozen=True)
class SensorReport:
    """A checked reading in our own unit. Its value is None if the sensor does not know."""

    device: str | None
    name: str
    value: bool | float | None
    series: Series | None = None
    """A forecast has this in place of a value."""


def read_report(fields: Fields, home_config: HomeConfig) -> SensorReport:
    fields.allow("device", "name", "value", "unit")
    if is_of_street(fields):
        return SensorReport(None, *read_street_report(fields, home_config.calendar, home_config.id))
    if "device" in fields:
        device = daily(find_device(fields, home_config.pattern.devices))
        name = fields.choice("name", device.readings)
        value = read_value(fields, name)
        _check_power(fields, name, value)
        device.check_reading(fields, name, value)
        return SensorReport(device.name, name, value)
    if any(fields.raw.get("name") in kind.readings for kind in KINDS.values()):
        raise fields.error("device", "is missing", "name the device that this reading is about")
    name = fields.choice("name", HOME_READINGS + FORECASTS)
    if name in FORECASTS:
        return SensorReport(None, name, None, read_forecast(fields, name, home_config.calendar.zone))
    value = read_value(fields, name)
    _check_power(fields, name, value)
    if name == "solar_kw" and value is not None:
        if value < -_STANDBY_KW:
            raise fields.error("value", f"is {value:g} kW", "send the panels' output as a positive number")
        value = max(value, 0.0)
    return SensorReport(None, name, value)


def _check_power(fields: Fields, name: str, value: bool | float | None) -> None:
    if name.endswith("_kw") and value is not None and abs(value) > _USUAL_KW and not names_unit(fields):
        raise fields.error("unit", f"is missing, and {value:g} kW is unlikely", "add it as 'W' or 'kW'")


def sense(report: SensorReport, ledger: Ledger, usage: Usage, usual: Home, home_config: HomeConfig) -> float:
    """Returns the surprise, signed, on a scale where 1 is worth a new plan."""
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
        return daily(device).sense(reading, before, ledger, home_config.calendar)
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

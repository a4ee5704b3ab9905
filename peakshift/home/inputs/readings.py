"""What a sensor or a forecast reports, and how it is read from a document.

Values are checked, and in our own units. A value of None says that the sensor does not know.
"""

from typing import ClassVar

from msgspec import Struct

from peakshift.fields import Fields
from peakshift.home.config import HomeConfig
from peakshift.home.devices import KINDS, daily
from peakshift.home.forecasting.weather import FORECASTS, Series, read_forecast
from peakshift.home.inputs.street_readings import StreetMeterReading, is_of_street, read_street_reading
from peakshift.home.inputs.wishes import find_device
from peakshift.home.records.readings import HOME_READINGS, names_unit, read_value

_STANDBY_KW = 0.1
"""An inverter draws a little at night."""
_USUAL_KW = 100.0
"""Beyond this, a number without a unit is more likely in watts."""


class DeviceReading(Struct, frozen=True, tag=True):
    device: str
    name: str
    value: bool | float | None
    driver: str = ""
    """Whose car it is, where a charger knows."""
    guest: bool = False
    """The bay is another driver's own."""


class HomeReading(Struct, frozen=True, tag=True):
    device: ClassVar[None] = None
    name: str
    value: float | None


class Forecast(Struct, frozen=True, tag=True):
    device: ClassVar[None] = None
    name: str
    value: Series


Report = DeviceReading | HomeReading | Forecast
"""What a household takes."""
AnyReading = Report | StreetMeterReading


def read_reading(document: object, home_config: HomeConfig, where: str = "reading") -> AnyReading:
    """Raises `InputError`."""
    fields = Fields(document, where)
    fields.allow("device", "name", "value", "unit")
    if is_of_street(fields):
        return read_street_reading(fields, home_config.calendar, home_config.id)
    if "device" in fields:
        device = daily(find_device(fields, home_config.pattern.devices))
        name = fields.choice("name", device.readings)
        value = _read_likely_value(fields, name)
        device.check_reading(fields, name, value)
        return DeviceReading(device.name, name, value)
    if any(fields.raw.get("name") in kind.readings for kind in KINDS.values()):
        raise fields.error("device", "is missing", "name the device that this reading is about")
    name = fields.choice("name", HOME_READINGS + FORECASTS)
    if name in FORECASTS:
        return Forecast(name, read_forecast(fields, name, home_config.calendar.zone))
    value = _read_likely_value(fields, name)
    if name == "solar_kw" and value is not None:
        if value < -_STANDBY_KW:
            raise fields.error("value", f"is {value:g} kW", "send the panels' output as a positive number")
        value = max(value, 0.0)
    return HomeReading(name, value)


def _read_likely_value(fields: Fields, name: str) -> bool | float | None:
    value = read_value(fields, name)
    if name.endswith("_kw") and value is not None and abs(value) > _USUAL_KW and not names_unit(fields):
        raise fields.error("unit", f"is missing, and {value:g} kW is unlikely", "add it as 'W' or 'kW'")
    return value

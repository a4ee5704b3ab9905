"""Readings of the street's meter, which only the member named in the settings takes."""

from typing import ClassVar

from msgspec import Struct

from peakshift.allocation.meter import POWER_READING, STREET_READINGS
from peakshift.allocation.view import reader_label
from peakshift.fields import Fields
from peakshift.home.records.readings import names_unit, read_value
from peakshift.site.calendar import Calendar

_MOST_KW_PER_HOME = 25.0
_MOST_LIMITS = 3.0


class StreetMeterReading(Struct, frozen=True, tag=True):
    device: ClassVar[None] = None
    name: str
    value: float | None
    """In kW or amperes."""


def is_of_street(fields: Fields) -> bool:
    """Whether the street's meter is meant, even if the name is misspelt."""
    return str(fields.raw.get("name")).lower().startswith("street")


def read_street_reading(fields: Fields, calendar: Calendar, member: str) -> StreetMeterReading:
    """`member` is the one that got it, as `meter_reader` would name it. Raises `InputError`."""
    fields.allow("device", "name", "value", "unit")
    if "device" in fields:
        raise fields.error("device", "has no meaning for the street's meter", "leave it out")
    name = fields.choice("name", STREET_READINGS)
    reader = calendar.contract.meter_reader if calendar.contract else None
    if reader != member:
        send = f"send it to {reader_label(reader)}, or " if reader else ""
        raise fields.error(
            "name",
            f"is {name}, but this member is not the one that reads the street's meter",
            f"{send}have the organiser set meter_reader = {member!r} in [community.supply]",
        )
    value = read_value(fields, name)
    if name == POWER_READING and value and not names_unit(fields) and abs(value) > _most_kw(calendar):
        raise fields.error("unit", f"is missing, and {value:g} kW is unlikely", "add it as 'W' or 'kW'")
    return StreetMeterReading(name, value)


def _most_kw(calendar: Calendar) -> float:
    """Beyond this, a number without a unit is more likely in watts.

    It goes by the street's size. A small one draws a few hundred watts at night, and as kW those would stop
    every car and stand as the month's peak.
    """
    limits_kw = calendar.contract.base.get("limit_kw") if calendar.contract else None
    limit_kw = 0.0 if limits_kw is None else float(limits_kw.max())
    return max(_MOST_KW_PER_HOME * calendar.rules.size, _MOST_LIMITS * limit_kw)

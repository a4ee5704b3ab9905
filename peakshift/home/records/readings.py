"""What sensors report. A reading that says nothing is stale, and is never taken for zero."""

from dataclasses import dataclass

from msgspec import Struct

from peakshift.allocation.meter import CURRENT_READINGS, POWER_READING
from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.home.records.schedule import Instant

HOME_READINGS = ("load_kw", "meter_kw", "meter_kwh", "solar_kw")
"""The readings of the whole home. Each kind of device names its own."""

FRESH_S = 2 * 3600.0
"""A measurement older than this is stale. A switch is reported only when it changes, so it does not age."""
_RESTING_S = 24 * 3600.0
REPLAN_OUTDOOR_C = 3.0
"""A measured or forecast outdoor temperature that moves this far is worth a new plan."""


@dataclass(frozen=True)
class _Quantity:
    least: float
    most: float
    units: dict[str, tuple[float, float]]
    """The factor and the offset that convert each unit to ours, which is the first."""


_ENERGY = {"kWh": (1.0, 0.0), "Wh": (1e-3, 0.0), "MWh": (1e3, 0.0)}
_POWER = _Quantity(-1e4, 1e4, {"kW": (1, 0), "W": (1e-3, 0)})
_CELSIUS, _FAHRENHEIT = (1.0, 0.0), (5 / 9, -160 / 9)
_TEMPERATURE = _Quantity(
    -80, 120, {"°C": _CELSIUS, "C": _CELSIUS, "°F": _FAHRENHEIT, "F": _FAHRENHEIT, "K": (1, -273.15)}
)
_QUANTITIES = {
    "needed_kwh": _Quantity(0, 1e4, _ENERGY),
    "charge_kwh": _Quantity(0, 1e6, _ENERGY),
    "charge_percent": _Quantity(0, 100, {"%": (1, 0)}),
    "temperature_c": _TEMPERATURE,
    "outdoor_c": _TEMPERATURE,
    "load_kw": _POWER,
    "meter_kw": _POWER,
    "solar_kw": _POWER,
    "power_kw": _POWER,
    POWER_READING: _Quantity(-1e6, 1e6, _POWER.units),
    **dict.fromkeys(CURRENT_READINGS, _Quantity(-1e5, 1e5, {"A": (1, 0), "mA": (1e-3, 0)})),
    "session_kwh": _Quantity(0, 1e10, _ENERGY),
    "meter_kwh": _Quantity(0, 1e10, _ENERGY),
}
LABELS = {
    "plugged_in": "plug",
    "needed_kwh": "needed energy",
    "charge_percent": "charge",
    "charge_kwh": "charge",
    "power_kw": "power",
    "session_kwh": "energy counter",
    "temperature_c": "temperature",
    "outdoor_c": "outdoor temperature",
    "running": "state",
    "load_kw": "load",
    "meter_kw": "meter",
    "meter_kwh": "meter",
    "solar_kw": "solar output",
}
"""What a household calls each reading."""
_NOTHING = ("", "unavailable", "unknown", "none", "null", "undefined", "n/a")
_SWITCH = {
    **dict.fromkeys(("on", "true", "yes", "1", "1.0", "connected", "plugged", "running"), True),
    **dict.fromkeys(("off", "false", "no", "0", "0.0", "disconnected", "unplugged", "idle"), False),
}


class Reading(Struct):
    """The latest that one sensor has said."""

    device: str | None
    name: str
    value: bool | float | None = None
    """The last good value."""
    at_s: Instant | None = None
    lost: bool = False
    """The sensor's last word was that it does not know."""
    since_s: Instant | None = None
    """When it first gave this value."""
    stuck: bool = False
    """The value should have moved by now, so hearing it again is no news."""
    restarts: bool = False
    """Of a counter: it has been seen to fall."""
    driver: str = ""
    """Of a plug: whose car is in it, where that is known."""
    guest: bool = False
    """Of a plug: the bay is not that car's own."""

    @property
    def number(self) -> float:
        """The last good value of a measurement."""
        return float(self.value or 0)

    @property
    def is_at_rest(self) -> bool:
        """Panels at night and an idle device have nothing new to report for many hours."""
        return self.name == "session_kwh" or (self.name in ("solar_kw", "power_kw") and self.value == 0)

    @property
    def fresh_s(self) -> float:
        return _RESTING_S if self.is_at_rest else FRESH_S

    def is_stale(self, now_s: float) -> bool:
        if self.lost or self.stuck or self.at_s is None:
            return True
        return not isinstance(self.value, bool) and now_s - self.at_s > self.fresh_s


def names_unit(fields: Fields) -> bool:
    return bool(fields.text("unit", "").strip())


def read_value(fields: Fields, name: str) -> bool | float | None:
    """The `value` in our unit, or None if the sensor does not know."""
    found = fields.raw.get("value")
    word = str(found).strip().lower()
    if word in _NOTHING or word.lstrip("+-") in ("nan", "inf", "infinity"):
        return None
    if name not in _QUANTITIES:
        if word not in _SWITCH:
            raise fields.error("value", f"is {shown(found)}", "send true or false, or on or off")
        return _SWITCH[word]
    quantity = _QUANTITIES[name]
    own_unit = next(iter(quantity.units))
    unit = fields.text("unit", "").strip() or own_unit
    if unit not in quantity.units:
        raise fields.error("unit", f"is {shown(unit)}", suggest("", quantity.units))
    factor, offset = quantity.units[unit]
    try:
        value = float(word) * factor + offset
    except ValueError:
        fix = "send a number such as 3.5, with a decimal point, and any unit in `unit`"
        raise fields.error("value", f"is {shown(found)}", fix) from None
    if not quantity.least <= value <= quantity.most:
        raise fields.error(
            "value",
            f"is {shown(found)}",
            f"send a number from {quantity.least:g} to {quantity.most:g} {own_unit}, or name its unit",
        )
    return value

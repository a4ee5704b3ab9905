"""`[[meters]]` in an agent's or the coordinator's file. No error here repeats what might be a password."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from yarl import URL

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.calendar import Calendar
from peakshift.site.wiring import HOME, MAIN, Line, read_circuit_name, read_lines
from peakshift_service.configuration.paths import read_path
from peakshift_service.logins import load_password_file, read_password, read_secret

MeterKind = Literal["shelly", "p1", "amsreader", "eastron", "sunspec"]
KINDS: tuple[MeterKind, ...] = get_args(MeterKind)

_LOGIN = ("password", "password_file")
_MODBUS = ("device", "baud", "parity", "unit")
_OWN_FIELDS: dict[MeterKind, tuple[str, ...]] = {
    "shelly": (*_LOGIN, "channel"),
    "amsreader": (*_LOGIN, "username"),
    "p1": ("device", "baud"),
    "eastron": _MODBUS,
    "sunspec": _MODBUS,
}
_PARITIES = {"none": "N", "even": "E", "odd": "O"}
_MODBUS_PORT = 502


@dataclass(frozen=True, kw_only=True)
class MeterConfig:
    measures: str
    """A circuit's name, or "home"."""
    kind: MeterKind
    place: URL | str
    """Its URL, or its serial port."""
    lines: tuple[Line, ...]
    """The street's lines on its terminals, in order."""
    reversed: bool = False
    """It counts export as positive."""
    username: str = "admin"
    password: str | None = field(default=None, repr=False)
    channel: int | None = None
    baud: int = 9600
    parity: str = "N"
    unit: int = 1

    @property
    def label(self) -> str:
        what = "the home's meter" if self.measures == HOME else f"the meter on {shown(self.measures)}"
        place = self.place if isinstance(self.place, str) else self.place.host_port_subcomponent
        return f"{what} ({self.kind} at {place})"


def read_meters(fields: Fields, folder: Path, calendar: Calendar, member: str) -> tuple[MeterConfig, ...]:
    """Raises `InputError`."""
    if not isinstance(found := fields.raw.get("meters", []), list) or not all(
        isinstance(x, dict) for x in found
    ):
        raise fields.error(
            "meters", "is not a list of tables", "write [[meters]], with two brackets, above each"
        )
    meters: dict[str, MeterConfig] = {}
    for table in fields.tables("meters"):
        meter = _read_meter(table, folder, calendar, _read_measures(table, calendar, member))
        if meter.measures in meters:
            raise table.error(
                "measures", f"{shown(meter.measures)} has a meter already", "keep one of the two"
            )
        for other in meters.values():
            if isinstance(meter.place, str) and meter.place == other.place and not _share_a_bus(meter, other):
                raise table.error(
                    "device",
                    f"is also the port of {other.label}",
                    "give each its own port or, on one Modbus cable, its own unit and equal baud and parity",
                )
        meters[meter.measures] = meter
    return tuple(meters.values())


def _share_a_bus(one: MeterConfig, other: MeterConfig) -> bool:
    same_bus = (one.baud, one.parity) == (other.baud, other.parity)
    return "p1" not in (one.kind, other.kind) and same_bus and one.unit != other.unit


def _read_measures(fields: Fields, calendar: Calendar, member: str) -> str:
    fields.value("measures", None, f'"{MAIN}", the name of another circuit, or "{HOME}"')
    measures = read_circuit_name(fields, "measures", (*calendar.wiring.names, HOME))
    if measures == HOME and member == COORDINATOR:
        raise fields.error("measures", "is 'home', and the coordinator has none", "name a circuit")
    if measures != HOME and not (calendar.contract and calendar.contract.meter_reader):
        own = "coordinator" if member == COORDINATOR else member
        raise fields.error(
            "measures",
            f"is {shown(measures)}, but no member is named to guard the street's fuses",
            f"have the organiser set meter_reader = {own!r} in [community.supply]",
        )
    return measures


def _read_meter(fields: Fields, folder: Path, calendar: Calendar, measures: str) -> MeterConfig:
    kind = fields.choice("kind", KINDS)
    fields.allow("measures", "kind", "url", "lines", "reversed", *_OWN_FIELDS[kind])
    if kind == "sunspec" and "reversed" not in fields:
        raise fields.error(
            "reversed",
            "is missing, and makers of SunSpec meters differ in their sign",
            "add reversed = false if it counts import as positive, or true if as negative, as SolarEdge's do",
        )
    password = read_password(fields)
    if "password_file" in fields:
        password = load_password_file(read_path(fields, "password_file", folder))
    wiring = calendar.wiring
    return MeterConfig(
        measures=measures,
        kind=kind,
        place=_read_place(fields, kind),
        lines=("lines" in fields and read_lines(fields, wiring)) or wiring.lines,
        reversed=fields.flag("reversed"),
        username=read_secret(fields, "username") or MeterConfig.username,
        password=password,
        channel=fields.integer("channel", most=2) if "channel" in fields else None,
        baud=fields.integer("baud", 115200 if kind == "p1" else MeterConfig.baud, least=300, most=10**6),
        parity=_PARITIES[fields.choice("parity", _PARITIES, "none")],
        unit=fields.integer("unit", MeterConfig.unit, most=255),
    )


def _read_place(fields: Fields, kind: MeterKind) -> URL | str:
    over_http = "device" not in _OWN_FIELDS[kind]
    example = '"http://192.168.1.30"' if over_http else '"tcp://192.168.1.30:502"'
    if "device" in fields:
        if "url" in fields:
            raise fields.error("device", "is given beside url", "keep one of the two")
        if not (device := fields.text("device")).startswith("/") or not device.isprintable():
            raise fields.error("device", f"is {shown(device)}", 'write a serial port, such as "/dev/ttyUSB0"')
        return device
    fields.value("url", None, example if over_http else f"{example}, or name a serial port as `device`")
    schemes = ("http", "https") if over_http else ("tcp",)
    text = (read_secret(fields, "url") or "").strip()
    try:
        url = URL(text if "://" in text else f"{schemes[0]}://{text}")
    except ValueError:
        url = URL()
    if url.user or url.password:
        raise fields.error("url", "holds a login", "take it out, and give `password` or `password_file`")
    if url.scheme not in schemes or not url.host:
        raise fields.error("url", f"is not an address that starts with {schemes[0]}://", f"write {example}")
    if kind == "p1" and not url.port:
        raise fields.error("url", "has no port", 'add that of the bridge, as in "tcp://192.168.1.30:23"')
    return url.origin() if url.port else url.origin().with_port(_MODBUS_PORT)

"""Green Button XML (NAESB ESPI): Atom entries whose links tie blocks of readings to their units."""

import re
from dataclasses import dataclass
from datetime import UTC
from xml.etree.ElementTree import Element

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, offsets_s
from peakshift.clock.zones import fixed_zone, typical_zones
from peakshift.errors import shown
from peakshift.meter.data import MeterChannel
from peakshift.meter.options import MeterInquiry
from peakshift.meter.words import Direction
from peakshift.tables.columns.placing import settle_zone
from peakshift.tables.formats.markup import parse_xml

# The standard's codes.
_WATTS = 38
_UNITS = {72: "Wh", _WATTS: "W"}
_FORWARD = 1
_NET = 4
_REVERSE = 19
_DIRECTIONS: dict[int, Direction] = {_FORWARD: "import", _REVERSE: "export"}
_ELECTRICITY = (0, 1, 2)
_RUNNING_TOTALS = (1, 2, 3, 9)
_EXTREMES = (8, 9, 16, 17, 23, 24, 25)
"""Data qualifiers: the maximum, the minimum, and the second highest value and so on."""
_FUELS = {7: "gas", 8: "gas", 9: "water"}

_AGAIN = "download the file again"


@dataclass(frozen=True)
class _Entry:
    content: Element
    own: str
    """The entry's address, or that of its collection."""
    related: tuple[str, ...]


def read_green_button(text: str, inquiry: MeterInquiry) -> list[MeterChannel]:
    root = parse_xml(text, inquiry)
    entries = [_entry(element) for element in _outermost_entries(root)] or [_Entry(root, "", ())]
    types = {entry.own: kind for entry in entries for kind in entry.content.iter("ReadingType")}
    owners = {
        address: entry
        for entry in entries
        if next(entry.content.iter("MeterReading"), None) is not None
        for address in (entry.own, *entry.related)
    }
    runs: dict[tuple[str, Element | None], list[Element]] = {}
    latest = next(root.iter("ReadingType"), None)
    for entry in entries:
        # Where links are missing, the readings are of the type that came last before them.
        latest = next(entry.content.iter("ReadingType"), latest)
        if readings := list(entry.content.iter("IntervalReading")):
            stem = entry.own.partition("/IntervalBlock")[0]
            owner = owners.get(stem) or owners.get(f"{stem}/IntervalBlock")
            linked = [types[link] for link in owner.related if link in types] if owner and stem else []
            point = re.search(r"UsagePoint/([^/]+)", entry.own)
            runs.setdefault((point[1] if point else "", linked[0] if linked else latest), []).extend(readings)
    if not runs:
        return []
    inquiry.note("Green Button XML")
    channels = [_channel(point, kind, readings, inquiry) for (point, kind), readings in runs.items()]
    _settle_zone(root, float(channels[0].at_s[0]), inquiry)
    return [channel for channel in channels if np.isfinite(channel.values).any()]


def _outermost_entries(root: Element) -> list[Element]:
    """Entries inside entries would be searched once for each that holds them."""
    found = []
    pending = [root]
    while pending:
        element = pending.pop()
        if element.tag == "entry":
            found.append(element)
        else:
            pending += reversed(element)
    return found


def _entry(element: Element) -> _Entry:
    links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in element.findall("link")]
    own = [address for kind in ("self", "up") for rel, address in links if rel == kind]
    return _Entry(
        element, own[0] if own else "", tuple(address for rel, address in links if rel == "related")
    )


def _number(parent: Element | None, path: str, default: float, inquiry: MeterInquiry) -> float:
    text = (parent.findtext(path) or "").strip() if parent is not None else ""
    if text and not re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]{1,20})?", text):
        raise inquiry.error(f"has {shown(text)} as a {path}, which is no number", _AGAIN)
    return float(text) if text else default


def _channel(
    point: str, kind: Element | None, readings: list[Element], inquiry: MeterInquiry
) -> MeterChannel:
    def code(name: str, default: int) -> int:
        return int(_number(kind, name, default, inquiry))

    def column(path: str, default: float) -> np.ndarray:
        return np.array([_number(reading, path, default, inquiry) for reading in readings])

    at_s = column("timePeriod/start", np.nan)
    power = code("powerOfTenMultiplier", 0)
    if not ((at_s > 6e8) & (at_s < 4e9)).all() or abs(power) > 12:
        raise inquiry.error("has a reading without a valid start or multiplier", _AGAIN)
    order = np.argsort(at_s, kind="stable")
    length_s = column("timePeriod/duration", code("intervalLength", 0) or np.nan)[order]
    flow = code("flowDirection", _FORWARD)
    unit = code("uom", 0)
    values = column("value", np.nan)[order] * 10.0**power
    name = {_FORWARD: "delivered", _REVERSE: "received", _NET: "net"}.get(flow, f"flow {flow}")
    # Some utilities mark amounts per interval as running totals, so the values must bear it out.
    may_count = code("accumulationBehaviour", 4) in _RUNNING_TOTALS and len(values) > 2
    # Power over a day or a billing period is its highest demand, whatever the qualifier says.
    is_demand = unit == _WATTS and (code("dataQualifier", 0) in _EXTREMES or bool((length_s > HOUR_S).any()))
    return MeterChannel(
        name=" / ".join(filter(None, [point, f"{name} ({_UNITS.get(unit, f'unit {unit}')})"])),
        at_s=at_s[order],
        values=values,
        length_s=length_s,
        marks="start",
        meter=point,
        unit=_UNITS.get(unit),
        direction=_DIRECTIONS.get(flow),
        certainty=3 if flow in _DIRECTIONS else 0,
        is_counter=bool(may_count and (np.diff(values) >= 0).all() and values[-1] > values[0]),
        is_other=is_demand or unit not in (0, *_UNITS) or code("commodity", 1) not in _ELECTRICITY,
        fuel=_FUELS.get(code("commodity", 1)),
    )


def _settle_zone(root: Element, at_s: float, inquiry: MeterInquiry) -> None:
    local = next(root.iter("LocalTimeParameters"), None)
    winter_s = _number(local, "tzOffset", 0, inquiry)
    extra_s = _number(local, "dstOffset", 0, inquiry)
    if local is None or abs(winter_s) >= DAY_S:
        settle_zone(UTC, "the file names no zone", inquiry)
        return
    year_s = at_s + np.arange(4.0) * 91 * DAY_S
    fitting = (
        zone for zone in typical_zones() if set(offsets_s(year_s, zone)) == {winter_s, winter_s + extra_s}
    )
    settle_zone(next(fitting, fixed_zone(winter_s)), "the file's offsets fit it", inquiry)

"""The time zone that a table names in a heading, a title or a column of its own."""

import re
from datetime import tzinfo
from zoneinfo import ZoneInfo

from peakshift.clock.wall import HOUR_S
from peakshift.clock.zones import fixed_zone
from peakshift.tables.layout import Table
from peakshift.tables.values.headings import plain

# A heading's CET means the wall clock of Central Europe, in summer too, as the exchanges use it.
_WALL_CLOCKS = {
    "Europe/Berlin": "cet cest mez mesz",
    "Europe/Helsinki": "eet eest oez oesz",
    "Europe/London": "wet west bst",
    "America/New_York": "edt",
    "America/Chicago": "cdt",
    "America/Denver": "mdt",
    "America/Los_Angeles": "pdt",
    "Australia/Sydney": "aedt",
    "Australia/Brisbane": "aest",
}
_ZONES = {name: zone for zone, names in _WALL_CLOCKS.items() for name in names.split()}
_ALSO_WORDS = ("wet", "west")
_OFFSET = re.compile(r"(?i)(?:utc|gmt)(?: ?([-+−]) ?([01]?\d)(?::?([0-5]\d))?(?!\d))?(?![a-z])")
_IANA = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)(?:/[A-Za-z_]{2,30}){1,2}")
_ZONE_TITLE = re.compile(
    r"(?i)(?:time[ _]?zone|zeitzone|tijdzone|tids[sz]one?|aikavyöhyke|fuseau horaire|zona horaria"
    r"|(?:times?|hours|timestamps) (?:\w+ ){0,2}in|zeiten in)\W*(.{1,40})"
)


def stated_zone(heading: str, table: Table) -> tzinfo | None:
    """`heading` is that of the times, and counts before anything else."""
    said = [heading, *_ZONE_TITLE.findall(" ".join(table.titles))]
    for column in table.columns:
        if re.fullmatch(r"(?:time ?|zeit|tijd)?zone|tz", plain(column.name)):
            said += [
                cell.replace("Z", "UTC") if cell == "Z" else cell for cell in column.cells.distinct(1) or []
            ]
    return next(filter(None, map(_zone_in, said)), None)


def _zone_in(text: str) -> tzinfo | None:
    if found := _IANA.search(text):
        try:
            return ZoneInfo(found[0])
        except (KeyError, ValueError, OSError):
            pass
    names = [word for word in plain(text).split() if word in _ZONES]
    names = [name for name in names if name not in _ALSO_WORDS or name.upper() in text]
    offset = _OFFSET.search(text)
    # "CET (UTC+1)" is that offset, but "GMT/BST" and "CET/CEST (UTC+1/+2)" are wall clocks.
    if names and (offset is None or not offset[1] or len(names) > 1):
        return ZoneInfo(_ZONES[names[0]])
    if offset is None:
        return None
    offset_s = int(offset[2] or 0) * HOUR_S + int(offset[3] or 0) * 60
    return fixed_zone(offset_s if offset[1] == "+" else -offset_s)

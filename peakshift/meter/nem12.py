"""Australia's NEM12: a 200 record opens a data stream, and each 300 record is one day of it."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.clock.zones import fixed_zone
from peakshift.errors import shown
from peakshift.meter import words
from peakshift.meter.data import Dropped, MeterChannel
from peakshift.meter.options import MeterInquiry
from peakshift.tables.columns.placing import settle_zone
from peakshift.tables.rows import Sheet
from peakshift.tables.values import headings
from peakshift.vectors import Vector

_MARKET_TIME = fixed_zone(10 * HOUR_S)
"""All year, in every state."""
_DIRECTIONS: dict[str, words.Direction] = {"E": "import", "B": "export"}
_AGAIN = "download the file again"


def is_nem12(sheet: Sheet) -> bool:
    rows = [cells for _, cells in sheet.head(40)]
    return any(cells[0] == "200" and len(cells) <= 10 for cells in rows) and any(
        cells[0] == "300" or cells[:2] == ["100", "NEM12"] for cells in rows
    )


def read_nem12(sheet: Sheet, inquiry: MeterInquiry) -> list[MeterChannel]:
    inquiry.note("NEM12, in market time (UTC+10)")
    settle_zone(_MARKET_TIME, "NEM12 is written in it", inquiry)
    streams: dict[tuple[str, str, str], dict[float, Vector]] = {}
    dropped: dict[tuple[str, str, str], list[Dropped]] = {}
    stream = ("", "", "")
    days: dict[float, Vector] = {}
    count = 0
    values = np.zeros(0)
    for line, cells in sheet.rows():
        if cells[0] == "200":
            minutes = cells[8].lstrip("0") if len(cells) > 8 else ""
            if minutes not in ("1", "5", "10", "15", "30", "60"):
                raise inquiry.error("is a 200 record without a valid interval length", _AGAIN, line)
            count = 24 * 60 // int(minutes)
            stream = (cells[1], cells[4].upper(), cells[7])
            days = streams.setdefault(stream, {})
        elif cells[0] == "300" or (count and len(cells) > count):
            if cells[0] != "300" or not count:
                raise inquiry.error("has readings that are not a 300 record after a 200 record", _AGAIN, line)
            start_s, values = _day(cells, count, line, inquiry)
            if start_s in days:
                earlier = np.abs(np.nan_to_num(days[start_s]))
                reason = "repeated" if np.array_equal(days[start_s], values) else "replaced"
                dropped.setdefault(stream, []).append(Dropped(reason, cells[1], len(earlier), earlier.sum()))
            days[start_s] = values
        elif cells[0] == "400" and len(cells) > 3 and cells[3].startswith("N"):  # null data, written as zeros
            if not all(cell.isdecimal() and len(cell) < 5 for cell in cells[1:3]):
                raise inquiry.error("is a 400 record without its intervals", _AGAIN, line)
            values[max(int(cells[1]) - 1, 0) : int(cells[2])] = np.nan
    channels = [
        replace(_channel(*key, days), dropped=tuple(dropped.get(key, ())))
        for key, days in streams.items()
        if days
    ]
    return [channel for channel in channels if np.isfinite(channel.values).any()]


def _day(cells: list[str], count: int, line: int, inquiry: MeterInquiry) -> tuple[float, Vector]:
    written = cells[2 : 2 + count]
    quality = cells[2 + count] if len(cells) > 2 + count else "A"
    try:
        if len(written) != count or not quality[:1].isalpha():
            raise ValueError
        day = datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=_MARKET_TIME)
        values = np.array([float(cell.replace(",", ".")) if cell else math.nan for cell in written])
        if (np.abs(values) > 1e15).any() or not 1990 <= day.year <= 2100:
            raise ValueError
    except (ValueError, IndexError):
        problem = f"is not a date and {count} numbers, as its 200 record promises: {shown(','.join(cells))}"
        raise inquiry.error(problem, _AGAIN, line) from None
    return day.timestamp(), values * (np.nan if quality.startswith("N") else 1)


def _channel(meter: str, suffix: str, unit: str, days: dict[float, Vector]) -> MeterChannel:
    ordered = sorted(days.items())
    length_s = [np.full(len(values), DAY_S / len(values)) for _, values in ordered]
    at_s = [start_s + np.arange(len(values)) * (DAY_S / len(values)) for start_s, values in ordered]
    return MeterChannel(
        name=f"{meter} / register {suffix}",
        at_s=np.concatenate(at_s),
        values=np.concatenate([values for _, values in ordered]),
        length_s=np.concatenate(length_s),
        marks="start",
        unit=headings.unit_in(unit),
        direction=_DIRECTIONS.get(suffix[:1]),
        certainty=3 if suffix[:1] in _DIRECTIONS else 0,
        is_counter=False,
        meter=meter,
        is_other=headings.unit_in(unit) is None,
    )

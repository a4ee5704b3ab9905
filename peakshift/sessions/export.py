"""Sessions for spreadsheets and statements."""

from collections.abc import Iterable, Iterator
from datetime import datetime, tzinfo
from functools import lru_cache

from peakshift.files import csv_lines, text_cell
from peakshift.sessions.record import ChargeRecord, cost_of
from peakshift.site.peak import DayPeak, month_of

SESSION_COLUMNS = (
    "driver", "card", "device", "start", "end", "energy_kwh", "cost", "currency",
    "meter_start_wh", "meter_stop_wh", "energy_estimated", "price_estimated", "slot_minutes", "slots",
    "meter_peaks",
)  # fmt: skip


def export_sessions(
    pages: Iterable[list[ChargeRecord]], zone: tzinfo, currency: str, peaks: Iterable[DayPeak] = ()
) -> Iterator[bytes]:
    """A CSV file a page at a time. One that drew nothing, and was refused or lost its end, is left out.

    `peaks` are those that make up each month's at the charged meter. A session gets those of its months.
    """
    written = [(each.month, f"{_written(each.start_s, zone)}={each.kw:.6f}") for each in sorted(peaks)]

    def row(record: ChargeRecord) -> tuple[object, ...]:
        months = {month_of(slot.start_s, zone) for slot in record.slots[:1] + record.slots[-1:]}
        return *_row(record, zone, currency), " ".join(text for month, text in written if month in months)

    yield csv_lines([SESSION_COLUMNS]).encode("utf-8-sig")
    for page in pages:
        if rows := [row(each) for each in page if each.slots or not _is_void(each)]:
            yield csv_lines(rows).encode()


def _is_void(record: ChargeRecord) -> bool:
    return record.refused or (record.ended_s is not None and record.meter_stop_kwh is None)


@lru_cache(maxsize=512)  # a day's sessions share their slots
def _written(at_s: float | None, zone: tzinfo) -> str:
    return "" if at_s is None else datetime.fromtimestamp(at_s, zone).isoformat(timespec="seconds")


def _row(record: ChargeRecord, zone: tzinfo, currency: str) -> tuple[object, ...]:
    cost, slots = cost_of(record.slots), record.slots
    readings_kwh = record.meter_start_kwh, record.meter_stop_kwh
    return (
        *map(text_cell, (record.driver, record.card, record.device)),
        _written(record.started_s, zone),
        _written(record.ended_s, zone),
        round(record.energy_kwh, 6),
        "" if cost is None else round(cost, 6) + 0.0,
        text_cell(currency),
        *("" if kwh is None else round(kwh * 1000, 3) for kwh in readings_kwh),
        str(record.energy_estimated).lower(),
        str(any(slot.price_estimated for slot in slots)).lower(),
        (slots[0].end_s - slots[0].start_s) / 60 if slots else "",
        " ".join(f"{_written(slot.start_s, zone)}={slot.energy_kwh:.6f}" for slot in slots),
    )

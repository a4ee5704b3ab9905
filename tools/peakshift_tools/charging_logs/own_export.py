"""An agent's own `sessions.csv`, which says how much each charge took in each slot."""

from collections.abc import Iterator
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import cell_as_typed
from peakshift.tables.formats.sources import listed_rows, opened
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.values.numbers import read_amount
from peakshift_tools.charging_logs.logged import LoggedCharge, MeteredPart

_NEEDED = frozenset({"driver", "card", "device", "start", "end", "energy_kwh", "slot_minutes", "slots"})
_ROUNDING_KWH = 1e-3
_AGAIN = "download the sessions again, and leave the file as it is"


def is_own_header(cells: list[str]) -> bool:
    return {cell.lower() for cell in cells} >= _NEEDED


def read_own_export(path: Path) -> list[LoggedCharge] | None:
    """None for any other file. Raises `InputError`."""
    if not path.is_file():  # a pipe can be read only once
        return None
    try:
        with opened(path) as file:
            rows = listed_rows(file, is_own_header, Inquiry(str(path)))
    except InputError:
        return None  # such as an archive, which is left to the reader of any log
    if not rows:
        return None
    header = [name.lower() for name in rows[0][1]]
    return [
        _charge(Fields(dict(zip(header, cells, strict=False)), f"{path}: line {line}"), path.stem)
        for line, cells in rows[1:]
        if any(cells) and not is_own_header(cells)
    ]


def _charge(row: Fields, log: str) -> LoggedCharge:
    driver, card, device = (cell_as_typed(row.text(key, "")) for key in ("driver", "card", "device"))
    energy_kwh, parts = _number(row, "energy_kwh"), _parts(row)
    if abs((parts_kwh := sum(part.energy_kwh for part in parts)) - energy_kwh) > _ROUNDING_KWH:
        fix = f"{_AGAIN}; or correct both cells"
        raise row.error("energy_kwh", f"is {energy_kwh:g}, but its slots add up to {parts_kwh:g}", fix)
    is_priced = row.text("cost", "") and row.text("price_estimated", "").lower() == "false"
    return LoggedCharge(
        driver,
        card or None,
        device or None,
        row.time("start").timestamp(),
        row.time("end").timestamp() if row.text("end", "") else None,
        parts_kwh,
        row.where,
        log,
        parts,
        read_amount(row.text("cost")) if is_priced else None,
        row.text("energy_estimated", "").lower() == "true",
        tuple(_timed_amounts(row, "meter_peaks")),
    )


def _parts(row: Fields) -> tuple[MeteredPart, ...]:
    slots = list(_timed_amounts(row, "slots"))
    slot_s = 60 * _number(row, "slot_minutes") if slots else 0.0
    return tuple(MeteredPart(start_s, start_s + slot_s, energy_kwh) for start_s, energy_kwh in slots)


def _timed_amounts(row: Fields, key: str) -> Iterator[tuple[float, float]]:
    for item in row.text(key, "").split():
        start, _, amount = item.partition("=")
        yield (
            Fields({key: start}, row.where).time(key).timestamp(),
            _number(Fields({key: amount}, row.where), key),
        )


def _number(row: Fields, key: str) -> float:
    found = read_amount(text := row.text(key, ""))
    if found is None or not 0 <= found < 1e5:
        raise row.error(key, f"holds {shown(text)}, which is no amount", _AGAIN)
    return found

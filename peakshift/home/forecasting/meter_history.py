"""A meter file's history, and the copy that spares an agent from reading the file at every start."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import msgspec
import numpy as np

from peakshift.fields import Fields
from peakshift.files import change_stamp
from peakshift.forecast import LoadHistory, recent_or_none


@dataclass(frozen=True, eq=False)
class MeterHistory:
    """What an agent needs of a meter file."""

    imported: LoadHistory | None
    exported: LoadHistory | None
    notes: tuple[str, ...]
    new_copy: bytes | None = None
    """What to store as the copy, if the file itself had to be read."""


class _Series(msgspec.Struct):
    start_s: float
    interval_minutes: float
    energy_kwh: bytes


class _Copy(msgspec.Struct):
    origin: str
    imported: _Series | None
    exported: _Series | None
    notes: tuple[str, ...]


def read_meter_history(fields: Fields, zone: tzinfo, folder: Path, copy: bytes | None) -> MeterHistory:
    """Read `[home.meter]`. The stored `copy` counts only while its origin is the same."""
    path = folder / fields.text("file")
    origin = _origin(path, fields, zone)
    stored = _load(copy, origin) if copy else None
    if stored:
        return stored
    # Imported here, so that an agent that has its copy does not pay for the readers.
    from peakshift.meter.options import OPTION_FIELDS, read_options
    from peakshift.meter.reader import read_meter

    fields.allow("file", *OPTION_FIELDS)
    data = read_meter(path, read_options(fields, zone))
    imported, exported = recent_or_none(data.imported), recent_or_none(data.exported)
    new_copy = msgspec.json.encode(_Copy(origin, _series(imported), _series(exported), data.assumptions))
    return MeterHistory(imported, exported, data.assumptions, new_copy)


def _origin(path: Path, fields: Fields, zone: tzinfo) -> str:
    """The file, the answers about it, and the installed program, since an upgrade may read it better."""
    installed_ns = Path(__file__).stat().st_mtime_ns
    return repr((change_stamp(path), sorted(fields.raw.items()), str(zone), installed_ns))


def _series(history: LoadHistory | None) -> _Series | None:
    if history is None:
        return None
    return _Series(
        history.start.timestamp(), history.interval_minutes, history.energy_kwh.astype("<f8").tobytes()
    )


def _history(series: _Series | None) -> LoadHistory | None:
    if series is None:
        return None
    energy_kwh = np.frombuffer(series.energy_kwh, "<f8").astype(np.float64)
    return LoadHistory(datetime.fromtimestamp(series.start_s, UTC), series.interval_minutes, energy_kwh)


def _load(data: bytes, origin: str) -> MeterHistory | None:
    """None for a copy that is outdated. The file is then read again."""
    if msgspec.json.decode(data)["origin"] != origin:
        return None
    copy = msgspec.json.decode(data, type=_Copy)
    return MeterHistory(_history(copy.imported), _history(copy.exported), copy.notes)

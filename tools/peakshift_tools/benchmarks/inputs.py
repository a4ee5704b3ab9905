"""Invented files of any size, as the commands take them."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import tomli_w

from peakshift_tools.scenarios.street import street_document

MONTH = "2025-10"
"""It has a clock change."""

_ZONE = "Europe/Oslo"
_QUARTER_HOURS = 365 * 96


def device_street(folder: Path, homes: int) -> Path:
    """The example street, which has every kind of device."""
    return _written(folder, street_document(homes))


def convex_street(folder: Path, homes: int) -> Path:
    """The same with a linear tariff, no appliances and no least power, so that it is one QP."""
    document: dict[str, Any] = street_document(homes)
    document["tariff"] = {"a": 0.08 / homes, "b": 1, "c": document["tariff"]["c"]}
    for home in document["homes"]:
        home["devices"] = [each for each in home.get("devices", ()) if each["kind"] != "appliance"]
        for device in home["devices"]:
            device.pop("min_kw", None)
    return _written(folder, document)


def _written(folder: Path, document: dict[str, object]) -> Path:
    path = folder / "scenario.json"
    path.write_bytes(msgspec.json.encode(document))
    return path


def metered_year(folder: Path, homes: int) -> tuple[str | Path, ...]:
    """A file of quarter-hours on the wall clock for each home, and their contract, as a command's words."""
    first, zone = datetime(2025, 1, 1, tzinfo=UTC), ZoneInfo(_ZONE)
    times = [(first + timedelta(minutes=15 * index)).astimezone(zone) for index in range(_QUARTER_HOURS)]
    stamps = [f"{time:%Y-%m-%d %H:%M}" for time in times]
    usual_kwh = np.array([0.25 if 16 <= time.hour < 22 else 0.1 for time in times])
    (meters := folder / "meters").mkdir()
    for home in range(homes):
        drawn_kwh = usual_kwh * np.random.default_rng(home).gamma(4, 0.25, len(times))
        rows = map("{},{:.3f}\n".format, stamps, drawn_kwh.tolist())
        (meters / f"home-{home}.csv").write_text("start,import_kwh\n" + "".join(rows))
    community = {
        "timezone": _ZONE,
        "slot_minutes": 15,
        "tariff": {"c": 0.28, "periods": [{"from": "22:00", "to": "06:00", "c": 0.19}]},
        "supply": {"limit_kw": 3 * homes, "meter_reader": "home-0"},
    }
    (folder / "settings.toml").write_text(tomli_w.dumps({"community": community}))
    return meters, "--settings", folder / "settings.toml"

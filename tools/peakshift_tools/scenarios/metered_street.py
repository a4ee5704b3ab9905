"""A scenario from the meter files of a street's homes."""

from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.fields import MAX_NAME_CHARS, Fields
from peakshift.files import read_toml
from peakshift.forecast import forecast_kwh, solar_forecast_kwh
from peakshift.grid import TimeGrid
from peakshift.meter.data import MeterData
from peakshift.meter.options import OPTION_FIELDS, read_options
from peakshift.meter.reader import read_meter, read_meters
from peakshift.site.terms import Terms
from peakshift.study.scenario import FORMAT
from peakshift.vectors import Vector
from peakshift_tools.charging_logs.recognition import is_charging_log

ANSWERS_FILE = "meters.toml"
ANSWERS_FORMAT = 1
EXPONENT = 1.2
"""The paper's `b`."""

Loads = dict[str, tuple[Vector, Vector]]
"""Each home's import and export."""

_NOT_EXPORTS = (".toml", ".md", ".pdf")
_NO_LIMIT_KW = 1e6
"""For the slots of a series that have no limit, since JSON has no infinity."""


def home_id(name: str) -> str:
    printable = "".join(char if char.isprintable() else "-" for char in name)
    return printable[:MAX_NAME_CHARS].strip() or "home"


def read_homes(path: Path, given: dict[str, object], *skip: Path | None) -> dict[str, MeterData]:
    """A home for each file in a folder, or for each meter in one file. `given` holds options for all.

    `skip` names the command's other files, which may lie in the folder too.
    """
    files = listed_exports(path, *skip)
    for file in filter(is_charging_log, files):
        fix = "give it to `settle` by itself, or to `assess` as --charging, and not among the meters"
        raise InputError(str(file), "lists a charger's sessions, and is no meter's readings", fix)
    if not path.is_dir():
        options = replace(read_options(Fields(given, "the command line")), as_flags=True)
        return _by_id([(name or path.stem, data) for name, data in read_meters(path, options).items()], path)
    if not files:
        raise InputError(str(path), "holds no meter files", "put one export for each home in it")
    answers = Fields({}, str(path / ANSWERS_FILE))
    if (path / ANSWERS_FILE).exists():
        answers = Fields(read_toml(path / ANSWERS_FILE), answers.where)
        answers.version(ANSWERS_FORMAT, ANSWERS_FORMAT)
        answers.allow("format", *(file.name for file in files))
    homes = []
    for file in files:
        own = answers.table(file.name, optional=True)
        own.allow("id", *OPTION_FIELDS)
        options = read_options(Fields(given | own.raw, own.where))
        try:
            homes.append((own.name("id", home_id(file.stem)), read_meter(file, options)))
        except InputError as error:
            raise with_place_to_answer(error, file) from None
    return _by_id(homes, path)


def listed_exports(path: Path, *skip: Path | None) -> list[Path]:
    """The file itself, or the folder's that may hold data."""
    try:
        return (
            [file for file in sorted(path.iterdir()) if _is_export(file, skip)] if path.is_dir() else [path]
        )
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})", "check its permissions") from None


def with_place_to_answer(error: InputError, file: Path) -> InputError:
    """For one file of a folder, whose own answers stand beside it."""
    fix = f"{error.fix}, or move the file out of the folder"
    if error.fix.startswith("give "):
        fix = f"{error.fix}, under [{shown(file.name, 300)}] in {file.parent / ANSWERS_FILE}"
    return InputError(error.where, error.problem, fix)


def _is_export(file: Path, skip: tuple[Path | None, ...]) -> bool:
    name = file.name.lower()
    ours = any(path is not None and file.resolve() == path.resolve() for path in skip)
    other = name.startswith((".", "~$", "readme")) or name in ("thumbs.db", "desktop.ini")
    return file.is_file() and not (ours or other or name.endswith(_NOT_EXPORTS))


def _by_id(homes: list[tuple[str, MeterData]], path: Path) -> dict[str, MeterData]:
    found: dict[str, MeterData] = {}
    for name, data in homes:
        if found.setdefault(home_id(name).casefold(), data) is not data:
            fix = f"rename one file, or give it an id in {ANSWERS_FILE}"
            raise InputError(str(path), f"holds two homes named {shown(home_id(name))}", fix)
    return {home_id(name): data for name, data in homes}


def loads_kwh(data: MeterData, grid: TimeGrid, zone: tzinfo) -> tuple[Vector, Vector, int]:
    """Import and export as metered where the file has them, else as forecast, and how many slots are."""
    imported = data.imported
    exported = data.exported
    drawn_kwh = imported.on(grid)
    fed_kwh = exported.on(grid) if exported else np.zeros(grid.slots)
    unknown = np.isnan(drawn_kwh)
    if unknown.any():
        drawn_kwh = np.where(unknown, forecast_kwh(imported, grid, zone), drawn_kwh)
    if exported and np.isnan(fed_kwh).any():
        fed_kwh = np.where(np.isnan(fed_kwh), solar_forecast_kwh(exported, grid, zone), fed_kwh)
    return np.maximum(drawn_kwh, 0).round(4), np.maximum(fed_kwh, 0).round(4), int(unknown.sum())


def metered_scenario(loads: Loads, grid: TimeGrid, flexible_share: float) -> dict[str, object]:
    """A scenario document that still lacks its prices."""
    homes = []
    for name, (drawn_kwh, fed_kwh) in loads.items():
        home = {
            "id": name,
            "energy_kwh": round(float(drawn_kwh.sum()), 4),
            "min_kwh": np.minimum((drawn_kwh * (1 - flexible_share)).round(4), drawn_kwh).tolist(),
            "max_kwh": np.maximum((drawn_kwh * (1 + flexible_share)).round(4), drawn_kwh).tolist(),
            "baseline_kwh": drawn_kwh.tolist(),
        }
        homes.append(home | {"pv_kwh": fed_kwh.tolist()} if fed_kwh.any() else home)
    return {
        "format": FORMAT,
        "start": grid.start.isoformat(),
        "slot_minutes": grid.slot_minutes,
        "homes": homes,
    }


def invented_prices(loads: Loads, price: float, base_price: float) -> dict[str, object]:
    """The paper's tariff through these prices per kWh: at the street's mean load, and at no load."""
    mean_kwh = max(sum(float(drawn_kwh.mean()) for drawn_kwh, _ in loads.values()), 0.01)
    steepness = (price - base_price) / mean_kwh**EXPONENT
    tariff = {"a": float(f"{steepness:.4g}"), "b": EXPONENT, "c": base_price}
    if largest_kwh := max(float(fed_kwh.max()) for _, fed_kwh in loads.values()):
        tariff["knee_kwh"] = knee_kwh(largest_kwh)
    return {"tariff": tariff}


def community_prices(terms: Terms) -> dict[str, object]:
    """A community's tariff and contract on one horizon, as a scenario gives them."""
    tariff, supply = terms.tariff, terms.supply
    rates: dict[str, object] = {"c": _series(tariff.c)}
    if tariff.a.any():
        rates |= {"a": _series(tariff.a), "b": _series(tariff.b), "knee_kwh": tariff.knee_kwh}
    if supply is None:
        return {"tariff": rates}
    contract: dict[str, object] = {
        "meter": supply.meter,
        "export_price": _series(supply.export_price),
        **supply.peak.rule.table(supply.peak.zone),
    }
    for key, limit_kw in (("limit_kw", supply.limit_kw), ("export_limit_kw", supply.export_limit_kw)):
        if np.isfinite(limit_kw).any():
            contract[key] = _series(limit_kw.clip(max=_NO_LIMIT_KW))
    return {"tariff": rates, "supply": contract}


def _series(values: Vector) -> float | list[float]:
    listed = [float(f"{value:.10g}") for value in values.tolist()]
    return listed[0] if len(set(listed)) == 1 else listed


def knee_kwh(largest_export_kwh: float) -> float:
    """Twice the least knee that keeps the bill convex for a home with that export in one slot."""
    return float(f"{max((EXPONENT - 1) * largest_export_kwh, 0.01):.2g}")

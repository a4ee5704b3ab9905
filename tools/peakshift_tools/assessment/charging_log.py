"""Chargers' logs: for each charge, whose it was, when the car came and left, and its energy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peakshift.clock.wall import possible_instants_s
from peakshift.errors import shown
from peakshift.tables.columns.amounts import NumberStyles
from peakshift.tables.columns.time_columns import TimeColumnReader
from peakshift.tables.columns.zones import stated_zone
from peakshift.tables.formats.sources import open_parts, opened
from peakshift.tables.inquiry import Inquiry, TableOptions
from peakshift.tables.layout import Column, Table, find_table, is_summary
from peakshift.tables.rows import Sheet
from peakshift.tables.values import headings
from peakshift.tables.values.numbers import is_blank, split_number
from peakshift.tables.values.times import read_cell_time
from peakshift.vectors import Vector
from peakshift_tools.replaying.recording import RecordedJob

_ENERGY = headings.Words("*energ* charged geladen consumption verbrauch forbruk")
_NOT_ENERGY = headings.Words("""
    meter* *zahler* *maler* compteur start* stop end price* *preis* *pris* cost* *kost* co solar* sonne* eur
""")
_WHOSE = (
    headings.Words("user* driver* member* home flat owner *nutzer* bruker* gebruiker*"),
    headings.Words("vehicle car fahrzeug voertuig vehicule"),
    headings.Words("charger* loadpoint charg*_point ladepunkt lader* device*"),
)
"""The headings that may say whose charge it was, the most telling first."""
_KIND = headings.Words("type typ kind")
_SHORTEST_S = 60.0
_MOST_KWH = 250.0
_COLUMNS_FIX = "give a table with a row for each charge, and the columns: user, start, end, energy (kWh)"


@dataclass(frozen=True)
class ChargingLog:
    stays: dict[str, list[RecordedJob]]
    """By driver, in order. A driver's stays never overlap."""
    notes: list[str]


def read_charging_logs(
    paths: Sequence[Path], names: Collection[str], zone: tzinfo, options: TableOptions
) -> ChargingLog:
    """`names` are the drivers that the member list knows. Raises `InputError`."""
    stays: dict[str, set[RecordedJob]] = {}
    notes = []
    for path in paths:
        inquiry = Inquiry(str(path), options, zone)
        with opened(path) as file:
            parts = open_parts(file, inquiry)
            tables = [find_table(part, inquiry) for part in parts if isinstance(part, Sheet)]
        table = max(filter(None, tables), key=lambda table: len(table.lines), default=None)
        if table is None:
            raise inquiry.error("has no rows with a date", _COLUMNS_FIX)
        for driver, stay in _read_table(table, path.stem, names, zone, inquiry):
            stays.setdefault(driver, set()).add(stay)
        notes += [f"{path.name}: {text.partition(' Otherwise')[0]}" for text in inquiry.assumptions]
    return ChargingLog({driver: _one_at_a_time(own) for driver, own in stays.items()}, notes)


def _read_table(
    table: Table, stem: str, names: Collection[str], zone: tzinfo, inquiry: Inquiry
) -> list[tuple[str, RecordedJob]]:
    rows = len(table.lines) + sum(not is_summary(cells) for _, cells in table.left_out)
    moments = _moment_columns(table, inquiry)
    energy = _energy_column(table, inquiry)
    needed = [energy, *(at for places in moments for at in places)]
    table = table.at(~np.any([table.columns[at].cells.where(is_blank) for at in needed], axis=0))
    if not len(table.lines):
        raise inquiry.error("has no charge with a start, an end and an energy", _COLUMNS_FIX)
    reader = TimeColumnReader(table, [table.columns[places[0]] for places in moments], inquiry)
    instants = [
        (table.columns[places[0]].name, _instants_s(table, places, reader, zone)) for places in moments
    ]
    # A log may also say when the charging itself stopped. The stay is what counts.
    instants = sorted(instants, key=lambda named: float(named[1].mean()))
    (start_name, starts_s), (end_name, ends_s) = instants[0], instants[-1]
    energies_kwh = _energies_kwh(table, table.columns[energy], inquiry)
    whose = _driver_column(table, stem, names)
    drivers = [stem] * len(table.lines) if whose is None else [cell or stem for cell in whose.cells]
    stays = [
        (driver, RecordedJob(float(start_s), float(end_s), float(energy_kwh)))
        for driver, start_s, end_s, energy_kwh in zip(drivers, starts_s, ends_s, energies_kwh, strict=True)
        if end_s - start_s >= _SHORTEST_S and energy_kwh > 0
    ]
    if not stays:
        raise inquiry.error("has no charge that took both time and energy", _COLUMNS_FIX)
    by_whom = "all of one car" if whose is None else f"by {shown(whose.name)}"
    inquiry.warn(
        f"{len(stays):,} charges, {by_whom}. A car is taken to be plugged in from {shown(start_name)} "
        f"to {shown(end_name)}, and to need {shown(table.columns[energy].name)}."
    )
    if rows > len(stays):
        inquiry.warn(f"Rows left out for lack of a time or an energy: {rows - len(stays):,}.")
    return stays


def _moment_columns(table: Table, inquiry: Inquiry) -> list[list[int]]:
    """The place of each column of dates, with that of the next one if the times of day stand there."""
    moments: list[list[int]] = []
    lacks_times = False
    for at, column in enumerate(table.columns):
        cells = [cell for cell in column.sample() if not is_blank(cell)]
        times = [time for cell in cells if not cell.isdigit() and (time := read_cell_time(cell))]
        if len(times) <= 0.8 * len(cells):
            continue
        if times[0].date:
            moments.append([at])
            lacks_times = all(time.time_s is None for time in times)
        elif lacks_times and moments[-1] == [at - 1]:
            moments[-1].append(at)
    timed = [places for places in moments if _has_times(table.columns[places[-1]])]
    real = [places for places in timed if not headings.BOOKKEEPING(table.columns[places[0]].name)]
    if len(timed) < 2:
        raise inquiry.error("does not give a date and time for both ends of a charge", _COLUMNS_FIX)
    return real if len(real) > 1 else timed


def _has_times(column: Column) -> bool:
    return any(time and time.time_s for time in map(read_cell_time, column.sample()))


def _instants_s(table: Table, places: list[int], reader: TimeColumnReader, zone: tzinfo) -> Vector:
    days = reader.read(table.columns[places[0]])
    times = reader.read(table.columns[places[1]]) if len(places) > 1 else days
    walls_s = days.day_s + np.nan_to_num(times.time_s)
    clock = stated_zone(table.columns[places[-1]].name, table) or zone
    return np.where(
        np.isnan(times.offset_s), possible_instants_s(walls_s, clock)[0], walls_s - times.offset_s
    )


def _energy_column(table: Table, inquiry: Inquiry) -> int:
    found = [
        at
        for at, column in enumerate(table.columns)
        if (headings.unit_in(column.name) in ("kWh", "Wh") or _ENERGY(column.name))
        and not _NOT_ENERGY(column.name)
        and any(map(split_number, column.sample()))
    ]
    found = [at for at in found if _ENERGY(table.columns[at].name)] or found
    if not found:
        raise inquiry.error("has no column of energy", "name that column: energy (kWh)")
    if len(found) > 1:
        listed = shown([table.columns[at].name for at in found], 200)
        raise inquiry.error(f"has several columns of energy: {listed}", "delete all but the charge's own")
    return found[0]


def _energies_kwh(table: Table, column: Column, inquiry: Inquiry) -> Vector:
    style = NumberStyles(table.columns, inquiry).settled(column)
    in_wh = (style.unit or headings.unit_in(column.name)) == "Wh"
    energies_kwh = style.values(column.cells) / (1000 if in_wh else 1)
    if (odd := ~((energies_kwh >= 0) & (energies_kwh <= _MOST_KWH))).any():
        row = int(odd.argmax())
        raise inquiry.error(
            f"has {shown(column.cells[row])} under {shown(column.name)}, which is no car's charge",
            "correct that line, or put Wh into the heading if that is the unit",
            table.line(row),
        )
    return energies_kwh


def _driver_column(table: Table, stem: str, names: Collection[str]) -> Column | None:
    """The one that holds the most of the member list's names. None if the whole file is one driver's."""
    labelled = [
        column
        for words in _WHOSE
        for column in table.columns
        if words(column.name) and not _KIND(column.name) and column.cells.filled.mean() > 0.5
    ]
    # Flats may be numbered, and so are rows and hours: a number counts only under a telling heading.
    worded = [column for column in table.columns if not any(map(split_number, column.sample()))]
    matches = {column: len(set(column.cells).intersection(names)) for column in labelled + worded}
    if any(matches.values()):
        return max(matches, key=lambda column: matches[column])
    return None if stem in names else next(iter(labelled), None)


def _one_at_a_time(stays: Collection[RecordedJob]) -> list[RecordedJob]:
    """Stays that overlap become one, with the energy of both."""
    joined: list[RecordedJob] = []
    for stay in sorted(stays, key=lambda stay: (stay.opens_s, stay.closes_s, stay.energy_kwh)):
        if joined and stay.opens_s < (last := joined[-1]).closes_s:
            closes_s = max(last.closes_s, stay.closes_s)
            joined[-1] = replace(last, closes_s=closes_s, energy_kwh=last.energy_kwh + stay.energy_kwh)
        else:
            joined.append(stay)
    return joined

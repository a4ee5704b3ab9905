"""Which columns of a charger's log say when, how much and whose."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from peakshift.clock.wall import DAY_S, possible_instants_s
from peakshift.errors import shown
from peakshift.tables.columns.amounts import NumberStyles
from peakshift.tables.columns.time_columns import TimeColumnReader
from peakshift.tables.columns.zones import stated_zone
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import Column, Table
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells
from peakshift.tables.values.moments import with_numeric_times_spelt
from peakshift.tables.values.numbers import is_blank, split_number
from peakshift.tables.values.times import numeric_time, read_cell_time
from peakshift.vectors import Vector

COLUMNS_FIX = "give a table with a row for each charge, and the columns: user, start, end, energy (kWh)"

_ENERGY = headings.Words("*energ* charged geladen consumption verbrauch forbruk")
_NOT_ENERGY = headings.Words("""
    meter* *zahler* *maler* compteur start* stop end price* *preis* *pris* cost* *kost* co solar* sonne* eur
    request* capacity
""")
DRIVER = headings.Words("""
    user* driver* member* home flat owner *nutzer* bruker* gebruiker* fahrer* anvandare kayttaja utilisateur
    usuario utente apartment wohnung leilighet lagenhet
""")
_VEHICLE = headings.Words("vehicle car fahrzeug voertuig vehicule")
CARD = headings.Words("rfid* card* *karte tag id_tag idtag token* badge* *brikke laadpas")
CHARGER = headings.Words("charger* loadpoint charg*_point ladepunkt lader* device* wallbox station* evse")
_NO_NAME = headings.Words("""
    type typ kind soc power odometer mileage range version firmware status state temp* kw kwh % model
""")
_WISHED = headings.Words("request* planned expected scheduled deadline geplant*")
_ZAPTEC = {"CommitEndDateTime", "CommitMetadata", "EnergyDetails", "ExternallyEnded"}
"""Fields of Zaptec's charge history, whose times are in UTC and do not say so."""
_MOST_KWH = 250.0
_LONGEST_STAY_S = 60 * DAY_S


def spelling_key(name: str) -> str:
    """The same for `Flat 1`, `flat-1` and `FLAT1`, and not for `1-12` and `11-2`."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.casefold())) or name


def moments_s(table: Table, zone: tzinfo, inquiry: Inquiry) -> list[tuple[str, Vector]]:
    """Each column of instants with its name, from the earliest in a stay to the last. NaN for a blank."""
    written = table.columns
    table = replace(table, columns=[_as_times(column) for column in written])
    moments = _moment_columns(table, inquiry)
    is_utc = inquiry.options.clock == "utc" or not _ZAPTEC.isdisjoint(column.name for column in written)
    clock = UTC if is_utc and inquiry.options.clock != "local" else zone
    reader = TimeColumnReader(table, [table.columns[places[0]] for places in moments], inquiry)
    found = [(table.columns[places[0]].name, _instants_s(table, places, reader, clock)) for places in moments]
    sure = next((at for at, (first, *_) in enumerate(moments) if not _is_numeric(written[first])), 0)

    # A number that is no time of this charge, such as its id, lies far from those that are.
    near = [each for each in found if abs(_lag_s(each[1], found[sure][1])) < _LONGEST_STAY_S]
    if len(near) < 2:
        raise inquiry.error("does not give a date and time for both ends of a charge", COLUMNS_FIX)
    return sorted(near, key=lambda each: sum(_lag_s(each[1], other_s) > 0 for _, other_s in near))


def _lag_s(later_s: Vector, earlier_s: Vector) -> float:
    """The mean over the rows that have both. NaN if none has."""
    apart_s = later_s - earlier_s
    return float(np.nanmean(apart_s)) if np.isfinite(apart_s).any() else np.nan


def _filled(column: Column) -> list[str]:
    return [cell for cell in column.sample() if not is_blank(cell)]


def _is_numeric(column: Column) -> bool:
    return all(map(numeric_time, _filled(column)))


def _as_times(column: Column) -> Column:
    cells = Cells.of("" if is_blank(cell) else cell for cell in column.cells)
    is_time = _is_numeric(column) and not headings.unit_in(column.name)
    return Column(column.name, with_numeric_times_spelt(cells) if is_time else cells)


def _moment_columns(table: Table, inquiry: Inquiry) -> list[list[int]]:
    """The place of each column of dates, with that of the next one if the times of day stand there."""
    moments: list[list[int]] = []
    lacks_times = False
    for at, column in enumerate(table.columns):
        cells = column.sample()
        times = [time for cell in cells if not cell.isdigit() and (time := read_cell_time(cell))]
        if len(times) <= 0.8 * len(cells):
            continue
        if times[0].date:
            moments.append([at])
            lacks_times = all(time.time_s is None for time in times)
        elif lacks_times and moments[-1] == [at - 1]:
            moments[-1].append(at)
    timed = [places for places in moments if _has_times(table.columns[places[-1]])]
    names = [table.columns[places[0]].name for places in timed]
    real = [each for each, name in zip(timed, names, strict=True) if not headings.BOOKKEEPING(name)]
    real = [places for places in real if not _WISHED(table.columns[places[0]].name)]
    if len(timed) < 2:
        raise inquiry.error("does not give a date and time for both ends of a charge", COLUMNS_FIX)
    return real if len(real) > 1 else timed


def _has_times(column: Column) -> bool:
    return any(time and time.time_s for time in map(read_cell_time, column.sample()))


def _instants_s(table: Table, places: list[int], reader: TimeColumnReader, zone: tzinfo) -> Vector:
    days = reader.read(table.columns[places[0]])
    times = reader.read(table.columns[places[1]]) if len(places) > 1 else days
    walls_s = days.day_s + (times.time_s if len(places) > 1 else np.nan_to_num(times.time_s))
    known = np.isfinite(walls_s)
    clock = stated_zone(table.columns[places[-1]].name, table) or zone
    local_s = np.full(len(walls_s), np.nan)
    if known.any():
        local_s[known] = possible_instants_s(walls_s[known], clock)[0]
    return np.where(np.isnan(times.offset_s), local_s, walls_s - times.offset_s)


def energy_column(table: Table, inquiry: Inquiry) -> Column:
    found = [
        column
        for column in table.columns
        if (headings.unit_in(column.name) in ("kWh", "Wh") or _ENERGY(column.name))
        and not _NOT_ENERGY(column.name)
        and any(map(split_number, column.sample()))
    ]
    found = [column for column in found if _ENERGY(column.name)] or found
    if not found:
        raise inquiry.error("has no column of energy", "name that column: energy (kWh)")
    if len(found) > 1:
        listed = shown([column.name for column in found], 200)
        raise inquiry.error(f"has several columns of energy: {listed}", "delete all but the charge's own")
    return found[0]


def energies_kwh(table: Table, column: Column, inquiry: Inquiry) -> Vector:
    """NaN for a blank."""
    style = NumberStyles(table.columns, inquiry).settled(column)
    in_wh = (style.unit or headings.unit_in(column.name)) == "Wh"
    found_kwh = style.values(column.cells) / (1000 if in_wh else 1)
    if (odd := ~((found_kwh >= 0) & (found_kwh <= _MOST_KWH)) & ~column.cells.where(is_blank)).any():
        row = int(odd.argmax())
        raise inquiry.error(
            f"has {shown(column.cells[row])} under {shown(column.name)}, which is no car's charge",
            "correct that line, or put Wh into the heading if that is the unit",
            table.line(row),
        )
    return found_kwh


def labelled(table: Table, *vocabularies: headings.Words) -> list[Column]:
    """The columns of names or ids under such headings, in the vocabularies' order."""
    return [
        column
        for words in vocabularies
        for column in table.columns
        if words(column.name) and not _NO_NAME(column.name) and _holds_names(column)
    ]


def _holds_names(column: Column) -> bool:
    """Not times, as under `carConnected`, and not measurements."""
    cells = _filled(column)
    others = sum(bool(read_cell_time(cell) or split_number(cell)) and not cell.isdigit() for cell in cells)
    return others < len(cells) / 2


def driver_column(table: Table, stem: str, known: Collection[str]) -> Column | None:
    """The one that holds the most `known` spelling keys. None if the whole file is one driver's."""
    named = labelled(table, DRIVER, _VEHICLE, CARD, CHARGER)
    # Flats may be numbered, and so are rows and hours: a number counts only under a telling heading.
    worded = [column for column in table.columns if not any(map(split_number, column.sample()))]
    matches = {
        each: len(set(map(spelling_key, set(each.cells))).intersection(known)) for each in named + worded
    }
    if any(matches.values()):
        return max(matches, key=lambda column: matches[column])
    usual = (column for column in named if (~column.cells.where(is_blank)).mean() > 0.5)
    return None if spelling_key(stem) in known else next(usual, None)

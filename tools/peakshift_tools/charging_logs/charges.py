"""Chargers' logs: for each charge, whose it was, when the car came and left, and its energy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peakshift.errors import shown
from peakshift.tables.formats.sources import open_parts, opened
from peakshift.tables.inquiry import Guess, Inquiry, TableOptions
from peakshift.tables.layout import Column, Table, find_table, is_summary
from peakshift.tables.rows import Sheet
from peakshift.tables.values.numbers import is_blank
from peakshift_tools.charging_logs import log_columns
from peakshift_tools.charging_logs.log_columns import COLUMNS_FIX, spelling_key
from peakshift_tools.charging_logs.logged import LoggedCharge, UnreadRow
from peakshift_tools.charging_logs.own_export import read_own_export


@dataclass(frozen=True)
class LoggedCharges:
    charges: list[LoggedCharge]
    """Each charge once, in order of its start."""
    repeats: list[LoggedCharge]
    """The other rows that hold one of those."""
    unread: list[UnreadRow]
    notes: list[str]
    guesses: list[Guess]
    """What must be asked before the charges are billed."""


def read_charges(
    paths: Sequence[Path], names: Collection[str], zone: tzinfo, options: TableOptions
) -> LoggedCharges:
    """`names` are the drivers that are known already. Raises `InputError`."""
    tables: list[list[LoggedCharge]] = []
    unread: list[UnreadRow] = []
    notes = []
    guesses = []
    for path in paths:
        if (own := read_own_export(path)) is not None:
            tables.append(own)
            continue
        inquiry = Inquiry(str(path), options, zone)
        for table in _tables(path, inquiry):
            charges, left_out = _read_table(table, path.stem, names, zone, inquiry)
            tables.append(charges)
            unread += left_out
        notes += [f"{path.name}: {text.partition(' Otherwise')[0]}" for text in inquiry.assumptions]
        guesses += inquiry.guesses
    tables = _with_drivers(tables, names)
    charges = _each_once(tables)
    kept = set(map(id, charges))
    repeats = [charge for table in tables for charge in table if id(charge) not in kept]
    return LoggedCharges(charges, repeats, unread, notes, guesses)


def _with_drivers(tables: list[list[LoggedCharge]], names: Collection[str]) -> list[list[LoggedCharge]]:
    """One spelling for each driver. A row that names nobody is its card's holder's, if there is just one."""
    spellings = {spelling_key(name): name for name in sorted(names)}

    def spelt(name: str) -> str:
        return name if name in names else spellings.setdefault(spelling_key(name), name)

    holders: dict[str | None, set[str]] = {}
    for charge in (charge for charges in tables for charge in charges if charge.driver and charge.card):
        holders.setdefault(charge.card, set()).add(spelt(charge.driver))
    only = {card: found.pop() for card, found in holders.items() if len(found) == 1}
    return [
        [replace(each, driver=spelt(each.driver or only.get(each.card, ""))) for each in charges]
        for charges in tables
    ]


def _each_once(tables: list[list[LoggedCharge]]) -> list[LoggedCharge]:
    """A table may repeat a row, and an earlier download may hold the same charge while it still ran."""
    by_start: dict[tuple[object, ...], list[LoggedCharge]] = {}
    for charges in tables:
        own: dict[tuple[object, ...], dict[tuple[object, ...], LoggedCharge]] = {}
        for charge in charges:
            twins = own.setdefault((charge.driver, charge.card, charge.charger, charge.start_s), {})
            twins.setdefault((charge.end_s, charge.energy_kwh), charge)
        for key, twins in own.items():
            by_start[key] = max(list(twins.values()), by_start.get(key, []), key=_progress)
    return sorted((charge for same in by_start.values() for charge in same), key=lambda each: each.start_s)


def _progress(charges: list[LoggedCharge]) -> tuple[float, float]:
    return sum(each.energy_kwh for each in charges), max((each.end_s or 0 for each in charges), default=-1)


def _tables(path: Path, inquiry: Inquiry) -> list[Table]:
    """The longest, and each other sheet or file of an archive that has its headings."""
    with opened(path) as file:
        parts = open_parts(file, inquiry, sessions=True)
        sheets = (part for part in parts if isinstance(part, Sheet))
        tables = [table for sheet in sheets if (table := find_table(sheet, inquiry, sessions=True))]
    if not tables:
        raise inquiry.error("has no rows with a date", COLUMNS_FIX)
    longest = max(tables, key=lambda table: len(table.lines))
    for table in tables:
        if set(table.headings) != set(longest.headings):
            inquiry.warn(
                f"{shown(table.name)} has other columns than {shown(longest.name)}, and is left out."
            )
    return [table for table in tables if set(table.headings) == set(longest.headings)]


def _read_table(
    table: Table, stem: str, names: Collection[str], zone: tzinfo, inquiry: Inquiry
) -> tuple[list[LoggedCharge], list[UnreadRow]]:
    def where(line: int) -> str:
        return f"{inquiry.source}: {f'{table.name}, ' if table.name else ''}{inquiry.row_word} {line}"

    # A log may also say when the charging itself stopped. The stay is what counts, as far as it is known.
    (start_name, starts_s), *later = log_columns.moments_s(table, zone, inquiry)
    ends_s = np.fmax.reduce([instants_s for _, instants_s in later])
    energy = log_columns.energy_column(table, inquiry)
    energies_kwh = log_columns.energies_kwh(table, energy, inquiry)
    known = set(map(spelling_key, names))
    whose = log_columns.driver_column(table, stem, known)
    cards, chargers = (
        _texts(next(iter(log_columns.labelled(table, words)), None), table)
        for words in (log_columns.CARD, log_columns.CHARGER)
    )
    drivers = [stem] * len(cards) if whose is None else _texts(whose, table)
    is_whole = np.isfinite(starts_s) & np.isfinite(energies_kwh)
    charges = [
        LoggedCharge(
            _driver(drivers[row], cards[row], known),
            cards[row],
            chargers[row],
            float(starts_s[row]),
            _known(ends_s[row]),
            float(energies_kwh[row]),
            where(table.line(row)),
            stem,
        )
        for row in np.flatnonzero(is_whole).tolist()
    ]
    unread = [UnreadRow(where(line), None, None) for line, cells in table.left_out if not is_summary(cells)]
    unread += [
        UnreadRow(
            where(table.line(row)),
            _known(np.fmin(starts_s[row], ends_s[row])),
            _known(energies_kwh[row]),
        )
        for row in np.flatnonzero(~is_whole).tolist()
    ]
    rows, stays = len(charges) + len(unread), sum(charge.is_stay for charge in charges)
    if not stays:
        raise inquiry.error("has no charge that took both time and energy", COLUMNS_FIX)
    by_whom = "all of one car" if whose is None else f"by {shown(whose.name)}"
    inquiry.warn(
        f"{stays:,} charges, {by_whom}. A car is taken to be plugged in from {shown(start_name)} "
        f"to {shown(later[-1][0])}, and to need {shown(energy.name)}."
    )
    if rows > stays:
        inquiry.warn(f"Rows left out for lack of a time or an energy: {rows - stays:,}.")
    return charges, unread


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _driver(name: str | None, card: str | None, known: set[str]) -> str:
    """A card is a name only if the member list has it."""
    if name and name != card:
        return name
    return card if card and spelling_key(card) in known else ""


def _texts(column: Column | None, table: Table) -> list[str | None]:
    return (
        [None if is_blank(cell) else cell for cell in column.cells] if column else [None] * len(table.lines)
    )

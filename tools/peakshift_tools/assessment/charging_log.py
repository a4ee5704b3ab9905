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
from peakshift_tools.assessment import log_columns
from peakshift_tools.assessment.log_columns import COLUMNS_FIX, spelling_key
from peakshift_tools.replaying.recording import RecordedJob

_SHORTEST_S = 60.0


@dataclass(frozen=True)
class LoggedCharge:
    """One row of a log that has a start and an energy."""

    driver: str
    """As the member list spells it. Where the row names nobody, its card's driver, the card or the file."""
    card: str | None
    charger: str | None
    start_s: float
    end_s: float | None
    """None for a charge that was still running."""
    energy_kwh: float
    where: str
    """Its file and line, for messages."""

    @property
    def stay(self) -> RecordedJob | None:
        """None unless it took both time and energy."""
        if self.end_s is None or self.end_s - self.start_s < _SHORTEST_S or not self.energy_kwh:
            return None
        return RecordedJob(self.start_s, self.end_s, self.energy_kwh)


@dataclass(frozen=True)
class ChargingLog:
    stays: dict[str, list[RecordedJob]]
    """By driver, in order. A driver's stays never overlap."""
    notes: list[str]
    charges: tuple[LoggedCharge, ...] = ()
    """Each charge once, in order of its start, including those that are no stay."""
    guesses: tuple[Guess, ...] = ()
    """What must be asked before the charges are billed."""


def read_charging_logs(
    paths: Sequence[Path], names: Collection[str], zone: tzinfo, options: TableOptions
) -> ChargingLog:
    """`names` are the drivers that the member list knows. Raises `InputError`."""
    tables: list[tuple[str, list[LoggedCharge]]] = []
    notes = []
    guesses = []
    for path in paths:
        inquiry = Inquiry(str(path), options, zone)
        tables += [
            (path.stem, _read_table(each, path.stem, names, zone, inquiry)) for each in _tables(path, inquiry)
        ]
        notes += [f"{path.name}: {text.partition(' Otherwise')[0]}" for text in inquiry.assumptions]
        guesses += inquiry.guesses
    charges = _each_once(_with_drivers(tables, names))
    stays: dict[str, list[RecordedJob]] = {}
    for charge in charges:
        if stay := charge.stay:
            stays.setdefault(charge.driver, []).append(stay)
    joined = {driver: _one_at_a_time(each) for driver, each in stays.items()}
    return ChargingLog(joined, notes, tuple(charges), tuple(guesses))


def _with_drivers(
    tables: list[tuple[str, list[LoggedCharge]]], names: Collection[str]
) -> list[list[LoggedCharge]]:
    """One spelling for each driver. A row that names nobody is its card's holder's, if there is just one."""
    spellings = {spelling_key(name): name for name in sorted(names)}

    def spelt(name: str) -> str:
        return name if name in names else spellings.setdefault(spelling_key(name), name)

    holders: dict[str | None, set[str]] = {}
    for charge in (charge for _, charges in tables for charge in charges if charge.driver and charge.card):
        holders.setdefault(charge.card, set()).add(spelt(charge.driver))
    only = {card: found.pop() for card, found in holders.items() if len(found) == 1}
    return [
        [
            replace(each, driver=spelt(each.driver or only.get(each.card) or each.card or stem))
            for each in charges
        ]
        for stem, charges in tables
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
) -> list[LoggedCharge]:
    """The driver is empty where a row names nobody."""
    rows = len(table.lines) + sum(not is_summary(cells) for _, cells in table.left_out)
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
    charges = [
        LoggedCharge(
            _driver(drivers[row], cards[row], known),
            cards[row],
            chargers[row],
            float(starts_s[row]),
            None if np.isnan(ends_s[row]) else float(ends_s[row]),
            float(energies_kwh[row]),
            f"{inquiry.source}: {inquiry.row_word} {table.line(row)}",
        )
        for row in np.flatnonzero(np.isfinite(starts_s) & np.isfinite(energies_kwh)).tolist()
    ]
    stays = sum(charge.stay is not None for charge in charges)
    if not stays:
        raise inquiry.error("has no charge that took both time and energy", COLUMNS_FIX)
    by_whom = "all of one car" if whose is None else f"by {shown(whose.name)}"
    inquiry.warn(
        f"{stays:,} charges, {by_whom}. A car is taken to be plugged in from {shown(start_name)} "
        f"to {shown(later[-1][0])}, and to need {shown(energy.name)}."
    )
    if rows > stays:
        inquiry.warn(f"Rows left out for lack of a time or an energy: {rows - stays:,}.")
    return charges


def _driver(name: str | None, card: str | None, known: set[str]) -> str:
    """A card is a name only if the member list has it."""
    if name and name != card:
        return name
    return card if card and spelling_key(card) in known else ""


def _texts(column: Column | None, table: Table) -> list[str | None]:
    return (
        [None if is_blank(cell) else cell for cell in column.cells] if column else [None] * len(table.lines)
    )


def _one_at_a_time(stays: list[RecordedJob]) -> list[RecordedJob]:
    """Stays, in order of their starts, become one where they overlap, with the energy of both."""
    joined: list[RecordedJob] = []
    for stay in stays:
        if joined and stay.opens_s < (last := joined[-1]).closes_s:
            closes_s = max(last.closes_s, stay.closes_s)
            joined[-1] = replace(last, closes_s=closes_s, energy_kwh=last.energy_kwh + stay.energy_kwh)
        else:
            joined.append(stay)
    return joined

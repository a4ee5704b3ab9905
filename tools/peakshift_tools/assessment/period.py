"""Which days are replayed, and the contract's prices and limits on them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, tzinfo
from pathlib import Path

import numpy as np

from peakshift.clock.local import ONE_DAY, edges_s, local_date, midnight_s
from peakshift.clock.wall import DAY_S
from peakshift.errors import InputError, shown
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.meter.data import MeterData
from peakshift.site.calendar import Calendar
from peakshift.site.prices.book import CELL_S, PriceBook, Quotes, quoted_period
from peakshift.site.prices.sources import PriceSource
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_tools.settlement.month_contract import fetch_quotes, past_sources
from peakshift_tools.settlement.readings import MonthReadings

USUAL_DAYS = 14
LEAST_DAYS = 2
"""A car's stay spans midnight."""
MOST_DAYS = 366

_HISTORY_DAYS = 14
_LEAST_HISTORY_DAYS = 7
_SEARCHED_DAYS = 400
_MOST_MISSING = 0.25
"""Days of which a meter lacks more than this share are chosen only if there are no others."""


@dataclass(frozen=True)
class AssessedDays:
    """Days of 24 hours from a local midnight, and before them the history that the agents start with."""

    first_day: date
    days: int
    history_days: int
    zone: tzinfo
    slot_minutes: float
    reason: str = ""

    @property
    def start_s(self) -> float:
        return midnight_s(self.first_day, self.zone)

    @property
    def end_s(self) -> float:
        return self.start_s + self.days * DAY_S

    @property
    def last_day(self) -> date:
        return self.first_day + timedelta(days=self.days - 1)

    @property
    def grid(self) -> TimeGrid:
        """With the history."""
        start = datetime.fromtimestamp(self.start_s - self.history_days * DAY_S, self.zone)
        return TimeGrid(start, self.slot_minutes, self._slots(self.history_days + self.days))

    @property
    def replayed(self) -> slice:
        return slice(self._slots(self.history_days), None)

    @property
    def month_days(self) -> int:
        return ((self.first_day.replace(day=1) + timedelta(days=31)).replace(day=1) - ONE_DAY).day

    @property
    def in_one_month(self) -> bool:
        last = local_date(self.end_s - 1, self.zone)
        return (last.year, last.month) == (self.first_day.year, self.first_day.month)

    def _slots(self, days: int) -> int:
        return round(days * MINUTES_PER_DAY / self.slot_minutes)


class PastMarket:
    """One side's market prices. A single file is read whole; a service is asked only for the chosen days."""

    def __init__(self, source: PriceSource, flag: str, zone: tzinfo) -> None:
        self._source = source
        self._flag = flag
        self._zone = zone
        self._quotes: Quotes | None = None

    def read_file(self, grid: TimeGrid) -> None:
        if not self._source.is_url and "{" not in self._source.location:
            self._quotes = fetch_quotes(self._source, grid, self._zone)

    def may_cover(self, period: AssessedDays) -> bool:
        cells = range(int(period.start_s // CELL_S), int(period.end_s // CELL_S))
        return self._quotes is None or all(cell in self._quotes for cell in cells)

    def book(self, period: AssessedDays) -> PriceBook:
        """Raises `InputError` unless every replayed slot has its real price."""
        if self._quotes is None:
            self._quotes = fetch_quotes(self._source, replace(period, history_days=0).grid, self._zone)
        if not self.may_cover(period):
            raise InputError(
                "the market prices" if self._source.is_url else self._source.location,
                f"does not cover {period.first_day} to {period.last_day}, for which there are meter readings"
                + quoted_period(self._quotes, self._zone).replace(", only", "; it has prices"),
                f"give a file for the days of the meter files with {self._flag}",
            )
        return PriceBook({cell: (1, price) for cell, price in self._quotes.items()})


Markets = list[PastMarket | None]
"""For import and for export."""


def past_markets(calendar: Calendar, prices_file: Path | None, export_prices_file: Path | None) -> Markets:
    """The files stand in for the contract's sources."""
    sources = past_sources(calendar, prices_file, export_prices_file)
    return [PastMarket(source, flag, calendar.zone) if source else None for flag, source in sources]


def terms_on(period: AssessedDays, calendar: Calendar, markets: Markets) -> Terms:
    books = [market.book(period) if market else None for market in markets]
    return replace(calendar, fixed=period.grid).terms_at(period.start_s, *books)


def choose_days(
    meters: Mapping[str, MeterData],
    whole_street: Collection[str],
    calendar: Calendar,
    markets: Markets,
    first_day: date | None,
    days: int | None,
) -> AssessedDays:
    """What is not given is chosen: two weeks, round the street's highest load.

    `whole_street` names the meters that add up to that load. Raises `InputError`.
    """
    whole = _shared_days(meters, calendar)
    for market in filter(None, markets):
        market.read_file(whole.grid)
    options = _options(whole, first_day, days)
    if calendar.contract and calendar.contract.peak:
        if not any(option.in_one_month for option in options):
            problem = "would run into a second month, and the contract charges each month's peak"
            raise InputError(
                "--days" if days else "the replay", problem, "give fewer days, or another --from"
            )
        options = [option for option in options if option.in_one_month]
    load_kwh, missing = _street_load(meters, whole_street, whole)
    edges = edges_s(whole.grid)

    def slots(option: AssessedDays) -> slice:
        first, last = edges.searchsorted([option.start_s, option.end_s])
        return slice(first, last)

    def rank(option: AssessedDays) -> tuple[float, ...]:
        within = slots(option)
        return (
            all(market.may_cover(option) for market in filter(None, markets)),
            bool(missing[:, within].mean(axis=1).max() <= _MOST_MISSING),
            option.history_days >= min(_LEAST_HISTORY_DAYS, whole.days // 3),
            option.days,
            float(load_kwh[within].max()),
            float(load_kwh[within].sum()),
        )

    chosen = max(options, key=rank)
    reason = f"The meter files share the days from {whole.first_day} to {whole.last_day}. "
    if first_day:
        reason += "The organiser chose which of them to replay."
    else:
        reason += "Of those that could be replayed, these hold the homes' highest load: the hardest test."
    highest_kw, chosen_kw = (
        part.max() / whole.grid.slot_hours for part in (load_kwh, load_kwh[slots(chosen)])
    )
    if highest_kw > chosen_kw + 0.05:
        when = whole.grid.time_at(int(load_kwh.argmax()))
        reason += (
            f" On {when:%Y-%m-%d}, outside them, the homes drew more: {highest_kw:,.1f} kW against "
            f"{chosen_kw:,.1f}."
        )
    return replace(chosen, reason=reason)


def _shared_days(meters: Mapping[str, MeterData], calendar: Calendar) -> AssessedDays:
    """The whole days within every file, give or take an hour."""
    zone = calendar.zone
    latest = max(meters, key=lambda name: meters[name].start.timestamp())
    earliest = min(meters, key=lambda name: meters[name].end.timestamp())
    first_day = local_date(meters[latest].start.timestamp() - 3601, zone) + ONE_DAY
    days = (local_date(meters[earliest].end.timestamp() + 3600, zone) - first_day).days
    if days < LEAST_DAYS:
        raise InputError(
            "the meter files",
            f"share fewer than {LEAST_DAYS} whole days: {shown(latest)} starts on "
            f"{meters[latest].start:%Y-%m-%d}, and {shown(earliest)} ends on {meters[earliest].end:%Y-%m-%d}",
            "export the same weeks for every home, three or more if you can",
        )
    return AssessedDays(first_day, days, 0, zone, calendar.slot_minutes)


def _options(whole: AssessedDays, first_day: date | None, days: int | None) -> list[AssessedDays]:
    offsets = range(max(whole.days - _SEARCHED_DAYS, 0), whole.days)
    if first_day:
        offsets = range((first_day - whole.first_day).days, (first_day - whole.first_day).days + 1)
    options = [
        replace(
            whole,
            first_day=whole.first_day + timedelta(days=offset),
            days=length,
            history_days=min(offset, _HISTORY_DAYS),
        )
        for offset in offsets
        for length in ([days] if days else range(LEAST_DAYS, USUAL_DAYS + 1))
        if 0 <= offset <= whole.days - length
    ]
    if not options:
        raise InputError(
            "--from" if first_day else "--days",
            f"asks for days outside those that the meter files share, {whole.first_day} to {whole.last_day}",
            f"choose at least {LEAST_DAYS} days within them",
        )
    return options


def _street_load(
    meters: Mapping[str, MeterData], whole_street: Collection[str], whole: AssessedDays
) -> tuple[Vector, Vector]:
    """The net draw in each slot, and by meter the share of each slot that has no reading."""
    readings = MonthReadings(meters, whole.grid, whole.zone, "the meter files")
    read = readings.complete(dict.fromkeys(meters, np.ones(whole.grid.slots)), [], "zero")
    load_kwh = np.sum([read[name].energy_kwh[0] - read[name].energy_kwh[1] for name in whole_street], axis=0)
    return load_kwh, np.array([one.gaps for one in read.values()])

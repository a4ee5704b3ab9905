"""The community's settings laid on one past month, with the market prices that were really paid."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, tzinfo
from pathlib import Path

from peakshift.clock.local import ONE_DAY, midnight_s
from peakshift.errors import InputError
from peakshift.grid import TimeGrid
from peakshift.site.calendar import Calendar
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.prices.book import PriceBook, Quotes
from peakshift.site.prices.sources import PriceSource
from peakshift_tools.options.community_file import read_rolling_calendar
from peakshift_tools.settlement.accounts import MonthContract


def read_month_contract(
    path: Path, first_day: date, last_day: date, prices_file: Path | None, export_prices_file: Path | None
) -> MonthContract:
    """The files stand in for the sources of market prices. Raises `InputError` if a price is not known."""
    calendar = read_rolling_calendar(path)
    grid = _days(calendar, first_day, last_day)
    sources = past_sources(calendar, prices_file, export_prices_file)
    books = [_month_book(source, flag, grid, calendar.zone) if source else None for flag, source in sources]
    terms = replace(calendar, fixed=grid).terms_at(grid.start.timestamp(), *books)
    supply = terms.planned_supply
    minutes = min(supply.peak.rule.minutes or grid.slot_minutes, grid.slot_minutes)
    finest = TimeGrid(grid.start, minutes, round(grid.slots * grid.slot_minutes / minutes))
    prices = replace(supply.prices(terms.tariff), peak=PeakSlots(supply.peak.rule, finest, calendar.zone))
    agreed = None if terms.supply else terms.tariff
    return MonthContract(grid, calendar.zone, calendar.currency, prices, agreed, supply.wiring)


def _days(calendar: Calendar, first_day: date, last_day: date) -> TimeGrid:
    first_s = midnight_s(first_day, calendar.zone)
    minutes = (midnight_s(last_day + ONE_DAY, calendar.zone) - first_s) / 60
    start = datetime.fromtimestamp(first_s, calendar.zone)
    return TimeGrid(start, calendar.slot_minutes, round(minutes / calendar.slot_minutes))


def past_sources(
    calendar: Calendar, prices_file: Path | None, export_prices_file: Path | None
) -> Iterator[tuple[str, PriceSource | None]]:
    """For import and for export: the flag whose file stands in for the source, and the source to read."""
    for flag, source, file in (
        ("--prices", calendar.prices, prices_file),
        ("--export-prices", calendar.export_prices, export_prices_file),
    ):
        if file and not source:
            fix = "leave it out, or describe the source of market prices in the settings"
            raise InputError(flag, "is given, but the contract has no such market price", fix)
        yield flag, source.from_file(file) if source and file else source


def _month_book(source: PriceSource, flag: str, grid: TimeGrid, zone: tzinfo) -> PriceBook:
    book = PriceBook({cell: (1, price) for cell, price in fetch_quotes(source, grid, zone).items()})
    _, unknown = book.on(grid, zone, source.estimate)
    if any(unknown):
        raise InputError(
            "the market prices" if source.is_url else source.location,
            f"has no price for {sum(unknown):,} of the month's slots, "
            f"the first at {grid.time_at(unknown.index(True)):%Y-%m-%d %H:%M}",
            f"give a file that covers the whole month with {flag}",
        )
    return book


def fetch_quotes(source: PriceSource, grid: TimeGrid, zone: tzinfo) -> Quotes:
    from peakshift_service.price_client import PriceClient  # only market prices need an HTTP client

    fetched = asyncio.run(PriceClient(source, zone).fetch(grid.start.timestamp(), grid.end.timestamp()))
    for error in filter(None, [fetched.failure, *fetched.later_failures]):
        raise error
    return fetched.quotes

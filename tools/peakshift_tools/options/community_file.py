"""The `[community]` of any file: a member's, the coordinator's, or the organiser's settings."""

import sys
import time
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.model.home import commonest_length
from peakshift.site.calendar import Calendar
from peakshift.site.market import Market, MarketSide
from peakshift.site.prices.book import CELL_S, quoted_period
from peakshift.site.terms import Terms
from peakshift.vectors import MAX_HOMES
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.tables import managed_state_dir, read_community

UNKNOWN_SIZE = MAX_HOMES
"""The organiser's settings leave the size to the member list. No check refuses this one."""


def read_any_settings(path: Path) -> Fields:
    return read_settings(path, managed_state_dir()).fields


def read_any_calendar(path: Path) -> Calendar:
    fields = read_any_settings(path)
    community = fields.table("community")
    slots = commonest_length(community.table("tariff"), [fields.table("home", optional=True)])
    sized = Fields({"size": UNKNOWN_SIZE} | community.raw, community.where)
    return read_community(sized, path.parent, slots).calendar


def read_rolling_calendar(path: Path) -> Calendar:
    calendar = read_any_calendar(path)
    if not calendar.rolling:
        fix = "give the settings of a street that runs from day to day: with timezone, and no start"
        raise InputError(f"{path}: community: start", "limits these settings to one horizon", fix)
    return calendar


def fetch_terms(calendar: Calendar, now_s: float) -> tuple[Terms, list[bool]]:
    """The terms at that time with market prices fetched once, and which slots' prices are estimates."""
    market = Market(calendar)
    market.move_to(now_s)
    grid = calendar.grid_at(now_s)
    estimated = np.zeros(grid.slots, dtype=bool)
    for side in market.sides:
        _fetch(side, grid, calendar.zone)
        estimated |= side.book.on(grid, calendar.zone, side.source.estimate)[1]
    return market.terms_at(now_s), estimated.tolist()


def _fetch(side: MarketSide, grid: TimeGrid, zone: tzinfo) -> None:
    import asyncio

    from peakshift_service.price_client import PriceClient  # only market prices need an HTTP client

    first_s, last_s = side.fetch_span_s(grid, time.time())
    fetched = asyncio.run(PriceClient(side.source, zone, side.name).fetch(first_s, last_s))
    if fetched.failure:
        raise fetched.failure
    side.quote(fetched.quotes)
    notes = fetched.assumptions
    if not any(first_s <= cell * CELL_S < last_s for cell in fetched.quotes):
        notes.append(f"{fetched.name}: has no price for these days{quoted_period(fetched.quotes, zone)}.")
    for error in fetched.later_failures:
        notes.append(
            f"A later day is estimated, as is usual until it is published ({error.where}: {error.problem})."
        )
    for note in notes:
        print(note, file=sys.stderr)

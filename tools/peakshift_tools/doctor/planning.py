"""Checks of what a plan is made from: the home's usual day, and the market prices."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from peakshift.fields import Fields
from peakshift.home.config import HomeConfig
from peakshift.site.calendar import Calendar
from peakshift.site.market import Market, MarketSide
from peakshift.site.prices.book import CELL_S, quoted_period
from peakshift_service import wall_clock
from peakshift_service.price_client import PriceClient
from peakshift_tools.doctor.findings import Diagnosis, from_error


def check_home(home_config: HomeConfig) -> Iterator[Diagnosis]:
    """What the file asks for that cannot be met, even with the whole horizon ahead."""
    home = home_config.with_regular_jobs(home_config.calendar.grid_at(time.time()))
    for warning in home.warnings:
        yield Diagnosis("warning", "home", warning, "if that is not as it really is, correct it in [home]")


def check_prices(calendar: Calendar, status: Fields | None, *, offline: bool) -> Iterator[Diagnosis]:
    """Fetch from each source once. `status` is the running service's, whose neighbours may step in."""
    now_s = wall_clock.wall_s()
    market = Market(calendar)
    market.move_to(now_s)
    is_served = status is not None and not any(" prices " in str(each) for each in status.items("warnings"))
    for side in market.sides:
        subject = side.name.replace("_", " ")
        if offline and side.source.is_url:
            continue
        finding = _try_source(side, subject, calendar, now_s)
        if finding.level != "ok" and is_served:
            text = f"the running service has them, and does not need its own source now ({finding.text})"
            finding = Diagnosis("ok", subject, text)
        yield finding


def _try_source(side: MarketSide, subject: str, calendar: Calendar, now_s: float) -> Diagnosis:
    """At worst a warning, since one member with a working source is enough for the street."""
    grid = calendar.grid_at(now_s)
    zone = calendar.zone
    fetched = asyncio.run(PriceClient(side.source, zone, side.name).fetch(*side.fetch_span_s(grid, now_s)))
    if fetched.failure:
        return replace(from_error(subject, fetched.failure), level="warning")
    side.quote(fetched.quotes)
    if overdue := side.overdue(grid, now_s, zone):
        text = f"{overdue}: {fetched.name} has none for that time{quoted_period(fetched.quotes, zone)}"
        return Diagnosis(
            "warning", subject, text, "check that the source is the right one, and is kept up to date"
        )
    until = datetime.fromtimestamp((max(fetched.quotes, default=0) + 1) * CELL_S, zone)
    text = f"their source can be read, and has prices until {until:%Y-%m-%d %H:%M}"
    return Diagnosis(
        "ok", subject, ". ".join([text if fetched.quotes else "none is due yet", *fetched.assumptions])
    )

"""The community's settings laid on one past month, with the market prices that were really paid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from peakshift.clock.local import ONE_DAY, midnight_s
from peakshift.errors import InputError, shown
from peakshift.grid import TimeGrid
from peakshift.site.calendar import Calendar
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.prices.book import PriceBook, Quotes
from peakshift.site.prices.sources import PriceSource
from peakshift.site.terms import Terms
from peakshift_tools.options.community_file import read_any_settings, read_rolling_calendar
from peakshift_tools.settlement.accounts import MonthContract


class EarlierSettings(NamedTuple):
    """A file that held until a day or a time, as the organiser wrote it."""

    until: str
    path: Path


def read_month_contract(
    path: Path,
    first_day: date,
    last_day: date,
    prices_file: Path | None,
    export_prices_file: Path | None,
    earlier: Sequence[EarlierSettings] = (),
    exchange_rate: float | None = None,
) -> MonthContract:
    """The files stand in for the sources of market prices, and the rate for the settings' own.

    Raises `InputError` if a price is not known.
    """
    latest = read_rolling_calendar(path)
    grid, zone = _days(latest, first_day, last_day), latest.zone
    spans = [(file, read_rolling_calendar(file), span) for file, span in _spans(path, earlier, grid, zone)]
    has_prices = any(calendar.prices for _, calendar, _ in spans)
    has_export_prices = any(calendar.export_prices for _, calendar, _ in spans)
    parts = []
    for file, calendar, span in spans:
        sources = past_sources(
            replace(
                calendar,
                prices=_as_paid(calendar.prices, latest.prices, exchange_rate),
                export_prices=_as_paid(calendar.export_prices, latest.export_prices, exchange_rate),
            ),
            prices_file if calendar.prices or not has_prices else None,
            export_prices_file if calendar.export_prices or not has_export_prices else None,
        )
        _check_same(file, _fixed_in_settings(calendar), _fixed_in_settings(latest))
        books = [_month_book(source, flag, span, zone) if source else None for flag, source in sources]
        parts.append(replace(calendar, fixed=span).terms_at(span.start.timestamp(), *books))
    for (file, _, _), terms in zip(spans, parts, strict=True):
        _check_same(file, _fixed_in_terms(terms), _fixed_in_terms(parts[-1]))
    return _joined(parts, grid, latest)


def _as_paid(
    source: PriceSource | None, latest: PriceSource | None, rate: float | None
) -> PriceSource | None:
    """A kept copy of the settings has no token of its own."""
    if source and source.token == "" and latest:
        source = replace(source, token=latest.token)
    return replace(source, exchange_rate=rate) if source and rate and source.exchange_rate != 1 else source


def fixed_exchange_rate(*paths: Path) -> float | None:
    """The one by which these settings plan, if their market prices come in another currency."""
    calendars = map(read_rolling_calendar, paths)
    sources = (source for each in calendars for source in (each.prices, each.export_prices) if source)
    return next((source.exchange_rate for source in sources if source.exchange_rate != 1), None)


def _spans(
    path: Path, earlier: Sequence[EarlierSettings], grid: TimeGrid, zone: tzinfo
) -> Iterator[tuple[Path, TimeGrid]]:
    """Each file with its slots of the month. A slot in which they change keeps the earlier prices."""

    def slot_at(moment: datetime) -> int:
        slot = math.ceil((moment.timestamp() - grid.start.timestamp()) / 60 / grid.slot_minutes)
        return min(max(slot, 0), grid.slots)

    ends = sorted((_moment(until, zone).astimezone(UTC), file) for until, file in earlier)
    first = 0
    for until, file in [*ends, (grid.end, path)]:
        if (last := slot_at(until)) == first:
            continue
        community = read_any_settings(file).table("community")
        if not earlier and "effective" in community and slot_at(community.time("effective")) > 0:
            since = community.time("effective").astimezone(zone).isoformat(timespec="minutes")
            fix = f"add --before {since} FILE with the earlier settings, or with these if no price changed"
            raise community.error("effective", f"is {since}, after the month began", fix)
        yield file, TimeGrid(grid.time_at(first).astimezone(zone), grid.slot_minutes, last - first)
        first = last


def _moment(text: str, zone: tzinfo) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        moment = None
    if moment is None or not 2000 <= moment.year < 2100:
        fix = "give the first day of the later settings, like 2026-02-15, and then the earlier file"
        raise InputError("--before", f"has {shown(text)} for its day", fix)
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)


def _fixed_in_settings(calendar: Calendar) -> dict[str, object]:
    return {
        "timezone": str(calendar.zone),
        "slot_minutes": calendar.slot_minutes,
        "currency": calendar.currency,
        "supply": calendar.contract is None,
    }


def _fixed_in_terms(terms: Terms) -> dict[str, object]:
    rule = terms.planned_supply.peak.rule
    return {
        "supply: meter": terms.planned_supply.meter,
        "tariff: knee_kwh": terms.tariff.knee_kwh,
        "supply: peak_paid_kw": rule.paid_kw,
        "supply: peak_steps: from_kw": [step.from_kw for step in rule.steps],
        "supply: peak_days": rule.days,
        "supply: peak_minutes": rule.minutes,
        "supply: peak_periods": rule.periods,
        "supply: peak_circuit": rule.circuit,
    }


def _check_same(file: Path, own: dict[str, object], latest: dict[str, object]) -> None:
    for key in (key for key in own if own[key] != latest[key]):
        problem = "differs from the later settings, and only prices can change within a month"
        raise InputError(f"{file}: community: {key}", problem, "give both files what the invoice goes by")


def _joined(parts: list[Terms], grid: TimeGrid, calendar: Calendar) -> MonthContract:
    supply, tariffs = parts[-1].planned_supply, [terms.tariff for terms in parts]
    each = [terms.planned_supply.prices(terms.tariff) for terms in parts]
    rules = [terms.planned_supply.peak.rule for terms in parts]
    rule = rules[-1]
    if is_blended := any(other != rule for other in rules):
        weights = np.array([terms.grid.slots for terms in parts]) / grid.slots
        steps = (
            replace(same[-1], charge=float(weights @ [step.charge for step in same]))
            for same in zip(*(other.steps for other in rules), strict=True)
        )
        rule = replace(rule, price=float(weights @ [other.price for other in rules]), steps=tuple(steps))
    minutes = min(rule.minutes or grid.slot_minutes, grid.slot_minutes)
    finest = TimeGrid(grid.start, minutes, round(grid.slots * grid.slot_minutes / minutes))
    prices = replace(
        each[-1],
        import_price=np.concatenate([one.import_price for one in each]),
        export_price=np.concatenate([one.export_price for one in each]),
        peak=PeakSlots(rule, finest, calendar.zone),
    )
    a, b, c = np.hstack([[tariff.a, tariff.b, tariff.c] for tariff in tariffs])
    agreed = None if parts[-1].supply else replace(tariffs[-1], a=a, b=b, c=c)
    changes = tuple(terms.grid.start for terms in parts[1:])
    return MonthContract(
        grid, calendar.zone, calendar.currency, prices, agreed, supply.wiring, changes, is_blended
    )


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
    import asyncio

    from peakshift_service.price_client import PriceClient  # only market prices need an HTTP client

    fetched = asyncio.run(PriceClient(source, zone).fetch(grid.start.timestamp(), grid.end.timestamp()))
    for error in filter(None, [fetched.failure, *fetched.later_failures]):
        raise error
    return fetched.quotes

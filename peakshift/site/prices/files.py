"""Market prices from a file or a service's reply, resampled to quarter-hours."""

import io
import math
import re
import statistics
from collections.abc import Iterable
from datetime import date, tzinfo

from peakshift.errors import InputError
from peakshift.site.prices.book import CELL_S, MAX_PRICE, UNITS, Quotes
from peakshift.site.prices.cents import HIGH_PRICES
from peakshift.site.prices.sources import PriceSource
from peakshift.site.prices.tables import NoPricesError, PriceOptions, PriceSpan, table_prices
from peakshift.tables.formats.sources import Markup, open_parts
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Sheet

_MOST_TIMES_ESTIMATE = 30


def read_quotes(
    data: bytes,
    name: str,
    source: PriceSource,
    zone: tzinfo,
    day: date | None = None,
    assumptions: list[str] | None = None,
) -> Quotes:
    """The market's prices per kWh, before fees. A row without a price is one that is not published yet.

    `day` is the one that was asked for, if any. What had to be assumed is added to `assumptions`.
    """
    inquiry = Inquiry(name, PriceOptions(source.date_order, source.decimal), zone)
    inquiry.likely_day = (day - date(1970, 1, 1)).days if day else None
    parts = []
    errors = []
    for part in open_parts(io.BytesIO(data), inquiry, [*filter(None, [source.column]), *source.where]):
        try:
            parts.append(_part_prices(part, source, inquiry))
        except NoPricesError as error:  # such as a workbook's sheet of notes
            errors.append(error)
    if not parts:
        raise errors[0] if errors else NoPricesError(name)
    quotes: Quotes = {}
    # Of a sheet of hours and one of days, the finer counts.
    for spans in sorted(parts, key=_usual_length_s, reverse=True):
        quotes |= _resampled(spans)
    _check_parts_agree(parts, name)
    _check_scale([span.price for spans in parts for span in spans], name, source)
    if assumptions is not None:
        assumptions += inquiry.assumptions
    return quotes


def _part_prices(part: Sheet | Markup, source: PriceSource, inquiry: Inquiry) -> list[PriceSpan]:
    if isinstance(part, Sheet):
        return table_prices(part, source, inquiry)
    if not re.search(r"_MarketDocument\b", part.text[:2000]):
        problem = "is neither CSV, JSON, xlsx nor ENTSO-E's XML"
        raise inquiry.error(problem, "use the provider's own download, and check that it needs no login")
    from peakshift.site.prices.entsoe import document_prices  # only XML pays for its parser

    return document_prices(part.text, source, inquiry)


def _usual_length_s(spans: list[PriceSpan]) -> float:
    return statistics.median([span.end_s - span.start_s for span in spans] or [0.0])


def _check_parts_agree(parts: list[list[PriceSpan]], name: str) -> None:
    prices: dict[tuple[float, float], float] = {}
    for spans in parts:
        own = {(span.start_s, span.end_s): span.price for span in spans}
        if any(prices.get(times, price) != price for times, price in own.items()):
            raise InputError(
                name, "has sheets or files with different prices for one time", "keep one of them"
            )
        prices |= own


def _check_scale(prices: list[float], name: str, source: PriceSource) -> None:
    """Prices per MWh or in cents, taken as they are, would drown the community's own price."""
    sizes = sorted(map(abs, prices)) or [0.0]
    middle = statistics.median_low(sizes)
    if source.provider is None and middle > _MOST_TIMES_ESTIMATE * abs(source.estimate):
        raise InputError(
            name,
            f"has prices around {middle:g} per kWh, where estimate is {source.estimate:g}",
            "set scale (0.001 for prices per MWh, 0.01 for cents), or raise estimate",
        )
    if source.provider is None and source.most_usual and middle > source.most_usual:
        raise InputError(
            name,
            f"has prices around {middle:g} per kWh, more than electricity costs in the community's currency",
            f"set scale (0.01 for cents, 0.001 for prices per MWh), or {HIGH_PRICES} = true in [community]",
        )
    if sizes[-1] > MAX_PRICE:
        raise InputError(name, f"has the price {sizes[-1]:g} per kWh", "correct it")


def _resampled(spans: Iterable[PriceSpan]) -> Quotes:
    covered_s: dict[int, float] = {}
    paid: dict[int, float] = {}
    for start_s, end_s, price in spans:
        for cell in range(int(start_s // CELL_S), math.ceil(end_s / CELL_S)):
            seconds = min(end_s, (cell + 1) * CELL_S) - max(start_s, cell * CELL_S)
            covered_s[cell] = covered_s.get(cell, 0.0) + seconds
            paid[cell] = paid.get(cell, 0.0) + seconds * price
    return {
        cell: round(paid[cell] / seconds * UNITS)
        for cell, seconds in covered_s.items()
        if seconds > CELL_S / 2
    }

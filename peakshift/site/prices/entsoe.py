"""ENTSO-E's price document (IEC 62325-451-3): series of periods, whose points are numbered from 1."""

import math
import re
from datetime import datetime
from xml.etree.ElementTree import Element

from peakshift.clock.wall import DAY_S
from peakshift.errors import shown
from peakshift.site.prices.book import PER_MWH
from peakshift.site.prices.sources import PriceSource
from peakshift.site.prices.tables import MOST_DAYS, NoPricesError, PriceSpan
from peakshift.tables.formats.markup import parse_xml
from peakshift.tables.inquiry import Inquiry

_DAY_AHEAD = "A01"
_EVERY_POINT = "A01"
"""The curve type in which a missing point is a gap. In A03, the price before it still holds."""
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_RESOLUTION = re.compile(r"P(?:(\d{1,2})D|T(\d{1,2})H|T(\d{1,4})M)")
_AGAIN = "download it again"


def document_prices(text: str, source: PriceSource, inquiry: Inquiry) -> list[PriceSpan]:
    """The day-ahead auction's prices. Where a time has several resolutions, the finest counts."""
    root = parse_xml(text, inquiry)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = " ".join(_text(each, "text") for each in root.iter("Reason"))
        if "no matching data" in reason.lower():
            raise NoPricesError(inquiry.source)
        raise inquiry.error(
            f"ENTSO-E refuses the request: {shown(reason, 200)}", "check the area and the token"
        )
    series = _main_auction(root.findall("TimeSeries"))
    if not any(each.find("Period/Point/price.amount") is not None for each in series):
        raise NoPricesError(inquiry.source)
    _check_one_market(series, source, inquiry)
    rate = source.rate_for(_text(series[0], "currency_Unit.name"), inquiry)
    scale = (PER_MWH if source.scale == 1 else source.scale) * rate
    try:
        periods = [_period(period, each, scale) for each in series for period in each.findall("Period")]
    except (ValueError, OverflowError) as error:
        raise inquiry.error(f"has a period that cannot be read ({shown(str(error))})", _AGAIN) from None
    if sum(span.end_s - span.start_s for _, own in periods for span in own) > MOST_DAYS * DAY_S:
        raise inquiry.error("covers more than 30 years", "give a shorter period")
    spans: list[PriceSpan] = []
    covered: list[tuple[float, float]] = []
    for _, own in sorted(periods, key=lambda period: period[0]):
        rivals = [
            (first_s, last_s)
            for first_s, last_s in covered
            if own and first_s < own[-1].end_s and own[0].start_s < last_s
        ]
        spans += [
            span for span in own if not any(first_s <= span.start_s < last_s for first_s, last_s in rivals)
        ]
        covered += [(own[0].start_s, own[-1].end_s)] if own else []
    return spans


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _main_auction(series: list[Element]) -> list[Element]:
    """Without the intraday auctions, and without the second exchange that Germany and Austria have.

    That one closes earlier, so for some hours each day it is alone. Its prices are not those that are paid.
    """
    daily = [each for each in series if _text(each, "contract_MarketAgreement.type") in ("", _DAY_AHEAD)]
    return [each for each in daily if _text(each, _SEQUENCE) in ("", "1")]


def _check_one_market(series: list[Element], source: PriceSource, inquiry: Inquiry) -> None:
    for path in ("in_Domain.mRID", "currency_Unit.name"):
        if len(found := sorted({_text(each, path) for each in series})) > 1:
            raise inquiry.error(f"has prices for {shown(found)}", "ask for one area and currency")
    currency = _text(series[0], "currency_Unit.name")
    if source.subscription and currency not in ("", source.subscription.currency):
        problem = f"has prices in {shown(currency)}, and not in {source.subscription.currency}"
        raise inquiry.error(problem, "use another provider for this area")


def _instant_s(text: str) -> float:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None or not 1990 <= moment.year <= 2100:
        raise ValueError(f"{text} is no likely time in UTC")
    return moment.timestamp()


def _period(period: Element, series: Element, scale: float) -> tuple[float, list[PriceSpan]]:
    """Its resolution and its prices. Raises `ValueError`."""
    first_s = _instant_s(_text(period, "timeInterval/start"))
    last_s = _instant_s(_text(period, "timeInterval/end"))
    found = _RESOLUTION.fullmatch(_text(period, "resolution"))
    step_s = (
        sum(int(count or 0) * unit_s for count, unit_s in zip(found.groups(), (DAY_S, 3600, 60), strict=True))
        if found
        else 0
    )
    if not step_s:
        raise ValueError(f"the resolution is {_text(period, 'resolution')}")
    points = sorted(
        (first_s + (int(_text(point, "position")) - 1) * step_s, float(_text(point, "price.amount")))
        for point in period.findall("Point")
    )
    longest_s = step_s if _text(series, "curveType") == _EVERY_POINT else math.inf
    ends_s = [*(start_s for start_s, _ in points[1:]), last_s]
    spans = []
    for (start_s, price), end_s in zip(points, ends_s, strict=False):
        if not (first_s <= start_s < end_s <= last_s and abs(price) < 1e15):
            raise ValueError("a point is repeated, outside its period or no number")
        spans.append(PriceSpan(start_s, min(end_s, start_s + longest_s), price * scale))
    return step_s, spans

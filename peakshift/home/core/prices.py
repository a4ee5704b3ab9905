"""New prices, as the one event that a home's core and the coordinator's both take."""

from dataclasses import dataclass

from peakshift.site.market import Market
from peakshift.site.prices.book import Quotes


@dataclass(frozen=True, eq=False)
class FetchedQuotes:
    """From this member's own sources, by the name of the market's side."""

    quotes: dict[str, Quotes]


@dataclass(frozen=True, eq=False)
class HeardPrices:
    peer: str
    bulletin: dict[str, object]


PriceNews = FetchedQuotes | HeardPrices


@dataclass(frozen=True)
class SharePrices:
    """Send the market's bulletin to every peer, or as an answer to one that lacks something."""

    answer_to: str | None = None


def enter_prices(market: Market, news: PriceNews) -> tuple[bool, list[SharePrices]]:
    """Whether a vote is new, and who must hear of it. Raises `PeerError`, and then changes nothing."""
    answers = []
    if isinstance(news, FetchedQuotes):
        changes = [side.quote(news.quotes[side.name]) for side in market.sides if side.name in news.quotes]
        changed = any(changes)
    else:
        changed, sender_lacks = market.hear(news.bulletin)
        answers = [SharePrices(news.peer)] if sender_lacks else []
    return changed, [*answers, SharePrices()] if changed else answers

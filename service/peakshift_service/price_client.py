"""Getting one source's prices: from its file, its URL and the pages after it, or its provider."""

import asyncio
import json
import time
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from urllib.parse import urlencode

from yarl import URL

from peakshift.errors import InputError
from peakshift.files import decode_text, read_bytes
from peakshift.site.prices.book import CELL_S, Quotes
from peakshift.site.prices.sources import PriceRequest, PriceSource
from peakshift_service.fetching import Download, Fetcher, FetchError, same_server

MAX_FILE_BYTES = 16 << 20

_MOST_PAGES = 40
_NEXT_PAGE_PATHS = (
    ("next",),
    ("next_page_url",),
    ("links", "next"),
    ("paging", "next"),
    ("_links", "next", "href"),
)
_REFUSED = (401, 403)

_recent_replies: dict[str, tuple[float, Download]] = {}
"""By URL, each until its provider may be asked again. Import and export mostly ask for the same prices."""


@dataclass
class FetchedPrices:
    """All that one round of requests gave. A failure does not undo what the other requests brought."""

    name: str = "the prices"
    """What messages call the source."""
    quotes: Quotes = field(default_factory=dict)
    failure: InputError | None = None
    later_failures: list[InputError] = field(default_factory=list)
    """Those of a `{date}` after the first, which are usual until that day is published."""
    assumptions: list[str] = field(default_factory=list)


class PriceClient:
    """Fetches from one source. Keep it between fetches, so that a pause that was asked for is kept."""

    def __init__(self, source: PriceSource, zone: tzinfo, table: str = "prices") -> None:
        """`table` is the one that configures the source."""
        self._source = source
        self._zone = zone
        settings = "provider and area" if source.provider else "source"
        self.fetcher = Fetcher(f"the {table.replace('_', ' ')}", f"{settings} in [{table}]")

    async def fetch(self, first_s: float, last_s: float) -> FetchedPrices:
        """The prices between two instants, and any others that come with them."""
        fetched = FetchedPrices()
        for index, request in enumerate(self._source.requests(first_s, last_s, self._zone)):
            try:
                await self._fetch_one(request, range(int(first_s // CELL_S), int(last_s // CELL_S)), fetched)
            except InputError as error:
                if index and request.day:
                    fetched.later_failures.append(error)
                    continue
                fetched.failure = error
                if not request.day:
                    break
        fetched.assumptions = list(dict.fromkeys(fetched.assumptions))
        return fetched

    async def _fetch_one(self, request: PriceRequest, wanted: range, fetched: FetchedPrices) -> None:
        if not self._source.is_url:
            fetched.name = request.place
            data = await asyncio.to_thread(read_bytes, Path(request.place), MAX_FILE_BYTES)
            fetched.quotes |= await self._read(data, request, fetched)
            return
        url: str | None = self._with_token(request.place)
        away = 0
        for page in range(_MOST_PAGES):
            if url is None:
                return
            download = await self._download(url, fetched)
            quotes = await self._read(download.body, request, fetched, may_be_empty=page > 0)
            fetched.quotes |= quotes
            # A service that is not told the period pages through years of prices.
            before, away = (
                away,
                max(wanted.start - max(quotes, default=0), min(quotes, default=0) - wanted.stop, 0),
            )
            url = _next_page(download) if quotes and not (page and away > before) else None
        if url:
            problem = f"has more than {_MOST_PAGES} pages"
            raise InputError(fetched.name, problem, "ask for a few days only, with {date} in source")

    async def _download(self, url: str, fetched: FetchedPrices) -> Download:
        provider = self._source.provider
        try:
            download = await self._get_or_reuse(url, provider.spacing_s if provider else 0.0)
        except FetchError as error:
            fetched.name = error.where
            if provider and error.status in provider.empty_statuses:
                return Download(error.where, b"", url)
            if provider and provider.token_parameter and error.status in _REFUSED:
                fix = f"check the token, and that {provider.title} has opened its API to your account"
                raise InputError(error.where, error.problem, fix) from None
            if error.status == 400 and b"Acknowledgement_MarketDocument" in error.body:  # it says why
                return Download(error.where, error.body, url)
            if provider and provider.products and error.status == 404:
                raise InputError(error.where, error.problem, "check product and area") from None
            raise
        fetched.name = download.name
        return download

    async def _get_or_reuse(self, url: str, spacing_s: float) -> Download:
        for stale in [each for each, (until_s, _) in _recent_replies.items() if until_s <= time.monotonic()]:
            del _recent_replies[stale]
        if url in _recent_replies:
            return _recent_replies[url][1]
        download = await self.fetcher.get(url)
        if spacing_s:
            _recent_replies[url] = time.monotonic() + spacing_s, download
        return download

    async def _read(
        self, data: bytes, request: PriceRequest, fetched: FetchedPrices, *, may_be_empty: bool = False
    ) -> Quotes:
        # Imported here, since only a community with market prices needs the readers.
        from peakshift.site.prices.files import read_quotes
        from peakshift.site.prices.tables import NoPricesError

        arguments = (data, fetched.name, self._source, self._zone, request.day, fetched.assumptions)
        try:
            return await asyncio.to_thread(read_quotes, *arguments)
        except NoPricesError:
            if may_be_empty or self._source.provider:
                return {}
            raise
        except InputError as error:  # a service may quote the request
            token = self._token()
            raise InputError(
                error.where, error.problem.replace(token, "…") if token else error.problem, error.fix
            ) from None

    def _token(self) -> str | None:
        token = self._source.token
        return decode_text(read_bytes(token, 4096), str(token)).strip() if isinstance(token, Path) else token

    def _with_token(self, url: str) -> str:
        provider = self._source.provider
        if provider is None or provider.token_parameter is None:
            return url
        return f"{url}&{urlencode({provider.token_parameter: self._token()})}"


def _next_page(download: Download) -> str | None:
    """From a `Link` header or the reply's JSON. It must be on the same server, as it may hold a key."""
    following = download.next_url or _named_in(download.body)
    if following is None:
        return None
    try:
        here = URL(download.url)
        there = here.join(URL(following))
        is_ours = same_server(here, there)
    except ValueError:
        is_ours = False
    if not is_ours:
        raise InputError(download.name, "has its next page on another server", "ask for fewer days at a time")
    return str(there) if there != here else None


def _named_in(body: bytes) -> str | None:
    try:
        document = json.loads(body) if b'"next' in body else None
    except (ValueError, RecursionError):
        return None
    for path in _NEXT_PAGE_PATHS:
        found = document
        for key in path:
            found = found.get(key) if isinstance(found, dict) else None
        if isinstance(found, str) and found.startswith(("http://", "https://", "/", "?")):
            return found
    return None

"""Fetches market prices, and shares them so that a member who cannot fetch still gets the same ones."""

import asyncio
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from peakshift.files import change_stamp
from peakshift.grid import TimeGrid
from peakshift.home.core.prices import FetchedQuotes, HeardPrices, PriceNews, SharePrices
from peakshift.site.market import Market, MarketSide
from peakshift_service import wall_clock
from peakshift_service.node import Node

RETRY_S = 60.0
POLL_S = 2.0
REPEAT_S = 300.0
"""A bulletin can be dropped, so the book goes out again this often."""
PATIENCE_POLLS = 5
"""How long the neighbours have to bring a price before its lack is a warning."""

_COMPLETE_S = 6 * 3600.0
"""How often a provider is asked for corrections, once it has given all that it can have."""
_TABLES = ("prices", "export_prices")


class _Subscriber:
    """When one side of the market is fetched, and how that last went."""

    def __init__(self, side: MarketSide, market: Market) -> None:
        from peakshift_service.price_client import FetchedPrices, PriceClient  # only a market pays for it

        self._zone = market.calendar.zone
        self.settings = (
            side.source,
            market.calendar.zone,
            market.calendar.rules.revision,
            market.calendar.currency,
        )
        self._client = PriceClient(side.source, self._zone, side.name)
        self._asked_for: object = None
        self._asked_s = 0.0
        self._wait_s = 0.0
        self._retry_s = RETRY_S
        self.latest = FetchedPrices()
        self.troubled_polls = 0

    async def fetch_if_due(self, side: MarketSide, grid: TimeGrid) -> bool:
        """Whether `latest` is new."""
        source = side.source
        first_s, last_s = side.fetch_span_s(grid, wall_clock.wall_s())
        places = [] if source.is_url else source.requests(first_s, last_s, self._zone)
        wanted = grid, [change_stamp(Path(place)) for place, _ in places]
        is_complete = source.provider and not self.latest.failure and side.has_fetched(first_s, last_s)
        wait_s = max(self._wait_s, _COMPLETE_S) if is_complete else self._wait_s
        if self._client.fetcher.pause_s or (
            wanted == self._asked_for and time.monotonic() < self._asked_s + wait_s
        ):
            return False
        self.latest = await self._client.fetch(first_s, last_s)
        refresh_s = source.refresh_minutes * 60
        wait_s = min(self._retry_s, refresh_s) if self.latest.failure else refresh_s
        self._retry_s = min(2 * self._retry_s, refresh_s) if self.latest.failure else RETRY_S
        # Spread out, so that a street does not knock on the provider's door all at once.
        self._wait_s = wait_s * random.uniform(1, 1.1)
        self._asked_for = wanted
        self._asked_s = time.monotonic()
        return True

    def trouble(self, side: MarketSide, grid: TimeGrid) -> str | None:
        """What the owner should know. A failing source is nothing to them while neighbours make up for it."""
        now_s = wall_clock.wall_s()
        failure = self.latest.failure
        overdue = side.overdue(grid, now_s, self._zone)
        if failure and overdue:
            return f"{overdue}, so they are estimated. {failure}"
        if overdue:
            return f"{overdue}, so they are estimated; check that {self.latest.name} is kept up to date"
        if failure and not side.is_fed_by_others:
            return f"the {side.title} that are known will not be renewed. {failure}"
        return None


class PriceFeed:
    """Fetches each of a market's sources, carries price bulletins between core and peers, and warns."""

    def __init__(
        self, node: Node[Any, Any], market: Callable[[], Market], deliver: Callable[[PriceNews], None]
    ) -> None:
        """`market` gives the current one, only to be read. `deliver` gives the core its event."""
        self._node = node
        self._market = node.market = market
        self._deliver = deliver
        self._task: asyncio.Task[None] | None = None
        self._subscribers: dict[str, _Subscriber] = {}

    def restart(self) -> None:
        if self._task is not None:
            self._task.cancel()
        for key in (*_TABLES, "prices overruled"):
            self._node.warn(key, None)
        market = self._market()
        earlier = self._subscribers
        self._subscribers = {side.name: _Subscriber(side, market) for side in market.sides}
        # A change to anything else is no reason to ask again, least of all during a pause.
        for name, subscriber in earlier.items():
            if name in self._subscribers and subscriber.settings == self._subscribers[name].settings:
                self._subscribers[name] = subscriber
        self._task = self._node.spawn(self._run()) if market.sides else None

    def connected(self, peer: str) -> None:
        if self._task is not None:
            self._node.send_bulletin(peer, self._market().bulletin())

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        if any(name in body for name in _TABLES):
            self._deliver(HeardPrices(peer, body))

    def share(self, command: SharePrices) -> None:
        if command.answer_to is not None:
            self._node.send_bulletin(command.answer_to, self._market().bulletin() | {"answer": True})
            return
        for peer in self._node.links.connected:
            self.connected(peer)

    async def _run(self) -> None:
        tell_at_s = 0.0
        while True:
            for index, subscriber in enumerate(self._subscribers.values()):
                await self._look_after(index, subscriber)
            if time.monotonic() >= tell_at_s:
                tell_at_s = time.monotonic() + REPEAT_S
                self.share(SharePrices())
            overruled = "another member's source gives other prices than this one's, and those are in use"
            self._node.warn("prices overruled", overruled if self._market().is_overruled else None)
            await asyncio.sleep(POLL_S)

    async def _look_after(self, index: int, subscriber: _Subscriber) -> None:
        grid = self._market().grid
        if grid is None:
            return
        is_new = await subscriber.fetch_if_due(self._market().sides[index], grid)
        market = self._market()  # a reload may have replaced it meanwhile
        side = market.sides[index]
        if is_new:
            self._deliver(FetchedQuotes({side.name: subscriber.latest.quotes}))
        trouble = subscriber.trouble(side, market.grid or grid)
        subscriber.troubled_polls = subscriber.troubled_polls + 1 if trouble else 0
        can_wait = market.calendar.rules.size > 1 and subscriber.troubled_polls <= PATIENCE_POLLS
        self._node.warn(side.name, None if can_wait else trouble)

"""Fetches the weather forecast for a home whose owner has named a service."""

import asyncio
import random
from functools import cached_property
from typing import TYPE_CHECKING

from peakshift.errors import InputError
from peakshift.home.inputs.readings import read_reading
from peakshift_agent.daily import HomeDriver
from peakshift_agent.node import HomeNode
from peakshift_service.extension import Extension

if TYPE_CHECKING:
    from peakshift.home.forecasting.weather_sources import WeatherSource
    from peakshift_service.fetching import Fetcher

REFRESH_S = 3600.0
RETRY_S = 900.0
"""No service has news sooner than this."""
_SPREAD = 0.25
"""Each wait is up to this share longer, so that a street's homes do not call together."""


class WeatherFeed(Extension):
    """Hands each forecast to the home as a reading. Without `[home.weather]` it calls nobody."""

    def __init__(self, node: HomeNode, home: HomeDriver) -> None:
        self._node = node
        self._home = home
        self._source: WeatherSource | None = None
        self._task: asyncio.Task[None] | None = None

    @cached_property
    def _fetcher(self) -> "Fetcher":
        from peakshift_service.fetching import Fetcher  # only a home that asks for a forecast pays for it

        return Fetcher("the weather", "[home.weather]")

    async def start(self) -> None:
        self.reconfigure()

    def reconfigure(self) -> None:
        source = self._node.config.home_config.weather
        if source == self._source:
            return
        self._source = source
        if self._task is not None:
            self._task.cancel()
        self._node.warn("weather", None)
        self._task = None if source is None else self._node.spawn(self._run(source))

    async def _run(self, source: "WeatherSource") -> None:
        while True:
            problem = await self._fetch(source)
            warning = problem and f"the plan uses the last forecast, and then the home's history. {problem}"
            self._node.warn("weather", warning)
            wait_s = max(RETRY_S, self._fetcher.pause_s) if problem else REFRESH_S
            await asyncio.sleep(wait_s * (1 + _SPREAD * random.random()))

    async def _fetch(self, source: "WeatherSource") -> str | None:
        """Returns what went wrong, if anything."""
        from peakshift_service.fetching import FetchError

        try:
            urls = source.requests(self._node.config.home_config.calendar.days)
            downloads = [await self._fetcher.get(url) for url in urls]
            for reading in source.readings(downloads[0].name, [each.body for each in downloads]):
                self._home.report(read_reading(reading, self._home.home_config))
        except FetchError as error:
            complaint = source.complaint(error.body)
            return f"{error} It says {complaint}" if complaint else str(error)
        except InputError as error:
            return str(error)
        return None

"""Runs a `HostCore` on the coordinator's clock and links."""

import asyncio
from collections.abc import Iterable

from aiohttp import web

from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.view import LimitView
from peakshift.fields import Fields
from peakshift.files import parse_json
from peakshift.home.core.host_core import Host, HostCore
from peakshift.home.core.prices import PriceNews
from peakshift.home.inputs.street_readings import read_street_reading
from peakshift_coordinator.node import HubNode
from peakshift_service import wall_clock
from peakshift_service.extension import Extension
from peakshift_service.price_feed import PriceFeed
from peakshift_service.street.limit_log import LimitLog
from peakshift_service.street.limits import OperatorLimits
from peakshift_service.web.api import json_response

_POLL_S = 0.5
"""Nothing announces a jump of the clock, so it is looked at this often."""


class CalendarDriver(Extension):
    """Gives the core its events, and carries out its commands. It decides nothing itself."""

    def __init__(self, coordinator: HubNode) -> None:
        self._coordinator = coordinator
        config = coordinator.config
        self._core = HostCore(config.community.calendar, config.network.timing, coordinator.keyring)
        self._woken = asyncio.Event()
        self._feed = PriceFeed(coordinator, lambda: self._core.market, self._take_prices)
        self._setting = config.hub_settings
        self._agreement: object = None
        self._limit_log = LimitLog(coordinator.log.info)
        coordinator.limit_view = self.limit_view
        coordinator.peak_record = lambda: self._core.watch.book.peaks if self._core.watch else ()

    def limit_view(self) -> LimitView | None:
        return self._core.watch.view() if self._core.watch else None

    def operator_limits(self) -> OperatorLimits:
        return OperatorLimits(self._coordinator, lambda: self._core.watch, self._woken.set)

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [web.post("/api/readings", self._post_reading)]

    async def start(self) -> None:
        self._core.hosted = self._coordinator.terms
        self._step()
        self._feed.restart()
        self._coordinator.spawn(self._run())

    def reconfigure(self) -> None:
        config = self._coordinator.config
        if self._setting != config.hub_settings:
            self._setting = config.hub_settings
            calendar = config.community.calendar
            hosted = None if calendar.rolling else self._coordinator.terms
            self._core.reconfigure(calendar, config.network.timing, hosted)
            self._step()
            self._feed.restart()

    def connected(self, peer: str) -> None:
        self._feed.connected(peer)
        if watch := self._core.watch:
            self._coordinator.announce(watch.connected(peer, wall_clock.look()))

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        self._feed.bulletin(peer, body)
        if watch := self._core.watch:
            self._coordinator.announce(watch.hear(peer, body, moment := wall_clock.look()))
            if watch.deadline <= moment.steady_s:
                self._woken.set()

    def take_sample(self, measures: str, sample: CircuitSample | None) -> None:
        if watch := self._core.watch:
            self._coordinator.announce(watch.take_sample(measures, sample, wall_clock.look()))

    async def _post_reading(self, request: web.Request) -> web.Response:
        fields = Fields(parse_json(await request.read(), "reading"), "reading")
        watch = self._core.watch
        calendar = self._coordinator.config.community.calendar
        reading = read_street_reading(fields, calendar, "coordinator")
        if watch is None:  # new settings are laid on the core a moment after they are read
            raise fields.error("name", "came while the settings were changing", "send it again")
        self._coordinator.announce(watch.read(reading.name, reading.value, wall_clock.look()))
        return json_response(self.limit_view())

    def _take_prices(self, news: PriceNews) -> None:
        for command in self._core.take_prices(news, wall_clock.look()):
            self._feed.share(command)

    async def _run(self) -> None:
        while True:
            wait_s = min(max(self._core.deadline - wall_clock.look().steady_s, 0.0), _POLL_S)
            timer = asyncio.get_running_loop().call_later(wait_s, self._woken.set)
            try:
                await self._woken.wait()
            finally:
                timer.cancel()
            self._woken.clear()
            self._step()

    def _step(self) -> None:
        coordinator, core, moment = self._coordinator, self._core, wall_clock.look()
        agreement = coordinator.machine.agreement if coordinator.machine else None
        if core.watch and coordinator.terms and agreement and agreement is not self._agreement:
            core.watch.agreed(coordinator.terms, agreement, moment)
        self._agreement = agreement
        for command in core.step(moment):
            if isinstance(command, Host):
                coordinator.negotiate(command.terms)
            else:
                coordinator.announce(command.outgoing)
        wrong_year = "the clock shows a year that cannot be right; set it"
        coordinator.warn("clock", wrong_year if core.doubts_clock else None)
        coordinator.warn("street", core.watch.warning() if core.watch else None)
        self._limit_log.note(self.limit_view())

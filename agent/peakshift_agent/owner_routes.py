"""The owner's pages and API. The pages' files hold no data: scripts ask the API, with the owner's token."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from aiohttp import web

from peakshift.files import parse_json
from peakshift.home.inputs.readings import read_reading
from peakshift.home.inputs.wishes import read_wish
from peakshift.home.views.history import EXPORTS
from peakshift_agent.daily import HomeDriver
from peakshift_agent.metrics import charger_samples, home_samples
from peakshift_agent.node import HomeNode
from peakshift_service.extension import Extension
from peakshift_service.web.api import csv_response, driver_of, for_drivers, json_response
from peakshift_service.web.community_view import PAGE as STREET_PAGE
from peakshift_service.web.metrics import Sample, status_samples
from peakshift_service.web.operators import operator_routes
from peakshift_service.web.pages import page_route, page_routes

if TYPE_CHECKING:
    from peakshift_agent.drivers.desk import DriverDesk

_STATIC = Path(__file__).with_name("static")


class OwnerRoutes(Extension):
    def __init__(self, node: HomeNode, home: HomeDriver, desk: "DriverDesk | None") -> None:
        self._node = node
        self._home = home
        self._desk = desk

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        package = "peakshift_agent.drivers" if self._desk else "peakshift_agent"
        assets = [*_STATIC.glob("*.css"), *_STATIC.glob("*.js"), *(self._desk.assets if self._desk else ())]
        return [
            *page_routes(_STATIC / "home.html", *assets),
            page_route("/street", STREET_PAGE),
            *operator_routes("Peakshift agent", self._samples, f"{package}.openapi"),
            web.get("/api/view", self._get_view),
            web.post("/api/wishes", self._post_wish),
            web.post("/api/readings", self._post_reading),
            *(web.get(f"/api/history/{kind}.csv", self._get_history) for kind in EXPORTS),
        ]

    def _samples(self) -> list[Sample]:
        chargers = charger_samples(self._node.config.outlets, self._home.feedback)
        return [*status_samples(self._node.status()), *home_samples(self._home.view()), *chargers]

    async def _get_view(self, _request: web.Request) -> web.Response:
        return json_response(self._home.view())

    @for_drivers
    async def _post_wish(self, request: web.Request) -> web.Response:
        document, desk, driver = parse_json(await request.read(), "wish"), self._desk, driver_of(request)
        if desk and driver:
            document = desk.own_wish(driver, document)
        self._home.wish(read_wish(document, self._home.home_config))
        await self._home.finish_urgent_save()
        if unsaved := self._home.unsaved:
            raise web.HTTPInsufficientStorage(text=unsaved)
        return json_response(desk.views.for_driver(driver) if desk and driver else self._home.view())

    async def _post_reading(self, request: web.Request) -> web.Response:
        self._home.report(read_reading(parse_json(await request.read(), "reading"), self._home.home_config))
        await self._home.finish_urgent_save()
        return json_response(self._home.view())

    async def _get_history(self, request: web.Request) -> web.StreamResponse:
        kind = request.path.rpartition("/")[2].removesuffix(".csv")
        return await csv_response(request, self._home.history_csv(kind), self._node.storage.report_damage)

"""The owner's JSON API: the view, wishes, readings and the history."""

import asyncio
from collections.abc import Iterable

from aiohttp import web

from peakshift.files import parse_json
from peakshift.home.inputs.readings import read_reading
from peakshift.home.inputs.wishes import read_wish
from peakshift.home.views.history import EXPORTS
from peakshift_agent.daily import HomeDriver
from peakshift_agent.node import HomeNode
from peakshift_service.extension import Extension
from peakshift_service.web.api import json_response


class OwnerRoutes(Extension):
    def __init__(self, node: HomeNode, home: HomeDriver) -> None:
        self._node = node
        self._home = home

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [
            web.get("/api/view", self._get_view),
            web.post("/api/wishes", self._post_wish),
            web.post("/api/readings", self._post_reading),
            *(web.get(f"/api/history/{kind}.csv", self._get_history) for kind in EXPORTS),
        ]

    async def _get_view(self, _request: web.Request) -> web.Response:
        return json_response(self._home.view())

    async def _post_wish(self, request: web.Request) -> web.Response:
        self._home.wish(read_wish(parse_json(await request.read(), "wish"), self._home.home_config))
        await self._home.finish_urgent_save()
        return json_response(self._home.view())

    async def _post_reading(self, request: web.Request) -> web.Response:
        self._home.report(read_reading(parse_json(await request.read(), "reading"), self._home.home_config))
        await self._home.finish_urgent_save()
        return json_response(self._home.view())

    async def _get_history(self, request: web.Request) -> web.StreamResponse:
        name = request.path.rpartition("/")[2]
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/csv; charset=utf-8",
                "Content-Disposition": f"attachment; filename={name}",
            }
        )
        pieces = self._home.history_csv(name.removesuffix(".csv"))
        await response.prepare(request)
        while request.method != "HEAD" and (piece := await asyncio.to_thread(next, pieces, None)):
            await response.write(piece)
        self._node.storage.report_damage()
        await response.write_eof()
        return response

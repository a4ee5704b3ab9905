"""The routes for whoever operates a service: its metrics, and its API's description."""

import importlib
from collections.abc import Callable, Iterable

from aiohttp import web

from peakshift_service.web.api import json_response, public
from peakshift_service.web.metrics import Sample, exposition


def operator_routes(
    title: str, samples: Callable[[], Iterable[Sample]], described_in: str
) -> list[web.RouteDef]:
    """Each answer is worked out when it is asked for, and changes nothing.

    `described_in` names the module with the `OPERATIONS`, which is imported only then.
    """

    async def get_metrics(_request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=exposition(samples()), headers=headers)

    @public
    async def get_description(request: web.Request) -> web.Response:
        from peakshift_service.web.openapi import describe

        operations = importlib.import_module(described_in).OPERATIONS
        return json_response(describe(title, request.app.router.routes(), operations))

    return [web.get("/metrics", get_metrics), web.get("/openapi.json", get_description)]

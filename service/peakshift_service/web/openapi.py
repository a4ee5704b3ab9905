"""An OpenAPI description, built from the routes that a service really serves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import msgspec
from aiohttp import web
from msgspec import Struct

from peakshift_service.status import Health
from peakshift_service.web.api import Problem
from peakshift_service.web.limit_documents import LimitReports, LimitRequest

_JSON = "application/json"
_API_VERSION = "1"


@dataclass(frozen=True)
class Operation:
    summary: str
    answer: type[Struct] | str
    """The JSON answer's shape, or another media type."""
    body: type[Struct] | None = None
    may_wait: bool = False
    """Answers 503 until there is a negotiation."""


SHARED = {
    "/health": Operation("Whether the service runs. 503 after an internal fault.", Health),
    "/api/limits": Operation(
        "A grid operator's limits, and how each was kept. POST sets one, and DELETE lifts them all.",
        LimitReports,
        LimitRequest,
    ),
    "/metrics": Operation("Prometheus metrics.", "text/plain"),
    "/openapi.json": Operation("This description.", _JSON),
    "/static/{name}": Operation("A file of the page.", "*/*"),
}


def describe(
    title: str, routes: Iterable[web.AbstractRoute], operations: Mapping[str, Operation]
) -> dict[str, object]:
    shapes = {shape for each in operations.values() for shape in (each.answer, each.body, Problem)}
    structs = [shape for shape in shapes if isinstance(shape, type)]
    references, schemas = msgspec.json.schema_components(structs, ref_template="#/components/schemas/{name}")
    contents: dict[object, object] = {
        struct: {_JSON: {"schema": reference}} for struct, reference in zip(structs, references, strict=True)
    }

    def response(description: str, shape: type[Struct] | str = Problem) -> dict[str, object]:
        return {"description": description, "content": contents.get(shape, {shape: {}})}

    paths: dict[str, dict[str, object]] = {}
    for route in routes:
        if route.method == "HEAD" or route.resource is None:
            continue
        path = route.resource.canonical
        operation = operations[path]
        responses = {"200": response("The answer.", operation.answer)}
        entry: dict[str, object] = {"summary": operation.summary, "responses": responses, "security": []}
        if not getattr(route.handler, "is_public", False):
            entry["security"] = [{"token": []}]
            responses["401"] = response("The token is missing or wrong.")
        if operation.body is not None and route.method == "POST":
            entry["requestBody"] = {"required": True, "content": contents[operation.body]}
            responses["400"] = response("Nothing has changed. The error names the field and the fix.")
        if operation.may_wait:
            responses["503"] = response("There is no negotiation yet.")
        if "{name}" in path:
            entry["parameters"] = [
                {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
            ]
            responses["404"] = response("There is no such file.")
        paths.setdefault(path, {})[route.method.lower()] = entry
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": _API_VERSION},
        "servers": [{"url": "./"}],
        "paths": paths,
        "components": {
            "schemas": dict(sorted(schemas.items())),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }

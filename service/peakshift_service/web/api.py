"""The owner's HTTP listener. It is separate from the links, and a peer's certificate means nothing here."""

import asyncio
import hmac
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from msgspec import Struct

from peakshift.errors import InputError
from peakshift_service.links.listener import AcceptedConnection, Listener, connection_of
from peakshift_service.links.peer_socket import CLOSING_S
from peakshift_service.links.pool import HTTP_LOG
from peakshift_service.logs import MemberLog

MAX_CONNECTIONS = 128
MAX_BODY_BYTES = 1 << 20
"""Room for the longest forecast, with all that a weather integration puts in each row."""
BODY_S = 10.0
"""From a request's headers to the end of its body."""
MAX_UNFINISHED = 48
"""Requests whose bodies are awaited. With those that have no headers yet, they leave connections free."""
IDLE_S = 30
_LINGER_S = 1.0
"""How long the body of a refused request is still read, so that its sender gets the answer."""

_Function = TypeVar("_Function")
_DRIVER = web.RequestKey[str | None]("driver")


class Problem(Struct):
    error: str


def public(handler: _Function) -> _Function:
    """Mark a handler that needs no token. It must say nothing about the home."""
    handler.is_public = True  # type: ignore[attr-defined]
    return handler


def for_drivers(handler: _Function) -> _Function:
    """Mark a handler that a driver's token opens too. It must keep to what is hers, by `driver_of`."""
    handler.is_for_drivers = True  # type: ignore[attr-defined]
    return handler


def driver_of(request: web.Request) -> str | None:
    """None for the owner."""
    return request[_DRIVER]


async def csv_response(
    request: web.Request, pieces: Iterator[bytes], finish: Callable[[], None]
) -> web.StreamResponse:
    """A download under the route's own name. Its pieces are drawn in a thread, as they may read the disk."""
    response = web.StreamResponse(
        headers={
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": f"attachment; filename={request.path.rpartition('/')[2]}",
        }
    )
    await response.prepare(request)
    while request.method != "HEAD" and (piece := await asyncio.to_thread(next, pieces, None)):
        await response.write(piece)
    finish()
    await response.write_eof()
    return response


def json_response(document: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(document, enc_hook=lambda array: array.tolist()) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")


class ApiServer:
    """Serves routes to the owner, those marked `for_drivers` to drivers too, and `public` ones to anyone.

    A client's mistake gets a 4xx answer in JSON. Any other error in a handler is a bug: it gets a 500,
    and is passed to `fail`.
    """

    def __init__(
        self,
        routes: Iterable[web.AbstractRouteDef],
        token: str,
        fail: Callable[[BaseException], None],
        identifiers: Sequence[Callable[[str], str | None]] = (),
    ) -> None:
        """Each of the `identifiers` gives the driver whose token it is shown."""
        self._identifiers = identifiers
        self._token = token
        self._fail = fail
        self._listener: Listener | None = None
        self._unfinished: list[AcceptedConnection] = []
        self.app = web.Application(
            middlewares=[self._authorise, self._answer_errors, self._await_body],
            client_max_size=MAX_BODY_BYTES,
        )
        self.app.add_routes(routes)
        self.app.on_response_prepare.append(_add_headers)
        self._runner = web.AppRunner(
            self.app,
            access_log=None,
            logger=HTTP_LOG,
            keepalive_timeout=IDLE_S,
            lingering_time=_LINGER_S,
            shutdown_timeout=CLOSING_S / 10,
            handler_cancellation=True,
        )

    async def start(self, sock: socket.socket, context: ssl.SSLContext | None, log: MemberLog) -> None:
        await self._runner.setup()
        assert self._runner.server is not None
        self._listener = Listener(
            sock, self._runner.server, context, log, lambda: MAX_CONNECTIONS, self._fail
        )

    async def stop(self) -> None:
        if self._listener is not None:
            self._listener.stop_accepting()
            await self._runner.cleanup()
            await self._listener.close()

    @web.middleware
    async def _authorise(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        owner = self._is_owner(request)
        if owner and (connection := connection_of(request)):
            connection.admit()
        drivers = () if owner else (identify(_bearer(request)) for identify in self._identifiers)
        driver = request[_DRIVER] = next(filter(None, drivers), None)
        target = request.match_info.handler
        is_hers = driver and getattr(target, "is_for_drivers", False)
        if not (owner or is_hers or getattr(target, "is_public", False)):
            if driver:
                refusal = _problem("this is the owner's, and a driver's link does not open it", 403)
            else:
                refusal = _problem("send the owner's token as `Authorization: Bearer TOKEN`", 401)
                refusal.headers["WWW-Authenticate"] = "Bearer"
            refusal.force_close()
            return refusal
        response = await handler(request)
        if not owner:  # only the owner may hold a connection open
            response.force_close()
        return response

    @web.middleware
    async def _answer_errors(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except InputError as error:
            return _problem(str(error), 400)
        except web.HTTPError as error:
            return _http_problem(error)
        except web.HTTPException:  # a redirect, which aiohttp sends itself
            raise
        except (web.RequestPayloadError, HttpProcessingError):
            response = _problem("the body cannot be decoded; check its length and encoding headers", 400)
        except Exception as error:
            client_left = isinstance(error, OSError) and connection_of(request) is None
            if not client_left:
                self._fail(error)
            if request.writer.output_size and request.transport is not None:
                request.transport.abort()  # or half a download could pass for a whole one
            response = _problem("an internal fault; see the service's log", 500)
        response.force_close()
        return response

    @web.middleware
    async def _await_body(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """A deadline alone would let stalled senders hold every connection until then, again and again."""
        connection = connection_of(request)
        if connection and not request.content.is_eof() and (self._is_owner(request) or driver_of(request)):
            self._unfinished.append(connection)
            if len(self._unfinished) > MAX_UNFINISHED:
                self._unfinished.pop(0).drop()
            try:
                async with asyncio.timeout(BODY_S):
                    await request.read()
            except TimeoutError:
                response = _problem(f"the body did not arrive within {BODY_S:g} seconds", 408)
                response.force_close()
                return response
            finally:
                if connection in self._unfinished:
                    self._unfinished.remove(connection)
        return await handler(request)

    def _is_owner(self, request: web.Request) -> bool:
        return hmac.compare_digest(_bearer(request).encode(errors="replace"), self._token.encode())


def _bearer(request: web.Request) -> str:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return offered.strip() if scheme.lower() == "bearer" else ""


def _problem(text: str, status: int) -> web.Response:
    # It may quote the request, whose JSON can spell half of a character, which UTF-8 cannot.
    return json_response(Problem(text.encode(errors="backslashreplace").decode()), status)


def _http_problem(error: web.HTTPError) -> web.Response:
    has_own_text = error.text != f"{error.status}: {error.reason}"
    response = _problem(error.text if error.text and has_own_text else error.reason, error.status)
    if "Allow" in error.headers:
        response.headers["Allow"] = error.headers["Allow"]
    return response


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.setdefault("Cache-Control", "no-store")
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Server"] = "peakshift"

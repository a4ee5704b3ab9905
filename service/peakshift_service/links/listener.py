"""Accepting connections, within bounds that hold even before a TLS handshake has finished."""

import asyncio
import errno
import os
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from aiohttp import web

from peakshift.errors import InputError
from peakshift_service.links.addresses import Address, is_loopback
from peakshift_service.logs import MemberLog
from peakshift_service.supervision import Supervisor

GREETING_S = 10.0
"""From a connection's opening to its greeting, or to its first request."""
MAX_PENDING = 64
"""Connections that have not greeted yet. Further ones wait in the kernel's backlog."""
MAX_PENDING_PER_HOST = 16

_BACKLOG = 1024


def bind(address: Address, where: str = "listen") -> socket.socket:
    """A listening socket. Peers that dial it before it is served wait in its backlog."""
    try:
        # A name such as localhost may stand for both families; diallers try each.
        family, _, _, _, place = min(socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM))
        both = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(place, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                where, f"{address} is already in use", "stop what listens there, or choose another port"
            ) from None
        raise InputError(
            where,
            f"cannot listen on {address} ({describe(error)})",
            "use one of this machine's own addresses, and a port above 1023",
        ) from None


def describe(error: BaseException) -> str:
    """A network error in a few plain words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return "TLS failed: " + str(error.reason or error).lower().replace("_", " ")
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return "the connection was closed"


class AcceptedConnection(asyncio.Protocol):
    """Stands before the HTTP protocol, to learn when the connection ends."""

    def __init__(self, inner: asyncio.Protocol) -> None:
        self._inner = inner
        self._transport: asyncio.Transport | None = None
        self.settled = asyncio.Event()
        """Set when it is admitted or lost."""
        self.lost = asyncio.Event()
        self.opening = b""
        """The start of the first line that it sent."""

    def admit(self) -> None:
        """It has shown what it came for, so it may stay beyond `GREETING_S`."""
        self.settled.set()

    def drop(self) -> None:
        """A polite close would wait for ever on a peer that has stopped reading."""
        if self._transport is not None:
            # Python 3.11.2 cannot abort a TLS transport that was closed twice. Its own time limit ends it.
            with suppress(AttributeError):
                self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self.opening = self.opening or data[:256].partition(b"\n")[0]
        self._inner.data_received(data)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.settled.set()
        self.lost.set()
        self._inner.connection_lost(exc)


def connection_of(request: web.BaseRequest) -> AcceptedConnection | None:
    """None once it is closing."""
    transport = request.transport
    return (
        None
        if transport is None or transport.is_closing()
        else cast(AcceptedConnection, transport.get_protocol())
    )


class Listener:
    """Owns a listening socket and the connections accepted from it, for the links or for the API.

    A connection is pending until it is admitted, and is closed if that takes `GREETING_S`.
    """

    def __init__(
        self,
        sock: socket.socket,
        protocol: Callable[[], asyncio.Protocol],
        context: ssl.SSLContext | None,
        log: MemberLog,
        max_connections: Callable[[], int],
        fail: Callable[[BaseException], None],
    ) -> None:
        self._socket = sock
        self._protocol = protocol
        self._context = context
        self._log = log
        self._max_connections = max_connections
        self._pending: Counter[str] = Counter()
        self._supervisor = Supervisor(fail)
        """It runs one task for each connection."""
        self._loop = asyncio.get_running_loop()
        self._open = True
        sock.setblocking(False)
        self._resume_accepting()

    def stop_accepting(self) -> None:
        if self._open:
            self._open = False
            self._loop.remove_reader(self._socket)
            self._socket.close()

    async def close(self) -> None:
        self.stop_accepting()
        await asyncio.sleep(0)  # a task that is cancelled before it starts would not close its socket
        await self._supervisor.cancel_tasks()

    def context_for(self, host: str) -> ssl.SSLContext | None:
        return self._context

    def ended(self, host: str, connection: AcceptedConnection, error: ssl.SSLError | None) -> None:
        if error:
            problem = describe(error)
            self._log.once((host, problem), f"refused a connection from {host}: {problem}")

    def _resume_accepting(self) -> None:
        if self._open:
            self._loop.add_reader(self._socket, self._supervisor.call, self._accept)

    def _accept(self) -> None:
        while self._pending.total() < MAX_PENDING:
            try:
                sock, (host, *_) = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                self._log.once("accept", f"cannot accept connections: {describe(error)}")
                self._supervisor.call_later(1, self._resume_accepting)
                break
            host = host.removeprefix("::ffff:")
            crowding = self._pending[host] >= MAX_PENDING_PER_HOST and not is_loopback(host)
            if crowding or len(self._supervisor.tasks) >= self._max_connections():
                self._log.once(("crowd", host), f"refused a connection from {host}: too many are open")
                sock.close()
                continue
            self._pending[host] += 1
            self._supervisor.spawn(self._serve(sock, host))
        self._loop.remove_reader(self._socket)

    async def _serve(self, sock: socket.socket, host: str) -> None:
        connection = AcceptedConnection(self._protocol())
        try:
            try:
                async with asyncio.timeout(GREETING_S):
                    context = self.context_for(host)
                    await self._loop.connect_accepted_socket(lambda: connection, sock, ssl=context)
                    await connection.settled.wait()
            finally:
                self._pending -= Counter([host])
                self._resume_accepting()
            await connection.lost.wait()
            self.ended(host, connection, None)
        except ssl.SSLError as error:
            self.ended(host, connection, error)
        except OSError as error:  # port checks and browsers' spare connections end like this
            self._log.debug("dropped a connection from %s: %s", host, describe(error))
        finally:
            connection.drop()

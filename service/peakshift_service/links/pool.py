"""A member's links. Either end may dial, and each pair of members keeps exactly one socket."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import aiohttp
from aiohttp import web
from msgspec.structs import replace

from peakshift.errors import PeerError
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.wire.greeting import MAX_BULLETIN_BYTES, Greeting
from peakshift.negotiation.wire.settings import WireSettings, differences
from peakshift_service.links.addresses import Address
from peakshift_service.links.dialling import (
    LONGEST_DELAY_S,
    OtherProtocol,
    Unreachable,
    check_protocol,
    dial,
    new_session,
    redial_delays,
)
from peakshift_service.links.listener import MAX_PENDING, AcceptedConnection, Listener, connection_of
from peakshift_service.links.peer_socket import (
    CLOSING_S,
    PATH,
    CloseCode,
    PeerSocket,
    Refused,
    hang_up,
    receive_greeting,
)
from peakshift_service.links.tls import Credentials, Identity, member_label
from peakshift_service.logs import MemberLog
from peakshift_service.supervision import Supervisor

SYNC_PATH = "/update"
_LONGEST_SYNC_S = 120.0

_OTHER_PROTOCOL_S = 6 * LONGEST_DELAY_S
"""How long such a refusal is shown. A peer that still runs dials again well within it."""

STABLE_S = 5.0
"""A socket that lasts this long and ends without a fault resets the wait between dials."""

# aiohttp logs a traceback for each malformed request, and anyone can send those.
HTTP_LOG = logging.getLogger("peakshift_service.http")
HTTP_LOG.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], aiohttp.http.HttpProcessingError))
)


@dataclass(frozen=True)
class Roster:
    """Who may hold a link, and where to dial those that listen."""

    peers: Mapping[str, Address | None]
    silence_s: float
    unlisted_homes: int = 0
    """How many may link, for a coordinator with no member list."""
    settings: WireSettings = field(default_factory=dict)
    frame_bytes: int = MAX_BULLETIN_BYTES
    """The largest message that a peer may send."""

    def lists(self, peer: str) -> bool:
        return peer in self.peers or (self.unlisted_homes > 0 and peer != COORDINATOR)

    @property
    def most_links(self) -> int:
        return self.unlisted_homes or len(self.peers)


class LinkEvents(Protocol):
    """What `Links` tells its node."""

    def link_opened(self, peer: str) -> None:
        """Also called when an open socket's ends come to agree on the settings."""

    def link_closed(self, peer: str) -> None: ...

    def deliver(self, peer: str, data: bytes, now: float) -> None:
        """May raise `PeerError`, which closes the link."""

    def fail(self, error: BaseException) -> None: ...


class Links:
    """Owns a member's sockets to its peers, its listener, and a task that redials each peer.

    Only peers on the `Roster` get a link. A peer's fault closes that link alone, and is kept for
    `problem`. Any other error goes to `LinkEvents.fail`. Messages may be dropped, and are never waited for.

    A peer of another protocol gets no socket. One whose settings differ keeps it, so that an update can
    pass, and its node must heed `difference`.
    """

    def __init__(
        self, own_id: str, credentials: Credentials | None, events: LinkEvents, log: MemberLog
    ) -> None:
        self._id = own_id
        self._credentials = credentials
        self._events = events
        self._log = log
        self._supervisor = Supervisor(events.fail)
        self._session = os.urandom(8)
        self._roster = Roster({}, 1.0)
        self._sockets: dict[str, PeerSocket] = {}
        self._problems: dict[str, PeerError] = {}
        self._other_protocol: dict[str, tuple[str, float]] = {}
        """By peer, the refusal and when it is no longer shown."""
        self._logged_as_lost: set[str] = set()
        self._diallers: dict[str, tuple[Address, asyncio.Task[None]]] = {}
        self._socket_closed: dict[str, asyncio.Event] = {}
        self._client: aiohttp.ClientSession | None = None
        self._listener: Listener | None = None
        self._closing = False
        self.answer_sync: Callable[[web.BaseRequest], Awaitable[web.Response]] | None = None
        """Answers a request about updates, from anyone whose certificate has passed the handshake."""

    @property
    def connected(self) -> list[str]:
        return [peer for peer, link in self._sockets.items() if not link.closing]

    @property
    def refusing(self) -> dict[str, Address]:
        """The peers that can be dialled, but with which one end refuses to link."""
        return {
            peer: address
            for peer, (address, _) in self._diallers.items()
            if isinstance(self._problems.get(peer), Refused | OtherProtocol) and peer not in self._sockets
        }

    @property
    def refused(self) -> dict[str, str]:
        """The peers whose protocol or settings differ, and how."""
        now = time.monotonic()
        found = {peer: text for peer, (text, until) in self._other_protocol.items() if now < until}
        return found | {peer: link.difference for peer, link in self._sockets.items() if link.difference}

    def difference(self, peer: str) -> str | None:
        """How a connected peer's settings differ from this member's."""
        return link.difference if (link := self._sockets.get(peer)) else None

    def hear_settings(self, peer: str, settings: WireSettings) -> None:
        link = self._sockets[peer]
        link.settings = settings
        self._compare(link)

    def problem(self, peer: str) -> str | None:
        """Why there is no socket to a peer, if that is known."""
        return str(self._problems[peer]) if peer in self._problems and peer not in self._sockets else None

    def send(self, peer: str, data: bytes) -> None:
        if (link := self._sockets.get(peer)) is not None:
            link.send(data)

    def refuse(self, peer: str, reason: str) -> None:
        if (link := self._sockets.get(peer)) is not None:
            link.refuse(PeerError(reason))

    def listen(self, sock: socket.socket) -> None:
        server = web.Server(self._answer, access_log=None, logger=HTTP_LOG)
        context = self._credentials.server_context if self._credentials else None
        # While a socket replaces another, a peer holds two.
        self._listener = Listener(
            sock,
            server,
            context,
            self._log,
            lambda: 2 * self._roster.most_links + MAX_PENDING,
            self._events.fail,
        )

    def follow(self, roster: Roster) -> None:
        """Dial the new peers and drop the old. Sockets to the rest stay open."""
        self._roster = roster
        for peer, (address, task) in list(self._diallers.items()):
            if roster.peers.get(peer) != address:
                task.cancel()
                del self._diallers[peer]
                del self._socket_closed[peer]
        for peer, link in self._sockets.items():
            if roster.lists(peer):
                self._compare(link)
            else:
                link.close(CloseCode.LEAVING)
        self._problems = {peer: why for peer, why in self._problems.items() if peer in roster.peers}
        for peer, place in roster.peers.items():
            if place is not None and peer not in self._diallers:
                self._socket_closed[peer] = asyncio.Event()
                task = self._supervisor.spawn(self._keep_dialling(peer, place))
                self._diallers[peer] = place, task

    def check_certificates(self) -> None:
        """Close the links whose certificates have expired or been revoked since their handshakes."""
        if self._credentials is not None:
            for link in self._sockets.values():
                if link.identity and (problem := self._credentials.refusal(link.identity)):
                    link.refuse(PeerError(problem))

    async def close(self) -> None:
        """Send what is queued, then close everything."""
        self._closing = True
        if self._listener is not None:
            self._listener.stop_accepting()
        self.follow(Roster({}, self._roster.silence_s))
        if self._supervisor.tasks:
            await asyncio.wait(self._supervisor.tasks, timeout=3 * CLOSING_S)
        if self._listener is not None:
            await self._listener.close()
        if self._client is not None:
            await self._client.close()

    async def _keep_dialling(self, peer: str, address: Address) -> None:
        clock = asyncio.get_running_loop().time
        # A peer that is back must be redialled well before anyone gives up on it.
        longest_s = min(LONGEST_DELAY_S, self._roster.silence_s / 2)
        delays = redial_delays(longest_s)
        while not self._closing:  # settings may be reloaded while the links close
            self._client = self._client or new_session()
            if peer not in self._sockets:
                own, frame_bytes = self._greeting_to(peer), self._roster.frame_bytes
                try:
                    self._add_socket(await dial(self._client, own, address, self._credentials, frame_bytes))
                except PeerError as error:
                    self._note_protocol(peer, error)
                    self._record_problem(peer, error, f"at {address}", "dial")
            while (link := self._sockets.get(peer)) is not None:
                self._socket_closed[peer].clear()
                await self._socket_closed[peer].wait()
                if link.fault is None and clock() - link.opened_at > STABLE_S:
                    delays = redial_delays(longest_s)
            await asyncio.sleep(next(delays))

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        frame_bytes = self._roster.frame_bytes
        ws = web.WebSocketResponse(autoping=False, compress=False, max_msg_size=frame_bytes + 1)
        connection = connection_of(request)
        if connection and self.answer_sync and (request.method, request.path) == ("POST", SYNC_PATH):
            return await self._serve_sync(self.answer_sync(request), connection)
        # Browsers send an Origin, and a web page must not reach a plain listener on its reader's loopback.
        if (
            connection is None
            or request.path != PATH
            or "Origin" in request.headers
            or not ws.can_prepare(request)
        ):
            refusal = web.Response(status=404, text="This port carries Peakshift links only.\n")
            refusal.force_close()
            return refusal
        # What aiohttp raises up to here is about the caller's headers, and must not fail the node.
        try:
            with suppress(OSError):
                await ws.prepare(request)
                await self._serve_caller(ws, connection, request.remote, frame_bytes)
        finally:
            self._supervisor.call_soon(connection.drop)
        return ws if ws.prepared else web.Response(status=400)

    async def _serve_sync(
        self, answering: Awaitable[web.Response], connection: AcceptedConnection
    ) -> web.Response:
        connection.admit()
        self._supervisor.call_later(_LONGEST_SYNC_S, connection.drop)
        try:
            response = await answering
        except Exception as error:  # aiohttp would take it for a bad request and carry on
            self._events.fail(error)
            response = web.Response(status=500)
        response.force_close()  # only a handshake checks a client's certificate, so each request needs one
        return response

    async def _serve_caller(
        self, ws: web.WebSocketResponse, connection: AcceptedConnection, host: str | None, frame_bytes: int
    ) -> None:
        """Exchange greetings, and return when the socket has closed."""
        greeting = None
        try:
            identity = (
                self._credentials.identify(ws.get_extra_info("peercert")) if self._credentials else None
            )
            greeting = await receive_greeting(ws)
            if self._closing:  # the roster is empty by now, and the caller is no stranger
                await hang_up(ws, CloseCode.LEAVING)
                return
            self._check_greeting(greeting, identity)
            own = self._greeting_to(greeting.id)
            if greeting.probe:
                await ws.send_bytes(replace(own, time_s=time.time()).encode())
                await hang_up(ws, CloseCode.LEAVING)
                return
            connection.admit()
            link = PeerSocket(ws, greeting, identity, own, frame_bytes, dialled=False)
            link.send(own.encode())
            await asyncio.wait([self._add_socket(link)])
        except PeerError as error:
            if greeting is not None and not greeting.probe:
                self._note_protocol(greeting.id, error)
            # The key leaves out whatever the stranger chose, or each new id would earn a new line.
            self._log.once((host, greeting is None), f"refused a connection from {host}: {error}")
            await hang_up(ws, CloseCode.REFUSED, str(error))
        except OSError:
            pass
        except Exception as error:  # aiohttp would take it for a bad request and carry on
            self._events.fail(error)

    def _greeting_to(self, peer: str) -> Greeting:
        return Greeting(self._id, peer, self._session, self._roster.settings)

    def _note_protocol(self, peer: str, error: PeerError) -> None:
        if isinstance(error, OtherProtocol):
            known = self._other_protocol
            known.pop(peer, None)
            known[peer] = str(error), time.monotonic() + _OTHER_PROTOCOL_S
            if len(known) > self._roster.most_links:  # a coordinator with no list may be told any id
                del known[next(iter(known))]

    def _compare(self, link: PeerSocket) -> None:
        """After either end's settings may have changed."""
        link.announce(self._roster.settings)
        if link.frame_bytes < self._roster.frame_bytes:  # a socket's bound is fixed when it opens
            link.close(CloseCode.LEAVING)
        before = link.difference
        link.difference = differences(self._roster.settings, link.settings)
        if before and not link.difference:
            # Not at once: the node's other parts have yet to take up the new settings.
            self._supervisor.call_soon(partial(self._events.link_opened, link.peer))

    def _check_greeting(self, greeting: Greeting, identity: Identity | None) -> None:
        if identity is not None and identity.id != greeting.id:
            raise PeerError(f"{member_label(identity.id)} tried to speak as {member_label(greeting.id)}")
        if greeting.to != self._id:
            raise PeerError(f"that address does not lead to {member_label(greeting.to)}")
        if not self._roster.lists(greeting.id):
            raise PeerError(f"{member_label(greeting.id)} is not listed in the listener's file")
        check_protocol(greeting)
        if greeting.id not in self._sockets and len(self._sockets) >= self._roster.most_links:
            raise PeerError(f"all {self._roster.most_links} homes of the community's size are connected")

    def _add_socket(self, link: PeerSocket) -> asyncio.Task[None]:
        peer = link.peer
        existing = self._sockets.get(peer)
        task = self._supervisor.spawn(self._run_socket(link))
        if existing is not None and self._keeps_old_socket(existing, link):
            link.close(CloseCode.DUPLICATE)
            return task
        if existing is not None:
            existing.close(CloseCode.DUPLICATE)
        self._sockets[peer] = link
        self._problems.pop(peer, None)
        self._other_protocol.pop(peer, None)
        self._compare(link)
        if peer in self._logged_as_lost:  # or the log's last word on it would be wrong
            self._logged_as_lost.remove(peer)
            self._log.info("linked to %s again", member_label(peer))
        else:
            self._log.once((peer, "up"), f"linked to {member_label(peer)}", logging.INFO)
        self._events.link_opened(peer)
        return task

    def _keeps_old_socket(self, old: PeerSocket, new: PeerSocket) -> bool:
        """When both ends dial at once, both keep the lower id's socket. Otherwise the newer one wins."""
        crossed = old.dialled != new.dialled and old.session == new.session
        return crossed and not old.closing and old.dialled == (self._id < old.peer)

    async def _run_socket(self, link: PeerSocket) -> None:
        peer = link.peer
        try:
            await link.run(self._events.deliver, self._roster.silence_s, self._supervisor)
        finally:
            if link.fault is not None:
                self._record_problem(peer, link.fault, "was disconnected", "refused")
            if self._sockets.get(peer) is link:
                del self._sockets[peer]
                if link.fault is None:
                    self._problems.pop(peer, None)
                    text = f"lost the link to {member_label(peer)}"
                    if self._roster.lists(peer) and self._log.once((peer, "lost"), text, logging.INFO):
                        self._logged_as_lost.add(peer)
                if peer in self._socket_closed:
                    self._socket_closed[peer].set()
                self._events.link_closed(peer)

    def _record_problem(self, peer: str, problem: PeerError, context: str, kind: str) -> None:
        if peer in self._roster.peers:
            self._problems[peer] = problem.with_traceback(None)
        level = logging.INFO if isinstance(problem, Unreachable) else logging.WARNING
        key = peer, "refusing" if isinstance(problem, Refused) else kind
        self._log.once(key, f"{member_label(peer)} {context}: {problem}", level)

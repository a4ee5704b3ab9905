"""OCPP's central system: it listens for the named chargers, and keeps a `Station` and a link for each."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakSet

from aiohttp import WSCloseCode, web

from peakshift.errors import PeerError, shown
from peakshift_agent.chargers import gate
from peakshift_agent.chargers.link import MOST_MESSAGE_BYTES, ChargerLink
from peakshift_agent.chargers.orders import ChargeOrder
from peakshift_agent.chargers.settings import OcppSettings
from peakshift_agent.chargers.station import Station
from peakshift_agent.outlets import Outlet
from peakshift_service import wall_clock
from peakshift_service.links.addresses import Address
from peakshift_service.links.listener import AcceptedConnection, Listener, bind, connection_of
from peakshift_service.links.peer_socket import CLOSING_S
from peakshift_service.links.pool import HTTP_LOG
from peakshift_service.logs import MemberLog

_SPARE_CONNECTIONS = 128
_STRANGER_S = 900.0
"""A charger that is turned away dials again well within this."""


@dataclass(eq=False)
class NamedCharger:
    """One that the file names, connected or not."""

    outlets: tuple[Outlet, ...]
    station: Station
    link: ChargerLink | None = None
    absent_since_s: float = field(default_factory=lambda: wall_clock.look().steady_s)
    refusal: str | None = None
    """Why it was last turned away, until it gets in."""
    has_unsaved: bool = False
    """It has told of a session's start or end that is not on disk yet."""


class CentralSystem:
    """Knows nothing of the home: it is given orders by car, and says when a charger may have news."""

    def __init__(
        self,
        settings: OcppSettings,
        log: MemberLog,
        fail: Callable[[BaseException], None],
        changed: Callable[[NamedCharger], None],
        keep: Callable[[NamedCharger], Awaitable[bool]] | None = None,
    ) -> None:
        """`keep` stores what a charger has said before it is answered, and says whether that worked."""
        self._keep = keep
        self.settings = settings
        self.chargers: dict[str, NamedCharger] = {}
        self.orders: Mapping[str, ChargeOrder] = {}
        self._log = log
        self._fail = fail
        self._changed = changed
        self._stranger: tuple[float, str, str] | None = None
        """When, from where and why a connection that named no known charger was last turned away."""
        self._heard: WeakSet[AcceptedConnection] = WeakSet()

    async def start(self, where: str) -> None:
        """Raises `InputError`. `where` names the setting that holds the address."""
        self._contexts = {rsa: self.settings.load_context(rsa_ciphers=rsa) for rsa in (False, True)}
        sock = bind(self.settings.listen, where)
        self.address = Address(*sock.getsockname()[:2])
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._serve)
        self._runner = web.AppRunner(app, access_log=None, logger=HTTP_LOG, shutdown_timeout=CLOSING_S)
        await self._runner.setup()
        assert self._runner.server is not None
        self._listener = _ChargerListener(
            sock,
            self._runner.server,
            None,
            self._log,
            lambda: _SPARE_CONNECTIONS + len(self.chargers),
            self._fail,
        )
        self._listener.central = self

    async def stop(self) -> None:
        self._listener.stop_accepting()
        self.follow((), self.settings)
        await self._runner.cleanup()
        await self._listener.close()

    def follow(self, outlets: tuple[Outlet, ...], settings: OcppSettings) -> None:
        """A charger whose part of the file has changed is made to dial again."""
        earlier, self.chargers = self.chargers, {}
        for name in dict.fromkeys(outlet.charge_point for outlet in outlets):
            own = tuple(outlet for outlet in outlets if outlet.charge_point == name)
            is_same = settings == self.settings and name in earlier and earlier[name].outlets == own
            self.chargers[name] = (
                earlier.pop(name) if is_same else NamedCharger(own, Station(own, settings.cards))
            )
        self.settings = settings
        for charger in earlier.values():
            if charger.link:
                charger.link.close()

    def give(self, orders: Mapping[str, ChargeOrder]) -> None:
        """One for each outlet's car."""
        before, self.orders = self.orders, orders
        for charger in self.chargers.values():
            if charger.link and any(
                orders[each.device] != before.get(each.device) for each in charger.outlets
            ):
                charger.link.wake()

    def why_absent(self, charger: NamedCharger, now_s: float) -> str | None:
        """The end of a sentence about a charger that has no link, if more is known than that."""
        if charger.refusal or self._stranger is None:
            return charger.refusal
        at_s, host, problem = self._stranger
        is_recent = at_s >= max(now_s - _STRANGER_S, charger.absent_since_s)
        return f"is not connected. It may be the device at {host}, which {problem}" if is_recent else None

    def context_for(self, host: str) -> ssl.SSLContext | None:
        return self._contexts[
            any(each.rsa_ciphers and each.address == host for each in self.settings.exemptions)
        ]

    def note_end(self, host: str, connection: AcceptedConnection, error: ssl.SSLError | None) -> None:
        if connection not in self._heard and (refused := gate.early_refusal(host, connection.opening, error)):
            name, problem = refused
            if name is None or name in self.chargers:
                self._note_refusal(name, host, problem)

    def _note_refusal(self, name: str | None, host: str, problem: str) -> None:
        if charger := self.chargers.get(name or ""):
            charger.refusal = problem
            self._log.once((name, problem), f"the charger {shown(name)} {problem}")
        else:
            self._stranger = wall_clock.look().steady_s, host, problem
            self._log.once(("charger", host), f"refused the device at {host}, which {problem}")

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        name, host = gate.id_in(request.path), gate.host_of(request)
        connection = connection_of(request)
        if connection is None:
            return _turn_away(400)
        self._heard.add(connection)
        charger = self.chargers.get(name)
        if charger is None:
            if "upgrade" in request.headers:  # and so is no browser's look at the address
                problem = f"gives the id {shown(name)}, and no car has that charge_point; correct one of them"
                self._note_refusal(None, host, problem)
            return _turn_away(404)
        if refused := gate.refusal(request, name, self.settings):
            self._note_refusal(name, host, refused[1])
            return _turn_away(refused[0])
        if charger.has_unsaved and not await self._is_kept(charger):
            return _turn_away(503)
        ws = web.WebSocketResponse(
            protocols=[gate.SUBPROTOCOL],
            max_msg_size=MOST_MESSAGE_BYTES,
            compress=False,
            autoping=False,
            timeout=CLOSING_S,
        )
        if not ws.can_prepare(request):
            return _turn_away(400)
        connection.admit()
        if self._stranger and self._stranger[1] == host:
            self._stranger = None
        try:
            await ws.prepare(request)
            await self._talk(name, charger, ws)
        except OSError:
            connection.drop()
        except Exception as error:  # aiohttp would take it for a bad request and carry on
            self._fail(error)
        return ws

    async def _is_kept(self, charger: NamedCharger) -> bool:
        is_kept = self._keep is None or await self._keep(charger)
        if not is_kept:
            problem = (
                "is kept offline, at its safe current, since its session cannot be saved; "
                "it holds the session until then, so free some disk space or replace the disk"
            )
            self._note_refusal(charger.outlets[0].charge_point, "", problem)
        return is_kept

    async def _talk(self, name: str, charger: NamedCharger, ws: web.WebSocketResponse) -> None:
        if self.chargers.get(name) is not charger:  # the file changed during the handshake
            return
        if charger.link:  # a charger that dials again has given up its old socket
            charger.link.close()
        own_orders = self.orders

        def orders() -> Mapping[str, ChargeOrder]:
            """A link that is closing may outlive its car."""
            nonlocal own_orders
            own_orders = self.orders if self.chargers.get(name) is charger else own_orders
            return own_orders

        keep = partial(self._is_kept, charger)
        link = charger.link = ChargerLink(ws, charger.station, orders, partial(self._changed, charger), keep)
        charger.refusal = None
        self._log.once((name, "connected"), f"the charger {shown(name)} has connected", logging.INFO)
        code = WSCloseCode.GOING_AWAY
        try:
            await link.run()
        except PeerError as error:
            code = WSCloseCode.POLICY_VIOLATION
            self._log.once((name, str(error)), f"hung up on the charger {shown(name)}: {error}")
            if charger.link is link:
                charger.refusal = f"was hung up on, since {error}; restart it, and set it to OCPP 1.6J"
        finally:
            if charger.link is link:
                charger.link = None
                charger.absent_since_s = wall_clock.look().steady_s
                charger.station.disconnected()
                self._changed(charger)
        async with asyncio.timeout(CLOSING_S):
            await ws.close(code=code)


class _ChargerListener(Listener):
    central: CentralSystem

    def context_for(self, host: str) -> ssl.SSLContext | None:
        return self.central.context_for(host)

    def ended(self, host: str, connection: AcceptedConnection, error: ssl.SSLError | None) -> None:
        self.central.note_end(host, connection, error)


def _turn_away(status: int) -> web.Response:
    response = web.Response(status=status)
    if status == 401:
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
    response.force_close()
    return response

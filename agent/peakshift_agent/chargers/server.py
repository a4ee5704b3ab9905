"""The agent as its chargers' central system: it listens for them, and joins them to the home."""

import asyncio
import logging
from dataclasses import dataclass, field

from aiohttp import WSCloseCode, web

from peakshift.errors import InputError, PeerError, shown
from peakshift.home.inputs.readings import read_reading
from peakshift_agent.chargers.gate import SUBPROTOCOL, refusal
from peakshift_agent.chargers.link import MOST_MESSAGE_BYTES, ChargerLink
from peakshift_agent.chargers.settings import read_ocpp
from peakshift_agent.chargers.station import Station
from peakshift_agent.chargers.steering import ChargeOrder
from peakshift_agent.daily import HomeDriver
from peakshift_agent.node import HomeNode
from peakshift_agent.outlets import Outlet
from peakshift_service import wall_clock
from peakshift_service.extension import Extension
from peakshift_service.links.addresses import Address
from peakshift_service.links.listener import Listener, bind, connection_of
from peakshift_service.links.peer_socket import CLOSING_S
from peakshift_service.links.pool import HTTP_LOG

REPORT_S = 1.0
"""Readings reach the home this often, so a burst of queued messages counts only by its outcome."""
ABSENT_S = 60.0
"""A charger has this long to dial again before its owner is told."""
PING_S = 30.0

_MOST_CONNECTIONS = 128


@dataclass(eq=False)
class _Charger:
    """A charger that the file names, connected or not."""

    outlets: tuple[Outlet, ...]
    station: Station
    link: ChargerLink | None = None
    absent_since_s: float = field(default_factory=lambda: wall_clock.look().steady_s)
    refusal: str | None = None
    """Why it was last turned away, until it gets in."""


class ChargerServer(Extension):
    """Owns the OCPP listener and one `Station` for each named charger.

    It gives each the home's orders, and gives the home their readings and problems. It sends no farewell:
    the working profiles outlast a restart, and otherwise run out.
    """

    def __init__(self, agent: HomeNode, home: HomeDriver) -> None:
        """Raises `InputError`."""
        settings = read_ocpp(agent.config)
        assert settings is not None
        self._agent = agent
        self._home = home
        self._settings = settings
        self._served = settings
        """The settings with which the listener was opened."""
        self._chargers: dict[str, _Charger] = {}
        self._orders: dict[str, ChargeOrder] = {}
        self._warned: set[str] = set()

    async def start(self) -> None:
        context = self._settings.load_context()
        sock = bind(self._settings.listen, f"{self._agent.config.path}: ocpp: listen")
        self.address = Address(*sock.getsockname()[:2])
        self._follow_outlets()
        self._home.subscribe(self._take_orders, setpoints=True)
        app = web.Application()
        app.router.add_get("/{path:.*}", self._serve, allow_head=False)
        self._runner = web.AppRunner(app, access_log=None, logger=HTTP_LOG, shutdown_timeout=CLOSING_S)
        await self._runner.setup()
        assert self._runner.server is not None
        self._listener = Listener(
            sock, self._runner.server, context, self._agent.log, lambda: _MOST_CONNECTIONS, self._agent.fail
        )
        self._agent.log.info("listening for chargers on %s://%s", "wss" if context else "ws", self.address)
        self._agent.spawn(self._report_periodically())

    async def stop(self) -> None:
        self._listener.stop_accepting()
        for charger in self._chargers.values():
            if charger.link:
                charger.link.close()
        await self._runner.cleanup()
        await self._listener.close()

    def reconfigure(self) -> None:
        before = self._settings
        warning = None
        try:
            settings = read_ocpp(self._agent.config) or before
            served = self._served
            # The new password was checked against the new address, so neither is taken without the other.
            if (settings.listen, settings.certificate, settings.key) == (
                served.listen,
                served.certificate,
                served.key,
            ):
                self._settings = settings
            else:
                warning = "restart to take up the change to [ocpp]"
        except InputError as error:
            warning = f"the earlier [ocpp] stays in force. {error}"
        self._agent.warn("ocpp settings", warning)
        self._follow_outlets(afresh=self._settings != before)

    def _follow_outlets(self, *, afresh: bool = False) -> None:
        """A charger whose part of the file has changed is made to dial again."""
        outlets = self._agent.config.outlets
        earlier = self._chargers
        self._chargers = {}
        for name in dict.fromkeys(outlet.charge_point for outlet in outlets):
            own = tuple(outlet for outlet in outlets if outlet.charge_point == name)
            is_same = not afresh and name in earlier and earlier[name].outlets == own
            self._chargers[name] = (
                earlier.pop(name) if is_same else _Charger(own, Station(own, self._settings.cards))
            )
        for charger in earlier.values():
            if charger.link:
                charger.link.close()
        self._take_orders()

    def _take_orders(self) -> None:
        orders = {name: ChargeOrder.of(each) for name, each in self._home.core.setpoints.items()}
        if orders != self._orders:
            self._orders = orders
            for charger in self._chargers.values():
                if charger.link:
                    charger.link.wake()

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        # Chargers add their id to whatever address they were given.
        name = request.path.rstrip("/").rpartition("/")[2]
        charger = self._chargers.get(name)
        if charger is None:
            text = f"refused the charger {shown(name)} from {request.remote}: no car has that charge_point"
            self._agent.log.once(("charger", request.remote), text)
            return _turn_away(404)
        if refused := refusal(request, name, self._settings.password):
            status, charger.refusal = refused
            self._agent.log.once((name, status), f"the charger {shown(name)} {charger.refusal}")
            return _turn_away(status)
        ws = web.WebSocketResponse(
            protocols=[SUBPROTOCOL],
            max_msg_size=MOST_MESSAGE_BYTES,
            compress=False,
            autoping=False,
            heartbeat=PING_S,
            timeout=CLOSING_S,
        )
        connection = connection_of(request)
        if connection is None or not ws.can_prepare(request):
            return _turn_away(400)
        connection.admit()
        try:
            await ws.prepare(request)
            await self._talk(name, charger, ws)
        except OSError:
            connection.drop()
        except Exception as error:  # aiohttp would take it for a bad request and carry on
            self._agent.fail(error)
        return ws

    async def _talk(self, name: str, charger: _Charger, ws: web.WebSocketResponse) -> None:
        if self._chargers.get(name) is not charger:  # the file changed during the handshake
            return
        if charger.link:  # a charger that dials again has given up its old socket
            charger.link.close()
        link = charger.link = ChargerLink(ws, charger.station, lambda: self._orders)
        charger.refusal = None
        self._agent.log.once((name, "connected"), f"the charger {shown(name)} has connected", logging.INFO)
        code = WSCloseCode.GOING_AWAY
        try:
            await link.run()
        except PeerError as error:
            code = WSCloseCode.POLICY_VIOLATION
            self._agent.log.once((name, str(error)), f"hung up on the charger {shown(name)}: {error}")
        finally:
            if charger.link is link:
                charger.link = None
                charger.absent_since_s = wall_clock.look().steady_s
        async with asyncio.timeout(CLOSING_S):
            await ws.close(code=code)

    async def _report_periodically(self) -> None:
        while True:
            await asyncio.sleep(REPORT_S)
            now_s = wall_clock.look().steady_s
            warnings: set[str] = set()
            for charger in self._chargers.values():
                for outlet in charger.outlets:
                    problems = self._problems(charger, outlet, now_s)
                    warnings |= {f"the charger of {shown(outlet.device)} {problem}" for problem in problems}
                    self._report_readings(charger, outlet, now_s)
            for warning in sorted(warnings ^ self._warned):
                self._agent.warn(warning, warning if warning in warnings else None)
            self._warned = warnings

    def _problems(self, charger: _Charger, outlet: Outlet, now_s: float) -> list[str]:
        if charger.link is None and charger.refusal:
            return [charger.refusal]
        if _is_absent(charger, now_s):
            url = self._served.url(outlet.charge_point)
            return [f"is not connected, so the plan is not followed; check that it is on, and dials {url}"]
        return list(charger.station.problems(outlet.connector, now_s))

    def _report_readings(self, charger: _Charger, outlet: Outlet, now_s: float) -> None:
        connector = charger.station.connectors[outlet.connector]
        if _is_absent(charger, now_s) and connector.status is not None:
            connector.forget()
        for name, value in connector.take_readings().items():
            document = {"device": outlet.device, "name": name, "value": value}
            try:
                self._home.report(read_reading(document, self._home.home_config))
            except InputError as error:
                text = f"a value from the charger of {shown(outlet.device)} is ignored. {error}"
                self._agent.log.once((outlet.device, name), text)


def _is_absent(charger: _Charger, now_s: float) -> bool:
    return charger.link is None and now_s - charger.absent_since_s > ABSENT_S


def _turn_away(status: int) -> web.Response:
    response = web.Response(status=status)
    if status == 401:
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
    response.force_close()
    return response

"""A running member of the community: what an agent and the coordinator have in common."""

import asyncio
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from aiohttp import web

from peakshift.allocation.signal import Outgoing
from peakshift.allocation.view import LimitView
from peakshift.clock.trust import EARLIEST_S
from peakshift.errors import InputError
from peakshift.negotiation.machine import LinkStatus, Machine
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.wire.greeting import (
    MAP_MARKS,
    Bulletin,
    read_bulletin,
    read_changed_settings,
)
from peakshift.negotiation.wire.messages import BYE_PREFIX, max_message_bytes
from peakshift.negotiation.wire.settings import settings_of
from peakshift.site.peak import PeakRecord
from peakshift.site.terms import Terms
from peakshift_service.configuration.reloading import IN_FORCE, Reloader, encode_in_force
from peakshift_service.configuration.tables import Config, Settings
from peakshift_service.extension import Extension
from peakshift_service.links.addresses import Address
from peakshift_service.links.driver import Driver
from peakshift_service.links.key_signer import keyring_for
from peakshift_service.links.listener import bind
from peakshift_service.links.monitor import LinkMonitor
from peakshift_service.links.pool import Links, Roster
from peakshift_service.links.tls import Credentials, member_label
from peakshift_service.logs import MemberLog
from peakshift_service.notices import NoticeBoard
from peakshift_service.status import (
    Health,
    MeterReport,
    NodeStatus,
    as_dict,
    describe_outcome,
    node_status,
    planned_overloads,
)
from peakshift_service.store.saving import Storage
from peakshift_service.supervision import Supervisor
from peakshift_service.web import api
from peakshift_service.web.owner_token import OwnerToken

if TYPE_CHECKING:
    from peakshift.site.market import Market

HOUSEKEEPING_S = 1.0
"""Between two looks at the files, the certificates and the links' states."""

OwnMachine = TypeVar("OwnMachine", bound=Machine)
_Extension = TypeVar("_Extension", bound=Extension)


class Node(NoticeBoard, ABC, Generic[Config, OwnMachine]):
    """Starts, connects and stops a member's parts: its links, its machine, its API and its extensions.

    It owns the settings in force and the standing warnings. A subclass says how its file is read, who its
    peers are and which machine runs. An error that is neither a user's nor a peer's reaches `fail`, from
    a handler, from `spawn` or from `call_later`; whoever runs the node then stops it.

    Any number can share one event loop. Use `async with`, or `start` and `stop`.
    """

    def __init__(
        self,
        config: Config,
        *,
        link_socket: socket.socket | None = None,
        api_socket: socket.socket | None = None,
    ) -> None:
        """The sockets, already bound, stand in for the file's `listen` addresses and become this node's."""
        super().__init__(MemberLog(config.id), Supervisor(self.fail))
        self.config = config
        self.id = config.id
        self.machine: OwnMachine | None = None
        self.terms: Terms | None = None
        self.token: str | None = None
        self.link_address: Address | None = None
        self.api_address: Address | None = None
        self.extensions: list[Extension] = []
        self.limit_view: Callable[[], LimitView | None] = lambda: None
        """How the street's limit stands. The extension that runs the live loop puts its own here."""
        self.peak_record: Callable[[], PeakRecord] = tuple
        """Likewise, the days' peaks that the street has recorded."""
        self.market: Callable[[], Market | None] = lambda: None
        """Likewise, the market prices that are known."""
        self.meter_reports: dict[str, MeterReport] = {}
        self.failure: BaseException | None = None
        """A fault of our own, after which the node must be stopped."""
        self.credentials = Credentials(config.tls, config.id, config.state_dir) if config.tls else None
        self.links = Links(config.id, self.credentials, self, self.log)
        self._driver = Driver(self.links, self._machine_changed, self.fail)
        self._reloader = Reloader(config, self._parse)
        self._reload_asked = False
        self._switching = asyncio.Lock()
        """Held from reading new settings, in a thread as they may name a large file, until they apply."""
        self._link_socket = link_socket
        self._api_socket = api_socket
        self._monitor = LinkMonitor(self.links, self.log, self.warn)
        self._owner_token: OwnerToken | None = None
        self._exits = AsyncExitStack()
        self.storage = Storage(config.state_dir, self.warn, self.fail)
        self._in_force = self.storage.saver(IN_FORCE)
        self._outcome: str | None = None
        self._stopping = False
        self._reads_meters = bool(config.meters)
        self._sends_alerts = config.alerts is not None

    @abstractmethod
    def _parse(self, settings: Settings) -> Config: ...

    @abstractmethod
    def _roster(self) -> Roster: ...

    @abstractmethod
    def _make_extensions(self) -> list[Extension]: ...

    def _follow_config(self, before: Config | None) -> None:
        """Negotiate as `config` says, at the start and after each change."""

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [web.get("/health", self._get_health), web.get("/status", self._get_status)]

    async def start(self) -> None:
        """Raises `InputError`, and then holds nothing."""
        try:
            await self._start()
        except BaseException:
            await self.stop()
            raise

    async def _start(self) -> None:
        for given in filter(None, (self._link_socket, self._api_socket)):
            self._exits.enter_context(given)
        self.storage.open(self.id)
        self.config = self._reloader.at_start(self.config, time.time())
        link_socket, self.link_address = self._bind(self._link_socket, self.config.network.listen, "network")
        api_socket, self.api_address = self._bind(self._api_socket, self.config.api.listen, "api")
        if api_socket is not None:
            self._load_token()
        self.extensions = self._make_extensions()
        if self.credentials is not None:
            from peakshift_service.updates.updater import Updater  # only a service with TLS uses it

            self.extensions.append(Updater(self, self.credentials, self._parse))
        self._follow_config(None)
        for extension in self.extensions:
            await extension.start()
            self._exits.push_async_callback(extension.stop)
        self._exits.push_async_callback(self._supervisor.cancel_tasks)
        if api_socket is not None:
            await self._start_api(api_socket)
        self._start_links(link_socket)
        for warning in self.config.warnings:
            self.log.warning("%s", warning)
        self._in_force.save(partial(encode_in_force, self.config))
        self.spawn(self.storage.maintain(self.id))
        self.spawn(self._check_periodically())

    async def _start_api(self, sock: socket.socket) -> None:
        routes = [*self.routes(), *(route for each in self.extensions for route in each.routes())]
        assert self.token is not None
        self.api = api.ApiServer(routes, self.token, self.fail, [each.identify for each in self.extensions])
        self._exits.push_async_callback(self.api.stop)
        context = self.credentials.api_context if self.credentials and self.config.api.https else None
        await self.api.start(sock, context, self.log)
        self.log.info("the API is at %s://%s", "https" if context else "http", self.api_address)

    def _start_links(self, sock: socket.socket | None) -> None:
        self._exits.push_async_callback(self.links.close)
        self._follow_roster()
        if sock is not None:
            self.links.listen(sock)
            security = " with TLS" if self.credentials else ""
            self.log.info("listening for peers on %s%s", self.link_address, security)

    def _follow_roster(self) -> None:
        calendar = self.config.community.calendar
        # A clock change adds an hour to a horizon of two days or more.
        frame_bytes = max_message_bytes(calendar.terms_at(EARLIEST_S)) * 49 // 48
        self.links.follow(replace(self._roster(), settings=settings_of(calendar), frame_bytes=frame_bytes))

    async def stop(self) -> None:
        """Take leave of the peers, save, and close everything."""
        self._stopping = True
        try:
            self._driver.run(None)
        finally:
            async with aclosing(self.storage):  # last, since an extension may save as it stops
                await self._exits.aclose()
                await self._supervisor.cancel_tasks()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()
        if self.failure is not None:
            raise self.failure

    def extension(self, kind: type[_Extension]) -> _Extension:
        """The running extension of a class. Raises `LookupError`."""
        for extension in self.extensions:
            if isinstance(extension, kind):
                return extension
        raise LookupError(kind.__name__)

    @cached_property
    def keyring(self) -> Keyring:
        return keyring_for(self.id, self.credentials)

    def spawn(self, work: Coroutine[object, object, None]) -> asyncio.Task[None]:
        """A task that is cancelled at `stop`, and fails the node if it raises."""
        return self._supervisor.spawn(work)

    def call_later(self, delay_s: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
        """A timer that fails the node if `callback` raises. The event loop's own would only log that."""
        return self._supervisor.call_later(delay_s, callback)

    def send_bulletin(self, peer: str, body: dict[str, object]) -> None:
        self.links.send(peer, Bulletin(body).encode())

    def announce(self, outgoing: list[Outgoing]) -> None:
        """Carry the live loop's bulletins."""
        for tell in outgoing:
            for peer in self.links.connected if tell.to is None else [tell.to]:
                if peer != tell.came_from:
                    self.send_bulletin(peer, tell.body)

    def reload_soon(self) -> None:
        """Read the file again even if it looks the same, since what it names may have changed."""
        self._reload_asked = True

    async def amend(self, change: Callable[[Config], Config]) -> None:
        """Put in force at once what `change` makes of the settings. It runs in a thread, and may raise."""
        async with self._switching:
            amended = await asyncio.to_thread(change, self.config)
            if self._stopping:
                return
            if "restart" in self._standing:  # only the files can say whether that still holds
                self.reload_soon()
            self._switch_to(amended)
            await asyncio.to_thread(self._reloader.parse_pending_again)

    def check_certificates(self) -> None:
        """Take up changed TLS files now, and close the links that they no longer allow."""
        if self.credentials is not None:
            self._monitor.check_certificates(self.credentials)

    def status(self) -> dict[str, object]:
        """What `/status` answers, as plain values."""
        return as_dict(self.status_document())

    def status_document(self) -> NodeStatus:
        return node_status(
            self.config,
            self.machine,
            self.links,
            self._roster(),
            upcoming=self._reloader.pending[-1] if self._reloader.pending else None,
            warnings=self.warnings(),
            limit=self.limit_view(),
            meters=list(self.meter_reports.values()),
        )

    def warnings(self) -> list[str]:
        """Every standing warning, once each, as the status lists them."""
        of_machine = self.machine.status().warnings if self.machine else ()
        return list(dict.fromkeys([*of_machine, *self._all_warnings()]))

    def link_opened(self, peer: str) -> None:
        try:
            if not self.links.difference(peer):
                self._driver.connected(peer)
            for extension in self._extensions_for(peer):
                extension.connected(peer)
        except Exception as error:  # aiohttp would take it for a bad request and carry on
            self.fail(error)
        self.changed()

    def link_closed(self, peer: str) -> None:
        self.changed()

    def deliver(self, peer: str, data: bytes, now: float) -> None:
        if data and data[0] in MAP_MARKS:
            body = read_bulletin(data).body
            if "settings" in body:
                self.links.hear_settings(peer, read_changed_settings(body))
            for extension in self._extensions_for(peer):
                extension.bulletin(peer, body)
        # A peer that has switched to other settings may still take its leave, or we would wait for it.
        elif not self.links.difference(peer) or data.startswith(BYE_PREFIX):
            self._driver.receive(peer, data, now)

    def _extensions_for(self, peer: str) -> list[Extension]:
        if self.links.difference(peer):
            return [each for each in self.extensions if each.hears_refused_peers]
        return self.extensions

    def fail(self, error: BaseException) -> None:
        """State that broke its own rules must not go on to call a plan agreed. A restart is safe."""
        if self.failure is None:
            self.failure = error
            self.log.error("stopping after an internal fault", exc_info=error)
            self.changed()

    def _run(self, machine: OwnMachine, terms: Terms) -> None:
        if not self._stopping:
            self.machine = machine
            self.terms = terms
            self._driver.run(machine)

    def _machine_changed(self) -> None:
        assert self.machine is not None
        outcome = describe_outcome(self.machine, self.config.community.rules.size)
        if outcome != self._outcome:
            self._outcome = outcome
            self.log.info("%s", outcome)
        self.changed()

    def _all_warnings(self) -> list[str]:
        agreement = self.machine.agreement if self.machine else None
        overloads = planned_overloads(self.terms, agreement, rolling=self.config.community.calendar.rolling)
        refused = [f"{member_label(peer)} is refused: {why}" for peer, why in self.links.refused.items()]
        return [
            *refused,
            *self.config.community.warnings,
            *self.config.warnings,
            *self._standing.values(),
            *overloads,
        ]

    def _bind(
        self, sock: socket.socket | None, address: Address | None, table: str
    ) -> tuple[socket.socket | None, Address | None]:
        if sock is None and address is not None:
            sock = self._exits.enter_context(bind(address, f"{self.config.path}: {table}: listen"))
        return sock, Address(*sock.getsockname()[:2]) if sock else None

    def _load_token(self) -> None:
        path = self.config.api.token_file
        self._owner_token = OwnerToken(path, self.warn)
        self.token = self._owner_token.secret
        self.log.info("the owner's token is in %s", path)

    async def _check_periodically(self) -> None:
        while True:
            self.check_certificates()
            if self._owner_token is not None:
                self._owner_token.retry_saving()
            async with self._switching:
                await self._check_config()
            link_states = self.machine.status().links if self.machine else {}
            refused = {peer: LinkStatus("refused", why) for peer, why in self.links.refused.items()}
            if self._monitor.check_states(link_states | refused):
                self.changed()
            await asyncio.sleep(HOUSEKEEPING_S)

    async def _check_config(self) -> None:
        if self._reloader.file_changed() or self._reload_asked:
            self._reload_asked = False
            try:
                await asyncio.to_thread(self._reloader.load, self.config, time.time())
                self.warn("file", None)
                self.changed()
            except InputError as error:
                self.warn("file", f"the earlier settings stay in force. {error}")
        negotiating = self.machine is not None and self.machine.state == "negotiating"
        if config := self._reloader.take_due(time.time(), time.monotonic(), negotiating=negotiating):
            self._switch_to(config)

    def _needing_restart(self, new: Config) -> dict[str, bool]:
        """For each setting that a running service cannot change, whether `new` changes it."""
        old = self.config
        return {
            "state_dir": new.state_dir != old.state_dir,
            "listen in [network]": new.network.listen != old.network.listen,
            "[[meters]]": bool(new.meters) and not self._reads_meters,
            "[alerts]": new.alerts is not None and not self._sends_alerts,
            "[api]": new.api != old.api,
            "[tls]": new.tls != old.tls,
            "start in [community]": new.community.calendar.rolling != old.community.calendar.rolling,
        }

    def _switch_to(self, new: Config) -> None:
        before = self.config
        fixed_at_start = [name for name, differs in self._needing_restart(new).items() if differs]
        self.warn(
            "restart",
            f"restart to take up the change to {' and '.join(fixed_at_start)}" if fixed_at_start else None,
        )
        # The new addresses were checked against the new [tls], and must not be dialled without it.
        if new.tls != before.tls or new.community.calendar.rolling != before.community.calendar.rolling:
            return
        network = replace(new.network, listen=before.network.listen)
        self.config = replace(new, state_dir=before.state_dir, api=before.api, network=network)
        self._in_force.save(partial(encode_in_force, self.config))
        self.log.info("took up the changed settings, at revision %d", new.community.rules.revision)
        self._follow_roster()
        self._follow_config(before)
        for extension in self.extensions:
            extension.reconfigure()
        self.changed()

    @api.public
    async def _get_health(self, _request: web.Request) -> web.Response:
        if self.failure is not None:
            return api.json_response(Health("failed"), 503)
        return api.json_response(Health("ok"))

    async def _get_status(self, _request: web.Request) -> web.Response:
        return api.json_response(self.status())

"""The part of a running service that receives, checks, installs and passes on the organiser's updates."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from peakshift.errors import InputError, PeerError
from peakshift.files import change_stamp, read_bytes
from peakshift_service.configuration.received import UpdateArrival
from peakshift_service.configuration.tables import ServiceConfig, Settings
from peakshift_service.extension import Extension
from peakshift_service.links.pool import Links
from peakshift_service.links.tls import MAX_PEM_BYTES, Credentials, member_label
from peakshift_service.logs import MemberLog
from peakshift_service.updates.installing import UpdateInstaller
from peakshift_service.updates.relay import Relay
from peakshift_service.updates.signed import (
    MAX_UPDATE_BYTES,
    UPDATE_FILE,
    Update,
    read_stored,
    read_verified,
    update_name,
)
from peakshift_service.updates.sync import SYNC_S, SyncMessage, read_sync, sync

TICK_S = 1.0
RETRY_S = 60.0
"""Between two attempts to install an update that is stuck, if no file changes meanwhile."""
RESYNC_S = 30.0


class UpdateHost(Protocol):
    """What the `Updater` asks of its node."""

    links: Links
    log: MemberLog

    @property
    def config(self) -> ServiceConfig: ...

    def send_bulletin(self, peer: str, body: dict[str, object]) -> None: ...

    def warn(self, key: str, text: str | None) -> None: ...

    def spawn(self, work: Coroutine[object, object, None]) -> asyncio.Task[None]: ...

    def reload_soon(self) -> None: ...

    def check_certificates(self) -> None: ...


class Updater(Extension):
    """Every service with TLS has one. An update comes over a link, in a sync, or as a file.

    Whichever way, it counts only if the authority signed it and it is newer than the one held. It is then
    passed on even if it does not fit this home. The node takes the installed files up like any others.
    """

    hears_refused_peers = True  # an update is what brings their settings back into line

    def __init__(
        self, node: UpdateHost, credentials: Credentials, parse: Callable[[Settings], object]
    ) -> None:
        self._node = node
        self._credentials = credentials
        self._parse = parse
        self._relay = Relay(node.send_bulletin)
        self._folder: Path | None = None
        self._installing = asyncio.Lock()
        self._syncing = asyncio.Semaphore(2)
        """Each may hold a whole update in memory."""
        self._source_stamps: dict[Path, object] = {}
        self._retry_at = math.inf
        self._file_stamp: object = None
        self._kept_revoked: frozenset[int] = frozenset()

    async def start(self) -> None:
        await self._open_folder()
        self._node.links.answer_sync = self._answer_sync
        self._node.spawn(self._run())
        self._node.spawn(self._sync_with_refused_peers())

    def connected(self, peer: str) -> None:
        self._relay.tell(peer)

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        self._relay.hear(peer, body, time.monotonic())

    async def _run(self) -> None:
        while True:
            if self._credentials.received != self._folder:
                await self._open_folder()
            await self._keep_revoked()
            await self._take_file()
            await self._take_download()
            moved = any(change_stamp(path) != stamp for path, stamp in self._source_stamps.items())
            if moved or time.monotonic() >= self._retry_at:
                async with self._installing:
                    await self._install(self._relay.data, read_stored(self._relay.data, UPDATE_FILE))
            self._relay.tick(set(self._node.links.connected), time.monotonic())
            await asyncio.sleep(TICK_S)

    async def _open_folder(self) -> None:
        """Start from what is stored for the present authority. A damaged copy is fetched again."""
        async with self._installing:
            self._folder = self._credentials.received
            self._relay = Relay(self._node.send_bulletin)
            self._source_stamps = {}
            self._kept_revoked = frozenset()
            self._retry_at = math.inf
            self._node.warn("update", None)
            if self._folder is not None:
                with suppress(InputError):
                    data = read_bytes(self._folder / UPDATE_FILE, MAX_UPDATE_BYTES)
                    await self._install(data, read_stored(data, UPDATE_FILE))

    async def _keep_revoked(self) -> None:
        """However a list came, its entries outlast it."""
        serials = self._credentials.revoked_serials
        if self._folder is not None and serials != self._kept_revoked:
            installer = UpdateInstaller(self._node.config, self._folder, self._parse)
            with suppress(InputError):  # tried again; a disk that cannot be written has its own warning
                await asyncio.to_thread(installer.keep_revoked, serials)
                self._kept_revoked = serials

    async def _take_file(self) -> None:
        path = self._node.config.path.parent / UPDATE_FILE
        stamp = change_stamp(path)
        if stamp == self._file_stamp:
            return
        self._file_stamp = stamp
        self._node.warn("update file", None)
        try:
            # A file stays where it was put, so in time an older one is there, and that is no fault.
            if stamp is not None and (data := read_bytes(path, MAX_UPDATE_BYTES)) != self._relay.data:
                await self._accept(data, str(path))
        except _OlderUpdate as error:
            self._node.log.info("%s %s, and is left aside", error.where, error.problem)
        except InputError as error:
            self._node.warn("update file", f"an update was refused. {error}")

    async def _take_download(self) -> None:
        relay = self._relay
        if relay.arrival is None:
            return
        peer, claimed, data = relay.arrival
        try:
            await self._accept(data, f"the update from {member_label(peer)}")
        except InputError as error:
            self._node.log.once((peer, "update"), f"refused {error.where}: it {error.problem}")
        if relay.serial < claimed:
            relay.distrust(peer, time.monotonic())
        relay.arrival = None

    async def _accept(self, data: bytes, where: str) -> None:
        """Raises `InputError` for an update that is altered, foreign or older."""
        async with self._installing:
            assert self._folder is not None
            authority = read_bytes(self._credentials.files.authority, MAX_PEM_BYTES)
            update = await asyncio.to_thread(read_verified, data, authority, where)
            # The record of the last arrival still bars older ones if the update itself has been damaged.
            latest = max(self._relay.serial, UpdateArrival.read(self._folder).serial)
            if update.serial < latest:
                raise _OlderUpdate(where, f"is older than {update_name(latest)}", "use the newer one")
            if update.serial > self._relay.serial:
                self._node.log.info("received %s", update_name(update.serial))
                await self._install(data, update)

    async def _install(self, data: bytes, update: Update) -> None:
        assert self._folder is not None
        node = self._node
        installer = UpdateInstaller(node.config, self._folder, self._parse)
        before = {path: change_stamp(path) for path in (node.config.path, *self._source_stamps)}
        problem = None
        await self._keep_revoked()
        try:
            await asyncio.to_thread(installer.install, data, update)
        except InputError as error:
            problem = f"{update_name(update.serial)} cannot be taken up in full. {error}"
        node.warn("update", problem)
        self._retry_at = time.monotonic() + RETRY_S if problem else math.inf
        self._source_stamps = {path: before.get(path, change_stamp(path)) for path in installer.sources}
        # Links to the revoked close before the update is offered, so they never learn what is in it.
        node.check_certificates()
        if installer.settings_changed:
            node.reload_soon()
        if update.serial != self._relay.serial:
            self._relay.hold(data, update.serial, len(update.members))
        if node.config.id in update.members:
            self._relay.give_receipt(update.members.index(node.config.id), taken=problem is None)

    async def _answer_sync(self, request: web.BaseRequest) -> web.Response:
        certificate = request.get_extra_info("peercert") or {}
        if int(certificate.get("serialNumber", "0"), 16) in self._credentials.revoked_serials:
            return web.Response(status=403)
        try:
            async with asyncio.timeout(SYNC_S), self._syncing:
                theirs = await read_sync(request.content)
                # Shielded: a client's timeout must not free the lock while a thread still installs.
                hearing = asyncio.ensure_future(self._hear_sync(theirs, f"from {request.remote}"))
                refusal = await asyncio.shield(hearing)
        except (PeerError, OSError, web.RequestPayloadError, HttpProcessingError):
            return web.Response(status=400)
        relay = self._relay
        answer = SyncMessage(relay.news, relay.data if theirs.serial < relay.serial else None, refusal)
        return web.Response(body=msgspec.msgpack.encode(answer))

    async def _hear_sync(self, theirs: SyncMessage, origin: str) -> str | None:
        """Gives the reason if their update is refused."""
        if theirs.update is not None:
            try:
                await self._accept(theirs.update, f"the update {origin}")
            except InputError as error:
                self._node.log.once((origin, "update"), f"refused {error.where}: it {error.problem}")
                return error.problem
        if theirs.news is not None:
            self._relay.merge(theirs.news)
        return None

    async def _sync_with_refused_peers(self) -> None:
        """A peer that will not link may have missed the update that made it a neighbour; or we have."""
        synced_at: dict[str, float] = {}
        while True:
            for peer, address in self._node.links.refusing.items():
                if time.monotonic() - synced_at.get(peer, -math.inf) >= RESYNC_S:
                    synced_at[peer] = time.monotonic()
                    with suppress(PeerError):
                        context = self._credentials.client_context
                        answer = await sync(address, context, self._relay.news, self._relay.data)
                        await self._hear_sync(answer, f"from {member_label(peer)}")
            await asyncio.sleep(TICK_S)


class _OlderUpdate(InputError):
    """It is genuine, but has been replaced."""

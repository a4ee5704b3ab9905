"""One greeted websocket: bounded in both directions, and closed when it falls silent."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import TypeAlias

from aiohttp import ClientError, ClientWebSocketResponse, WSCloseCode, WSMessage, WSMsgType, web

from peakshift.errors import PeerError
from peakshift.negotiation.wire.greeting import Bulletin, Greeting, read_greeting
from peakshift.negotiation.wire.settings import WireSettings
from peakshift_service.links.tls import Identity
from peakshift_service.logs import printable
from peakshift_service.supervision import Supervisor

PATH = "/link"

MAX_QUEUED_MESSAGES = 256
MAX_QUEUED_FRAMES = 4
"""The queue holds as many bytes as this many of the largest messages."""
MESSAGES_PER_S = 2000
BURST_MESSAGES = 10_000
"""A faster peer is read more slowly, and TCP holds it back. An honest one can be this fast on loopback."""
LARGEST_FRAME_COST = 16
"""The largest message counts as this many more, and others in proportion."""
CLOSING_S = 1.0

_PING_COST = 100
_CHECKS_BEFORE_PING = 2
_CHECKS_BEFORE_CLOSING = 4
_BINARY = WSMsgType.BINARY

WebSocket: TypeAlias = "web.WebSocketResponse | ClientWebSocketResponse"


class CloseCode(IntEnum):
    """The close codes in use. RFC 6455 leaves 4000 to 4999 to applications."""

    LEAVING = WSCloseCode.GOING_AWAY
    REFUSED = WSCloseCode.POLICY_VIOLATION
    DUPLICATE = 4000
    SILENT = 4001


class Refused(PeerError):
    """The other end turned this one away, and said why."""


async def receive_greeting(ws: WebSocket) -> Greeting:
    message = await ws.receive()
    if message.type is _BINARY:
        return read_greeting(message.data)
    raise _frame_fault(message) or ConnectionResetError()


async def hang_up(ws: WebSocket, code: CloseCode, reason: str = "") -> None:
    with suppress(OSError, ClientError):
        async with asyncio.timeout(CLOSING_S):
            # A close frame holds 123 bytes of text, which must not end inside a character.
            await ws.close(code=code, message=reason.encode()[:123].decode(errors="ignore").encode())


def _frame_fault(message: WSMessage) -> PeerError | None:
    """What is wrong with a frame that is not data. None for a socket that has simply ended."""
    if message.type is WSMsgType.CLOSE and message.data == CloseCode.REFUSED:
        return Refused(f"it refuses this end: {printable(message.extra or '')}")
    if message.type is WSMsgType.ERROR and (code := getattr(message.data, "code", None)):
        too_big = code == WSCloseCode.MESSAGE_TOO_BIG
        return PeerError("it sent too large a message" if too_big else "it sent a broken frame")
    if message.type in (WSMsgType.TEXT, WSMsgType.PING, WSMsgType.PONG):
        return PeerError("it sent a frame that is not binary")
    return None


class PeerSocket:
    """Owns one websocket to a peer, from the end of the greetings to the close frame.

    Sending never waits, reading is rate-limited, and nothing is delivered once `close` has been called.
    `Links` decides which socket to a peer is kept, and awaits its `run`.
    """

    def __init__(
        self,
        ws: WebSocket,
        greeting: Greeting,
        identity: Identity | None,
        own: Greeting,
        frame_bytes: int,
        *,
        dialled: bool,
    ) -> None:
        """`frame_bytes` is the largest message that `ws` takes."""
        self.peer = greeting.id
        self.session = greeting.session
        self.settings = greeting.settings
        """The peer's, as it last gave them."""
        self.difference: str | None = None
        """How they differ from this member's."""
        self.frame_bytes = frame_bytes
        self._own_settings = own.settings
        self.identity = identity
        self.dialled = dialled
        self.fault: PeerError | None = None
        """Why the socket closed, if either end was at fault."""
        self._ws = ws
        self._loop = asyncio.get_running_loop()
        self.opened_at = self._loop.time()
        self._heard_at = self.opened_at
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._ping_due = False
        self._writer_wakeup: asyncio.Future[None] | None = None
        self._close_frame: tuple[CloseCode, str] | None = None
        self._time_limit: asyncio.Timeout | None = None
        self._silence_timer: asyncio.TimerHandle | None = None

    @property
    def closing(self) -> bool:
        return self._close_frame is not None

    def send(self, data: bytes) -> None:
        """Never waits. A full queue drops the message, which the negotiation sends again."""
        room_bytes = MAX_QUEUED_FRAMES * self.frame_bytes - self._queued_bytes
        if len(self._queue) < MAX_QUEUED_MESSAGES and len(data) <= room_bytes:
            self._enqueue(data)

    def announce(self, settings: WireSettings) -> None:
        """Tell the peer if our settings have changed. Nobody repeats this, so it is never dropped."""
        if settings != self._own_settings:
            self._own_settings = settings
            self._enqueue(Bulletin({"settings": settings}).encode())

    def close(self, code: CloseCode, reason: str = "") -> None:
        """Deliver nothing more, send what is queued, and end `run`."""
        if self._close_frame is None:
            self._close_frame = code, reason
            if self._time_limit is not None:
                self._time_limit.reschedule(self._loop.time() + CLOSING_S)
            self._wake_writer()

    def refuse(self, fault: PeerError) -> None:
        if self._close_frame is None:
            self.fault = fault
            self.close(CloseCode.REFUSED, str(fault))

    async def run(
        self, deliver: Callable[[str, bytes, float], None], silence_s: float, supervisor: Supervisor
    ) -> None:
        """`deliver` gets the peer, a message and the time. It may raise `PeerError`."""
        reader = supervisor.spawn(self._read(deliver))
        self._watch_for_silence(supervisor, silence_s / _CHECKS_BEFORE_CLOSING, silent_checks=0)
        try:
            await self._write_until_closed()
        except (OSError, ClientError):
            await asyncio.wait([reader], timeout=CLOSING_S)  # the peer's reason may be waiting to be read
        finally:
            self.close(CloseCode.LEAVING)
            if self._silence_timer is not None:
                self._silence_timer.cancel()
            reader.cancel()
            await asyncio.wait([reader])
        code, reason = self._close_frame or (CloseCode.LEAVING, "")
        await hang_up(self._ws, code, reason)

    def _enqueue(self, data: bytes) -> None:
        self._queue.append(data)
        self._queued_bytes += len(data)
        self._wake_writer()

    def _wake_writer(self) -> None:
        wakeup = self._writer_wakeup
        if wakeup is not None and not wakeup.done():
            wakeup.set_result(None)

    async def _write_until_closed(self) -> None:
        try:
            async with asyncio.timeout(CLOSING_S if self.closing else None) as self._time_limit:
                await self._write()
        finally:
            self._time_limit = None

    async def _write(self) -> None:
        queue = self._queue
        send = self._ws.send_bytes
        while True:
            if queue:
                data = queue.popleft()
                self._queued_bytes -= len(data)
                await send(data)
            elif self._close_frame is not None:
                return
            elif self._ping_due:
                self._ping_due = False
                await self._ws.ping()
            else:
                self._writer_wakeup = self._loop.create_future()
                await self._writer_wakeup

    async def _read(self, deliver: Callable[[str, bytes, float], None]) -> None:
        receive = self._ws.receive
        clock = self._loop.time
        allowance = float(BURST_MESSAGES)
        try:
            while True:
                message = await receive()
                if self._close_frame is not None:
                    return
                now = clock()
                allowance = min(allowance + (now - self._heard_at) * MESSAGES_PER_S, BURST_MESSAGES)
                self._heard_at = now
                if message.type is _BINARY:
                    allowance -= 1 + LARGEST_FRAME_COST * len(message.data) // self.frame_bytes
                    deliver(self.peer, message.data, now)
                elif message.type in (WSMsgType.PING, WSMsgType.PONG):
                    allowance -= _PING_COST
                    if message.type is WSMsgType.PING:
                        await self._ws.pong(message.data)
                elif fault := _frame_fault(message):
                    raise fault
                else:
                    return
                if allowance < 0:
                    await asyncio.sleep(-allowance / MESSAGES_PER_S)
        except PeerError as fault:
            self.refuse(fault.with_traceback(None))
        except (OSError, ClientError):
            pass
        finally:
            self.close(CloseCode.LEAVING)

    def _watch_for_silence(self, supervisor: Supervisor, step_s: float, silent_checks: int) -> None:
        # Counting checks, and not seconds, keeps a pause of our own from being blamed on the peer.
        if silent_checks >= _CHECKS_BEFORE_CLOSING:
            self.close(CloseCode.SILENT)
            return
        if silent_checks >= _CHECKS_BEFORE_PING:
            self._ping_due = True
            self._wake_writer()
        heard_before = self._heard_at

        def check() -> None:
            silent = self._heard_at == heard_before
            self._watch_for_silence(supervisor, step_s, silent_checks + 1 if silent else 0)

        self._silence_timer = supervisor.call_later(step_s, check)

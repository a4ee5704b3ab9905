"""One charger's websocket: OCPP's calls and answers, bounded in size, rate and time."""

import asyncio
import itertools
import json
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from aiohttp import WSMsgType, web

from peakshift.errors import PeerError
from peakshift_agent.chargers.frames import (
    CALL,
    ERROR,
    RESULT,
    CallRefusedError,
    OcppFrame,
    read_call,
    read_frame,
)
from peakshift_agent.chargers.orders import ChargeOrder, ChargerRequest, Payload
from peakshift_agent.chargers.station import Station
from peakshift_service import wall_clock

MOST_MESSAGE_BYTES = 1 << 18
"""The end of a session may carry a night's meter values."""
ANSWER_S = 60.0
SILENCE_S = 240.0
"""A quiet charger is asked something well before this, since many answer no pings."""
PING_S = 30.0
"""Keeps routers' tables open, and has TCP find a peer that is gone."""
TICK_S = 2.0
"""For what only time brings about. A message or a new order is acted on at once."""
MESSAGES_PER_S = 20
BURST_MESSAGES = 500
"""A faster charger is read more slowly, and TCP holds it back."""

_BYTES_PER_MESSAGE = 2048
"""A larger message counts as several."""
_MOST_NONSENSE = 20
"""In a row."""


class ChargerLink:
    """Carries a `Station`'s answers and requests over one socket, one request at a time."""

    def __init__(
        self,
        ws: web.WebSocketResponse,
        station: Station,
        orders: Callable[[], Mapping[str, ChargeOrder]],
        changed: Callable[[], None],
        keep: Callable[[], Awaitable[bool]] | None = None,
    ) -> None:
        """`changed` is called whenever the station may know more. A call is answered only if `keep` is true.

        Otherwise the link ends. A charger gives up a call after a few errors, but keeps it while offline.
        """
        self._keep = keep
        self._answering = asyncio.Lock()
        self._ws = ws
        self._station = station
        self._orders = orders
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._closing = asyncio.Event()
        self._awaited: tuple[str, asyncio.Future[Payload | None]] | None = None
        self._heard_s = self._loop.time()
        self._nonsense = 0
        self.seen: Counter[str] = Counter()
        """Counts the pings, the pongs and the frames that could not be read."""
        self.slowest_s = 0.0
        # A charger may answer over a new socket what it was asked over an old one.
        prefix = os.urandom(4).hex()
        self._call_ids = (f"{prefix}-{number}" for number in itertools.count())

    def wake(self) -> None:
        """The orders have changed."""
        self._woken.set()

    def close(self) -> None:
        self._closing.set()

    async def run(self) -> None:
        """Until either end closes. Raises `PeerError`, or `OSError` for a socket that fails or stalls."""
        self._station.connected(wall_clock.look())
        work = (self._read(), self._steer(), self._ping(), self._closing.wait())
        tasks = [asyncio.ensure_future(each) for each in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _ping(self) -> None:
        while True:
            await asyncio.sleep(PING_S)
            if self._loop.time() - self._heard_s > SILENCE_S:
                return
            self.seen["ping"] += 1
            async with asyncio.timeout(ANSWER_S):
                await self._ws.ping()

    async def _read(self) -> None:
        paid_until_s = 0.0
        async for message in self._ws:
            self._heard_s = self._loop.time()
            if message.type is WSMsgType.TEXT:
                await self._take(message.data)
            elif message.type is WSMsgType.BINARY:
                await self._take(message.data.decode(errors="replace"))
            elif message.type is WSMsgType.PING:
                async with asyncio.timeout(ANSWER_S):
                    await self._ws.pong(message.data)
            elif message.type is WSMsgType.PONG:
                self.seen["pong"] += 1
            elif message.type is WSMsgType.ERROR:
                if hasattr(message.data, "code"):
                    raise PeerError(f"it sent a broken frame, or more than {MOST_MESSAGE_BYTES} bytes")
                return
            cost_s = (1 + len(message.data) // _BYTES_PER_MESSAGE) / MESSAGES_PER_S
            now_s = self._loop.time()
            paid_until_s = max(paid_until_s, now_s - BURST_MESSAGES / MESSAGES_PER_S) + cost_s
            await asyncio.sleep(paid_until_s - now_s)

    async def _take(self, text: str) -> None:
        frame = read_frame(text)
        if frame is None:
            self._pass_over(text)
            return
        self._nonsense = 0
        if frame.kind == CALL:
            async with self._answering:
                answer = self._answer(frame)
                if self._keep and not await self._keep():
                    raise ConnectionAbortedError
                await self._send(answer)
            self._changed()
            self.wake()
        elif self._awaited and self._awaited[0] == frame.call_id:
            self._resolve(frame.payload if frame.kind == RESULT and isinstance(frame.payload, dict) else {})

    def _pass_over(self, text: str) -> None:
        self.seen["nonsense"] += 1
        self._nonsense += 1
        if self._nonsense > _MOST_NONSENSE:
            raise PeerError("it sends only messages that are not OCPP")
        if self._awaited and f'"{self._awaited[0]}"' in text:  # a broken answer, so no other will come
            self._resolve(None)

    def _resolve(self, answer: Payload | None) -> None:
        if self._awaited and not self._awaited[1].done():
            self._awaited[1].set_result(answer)

    def _answer(self, frame: OcppFrame) -> list[object]:
        try:
            action, call = read_call(frame.action, frame.payload)
        except CallRefusedError as error:
            return [ERROR, frame.call_id, *error.args, {}]
        return [RESULT, frame.call_id, self._station.answer(action, call, wall_clock.look())]

    async def _steer(self) -> None:
        while True:
            self._woken.clear()
            async with self._answering:  # no request may name a session before its charger has the id
                request = self._station.next_request(self._orders(), wall_clock.look())
            self._changed()
            if request:
                request.answered(await self._ask(request))
                continue
            timer = self._loop.call_later(TICK_S, self._woken.set)
            try:
                await self._woken.wait()
            finally:
                timer.cancel()

    async def _ask(self, request: ChargerRequest) -> Payload | None:
        call_id = next(self._call_ids)
        answer: asyncio.Future[Payload | None] = self._loop.create_future()
        self._awaited = call_id, answer
        asked_s = self._loop.time()
        await self._send([CALL, call_id, request.action, request.payload])
        with suppress(TimeoutError):
            async with asyncio.timeout(ANSWER_S):
                await answer
            self.slowest_s = max(self.slowest_s, self._loop.time() - asked_s)
            return answer.result()
        self.seen["unanswered"] += 1
        return None

    async def _send(self, frame: list[object]) -> None:
        async with asyncio.timeout(ANSWER_S):
            await self._ws.send_str(json.dumps(frame, separators=(",", ":")))

"""An operator's limits at the meter reader: their routes, and their records on disk."""

import asyncio
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec
from aiohttp import web

from peakshift.allocation.operator_limits import MOST_LIMITS, LimitRecord, issued, lifted
from peakshift.allocation.view import reader_label
from peakshift.errors import InputError
from peakshift.files import parse_json
from peakshift.site.operator_limit import OperatorLimit, read_operator_limit
from peakshift_service import wall_clock
from peakshift_service.extension import Extension
from peakshift_service.node import Node
from peakshift_service.store.records import Kind
from peakshift_service.web.api import json_response
from peakshift_service.web.limit_documents import LimitReport, LimitReports

if TYPE_CHECKING:  # only a street with a contract loads it
    from peakshift.allocation.watch import StreetWatch

LIMITS = Kind("limits", "the record of an operator's limit", msgspec.json.Decoder(LimitRecord).decode)
SAVE_S = 60.0


class OperatorLimits(Extension):
    """`wake` has the member act on limits that have changed."""

    def __init__(
        self, node: Node[Any, Any], watch: Callable[[], "StreetWatch | None"], wake: Callable[[], None]
    ) -> None:
        self._node = node
        self._watch = watch
        self._wake = wake
        self._saver = node.storage.saver(LIMITS)
        self._saved: dict[str, bytes] = {}

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        path = "/api/limits"
        return [web.get(path, self._get), web.post(path, self._post), web.delete(path, self._delete)]

    async def start(self) -> None:
        records = await asyncio.to_thread(self._stored, MOST_LIMITS)
        if records and (watch := self._watch()):
            watch.limit_recorder.records = {each.limit.issued_s: each for each in records}
            self._enter(watch, [each.limit for each in records])
        self._node.spawn(self._keep_records())

    async def stop(self) -> None:
        self._save()

    def impose(self, document: object, where: str = "limit") -> None:
        """Raises `InputError`, and then changes nothing."""
        watch = self._reader(where)
        asked = read_operator_limit(document, where, watch.calendar.rules.size, wall_clock.wall_s())
        self._enter(watch, [issued(watch.book.limits, asked)])

    def lift(self, where: str = "limit") -> None:
        """End every limit now. Raises `InputError`."""
        watch = self._reader(where)
        self._enter(watch, lifted(watch.book.limits, wall_clock.wall_s()))

    def _reader(self, where: str) -> "StreetWatch":
        watch = self._watch()
        if watch is None or not watch.reader:
            fix = "have the organiser name one as meter_reader in [community.supply]"
            raise InputError(where, "needs a member that reads the street's meter", fix)
        if not watch.reads_meter:
            problem = "came to a member that does not read the street's meter"
            raise InputError(where, problem, f"send it to {reader_label(watch.reader)}")
        return watch

    def _enter(self, watch: "StreetWatch", limits: list[OperatorLimit]) -> None:
        self._node.announce(watch.take_limits(limits, wall_clock.look()))
        self._wake()
        self._save()

    async def _keep_records(self) -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            self._save()

    def _save(self) -> None:
        bodies = {_key(each): msgspec.json.encode(each) for each in self._running()}
        for key, body in bodies.items() - self._saved.items():
            self._saver.save(partial(bytes, body), key)
        self._saved = bodies

    def _running(self) -> list[LimitRecord]:
        watch = self._watch()
        return list(watch.limit_recorder.records.values()) if watch and watch.reads_meter else []

    def _stored(self, most: int | None = None) -> list[LimitRecord]:
        store = self._node.storage.store
        keys = store.keys(LIMITS)[-most:] if most else store.keys(LIMITS)
        return [record for key in keys if (record := store.read(LIMITS, key))]

    async def _get(self, _request: web.Request) -> web.Response:
        return self._answer([*await asyncio.to_thread(self._stored), *self._running()])

    async def _post(self, request: web.Request) -> web.Response:
        self.impose(parse_json(await request.read(), "limit"))
        return await self._answer_once_saved()

    async def _delete(self, _request: web.Request) -> web.Response:
        self.lift()
        return await self._answer_once_saved()

    async def _answer_once_saved(self) -> web.Response:
        await self._saver.flush()
        if self._saver.problem:
            raise web.HTTPInsufficientStorage(
                text=f"not saved ({self._saver.problem}): the change is in force, but a restart may lose it"
            )
        return self._answer(self._running())

    def _answer(self, records: list[LimitRecord]) -> web.Response:
        zone, now_s = self._node.config.community.calendar.zone, wall_clock.wall_s()
        latest = sorted({each.limit.issued_s: each for each in records}.items(), reverse=True)
        return json_response(LimitReports([_report(record, zone, now_s) for _, record in latest]))


def _key(record: LimitRecord) -> str:
    return f"{datetime.fromtimestamp(record.limit.issued_s, UTC):%Y-%m-%dT%H%M%S-%f}"


def _report(record: LimitRecord, zone: tzinfo, now_s: float) -> LimitReport:
    limit = record.limit
    start_s = min(limit.from_s, limit.until_s)  # it may have been lifted before it began
    received, start, until = (
        datetime.fromtimestamp(round(at_s), zone) for at_s in (limit.issued_s, start_s, limit.until_s)
    )
    return LimitReport(
        limit_kw=limit.limit_kw,
        until=until,
        start=start,
        devices_only=limit.devices_only,
        received=received,
        kept=not record.minutes_over if record.minutes_seen else None,
        highest_kw=record.highest_kw,
        minutes_measured=record.minutes_seen,
        minutes_over=record.minutes_over,
        minutes_not_measured=max(record.minutes_by(now_s) - record.minutes_seen, 0),
    )

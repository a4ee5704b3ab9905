"""Keeps a home's charging sessions in its store, for good."""

import asyncio
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

import msgspec

from peakshift.clock.wall import DAY_S
from peakshift.sessions.book import ChargeBook
from peakshift.sessions.export import export_sessions
from peakshift.sessions.record import LONGEST_SESSION_S, ChargeRecord, CounterReading
from peakshift.site.peak import DayPeak
from peakshift.site.wiring import MAIN
from peakshift_agent.daily import HomeDriver
from peakshift_agent.driver_list import card_key
from peakshift_agent.drivers.prices import SlotPrices
from peakshift_agent.drivers.register import DriverRegister
from peakshift_agent.drivers.reserve import DiskReserve
from peakshift_agent.drivers.stored import SESSIONS
from peakshift_agent.node import HomeNode
from peakshift_agent.outlets import Outlet
from peakshift_service import wall_clock

PRICING_S = 300.0
_RECENT_S = 35 * DAY_S
"""Sessions stay in memory this long after their end: for the month's sums, and to know a repeated message."""
_LOADED_PAGES = 120
"""At the start. A session that began before these has outlasted any stay."""


class SessionRecorder:
    """Gives a `ChargeBook` the chargers' messages, the drivers and the prices, and saves what it changes."""

    def __init__(self, node: HomeNode, home: HomeDriver, register: DriverRegister) -> None:
        self._node = node
        self._home = home
        self._register = register
        self._store = store = node.storage.store
        self._file = node.storage.saver(SESSIONS)
        self._reserve = DiskReserve(store.folder)
        self._prices = SlotPrices(home, store)
        self._priced_s = 0.0
        self.book = ChargeBook(self._prices.slot_at)
        self.interrupted: set[str] = set()
        """The devices whose session has ended while its car waits for the next."""
        for key in store.keys(SESSIONS)[-_LOADED_PAGES:]:
            self.book.load(key, store.read(SESSIONS, key) or [])

    def current(self, device: str) -> ChargeRecord | None:
        """The session of the car that is charging there."""
        record = self.book.latest(device)
        is_current = record and not record.refused and (record.ended_s is None or device in self.interrupted)
        return record if is_current else None

    def start(
        self, outlet: Outlet, transaction_id: int, reading: CounterReading, card: str | None, *, refused: bool
    ) -> None:
        """With no `card`, the start was not heard, and `reading` is the first that was."""
        reading = _believable(reading)
        key = f"{datetime.fromtimestamp(wall_clock.wall_s(), UTC):%Y-%m-%d}"
        if key not in self.book.pages:
            self.book.load(key, self._store.read(SESSIONS, key) or [])
        record = ChargeRecord(outlet.charge_point, transaction_id, outlet.device, reading.at_s, reading)
        record.card, record.refused = _printable(card_key(card or "")), refused
        record.driver = self._register.driver_of(card or "", outlet.device) or ""
        record.meter_start_kwh = None if card is None else reading.counter_kwh
        self.book.start(record, key)
        self._save()

    def count(self, outlet: Outlet, transaction_id: int, reading: CounterReading) -> None:
        is_known = self.book.count(outlet.charge_point, transaction_id, outlet.device, _believable(reading))
        latest = self.book.latest(outlet.device)
        if not is_known and transaction_id > 0 and not (latest and reading.at_s <= (latest.ended_s or 0)):
            self.start(outlet, transaction_id, reading, None, refused=False)
        self._save()

    def stop(
        self, charge_point: str, transaction_id: int, reading: CounterReading, kwh_per_unit: float
    ) -> None:
        """Only its end shows that a charger gives both readings in another unit than Wh."""
        record = self.book.find(charge_point, transaction_id)
        if kwh_per_unit != 1e-3 and record and record.meter_start_kwh and record.meter_stop_kwh is None:
            record.meter_start_kwh *= kwh_per_unit / 1e-3
        self.book.stop(charge_point, transaction_id, _believable(reading))
        self._save()

    def vacate(self, device: str) -> None:
        self.book.vacate(device, wall_clock.wall_s())
        self._save()

    async def flush(self) -> bool:
        """Returns whether the sessions are on disk. A full one gets as much of the reserve as they need."""
        while True:
            await self._file.flush()
            if self._file.problem is None:
                return True
            if not await asyncio.to_thread(self._reserve.release):
                return False

    async def price_periodically(self) -> None:
        while True:
            self._prices.forget()
            self.update_prices()
            if not self._file.waiting:
                self.book.forget_before(wall_clock.wall_s() - _RECENT_S)
            if self._file.problem is None:
                await asyncio.to_thread(self._reserve.refill)
            await asyncio.sleep(PRICING_S)

    def update_prices(self) -> None:
        """A slot's price may change until the slot has ended, and an estimate until it is published."""
        since_s, self._priced_s = self._priced_s, wall_clock.wall_s()
        since_s = since_s or self._priced_s - DAY_S
        for key, page in self.book.pages.items():
            if self._prices.update((slot for record in page for slot in record.slots), since_s):
                self._file.save(partial(msgspec.json.encode, page), key, soon=False)

    def csv(self, driver: str | None) -> Iterator[bytes]:
        """All sessions, or one driver's. The pieces may be drawn in a thread."""
        self.update_prices()

        def wanted(page: list[ChargeRecord]) -> list[ChargeRecord]:
            return [record for record in page if driver in (None, record.driver)]

        recent = {key: msgspec.json.encode(wanted(page)) for key, page in self.book.pages.items()}

        def pages() -> Iterator[list[ChargeRecord]]:
            for key in sorted({*self._store.keys(SESSIONS), *recent}):
                page = SESSIONS.decode(recent[key]) if key in recent else self._store.read(SESSIONS, key)
                yield wanted(page or [])

        calendar = self._home.home_config.calendar
        return export_sessions(
            pages(), calendar.zone, calendar.currency, () if driver else self._meter_peaks()
        )

    def _meter_peaks(self) -> list[DayPeak]:
        """The days that count, in the months for which the street's record comes from a meter."""
        contract = self._home.home_config.calendar.contract
        if contract is None or not (rule := contract.peak) or not contract.meter_reader:
            return []
        if rule.circuit not in (MAIN, *(meter.measures for meter in self._node.config.meters)):
            return []
        record = self._node.peak_record()
        months = (rule.counted(record, month) for month in {each.month for each in record})
        return [each for days in months if all(day.start_s for day in days) for each in days]

    def _save(self) -> None:
        for key in self.book.take_changed():
            page = self.book.pages[key]
            unpriced = (slot for record in page for slot in record.slots if slot.price is None)
            self._prices.update(unpriced, 0.0)
            self._file.save(partial(msgspec.json.encode, page), key)


def _believable(reading: CounterReading) -> CounterReading:
    now_s = wall_clock.wall_s()
    return (
        reading
        if now_s - LONGEST_SESSION_S <= reading.at_s <= now_s
        else CounterReading(now_s, reading.counter_kwh)
    )


def _printable(card: str) -> str:
    """A charger's JSON may spell anything, at any length, and half of a character cannot be stored."""
    return "".join(each if each.isprintable() else "?" for each in card[:64])

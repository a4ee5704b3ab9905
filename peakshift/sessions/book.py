"""The recent sessions of one home's chargers, as a state machine: messages in, changed pages out.

A charger repeats a message until it is answered, and sends what it queued while offline long afterwards. So
every step finds its session by what the message says, and taking a message twice changes nothing.
"""

from collections.abc import Iterator
from itertools import pairwise

from peakshift.sessions.record import ChargeRecord, CounterReading, SlotAt

_REPEAT_S = 60.0


class ChargeBook:
    """A session stays on the page on which it was entered, so that one write stores any change to it."""

    def __init__(self, slot_at: SlotAt) -> None:
        self.pages: dict[str, list[ChargeRecord]] = {}
        self._slot_at = slot_at
        self._changed: set[str] = set()
        self._by_charger: dict[str, list[tuple[str, ChargeRecord]]] = {}
        self._latest: dict[str, tuple[str, ChargeRecord]] = {}
        """By device, the one that began last, with its page."""

    def __iter__(self) -> Iterator[ChargeRecord]:
        return (record for page in self.pages.values() for record in page)

    def load(self, key: str, records: list[ChargeRecord]) -> None:
        self.pages[key] = records
        for record in records:
            self._index(key, record)

    def forget_before(self, at_s: float) -> None:
        """Drop the pages whose sessions had all ended by then."""
        pages = self.pages
        self.pages, self._by_charger, self._latest = {}, {}, {}
        for key, page in sorted(pages.items()):
            if any(record.ended_s is None or record.ended_s >= at_s for record in page):
                self.load(key, page)

    def take_changed(self) -> set[str]:
        changed, self._changed = self._changed, set()
        return changed

    def latest(self, device: str) -> ChargeRecord | None:
        return self._latest[device][1] if device in self._latest else None

    def find(self, charge_point: str, transaction_id: int) -> ChargeRecord | None:
        found = self._find(charge_point, transaction_id)
        return found[1] if found else None

    def start(self, new: ChargeRecord, key: str) -> None:
        """`key` names a page that is loaded."""
        known = self.find(new.charge_point, new.transaction_id)
        if known and not _is_later(new, known):
            return
        if (before := self.latest(new.device)) and before.started_s > new.started_s:
            new.ended_s = new.started_s  # it was queued, and another has begun since
        else:
            self.vacate(new.device, new.started_s)
        self.pages[key].append(new)
        self._index(key, new)
        self._changed.add(key)
        self._infer_rests(new)

    def count(self, charge_point: str, transaction_id: int, device: str, reading: CounterReading) -> bool:
        """Returns whether it belongs to a session. One that names none belongs to the one that runs."""
        found = self._find(charge_point, transaction_id)
        if found is None:
            found = self._latest.get(device)
            # A negative id is that of a queued session, whose end may have been inferred already.
            if found is None or (found[1].ended_s is not None and transaction_id >= 0):
                return False
        key, record = found
        is_latest = record is self.latest(record.device)
        record.drop_inferred_rest()
        if record.count(reading, self._slot_at):
            self._changed.add(key)
            if record.ended_s is not None:  # its end was only inferred
                record.ended_s = None if is_latest else reading.at_s
                record.vacated_s = None if is_latest else record.vacated_s
        if not is_latest:
            self._infer_rests(record)
        return True

    def stop(self, charge_point: str, transaction_id: int, reading: CounterReading) -> None:
        found = self._find(charge_point, transaction_id) or self._fitting(charge_point, reading)
        if found and found[1].meter_stop_kwh is None:
            found[1].stop(reading, self._slot_at)
            self._changed.add(found[0])

    def vacate(self, device: str, at_s: float) -> None:
        """Its session is over, and ends with its last reading until its end or the next start tells more."""
        if (record := self.latest(device)) and record.ended_s is None:
            record.ended_s, record.vacated_s = record.last.at_s, at_s
            self._changed.add(self._latest[device][0])

    def _infer_rests(self, changed: ChargeRecord) -> None:
        """For that session and the one before it on its connector, if their ends were not reported."""
        own = (each for each in self._by_charger[changed.charge_point] if each[1].device == changed.device)
        for (key, record), (_, following) in pairwise(sorted(own, key=lambda each: each[1].started_s)):
            is_concerned = record is changed or following is changed
            if is_concerned and record.meter_stop_kwh is None:
                record.drop_inferred_rest()
                if (first_kwh := following.meter_start_kwh) is not None:
                    record.infer_rest(CounterReading(following.started_s, first_kwh), self._slot_at)
                self._changed.add(key)

    def _index(self, key: str, record: ChargeRecord) -> None:
        self._by_charger.setdefault(record.charge_point, []).append((key, record))
        before = self.latest(record.device)
        if before is None or before.started_s <= record.started_s:
            self._latest[record.device] = key, record

    def _find(self, charge_point: str, transaction_id: int) -> tuple[str, ChargeRecord] | None:
        own = reversed(self._by_charger.get(charge_point, []))
        return next((each for each in own if each[1].transaction_id == transaction_id), None)

    def _fitting(self, charge_point: str, reading: CounterReading) -> tuple[str, ChargeRecord] | None:
        """For an end whose charger never heard its session's id: the nearest that it can continue."""
        own = self._by_charger.get(charge_point, [])
        if any(
            record.meter_stop_kwh == reading.counter_kwh
            and abs((record.ended_s or 0) - reading.at_s) < _REPEAT_S
            for _, record in own
        ):
            return None
        fitting = [
            (key, record)
            for key, record in reversed(own)
            if record.meter_stop_kwh is None
            and record.started_s <= reading.at_s
            and (record.meter_start_kwh or 0) <= reading.counter_kwh
        ]
        return max(fitting, key=lambda each: each[1].meter_start_kwh or 0, default=None)


def _is_later(new: ChargeRecord, known: ChargeRecord) -> bool:
    """An id comes round again where a charger's clock stands still and its counter starts from zero."""
    return known.ended_s is not None and not new.meter_start_kwh and new.started_s > known.ended_s + _REPEAT_S

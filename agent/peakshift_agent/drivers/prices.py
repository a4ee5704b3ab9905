"""The price of the slots in which cars charged."""

from collections.abc import Iterable

from peakshift.clock.local import local_date
from peakshift.sessions.record import ChargedSlot
from peakshift_agent.daily import HomeDriver
from peakshift_agent.state import HISTORY
from peakshift_service.store.records import RecordStore

_Price = tuple[float | None, bool]
"""With whether it is an estimate."""


class SlotPrices:
    """The price that the home's own bill has for a slot. For a day that it missed, the tariff's."""

    def __init__(self, home: HomeDriver, store: RecordStore) -> None:
        self._home = home
        self._store = store
        self._past: dict[float, _Price] = {}

    def slot_at(self, at_s: float) -> tuple[float, float]:
        grid = self._home.home_config.calendar.grid_at(at_s)
        first_s, slot_s = grid.start.timestamp(), grid.slot_minutes * 60
        start_s = first_s + (at_s - first_s + 1e-6) // slot_s * slot_s
        return start_s, start_s + slot_s

    def update(self, slots: Iterable[ChargedSlot], since_s: float) -> bool:
        """Price those that are new, are estimates or ended after `since_s`. Returns whether any changed."""
        has_changed = False
        for slot in slots:
            if slot.price_estimated or slot.end_s > since_s:
                price, is_estimate = self._in_outlook(slot.start_s) or self._before(slot)
                if price is not None and (price, is_estimate) != (slot.price, slot.price_estimated):
                    slot.price, slot.price_estimated, has_changed = price, is_estimate, True
        return has_changed

    def forget(self) -> None:
        """A price that was missing may have been published since."""
        self._past.clear()

    def _in_outlook(self, at_s: float) -> _Price | None:
        outlook = self._home.core.household.state.outlook
        if outlook is None or not outlook.start_s <= at_s < outlook.end_s:
            return None
        slot = int((at_s - outlook.start_s + 1e-6) // (outlook.slot_minutes * 60))
        return outlook.price[slot], outlook.estimated[slot]

    def _before(self, slot: ChargedSlot) -> _Price:
        if slot.price is not None and not slot.price_estimated:
            return slot.price, False
        if slot.start_s not in self._past:
            self._past |= self._day_of(slot.start_s)
        price, is_estimate = self._past.setdefault(slot.start_s, (None, True))
        return (slot.price, True) if is_estimate and slot.price is not None else (price, is_estimate)

    def _day_of(self, at_s: float) -> dict[float, _Price]:
        calendar, book = self._home.home_config.calendar, self._home.core.market.book
        terms = calendar.terms_at(at_s, book)
        grid, tariff = terms.grid, terms.tariff
        # Without a contract the price rises with the street's load, which only the day's record knows.
        needs_load = terms.supply is None and bool(tariff.a.any())
        prices = terms.supply.prices(tariff).import_price if terms.supply else tariff.c
        first_s, estimated = grid.start.timestamp(), calendar.estimated(grid, book)
        found: dict[float, _Price] = {
            first_s + slot * grid.slot_minutes * 60: (price, estimated[slot] or needs_load)
            for slot, price in enumerate(prices.tolist())
        }
        day = str(local_date(at_s, calendar.zone))
        found = {at: price for at, price in found.items() if str(local_date(at, calendar.zone)) == day}
        for key in self._store.keys(HISTORY):
            if key.startswith(day) and (record := self._store.read(HISTORY, key)):
                for start, price, is_estimate in zip(
                    record.starts, record.price, record.estimated, strict=True
                ):
                    if not is_estimate or found.get(start.timestamp(), (None, True))[1]:
                        found[start.timestamp()] = price, is_estimate
        return found

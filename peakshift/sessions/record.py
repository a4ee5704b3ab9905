"""One session as it is stored, and how its counter's readings become energy by slot."""

from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

MOST_CAR_KWH = 200.0
_MOST_KW = 100.0
"""A counter that rises by more than a car holds and a charger delivers has not measured a charge."""
_NEW_COUNTER_S = 60.0
"""Readings that stay below the last one for this long come from a counter that was reset."""
LONGEST_SESSION_S = 90 * 86400.0
"""A longer time comes from a clock that was not set."""

SlotAt = Callable[[float], tuple[float, float]]
"""The start and the end of the slot that holds an instant."""


class ChargedSlot(Struct, array_like=True):
    start_s: float
    end_s: float
    energy_kwh: float
    price: float | None = None
    price_estimated: bool = True


class CounterReading(Struct, frozen=True, array_like=True):
    at_s: float
    counter_kwh: float

    def leads_to(self, later: "CounterReading") -> bool:
        most_kwh = MOST_CAR_KWH + _MOST_KW * (later.at_s - self.at_s) / 3600
        return 0 <= later.counter_kwh - self.counter_kwh <= most_kwh


class ChargeRecord(Struct, omit_defaults=True):
    """Its slots always add up to its energy. Between two readings, the power is taken to be even."""

    charge_point: str
    transaction_id: int
    device: str
    started_s: float
    last: CounterReading
    """The latest reading that was believed."""
    card: str = ""
    driver: str = ""
    """As of its start, so that handing a card on rewrites no bill."""
    refused: bool = False
    meter_start_kwh: float | None = None
    """None if it began before the agent heard of it."""
    ended_s: float | None = None
    meter_stop_kwh: float | None = None
    """None until the charger reports its end, which may be long after `ended_s` was inferred, or never."""
    stray: CounterReading | None = None
    """The latest reading, if it did not follow from `last`."""
    slots: list[ChargedSlot] = []
    vacated_s: float | None = None
    """When its bay was seen empty, if that came before the report of its end."""
    counted_slots: list[ChargedSlot] | None = None
    """What its own readings showed, while `slots` also hold a rest that only the next session's start did."""

    @property
    def energy_kwh(self) -> float:
        return sum(slot.energy_kwh for slot in self.slots)

    @property
    def energy_estimated(self) -> bool:
        """Whether the energy is anything else than the rise between the charger's own two readings."""
        if self.meter_start_kwh is None or (self.ended_s is not None and self.meter_stop_kwh is None):
            return True
        last_kwh = self.last.counter_kwh if self.meter_stop_kwh is None else self.meter_stop_kwh
        return abs(last_kwh - self.meter_start_kwh - self.energy_kwh) > 1e-6

    def count(self, reading: CounterReading, slot_at: SlotAt) -> bool:
        """Returns whether it added energy. One stray reading adds none; two in a row begin a new count."""
        if reading.at_s < self.last.at_s or self.meter_stop_kwh is not None:
            return False
        base, stray = self.last, self.stray
        if not base.leads_to(reading):
            has_lasted = not self.slots or reading.at_s - base.at_s >= _NEW_COUNTER_S
            if not (
                has_lasted and stray and stray.leads_to(reading) and stray.counter_kwh < reading.counter_kwh
            ):
                self.stray = reading
                return False
            base = stray
        self.last, self.stray = reading, None
        self._spread(reading.counter_kwh - base.counter_kwh, base.at_s, reading.at_s, slot_at)
        return reading.counter_kwh > base.counter_kwh

    def stop(self, reading: CounterReading, slot_at: SlotAt) -> None:
        """The first and the last reading outrank those between, unless they cannot both be right."""
        self.drop_inferred_rest()
        counted_kwh = self.energy_kwh
        self.ended_s = max(reading.at_s, self.started_s)
        first = CounterReading(self.started_s, self.meter_start_kwh or 0.0)
        rest_kwh = reading.counter_kwh - first.counter_kwh - counted_kwh
        # A hundredth of what the samples showed is a reading in another unit, or one that failed.
        if self.meter_start_kwh is None or not first.leads_to(reading) or rest_kwh < -0.99 * counted_kwh:
            self.count(reading, slot_at)
        elif rest_kwh >= 0:
            self._spread(rest_kwh, min(self.last.at_s, self.ended_s), self.ended_s, slot_at)
        else:
            for slot in self.slots:
                slot.energy_kwh *= 1 + rest_kwh / counted_kwh
        self.meter_stop_kwh, self.stray = reading.counter_kwh, None

    def infer_rest(self, following: CounterReading, slot_at: SlotAt) -> None:
        """With no report of its end, it drew what the counter gained until the next session's start."""
        first_kwh, counted_kwh = self.meter_start_kwh, self.energy_kwh
        rest_kwh = following.counter_kwh - self.last.counter_kwh
        if first_kwh is not None and 0 <= following.counter_kwh - first_kwh <= MOST_CAR_KWH:
            rest_kwh = following.counter_kwh - first_kwh - counted_kwh
        until_s = max(min(following.at_s, self.vacated_s or following.at_s), self.last.at_s)
        # Any more is from a new counter, or from a session that was never heard of.
        most_kwh = min(MOST_CAR_KWH - counted_kwh, _MOST_KW * (until_s - self.last.at_s) / 3600)
        if 1e-6 < rest_kwh <= most_kwh:
            self.counted_slots, self.ended_s = [replace(slot) for slot in self.slots], until_s
            self._spread(rest_kwh, self.last.at_s, until_s, slot_at)

    def drop_inferred_rest(self) -> None:
        if self.counted_slots is not None:
            self.slots, self.counted_slots, self.ended_s = self.counted_slots, None, self.last.at_s

    def _spread(self, energy_kwh: float, first_s: float, last_s: float, slot_at: SlotAt) -> None:
        at_s = first_s if last_s - first_s < LONGEST_SESSION_S else last_s
        while energy_kwh > 1e-9:
            start_s, end_s = slot_at(at_s)
            part_kwh = energy_kwh if last_s <= end_s else energy_kwh * (end_s - at_s) / (last_s - at_s)
            if self.slots and self.slots[-1].start_s >= start_s:
                self.slots[-1].energy_kwh += part_kwh
            else:
                self.slots.append(ChargedSlot(start_s, end_s, part_kwh))
            energy_kwh, at_s = energy_kwh - part_kwh, end_s


def cost_of(slots: list[ChargedSlot]) -> float | None:
    """None if some slot has no price."""
    costs = [slot.energy_kwh * slot.price for slot in slots if slot.price is not None]
    return sum(costs, 0.0) if len(costs) == len(slots) else None

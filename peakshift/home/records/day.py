"""One day of a home's history, and what may later correct it."""

import datetime as dt
from collections.abc import Sized
from datetime import datetime

from msgspec import Struct

from peakshift.home.records.schedule import Amount, Instant, PowerSchedule
from peakshift.home.records.view import Basis
from peakshift.site.billing import MoneyKind


class DayRecord(Struct, frozen=True, kw_only=True):
    home: str
    date: dt.date
    final: bool
    """False for a day that has not ended."""
    currency: str
    basis: Basis
    homes: int
    starts: list[datetime]
    net_kwh: list[Amount]
    price: list[Amount]
    estimated: list[bool]
    devices: dict[str, list[Amount]]
    joining: bool = False
    """The home joined on this day, so it starts late."""
    money: MoneyKind = "agreed price"
    export_price: list[Amount] = []
    cost: list[Amount] = []
    """By slot. Both are empty where every kWh, drawn or fed in, goes at `price`."""
    energy_estimated: dict[str, list[bool]] = {}
    """By device and slot, whether no meter stands behind its energy. Other load has an empty name."""
    peak_charge: Amount = 0.0
    """By how much the day changed the home's part of the month's peak charge."""

    def __post_init__(self) -> None:
        lists: list[Sized] = [self.net_kwh, self.price, self.estimated, *self.devices.values()]
        lists += self.energy_estimated.values()
        lists += [each for each in (self.export_price, self.cost) if each]
        if any(len(each) != len(self.starts) for each in lists):
            raise ValueError("its lists by slot differ in length")

    def estimates(self, name: str) -> list[bool]:
        """The home's net draw, which has an empty name, is an estimate where any of its parts is."""
        unknown = [True] * len(self.starts)
        parts = [
            self.energy_estimated.get(each, unknown) for each in ([name] if name else ["", *self.devices])
        ]
        return [any(flags) for flags in zip(*parts, strict=True)]

    @property
    def costs(self) -> list[float]:
        return self.cost or [kwh * price for kwh, price in zip(self.net_kwh, self.price, strict=True)]


class LateCount(Struct, frozen=True, kw_only=True):
    """What a device drew on days that have ended, now that its counter has come."""

    device: str
    first_s: Instant
    last_s: Instant
    drawn: PowerSchedule
    unmeasured: PowerSchedule
    """The part of `drawn` that is still an estimate."""

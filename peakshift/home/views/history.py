"""One record for each day that has ended, and their export for spreadsheets."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby

from msgspec.structs import replace

from peakshift.files import csv_lines, text_cell
from peakshift.home.records.day import DayRecord
from peakshift.home.records.view import OwnerView

PLAN_COLUMNS = (
    "home", "device", "start", "energy_kwh", "price", "price_estimated", "final",
    "export_price", "cost", "energy_estimated",
)  # fmt: skip
BILL_COLUMNS = (
    "home", "date", "import_kwh", "export_kwh", "bill", "currency",
    "basis", "homes", "price_estimated", "final", "money", "energy_estimated", "peak_charge",
)  # fmt: skip


def days_of(view: OwnerView, estimated: dict[str, list[bool]], final: bool) -> list[DayRecord]:
    """The horizon from the home's joining on, split at local midnights."""
    days = []
    first_s = view.joined_at.timestamp() - 60 * view.slot_minutes if view.joined_at else -math.inf
    lived = [slot for slot, start in enumerate(view.slot_starts) if start.timestamp() > first_s]
    has_contract = view.money == "contract"
    for day, found in groupby(lived, lambda slot: view.slot_starts[slot].date()):
        slots = list(found)
        part = slice(slots[0], slots[-1] + 1)
        devices = {device.name: device.plan_kwh[part] for device in view.devices}
        devices |= {name: kwh[part] for name, kwh in view.removed_kwh.items() if any(kwh[part])}
        days.append(
            DayRecord(
                home=view.home,
                date=day,
                final=final,
                currency=view.currency,
                basis=view.basis,
                homes=view.homes,
                starts=view.slot_starts[part],
                net_kwh=_rounded(view.plan_kwh[part]),
                price=_rounded(view.price[part]),
                estimated=view.price_estimated[part],
                devices={name: _rounded(kwh) for name, kwh in devices.items()},
                energy_estimated={name: estimated[name][part] for name in ("", *devices)},
                joining=slots[0] > 0 and slots[0] == lived[0],
                money=view.money,
                export_price=_rounded(view.export_price[part]) if has_contract else [],
                cost=_rounded(view.cost[part]) if has_contract else [],
                peak_charge=round(view.peak_charges.get(day, 0.0), 7) + 0.0,
            )
        )
    return days


def corrected(day: DayRecord, device: str, drawn_kwh: list[float], estimated: list[bool]) -> DayRecord:
    """The day with what a device's meter has since said of its last slots."""
    first = len(day.starts) - len(drawn_kwh)
    plan_kwh = day.devices[device][:first] + _rounded(drawn_kwh)
    net_kwh = [
        net + new - old for net, new, old in zip(day.net_kwh, plan_kwh, day.devices[device], strict=True)
    ]

    def at_own_meter(kwh: float, slot: int) -> float:
        return kwh * (day.price if kwh > 0 else day.export_price)[slot]

    cost = [
        paid + at_own_meter(net_kwh[slot], slot) - at_own_meter(day.net_kwh[slot], slot)
        for slot, paid in enumerate(day.cost)
    ]
    return replace(
        day,
        net_kwh=_rounded(net_kwh),
        cost=_rounded(cost),
        devices=day.devices | {device: plan_kwh},
        energy_estimated=day.energy_estimated | {device: day.estimates(device)[:first] + estimated},
    )


def _rounded(values: list[float]) -> list[float]:
    return [round(value, 7) + 0.0 for value in values]


def _plan_rows(day: DayRecord) -> Iterator[tuple[object, ...]]:
    """For each slot, the home's net draw, where `device` is empty, and each device's. Only the home pays."""
    export_price = day.export_price or day.price
    costs = _rounded(day.costs)
    for name, plan_kwh in (("", day.net_kwh), *day.devices.items()):
        names = text_cell(day.home), text_cell(name)
        estimates = day.estimates(name)
        for slot, start in enumerate(day.starts):
            flags = _flag(day.estimated[slot]), _flag(day.final)
            more = export_price[slot], "" if name else costs[slot], _flag(estimates[slot])
            yield *names, start.isoformat(), plan_kwh[slot], day.price[slot], *flags, *more


def _bill_rows(day: DayRecord) -> Iterator[tuple[object, ...]]:
    totals = [
        sum(max(kwh, 0.0) for kwh in day.net_kwh),
        sum(max(-kwh, 0.0) for kwh in day.net_kwh),
        sum(day.costs) + day.peak_charge,
    ]
    flags = _flag(any(day.estimated)), _flag(day.final)
    yield (
        text_cell(day.home),
        day.date.isoformat(),
        *_rounded(totals),
        text_cell(day.currency),
        day.basis,
        day.homes,
        *flags,
        day.money,
        _flag(any(day.estimates(""))),
        day.peak_charge,
    )


def _flag(value: bool) -> str:
    return "true" if value else "false"


EXPORTS = {"plans": (PLAN_COLUMNS, _plan_rows), "bills": (BILL_COLUMNS, _bill_rows)}


def export(kind: str, days: Iterable[DayRecord]) -> Iterator[bytes]:
    """A CSV file a day at a time, so that a year of it never sits in memory."""
    columns, rows_of = EXPORTS[kind]
    yield csv_lines([columns]).encode("utf-8-sig")  # without the mark, Excel guesses a legacy code page
    for day in days:
        yield csv_lines(rows_of(day)).encode()

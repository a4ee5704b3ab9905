"""A garage's settled month as pages to print and tables for spreadsheets."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from peakshift.files import text_cell
from peakshift_tools.membership.labels import choose_labels
from peakshift_tools.options.statements_table import TABLE_FILE
from peakshift_tools.pages import render
from peakshift_tools.settlement.cents import written
from peakshift_tools.settlement.drivers import wording
from peakshift_tools.settlement.drivers.bills import DriverBill, DriverItem, GarageSettlement
from peakshift_tools.settlement.folder import PAGE, SLOTS, UNBILLED_FILE, write_statements
from peakshift_tools.settlement.sheets import FORMAT, decimal_cell, sheet, slot_starts

_COLUMNS = (
    "month", "driver", "cards", "sessions", "energy_kwh", *(item.value for item in DriverItem), "total",
    "currency", "statement", "format",
)  # fmt: skip
_SLOT_COLUMNS = ("session", "start", "energy_kwh", "price", "amount", "format")
_UNBILLED_COLUMNS = ("row", "start", "energy_kwh", "reason", "format")


def write_garage_folder(settlement: GarageSettlement, folder: Path, settings_copy: tuple[str, bytes]) -> None:
    chosen = choose_labels([bill.payer.title for bill in settlement.bills])
    labels = [chosen[bill.payer.title] for bill in settlement.bills]

    def files() -> Iterator[tuple[str, bytes]]:
        starts = slot_starts(settlement.contract.grid)
        for bill, label in zip(settlement.bills, labels, strict=True):
            values = {"settlement": settlement, "bill": bill, "wording": wording, "slots_file": label + SLOTS}
            yield label + PAGE, render("settlement/drivers/statement.html", **values).encode()
            yield label + SLOTS, _slots_csv(settlement, bill, starts)
        yield UNBILLED_FILE, _unbilled_csv(settlement)
        yield settings_copy
        yield TABLE_FILE, _statements_csv(settlement, labels)

    write_statements(folder, labels, files())


def _statements_csv(settlement: GarageSettlement, labels: list[str]) -> bytes:
    rows = (
        [
            f"{settlement.contract.grid.start:%Y-%m}",
            "" if bill.payer.is_card else text_cell(bill.payer.name),
            text_cell(" ".join(sorted({each.charge.card for each in bill.charges if each.charge.card}))),
            len(bill.charges),
            decimal_cell(bill.energy_kwh, 3),
            *(Decimal(written(cents)) for cents in (*bill.cents.values(), bill.total_cents)),
            settlement.contract.currency,
            label + PAGE,
            FORMAT,
        ]
        for bill, label in zip(settlement.bills, labels, strict=True)
    )
    return sheet(_COLUMNS, rows)


def _slots_csv(settlement: GarageSettlement, bill: DriverBill, starts: list[str]) -> bytes:
    prices = settlement.contract.prices.import_price.tolist()
    rows = []
    for each in bill.charges:
        session = _written_time(each.charge.start_s, settlement)
        for slot, kwh in zip(each.slots.tolist(), each.slot_kwh.tolist(), strict=True):
            amounts = (decimal_cell(value, 6) for value in (kwh, prices[slot], kwh * prices[slot]))
            rows.append([session, starts[slot], *amounts, FORMAT])
    return sheet(_SLOT_COLUMNS, rows)


def _unbilled_csv(settlement: GarageSettlement) -> bytes:
    rows = (
        [
            text_cell(row.where.encode(errors="replace").decode()),
            "" if row.at_s is None else _written_time(row.at_s, settlement),
            "" if row.energy_kwh is None else decimal_cell(row.energy_kwh, 3),
            row.reason,
            FORMAT,
        ]
        for row in settlement.month.unbilled
    )
    return sheet(_UNBILLED_COLUMNS, rows)


def _written_time(at_s: float, settlement: GarageSettlement) -> str:
    return datetime.fromtimestamp(at_s, settlement.contract.zone).isoformat(timespec="seconds")

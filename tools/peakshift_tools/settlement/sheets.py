"""A settled month as tables for spreadsheets."""

from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from peakshift.files import csv_lines, text_cell
from peakshift.grid import TimeGrid
from peakshift_tools.settlement.accounts import Account, Item, Settlement
from peakshift_tools.settlement.cents import written

FORMAT = 1

_COLUMNS = (
    "month", "id", "name", "first_day", "last_day", "import_kwh", "export_kwh", "bought_kwh", "sold_kwh",
    "peak_kw", "estimated_hours", *(item.value for item in Item), "total", "currency", "statement", "format",
)  # fmt: skip
_SLOT_COLUMNS = (
    "start", "import_kwh", "export_kwh", "bought_kwh", "sold_kwh", "import_price", "export_price", "amount",
    "estimated", "format",
)  # fmt: skip


def statements_csv(settlement: Settlement, pages: dict[str, str]) -> bytes:
    """One row for each home. `pages` names each one's printable statement."""
    usage, bill, grid = settlement.usage, settlement.bill, settlement.contract.grid

    def cells(account: Account) -> list[object]:
        row, tenancy = account.row, account.tenancy
        energies_kwh = usage.import_kwh, usage.export_kwh, bill.bought_kwh, bill.sold_kwh
        return [
            f"{grid.start:%Y-%m}",
            text_cell(tenancy.id),
            text_cell(tenancy.name),
            tenancy.first_day.isoformat(),
            tenancy.last_day.isoformat(),
            *(decimal_cell(matrix[row].sum(), 3) for matrix in energies_kwh),
            decimal_cell(bill.peak_kw[row], 3),
            decimal_cell(usage.estimated[row].sum() * grid.slot_hours, 2),
            *(Decimal(written(cents)) for cents in (*account.cents.values(), account.total_cents)),
            settlement.contract.currency,
            pages[tenancy.id],
            FORMAT,
        ]

    return sheet(_COLUMNS, map(cells, settlement.accounts))


def slots_csv(settlement: Settlement, account: Account, starts: list[str]) -> bytes:
    """One home's energy and its price in each of its slots, from which it can check the statement."""
    usage, bill, row = settlement.usage, settlement.bill, account.row
    contract = settlement.contract
    columns = (
        usage.import_kwh[row],
        usage.export_kwh[row],
        bill.bought_kwh[row],
        bill.sold_kwh[row],
        bill.prices.import_price,
        bill.prices.export_price,
        bill.payments[row],
    )
    own_slots = np.flatnonzero(account.tenancy.cover(contract.grid, contract.zone)).tolist()
    # Prices and zeros fill most cells, so each value is written out once.
    values, places = np.unique(np.stack(columns)[:, own_slots].ravel(), return_inverse=True)
    cells = np.array([f"{value:z.6f}" for value in values.tolist()], object)
    # No cell holds a user's text, so none needs the escaping that makes `sheet` slow.
    rows = zip(
        [f'"{starts[slot]}"' for slot in own_slots],
        *cells[places].reshape(len(columns), -1).tolist(),
        np.array([f'"false",{FORMAT}\r\n', f'"true",{FORMAT}\r\n'], object)[
            1 * (usage.estimated[row, own_slots] > 0)
        ].tolist(),
        strict=True,
    )
    return sheet(_SLOT_COLUMNS, []) + "".join(map(",".join, rows)).encode()


def slot_starts(grid: TimeGrid) -> list[str]:
    return [grid.time_at(slot).isoformat(timespec="minutes") for slot in range(grid.slots)]


def decimal_cell(value: float, decimals: int) -> Decimal:
    return Decimal(f"{value:z.{decimals}f}")


def sheet(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    # Without the byte-order mark, Excel reads names in the system's legacy code page.
    return csv_lines([columns, *rows]).encode("utf-8-sig")

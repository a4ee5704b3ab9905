"""A month's usage as money: each home's lines in whole cents, which add up to the street's bill."""

from dataclasses import dataclass
from datetime import datetime, tzinfo
from enum import Enum
from typing import Literal, get_args

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.site.billing import ContractPrices, StreetBill, shares, split_metered
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.tariff import Tariff
from peakshift.site.wiring import NO_WIRING, Wiring
from peakshift.vectors import Vector
from peakshift_tools.settlement.cents import apportion, to_cents
from peakshift_tools.settlement.tenancy import Tenancy
from peakshift_tools.settlement.usage import MonthUsage

SharingKey = Literal["days", "energy"]
SHARING_KEYS: tuple[SharingKey, ...] = get_args(SharingKey)


class Item(Enum):
    """The lines of a statement, in order. Each value is a column of `statements.csv`."""

    IMPORT = "import_cost"
    BOUGHT = "bought_from_neighbours"
    SOLD = "sold_to_neighbours"
    EXPORT = "export_credit"
    PAID_BACK = "paid_back"
    PEAK = "peak_charge"
    COMMON = "common_load"
    DIFFERENCE = "invoice_difference"


@dataclass(frozen=True, eq=False)
class MonthContract:
    """What the street pays in one month, on that month's slots."""

    grid: TimeGrid
    zone: tzinfo
    currency: str
    prices: ContractPrices
    agreed: Tariff | None = None
    """The paper's tariff, where the community bills by that. `prices` is then its `c`, the real cost."""
    wiring: Wiring = NO_WIRING
    changes: tuple[datetime, ...] = ()
    """When, within the month, other prices took over."""
    is_peak_blended: bool = False
    """The peak's rates changed too, and each counts for its part of the month."""

    @property
    def peak(self) -> PeakSlots:
        assert self.prices.peak is not None
        return self.prices.peak


@dataclass(frozen=True)
class Sharing:
    """How the organiser shares out what no home's meter explains."""

    common_by: SharingKey = "days"
    invoice: float | None = None
    difference_by: SharingKey = "energy"


@dataclass(frozen=True, eq=False)
class Account:
    """One member's month."""

    row: int
    """In the usage, and in the street's bill."""
    tenancy: Tenancy
    cents: dict[Item, int]
    common_share: float
    difference_share: float
    alone_cents: int
    """What the same energy would have cost on a meter of its own, at the contract's prices."""

    @property
    def total_cents(self) -> int:
        return sum(self.cents.values())


@dataclass(frozen=True, eq=False)
class Settlement:
    """A settled month. The accounts add up to `contract_cents`, or to the invoice where one is given."""

    contract: MonthContract
    usage: MonthUsage
    sharing: Sharing
    bill: StreetBill
    """At the agreed price under the paper's tariff, and otherwise at the contract's."""
    accounts: list[Account]
    contract_cents: int
    common_cents: int
    paid_back_cents: int
    difference_cents: int

    @property
    def total_cents(self) -> int:
        return self.contract_cents + self.difference_cents


def settle_month(
    contract: MonthContract, usage: MonthUsage, sharing: Sharing, charged_kwh: Vector
) -> Settlement:
    """`charged_kwh` is what each row drew through the meter whose peak is charged."""
    real = split_metered(contract.prices, usage.import_kwh, usage.export_kwh, charged_kwh)
    bill = real
    if contract.agreed is not None:
        price = contract.agreed.price(real.load_kwh)
        agreed = ContractPrices(price, price, peak=contract.peak)
        bill = split_metered(agreed, usage.import_kwh, usage.export_kwh)
    # By the month's energy, whenever it was drawn, so that the reason to avoid the peaks stays.
    excess = bill.total - real.total
    amounts = {
        Item.IMPORT: bill.grid_kwh @ bill.prices.import_price,
        Item.BOUGHT: bill.bought_kwh @ bill.traded_price,
        Item.SOLD: -bill.sold_kwh @ bill.traded_price,
        Item.EXPORT: -bill.fed_kwh @ bill.prices.export_price,
        Item.PAID_BACK: -excess * _first_usable(usage.import_kwh.sum(axis=1), usage.export_kwh.sum(axis=1)),
        Item.PEAK: bill.peak_charges,
    }
    days = np.array([tenancy.days for tenancy in usage.tenancies], dtype=np.float64)
    keys = {"days": shares(days), "energy": _first_usable(usage.import_kwh[:-1].sum(axis=1), days)}
    common_cost = float(sum(column[-1] for column in amounts.values()))
    lines = np.column_stack(
        [*(column[:-1] for column in amounts.values()), common_cost * keys[sharing.common_by]]
    )

    contract_cents = to_cents(real.total)
    totals = apportion(lines.sum(axis=1), contract_cents)
    difference_cents = 0 if sharing.invoice is None else to_cents(sharing.invoice) - contract_cents
    differences = apportion(difference_cents / 100 * keys[sharing.difference_by], difference_cents)
    prices = contract.prices
    alone = usage.import_kwh @ prices.import_price - usage.export_kwh @ prices.export_price
    accounts = [
        Account(
            row,
            tenancy,
            dict(zip(Item, [*apportion(lines[row], totals[row]), differences[row]], strict=True)),
            common_share=float(keys[sharing.common_by][row]),
            difference_share=float(keys[sharing.difference_by][row]),
            alone_cents=to_cents(float(alone[row])),
        )
        for row, tenancy in enumerate(usage.tenancies)
    ]
    return Settlement(
        contract,
        usage,
        sharing,
        bill,
        accounts,
        contract_cents=contract_cents,
        common_cents=to_cents(common_cost),
        paid_back_cents=to_cents(excess),
        difference_cents=difference_cents,
    )


def _first_usable(weights: Vector, otherwise: Vector) -> Vector:
    """Shares by the first weights, unless those are all zero."""
    return shares(weights if weights.any() else otherwise)

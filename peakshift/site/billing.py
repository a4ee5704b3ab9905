"""What a street's supplier charges, and the one rule that splits it among the homes.

Results, the owner's view and a month's statements all come here, so that they agree.

Energy: on its own meter a home pays for what it imports and is paid for what it exports. On a shared meter,
surplus that a neighbour uses in the same slot changes hands halfway between the two prices, and everyone
on a side trades the same share of their energy. While export earns less than import costs, nobody then pays
more than alone.

The peak charge goes by what each home drew in the street's highest slot.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from peakshift.vectors import Vector

MoneyKind = Literal["contract", "agreed price"]
"""Whether amounts are what a supplier charges, or follow the paper's tariff."""

PLANNED_PEAK_TIE = 5e-3
"""A planned peak is a plateau, and only rounding says which of its slots is the highest."""

_METERED_PEAK_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class ContractPrices:
    """The part of a contract that is money, laid on some slots. Prices are per kWh, and per kW of peak."""

    import_price: Vector
    export_price: Vector
    slot_hours: float
    shared_meter: bool = False
    peak_price: float = 0.0
    peak_paid_kw: float = 0.0

    def peak_charge(self, load_kwh: Vector) -> float:
        return self.peak_price * max(float(load_kwh.max()) / self.slot_hours - self.peak_paid_kw, 0.0)


@dataclass(frozen=True, eq=False)
class StreetBill:
    """A street's bill in parts. Matrices have a row per home and a column per slot; a credit is negative."""

    prices: ContractPrices
    load_kwh: Vector
    grid_kwh: Vector
    """Bought from the supplier."""
    bought_kwh: Vector
    """Bought from neighbours."""
    sold_kwh: Vector
    """Sold to neighbours."""
    fed_kwh: Vector
    """Sold to the supplier."""
    peak_slots: NDArray[np.intp]
    peak_kw: Vector
    """By home: its mean draw in the `peak_slots`."""
    peak_charges: Vector
    """By home."""
    scale: float = 1.0
    """How many homes each row stands for."""

    @property
    def traded_price(self) -> Vector:
        return (self.prices.import_price + self.prices.export_price) / 2

    @property
    def payments(self) -> Vector:
        """For energy, by home and slot."""
        return (
            self.grid_kwh * self.prices.import_price
            + (self.bought_kwh - self.sold_kwh) * self.traded_price
            - self.fed_kwh * self.prices.export_price
        )

    @property
    def bills(self) -> Vector:
        """By home: energy, and its part of the peak charge."""
        bills: Vector = self.payments.sum(axis=1) + self.peak_charges
        return bills

    @property
    def total(self) -> float:
        """What the supplier charges the whole street."""
        return self.scale * float(self.bills.sum())


def money_kind(*, has_supply: bool) -> MoneyKind:
    return "contract" if has_supply else "agreed price"


def split_metered(prices: ContractPrices, import_kwh: Vector, export_kwh: Vector) -> StreetBill:
    """The bill of what the homes' meters counted, where one slot can hold both import and export."""
    return _split(prices, import_kwh, export_kwh, 1.0, _METERED_PEAK_TIE)


def split_planned(prices: ContractPrices, net_kwh: Vector, community_size: int | None = None) -> StreetBill:
    """The bill of these plans, one row per home present. Absent homes count at the average of those."""
    scale = 1.0 if community_size is None else community_size / len(net_kwh)
    return _split(prices, np.maximum(net_kwh, 0), np.maximum(-net_kwh, 0), scale, PLANNED_PEAK_TIE)


def own_part(
    prices: ContractPrices, net_kwh: Vector, load_kwh: Vector, export_kwh: Vector | None = None
) -> tuple[Vector, float]:
    """One home's payments by slot and its part of the peak charge, from its plan and the street's totals.

    `export_kwh` is what all the homes export, added up. With it the answer is exact. Without it the others
    count as one, so a trade among them is missed, which can only make this home's energy cheaper.
    """
    others_kwh = load_kwh - net_kwh
    others_export_kwh = np.maximum(-others_kwh, 0)
    if export_kwh is not None:
        others_export_kwh = np.maximum(export_kwh - np.maximum(-net_kwh, 0), others_export_kwh)
    bill = split_planned(prices, np.array([net_kwh, others_kwh + others_export_kwh, -others_export_kwh]))
    return bill.payments[0], float(bill.peak_charges[0])


def mean_price(payments: Vector, net_kwh: Vector, import_price: Vector) -> Vector:
    """What a kWh cost or earned in each slot. Where nothing flowed, what importing one would have cost."""
    flowed = np.abs(net_kwh) > 1e-9
    return np.where(flowed, payments / np.where(flowed, net_kwh, 1.0), import_price).round(12)


def _split(
    prices: ContractPrices, import_kwh: Vector, export_kwh: Vector, scale: float, peak_tie: float
) -> StreetBill:
    net_kwh = import_kwh - export_kwh
    load_kwh = scale * net_kwh.sum(axis=0)
    bought_kwh = sold_kwh = np.zeros_like(net_kwh)
    if prices.shared_meter:
        # The supplier bills only the slot's balance, so a home's surplus serves that home first.
        import_kwh = np.maximum(net_kwh, 0)
        export_kwh = np.maximum(-net_kwh, 0)
        traded_kwh = np.minimum(import_kwh.sum(axis=0), export_kwh.sum(axis=0))
        bought_kwh = shares(import_kwh) * traded_kwh
        sold_kwh = shares(export_kwh) * traded_kwh
    highest_kwh = float(load_kwh.max())
    peak_slots = np.flatnonzero(load_kwh >= highest_kwh - peak_tie * abs(highest_kwh))
    peak_kw = np.maximum(net_kwh[:, peak_slots], 0).mean(axis=1) / prices.slot_hours
    return StreetBill(
        prices=prices,
        load_kwh=load_kwh,
        grid_kwh=import_kwh - bought_kwh,
        bought_kwh=bought_kwh,
        sold_kwh=sold_kwh,
        fed_kwh=export_kwh - sold_kwh,
        peak_slots=peak_slots,
        peak_kw=peak_kw,
        peak_charges=shares(peak_kw) * prices.peak_charge(load_kwh) / scale,
        scale=scale,
    )


def shares(amounts: Vector) -> Vector:
    """Each row's share of its column's sum, and zero where that is nothing."""
    total = amounts.sum(axis=0)
    found: Vector = amounts / np.where(total > 0, total, np.inf)
    return found

"""What a street's supplier charges, and the one rule that splits it among the homes.

Results, the owner's view and a month's statements all come here, so that they agree.

Energy: on its own meter a home pays for what it imports and is paid for what it exports. On a shared meter,
surplus that a neighbour uses in the same slot changes hands halfway between the two prices, and everyone
on a side trades the same share of their energy. While export earns less than import costs, nobody then pays
more than alone.

The peak charge goes by what each home drew in the intervals that made the peak.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from peakshift.site.peak_slots import ChargedPeak, PeakSlots
from peakshift.vectors import Vector

MoneyKind = Literal["contract", "agreed price"]
"""Whether amounts are what a supplier charges, or follow the paper's tariff."""

PLANNED_PEAK_TIE = 5e-3
"""A planned peak is a plateau, and only rounding says which of its slots is the highest."""

_METERED_PEAK_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class ContractPrices:
    """The part of a contract that is money, laid on some slots. Prices are per kWh."""

    import_price: Vector
    export_price: Vector
    shared_meter: bool = False
    peak: PeakSlots | None = None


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
    peaks: list[ChargedPeak]
    """By month."""
    peak_kw: Vector
    """By home: its part in those."""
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


def split_metered(
    prices: ContractPrices, import_kwh: Vector, export_kwh: Vector, charged_kwh: Vector | None = None
) -> StreetBill:
    """The bill of what the homes' meters counted, where one slot can hold both import and export.

    `charged_kwh` is each home's net draw on the meter whose peak is charged, in the slots of `prices.peak`.
    By default that is all of its draw.
    """
    return _split(prices, import_kwh, export_kwh, charged_kwh, 1.0, _METERED_PEAK_TIE)


def split_planned(
    prices: ContractPrices,
    net_kwh: Vector,
    community_size: int | None = None,
    charged_kwh: Vector | None = None,
) -> StreetBill:
    """The bill of these plans, one row per home present. Absent homes count at the average of those."""
    scale = 1.0 if community_size is None else community_size / len(net_kwh)
    import_kwh, export_kwh = np.maximum(net_kwh, 0), np.maximum(-net_kwh, 0)
    return _split(prices, import_kwh, export_kwh, charged_kwh, scale, PLANNED_PEAK_TIE)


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
    prices: ContractPrices,
    import_kwh: Vector,
    export_kwh: Vector,
    charged_kwh: Vector | None,
    scale: float,
    peak_tie: float,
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
    peaks: list[ChargedPeak] = []
    peak_kw, peak_charges = np.zeros((2, len(net_kwh)))
    if prices.peak is not None:
        charged_kwh = net_kwh if charged_kwh is None else charged_kwh
        peaks = prices.peak.charged(scale * charged_kwh.sum(axis=0), peak_tie)
        for peak in peaks:
            drawn_kw = np.maximum(charged_kwh, 0) @ peak.slot_weights / prices.peak.grid.slot_hours
            peak_kw += drawn_kw
            # The lowest step is charged even in a month when nothing counted.
            peak_charges += shares(drawn_kw if drawn_kw.any() else drawn_kw + 1) * peak.charge / scale
    return StreetBill(
        prices=prices,
        load_kwh=load_kwh,
        grid_kwh=import_kwh - bought_kwh,
        bought_kwh=bought_kwh,
        sold_kwh=sold_kwh,
        fed_kwh=export_kwh - sold_kwh,
        peaks=peaks,
        peak_kw=peak_kw,
        peak_charges=peak_charges,
        scale=scale,
    )


def shares(amounts: Vector) -> Vector:
    """Each row's share of its column's sum, and zero where that is nothing."""
    total = amounts.sum(axis=0)
    found: Vector = amounts / np.where(total > 0, total, np.inf)
    return found

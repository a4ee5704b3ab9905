"""A month's charges as money: each driver's lines in whole cents."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from peakshift.site.billing import shares
from peakshift_tools.settlement.accounts import MonthContract
from peakshift_tools.settlement.cents import apportion, to_cents
from peakshift_tools.settlement.drivers.month_charges import MonthCharge, MonthCharges
from peakshift_tools.settlement.drivers.payers import ListedPayers, Payer
from peakshift_tools.settlement.drivers.peak import CarsPeak


class DriverItem(Enum):
    """The lines of a driver's statement, in order. Each value is a column of `statements.csv`."""

    ENERGY = "energy_cost"
    PEAK = "peak_charge"
    DIFFERENCE = "invoice_difference"
    MARKUP = "markup"
    FEE = "monthly_fee"


@dataclass(frozen=True)
class GarageTerms:
    """What the organiser adds to the contract."""

    markup: float = 0.0
    """Per kWh."""
    monthly_fee: float = 0.0
    peak_charge: float | None = None
    """From the operator's invoice, in place of the cars' part of the contract's."""
    invoice: float | None = None


@dataclass(frozen=True, eq=False)
class DriverBill:
    payer: Payer
    charges: list[MonthCharge]
    cents: dict[DriverItem, int]

    @property
    def energy_kwh(self) -> float:
        return sum(each.energy_kwh for each in self.charges)

    @property
    def total_cents(self) -> int:
        return sum(self.cents.values())

    @property
    def charge_cents(self) -> list[int]:
        """The line for energy, by charge."""
        return apportion(np.array([each.cost for each in self.charges]), self.cents[DriverItem.ENERGY])


@dataclass(frozen=True, eq=False)
class GarageSettlement:
    """Less markup and fees, the bills and `unbilled_cents` add up to energy, peak and difference."""

    contract: MonthContract
    month: MonthCharges
    terms: GarageTerms
    bills: list[DriverBill]
    peak: CarsPeak | None
    """None if there is no charge on it, or the organiser has given an amount that holds it."""
    energy_kwh: float
    energy_cents: int
    peak_cents: int
    difference_cents: int
    unbilled_cents: int
    """The part of charges that are nobody's."""


def settle_garage(
    contract: MonthContract,
    month: MonthCharges,
    payers: ListedPayers,
    terms: GarageTerms,
    peak: CarsPeak | None,
) -> GarageSettlement:
    """What is shared goes by energy, since the plan and not the driver chose the hour."""
    charges: dict[Payer | None, list[MonthCharge]] = {Payer(False, name): [] for name in payers.names}
    for each in month.charges:
        charges.setdefault(each.payer, []).append(each)
    billed = sorted(filter(None, charges), key=lambda payer: (payer.is_card, payer.name.casefold()))
    rows = [*(charges[payer] for payer in billed), charges.get(None, [])]
    energies_kwh = np.array([sum(each.energy_kwh for each in row) for row in rows], dtype=np.float64)
    costs = np.array([sum(each.cost for each in row) for row in rows], dtype=np.float64)
    # With no energy at all, the lowest step of a peak charge is nobody's.
    by_energy = shares(energies_kwh) if energies_kwh.any() else np.eye(len(rows))[-1]

    energy_cents = to_cents(float(costs.sum()))
    peak_cents = to_cents(peak.cars_charge if peak else terms.peak_charge or 0.0)
    difference_cents = 0 if terms.invoice is None else to_cents(terms.invoice) - energy_cents - peak_cents
    *passed_on, nobodys = zip(
        apportion(costs, energy_cents),
        apportion(by_energy * peak_cents / 100, peak_cents),
        apportion(by_energy * difference_cents / 100, difference_cents),
        strict=True,
    )
    bills = []
    for row, payer in enumerate(billed):
        # Beside a list of drivers, a card that is not on it may well be the second of someone who is.
        fee = 0.0 if payer.is_card and payers.names else terms.monthly_fee
        cents = (*passed_on[row], to_cents(energies_kwh[row] * terms.markup), to_cents(fee))
        bills.append(DriverBill(payer, rows[row], dict(zip(DriverItem, cents, strict=True))))
    return GarageSettlement(
        contract,
        month,
        terms,
        bills,
        peak,
        energy_kwh=float(energies_kwh.sum()),
        energy_cents=energy_cents,
        peak_cents=peak_cents,
        difference_cents=difference_cents,
        unbilled_cents=sum(nobodys),
    )

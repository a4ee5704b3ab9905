"""What a statement says, as plain text: each line with the reason for its amount."""

from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from peakshift.site.wiring import MAIN
from peakshift.vectors import Vector
from peakshift_tools.settlement.accounts import Account, Item, MonthContract, Settlement

_BY = {"days": "days of membership", "energy": "imported energy"}
_VISIBLE_KWH = 5e-4


class StatementLine(NamedTuple):
    title: str
    quantity: str
    reason: str
    cents: int


def money(cents: int) -> str:
    return f"{cents / 100:,.2f}".replace("-", "−")


def day_words(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def lines(settlement: Settlement, account: Account) -> list[StatementLine]:
    """Only the lines that concern this home."""
    return [*_energy_lines(settlement, account), *_shared_lines(settlement, account)]


def _energy_lines(settlement: Settlement, account: Account) -> list[StatementLine]:
    bill = settlement.bill
    buy, sell, traded = bill.prices.import_price, bill.prices.export_price, bill.traded_price
    slot = f"Each {settlement.contract.grid.slot_minutes:g} minutes at"
    drawn = f"{slot} the contract's price for that time."
    fed = f"{slot} the contract's export price."
    if settlement.contract.agreed is not None:
        drawn = f"{slot} the community's agreed price, which rises with the street's load."
        fed = f"{slot} the community's agreed price."
    halfway = "halfway between the import and export prices."
    found = []

    def add(item: Item, title: str, energy_kwh: Vector, price: Vector, reason: str) -> None:
        own_kwh = energy_kwh[account.row]
        total_kwh = float(own_kwh.sum())
        if total_kwh >= _VISIBLE_KWH or account.cents[item] or item is Item.IMPORT:
            mean = f" at a mean of {float(own_kwh @ price) / total_kwh:.4f}" if total_kwh else ""
            found.append(StatementLine(title, f"{total_kwh:,.2f} kWh{mean}", reason, account.cents[item]))

    add(Item.IMPORT, "Energy from the grid", bill.grid_kwh, buy, drawn)
    add(Item.BOUGHT, "Bought from neighbours", bill.bought_kwh, traded, f"Their surplus, {halfway}")
    add(Item.SOLD, "Sold to neighbours", bill.sold_kwh, traded, f"Your surplus, {halfway}")
    add(Item.EXPORT, "Exported to the grid", bill.fed_kwh, sell, fed)
    return found


def _shared_lines(settlement: Settlement, account: Account) -> list[StatementLine]:
    usage, sharing, cents = settlement.usage, settlement.sharing, account.cents
    found = []
    if settlement.contract.agreed is not None:
        excess = settlement.paid_back_cents
        reason = (
            f"The agreed price collected {money(abs(excess))} {'more' if excess >= 0 else 'less'} than the "
            "energy really cost. That is shared by imported energy."
        )
        own_kwh, all_kwh = usage.import_kwh[account.row].sum(), usage.import_kwh.sum()
        quantity = f"{own_kwh:,.2f} of {all_kwh:,.2f} kWh"
        found.append(StatementLine("Paid back", quantity, reason, cents[Item.PAID_BACK]))
    if settlement.contract.peak:
        peak_kw = settlement.bill.peak_kw
        quantity = f"{peak_kw[account.row]:,.2f} of {peak_kw.sum():,.2f} kW"
        found.append(StatementLine("Peak charge", quantity, _peak_reason(settlement), cents[Item.PEAK]))
    if usage.import_kwh[-1].any() or usage.export_kwh[-1].any():
        exported = f", exported {usage.export_kwh[-1].sum():,.2f} kWh" if usage.export_kwh[-1].any() else ""
        reason = (
            f"What belongs to no home drew {usage.import_kwh[-1].sum():,.2f} kWh{exported} and is billed "
            f"like a home. That is shared by {_BY[sharing.common_by]}."
        )
        quantity = f"{account.common_share:.1%} of {money(settlement.common_cents)}"
        found.append(StatementLine("Common load", quantity, reason, cents[Item.COMMON]))
    if sharing.invoice is not None:
        reason = (
            f"The supplier's invoice is {money(settlement.total_cents)}, and the meters and prices give "
            f"{money(settlement.contract_cents)}. The difference is shared by {_BY[sharing.difference_by]}."
        )
        quantity = f"{account.difference_share:.1%} of {money(settlement.difference_cents)}"
        found.append(StatementLine("Difference to the invoice", quantity, reason, cents[Item.DIFFERENCE]))
    return found


def peak_words(settlement: Settlement) -> str:
    slots, (peak,) = settlement.contract.peak, settlement.bill.peaks
    moments = [datetime.fromtimestamp(each.start_s, slots.zone) for each in peak.days]
    times = [f"on {moment.day} {moment:%B at %H:%M}" for moment in moments]
    if not times:
        return "none, since no peak counts in this month"
    if len(times) > 1:
        parts = [f"{each.kw:,.2f} kW {time}" for each, time in zip(peak.days, times, strict=True)]
        return f"{peak.kw:,.2f} kW, the mean of {', '.join(parts[:-1])} and {parts[-1]}"
    minutes = np.count_nonzero(peak.slot_weights) * slots.grid.slot_minutes
    more = round(minutes / (slots.rule.minutes or slots.grid.slot_minutes)) - 1
    return f"{peak.kw:,.2f} kW, {times[0]}" + (f" and in {more:,} more slots" if more > 0 else "")


def _peak_reason(settlement: Settlement) -> str:
    rule, (peak,) = settlement.contract.peak.rule, settlement.bill.peaks
    whose = "The street's" if rule.circuit == MAIN else f"The circuit {rule.circuit}'s"
    weighted = " Loads are weighted by the contract's peak periods." if rule.periods else ""
    above = f" above {rule.paid_kw:g} kW" if rule.paid_kw else ""
    step = rule.step_at(peak.kw)
    rate = f"In the step from {step.from_kw:g} kW" if step else f"At {rule.price:g} per kW{above}"
    return (
        f"{whose} highest load was {peak_words(settlement)}.{weighted} {rate} "
        f"that costs {peak.charge:,.2f}, shared by what each home drew then."
    )


def change_remarks(contract: MonthContract) -> list[str]:
    found = [
        f"The contract changed on {day_words(change)} at {change:%H:%M}. Each slot has its own price."
        for change in contract.changes
    ]
    if contract.is_peak_blended:
        found.append("The peak's old and new rates each count for their part of the month.")
    return found


def remarks(settlement: Settlement, account: Account) -> list[str]:
    """What else the household should know. Nothing here tells it about another home."""
    found = change_remarks(settlement.contract)
    if settlement.bill.prices.shared_meter:
        energy = sum(account.cents[item] for item in (Item.IMPORT, Item.BOUGHT, Item.SOLD, Item.EXPORT))
        found.append(
            "The street shares one meter, so what you draw and feed in within one slot is set off first. "
            f"Your energy comes to {money(energy)}."
        )
        if abs(account.alone_cents - energy) > 1:  # one cent is rounding
            found[-1] += f" On a meter of your own it would be {money(account.alone_cents)}."
    notes = settlement.usage.notes
    return [*found, *notes[account.row], *notes[-1]]

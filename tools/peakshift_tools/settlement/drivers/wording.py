"""What drivers' statements and the organiser's summary say, as plain text."""

from datetime import datetime, tzinfo

from peakshift.errors import shown
from peakshift_tools.number_text import aligned, quantity
from peakshift_tools.settlement.drivers.bills import DriverBill, DriverItem, GarageSettlement
from peakshift_tools.settlement.wording import StatementLine, change_remarks, money

_MOST_LISTED = 30
_SPREAD = "does not say when within a session the energy flowed, so it is spread evenly from start to end"


def moment(at_s: float, zone: tzinfo) -> str:
    local = datetime.fromtimestamp(at_s, zone)
    return f"{local.day} {local:%b %H:%M}"


def lines(settlement: GarageSettlement, bill: DriverBill) -> list[StatementLine]:
    terms, cents, own_kwh = settlement.terms, bill.cents, bill.energy_kwh
    mean = f" at a mean of {sum(each.cost for each in bill.charges) / own_kwh:.4f}" if own_kwh else ""
    reason = f"Each {settlement.contract.grid.slot_minutes:g} minutes at the contract's price for that time."
    found = [StatementLine("Energy", f"{own_kwh:,.2f} kWh{mean}", reason, cents[DriverItem.ENERGY])]
    part = f"{own_kwh:,.2f} of {settlement.energy_kwh:,.2f} kWh"
    if settlement.peak_cents:
        reason = f"{peak_reason(settlement)} It is shared by energy, whenever each car charged."
        found.append(StatementLine("Peak charge", part, reason, cents[DriverItem.PEAK]))
    if terms.invoice is not None:
        reason = (
            f"The supplier's invoice differs by {money(settlement.difference_cents)} from what the sessions "
            "and prices give. That is shared by energy."
        )
        found.append(StatementLine("Difference to the invoice", part, reason, cents[DriverItem.DIFFERENCE]))
    if terms.markup:
        each = f"{own_kwh:,.2f} kWh at {terms.markup:g}"
        found.append(StatementLine("Markup", each, "Set by the garage.", cents[DriverItem.MARKUP]))
    if cents[DriverItem.FEE]:
        found.append(StatementLine("Monthly fee", "", "Set by the garage.", cents[DriverItem.FEE]))
    return found


def peak_reason(settlement: GarageSettlement) -> str:
    amount = money(settlement.peak_cents)
    if (peak := settlement.peak) is None:
        return f"The garage's peak charge is {amount}."
    whole = f"The month's peak was {peak.kw:,.2f} kW, which costs {peak.charge:,.2f} under the contract."
    part = f" The cars drew {peak.cars_kw:,.2f} kW of it, so their part is {amount}."
    return whole + part * (peak.cars_kw < peak.kw)


def remarks(settlement: GarageSettlement, bill: DriverBill) -> list[str]:
    """Nothing here tells of another driver."""
    found = change_remarks(settlement.contract)
    if any(each.charge.parts is None for each in bill.charges):
        found.append(f"The chargers' log {_SPREAD}.")
    if any(not each.is_whole or each.charge.end_s is None for each in bill.charges):
        found.append("Of a session that reaches into another month, only this month's energy is billed here.")
    if any(each.charge.is_estimate for each in bill.charges):
        found.append(
            "Where the energy is an estimate, the charger's first or last reading was missing or wrong."
        )
    return found


def summary(settlement: GarageSettlement) -> list[str]:
    contract, bills, month = settlement.contract, settlement.bills, settlement.month
    rows = [("", "sessions", "kWh", contract.currency or "total")]
    rows += [
        (bill.payer.title, f"{len(bill.charges):,}", f"{bill.energy_kwh:,.1f}", money(bill.total_cents))
        for bill in bills[:_MOST_LISTED]
    ]
    found = aligned(rows) + [f"and {len(bills) - _MOST_LISTED:,} more"] * (len(bills) > _MOST_LISTED)
    billed_kwh = sum(bill.energy_kwh for bill in bills)
    unbilled_kwh = sum(row.energy_kwh or 0.0 for row in month.unbilled)
    found += [
        "",
        f"The log holds {billed_kwh + unbilled_kwh + month.other_months_kwh:,.1f} kWh: "
        f"{billed_kwh:,.1f} billed for {contract.grid.start:%B %Y}, {unbilled_kwh:,.1f} unbilled, "
        f"and {month.other_months_kwh:z,.1f} in other months.",
    ]
    added = {item: sum(bill.cents[item] for bill in bills) for item in (DriverItem.MARKUP, DriverItem.FEE)}
    amounts = {
        "Energy": settlement.energy_cents,
        "Peak charge": settlement.peak_cents,
        "Difference to the invoice": settlement.difference_cents,
        "Markup": added[DriverItem.MARKUP],
        "Monthly fees": added[DriverItem.FEE],
        "Left with the garage": -settlement.unbilled_cents,
    }
    found += [f"{title}: {money(cents)}" for title, cents in amounts.items() if cents]
    return [*found, f"The statements add up to {money(sum(bill.total_cents for bill in bills))}"]


def notices(settlement: GarageSettlement, unbilled_file: str, *, has_list: bool) -> list[str]:
    """What the organiser should look at before sending the statements."""
    month, found = settlement.month, []
    if not month.charges and month.other_months_kwh > 0:
        start = settlement.contract.grid.start
        found.append(f"Warning: no session is billed for {start:%B %Y}. Check --month before you send these.")
    if month.has_guessed_times:
        found.append(f"The log {_SPREAD}.")
    if settlement.peak and settlement.terms.invoice is None:
        found.append(f"{peak_reason(settlement)} To share out the invoice's amount, give --peak-charge.")
    if has_list and (cards := [bill.payer.name for bill in settlement.bills if bill.payer.is_card]):
        found.append(
            f"Warning: no driver has {shown(cards, 200)}. Add each card to [[drivers]], and settle again."
        )
    if running := sum(each.charge.end_s is None for each in month.charges):
        found.append(f"Still running, and billed up to the download: {quantity(running, 'session')}.")
    if month.unbilled:
        found.append(
            f"Warning: {unbilled_file} lists {quantity(len(month.unbilled), 'row')} billed to nobody. "
            f"The first is {month.unbilled[0].where}. {month.unbilled[0].reason}"
        )
    return found

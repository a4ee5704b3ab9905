"""`peakshift settle`: bill each home for a month of metered energy."""

import argparse
import re
import sys
from datetime import date, timedelta
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.tables.values.numbers import decimal_mark, read_amount
from peakshift_tools.number_text import aligned
from peakshift_tools.options.meter_flags import add_street_arguments, given_options
from peakshift_tools.scenarios.metered_street import read_homes
from peakshift_tools.settlement.accounts import SHARING_KEYS, Settlement, Sharing, settle_month
from peakshift_tools.settlement.charged_draw import charged_draw_kwh
from peakshift_tools.settlement.folder import TABLE_FILE, check_folder, write_folder
from peakshift_tools.settlement.month_contract import read_month_contract
from peakshift_tools.settlement.readings import ESTIMATES, MonthReadings
from peakshift_tools.settlement.tenancy import read_tenancies, whole_month
from peakshift_tools.settlement.usage import common_meters, month_usage
from peakshift_tools.settlement.wording import money, peak_words

_MOST_LISTED = 30
_LARGE_DIFFERENCE = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_street_arguments(parser)
    add = parser.add_argument
    add("--month", required=True, metavar="YYYY-MM", help="the calendar month, in the community's time zone")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for this month's statements")
    add("--members", type=Path, metavar="MEMBERS.csv", help="with the columns name, joined, left or meter")
    add("--estimate", choices=ESTIMATES, help="what to bill where a file has a gap (default: stop)")
    add("--common-by", choices=SHARING_KEYS, default="days", help="how common load is shared (default: days)")
    add("--invoice", metavar="AMOUNT", help="what the supplier charged for the month")
    add("--difference-by", choices=SHARING_KEYS, default="energy", help="(default: energy)")


def run(args: argparse.Namespace) -> int:
    first_day, last_day = _month(args.month)
    sharing = Sharing(args.common_by, _invoice(args.invoice), args.difference_by)
    check_folder(args.out, f"{first_day:%Y-%m}", args.meters)
    contract = read_month_contract(args.settings, first_day, last_day, args.prices, args.export_prices)
    options = {"timezone": str(contract.zone)} | given_options(args)
    meters = read_homes(args.meters, options, args.members, args.prices, args.export_prices)
    common = common_meters(args.common, args.main_meter, meters, args.meters)
    homes = [name for name in meters if name not in common.names]
    if args.members:
        tenancies = read_tenancies(args.members, homes, common.names, first_day, last_day)
    else:
        tenancies = whole_month(homes, first_day, last_day)
    if not tenancies:
        where = str(args.members or args.meters)
        raise InputError(where, f"leaves no home to bill in {args.month}", "check the month and the members")
    readings = MonthReadings(meters, contract.grid, contract.zone, str(args.meters))
    readings.refuse_guesses()
    usage = month_usage(readings, tenancies, common, args.estimate, shared_meter=contract.prices.shared_meter)
    charged_kwh = charged_draw_kwh(contract, readings, usage, common, args.estimate)
    settlement = settle_month(contract, usage, sharing, charged_kwh)
    write_folder(settlement, args.out)
    _print_summary(settlement)
    _print_notes(settlement)
    print(f"Wrote {args.out / TABLE_FILE}, and a statement for each home beside it.", file=sys.stderr)
    return 0


def _month(text: str) -> tuple[date, date]:
    found = re.fullmatch(r"(20\d\d)-(0?[1-9]|1[0-2])", text.strip())
    if not found:
        raise InputError("--month", f"is {shown(text)}", "write a year and a month, such as 2026-02")
    first_day = date(int(found[1]), int(found[2]), 1)
    return first_day, (first_day + timedelta(days=31)).replace(day=1) - timedelta(days=1)


def _invoice(text: str | None) -> float | None:
    if text is None:
        return None
    amount = read_amount(text)
    # 1,234 is a thousand to one reader and a little over one to another.
    unclear = re.search(r"[.,]\d{3}\D*$", text) and decimal_mark(text.strip("€£$ ")) is None
    if amount is None or unclear or abs(amount) > 1e12:
        raise InputError("--invoice", f"is {shown(text)}", "write the amount like 1234.50")
    return amount


def _print_summary(settlement: Settlement) -> None:
    usage, contract = settlement.usage, settlement.contract
    rows = [("", "import, kWh", "export, kWh", contract.currency or "total")]
    for account in settlement.accounts[:_MOST_LISTED]:
        energies = (f"{matrix[account.row].sum():,.1f}" for matrix in (usage.import_kwh, usage.export_kwh))
        rows.append((account.tenancy.id, next(energies), next(energies), money(account.total_cents)))
    print("\n".join(aligned(rows)))
    if len(settlement.accounts) > _MOST_LISTED:
        print(f"and {len(settlement.accounts) - _MOST_LISTED:,} more")
    print(f"\nThe street's bill for {contract.grid.start:%B %Y}: {money(settlement.contract_cents)}")
    print(f"Its highest load: {peak_words(settlement)}")
    if contract.agreed is not None:
        excess = money(settlement.paid_back_cents)
        print(f"Homes are billed at the community's agreed price. Paid back above the real cost: {excess}")
    if settlement.common_cents:
        print(f"Common load, shared by {settlement.sharing.common_by}: {money(settlement.common_cents)}")
    if settlement.sharing.invoice is not None:
        print(f"The invoice: {money(settlement.total_cents)}")
        print(
            f"Difference, shared by {settlement.sharing.difference_by}: {money(settlement.difference_cents)}"
        )


def _print_notes(settlement: Settlement) -> None:
    for note in settlement.usage.grouped_notes(lambda names: ", ".join(map(shown, names))):
        print(note, file=sys.stderr)
    if abs(settlement.difference_cents) > _LARGE_DIFFERENCE * abs(settlement.contract_cents):
        print(
            f"Warning: the invoice differs by more than {_LARGE_DIFFERENCE:.0%}. "
            "Unless fixed fees explain that, check that the prices include tax and that no meter is missing.",
            file=sys.stderr,
        )

"""`peakshift settle`: bill each home for a month of metered energy, or each driver for her charging."""

import argparse
import re
import sys
from datetime import date, timedelta
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.site.prices.cents import most_usual_price
from peakshift.tables.inquiry import flag
from peakshift.tables.values.numbers import decimal_mark, read_amount
from peakshift_tools.charging_logs.charges import read_charges
from peakshift_tools.charging_logs.recognition import is_charging_log
from peakshift_tools.number_text import aligned
from peakshift_tools.options.community_file import read_any_settings
from peakshift_tools.options.meter_flags import add_street_arguments, given_options, meter_options
from peakshift_tools.options.statements_table import TABLE_FILE
from peakshift_tools.scenarios.metered_street import listed_exports, read_homes
from peakshift_tools.settlement.accounts import SHARING_KEYS, MonthContract, Settlement, Sharing, settle_month
from peakshift_tools.settlement.charged_draw import charged_draw_kwh
from peakshift_tools.settlement.drivers.bills import GarageTerms, settle_garage
from peakshift_tools.settlement.drivers.files import write_garage_folder
from peakshift_tools.settlement.drivers.month_charges import MonthCharges, check_prices, month_charges
from peakshift_tools.settlement.drivers.payers import check_one_car_each, read_payers
from peakshift_tools.settlement.drivers.peak import CarsPeak, cars_peak
from peakshift_tools.settlement.drivers.wording import notices, summary
from peakshift_tools.settlement.folder import UNBILLED_FILE, check_folder, write_folder
from peakshift_tools.settlement.month_contract import (
    EarlierSettings,
    fixed_exchange_rate,
    read_month_contract,
)
from peakshift_tools.settlement.price_changes import billed_copy, check_no_other_prices
from peakshift_tools.settlement.readings import ESTIMATES, MonthReadings, open_question
from peakshift_tools.settlement.spreading import refuse_spread_readings, refuse_spread_sessions
from peakshift_tools.settlement.tenancy import read_tenancies, whole_month
from peakshift_tools.settlement.usage import common_meters, month_usage
from peakshift_tools.settlement.wording import change_remarks, money, peak_words

_MOST_LISTED = 30
_LARGE_DIFFERENCE = 0.1
_OF_HOMES = (
    "members", "common", "main_meter", "estimate", "unit", "stamps", "values", "production", "import_columns",
    "export_columns", "meter",
)  # fmt: skip
_FINE_AMOUNTS = ("--markup", "--exchange-rate")
"""These often have three decimals."""
_OF_DRIVERS = ("markup", "monthly_fee", "peak_charge")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_street_arguments(parser)
    add = parser.add_argument
    add("--month", required=True, metavar="YYYY-MM", help="the calendar month, in the community's time zone")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for this month's statements")
    add("--members", type=Path, metavar="MEMBERS.csv", help="with the columns name, joined, left or meter")
    add("--estimate", choices=ESTIMATES, help="what to bill where a file has a gap (default: stop)")
    add("--spread", action="store_true", help="bill long readings and sessions evenly over their time")
    add("--common-by", choices=SHARING_KEYS, default="days", help="how common load is shared (default: days)")
    add("--invoice", metavar="AMOUNT", help="what the supplier charged for the month")
    add("--difference-by", choices=SHARING_KEYS, default="energy", help="(default: energy)")
    text = "the settings that held before that day or time, if prices changed in the month (repeatable)"
    add("--before", nargs=2, action="append", default=[], metavar=("DAY", "FILE"), help=text)
    add("--reprice", action="store_true", help="bill at these settings, though other prices were in use")
    add("--exchange-rate", metavar="RATE", help="the supplier's for the month, in place of the settings' own")
    add = parser.add_argument_group(
        "for drivers, where METERS is a charging log or a folder of them"
    ).add_argument
    add("--sessions", "--charging", action="store_true", help="take it for a log, whatever it looks like")
    add("--markup", metavar="AMOUNT", help="added to each kWh")
    add("--monthly-fee", metavar="AMOUNT", help="added to each driver's month")
    add("--peak-charge", metavar="AMOUNT", help="to share out (default: the cars' part of the meter's peak)")


def run(args: argparse.Namespace) -> int:
    first_day, last_day = _month(args.month)
    files = listed_exports(args.meters, args.members, args.prices, args.export_prices)
    of_drivers = bool(files) and (args.sessions or all(map(is_charging_log, files)))
    check_folder(args.out, f"{first_day:%Y-%m}", args.meters, of_drivers=of_drivers)
    earlier = [EarlierSettings(until, Path(file)) for until, file in args.before]
    rate = _amount(args.exchange_rate, "--exchange-rate", least=1e-9)
    contract = read_month_contract(
        args.settings, first_day, last_day, args.prices, args.export_prices, earlier, rate
    )
    _check_exchange_rate(args, rate, earlier)
    if not args.reprice:
        check_no_other_prices(args.settings, [each.path for each in earlier], args.out, contract.grid)
    if of_drivers:
        _settle_drivers(args, contract, files)
    else:
        _settle_homes(args, contract, first_day, last_day)
    same = "One set of prices covers the month. If they changed in it, give the earlier ones with --before."
    print(*change_remarks(contract) or [same], sep="\n", file=sys.stderr)
    each = "driver" if of_drivers else "home"
    print(f"Wrote {args.out / TABLE_FILE}, and a statement for each {each} beside it.", file=sys.stderr)
    return 0


def _settle_drivers(args: argparse.Namespace, contract: MonthContract, files: list[Path]) -> None:
    _refuse_flags(args, _OF_HOMES, "a charging log", "leave it out")
    if args.difference_by != "energy":
        raise InputError("--difference-by", "is always energy for drivers", "leave it out")
    terms = GarageTerms(
        _markup(args),
        _amount(args.monthly_fee, "--monthly-fee", least=0) or 0.0,
        _amount(args.peak_charge, "--peak-charge", least=0),
        _amount(args.invoice, "--invoice"),
    )
    payers, options = read_payers(args.settings), meter_options(args)
    log = read_charges(files, payers.names, options.timezone or contract.zone, options)
    if question := open_question(log.guesses, contract.grid):
        raise question
    check_one_car_each(log.charges)
    month = month_charges(log, payers, contract)
    if not args.reprice:
        check_prices(month, contract)
    if not args.spread:
        refuse_spread_sessions(month, contract)
    settlement = settle_garage(contract, month, payers, terms, _cars_peak(args, contract, month))
    if not any(bill.charges or bill.total_cents for bill in settlement.bills):
        why = f" ({month.unbilled[0].where}: {month.unbilled[0].reason})" if month.unbilled else ""
        problem = f"has no charge to bill in {args.month}{why}"
        raise InputError(str(args.meters), problem, "check the month, or export the log again")
    write_garage_folder(settlement, args.out, billed_copy(args.settings, args.out, contract.grid))
    print(*summary(settlement), sep="\n")
    for note in (
        *log.notes,
        *notices(settlement, str(args.out / UNBILLED_FILE), has_list=bool(payers.names)),
    ):
        print(note, file=sys.stderr)
    _warn_of_difference(settlement.difference_cents, settlement.energy_cents + settlement.peak_cents)


def _cars_peak(args: argparse.Namespace, contract: MonthContract, month: MonthCharges) -> CarsPeak | None:
    if not contract.peak or args.peak_charge is not None:
        return None
    try:
        return cars_peak(contract, month, args.settings)
    except InputError:
        if args.invoice is None:
            raise
        return None  # the invoice's difference holds it, and is shared in the same way


def _settle_homes(args: argparse.Namespace, contract: MonthContract, first_day: date, last_day: date) -> None:
    _refuse_flags(
        args, _OF_DRIVERS, "meter files", "leave it out, or add --sessions if this is a charging log"
    )
    sharing = Sharing(args.common_by, _amount(args.invoice, "--invoice"), args.difference_by)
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
    if not args.spread:
        refuse_spread_readings(contract, readings, usage, common, charged_kwh)
    settlement = settle_month(contract, usage, sharing, charged_kwh)
    write_folder(settlement, args.out, billed_copy(args.settings, args.out, contract.grid))
    _print_summary(settlement)
    _print_notes(settlement)


def _refuse_flags(args: argparse.Namespace, options: tuple[str, ...], given: str, fix: str) -> None:
    for option in (option for option in options if getattr(args, option)):
        raise InputError(flag(option), f"has no meaning for {given}", fix)


def _month(text: str) -> tuple[date, date]:
    found = re.fullmatch(r"(20\d\d)-(0?[1-9]|1[0-2])", text.strip())
    if not found:
        raise InputError("--month", f"is {shown(text)}", "write a year and a month, such as 2026-02")
    first_day = date(int(found[1]), int(found[2]), 1)
    return first_day, (first_day + timedelta(days=31)).replace(day=1) - timedelta(days=1)


def _amount(text: str | None, option: str, least: float = -1e12) -> float | None:
    if text is None:
        return None
    amount = read_amount(text)
    # 1,234 is a thousand to one reader and a little over one to another.
    unclear = re.search(r"[.,]\d{3}\D*$", text) and decimal_mark(text.strip("€£$ ")) is None
    if amount is None or (unclear and option not in _FINE_AMOUNTS) or not least <= amount <= 1e12:
        raise InputError(option, f"is {shown(text)}", "write the amount like 12.50")
    return amount


def _check_exchange_rate(
    args: argparse.Namespace, rate: float | None, earlier: list[EarlierSettings]
) -> None:
    """The settings' own is good enough to plan by. With an invoice, the total does not rest on it."""
    fixed = fixed_exchange_rate(args.settings, *(each.path for each in earlier))
    if rate and not fixed:
        raise InputError("--exchange-rate", "is given, but the settings convert no price", "leave it out")
    if fixed and not rate and args.invoice is None:
        fix = (
            "give the supplier's for the month, or 1 beside --prices in your own currency; or give --invoice"
        )
        problem = f"is missing, and the settings' fixed exchange_rate of {fixed:g} need not be the month's"
        raise InputError("--exchange-rate", problem, fix)
    if fixed and rate and rate != 1 and not 1 / 3 < rate / fixed < 3:
        fix = f"give it the same way round as the settings' {fixed:g}"
        raise InputError("--exchange-rate", f"is {rate:g}", fix)


def _markup(args: argparse.Namespace) -> float:
    markup = _amount(args.markup, "--markup", least=0) or 0.0
    most = most_usual_price(read_any_settings(args.settings).table("community"))
    if most and markup > most:
        fix = f"write it in the currency's main unit, such as {markup / 100:g}"
        raise InputError("--markup", f"is {markup:g} for each kWh, which looks like cents", fix)
    return markup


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
    _warn_of_difference(settlement.difference_cents, settlement.contract_cents)


def _warn_of_difference(difference_cents: int, computed_cents: int) -> None:
    if abs(difference_cents) > _LARGE_DIFFERENCE * abs(computed_cents):
        print(
            f"Warning: the invoice differs by more than {_LARGE_DIFFERENCE:.0%}. "
            "Unless fixed fees explain that, check that the prices include tax and that no meter is missing.",
            file=sys.stderr,
        )

"""What an assessment takes as given about the days, the contract, the homes and their batteries."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from peakshift.errors import shown
from peakshift.site.calendar import Calendar
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_tools.assessment.equipment import Equipment
from peakshift_tools.assessment.period import AssessedDays
from peakshift_tools.replaying.phrases import counted, named
from peakshift_tools.settlement.usage import MonthUsage

BATTERY_HOURS = 2
BATTERY_RESERVE = 0.1
BATTERY_EFFICIENCY = 0.95
WEAR_SHARE = 0.1
"""Of the mean price, so that it holds in any currency."""


def period_lines(period: AssessedDays) -> list[str]:
    return [
        f"{period.days} days are replayed, from {period.first_day} to {period.last_day}. {period.reason}",
        f"Peakshift starts with the readings of {counted(period.history_days, 'day')} before them.",
    ]


def contract_lines(terms: Terms, supply: Supply, calendar: Calendar, period: AssessedDays) -> list[str]:
    def span(values: Vector, form: str) -> str:
        known = values[period.replayed][np.isfinite(values[period.replayed])]
        return " to ".join(dict.fromkeys(format(value, form) for value in (known.min(), known.max())))

    money = f" {calendar.currency}".rstrip()
    market = ", with the market prices of those days" if calendar.prices else ""
    billed = "the street's balance on one meter" if supply.meter == "shared" else "each home on its own meter"
    lines = [
        f"A kWh costs {span(terms.tariff.c, ',.3f')}{money}{market}. An exported one earns "
        f"{span(supply.export_price, ',.3f')}. The supplier bills {billed}. Fixed fees are left out."
    ]
    if np.isfinite(supply.limit_kw[period.replayed]).any():
        lines.append(f"The street may draw {span(supply.limit_kw, ',.1f')} kW.")
    if np.isfinite(supply.export_limit_kw[period.replayed]).any():
        lines.append(f"It may feed in {span(supply.export_limit_kw, ',.1f')} kW.")
    if supply.peak:
        lines.append(
            f"{supply.peak.rule.words(money.strip())} These days bear "
            f"{period.days}/{period.month_days} of that, on their own peak. A whole month's may be higher."
        )
    lines.append(f"A peak is the mean of {period.slot_minutes:g} minutes. A fuse also feels shorter ones.")
    return lines


def meter_lines(usage: MonthUsage, listed: Sequence[Equipment]) -> list[str]:
    lines = ["Each home uses what its meter counted. Nobody changes a habit, and no heating is planned."]
    lines += usage.grouped_notes(named)
    for meter, count in Counter(home.meter for home in listed).items():
        if count > 1:
            lines.append(f"The readings of {shown(meter)} stand for {count} homes, whose peaks so coincide.")
    return lines


def battery_lines(listed: Sequence[Equipment]) -> list[str]:
    sizes_kwh = [home.battery_kwh for home in listed if home.battery_kwh]
    if not sizes_kwh:
        return []
    return [
        f"{counted(len(sizes_kwh), 'battery', 'batteries')}, of {sum(sizes_kwh):g} kWh in all, on top of the "
        f"metered load. Each starts empty, fills in {BATTERY_HOURS} hours, keeps {BATTERY_RESERVE:.0%} back "
        f"and loses {1 - BATTERY_EFFICIENCY:.0%} each way. Wear costs {WEAR_SHARE:.0%} of the mean price "
        "for each kWh. Every way of running has the same batteries, so this does not say whether to buy one."
    ]

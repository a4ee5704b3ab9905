"""The street's figures for its page: the load against the limit, and the months."""

from datetime import datetime
from itertools import groupby

from peakshift.allocation.view import WORDS, LimitView
from peakshift.clock.local import edges_s
from peakshift.negotiation.machine import Agreement
from peakshift.site.calendar import Calendar
from peakshift.site.terms import Terms
from peakshift_service.street.diary import StreetDiary, energy_cost
from peakshift_service.web import community_view as views


def describe_street(
    calendar: Calendar,
    terms: Terms,
    agreement: Agreement | None,
    limit: LimitView | None,
    diary: StreetDiary,
    *,
    present: int | None,
    now_s: float,
) -> views.StreetView:
    """`agreement` is one that may be shown, on the horizon of `terms`."""
    grid, supply = terms.grid, terms.supply
    edges = edges_s(grid)
    slot_now = int(edges.searchsorted(now_s, "right")) - 1 if edges[0] <= now_s < edges[-1] else None
    now = datetime.fromtimestamp(now_s, calendar.zone)
    cost = None
    if agreement:
        cost = float(energy_cost(terms, agreement.load_kwh, agreement).sum())
        if supply and not calendar.rolling:  # a rolling street's peak charge is the month's
            cost += supply.prices(terms.tariff).peak_charge(agreement.load_kwh)
    if limit is None and (limits_kw := views.limits(terms)):
        limit_kw = limits_kw[slot_now or 0]
        limit = LimitView(
            state="planned", words=WORDS["planned"], limit_kw=limit_kw, street_kw=None, month_peak_kw=None
        )
    return views.StreetView(
        now=now,
        timezone=str(calendar.zone),
        slot_now=slot_now,
        rolling=calendar.rolling,
        present=present,
        currency=calendar.currency,
        money="contract" if supply else "agreed price",
        load_kw=views.kilowatts(agreement.load_kwh, grid) if agreement else None,
        metered_kw=diary.metered_kw(edges[:-1].tolist()),
        limit=limit,
        cost=cost,
        months=_months(diary.totals, calendar, f"{now:%Y-%m}", limit.month_peak_kw if limit else None),
        days=diary.totals,
    )


def _months(
    days: list[views.DayTotal], calendar: Calendar, this_month: str, metered_peak_kw: float | None
) -> list[views.MonthTotal]:
    """The street's meter may have shown a peak while this member was away."""
    contract = calendar.contract
    months = []
    for month, found in groupby(days, lambda day: f"{day.date:%Y-%m}"):
        its_days = list(found)
        highest = max(its_days, key=lambda day: day.peak_kw)
        known_kw = metered_peak_kw if month == this_month else None
        peak_kw = highest.peak_kw if known_kw is None else known_kw
        months.append(
            views.MonthTotal(
                month=month,
                since=its_days[0].date,
                hours=sum(day.hours for day in its_days),
                peak_kw=peak_kw,
                peak_metered=known_kw is not None or highest.metered_hours == highest.hours,
                energy_cost=sum(day.cost for day in its_days),
                peak_charge=contract.peak_price * max(peak_kw - contract.peak_paid_kw, 0)
                if contract
                else 0.0,
            )
        )
    return months[-2:]

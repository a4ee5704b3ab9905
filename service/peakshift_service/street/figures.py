"""The street's figures for its page: the load against the limit, and the months."""

from datetime import datetime

from peakshift.allocation.view import WORDS, LimitView
from peakshift.clock.local import edges_s
from peakshift.negotiation.machine import Agreement
from peakshift.site.calendar import Calendar
from peakshift.site.peak import PeakRecord
from peakshift.site.terms import Terms
from peakshift_service.street.diary import StreetDiary, energy_cost
from peakshift_service.street.months import last_months, with_recorded_peaks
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
    peaks: PeakRecord = (),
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
            cost += supply.peak.charge(agreement.load_kwh)
    if limit is None and (limits_kw := views.limits(terms)):
        limit_kw = limits_kw[slot_now or 0]
        limit = LimitView(
            state="planned", words=WORDS["planned"], limit_kw=limit_kw, street_kw=None, month_peak_kw=None
        )
    days = with_recorded_peaks(diary.totals, peaks)
    rule, has_meter = terms.planned_supply.peak.rule, bool(supply and supply.meter_reader)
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
        months=last_months(days, rule, peaks, has_meter=has_meter),
        days=days,
    )

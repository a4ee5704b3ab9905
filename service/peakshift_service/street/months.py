"""The street's past days and months. Each peak is the one that plans and the homes' histories go by."""

from itertools import groupby

from msgspec.structs import replace

from peakshift.site.peak import DayPeak, PeakRecord, PeakRule, month_of_day
from peakshift.site.wiring import MAIN
from peakshift_service.web.community_view import DayTotal, MonthTotal


def with_recorded_peaks(days: list[DayTotal], record: PeakRecord) -> list[DayTotal]:
    """The member with the street's meter sees every reading, where a diary only looks now and then."""
    recorded_kw = {each.day: each.kw for each in record if each.start_s}
    return [replace(day, peak_kw=recorded_kw.get(day.date.toordinal(), day.peak_kw)) for day in days]


def last_months(
    days: list[DayTotal], rule: PeakRule, record: PeakRecord, *, has_meter: bool
) -> list[MonthTotal]:
    """This month and the one before. The record also has the days on which this member was away."""
    # A diary has the whole street's slots, which stand in only where those are what is charged.
    is_plain = rule.circuit == MAIN and not rule.periods
    own = [DayPeak(day.date.toordinal(), 0.0, day.peak_kw) for day in days if is_plain]
    metered = {each.day for each in record if has_meter}
    metered |= {day.date.toordinal() for day in days if day.metered_hours == day.hours}
    months = []
    for month, found in groupby(days, lambda day: month_of_day(day.date.toordinal())):
        its_days = list(found)
        counted = rule.counted(rule.record_of([*record, *own], month), month)
        peak_kw = rule.mean_kw(counted)
        months.append(
            MonthTotal(
                month=f"{its_days[0].date:%Y-%m}",
                since=its_days[0].date,
                hours=sum(day.hours for day in its_days),
                peak_kw=peak_kw,
                peak_metered=all(each.day in metered for each in counted),
                energy_cost=sum(day.cost for day in its_days),
                peak_charge=rule.charge(peak_kw),
                peak_days=len(counted),
                step=rule.step_at(peak_kw),
                next_step=rule.next_step(peak_kw),
            )
        )
    return months[-2:]

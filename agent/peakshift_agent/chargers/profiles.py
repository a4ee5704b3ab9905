"""Charging profiles as they are written. A connector holds up to three, each above the one before.

| the fallback | a default that never ends, at the current that is safe at any time |
| the turns | a daily default, where the safe share goes round |
| the working profile | what the home wants now, and then the fallback, until it ends |
"""

from collections.abc import Iterable
from dataclasses import dataclass

from peakshift.home.records.setpoint import Turns
from peakshift_agent.chargers.clock import ChargerTime, write_time
from peakshift_agent.chargers.forms import Abilities, Form, Purpose, Shape, TimeBase
from peakshift_agent.chargers.orders import NOTHING, ChargeLimit, Payload
from peakshift_agent.outlets import Outlet

_DAY_S = 86400
_BACKDATE_S = 60
"""A schedule that starts a moment ahead of the charger's clock would not apply yet."""
_AGE_ERROR_S = 3


@dataclass(frozen=True)
class WorkingLimit:
    """A working profile. Its times are on the steady clock."""

    limit: ChargeLimit
    until_s: float
    fallback: ChargeLimit
    """Follows the limit."""
    ends_s: float

    @property
    def is_above_fallback(self) -> bool:
        return self.limit.current_a > self.fallback.current_a

    def at(self, now_s: float) -> ChargeLimit | None:
        return self.limit if now_s < self.until_s else self.fallback if now_s < self.ends_s else None


def fallback_id(outlet: Outlet) -> int:
    """Small, since some chargers take the id for a place in a short table."""
    return 3 * outlet.connector - 2


def turns_id(outlet: Outlet) -> int:
    return fallback_id(outlet) + 2


def fallback_profile(outlet: Outlet, limit: ChargeLimit, form: Form, time: ChargerTime) -> Payload:
    schedule = _schedule(outlet, form, [(0, limit)])
    if not form.timing.is_relative:
        schedule["startSchedule"] = write_time(time.early_s - _DAY_S)
    return _profile(fallback_id(outlet), "TxDefaultProfile", 0, schedule)


def turns_profile(
    outlet: Outlet,
    turns: Turns,
    fallback: ChargeLimit,
    form: Form,
    time: ChargerTime,
    *,
    count: int,
    recurs: bool,
) -> Payload:
    """`count` turns, from the one that began last. Each is a little short, since clocks differ."""
    first_s = (time.wall_s - turns.first_s) // turns.period_s * turns.period_s + turns.first_s
    margin_s = round(time.late_s - time.early_s + 0.5)
    limit = ChargeLimit.at(outlet, turns.current_a, turns.power_kw)
    periods = []
    for number in range(count):
        start_s = round(number * turns.period_s)
        periods += [(start_s, limit), (start_s + max(int(turns.length_s) - 2 * margin_s, 1), fallback)]
    schedule = _schedule(outlet, form, periods) | {"startSchedule": write_time(first_s + margin_s)}
    profile = _profile(turns_id(outlet), "TxDefaultProfile", 1, schedule)
    return profile | {"chargingProfileKind": "Recurring", "recurrencyKind": "Daily"} if recurs else profile


def working_profile(
    outlet: Outlet,
    lease: WorkingLimit,
    form: Form,
    abilities: Abilities,
    time: ChargerTime,
    *,
    session_age_s: float,
    age_is_exact: bool,
) -> Payload:
    """`session_age_s` is never more than the true age, so a lease that counts from it never ends late."""
    clock_s = time.early_s if form.timing is TimeBase.EARLY_CLOCK else time.late_s
    start_s = max(int(clock_s) - _BACKDATE_S, 0)
    age_s = {TimeBase.SESSION: session_age_s, TimeBase.RECEIPT: 0.0}.get(form.timing, clock_s - start_s)
    until_s, ends_s = (max(int(age_s + at_s - time.steady_s), 1) for at_s in (lease.until_s, lease.ends_s))
    doubt_s = int(time.late_s - time.early_s)
    if (
        form.timing is TimeBase.EARLY_CLOCK
        and not (time.is_right or lease.is_above_fallback)
        and doubt_s < _DAY_S
    ):
        until_s, ends_s = until_s + doubt_s, ends_s + doubt_s  # so that a cut holds by either clock
    periods = [(0, lease.limit)]
    if form.shape.has_periods:
        periods.append((until_s, lease.fallback))
    elif lease.is_above_fallback:
        ends_s = until_s
    is_by_session = form.timing is TimeBase.SESSION
    begins_s = min(int(age_s) - _AGE_ERROR_S, until_s - 1)
    if is_by_session and lease.is_above_fallback and begins_s > 0 and 1 < len(periods) < abilities.periods:
        # A charger that counts from a later time would end the lease late. This way it never begins it.
        periods[:1] = [(0, lease.fallback), (begins_s, lease.limit)]
    is_open_ended = is_by_session and not (
        age_is_exact or lease.is_above_fallback
    )  # or it may be over already
    schedule = _schedule(outlet, form, periods[:1] if is_open_ended else periods)
    if not form.timing.is_relative:
        schedule["startSchedule"] = write_time(start_s)
    if form.purpose is Purpose.MERGED:
        return _profile(fallback_id(outlet), "TxDefaultProfile", 0, schedule)
    if form.shape is not Shape.PERIODS and not is_open_ended:
        schedule["duration"] = ends_s
    # Both purposes have one id, so that each replaces the other.
    if form.purpose is Purpose.SESSION:
        level = 0 if form.shape is Shape.MINIMAL else min(abilities.top_level, 1)
        profile = _profile(fallback_id(outlet) + 1, "TxProfile", level, schedule)
    else:
        profile = _profile(fallback_id(outlet) + 1, "TxDefaultProfile", min(abilities.top_level, 2), schedule)
    if form.shape in (Shape.FULL, Shape.SINGLE):
        # On a relative lease the date is a second guard, which holds whatever the charger counts from.
        guards = form.timing.is_relative and lease.is_above_fallback
        profile["validTo"] = write_time(clock_s - age_s + (until_s if guards else ends_s))
    return profile


def _schedule(outlet: Outlet, form: Form, periods: Iterable[tuple[int, ChargeLimit]]) -> Payload:
    pause = ChargeLimit.at(outlet, form.pause_a)
    return {
        "chargingRateUnit": form.unit,
        "chargingSchedulePeriod": [
            {
                "startPeriod": start_s,
                "limit": (pause if limit == NOTHING else limit).written(form.unit),
                "numberPhases": outlet.phases,
            }
            for start_s, limit in periods
        ],
    }


def _profile(profile_id: int, purpose: str, level: int, schedule: Payload) -> Payload:
    return {
        "chargingProfileId": profile_id,
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute" if "startSchedule" in schedule else "Relative",
        "chargingSchedule": schedule,
    }

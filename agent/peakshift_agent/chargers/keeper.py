"""Keeps a connector's profiles at what is ordered, with as few writes as that allows.

A charger stores each profile in flash, which wears. So only a current above the fallback is on a short
lease. One at or below it is safe for as long as it lasts, and is renewed seldom.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator

from peakshift.home.records.setpoint import Turns
from peakshift_agent.chargers import profiles
from peakshift_agent.chargers.clock import TOLERANCE_S, ChargerTime
from peakshift_agent.chargers.connector import Connector
from peakshift_agent.chargers.forms import (
    Abilities,
    Form,
    FormSearch,
    Purpose,
    Shape,
    TimeBase,
    fallback_forms,
    working_forms,
)
from peakshift_agent.chargers.orders import (
    LEAST_A,
    NOTHING,
    ChargeLimit,
    ChargeOrder,
    ChargerRequest,
    Payload,
    is_accepted,
)
from peakshift_agent.chargers.profiles import WorkingLimit

LEASE_S = 90
"""Where the order names no lease."""
HOLD_S = 540.0
"""Between the writes for a car that is paused, full, or within its fallback."""

_RENEW_LEFT_S = 40.0
_OWN_RENEW_LEFT_S = 60.0
"""Enough for the agent to restart."""
_TAIL_S = 10.0
_RISE_EVERY_S = 3600.0
_RISES_AT_ONCE = 3
"""A fallback falls at once, but rises only so often."""


class ProfileKeeper:
    """Compares the order with what the charger last accepted, so nothing queues up behind a slow one."""

    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._outlet = connector.outlet
        self.distrust: Counter[object] = Counter()
        self.lowers_fallback = False
        """The charger may heed only its default, which must then be as low as the order."""
        self.latency_s = 0.0
        """How long the charger takes to answer."""
        self._lease: WorkingLimit | None = None
        self._lease_form: Form | None = None
        self._fallback: ChargeLimit | None = None
        self._turns: Turns | None = None
        self._rises_paid_s = -math.inf
        self.restart(Abilities())

    @property
    def form(self) -> Form | None:
        """Of the working profile that was last accepted in this session."""
        return self._working_search.accepted if self._working_search else None

    @property
    def is_settled(self) -> bool:
        return self._unconfirmed_a is None and (self._lease_is_current or self.refuses_limits)

    @property
    def refuses_limits(self) -> bool:
        return self._working_search is not None and self._working_search.is_exhausted

    @property
    def refuses_pause(self) -> bool:
        form = self.form or self._fallback_search.accepted
        return self._fallback_search.is_exhausted if form is None else form.pause_a >= LEAST_A

    def restart(self, abilities: Abilities) -> None:
        """The charger may have lost its profiles."""
        self.abilities = abilities
        self._fallback_search = FormSearch(fallback_forms(abilities), Counter())
        self._turn_refusals = 0
        self._unconfirmed_a: int | None = None
        self.search_again()
        self.forget_defaults()

    def search_again(self) -> None:
        self._working_search: FormSearch | None = None
        self._searched_for: object = None
        self._lease_is_current = False

    def forget_defaults(self) -> None:
        self._fallback_is_current = False
        self._turns_written: object = None
        self._turns_last_s = math.inf
        self._lease_is_current = False

    def offered_a(self, time: ChargerTime) -> float | None:
        """The most that a session may be offered now, by what the charger has accepted or may yet accept."""
        limit = self._lease.at(time.steady_s) if self._lease else None
        form = self._lease_form if limit else self._fallback_search.accepted
        limit = limit or self._fallback
        if limit is None:
            return None
        offered_a = max(limit.current_a, self._unconfirmed_a or 0)
        is_leased = self._lease is not None and time.steady_s < self._lease.ends_s
        if self._turns and not is_leased and self._turns.covers(time.wall_s):
            offered_a = max(offered_a, self._turns.current_a or 0)
        return max(offered_a, LEAST_A) if form and form.pause_a >= LEAST_A else offered_a

    def problems(self, order: ChargeOrder, *, pauses_at_least: bool) -> Iterator[str]:
        fallback_form = self._fallback_search.accepted
        wants_more = order.power is not None and order.power.current_a > order.fallback.current_a
        if self.refuses_limits and fallback_form is None:
            yield "refuses to be limited, so the plan is not followed; turn on smart charging in its settings"
        elif self.refuses_limits and wants_more:
            yield "refuses every limit that ends by itself, so it gets the safe current; update its firmware"
        elif self._fallback_search.is_exhausted:
            yield "refuses a safe limit for when this agent is silent; turn on smart charging in its settings"
        if (pauses_at_least or self.falls_back_to_least) and order.fallback == NOTHING:
            yield "cannot offer 0 A, so it gives 6 A if this agent falls silent; update its firmware"

    @property
    def holds_fallback(self) -> bool | None:
        """Whether a session that starts by itself keeps to the safe current. None until that is known."""
        search = self._fallback_search
        if search.accepted is None:
            return False if search.is_exhausted else None
        return not (self.falls_back_to_least and self._fallback == NOTHING)

    @property
    def falls_back_to_least(self) -> bool:
        form = self._fallback_search.accepted
        return form is not None and form.pause_a >= LEAST_A

    def set_working(self, order: ChargeOrder, time: ChargerTime, *, resting: bool) -> ChargerRequest | None:
        """`resting` says that the car takes nothing, so a lease may run out and be offered again later."""
        connector = self._connector
        session = connector.changed_s, connector.transaction_id
        searched_for = session, time.is_right
        if self._working_search is None or searched_for != self._searched_for:
            knows_age = connector.session is not None and connector.session.started_s is not None
            forms = working_forms(self.abilities, clock_is_right=time.is_right, knows_age=knows_age)
            self._working_search = FormSearch(forms, self.distrust)
            self._searched_for, self._lease_is_current = searched_for, False
        search = self._working_search
        limit, held = order.power, self._lease
        if limit is None and held and held.fallback > order.fallback and (offered := held.at(time.steady_s)):
            limit = min(offered, order.fallback)  # what it holds is no longer safe
        if limit is None:
            return None
        lease = self._lease_for(order, limit, time, resting=resting)
        if not self._is_due(lease, order, time, resting=resting):
            return None
        form = search.next_try(time.steady_s, has_pause=NOTHING in (lease.limit, lease.fallback))
        if form is None:
            return None
        profile = self._working_profile(lease, form, time)
        if form.purpose is Purpose.SESSION and connector.transaction_id is not None:
            profile["transactionId"] = connector.transaction_id
        self._unconfirmed_a = max(lease.limit.current_a, self._unconfirmed_a or 0)
        self._lease_is_current = False

        def answered(answer: Payload | None) -> None:
            if search.judge(form, answer, time.steady_s):
                self._take_lease(lease, form, time)
                self._lease_is_current = search is self._working_search
            if answer is not None:
                self._unconfirmed_a = None

        return self._request(profile, answered)

    def lease_for_start(self, order: ChargeOrder, time: ChargerTime) -> ChargerRequest | None:
        """A charger that ends a session at 0 A would end the new one at once, on a fallback of nothing."""
        forms = working_forms(self.abilities, clock_is_right=True)
        form = next((each for each in forms if each.purpose is not Purpose.SESSION), None)
        if form is None or order.power is None or order.fallback != NOTHING:
            return None
        lease = self._lease_for(order, order.power, time, resting=False)
        if not self._fallback_search.accepted:
            return None
        form = form._replace(unit=self._fallback_search.accepted.unit)
        if form.purpose is Purpose.STACKED:
            form = form._replace(shape=Shape.SINGLE)

        def answered(answer: Payload | None) -> None:
            if is_accepted(answer):
                self._take_lease(lease, form, time)

        return self._request(self._working_profile(lease, form, time), answered)

    def profile_for_start(self, order: ChargeOrder, time: ChargerTime) -> Payload | None:
        """The same, for a charger that takes it only with the start."""
        if order.power is None or self._fallback_search.accepted is None:
            return None
        form = Form(Purpose.SESSION, TimeBase.RECEIPT, self._fallback_search.accepted.unit, Shape.SINGLE, 0)
        return self._working_profile(self._lease_for(order, order.power, time, resting=False), form, time)

    def set_defaults(self, order: ChargeOrder, time: ChargerTime) -> ChargerRequest | None:
        in_session = self._connector.in_session
        lease, form = self._lease, self._lease_form
        if lease and form and form.purpose is Purpose.SESSION and not in_session:
            self._lease = None
        if lease and form and form.purpose is Purpose.MERGED:
            is_for_start = lease.is_above_fallback and time.steady_s < lease.until_s
            if (self._lease_is_current and in_session) or (is_for_start and order.power == lease.limit):
                return None
        return self._set_fallback(order, time) or self._set_turns(order, time)

    def _lease_for(
        self, order: ChargeOrder, limit: ChargeLimit, time: ChargerTime, *, resting: bool
    ) -> WorkingLimit:
        now_s = time.steady_s
        hold_s = self._held_until_s(order, time) + HOLD_S
        if limit.current_a <= order.fallback.current_a:
            return WorkingLimit(limit, hold_s, order.fallback, hold_s + _TAIL_S)
        left_s = LEASE_S if math.isinf(order.lease_until_s) else order.lease_until_s - time.wall_s
        # A charger that counts from the message has it only after some time.
        until_s = now_s + min(left_s, HOLD_S) - self.latency_s
        if until_s < now_s + 1:
            return WorkingLimit(order.fallback, hold_s, order.fallback, hold_s + _TAIL_S)
        ends_s = until_s + _TAIL_S
        if order.fallback_from_s > time.wall_s:  # which moves on until the next renewal
            ends_s = max(ends_s, until_s + order.fallback_from_s - time.wall_s)
        return WorkingLimit(limit, until_s, order.fallback, max(ends_s, hold_s) if resting else ends_s)

    def _held_until_s(self, order: ChargeOrder, time: ChargerTime) -> float:
        """The defaults must not apply before this."""
        return time.steady_s + max(order.fallback_from_s - time.wall_s, 0.0) + _OWN_RENEW_LEFT_S

    def _is_due(self, wanted: WorkingLimit, order: ChargeOrder, time: ChargerTime, *, resting: bool) -> bool:
        held, form, now_s = self._lease, self._lease_form, time.steady_s
        if held is None or form is None or not self._lease_is_current:
            return True
        if abs(self._clock_offset_s(form, time) - self._written_offset_s) > TOLERANCE_S:
            return True
        offered = held.at(now_s)
        if offered is None or held.fallback.current_a > wanted.fallback.current_a:
            return True
        is_leased = held.is_above_fallback and now_s < held.until_s
        if offered.written(form.unit) > wanted.limit.written(form.unit):
            return True
        if is_leased and wanted.is_above_fallback and held.until_s > wanted.until_s + self.latency_s + 1:
            return True
        if resting or not wanted.is_above_fallback:
            is_lower = offered.written(form.unit) < wanted.limit.written(form.unit)
            last_s = held.ends_s if held.is_above_fallback else held.until_s
            return (is_lower and not resting) or last_s < self._held_until_s(order, time)
        if offered.written(form.unit) != wanted.limit.written(form.unit):
            return True
        left_s = _OWN_RENEW_LEFT_S if math.isinf(order.lease_until_s) else _RENEW_LEFT_S + self.latency_s
        return held.until_s - now_s <= left_s and wanted.until_s > held.until_s + _TAIL_S

    def _clock_offset_s(self, form: Form, time: ChargerTime) -> float:
        """A jump of the charger's clock, or of ours, moves the end of a profile."""
        return (time.early_s if form.timing is TimeBase.EARLY_CLOCK else time.late_s) - time.steady_s

    def _take_lease(self, lease: WorkingLimit, form: Form, time: ChargerTime) -> None:
        self._lease, self._lease_form = lease, form
        self._written_offset_s = self._clock_offset_s(form, time)
        if form.purpose is Purpose.MERGED:
            self._fallback, self._fallback_is_current = lease.fallback, False

    def _working_profile(self, lease: WorkingLimit, form: Form, time: ChargerTime) -> Payload:
        connector = self._connector
        age_s = time.steady_s - connector.changed_s if connector.in_session else 0.0
        return profiles.working_profile(
            self._outlet,
            lease,
            form,
            self.abilities,
            time,
            session_age_s=age_s,
            age_is_exact=connector.saw_start,
        )

    def _set_fallback(self, order: ChargeOrder, time: ChargerTime) -> ChargerRequest | None:
        limit, now_s, search = order.fallback, time.steady_s, self._fallback_search
        is_working = (self.refuses_limits or self.lowers_fallback) and self._connector.in_session
        if is_working and order.power is not None:
            limit = min(limit, order.power)
        is_rise = self._fallback_is_current and self._fallback is not None and limit > self._fallback
        if self._fallback_is_current and limit == self._fallback:
            return None
        is_charged = is_rise and not (self.refuses_limits or self.lowers_fallback)
        if is_charged and self._rises_paid_s > now_s + (_RISES_AT_ONCE - 1) * _RISE_EVERY_S:
            return None
        form = search.next_try(now_s, has_pause=limit == NOTHING)
        if form is None:
            return None

        def answered(answer: Payload | None) -> None:
            if search.judge(form, answer, time.steady_s):
                self._fallback, self._fallback_is_current = limit, True
                self._lease_is_current = False  # a charger that holds one profile has just lost the other
                if self._lease_form and self._lease_form.purpose is Purpose.MERGED:
                    self._lease = None
                if is_charged:
                    self._rises_paid_s = max(self._rises_paid_s, now_s) + _RISE_EVERY_S

        return self._request(profiles.fallback_profile(self._outlet, limit, form, time), answered)

    def _set_turns(self, order: ChargeOrder, time: ChargerTime) -> ChargerRequest | None:
        """Turns need a right clock, and a working profile that can hold them off while the agent lives."""
        form, abilities, turns = self._fallback_search.accepted, self.abilities, order.turns
        working = self._lease_form
        can_hold = abilities.top_level >= 2 and abilities.profiles >= 3 and abilities.periods >= 2
        can_cover = working is None or (working.shape.has_periods and working.purpose is not Purpose.MERGED)
        is_heeded = not (self.refuses_limits or self.lowers_fallback) and self._turn_refusals < 2
        if not (turns and form and time.is_right and can_hold and can_cover and is_heeded):
            if self._turns is None:
                return None
            self._turns = self._turns_written = None
            return ChargerRequest("ClearChargingProfile", {"id": profiles.turns_id(self._outlet)})
        if (turns, order.fallback) == self._turns_written and time.wall_s < self._turns_last_s:
            return None
        recurs = self._turn_refusals == 0
        count = min(round(86400 / turns.period_s), abilities.periods // 2)

        def answered(answer: Payload | None) -> None:
            if not is_accepted(answer):
                self._turn_refusals += 1
                return
            self._turns, self._turns_written = turns, (turns, order.fallback)
            self._turns_last_s = math.inf if recurs else time.wall_s + count * turns.period_s / 2

        profile = profiles.turns_profile(
            self._outlet, turns, order.fallback, form, time, count=count, recurs=recurs
        )
        return self._request(profile, answered)

    def _request(self, profile: Payload, answered: Callable[[Payload | None], None]) -> ChargerRequest:
        payload = {"connectorId": self._outlet.connector, "csChargingProfiles": profile}
        return ChargerRequest("SetChargingProfile", payload, answered)

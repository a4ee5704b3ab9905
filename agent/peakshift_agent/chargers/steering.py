"""Compares what one connector is ordered with what it shows, and acts until the two agree."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from peakshift.errors import shown
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift_agent.chargers.clock import ChargerTime
from peakshift_agent.chargers.connector import Connector
from peakshift_agent.chargers.keeper import ProfileKeeper
from peakshift_agent.chargers.ladders import LADDERS, ConnectorState, Remedy
from peakshift_agent.chargers.orders import LEAST_A, NOTHING, ChargeLimit, ChargeOrder, ChargerRequest
from peakshift_agent.chargers.remedies import Remedies
from peakshift_agent.chargers.sessions import Cards

FOLLOW_S = 40.0
"""A charger, its car and its meter have this long to follow a lower limit."""
SELF_START_S = 3.0
"""A charger that starts by itself on plug-in has done so by then."""
STOPPED_S = 600.0
"""How long a charger that had to be stopped for the street's sake stays so."""
PATIENCE_S = 60.0
"""What has lasted this long is no passing state."""

_EXCESS_SHARE = 1.15
"""A limit in amperes gives a tenth more power at the highest normal voltage."""
_EXCESS_KW = 0.3
_SAME_A = 1.0

_State = ConnectorState
_MEASURED = (_State.OVER_LIMIT, _State.AT_FALLBACK)
"""These last only as long as samples have shown them."""
_OF_PROFILES = (_State.HELD_BACK, _State.AT_FALLBACK, _State.ASLEEP)
"""These count only from when the charger has accepted its limit."""


class ConnectorSteering:
    """Names the connector's state, and climbs that state's ladder. `look` comes before each request."""

    def __init__(self, connector: Connector, cards: Cards) -> None:
        self._connector = connector
        self.keeper = ProfileKeeper(connector)
        self.remedies = Remedies(connector, self.keeper, cards)
        self.state = _State.UNKNOWN
        self.climbed: Counter[ConnectorState] = Counter()
        """How many rungs of each ladder have been tried."""
        self.needed: set[tuple[ConnectorState, Remedy]] = set()
        """Each remedy that was ever applied, with what called for it."""
        self._order = ChargeOrder(None, NOTHING)
        self._since_s = self._rung_s = -math.inf
        self._vehicle = connector.vehicle
        self._has_invited = False
        self._allowed: dict[ChargeLimit, float] = {}
        """The limits of the last `FOLLOW_S`, each with when it last held."""
        self._watched_from_s = math.inf
        self._pauses_at_least = False
        """It accepts a pause, and gives 6 A."""
        self._proven: object = None
        """The form that has been seen to apply."""
        self._banned_until_s = self._stop_at_s = -math.inf

    def look(self, order: ChargeOrder, time: ChargerTime) -> None:
        connector, now_s = self._connector, time.steady_s
        connector.pass_time(now_s)
        if connector.vehicle is not self._vehicle:
            self._vehicle, self._has_invited, self._banned_until_s = connector.vehicle, False, -math.inf
            self.climbed.clear()
        if connector.is_unwelcome or now_s < self.remedies.paused_until_s:
            order = replace(order, power=NOTHING)
        self._order = order
        allowed = self._note_offer(time)
        state = self._diagnose(allowed, time)
        if state is not self.state:
            self.state, self._since_s, self._rung_s = state, now_s, now_s
        if state in _OF_PROFILES and not self.keeper.is_settled and self.keeper.form is None:
            self._rung_s = now_s
        self._note_progress(time)
        if not (self.remedies.requests or self.remedies.awaits_card(now_s)):
            self._protect_street(now_s)
            self._invite(time)
            self._climb(time)

    def urgent_request(self, time: ChargerTime) -> ChargerRequest | None:
        """A stop, or the working profile."""
        requests = self.remedies.requests
        if requests and requests[0].action == "RemoteStopTransaction":
            return requests.popleft()
        if not self._connector.in_session:
            return None
        return self.keeper.set_working(self._order, time, resting=self._is_resting(time.steady_s))

    def routine_request(self, time: ChargerTime) -> ChargerRequest | None:
        requests = self.remedies.requests
        return self.keeper.set_defaults(self._order, time) or (requests.popleft() if requests else None)

    def feedback(self, time: ChargerTime, *, reachable: bool) -> ChargerFeedback:
        connector = self._connector
        is_unheeded = self.state is _State.OVER_LIMIT or connector.status is None
        offered_a = self.keeper.offered_a(time) if connector.in_session or not reachable else 0.0
        drawn_a, form = self._drawn_a() if reachable else None, self.keeper.form
        if offered_a is not None and connector.in_session:
            if self._pauses_at_least:
                offered_a = max(offered_a, LEAST_A)
            if drawn_a is None and form and not (time.is_right or form.timing.is_relative):
                offered_a = max(offered_a, self._order.fallback.current_a)  # its profile may not apply
        return ChargerFeedback(
            device=connector.outlet.device,
            drawn_a=drawn_a,
            terminals_a=connector.meter.currents_a if reachable else None,
            phases=connector.vehicle.phases if connector.vehicle else None,
            offered_a=None if is_unheeded else offered_a,
            reachable=reachable,
            least_a=LEAST_A
            * (connector.in_session and (self._pauses_at_least or self.keeper.falls_back_to_least)),
            card_refused=connector.vehicle is not None and connector.is_unwelcome,
        )

    def problems(self, now_s: float) -> Iterator[str]:
        """Each ends a sentence about the charger, and keeps its words while it lasts."""
        connector, lasted_s = self._connector, now_s - self._since_s
        if connector.fault:
            yield f"reports the fault {shown(connector.fault)}; see its manual"
        yield from self.keeper.problems(self._order, pauses_at_least=self._pauses_at_least)
        yield from connector.meter.problems()
        if connector.is_unwelcome and connector.in_session:
            yield "was started with a card that is not listed, and gets no power; list the card"
        if now_s < self._banned_until_s and not connector.in_session:
            yield "was stopped for a while, since it took too much with the street over its limit"
        elif self.state is _State.RESERVED:
            yield "is reserved by another system; cancel that there, or restart the charger"
        elif self.state is _State.WAITING and self.remedies.card is None and lasted_s > PATIENCE_S:
            yield LADDERS[_State.NOT_STARTED].notice
        elif ladder := LADDERS.get(self.state):
            is_late = ladder.notice_after_s is not None and lasted_s > ladder.notice_after_s
            if is_late or self._has_given_up(self.state, now_s):
                yield ladder.notice

    def _note_offer(self, time: ChargerTime) -> ChargeLimit:
        """Returns what the car may draw."""
        connector, order, now_s = self._connector, self._order, time.steady_s
        offered_a = self.keeper.offered_a(time)
        allowed = order.power
        if allowed is None:
            allowed = max(order.fallback, ChargeLimit.at(connector.outlet, int(offered_a or 0)))
        if allowed == NOTHING or offered_a == 0:
            connector.paused_since_s = now_s if connector.paused_since_s is None else connector.paused_since_s
        else:
            connector.paused_since_s = None
        if not connector.in_session or connector.status_in_doubt:
            self._watched_from_s = now_s
        self._watched_from_s = min(self._watched_from_s, now_s)
        self._allowed[allowed] = now_s
        oldest_s = max(connector.meter.measured_s, now_s - 3600) if connector.meter.power_kw else now_s
        grace_s = FOLLOW_S + self.keeper.latency_s
        self._allowed = {limit: at_s for limit, at_s in self._allowed.items() if at_s > oldest_s - grace_s}
        if vehicle := connector.vehicle:
            if connector.is_drawing:
                vehicle.draws(connector.meter.currents_a, connector.outlet.wiring)
            if connector.paused_since_s is not None or connector.status == "SuspendedEVSE":
                vehicle.took_this_offer = False
        return allowed

    def _diagnose(self, allowed: ChargeLimit, time: ChargerTime) -> ConnectorState:
        connector, vehicle, now_s = self._connector, self._connector.vehicle, time.steady_s
        by_status = {
            "Faulted": _State.FAULTED,
            "Unavailable": _State.UNAVAILABLE,
            "Reserved": _State.RESERVED,
        }
        if connector.status in by_status:
            return by_status[connector.status]
        if vehicle is None:
            return _State.UNKNOWN if connector.status is None else _State.EMPTY
        if connector.ended_by_person:
            return _State.ENDED
        if not connector.in_session:
            is_banned = self._banned_until_s > -math.inf and (
                now_s < self._banned_until_s or self._order.street_overloaded
            )
            return _State.WAITING if allowed == NOTHING or is_banned else _State.NOT_STARTED
        if allowed == NOTHING and (self.keeper.refuses_pause or self._pauses_at_least):
            return _State.CANNOT_PAUSE
        if self._is_in_excess(now_s):
            return _State.OVER_LIMIT
        if allowed == NOTHING:
            return _State.PAUSED
        if connector.is_drawing:
            return _State.AT_FALLBACK if self._draws_fallback(allowed, time) else _State.CHARGING
        if self._is_resting(now_s):
            return _State.FULL if vehicle.is_full else _State.ASLEEP
        if connector.status == "SuspendedEVSE":
            return _State.HELD_BACK
        return _State.FULL if vehicle.took_this_offer else _State.ASLEEP

    def _drawn_a(self) -> float | None:
        """On the terminal that carries most. A power is spread over the phases that the car may be using."""
        connector = self._connector
        meter, outlet = connector.meter, connector.outlet
        if not connector.in_session:
            return None if connector.status is None else 0.0
        if connector.is_drawing and not meter.power_kw:  # it has only just begun, or has no meter
            return None
        if meter.currents_a is not None:
            return max(meter.currents_a)
        phases = (connector.vehicle.phases if connector.vehicle else None) or outlet.phases
        return None if meter.power_kw is None else round(meter.power_kw / outlet.wiring.kw_per_amp(phases), 1)

    def _is_in_excess(self, now_s: float) -> bool:
        connector, meter, allowed = self._connector, self._connector.meter, max(self._allowed)
        if now_s < self._watched_from_s + FOLLOW_S:
            return False
        if meter.power_kw is None:  # with no meter, only a pause can be checked
            return connector.status == "Charging" and allowed == NOTHING
        is_over_a = max(meter.currents_a or (0.0,)) > allowed.current_a * 1.05 + _SAME_A
        return is_over_a or meter.power_kw > allowed.power_kw * _EXCESS_SHARE + _EXCESS_KW

    def _draws_fallback(self, allowed: ChargeLimit, time: ChargerTime) -> bool:
        drawn_a, form, order = self._drawn_a(), self.keeper.form, self._order
        if drawn_a is None or form is None or self._proven == (form, time.is_right):
            return False
        in_turn = order.turns is not None and order.turns.covers(time.wall_s)
        default_a = (order.turns.current_a or 0) if order.turns and in_turn else order.fallback.current_a
        default_a = max(default_a, LEAST_A)  # what some chargers give for nothing
        if drawn_a > default_a + _SAME_A and not form.timing.is_relative and time.is_right:
            self._proven = (form, time.is_right) if drawn_a < allowed.current_a + _SAME_A else None
        return abs(drawn_a - default_a) < _SAME_A and allowed.current_a >= default_a + 2 * _SAME_A

    def _is_resting(self, now_s: float) -> bool:
        vehicle = self._connector.vehicle
        if vehicle is None or self._connector.is_drawing:
            return False
        return vehicle.is_full or self._has_given_up(_State.ASLEEP, now_s)

    def _has_given_up(self, state: ConnectorState, now_s: float) -> bool:
        """Every remedy has been tried, and the last has had its time."""
        rungs = len(LADDERS[state].rungs)
        if self.climbed[state] == rungs and self.state is state and now_s - self._rung_s >= PATIENCE_S:
            self.climbed[state] += 1
        return self.climbed[state] > rungs

    def _note_progress(self, time: ChargerTime) -> None:
        connector, state, now_s = self._connector, self.state, time.steady_s
        lasted_s = now_s - self._since_s
        if state is _State.FULL and connector.vehicle and lasted_s >= PATIENCE_S / 2:
            connector.vehicle.is_full = True
        if state is _State.CHARGING and lasted_s >= 2 * PATIENCE_S:
            self.climbed.clear()
            self.remedies.note_success()
        if connector.is_drawing:
            del self.climbed[_State.ASLEEP]
        if connector.in_session and now_s - connector.changed_s >= PATIENCE_S / 2:
            del self.climbed[_State.NOT_STARTED], self.climbed[_State.UNAVAILABLE]
        if state in (_State.EMPTY, _State.WAITING) and lasted_s >= PATIENCE_S:
            del self.climbed[_State.CANNOT_PAUSE], self.climbed[_State.UNAVAILABLE]
        if state is _State.OVER_LIMIT and self._order.power == NOTHING:
            drawn_a = self._drawn_a() or 0.0
            may_be_fallback = abs(drawn_a - self._order.fallback.current_a) <= _SAME_A and not self._proven
            self._pauses_at_least = abs(drawn_a - LEAST_A) <= _SAME_A and not may_be_fallback
        if self._has_given_up(_State.NOT_STARTED, now_s) and self.remedies.card is not None:
            self.remedies.stops_are_final = True

    def _protect_street(self, now_s: float) -> None:
        """The last resort, since some chargers need a new plug-in after it."""
        is_due = (
            self.state is _State.OVER_LIMIT and self._order.street_overloaded and now_s >= self._stop_at_s
        )
        if is_due and self.remedies.stop(now_s):
            self._stop_at_s, self._banned_until_s = now_s + PATIENCE_S, now_s + STOPPED_S

    def _invite(self, time: ChargerTime) -> None:
        """A car that comes gets a session even if no power is due, so that it charges if the agent dies."""
        vehicle = self._connector.vehicle
        is_new = vehicle is not None and not (vehicle.has_had_session or self._has_invited)
        if is_new and self.state is _State.WAITING and time.steady_s - self._since_s >= SELF_START_S:
            self._has_invited = True
            if not (self.keeper.refuses_pause or self._pauses_at_least):
                self.remedies.apply(Remedy.START, self._order, time)

    def _climb(self, time: ChargerTime) -> None:
        state, now_s, meter = self.state, time.steady_s, self._connector.meter
        ladder = LADDERS.get(state)
        if ladder is None:
            return
        seen_s = meter.measured_s if state in _MEASURED and meter.power_kw is not None else now_s
        waited_s = max(seen_s - self._rung_s, 0.0)
        if self.climbed[state] >= len(ladder.rungs):
            if ladder.repeat_s is not None and waited_s >= ladder.repeat_s:
                self._rung_s = now_s
                self.remedies.apply(ladder.rungs[0][1], self._order, time)
            return
        for wait_s, remedy in ladder.rungs[self.climbed[state] :]:
            if waited_s < wait_s:
                return
            if remedy is Remedy.STOP and self._connector.transaction_id is None:
                return  # the next sample names it
            self.climbed[state] += 1
            if self.remedies.apply(remedy, self._order, time):
                self._rung_s, waited_s = now_s, 0.0
                self.needed.add((state, remedy))
                self._pauses_at_least |= remedy is Remedy.STOP_IF_PAUSED

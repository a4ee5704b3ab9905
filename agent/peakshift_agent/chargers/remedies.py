"""How each remedy is carried out on one connector."""

import math
from collections import Counter, deque
from typing import assert_never

from peakshift_agent.chargers.clock import ChargerTime
from peakshift_agent.chargers.connector import Connector
from peakshift_agent.chargers.forms import TimeBase
from peakshift_agent.chargers.keeper import ProfileKeeper
from peakshift_agent.chargers.ladders import Remedy
from peakshift_agent.chargers.orders import NOTHING, ChargeOrder, ChargerRequest, Payload, is_accepted
from peakshift_agent.chargers.sessions import Cards
from peakshift_agent.driver_list import OWN_CARD

_BRIEF_PAUSE_S = 10.0
_AT_ONCE_S = 20.0
_MOST_LEVELS = 32
CARD_WAIT_S = 15.0


class Remedies:
    """Turns a remedy into requests, or into a change of the way that profiles are written."""

    def __init__(self, connector: Connector, keeper: ProfileKeeper, cards: Cards) -> None:
        self._connector = connector
        self._number = connector.outlet.connector
        self._keeper = keeper
        self._cards = cards
        self.requests: deque[ChargerRequest] = deque()
        self.paused_until_s = -math.inf
        self.has_lifted_ceiling = False
        self.may_reset = True
        """No other connector of the charger has a session."""
        self.stops_are_final = False
        """It once could not be started again, so it is not stopped just to wake a car."""
        self._started_s = -math.inf
        self._ends_at_once = False
        """A session that the agent started was over in a moment, so the next brings its own profile."""
        self._wakes = 0
        self._working_distrust: Counter[object] = Counter()

    @property
    def card(self) -> str | None:
        """With which the agent may start a session."""
        vehicle, device = self._connector.vehicle, self._connector.outlet.device
        if vehicle and vehicle.card:  # so that all of a stay is billed to one driver
            return vehicle.card
        if vehicle and vehicle.was_refused:
            return None
        return OWN_CARD if self._cards.accepts("", device) else None

    def awaits_card(self, now_s: float) -> bool:
        """A start with no card bills the bay's own driver, so a guest first gets time to show hers."""
        vehicle = self._connector.vehicle
        is_new = vehicle is not None and not vehicle.has_had_session
        return self._cards.have_drivers and is_new and now_s - self._connector.changed_s < CARD_WAIT_S

    def note_success(self) -> None:
        self._wakes = 0
        self._working_distrust = self._keeper.distrust.copy()

    def apply(self, remedy: Remedy, order: ChargeOrder, time: ChargerTime) -> bool:
        """Returns False if it does not apply."""
        keeper, connector, form, now_s = self._keeper, self._connector, self._keeper.form, time.steady_s
        match remedy:
            case Remedy.START:
                return self._start(order, time)
            case Remedy.STOP:
                return self.stop(now_s)
            case Remedy.STOP_LOST_SESSION:
                return self.card is not None and self.stop(now_s)
            case Remedy.STOP_IF_PAUSED:
                return order.power == NOTHING and self.stop(now_s)
            case Remedy.STOP_TO_WAKE:
                self._wakes += 1
                return self._restart(now_s) and (self._wakes == 1 or self._cycle(now_s))
            case Remedy.BRIEF_PAUSE:
                if not keeper.refuses_pause:
                    self.paused_until_s = now_s + _BRIEF_PAUSE_S
                return not keeper.refuses_pause
            case Remedy.MAKE_OPERATIVE:
                return self._set_availability("Operative", 0) and self._set_availability(
                    "Operative", self._number
                )
            case Remedy.CYCLE_AVAILABILITY:
                return self.card is not None and self._cycle(now_s)
            case Remedy.RESET:
                if self.card is None or not self.may_reset:
                    return False
                connector.disturb(now_s)
                return self._ask("Reset", {"type": "Soft"})
            case Remedy.OTHER_TIMING:
                if (
                    form
                    and form.timing is TimeBase.SESSION
                    and not connector.saw_start
                    and self._restart(now_s)
                ):
                    return True
                return form is not None and self._distrust(form.timing)
            case Remedy.OTHER_PURPOSE:
                return form is not None and self._distrust(form.purpose)
            case Remedy.OTHER_UNIT:
                return form is not None and len(keeper.abilities.units) > 1 and self._distrust(form.unit)
            case Remedy.LOWER_FALLBACK:
                keeper.lowers_fallback = True
                return True
            case Remedy.RESTORE_FORM:
                keeper.distrust = self._working_distrust.copy()
                keeper.search_again()
                return True
            case Remedy.CLEAR_SESSION_PROFILES:
                which = {"connectorId": self._number, "chargingProfilePurpose": "TxProfile"}
                request = ChargerRequest("ClearChargingProfile", which, lambda _: keeper.search_again())
                self.requests.append(request)
                return True
            case Remedy.LIFT_ZERO_CEILING:
                self._find_ceiling(0)
                return True
            case _:
                assert_never(remedy)

    def stop(self, now_s: float) -> bool:
        transaction_id = self._connector.transaction_id
        if transaction_id is None:
            return False
        self._connector.disturb(now_s)
        return self._ask("RemoteStopTransaction", {"transactionId": transaction_id})

    def _restart(self, now_s: float) -> bool:
        return self.card is not None and not self.stops_are_final and self.stop(now_s)

    def _start(self, order: ChargeOrder, time: ChargerTime) -> bool:
        if self.card is None:
            return False
        payload: Payload = {"connectorId": self._number, "idTag": self.card}
        vehicle = self._connector.vehicle
        self._ends_at_once |= 0 <= self._connector.changed_s - self._started_s < _AT_ONCE_S
        self._started_s = time.steady_s
        if self._ends_at_once and (profile := self._keeper.profile_for_start(order, time)):
            payload["chargingProfile"] = profile
        if vehicle and vehicle.has_had_session and (lease := self._keeper.lease_for_start(order, time)):
            self.requests.append(lease)

        def answered(answer: Payload | None) -> None:
            self._ends_at_once &= is_accepted(answer)

        self.requests.append(ChargerRequest("RemoteStartTransaction", payload, answered))
        return True

    def _cycle(self, now_s: float) -> bool:
        self._connector.disturb(now_s)
        return all(self._set_availability(kind, self._number) for kind in ("Inoperative", "Operative"))

    def _set_availability(self, kind: str, number: int) -> bool:
        return self._ask("ChangeAvailability", {"connectorId": number, "type": kind})

    def _distrust(self, choice: object) -> bool:
        self._keeper.distrust[choice] += 1
        self._keeper.search_again()
        return True

    def _find_ceiling(self, number: int) -> None:
        """Profiles cannot be listed. Only a ceiling that shows as zero is cleared, never an installer's."""

        def answered(answer: Payload | None) -> None:
            limit = _first_limit(answer)
            if limit == 0:
                self._clear_ceiling(min(self._keeper.abilities.top_level, _MOST_LEVELS))
            elif limit is None and number == 0 and self._connector.in_session and self._keeper.form:
                self._find_ceiling(self._number)

        self.requests.append(
            ChargerRequest("GetCompositeSchedule", {"connectorId": number, "duration": 60}, answered)
        )

    def _clear_ceiling(self, level: int) -> None:
        """Only the highest, which is the one in force."""

        def answered(answer: Payload | None) -> None:
            self.has_lifted_ceiling |= is_accepted(answer)
            if answer is not None and not is_accepted(answer) and level > 0:
                self._clear_ceiling(level - 1)

        which = {"connectorId": 0, "chargingProfilePurpose": "ChargePointMaxProfile", "stackLevel": level}
        self.requests.append(ChargerRequest("ClearChargingProfile", which, answered))

    def _ask(self, action: str, payload: Payload) -> bool:
        self.requests.append(ChargerRequest(action, payload))
        return True


def _first_limit(answer: Payload | None) -> float | None:
    try:
        return float(answer["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]) if answer else None
    except (LookupError, TypeError, ValueError, OverflowError):
        return None

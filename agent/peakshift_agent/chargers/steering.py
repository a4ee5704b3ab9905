"""What to ask of one connector so that it draws what the home allows, and whether it does."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from peakshift.errors import shown
from peakshift.home.records.setpoint import Setpoint
from peakshift_agent.chargers import profiles
from peakshift_agent.chargers.connector import Connector
from peakshift_agent.chargers.profiles import Abilities, ChargeLimit, Payload, ProfileForm

RETRY_S = 60.0
OBEY_S = 60.0
"""A charger, its car and its next meter value have this long to follow a new limit."""
SELF_START_S = 3.0
"""A charger that starts by itself on plug-in has done so by then."""
STOPPED_S = 600.0
"""How long a charger that had to be stopped stays so."""

OWN_CARD = "peakshift"

_EXCESS_SHARE = 1.15
"""A limit in amperes gives a tenth more power at the highest normal voltage."""
_EXCESS_KW = 0.3
_NOTHING = ChargeLimit(0.0, 0)

Option = TypeVar("Option")


@dataclass(frozen=True)
class ChargeOrder:
    """The part of a car's setpoint that its charger is sent, so that only a change in this is written."""

    power: ChargeLimit | None
    """None while the agent cannot say. The working profile then runs out."""
    fallback: ChargeLimit
    street_overloaded: bool = False

    @classmethod
    def of(cls, setpoint: Setpoint) -> "ChargeOrder":
        def limit(power_kw: float, current_a: int | None) -> ChargeLimit:
            return ChargeLimit(round(power_kw, 3), current_a) if current_a else _NOTHING

        power = None if setpoint.power_kw is None else limit(setpoint.power_kw, setpoint.current_a)
        return cls(power, limit(setpoint.fallback_kw, setpoint.fallback_a), setpoint.overload)


@dataclass(frozen=True)
class ChargerRequest:
    action: str
    payload: Payload
    answered: Callable[[Payload], None] = lambda answer: None
    """The answer is empty if the charger sent an error, or nothing in time."""


class _Ladder(Generic[Option]):
    """Ways to put one request, tried in turn until one is accepted. When none is, it pauses."""

    def __init__(self, options: Sequence[Option]) -> None:
        self._options = options
        self._index = 0
        self._resume_s = -math.inf
        self.exhausted = False

    def current(self, now_s: float) -> Option | None:
        return self._options[self._index] if now_s >= self._resume_s else None

    def judge(self, answer: Payload, now_s: float) -> bool:
        if answer.get("status") == "Accepted":
            self.exhausted = False
            return True
        self._index = (self._index + 1) % len(self._options)
        if self._index == 0:
            self.exhausted = True
            self._resume_s = now_s + RETRY_S
        return False


class ConnectorSteering:
    """Keeps a fallback and a working profile on one connector, and starts its sessions.

    It compares what is wanted with what was last accepted, so nothing queues up behind a slow charger.
    """

    def __init__(self, connector: Connector, *, needs_card: bool) -> None:
        self._connector = connector
        self._needs_card = needs_card
        self._forms = list(ProfileForm)
        """One that is accepted and then ignored moves to the end."""
        self._cleared = False
        self._start_at_s = -math.inf
        self._stop_at_s = -math.inf
        self._stopped = False
        self._excess_since_s: float | None = None
        self._held_since_s: float | None = None
        self._disobeys = False
        self.restart(Abilities())

    def restart(self, abilities: Abilities) -> None:
        """The charger may have lost its profiles."""
        self._abilities = abilities
        self._fallback_ladder = _Ladder(
            [(unit, timed) for timed in (False, True) for unit in abilities.units]
        )
        self._fallback_in_force: ChargeLimit | None = None
        self._reset_working()

    def next_request(self, order: ChargeOrder, now_s: float, charger_s: float) -> ChargerRequest | None:
        """`now_s` is on the steady clock, and `charger_s` on the charger's."""
        power = _NOTHING if self._connector.unwelcome else order.power
        self._watch(power or order.fallback, now_s)
        if not self._connector.in_session:
            self._reset_working()
            return (
                self._clear()
                or self._set_fallback(order.fallback, now_s, charger_s)
                or self._start(order, now_s)
            )
        return (
            self._stop(order, now_s)
            or (power and self._set_working(power, order.fallback, now_s, charger_s))
            or (None if self._merged else self._set_fallback(order.fallback, now_s, charger_s))
        )

    def problems(self, now_s: float) -> Iterator[str]:
        """Each ends a sentence about the charger, and keeps its words while it lasts."""
        connector = self._connector
        if connector.fault:
            yield f"reports the fault {shown(connector.fault)}; see its manual"
        if self._working_ladder.exhausted:
            yield "refuses to be limited, so the plan is not followed; turn on smart charging in its settings"
        elif self._fallback_ladder.exhausted:
            yield "refuses a safe limit for when this agent is silent; turn on smart charging in its settings"
        if self._stopped:
            yield "was stopped for a while, since it took too much with the street over its limit"
        elif self._disobeys:
            yield "takes more than it is told; turn off its own schedule or app, and update its firmware"
        if self._held_since_s is not None and now_s - self._held_since_s > OBEY_S:
            yield "holds back the power that is planned; turn off its own schedule or app"
        if connector.unwelcome:
            yield "was started with a card that is not listed, and gets no power; add the card to [ocpp]"
        if connector.awaits_start and not self._stopped and now_s - connector.status_since_s > OBEY_S:
            yield "has a car but has not started; show it a card, or plug in again"

    def _reset_working(self) -> None:
        forms = [form for form in self._forms if form.suits(self._abilities)]
        self._working_ladder = _Ladder([(form, unit) for form in forms for unit in self._abilities.units])
        self._working_in_force: object = None
        self._working_form: ProfileForm | None = None
        self._renewed_s = -math.inf

    @property
    def _merged(self) -> bool:
        return self._working_form is ProfileForm.MERGED

    def _clear(self) -> ChargerRequest | None:
        """An earlier operator's default could outrank the fallback. It is cleared while no car is there."""
        if self._cleared or self._connector.status != "Available":
            return None
        self._cleared = True
        self._fallback_in_force = None
        which = {
            "connectorId": self._connector.outlet.connector,
            "chargingProfilePurpose": "TxDefaultProfile",
        }
        return ChargerRequest("ClearChargingProfile", which)

    def _set_fallback(self, fallback: ChargeLimit, now_s: float, charger_s: float) -> ChargerRequest | None:
        ladder = self._fallback_ladder
        if fallback == self._fallback_in_force or (option := ladder.current(now_s)) is None:
            return None
        unit, timed = option

        def answered(answer: Payload) -> None:
            if ladder.judge(answer, now_s):
                self._fallback_in_force = fallback
                self._working_in_force = None  # a charger that holds one profile has just lost the other

        payload = profiles.fallback_profile(
            self._connector.outlet, fallback, unit, charger_s if timed else None
        )
        return ChargerRequest("SetChargingProfile", payload, answered)

    def _set_working(
        self, power: ChargeLimit, fallback: ChargeLimit, now_s: float, charger_s: float
    ) -> ChargerRequest | None:
        ladder = self._working_ladder
        wanted = power, fallback, self._connector.transaction_id
        # By the charger's clock, so that a jump of either clock renews it too.
        is_due = abs(charger_s - self._renewed_s) >= profiles.RENEW_S
        if (wanted == self._working_in_force and not is_due) or (option := ladder.current(now_s)) is None:
            return None
        form, unit = option

        def answered(answer: Payload) -> None:
            if ladder.judge(answer, now_s):
                self._working_in_force = wanted
                self._working_form = form
                self._renewed_s = charger_s
                if self._merged:
                    self._fallback_in_force = None

        payload = profiles.working_profile(
            self._connector.outlet,
            power,
            fallback,
            form=form,
            unit=unit,
            abilities=self._abilities,
            transaction_id=self._connector.transaction_id,
            charger_s=charger_s,
        )
        return ChargerRequest("SetChargingProfile", payload, answered)

    def _start(self, order: ChargeOrder, now_s: float) -> ChargerRequest | None:
        connector = self._connector
        card = connector.card if self._needs_card else OWN_CARD
        is_due = now_s >= max(self._start_at_s, connector.status_since_s + SELF_START_S)
        if not (connector.awaits_start and card and is_due):
            return None
        if self._stopped and (order.street_overloaded or order.power in (None, _NOTHING)):
            return None
        self._start_at_s = now_s + RETRY_S
        self._stopped = False
        return ChargerRequest(
            "RemoteStartTransaction", {"connectorId": connector.outlet.connector, "idTag": card}
        )

    def _stop(self, order: ChargeOrder, now_s: float) -> ChargerRequest | None:
        """The last resort, since some chargers need a new plug-in after it."""
        transaction_id = self._connector.transaction_id
        if not (order.street_overloaded and self._disobeys and transaction_id and now_s >= self._stop_at_s):
            return None
        self._stop_at_s = now_s + RETRY_S

        def answered(answer: Payload) -> None:
            if answer.get("status") == "Accepted":
                self._stopped = True
                self._start_at_s = now_s + STOPPED_S

        return ChargerRequest("RemoteStopTransaction", {"transactionId": transaction_id}, answered)

    def _watch(self, allowed: ChargeLimit, now_s: float) -> None:
        """Compare what the charger does with what it is allowed."""
        connector = self._connector
        if connector.status == "Available":
            self._stopped = False
            self._start_at_s = -math.inf
        if connector.status != "SuspendedEVSE" or allowed == _NOTHING:
            self._held_since_s = None
        elif self._held_since_s is None:
            self._held_since_s = now_s

        if connector.power_kw is None:  # with no meter, only a pause can be checked
            in_excess = connector.status == "Charging" and allowed == _NOTHING
            seen_s = now_s
        else:
            in_excess = connector.power_kw > allowed.power_kw * _EXCESS_SHARE + _EXCESS_KW
            seen_s = connector.measured_s
        if not in_excess:
            self._excess_since_s = None
            self._disobeys = False
        elif self._excess_since_s is None:
            self._excess_since_s = now_s
        elif seen_s - self._excess_since_s >= OBEY_S:
            self._excess_since_s = now_s
            self._disobeys = True
            if self._working_form is not None:
                self._forms.remove(self._working_form)
                self._forms.append(self._working_form)
                self._reset_working()

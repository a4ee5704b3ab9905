"""A charger's sessions, and the one place where a card is accepted or refused."""

import zlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from peakshift_agent.chargers.orders import Payload
from peakshift_agent.driver_list import MOST_CARD_CHARS, matching_cards
from peakshift_agent.outlets import Outlet

if TYPE_CHECKING:
    from peakshift_agent.drivers.desk import DriverDesk

_REMEMBERED = 64
"""So many sessions are kept to recognise their messages, which a charger may send late or twice."""
_MOST_COUNTS = 4096


@dataclass(frozen=True)
class Cards:
    """Who may charge."""

    listed: frozenset[str] = frozenset()
    """In upper case, since OCPP compares them so. With none and no drivers, anyone may charge."""
    desk: "DriverDesk | None" = field(default=None, compare=False)
    """Asked at each card, so that a change to the drivers interrupts no charger."""

    @property
    def have_drivers(self) -> bool:
        return self.desk is not None and self.desk.register.is_in_use

    @property
    def are_needed(self) -> bool:
        return bool(self.listed) or self.have_drivers

    def known(self, devices: Sequence[str]) -> list[str]:
        """Each that is accepted, also as chargers have lately spelt it. These bays' drivers come first."""
        if self.desk is None:
            return sorted(self.listed)
        register = self.desk.register
        seen = {record.card for record in self.desk.recorder.book if not record.refused}
        cards = {*self.listed, *register.listed_cards, *register.grants.cards, *seen}
        own = {register.driver_of("", device) for device in devices} - {None}
        accepted = (card for card in cards if 0 < len(card) <= MOST_CARD_CHARS and self.accepts(card, ""))
        return sorted(accepted, key=lambda card: (register.holder(card) not in own, card))

    def accepts(self, card: str, device: str) -> bool:
        """An empty one asks whether a car may charge with no card."""
        if self.desk and self.desk.register.driver_of(card, device):
            return True
        return not self.are_needed or bool(matching_cards(card, self.listed))


@dataclass
class ChargingSession:
    """One OCPP transaction. What is None was not heard: this agent did not see it start, or it still runs.

    Times are on the agent's wall clock, also for a message that the charger had queued.
    """

    transaction_id: int
    connector: int | None
    card: str | None = None
    is_accepted: bool = True
    started_s: float | None = None
    meter_start: float | None = None
    ended_s: float | None = None
    meter_stop: float | None = None
    kwh_per_unit: float = 1e-3
    """Of the two readings, which stand as the charger gave them."""
    end_reason: str | None = None
    ended_with_card: bool = False

    @property
    def energy_kwh(self) -> float | None:
        if self.meter_start is None or self.meter_stop is None:
            return None
        return (self.meter_stop - self.meter_start) * self.kwh_per_unit


class SessionLog:
    """Every start and end of one charger's sessions passes through here once, however late it comes."""

    def __init__(self, cards: Cards, outlets: Sequence[Outlet]) -> None:
        self.cards = cards
        self._outlets = outlets
        self.counts: deque[tuple[Outlet, int, float, float]] = deque(maxlen=_MOST_COUNTS)
        """Each reading of a counter until it is taken, with its transaction's id, its time and its kWh."""
        self.refused_card: str | None = None
        """The last card that was shown, if it was refused."""
        self._sessions: dict[int, ChargingSession] = {}
        self._changes: list[ChargingSession] = []

    def take_changes(self) -> list[ChargingSession]:
        """A copy of each session as it started or ended, since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def admit(self, card: str, connector: int = 0) -> bool:
        """A card is shown to the charger as a whole, and a start names its connector."""
        devices = [each.device for each in self._outlets if each.connector == connector]
        devices = devices or [each.device for each in self._outlets]
        is_accepted = any(self.cards.accepts(card, device) for device in devices)
        if not is_accepted and self.cards.desk and self.cards.have_drivers:
            self.cards.desk.register.note_refused(card, devices)
        self.refused_card = None if is_accepted else card
        return is_accepted

    def start(self, call: Payload, at_s: float, *, fresh: bool) -> ChargingSession:
        # Made from the call, so that one sent again gets the same id, even from a restarted agent.
        identity = ascii([call["connectorId"], call["timestamp"], call["meterStart"]])
        transaction_id = zlib.crc32(identity.encode()) % (2**31 - 1) + 1
        known = self._sessions.get(transaction_id)
        if known and known.started_s is not None and not (fresh and known.ended_s is not None):
            return known
        card, number = call["idTag"], call["connectorId"]
        session = ChargingSession(
            transaction_id, number, card, self.admit(card, number), at_s, call["meterStart"]
        )
        self._changes.append(replace(session))
        return self._remember(session)

    def find(self, transaction_id: int, connector: int | None) -> ChargingSession:
        """One that began before this agent did is entered with no start, but with its stored card."""
        if known := self._sessions.get(transaction_id):
            return known
        session, desk = ChargingSession(transaction_id, connector), self.cards.desk
        if desk and (stored := desk.recorder.book.find(self._outlets[0].charge_point, transaction_id)):
            session.card, session.is_accepted = stored.card or None, not stored.refused
        return self._remember(session) if transaction_id > 0 else session

    def stop(
        self, call: Payload, at_s: float, kwh_per_unit: Callable[[ChargingSession, float], float]
    ) -> ChargingSession:
        transaction_id = call["transactionId"]
        if transaction_id <= 0:  # it never heard the id that its start was given
            running = [each for each in self._sessions.values() if each.ended_s is None]
            fitting = [each for each in running if (each.meter_start or 0) <= call["meterStop"]]
            nearest = max(reversed(fitting), key=lambda each: each.meter_start or 0, default=None)
            transaction_id = nearest.transaction_id if nearest else transaction_id
        session = self.find(transaction_id, None)
        if session.ended_s is None:
            session.ended_s, session.meter_stop = at_s, call["meterStop"]
            session.kwh_per_unit = kwh_per_unit(session, call["meterStop"])
            session.end_reason = str(call.get("reason", "Local"))
            session.ended_with_card = "idTag" in call
            self._changes.append(replace(session))
        return session

    def _remember(self, session: ChargingSession) -> ChargingSession:
        self._sessions[session.transaction_id] = session
        if len(self._sessions) > _REMEMBERED:
            ended = (key for key, each in self._sessions.items() if each.ended_s is not None)
            del self._sessions[next(ended, next(iter(self._sessions)))]
        return session

"""The coordinator's state machine. It adds plans up and broadcasts the total; it keeps nothing on disk."""

import math
from collections.abc import Collection
from enum import Enum, auto
from random import Random
from typing import TYPE_CHECKING

from peakshift.model.game import Checkpoint
from peakshift.negotiation.coordinator.session import Session
from peakshift.negotiation.links.channel import Channel
from peakshift.negotiation.links.deadlines import Deadlines, is_past_debounce
from peakshift.negotiation.links.endpoint import Endpoint
from peakshift.negotiation.machine import COORDINATOR, DEFAULT_TIMING, Agreement, Close, State, Status, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.wire.messages import (
    MAX_COUNT,
    Answer,
    Begin,
    Introduction,
    Message,
    Relayed,
    Renew,
    TooFew,
    unexpected,
)
from peakshift.site.terms import Terms, too_few_warning

if TYPE_CHECKING:
    from peakshift.negotiation.masking.relay import RelayHub


class _Stage(Enum):
    WAITING = auto()
    """For missing homes, until the grace period ends."""
    NEGOTIATING = auto()
    ENDED = auto()


class Hub(Endpoint):
    """The coordinator's `Machine` for one horizon.

    It owns the set of live homes and the session among them, which starts anew whenever a home comes, goes
    or changes its needs. A home that holds a round up is left out. Without `members`, it admits the first N
    homes that greet it.
    """

    def __init__(
        self,
        terms: Terms,
        now: float,
        *,
        members: Collection[str] | None = None,
        timing: Timing = DEFAULT_TIMING,
        rng: Random | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        super().__init__(terms, now, timing, rng)
        self.agreement: Agreement | None = None
        self.checks: list[Checkpoint] = []
        self._members = members
        self._keyring = keyring or Keyring(COORDINATOR, rng)
        self._live: set[str] = set()
        self._session: Session | None = None
        self._relay: RelayHub | None = None
        """In place of a session, while the homes are too few for one."""
        self._deadlines = Deadlines()
        self._asked_in: dict[str, int] = {}
        """For each home that owes an answer, the session of the oldest question."""
        self._begun_at = now
        self._all_told_at = now
        """When the session's bystanders last heard from it."""
        self._rounds = 0
        self._stage = _Stage.WAITING
        self._start_at = now + timing.grace_s
        for member in members or ():
            self._open(member, initiates=False)

    @property
    def state(self) -> State:
        if self._stage is _Stage.ENDED and self.agreement is not None:
            return "converged" if self.agreement.converged else "not converged"
        is_waiting = self._stage is _Stage.WAITING or not self._live or self._has_too_few
        return "waiting" if is_waiting else "negotiating"

    def status(self) -> Status:
        warnings = []
        if self._stage is _Stage.NEGOTIATING and self._has_too_few:
            warnings.append(too_few_warning(len(self._live), self.terms.rules))
        return self._status(self.state, "coordinator", self._rounds, warnings)

    @property
    def _has_too_few(self) -> bool:
        rules = self.terms.rules
        return rules.private and len(self._live) < rules.least_homes

    def _admit(self, peer: str) -> Channel | None:
        size = self.terms.rules.size
        if self._left or peer in self._live:
            return super()._admit(peer)
        if self._members is not None and peer not in self._channels:
            self._actions.append(Close(peer, "is not on the coordinator's list of members"))
        elif len(self._live) >= size:
            self._actions.append(Close(peer, f"is one home more than the community's size of {size}"))
        else:
            if peer not in self._channels and len(self._channels) >= 2 * size:
                del self._channels[next(name for name in self._channels if name not in self._live)]
            return self._channels.get(peer) or self._open(peer, initiates=False)
        return None

    def _link_up(self, peer: str) -> None:
        self._live.add(peer)
        if self._stage is not _Stage.WAITING:
            self._restart()
        elif len(self._live) == self.terms.rules.size:
            self._start_at = self._now

    def _link_down(self, peer: str) -> None:
        self._live.remove(peer)
        self._release(peer)
        if self._session or self._relay:
            self._restart()
        elif self._stage is _Stage.ENDED and self.terms.supply and self.terms.supply.rests_on_plans:
            # Its devices will leave their plans, and only a new agreement tells the others so.
            self._restart()
            self._start_at = self._now + self._timing.dead_s / 2

    def _restart(self) -> None:
        """The pause lets one new session serve changes that come together."""
        if self._stage is _Stage.ENDED:
            self._stage = _Stage.NEGOTIATING
            self._begun_at = self._now
            self._rounds = 0
            self.checks = []
        self._session = self._relay = None
        self._start_at = min(self._start_at, self._now + 4 * self._timing.tick_s)

    def _next_wakeup(self) -> float:
        return min(self._start_at, self._deadlines.wake_at)

    def _wake(self) -> None:
        self._leave_out(self._deadlines.overdue(self._now))
        if self._now >= self._start_at:
            self._begin_session()

    def _begin_session(self) -> None:
        self._start_at = math.inf
        self._all_told_at = self._now
        if self._stage is _Stage.WAITING:
            self._begun_at = self._now
        self._stage = _Stage.NEGOTIATING
        homes = sorted(self._live)
        if self._has_too_few:
            from peakshift.negotiation.masking.relay import RelayHub

            number = self._rng.randrange(MAX_COUNT)
            self._relay = RelayHub(number, homes, self._keyring)
            for home in homes:
                self._asked_in.setdefault(home, number)
                self._deadlines.expect(home, self._now, self._timing.answer_s)
                self._send(home, TooFew(len(homes), number))
        elif homes:
            terms, number = self.terms, self._rng.randrange(MAX_COUNT)
            if terms.rules.private:
                from peakshift.negotiation.masking.session import MaskedSession

                self._session = MaskedSession(terms, number, homes, self.checks, self._keyring)
            else:
                self._session = Session(terms, number, homes, self.checks)
            for home in homes:
                self._ask(home, Begin(number))

    def _deliver(self, peer: str, message: Message) -> None:
        if isinstance(message, Renew):
            self._renew(peer)
            return
        if self._relay and isinstance(message, Introduction | Relayed):
            if message.session == self._relay.number:
                self._release(peer)
            for home, passed_on in self._relay.take(peer, message).items():
                self._send(home, passed_on)
            return
        if isinstance(message, Relayed):
            return  # its group has just ended
        if not isinstance(message, Answer):
            raise unexpected(message)
        session = self._session
        if session is not None and message.session == session.number:
            self._release(peer)
            if session.take(peer, message):
                self._close_round(session)
        elif message.session == self._asked_in.get(peer):  # the home is only a session behind
            self._release(peer)
            self._await(peer)

    def _renew(self, peer: str) -> None:
        """The home waits for a new session."""
        if self._stage is _Stage.WAITING:
            return
        interrupts = self._session is not None and is_past_debounce(self._now - self._begun_at, self._timing)
        self._restart()
        if interrupts:
            channel = self._channels[peer]
            channel.note_disruption("it keeps breaking negotiations off", self._now)
            if channel.token is None:
                self._link_down(peer)

    def _close_round(self, session: Session) -> None:
        for home, message in session.close_round().items():
            (self._send if session.agreement else self._ask)(home, message)
        # They wait twice `answer_s` for a word, and the next round may take one.
        if session.agreement or self._now >= self._all_told_at + self._timing.answer_s / 2:
            self._all_told_at = self._now
            for home, message in session.for_bystanders():
                self._send(home, message)
        self._rounds = session.rounds
        if session.agreement:
            self._session = None
            self._stage = _Stage.ENDED
            self.agreement = session.agreement

    def _ask(self, home: str, question: Message) -> None:
        self._send(home, question)
        self._await(home)

    def _await(self, home: str) -> None:
        """A new session does not put the deadline back, or a busy street would never get to it."""
        if self._session is not None:
            self._asked_in.setdefault(home, self._session.number)
            self._deadlines.expect(home, self._now, self._timing.answer_s)

    def _release(self, home: str) -> None:
        self._asked_in.pop(home, None)
        self._deadlines.release(home)

"""What a home and the coordinator have in common: a set of channels behind the `Machine` calls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from random import Random, SystemRandom

from peakshift.errors import PeerError, shown
from peakshift.negotiation.links.channel import Channel
from peakshift.negotiation.machine import Action, Close, Send, State, Status, Timing
from peakshift.negotiation.wire.messages import Frame, Message, decode, encode, max_message_bytes
from peakshift.negotiation.wire.settings import settings_of
from peakshift.site.terms import Mode, Terms


class Endpoint(ABC):
    """Owns one channel per peer, and the actions that the present call will return.

    Subclasses see links come up and go down, and messages arrive in order. A peer that breaks the protocol
    is closed and quarantined here, so no `PeerError` reaches a driver. One whose link flaps is left out here.
    """

    def __init__(self, terms: Terms, now: float, timing: Timing, rng: Random | None) -> None:
        self.terms = terms
        self._timing = timing
        self._rng = rng or SystemRandom()
        self._now = now
        self._settings = settings_of(terms)
        self._most_bytes = max_message_bytes(terms)
        self._channels: dict[str, Channel] = {}
        self._actions: list[Action] = []
        self._messages = 0
        self._poll_at = now
        # This keeps a coordinator from walking a thousand channels for each one that is due.
        self._poll_floor_s = min(timing.resend_s / 8, timing.dead_s / 20)
        self._left = False

    @property
    def deadline(self) -> float:
        return math.inf if self._left else min(self._poll_at, self._next_wakeup())

    def receive(self, peer: str, data: bytes, now: float) -> list[Action]:
        self._now = now
        channel = self._admit(peer)
        if channel is None:
            return self._flush()
        token = channel.token
        try:
            messages = channel.receive(decode(data, self._most_bytes), now)
            token = self._report_link_change(peer, channel, token)
            for message in messages:
                if channel.token == token:  # or the one before has had the peer left out
                    self._deliver(peer, message)
        except PeerError as error:
            self._actions.append(Close(peer, str(error)))
            channel.ban(f"it {error}", now)
            self._report_link_change(peer, channel, token)
        self._poll_soon()
        return self._flush()

    def tick(self, now: float) -> list[Action]:
        if self._left:
            return []
        away_s = now - max(self._poll_at, self._now)
        self._now = now
        if now >= self._poll_at:
            self._poll_at = due = math.inf
            for peer, channel in list(self._channels.items()):
                if away_s > self._timing.dead_s / 4:
                    channel.discount_silence(away_s)
                token = channel.token
                due = min(due, channel.poll(now))
                self._report_link_change(peer, channel, token)
            self._poll_at = min(self._poll_at, max(due, now + self._poll_floor_s))
        if now >= self._next_wakeup():
            self._wake()
        return self._flush()

    def connected(self, peer: str, now: float) -> list[Action]:
        self._now = now
        if (channel := self._admit(peer)) is not None:
            channel.repeat(now)
            self._poll_soon()
        return self._flush()

    def leave(self, now: float) -> list[Action]:
        self._now = now
        self._left = True
        for channel in self._channels.values():
            channel.close(now)
        return self._flush()

    def _admit(self, peer: str) -> Channel | None:
        return None if self._left else self._channels.get(peer)

    def _open(self, peer: str, *, initiates: bool = True) -> Channel:
        emit = partial(self._emit, peer)
        channel = Channel(self._settings, self._timing, self._rng, emit, initiates=initiates)
        self._channels[peer] = channel
        if initiates:
            self._poll_at = self._now
        return channel

    def _send(self, peer: str, message: Message) -> None:
        self._channels[peer].send(message, self._now)
        self._poll_soon()

    def _leave_out(self, stalled: Iterable[str]) -> None:
        for peer in stalled:
            self._channels[peer].leave_out_for_stalling(self._now)
            self._link_down(peer)
            self._poll_soon()

    def _status(self, state: State, mode: Mode, rounds: int, own_warnings: Iterable[str] = ()) -> Status:
        links = {peer: channel.status(self._now) for peer, channel in self._channels.items()}
        warnings = [self.terms.tariff.uniqueness_warning(self.terms.rules.size)]
        for peer, link in links.items():
            if link.problem:
                verdict = "refused" if link.state == "refused" else "left out"
                warnings.append(f"{shown(peer) if peer else 'the coordinator'} is {verdict}: {link.problem}")
        return Status(state, mode, rounds, self._messages, links, (*filter(None, warnings), *own_warnings))

    def _flush(self) -> list[Action]:
        actions = self._actions
        self._actions = []
        return actions

    def _emit(self, peer: str, frame: Frame) -> None:
        self._messages += 1
        self._actions.append(Send(peer, encode(frame)))

    def _report_link_change(self, peer: str, channel: Channel, before: int | None) -> int | None:
        if before != channel.token:
            if before is not None:
                channel.note_disruption("its link keeps coming and going", self._now)
                self._link_down(peer)
                self._poll_soon()
            if channel.token is not None:
                self._link_up(peer)
        return channel.token

    def _poll_soon(self) -> None:
        soon = self._now + 2 * self._poll_floor_s
        if soon < self._poll_at:
            self._poll_at = soon

    @abstractmethod
    def _link_up(self, peer: str) -> None: ...

    @abstractmethod
    def _link_down(self, peer: str) -> None: ...

    @abstractmethod
    def _deliver(self, peer: str, message: Message) -> None:
        """Raises `PeerError` before it uses anything that is wrong."""

    @abstractmethod
    def _next_wakeup(self) -> float: ...

    @abstractmethod
    def _wake(self) -> None: ...

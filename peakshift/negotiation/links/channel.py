"""One link: ordered, exactly-once messages over a transport that loses, repeats and reorders."""

import math
from collections import deque
from collections.abc import Callable
from random import Random

from peakshift.errors import PeerError
from peakshift.negotiation.links.deadlines import Backoff
from peakshift.negotiation.machine import LinkStatus, Timing
from peakshift.negotiation.wire.messages import MAX_COUNT, Ack, Bye, Data, Frame, Hello, Message
from peakshift.negotiation.wire.settings import WireSettings, differences

MAX_UNCONFIRMED = 256
"""A peer that falls further behind than this is dropped."""
MAX_EARLY = 16
"""Messages held while an earlier one is missing. Later ones are dropped, and come again."""
QUARANTINE_S = 60.0
_STALL_PAUSE = 3.0
"""In units of `answer_s`: how long a peer is left out after a first stall."""


class Channel:
    """Each end picks a random nonce per connection and trusts only a `Hello` that echoes it.

    Frames carry both nonces folded into a token, so nothing from before a restart is ever delivered.
    The channel owns the link's resends, heartbeats and failure detection. An `Endpoint` holds one per peer.
    """

    def __init__(
        self,
        settings: WireSettings,
        timing: Timing,
        rng: Random,
        emit: Callable[[Frame], None],
        *,
        initiates: bool,
    ) -> None:
        self._settings = settings
        self._timing = timing
        self._rng = rng
        self._emit = emit
        self._initiates = initiates
        self.token: int | None = None
        """Names the present connection. None while the link is down."""
        self.problem: str | None = None
        self._left_out_for: str | None = None
        self._backoff = Backoff(timing.answer_s)
        self._closed_token: int | None = None
        self._offer = self._new_nonce()
        self._ours = self._theirs = 0
        self._confirmed = False
        self._sent = self._received = 0
        self._unconfirmed: deque[Message] = deque()
        self._early: dict[int, Message] = {}
        self._heard_at = self._sent_at = self._pinged_at = self._banned_until = -math.inf
        self._ack_at = math.inf
        self._retry_at = -math.inf if initiates else math.inf
        self._retry_s = timing.resend_s

    def status(self, now: float) -> LinkStatus:
        if self.problem:
            return LinkStatus("refused", self.problem)
        if self.token is None:
            return LinkStatus("down", self._left_out_for)
        return LinkStatus("suspect" if now - self._heard_at >= self._timing.dead_s / 2 else "up")

    def send(self, message: Message, now: float) -> None:
        if self.token is None:
            return
        if not self._unconfirmed:
            self._reset_backoff(now)
        self._unconfirmed.append(message)
        self._sent += 1
        self._transmit(Data(self.token, self._sent, self._received, message), now)

    def receive(self, frame: Frame, now: float) -> list[Message]:
        """The messages that are now in order. The token changes when the link comes up or goes down."""
        if isinstance(frame, Hello):
            if now >= self._banned_until:
                self._receive_hello(frame, now)
            return []
        if frame.token != self.token:
            if frame.token == self._closed_token and not isinstance(frame, Bye):
                self._emit(Bye(frame.token))  # the first was lost, and the peer still counts on this link
            return []
        if isinstance(frame, Bye):
            self._drop(now)
            return []
        self._heard_at = now
        self._confirmed = True
        self.problem = None
        self._acknowledge(frame.received, now)
        if isinstance(frame, Ack):
            if frame.ping:
                self._transmit(Ack(frame.token, self._received, False), now)
            return []
        self._ack_at = min(self._ack_at, now + self._timing.resend_s / 4)
        if frame.sequence == self._received + 1 and not self._early:
            self._received += 1
            return [frame.message]
        if self._received < frame.sequence <= self._received + MAX_EARLY:
            self._early[frame.sequence] = frame.message
        ready = []
        while self._received + 1 in self._early:
            self._received += 1
            ready.append(self._early.pop(self._received))
        return ready

    def poll(self, now: float) -> float:
        """Do what is due, and say when something next is."""
        timing = self._timing
        if self.token is not None and (
            now >= self._heard_at + timing.dead_s or len(self._unconfirmed) > MAX_UNCONFIRMED
        ):
            self.close(now)
        if now >= self._retry_at:
            self.repeat(now)
            self._retry_s = min(self._retry_s * 1.5, max(timing.heartbeat_s, timing.resend_s))
        if self.token is None:
            return self._retry_at
        ping_s = min(timing.dead_s / 20, timing.resend_s / 2)
        ping_at = max(self._heard_at + timing.dead_s / 2, self._pinged_at + ping_s)
        if now >= ping_at:
            self._pinged_at = now
            ping_at = now + ping_s
            self._transmit(Ack(self.token, self._received, True), now)
        elif now >= min(self._ack_at, self._sent_at + timing.heartbeat_s):
            self._transmit(Ack(self.token, self._received, False), now)
        return min(self._retry_at, self._ack_at, self._sent_at + timing.heartbeat_s, ping_at)

    def repeat(self, now: float) -> None:
        """Send again whatever the peer has not confirmed."""
        if self.token is None:
            if now >= self._banned_until:
                self._emit(Hello(self._offer, 0, self._settings))
            self._retry_at = now + self._retry_s if self._initiates else math.inf
            return
        if not self._confirmed:
            self._emit(Hello(self._ours, self._theirs, self._settings))
        first = self._sent - len(self._unconfirmed) + 1
        for sequence, message in zip(range(first, first + MAX_EARLY), self._unconfirmed, strict=False):
            self._transmit(Data(self.token, sequence, self._received, message), now)
        self._retry_at = now + self._retry_s if self._unconfirmed or not self._confirmed else math.inf

    def discount_silence(self, seconds: float) -> None:
        """We were not listening for this long, so the peer's silence does not count against it."""
        self._heard_at += seconds

    def close(self, now: float) -> None:
        if self.token is not None:
            self._closed_token = self.token
            self._emit(Bye(self.token))
            self._drop(now)

    def ban(self, problem: str, now: float) -> None:
        """A peer that broke the protocol would otherwise restart everyone's negotiation again and again."""
        self.close(now)
        self.problem = problem
        self._banned_until = now + QUARANTINE_S

    def leave_out_for_stalling(self, now: float) -> None:
        """A peer that has not even confirmed the question has probably crashed, and may return at once."""
        answer_s = self._timing.answer_s
        seems_dead = bool(self._unconfirmed) and now - self._heard_at > answer_s / 2
        first_s = 0.0 if seems_dead and self._backoff.is_clean(now) else _STALL_PAUSE * answer_s
        self._leave_out("it did not answer in time", first_s, now)

    def note_disruption(self, what: str, now: float) -> None:
        """The peer has made a negotiation start again. One that keeps doing so is left out."""
        if self._backoff.note_disruption(now) and now >= self._banned_until:
            self._leave_out(what, self._timing.answer_s, now)

    def _leave_out(self, why: str, first_s: float, now: float) -> None:
        pause_s = self._backoff.strike(now, first_s)
        self.close(now)
        when = f"after {pause_s:.0f} s" if pause_s else "when it does"
        self._left_out_for = f"{why}, so it counts as absent. It is let back in {when}"
        self._banned_until = self._retry_at = now + pause_s

    def _receive_hello(self, hello: Hello, now: float) -> None:
        # On a live link this is a restart with other settings, or a late copy that the next frame disproves.
        self.problem = differences(self._settings, hello.settings)
        known = self.token is not None and hello.nonce == self._theirs
        if not hello.echo:
            self._emit(Hello(self._ours if known else self._offer, hello.nonce, self._settings))
        elif self.problem is None and hello.echo == self._offer:
            self._drop(now)
            self._left_out_for = None
            self._ours = self._offer
            self._theirs = hello.nonce
            self._offer = self._new_nonce()
            self.token = self._ours ^ self._theirs
            self._heard_at = self._sent_at = now
            self.repeat(now)
        elif known and hello.echo == self._ours:
            self._heard_at = now
            self._confirmed = True
            self._transmit(Ack(self._ours ^ self._theirs, self._received, False), now)

    def _acknowledge(self, received: int, now: float) -> None:
        if received > self._sent:
            raise PeerError("confirmed a message that was never sent")
        if len(self._unconfirmed) > self._sent - received:
            while len(self._unconfirmed) > self._sent - received:
                self._unconfirmed.popleft()
            self._reset_backoff(now)

    def _reset_backoff(self, now: float) -> None:
        self._retry_s = self._timing.resend_s
        self._retry_at = now + self._retry_s

    def _transmit(self, frame: Data | Ack, now: float) -> None:
        self._sent_at = now
        self._ack_at = math.inf
        self._emit(frame)

    def _drop(self, now: float) -> None:
        self.token = None
        self._confirmed = False
        self._sent = self._received = 0
        self._unconfirmed.clear()
        self._early.clear()
        self._ack_at = math.inf
        self._reset_backoff(now)

    def _new_nonce(self) -> int:
        return self._rng.randrange(1, MAX_COUNT)

"""How long a member waits for a peer that stalls, and how long it then does without that peer."""

import math

from peakshift.negotiation.machine import Timing

_DEBOUNCE_SHARE = 0.1
_LAST_CALL_SHARE = 0.25
_MOST_DISRUPTIONS = 4.0
_DISRUPTION_HALF_LIFE = 6.0
"""In units of `answer_s`, like `_FORGIVEN_AFTER`."""
_FORGIVEN_AFTER = 90.0
_MOST_DOUBLINGS = 4


def is_past_debounce(age_s: float, timing: Timing) -> bool:
    """A young negotiation starts again for each changed wish. An older one is finished first."""
    return age_s > _DEBOUNCE_SHARE * timing.answer_s


class Deadlines:
    """The peers that owe an answer, and by when.

    The last part of each wait begins only once this member is awake to see the rest run out. So a member
    that was itself busy first reads what has arrived meanwhile, and blames nobody for its own delay.
    """

    def __init__(self) -> None:
        self.wake_at = math.inf
        """When to call `overdue`. It may be early."""
        self._due: dict[str, tuple[float, float]] = {}
        """By peer: when to look, and how long the last call then lasts."""

    def expect(self, peer: str, now: float, wait_s: float) -> None:
        """A peer that owes an answer already keeps its deadline."""
        if peer not in self._due:
            last_call_s = _LAST_CALL_SHARE * wait_s
            look_at = now + wait_s - last_call_s
            self._due[peer] = look_at, last_call_s
            self.wake_at = min(self.wake_at, look_at)

    def release(self, peer: str) -> None:
        self._due.pop(peer, None)
        if not self._due:
            self.wake_at = math.inf

    def overdue(self, now: float) -> list[str]:
        """Those whose time is up, who are thereby released."""
        if now < self.wake_at:
            return []
        late = []
        for peer, (look_at, last_call_s) in list(self._due.items()):
            if now >= look_at and last_call_s:
                self._due[peer] = now + last_call_s, 0.0
            elif now >= look_at:
                del self._due[peer]
                late.append(peer)
        self.wake_at = min((look_at for look_at, _ in self._due.values()), default=math.inf)
        return late


class Backoff:
    """What one peer has cost the others lately. Each time that it is left out, that lasts twice as long."""

    def __init__(self, answer_s: float) -> None:
        self._answer_s = answer_s
        self._disruptions = 0.0
        self._disruption_at = -math.inf
        self._strikes = 0
        self._back_at = -math.inf

    def note_disruption(self, now: float) -> bool:
        """The peer has made a negotiation start again. Returns whether it does that too often."""
        half_lives = (now - self._disruption_at) / (_DISRUPTION_HALF_LIFE * self._answer_s)
        self._disruptions = 1 + self._disruptions * math.exp2(-half_lives)
        self._disruption_at = now
        return self._disruptions > _MOST_DISRUPTIONS

    def is_clean(self, now: float) -> bool:
        return now >= self._back_at + _FORGIVEN_AFTER * self._answer_s

    def strike(self, now: float, first_s: float) -> float:
        """How long to leave the peer out now, where a first offence would earn `first_s`."""
        self._strikes = 0 if self.is_clean(now) else min(self._strikes + 1, _MOST_DOUBLINGS)
        pause_s = first_s * (1 << self._strikes)
        self._back_at = now + pause_s
        return pause_s

"""Which epoch a home is in. Any home may start one; the highest floods the graph and ends all the others.

So no home is special: whoever started the winning epoch is the root of its tree, until anything changes.
This is the echo algorithm with extinction.

A home that waits cannot tell whether its neighbour has stalled or is waiting too. But every home passes a new
epoch's wave on at once. So a home whose epoch stands still starts another, and leaves out whoever ignores it.
"""

import math
from collections.abc import Callable

from peakshift.negotiation.links.deadlines import Deadlines
from peakshift.negotiation.machine import Peers
from peakshift.negotiation.mesh.epoch import Epoch, EpochId
from peakshift.negotiation.mesh.exchange import Participant
from peakshift.negotiation.wire.messages import MAX_COUNT, Message, Wave, unexpected

_REST_TICKS = 10
"""After an agreement, so that the next wave does not overtake its `End` on the way to far homes."""
_STALL_TIMEOUT = (0.5, 64.0)
"""In units of `answer_s`: the least and the most that an epoch may stand still."""


class Mesh:
    """Owns a home's live neighbours and its present epoch, for the `Negotiator`.

    It hands the epoch only messages that belong to it, and starts a new one when a link or a need changes.
    """

    def __init__(
        self, participant: Participant, peers: Peers, now: float, reopen: Callable[[], None]
    ) -> None:
        """`reopen` readies the planner for each new epoch."""
        self._participant = participant
        self._reopen = reopen
        spare = dict.fromkeys(peers.spares, True) | dict.fromkeys(peers.neighbours, False)
        # An epoch that thins the graph keeps each home's first links, which must not be the same few homes.
        self._spare = dict(participant.rng.sample(list(spare.items()), len(spare)))
        self._waves: dict[str, Wave | None] = {}
        """Every live neighbour's latest."""
        self._joined: EpochId = (0, 0)
        self.epoch: Epoch | None = None
        self.waiting = True
        """For missing neighbours, until the grace period ends."""
        self._start_at = now + participant.timing.grace_s if self._spare else now
        self._deadlines = Deadlines()
        self._owed: dict[str, EpochId] = {}
        """For each neighbour whose wave is awaited, the first epoch that it has yet to follow us into."""
        self._linked_at: dict[str, float] = {}
        self._stall_timeout = _STALL_TIMEOUT[0]
        self._moved_at = math.inf
        """When the unfinished epoch last got a message."""
        self._rest_until = now
        self._recount_at = math.inf
        """When a neighbour that was lost after an agreement has stayed away too long."""

    @property
    def peers(self) -> list[str]:
        return list(self._spare)

    @property
    def live(self) -> int:
        return len(self._waves)

    @property
    def wake_at(self) -> float:
        if self.epoch is None:
            return min(self._start_at, self._deadlines.wake_at)
        return min(self.epoch.exchange.wake_at, self._deadlines.wake_at, self._stuck_at, self._recount_at)

    @property
    def _stuck_at(self) -> float:
        return self._moved_at + self._stall_timeout * self._participant.timing.answer_s

    def stalled(self, now: float) -> list[str]:
        """The neighbours that have ignored a wave for too long. The caller takes their links down."""
        return self._deadlines.overdue(now)

    def link_up(self, peer: str, now: float) -> None:
        self._waves[peer] = None
        self._linked_at[peer] = now
        if not self.waiting:
            self.restart(now)
        elif len(self._waves) == len(self._spare):
            self._start_at = now

    def link_down(self, peer: str, now: float) -> None:
        del self._waves[peer]
        self._release(peer)
        # An agreement outlives a link: the home behind it still follows its plan.
        if not self.waiting and not (self._participant.planner.ended and self._waves):
            self.restart(now)
        elif not self.waiting and (supply := self._participant.terms.supply) and supply.rests_on_plans:
            # If it is dead its devices will leave their plans, and only a new agreement tells the others so.
            self._recount_at = min(self._recount_at, now + self._participant.timing.dead_s / 2)

    def restart(self, now: float) -> None:
        """Abandon the epoch. The random pause lets one new epoch serve changes that come together."""
        if not self.waiting:
            self._abandon(now)
            pause_s = self._participant.rng.uniform(1, 4) * self._participant.timing.tick_s
            self._start_at = min(self._start_at, max(now, self._rest_until) + pause_s)

    def receive(self, peer: str, message: Message, now: float) -> None:
        if isinstance(message, Wave):
            self._waves[peer] = message
            if _epoch_of(message) >= self._owed.get(peer, (0, 0)):
                self._release(peer)
            if not self.waiting and _epoch_of(message) > self._joined:
                self._join(_epoch_of(message), peer, now)
                return
        elif self._waves[peer] is None:
            raise unexpected(message)
        if self.epoch is not None and _epoch_of(self._waves[peer]) == self.epoch.name:
            self.epoch.receive(peer, message, now)
            self._note_progress(now)

    def wake(self, now: float) -> bool:
        """Returns whether it is time to negotiate and no neighbour is there."""
        if self.epoch is None:
            if now < self._start_at:
                return False
            self.waiting = False
            self._start_at = math.inf
            if self._waves:
                self._begin(now)
        elif now >= self.epoch.exchange.wake_at:
            self.epoch.exchange.wake(now)
        elif now >= min(self._stuck_at, self._recount_at):
            self.restart(now)
        return not self._waves

    def _note_progress(self, now: float) -> None:
        if not self._participant.planner.ended:
            self._moved_at = now
        elif self._moved_at < math.inf:
            self._moved_at = math.inf
            self._stall_timeout = max(self._stall_timeout / 2, _STALL_TIMEOUT[0])
            self._rest_until = now + _REST_TICKS * self._participant.timing.tick_s

    def _abandon(self, now: float) -> None:
        """An epoch that stood still may only have been slow, so the next gets twice the time."""
        if now - self._moved_at >= self._stuck_at - now:
            self._stall_timeout = min(2 * self._stall_timeout, _STALL_TIMEOUT[1])
        self.epoch = None
        self._moved_at = self._recount_at = math.inf

    def _await_wave(self, peer: str, now: float) -> None:
        timing = self._participant.timing
        wait_s = timing.answer_s
        if self._waves[peer] is None:  # it may be in its grace period, waiting for other neighbours
            wait_s = max(wait_s, self._linked_at[peer] + timing.grace_s + wait_s / 10 - now)
        self._owed.setdefault(peer, self._joined)
        self._deadlines.expect(peer, now, wait_s)

    def _release(self, peer: str) -> None:
        self._owed.pop(peer, None)
        self._deadlines.release(peer)

    def _begin(self, now: float) -> None:
        parent = max(self._waves, key=lambda peer: _epoch_of(self._waves[peer]))
        highest = _epoch_of(self._waves[parent])
        if highest > self._joined:
            self._join(highest, parent, now)
        else:
            number = min(self._joined[0] + 1, MAX_COUNT)
            rank = self._participant.rng.randrange(MAX_COUNT)
            self._join((number, rank), None, now)

    def _join(self, name: EpochId, parent: str | None, now: float) -> None:
        self._abandon(now)
        self._joined = name
        self._start_at = math.inf
        self._moved_at = now
        self._reopen()
        links = {peer: spare for peer, spare in self._spare.items() if peer in self._waves}
        degraded = any(not spare and peer not in links for peer, spare in self._spare.items())
        self.epoch = Epoch(self._participant, name, parent, links, degraded=degraded)
        for peer, wave in self._waves.items():
            if wave is None or _epoch_of(wave) < name:
                self._await_wave(peer, now)
            # Nobody can honestly be our child in an epoch that we have only now joined.
            elif _epoch_of(wave) == name and not wave.parent:
                self.epoch.receive(peer, wave, now)


def _epoch_of(wave: Wave | None) -> EpochId:
    return (0, 0) if wave is None else (wave.number, wave.rank)

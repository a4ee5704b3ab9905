"""One home's state machine: with the coordinator if it can, else with its neighbours, else alone."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from random import Random
from typing import TYPE_CHECKING

from peakshift.errors import PeerError
from peakshift.model.game import Checkpoint
from peakshift.model.home import Home
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.coordinator.alone import LonePlanning
from peakshift.negotiation.coordinator.spoke import Spoke
from peakshift.negotiation.home_methods import HomeMethods
from peakshift.negotiation.links.deadlines import Deadlines, is_past_debounce
from peakshift.negotiation.links.endpoint import Endpoint
from peakshift.negotiation.machine import (
    COORDINATOR,
    DEFAULT_TIMING,
    Action,
    Agreement,
    Peers,
    State,
    Status,
    Timing,
)
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.mesh.exchange import Participant
from peakshift.negotiation.mesh.mesh import Mesh
from peakshift.negotiation.wire.messages import (
    Begin,
    End,
    Group,
    Message,
    Partners,
    Places,
    PriceUpdate,
    Relayed,
    Renew,
    RunOff,
    TooFew,
    unexpected,
)
from peakshift.site.terms import Mode, Terms, too_few_warning
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.negotiation.masking.relay import RelayedLinks
    from peakshift.negotiation.methods.own import OwnMethod

_IN_SESSION = (PriceUpdate, End, Partners, Places, RunOff)
_COORDINATOR_WAITS = 2
"""In units of `answer_s`. The coordinator may itself spend one on a home that stalls."""


@dataclass(frozen=True, eq=False)
class _Change:
    """New wishes that wait for the running negotiation to end."""

    home: Home
    model: HomeModel
    plan: Plan
    """One that follows them meanwhile."""


class Negotiator(Endpoint):
    """One home's `Machine` for one horizon.

    It owns the `HomeMethods`, and either a spoke to the coordinator or a mesh of neighbours, and moves
    between them as links come and go. Whatever happens, `plan` is one that the hardware can follow.

    `on_step` is told the draft after each step. `own_method` takes the place of the paper's step.
    With `private`, pass each of a home's negotiators the same `keyring`, so that keys are agreed once.
    """

    def __init__(
        self,
        home: Home,
        terms: Terms,
        peers: Peers,
        now: float,
        *,
        timing: Timing = DEFAULT_TIMING,
        rng: Random | None = None,
        memory: Memory | None = None,
        on_step: Callable[[Vector], None] | None = None,
        own_method: "OwnMethod | None" = None,
        keyring: Keyring | None = None,
    ) -> None:
        super().__init__(terms, now, timing, rng)
        self._peers = peers
        self._keyring = keyring or Keyring(home.id, rng)
        self._methods = HomeMethods(home, terms, self._rng, memory, on_step, own_method)
        self._planner = self._methods.planner
        self._alone = LonePlanning(self._methods, terms, self._rng)
        self._mesh: Mesh | None = None
        self._spoke: Spoke | None = None
        self._coordinator_deadline = Deadlines()
        self._too_few: TooFew | None = None
        self._relay: RelayedLinks | None = None
        self._begun_at = math.inf
        """When the unfinished negotiation began, however often it has started again since."""
        self._change: _Change | None = None
        self._fall_back_at = math.inf
        self._isolated: State | None = None
        if terms.rules.mode == "coordinator" and peers.coordinator:
            self._open(COORDINATOR)
            self._fall_back_at = now + timing.grace_s
        else:
            self._turn_to_neighbours()

    @property
    def plan(self) -> Plan:
        """Always one that the hardware can follow; the agreed one while the state is "converged"."""
        return self._planner.plan if self._change is None else self._change.plan

    @property
    def draft(self) -> Plan:
        """The working plan, which may be relaxed. Hardware must not follow it."""
        return self._planner.draft

    @property
    def draft_kwh(self) -> Vector:
        return self._planner.draft_kwh

    @property
    def agreement(self) -> Agreement | None:
        return self._planner.agreement

    @property
    def checks(self) -> list[Checkpoint]:
        return self._planner.checks

    @property
    def state(self) -> State:
        if self._isolated is not None:
            return self._isolated
        mesh, agreement = self._mesh, self._planner.agreement
        if mesh is not None and not mesh.waiting:
            ended = self._planner.ended and mesh.epoch is not None
        elif self._spoke is not None:
            ended = self._planner.ended
        else:
            return "waiting"
        if ended and agreement is not None:
            return "converged" if agreement.converged else "not converged"
        return "negotiating"

    def holds_changes(self, now: float) -> bool:
        """Whether a changed wish would now wait for the running negotiation to end.

        If each change started it again, a busy street would never agree. So one is part of the next but one
        agreement at the latest.
        """
        is_running = self._spoke is not None or (self._mesh is not None and self._mesh.epoch is not None)
        return is_running and is_past_debounce(now - self._begun_at, self._timing)

    def status(self) -> Status:
        size = self.terms.rules.size
        warnings = []
        mesh = self._mesh
        if mesh is not None and mesh.epoch is not None:
            homes = mesh.epoch.homes
            if mesh.live == 1 or len(mesh.epoch.neighbours) == 1:
                warnings.append("only one link is live, so that neighbour can work out this home's plan")
            if homes > size:
                warnings.append(f"{homes} homes take part, but the community's size is {size}; raise it")
        if self._too_few is not None:
            warnings.append(too_few_warning(self._too_few.homes, self.terms.rules))
        return self._status(self.state, self._mode(), self._planner.rounds, warnings)

    def memory(self) -> Memory:
        planner = self._planner
        agreement = planner.agreement
        if agreement is not None and (self._change or (agreement.converged and planner.needs_agreement)):
            agreement = None  # it was about other wishes, so a restart must not call this plan agreed
        return self._methods.memory(self.plan, agreement)

    def change_home(self, home: Home, now: float) -> list[Action]:
        """The owner's wishes have changed: negotiate again, from where we are."""
        self._now = now
        model = home.model(self.terms.cost_terms)
        if self.holds_changes(now):
            self._change = _Change(home, model, model.resume(self.plan) or model.start(self.plan.told_kwh))
        else:
            self._change = _Change(home, model, self.plan)
            self._negotiate_again()
        return self._flush()

    def _negotiate_again(self) -> None:
        self._take_up_change()
        self._planner.reopen()
        self._alone.stop()
        self._spoke = None
        self._isolated = None
        if self._mesh is not None:
            self._mesh.restart(self._now)
        elif self._channels[COORDINATOR].token is not None:
            self._send(COORDINATOR, Renew())
            self._await_coordinator()

    def _take_up_change(self) -> None:
        if (change := self._change) is None:
            return
        self._change = None
        self._planner.change_home(change.home, change.model)

    def _reopen(self) -> None:
        """A session or an epoch begins, which a change that was waiting can join for free."""
        self._begun_at = min(self._begun_at, self._now)
        self._take_up_change()
        self._planner.reopen()

    def _mode(self) -> Mode:
        mode = self.terms.rules.mode
        falling_back = self._mesh is not None and self._mesh.peers
        return "gossip" if mode == "coordinator" and falling_back else mode

    def _turn_to_neighbours(self) -> None:
        terms, planner, timing = self.terms, self._planner, self._timing
        peers, relayed = self._peers, list(self._relayed)
        if self._relay is not None:  # the coordinator has already waited for those who are missing
            timing = replace(timing, grace_s=min(timing.grace_s, timing.dead_s / 4))
            peers = replace(peers, neighbours=(*peers.neighbours, *relayed))
        mode: Mode = "consensus" if terms.rules.mode == "consensus" else "gossip"
        method = self._methods.among_neighbours()
        participant = Participant(terms, mode, planner, method, timing, self._rng, self._tell_neighbour)
        self._spoke = None
        self._fall_back_at = math.inf
        self._mesh = Mesh(participant, peers, self._now, self._reopen)
        for peer in self._mesh.peers:
            if peer in relayed:
                self._mesh.link_up(peer, self._now)
            else:
                self._open(peer)

    @property
    def _relayed(self) -> Collection[str]:
        """The homes that are reached through the coordinator."""
        return self._relay.peers if self._relay else ()

    def _tell_neighbour(self, peer: str, message: Message) -> None:
        if self._relay and peer in self._relay.peers:
            self._send(COORDINATOR, self._relay.seal(peer, message))
        else:
            self._send(peer, message)

    def _hear_relayed(self, message: Relayed) -> None:
        """A home that breaks the protocol is no reason to leave the coordinator."""
        if self._relay and self._mesh and message.home in self._relay.peers:
            try:
                self._mesh.receive(message.home, self._relay.open(message), self._now)
            except PeerError:
                self._leave_out([message.home])

    def _leave_out(self, stalled: Iterable[str]) -> None:
        for peer in stalled:
            if self._relay and self._relay.peers.pop(peer, None):
                self._link_down(peer)
            else:
                super()._leave_out([peer])

    def _link_up(self, peer: str) -> None:
        self._isolated = None
        self._alone.stop()
        if peer != COORDINATOR:
            assert self._mesh is not None
            self._mesh.link_up(peer, self._now)
            return
        self._leave_neighbours()
        self._spoke = None
        self._fall_back_at = math.inf
        self._await_coordinator(self._timing.grace_s)

    def _leave_neighbours(self) -> None:
        for neighbour in self._mesh.peers if self._mesh else ():
            if channel := self._channels.pop(neighbour, None):
                channel.close(self._now)
        self._mesh = self._relay = None

    def _link_down(self, peer: str) -> None:
        if peer != COORDINATOR:
            assert self._mesh is not None
            self._mesh.link_down(peer, self._now)
            return
        self._coordinator_deadline.release(COORDINATOR)
        self._too_few = None
        self._leave_neighbours()
        self._alone.stop()
        # A coordinator that only restarts is back before this.
        self._fall_back_at = self._now + self._timing.dead_s / 4
        if not self._planner.ended:
            self._spoke = None

    def _deliver(self, peer: str, message: Message) -> None:
        if peer == COORDINATOR and isinstance(message, Relayed):
            self._hear_relayed(message)
        elif peer == COORDINATOR:
            self._hear_coordinator(message)
        else:
            assert self._mesh is not None
            self._mesh.receive(peer, message, self._now)
        if self._planner.ended:
            self._begun_at = math.inf
            if self._change is not None:
                self._negotiate_again()

    def _hear_coordinator(self, message: Message) -> None:
        spoke, rules = self._spoke, self.terms.rules
        answer: Message | None = None
        if isinstance(message, Begin):
            answer = self._join_session(message.session).begin()
        elif isinstance(message, TooFew) and rules.private and message.homes < rules.least_homes:
            answer = self._join_group(message)
        elif isinstance(message, Group) and self._relay and self._mesh is None:
            self._relay.meet(message)
            self._turn_to_neighbours()
        elif not isinstance(message, _IN_SESSION) or self._planner.ended:
            raise unexpected(message)
        elif spoke is None:
            return  # it crossed our `Renew`
        else:
            answer = spoke.receive(message)
        self._coordinator_deadline.release(COORDINATOR)
        if answer is not None:
            self._send(COORDINATOR, answer)
            self._await_coordinator()

    def _await_coordinator(self, extra_s: float = 0.0) -> None:
        wait_s = _COORDINATOR_WAITS * self._timing.answer_s + extra_s
        self._coordinator_deadline.expect(COORDINATOR, self._now, wait_s)

    def _join_group(self, too_few: TooFew) -> Message:
        from peakshift.negotiation.masking.relay import RelayedLinks

        self._leave_neighbours()
        self._alone.stop()
        self._spoke = self._isolated = None
        self._too_few = too_few
        self._relay = RelayedLinks(too_few.session, self._keyring)
        return self._relay.introduction

    def _join_session(self, session: int) -> Spoke:
        terms = self.terms
        self._isolated = None
        self._too_few = None
        self._leave_neighbours()
        self._alone.stop()
        self._reopen()
        method = self._methods.with_total(terms.rules.method)
        if terms.rules.private:
            from peakshift.negotiation.masking.spoke import MaskedSpoke

            self._spoke = MaskedSpoke(terms, self._planner, method, session, self._keyring)
        else:
            self._spoke = Spoke(terms, self._planner, method, session)
        return self._spoke

    def _next_wakeup(self) -> float:
        if self._mesh is None:
            return min(self._fall_back_at, self._coordinator_deadline.wake_at, self._alone.due_at)
        return min(self._mesh.wake_at, self._alone.due_at)

    def _wake(self) -> None:
        mesh, now = self._mesh, self._now
        self._leave_out(self._coordinator_deadline.overdue(now) if mesh is None else mesh.stalled(now))
        if now >= self._fall_back_at:
            self._turn_to_neighbours()
        elif now >= self._alone.due_at or (mesh is not None and mesh.wake(now)):
            self._take_up_change()
            self._begun_at = math.inf
            self._isolated = self._alone.take_turn(now)

"""One attempt at agreement among a fixed set of neighbours: rounds of estimates, and checks between them.

A check runs along the tree that the epoch's wave left behind: `Sum` up, `Total` down, `Gap` up, then `Go` or
`End` down. It is exact, because every home assesses the very plan that it put into the sum.

With `private` and fuses, the first sums are those of the census, and `Places` takes each one down.
"""

from collections.abc import Collection, Mapping
from enum import Enum, auto
from functools import reduce

import numpy as np

from peakshift.errors import PeerError
from peakshift.negotiation.masking import masks
from peakshift.negotiation.mesh.exchange import Gossip, Participant, Rounds
from peakshift.negotiation.mesh.root import Root
from peakshift.negotiation.methods.base import StepSettings
from peakshift.negotiation.planning.census import PlaceCensus
from peakshift.negotiation.stopping import worst
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_COUNT,
    SEED_BYTES,
    Call,
    Census,
    End,
    Estimate,
    Finding,
    Gap,
    Go,
    Message,
    Places,
    Reply,
    Sum,
    Total,
    Wave,
    unexpected,
)
from peakshift.vectors import MAX_HOMES, Vector

EpochId = tuple[int, int]

WANTED_LINKS = 6
"""A tick of ADMM gossip serves one link and every link must be served, so a dense graph is thinned."""

_EXCHANGED = (Call, Reply, Estimate)
_TOTALS_MASKS = 2**40
"""Added to a check's number, so that no mask is used twice."""
_CENSUS_MASKS = 2**41
"""Likewise, to the number of a census's sum."""


class _Phase(Enum):
    RUNNING = auto()
    """Exchanging estimates, and awaiting the children's sums."""
    SUMMED = auto()
    """Awaiting the total."""
    ASSESSED = auto()
    """Awaiting the children's gaps."""
    REPORTED = auto()
    """Awaiting the verdict."""
    ENDED = auto()


class Epoch:
    """One home's part in an epoch: its place in the tree, its masks, its exchange and the check under way.

    The `Mesh` makes one for each epoch that the home joins. Only masked sums leave it: the plan and the
    surcharge in a `Sum`, and a contract's totals in a `Gap`. Every home follows what the `Root` decides.
    """

    def __init__(
        self,
        participant: Participant,
        name: EpochId,
        parent: str | None,
        links: Mapping[str, bool],
        *,
        degraded: bool,
    ) -> None:
        """`links` says of each live neighbour whether it is a spare."""
        self.name = name
        self.homes = 0
        self.neighbours = list(links)
        """Those that exchange estimates with this home."""
        self.exchange = Rounds(participant) if participant.mode == "consensus" else Gossip(participant)
        self._participant = participant
        self._bounds = Bounds(participant.terms)
        self._parent = parent
        self._degraded = degraded
        self._spare = dict(links)
        self._our_seeds = {peer: participant.rng.randbytes(SEED_BYTES) for peer in links}
        self._their_seeds: dict[str, bytes] = {}
        self._children: list[str] = []
        self._phase = _Phase.RUNNING
        self._check = 0
        self._places: PlaceCensus | None = None
        """Until the census is over."""
        if participant.terms.rules.private and participant.terms.rows.count > 1:
            self._places = PlaceCensus(participant.planner.places())
        self._places_counted = 0
        self._sums: dict[str, tuple[masks.Words, Census]] = {}
        self._findings: dict[str | None, Finding] = {}
        self._load_kwh = participant.planner.draft_kwh
        self._totals: masks.Words = np.zeros(0, np.uint64)
        self._root = Root(participant.terms, participant.mode) if parent is None else None
        thinned = participant.mode == "gossip" and participant.terms.rules.method == "admm"
        regular_first = sorted(links, key=links.__getitem__)
        preferred = regular_first[:WANTED_LINKS] if thinned else regular_first
        self._wanted = {*preferred, parent}
        for peer, seed in self._our_seeds.items():
            participant.send(peer, Wave(*name, peer == parent, links[peer], peer in self._wanted, seed))

    def receive(self, peer: str, message: Message, now: float) -> None:
        if isinstance(message, _EXCHANGED) and self._phase is not _Phase.ENDED:
            self.exchange.receive(peer, message, now)
        else:
            self._receive_check(peer, message, now)
        if self.exchange.done:
            self._advance(now)

    def _receive_check(self, peer: str, message: Message, now: float) -> None:
        phase, bounds = self._phase, self._bounds
        match message:
            case Wave() if peer not in self._their_seeds and not (message.parent and peer == self._parent):
                self._their_seeds[peer] = message.seed
                self._spare[peer] |= message.spare
                if message.wanted:
                    self._wanted.add(peer)
                if message.parent:
                    self._children.append(peer)
            case Sum() if phase is _Phase.RUNNING and _awaited(peer, self._children, self._sums):
                length = self._places.length if self._places else bounds.cells + bounds.surcharges
                self._sums[peer] = masks.unpack_words(message.masked, length), message.census
            case Places() if phase is _Phase.SUMMED and peer == self._parent and self._places:
                self._count(self._places, message)
            case Total() if phase is _Phase.SUMMED and peer == self._parent and not self._places:
                self._assess(message)
            case Gap() if phase is _Phase.ASSESSED and _awaited(peer, self._children, self._findings):
                self._totals += masks.unpack_words(message.masked, bounds.totals)
                self._findings[peer] = message.finding
            case Go() | End() if phase is _Phase.REPORTED and peer == self._parent:
                self._apply_verdict(message, now)
            case _:
                raise unexpected(message)

    def _advance(self, now: float) -> None:
        if (
            self._phase is _Phase.RUNNING
            and self.exchange.done
            and len(self._their_seeds) == len(self._our_seeds)
            and len(self._sums) == len(self._children)
        ):
            self._add_up()
        if self._phase is _Phase.ASSESSED and len(self._findings) > len(self._children):
            finding = reduce(worst, self._findings.values())
            self._phase = _Phase.REPORTED
            if self._root is not None:
                self._apply_verdict(self._root.decide(finding, self._totals), now)
            elif self._parent is not None:
                self._participant.send(self._parent, Gap(finding, masks.pack_words(self._totals)))
            self._advance(now)

    def _add_up(self) -> None:
        participant = self._participant
        if self._places:
            words = self._masked(self._places.summand(), _CENSUS_MASKS + self._places_counted)
        else:
            words = self._masked(self._summand(), self._check)
        census = self._own_census()
        for child_words, child_census in self._sums.values():
            words += child_words
            census = _add_subtree(census, child_census)
        self._sums.clear()
        self._phase = _Phase.SUMMED
        if self._parent is not None:
            participant.send(self._parent, Sum(masks.pack_words(words), census))
        elif self._places:
            size = participant.terms.rules.size
            total = masks.read_sum(words, size, min(census.homes, size))
            self._count(self._places, Places(pack_vector(total)))
        elif self._root is not None:
            self._assess(self._root.total(words, census))

    def _summand(self) -> Vector:
        planner, surcharge = self._participant.planner, self._participant.planner.surcharge
        if self._check and self._bounds.surcharges:
            surcharge = self._participant.method.price - planner.curve.base_price(self._load_kwh)
        return np.concatenate((planner.freeze(), surcharge / planner.curve.price_unit))

    def _count(self, places: PlaceCensus, message: Places) -> None:
        places.add(unpack_vector(message.total, places.length, self._bounds.most_load_kwh))
        self._tell_children(message)
        self._places_counted += 1
        self._phase = _Phase.RUNNING
        if not places.length:
            self._places = None
            self._participant.planner.hide(places.outcome())

    def _masked(self, vector: Vector, number: int) -> masks.Words:
        words = masks.to_words(vector, self._participant.terms.rules.size)
        for peer, seed in self._our_seeds.items():
            words += masks.mask(seed, number, len(words))
            words -= masks.mask(self._their_seeds[peer], number, len(words))
        return words

    def _own_census(self) -> Census:
        planner = self._participant.planner
        regular = len(self._links_in_use(spares=False))
        every = len(self._links_in_use(spares=True))
        degraded = self._degraded or not regular
        rounds = planner.rounds
        return Census(
            homes=1,
            ends=regular,
            spare_ends=every - regular,
            degree=every,
            depth=0,
            degraded=degraded,
            may_move=planner.may_move,
            rounds=rounds,
            ticks=rounds,
        )

    def _links_in_use(self, *, spares: bool) -> list[str]:
        return [peer for peer, spare in self._spare.items() if peer in self._wanted and (spares or not spare)]

    def _assess(self, total: Total) -> None:
        planner = self._participant.planner
        self._load_kwh = self._bounds.load(total.load)
        self._bounds.surcharge(total.check.surcharge)  # or the children would blame this home for it
        self._tell_children(total)
        self.exchange.hold()
        self.homes = total.homes
        self._findings = {None: planner.assess(self._load_kwh, total.check, total.homes, total.rounds)}
        self._totals = self._masked(planner.totals_kwh(), _TOTALS_MASKS + self._check)
        self._phase = _Phase.ASSESSED

    def _apply_verdict(self, verdict: Go | End, now: float) -> None:
        participant = self._participant
        planner, rules = participant.planner, participant.terms.rules
        if isinstance(verdict, End):
            planner.conclude("{:x}-{:x}".format(*self.name), verdict, self.homes, participant.mode)
            self._tell_children(verdict)
            self._phase = _Phase.ENDED
            return
        if verdict.rounds > rules.max_rounds:
            raise PeerError("asked for more rounds than the community allows")
        price = planner.curve.price(self._load_kwh, planner.surcharge)
        settings = StepSettings(verdict.coupling, self._bounds.weight(verdict.scale), price, verdict.window)
        if verdict.relax:
            planner.relax()
        planner.follow(verdict.decision)
        self._tell_children(verdict)
        if self._check:
            participant.method.retune(settings)
        else:
            self.neighbours = self._links_in_use(spares=verdict.spares)
            participant.method.start(self.neighbours, self._load_kwh / rules.size, settings)
        self._check += 1
        self._phase = _Phase.RUNNING
        self.exchange.run(self.neighbours, verdict.rounds, now)

    def _tell_children(self, message: Message) -> None:
        for child in self._children:
            self._participant.send(child, message)


def _awaited(peer: str, children: Collection[str], heard: Collection[str | None]) -> bool:
    return peer in children and peer not in heard


def _add_subtree(ours: Census, child: Census) -> Census:
    """Counts stay in range whatever a child claims, or our own parent would blame us."""
    return Census(
        min(ours.homes + child.homes, MAX_HOMES),
        min(ours.ends + child.ends, MAX_COUNT),
        min(ours.spare_ends + child.spare_ends, MAX_COUNT),
        max(ours.degree, child.degree),
        min(max(ours.depth, child.depth + 1), MAX_HOMES),
        ours.degraded or child.degraded,
        ours.may_move or child.may_move,
        max(ours.rounds, child.rounds),
        min(ours.ticks + child.ticks, MAX_COUNT),
    )

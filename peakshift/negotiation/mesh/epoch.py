"""One attempt at agreement among a fixed set of neighbours: rounds of estimates, and checks between them.

A check runs along the tree that the epoch's wave left behind: `Sum` up, `Total` down, `Gap` up, then `Go` or
`End` down. It is exact, because every home judges the very plan that it put into the sum.
"""

from collections.abc import Collection, Mapping
from enum import Enum, auto
from functools import reduce

from msgspec.structs import replace

from peakshift.errors import PeerError
from peakshift.negotiation.masking import masks
from peakshift.negotiation.mesh.exchange import Gossip, Participant, Rounds
from peakshift.negotiation.methods import admm, paper
from peakshift.negotiation.stopping import Judge, worst
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_COUNT,
    MAX_PLAN_KWH,
    SEED_BYTES,
    Call,
    Census,
    Deal,
    End,
    Estimate,
    Finding,
    Gap,
    Go,
    Message,
    Reply,
    Ruling,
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

    The `Mesh` makes one for each epoch that the home joins. Only masked sums leave it. At the root it also
    holds the `Judge`, whose verdict every home then follows.
    """

    SUMMED_VECTORS = 1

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
        self._slots = participant.terms.grid.slots
        self._parent = parent
        self._degraded = degraded
        self._spare = dict(links)
        self._our_seeds = {peer: participant.rng.randbytes(SEED_BYTES) for peer in links}
        self._their_seeds: dict[str, bytes] = {}
        self._children: list[str] = []
        self._phase = _Phase.RUNNING
        self._check = 0
        self._sums: dict[str, tuple[masks.Words, Census]] = {}
        self._findings: dict[str | None, Finding] = {}
        self._load_kwh = participant.planner.draft_kwh
        self._judge: Judge | None = None
        self._census: Census | None = None
        """Of the whole tree. Like the judge, only the root has one."""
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
        phase, slots = self._phase, self._slots
        match message:
            case Wave() if peer not in self._their_seeds and not (message.parent and peer == self._parent):
                self._their_seeds[peer] = message.seed
                self._spare[peer] |= message.spare
                if message.wanted:
                    self._wanted.add(peer)
                if message.parent:
                    self._children.append(peer)
            case Sum() if phase is _Phase.RUNNING and _awaited(peer, self._children, self._sums):
                self._sums[peer] = (
                    masks.unpack_words(message.masked, self.SUMMED_VECTORS * slots),
                    message.census,
                )
            case Total() if phase is _Phase.SUMMED and peer == self._parent:
                self._assess(message)
            case Gap() if phase is _Phase.ASSESSED and _awaited(peer, self._children, self._findings):
                self._findings[peer] = self._take_gap(message)
            case Go() | End() | Deal() if phase is _Phase.REPORTED and peer == self._parent:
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
            if self._parent is not None:
                self._participant.send(self._parent, self._gap_message(finding))
            else:
                self._apply_verdict(self._decide(finding), now)
            self._advance(now)

    def _add_up(self) -> None:
        participant = self._participant
        words = self._masked(self._summand(), self._check)
        census = self._own_census()
        for child_words, child_census in self._sums.values():
            words += child_words
            census = _add_subtree(census, child_census)
        self._sums.clear()
        self._phase = _Phase.SUMMED
        if self._parent is not None:
            participant.send(self._parent, Sum(masks.pack_words(words), census))
            return
        self._census = census
        self._assess(self._total_of(self._scaled_up(words, census), census))

    def _masked(self, vector: Vector, number: int) -> masks.Words:
        words = masks.to_words(vector, self._participant.terms.rules.size)
        for peer, seed in self._our_seeds.items():
            words += masks.mask(seed, number, len(words))
            words -= masks.mask(self._their_seeds[peer], number, len(words))
        return words

    def _scaled_up(self, words: masks.Words, census: Census) -> Vector:
        """The whole tree's sum, with absent homes at the average of those present."""
        size, most_kwh = self._participant.terms.rules.size, self._most_load_kwh()
        return (masks.to_kwh(words, size) * (size / census.homes)).clip(-most_kwh, most_kwh)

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
        self._take_total(total)
        self._tell_children(total)
        self.exchange.hold()
        self.homes = total.homes
        self._findings = {None: self._own_finding(total)}
        self._phase = _Phase.ASSESSED

    # What a check adds up, finds and decides. An epoch on a supply curve replaces these.

    def _summand(self) -> Vector:
        return self._participant.planner.freeze()

    def _total_of(self, sums: Vector, census: Census) -> Total:
        return Total(pack_vector(sums), census.homes, census.rounds)

    def _take_total(self, total: Total) -> None:
        self._load_kwh = unpack_vector(total.load, self._slots, self._most_load_kwh())

    def _own_finding(self, total: Total) -> Finding:
        return self._participant.planner.assess(self._load_kwh, total.rounds)

    def _take_gap(self, gap: Gap) -> Finding:
        return gap.finding

    def _gap_message(self, finding: Finding) -> Gap:
        return Gap(finding)

    def _prepare(self, go: Go) -> None:
        """Take what a verdict brings for the method, before it runs again."""

    def _conclude(self, name: str, verdict: End | Deal) -> None:
        if not isinstance(verdict, End):
            raise unexpected(verdict)
        self._participant.planner.conclude(name, verdict, self.homes, self._participant.mode)

    def _decide(self, finding: Finding) -> Go | End | Deal:
        census, rules = self._census, self._participant.terms.rules
        assert census is not None
        judge = self._judge = self._judge or Judge(rules, may_move=census.may_move)
        reported = self._reported_rounds(census)
        crowded = census.homes > rules.size  # the total is then wrong, so more rounds would not help
        ruling = judge.rule(finding, rules.max_rounds if crowded else census.rounds, reported)
        if not isinstance(ruling, Ruling):
            return replace(ruling, converged=False) if crowded else ruling
        if rules.method == "paper":
            coupling = rules.weight or paper.MIXING / census.degree
        else:
            mean_degree = (census.ends + census.degraded * census.spare_ends) / census.homes
            coupling = rules.rho or admm.neighbour_rho(rules.size, mean_degree, census.depth)
        rounds = 0 if crowded else judge.rounds_to_next_check(census.rounds)
        return Go(ruling, rounds, min(max(coupling, 1e-9), 1e9), census.degraded)

    def _reported_rounds(self, census: Census) -> float:
        return census.ticks / census.homes if self._participant.mode == "gossip" else float(census.rounds)

    def _apply_verdict(self, verdict: Go | End | Deal, now: float) -> None:
        participant = self._participant
        if not isinstance(verdict, Go):
            self._conclude("{:x}-{:x}".format(*self.name), verdict)
            self._tell_children(verdict)
            self._phase = _Phase.ENDED
            return
        if verdict.rounds > participant.terms.rules.max_rounds:
            raise PeerError("asked for more rounds than the community allows")
        self._prepare(verdict)
        participant.planner.record_ruling(verdict.ruling)
        self._tell_children(verdict)
        participant.planner.apply_ruling(verdict.ruling)
        if self._check:
            participant.method.retune(verdict.coupling)
        else:
            self.neighbours = self._links_in_use(spares=verdict.spares)
            participant.method.start(
                self.neighbours, self._load_kwh / participant.terms.rules.size, verdict.coupling
            )
        self._check += 1
        self._phase = _Phase.RUNNING
        self.exchange.run(self.neighbours, verdict.rounds, now)

    def _tell_children(self, message: Message) -> None:
        for child in self._children:
            self._participant.send(child, message)

    def _most_load_kwh(self) -> float:
        return self._participant.terms.rules.size * MAX_PLAN_KWH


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

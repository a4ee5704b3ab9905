"""When a negotiation is checked, rounds its on/off choices, repairs them and stops.

The coordinator or a tree's root runs this, for any method. It is relaxation, randomised rounding (Raghavan
and Thompson, Combinatorica 7, 1987) and a local search:

    RELAX ── the price is nearly right ──> ROUND ── prices have not made the choices fit ──> REPAIR
                                             └──────────────────> DONE <──────────────────────┘

A battery may come to need a direction held, which sends the negotiation back to RELAX for a while.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from peakshift.model.game import Checkpoint
from peakshift.negotiation.methods.curve import MARGIN, ROOM_TO_SPARE, ROOM_UNDER_PEAK, Fit, SupplyCurve
from peakshift.negotiation.methods.step_size import StepSize
from peakshift.negotiation.wire.codec import pack_vector
from peakshift.negotiation.wire.messages import (
    LEAST_TURN_BID,
    MAX_COUNT,
    MAX_GAP,
    CheckRequest,
    ChoiceOrder,
    Decision,
    End,
    Finding,
    Search,
    TurnKind,
)
from peakshift.site.terms import DEFAULT_SUPPLY_GAP, Rules
from peakshift.vectors import Vector

MAX_CHECKPOINTS = 512
MAX_RELAXED_ROUNDS = 400
MAX_UNPROVEN_ROUNDS = 150
"""A home whose solver fails cannot prove its gap, and the others must not wait for it until `max_rounds`."""
MOVES_BY_PRICE = 5
"""Later moves must fit into free room."""
MOVES_ON_A_SMOOTH_CURVE = 24
"""There is no room to share there, so all moves go by the price. The bound is what rules out cycling."""
MOVES_WITHIN_ROOM = 4
"""For each home. As many again are left for the limit's sake alone."""

_GAIN_OF_A_NEED = 0.05
_MANY_BIDDERS = 16
_LAG = 8.0
_NEARLY = 4.0
"""Within this many times each tolerance, the price is good enough to round choices by."""


class StoppingStage(Enum):
    RELAX = auto()
    """On/off choices are relaxed, as if half a wash could run now and half later."""
    ROUND = auto()
    """They are rounded and held. Continuous devices make room, and a few homes move theirs by the price."""
    REPAIR = auto()
    """Homes move only into room that is really free, which cannot go in circles."""
    DONE = auto()


def coarse_gap(rules: Rules) -> float:
    """Prices this close to settled are good enough to decide on/off choices by."""
    return max(rules.gap, 1e-3)


def worst(one: Finding, other: Finding) -> Finding:
    gains = [gain for gain in (one.choice_gap, other.choice_gap) if gain is not None]
    return Finding(
        max(one.gap, other.gap),
        one.relaxed or other.relaxed,
        max(gains, default=None),
        min(one.bidders + other.bidders, MAX_COUNT),
        max(one.bid, other.bid),
    )


def record(checks: list[Checkpoint], check: Checkpoint) -> None:
    """Append, and thin out the later half when full: a long negotiation changes most at its start."""
    if len(checks) >= MAX_CHECKPOINTS:
        del checks[MAX_CHECKPOINTS // 2 :: 2]
    checks.append(check)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """Of one check."""

    finding: Finding
    fit: Fit
    rounds: int
    reported_rounds: float
    is_best: bool
    is_last: bool
    """No rounds are left."""


class StoppingRule:
    """For one session or epoch. It is shown each total in `observe`, and each check's finding in `decide`.

    It says "converged" only of followable plans that keep the limit, on which no home can gain more than the
    gap, at a price that fits their load. If a limit cannot be kept, it ends as soon as all else holds.
    """

    def __init__(self, rules: Rules, curve: SupplyCurve, rounds: int, *, may_move: bool) -> None:
        self.stage = StoppingStage.RELAX
        self.step_size = StepSize(curve, rounds)
        self._rules = rules
        self._curve = curve
        self._may_move = self._relax_is_due = may_move
        self._held_stage = StoppingStage.ROUND
        self._best = (math.inf, math.inf)
        """The excess and the gap of the plans kept."""
        self._best_totals = b""
        self._moves = 0
        self._choices_can_fit = False
        """The held choices have kept the limit, so an overload only comes from continuous devices."""
        self._move_scale = 0.5
        self._last_bid = math.inf
        self._has_ordered = self._is_settling = self._search_waits = False
        """On a smooth curve, the search for other choices waits until the plans have settled on those held.

        A price that still swings makes homes move back and forth, and the search is most of a check's cost.
        """
        self._first_round = self._checked_at = self._ordered_at = self._proven_at = rounds

    def observe(self, load_kwh: Vector, price: Vector, slope: Vector, rounds: int) -> Fit:
        fit = self._curve.fit(load_kwh, price, slope)
        self.step_size.observe(None if self._fits(fit) else fit.miss_kwh, rounds)
        return fit

    def take_relax_order(self) -> bool:
        """True once, for the first step, if any home's wishes or the terms are new."""
        is_due, self._relax_is_due = self._relax_is_due, False
        return is_due

    def wants_check(self, fit: Fit, rounds: int) -> bool:
        """A check costs each home as much as a round, so it waits until the load alone looks right."""
        return (
            self._fits(fit, _NEARLY if self.stage is StoppingStage.RELAX else 1.0)
            or self._is_blocked(fit, rounds)
            or rounds >= min(self._rules.max_rounds, self._checked_at + max(10, rounds // 4))
        )

    def rounds_to_next_check(self, rounds: int) -> int:
        """Among neighbours, where only a check shows the total."""
        wait = 4 + min((rounds - self._ordered_at) // 12, 12)
        return max(0, min(wait, self._rules.max_rounds - rounds))

    def check(self, fit: Fit, rounds: int) -> CheckRequest:
        search = Search.NONE
        # Where checks are further apart, waiting for one more would cost too many rounds.
        is_prompt = rounds <= self._checked_at + 2 and rounds < self._rules.max_rounds / 2
        self._search_waits = self._is_settling and is_prompt
        if not self._search_waits and (self._is_blocked(fit, rounds) or self._fits(fit)):
            search = Search.WITHIN_ROOM if self._held_stage is StoppingStage.REPAIR else Search.BY_PRICE
        return CheckRequest(pack_vector(fit.surcharge), search)

    def decide(
        self, finding: Finding, fit: Fit, totals_kwh: Vector, rounds: int, reported_rounds: float
    ) -> Decision | End:
        """`rounds` had been spent on the plans that were checked."""
        self._checked_at = rounds
        if finding.gap < MAX_GAP:
            self._proven_at = rounds
        is_last = rounds >= min(self._rules.max_rounds, self._proven_at + MAX_UNPROVEN_ROUNDS)
        score = round(fit.excess, 4), finding.gap
        is_best = not finding.relaxed and score <= self._best
        if is_best:
            self._best = score
            self._best_totals = pack_vector(totals_kwh)
        self._is_settling = self._has_ordered and finding.gap > self._rules.gap
        self.stage = StoppingStage.RELAX if finding.relaxed else self._held_stage
        step = {
            StoppingStage.RELAX: self._relax,
            StoppingStage.ROUND: self._round,
            StoppingStage.REPAIR: self._repair,
        }[self.stage]
        outcome = _Outcome(finding, fit, rounds, reported_rounds, is_best, is_last)
        return step(outcome) or self._done(outcome, totals_kwh) or self._continue(outcome)

    # Each stage gives an order, or None if it has nothing to change.

    def _relax(self, outcome: _Outcome) -> Decision | None:
        rules, gap = self._rules, outcome.finding.gap
        if outcome.is_last and self._best[0] < math.inf:
            return None
        is_near = gap <= 2 * coarse_gap(rules) and self._fits(outcome.fit, _NEARLY)
        is_late = outcome.rounds >= min(self._first_round + MAX_RELAXED_ROUNDS, rules.max_rounds / 2)
        return self._order(outcome, ChoiceOrder.ROUND) if is_near or is_late or outcome.is_last else None

    def _round(self, outcome: _Outcome) -> Decision | None:
        finding, excess = outcome.finding, outcome.fit.excess
        if outcome.is_last:
            return None
        if outcome.rounds == self._first_round and self._may_move:
            self.stage = StoppingStage.RELAX  # these plans are from before, and the first step relaxes them
            if finding.bidders:
                return Decision(finding.gap, outcome.is_best)
        if self._search_waits:
            return Decision(finding.gap, outcome.is_best)
        if finding.bidders and (excess or self._pays_to_move(outcome)):
            order = self._order(outcome, ChoiceOrder.MOVE, self._chance_by_price(finding))
            if self._moves >= MOVES_BY_PRICE and not self._curve.is_smooth:
                self.stage = self._held_stage = StoppingStage.REPAIR
            return order
        if excess and self._is_settled(outcome):  # no overload counts as unavoidable before a repair
            self._held_stage = StoppingStage.REPAIR
            return Decision(finding.gap, outcome.is_best)
        return None

    def _repair(self, outcome: _Outcome) -> Decision | None:
        finding, fit, rules = outcome.finding, outcome.fit, self._rules
        if outcome.is_last or not finding.bidders or not (self._may_move or fit.excess):
            return None
        if finding.bid < TurnKind.RELIEVE and not self._fits(fit):
            return None  # the room is not known until the price has ended the overload
        if finding.bid < LEAST_TURN_BID and outcome.rounds >= rules.max_rounds / 2:
            return None  # a lower peak is not worth ending without an agreement
        if self._moves >= (2 if fit.excess else 1) * (MOVES_BY_PRICE + MOVES_WITHIN_ROOM * rules.size):
            return None
        chance = 0.0 if finding.bidders < _MANY_BIDDERS else 0.25 / math.sqrt(finding.bidders)
        self._choices_can_fit = not fit.excess and not chance
        return self._order(outcome, ChoiceOrder.MOVE, chance)

    def _done(self, outcome: _Outcome, totals_kwh: Vector) -> End | None:
        """On these plans if they are settled and no earlier ones kept a limit that they break."""
        finding, excess, rounds = outcome.finding, outcome.fit.excess, outcome.reported_rounds
        is_settled = self._is_settled(outcome) and (
            excess > 0 or self._curve.room_under_peak(outcome.fit) <= ROOM_UNDER_PEAK
        )
        if not (is_settled or outcome.is_last):
            return None
        self.stage = StoppingStage.DONE
        if is_settled and (not excess or self._best[0] or outcome.is_best):
            return End(not excess, True, finding.gap, finding.choice_gap, rounds, pack_vector(totals_kwh))
        return End(False, outcome.is_best, self._best[1], None, rounds, self._best_totals)

    def _continue(self, outcome: _Outcome) -> Decision:
        gap, fit = outcome.finding.gap, outcome.fit
        lag = gap / self._rules.gap
        if self._curve.rows.count > 1:
            if gap < MAX_GAP and outcome.rounds > self._ordered_at:
                miss = max(fit.avoidable_excess + MARGIN, fit.spare)
                self.step_size.balance(miss, gap * DEFAULT_SUPPLY_GAP / self._rules.gap)
        elif lag > 1 and self._fits(fit, max(_NEARLY, lag / _LAG), ignore_waste=fit.excess > 0):
            self.step_size.ease()
        return Decision(gap, outcome.is_best)

    def _order(self, outcome: _Outcome, order: ChoiceOrder, chance: float = 0.0) -> Decision:
        self.stage = self._held_stage
        self._moves += order is ChoiceOrder.MOVE
        self._ordered_at = outcome.rounds
        self._has_ordered = self._is_settling = self._curve.is_smooth
        self.step_size.restart(outcome.rounds)
        return Decision(outcome.finding.gap, outcome.is_best, order, outcome.finding.bid, chance)

    def _is_settled(self, outcome: _Outcome) -> bool:
        finding = outcome.finding
        return not finding.relaxed and finding.gap <= self._rules.gap and self._fits(outcome.fit)

    def _fits(self, fit: Fit, slack: float = 1.0, *, ignore_waste: bool = False) -> bool:
        return (
            fit.avoidable_excess <= (slack - 1) * ROOM_TO_SPARE / 2
            and fit.spare <= slack * ROOM_TO_SPARE
            and (ignore_waste or fit.waste <= slack * self._rules.gap / 2)
        )

    def _is_blocked(self, fit: Fit, rounds: int) -> bool:
        """Whether held choices seem to keep the load over a limit, whatever the price."""
        return (
            self.stage is not StoppingStage.RELAX
            and fit.excess > 0
            and self.step_size.is_stalled
            and rounds >= max(self._ordered_at + (40 if self._choices_can_fit else 6), self._checked_at + 3)
        )

    def _pays_to_move(self, outcome: _Outcome) -> bool:
        """The second half of the rounds is left for converging on the choices made."""
        rules, finding = self._rules, outcome.finding
        if not self._may_move or outcome.rounds >= rules.max_rounds / 2:
            return False
        if self._curve.is_smooth:  # any load fits there, so only the gap shows that the price is near
            return finding.gap <= coarse_gap(rules) and self._moves < MOVES_ON_A_SMOOTH_CURVE
        # Each move costs the street some rounds, so the next must promise more.
        return bool(finding.bid > min(rules.gap * 3**self._moves, _GAIN_OF_A_NEED))

    def _chance_by_price(self, finding: Finding) -> float:
        """Homes that move together may all pick one hour, so fewer follow whenever a move has not helped."""
        if self._curve.peak and finding.bidders < _MANY_BIDDERS:
            return 0.0  # each has counted on the same room under the peak
        if finding.bid >= self._last_bid:
            self._move_scale *= 0.8
        self._last_bid = finding.bid
        return self._move_scale / math.sqrt(finding.bidders)

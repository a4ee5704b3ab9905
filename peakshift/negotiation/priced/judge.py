"""When a negotiation on a supply curve is checked, rounds its on/off choices, repairs them and stops.

It goes through three stages. The choices are relaxed until the price is nearly right. Then they are rounded
and held, and the continuous devices make room. If held choices stand in the way of the limit or of a need,
some homes move theirs: at first by the price, and in the end only into room that is really free, which cannot
go in circles.
"""

import math

import numpy as np

from peakshift.negotiation.methods.curve import ROOM_TO_SPARE, Fit, SupplyCurve
from peakshift.negotiation.methods.pricing import Gain, price_scale
from peakshift.negotiation.planning.turns import LEAST_BID, TurnKind
from peakshift.negotiation.stopping import MAX_UNPROVEN_ROUNDS
from peakshift.negotiation.wire.messages import MAX_GAP, ChoiceOrder, End, Finding, Ruling, Search
from peakshift.site.terms import Rules
from peakshift.vectors import Vector

MAX_RELAXED_ROUNDS = 400
MOVES_BY_PRICE = 5
"""Later moves must fit into free room."""
MOVES_WITHIN_ROOM = 4
"""For each home. As many again are left for the limit's sake alone."""

_GAIN_OF_A_NEED = 0.05
_MANY_WANTING = 16
_AGILE_ROUNDS = 40
_LAG = 8.0
_NEARLY = 4.0
"""Within this many times each tolerance, the price is good enough to round choices by."""


class PriceJudge:
    """Decides for one session or epoch. The coordinator or a tree's root shows it each total, in `observe`.

    It says "converged" only of followable plans that keep the limit, on which no home can gain more than the
    gap, at a price that fits their load. If a limit cannot be kept, it ends as soon as all else holds.
    """

    def __init__(self, rules: Rules, curve: SupplyCurve, *, may_move: bool) -> None:
        self._rules = rules
        self._curve = curve
        self._may_move = may_move
        self._gain = Gain()
        self._scale: Vector | None = None
        self._best = (math.inf, math.inf)
        """The excess and the gap of the plans kept."""
        self._is_loose = True
        self._moves = 0
        self._is_rationing = False
        self._choices_can_fit = False
        """The held choices have kept the limit, so an overload is only the continuous devices' swing."""
        self._move_scale = 0.5
        self._last_bid = math.inf
        self._first_round: int | None = None
        self._observed_at = self._checked_at = self._ordered_at = self._proven_at = 0
        self._relax_is_due = may_move

    def scale(self, load_kwh: Vector, price: Vector) -> Vector:
        """It follows the price ever more slowly, since steps that change with the price can go in circles."""
        curve = self._curve
        wanted = price_scale(curve, load_kwh, price - curve.base_price(load_kwh))
        share = _AGILE_ROUNDS / max(self._observed_at - self._ordered_at, _AGILE_ROUNDS)
        if share < 1 and self._scale is not None and not self._gain.is_stalled:
            wanted = self._scale * (wanted / self._scale) ** (share * share)
        self._scale = wanted
        scale = self._gain.factor * wanted
        return scale + curve.working_slope(load_kwh) if curve.is_sloped else scale

    def observe(self, load_kwh: Vector, price: Vector, slope: Vector, rounds: int) -> Fit:
        if self._first_round is None:
            self._first_round = rounds
            self._observed_at = self._checked_at = self._ordered_at = self._proven_at = rounds
        fit = self._curve.fit(load_kwh, price, slope)
        miss_kwh = np.zeros(1) if self._fits(fit) else fit.miss_kwh
        # Ever slower changes of the gain leave the method's own convergence the last word.
        patience = 2 + (rounds - self._ordered_at) // 60
        self._gain.observe(miss_kwh, max(rounds - self._observed_at, 1), patience)
        self._observed_at = rounds
        return fit

    def take_relax_order(self) -> bool:
        """True once, for the first step, if any home's wishes or the terms are new."""
        is_due = self._relax_is_due
        self._relax_is_due = False
        return is_due

    def wants_check(self, fit: Fit, rounds: int) -> bool:
        """A check costs each home as much as a round, so it waits until the load alone looks right."""
        return (
            self._fits(fit, _NEARLY if self._is_loose else 1.0)
            or self._is_blocked(fit, rounds)
            or rounds >= min(self._rules.max_rounds, self._checked_at + max(10, rounds // 4))
        )

    def search(self, fit: Fit, rounds: int) -> Search:
        """Which other on/off choices the homes are to try in this check."""
        if not (self._is_blocked(fit, rounds) or self._fits(fit)):
            return Search.NONE
        return Search.WITHIN_ROOM if self._is_rationing else Search.BY_PRICE

    def rule(self, finding: Finding, fit: Fit, rounds: int, reported_rounds: float) -> Ruling | End:
        """`rounds` had been spent on the plans that were checked."""
        rules, gap = self._rules, finding.gap
        is_first = rounds == self._first_round and self._may_move and rounds < rules.max_rounds
        self._checked_at = rounds
        self._is_loose = finding.loose or is_first
        if gap < MAX_GAP:
            self._proven_at = rounds
        out_of_rounds = rounds >= min(rules.max_rounds, self._proven_at + MAX_UNPROVEN_ROUNDS)
        keep = not finding.loose and (round(fit.excess, 4), gap) <= self._best
        if keep:
            self._best = round(fit.excess, 4), gap
        if finding.loose:
            if out_of_rounds and self._best[0] < math.inf:
                return End(False, False, self._best[1], None, reported_rounds)
            if out_of_rounds or self._is_time_to_round(gap, fit, rounds):
                self._note_order(rounds)
                return Ruling(gap, keep, ChoiceOrder.SETTLE)
            return self._carry_on(gap, keep, fit)
        is_settled = gap <= rules.gap and self._fits(fit)
        if finding.wanting and is_first:  # the choices are being relaxed, which serves those homes better
            return Ruling(gap, keep)
        if not out_of_rounds and self._is_worth_moving(finding, fit, rounds):
            chance = self._chance(finding)
            self._choices_can_fit = self._is_rationing and not fit.excess and not chance
            self._moves += 1
            self._is_rationing |= self._moves >= MOVES_BY_PRICE
            self._note_order(rounds)
            return Ruling(gap, keep, ChoiceOrder.MOVE, finding.bid, chance)
        if is_settled and fit.excess and not (self._is_rationing or out_of_rounds):
            self._is_rationing = True  # no overload counts as unavoidable before this has been tried
            return Ruling(gap, keep)
        if is_settled and not fit.excess:
            return End(True, True, gap, finding.choice_gap, reported_rounds)
        if is_settled and (self._best[0] or keep):
            return End(False, True, gap, finding.choice_gap, reported_rounds)
        if is_settled or out_of_rounds:
            return End(False, keep, self._best[1], None, reported_rounds)
        return self._carry_on(gap, keep, fit)

    def rounds_to_next_check(self, rounds: int) -> int:
        """Among neighbours, where only a check shows the total."""
        wait = 4 + min((rounds - self._ordered_at) // 12, 12)
        return max(0, min(wait, self._rules.max_rounds - rounds))

    def _fits(self, fit: Fit, slack: float = 1.0, *, ignore_waste: bool = False) -> bool:
        return (
            fit.avoidable_excess <= (slack - 1) * ROOM_TO_SPARE / 2
            and fit.spare <= slack * ROOM_TO_SPARE
            and (ignore_waste or fit.waste <= slack * self._rules.gap / 2)
        )

    def _is_blocked(self, fit: Fit, rounds: int) -> bool:
        """Whether held choices seem to keep the load over a limit, whatever the price."""
        return (
            not self._is_loose
            and fit.excess > 0
            and self._gain.is_stalled
            and rounds >= max(self._ordered_at + (40 if self._choices_can_fit else 6), self._checked_at + 3)
        )

    def _is_time_to_round(self, gap: float, fit: Fit, rounds: int) -> bool:
        is_near = gap <= 2 * max(self._rules.gap, 1e-3) and self._fits(fit, _NEARLY)
        assert self._first_round is not None
        is_late = rounds >= min(self._first_round + MAX_RELAXED_ROUNDS, self._rules.max_rounds / 2)
        return is_near or is_late

    def _is_worth_moving(self, finding: Finding, fit: Fit, rounds: int) -> bool:
        if not finding.wanting or not (self._may_move or fit.excess):
            return False
        if self._is_rationing:
            if finding.bid < TurnKind.RELIEVE and not self._fits(fit):
                return False  # the room is not known until the price has ended the overload
            if self._curve.peak_price and finding.bid < LEAST_BID and rounds >= self._rules.max_rounds / 2:
                return False  # a lower peak is not worth ending without an agreement
            budget = MOVES_BY_PRICE + MOVES_WITHIN_ROOM * self._rules.size
            return self._moves < (2 * budget if fit.excess else budget)
        # Each move costs the street some rounds, so the next must promise more.
        least_gain = min(self._rules.gap * 3**self._moves, _GAIN_OF_A_NEED)
        return fit.excess > 0 or (finding.bid > least_gain and rounds < self._rules.max_rounds / 2)

    def _carry_on(self, gap: float, keep: bool, fit: Fit) -> Ruling:
        lag = gap / self._rules.gap
        if lag > 1 and self._fits(fit, max(_NEARLY, lag / _LAG), ignore_waste=fit.excess > 0):
            self._gain.ease()
        return Ruling(gap, keep)

    def _note_order(self, rounds: int) -> None:
        self._ordered_at = rounds
        self._is_loose = False
        self._gain.reset()

    def _chance(self, finding: Finding) -> float:
        """Homes that move together may all pick one hour, so fewer follow whenever a move has not helped."""
        if self._is_rationing:
            return 0.0 if finding.wanting < _MANY_WANTING else 0.25 / math.sqrt(finding.wanting)
        if self._curve.peak_price and finding.wanting < _MANY_WANTING:
            return 0.0  # each has counted on the same room under the peak
        if finding.bid >= self._last_bid:
            self._move_scale *= 0.8
        self._last_bid = finding.bid
        return self._move_scale / math.sqrt(finding.wanting)

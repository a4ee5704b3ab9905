"""When to check, to settle on/off choices and to stop. The coordinator or a tree's root runs this."""

import math

from peakshift.negotiation.wire.messages import MAX_COUNT, MAX_GAP, ChoiceOrder, End, Finding, Ruling
from peakshift.site.terms import Rules
from peakshift.study.result import Checkpoint

MAX_MOVES = 24
"""How often homes may change on/off choices in one negotiation. The bound is what rules out cycling."""
MAX_UNPROVEN_ROUNDS = 150
"""A home whose solver fails cannot prove its gap, and the others must not wait for it until `max_rounds`."""
MAX_CHECKPOINTS = 512


def coarse_gap(rules: Rules) -> float:
    """Prices this close to settled are good enough to decide on/off choices by."""
    return max(rules.gap, 1e-3)


def worst(one: Finding, other: Finding) -> Finding:
    gains = [gain for gain in (one.choice_gap, other.choice_gap) if gain is not None]
    return Finding(
        max(one.gap, other.gap),
        one.loose or other.loose,
        max(gains, default=None),
        min(one.wanting + other.wanting, MAX_COUNT),
        max(one.bid, other.bid),
    )


def record(checks: list[Checkpoint], check: Checkpoint) -> None:
    """Append, and thin out the later half when full: a long negotiation changes most at its start."""
    if len(checks) >= MAX_CHECKPOINTS:
        del checks[MAX_CHECKPOINTS // 2 :: 2]
    checks.append(check)


class Judge:
    """Turns each check's finding into a ruling, for one session or epoch.

    It owns the best gap so far, the gap's trend and the budget of on/off moves. It says "converged" only of
    followable plans within the gap, and otherwise ends on the best ones once the rounds are spent.
    """

    def __init__(self, rules: Rules, *, may_move: bool) -> None:
        self._rules = rules
        self._moves_left = MAX_MOVES if may_move else 0
        self._best_gap = math.inf
        self._trend: list[tuple[int, float]] = []
        """Rounds and gap at the first and the latest checks since the plans last jumped."""
        self._target_gap = rules.gap
        self._proven_at: int | None = None
        self._move_scale = 0.5
        self._last_bid = math.inf

    def rule(self, finding: Finding, rounds: int, reported_rounds: float) -> Ruling | End:
        """`rounds` had been spent on the plans that were checked."""
        rules, gap = self._rules, finding.gap
        if gap < MAX_GAP or self._proven_at is None:
            self._proven_at = rounds
        out_of_rounds = rounds >= min(rules.max_rounds, self._proven_at + MAX_UNPROVEN_ROUNDS)
        keep = not finding.loose and gap <= self._best_gap
        if keep:
            self._best_gap = gap
        near = gap <= coarse_gap(rules)
        if (
            near
            and not finding.loose
            and finding.wanting
            and self._moves_left
            and self._may_change_choices(rounds)
        ):
            self._moves_left -= 1
            self._trend.clear()
            return Ruling(gap, keep, ChoiceOrder.MOVE, finding.bid, self._chance(finding))
        if gap <= rules.gap and not finding.loose:
            return End(True, True, gap, finding.choice_gap, reported_rounds)
        if out_of_rounds and self._best_gap < math.inf:
            return End(False, keep, self._best_gap, None, reported_rounds)
        if finding.loose and (near or out_of_rounds or not self._may_change_choices(rounds)):
            self._trend.clear()
            return Ruling(gap, keep, ChoiceOrder.SETTLE)
        self._target_gap = coarse_gap(rules) if finding.loose else rules.gap
        self._trend = [*self._trend[:1], *self._trend[1:][-2:], (rounds, gap)]
        return Ruling(gap, keep)

    def rounds_to_next_check(self, rounds: int) -> int:
        """A little short of where the gap should reach its aim if it goes on falling geometrically."""
        since = rounds - self._trend[0][0] if self._trend else 0
        wait = most = max(4, since // 3)
        if len(self._trend) > 1:
            (earlier, was) = self._trend[-3:][0]
            (_, gap) = self._trend[-1]
            if self._target_gap < gap < was:
                wait = math.ceil(
                    0.7 * (rounds - earlier) * math.log(gap / self._target_gap) / math.log(was / gap)
                )
        return max(0, min(max(wait, 2, since // 16), most, self._rules.max_rounds - rounds))

    def _chance(self, finding: Finding) -> float:
        """Homes that move together may all pick one hour, so fewer follow whenever a move has not helped."""
        if finding.bid >= self._last_bid:
            self._move_scale /= 2
        self._last_bid = finding.bid
        return self._move_scale / math.sqrt(finding.wanting)

    def _may_change_choices(self, rounds: int) -> bool:
        """The second half of the rounds is left for converging on the choices made."""
        return rounds < self._rules.max_rounds / 2

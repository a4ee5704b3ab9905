"""What the root of an epoch's tree makes of a check's sums, as a coordinator would."""

from collections import deque

from msgspec.structs import replace

from peakshift.negotiation.masking import masks
from peakshift.negotiation.methods import admm, paper
from peakshift.negotiation.methods.curve import Fit, curve_of
from peakshift.negotiation.methods.step_size import MAX_WINDOW, oscillation_window
from peakshift.negotiation.stopping import StoppingRule
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import pack_vector, pack_weights
from peakshift.negotiation.wire.messages import MAX_PRICE, Census, ChoiceOrder, End, Finding, Go, Total
from peakshift.site.terms import Mode, Terms
from peakshift.vectors import Vector

_CHECK_SLOPE = 0.6
"""How far a check's price is moved towards the load, as a share of the scale."""


class Root:
    """Call `total` and then `decide`, for each check."""

    def __init__(self, terms: Terms, mode: Mode) -> None:
        self._terms = terms
        self._mode = mode
        self._bounds = Bounds(terms)
        self._curve = curve_of(terms)
        self._latest: tuple[StoppingRule, Fit, Census, Vector] | None = None
        """With the mean of the homes' estimates of the price."""
        self._checks = 0
        self._misses_kwh: deque[Vector] = deque(maxlen=MAX_WINDOW)

    def total(self, words: masks.Words, census: Census) -> Total:
        rules, curve, cells = self._terms.rules, self._curve, self._bounds.cells
        sums = self._scaled_up(words, census)
        load_kwh, surcharge = sums[:cells], sums[cells:] * (curve.price_unit / rules.size)
        if self._latest is None:
            rule = StoppingRule(rules, curve, census.rounds, may_move=census.may_move)
            price = curve.price(load_kwh, surcharge)
        else:  # the homes have measured their surcharges from the load that they last heard
            rule, earlier, _, _ = self._latest
            price = curve.price(load_kwh if curve.is_smooth else earlier.load_kwh, surcharge)
        fit = rule.observe(
            load_kwh, price, _CHECK_SLOPE * rule.step_size.scale(load_kwh, price), census.rounds
        )
        self._latest = rule, fit, census, price
        self._checks += 1
        return Total(pack_vector(load_kwh), census.homes, census.rounds, rule.check(fit, census.rounds))

    def decide(self, finding: Finding, totals: masks.Words) -> Go | End:
        assert self._latest is not None
        (rule, fit, census, price), rules = self._latest, self._terms.rules
        crowded = census.homes > rules.size  # the total is then wrong, so more rounds would not help
        spent = rules.max_rounds if crowded else census.rounds
        reported = census.ticks / census.homes if self._mode == "gossip" else float(census.rounds)
        decision = rule.decide(finding, fit, self._scaled_up(totals, census), spent, reported)
        if isinstance(decision, End):
            return replace(decision, converged=False) if crowded else decision
        rounds = rule.rounds_to_next_check(spent)
        scale = rule.step_size.scale(fit.load_kwh, price)[: self._bounds.signals]
        return Go(
            decision=decision,
            rounds=rounds,
            coupling=min(max(self._coupling(census), 1e-9), 1e9),
            spares=census.degraded,
            scale=pack_weights(scale, MAX_PRICE),
            relax=rule.take_relax_order() and rounds > 0,
            window=self._window(fit, decision.order),
        )

    def _scaled_up(self, words: masks.Words, census: Census) -> Vector:
        """The whole tree's sum, with absent homes at the average of those present."""
        size = self._terms.rules.size
        return masks.read_sum(words, size, census.homes) * (size / census.homes)

    def _coupling(self, census: Census) -> float:
        rules = self._terms.rules
        if rules.method == "paper":
            return rules.weight or paper.MIXING / census.degree
        mean_degree = (census.ends + census.degraded * census.spare_ends) / census.homes
        return admm.neighbour_coupling(self._terms, mean_degree, census.depth)

    def _window(self, fit: Fit, order: ChoiceOrder) -> int:
        self._misses_kwh.appendleft(fit.miss_kwh)
        has_jumped = self._checks == 1 or order is not ChoiceOrder.CONTINUE
        window = 1 if has_jumped else oscillation_window(self._misses_kwh)
        if has_jumped or window > 1:
            self._misses_kwh.clear()
        return window

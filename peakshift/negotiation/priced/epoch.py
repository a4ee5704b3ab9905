"""An epoch on a supply curve. Its checks also add up the homes' estimates of the price, masked alike."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from peakshift.errors import PeerError
from peakshift.negotiation.masking import masks
from peakshift.negotiation.mesh.epoch import Epoch, EpochId
from peakshift.negotiation.mesh.exchange import Participant
from peakshift.negotiation.methods.curve import Fit
from peakshift.negotiation.methods.pricing import NeighbourPricing, Swing, neighbour_coupling
from peakshift.negotiation.priced.judge import PriceJudge
from peakshift.negotiation.priced.planner import TALLIES, PricedPlanner
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_PLAN_KWH,
    MAX_PRICE,
    Census,
    ChoiceOrder,
    Deal,
    End,
    Finding,
    Gap,
    Go,
    PriceCheck,
    PricedGap,
    PricedGo,
    PricedTotal,
    Search,
    Total,
    unexpected,
)
from peakshift.vectors import Vector

_CHECK_SLOPE = 0.6
"""How far a check's price is moved towards the load, as a share of the scale."""
_TALLY_MASKS = 2**40
"""Added to a check's number, so that no mask is used twice."""


class PricedEpoch(Epoch):
    """The price goes up with the sums and comes down with the total. The tallies go up with the gaps."""

    SUMMED_VECTORS = 2

    def __init__(
        self,
        participant: Participant,
        name: EpochId,
        parent: str | None,
        links: Mapping[str, bool],
        *,
        degraded: bool,
    ) -> None:
        super().__init__(participant, name, parent, links, degraded=degraded)
        assert isinstance(participant.planner, PricedPlanner)
        assert isinstance(participant.method, NeighbourPricing)
        self._planner = participant.planner
        self._method = participant.method
        self._curve = self._planner.curve
        self._price = self._mean_price = self._curve.tariff.c
        self._search = Search.NONE
        self._swing = Swing()
        self._tallies = masks.to_words(np.zeros(TALLIES * self._slots), 1)
        self._best_tallies_kwh = np.zeros(TALLIES * self._slots)
        self._judged: tuple[PriceJudge, Fit] | None = None
        """Only the root has these."""

    def _summand(self) -> Vector:
        curve = self._curve
        surcharge = self._planner.surcharge
        if self._check:
            surcharge = self._method.price - curve.base_price(self._load_kwh)
        # In this unit the price is of a size with a plan, whatever the currency.
        in_units = (surcharge / curve.price_unit).clip(-MAX_PLAN_KWH, MAX_PLAN_KWH)
        return np.concatenate((self._planner.freeze(), in_units))

    def _total_of(self, sums: Vector, census: Census) -> Total:
        rules, curve = self._participant.terms.rules, self._curve
        load_kwh = sums[: self._slots]
        price = curve.base_price(self._load_kwh if self._check else load_kwh)
        price = price + sums[self._slots :] * (curve.price_unit / rules.size)
        judge = self._judged[0] if self._judged else PriceJudge(rules, curve, may_move=census.may_move)
        fit = judge.observe(load_kwh, price, _CHECK_SLOPE * judge.scale(load_kwh, price), census.rounds)
        self._judged = judge, fit
        self._mean_price = price
        check = PriceCheck(
            pack_vector(fit.price.clip(-MAX_PRICE, MAX_PRICE)), judge.search(fit, census.rounds)
        )
        return PricedTotal(pack_vector(load_kwh), census.homes, census.rounds, check)

    def _take_total(self, total: Total) -> None:
        if not isinstance(total, PricedTotal):
            raise unexpected(total)
        super()._take_total(total)
        self._price = unpack_vector(total.check.price, self._slots, MAX_PRICE)
        self._search = total.check.search

    def _own_finding(self, total: Total) -> Finding:
        planner = self._planner
        finding = planner.assess_at(self._load_kwh, self._price, total.homes, self._search, total.rounds)
        self._tallies = self._masked(planner.tallies_kwh(), _TALLY_MASKS + self._check)
        return finding

    def _take_gap(self, gap: Gap) -> Finding:
        if not isinstance(gap, PricedGap):
            raise unexpected(gap)
        self._tallies += masks.unpack_words(gap.masked, TALLIES * self._slots)
        return gap.finding

    def _gap_message(self, finding: Finding) -> Gap:
        return PricedGap(finding, masks.pack_words(self._tallies))

    def _decide(self, finding: Finding) -> Go | End | Deal:
        assert self._judged is not None and self._census is not None
        (judge, fit), census, rules = self._judged, self._census, self._participant.terms.rules
        crowded = census.homes > rules.size  # the total is then wrong, so more rounds would not help
        spent = rules.max_rounds if crowded else census.rounds
        ruling = judge.rule(finding, fit, spent, self._reported_rounds(census))
        if ruling.keep:
            self._best_tallies_kwh = self._scaled_up(self._tallies, census)
        if isinstance(ruling, End):
            end = replace(ruling, converged=False) if crowded else ruling
            return Deal(end, pack_vector(self._best_tallies_kwh))
        mean_degree = (census.ends + census.degraded * census.spare_ends) / census.homes
        coupling = rules.rho or neighbour_coupling(rules.size, mean_degree, census.depth)
        rounds = 0 if crowded else judge.rounds_to_next_check(census.rounds)
        scale = judge.scale(self._load_kwh, self._mean_price).clip(1 / MAX_PRICE, MAX_PRICE)
        window = 1
        if self._check and ruling.order is ChoiceOrder.CARRY_ON:
            window = self._swing.window(fit.miss_kwh)
        else:
            self._swing.forget()
        relax = judge.take_relax_order() and rounds > 0
        return PricedGo(
            ruling, rounds, max(coupling, 1e-9), census.degraded, pack_vector(scale), relax, window
        )

    def _conclude(self, name: str, verdict: End | Deal) -> None:
        if not isinstance(verdict, Deal):
            raise unexpected(verdict)
        tallies_kwh = unpack_vector(verdict.tallies, TALLIES * self._slots, self._most_load_kwh())
        self._planner.conclude_with(name, verdict.end, self.homes, self._participant.mode, tallies_kwh)

    def _prepare(self, go: Go) -> None:
        if not isinstance(go, PricedGo):
            raise unexpected(go)
        scale = unpack_vector(go.scale, self._slots, MAX_PRICE)
        if scale.min() < 1 / MAX_PRICE:
            raise PeerError("sent a scale that is not above zero")
        self._method.rescale(scale, self._price, go.window)
        if go.relax:
            self._planner.relax()

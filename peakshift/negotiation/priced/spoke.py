"""A home's side of a session on a supply curve, and the same session for a home on its own."""

from collections.abc import Iterator
from dataclasses import replace
from random import Random

from peakshift.errors import PeerError
from peakshift.negotiation.coordinator.spoke import MAX_ROUNDS_ALONE
from peakshift.negotiation.methods.pricing import step_towards
from peakshift.negotiation.priced.planner import TALLIES, PricedPlanner
from peakshift.negotiation.priced.session import PricedSession
from peakshift.negotiation.wire.codec import pack_vector, unpack_vector
from peakshift.negotiation.wire.messages import (
    MAX_COUNT,
    MAX_PLAN_KWH,
    MAX_PRICE,
    Bid,
    Deal,
    Message,
    Quote,
    unexpected,
)
from peakshift.site.terms import Mode, Terms


class PricedSpoke:
    """Answers each quote with a bid: the new plan and, if asked, the gap of the one before."""

    def __init__(
        self, terms: Terms, planner: PricedPlanner, session: int, mode: Mode = "coordinator"
    ) -> None:
        self._terms = terms
        self._planner = planner
        self._session = session
        self._mode = mode
        self._homes = 1
        self._most_load_kwh = 2 * terms.rules.size * MAX_PLAN_KWH
        planner.reopen()

    def report(self) -> Bid:
        """The first bid, which carries the price that this home remembers."""
        planner = self._planner
        plan = pack_vector(planner.freeze())
        return Bid(
            self._session, plan, None, pack_vector(planner.surcharge), planner.may_move, planner.rounds
        )

    def receive(self, message: Message) -> Bid | None:
        if isinstance(message, Quote):
            return self._answer(message)
        if not isinstance(message, Deal):
            raise unexpected(message)
        tallies_kwh = unpack_vector(message.tallies, TALLIES * self._terms.grid.slots, self._most_load_kwh)
        self._planner.conclude_with(f"{self._session:x}", message.end, self._homes, self._mode, tallies_kwh)
        return None

    def _answer(self, quote: Quote) -> Bid:
        planner, slots = self._planner, self._terms.grid.slots
        load_kwh = unpack_vector(quote.load, slots, self._most_load_kwh)
        price = unpack_vector(quote.price, slots, MAX_PRICE)
        weight = unpack_vector(quote.weight, slots, MAX_PRICE)
        if weight[weight.argmin()] < 1 / MAX_PRICE:
            raise PeerError("sent a weight that is not above zero")
        self._homes = quote.homes
        if quote.ruling is not None:
            planner.record_ruling(quote.ruling)
            planner.apply_ruling(quote.ruling)
        finding = None
        attached = b""
        if quote.check is not None:
            checked_price = unpack_vector(quote.check.price, slots, MAX_PRICE)
            search = quote.check.search
            finding = planner.assess_at(load_kwh, checked_price, quote.homes, search, planner.rounds)
            attached = pack_vector(planner.tallies_kwh())
        if quote.relax:
            planner.relax()
        if quote.step:
            step_towards(planner, planner.curve, load_kwh, price - weight * planner.draft_kwh, weight)
            planner.rounds += 1
        plan = pack_vector(planner.freeze())
        return Bid(self._session, plan, finding, attached, planner.may_move, planner.rounds)


def price_alone(terms: Terms, planner: PricedPlanner, rng: Random) -> Iterator[bool]:
    """Absent homes count at the average of those present, so this home keeps to an Nth of each limit."""
    rules = terms.rules
    number = rng.randrange(MAX_COUNT)
    spoke = PricedSpoke(terms, planner, number, rules.mode)
    if rules.size > 1:
        terms = replace(terms, rules=replace(rules, max_rounds=planner.rounds + MAX_ROUNDS_ALONE))
    session = PricedSession(terms, number, ["alone"], [])
    bid: Bid | None = spoke.report()
    while bid is not None:
        session.take("alone", bid)
        bid = spoke.receive(session.close_round())
        if bid is not None:
            yield True

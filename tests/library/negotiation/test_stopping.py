import numpy as np
import pytest

from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.stopping import (
    MOVES_BY_PRICE,
    MOVES_ON_A_SMOOTH_CURVE,
    StoppingRule,
    StoppingStage,
)
from peakshift.negotiation.wire.messages import ChoiceOrder, End, Finding, Search
from tests.helpers.chaos import MODES, audit_supply, cars, plans_of, settle, street_of, with_limit, with_links
from tests.helpers.neighbourhoods import random_neighbourhood

RELAXED_FAR = Finding(0.1, True, None, 0)
RELAXED_NEAR = Finding(1e-3, True, None, 0)
WOULD_MOVE = Finding(0.0, False, 0.5, 1, 10.0)
SETTLED = Finding(0.0, False, None, 0)
CONTENT = Finding(0.0, False, 0.0, 0)


def decisions(document, findings):
    """The stage after each finding, the search that it then asks for, and the decision."""
    terms = street_of(document).setup.terms
    rule = StoppingRule(terms.rules, SupplyCurve(terms), 0, may_move=True)
    load_kwh = np.ones(terms.grid.slots)
    for rounds, finding in enumerate(findings):
        fit = rule.observe(load_kwh, terms.tariff.price(load_kwh), load_kwh, rounds)
        decision = rule.decide(finding, fit, np.zeros(0), rounds, rounds)
        yield rule.stage, rule.check(fit, rounds).search, decision


def test_under_a_limit_it_relaxes_rounds_repairs_and_is_done():
    document = cars(3) | {"tariff": {"c": 0.2}, "supply": {"limit_kw": 9}}
    findings = [RELAXED_FAR, RELAXED_NEAR, *[WOULD_MOVE] * MOVES_BY_PRICE, RELAXED_NEAR, CONTENT]
    stages, searches, (*orders, end) = zip(*decisions(document, findings), strict=True)
    assert stages == (
        StoppingStage.RELAX,
        *[StoppingStage.ROUND] * MOVES_BY_PRICE,
        StoppingStage.REPAIR,
        StoppingStage.REPAIR,
        StoppingStage.DONE,
    )
    assert [each.order.name for each in orders] == ["CONTINUE", "ROUND", *["MOVE"] * MOVES_BY_PRICE, "ROUND"]
    assert (searches[1], searches[-2]) == (Search.BY_PRICE, Search.WITHIN_ROOM)
    assert end.converged


def test_without_a_contract_nothing_is_repaired_and_the_moves_are_bounded():
    findings = [RELAXED_NEAR, *[SETTLED, WOULD_MOVE] * (MOVES_ON_A_SMOOTH_CURVE + 1)]
    stages, _, (_, *orders, end) = zip(*decisions(cars(3), findings), strict=True)
    assert set(stages) == {StoppingStage.ROUND, StoppingStage.DONE}
    assert [each.order for each in orders[1::2]] == [ChoiceOrder.MOVE] * MOVES_ON_A_SMOOTH_CURVE
    assert (end.converged, end.choice_gap) == (True, 0.5)


def test_without_a_contract_homes_search_once_they_have_settled_and_before_the_end():
    findings = [RELAXED_NEAR, Finding(5e-4, False, None, 0), SETTLED, CONTENT]
    _, searches, (*orders, end) = zip(*decisions(cars(3), findings), strict=True)
    assert searches[:3] == (Search.NONE, Search.NONE, Search.BY_PRICE)
    assert [each.order.name for each in orders] == ["ROUND", "CONTINUE", "CONTINUE"]
    assert (end.converged, end.choice_gap) == (True, 0.0)


@pytest.mark.parametrize("gap", [0.0, 1e-5])
def test_relaxed_plans_never_end_it(gap):
    [(_, _, decision)] = decisions(cars(3), [Finding(gap, True, None, 0)])
    assert not isinstance(decision, End) and not decision.keep


@pytest.mark.parametrize(("highest_kwh", "is_agreed"), [(1.0, True), (1.01, True), (1.025, False)])
def test_no_slot_pays_for_a_peak_that_it_lies_well_below(highest_kwh, is_agreed):
    """The charge is so small that the bill hardly shows which slot is the highest."""
    terms = street_of(cars(3) | {"tariff": {"c": 0.2}, "supply": {"peak_price": 0.02}}).setup.terms
    rule = StoppingRule(terms.rules, SupplyCurve(terms), 0, may_move=False)
    load_kwh, slope = np.ones((2, terms.grid.slots))
    load_kwh[0] = highest_kwh
    price = terms.tariff.c + 0.02 / terms.grid.slot_hours / terms.grid.slots
    price[0] -= (highest_kwh - 1) * slope[0]  # so the curve offers 1 kWh in every slot
    fit = rule.observe(load_kwh, price, slope, 1)
    assert (fit.surcharge > 0).all() and fit.spare == pytest.approx(0, abs=1e-9)
    decision = rule.decide(SETTLED, fit, np.zeros(0), 1, 1)
    assert (isinstance(decision, End) and decision.converged) == is_agreed


@pytest.mark.parametrize(("seed", "in_prices"), [(32, 0.2), (67, 0.2), (91, 0.05), (479, 0.05)])
def test_under_a_small_peak_charge_the_agreed_price_fits_the_real_peak(seed, in_prices):
    homes = random_neighbourhood(seed, homes=2 + seed % 5, wild=False)
    document = with_limit(with_links(homes, "ring"), seed)
    prices, limit_kw = document["tariff"]["c"], 3 * document["supply"]["limit_kw"]
    supply = {"limit_kw": limit_kw, "peak_price": float(np.abs(prices).mean() * in_prices)}
    document |= {"tariff": {"c": prices}, "supply": supply}
    street = street_of(document, seed, mode=MODES[seed % 3])
    agreement = settle(street)
    assert agreement.converged
    audit_supply(document, plans_of(street), agreement.price, 1e-3)

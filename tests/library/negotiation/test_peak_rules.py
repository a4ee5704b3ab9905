"""Negotiated and central plans under operators' peak rules, against a programme written out here."""

import cvxpy as cp
import numpy as np
import pytest

from peakshift import solve
from peakshift_tools import simulate

SLOTS = 24
PRICE = 0.2 + 0.1 * np.cos(np.arange(SLOTS) / 3)
GARAGE = {"phases": 3, "circuits": [{"name": "garage", "limit_amps": 63}], "peak_circuit": "garage"}
HALF_NIGHTS = [{"from": "06:00", "to": "22:00"}, {"from": "22:00", "to": "06:00", "weight": 0.5}]
STEPS = [{"from_kw": 0, "charge": 5}, {"from_kw": 9, "charge": 50}, {"from_kw": 14, "charge": 90}]
HOUR = (12 + np.arange(SLOTS)) % 24


def street(supply):
    """From noon to noon. The first two homes are in the garage, if there is one."""
    homes = [
        {"id": f"h{index}", "min_kwh": [0.2] * SLOTS, "max_kwh": [7] * SLOTS, "energy_kwh": 25 + 8 * index}
        | ({"circuit": "garage"} if index < 2 and "circuits" in supply else {})
        for index in range(4)
    ]
    start = "2026-01-12T12:00+01:00"
    return {
        "format": 1,
        "start": start,
        "slot_minutes": 60,
        "tariff": {"c": PRICE.tolist()},
        "supply": supply,
        "homes": homes,
    }


# The supply, and its charge on the homes' plans.
RULES = {
    "weights": (
        {"peak_price": 2, "peak_periods": HALF_NIGHTS},
        lambda plans: 2 * cp.max(cp.multiply(np.where((HOUR >= 6) & (HOUR < 22), 1, 0.5), cp.sum(plans, 0))),
    ),
    "days only": (
        {"peak_price": 2, "peak_periods": HALF_NIGHTS[:1], "limit_kw": 12},
        lambda plans: 2 * cp.max(cp.sum(plans, 0)[(HOUR >= 6) & (HOUR < 22)]),
    ),
    "several days": (
        {"peak_price": 1, "peak_days": 3},
        lambda plans: (cp.max(cp.sum(plans, 0)[:12]) + cp.max(cp.sum(plans, 0)[12:])) / 2,
    ),
    "a circuit": ({"peak_price": 2} | GARAGE, lambda plans: 2 * cp.max(cp.sum(plans[:2], 0))),
    "steps": ({"peak_steps": STEPS}, lambda plans: cp.Constant(5)),
}


@pytest.mark.parametrize("mode", ["central", "coordinator", "consensus"])
@pytest.mark.parametrize("name", RULES)
def test_plans_cost_the_least_that_the_rule_allows(name, mode):
    supply, charge = RULES[name]
    document = street(supply)
    plans = cp.Variable((4, SLOTS))
    bill = PRICE @ cp.sum(plans, 0) + charge(plans)
    under_edge_kw = 0.99 * 9 if name == "steps" else 99  # plans keep 1% under an edge
    limits = [plans >= 0.2, plans <= 7, cp.sum(plans, 1) == [25, 33, 41, 49]]
    limits.append(cp.sum(plans, 0) <= supply.get("limit_kw", under_edge_kw))
    least = cp.Problem(cp.Minimize(bill), limits).solve(solver=cp.CLARABEL)

    result = solve(document) if mode == "central" else simulate(document, mode=mode)
    plans.value = result.plans_kwh
    assert result.converged and bill.value == pytest.approx(least, rel=3e-3)
    assert result.summary()["cost_after"] == pytest.approx(bill.value, rel=1e-9)
    if name == "a circuit":
        assert (result.street_bill.peak_charges > 0).tolist() == [True, True, False, False]

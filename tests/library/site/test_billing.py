from datetime import UTC, datetime

import numpy as np
import pytest

from peakshift.grid import TimeGrid
from peakshift.site.billing import ContractPrices, own_part, split_metered, split_planned
from peakshift.site.peak import PeakRule
from peakshift.site.peak_slots import PeakSlots


def peak(price, paid_kw, minutes, slots):
    return PeakSlots(
        PeakRule(price, paid_kw), TimeGrid(datetime(2026, 1, 12, tzinfo=UTC), minutes, slots), UTC
    )


def prices(shared_meter=False, peak_price=0, peak_paid_kw=0):
    return ContractPrices(
        np.full(2, 0.30), np.full(2, 0.10), shared_meter, peak(peak_price, peak_paid_kw, 30, 2)
    )


def random_street(seed, shared_meter):
    rng = np.random.default_rng(seed)
    buy = rng.uniform(-0.1, 0.5, 12)
    contract = ContractPrices(buy, buy - rng.uniform(0, 0.3, 12), shared_meter, peak(4.0, 2.0, 15, 12))
    return contract, rng.normal(0.3, 1, (rng.integers(1, 7), 12))


def test_a_surplus_is_traded_halfway_and_shared_by_need():
    bill = split_planned(prices(shared_meter=True), np.array([[3.0, 1], [1, 0], [-2, -4]]))
    # First slot: half of each need is met at 0.20. Second: 1 kWh is traded, and 3 kWh go to the supplier.
    assert bill.payments == pytest.approx(np.array([[0.75, 0.2], [0.25, 0], [-0.4, -0.5]]))
    assert bill.total == pytest.approx(2 * 0.30 - 3 * 0.10)


def test_an_own_meter_bills_both_registers_and_a_shared_one_the_balance():
    both = np.array([[1.0, 0]]), np.array([[1.0, 0]])
    assert split_metered(prices(), *both).total == pytest.approx(0.20)
    assert split_metered(prices(shared_meter=True), *both).total == 0


def test_the_peak_charge_goes_by_the_draw_in_the_peak():
    contract = prices(peak_price=10, peak_paid_kw=2)
    bill = split_metered(
        contract, np.array([[3.0, 0], [1, 2.99], [0, 0]]), np.array([[0.0, 0], [0, 0], [1, 0]])
    )
    assert bill.peak_charges == pytest.approx([30, 10, 0])


def test_a_planned_plateau_is_shared_over_all_its_slots():
    bill = split_planned(prices(peak_price=10), np.array([[2.0, 0], [0, 1.9999]]))
    assert bill.peak_charges == pytest.approx([20, 20], abs=0.01)


def test_absent_homes_count_at_the_average():
    plans = np.array([[3.0, 1], [-1, -2]])
    contract = prices(shared_meter=True, peak_price=10, peak_paid_kw=5)
    whole, half = split_planned(contract, np.vstack([plans, plans])), split_planned(contract, plans, 4)
    assert half.total == pytest.approx(whole.total)
    assert half.bills == pytest.approx(whole.bills[:2])


@pytest.mark.parametrize("shared_meter", [False, True])
def test_the_parts_add_up_and_nobody_pays_more_for_energy_than_alone(shared_meter):
    for seed in range(50):
        contract, net = random_street(seed, shared_meter)
        bill = split_planned(contract, net)
        alone = np.where(net > 0, contract.import_price, contract.export_price) * net
        street = net.sum(axis=0)
        at_the_door = np.where(street > 0, contract.import_price, contract.export_price) @ street
        peak = 4.0 * max(street.max() * 4 - 2, 0)
        assert bill.total == pytest.approx((at_the_door if shared_meter else alone.sum()) + peak)
        assert (bill.payments <= alone + 1e-12).all()
        assert (bill.payments[0] <= own_part(contract, net[0], street)[0] + 1e-12).all()


def test_a_home_knows_its_part_from_the_street_s_two_totals():
    for seed in range(50):
        contract, net = random_street(seed, True)
        payments, peak_charge = own_part(contract, net[0], net.sum(axis=0), np.maximum(-net, 0).sum(axis=0))
        assert payments.sum() + peak_charge == pytest.approx(split_planned(contract, net).bills[0])

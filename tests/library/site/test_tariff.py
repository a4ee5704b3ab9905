import numpy as np
import pytest

from peakshift.fields import Fields
from peakshift.site.tariff import read_tariff


def tariff(slots=1, **fields):
    return read_tariff(Fields(fields, "tariff"), slots)


def test_price_is_a_times_load_to_the_b_plus_c_in_each_slot():
    per_slot = tariff(3, a=[2, 0.5, 1], b=[1, 2, 1.5], c=-1)
    price, slope = per_slot.price_and_slope(np.array([3.0, 4.0, 9.0]))
    assert price == pytest.approx([5, 7, 26])
    assert slope == pytest.approx([2, 4, 4.5])


def test_below_the_knee_the_price_follows_its_tangent():
    kneed = tariff(3, a=1, b=2, c=0.5, knee_kwh=2)
    load = np.array([2.0, 0.0, -3.0])
    assert kneed.price(load) == pytest.approx([4.5, -3.5, -15.5])
    assert kneed.curvature(load).tolist() == [0, 0, 0]


@pytest.mark.parametrize(("b", "price"), [(1, -9), (1.2, 1), (10, 1)])
def test_an_estimate_below_zero_has_a_finite_price(b, price):
    assert tariff(a=2, b=b, c=1).price(np.array([-5.0])) == pytest.approx([price])


@pytest.mark.parametrize("b", [1, 1.2, 2, 3.5, 10])
@pytest.mark.parametrize("knee_kwh", [0, 1.5])
def test_slope_and_curvature_are_the_derivatives(b, knee_kwh):
    curve, load, step = tariff(4, a=0.3, b=b, c=0, knee_kwh=knee_kwh), np.array([-1, 0.7, 2, 5]), 1e-6
    change = (np.array(curve.price_and_slope(load + step)) - curve.price_and_slope(load - step)) / (2 * step)
    assert curve.price_and_slope(load)[1] == pytest.approx(change[0], rel=1e-5)
    assert curve.curvature(load) == pytest.approx(change[1], rel=1e-5)


@pytest.mark.parametrize(
    ("homes", "b", "warns"), [(1, 10, False), (2, 6.99, False), (2, 7, True), (5, 3.99, False), (5, 4, True)]
)
def test_warns_from_the_bound_of_proposition_1(homes, b, warns):
    assert (tariff(2, a=1, b=[1, b], c=0).uniqueness_warning(homes) is not None) == warns

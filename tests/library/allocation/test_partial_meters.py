"""Meters that give less than three signed currents, with a real core and a slow car."""

import numpy as np
import pytest

from peakshift.allocation.meter import CURRENT_READINGS
from tests.helpers.virtual_garage import Garage


class Street:
    def __init__(self, **supply):
        self.garage = Garage(0, **supply)
        self.home, self.bay = self.garage.homes[0], self.garage.bays[0]
        self.bay.plug_in(energy_kwh=30, ready_by="22:00")

    def live(self, seconds, other_a, names):
        """Returns the states that the limit was in, once the meter had been heard."""
        states = set()
        for second in range(seconds):
            self.bay.step(self.garage.now_s)
            amps = np.add(other_a, self.bay.amps * self.bay.on_line)
            values = {"street_kw": amps.sum() * 0.23, **dict(zip(CURRENT_READINGS, abs(amps), strict=True))}
            for name in names if second % 10 == 0 else ():
                self.home.agent.read_street(name, float(values[name]))
            self.garage.wait(1)
            states.add(self.home.core.limit_view().state)
        return states


def test_unsigned_export_charges_the_car_and_never_becomes_the_months_peak():
    street = Street(peak_price=0.001)
    assert street.live(240, [-62] * 3, ("street_kw", *CURRENT_READINGS)) == {"guarded"}
    assert street.bay.amps == 16
    street.live(100, [-62] * 3, CURRENT_READINGS)
    assert street.live(3300, [-62] * 3, CURRENT_READINGS) == {"fallback"}
    limit = street.home.core.limit_view()
    assert not limit.month_peak_kw and "street_kw" in limit.words


@pytest.mark.parametrize(
    ("stray", "steady"),
    [
        (("street_kw", "street_l2_a"), ("street_kw",)),
        ((), ("street_l1_a", "street_l3_a")),
        ((), ("street_kw", "street_l1_a", "street_l3_a")),
    ],
)
def test_the_good_readings_count(stray, steady):
    street = Street()
    street.live(1, [10] * 3, stray)
    assert street.live(400, [10] * 3, steady) == {"guarded"}
    assert street.bay.amps == 16
    main = street.home.core.limit_view().fuses[:3]
    assert [fuse.guarded for fuse in main] == [name in steady for name in CURRENT_READINGS]

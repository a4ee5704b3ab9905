"""Cars behind one home's own limit."""

from dataclasses import replace
from datetime import timedelta

import pytest

from peakshift import parse_scenario
from tests.helpers.supply_streets import START, car, street


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("min_kw", [0, 4.14])
def test_twelve_bays_each_lose_about_the_same_share(min_kw, running):
    """14 kW for eight hours hold 112 of the 180 kWh."""
    document = street(
        [[car(15, 0, 8, name=f"bay-{at}", max_kw=11, min_kw=min_kw) for at in range(12)]], {}, fixed_kwh=0
    )
    document["homes"][0]["import_limit_kw"] = 14
    home = parse_scenario(document).homes[0]
    plan = (replace(home, not_before=START + timedelta(0)) if running else home).model().start()
    given_kwh = [device.plan_kwh.sum() for device in plan.devices]
    assert plan.followable and plan.net_kwh.max() <= 7 + 1e-6
    assert max(given_kwh) - min(given_kwh) <= min_kw / 2 + 0.01
    assert sum(given_kwh) >= (100 if min_kw else 111.99)

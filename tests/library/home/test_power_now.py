"""What a running home's models mean for its devices, through the home's core."""

from datetime import datetime

import pytest

from peakshift.negotiation.coordinator import alone
from tests.helpers.virtual_days import BATTERY, CAR, OSLO, ROOM, Days

CURVE = {"tariff": {"a": 0.01, "b": 1, "c": 0.2}}
CONTRACT = {"tariff": {"c": 0.2}, "supply": {"limit_kw": 40}}


@pytest.mark.parametrize("community", [CURVE, CONTRACT])
@pytest.mark.parametrize("homes", [1, 3])
def test_eight_kwh_in_eight_hours_is_one_kw_late_in_a_slot(community, homes):
    table = {"fixed_kwh": 0.2, "devices": [{"kind": "ev", "name": "car", "max_kw": 7.4}]}
    days = Days("2026-01-12T09:00", *[table] * homes, **community)
    days.until("2026-01-12T09:26")
    ready_by = datetime.fromtimestamp(days.now_s + 8 * 3600, OSLO).isoformat()
    days.homes[0].wish("charge", energy_kwh=8, ready_by=ready_by)
    days.wait(90)
    assert days.homes[0].device("car").power_kw == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("community", [CURVE, CONTRACT])
def test_a_home_that_plans_alone_in_turns_reaches_the_same_plan(monkeypatch, community):
    def plan_and_pauses():
        pauses, turn = [], alone.LonePlanning.take_turn

        def counted(planning, now):
            pauses.append((state := turn(planning, now)) is None)
            return state

        with monkeypatch.context() as patch:
            patch.setattr(alone.LonePlanning, "take_turn", counted)
            days = Days("2026-01-12T19:00", {"fixed_kwh": 0.2, "devices": [CAR, BATTERY, ROOM]}, **community)
            days.wait(20)
        assert days.homes[0].machine.state == "converged"
        return days.homes[0].machine.plan.net_kwh, sum(pauses)

    monkeypatch.setattr(alone, "_WORK_PER_TURN", 1e9)
    at_once_kwh, pauses = plan_and_pauses()
    assert pauses == 0
    monkeypatch.setattr(alone, "_WORK_PER_TURN", 0.0)
    in_turns_kwh, pauses = plan_and_pauses()
    assert pauses > 0
    assert in_turns_kwh == pytest.approx(at_once_kwh, abs=1e-3)

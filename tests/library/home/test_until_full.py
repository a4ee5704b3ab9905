"""Cars whose drivers say nothing, or only when they leave."""

import pytest

from peakshift.errors import InputError
from peakshift.home.inputs.readings import DeviceReading
from peakshift.model.devices import PastStay
from tests.helpers.virtual_days import Days, home_config_of, oslo

BAY = {"kind": "ev", "name": "car", "charge_point": "BAY-1", "max_kw": 7.36}
NIGHT_RATE = {
    "slot_minutes": 60,
    "supply": {},
    "tariff": {"c": 0.2, "periods": [{"from": "01:00", "to": "06:00", "c": 0.1}]},
}


def nights(depart="07:00", energy_kwh=12, count=20):
    """Working days' nights in the weeks before Monday, 12 January 2026."""
    days = [day for day in range(1, 31) if (day - 1) % 7 < 4][:count]
    return [
        {
            "arrive": f"2025-12-{day:02}T18:00:00+01:00",
            "depart": f"2025-12-{day + 1:02}T{depart}:00+01:00",
            "energy_kwh": energy_kwh,
        }
        for day in days
    ]


class Garage:
    """One agent whose cars take what they are offered until they are full."""

    def __init__(self, *devices, start="2026-01-12T18:00"):
        self.days = Days(start, {"fixed_kwh": 0.25, "devices": list(devices)}, **NIGHT_RATE)
        self.home = self.days.homes[0]
        self.home.hardware.on_draw = self._draw
        self.left_kwh, self.first_draw_s = {}, None

    def _draw(self, name, told_kw, first_s, last_s):
        if told_kw and last_s > first_s and self.left_kwh.get(name):
            self.left_kwh[name] = max(self.left_kwh[name] - told_kw * (last_s - first_s) / 3600, 0)
            self.first_draw_s = self.first_draw_s or first_s

    def plug_in(self, need_kwh, name="car"):
        self.left_kwh[name], self.first_draw_s = need_kwh, None
        self.home.report(name, "plugged_in", True)

    def unplug(self, name="car"):
        self.home.report(name, "plugged_in", False)
        return self.left_kwh.pop(name)

    def until(self, time):
        while self.days.now_s < oslo(time):
            self.days.wait(min(300, oslo(time) - self.days.now_s))
            self.home.hardware.settle(self.days.now_s)
            for name, left_kwh in self.left_kwh.items():
                self.home.report(name, "power_kw", self.home.hardware.power_kw[name] if left_kwh else 0)


@pytest.mark.parametrize(
    ("fields", "until_full"),
    [({}, True), ({"depart": "07:00"}, True), ({"energy_kwh": 9}, False), ({"until_full": False}, False)],
)
def test_a_charge_point_with_no_need_charges_until_full(fields, until_full):
    assert home_config_of({"devices": [BAY | fields]}).pattern.devices[0].until_full is until_full


def test_a_bad_earlier_stay_is_named():
    with pytest.raises(InputError, match=r"earlier_stays.*energy_kwh"):
        home_config_of({"devices": [BAY | {"earlier_stays": nights(energy_kwh=-1)}]})


@pytest.mark.parametrize("need_kwh", [5, 80])
def test_an_unknown_car_charges_at_once_and_until_it_takes_no_more(need_kwh):
    garage = Garage(BAY)
    garage.plug_in(need_kwh)
    garage.until("2026-01-12T18:30")
    assert garage.first_draw_s < oslo("2026-01-12T18:03")
    device = garage.home.device("car")
    assert (device.until_full, device.departure_guessed) == (True, True)
    garage.until("2026-01-13T06:00")
    assert garage.left_kwh["car"] == 0
    assert garage.home.device("car").power_kw == 0
    assert garage.home.view().warnings == []


@pytest.mark.parametrize("need_kwh", [12, 30])
def test_a_car_with_regular_nights_waits_for_the_cheap_hours_and_is_full(need_kwh):
    garage = Garage(BAY | {"earlier_stays": nights()})
    garage.plug_in(need_kwh)
    garage.until("2026-01-13T07:00")
    assert garage.first_draw_s >= oslo("2026-01-13T01:00")
    assert garage.unplug() == 0


def test_a_car_that_often_leaves_in_the_evening_does_not_wait():
    errands = [stay | {"depart": stay["arrive"].replace("T18", "T21")} for stay in nights(count=5)]
    garage = Garage(BAY | {"earlier_stays": nights() + errands})
    garage.plug_in(12)
    garage.until("2026-01-12T21:00")
    assert garage.unplug() == 0


def test_a_new_bay_learns_from_the_others_and_through_a_restart():
    garage = Garage(BAY, BAY | {"name": "new", "charge_point": "BAY-2"})
    for day in (12, 13, 14):
        garage.until(f"2026-01-{day}T18:00")
        garage.plug_in(10)
        garage.until(f"2026-01-{day + 1}T07:30")
        assert garage.unplug() == 0
    garage.home.stop()
    garage.home.start()
    garage.days.until("2026-01-15T18:00")
    garage.plug_in(10, "new")
    garage.until("2026-01-16T07:30")
    assert garage.first_draw_s >= oslo("2026-01-16T01:00")
    assert garage.unplug("new") == 0


@pytest.mark.parametrize(("driver", "waits"), [("Ada", True), ("Bo", False)])
def test_a_drivers_stays_are_her_own_on_any_bay(driver, waits):
    garage = Garage(BAY, BAY | {"name": "other", "charge_point": "BAY-2"})
    stays = garage.home.core.household.state.ledger.stays
    for night in nights(count=18):
        arrive_s = oslo(night["arrive"][:16])
        stays.append(PastStay("other", arrive_s, arrive_s + 13 * 3600, 12, "Ada"))
    stays += [PastStay("car", stay.arrive_s, stay.arrive_s + 3 * 3600, 12, "Bo") for stay in stays[:1]]
    garage.plug_in(12)
    card = DeviceReading("car", "plugged_in", True, driver)
    garage.home.agent.handle(lambda core, moment: core.report(card, moment))
    garage.until("2026-01-12T21:00")
    assert garage.unplug() == (12 if waits else 0)
    assert garage.home.core.household.state.ledger.stays[-1][::4] == ("car", driver)


def test_a_departure_alone_moves_the_charge_and_ends_with_the_stay():
    garage = Garage(BAY | {"energy_kwh": 15, "until_full": True})
    garage.plug_in(22)
    garage.home.wish("charge", ready_by="07:00")
    garage.until("2026-01-13T07:00")
    assert garage.first_draw_s >= oslo("2026-01-13T01:00")
    assert garage.unplug() == 0
    garage.plug_in(5)
    garage.home.wish("charge", energy_kwh=1, ready_by="2026-01-14T07:00:00+01:00")
    garage.until("2026-01-13T07:10")
    garage.unplug()
    garage.until("2026-01-13T07:20")
    garage.plug_in(5)
    device = garage.home.device("car")
    assert (device.until_full, device.departure_guessed) == (True, True)


def test_a_car_that_is_not_full_at_its_time_carries_on_and_says_so():
    garage = Garage(BAY)
    garage.plug_in(20)
    garage.home.wish("charge", ready_by="19:00")
    garage.until("2026-01-12T22:00")
    assert garage.left_kwh["car"] == 0
    assert any("was not yet full" in words for words in garage.home.view().warnings)


def test_a_wished_energy_is_taken_at_its_word():
    garage = Garage(BAY)
    garage.plug_in(40)
    garage.home.wish("charge", energy_kwh=6)
    garage.until("2026-01-13T07:00")
    assert garage.unplug() == pytest.approx(34, abs=0.2)


def test_a_driver_who_needs_it_now_does_not_wait():
    garage = Garage(BAY | {"earlier_stays": nights()})
    garage.plug_in(12)
    garage.until("2026-01-12T19:00")
    garage.home.wish("charge", at_once=True)
    garage.until("2026-01-12T20:45")
    assert garage.unplug() == 0

"""Random wishes, readings and restarts. No job is lost without a notice, and every power can be taken."""

from collections import Counter
from contextlib import suppress
from random import Random

import pytest

from peakshift.errors import InputError
from tests.helpers.virtual_days import BATTERY, CAR, ROOM, WASH, Days

NOTABLE_KWH = 0.5


class Witness:
    """Sees all that the owner and the hardware are told, and checks each power as it is given."""

    def __init__(self, days, car, pump):
        self.days, self.home, self.car, self.pump = days, days.homes[0], car, pump
        self.noticed = set()
        self._seen_notices = set()
        self.home.agent.on_change = self._hear

    def _hear(self, core):
        view = core.view()
        self.home.hardware.obey(core, self.days.now_s)
        notices = {(each.words, each.until_s) for each in core.household.state.ledger.notices}
        for words, _ in notices - self._seen_notices:
            assert words in view.warnings
            self.noticed.update(name for name in ("car", "wash") if repr(name) in words)
        self._seen_notices |= notices
        for device in view.devices:
            if device.power_kw:
                getattr(self, f"_check_{device.name}")(device)

    def _check_car(self, told):
        phases = self.car.get("phases")
        least_kw = 1.38 * phases if phases else self.car["min_kw"]
        assert least_kw - 1e-3 <= told.power_kw <= self.car["max_kw"] + 1e-3
        assert told.plugged_in is not False
        if phases:
            assert told.power_kw == pytest.approx(told.current_a * 0.23 * phases, abs=0.05)

    def _check_wash(self, told):
        assert told.power_kw == WASH["power_kw"]

    def _check_battery(self, told):
        assert abs(told.power_kw) <= BATTERY["max_kw"] + 1e-3

    def _check_room(self, told):
        assert self.pump["min_kw"] - 1e-3 <= told.power_kw <= self.pump["max_kw"] + 1e-3

    def owed(self, ended=False):
        """The device and the deadline of each job with work left: those that are live, or else the others."""
        ledger = self.home.core.household.state.ledger
        live = [job for name in ("car", "wash") for job in ledger.pending(name)]
        jobs = [job for job in ledger.jobs if job not in live] if ended else live
        return Counter(
            (job.device, job.deadline_s) for job in jobs if job.left_kwh > NOTABLE_KWH and not job.started
        )

    def deadlines(self):
        return {(job.device, job.deadline_s) for job in self.home.core.household.state.ledger.jobs}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 60))])
def test_no_job_is_lost_in_silence_and_no_power_is_impossible(seed):
    rng = Random(seed)
    charger = rng.choice([{"min_kw": 1.4}, {"phases": 1}, {"phases": 3, "max_kw": 11}])
    car = {**CAR, "capacity_kwh": 60, "min_percent": 20, **charger}
    pump = {**ROOM, "min_kw": rng.choice([0, 1])}
    devices = [car, WASH, *rng.sample([BATTERY, pump], rng.randrange(2))]
    limit = {"import_limit_kw": 9} if rng.random() < 0.3 else {}
    table = {"fixed_kwh": 0.3, "devices": devices, **limit}
    days = Days("2026-10-24T11:00", table, slot_minutes=60, replan_minutes=360)
    home = days.homes[0]
    witness = Witness(days, car, pump)

    def clock():
        day = rng.choice(["", "", "", "2026-10-27T"])
        return f"{day}{rng.randrange(24):02}:{rng.choice(['00', '17'])}"

    def restart():
        home.crash()
        days.wait(rng.choice([0, 700, 40000]))
        home.start()

    # Each of these may move or drop the one job that it is about.
    about_a_job = [
        lambda: home.wish("charge", energy_kwh=rng.choice([0.3, 5, 25, 90]), ready_by=clock()),
        lambda: home.wish("charge", ready_by=clock()),
        lambda: home.wish("run", ready_by=clock()),
        lambda: home.wish("skip", device=rng.choice(["car", "wash"])),
    ]
    others = [
        lambda: home.wish(rng.choice(["run", "start", "opt_out", "opt_in", "boost", "reset"])),
        lambda: home.report("car", "plugged_in", rng.choice([True, True, False, None])),
        lambda: home.report("car", "charge_percent", rng.choice([10, 40, 41, 80, None])),
        lambda: home.report("car", "power_kw", rng.choice([0, 3.1, 7, None])),
        lambda: home.report("car", "session_kwh", rng.choice([0, 1, 2, 9000])),
        lambda: home.report("wash", "running", rng.choice([True, False])),
        lambda: home.report(None, "meter_kw", rng.choice([-3, 0.4, 9])),
        restart,
    ]

    def lost_by(event):
        before, ended = set(witness.owed()), witness.owed(ended=True)
        witness.noticed.clear()
        with suppress(InputError):
            event()
        # A skipped job may have the same deadline as a live one.
        just_ended = set(witness.owed(ended=True) - ended)
        gone = before - witness.deadlines() | before & just_ended - set(witness.owed())
        return [job for job in gone if job[0] not in witness.noticed]

    for _ in range(30):
        event = rng.choice(about_a_job + others)
        assert len(lost_by(event)) <= (event in about_a_job)
        assert lost_by(lambda: days.wait(rng.choice([0, 1, 40, 900, 9000]))) == []

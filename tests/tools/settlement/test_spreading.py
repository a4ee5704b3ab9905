"""Energy is spread over unmeasured time unasked only where no bill can depend on it."""

import pytest

from tests.tools.settlement.test_drivers import NIGHT, Garage
from tests.tools.settlement.test_settle import FLAT, SHARED_METER, Street, column, hours

HALF_PAST = NIGHT.replace("22:00", "22:30")
PEAK = FLAT + "peak_price = 5\n"


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


def is_asked(run, capsys):
    status = run()
    assert (status, "give --spread" in capsys.readouterr().err) in ((0, False), (2, True))
    assert run("--spread") == 0
    return status == 2


@pytest.mark.parametrize(
    ("contract", "roof_kwh", "asked"),
    [
        (NIGHT, 0, False),
        (HALF_PAST, 0, True),
        (FLAT, -1, False),
        (SHARED_METER, 1, False),
        (SHARED_METER, -1, True),
        ("[community.tariff]\na = 0.01\nb = 1\nc = 0.2\n", 1, True),
    ],
)
def test_hourly_files_in_shorter_slots(street, capsys, contract, roof_kwh, asked):
    street.meter("ash", 1)
    street.meter("roof", roof_kwh)
    assert is_asked(lambda *flags: street.run(contract, *flags, minutes=15), capsys) == asked


def counter(street, silent_hours, kwh):
    rows, count = ["time,meter reading (kWh)"], 1000
    for time in hours(last="2026-03-02"):
        if time.day != 10 or time.hour not in silent_hours:
            rows.append(f"{time.isoformat()},{count}")
        count += kwh(time)
    (street.folder / "meters/ash.csv").write_text("\n".join(rows))


@pytest.mark.parametrize(
    ("contract", "silent_hours", "asked"),
    [(NIGHT, [10, 11], False), (NIGHT, [21, 22], True), (PEAK, [10], False), (PEAK, range(5, 15), True)],
)
def test_a_counter_that_was_offline(street, capsys, contract, silent_hours, asked):
    counter(street, silent_hours, lambda time: 6 if (time.day, time.hour) == (20, 18) else 1)
    assert is_asked(lambda *flags: street.run(contract, *flags), capsys) == asked


def test_a_reading_across_a_change_of_hands(street, capsys):
    street.meter("flat", 48, hours()[::48])
    members = street.members("id,meter,joined,left\nada,flat,,2026-02-03\nbo,flat,2026-02-04,")
    assert is_asked(lambda *flags: street.run(FLAT, *members, *flags), capsys)
    assert column(street.settle(FLAT, *members, "--spread"), "import_kwh") == {"ada": 72, "bo": 600}


@pytest.mark.parametrize(("end", "asked"), [("22:00", False), ("23:00", True)])
def test_another_systems_session(tmp_path, capsys, end, asked):
    garage = Garage(tmp_path)
    garage.rows(f"Ada,,,2026-02-14 18:00,2026-02-14 {end},10")
    assert is_asked(lambda *flags: garage.run(NIGHT, *flags), capsys) == asked

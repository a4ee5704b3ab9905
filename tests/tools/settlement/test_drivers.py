"""`peakshift settle` on charging logs. The expected amounts come from exact fractions, minute by minute."""

import csv
import random
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import pytest

from peakshift.sessions.export import export_sessions
from peakshift.sessions.record import ChargedSlot, ChargeRecord, CounterReading
from peakshift.site.peak import DayPeak
from peakshift_tools.charging_logs.recognition import is_charging_log
from peakshift_tools.cli import main
from tests.helpers.shared import shared
from tests.tools.settlement.test_settle import FLAT, OSLO, Street, hours

NIGHT = (
    '[community.tariff]\nc = 0.30\nperiods = [{from = "22:00", to = "06:00", c = 0.10}]\n[community.supply]\n'
)
ADA = '[[drivers]]\nname = "Ada"\ncards = ["04a1"]\ndevices = ["bay-1"]\n[[drivers]]\nname = "Idle"\n'
HEAD = '[community]\ntimezone = "Europe/Oslo"\nslot_minutes = 60\ncurrency = "EUR"\n'
CARS_ONLY = "limit_amps = 63\nphases = 3\nother_amps = 0\n"
LINES = ("energy_cost", "peak_charge", "invoice_difference", "markup", "monthly_fee")


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class Garage:
    def __init__(self, folder):
        self.folder, self.out, self.log = folder, folder / "out", folder / "log.csv"

    def rows(self, *rows, header="driver,card,charger,start,end,energy (kWh)"):
        self.log.write_text("\n".join([header, *rows]), "utf-8")

    def sessions(self, *records, peaks=()):
        self.log.write_bytes(b"".join(export_sessions([list(records)], OSLO, "EUR", peaks)))

    def run(self, contract, *flags, month="2026-02"):
        (self.folder / "settings.toml").write_text(HEAD + contract, "utf-8")
        files = [self.log, "--settings", self.folder / "settings.toml", "--out", self.out]
        return main(["settle", *map(str, [*files, *flags]), "--month", month])

    def settle(self, contract, *flags, **more):
        assert self.run(contract, *flags, **more) == 0
        rows = table(self.out / "statements.csv")
        for row in rows:
            assert sum(Decimal(row[line]) for line in LINES) == Decimal(row["total"])
        return {row["driver"] or row["cards"]: row for row in rows}


@pytest.fixture
def garage(tmp_path):
    return Garage(tmp_path)


def session(driver, start, *energies_kwh, card="", price=0.3, running=False):
    start_s = datetime.fromisoformat(start).replace(tzinfo=OSLO).timestamp()
    slots = [
        ChargedSlot(start_s + 3600 * n, start_s + 3600 * (n + 1), kwh, price, False)
        for n, kwh in enumerate(energies_kwh)
    ]
    last = CounterReading(slots[-1].end_s, sum(energies_kwh))
    ends = {} if running else {"ended_s": last.at_s, "meter_stop_kwh": last.counter_kwh}
    return ChargeRecord("B", 1, "bay-1", start_s, last, card, driver, meter_start_kwh=0, slots=slots, **ends)


@pytest.mark.parametrize("month", [3, 10])
def test_random_sessions_round_a_clock_change_match_plain_arithmetic(garage, capsys, month):
    rng, rows, energy, cost, by_hour = random.Random(month), [], {}, {}, {}
    for _ in range(40):
        name, minutes, kwh = (
            f"Flat {rng.randrange(7)}",
            rng.randrange(5, 1500),
            Fraction(rng.randrange(1, 4000), 100),
        )
        start = datetime(2026, month, 23, tzinfo=UTC) + timedelta(minutes=rng.randrange(10 * 1440))
        times = [(start + timedelta(minutes=n)).astimezone(OSLO) for n in range(minutes + 1)]
        rows.append(f"{name},,,{times[0].isoformat()},{times[-1].isoformat()},{float(kwh)}")
        for time in (time for time in times[:-1] if time.month == month):
            energy[name] = energy.get(name, 0) + kwh / minutes
            cost[name] = cost.get(name, 0) + kwh / minutes * Fraction(3 if 6 <= time.hour < 22 else 1, 10)
            by_hour[time.timestamp() // 3600] = by_hour.get(time.timestamp() // 3600, 0) + kwh / minutes
    garage.rows(*rows)
    contract, peak = NIGHT + "peak_price = 7\n" + CARS_ONLY, 7 * max(by_hour.values())
    assert garage.run(contract, "--spread", month=f"2026-{month}") == 2  # the peak is still a guess
    assert f"which costs {float(peak):.2f}" in capsys.readouterr().err
    flags = "--markup", "0,025", "--monthly-fee", "4.50", "--peak-charge", f"{float(peak):.2f}"
    found = garage.settle(contract, *flags, "--spread", month=f"2026-{month}")
    assert found.keys() == energy.keys()
    for name, row in found.items():
        assert abs(Fraction(row["energy_kwh"]) - energy[name]) <= Fraction(1, 2000)
        assert abs(Fraction(row["energy_cost"]) - cost[name]) < Fraction(1, 100)
        assert abs(Fraction(row["peak_charge"]) - round(peak, 2) * energy[name] / sum(energy.values())) < 0.01
        assert (Fraction(row["markup"]), row["monthly_fee"]) == (round(energy[name] / 40, 2), "4.50")
        page = (garage.out / row["statement"]).read_text("utf-8").partition("Your sessions")[2]
        assert sum(map(Fraction, re.findall(r"<td>([\d.]+)</td>\s*</tr>", page))) == Fraction(
            row["energy_cost"]
        )
    assert sum(Fraction(row["energy_cost"]) for row in found.values()) == round(sum(cost.values()), 2)
    assert sum(Fraction(row["peak_charge"]) for row in found.values()) == round(peak, 2)


def test_own_sessions_are_billed_in_the_slots_and_months_of_their_energy(garage):
    garage.sessions(
        session("Ada", "2026-01-31 23:00", 7, 2, price=0.1),
        session("Ada", "2026-02-10 21:00", 1, 10, price=None),
        session("Bo", "2026-02-28 23:00", 3, 5, price=0.1, running=True),
    )
    found = garage.settle(NIGHT + "peak_price = 1.6\n" + CARS_ONLY)
    assert [(row["energy_kwh"], row["energy_cost"], row["peak_charge"]) for row in found.values()] == [
        ("13.000", "1.50", "13.00"),
        ("3.000", "0.30", "3.00"),
    ]
    assert [row["amount"] for row in table(garage.out / "ada-slots.csv")] == [
        "0.200000",
        "0.300000",
        "1.000000",
    ]
    assert "2.00 of 9.00" in (garage.out / "ada.html").read_text("utf-8")
    garage.out = garage.folder / "march"
    assert (
        garage.settle(NIGHT + "peak_price = 1.6\n" + CARS_ONLY, month="2026-03")["Bo"]["energy_kwh"]
        == "5.000"
    )


def metered(start, kw):
    moment = datetime.fromisoformat(start).replace(tzinfo=OSLO)
    return DayPeak(moment.toordinal(), moment.timestamp(), kw)


@pytest.mark.parametrize(
    ("rule", "peaks", "due"),
    [
        ("peak_price = 6\npeak_paid_kw = 20\n", {"10 19": 40}, ["15.00", "15.00"]),  # 10 of 40 kW, of 120
        ("peak_steps = [{from_kw = 25, charge = 500}]\n", {"10 19": 25}, ["100.00", "100.00"]),
        ("peak_price = 6\npeak_days = 2\n", {"10 19": 40, "20 12": 30}, ["15.00", "15.00"]),
    ],
)
def test_drivers_pay_their_part_of_the_peak_that_the_meter_recorded(garage, rule, peaks, due):
    sessions = session("Ada", "2026-02-10 18:00", 2, 8), session("Bo", "2026-02-10 18:00", 8, 2)
    record = [metered(f"2026-02-{time}:00", kw) for time, kw in peaks.items()]
    garage.sessions(*sessions, peaks=[metered("2026-01-31 23:00", 99), *record])
    assert [row["peak_charge"] for row in garage.settle(FLAT + rule).values()] == due


@pytest.mark.parametrize(
    ("more", "peaks", "doubt"),
    [
        ("", [], "other load"),
        (CARS_ONLY + '[[home.devices]]\nkind = "thermal"\nname = "ramp"\n', [], "other load"),
        (CARS_ONLY + "peak_minutes = 15\n", [], "longer than the operator's"),
        ("", [metered("2026-02-20 12:00", 3)], "missed the peak"),
    ],
)
def test_a_peak_that_the_facts_do_not_give_is_asked_for(garage, capsys, more, peaks, doubt):
    garage.sessions(session("Ada", "2026-02-10 18:00", 10), peaks=peaks)
    contract = FLAT + "peak_price = 6\n" + more
    assert garage.run(contract) == 2
    assert doubt in capsys.readouterr().err
    assert not garage.out.exists()
    assert garage.settle(contract, "--peak-charge", "70")["Ada"]["total"] == "73.00"
    assert garage.settle(contract, "--invoice", "80")["Ada"]["total"] == "80.00"


def test_every_kwh_is_billed_or_named(garage, capsys):
    garage.rows(
        "Ada,,Bay 7,2026-02-13 10:00,2026-02-13 12:00,1",
        "Ada,,Bay 7,2026-02-13 10:00,2026-02-13 12:00,1",
        ",04A1,Bay 7,2026-02-14 10:00,2026-02-14 12:00,2",
        ",,Bay 1,2026-02-15 10:00,2026-02-15 10:00,4",
        ",FFFF,Bay 1,2026-02-16 10:00,2026-02-16 12:00,8",
        ",,Bay 7,2026-02-17 10:00,2026-02-17 12:00,16",
        "Ada,,Bay 7,2026-02-18 10:00,,32",
        "Ada,,Bay 7,,2026-02-19 12:00,64",
        "Ada,,Bay 7,2026-02-20 10:00,2026-02-20 12:00,",
        "Ada,,Bay 7,2026-03-20 10:00,2026-03-20 12:00,128",
    )
    found = garage.settle(FLAT + ADA, "--monthly-fee", "5", "--peak-charge", "31", "--invoice", "43.40")
    assert {name: (row["energy_kwh"], row["total"]) for name, row in found.items()} == {
        "Ada": ("7.000", "14.80"),
        "Idle": ("0.000", "5.00"),
        "FFFF": ("8.000", "11.20"),
    }
    unbilled = {
        row["row"].rpartition(" ")[2]: row["energy_kwh"] for row in table(garage.out / "unbilled.csv")
    }
    assert unbilled == {"3": "1.000", "7": "16.000", "8": "32.000", "9": "64.000", "10": ""}
    out, err = capsys.readouterr()
    assert "256.0 kWh: 15.0 billed for February 2026, 113.0 unbilled, and 128.0 in other months" in out
    assert "Left with the garage: −22.40" in out
    assert "no driver has ['FFFF']" in err


def test_a_session_may_end_in_the_repeated_hour(garage):
    garage.rows("Ada,,,2026-10-25 02:40,2026-10-25 02:10,3", "Ada,,,2026-10-26 10:00,2026-10-26 19:00,1")
    assert garage.settle(NIGHT, month="2026-10")["Ada"]["total"] == "0.60"


def test_a_card_whose_zeros_a_spreadsheet_dropped_is_still_its_holders(garage):
    garage.rows(",4778899,Bay 7,2026-02-14 10:00,2026-02-14 12:00,2")
    assert garage.settle(FLAT + ADA.replace("04a1", "04778899"))["Ada"]["total"] == "0.60"


def test_names_and_cards_stay_text(garage):
    name = "=<b>Bo</b>;+1"
    garage.sessions(
        session(name, "2026-02-10 10:00", 1, card="@<I>"), session("", "2026-02-11 10:00", 1, card="-1")
    )
    found = garage.settle(FLAT + f'[[drivers]]\nname = "{name}"\n')
    assert {key: row["cards"] for key, row in found.items()} == {"'=<b>Bo</b>;'+1": "'@<I>", "'-1": "'-1"}
    page = (garage.out / found["'=<b>Bo</b>;'+1"]["statement"]).read_text("utf-8")
    assert "<bdi>=&lt;b&gt;Bo&lt;/b&gt;;+1</bdi>" in page
    assert "<bdi>@&lt;I&gt;</bdi>" in page


GOOD = "Ada,,,2026-02-13 10:00,2026-02-14 12:00,1"


@pytest.mark.parametrize(
    ("row", "flags", "words"),
    [
        ("Ada,,,2026-02-15 10:00,2026-02-15 08:00,1", [], "line 3: ends before it starts"),
        ("Ada,,,2026-02-15 10:00,2026-02-15 18:00,-4", [], "line 3: has '-4'"),
        ("", ["--markup", "5"], "looks like cents"),
        ("", ["--monthly-fee", "-1"], "--monthly-fee"),
        ("", ["--estimate", "zero"], "no meaning for a charging log"),
        ("", ["--before", "15.02.2026", "old.toml"], "like 2026-02-15"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(garage, capsys, row, flags, words):
    garage.rows(GOOD, row)
    assert garage.run(FLAT, *flags) == 2
    assert words in capsys.readouterr().err
    assert not garage.out.exists()


def test_a_garages_log_that_names_nobody_is_not_one_drivers(garage, capsys):
    rows = "Ada,2026-02-13 10:00,2026-02-13 19:00,1", "Bo,2026-02-13 12:00,2026-02-13 14:00,1"
    garage.rows(*rows, header="who,start,end,kWh")
    assert garage.run(FLAT) == 2
    assert "line 3: overlaps another charge" in capsys.readouterr().err


def test_a_log_among_meter_files_is_refused_and_homes_keep_their_folder(garage, capsys):
    street = Street(garage.folder)
    street.meter("ash", 1)
    street.settle(FLAT)
    garage.rows(GOOD)
    assert garage.run(FLAT) == 2
    assert "holds the statements of homes" in capsys.readouterr().err
    garage.log.rename(garage.folder / "meters/log.csv")
    assert street.run(FLAT, "--estimate", "zero") == 2
    assert "log.csv: lists a charger's sessions" in capsys.readouterr().err


@pytest.mark.parametrize(("step_h", "minutes", "meters"), [(1, 60, 1), (1, 59, 3), (5, 60, 1), (24, 1440, 2)])
def test_readings_with_a_start_and_an_end_are_no_log(garage, step_h, minutes, meters):
    rows = (
        f"flat {meter},{time:%F %R},{time + timedelta(minutes=minutes):%F %R},1"
        for meter in range(meters)
        for time in hours()[::step_h]
    )
    garage.rows(*rows, header="user,start,end,energy (kWh)")
    assert not is_charging_log(garage.log)


def test_prices_that_changed_are_noticed_and_billed_by_their_days(garage, capsys):
    garage.sessions(session("Ada", "2026-02-07 12:00", 10, price=0.2), session("Ada", "2026-02-08 00:00", 5))
    new, old = FLAT + "peak_price = 8\n" + CARS_ONLY, garage.folder / "old.toml"
    assert garage.run(new) == 2
    assert "line 2: cost 2.00 on 2026-02-07, but these settings make it 3.00" in capsys.readouterr().err
    assert garage.settle(new, "--reprice")["Ada"]["energy_cost"] == "4.50"
    old.write_text(HEAD + new.replace("0.30", "0.20").replace("= 8", "= 4"))
    row = garage.settle(new, "--before", "2026-02-08", old)["Ada"]
    assert (row["energy_cost"], row["peak_charge"]) == ("3.50", "70.00")  # a quarter at 4, the rest at 8
    assert "changed on 8 February 2026" in (garage.out / "ada.html").read_text("utf-8")
    old.write_text(HEAD + new + "peak_days = 3\n")
    assert garage.run(new, "--before", "2026-02-08", old) == 2
    assert "peak_days: differs" in capsys.readouterr().err


def test_homes_are_not_billed_by_settings_that_took_effect_later(tmp_path, capsys):
    street, old = Street(tmp_path), tmp_path / "old.toml"
    street.meter("ash", 1, hours("2026-03-01", "2026-04-01"))
    new = "effective = 2026-03-30T11:20:00+02:00\n" + NIGHT
    assert street.run(new, month="2026-03") == 2
    assert "add --before 2026-03-30T11:20+02:00 FILE" in capsys.readouterr().err
    old.write_text(HEAD + FLAT.replace("0.30", "1"))
    found = street.settle(new, "--before", "2026-03-30T11:20+02:00", str(old), month="2026-03")
    assert Decimal(found["ash"]["total"]) == 29 * 24 - 1 + 12 + Decimal("0.3") * 26 + Decimal("0.1") * 10


def test_each_driver_of_a_real_log_is_billed_her_own_energy(garage):
    garage.log = shared("data/homes") / "norway-ev-charging.csv"
    with garage.log.open() as file:
        rows = list(csv.DictReader(file, delimiter=";"))
    whole, touching = {}, {}
    for row in rows:
        months = row["Start_plugin"][3:10], row["End_plugout"][3:10]
        for sums, counts in ((whole, all), (touching, any)):
            if counts(month == "03.2019" for month in months):
                sums[row["User_ID"]] = sums.get(row["User_ID"], 0) + float(row["El_kWh"].replace(",", "."))
    found = garage.settle(FLAT, month="2019-03")
    assert found.keys() == touching.keys()
    for name, row in found.items():
        assert whole.get(name, 0) - 1e-3 <= float(row["energy_kwh"]) <= touching[name] + 1e-3


@pytest.mark.parametrize(("month", "is_warned"), [("2026-02", False), ("2025-02", True)])
def test_a_month_that_the_log_does_not_hold_is_warned_of(garage, capsys, month, is_warned):
    garage.sessions(session("Ada", "2026-02-13 18:00", 3))
    garage.settle(NIGHT + ADA, "--monthly-fee", "5", month=month)
    assert ("Check --month" in "".join(capsys.readouterr())) == is_warned

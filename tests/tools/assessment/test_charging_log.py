import csv
import json
from datetime import datetime
from itertools import permutations
from zoneinfo import ZoneInfo

import pytest

from peakshift.errors import InputError
from peakshift.tables.inquiry import TableOptions
from peakshift_tools.assessment.charging_log import read_charging_logs
from peakshift_tools.charging_logs.charges import read_charges
from tests.helpers.meter_files import workbook
from tests.helpers.shared import shared

OSLO = ZoneInfo("Europe/Oslo")


def read(tmp_path, text, names=()):
    path = tmp_path / "log.csv"
    path.write_text(text, "utf-8")
    return read_charging_logs([path], names, OSLO, TableOptions())


def local(at_s):
    return f"{datetime.fromtimestamp(at_s, OSLO):%m-%d %H:%M}"


@pytest.mark.parametrize(
    "text",
    [
        "user,start,end,kWh\nAda,2026-01-13 17:30,2026-01-14 07:00,12.5\n",
        "Charges\n\nEnd;User;Start;Energy\n14.01.2026 07:00;Ada;13.01.2026 17:30;12,5\n",
        "StartDateTime,EndDateTime,Energy (Wh),Who\n2026-01-13T16:30:00Z,2026-01-14T06:00:00Z,12500,Ada\n",
        "Driver,Start date,Start time,End date,End time,kWh\n"
        "Ada,01/13/2026,5:30 PM,01/14/2026,7:00 AM,12.5\n",
        "Created,Finished,Loadpoint,Vehicle,Meter Start (kWh),Meter Stop (kWh),Charged Energy (kWh),"
        "Price/kWh\n2026-01-13 17:30:00,2026-01-14 07:00:00,Garage,Ada,100,112.5,12.5,0.3\n",
        "user,connected,done charging,disconnected,kWh\n"
        "Ada,2026-01-13 17:30,2026-01-13 20:00,2026-01-14 07:00,12.5\nAda,2026-01-15 17:30,NA,NA,3\n",
    ],
)
def test_layouts_give_the_same_stay(tmp_path, text):
    [stay] = read(tmp_path, text, {"Ada"}).stays["Ada"]
    assert (local(stay.opens_s), local(stay.closes_s), stay.energy_kwh) == (
        "01-13 17:30",
        "01-14 07:00",
        12.5,
    )


def test_a_repeated_row_counts_once_and_overlapping_charges_add_up(tmp_path):
    first = "2026-01-13 17:30,2026-01-14 07:00,10\n"
    log = read(tmp_path, f"start,end,kWh\n{first}{first}2026-01-14 06:00,2026-01-14 09:00,2\n")
    assert [(local(stay.closes_s), stay.energy_kwh) for stay in log.stays["log"]] == [("01-14 09:00", 12)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("start,hours,kWh\n2026-01-13 17:30,3,10\n", "both ends"),
        ("start,end,cost\n2026-01-13 17:30,2026-01-14 07:00,10\n", "no column of energy"),
        ("start,end,kWh\n2026-01-13 17:30,2026-01-14 07:00,12500\n", "line 2.*no car's charge"),
        ("start,end,kWh\n01/02/2026 17:30,01/02/2026 19:00,5\n", "which part"),
        ("nothing here", "no rows with a date"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


def test_a_real_log_keeps_each_drivers_energy():
    path = shared("data/homes/norway-ev-charging.csv")
    expected = {}
    with path.open(encoding="utf-8") as file:
        for row in csv.DictReader(file, delimiter=";"):
            if row["End_plugout"] not in ("NA", row["Start_plugin"]):
                user = row["User_ID"]
                expected[user] = expected.get(user, 0) + float(row["El_kWh"].replace(",", "."))
    log = read_charging_logs([path], (), OSLO, TableOptions())
    found = {user: sum(stay.energy_kwh for stay in stays) for user, stays in log.stays.items()}
    assert found == pytest.approx(expected)
    assert "Rows left out" in log.notes[-1]


def stays_in(log):
    return {
        driver: [(local(stay.opens_s), local(stay.closes_s), stay.energy_kwh) for stay in stays]
        for driver, stays in log.stays.items()
    }


NIGHT = ("01-13 17:30", "01-14 07:00", 12.5)
SAMPLES = [{"Timestamp": f"2026-01-13T{hour}:00:00+00:00", "Energy": 4} for hour in (17, 18, 19)]
NAIVE = {"EndDateTime": "2026-01-14T06:00:00.05", "StartDateTime": "2026-01-13T16:30:00.19", "Energy": 12.5}
PLAIN = {"user": "ADA", "from": "2026-01-13T16:30:00Z", "to": "2026-01-14T06:00:00Z", "kWh": 12.5}


@pytest.mark.parametrize(
    "text",
    [
        "Nutzer;Beginn;Voll;Ende;Energie\nada;13.01.2026 17:30;-;14.01.2026 07:00;12,5\n",
        "user,in,full,out,kWh\nAda,2026-01-13 17:30,2026-01-14 07:00,,12.5\n"
        "Ada,2026-01-15 17:30,2026-01-15 18:00,2026-01-15 19:00,0\n",
        "user;an;ab;Nr;kWh\nAda;46035,7291666667;46036,2916666667;41234;12,5\n",
        "who,plugged,unplugged,kWh\nAda,1768321800,1768370400,12.5\n",
        json.dumps({"Data": [NAIVE | {"UserFullName": "Ada", "EnergyDetails": SAMPLES}]}),
        json.dumps([NAIVE | {"UserFullName": "Ada", "CommitMetadata": 5}]),
        json.dumps(
            [{"from": "2026-01-01", "to": "2026-02-01", "kWh": 99, "sessions": [PLAIN | {"s": SAMPLES}]}]
        ),
    ],
)
def test_more_layouts_give_the_same_stay(tmp_path, text):
    assert stays_in(read(tmp_path, text, {"Ada"})) == {"Ada": [NIGHT]}


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("blank_day", [1, 9])
def test_a_blank_time_of_being_full_loses_nothing_in_any_order_of_columns(tmp_path, order, blank_day):
    def row(day):
        left = f"2026-01-{day:02} 07:00" if day == blank_day else f"2026-01-{day:02} 23:00"
        times = [f"2026-01-{day:02} 06:00", "" if day == blank_day else f"2026-01-{day:02} 06:10", left]
        return ",".join([*(times[at] for at in order), "5"])

    head = ",".join([*(["in", "full", "out"][at] for at in order), "kWh"])
    found = stays_in(read(tmp_path, "\n".join([head, *map(row, range(1, 21))])))["log"]
    assert [start for start, _, _ in found] == [f"01-{day:02} 06:00" for day in range(1, 21)]


def test_times_and_measurements_under_a_cars_heading_name_no_driver(tmp_path):
    text = "carConnected,carDisconnected,car SoC,kWh\n2026-01-13 17:30,2026-01-14 07:00,80,12.5\n"
    assert stays_in(read(tmp_path, text)) == {"log": [NIGHT]}


def test_names_are_matched_however_they_are_typed(tmp_path):
    rows = [f"{name},2026-01-1{day} 17:00,2026-01-1{day} 19:00,{day}" for day, name in enumerate(
        ["flat 1", "FLAT-1", "Flat 11", "guest", "Guest"], 1
    )]  # fmt: skip
    log = read(tmp_path, "\n".join(["user,start,end,kWh", *rows]), {"Flat 1", "Flat 11"})
    found = {driver: sum(stay.energy_kwh for stay in stays) for driver, stays in log.stays.items()}
    assert found == {"Flat 1": 3, "Flat 11": 3, "guest": 9}


def test_each_charge_is_kept_once_with_its_card_across_sheets_and_downloads(tmp_path):
    head = ["Driver", "RFID", "Charger", "Start", "End", "kWh"]
    first = [head, ["Ada", "04A1", "Bay 1", "2026-01-13 17:30", "2026-01-14 07:00", 12.5]]
    running = [head, ["", "04A1", "Bay 2", "2026-02-13 17:30", "", 3], *first[1:]]
    (tmp_path / "a.xlsx").write_bytes(workbook(January=first, February=running))

    def charges(*files):
        log = read_charges([tmp_path / name for name in files], (), OSLO, TableOptions())
        return [(c.driver, c.card, c.charger, c.end_s and local(c.end_s), c.energy_kwh) for c in log.charges]

    january = ("Ada", "04A1", "Bay 1", "01-14 07:00", 12.5)
    assert charges("a.xlsx") == [january, ("Ada", "04A1", "Bay 2", None, 3)]
    (tmp_path / "b.csv").write_text(",".join(head) + "\nada,04A1,Bay 2,2026-02-13 17:30,2026-02-13 21:00,9")
    assert charges("a.xlsx", "b.csv") == [january, ("Ada", "04A1", "Bay 2", "02-13 21:00", 9)]


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("log_blank_time.json", {"Flat 1": [12, 30]}),
        ("log_lower_case.csv", {"Flat 1": [5], "Flat 2": [40, 40]}),
        ("log_zaptec.json", {"Flat 1": [18.4], "Flat 2": [9.6]}),
        ("log_easee.json", {"log_easee": [18.4, 9.6]}),
        (
            "log_serial.csv",
            {"Flat 1": [12 + n / 2 for n in range(6)], "Flat 3": [12.25 + n / 2 for n in range(6)]},
        ),
    ],
)
def test_the_shared_logs(name, right):
    log = read_charging_logs([shared("data/more-files") / name], {"Flat 1", "Flat 2"}, OSLO, TableOptions())
    assert {driver: [stay.energy_kwh for stay in stays] for driver, stays in log.stays.items()} == right
    if name in ("log_zaptec.json", "log_easee.json"):
        assert local(next(iter(log.stays.values()))[0].opens_s) == "02-03 18:10"

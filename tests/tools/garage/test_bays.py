"""`peakshift init --bays`, from lists as people save them."""

import re
import stat
import tomllib

import openpyxl
import pytest

from peakshift.errors import InputError
from peakshift_agent.chargers.settings import read_ocpp
from peakshift_agent.config import read_agent_config
from peakshift_tools.cli import main

HEADER = "bay,charger,circuit,lines,driver,cards\n"
CLEAN = (
    HEADER + "1,BAY-1,garage,L1 L2 L3,Åse,04A1B2C3 0077\n2,BAY-2,garage,L2 L3 L1,,\n"
    "3,BAY-3,main,L3,Åse,\n,,,,Bo,AA\n"
)
SITE = "--timezone Europe/Berlin --fuse 3x63 --fuse Garage=32A --price 0,28 --currency eur"
FLAGS = SITE + " --main-meter shelly=127.0.0.1:8081"


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, flags=FLAGS, encoding="utf-8"):
        if text is not None:
            (tmp_path / "bays").write_bytes(text.encode(encoding))
        return main(["init", "--bays", "bays", *flags.split()])

    return run


def written(folder):
    return tomllib.loads((folder / "agent.toml").read_text("utf-8"))


def check_clean(folder):
    file = written(folder)
    keys = "name", "charge_point", "circuit", "lines", "phases", "max_kw"
    assert [tuple(device[key] for key in keys) for device in file["home"]["devices"]] == [
        ("bay-1", "BAY-1", "garage", ["L1", "L2", "L3"], 3, 11.04),
        ("bay-2", "BAY-2", "garage", ["L2", "L3", "L1"], 3, 11.04),
        ("bay-3", "BAY-3", "main", ["L3"], 1, 3.68),
    ]
    assert file["drivers"] == [
        {"name": "Åse", "cards": ["04A1B2C3", "0077"], "devices": ["bay-1", "bay-3"]},
        {"name": "Bo", "cards": ["AA"], "devices": []},
    ]


def test_a_list_becomes_a_file_that_runs_and_is_never_replaced(init, tmp_path, capsys):
    assert init(CLEAN) == 0
    check_clean(tmp_path)
    path = tmp_path / "agent.toml"
    wiring = read_agent_config(path).community.calendar.wiring
    assert [(each.name, each.limit_amps) for each in wiring.circuits] == [("garage", 32)]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert init(HEADER + "9,X,garage,,,\n") == 2
    assert "already exists" in capsys.readouterr().err
    check_clean(tmp_path)


SAVED = """Chargers in our garage;;;

Parking space;Charger ID;Charger kind;Phases;Phase order;Board;Driver's name;Driver's phone;RFID 1;RFID 2
1;BAY-1;Box;3;L1-L2-L3-N;garage;Åse;555;04:a1:b2:c3;0077
2.0;BAY-2 ;Box;3;STR;Garage.;-;;n/a;
;;;;;;;;;
3;BAY-3;Box;1;l3;Main;åse;;;
;;;;;;Bo;;aa
Total;3
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "xlsx"])
def test_a_list_as_people_save_it_reads_like_a_clean_one(init, tmp_path, encoding):
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        sheet = book.create_sheet("bays")
        for line in SAVED.splitlines():
            sheet.append([int(cell) if re.fullmatch("[1-9]+", cell) else cell for cell in line.split(";")])
        book.save(tmp_path / "bays")
    assert init(None if encoding == "xlsx" else SAVED.replace("\n", "\r\n"), encoding=encoding) == 0
    check_clean(tmp_path)


def test_what_nobody_said_keeps_the_agent_from_starting_each_by_itself(init, tmp_path):
    assert init(CLEAN, "--listen 0.0.0.0:9000") == 0
    path = tmp_path / "agent.toml"
    pieces = path.read_text("utf-8").split('"FILL IN"')
    answers = ['"Europe/Oslo"', '"NOK"', "1.2", "63", "3", "true", "20", "32", "true"]

    def load(values):
        path.write_text("".join(a + b for a, b in zip(pieces, [*values, ""], strict=True)), "utf-8")
        return read_ocpp(read_agent_config(path))

    assert len(load(answers).password) == 20
    for left in range(len(answers)):
        with pytest.raises(InputError, match="FILL IN"):
            load([*answers[:left], '"FILL IN"', *answers[left + 1 :]])
    with pytest.raises(InputError, match=r"phases.*write a whole number"):
        load([*answers[:4], '"FILL IN"', *answers[5:]])


def test_a_norwegian_grid_is_asked_for_and_sets_the_power(init, tmp_path):
    flags = FLAGS.replace("Berlin", "Oslo")
    assert init(CLEAN, flags) == 0
    assert written(tmp_path)["community"]["supply"]["neutral"] == "FILL IN"
    (tmp_path / "agent.toml").unlink()
    text = "charger,connector,circuit,lines,Max current (A)\nX,1,garage,L1 L2,32\nX,2,garage,,16 A\n"
    assert init(text, flags + " --neutral no") == 0
    found = [(each["name"], each["phases"], each["max_kw"]) for each in written(tmp_path)["home"]["devices"]]
    assert found == [("X-1", 1, 7.36), ("X-2", 3, 6.37)]


def test_a_garage_with_no_meter_waits_for_no_readings(init, tmp_path):
    assert init(CLEAN, SITE + " --other-amps 20 --other-amps garage=6") == 0
    supply = written(tmp_path)["community"]["supply"]
    assert (supply["other_amps"], supply["circuits"][0]["other_amps"]) == (20, 6)
    assert "meter_reader" not in supply


def test_names_stay_text(init, tmp_path):
    assert init(HEADER + '"a""\\",X,garage,,"""] # =<b>",\n') == 0
    assert written(tmp_path)["drivers"] == [{"name": '"] # =<b>', "cards": [], "devices": ['a"\\']}]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN + "4,bay-1,garage,,,", "line 6: charger: 'bay-1' is on line 2 too"),
        (CLEAN + "1,X,garage,,,", "line 6: bay: '1' is on line 2 too"),
        (CLEAN + "4,,garage,,,", "line 6: charger: is missing"),
        (CLEAN + "4,X,,,,", "line 6: circuit: is missing"),
        (CLEAN + "4,X,garage,L4,,", "line 6: lines: is 'L4'"),
        (CLEAN + "4,X,garage,3,,", "may be a count"),
        (CLEAN + "4,X,garage,2003-01-02,,", "line 6: lines"),
        (CLEAN + "4,X,garage,L1 L1 L2,,", "line 6: lines: has 'L1' twice"),
        (CLEAN + "4,X,garage,L1,L2,L3,Cy,7", "line 6: has more cells"),
        (CLEAN + "4,X,garage,,Cy,aa", "line 6: cards: holds 'AA', which 'Bo' has"),
        (CLEAN + "4,X,garage,,,BB", "line 6: driver: is missing"),
        (CLEAN + '4,X,garage,,Cy,"1,23E+11"', "a spreadsheet has shortened"),
        (
            "charger,circuit,lines,kW\nX,garage,L1,11",
            "line 2: kw: is '11', which no charger gives on one phase",
        ),
        (CLEAN.replace("circuit", "circut"), "line 1: has a column 'circut'"),
        (CLEAN.replace("garage", "cellar"), "no bay is on that circuit"),
        (HEADER + "".join(f"{n},C{n},garage,,,\n" for n in range(65)), "line 66"),
        (HEADER, "lists no bay"),
        ("a,b\n1,2", "has no row of headings"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_bad_list_is_refused_with_its_row(init, tmp_path, capsys, text, words):
    assert init(text) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "agent.toml").exists()


@pytest.mark.parametrize(
    "flags", ["--price 28", "--fuse 40", "--other-amps 70", "--main-meter 1.2.3.4", "--unit kWh"]
)
def test_a_bad_flag_writes_nothing(init, tmp_path, flags):
    assert init(CLEAN, f"{FLAGS} {flags}") == 2
    assert not (tmp_path / "agent.toml").exists()

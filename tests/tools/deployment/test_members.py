import pytest

from peakshift.errors import InputError
from peakshift_service.links.addresses import Address
from peakshift_tools.deployment.members import Listing, read_members
from tests.helpers.meter_files import workbook

CLEAN = "id,address,api,name\n007,10.0.0.1,,Bond\nBäckerei 2,b.example:7500,b.example,Ola\nx,,,\n"
EXPECTED = {
    "007": Listing(Address("10.0.0.1", 7470)),
    "Bäckerei 2": Listing(Address("b.example", 7500), Address("b.example", 7471)),
    "x": Listing(),
}


def read(folder, data):
    (folder / "members.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_members(folder / "members.csv")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").encode("cp1252"),
        CLEAN.encode("cp850"),
        "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
        workbook(
            Notes=[["Spring"]], Homes=[["Members"], [], *(line.split(",") for line in CLEAN.splitlines())]
        ),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Members, spring\n\n" + CLEAN.replace("id,address", '"ID", Address ') + ",,,\n# the end\n",
        CLEAN.replace("ä", "a\u0308").replace("i 2", "i\xa02").replace("007", "\u200b007"),
        CLEAN.replace("x,,", "id,address,api,name\nx,n/a,-"),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, data):
    assert read(tmp_path, data) == EXPECTED


@pytest.mark.parametrize(("text", "port"), [("fd00::1", 7470), ("[fd00::1]", 7470), ("[fd00::1]:9", 9)])
def test_ipv6(tmp_path, text, port):
    assert read(tmp_path, f"id,address\na,{text}")["a"].address == Address("fd00::1", port)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "no column named id"),
        ("id,address\n", "lists no home"),
        ("id,adress\na,h", "'adress' but none named address"),
        ("id,address,id\na,h,b", "two columns named id"),
        ("id\na\n\na", "line 4: id: 'a' is on line 2 too"),
        ("id,address\n,h", "line 2: id: is missing"),
        ("id,address\nMüller, J.,h", "line 2: has more cells"),
        ("id,address\na,192.168.1", "line 2: address: is '192.168.1'"),
        ("id,address\na,7470", "line 2: address: is '7470'"),
        ("id,address\na,0.0.0.0", "line 2: address"),
        ("id,address\na,h:99999", "line 2: address"),
        ("id,address\na,http://h:1", "line 2: address"),
        ('id,name\na,"Ola\nb,Kari\n', "never closed"),
        (b"PK\x03\x04", "is not a workbook"),
    ],
)
def test_mistakes_are_named(tmp_path, data, message):
    with pytest.raises(InputError, match=r"members\.csv") as caught:
        read(tmp_path, data)
    assert message in str(caught.value)


def test_an_empty_id_is_fixed_in_a_spreadsheets_terms(tmp_path):
    (tmp_path / "members.csv").write_text("id,address\n,10.0.0.1\n")
    with pytest.raises(InputError, match=r"line 2: id: is missing\. Fix: fill in that cell"):
        read_members(tmp_path / "members.csv")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Müller", "Søren", "Café"], "cp1252"),
        (["Müller", "Sœur", "Café"], "cp1252"),
        (["Łukasz", "Wiśniewski"], "cp1250"),
        (["Иванов"], "cp1251"),
    ],
)
def test_a_guessed_code_page_is_said(tmp_path, capsys, names, encoding):
    assert list(read(tmp_path, "\n".join(["id", *names]).encode(encoding))) == names
    assert encoding in capsys.readouterr().err


@pytest.mark.parametrize(
    "row",
    ["Total,,15.5", "SUM:,-,15", "Gesamt,,", "Grand total (2 homes),2,15.5", "I alt,,3", ",Totaal,15.5"],
)
def test_a_row_of_totals_is_no_home(tmp_path, capsys, row):
    assert list(read(tmp_path, f"id,address,battery\nMax,,10\nTotal Fitness,,5.5\n{row}\n")) == [
        "Max",
        "Total Fitness",
    ]
    assert "line 4" in capsys.readouterr().err


def test_a_home_may_be_called_like_a_total(tmp_path):
    assert list(read(tmp_path, "id,address\nSoma,10.0.0.1\nSumma,summa.example\n")) == ["Soma", "Summa"]


def test_an_id_in_another_case_is_the_same_home(tmp_path):
    with pytest.raises(InputError, match="line 2 too"):
        read(tmp_path, "id\nFlat 1\nflat 1\n")

"""No bill rests on a guess, or on a price in cents."""

import pytest

from tests.tools.settlement.test_settle import FLAT, Street, hours


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


def write(street, head, row, times=None, more=()):
    rows = [f"{time:%F %R},{row(time)}" for time in times or hours()]
    (street.folder / "meters" / "a.csv").write_text("\n".join([head, *rows, *more]))


@pytest.mark.parametrize(
    ("head", "row", "times", "answer", "total"),
    [
        (
            "time,use (kWh),production (kWh)",
            lambda t: f"0.5,{t.hour == 12:d}",
            None,
            "production gross",
            "95.20",
        ),
        ("time,value", lambda t: 500 + t.hour % 2, None, "unit Wh", "100.90"),
        ("time,kWh", lambda _: 0.5, hours("2026-01-31", "2026-03-02")[5:-5], "stamps end", "100.80"),
        ("time,kWh", lambda t: f"1.{125 + t.hour % 2 * 750}", None, "decimal point", "302.40"),
        ("time,feed_in (kWh)", lambda _: 0.5, None, "import_columns feed_in", "100.80"),
    ],
)
def test_a_guess_is_asked_and_its_answer_is_billed(street, capsys, head, row, times, answer, total):
    write(street, head, row, times)
    option, value = answer.split()
    assert street.run(FLAT) == 2
    said = capsys.readouterr().err
    assert all(word in said for word in ("a.csv", option, value, "meters.toml"))
    assert not street.out.exists()
    (street.folder / "meters" / "meters.toml").write_text(f'["a.csv"]\n{option} = "{value}"')
    assert street.settle(FLAT)["a"]["total"] == total


@pytest.mark.parametrize(("day", "status"), [("2026-01-30", 0), ("2026-02-10", 2)])
def test_only_a_guess_about_the_month_is_asked(street, day, status):
    write(street, "start,kWh", lambda _: 0.5, hours("2026-01-29"), [f"{day} 12:00,0.7"])
    assert street.run(FLAT) == status


def test_a_member_finds_its_file_in_another_case(street):
    street.meter("flat 1", 0.5)
    assert street.settle(FLAT, *street.members("id\nFlat 1\n"))["Flat 1"]["total"] == "100.80"


def test_cents_are_not_billed(street, capsys):
    street.meter("a", 0.5)
    assert street.run(FLAT.replace("0.30", "28")) == 2
    assert "as 0.28" in capsys.readouterr().err

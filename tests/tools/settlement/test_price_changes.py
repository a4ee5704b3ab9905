"""A month is not billed at prices that were typed in later, or at an exchange rate that is only a plan's."""

import os
import re

import pytest

from peakshift_tools.cli import main
from tests.tools.settlement.test_settle import FLAT, Street, hours

DEARER = FLAT.replace("0.30", "0.50")
HEAD = '[community]\ntimezone = "Europe/Oslo"\nslot_minutes = 60\ncurrency = "EUR"\n'
MARKET = '[community.prices]\nsource = "spot.csv"\nestimate = 0.1\n'


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    street.meter("ash", 1, hours("2026-01-01", "2026-04-01"))
    rows = (f"{time.isoformat()},0.1" for time in hours("2026-01-01", "2026-04-01"))
    (tmp_path / "spot.csv").write_text("\n".join(["start,price", *rows]))
    return street


def total(street, contract, month, *flags):
    street.out = street.folder / month
    return float(street.settle(contract, *flags, month=month)["ash"]["total"])


def question(street, capsys, contract, month):
    street.out = street.folder / month
    assert street.run(contract, month=month) == 2
    return capsys.readouterr().err


def advice(said):
    return re.search(r"add (--before) (\S+) (\S+),", said).groups()


def test_prices_that_differ_from_last_months_bill_are_asked_about(street, capsys):
    assert total(street, FLAT + MARKET, "2026-01") == pytest.approx(31 * 24 * 0.4)
    flag, _, file = advice(question(street, capsys, DEARER + MARKET, "2026-02"))
    assert not street.out.exists()
    found = total(street, DEARER + MARKET, "2026-02", flag, "2026-02-08", file)
    assert found == pytest.approx(24 * (7 * 0.4 + 21 * 0.6))
    assert total(street, DEARER + MARKET, "2026-02", flag, "2026-02-01", file) == pytest.approx(28 * 24 * 0.6)
    assert total(street, DEARER + MARKET, "2026-02", "--reprice") == pytest.approx(28 * 24 * 0.6)
    assert total(street, DEARER + MARKET, "2026-03") == pytest.approx((31 * 24 - 1) * 0.6)


@pytest.mark.parametrize(
    ("edited", "is_asked"),
    [
        (FLAT + "limit_kw = 40\n" + MARKET.replace("0.1", "0.2"), False),
        (FLAT + '[[community.tariff.periods]]\nmonths = ["jul"]\nc = 0.1\n' + MARKET, False),
        (FLAT + MARKET + "fee = 0.01\n", True),
        (FLAT + "peak_price = 5\n" + MARKET, True),
        (FLAT.replace("0.10", "0.05") + MARKET, True),
    ],
)
def test_only_what_changes_the_months_money_is_a_change(street, edited, is_asked):
    total(street, FLAT + MARKET, "2026-01")
    street.out = street.folder / "2026-02"
    assert street.run(edited) == (2 if is_asked else 0)


def test_statements_that_may_have_been_sent_are_not_repriced_unasked(street, capsys):
    total(street, DEARER, "2026-02")
    assert total(street, FLAT, "2026-02") == pytest.approx(28 * 24 * 0.3)
    os.utime(street.out / "billed-settings.toml", (1e9, 1e9))
    assert "by which 2026-02 was billed" in question(street, capsys, DEARER, "2026-02")


def test_prices_that_were_deployed_for_the_month_are_asked_about(street, capsys):
    _, members = street.members("id,address\nash,192.168.1.21\nelm,192.168.1.22\n")
    settings = street.folder / "settings.toml"
    command = ["deploy", members, "--settings", str(settings), "--out", str(street.folder / "street")]
    for contract, flags in ((FLAT, []), (DEARER, ["--effective", "2026-02-08T00:00+01:00"])):
        settings.write_text(HEAD + contract)
        assert main([*command, *flags]) == 0
    assert total(street, DEARER, "2026-03") == pytest.approx((31 * 24 - 1) * 0.5)
    flags = advice(question(street, capsys, DEARER, "2026-02"))
    assert total(street, DEARER, "2026-02", *flags) == pytest.approx(24 * (7 * 0.3 + 21 * 0.5))
    flags = advice(question(street, capsys, DEARER, "2026-01"))
    assert total(street, DEARER, "2026-01", *flags) == pytest.approx(31 * 24 * 0.3)


def test_the_copy_holds_no_token(street):
    provider = '[community.prices]\nprovider = "entsoe"\narea = "NO1"\ntoken = "secret"\n'
    flags = "--prices", str(street.folder / "spot.csv")
    total(street, FLAT + provider, "2026-01", *flags)
    copy = street.out / "billed-settings.toml"
    assert "secret" not in copy.read_text()
    found = total(street, DEARER + provider, "2026-02", *flags, "--before", "2026-03-01", str(copy))
    assert found == pytest.approx(28 * 24 * 0.4)


def test_the_months_exchange_rate_is_asked_for(street, capsys):
    contract = FLAT + MARKET + "exchange_rate = 1.2\n"
    assert "--exchange-rate: is missing" in question(street, capsys, contract, "2026-02")
    assert total(street, contract, "2026-02", "--exchange-rate", "1.150") == pytest.approx(28 * 24 * 0.415)
    assert total(street, contract, "2026-02", "--invoice", "280") == 280


def run_named(street, name, contract, month, out=None):
    (settings := street.folder / name).write_text(HEAD + contract)
    files = [street.folder / "meters", "--settings", settings, "--out", street.folder / (out or month)]
    return main(["settle", *map(str, files), "--month", month])


def test_new_prices_in_a_file_of_a_new_name_are_asked_about(street, capsys):
    total(street, FLAT, "2026-01")
    assert run_named(street, "new.toml", DEARER, "2026-02") == 2
    assert "by which 2026-01 was billed" in capsys.readouterr().err
    os.utime(street.out / "billed-settings.toml", (1e9, 1e9))
    assert run_named(street, "new.toml", DEARER, "2026-01") == 2
    assert run_named(street, "new.toml", FLAT, "2026-02") == 0


@pytest.mark.parametrize("is_deployed", [False, True])
def test_what_was_deployed_counts_whatever_the_file_is_called(street, capsys, is_deployed):
    _, members = street.members("id,address\nash,192.168.1.21\nelm,192.168.1.22\n")
    command = ["deploy", members, "--out", str(street.folder / "street"), "--effective", "2026-02-08T00:00Z"]
    for name, contract in [("old.toml", FLAT), ("new.toml", DEARER)][: 1 + is_deployed]:
        (street.folder / name).write_text(HEAD + contract)
        assert main([*command, "--settings", str(street.folder / name)]) == 0
    assert run_named(street, "new.toml", DEARER, "2026-02") == 2
    assert "deployed as revision 1" in capsys.readouterr().err


def test_two_streets_in_one_folder_each_go_by_their_own_past(street):
    assert run_named(street, "other.toml", DEARER, "2026-01", "other-1") == 0
    total(street, FLAT, "2026-01", "--reprice")
    assert run_named(street, "other.toml", DEARER, "2026-02", "other-2") == 0
    os.utime(street.folder / "other-2/billed-settings.toml", (1e9, 1e9))
    assert total(street, FLAT, "2026-02") == pytest.approx(28 * 24 * 0.3)

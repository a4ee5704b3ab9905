"""`peakshift settle` as an organiser runs it. The expected amounts come from plain loops in this file."""

import csv
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peakshift_tools.cli import main
from peakshift_tools.settlement.cents import apportion, to_cents
from tests.helpers.shared import shared

OSLO = ZoneInfo("Europe/Oslo")
FLAT = "[community.tariff]\nc = 0.30\n[community.supply]\nexport_price = 0.10\n"
SHARED_METER = FLAT + 'meter = "shared"\n'


def hours(first="2026-02-01", last="2026-03-01", zone=OSLO):
    start, end = (datetime.fromisoformat(day).replace(tzinfo=zone).astimezone(UTC) for day in (first, last))
    count = (end - start) // timedelta(hours=1)
    return [(start + timedelta(hours=index)).astimezone(zone) for index in range(count)]


class Street:
    """A folder of meter files and the organiser's settings."""

    def __init__(self, folder):
        self.folder = folder
        self.out = folder / "out"
        (folder / "meters").mkdir()

    def meter(self, name, net_kwh, times=None):
        """`net_kwh` is one number, or a function of the time that gives None for a gap."""
        rows = ["start,import_kwh,export_kwh"]
        for time in times or hours():
            net = net_kwh(time) if callable(net_kwh) else net_kwh
            if net is not None:
                rows.append(f"{time.isoformat()},{max(net, 0):.4f},{max(-net, 0):.4f}")
        (self.folder / "meters" / f"{name}.csv").write_text("\n".join(rows), "utf-8")

    def members(self, text):
        (self.folder / "members.csv").write_text(text, "utf-8")
        return "--members", str(self.folder / "members.csv")

    def run(self, contract, *flags, month="2026-02", zone="Europe/Oslo", minutes=60):
        head = f'[community]\ntimezone = "{zone}"\nslot_minutes = {minutes}\ncurrency = "EUR"\n'
        (self.folder / "settings.toml").write_text(head + contract)
        files = [str(self.folder / "meters"), "--settings", str(self.folder / "settings.toml")]
        return main(["settle", *files, "--month", month, "--out", str(self.out), *flags])

    def settle(self, contract, *flags, **more):
        assert self.run(contract, *flags, **more) == 0
        with (self.out / "statements.csv").open(encoding="utf-8-sig", newline="") as file:
            rows = {row["id"]: row for row in csv.DictReader(file)}
        for row in rows.values():
            names = list(row)
            lines = names[names.index("import_cost") : names.index("total")]
            assert sum(Decimal(row[name]) for name in lines) == Decimal(row["total"])
        return rows


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


def column(rows, name="total"):
    return {home: float(row[name]) for home, row in rows.items()}


def total(rows):
    return sum(Decimal(row["total"]) for row in rows.values())


def californian_month():
    """Six measured solar homes in November, which has a day of 25 hours. Rows are laid on real hours."""
    with shared("data/homes/citylearn-17-homes.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["start"] >= "2016-11-01"]
    times = hours("2016-11-01", "2016-12-01", ZoneInfo("America/Los_Angeles"))
    return times, {
        f"home-{home}": [
            round(float(row[f"load_{home}"]) - float(row[f"pv_{home}"]), 4) for row in rows[:721]
        ]
        for home in (1, 2, 3, 5, 8, 15)
    }


@pytest.mark.parametrize("meter", ["own", "shared"])
def test_real_solar_homes_against_plain_arithmetic(street, meter):
    times, nets = californian_month()
    assert len(times) == 721
    for name, net in nets.items():
        by_instant = {time.timestamp(): kwh for time, kwh in zip(times, net, strict=True)}
        street.meter(name, lambda time, known=by_instant: known[time.timestamp()], times)
    contract = (
        '[community.tariff]\nc = 0.21\n[[community.tariff.periods]]\nfrom = "15:00"\nto = "20:00"\nc = 0.5\n'
        f'[community.supply]\nexport_price = 0.04\nmeter = "{meter}"\npeak_price = 9\npeak_paid_kw = 5\n'
    )
    rows = street.settle(contract, month="2016-11", zone="America/Los_Angeles")

    owed, alone, supplier = dict.fromkeys(nets, 0.0), dict.fromkeys(nets, 0.0), 0.0
    for slot, time in enumerate(times):
        buy, sell = 0.5 if 15 <= time.hour < 20 else 0.21, 0.04
        need = sum(max(net[slot], 0) for net in nets.values())
        spare = sum(max(-net[slot], 0) for net in nets.values())
        traded = min(need, spare) if meter == "shared" else 0
        supplier += (need - traded) * buy - (spare - traded) * sell
        for name, net in nets.items():
            outside, side = (buy, need) if net[slot] > 0 else (sell, spare)
            alone[name] += net[slot] * outside
            owed[name] += net[slot] * (outside + traded / (side or 1) * ((buy + sell) / 2 - outside))
    peak = max(range(721), key=lambda slot: sum(net[slot] for net in nets.values()))
    charge = 9 * (sum(net[peak] for net in nets.values()) - 5)
    assert charge > 0
    for name, net in nets.items():
        part = charge * max(net[peak], 0) / sum(max(other[peak], 0) for other in nets.values())
        assert float(rows[name]["total"]) == pytest.approx(owed[name] + part, abs=0.01)
        assert float(rows[name]["import_kwh"]) == pytest.approx(sum(max(kwh, 0) for kwh in net), abs=1e-3)
        assert float(rows[name]["export_kwh"]) == pytest.approx(sum(max(-kwh, 0) for kwh in net), abs=1e-3)
        assert owed[name] < alone[name] - 0.1 if meter == "shared" else owed[name] == alone[name]
    assert total(rows) == Decimal(f"{supplier + charge:.2f}")


def test_real_market_prices_and_a_utility_s_own_file(street):
    """A month from an Australian network's NEM12 export, whose totals are known, at German prices."""
    source = shared("data/meter-exports/au_nem12_solar.csv")
    (street.folder / "meters" / "house.csv").write_bytes(source.read_bytes())
    days = {"E1": {}, "B1": {}}
    for cells in (line.split(",") for line in source.read_text().splitlines()):
        if cells[0] == "200":
            register = days[cells[4]]
        elif cells[0] == "300":
            register[cells[1]] = np.array(cells[2:290], float).reshape(24, 12).sum(axis=1)
    drawn, fed = (np.concatenate(list(days[name].values())) for name in ("E1", "B1"))
    lines = shared("data/prices/smard-day-ahead-2024.csv").read_text("utf-8-sig").splitlines()[3000:3744]
    spot = np.array([float(line.split(";")[2].replace(",", ".")) for line in lines])
    assert spot.min() < 0
    times = hours("2023-03-01", "2023-04-01", ZoneInfo("Australia/Brisbane"))
    quotes = (f"{time.isoformat()},{price}" for time, price in zip(times, spot, strict=True))
    (street.folder / "spot.csv").write_text("\n".join(["start,EUR/MWh", *quotes]))
    contract = (
        "[community.tariff]\nc = 0.15\n"
        '[community.prices]\nsource = "spot.csv"\nscale = 0.001\nestimate = 0.08\n'
        "[community.supply]\nexport_price = 0.05\n"
    )
    rows = street.settle(contract, month="2023-03", zone="Australia/Brisbane", minutes=30)
    assert total(rows) == Decimal(f"{drawn @ (0.15 + spot / 1000) - 0.05 * fed.sum():.2f}")


def test_a_missing_market_price_stops_the_run_until_a_file_gives_it(street, capsys):
    street.meter("a", 1)
    quotes = [f"{time.isoformat()},0.1" for time in hours()]
    (street.folder / "spot.csv").write_text("\n".join(["start,price", *quotes[:-24]]))
    (street.folder / "archive.csv").write_text("\n".join(["start,price", *quotes]))
    contract = FLAT + '[community.prices]\nsource = "spot.csv"\nestimate = 0.08\n'
    assert street.run(contract) == 2
    assert "2026-02-28 00:00" in capsys.readouterr().err
    assert total(street.settle(contract, "--prices", str(street.folder / "archive.csv"))) == Decimal("268.80")


def test_the_paper_s_tariff_pays_back_what_exceeds_the_real_cost(street):
    street.meter("evening", lambda time: 3 * (time.hour == 18))
    street.meter("night", lambda time: 1 * (time.hour in (1, 2, 3)))
    rows = street.settle("[community.tariff]\na = 0.1\nb = 1\nc = 0.2\n")
    # A day costs 3 × 0.5 and 3 × 0.3 at the agreed price, and 1.20 in truth.
    assert column(rows, "import_cost") == {"evening": 42, "night": 25.2}
    assert column(rows, "paid_back") == {"evening": -16.8, "night": -16.8}
    assert total(rows) == Decimal("33.60")
    assert "agreed price" in (street.out / "night.html").read_text()


@pytest.mark.parametrize(
    ("month", "last", "count"), [("2026-03", "2026-04", 743), ("2026-10", "2026-11", 745)]
)
def test_a_clock_change_bills_every_real_hour_once(street, month, last, count):
    street.meter("a", 1, hours("2026-02-20", f"{last}-05"))
    assert column(street.settle(FLAT, month=month), "import_kwh") == {"a": count}
    assert len((street.out / "a-slots.csv").read_text().splitlines()) == count + 1


def test_joining_leaving_and_an_empty_flat(street):
    street.meter("flat-1", 1)
    street.meter("flat-2", 1, hours("2026-02-15"))
    members = street.members(
        "id;meter;joined;left\nAda;flat-1;;10.02.2026\nBo;flat-1;2026-02-21;\nflat-2;;2/15/2026;\nGone;;;2025-01-01\n"
    )
    own = street.settle(FLAT, *members)
    assert column(own, "import_kwh") == {"Ada": 240, "Bo": 192, "flat-2": 336}
    assert total(own) == Decimal("230.40")
    # Behind one meter the supplier also bills the ten empty days, which 10 + 8 + 14 member days share.
    assert column(street.settle(SHARED_METER, *members), "common_load") == {
        "Ada": 22.5,
        "Bo": 18,
        "flat-2": 31.5,
    }


def test_common_load_and_the_main_meter(street):
    for name, net in {"a": 1, "b": 3, "stairs": 0.5, "main": 4.75}.items():
        street.meter(name, net)
    flags = "--common", "stairs", "--main-meter", "main.csv"
    rows = street.settle(SHARED_METER, *flags)
    assert column(rows, "common_load") == {"a": 75.6, "b": 75.6}
    assert total(rows) == Decimal("957.60")
    by_energy = street.settle(SHARED_METER, *flags, "--common-by", "energy")
    assert column(by_energy, "common_load") == {"a": 37.8, "b": 113.4}


def test_the_invoice_is_met_to_the_cent_and_the_difference_shown(street, capsys):
    for name in "abc":
        street.meter(name, 1)
    rows = street.settle(FLAT, "--invoice", "704,80")
    assert sorted(column(rows, "invoice_difference").values()) == [33.33, 33.33, 33.34]
    printed = capsys.readouterr()
    assert "Difference, shared by energy: 100.00" in printed.out
    assert "differs by more than 10%" in printed.err
    assert total(street.settle(FLAT, "--invoice", "600", "--difference-by", "days")) == 600


@pytest.mark.parametrize(("estimate", "filled_kwh"), [("usual", 2), ("neighbours", 5), ("zero", 0)])
def test_a_gap_stops_the_run_unless_an_estimate_is_named(street, capsys, estimate, filled_kwh):
    street.meter("a", lambda time: None if (time.day, time.hour) == (7, 9) else 1 + (time.weekday() > 4))
    street.meter("b", 5)
    assert street.run(FLAT) == 2
    assert "'a' lacks 1 hour, the first at 2026-02-07 09:00" in capsys.readouterr().err
    assert not street.out.exists()
    rows = street.settle(FLAT, "--estimate", estimate)
    assert column(rows, "import_kwh")["a"] == 672 + 8 * 24 - 2 + filled_kwh
    assert column(rows, "estimated_hours") == {"a": 1, "b": 0}
    assert f"“{estimate}”" in (street.out / "a.html").read_text()
    assert "estimate" not in (street.out / "b.html").read_text()


def test_daily_readings_are_billed_unasked_only_where_the_hour_does_not_matter(street, capsys):
    street.meter("ash", 24, hours()[::24])
    assert total(street.settle(FLAT)) == Decimal("201.60")
    night = FLAT + '[[community.tariff.periods]]\nfrom = "00:00"\nto = "06:00"\nc = 0.10\n'
    for contract, words in (night, "--spread"), (FLAT + "peak_price = 5\n", "readings of 1,440 minutes"):
        assert street.run(contract) == 2
        assert words in capsys.readouterr().err
    assert total(street.settle(night, "--spread")) == Decimal("168.00")


def test_a_file_that_ends_early_is_a_gap(street, capsys):
    street.meter("a", 1, hours(last="2026-02-27"))
    assert street.run(FLAT) == 2
    assert "lacks 48 hours" in capsys.readouterr().err


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_and_the_same_input_gives_the_same_files(street):
    names = ["<script>alert(1)</script>", "=1+1", "../up", "$total &amp;", "statements", "Søndergård"]
    answers = ""
    for index, name in enumerate(names):
        street.meter(index, index - 1.37)
        answers += f'["{index}.csv"]\nid = {json.dumps(name)}\n'
    (street.folder / "meters" / "meters.toml").write_text(answers)
    members = street.members("id,name\n" + "".join(f"{name},@<img src=x>\n" for name in names))
    rows = street.settle(SHARED_METER, *members)
    assert list(rows) == [name.replace("=", "'=") for name in names]
    for name, row in zip(names, rows.values(), strict=True):
        page = Page((street.out / row["statement"]).read_text())
        assert row["name"] == "'@<img src=x>"
        assert {name, "@<img src=x>"} <= set(page.texts)
        assert not page.tags & {"script", "img"}
    first = {file.name: file.read_bytes() for file in street.out.iterdir()}
    assert len(first) == 2 * len(names) + 2
    street.settle(SHARED_METER, *members)
    assert {file.name: file.read_bytes() for file in street.out.iterdir()} == first


def test_settling_again_withdraws_a_statement_and_spares_other_files(street, capsys):
    street.meter("a", 1)
    street.meter("b", 1)
    street.settle(FLAT)
    (street.out / "minutes.html").write_text("ours")
    street.settle(FLAT, "--common", "b")
    kept = sorted(file.name for file in street.out.iterdir())
    assert kept == ["a-slots.csv", "a.html", "billed-settings.toml", "minutes.html", "statements.csv"]
    assert street.run(FLAT, month="2026-03") == 2
    assert "give each month a folder of its own" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "members", "words"),
    [
        (["--month", "February"], None, "--month"),
        (["--invoice", "1,234"], None, "--invoice"),
        (["--invoice", "nan"], None, "--invoice"),
        (["--common", "stairs"], None, "--common"),
        (["--common", "a"], None, "no home to bill"),
        (["--prices", "spot.csv"], None, "--prices"),
        ([], "id,joined\na,01/02/2026", "reads in two ways"),
        ([], "id,joined\na,soon", "not a date"),
        ([], "id,joined,left\na,2026-02-10,2026-02-01", "before the home joined"),
        ([], "id,joinde\na,2026-02-10", "none named joined"),
        ([], "id\na\nb", "'b' has no meter file"),
        ([], "id\na\nab", "Fix: add its file"),
        ([], "id,left\nb,2020-01-01", "does not list the meter 'a'"),
        ([], "id,meter\na,\nb,a", "to both 'a' and 'b'"),
    ],
)
def test_bad_input_names_the_field(street, capsys, flags, members, words):
    street.meter("a", 1)
    assert street.run(FLAT, *flags, *(street.members(members) if members else ())) == 2
    assert words in capsys.readouterr().err


def test_cents_add_up_and_each_is_within_one():
    rng = np.random.default_rng(0)
    for _ in range(500):
        amounts = (rng.normal(0, 30, rng.integers(1, 9)) * rng.integers(0, 2)).round(rng.integers(2, 5))
        cents = apportion(amounts, to_cents(amounts.sum()))
        assert sum(cents) == to_cents(amounts.sum())
        assert np.abs(cents - 100 * amounts).max() < 1

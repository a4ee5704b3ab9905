"""Columns that look like energy and are not, changes of meter, and the same energy given twice."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from peakshift.errors import InputError
from tests.helpers.meter_files import read
from tests.helpers.shared import shared

START = datetime(2026, 5, 4, tzinfo=UTC)


def at(hours):
    return START + timedelta(hours=hours)


def table(head, row, count=48, minutes=60):
    return "\n".join([head, *(f"{at(n * minutes / 60):%F %R};{row(n)}" for n in range(count))])


def used(n):
    return 0.2 + n * 7 % 5 / 10


def counter(n):
    return sum(map(used, range(n)))


@pytest.mark.parametrize("head", ["ConsumptionUsageKwh;ProductionUsageKwh", "Usage kWh;Generation usage kWh"])
@pytest.mark.parametrize("sign", ["", "-"])
def test_production_that_flows_only_without_import_is_export(head, sign):
    data = read(table(f"start;{head}", lambda n: f"0;{sign}1.5" if n % 24 == 12 else "0.5;0"), timezone=UTC)
    assert (data.import_kwh, data.export_kwh, data.guesses) == (23, 3, ())


@pytest.mark.parametrize(
    ("production", "right"),
    [(None, (24, 3)), ("export", (24, 3)), ("gross", (23, 2)), ("ignore", (24, None))],
)
def test_production_beside_use_is_a_guess_until_it_is_answered(production, right):
    text = table("start;Verbrauch kWh;Erzeugung kWh", lambda n: f"0.5;{1.5 * (n % 24 == 12)}")
    data = read(text, timezone=UTC, production=production)
    assert (data.import_kwh, data.export_kwh) == right
    assert len(data.guesses) == (production is None)


@pytest.mark.parametrize(
    "beside",
    [
        lambda n: int(at(n).timestamp()) - 7200,
        lambda n: f"{at(n).timestamp():.1f}",
        lambda n: f"{46146 + n / 24:.6f}",
        lambda n: n + 1,
    ],
)
def test_a_number_that_only_counts_time_or_rows_is_no_reading(beside):
    data = read(table("when;tick;value", lambda n: f"{beside(n)};{7000 + counter(n):.2f}"), timezone=UTC)
    assert data.import_kwh == pytest.approx(counter(47))


@pytest.mark.parametrize(
    "text",
    [
        table("Zeit;Gasverbrauch (kWh)", used),
        table("Tijd;Verbruik;Eenheid", lambda n: f"{used(n)};m³"),
        table("Ora;Consumo (Smc)", used),
        "Gas consumption\n" + table("Start;kWh", used),
    ],
)
def test_gas_is_named(text):
    with pytest.raises(InputError, match=r"is a gas.* file") as caught:
        read(text)
    assert "column" not in caught.value.fix


def test_a_suppliers_name_is_no_fuel_and_a_unit_speaks_only_for_its_own_column():
    assert read("British Gas\n" + table("Start;kWh", used)).import_kwh == pytest.approx(counter(48))
    data = read(table("Start;Usage;Unit;Usage;Unit", lambda n: f"{n % 3 + 0.5};m3;{used(n)};kWh"))
    assert data.import_kwh == pytest.approx(counter(48))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("head", "ids", "first"),
    [
        ("meter", ("M1", "M2"), 3),
        ("Zählernummer", ("1001", "2002"), 9020),
        ("Serial", ("a1", "B2"), 50_000),
        ("site", ("x", "x"), 3),
    ],
)
def test_a_new_meters_first_reading_is_no_use(head, ids, first, order):
    rows = [f"{at(n):%F %R};{ids[0]};{9000 + counter(n):.2f}" for n in range(21)]
    rows += [f"{at(n):%F %R};{ids[1]};{first + counter(n) - counter(20):.2f}" for n in range(20, 49)]
    data = read("\n".join([f"time;{head};reading (kWh)", *rows[::order]]), timezone=UTC)
    assert (data.import_kwh, data.missing_hours, data.guesses) == (pytest.approx(counter(48)), 0, ())


@pytest.mark.parametrize("new_id", ["M1", "M2"])
def test_the_time_between_two_meters_is_a_gap(new_id):
    def row(n):
        return f"M1;{9000 + counter(n):.2f}" if n < 20 else f"{new_id};{3 + counter(n) - counter(20):.2f}"

    data = read(table("time;meter;reading (kWh)", row), timezone=UTC)
    assert (data.import_kwh, data.missing_hours) == (pytest.approx(counter(47) - used(19)), 1)


def test_both_meters_count_in_the_interval_of_the_change():
    rows = [f"{at(n):%F %R};old;{used(n)}" for n in range(21)]
    rows += [f"{at(n):%F %R};new;{used(n + 1)}" for n in range(20, 48)]
    assert read("\n".join(["start;meter;kWh", *rows])).import_kwh == pytest.approx(counter(49))


def test_a_label_in_another_case_is_the_same_register():
    def row(n):
        return f"{['Import', 'IMPORT'][n // 24]};0.5\n{at(n):%F %R};{['Export', 'export'][n // 24]};0.25"

    data = read(table("start;direction;kWh", row), import_columns=("import",))
    assert (data.import_kwh, data.export_kwh) == (24, 12)


@pytest.mark.parametrize("order", [1, -1])
def test_hours_fill_the_gaps_of_the_quarters_beside_them(order):
    def row(n):
        hour = "" if n % 4 else f"{counter(n + 4) - counter(n):.1f}"
        return ";".join([hour, "" if n == 50 else f"{used(n):.1f}"][::order])

    data = read(table("Start;Usage (kWh);Usage (kWh)", row, 192, 15))
    assert data.imported.energy_kwh.tolist() == pytest.approx([used(n) for n in range(192)])


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_a_start_at_the_clock_change_may_be_written_by_the_clock_before_it(minutes):
    zone = ZoneInfo("Europe/Berlin")
    times = [datetime(2025, 10, 25, 22, tzinfo=UTC) + timedelta(minutes=n) for n in range(0, 1501, minutes)]
    written = [
        f"{(time - timedelta(seconds=1)).astimezone(zone) + timedelta(seconds=1):%F %R}" for time in times
    ]
    rows = [f"{start};{used(n)}" for n, start in enumerate(written[:-1])]
    data = read("\n".join(["von;kWh", *rows]), timezone=zone)
    assert data.imported.energy_kwh.tolist() == pytest.approx([used(n) for n in range(len(rows))])


@pytest.mark.parametrize(("qualifier", "length_s"), [(8, 900), (12, 86400)])
def test_green_buttons_demand_is_no_energy(qualifier, length_s):
    def channel(unit, qualifier, length_s, value):
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>{length_s}</duration><start>{1770102000 + n * length_s}"
            f"</start></timePeriod><value>{value + n}</value></IntervalReading>"
            for n in range(2)
        )
        kind = f"<ReadingType><uom>{unit}</uom><dataQualifier>{qualifier}</dataQualifier></ReadingType>"
        return f"<entry>{kind}</entry><entry>{readings}</entry>"

    text = f"<feed>{channel(38, qualifier, length_s, 8000)}{channel(72, 12, 86400, 20000)}</feed>"
    assert read(text).import_kwh == pytest.approx(40.001)


@pytest.mark.parametrize(
    ("name", "zone", "right"),
    [
        ("production_usage.csv", "Europe/Amsterdam", (20, 9.6)),
        ("unix_time_beside_date.csv", "Europe/Amsterdam", (38.2, None)),
        ("hours_beside_quarters.csv", "America/Chicago", (48, None)),
        ("repeated_hour_ends_early.csv", "America/Chicago", (22.3, None)),
        ("meter_swap_counter.csv", "Europe/Berlin", (38.424, None)),
        ("green_button_demand.xml", "America/Denver", (55, 23)),
    ],
)
def test_the_shared_files(name, zone, right):
    data = read((shared("data/more-files") / name).read_bytes(), timezone=ZoneInfo(zone))
    assert (data.import_kwh, data.export_kwh) == pytest.approx(right)
    assert data.missing_hours == 0

"""What a file leaves open is asked or said, and what is wrong with it is named."""

import gzip
import struct
from datetime import date, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.meter.options import read_options
from peakshift.meter.reader import parse_meter
from peakshift.tables import limits
from tests.helpers.meter_files import AUTUMN, SPRING, Series, read, workbook, zipped


def refusal(content, **options):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    assert str(caught.value).startswith("export.csv")
    return str(caught.value)


def said(data):
    return " ".join(data.assumptions)


def hourly(head, values, minutes=60):
    times = (f"2024-06-14T{n * minutes // 60:02}:{n * minutes % 60:02}Z" for n in range(len(values)))
    return "\n".join([head, *(f"{time};{value}" for time, value in zip(times, values, strict=True))])


def test_energy_or_power_is_asked():
    series = Series()
    text = series.lines("Start,Value", lambda r: f"{r.start:%F %R},{r.drawn}")
    assert "--unit kWh or --unit kW" in refusal(text)
    series.check(series.read(text, unit="kWh"), export=False)
    assert series.read(text, unit="kW").import_kwh == pytest.approx(sum(r.drawn for r in series) / 2)


def test_the_only_unit_that_fits_a_home_is_taken_and_said():
    data = read(hourly("Start;Value", [300, 700, 250, 900]))
    assert data.import_kwh == pytest.approx(2.15)
    assert "--unit kWh" in said(data)
    assert "--unit" in refusal(hourly("Start;Value", [20, 22, 19, 21]))


def test_a_stated_unit_that_fits_no_home_is_doubted():
    assert "odd for a home" in said(read(hourly("Start;kWh", [300, 700, 250, 900])))


def test_day_or_month_first_is_asked_where_nothing_tells():
    text = Series(first="2024-02-01", days=1).lines("Start,kWh", lambda r: f"{r.start:%d/%m/%Y %R},{r.drawn}")
    assert "--date-order dmy or --date-order mdy" in refusal(text)
    assert list(read(text, date_order="mdy").days()) == [date(2024, 1, 2)]
    assert "--date-order" in refusal("Date,kWh\n01/01/2024,300\n01/02/2024,280\n01/03/2024,290")


@pytest.mark.parametrize(("form", "other"), [("%d/%m/%Y", "mdy"), ("%m/%d/%Y", "dmy")])
def test_days_that_follow_one_another_tell_the_order_and_it_is_said(form, other):
    series = Series(first="2024-02-01")
    data = series.read(series.lines("Start,kWh", lambda r: f"{r.start:{form} %R},{r.drawn}"))
    series.check(data, export=False)
    assert f"--date-order {other}" in said(data)


def test_thousands_or_decimals_are_asked():
    text = hourly("Start;Wh", ["1.234", "987", "2.001", "450"])
    assert "--decimal point or --decimal comma" in refusal(text)
    assert read(text, decimal="comma").import_kwh == pytest.approx(4.672)
    assert read(hourly("Start;Wh", ["1.234", "987,5", "1 000", "2.001,5"])).import_kwh == pytest.approx(5.223)


def test_start_or_end_is_said_and_can_be_overruled():
    text = "Time,kWh\n2024-06-14 10:00,0.5\n2024-06-14 11:00,0.25"
    assert "--stamps end" in said(read(text))
    assert (read(text).start.hour, read(text, stamps="end").start.hour) == (10, 9)


def test_a_toml_table_is_told_its_own_spelling():
    text = hourly("Start;Value", [0.3, 0.2, 0.4], minutes=15).encode()
    with pytest.raises(InputError, match='unit = "kWh"'):
        parse_meter(text, read_options(Fields({}, "agent.toml")))
    options = read_options(Fields({"unit": "kW", "import_columns": "value"}, "agent.toml"))
    assert parse_meter(text, options).import_kwh == pytest.approx(0.225)
    with pytest.raises(InputError, match=r"agent\.toml: timezone.*write Europe/Oslo"):
        read_options(Fields({"timezone": "oslo"}, "agent.toml"))


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
@pytest.mark.parametrize("form", ["%F %R", "%FT%T%z"])
def test_with_no_zone_the_clock_changes_name_one(first, form):
    series = Series("Europe/London", first)
    data = read(series.lines("Start,kWh", lambda r: f"{r.start:{form}},{r.drawn}"))
    series.check(data, export=False)
    assert "--timezone" in said(data)


def test_a_file_in_winter_time_all_year():
    winter = timezone(timedelta(hours=1))
    for first, options in ((SPRING, {}), (AUTUMN, {"clock": "standard"})):
        series = Series(first=first)
        text = series.lines("Start,kWh", lambda r: f"{r.start.astimezone(winter):%F %R},{r.drawn}")
        series.check(series.read(text, **options), export=False)
        assert "--clock" in said(series.read(text))


def test_fillers_in_the_skipped_hour_are_dropped():
    series = Series(first=SPRING, minutes=60)
    text = series.lines("Start,kWh", lambda r: f"{r.start:%F %R},{r.drawn}")
    series.check(
        series.read(text.replace("2024-03-31 03", "2024-03-31 02:00,0\n2024-03-31 03")), export=False
    )


def test_gaps_are_never_zero():
    text = hourly("Start;kW", [1, 2, "", "n/a", "Fehler", 1, 3, 2], 30).replace("2024-06-14T03:00Z;3\n", "")
    data = read(text)
    assert data.imported.energy_kwh.tolist() == pytest.approx(
        [0.5, 1, *[np.nan] * 3, 0.5, np.nan, 1], nan_ok=True
    )
    assert (data.missing_hours, data.days()[date(2024, 6, 14)].known_hours) == (2, 2)


def test_a_meter_whose_interval_changes():
    coarse, fine = Series(minutes=30, days=1), Series(first="2024-06-15", minutes=10, days=1)
    rows = [f"{r.end.isoformat()};{r.drawn * 6e4 / s.minutes:.0f}" for s in (coarse, fine) for r in s]
    days = coarse.read("\n".join(["Horodate;W", *rows])).days().values()
    assert [day.import_kwh for day in days] == pytest.approx(
        [sum(r.drawn for r in s) for s in (coarse, fine)]
    )


def test_days_and_months_keep_their_totals():
    zone = ZoneInfo("Europe/Berlin")
    daily = read("Datum;kWh\n26.10.2024;8,5\n27.10.2024;9,5\n28.10.2024;7", timezone=zone)
    assert [day.import_kwh for day in daily.days().values()] == pytest.approx([8.5, 9.5, 7])
    assert daily.interval_minutes == 1440
    monthly = read(
        "Date;Meter reading (kWh)\n2024-01-01;1000\n2024-02-01;1310\n2024-03-01;1600", timezone=zone
    )
    assert [day.import_kwh for day in monthly.days().values()] == pytest.approx([10] * 60)


def test_overlapping_downloads_count_once():
    series = Series()
    text = series.lines("Start,kWh", lambda r: f"{r.start:%F %R},{r.drawn}")
    series.check(series.read(text + text), export=False)
    corrected = series.read(text + "2024-06-14 00:00,9\n")
    assert corrected.imported.energy_kwh[0] == 9
    assert "correction" in said(corrected)


def test_totals_among_their_intervals_count_once():
    series = Series()
    text = series.lines("From,To,kWh", lambda r: f"{r.start:%F %R},{r.end:%F %R},{r.drawn}")
    series.check(series.read(text + "2024-06-14 00:00,2024-06-15 00:00,20.5"), export=False)


def test_negative_readings_are_export():
    data = read(hourly("Start;Net kWh", [0.5, -1.25, 0.25, -0.5]))
    assert (data.import_kwh, data.export_kwh) == (0.75, 1.75)


def test_a_file_of_export_alone_is_not_import():
    series = Series()
    data = series.read(series.lines("Start,Einspeisung kWh", lambda r: f"{r.start:%F %R},{r.fed}"))
    assert (data.import_kwh, data.export_kwh) == (0, pytest.approx(sum(r.fed for r in series)))


def test_a_register_says_more_than_a_heading_that_is_the_same_in_every_download():
    series = Series()
    text = series.lines("Art;Zeit;Verbrauch;Einheit", lambda r: f"Wirk Lieferung;{r.start:%F %R};{r.fed};kWh")
    data = series.read(text)
    assert (data.import_kwh, data.export_kwh) == (0, pytest.approx(sum(r.fed for r in series)))


def test_a_signed_grid_column_gives_the_export_and_not_the_panels():
    data = read(
        hourly("Start;Home (kW);Solar (kW);Grid (kW)", ["1;0;1", "1;3;-2", "0.5;1;-0.5", "2;0.5;1.5"])
    )
    assert (data.import_kwh, data.export_kwh) == (2.5, 2.5)


def test_a_logger_that_is_seconds_late_keeps_its_interval():
    rows = [f"2024-06-14 10:{5 * n:02}:{n * 7 % 4:02},{800 + n % 2 * 800}" for n in range(12)]
    data = read("\n".join(["Time,Power (W)", *rows]))
    assert (data.interval_minutes, data.import_kwh) == (5, pytest.approx(1.2, rel=0.01))


def test_several_meters_are_asked_about():
    series = Series()
    text = series.lines("Meter ID,Start,kWh", lambda r: f"1,{r.start:%F %R},{r.drawn}\n2,{r.start:%F %R},0.5")
    assert "--meter 1" in refusal(text)
    series.check(series.read(text, meter="1"), export=False)
    assert "choose from" in refusal(text, meter="3")


def test_columns_that_may_not_add_up_are_asked_about():
    text = hourly("Start;Kitchen kWh;Garage kWh", ["1;0.5", "2;0.25", "0.5;1.5"])
    assert "--import-column 'Kitchen kWh'" in refusal(text)
    assert read(text, import_columns=("kitchen", "garage")).import_kwh == 5.75
    rarely_on = hourly("Start;House kWh;Kettle kWh", ["1.5;0.5", *["0.5;0", "0.25;0"] * 10])
    assert "--import-column" in refusal(rarely_on)
    data = read(text, export_columns=("garage",))
    assert (data.import_kwh, data.export_kwh) == (3.5, 2.25)


RISING = [5000 + n / 2 for n in range(12)]


@pytest.mark.parametrize(
    ("readings", "kwh"),
    [
        ([*RISING[:4], 0, 0, *RISING[6:]], 5.5),
        ([*RISING[:4], "unavailable", *RISING[5:]], 5.5),
        ([*RISING[:4], 99999, *RISING[5:]], 5.5),
        ([*RISING[:4], 5001.25, *RISING[5:]], 5.5),
        ([*RISING, 0.25, 0.75, 1.25], 6.75),
        ([*RISING, 800, 800.5, 801], 6.5),
        ([*RISING, 9000, 9000.5, 9001], 6.5),
    ],
    ids=["off", "unavailable", "spike", "step back", "reset", "lower new meter", "higher new meter"],
)
def test_a_counter_survives_its_faults(readings, kwh):
    assert read(hourly("Time;kWh", readings)).import_kwh == pytest.approx(kwh)


def test_a_daily_sawtooth_is_a_counter_only_by_name():
    series = Series(minutes=60)

    def text(name):
        return series.lines(f"Time,{name}", lambda r: f"{r.start:%F %R},{(r.start.hour + 1) / 10}")

    assert series.read(text("Energy today (kWh)")).import_kwh == pytest.approx(7.1)
    plain = series.read(text("kWh"))
    assert plain.import_kwh == pytest.approx(90)
    assert "--values counter" in said(plain)


def test_a_few_rising_values_are_asked_about():
    text = hourly("Time;kWh", [0.5, 1, 1.5, 2.5, 3, 4])
    assert "--values counter or --values interval" in refusal(text)
    assert [read(text, values=kind).import_kwh for kind in ("counter", "interval")] == [3.5, 12.5]


def test_a_power_sensor_holds_its_value_until_it_changes():
    rows = [("00:00:07", 600), ("00:10:07", 1200), ("02:10:07", "unavailable"), ("03:00:01", 0)]
    lines = [f"sensor.house_power,{state},2024-06-14T{time}.000Z" for time, state in rows]
    data = read("\n".join(["entity_id,state,last_changed", *lines]))
    assert (data.import_kwh, data.interval_minutes) == (pytest.approx(2.5), None)


def test_nem12_null_data_is_a_gap_and_a_short_day_is_refused():
    head = "200,NMI,E1,1,E1,N1,M,KWH,30,\n300,20240614,"
    data = read(head + "0.5," * 48 + "V\n400,1,10,A\n400,11,14,N\n400,15,48,A")
    assert (data.import_kwh, data.missing_hours) == (22, 2)
    assert "line 3" in refusal(head + "0.5," * 48 + "A\n30O,20240615," + "0.5," * 48 + "A")
    assert "line 2" in refusal(head + "0.5," * 47 + "A,,,20240615000000")


GOOD = hourly("Start;kWh", [0.5, 0.25] * 6)
LAUGHS = '<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><feed>&b;</feed>'


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        ("Start;kWh\n", "no rows"),
        ("Dear customer,\nyour bill is attached.", "no rows"),
        (b"%PDF-1.7", "PDF"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04 cut short", "damaged"),
        (zipped({"[Content_Types].xml": "<"}), "not a workbook"),
        ("<html><body>Please log in</body></html>", "web page"),
        ("<feed><entry>", "line 1"),
        (LAUGHS, "entities"),
        (GOOD.replace("06-14T05", "06-41T05"), "line 7"),
        (GOOD.replace("2024-06-14T05:00Z", "2024-0#"), "line 7"),
        (GOOD.replace("T05:00Z;0.25", "T05:00Z;0.2.5"), "line 7"),
        (GOOD.replace("2024-06-14T05", "2094-06-14T05"), "wrong date"),
        (GOOD.replace(";", ",").replace(".", ","), "split a number"),
        (GOOD.replace("kWh", "Gas m³"), "is a gas file"),
        ("Start;kWh\n2024-06-14 00:00;1.5", "only one reading"),
        ("Date;kWh\n" + "".join(f"2024-06-14;0.{n}\n" for n in range(1, 25)), "time of day"),
    ],
    ids=range(19),
)
def test_a_bad_file_is_refused_in_words(content, words):
    assert words in refusal(content)


def test_small_files_that_unpack_to_large_ones_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1 << 20)
    monkeypatch.setattr(limits, "MAX_CELLS", 20_000)
    large = b" " * (2 << 20)
    lying = bytearray(zipped({"a.csv": large}))
    struct.pack_into("<I", lying, lying.rindex(b"PK\x01\x02") + 24, 10)
    for content in (
        gzip.compress(large),
        zipped({"a.csv": large}),
        bytes(lying),
        zipped({"[Content_Types].xml": large}),
        zipped({"a.xlsx": zipped({"[Content_Types].xml": large})}),
    ):
        assert "unpacks to more than 1 MiB" in refusal(content)
    assert "cells" in refusal(workbook(Sheet=[{1900: 1}] * 11))
    assert "cells" in refusal("a," * 30_000)
    assert "tags" in refusal("<a>" * 3_000_001)


def test_a_steady_whole_number_is_a_reading_if_nothing_else_is():
    assert read(hourly("Start;Reading", [1] * 24)).import_kwh == 24


def test_a_bad_hour_number_is_named():
    rows = [f"14/06/2024;{hour};0,5" for hour in [*range(1, 20), "", 21, 22, 23, 24]]
    assert "line 21" in refusal("\n".join(["Fecha;Hora;kWh", *rows]))


def test_columns_may_come_in_any_order_and_spelling():
    series = Series()
    text = series.lines(
        "End time,End date,Start time,Start date,usage_k_wh",
        lambda r: f"{r.end:%R,%F},{r.start:%R,%F},{r.drawn}",
    )
    series.check(series.read(text), export=False)


def test_headings_cannot_reach_the_terminal_as_controls():
    data = read(GOOD.replace("kWh", "\x1b[2Jusage kWh"))
    assert data.import_kwh == 4.5
    assert "".join(data.understood + data.assumptions).isprintable()

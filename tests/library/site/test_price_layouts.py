"""Four hours of prices, as services send them and as people save them."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import pytest

from peakshift.errors import InputError
from peakshift.site.prices.book import CELL_S, UNITS
from peakshift.site.prices.files import read_quotes
from peakshift.site.prices.sources import PriceSource
from tests.helpers.meter_files import workbook, zipped
from tests.helpers.virtual_days import OSLO

FIRST = datetime(2026, 1, 13, tzinfo=OSLO)
HOUR = timedelta(hours=1)
PRICES = [987.5, 1234, -3.1, 0]
ROWS = [(FIRST + HOUR * at, price) for at, price in enumerate(PRICES)]
RECORDS = [{"start": at.isoformat(), "price": price} for at, price in ROWS]
OTHERS = [record | {"price": 5} for record in RECORDS]


def read(content, scale=0.001, **settings):
    text = content if isinstance(content, str | bytes) else json.dumps(content)
    data = text if isinstance(text, bytes) else text.encode()
    return read_quotes(data, "prices", PriceSource("prices", 0.5, scale, **settings), OSLO)


def expected(prices=PRICES, cells=4, first=FIRST):
    each_cell = [round(price / 1000 * UNITS) for price in prices for _ in range(cells)]
    return dict(enumerate(each_cell, int(first.timestamp()) // CELL_S))


def lines(head, row, foot=""):
    return "\n".join([head, *(row(at, price) for at, price in ROWS), foot])


def xml(*series):
    return f'<Publication_MarketDocument xmlns="urn:x">{"".join(series)}</Publication_MarketDocument>'


def series(points, minutes=60, tags=""):
    body = "".join(
        f"<Point><position>{at}</position><price.amount>{price}</price.amount></Point>"
        for at, price in points
    )
    return (
        f"<TimeSeries>{tags}<Period><timeInterval><start>2026-01-12T23:00Z</start><end>2026-01-13T03:00Z</end>"
        f"</timeInterval><resolution>PT{minutes}M</resolution>{body}</Period></TimeSeries>"
    )


CLEAN = lines("start,price", lambda at, price: f"{at:%F %R},{price}")
LAYOUTS = {
    "range": (
        lines("MTU (CET/CEST),Price", lambda at, p: f"{at:%d/%m/%Y %T} - {at + HOUR:%d/%m/%Y %T},{p}"),
        {},
    ),
    "named zones": (lines("MTU,Price", lambda at, p: f"{at:%F %T} (CET) - {at + HOUR:%F %T} (CET),{p}"), {}),
    "short range": (lines("Tid;Pris", lambda at, p: f"{at:%d.%m.%Y %R}-{at + HOUR:%R};{p}"), {}),
    "split": (
        lines("Date;From;To;Price", lambda at, p: f"{at:%m/%d/%Y};{at:%I:%M %p};{at + HOUR:%I:%M %p};{p}"),
        {},
    ),
    "numbered": (
        lines("Fecha;Hora;Precio", lambda at, p: f"{at:%d/%m/%y};{at.hour + 1};{p}"),
        {"date_order": "dmy"},
    ),
    "ends": (lines("Interval end,Price", lambda at, p: f"{at + HOUR:%F %R},{p}"), {}),
    "start outranks": (
        lines("nemTime,startTime,Price", lambda at, p: f"{(at + HOUR).isoformat()},{at.isoformat()},{p}"),
        {},
    ),
    "offset in heading": (lines("Start (UTC+2),Price", lambda at, p: f"{at + HOUR:%F %R},{p}"), {}),
    "zone as a setting": (lines("t,p", lambda at, p: f"{at - HOUR:%F %R},{p}"), {"timezone": UTC}),
    "thousands": (lines("t,p", lambda at, p: f'{at:%F %R},"{p:,}"'), {}),
    "spaces and signs": (
        lines("t;p", lambda at, p: f"{at:%F %R};{p:,.2f} €".replace(",", " ").replace(".", ",")),
        {},
    ),
    "accountant": (lines("t,p", lambda at, p: f"{at:%F %R}," + (f"(€{-p})" if p < 0 else f"€{p}")), {}),
    "quoted separator": (
        lines('t,area,"p, EUR"', lambda at, p: f'{at:%F %R},"Oslo, Øst",{p}').encode("cp1252"),
        {},
    ),
    "titles and totals": ("Spot prices\nAs of 12.01.2026\n\n" + CLEAN + "Average,554.6\nMax,1234\n", {}),
    "a block's mean": (
        lines(
            "From,To,Price",
            lambda at, p: f"{at:%F %R},{at + HOUR:%F %R},{p}",
            "2026-01-13 00:00,2026-01-14 00:00,7",
        ),
        {},
    ),
    "ids and volumes": (lines("id,t,volume,price", lambda at, p: f"{at.hour},{at:%F %R},9.5,{p}"), {}),
    "part of a name": (
        lines("t;Belgien [€/MWh];Polen [€/MWh]", lambda at, p: f"{at:%F %R};5;{p}"),
        {"column": "Polen"},
    ),
    "unit gives scale": (CLEAN.replace("price", "EUR/MWh"), {"scale": 1}),
    "workbook": (
        workbook(
            Notes=[["Spot"]], Prices=[["Start", "Price"], *([at.replace(tzinfo=None), p] for at, p in ROWS)]
        ),
        {},
    ),
    "gzip": (gzip.compress(CLEAN.encode()), {}),
    "deep": (
        {"a": {"units": [{"id": 1}], "b": [{"c": {"d": {"e": {"f": RECORDS}}}}]}, "updated": "2026-01-12"},
        {},
    ),
    "nested price": (
        [{"at": {"utc": at.isoformat()}, "cost": {"net": p, "gross": 5}} for at, p in ROWS],
        {"column": "net"},
    ),
    "today and tomorrow": ({"today": RECORDS[:2], "tomorrow": RECORDS[2:], "current": RECORDS[0]}, {}),
    "rows": ({"series": [[at.timestamp() * 1000, p] for at, p in ROWS]}, {}),
    "keyed by time": ({"prices": {at.isoformat(): p for at, p in ROWS}}, {}),
    "a list for each area": ({"data": {"ee": OTHERS, "fi": RECORDS}}, {"where": {"list": "fi"}}),
    "a field around the list": (
        {"included": [{"type": "Spot", "values": OTHERS}, {"type": "PVPC", "values": RECORDS}]},
        {"where": {"type": "pvpc"}},
    ),
    "areas under each time": (
        [{"t": at.isoformat(), "areas": [{"geo": 3, "value": p}, {"geo": 4, "value": 5}]} for at, p in ROWS],
        {"where": {"geo": "3"}, "column": "value"},
    ),
    "the date around the list": (
        {"date": "2026-01-13", "hours": [{"hour": at.hour, "price": p} for at, p in ROWS]},
        {},
    ),
    "the date in a title": (lines("Prices for 13.01.2026\nTime;Price", lambda at, p: f"{at:%R};{p}"), {}),
    "UTC times beside a local date": (
        lines(
            "day;period;period_utc;p",
            lambda at, p: f"{at:%F};{at:%R}-{at + HOUR:%R};{at - HOUR:%R}-{at:%R};{p}",
        ),
        {},
    ),
    "zipped XML": (zipped({"a.xml": xml(series(enumerate(PRICES, 1)))}), {"scale": 1}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_same_prices(name):
    content, settings = LAYOUTS[name]
    assert read(content, **settings) == expected()


def test_ranges_of_several_hours_are_no_offsets():
    rows = [f"13.01.2026 {hour:02}:00-{hour + 4:02}:00;{hour}" for hour in range(0, 24, 4)]
    assert read("\n".join(["Time;Price", *rows])) == expected(range(0, 24, 4), 16)


def test_a_row_for_each_day():
    head = "Date;" + ";".join(f"Hour {hour}" for hour in range(1, 25))
    assert read(f"{head}\n13.01.2026;" + ";".join(map(str, range(24)))) == expected(range(24))


def test_a_date_alone_holds_for_its_day():
    assert read("Date,Price\n2026-01-13,500\n2026-01-14,600") == expected([500, 600], 96)


def test_thousands_alone_are_told_by_the_usual_price():
    assert read("t;p\n2026-01-13 00:00;1,234\n2026-01-13 01:00;1,100") == expected([1234, 1100])
    assert read("t;p\n2026-01-13 00:00;1,234\n2026-01-13 01:00;1,100", scale=1) == expected([1234, 1100])


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(
    "form", ["{0:%d.%m.%Y %R} - {1:%d.%m.%Y %R}", "{0:%d.%m.%Y};{0:%R}-{1:%R}", "{0:%F %R};{1:%F %R}"]
)
@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_the_night_of_a_clock_change(day, form, minutes):
    first = datetime.fromisoformat(day).replace(tzinfo=OSLO)
    times = [datetime.fromtimestamp(first.timestamp() + 60 * minutes * at, OSLO) for at in range(25)]
    rows = [f"{form.format(times[at], times[at + 1])};{at + 100}" for at in range(24)]
    assert read("\n".join(rows)) == expected(range(100, 124), minutes // 15, first)


def test_a_point_that_is_left_out_repeats_the_price_unless_every_point_is_promised():
    assert read(xml(series([(1, 5), (3, 7)]))) == expected([5, 5, 7, 7])
    assert len(read(xml(series([(1, 5), (3, 7)], tags="<curveType>A01</curveType>")))) == 8


def test_the_finest_series_of_the_day_ahead_auction_counts():
    intraday = series([(1, 9)], 15, "<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>")
    assert read(xml(intraday, series([(1, 5)]), series([(1, 6), (9, 7)], 15))) == expected([6, 6, 7, 7])


@pytest.mark.parametrize(
    ("content", "settings", "named"),
    [
        ({"data": {"ee": OTHERS, "fi": RECORDS}}, {}, 'where = { list = "data.ee" }'),
        ({"data": {"ee": OTHERS, "fi": RECORDS}}, {"where": {"list": "lv"}}, "one of 'data.ee', 'data.fi'"),
        (RECORDS, {"where": {"area": "NO1"}}, "no single field 'area'"),
        ([RECORDS[0], {"start": None, "price": 5}, *RECORDS[1:]], {}, "record 2: has no date and time"),
        (xml(series([(5, 1)])), {}, "outside its period"),
        (xml(series([(1, "NaN")])), {}, "no number"),
        (
            xml(*(series([(1, 5)], tags=f"<in_Domain.mRID>{area}</in_Domain.mRID>") for area in "AB")),
            {},
            "one area",
        ),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN.replace("1234", "5")}), {}, "different prices"),
    ],
    ids=range(8),
)
def test_what_is_open_or_wrong_is_named(content, settings, named):
    with pytest.raises(InputError) as caught:
        read(content, **settings)
    assert named in str(caught.value)


@pytest.mark.parametrize(
    "across",
    [
        [str(hour + 1) for hour in range(24)],
        [f"H{hour:02}" for hour in range(24)],
        [f"{hour:02}:00" for hour in range(24)],
        [f"H{hour + 1}Q{quarter + 1}" for hour in range(24) for quarter in range(4)],
    ],
)
@pytest.mark.parametrize("title", ["Emisión :14/01/2026 - 13:05;;15/01/2026", "Prices for 2026-01-15"])
def test_one_day_with_its_intervals_across_and_a_row_for_each_zone(across, title):
    def row(name, first):
        return ";".join([f"{name} (EUR/MWh)", *(f"{first + n},00" for n in range(len(across)))])

    data = "\n".join([title, ";".join(["", *across]), row("North", 51), row("South", 48)]).encode()
    with pytest.raises(InputError, match=r"column.*North.*South"):
        read_quotes(data, "f", PriceSource("f", 0.1), OSLO)
    quotes = read_quotes(data, "f", PriceSource("f", 0.1, column="south"), OSLO)
    assert min(quotes) * 900 == datetime(2026, 1, 15, tzinfo=OSLO).timestamp()
    assert list(quotes.values()) == [(48 + n * len(across) // 96) * 10_000 for n in range(96)]


def test_a_second_exchanges_rows_are_left_out():
    rows = ["start,Sequence,EUR/MWh", "2026-01-15 00:00,Sequence 2,90", "2026-01-15 00:00,Sequence 1,50"]
    data = "\n".join([*rows, "2026-01-15 01:00,Sequence 2,91"]).encode()
    assert set(read_quotes(data, "f", PriceSource("f", 0.1), OSLO).values()) == {500_000}

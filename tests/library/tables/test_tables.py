"""What meter files, price files and member lists share."""

import io
import subprocess
import sys
from zoneinfo import ZoneInfo

import pytest

from peakshift.errors import InputError
from peakshift.site.calendar import PriceSource
from peakshift.site.prices.files import read_quotes
from peakshift.tables.formats.delimited import headed_rows, split_rows, timed_rows
from peakshift.tables.formats.records import timed_table
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.layout import find_table
from peakshift.tables.rows import Sheet
from peakshift.tables.values.numbers import read_amount
from peakshift.tables.values.text import Text


def text_of(text):
    return Text(io.BytesIO(text.encode()), Inquiry("f"))


def quotes(text):
    return read_quotes(text.encode(), "prices", PriceSource("prices", 0.2), ZoneInfo("Europe/Oslo"))


def test_a_quoted_cell_may_span_lines_and_a_stray_quote_swallows_nothing():
    lines = ['"a', 'b",c', '"1,2', "3,4", '"5",6', '7",8']
    assert list(split_rows(lines, ",", Inquiry("f"))) == [
        (1, ["a\nb", "c"]),
        (3, ["1,2"]),
        (4, ["3", "4"]),
        (5, ["5", "6"]),
        (6, ['7"', "8"]),
    ]


def test_lines_are_read_only_as_rows_are_asked_for():
    lines = iter(['"a",1', "b,2", "c,3"])
    assert next(split_rows(lines, ",", Inquiry("f"))) == (1, ["a", "1"])
    assert list(lines) == ["b,2", "c,3"]


def test_a_list_keeps_its_names_and_long_notes():
    text = "Street\nid,note\n't  Huis,\"" + "a\n" * 9 + 'b"\nnext,5" pipe\n'
    rows = list(headed_rows(text_of(text), lambda cells: "id" in map(str.lower, cells), Inquiry("f")))
    assert rows[1:3] == [(3, ["'t  Huis", "a\n" * 9 + "b"]), (13, ["next", '5" pipe'])]


def test_a_table_tells_which_rows_it_left_out():
    text = "time;kWh\n2026-01-12 00:00;1\nSum;1\n2026-01-13 00:00;2"
    table = find_table(Sheet("", timed_rows(text_of(text), Inquiry("f"))), Inquiry("f"))
    assert (table.lines.tolist(), table.left_out) == ([2, 4], [(3, ["Sum", "1"])])


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("€ 0,21", 0.21),
        ("-3.5", -3.5),
        ("3,5-", -3.5),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1,234", 1.234),
        ("1,2,3", None),
    ],
)
def test_amounts(text, amount):
    assert read_amount(text) == amount


def test_tomorrows_records_continue_todays():
    today, tomorrow = "2026-01-12T00:00Z", "2026-01-13T00:00Z"
    document = {
        "today": [{"t": today, "p": 2}],
        "areas": [{"id": 9}],
        "tomorrow": [{"t": tomorrow, "p": None}],
    }
    assert list(timed_table(document)) == [
        (0, ["t", "p", "list"]),
        (1, [today, "2", "today"]),
        (2, [tomorrow, "", "tomorrow"]),
    ]


@pytest.mark.parametrize("line", [2, 3, 4])
def test_a_price_with_a_broken_time_is_never_passed_over(line):
    rows = ["time,price", *(f"2026-01-12 0{hour}:00,0.1" for hour in range(3))]
    rows[line - 1] = "2026-01-12 0x:00,0.1"
    with pytest.raises(InputError, match=f"line {line}"):
        quotes("\n".join(rows))


def test_a_nested_price_is_not_taken_for_an_unpublished_one():
    assert quotes('[{"t": "2026-01-12 00:00", "p": null}]') == {}
    with pytest.raises(InputError, match="record 1: has the price"):
        quotes('[{"t": "2026-01-12 00:00", "p": [{"NO1": 0.2}]}]')


def test_an_agent_without_a_meter_or_price_file_imports_no_reader(tmp_path):
    (tmp_path / "agent.toml").write_text(
        'format = 1\n[community]\nsize = 1\ntimezone = "Europe/Oslo"\nslot_minutes = 60\n'
        'tariff = { a = 1, b = 1, c = 0 }\n[home]\nid = "a"\n'
    )
    script = (
        "import sys, pathlib, peakshift_agent.agent, peakshift_agent.config as config\n"
        "config.read_agent_config(pathlib.Path(sys.argv[1]))\n"
        "print([name for name in sys.modules if name.startswith(('peakshift.tables', 'peakshift.meter'))])"
    )
    command = [sys.executable, "-c", script, tmp_path / "agent.toml"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"

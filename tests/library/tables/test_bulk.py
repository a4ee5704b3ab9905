"""Reading in bulk gives what reading cell by cell gives, wherever the pieces are cut."""

import csv
import io
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.clock.wall import offsets_s
from peakshift.tables.columns import placing
from peakshift.tables.columns.amounts import NumberStyle
from peakshift.tables.formats.delimited import timed_rows
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Sheet
from peakshift.tables.values import cells, text
from peakshift.tables.values.cells import Cells
from peakshift.tables.values.moments import split_hours
from peakshift.tables.values.times import read_cell_time
from tests.helpers.meter_files import AUTUMN, SPRING, Series

FORMS = [
    "%FT%T.%f+05:30",
    "%d.%m.%Y %H.%M",
    "%I:%M:%S %p",
    "%F %R - %F %R",
    "%d.%m.%y %R-23:59",
    "%F %H:6%w",
    "x",
    "%F %R",
    "%FT%T-05:00",
    "%F %R-05:00",
    "%d/%m/%Y 2%w:%M:%S",
    "%m/%d/%Y %I:%M %p",
]


@given(st.lists(st.tuples(st.datetimes(timezones=st.just(UTC)), st.sampled_from(FORMS)), min_size=1))
def test_times(moments):
    texts = [f"{moment.replace(2024):{form}}" for moment, form in moments]
    found = split_hours(Cells.of(texts))
    for row, alone in enumerate(map(read_cell_time, texts)):
        hour = found.moments[found.codes[row]]
        assert (hour is None) == (alone is None)
        if alone:
            assert (hour.date, hour.time_s + found.past_s[row]) == (alone.date, pytest.approx(alone.time_s))


@given(st.lists(st.text("ab\0ø", max_size=3) | st.text("ab", min_size=8, max_size=9)), st.integers(1, 3))
def test_repeats(texts, times):
    texts = [text for text in texts for _ in range(times)]
    distinct, codes = Cells.of(texts).coded()
    assert distinct == list(dict.fromkeys(texts))
    assert [distinct[code] for code in codes] == texts


@given(st.lists(st.from_regex(r"-?[0-9]{1,16}(\.[0-9]{1,21})?", fullmatch=True), min_size=1))
def test_long_numbers_round_as_their_text_does(texts):
    style = NumberStyle(".")
    assert np.array_equal(style.values(Cells.of(texts)), list(map(style.value, texts)), equal_nan=True)


@given(st.lists(st.text("0123456789.,- ekWh", max_size=7), min_size=1), st.sampled_from(".,"))
def test_numbers(texts, mark):
    style = NumberStyle(mark, "kWh")
    assert np.array_equal(style.values(Cells.of(texts)), list(map(style.value, texts)), equal_nan=True)


@given(
    st.lists(st.text('aø ;"=\xa0', max_size=4), min_size=1),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_cells(notes, quoting):
    rows = [["2024-06-14 10:00", note, "1"] for note in notes]
    file = io.StringIO()
    csv.writer(file, delimiter=";", quoting=quoting).writerows(rows)
    inquiry = Inquiry("f")
    sheet = Sheet("", timed_rows(text.Text(io.BytesIO(file.getvalue().encode()), inquiry), inquiry))
    assert [row for _, row in sheet.rows()] == [list(map(text.tidy, row)) for row in rows]


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\r\n"), ("utf-16", "\r"), ("cp1252", "\r\r\n")])
def test_a_file_read_in_small_pieces(monkeypatch, first, encoding, ending):
    monkeypatch.setattr(text, "_PIECE_BYTES", 61)
    monkeypatch.setattr(cells, "_CHUNK_BYTES", 200)
    monkeypatch.setattr(placing, "_MANY_READINGS", 50)
    series = Series(first=first)
    content = series.lines(
        'Start;"Note\non it";kWh', lambda r: f'{r.start:%F %R};"Målt{chr(10) * r.at_night}";{r.drawn}'
    )
    series.check(series.read(content.replace("\n", ending).encode(encoding)), export=False)


@pytest.mark.parametrize("name", ["Europe/Oslo", "Australia/Lord_Howe", "Africa/Casablanca", "UTC"])
def test_a_zones_offsets_change_at_the_very_second(name):
    zone = ZoneInfo(name)
    half_hours_s = np.arange(1735689600, 1767225600, 1800.0)
    instants_s = np.concatenate([half_hours_s[::-1], half_hours_s - 0.5])
    asked_s = [datetime.fromtimestamp(at_s, zone).utcoffset().total_seconds() for at_s in instants_s.tolist()]
    assert offsets_s(instants_s, zone).tolist() == asked_s

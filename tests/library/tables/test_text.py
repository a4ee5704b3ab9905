import io
import subprocess
import sys

import pytest

from peakshift.errors import InputError
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.values import text

ROWS = "".join(f"01.01.2024 {hour:02}:00;0,{hour}\r\n" for hour in range(24)) * 30
SAMPLES = {
    "cp1252": [
        "id\nSøren",
        "id\nMüller\nSœur\nCafé\n",
        "id;address\r\nFrançois;10.0.0.1\r\nHélène;10.0.0.2\r\n",
        "id\nJääskeläinen\nÖberg",
        "Fra;Pris (øre/kWh)\n" + ROWS,
        "Start;Unit rate (£/kWh)\n" + ROWS,
        "Från;Till;Förbrukning\n" + ROWS,
    ],
    "cp1250": ["id\nŁukasz", "id\nDvořák\nČerný", "Data;Cena zł/MWh\n" + ROWS, "Čas;Spotřeba\n" + ROWS],
    "cp1251": ["id\nИванов"],
    "cp850": ["Zeit;Zählerstand Überschuss\n" + ROWS],
    "mac-roman": ["Zeit;Zählerstand Überschuss\n" + ROWS],
}


def read(data):
    return text.Text(io.BytesIO(data), Inquiry("f")).whole()


@pytest.mark.parametrize("code_page", SAMPLES)
def test_names_and_units_keep_their_letters_however_they_were_saved(code_page):
    for sample in SAMPLES[code_page]:
        for encoding in (code_page, "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            assert read(sample.encode(encoding)) == sample, encoding


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("before", [-3, -2, -1, 0, 1])
def test_the_first_accent_may_come_late_and_at_the_edge_of_a_piece(encoding, before):
    sample = (ROWS * 40)[: 2 * text._PIECE_BYTES + before] + "ähler;Zähler\n"
    assert read(sample.encode(encoding)) == sample


@pytest.mark.parametrize("padding", ["\0" * 4000, "\x1a"])
def test_padding_at_the_end_is_no_part_of_the_text(padding):
    assert read(f"a;b\n1;2\n{padding}".encode()) == "a;b\n1;2\n"


def test_utf_8_that_declares_a_code_page_is_still_utf_8():
    sample = '<?xml version="1.0" encoding="macintosh"?><a>Åse</a>'
    assert read(sample.encode()) == sample


def test_plain_ascii_loads_no_models():
    code = """if True:
        import io, tracemalloc, chardet
        from peakshift.tables.inquiry import Inquiry
        from peakshift.tables.values.text import Text
        tracemalloc.start()
        Text(io.BytesIO(b"start,price\\n" * 50), Inquiry("f"))
        print(tracemalloc.get_traced_memory()[1] >> 20)
    """
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 5


def test_a_picture_is_not_text():
    with pytest.raises(InputError, match="is not text"):
        read(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))

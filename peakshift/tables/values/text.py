"""Text from bytes in any usual encoding, and the text of a single cell."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import IO

from peakshift.files import unicode_encoding
from peakshift.tables import limits
from peakshift.tables.inquiry import Inquiry

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_PIECE_BYTES = 1 << 18
_LONGEST_LINE = 4 << 20
_COUNTED = "\n\r\t;|,<{"


def visible(text: str) -> str:
    """Without what nobody can see, so that a name stays the same whichever program saved it."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def tidy(cell: str) -> str:
    """Without padding, odd spaces, or the marks that keep a spreadsheet from reformatting a cell."""
    if not cell.isascii():
        cell = visible(cell)
    cell = " ".join(cell.split())
    if cell[:1] in ("=", "'", '"'):
        cell = cell.removeprefix("=").strip("'\" ")
    return cell


def tidy_lines(cells: str) -> str:
    """Cells on a line each, as `tidy` leaves them. Most files need no look at single cells."""
    text = f"\n{cells}\n".replace("\n ", "\n")
    if (
        not any(mark in text and f"\n{mark}" in text for mark in "='\"")
        and not any(spaces in text for spaces in ("  ", "\n ", " \n"))
        and text.replace("\n", "_").isprintable()
        and unicodedata.is_normalized("NFC", text)
    ):
        return text[1:-1]
    lines = cells.split("\n")
    tidied = {line: tidy(line) for line in set(lines)}
    return "\n".join(map(tidied.__getitem__, lines))


def cell_text(value: object) -> str:
    """A typed value as text that can be read in only one way."""
    if isinstance(value, datetime):
        if value.year < 1901:  # a time of day in a cell with a date's format
            return "24:00" if (value.day, value.hour) == (1, 0) else cell_text(value.time())
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else str(value)


class Text:
    """A file's text: Unicode if the bytes allow it, else the likeliest legacy code page.

    It is read piece by piece, as often as needed, so that its size is known before anything holds it.
    """

    def __init__(self, file: IO[bytes], inquiry: Inquiry) -> None:
        self._file = file
        self._inquiry = inquiry
        file.seek(0)
        start = file.read(_PIECE_BYTES)
        self._encoding = unicode_encoding(start)
        self._errors = "strict"
        try:
            self.counts = self._count()
            """How often each line break, separator and opening bracket occurs."""
        except UnicodeDecodeError as error:
            if self._encoding.startswith(("utf-16", "utf-32")):
                raise inquiry.error("is cut short or is not text", limits.AS_CSV) from None
            self._encoding = _code_page(error.object.removeprefix(codecs.BOM_UTF8))
            self._errors = "replace"
            self.counts = self._count()
        if not self._encoding.startswith("utf-8"):
            inquiry.note(f"text in {self._encoding}")
        if self._errors == "replace":
            inquiry.code_page = self._encoding
        self.start = next(self._pieces(), "")

    def _count(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for piece in self._pieces():
            counts.update({mark: piece.count(mark) for mark in _COUNTED if mark in piece})
        return counts

    def _pieces(self) -> Iterator[str]:
        self._file.seek(0)
        decoder = codecs.getincrementaldecoder(self._encoding)(self._errors)
        data = self._file.read(_PIECE_BYTES).removeprefix(codecs.BOM_UTF8)
        piece = decoder.decode(data).lstrip("\ufeff")
        while data:
            piece = piece.rstrip("\0\x1a")  # padding after a power cut, or an old mark for the end
            if "\0" in piece:
                raise self._inquiry.error("is not text, a workbook or a zip archive", limits.AS_CSV)
            yield piece
            data = self._file.read(_PIECE_BYTES)
            piece = decoder.decode(data, final=not data)

    def whole(self) -> str:
        return "".join(self._pieces())

    def blocks(self) -> Iterator[list[str]]:
        """The lines, some thousands at a time."""
        rest = ""
        for piece in self._pieces():
            text = rest + piece
            body = text.rstrip("\r")  # a line feed may follow in the next piece
            *lines, rest = _split_lines(body)
            rest += text[len(body) :]
            if len(rest) > _LONGEST_LINE:
                raise self._inquiry.error("has a line of absurd length", "check that this is the right file")
            yield lines
        yield _split_lines(rest)


def _split_lines(text: str) -> list[str]:
    if "\r\r" in text:
        return re.split(r"(?<!\r)\r+\n|[\r\n]", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _code_page(data: bytes) -> str:
    """Digits are the same in every code page, so a wrong choice can only garble words."""
    high = set(re.findall(rb"[\x80-\xff]", data))
    if len(re.findall(rb"[\xe0-\xff]{4}", data)) > len(re.findall(rb"[a-z][\xc0-\xff][a-z]", data)):
        return "cp1251"  # no Latin word has four accents in a row
    # Bytes that are rare letters or nothing in Windows' western page, and common letters in these.
    if high & {b"\x81", b"\x84", b"\x94", b"\x82"} and max(high) <= b"\xe1" and b"\x93" not in high:
        return "cp850"
    if re.search(rb"[A-Za-z]\x9f[a-z]|[a-z][\x87-\x89\x8d\x8f\x90]", data) and max(high) < b"\xe0":
        return "mac_roman"
    # 9C is French in "cœur", and else Polish.
    is_central = high & {b"\x9f", b"\xb9", b"\x9d"} or re.search(
        rb"\x9c(?![ui])|[a-z]\xbf|[a-z]\xb3[a-z]|[\x8c\xa3\xaf][a-z]{3}", data
    )
    return "cp1250" if is_central else "cp1252"

"""Text from bytes in any usual encoding, and the text of a single cell."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import chain
from string import ascii_lowercase, ascii_uppercase
from typing import IO

import numpy as np

from peakshift.errors import InputError
from peakshift.tables import limits
from peakshift.tables.inquiry import Inquiry

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_PIECE_BYTES = 1 << 18
_LONGEST_LINE = 4 << 20
_COUNTED = '\n\r\t;|,<{"'
_PADDING = "\0\x1a"
"""What a power cut leaves at a file's end, and an old mark for the end."""
_UNICODE = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac-roman")
_PRIOR: dict[str | None, float] = {"cp1250": 0.8, "mac-roman": 0.8}
"""A few names hardly tell these from cp1252, which is far more common."""
_AS_PROSE = bytes.maketrans(
    f"{ascii_uppercase}0123456789.,;:\r\n".encode(), ascii_lowercase.ljust(42).encode()
)
"""chardet's models know prose. A table's numbers would outweigh its few words, and turn "øre" into "řre"."""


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
    if _is_tidy(text := f"\n{cells}\n") or _is_tidy(text := text.replace("\n ", "\n")):
        return text[1:-1]
    lines = cells.split("\n")
    tidied = {line: tidy(line) for line in set(lines)}
    return "\n".join(map(tidied.__getitem__, lines))


def _is_tidy(text: str) -> bool:
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    is_space, is_break = data == ord(" "), data == ord("\n")
    is_gap = is_space | is_break
    if (is_space[1:] & is_gap[:-1]).any() or (is_space[:-1] & is_gap[1:]).any():
        return False
    if any(mark in text and f"\n{mark}" in text for mark in "='\""):
        return False
    if text.isascii():
        return bool((((data > ord(" ")) & (data <= ord("~"))) | is_gap).all())
    return text.replace("\n", "_").isprintable() and unicodedata.is_normalized("NFC", text)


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
        self._encoding = self._detect()
        if self._encoding != "utf-8":
            inquiry.note(f"text in {self._encoding}")
        if self._encoding not in _UNICODE:
            inquiry.code_page = self._encoding
        self.counts: Counter[str] = Counter()
        """How often each line break, separator, opening bracket and quote occurs."""
        for piece in self._pieces():
            data = np.frombuffer(piece.encode(errors="replace"), np.uint8)
            self.counts.update(
                {mark: int(np.count_nonzero(data == ord(mark))) for mark in _COUNTED if mark in piece}
            )
        self.start = next(self._pieces(), "")

    def _detect(self) -> str:
        """From the first piece that is not ASCII and the next, since a large file must not be held whole.

        Plain ASCII leaves the sample empty, and chardet then loads none of its 26 MiB of models.
        """
        import chardet  # only a process that reads a table should pay for it

        self._file.seek(0)
        pieces = iter(partial(self._file.read, _PIECE_BYTES), b"")
        first = next(pieces, b"").removeprefix(codecs.BOM_UTF8)
        telling = (piece for piece in chain([first], pieces) if not piece.isascii() or b"\0" in piece)
        sample = (next(telling, b"") + next(pieces, b"")).translate(_AS_PROSE)
        candidates = chardet.detect_all(
            sample,
            ignore_threshold=True,
            max_bytes=len(sample.rstrip(_PADDING.encode())) or 1,
            include_encodings=("ascii", *_UNICODE, *_CODE_PAGES),
            compat_names=False,
        )
        best = max(candidates, key=lambda each: each["confidence"] * _PRIOR.get(each["encoding"], 1))
        found = best["encoding"]
        if found is None:
            raise self._not_text()
        return found.replace("ascii", "utf-8")

    def _not_text(self) -> InputError:
        return self._inquiry.error("is not text, a workbook or a zip archive", limits.AS_CSV)

    def _pieces(self) -> Iterator[str]:
        self._file.seek(0)
        decoder = codecs.getincrementaldecoder(self._encoding)("replace")
        data = self._file.read(_PIECE_BYTES).removeprefix(codecs.BOM_UTF8)
        piece = decoder.decode(data).lstrip("\ufeff")
        while data:
            piece = piece.rstrip(_PADDING)
            if "\0" in piece:
                raise self._not_text()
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
    if "\r" not in text:
        return text.split("\n")
    lines = text.split("\r\n")
    if "\r" not in (rest := "".join(lines)) and "\n" not in rest:
        return lines
    if "\r\r" in text:
        return re.split(r"(?<!\r)\r+\n|[\r\n]", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")

"""From a file's bytes to rows of text, out of archives and workbooks and within the limits."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from peakshift.errors import InputError
from peakshift.files import parse_json, read_bytes
from peakshift.tables import limits
from peakshift.tables.formats.delimited import headed_rows, timed_rows
from peakshift.tables.formats.records import timed_table
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Row, RowBlock, Sheet, in_blocks
from peakshift.tables.values.cells import Item
from peakshift.tables.values.text import Text, cell_text, visible

_NOT_DATA = (".pdf", ".xsl", ".xslt", ".xsd", ".html", ".png", ".md", "/")
_JSON = re.compile(r'\s*(?:(?:```|//|#).*\s*)?(?:\{\s*["}]|\[\s*[\[\]{])')
"""Also under a comment, so that the error names the comment."""
_ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class Markup:
    """XML or HTML, which only a reader that knows its schema can turn into rows."""

    text: str


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A file that can be read more than once. Only a pipe is held in memory."""
    try:
        if path.is_file():
            if path.stat().st_size > limits.MAX_BYTES:
                raise InputError(str(path), f"is larger than {limits.MAX_BYTES >> 20} MiB", limits.SHORTER)
            with path.open("rb") as file:
                yield file
        else:
            yield io.BytesIO(read_bytes(path, limits.MAX_BYTES))
    except OSError as error:
        raise InputError(
            str(path), f"cannot be read ({error.strerror})", "check the path and its permissions"
        ) from None


def open_parts(
    file: IO[bytes], inquiry: Inquiry, wanted: Collection[str] = (), *, sessions: bool = False
) -> Iterator[Sheet | Markup]:
    """Each sheet of a workbook, each file of an archive, or else the file itself.

    `wanted` names fields that the caller will ask for, which helps to find the right table in JSON.
    So does `sessions`, which says that each row has a start and an end.
    """
    budget = Budget(inquiry)
    for name, content in _unpacked(file, inquiry):
        if _is_workbook(content, inquiry):
            yield from _workbook(
                name, content, budget, inquiry, lambda title, rows: Sheet(title, in_blocks(rows))
            )
            continue
        text = Text(content, inquiry)
        if re.match(r"\s*<[?!\w]", text.start):
            if text.counts["<"] > limits.MAX_TAGS:
                raise inquiry.error(f"has more than {limits.MAX_TAGS:,} tags", limits.SHORTER)
            yield Markup(text.whole().lstrip())
        elif _JSON.match(text.start):
            budget.expect(text.counts[","] + text.counts["{"])
            inquiry.note("JSON records")
            inquiry.row_word = "record"
            rows = timed_table(parse_json(text.whole().encode(), inquiry.source), wanted, sessions=sessions)
            yield Sheet(name, in_blocks(budget.counted(rows)))
        else:
            lines = text.counts["\n"] or text.counts["\r"]
            budget.expect(2 * lines + max(text.counts[separator] for separator in "\t;|,"))
            yield Sheet(name, budget.counted_blocks(timed_rows(text, inquiry)))


def listed_rows(file: IO[bytes], is_header: Callable[[list[str]], bool], inquiry: Inquiry) -> list[Row]:
    """A list that people keep, in text or in a workbook, from its header on."""
    if not _is_workbook(file, inquiry):
        return list(headed_rows(Text(file, inquiry), is_header, inquiry))

    def from_heading(_title: str, rows: Iterable[Row]) -> list[Row]:
        seen = [(line, [visible(cell) for cell in cells]) for line, cells in rows]
        starts = (at for at, (_, cells) in enumerate(seen) if is_header(cells))
        return seen[next(starts, len(seen)) :]

    return next(filter(None, _workbook("", file, Budget(inquiry), inquiry, from_heading)), [])


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    return start


def _is_workbook(file: IO[bytes], inquiry: Inquiry) -> bool:
    start = _start(file)
    if start in (b"\xd0\xcf\x11\xe0", b"%PDF"):
        kind = "a PDF" if start == b"%PDF" else "an old .xls or a password-protected workbook"
        raise inquiry.error(f"is {kind}", "download it as CSV, or save it as CSV or xlsx")
    return start == _ZIP


class Budget:
    """Counts cells and unpacked bytes over all parts, since a small file can stand for any number."""

    def __init__(self, inquiry: Inquiry) -> None:
        self._inquiry = inquiry
        self._cells = 0
        self._bytes = 0

    def unpack(self, archive: zipfile.ZipFile) -> None:
        self._bytes += _unpacked_size(archive, self._inquiry)
        if self._bytes > limits.MAX_BYTES:
            raise _too_large(self._inquiry)

    def expect(self, cells: int) -> None:
        """Refuse a part before it is read, if it has at least that many cells."""
        if self._cells + cells > limits.MAX_CELLS:
            raise self._inquiry.error(f"has more than {limits.MAX_CELLS:,} cells", limits.SHORTER)

    def counted(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The same rows. Stops reading as soon as there are too many."""
        for row in rows:
            self._cells += len(row[1]) + 1
            if self._cells > limits.MAX_CELLS:
                self.expect(0)
            yield row

    def counted_blocks(self, blocks: Iterable[RowBlock]) -> Iterator[RowBlock]:
        for block in blocks:
            self._cells += int(block.widths.sum()) + len(block.widths)
            self.expect(0)
            yield block


def _too_large(inquiry: Inquiry) -> InputError:
    return inquiry.error(f"unpacks to more than {limits.MAX_BYTES >> 20} MiB", limits.SHORTER)


def _size(file: IO[bytes], before: int, inquiry: Inquiry) -> int:
    """`before`, and all that a packed file gives."""
    size = before
    while piece := file.read(1 << 20):
        size += len(piece)
        if size > limits.MAX_BYTES:
            raise _too_large(inquiry)
    return size


def _unpacked_size(archive: zipfile.ZipFile, inquiry: Inquiry) -> int:
    """What an archive really holds, since its own list may lie. This also finds any damage."""
    size = 0
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise inquiry.error("is packed by an unusual method", "unpack it first")
        member.file_size = 2 * limits.MAX_BYTES
        with archive.open(member) as file:
            before, size = size, _size(file, size, inquiry)
        member.file_size = size - before
    return size


def _unpacked(file: IO[bytes], inquiry: Inquiry) -> list[tuple[str, IO[bytes]]]:
    try:
        if _start(file).startswith(b"\x1f\x8b"):
            import gzip

            file = cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
            _size(file, 0, inquiry)
        if _start(file) != _ZIP:
            return [("", file)]
        archive = zipfile.ZipFile(file)
        if "[Content_Types].xml" in archive.namelist():
            return [("", file)]
        if "mimetype" in archive.namelist():
            raise inquiry.error("is an OpenDocument file", limits.AS_CSV)
        _unpacked_size(archive, inquiry)
        names = [
            name
            for name in archive.namelist()
            if not name.lower().endswith(_NOT_DATA) and not re.search(r"(^|/)(\.|__MACOSX)", name)
        ]
        if len(names) > limits.MAX_PARTS:
            raise inquiry.error(f"holds {len(names)} files", "unpack it and give one of them")
        return [(name if len(names) > 1 else "", archive.open(name)) for name in dict.fromkeys(names)]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError):
        raise inquiry.error("is a damaged or encrypted archive", "unpack it or download it again") from None


def _workbook(
    name: str, file: IO[bytes], budget: Budget, inquiry: Inquiry, make: Callable[[str, Iterable[Row]], Item]
) -> list[Item]:
    """What `make` gives for each sheet's title and rows."""
    import openpyxl  # it parses with defusedxml, which refuses entity bombs

    sheets = []
    try:
        if not isinstance(file, io.BufferedReader | io.BytesIO):  # in an archive, each step back starts anew
            file = io.BytesIO(file.read())
        budget.unpack(zipfile.ZipFile(file))
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            if len(book.worksheets) > limits.MAX_PARTS:
                raise inquiry.error(f"has more than {limits.MAX_PARTS} sheets", "save the right one as CSV")
            for page in book.worksheets:
                page.reset_dimensions()  # exporters often state them wrongly
                rows = ([cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True))
                title = f"{name} {page.title}".strip() if len(book.worksheets) > 1 else name
                sheets.append(make(title, budget.counted(enumerate(rows, 1))))
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise
        raise inquiry.error("is not a workbook that can be read", limits.AS_CSV) from None
    inquiry.note("an xlsx workbook")
    return sheets

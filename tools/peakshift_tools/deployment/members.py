"""The organiser's member list: a spreadsheet with a row for each home, as CSV or xlsx."""

import difflib
import io
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import read_bytes
from peakshift.tables.formats.sources import listed_rows
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Row
from peakshift.tables.values.headings import TOTALS, Words
from peakshift.tables.values.numbers import read_amount
from peakshift_service.configuration.tables import API_PORT, LINK_PORT
from peakshift_service.links.addresses import Address, read_address
from peakshift_tools.deployment.placements import PLACEMENT_COLUMNS

MAX_LIST_BYTES = 1 << 22

_SHORT_NAME = 5
_NOTHING = ("", "-", "n/a", "na", "none", "null", "nan")
_SUMMARIES = f"{TOTALS} totaux totales insgesamt average mean durchschnitt gemiddelde? moyenne"
_SUMS = Words(_SUMMARIES)
_BESIDE_SUMS = Words(f"{_SUMMARIES} grand general* of all alle homes flats members street building kwh? kwp")
_ONLY_OF_HOMES = ("address", "api", "meter")


@dataclass(frozen=True)
class Listing:
    """What the member list says about one home."""

    address: Address | None = None
    """Where neighbours dial the home. None if they cannot, as behind a home router."""
    api: Address | None = None
    """Where the home lets the organiser reach its API."""
    row: Fields | None = field(default=None, compare=False)
    """For its placement, which only the street's settings give a meaning."""


def read_members(path: Path) -> dict[str, Listing]:
    """By id. Columns other than `id`, `address`, `api` and those of the wiring are not read."""
    return {
        name: Listing(
            optional_address(row, "address", LINK_PORT), optional_address(row, "api", API_PORT), row
        )
        for name, row in member_rows(path, ("address", "api", *PLACEMENT_COLUMNS)).items()
    }


def member_rows(path: Path, columns: tuple[str, ...]) -> dict[str, Fields]:
    """Each home's filled cells in these columns, by id. One list serves every command that needs one."""
    inquiry = Inquiry(str(path))
    header, rows = _table(read_bytes(path, MAX_LIST_BYTES), inquiry, columns)
    members: dict[str, Fields] = {}
    lines: dict[str, int] = {}
    for line, cells in rows:
        where = f"{path}: line {line}"
        if any(cells[len(header) :]):
            raise InputError(where, "has more cells than the header", "put quotes round a cell with a comma")
        row = dict(zip(header, cells, strict=False))
        if [cell.lower() for cell in cells] == header:  # two lists pasted together
            continue
        if _is_total(row, cells):
            label = shown(row.get("id") or next(filter(None, cells)))
            print(f"{where}: {label} sums up the rows above, and is no home.", file=sys.stderr)
            continue
        if not row.get("id"):
            raise InputError(f"{where}: id", "is missing", "fill in that cell, or delete the row")
        fields = Fields({key: row[key] for key in ("id", *columns) if row.get(key)}, where)
        name = fields.name("id")
        if (first := lines.setdefault(" ".join(name.casefold().split()), line)) != line:
            raise fields.error("id", f"{shown(name)} is on line {first} too", "list each home once")
        members[name] = fields
    if not members:
        raise InputError(str(path), "lists no home", "add a row for each home under the header")
    if inquiry.code_page and (accented := [name for name in members if not name.isascii()]):
        print(
            f"{path} is not Unicode, and is read as {inquiry.code_page}. "
            f"If ids such as {shown(accented[:3])} look wrong, save it as CSV UTF-8 or xlsx.",
            file=sys.stderr,
        )
    return members


def _is_total(row: dict[str, str], cells: list[str]) -> bool:
    """A spreadsheet's row of sums. A home that has such a name also has an address or a meter."""
    label = row.get("id") or next(filter(None, cells))
    said = [row.get(key, "") for key in _ONLY_OF_HOMES if row.get(key, "").lower() not in _NOTHING]
    is_reachable = any(cell != label and read_amount(cell) is None for cell in said)
    return _SUMS(label) and not re.search(r"[^\W\d]", _BESIDE_SUMS.removed_from(label)) and not is_reachable


def optional_address(fields: Fields, key: str, default_port: int) -> Address | None:
    """A host alone takes the usual port."""
    text = fields.text(key, "")
    if text.lower() in _NOTHING:
        return None
    if text.count(":") > 1 and not text.startswith("["):
        text = f"[{text}]"
    if ":" in text.rpartition("]")[2]:
        return read_address(Fields({key: text}, fields.where), key)
    try:
        return read_address(Fields({key: f"{text}:{default_port}"}, fields.where), key)
    except InputError as error:
        problem = f"is {shown(fields.text(key))}, not a host that can be dialled"
        fix = "write a host name or IP address, with :port if it has one; or leave it empty"
        raise InputError(error.where, problem, fix) from None


def _table(data: bytes, inquiry: Inquiry, columns: tuple[str, ...]) -> tuple[list[str], list[Row]]:
    """The header, and the rows under it that are not empty."""
    listed = listed_rows(io.BytesIO(data), lambda cells: "id" in map(str.lower, cells), inquiry)
    rows = [(line, cells) for line, cells in listed if any(cells)]
    if not rows:
        raise inquiry.error("has no column named id", "start the list with the line: id,address")
    line, names = rows[0]
    header = [name.lower() for name in names]
    _check_header(header, columns, f"{inquiry.source}: line {line}")
    return header, rows[1:]


def _check_header(header: list[str], columns: tuple[str, ...], where: str) -> None:
    for column in ("id", *columns):
        if header.count(column) > 1:
            raise InputError(where, f"has two columns named {column}", "rename one")
        # A short name resembles too many others to call any of them a misspelling.
        if column not in header and len(column) > _SHORT_NAME:
            others = [name for name in header if name not in (*columns, *PLACEMENT_COLUMNS)]
            likeness = 0.85 if column in PLACEMENT_COLUMNS else 0.6  # most lists have none of these
            for close in difflib.get_close_matches(column, others, 1, likeness):
                raise InputError(where, f"has a column {shown(close)} but none named {column}", "rename it")

"""A garage's list of bays: a spreadsheet with a row for each, as CSV or xlsx."""

import io
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import read_bytes
from peakshift.model.device_fields import LEAST_AMPERES
from peakshift.model.devices import MAX_DEVICES
from peakshift.site.wiring import HOME, MAIN, Line, Wiring, read_lines
from peakshift.tables.formats.sources import listed_rows
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.values.headings import TOTAL
from peakshift.tables.values.numbers import is_blank, read_amount
from peakshift_agent.driver_list import ListedDriver, read_card
from peakshift_tools.charging_logs.log_columns import spelling_key
from peakshift_tools.deployment.members import MAX_LIST_BYTES
from peakshift_tools.garage.bay_columns import BayColumn, find_columns, is_header, may_count_phases

USUAL_AMPS = 16
"""A charger that is told this still keeps to its own rating, if that is less."""
_MOST_AMPS = {1: 35, 3: 64}
_LETTERED_LINES = str.maketrans("RST", "123")
_PHASE_COUNT = re.compile(r"([13])(?:[ -]?(?:p|ph|phases?|phasig|fase?))?", re.IGNORECASE)
_SHORTENED_NUMBER = re.compile(r"\d(?:[.,]\d+E\+?|E\+)\d+", re.IGNORECASE)


@dataclass(frozen=True)
class ListedBay:
    name: str
    charge_point: str
    connector: int
    circuit: str
    lines: tuple[Line, ...]
    phases: int
    max_kw: float


@dataclass
class BayList:
    bays: list[ListedBay] = field(default_factory=list)
    drivers: dict[str, ListedDriver] = field(default_factory=dict)
    """By her name in lower case."""
    notes: list[str] = field(default_factory=list)

    @property
    def circuits(self) -> list[str]:
        """Other than the main."""
        return list(dict.fromkeys(bay.circuit for bay in self.bays if bay.circuit != MAIN))


def read_bay_list(path: Path, wiring: Wiring) -> BayList:
    """`wiring` has the supply's phases and grid. Raises `InputError`."""
    inquiry = Inquiry(str(path))
    rows = listed_rows(io.BytesIO(read_bytes(path, MAX_LIST_BYTES)), is_header, inquiry)
    if not rows:
        raise inquiry.error("has no row of headings", "start it with: bay,charger,circuit,lines,driver,cards")
    (line, header), *body = rows
    places, unread = find_columns(header, f"{path}: line {line}")
    reader = _BayReader(header, places, wiring)
    for line, cells in body:
        if cells != header:  # two lists pasted together
            reader.read(cells, line, f"{path}: line {line}")
    found = reader.found
    if not found.bays:
        raise inquiry.error("lists no bay", "add a row for each bay under the headings")
    if unread:
        found.notes.append(f"These columns are not read: {shown(unread, 300)}.")
    if inquiry.code_page and (
        accented := [each.name for each in found.drivers.values() if not each.name.isascii()]
    ):
        found.notes.append(
            f"The list is not Unicode, and is read as {inquiry.code_page}. "
            f"If names such as {shown(accented[:3])} look wrong, save it as CSV UTF-8 or xlsx."
        )
    return found


class _BayReader:
    def __init__(self, header: list[str], places: dict[BayColumn, list[int]], wiring: Wiring) -> None:
        self._header, self._places, self._wiring = header, places, wiring
        self._first_lines: dict[tuple[str, str], int] = {}
        self._holders: dict[str, str] = {}
        self._circuits = {MAIN: MAIN}
        self.found = BayList()

    def read(self, cells: list[str], line: int, where: str) -> None:
        if any(cells[len(self._header) :]):
            raise InputError(where, "has more cells than the header", "put quotes round a cell with a comma")
        row = Fields(self._texts(cells), where)
        for key in ("charger", "cards"):
            if number := _SHORTENED_NUMBER.search(row.text(key, "")):
                fix = "format the column as text, and type the id again"
                raise row.error(key, f"is {shown(number[0])}, which a spreadsheet has shortened", fix)
        filled = [cell for cell in cells if cell]
        if not filled or (TOTAL(filled[0]) and all(read_amount(cell) is not None for cell in filled[1:])):
            return
        bay = None
        if row.raw.keys() - {"driver", "cards"}:
            bay = self._bay(row, line)
            self.found.bays.append(bay)
        self._add_driver(row, bay)

    def _texts(self, cells: list[str]) -> dict[str, object]:
        texts: dict[str, list[str]] = {}
        for column, places in self._places.items():
            for at in (at for at in places if at < len(cells) and not is_blank(cells[at])):
                count = _PHASE_COUNT.fullmatch(cells[at]) if column == "lines" else None
                if count and (may_count_phases(self._header[at]) or not cells[at].isdigit()):
                    texts["phases"] = [count[1]]
                else:
                    text = re.sub(r"^(\d+)\.0$", r"\1", " ".join(cells[at].split()))  # as scripts write 1
                    texts.setdefault(column, []).append(text)
        return {key: ",".join(found) for key, found in texts.items()}

    def _bay(self, row: Fields, line: int) -> ListedBay:
        if "charger" not in row:
            raise row.error("charger", "is missing", "fill in the charger's OCPP id, or delete the row")
        if len(self.found.bays) == MAX_DEVICES:
            problem = f"is one more than the {MAX_DEVICES} bays that an agent runs"
            raise InputError(
                row.where, problem, "give the others an agent of their own, as docs/community.md shows"
            )
        charger, connector = row.name("charger"), row.text("connector", "1")
        if not re.fullmatch("[1-9][0-9]?", connector):
            raise row.error("connector", f"is {shown(connector)}", "write its number on the charger, from 1")
        fix = "list it once, or number its sockets in a column named connector"
        self._claim(row, "charger", f"{connector} {charger}", line, fix)
        name = row.name("bay", f"{charger}-{connector}" if "connector" in row else charger)
        name = f"bay-{name}" if name.isdigit() else name
        self._claim(row, "bay", name, line, "give each bay a name of its own")
        lines = self._lines(row)
        phases = int(row.text("phases", "0")) or self._wiring.phases_on(len(lines or self._wiring.lines))
        if self._wiring.terminals(phases) > len(lines or self._wiring.lines):
            raise row.error("phases", "is 3, on fewer lines", "list all three lines, in the terminals' order")
        max_kw = self._max_kw(row, phases)
        return ListedBay(name, charger, int(connector), self._circuit(row), lines, phases, max_kw)

    def _claim(self, row: Fields, key: str, value: str, line: int, fix: str) -> None:
        if (first := self._first_lines.setdefault((key, value.casefold()), line)) != line:
            raise row.error(key, f"{shown(row.text(key, value))} is on line {first} too", fix)

    def _circuit(self, row: Fields) -> str:
        if "circuit" in self._places and "circuit" not in row:
            fix = f"name it in every row, also under a merged cell; write {MAIN} where there is no other fuse"
            raise row.error("circuit", "is missing", fix)
        name = row.name("circuit", MAIN)
        if name.casefold() == HOME:
            raise row.error("circuit", f"is {shown(name)}, which stands for a home's meter", "rename it")
        return self._circuits.setdefault(spelling_key(unicodedata.normalize("NFKC", name)), name)

    def _lines(self, row: Fields) -> tuple[Line, ...]:
        if not (text := row.text("lines", "")):
            return ()
        digits = re.sub(r"PE|[LN\s,;/+>|–-]", "", text.upper()).translate(_LETTERED_LINES)
        if text in ("1", "2", "3"):
            raise row.error("lines", f"is {text}, which may be a count", f"write L{text}, or all its lines")
        if not re.fullmatch("[123]{1,3}", digits) or (len(digits) == 2 and not self._wiring.three_wire):
            fix = "write the street's line on each of the charger's terminals, such as L2 L3 L1, or L2 alone"
            raise row.error("lines", f"is {shown(text)}", fix + "; for two lines, give --neutral no")
        return read_lines(Fields({"lines": [f"L{digit}" for digit in digits]}, row.where), self._wiring)

    def _max_kw(self, row: Fields, phases: int) -> float:
        kw_per_amp, limits_kw = self._wiring.kw_per_amp(phases), []
        for key, unit, scale in (("kw", "kW", 1.0), ("amps", "A", kw_per_amp)):
            if key in row:
                number = read_amount(re.sub(rf"(?i)\s*{unit}$", "", row.text(key))) or 0.0
                if not LEAST_AMPERES - 0.15 <= number * scale / kw_per_amp <= _MOST_AMPS[phases]:
                    on = "one phase" if phases == 1 else "three phases"
                    problem = f"is {shown(row.text(key))}, which no charger gives on {on}"
                    raise row.error(key, problem, f"write its most in {unit}, and list all of its lines")
                limits_kw.append(number * scale)
        return round(min(limits_kw, default=USUAL_AMPS * kw_per_amp), 2)

    def _add_driver(self, row: Fields, bay: ListedBay | None) -> None:
        cards = [read_card(row, "cards", card) for card in _split_cards(row.text("cards", ""))]
        if "driver" not in row:
            if cards:
                raise row.error("driver", "is missing beside a card", "name who pays for that card")
            return
        name = row.name("driver")
        driver = self.found.drivers.get(name.casefold(), ListedDriver(name, (), ()))
        for card in cards:
            if (holder := self._holders.setdefault(card, driver.name)) != driver.name:
                problem = f"holds {shown(card)}, which {shown(holder)} has already"
                raise row.error("cards", problem, "list it once, for the driver who pays for it")
        self.found.drivers[name.casefold()] = ListedDriver(
            driver.name,
            tuple(dict.fromkeys([*driver.cards, *cards])),
            (*driver.devices, bay.name) if bay else driver.devices,
        )


def _split_cards(text: str) -> list[str]:
    """An id may be printed in pairs, as `04 A1 B2 C3`, and chargers send it in one piece."""
    cards: list[str] = []
    for piece in re.split(r"[,;/|&]", text):
        is_in_pairs = re.fullmatch(r"(?i)[0-9a-f]{2}([ :-][0-9a-f]{2}){3,}", piece.strip())
        cards += [re.sub("[ :-]", "", piece)] if is_in_pairs else piece.split()
    return cards

"""What each column of a list of bays holds, by its heading."""

import difflib
from typing import Literal

from peakshift.errors import InputError, shown
from peakshift.tables.values.headings import Words, plain

BayColumn = Literal["cards", "kw", "amps", "connector", "circuit", "lines", "charger", "driver", "bay"]

_HEADINGS: dict[BayColumn, str] = {
    "cards": "cards? rfid* tags? id_?tags? badges? fobs? tokens? *karten? *brikker? *kort *laadpas* cartes?",
    "kw": "kw power leistung effekt vermogen puissance",
    "amps": "amps? amperes? current strom stroom max_a",
    "connector": "connectors? socket outlet anschluss uttak",
    "circuit": "circuits? board feeder panel *kreis* *verteil* kurs *krets groep gruppe? tableau",
    "lines": "lines? phases? rotation phasen* fas fase faser fasen fase?rekkefolge wiring",
    "charger": "chargers? charge_?points? charging_points? charge_?box ocpp evse *station wallbox cp "
    "lade?punkt lader laddare laadpaal borne",
    "driver": "drivers? owner resident user tenant member fahrer* *nutzer* bruker eier beboer forare agare "
    "bestuurder gebruiker conducteur",
    "bay": "bays? space spot place parking *platz *plass *plats *plek *plaats",
}
"""The first that fits counts, so `Driver's card` holds cards and `Charger kW` a power."""
_WORDS = {column: Words(words) for column, words in _HEADINGS.items()}
_FILLERS = Words("""
    id ids s of the no nr number nummer name navn naam namn max maximum rated rating in order identity uid a
    reihenfolge
""")
_ALL_WORDS = Words(" ".join(_HEADINGS.values()))
_NAME = Words("name full_name navn naam namn nom")
_PHASE_COUNT = Words("phases phasen faser fasen")


def column_of(heading: str) -> BayColumn | None:
    """None unless every word fits, so that `Driver's phone` and `Charger model` are not taken."""
    rest = _FILLERS.removed_from(_ALL_WORDS.removed_from(heading))
    if any(not word.isdigit() for word in rest.split()):
        return None
    return next((column for column, words in _WORDS.items() if words(heading)), None)


def is_header(cells: list[str]) -> bool:
    """A title may name chargers too, but it is one cell."""
    columns = set(map(column_of, cells)) - {None}
    return len(columns) > 1 or [plain(cell) for cell in cells if cell] == ["charger"]


def may_count_phases(heading: str) -> bool:
    return _PHASE_COUNT(heading)


def find_columns(header: list[str], where: str) -> tuple[dict[BayColumn, list[int]], list[str]]:
    """The places of each kind of column, and the headings that are not read. Raises `InputError`."""
    places: dict[BayColumn, list[int]] = {}
    for at, heading in enumerate(header):
        if column := column_of(heading):
            places.setdefault(column, []).append(at)
    names = [at for at, heading in enumerate(header) if _NAME(heading) and not _NAME.removed_from(heading)]
    if names and "driver" not in places:
        if "bay" not in places:
            problem = f"has a column {shown(header[names[0]])}, which may name the bay or its driver"
            raise InputError(where, problem, "rename it to bay or driver")
        places["driver"] = names
    read = {at for found in places.values() for at in found}
    unread = [heading for at, heading in enumerate(header) if heading and at not in read]
    for column, words in _WORDS.items():
        found = places.get(column, [])
        if len(found) > 1 and column not in ("cards", "lines"):
            problem = f"has several columns for the {column}: {shown([header[at] for at in found], 200)}"
            raise InputError(where, problem, "keep one, and rename the others to notes")
        # A circuit that went unread would leave its fuse unguarded.
        for heading in () if found else unread:
            is_close = difflib.get_close_matches(plain(heading), [column], cutoff=0.8)
            if is_close or (column == "circuit" and words(heading)):
                raise InputError(where, f"has a column {shown(heading)} but none named {column}", "rename it")
    if "charger" not in places:
        raise InputError(where, "has no column named charger", "add one with each charger's OCPP id")
    return places, unread

"""Where the member list says that each home and its chargers hang."""

import re

from peakshift.fields import Fields
from peakshift.site.wiring import ON_MAIN, Placement, Wiring, read_circuit_name, read_lines
from peakshift.tables.values.numbers import is_blank

PLACEMENT_COLUMNS = ("circuit", "lines", "car_circuit", "car_lines")


def listed_placements(row: Fields, wiring: Wiring) -> tuple[Placement, Placement]:
    """Of a home and of its chargers. A charger on its home's circuit has the home's lines."""
    home = _listed(row, "", wiring, ON_MAIN)
    return home, _listed(row, "car_", wiring, home)


def _listed(row: Fields, prefix: str, wiring: Wiring, default: Placement) -> Placement:
    circuit, lines = default.circuit, default.lines
    if not is_blank(row.text(f"{prefix}circuit", "")):
        circuit = read_circuit_name(row, f"{prefix}circuit", wiring.names)
        lines = lines if circuit == default.circuit else ()
    if not is_blank(text := row.text(f"{prefix}lines", "")):
        where = f"{row.where}: car_lines" if prefix else row.where
        lines = read_lines(Fields({"lines": re.findall(r"[^\W_]+", text) or text}, where), wiring)
    return Placement(circuit, lines)


def placement_table(row: Fields, wiring: Wiring) -> dict[str, object]:
    """A member's `[placement]`. Empty for a row that says nothing."""
    home, cars = listed_placements(row, wiring)
    table: dict[str, object] = {} if home == ON_MAIN else {"circuit": home.circuit, "lines": list(home.lines)}
    return table if cars == home else table | {"cars": {"circuit": cars.circuit, "lines": list(cars.lines)}}

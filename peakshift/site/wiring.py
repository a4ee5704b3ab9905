"""How a street is wired: circuits as a tree under "main", their fuses, and where each load hangs.

A fuse is one line of one circuit, and is counted in amperes. Currents on a line are added as plain numbers.
They are not all in phase, least of all on a three-wire grid, so the sum is never below the true current.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.vectors import Vector

Line = Literal["L1", "L2", "L3"]
LINES: tuple[Line, ...] = get_args(Line)

MAIN = "main"
HOME = "home"
"""What a meter measures if it is a home's own. No circuit has this name."""
DEFAULT_VOLTS = 230.0
MOST_AMPS = 1e5
MAX_CIRCUITS = 64

WIRING_FIELDS = ("phases", "volts", "neutral", "other_amps", "circuits")
PLACEMENT_FIELDS = ("circuit", "lines")


class Fuse(NamedTuple):
    circuit: str
    line: Line


@dataclass(frozen=True)
class Circuit:
    """A board or a feeder below "main"."""

    name: str
    limit_amps: float
    """On each line."""
    parent: str = MAIN
    other_amps: float | None = None
    """The most that load which nobody steers may draw on a line, if the organiser has said."""


@dataclass(frozen=True)
class Placement:
    """Where a home or a device hangs."""

    circuit: str = MAIN
    lines: tuple[Line, ...] = ()
    """The street's lines on its terminals, in order. Empty if they are not known."""


@dataclass(frozen=True)
class Wiring:
    """All of it but the limit of "main", which can change from slot to slot and is the `Supply`'s."""

    phases: int | None = None
    """Of the street's connection. If the organiser has not said, its limit is only on the total."""
    volts: float = DEFAULT_VOLTS
    """Between a line and neutral or, on a three-wire grid, between two lines."""
    three_wire: bool = False
    other_amps: float | None = None
    """As on a `Circuit`, for "main"."""
    circuits: tuple[Circuit, ...] = ()

    @property
    def lines(self) -> tuple[Line, ...]:
        return LINES[: self.terminals(self.phases or 3)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of every circuit: "main", then the others as the file lists them."""
        return (MAIN, *(circuit.name for circuit in self.circuits))

    @cached_property
    def fuses(self) -> tuple[Fuse, ...]:
        """By circuit, then by line. Every vector over fuses has this order. None without `phases`."""
        return tuple(Fuse(name, line) for name in self.names for line in self.lines) if self.phases else ()

    def path(self, circuit: str) -> tuple[str, ...]:
        """The circuits that carry a load on this one: itself, and so on up to "main"."""
        parents = {each.name: each.parent for each in self.circuits}
        found = [circuit]
        while found[-1] != MAIN:
            found.append(parents[found[-1]])
        return tuple(found)

    def declared_amps(self, circuit: str) -> float | None:
        """A circuit's `other_amps`."""
        return self.other_amps if circuit == MAIN else self.circuits[self.names.index(circuit) - 1].other_amps

    def terminals(self, phases: int) -> int:
        """How many lines carry the current of a load on so many phases."""
        return min(phases + 1, 3) if self.three_wire else phases

    def phases_on(self, terminals: int) -> int:
        """The most phases that a load on so many lines can have."""
        return 1 if self.three_wire and terminals < 3 else terminals

    def kw_per_amp(self, phases: int) -> float:
        """The power of an even load on so many phases, for each ampere in its lines."""
        return (math.sqrt(3) if self.three_wire and phases > 1 else phases) * self.volts / 1000

    def amps_per_kw(self, placement: Placement, phases: int | None = None, *, worst: bool = False) -> Vector:
        """The current that each kW of a load puts on each fuse.

        As expected, a load takes the first of its lines, evenly, and all of them if its phases are not known.
        At `worst`, a load whose lines are not known is on every line, and one whose phases are not known is
        on a single phase, which may be any of its own.
        """
        lines = placement.lines or self.lines
        count = min(phases or (1 if worst else 3), self.phases_on(len(lines)))
        if not worst or (placement.lines and phases):
            lines = lines[: self.terminals(count)]
        path = self.path(placement.circuit)
        carried = [fuse.circuit in path and fuse.line in lines for fuse in self.fuses]
        return np.array(carried, dtype=np.float64) / self.kw_per_amp(count)

    def limits_amps(self, limit_kw: Vector) -> Vector:
        """One row for each fuse and one column for each slot, from the street's limit in those slots."""
        limits = {circuit.name: np.full_like(limit_kw, circuit.limit_amps) for circuit in self.circuits}
        limits[MAIN] = limit_kw / self.kw_per_amp(self.phases or 3)
        return np.array([limits[fuse.circuit] for fuse in self.fuses]).reshape(-1, len(limit_kw))


NO_WIRING = Wiring()
ON_MAIN = Placement()


def read_wiring(fields: Fields) -> Wiring:
    """From a `supply` table. Raises `InputError`."""
    phases = fields.integer("phases", least=1, most=3) if "phases" in fields else None
    volts = fields.number("volts", DEFAULT_VOLTS, least=90, most=1000)
    three_wire = not fields.flag("neutral", True)
    if phases == 3 and 380 <= volts <= 415 and not three_wire:
        raise fields.error(
            "volts", f"is {volts:g}, the voltage between two phases", "give that from a phase to neutral: 230"
        )
    if three_wire and phases == 2:
        raise fields.error(
            "phases", "is 2 on a grid with no neutral", "write 1 for a connection on two lines, or 3"
        )
    circuits = _read_circuits(fields)
    if phases is None and (circuits or "other_amps" in fields):
        raise fields.error(
            "circuits" if circuits else "other_amps",
            "needs the number of phases",
            "add phases = 3, or phases = 1, to the supply",
        )
    return Wiring(phases, volts, three_wire, _read_other_amps(fields), circuits)


def _read_circuits(supply: Fields) -> tuple[Circuit, ...]:
    tables = list(supply.tables("circuits"))
    if len(tables) > MAX_CIRCUITS:
        raise supply.error("circuits", f"lists {len(tables)} circuits", f"list at most {MAX_CIRCUITS}")
    circuits: dict[str, Circuit] = {}
    for table in tables:
        table.allow("name", "limit_amps", "parent", "other_amps")
        name = table.name("name")
        if name in (MAIN, HOME):
            taken = "the supply itself" if name == MAIN else "a home's own meter"
            raise table.error("name", f"is {shown(name)}, which stands for {taken}", "choose another name")
        if name in circuits:
            raise table.error("name", f"{shown(name)} is used twice", "give each circuit its own name")
        limit_amps = table.number("limit_amps", above=0, most=MOST_AMPS)
        circuits[name] = Circuit(name, limit_amps, table.name("parent", MAIN), _read_other_amps(table))
        check_other_amps(table, limit_amps)
    for table, circuit in zip(tables, circuits.values(), strict=True):
        read_circuit_name(table, "parent", (MAIN, *circuits), MAIN)
        path = [circuit.name]
        while path[-1] in circuits and path[-1] not in path[:-1]:
            path.append(circuits[path[-1]].parent)
        if path[-1] == circuit.name:
            raise table.error(
                "parent",
                "closes a circle: " + " hangs from ".join(map(shown, path)),
                f"hang one of them from {MAIN!r}, or from a circuit outside the circle",
            )
    return tuple(circuits.values())


def _read_other_amps(fields: Fields) -> float | None:
    return fields.number("other_amps", least=0, most=MOST_AMPS) if "other_amps" in fields else None


def check_other_amps(fields: Fields, limit_amps: float) -> None:
    if (other_amps := _read_other_amps(fields) or 0.0) > limit_amps * (1 + 1e-9):
        raise fields.error(
            "other_amps",
            f"is {other_amps:g}, above the fuse's {limit_amps:.4g} A",
            "give the most that the other load draws on one line, in amperes",
        )


def read_circuit_name(fields: Fields, key: str, names: tuple[str, ...], default: str | None = None) -> str:
    name = fields.name(key, default)
    if name not in names:
        fix = suggest(name, names, "add it to the supply's circuits, or ")
        raise fields.error(key, f"is {shown(name)}, and no circuit has that name", fix)
    return name


def read_placement(fields: Fields, wiring: Wiring, default: Placement = ON_MAIN) -> Placement:
    """`circuit` and `lines` of a home or, with the home's as the default, of a device."""
    return Placement(
        read_circuit_name(fields, "circuit", wiring.names, default.circuit),
        read_lines(fields, wiring) if "lines" in fields else default.lines,
    )


def read_lines(fields: Fields, wiring: Wiring) -> tuple[Line, ...]:
    """An empty list says that they are not known."""
    if not isinstance(found := fields.raw["lines"], list | tuple):
        example = ", ".join(f'"{line}"' for line in wiring.lines)
        raise fields.error("lines", f"is {shown(found)}", f"list them, as in [{example}], or leave it out")
    lines: list[Line] = []
    for index, item in enumerate(found):
        key = f"lines[{index}]"
        line = Fields({key: item.strip().upper() if isinstance(item, str) else item}, fields.where)
        if line.choice(key, wiring.lines) in lines:
            raise fields.error("lines", f"has {shown(item)} twice", "list each line once")
        lines.append(line.choice(key, wiring.lines))
    if 0 < len(lines) < wiring.terminals(1):
        raise fields.error(
            "lines",
            "has one line, but with no neutral a load hangs between two",
            'list both, as in ["L1", "L2"]',
        )
    return tuple(lines)

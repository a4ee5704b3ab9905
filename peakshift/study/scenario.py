"""The scenario file: a neighbourhood's homes, tariff and links for one horizon."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.fields import Fields, slots_of, suggest
from peakshift.files import MAX_JSON_BYTES, parse_json, read_bytes, refuse_repeated_keys
from peakshift.grid import TimeGrid, read_grid
from peakshift.model.home import Home, check_export, commonest_length, read_home
from peakshift.model.plausible import unlikely_values
from peakshift.site.contract import read_contract
from peakshift.site.rows import StreetRows
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff, read_tariff
from peakshift.site.wiring import Wiring, read_wiring
from peakshift.study.bulk import PlainHomes, decode_plain_file, read_plain_homes
from peakshift.vectors import MAX_HOMES, Vector

FORMAT = 1

Link = tuple[str, str]

_SETTINGS = (
    "format",
    "start",
    "slot_minutes",
    "slots",
    "tariff",
    "supply",
    "links",
    "spare_links",
    "assumptions",
)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked neighbourhood. Make one with `load_scenario` or `parse_scenario`."""

    grid: TimeGrid
    tariff: Tariff
    homes: Sequence[Home]
    links: tuple[Link, ...] | None
    spare_links: tuple[Link, ...]
    warnings: tuple[str, ...]
    source: str
    _content: dict[str, object] | bytes = field(repr=False)
    supply: Supply | None = None
    assumptions: tuple[str, ...] = ()
    """What its author made up or guessed, for every report to repeat."""

    @cached_property
    def document(self) -> dict[str, object]:
        """The file's content, from which each agent's own file is cut."""
        if isinstance(self._content, bytes):
            return Fields(parse_json(self._content, self.source), self.source).raw
        return self._content

    @cached_property
    def rows(self) -> StreetRows | None:
        """With a supply, its billed total and its fuses."""
        return None if self.supply is None else StreetRows(self.supply)

    @property
    def ids(self) -> list[str]:
        if isinstance(self.homes, PlainHomes):
            return list(self.homes.rows.ids)
        return [home.id for home in self.homes]

    def baselines_kwh(self) -> Vector:
        """What each home draws with no planning, one row per home."""
        if isinstance(self.homes, PlainHomes):
            return self.homes.rows.baseline_kwh.copy()
        return np.array(
            [box.baseline_kwh if (box := home.box) else home.baseline().net_kwh for home in self.homes]
        )


ScenarioSource = Scenario | dict[str, object] | str | PathLike[str]


def as_scenario(source: ScenarioSource) -> Scenario:
    """So that the public functions all take a scenario, its dict or its file alike."""
    if isinstance(source, Scenario):
        return source
    return load_scenario(source) if isinstance(source, str | PathLike) else parse_scenario(source)


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read and check a scenario file. Raises `InputError`."""
    data = read_bytes(Path(path), MAX_JSON_BYTES)
    source = str(path)
    scenario = _load_plain(data, source) or parse_scenario(parse_json(data, source), source)
    refuse_repeated_keys(data, source)
    return scenario


def _load_plain(data: bytes, source: str) -> Scenario | None:
    """The quick way through a faultless file of the paper's homes. Any other file gets None."""
    if (decoded := decode_plain_file(data, _SETTINGS)) is None:
        return None
    fields = Fields(decoded[0], source)
    rows = decoded[1]
    slots = rows.min_kwh.shape[1]
    ids = dict.fromkeys(rows.ids)
    with suppress(InputError):
        fields.version(FORMAT)
        grid = read_grid(fields, slots)
        if grid.slots == slots and len(rows.ids) == len(ids) <= MAX_HOMES:
            tariff = read_tariff(fields.table("tariff"), slots, has_supply="supply" in fields)
            return _assemble(fields, grid, tariff, PlainHomes(rows, grid), ids, [], data)
    return None


def parse_scenario(document: object, source: str = "scenario") -> Scenario:
    """Check a scenario given as a dict, whose lists may be numpy arrays. Raises `InputError`."""
    fields = Fields(document, source)
    fields.version(FORMAT)
    fields.allow(*_SETTINGS, "homes")
    tables = list(fields.tables("homes"))
    if not 0 < len(tables) <= MAX_HOMES:
        raise fields.error("homes", f"lists {len(tables)} homes", f"list from 1 to {MAX_HOMES}")
    grid = read_grid(fields, commonest_length(fields.table("tariff"), tables))
    with slots_of(grid.slot_minutes):
        tariff = read_tariff(fields.table("tariff"), grid.slots, has_supply="supply" in fields)
    wiring = read_wiring(fields.table("supply", optional=True))
    homes: dict[str, Home] = {}
    special: list[Home] = []
    for table, plain in zip(tables, read_plain_homes(fields.items("homes"), grid), strict=True):
        name = plain.id if plain else table.name("id")
        if name in homes:
            raise table.error("id", f"{shown(name)} is used twice", "give each home its own id")
        if plain:
            homes[name] = plain
        else:
            homes[name] = read_home(Fields(table.raw, f"{source}: home {shown(name)}"), grid, wiring=wiring)
            special.append(homes[name])
    return _assemble(fields, grid, tariff, tuple(homes.values()), homes, special, fields.raw)


def _assemble(
    fields: Fields,
    grid: TimeGrid,
    tariff: Tariff,
    homes: Sequence[Home],
    ids: Collection[str],
    special: list[Home],
    content: dict[str, object] | bytes,
) -> Scenario:
    """Check what concerns the homes together. Only the `special` ones can export or have warnings."""
    links = _read_links(fields, "links", ids) if "links" in fields else None
    if links is not None:
        _check_connected(fields, list(ids), links)
    supply = None
    if "supply" in fields:
        with slots_of(grid.slot_minutes):
            contract = read_contract(fields.table("supply"), grid.slots, grid.slot_minutes, len(homes))
        supply = contract.on(grid, grid.start.tzinfo or UTC, tariff)
        if not _says_how_it_is_wired(supply.wiring, special):
            supply = replace(supply, wiring=replace(supply.wiring, phases=None))
    warnings = [tariff.uniqueness_warning(len(homes))]
    if special and tariff.a.any():
        exporter = max(special, key=lambda home: home.largest_export_kwh)
        warnings.append(check_export(exporter, tariff, fields.where))
    warnings += [f"home {shown(home.id)}: {warning}" for home in special for warning in home.warnings]
    warnings += [str(fault) for home in special for fault in unlikely_values(home, f"home {shown(home.id)}")]
    return Scenario(
        grid=grid,
        tariff=tariff,
        homes=homes,
        links=links,
        spare_links=_read_links(fields, "spare_links", ids),
        warnings=tuple(filter(None, warnings)),
        source=fields.where,
        _content=content,
        supply=supply,
        assumptions=tuple(_read_assumptions(fields)),
    )


def _says_how_it_is_wired(wiring: Wiring, homes: list[Home]) -> bool:
    """If not, `limit_amps` is only another way to write the limit on the total."""
    loads = (load for home in homes for load in (home, *home.devices))
    return (
        bool(wiring.circuits) or wiring.other_amps is not None or any(load.placement.lines for load in loads)
    )


def _read_assumptions(fields: Fields) -> Iterator[str]:
    for index, item in enumerate(fields.items("assumptions")):
        key = f"assumptions[{index}]"
        text = Fields({key: item}, fields.where).text(key)
        yield "".join(char if char.isprintable() else " " for char in text)  # it reaches a terminal


def _read_links(fields: Fields, key: str, homes: Collection[str]) -> tuple[Link, ...]:
    links: dict[Link, None] = {}
    for index, pair in enumerate(fields.items(key)):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise fields.error(f"{key}[{index}]", f"is {shown(pair)}", "write a pair of home ids")
        for end in pair:
            if not isinstance(end, str) or end not in homes:
                raise fields.error(
                    f"{key}[{index}]", f"names unknown home {shown(end)}", suggest(str(end), homes)
                )
        if pair[0] == pair[1]:
            raise fields.error(f"{key}[{index}]", f"joins {shown(pair[0])} to itself", "remove that link")
        links[min(pair), max(pair)] = None
    return tuple(links)


def _check_connected(fields: Fields, ids: list[str], links: tuple[Link, ...]) -> None:
    # A plain search: importing networkx would take longer than solving most scenarios.
    neighbours: dict[str, list[str]] = {name: [] for name in ids}
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    frontier = [ids[0]]
    while frontier:
        frontier += neighbours.pop(frontier.pop(), ())
    if neighbours:
        stray = shown(next(iter(neighbours)))
        raise fields.error(
            "links",
            f"leave the graph disconnected: {len(neighbours)} of {len(ids)} homes, {stray} among them, "
            f"cannot be reached from {shown(ids[0])}",
            f"link {stray} to the rest, or remove `links` to have a graph built",
        )

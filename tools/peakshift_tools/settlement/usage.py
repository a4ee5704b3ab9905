"""A month's energy, slot by slot: each member's, and what belongs to no member."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.fields import suggest
from peakshift.vectors import Vector
from peakshift_tools.settlement.readings import ESTIMATES, MonthReadings, SlotEnergy, gap_words
from peakshift_tools.settlement.tenancy import Tenancy

_NOTABLE_KWH = 0.005


@dataclass(frozen=True)
class CommonMeters:
    """The meters that are no home's."""

    loads: tuple[str, ...] = ()
    """Such as the stairs, the lift or a shared roof."""
    main: str | None = None
    """The whole street's. What it counts beyond all the others is common load too."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.loads if self.main is None else (*self.loads, self.main)


def common_meters(loads: list[str], main: str | None, meters: Collection[str], source: Path) -> CommonMeters:
    """From `--common` and `--main-meter`, which give a meter's id or its file's name."""

    def named(flag: str, text: str) -> str:
        for name in (text, Path(text).stem):
            if name in meters:
                return name
        raise InputError(flag, f"is {shown(text)}, which is no meter in {source}", suggest(text, meters))

    names = tuple(dict.fromkeys(named("--common", text) for text in loads))
    main = None if main is None else named("--main-meter", main)
    if main in names:
        raise InputError("--main-meter", f"is {shown(main)}, and so is --common", "name it only once")
    return CommonMeters(names, main)


@dataclass(frozen=True, eq=False)
class MonthUsage:
    """Matrices have a row for each tenancy and a last row for the common load, and a column per slot."""

    tenancies: list[Tenancy]
    import_kwh: Vector
    export_kwh: Vector
    estimated: Vector
    """The share of each slot that was not metered."""
    notes: list[list[str]]
    """By row, what a reader of the statement should know about these figures."""

    def grouped_notes(self, named: Callable[[list[str]], str]) -> list[str]:
        """Each note once, after the homes that it is about, and then those on the common load."""
        said: dict[str, list[str]] = {}
        for tenancy, notes in zip(self.tenancies, self.notes[:-1], strict=True):
            for note in notes:
                said.setdefault(note, []).append(tenancy.id)
        return [
            f"{'Every home' if len(names) == len(self.tenancies) > 1 else named(names)}: {note}"
            for note, names in said.items()
        ] + self.notes[-1]


def month_usage(
    readings: MonthReadings,
    tenancies: list[Tenancy],
    common: CommonMeters,
    estimate: str | None,
    *,
    shared_meter: bool,
) -> MonthUsage:
    """Raises `InputError` for a gap in anything that is billed, unless there is an `estimate`."""
    grid = readings.grid
    covers = [tenancy.cover(grid, readings.zone) for tenancy in tenancies]
    needed = {name: np.full(grid.slots, float(name in common.names)) for name in readings.meters}
    for tenancy, cover in zip(tenancies, covers, strict=True):
        needed[tenancy.meter] += cover
    homes = [name for name in readings.meters if name not in common.names]
    read = readings.complete(needed, homes, estimate)

    rows = [
        SlotEnergy(read[tenancy.meter].energy_kwh * cover, read[tenancy.meter].missing * cover)
        for tenancy, cover in zip(tenancies, covers, strict=True)
    ]
    notes = [
        _meter_notes(readings, tenancy.meter, row, estimate)
        for tenancy, row in zip(tenancies, rows, strict=True)
    ]

    common_kwh, common_missing = np.zeros((2, 2, grid.slots))
    common_notes = []
    for name in common.names:
        common_missing = np.maximum(common_missing, read[name].missing)
        common_notes += [f"{name}: {note}" for note in _meter_notes(readings, name, read[name], estimate)]
    for name in common.loads:
        common_kwh += read[name].energy_kwh
    vacant_kwh = sum((read[name].energy_kwh * (1 - needed[name]) for name in homes), 0 * common_kwh)
    if shared_meter or common.main is not None:  # the supplier bills the street for it all the same
        common_kwh += vacant_kwh
    if vacant_kwh.sum() > _NOTABLE_KWH:
        fate = "count as common load" if shared_meter or common.main is not None else "are not billed here"
        common_notes.append(f"{vacant_kwh.sum():,.2f} kWh on days when a meter had no member {fate}.")
    if common.main is not None:
        drawn_kwh, fed_kwh = read[common.main].energy_kwh - sum((row.energy_kwh for row in rows), common_kwh)
        rest_kwh = (drawn_kwh - fed_kwh).round(9)
        common_kwh += np.maximum([rest_kwh, -rest_kwh], 0)
        comparison = "more" if rest_kwh.sum() >= 0 else "less"
        common_notes.append(
            f"The main meter counted {abs(rest_kwh.sum()):,.2f} kWh {comparison} "
            "than all the other meters. That difference counts as common load."
        )
    rows.append(SlotEnergy(common_kwh, common_missing))
    return MonthUsage(
        tenancies,
        np.array([row.energy_kwh[0] for row in rows]),
        np.array([row.energy_kwh[1] for row in rows]),
        np.array([row.gaps for row in rows]),
        [*notes, common_notes],
    )


def _meter_notes(readings: MonthReadings, name: str, billed: SlotEnergy, estimate: str | None) -> list[str]:
    data = readings.meters[name]
    grid = readings.grid
    notes = [f"Assumed of the meter file: {text.partition(' Otherwise')[0]}" for text in data.assumptions]
    if estimate is not None and billed.missing.any():
        notes.append(
            f"There is no reading for {gap_words(billed, grid)}. "
            f"That time is billed at the estimate “{estimate}”: {ESTIMATES[estimate]}."
        )
    start_s, end_s = grid.start.timestamp(), grid.end.timestamp()
    in_month = (data.inflow.end_s > start_s) & (data.inflow.start_s < end_s)
    longest_minutes = float((data.inflow.end_s - data.inflow.start_s)[in_month].max(initial=0)) / 60
    if longest_minutes > 1.5 * grid.slot_minutes:
        notes.append(
            f"Readings lie up to {longest_minutes:,.0f} minutes apart, "
            f"and each is spread evenly over its {grid.slot_minutes:g}-minute slots."
        )
    return notes

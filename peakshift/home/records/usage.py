"""The load and the solar output that a home has measured for itself, from which its forecasts learn."""

import math
from datetime import UTC, datetime
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from peakshift.clock.wall import DAY_S
from peakshift.forecast import LoadHistory
from peakshift.home.records.schedule import Amount, Instant

KEEP_DAYS = 14
LONGEST_GAP_S = 3900.0
"""Two readings further apart than about an hour say too little about the time between them."""
CELL_S = 900

Cell = Annotated[int, Meta(ge=0, le=10**7)]
"""A quarter-hour, counted from 1970."""
Cells = dict[Cell, tuple[Amount, Amount]]
"""For each quarter-hour, the watt-hours measured and the seconds that they cover."""


class Usage(Struct, omit_defaults=True):
    """The last `KEEP_DAYS` of what is no device's. Time that was not measured is a gap, and never zero.

    Without a solar sensor the two cannot be told apart exactly, but load less solar is what the meter saw.
    """

    cells: Cells = {}
    """The load."""
    solar_cells: Cells = {}
    at_s: Instant | None = None
    """How far the readings of power have been entered."""
    other_kw: Amount | None = None
    """The last `meter_kw`, less what the devices drew just then. None if the two did not add up."""
    high_kw: dict[int, Amount] = {}
    """By day, counted from 1970: the highest other load that lasted. Only under the home's own limit."""
    forecast_solar_kw: dict[Cell, Amount] = {}
    forecast_outdoor_c: dict[Cell, Amount] = {}
    """The weather that was forecast for those days, and that is for the next."""

    def forget(self, now_s: float) -> None:
        kept = range(int(now_s - KEEP_DAYS * DAY_S) // CELL_S, int(now_s // CELL_S) + 1)
        self.cells = {cell: entry for cell, entry in self.cells.items() if cell in kept}
        self.solar_cells = {cell: entry for cell, entry in self.solar_cells.items() if cell in kept}
        self.high_kw = {day: kw for day, kw in self.high_kw.items() if 0 <= now_s // DAY_S - day <= KEEP_DAYS}
        self.forecast_solar_kw = {
            cell: kw for cell, kw in self.forecast_solar_kw.items() if cell >= kept.start
        }
        yesterday = kept.stop - DAY_S // CELL_S
        self.forecast_outdoor_c = {
            cell: c for cell, c in self.forecast_outdoor_c.items() if cell >= yesterday
        }


def enter(cells: Cells, first_s: float, last_s: float, power_kw: float) -> None:
    """Add a steady power between two instants."""
    for cell in range(int(first_s // CELL_S), math.ceil(last_s / CELL_S)):
        seconds = min(last_s, (cell + 1) * CELL_S) - max(first_s, cell * CELL_S)
        energy_wh, covered_s = cells.get(cell, (0.0, 0.0))
        cells[cell] = (round(energy_wh + power_kw * seconds / 3.6, 4), round(covered_s + seconds, 3))


def history_of(cells: Cells, among: range | None = None) -> LoadHistory | None:
    """All the cells, or some of them. A quarter-hour that is less than half covered is a gap."""
    entries = cells.items() if among is None else ((cell, cells[cell]) for cell in among if cell in cells)
    known = {
        cell: max(energy_wh, 0) / 1000 * CELL_S / covered_s
        for cell, (energy_wh, covered_s) in entries
        if covered_s >= CELL_S / 2
    }
    if not known:
        return None
    span = range(min(known), max(known) + 1)
    energy_kwh = np.array([known.get(cell, np.nan) for cell in span])
    return LoadHistory(datetime.fromtimestamp(span.start * CELL_S, UTC), CELL_S / 60, energy_kwh)


def covers_a_day(cells: Cells) -> bool:
    return sum(covered_s for _, covered_s in cells.values()) >= 0.9 * DAY_S

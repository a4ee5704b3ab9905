"""The market prices that a community has settled on, and estimates of those that it lacks."""

from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from itertools import pairwise

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.clock.wall import DAY_S, wall_s
from peakshift.errors import PeerError
from peakshift.grid import TimeGrid
from peakshift.vectors import Vector

CELL_S = 900
UNITS = 10**7
"""Prices are whole numbers of 1/UNITS per kWh, so that sums come out alike on every processor."""
MAX_PRICE = 1e6
PER_MWH = 0.001
ESTIMATE_DAYS = 7
MAX_CELLS = 20 * DAY_S // CELL_S
MAX_VERSION = 2**31

Quotes = dict[int, int]
"""A price in `UNITS` for each quarter-hour, counted from 1970."""


def cells_of(grid: TimeGrid, spare_days: int = 0) -> range:
    """The quarter-hours whose prices bear on a horizon."""
    first_s = grid.start.timestamp() - (ESTIMATE_DAYS + spare_days) * DAY_S
    last_s = grid.end.timestamp() + spare_days * DAY_S
    return range(int(first_s // CELL_S), -int(-last_s // CELL_S))


def quoted_period(quotes: Quotes, zone: tzinfo) -> str:
    """To end a sentence that says which prices a source lacks. Empty if it has none at all."""
    if not quotes:
        return ""
    first, last = (datetime.fromtimestamp(cell * CELL_S, zone) for cell in (min(quotes), max(quotes) + 1))
    return f", only from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"


@dataclass
class PriceBook:
    """A version and a price for each quarter-hour."""

    entries: dict[int, tuple[int, int]] = field(default_factory=dict)
    changes: int = field(default=0, compare=False)
    """Counts them, so that what was worked out from the book can be kept until the next."""

    def on(self, grid: TimeGrid, zone: tzinfo, fallback: float) -> tuple[Vector, list[bool]]:
        """Each slot's mean price, and whether any of it is an estimate.

        The estimate is the mean of the known prices at the same time and kind of day, from a week before
        the horizon on; failing that, at that time of any day; then of all known prices; then `fallback`.
        """
        cells = cells_of(grid)
        days, clock_s = np.divmod(wall_s(np.array(cells, dtype=np.float64) * CELL_S, zone), DAY_S)
        times_of_day, is_weekday = clock_s.tolist(), np.is_busday(days.astype("datetime64[D]")).tolist()
        known = {cell: self.entries[cell][1] for cell in cells if cell in self.entries}
        by_time: dict[tuple[float, bool], list[int]] = {}
        for cell, price in known.items():
            index = cell - cells.start
            by_time.setdefault((times_of_day[index], is_weekday[index]), []).append(price)
        overall = sum(known.values()) // len(known) if known else 0

        def price_of(cell: int) -> int:
            if cell in known:
                return known[cell]
            time_s, kind = times_of_day[cell - cells.start], is_weekday[cell - cells.start]
            alike = by_time.get((time_s, kind)) or by_time.get((time_s, not kind))
            # A market can clear at zero, but a guess must not make electricity look free.
            return (sum(alike) // len(alike) if alike else 0) or overall or round(fallback * UNITS)

        edges_ms = [round(edge * 1000) for edge in edges_s(grid).tolist()]
        cell_ms = CELL_S * 1000
        prices, estimated = [], []
        for first, last in pairwise(edges_ms):
            covered = range(first // cell_ms, min(-(-last // cell_ms), cells.stop))
            total = sum(
                price_of(cell) * (min(last, (cell + 1) * cell_ms) - max(first, cell * cell_ms))
                for cell in covered
            )
            prices.append(total / ((last - first) * UNITS))
            estimated.append(any(cell not in known for cell in covered))
        return np.array(prices), estimated

    def rows(self) -> list[list[int]]:
        """For a file: [first cell, cells, version, price] for each run of equal entries."""
        rows: list[list[int]] = []
        for cell, (version, price) in sorted(self.entries.items()):
            if rows and rows[-1][0] + rows[-1][1] == cell and rows[-1][2:] == [version, price]:
                rows[-1][1] += 1
            else:
                rows.append([cell, 1, version, price])
        return rows


def read_book(rows: object) -> PriceBook:
    """The reverse of `PriceBook.rows`, for rows that anyone may have written."""
    if not isinstance(rows, list | tuple):
        raise PeerError("sent prices that are not a list")
    book, total = PriceBook(), 0
    for row in rows:
        if not isinstance(row, list | tuple) or len(row) != 4 or any(type(item) is not int for item in row):
            raise PeerError("sent a price that is not four whole numbers")
        first, count, version, price = row
        total += count
        if count < 1 or total > MAX_CELLS:
            raise PeerError(f"sent prices for none or more than {MAX_CELLS} quarter-hours")
        if not 1 <= version <= MAX_VERSION or abs(price) > MAX_PRICE * UNITS:
            raise PeerError("sent an absurd price")
        book.entries.update(dict.fromkeys(range(first, first + count), (version, price)))
    return book

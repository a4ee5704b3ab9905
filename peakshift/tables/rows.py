"""Rows of text, which is what every kind of file is first turned into."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peakshift.tables.values.cells import Cells, CellStore, Indices
from peakshift.tables.values.text import tidy_lines

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_BATCH_CELLS = 20_000


class RowBlock(NamedTuple):
    """Many rows at once, which spares a list for each."""

    lines: NDArray[np.int32]
    widths: NDArray[np.int32]
    cells: str
    """All the rows' cells, with line breaks between them."""

    @classmethod
    def of(cls, lines: Iterable[int], rows: list[list[str]]) -> "RowBlock":
        """Every row has a cell, if only an empty one."""
        widths = np.fromiter(map(len, rows), np.int32, len(rows))
        cells = "\n".join(chain.from_iterable(rows))
        if cells.count("\n") >= widths.sum():
            cells = "\n".join(cell.replace("\n", " ") for row in rows for cell in row)
        return cls(np.fromiter(lines, np.int32, len(rows)), widths, cells)


def in_blocks(rows: Iterable[Row]) -> Iterator[RowBlock]:
    lines: list[int] = []
    batch: list[list[str]] = []
    count = 0
    for line, cells in rows:
        lines.append(line)
        batch.append(cells or [""])
        count += len(cells) + 1
        if count > _BATCH_CELLS:
            yield RowBlock.of(lines, batch)
            lines, batch, count = [], [], 0
    if batch:
        yield RowBlock.of(lines, batch)


class Sheet:
    """The rows that are not empty, with tidy cells, each row ending at its last filled one.

    The name is empty unless the file has several parts.
    """

    def __init__(self, name: str, blocks: Iterable[RowBlock]) -> None:
        self.name = name
        self._store = CellStore()
        lines, firsts, widths = ([np.zeros(0, np.int32)] for _ in range(3))
        stored = 1
        for numbers, counts, cells in blocks:
            sizes = self._store.add(tidy_lines(cells))
            starts = np.cumsum(counts, dtype=np.int32) - counts
            ends = np.maximum.reduceat(
                np.where(sizes > 0, np.arange(1, len(sizes) + 1, dtype=np.int32), 0), starts
            )
            kept = ends > 0
            lines.append(numbers[kept])
            firsts.append(starts[kept] + stored)
            widths.append((ends - starts)[kept])
            stored += len(sizes)
        self.lines = np.concatenate(lines)
        self.widths = np.concatenate(widths)
        self._firsts = np.concatenate(firsts)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> Row:
        return self.lines.item(index), self._store.cells(self._firsts.item(index), self.widths.item(index))

    def head(self, count: int) -> list[Row]:
        return [self[index] for index in range(min(count, len(self)))]

    def rows(self, start: int = 0) -> Iterator[Row]:
        widths = self.widths[start:]
        before = np.cumsum(widths, dtype=np.int32) - widths
        places = np.repeat(self._firsts[start:] - before, widths)
        places += np.arange(len(places), dtype=np.int32)
        cells = iter(Cells(self._store, places))
        for line, width in zip(self.lines[start:], widths, strict=True):
            yield int(line), list(islice(cells, width))

    def column(self, at: int, rows: Indices | slice = slice(None)) -> Cells:
        """The cells at one place in those rows. A row that ends before it gives an empty one."""
        return Cells(self._store, np.where(at < self.widths[rows], self._firsts[rows] + at, 0))

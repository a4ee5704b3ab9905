"""Many short texts in little memory. A year of minutes as Python strings would fill a small computer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, count, filterfalse, islice, pairwise
from random import Random
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

SAMPLE = 200

Item = TypeVar("Item")
Indices = NDArray[np.int32] | NDArray[np.intp]
Mask = NDArray[np.bool_]

_CHUNK_BYTES = 1 << 17
_BATCH = 8192
_AS_SHAPE = bytes.maketrans(b"0123456789", b"1111111111")


def scattered_places(size: int) -> list[int]:
    """Some places from all over a list. Not every n-th, which would miss registers that take turns."""
    return list(range(size)) if size <= SAMPLE else sorted({0, *Random(0).sample(range(size), SAMPLE)})


def scattered_sample(items: Sequence[Item]) -> list[Item]:
    return [items[at] for at in scattered_places(len(items))]


def numbered(items: Sequence[Item], numbers: dict[Item, int]) -> NDArray[np.int32]:
    """Each item's number. An item that `numbers` lacks is entered with the next one."""
    if items and items[0] == items[-1] and items.count(items[0]) == len(items):  # spares hashing each
        return np.full(len(items), numbers.setdefault(items[0], len(numbers)), np.int32)
    numbers.update(zip(filterfalse(numbers.__contains__, dict.fromkeys(items)), count(len(numbers))))
    return np.fromiter(map(numbers.__getitem__, items), np.int32, len(items))


class CellStore:
    """Cells in one buffer, each ended by a line break. Cell 0 is empty, and stands for any that is absent."""

    def __init__(self) -> None:
        self._data = bytearray(b"\n")
        self._bounds = [np.array([0, 1], np.int32)]

    def add(self, text: str) -> NDArray[np.int32]:
        """Append the cells that line breaks separate in `text`, and give their sizes."""
        data = (text + "\n").encode(errors="replace")
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")).astype(np.int32) + 1
        self._bounds.append(ends + len(self._data))
        self._data += data
        sizes: NDArray[np.int32] = np.diff(ends, prepend=np.int32(0)) - 1
        return sizes

    @property
    def bounds(self) -> NDArray[np.int32]:
        """Where each cell begins, and where the last one ends."""
        if len(self._bounds) > 1:
            self._bounds = [np.concatenate(self._bounds)]
        return self._bounds[0]

    def cell(self, place: int) -> str:
        return self._data[self.bounds[place] : self.bounds[place + 1] - 1].decode()

    def joined(self, places: Indices) -> bytes:
        starts = self.bounds.take(places)
        sizes = self.bounds.take(places + 1) - starts
        data = np.frombuffer(self._data, np.uint8)
        if len(sizes) and sizes.min() == sizes.max():  # whole cells are far quicker to gather than bytes
            return sliding_window_view(data, int(sizes[0]))[starts].tobytes()
        shifts = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return bytes(data.take(shifts + np.arange(len(shifts))))


class Cells:
    """A column's texts, none of which holds a line break. It never changes, and selections share its store.

    It can be indexed and iterated like a list. `chunks`, `examples` and `coded` are quicker.
    """

    def __init__(self, store: CellStore, places: Indices) -> None:
        self._store = store
        self._places = places

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Cells":
        store = CellStore()
        unread = iter(texts)
        while batch := list(islice(unread, _BATCH)):
            store.add("\n".join(batch))
        return cls(store, np.arange(1, len(store.bounds) - 1, dtype=np.int32))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: int) -> str:
        return self._store.cell(int(self._places[row]))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(split_chunk, self.chunks()))

    def at(self, rows: Indices | Mask | slice) -> "Cells":
        return Cells(self._store, self._places[rows])

    @property
    def filled(self) -> Mask:
        return self._sizes() > 1

    def _sizes(self) -> NDArray[np.int32]:
        bounds = self._store.bounds
        return bounds[1:].take(self._places) - bounds.take(self._places)

    def chunks(self) -> Iterator[bytes]:
        """The cells in UTF-8, some thousands at a time, each followed by a line break."""
        ends = np.cumsum(self._sizes())
        cuts = np.searchsorted(ends, np.arange(0, ends[-1] if len(ends) else 0, _CHUNK_BYTES))
        del ends
        for first, last in pairwise(sorted({*cuts.tolist(), len(self)})):
            yield self._store.joined(self._places[first:last])

    def sample(self) -> list[str]:
        """Some of the cells that are not empty, from all over the column."""
        return list(self._sample)

    @cached_property
    def _sample(self) -> tuple[str, ...]:
        rows = np.flatnonzero(self.filled)
        return tuple(self.at(rows[scattered_places(len(rows))]))

    def examples(self) -> list[str]:
        """One cell of each shape. Cells of one shape differ only in digits, and not in a leading zero."""
        found: dict[bytes, bytes] = {}
        for chunk in self.chunks():
            marked = (b"\n" + chunk).replace(b"\n0", b"\n\0").replace(b"\n-0", b"\n-\0")
            found.update(
                zip(marked.translate(_AS_SHAPE).split(b"\n")[1:-1], chunk.split(b"\n"), strict=False)
            )
        return [cell.decode() for cell in found.values()]

    def distinct(self, most: float) -> list[str] | None:
        """Each text once, in order of appearance. None if there are more than `most`."""
        found: dict[str, None] = {}
        for chunk in self.chunks():
            found.update(dict.fromkeys(split_chunk(chunk)))
            if len(found) > most:
                return None
        return list(found)

    def coded(self) -> tuple[list[str], NDArray[np.int32]]:
        """Each text once, and each cell's place among them. For a column that repeats itself."""
        numbers: dict[str, int] = {}
        codes = [numbered(split_chunk(chunk), numbers) for chunk in self.chunks()]
        return list(numbers), np.concatenate([np.zeros(0, np.int32), *codes])

    def where(self, test: Callable[[str], object]) -> Mask:
        """Which cells pass a test. It is asked once for each text in a chunk."""
        passed = [np.zeros(0, np.bool_)]
        for chunk in self.chunks():
            numbers: dict[str, int] = {}
            codes = numbered(split_chunk(chunk), numbers)
            passed.append(np.array([bool(test(text)) for text in numbers])[codes])
        return np.concatenate(passed)


def split_chunk(chunk: bytes) -> list[str]:
    return chunk.decode().split("\n")[:-1]

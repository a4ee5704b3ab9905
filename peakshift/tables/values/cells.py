"""Many short texts in little memory. A year of minutes as Python strings would fill a small computer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import chain, count, filterfalse, islice, pairwise
from random import Random
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

SAMPLE = 200

Item = TypeVar("Item")
Indices = NDArray[np.int32] | NDArray[np.intp]
Mask = NDArray[np.bool_]

_CHUNK_BYTES = 1 << 17
_BATCH = 8192
_WORD_BYTES = 8
_WORD_MASKS = np.array([256**size - 1 for size in range(_WORD_BYTES + 1)], "<u8")
_AS_SHAPE = bytes.maketrans(b"0123456789", b"0000000000")


def scattered_places(size: int) -> list[int]:
    """Some places from all over a list. Not every n-th, which would miss registers that take turns."""
    return list(range(size) if size <= SAMPLE else _drawn_places(size))


@lru_cache(maxsize=64)
def _drawn_places(size: int) -> tuple[int, ...]:
    return tuple(sorted({0, *Random(0).sample(range(size), SAMPLE)}))


def scattered_sample(items: Sequence[Item]) -> list[Item]:
    return [items[at] for at in scattered_places(len(items))]


def numbered(items: Sequence[Item], numbers: dict[Item, int]) -> NDArray[np.int32]:
    """Each item's number. An item that `numbers` lacks is entered with the next one."""
    numbers.update(zip(filterfalse(numbers.__contains__, dict.fromkeys(items)), count(len(numbers))))
    return np.fromiter(map(numbers.__getitem__, items), np.int32, len(items))


def numbered_lines(chunk: bytes, numbers: dict[bytes, int]) -> NDArray[np.int32]:
    """As `numbered`, for a chunk's cells. Repeats are found in bulk among short or equally long ones."""
    size = chunk.index(b"\n") + 1
    if chunk.startswith(chunk[size:]) and len(chunk) % size == 0:
        return np.full(len(chunk) // size, numbers.setdefault(chunk[: size - 1], len(numbers)), np.int32)
    ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n")) + 1
    sizes = np.diff(ends, prepend=0)
    if sizes.max() <= _WORD_BYTES:
        words = gathered(chunk + bytes(_WORD_BYTES), ends - sizes, _WORD_BYTES).view("<u8")
        words &= _WORD_MASKS.take(sizes)
        ordered = np.sort(words)
        kinds = ordered[np.append(True, ordered[1:] != ordered[:-1])].searchsorted(words)
        first_of_kind = np.full(kinds.max() + 1, len(words))
        np.minimum.at(first_of_kind, kinds, np.arange(len(words)))
        firsts = np.sort(first_of_kind)
        places = firsts.searchsorted(first_of_kind).take(kinds)
        heads = [word[:-1] for word in words[firsts].view(f"S{_WORD_BYTES}").tolist()]
        codes: NDArray[np.int32] = numbered(heads, numbers).take(places)
        return codes
    if (sizes != size).any():
        return numbered(chunk.split(b"\n")[:-1], numbers)
    cells = np.frombuffer(chunk, f"S{size}")
    firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    heads = cells[firsts].tobytes().split(b"\n")[:-1]
    return numbered(heads, numbers).repeat(np.diff(firsts, append=len(cells)))


def gathered(data: bytes | bytearray, starts: Indices, size: int) -> NDArray[np.void]:
    """So many bytes from each start. Whole pieces are far quicker to gather than single bytes."""
    found: NDArray[np.void] = np.ndarray(len(data) - size + 1, f"V{size}", data, strides=(1,))[starts]
    return found


class Shapes:
    """A chunk's cells by their shape, which is their text with a zero for each digit."""

    def __init__(self, chunk: bytes) -> None:
        numbers: dict[bytes, int] = {}
        self.codes = numbered_lines(chunk.translate(_AS_SHAPE), numbers)
        """Each cell's place in `texts`."""
        self.texts = list(numbers)
        sizes = np.array([len(text) + 1 for text in self.texts]).take(self.codes)
        self.starts: NDArray[np.intp] = np.cumsum(sizes) - sizes
        """Where each cell begins in the chunk."""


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

    def cells(self, first: int, count: int) -> list[str]:
        """At least one."""
        bounds = self.bounds
        return self._data[bounds.item(first) : bounds.item(first + count) - 1].decode().split("\n")

    def joined(self, places: Indices) -> bytes:
        starts = self.bounds.take(places)
        sizes = self.bounds.take(places + 1) - starts
        if len(sizes) and sizes.min() == sizes.max():
            return gathered(self._data, starts, int(sizes[0])).tobytes()
        data = np.frombuffer(self._data, np.uint8)
        shifts = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return bytes(data.take(shifts + np.arange(len(shifts))))


class Cells:
    """A column's texts, none of which holds a line break. It never changes, and selections share its store.

    It can be indexed and iterated like a list. `chunks`, `examples` and `coded` are quicker.
    """

    def __init__(self, store: CellStore, places: Indices) -> None:
        self._store = store
        self._places = places
        self._distinct: list[str] | None = None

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
        return (
            self
            if isinstance(rows, slice) and rows == slice(None)
            else Cells(self._store, self._places[rows])
        )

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
        found: dict[tuple[bytes, int], bytes] = {}
        for chunk in self.chunks():
            shapes, data = Shapes(chunk), np.frombuffer(chunk, np.uint8)
            is_signed = data.take(shapes.starts) == ord("-")
            kinds = 2 * shapes.codes + (data.take(shapes.starts + is_signed) == ord("0"))
            ends = np.flatnonzero(np.diff(kinds, append=-1))  # of each run
            for kind, start in dict(
                zip(kinds[ends].tolist(), shapes.starts[ends].tolist(), strict=True)
            ).items():
                shape = shapes.texts[kind // 2]
                found[shape, kind % 2] = chunk[start : start + len(shape)]
        return [cell.decode() for cell in found.values()]

    def distinct(self, most: float) -> list[str] | None:
        """Each text once, in order of appearance. None if there are more than `most`."""
        if self._distinct is None:
            found: dict[bytes, int] = {}
            for chunk in self.chunks():
                numbered_lines(chunk, found)
                if len(found) > most:
                    return None
            self._distinct = [cell.decode() for cell in found]
        return list(self._distinct) if len(self._distinct) <= most else None

    def coded(self) -> tuple[list[str], NDArray[np.int32]]:
        """Each text once, and each cell's place among them. For a column that repeats itself."""
        numbers: dict[bytes, int] = {}
        codes = [numbered_lines(chunk, numbers) for chunk in self.chunks()]
        return [cell.decode() for cell in numbers], np.concatenate([np.zeros(0, np.int32), *codes])

    def where(self, test: Callable[[str], object]) -> Mask:
        """Which cells pass a test. It is asked once for each text in a chunk."""
        passed = [np.zeros(0, np.bool_)]
        for chunk in self.chunks():
            numbers: dict[bytes, int] = {}
            codes = numbered_lines(chunk, numbers)
            passed.append(np.array([bool(test(cell.decode())) for cell in numbers])[codes])
        return np.concatenate(passed)


def split_chunk(chunk: bytes) -> list[str]:
    return chunk.decode().split("\n")[:-1]

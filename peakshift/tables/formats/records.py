"""The table in a JSON document, however deeply a service has wrapped it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

from peakshift.tables import limits
from peakshift.tables.rows import Row
from peakshift.tables.values import headings
from peakshift.tables.values.cells import scattered_places
from peakshift.tables.values.numbers import read_amount
from peakshift.tables.values.text import cell_text
from peakshift.tables.values.times import numeric_time, read_cell_time

LIST_COLUMN = "list"
"""Holds the name of each row's list, where several lists make one table."""

_MOST_DEPTH = 12
_MOST_TITLES = 20
_MOST_NESTED_ITEMS = 8
_SESSIONS = headings.Words("sessions charges transactions ladevorgange")

Record = Mapping[str, object]


@dataclass
class _Candidate:
    """Lists whose records have the same names, as today's prices and tomorrow's do."""

    names: list[str]
    lists: list[tuple[list[Record], dict[str, str]]] = field(default_factory=list)
    """Each list's records, and the plain values of the records around it."""

    def outer_names(self) -> list[str]:
        names = dict.fromkeys(name for _, outer in self.lists for name in outer if name not in self.names)
        return list(islice(names, limits.MAX_COLUMNS))

    def outer_day(self) -> str | None:
        """The field around the lists that gives the date, if the records have only an hour or a time."""
        (first, *_), outer = self.lists[0]
        own = [_text(value) for value in first.values()]
        if any(map(_has_date, own)) or not (any(map(_is_time, own)) or any(map(headings.PERIOD, first))):
            return None
        days = [name for name, text in outer.items() if _has_date(text) and ":" not in text]
        return next((name for name in days if headings.TIME(name) and not headings.BOOKKEEPING(name)), None)

    def has_spans(self) -> bool:
        records, _ = self.lists[0]
        return any(sum(_has_date(_text(value)) for value in each.values()) > 1 for each in records[:20])

    def is_named_for_sessions(self) -> bool:
        return _SESSIONS(self.lists[0][1].get(LIST_COLUMN, "").rpartition(".")[2])

    def varies(self, outer_name: str) -> bool:
        return len({outer.get(outer_name) for _, outer in self.lists}) > 1


def timed_table(document: object, wanted: Collection[str] = (), *, sessions: bool = False) -> Iterator[Row]:
    """Titles, a row of names, and the numbered records of the table that has the most times.

    Nested fields get names with dots. A field of an enclosing record is a column if it tells rows apart
    or is `wanted`, and else a title. A table that has the `wanted` fields beats any other.
    With `sessions`, records with a start and an end count before the samples that they may hold.
    """
    candidates: dict[frozenset[str], _Candidate] = {}
    for records, outer in _lists(document, {}, _MOST_DEPTH):
        names = list(
            islice(dict.fromkeys(name for record in records for name in record), limits.MAX_COLUMNS + 1)
        )
        candidates.setdefault(frozenset(names), _Candidate(names)).lists.append((records, outer))
    if not candidates:
        return
    spanned = [candidate for candidate in candidates.values() if sessions and candidate.has_spans()]
    # Of equals the first counts, which is the outermost.
    best = max(spanned, key=_Candidate.is_named_for_sessions, default=None) or max(
        candidates.values(), key=lambda candidate: _merit(candidate, wanted)
    )
    day = best.outer_day()
    columns = [
        name for name in best.outer_names() if best.varies(name) or _is_named(name, wanted) or name == day
    ]
    titles = [
        f"{name}: {value}" for name, value in best.lists[0][1].items() if name not in (*columns, LIST_COLUMN)
    ]
    yield from ((0, [title]) for title in titles[-_MOST_TITLES:])
    yield 0, best.names + columns
    number = 0
    for records, outer in best.lists:
        shared = [outer.get(name, "") for name in columns]
        for record in records:
            number += 1
            yield number, [*(_text(record.get(name)) for name in best.names), *shared]


def _text(value: object) -> str:
    """A list is marked, so that it cannot pass for an empty cell."""
    return "[...]" if isinstance(value, dict | list) else cell_text(value)


def _is_named(name: str, wanted: Collection[str]) -> bool:
    return any(f".{name}".lower().endswith(f".{each}".lower()) for each in wanted)


def _is_time(text: str) -> bool:
    return bool(read_cell_time(text) or numeric_time(text))


def _has_date(text: str) -> bool:
    moment = read_cell_time(text)
    return bool(moment.date if moment else numeric_time(text))


def _merit(candidate: _Candidate, wanted: Collection[str]) -> tuple[bool, int, float, bool]:
    sizes = [len(records) for records, _ in candidate.lists]
    records, outer = candidate.lists[sizes.index(max(sizes))]
    sample = [records[at] for at in scattered_places(len(records))]
    texts = {name: [_text(record.get(name)) for record in sample] for name in candidate.names[:60]}
    timed = {
        name: {text for text in found if _is_time(text)}
        for name, found in texts.items()
        if not headings.BOOKKEEPING(name)
    }
    own_times = max(map(len, timed.values()), default=0) / len(sample) * sum(sizes)
    own_times = sum(sizes) if candidate.outer_day() else own_times
    outer_times = max(
        (len({around.get(name) for _, around in candidate.lists}) for name in outer if _is_time(outer[name])),
        default=0,
    )
    has_numbers = any(
        read_amount(text) is not None
        for name, found in texts.items()
        if not timed.get(name)
        for text in found
    )
    named = sum(any(_is_named(name, [each]) for name in [*candidate.names, *outer]) for each in wanted)
    # A time around a single list is the reply's own, and not its rows'.
    times = max(own_times, outer_times if outer_times > 1 else 0) * (1 if has_numbers else 0.5)
    return times > 0, named, times, own_times > 0


def _lists(item: object, outer: dict[str, str], depth: int) -> Iterator[tuple[list[Record], dict[str, str]]]:
    """Everything at or under `item` that can be read as records."""
    if not depth:
        return
    if isinstance(item, list):
        if records := _records(item):
            yield records, outer
        for inner in item:
            if isinstance(inner, dict) and _has_nested(inner):
                yield from _lists(inner, outer, depth - 1)
    elif isinstance(item, dict):
        if records := _keyed_by_time(item):
            yield records, outer
        plain = {name: cell_text(value) for name, value in item.items() if not isinstance(value, dict | list)}
        around = outer | dict(islice(plain.items(), _MOST_TITLES))
        if records := _side_by_side(item):
            yield records, around
        for name, inner in item.items():
            if isinstance(inner, dict | list):
                path = f"{outer[LIST_COLUMN]}.{name}" if LIST_COLUMN in outer else name
                yield from _lists(inner, around | {LIST_COLUMN: path}, depth - 1)


def _has_nested(record: Record) -> bool:
    return not {dict, list}.isdisjoint(map(type, record.values()))


def _records(items: list[object]) -> list[Record]:
    """A list of records, or of rows with or without a first row of names."""
    if records := [_flat(item) for item in items if isinstance(item, dict)]:
        return records
    rows = [item for item in items if isinstance(item, list)]
    if not rows:
        return []
    if all(isinstance(cell, str) and not _is_time(cell) for cell in rows[0]) and rows[0]:
        names = rows.pop(0)
    else:
        names = [f"column {at + 1}" for at in range(min(max(map(len, rows)), limits.MAX_COLUMNS + 1))]
    return [dict(zip(names, row, strict=False)) for row in rows]


def _flat(record: Record, depth: int = 4) -> Record:
    """With `{"a": {"b": 1}}` as `a.b`, and a short list of numbers as `a.1`, `a.2` and so on."""
    if not depth or not _has_nested(record):
        return record
    flat: dict[str, object] = {}
    for name, value in record.items():
        if isinstance(value, list) and len(value) <= _MOST_NESTED_ITEMS and _are_plain(value):
            value = {str(at): each for at, each in enumerate(value, 1)}
        if isinstance(value, dict):
            flat.update((f"{name}.{inner}", each) for inner, each in _flat(value, depth - 1).items())
        else:
            flat[name] = value
    return flat


def _are_plain(items: list[object]) -> bool:
    return {dict, list}.isdisjoint(map(type, items))


def _side_by_side(item: Record) -> list[Record]:
    """The longest lists of plain values, if there are several of that length."""
    lists = {name: value for name, value in item.items() if isinstance(value, list) and _are_plain(value)}
    longest = max(map(len, lists.values()), default=0)
    columns = {name: value for name, value in lists.items() if len(value) == longest}
    if len(columns) < 2:
        return []
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _keyed_by_time(item: Record) -> list[Record]:
    if not item or not all(map(_is_time, islice(item, 5))):
        return []
    return [
        {"time": time, **(_flat(value) if isinstance(value, dict) else {"value": value})}
        for time, value in item.items()
    ]

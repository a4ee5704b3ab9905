"""CSV and its relatives: finding the separator, and splitting lines into cells."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np

from peakshift.tables import limits
from peakshift.tables.inquiry import Inquiry
from peakshift.tables.rows import Row, RowBlock, in_blocks
from peakshift.tables.values.cells import scattered_sample
from peakshift.tables.values.numbers import split_number
from peakshift.tables.values.text import Text, tidy, visible
from peakshift.tables.values.times import numeric_time, read_cell_time

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MOST_TITLE_ROWS = 20
_LINES_IN_HEADING = 4
_LINES_IN_NOTE = 200


def timed_rows(text: Text, inquiry: Inquiry) -> Iterator[RowBlock]:
    """The rows of a table of times and numbers, split at the separator that sets those apart."""
    blocks = (scattered_sample(list(filter(None, lines))) for lines in text.blocks())
    sample = [line[:2000] for line in scattered_sample(list(chain.from_iterable(blocks))) if line.strip()]
    scores = _scores(sample, inquiry)
    is_wrapped = not any(scores.values()) and sum(line.startswith('"') for line in sample) > len(sample) / 2
    if is_wrapped:
        scores = _scores(_unwrapped(sample), inquiry)
    separator = next(mark for mark, score in scores.items() if score >= max(scores.values()) / 2)
    inquiry.note(f"columns separated by {_SEPARATORS[separator]}")
    number = 1
    for lines in _between_rows(text.blocks()) if text.counts['"'] else text.blocks():
        lines = _unwrapped(lines) if is_wrapped else lines
        block = _one_row_a_line(lines, separator, number)
        yield from [block] if block else in_blocks(split_rows(lines, separator, inquiry, number))
        number += len(lines)


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that did not know the separator saved each whole line as one quoted cell."""
    return [re.sub(r'^"(.*)"[,;]*$', r"\1", line).replace('""', '"') for line in lines]


def _between_rows(blocks: Iterable[list[str]]) -> Iterator[list[str]]:
    """The same lines, in blocks that do not end inside a quoted cell."""
    held: list[str] = []
    for block in blocks:
        lines = held + block
        cut = len(lines)
        if "".join(lines).count('"') % 2:
            unsure = range(len(lines) - 1, -1, -1)[:_LINES_IN_HEADING]
            cut = next((at for at in unsure if lines[at].count('"') % 2), cut)
        held = lines[cut:]
        yield lines[:cut]
    yield held


def _one_row_a_line(lines: list[str], separator: str, first_line: int) -> RowBlock | None:
    """All the rows at once. None if a quote spans lines or spaces separate, which need `split_rows`."""
    if separator == " " or not lines:
        return None
    numbers = np.arange(first_line, first_line + len(lines), dtype=np.int32)
    text = "\n".join(lines)
    cells = text.replace(separator, "\n")
    if '"' not in text or _has_only_plain_quotes(cells):
        data = np.frombuffer(f"{text}\n".encode(errors="replace"), np.uint8)
        last_cells = np.flatnonzero(data[(data == ord(separator)) | (data == ord("\n"))] == ord("\n"))
        return RowBlock(numbers, np.diff(last_cells, prepend=-1).astype(np.int32), cells.replace('"', ""))
    try:
        rows = list(csv.reader([*lines, ""], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return None
    return RowBlock.of(numbers, [row or [""] for row in rows[:-1]]) if len(rows) == len(lines) + 1 else None


def _has_only_plain_quotes(cells: str) -> bool:
    """Whether the quotes come in pairs that each enclose one whole line of `cells`."""
    data = np.frombuffer(f"\n{cells}\n".encode(errors="replace"), np.uint8)
    marks = np.flatnonzero((data == ord('"')) | (data == ord("\n")))
    quotes = np.flatnonzero(data[marks] == ord('"'))
    opening, closing = quotes[::2], quotes[1::2]
    return (
        np.array_equal(opening + 1, closing)
        and bool((data[marks[opening] - 1] == ord("\n")).all())
        and bool((data[marks[closing] + 1] == ord("\n")).all())
    )


def headed_rows(text: Text, is_header: Callable[[list[str]], bool], inquiry: Inquiry) -> Iterator[Row]:
    """The rows of a list that people keep, from its header on. Nothing if it has none.

    Titles above it and comments are passed over. Cells may be names, so they lose only what nobody can see.
    """
    lines = list(chain.from_iterable(text.blocks()))
    if all(re.fullmatch(r'"(?:[^"]|"")*"[,;]*|', line) for line in lines):
        lines = _unwrapped(lines)
    for start, line in enumerate(islice(lines, _MOST_TITLE_ROWS)):
        for separator in ",;\t|":
            if is_header([tidy(cell) for cell in line.split(separator)]):
                for number, cells in split_rows(lines[start:], separator, inquiry, start + 1, free_text=True):
                    if len(cells) > 1 or not re.match(r"#\s|```", "".join(cells)):
                        yield number, [visible(cell) for cell in cells]
                return


def split_rows(
    lines: Iterable[str], separator: str, inquiry: Inquiry, first_line: int = 1, *, free_text: bool = False
) -> Iterator[Row]:
    """Each row with the line on which it starts. Only the lines of one row are held at a time.

    A quoted cell may hold line breaks, but a stray quote must not swallow the rows after it. Among times and
    numbers it ends with its line. In `free_text` nothing tells where it should end, so it is refused.
    """
    most_lines = _LINES_IN_NOTE if free_text else _LINES_IN_HEADING
    unread = iter(lines)
    put_back: deque[str] = deque()

    def take() -> str | None:
        return put_back.popleft() if put_back else next(unread, None)

    number = first_line
    while (line := take()) is not None:
        if '"' not in line and separator != " ":
            yield number, line.split(separator, limits.MAX_CELLS)
            number += 1
            continue
        taken = [line]
        cells, in_quotes = _parse(line, separator, inquiry, number)
        while in_quotes and len(taken) < most_lines and (following := take()) is not None:
            taken.append(following)
            cells, in_quotes = _parse("\n".join(taken), separator, inquiry, number)
        # Among times and numbers, a quote that pairs up on a later line opens that line's own cell.
        is_stray = in_quotes or (len(taken) > 1 and not free_text and taken[-1].count('"') % 2 == 0)
        if is_stray and free_text:
            raise inquiry.error("has a quote that is never closed", "close it, or remove it", number)
        if is_stray:
            put_back.extendleft(reversed(taken[1:]))
            taken = [line]
            cells, _ = _parse(line, separator, inquiry, number)
        yield number, cells
        number += len(taken)


def _parse(text: str, separator: str, inquiry: Inquiry, line: int) -> tuple[list[str], bool]:
    """The cells of one row, and whether the text ends inside quotes."""
    if separator == " ":  # a unit in brackets, "pm" or a time of day belongs to the cell before it
        text = re.sub(r"(?i) (?=[(\[]|[ap]m\b)", "\xa0", text.strip())
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "\xa0", text, count=1)
    reader = csv.reader([text, ""], delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        raise inquiry.error(
            "has a cell of absurd length", "check that this is the right file", line
        ) from None
    return cells, reader.line_num > 1


def _scores(sample: list[str], inquiry: Inquiry) -> dict[str, int]:
    """In order of preference, up to one that is sure to have half the best score."""
    scores = {}
    for separator in _SEPARATORS:
        scores[separator] = _score(
            [line for line in sample if separator in line or '"' in line], separator, inquiry
        )
        if scores[separator] == sum(scores.values()) >= len(sample) / 2:
            break
    return scores


def _score(sample: list[str], separator: str, inquiry: Inquiry) -> int:
    """How many lines fall into a time and something else."""
    score = 0
    for _, cells in split_rows(sample, separator, inquiry):
        if len(cells) < 2:
            continue
        cells = [tidy(cell) for cell in cells[:40]]
        timed = any(read_cell_time(cell) or numeric_time(cell) for cell in cells)
        least = 4 if not timed else separator == " "
        score += not least or sum(split_number(cell) is not None for cell in cells) >= least
    return score

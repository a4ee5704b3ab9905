"""Typed reading of a JSON or TOML table, with errors that name the file, the field and the fix."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TypeVar

import numpy as np

from peakshift.errors import InputError, shown
from peakshift.vectors import Vector

MAX_NAME_CHARS = 64

Choice = TypeVar("Choice", bound=str)


class _WrongLengthError(InputError):
    def __init__(self, where: str, count: int, slots: int) -> None:
        super().__init__(where, f"has {count} values for {slots} slots", f"give exactly {slots}")
        self.count = count
        self.slots = slots


@contextmanager
def slots_of(minutes: float) -> Iterator[None]:
    """Within this, the error for a list of the wrong length also says how long a slot is."""
    try:
        yield
    except _WrongLengthError as error:
        fix = f"{error.fix}, one for every {minutes:g} minutes"
        if error.count and (fitting := minutes * error.slots / error.count) in (5, 10, 15, 30, 60):
            fix += f"; these would fit slots of {fitting:g} minutes"
        raise InputError(error.where, f"{error.problem} of {minutes:g} minutes", fix) from None


class Fields:
    """One table and where it came from. A field with no default is required; `null` counts as left out."""

    def __init__(self, table: object, where: str) -> None:
        if not isinstance(table, dict):
            raise InputError(where, f"is {shown(table)}, not a table", "write it as named fields")
        self.raw: dict[str, object] = table
        self.where = where

    def __contains__(self, key: str) -> bool:
        return self.raw.get(key) is not None

    def error(self, key: str, problem: str, fix: str) -> InputError:
        return InputError(f"{self.where}: {key}", problem, fix)

    def allow(self, *keys: str) -> None:
        """Refuse every other key: a misspelt one would silently take its default."""
        for key in self.raw:
            if key not in keys:
                raise self.error(
                    shown(key), "is not a known field", suggest(str(key), keys, "remove it, or ")
                )

    def version(self, newest: int, default: int | None = None) -> int:
        """The `format` field, which this release must be able to read."""
        if default is None and "format" not in self:
            raise self.error("format", "is missing", f"set it to {newest}, at the top of the file")
        found = self.integer("format", default, least=1)
        if found > newest:
            raise self.error(
                "format", f"is {found}, and this release reads up to {newest}", "upgrade Peakshift"
            )
        return found

    def value(self, key: str, default: object, expected: str) -> object:
        found = self.raw.get(key)
        if found is None and default is None:
            raise self.error(key, "is missing", f"add it as {expected}")
        return default if found is None else found

    def number(
        self,
        key: str,
        default: float | None = None,
        *,
        least: float = -1e15,
        above: float = -math.inf,
        most: float = 1e15,
    ) -> float:
        return self._number(key, self.value(key, default, "a number"), least, above, most)

    def _number(self, key: str, found: object, least: float, above: float, most: float) -> float:
        if isinstance(found, np.integer | np.floating):  # as from `list(array)` or a data frame's row
            found = found.item()
        if isinstance(found, bool) or not isinstance(found, int | float) or found != found:
            raise self.error(key, f"is {shown(found)}, not a number", "write a number such as 1.5, unquoted")
        if found <= above and above > -math.inf:
            raise self.error(key, f"is {shown(found)}", f"make it more than {above:g}")
        if found < least:
            raise self.error(key, f"is {shown(found)}", f"make it at least {least:g}")
        if found > most:
            raise self.error(key, f"is {shown(found)}", f"make it at most {most:g}")
        return float(found)

    def integer(self, key: str, default: int | None = None, *, least: int = 0, most: int = 10**15) -> int:
        if isinstance(text := self.raw.get(key), str):
            span = f" from {least} to {most}" if most < 10**15 else ""
            raise self.error(key, f"is {shown(text)}, not a number", f"write a whole number{span}, unquoted")
        found = self.number(key, default, least=least, most=most)
        if not found.is_integer():
            raise self.error(key, f"is {found}", "write a whole number")
        return int(found)

    def flag(self, key: str, default: bool = False) -> bool:
        found = self.value(key, default, "true or false")
        if not isinstance(found, bool):
            raise self.error(key, f"is {shown(found)}", "write true or false, unquoted")
        return found

    def text(self, key: str, default: str | None = None) -> str:
        found = self.value(key, default, "text in quotes")
        if not isinstance(found, str):
            raise self.error(key, f"is {shown(found)}, not text", "put it in quotes")
        return found

    def name(self, key: str, default: str | None = None) -> str:
        """An id or a device's name: any short text on one line."""
        found = self.text(key, default)
        if not is_name(found):
            raise self.error(key, f"is {shown(found)}", f"use 1 to {MAX_NAME_CHARS} printable characters")
        return found

    def choice(self, key: str, options: Collection[Choice], default: Choice | None = None) -> Choice:
        found = self.value(key, default, "one of " + ", ".join(options))
        for option in options:
            if option == found:
                return option
        raise self.error(key, f"is {shown(found)}", suggest(str(found), options))

    def time(self, key: str) -> datetime:
        """An instant. Without an offset it could be any of 24, so one is required."""
        example = "a time such as 2026-01-12T08:00:00+01:00"
        found = self.value(key, None, example)
        try:
            moment = found if isinstance(found, datetime) else datetime.fromisoformat(str(found).strip())
        except ValueError:
            raise self.error(key, f"is {shown(found)}, not an ISO time", f"write {example}") from None
        if moment.utcoffset() is None:
            raise self.error(key, f"is {shown(str(found))}, which has no UTC offset", f"write {example}")
        if not 1900 <= moment.year <= 2200:
            raise self.error(key, f"is in the year {moment.year}", "use a year from 1900 to 2200")
        return moment

    def series(
        self,
        key: str,
        slots: int,
        default: float | None = None,
        *,
        least: float = -1e15,
        above: float = -math.inf,
        most: float = 1e15,
    ) -> Vector:
        """One number per slot, or one number for all of them."""
        found = self.value(key, default, f"a number or a list of {slots}")
        if isinstance(found, np.ndarray):
            found = found.tolist()
        if not isinstance(found, list | tuple):
            return np.full(slots, self._number(key, found, least, above, most))
        if len(found) != slots:
            raise _WrongLengthError(f"{self.where}: {key}", len(found), slots)
        if not all(type(item) in (float, int) and above < item and least <= item <= most for item in found):
            for slot, item in enumerate(found):
                self._number(f"{key}[{slot}]", item, least, above, most)
        return np.array(found, dtype=np.float64)

    def items(self, key: str) -> list[object]:
        """A list, empty if left out."""
        found = self.value(key, (), "a list")
        if not isinstance(found, list | tuple):
            raise self.error(key, f"is {shown(found)}, not a list", "write it as a list")
        return list(found)

    def table(self, key: str, *, optional: bool = False) -> "Fields":
        return Fields(self.value(key, {} if optional else None, "a table"), f"{self.where}: {key}")

    def tables(self, key: str) -> Iterator["Fields"]:
        for index, item in enumerate(self.items(key)):
            yield Fields(item, f"{self.where}: {key}[{index}]")


def is_name(text: str) -> bool:
    # The two joiners print nothing themselves, but Persian words and many emoji are spelt with them.
    visible = text.replace("\u200c", "").replace("\u200d", "")
    return len(text) <= MAX_NAME_CHARS and visible.isprintable() and bool(visible.strip())


def suggest(found: str, options: Collection[str], otherwise: str = "") -> str:
    """A fix for a word that is not among the options."""
    import difflib  # only a mistake pays for the import

    close = difflib.get_close_matches(found.lower().strip(), list(options), n=1)
    if close:
        return f"write {close[0]!r} if that is what you meant"
    return f"{otherwise}use one of " + ", ".join(map(repr, list(options)[:20]))

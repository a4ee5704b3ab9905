"""Numbers as people read them, in the terminal and in the report alike."""

import math
from collections.abc import Sequence


def rounded(number: float | None) -> str:
    """Four significant digits or the whole number, in plain notation wherever that is readable."""
    if number is None:
        return "n/a"
    if abs(number) < 1e-9:
        return "0"
    if not 1e-3 <= abs(number) < 1e12:
        return f"{number:.3g}"
    magnitude = math.floor(math.log10(abs(float(f"{number:.4g}"))))  # 0.99996 has become 1.000
    return f"{number:,.{max(0, 3 - magnitude)}f}"


def quantity(number: float, noun: str) -> str:
    return f"{number:,.1f}".removesuffix(".0") + f" {noun}{'s' * (number != 1)}"


def share_of(some: int, total: int, noun: str) -> str:
    return quantity(total, noun) if some == total else f"{some:,} of {quantity(total, noun)}"


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table's lines, all of one length: names to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]

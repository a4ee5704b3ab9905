"""The number in a single cell, with either decimal mark and any grouping of thousands."""

import re

_NUMBER = re.compile(
    r"([-+−]?(?:\d[\d.,'’ ]{0,80}|[.,]\d{1,30})(?:[eE][-+]?\d{1,3})?) ?([kKM]?[wW][hH]?)?", re.ASCII
)
_CURRENCY = r"(?:[€£$¢]|EUR|GBP|USD|AUD|CHF|NOK|SEK|DKK|PLN|CZK|kr\.?|zł|Kč|øre|öre|snt|cents?|ct|[cp])"
_MONEY = re.compile(
    rf"(?P<open>\()?(?P<sign>[-−–]?) ?(?:{_CURRENCY} ?)?(?P<digits>-?\d(?:[\d.,'’ ]{{0,40}}\d)?)"
    rf"(?: ?{_CURRENCY}(?: ?/ ?[km]wh)?)?(?P<close>\))?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_BLANKS = frozenset(
    {
        "",
        "na",
        "n/a",
        "n/e",
        "#n/a",
        "#nv",
        "nan",
        "null",
        "none",
        "nil",
        "unknown",
        "unavailable",
        "missing",
        "k.a.",
    }
)


def is_blank(text: str) -> bool:
    return text.lower().strip("-–—?* ") in _BLANKS


def split_number(text: str) -> tuple[str, str] | None:
    """A number's digits without grouping spaces, and the unit written after it."""
    if text.endswith("-") and text[:1].isdigit():  # as accounting programs write it
        text = f"-{text[:-1]}"
    found = _NUMBER.fullmatch(text)
    return (re.sub("['’ ]", "", found[1]).replace("−", "-"), found[2] or "") if found else None


def decimal_mark(digits: str) -> str | None:
    """The decimal mark that a number gives away. 1,234 gives none, and 1,234,567 gives the point."""
    last = max(digits.rfind("."), digits.rfind(","))
    if last < 0 or _GROUPED.fullmatch(digits):
        return None
    mark = digits[last]
    return mark if digits.count(mark) == 1 else ".,".replace(mark, "")


def to_float(digits: str, mark: str) -> float | None:
    """The value of `split_number`'s digits. `mark` decides only where the digits do not."""
    mark = decimal_mark(digits) or mark
    whole, _, fraction = digits.partition(mark)
    head, *groups = whole.split("," if mark == "." else ".")
    if any(len(group) != 3 for group in groups):
        return None
    try:
        return float(f"{head}{''.join(groups)}{'.' if fraction else ''}{fraction}")
    except ValueError:
        return None


def without_currency(text: str) -> str:
    """-€0.21, 0,21 EUR/kWh, 21p and the accountant's (0.21) as plain numbers. Other text stays as it is."""
    found = _MONEY.fullmatch(text)
    if not found or bool(found["open"]) != bool(found["close"]):
        return text
    return ("-" if found["open"] else found["sign"].replace("–", "-")) + found["digits"]


def read_amount(text: str) -> float | None:
    """A cell read by itself, with or without a currency sign. A lone mark, as in 1,234, is a decimal mark."""
    found = split_number(without_currency(text))
    if found is None:
        return None
    digits, unit = found
    return None if unit else to_float(digits, "," if "," in digits else ".")

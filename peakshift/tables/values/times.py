"""The date, the time or the range of times in a single cell."""

import re
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.tables.values.headings import SUMMARY, plain

_EPOCH = date(1970, 1, 1).toordinal()


class WrittenDate(NamedTuple):
    """Three numbers as written. Their order may take the whole column to tell."""

    first: int
    second: int
    third: int
    orders: tuple[str, ...]
    dotted: bool = False

    def day(self, order: str) -> int | None:
        """Days from 1970, or None for no real date. `order` counts only where the date leaves it open."""
        if len(self.orders) == 1:
            order = self.orders[0]
        parts = dict(zip(order, (self.first, self.second, self.third), strict=True))
        year = parts["y"] + 2000 if parts["y"] < 100 else parts["y"]
        try:
            return date(year, parts["m"], parts["d"]).toordinal() - _EPOCH if 1990 <= year <= 2100 else None
        except ValueError:
            return None


class CellTime(NamedTuple):
    """A date, a time of day or both, and the end if the cell holds a range."""

    date: WrittenDate | None
    time_s: float | None
    offset_s: float | None = None
    until: "CellTime | None" = None


_MONTHS = (
    "jan ene gen tammi sty led",
    "feb fev helmi lut uno",
    "mar mrt maa mrz bre",
    "apr avr abr huhti kwi dub",
    "may mai mei mag maj touko kve",
    "jun juin giu kesa cze cerv",
    "jul juil lug heina lip cervenc cervenec",
    "aug aou ago elo sie srp",
    "sep set syys wrz zar",
    "oct okt ott out loka paz rij",
    "nov marras lis",
    "dec dez dic des joulu gru pro",
)
_STEMS = {stem: number for number, stems in enumerate(_MONTHS, 1) for stem in stems.split()}
_OFFSET_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_OFFSET_HOURS |= {"MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
_NAME = r"[^\W\d_]{3,12}\.?"
# Any one word, in any script, since no list would hold every language's weekdays. Two in Vietnamese.
_WEEKDAY = r"(?:Thứ\ |Chủ\ |יום\ )?[^\W\d_][^\s\d,;:()/]{0,19}"
_DATE = re.compile(
    rf"""(?:(?P<weekday>{_WEEKDAY}),?\ (?:(?:den|der|d\.|le|el|il|the)\ )?)??
    (?: (?P<a>\d{{4}}|\d\d?) (?P<mark>[-/.])\ ? (?P<b>\d\d?) (?P=mark)\ ? (?P<c>\d{{4}}|\d\d?)\.?
      | (?P<y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)
      | (?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?[-/\ ]?(?:de\ |of\ )?(?P<month>{_NAME})[-/,\ ]{{0,2}}(?:de\ )?
        (?P<year>\d{{4}}|\d\d)
      | (?P<us_month>{_NAME})\ (?P<us_day>\d\d?)(?:st|nd|rd|th)?,?\ (?P<us_year>\d{{4}})
    )(?:$|(?:[Tt_:]|,?\ (?:-\ |\(?(?P<after>{_WEEKDAY})\)?,?\ )?)(?=\d))""",
    re.VERBOSE,
)
_WEEKDAY_LAST = re.compile(rf"(.*\d\.?),? \(?({_WEEKDAY})\)?")
_LETTERED_HOUR = re.compile(r"\b0?2[AB](?=:)")
"""The repeated hour, as Austria and Germany write it. The order of the rows tells the two apart."""
_EASTERN_DATE = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?")
_TIME = re.compile(
    r"""(?P<h>\d\d?) (?: [:.h](?P<m>[0-5]\d) (?:[:.](?P<s>[0-5]\d(?:[.,]\d{1,9})?))? | h )?
    \ ?(?:(?P<half>[ap])\.?\ ?m\.?|uhr)?
    \ ?\(?(?P<name>[a-z]{1,4})?\)?
    \ ?(?:(?P<sign>[-+])(?P<oh>[01]?\d)(?::?(?P<om>[0-5]\d))?)?\)?(?:\[[\w/]+\])?""",
    re.VERBOSE | re.IGNORECASE,
)
_RANGE = re.compile(r" (?:-|–|to|bis|tot|a|à) |–|(?<=[\dMm])[-/](?=\d{4}-)")
_TIME_RANGE = re.compile(r"(.*?(?<![\d:])\d\d?[:.]\d\d(?::\d\d)?) ?- ?(\d\d?[:.]\d\d(?::\d\d)?)")
_HOUR_RANGE = re.compile(r"(.+ )?([012]?\d)h? ?[-–] ?([012]?\d)(?: ?h| Uhr)?")
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_LONGEST = 100
_REMEMBERED_HOURS = 2 * 366 * 24
"""A street's files cover the same hours, which are then parsed once for all."""


@lru_cache(maxsize=_REMEMBERED_HOURS)
def read_cell_time(text: str) -> CellTime | None:
    """A date, a time of day, both, or a range between two such. None for any other text."""
    if not 3 <= len(text) <= _LONGEST or _DECIMAL.fullmatch(text):
        return None
    # 00:00-01:00 is a range, but 00:00-05:00 is more likely a time west of Greenwich.
    if (span := read_time_range(text)) and span.until and _is_soon_after(span, span.until):
        return span
    if (found := _HOUR_RANGE.fullmatch(text)) and (int(found[3]) - int(found[2])) % 24 == 1:
        start = read_instant(f"{found[1] or ''}{found[2]}:00")
        return start and start._replace(until=_time(f"{found[3]}:00"))
    if moment := read_instant(text) or span:
        return moment
    for mark in _RANGE.finditer(text):
        start = read_instant(text[: mark.start()].strip())
        end = read_instant(text[mark.end() :].strip())
        if start and end:
            return start._replace(until=end)
    if (found := _WEEKDAY_LAST.fullmatch(text)) and not SUMMARY(found[2]):
        moment = read_cell_time(found[1])
        return moment if moment and moment.date and not found[1].isdigit() else None
    return None


def read_time_range(text: str) -> CellTime | None:
    """A cell that ends in two times of day with a hyphen between them, however far apart."""
    found = None if re.search(r"\dT", text) else _TIME_RANGE.fullmatch(text)
    if not found or found[1].count(":") > found[2].count(":"):  # an offset has no seconds
        return None
    start = read_instant(found[1])
    end = _time(found[2])
    return start._replace(until=end) if start and end else None


def _is_soon_after(start: CellTime, end: CellTime) -> bool:
    apart_s = ((end.time_s or 0) - (start.time_s or 0) + HOUR_S) % DAY_S
    return start.date is None or apart_s <= 3 * HOUR_S


def read_instant(text: str) -> CellTime | None:
    """As `read_cell_time`, but never a range."""
    if not text.isascii():
        text = _EASTERN_DATE.sub(r"\1-\2-\3 ", text).strip()
    text = _LETTERED_HOUR.sub("02", text)
    found = _DATE.match(text)
    if not found:
        return _time(text) if ":" in text or text[-1:] in ("m", "M") or "h" in text else None
    if any(word and SUMMARY(word) for word in (found["weekday"], found["after"])):
        return None
    written = _date(found)
    rest = text[found.end() :]
    if written is None or not rest:
        return CellTime(written, None) if written else None
    if found["y"] and (compact := re.fullmatch(r"(\d\d)(\d\d)(\d\d)?(\D.*)?", rest)):
        rest = f"{compact[1]}:{compact[2]}:{compact[3] or '00'}{compact[4] or ''}"
    time = _time(rest)
    return time and CellTime(written, time.time_s, time.offset_s)


def _date(found: re.Match[str]) -> WrittenDate | None:
    if found["y"]:
        return WrittenDate(int(found["y"]), int(found["m"]), int(found["d"]), ("ymd",))
    if found["a"]:
        first = found["a"]
        third = found["c"]
        if len(first) < 4 and len(third) < 2:  # an OBIS code or a version, such as 1.8.0
            return None
        orders = ("ymd",) if len(first) == 4 else ("dmy", "mdy") if len(third) == 4 else ("dmy", "mdy", "ymd")
        return WrittenDate(int(first), int(found["b"]), int(third), orders, found["mark"] == ".")
    month = _month(found["month"] or found["us_month"])
    year = found["year"] or found["us_year"]
    day = found["day"] or found["us_day"]
    return WrittenDate(int(year), month, int(day), ("ymd",)) if month else None


@lru_cache(maxsize=256)
def _month(name: str) -> int | None:
    word = plain(name)
    # The longest stem counts: Finnish November begins like March, and Czech July like June.
    return _STEMS.get(max((stem for stem in _STEMS if word.startswith(stem)), key=len, default=""))


@lru_cache(maxsize=4096)
def _time(text: str) -> CellTime | None:
    found = _TIME.fullmatch(text)
    if not found or (hour := int(found["h"])) > 25:
        return None
    name = (found["name"] or "").upper()
    if name and name not in _OFFSET_HOURS and not (len(name) > 2 and name.endswith("T")):
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "pP")
    time_s = hour * HOUR_S + int(found["m"] or 0) * 60 + float((found["s"] or "0").replace(",", "."))
    if found["sign"]:
        offset_s = int(found["oh"]) * HOUR_S + int(found["om"] or 0) * 60
        return CellTime(None, time_s, -offset_s if found["sign"] == "-" else offset_s)
    # Names such as CST mean several zones, so they are left to the user's.
    return CellTime(None, time_s, _OFFSET_HOURS[name] * HOUR_S if name in _OFFSET_HOURS else None)


_SPREADSHEET_EPOCH_DAYS = 25569
_NUMERIC_TIME = re.compile(r"[1-5]\d{4,13}(?:[.,]\d{1,20})?")


def numeric_time(text: str) -> str | None:
    """ISO text for a number that may be a time: Unix time, YYYYMMDDhhmm or a spreadsheet's day count."""
    if not _NUMERIC_TIME.fullmatch(text):
        return None
    if re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d(?:[0-5]\d){1,2}", text):
        return f"{text[:8]}T{text[8:]}"
    number = float(text.replace(",", "."))
    if 36526 <= number < 55000:
        moment = datetime.fromtimestamp(round((number - _SPREADSHEET_EPOCH_DAYS) * DAY_S), UTC)
        return moment.replace(tzinfo=None).isoformat()
    return unix_time(number)


def numeric_time_s(text: str) -> float | None:
    """As `numeric_time`, in seconds from 1970 on the number's own clock."""
    try:
        return datetime.fromisoformat(numeric_time(text) or "").replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def unix_time(number: float) -> str | None:
    """ISO text for seconds or milliseconds from 1970, if they give a likely year."""
    for seconds in (number, number / 1000):
        if 1e9 <= seconds < 2.5e9:
            return datetime.fromtimestamp(seconds, UTC).isoformat()
    return None

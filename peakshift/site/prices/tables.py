"""The prices in one table: which rows, which column, and for how long each holds."""

import json
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, distinct_times_s, usual_step_s, wall_s
from peakshift.errors import InputError, shown
from peakshift.site.prices.book import PER_MWH
from peakshift.site.prices.sources import PriceSource
from peakshift.tables.columns.amounts import NumberStyle, NumberStyles
from peakshift.tables.columns.placing import instants_s, spanning_rows
from peakshift.tables.columns.stamps import Stamps, read_stamps
from peakshift.tables.inquiry import Inquiry, TableOptions
from peakshift.tables.layout import Column, Table, find_table, is_summary
from peakshift.tables.rows import Sheet
from peakshift.tables.values import headings
from peakshift.tables.values.cells import Cells, Indices
from peakshift.tables.values.numbers import is_blank, read_amount, without_currency
from peakshift.tables.values.times import read_cell_time
from peakshift.tables.wide import one_row_per_interval
from peakshift.vectors import Vector

MOST_DAYS = 30 * 366
"""Of prices in one file, so that a few rows cannot stand for millions of quarter-hours."""

_LONGEST_S = 31 * DAY_S
_MOST_EMPTY_COLUMNS = 64
_LISTED = 12
_WRITE_TIME = "write it like 2026-01-12T00:00+01:00"
_IN_CENTS = re.compile(
    r"(?i)(?<![^\W\d_])(?:(?:euro)?cents?|ct|snt|[øö]re|pence|rp|[cp¢](?= ?/ ?kwh)|(?<=\d)[cp¢])(?![^\W_])"
)
_OTHER_AUCTION = re.compile(r"(?i)sequence [2-9]$")
_NO_PRICE = headings.Words("""
    id ids code count index nr no position sequence duration resolution hour period quantity *volum*
    renewables version level rank
""")


class NoPricesError(InputError):
    """A reply that is in order, and empty."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "holds no prices", "give rows such as 2026-01-12T00:00+01:00,0.21")


class PriceSpan(NamedTuple):
    start_s: float
    end_s: float
    price: float
    """Per kWh, in the community's currency."""


@dataclass
class PriceOptions(TableOptions):
    date_order: str | None = None
    decimal: str | None = None


def table_prices(sheet: Sheet, source: PriceSource, inquiry: Inquiry) -> list[PriceSpan]:
    """In order of time, and without overlaps."""
    table = find_table(sheet, inquiry)
    if table is None:
        raise NoPricesError(inquiry.source)
    _check_nothing_lost(table, inquiry)
    table = one_row_per_interval(_with_unpublished(table), inquiry, lambda _: False)
    if not len(table.lines):
        return []
    table = _chosen_rows(table, source, inquiry)
    found = read_stamps(table, inquiry)
    if found is None or not found[1]:
        raise NoPricesError(inquiry.source)
    stamps, rest = found
    column = _price_column(rest, source.column, inquiry)
    prices = _prices(column, rest, table, source, inquiry)
    starts_s, lengths_s = _times_s(stamps, prices, table, source, inquiry)
    for row in np.flatnonzero(np.isnan(starts_s) & (np.nan_to_num(prices) != 0)).tolist():
        if not is_summary(table.row(row)[1]):
            raise inquiry.error(
                f"has no date and time in {shown(table.row(row)[1])}", _WRITE_TIME, table.line(row)
            )
    rows = np.argsort(starts_s, kind="stable")[: np.isfinite(starts_s).sum()]
    rows = rows[~spanning_rows(starts_s[rows], lengths_s[rows])]  # a day's mean, or a block's
    ends_s = _ends_s(starts_s[rows], lengths_s[rows], inquiry.zone or UTC)
    known = np.isfinite(prices[rows])
    rows = rows[known]
    _check_one_price_a_time(
        starts_s, prices, rows, [each for each in rest if each is not column], table, inquiry
    )
    ends_s = ends_s[known]
    if (ends_s - starts_s[rows]).sum() > MOST_DAYS * DAY_S:
        raise inquiry.error("covers more than 30 years", "give a shorter period")
    spans = map(PriceSpan, starts_s[rows].tolist(), ends_s.tolist(), prices[rows].tolist())
    return list({span.start_s: span for span in spans}.values())


def _check_nothing_lost(table: Table, inquiry: Inquiry) -> None:
    """Only summaries and a footer may be left out, and no part of a number."""
    for line, cells in table.left_out:
        is_footer = line > table.lines[-1] and sum(map(str.isdigit, cells[0])) < 6
        if not (is_summary(cells) or is_footer or cells[0].startswith("#")):
            raise inquiry.error(f"has no date and time in {shown(cells)}", _WRITE_TIME, line)


def _with_unpublished(table: Table) -> Table:
    """Rows end at their last filled cell, so prices that are not published yet have only their heading."""
    blank = Cells.of([""]).at(np.zeros(len(table.lines), np.int32))
    names = table.headings[len(table.columns) :][:_MOST_EMPTY_COLUMNS]
    return replace(table, columns=[*table.columns, *(Column(name, blank) for name in names)])


def _listed(names: list[str]) -> str:
    return ", ".join(map(shown, names[:_LISTED]))


def _named(columns: list[Column], name: str) -> list[Column]:
    """The columns of that name, else those whose nested name ends in it, else those that have its words."""
    wanted = " ".join(name.lower().split())
    words = f" {headings.plain(name)} "
    return (
        [column for column in columns if column.name.lower() == wanted]
        or [column for column in columns if column.name.lower().endswith(f".{wanted}")]
        or [column for column in columns if words.strip() and words in f" {headings.plain(column.name)} "]
    )


def _chosen_rows(table: Table, source: PriceSource, inquiry: Inquiry) -> Table:
    for name, value in source.where.items():
        found = _named(table.columns, name)
        if len(found) != 1:
            fix = f"set where to one of {_listed([column.name for column in table.columns])}"
            raise inquiry.error(f"has no single field {shown(name)}", fix)
        cells = found[0].cells
        rows = cells.where(lambda cell: _is_same(cell, value))  # noqa: B023
        if not rows.any():
            fix = f"set it in where to one of {_listed(cells.coded()[0])}"
            raise inquiry.error(f"has no row whose {shown(name)} is {shown(value)}", fix)
        table = table.at(rows)
    # ENTSO-E's own download lists a second exchange's auction beside the one that is paid.
    for column in table.columns:
        if column.name.lower() == "sequence" and "sequence" not in map(str.lower, source.where):
            table = table.at(~column.cells.where(_OTHER_AUCTION.search))
    if not len(table.lines):
        raise NoPricesError(inquiry.source)
    return table


def _is_same(cell: str, value: str) -> bool:
    """A list may be named by the last part of its path, and 1 is 1.0."""
    cell, value = cell.casefold(), value.strip().casefold()
    if (amount := read_amount(cell)) is not None:
        return amount == read_amount(value)
    return cell == value or cell.endswith(f".{value}")


def _has_amounts(column: Column) -> bool:
    return any(read_amount(cell) is not None for cell in column.cells.examples())


def _price_column(columns: list[Column], wanted: str | None, inquiry: Inquiry) -> Column:
    numeric = [column for column in columns if _has_amounts(column)]
    likely = [column for column in numeric if not _NO_PRICE(column.name) or headings.PRICE(column.name)]
    named = [column for column in columns if headings.PRICE(column.name)]
    blank = [column for column in columns if column.cells.where(is_blank).all()]
    # While every price is blank, a column of ids or volumes must not pass for them.
    found = likely or [column for column in named if column in blank] or numeric or named or blank or columns
    if wanted is not None:
        found = _named(columns, wanted)
    if len(found) == 1:
        return found[0]
    names = _listed([column.name for column in (found if len(found) > 1 else numeric or columns)])
    problem = (
        f"has no single column {shown(wanted)}" if wanted else "does not have exactly one column of prices"
    )
    raise inquiry.error(problem, f"set column to one of {names}")


def _prices(
    column: Column, others: list[Column], table: Table, source: PriceSource, inquiry: Inquiry
) -> Vector:
    """Per kWh, and NaN where there is none yet."""
    bare = Column(column.name, Cells.of(map(without_currency, column.cells)))
    scale = source.scale
    label = f"{column.name} {column.cells[0]}"
    if scale == 1 and re.search(r"(?i)(?:/|per|_) ?mwh", label):
        scale = PER_MWH
    # With no bound on its prices, the community may count in cents itself.
    elif scale == 1 and source.most_usual and _IN_CENTS.search(label):
        scale = 0.01
    scale *= source.rate_for(label, inquiry)
    styles = NumberStyles([bare, *(other for other in others if other is not column)], inquiry)
    style = _style_by_size(bare, source.estimate / scale) if styles.doubtful(bare) else None
    values = (style or styles.settled(bare)).values(bare.cells)
    broken = np.isnan(values) & ~bare.cells.where(is_blank)
    if broken.any():
        row = int(broken.argmax())
        raise inquiry.error(
            f"has the price {shown(column.cells[row])}", "write a number such as 0.21", table.line(row)
        )
    return values * scale


def _style_by_size(column: Column, usual: float) -> NumberStyle | None:
    """1,234 read two ways differs a thousandfold, so only one reading can be near the usual price."""
    shapes = {cell[-4:-3] for cell in column.cells.examples() if re.search("[.,]", cell)}
    doubtful = column.cells.at(column.cells.where(re.compile("[.,]").search))
    fitting = []
    for style in (NumberStyle("."), NumberStyle(",")):
        sizes = np.abs(np.nan_to_num(style.values(doubtful)))
        if len(shapes) == 1 and 1 / 20 < np.median(sizes) / abs(usual) < 20:
            fitting.append(style)
    return fitting[0] if len(fitting) == 1 else None


def _times_s(
    stamps: Stamps, prices: Vector, table: Table, source: PriceSource, inquiry: Inquiry
) -> tuple[Vector, Vector]:
    """Each row's start, and its length if the table tells it. NaN for a row without a time."""
    timed = np.flatnonzero(np.isfinite(stamps.day_s))
    starts_s = np.full(len(prices), np.nan)
    clock = source.timezone or stamps.zone or inquiry.zone or UTC
    starts_s[timed] = instants_s(stamps.at(timed), prices[timed], clock)
    lengths_s = np.array(stamps.length_s)
    if stamps.marks == "end":
        step_s = usual_step_s(starts_s)
        if not 0 < step_s <= HOUR_S:
            raise inquiry.error("gives only the ends of its intervals", "add a column with their starts")
        return starts_s - step_s, np.full(len(prices), step_s)
    if not stamps.time_s.any() and not _has_times_of_day(table):
        next_days = replace(stamps, day_s=stamps.day_s + np.where(lengths_s > 0, lengths_s, DAY_S)).at(timed)
        lengths_s[timed] = instants_s(next_days, prices[timed], clock) - starts_s[timed]
    return starts_s, lengths_s


def _has_times_of_day(table: Table) -> bool:
    moments = (read_cell_time(cell) for column in table.columns for cell in column.cells.examples())
    return any(moment and moment.time_s is not None for moment in moments)


def _ends_s(starts_s: Vector, lengths_s: Vector, zone: tzinfo) -> Vector:
    """A local end time can be an hour out at a clock change, so the next start bounds it."""
    distinct_s = distinct_times_s(starts_s)
    following_s = np.append(distinct_s, math.inf)[np.searchsorted(distinct_s, starts_s, "right")]
    # Each day has its own step, since markets have changed from hours to quarter-hours overnight.
    days = (wall_s(starts_s, zone) // DAY_S).tolist()
    steps: dict[float, Counter[float]] = {}
    for day, step_s in zip(days, (following_s - starts_s).tolist(), strict=True):
        if step_s < math.inf:
            steps.setdefault(day, Counter())[min(step_s, HOUR_S)] += 1
    usual_s = {day: counts.most_common(1)[0][0] for day, counts in steps.items()}
    guessed_s = np.array([usual_s.get(day, min(usual_s.values(), default=HOUR_S)) for day in days])
    ends_s: Vector = np.minimum(
        starts_s + np.where(lengths_s > 0, lengths_s, guessed_s).clip(0, _LONGEST_S), following_s
    )
    return ends_s


def _check_one_price_a_time(
    starts_s: Vector, prices: Vector, rows: Indices, labels: list[Column], table: Table, inquiry: Inquiry
) -> None:
    clashes = np.flatnonzero((np.diff(starts_s[rows]) == 0) & (np.diff(prices[rows]) != 0))
    if not len(clashes):
        return
    first, second = rows[clashes[0] : clashes[0] + 2].tolist()
    telling = [
        each for each in labels if each.cells[first] != each.cells[second] and each.cells.distinct(100)
    ]
    fix = "keep one price area only, or check timezone if the clocks change then"
    if telling:
        label = min(telling, key=lambda each: (_has_amounts(each), len(each.cells.coded()[0])))
        key = label.name if re.fullmatch(r"[\w-]+", label.name, re.ASCII) else json.dumps(label.name)
        fix = f"choose the rows, as in where = {{ {key} = {json.dumps(label.cells[first][:60])} }}"
    raise inquiry.error("gives a second price for the same time", fix, table.line(second))

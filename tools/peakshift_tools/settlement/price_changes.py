"""Noticing that the settings have been edited since the month began, from the copies that were kept."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from pathlib import Path

import numpy as np

from peakshift.clock.wall import DAY_S
from peakshift.errors import InputError
from peakshift.grid import TimeGrid
from peakshift.site.calendar import ROLLING_SLOT_MINUTES
from peakshift_tools.options.community_file import read_any_settings, read_rolling_calendar
from peakshift_tools.options.kept_settings import BILLED_FILE, HISTORY_FOLDER, KeptSettings, read_kept

_SOME_MARKET_PRICE = 0.1234567


def billed_copy(settings: Path, out: Path, grid: TimeGrid) -> tuple[str, bytes]:
    """The name and content of the copy that goes with a month's statements."""
    copy = KeptSettings(out / BILLED_FILE, settings, month=f"{grid.start:%Y-%m}")
    return BILLED_FILE, copy.encode(read_any_settings(settings).table("community").raw, settings.parent)


def check_no_other_prices(settings: Path, earlier: Sequence[Path], out: Path, grid: TimeGrid) -> None:
    """Raises `InputError` if prices may have held in the month that none of the given files has."""
    given = None
    for kept, what, day in (*_deployed(settings, out, grid), *_billed(settings, out, grid)):
        given = given or [_prices(file, grid) for file in (settings, *earlier)]
        try:
            prices = _prices(kept.path, grid)
        except InputError:  # such as prices in cents, which were never the supplier's
            continue
        if prices not in given:
            raise InputError(
                str(settings),
                f"has other prices than those {what}, and the bill depends on when they changed",
                f"add --before {day} {kept.path}, with the first day of the supplier's new prices; "
                "or --reprice, if the earlier ones were wrong",
            )


def _copies(pattern: str, settings: Path, out: Path) -> list[KeptSettings]:
    """In the folders beside the settings and beside the statements."""
    folders = {folder.resolve(): folder for folder in (out.parent, settings.parent)}.values()
    return read_kept(path for folder in folders for path in folder.glob(f"*/{pattern}"))


def _own(copies: list[KeptSettings], settings: Path) -> list[KeptSettings]:
    """With none, the file may have a new name. With some, the rest are another street's."""
    return [each for each in copies if each.origin == settings.resolve()]


def _deployed(settings: Path, out: Path, grid: TimeGrid) -> Iterator[tuple[KeptSettings, str, str]]:
    """The revisions that were in force in the month, latest first. The earliest stands for all before it."""
    copies = sorted(_copies(f"{HISTORY_FOLDER}/*.toml", settings, out), key=lambda each: each.path.parent)
    if streets := {each.path.parent for each in _own(copies, settings)}:
        copies = [each for each in copies if each.path.parent in streets]
    for _, revisions in groupby(copies, lambda each: each.path.parent):
        until: datetime | None = None
        for kept in reversed(list(revisions)):
            if kept.since and until and kept.since >= until:  # it was replaced before its time
                continue
            if (kept.since is None or kept.since < grid.end) and (until is None or until > grid.start):
                day = f"{until.astimezone(grid.start.tzinfo):%Y-%m-%d}" if until else "DAY"
                yield kept, f"that were deployed as revision {kept.revision}", day
            until = kept.since or until


def _billed(settings: Path, out: Path, grid: TimeGrid) -> Iterator[tuple[KeptSettings, str, str]]:
    """The last month before, and this one. Statements of the last day are drafts, which may be corrected."""
    month, copies = f"{grid.start:%Y-%m}", _copies(BILLED_FILE, settings, out)
    latest = max((each.month for each in copies if each.month < month), default=None)
    before = [each for each in copies if each.month == latest]
    same = [each for each in copies if each.month == month]
    if own := _own(before + same, settings):
        before = _own(before, settings) or before
        same = [each for each in same if each in own or each.path.parent.resolve() == out.resolve()]
    for kept in before[-1:] + [each for each in same if each.path.stat().st_mtime < time.time() - DAY_S]:
        yield kept, f"by which {kept.month} was billed", "DAY"


def _prices(path: Path, month: TimeGrid) -> list[object]:
    """All that a file makes the month cost, so that a new fuse or another season's rate is no change."""
    calendar = read_rolling_calendar(path)
    sources = calendar.prices, calendar.export_prices
    prices, export_prices = (each and replace(each, estimate=_SOME_MARKET_PRICE) for each in sources)
    minutes = calendar.slot_minutes
    grid = TimeGrid(month.start, minutes, round(month.slots * month.slot_minutes / minutes))
    terms = replace(calendar, fixed=grid, prices=prices, export_prices=export_prices).terms_at(0)
    supply, tariff = terms.planned_supply, terms.tariff
    real = supply.prices(tariff)
    series = np.array([real.import_price, real.export_price, *(() if terms.supply else (tariff.a, tariff.b))])
    by_least_slot = series.round(9).repeat(round(minutes / min(ROLLING_SLOT_MINUTES)), axis=1)
    markets = [each and each.subscription for each in sources]
    return [by_least_slot.tolist(), supply.meter, supply.peak.rule, markets]

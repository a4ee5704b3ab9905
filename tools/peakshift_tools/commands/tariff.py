"""`peakshift tariff`: show the prices that a community's settings give, before anyone runs on them."""

import argparse
import sys
import time
from datetime import date
from pathlib import Path

import numpy as np

from peakshift.clock.local import midnight_s
from peakshift.errors import InputError, shown
from peakshift.site.calendar import Calendar
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_tools.options.community_file import UNKNOWN_SIZE, fetch_terms, read_any_calendar

_USUAL_SIZE = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG.toml", help="any file with a [community]")
    add("--date", metavar="DATE", help="the horizon's first day (default: today)")
    add("--load-kw", type=float, nargs="+", default=[], metavar="KW", help="loads to price, where a > 0")


def run(args: argparse.Namespace) -> int:
    calendar = read_any_calendar(args.config)
    size = _USUAL_SIZE if calendar.rules.size == UNKNOWN_SIZE else calendar.rules.size
    loads_kw = args.load_kw or [size * each for each in (0.5, 1, 2)]
    if not all(abs(load_kw) <= 1e9 for load_kw in loads_kw):
        raise InputError("--load-kw", "is not a load", "give the whole community's draw in kW, such as 20")
    terms, estimated = fetch_terms(calendar, _day_s(args.date, calendar))
    grid = terms.grid
    columns = _columns(terms, loads_kw)
    print(f"{'start':22}", *(f"{name:>11}" for name in columns))
    for slot, is_estimated in enumerate(estimated):
        cells = [f"{column[slot]:11.6g}".replace(" inf", "none") for column in columns.values()]
        print(grid.time_at(slot).isoformat(timespec="minutes"), *cells, *["estimated"] * is_estimated)
    print(_in_words(terms.supply), file=sys.stderr)
    return 0


def _columns(terms: Terms, loads_kw: list[float]) -> dict[str, Vector]:
    tariff, supply, grid = terms.tariff, terms.supply, terms.grid
    columns = {"c": tariff.c}
    if tariff.a.any():
        columns = {"a": tariff.a, "b": tariff.b, **columns}
        for load_kw in loads_kw:
            columns[f"at {load_kw:g} kW"] = tariff.price(np.full(grid.slots, load_kw * grid.slot_hours))
    if supply is not None:
        columns |= {"export": supply.export_price, "limit kW": supply.limit_kw}
        if np.isfinite(supply.export_limit_kw).any():
            columns["export kW"] = supply.export_limit_kw
        if supply.peak.rule.periods:
            columns["peak weight"] = supply.peak.weight
    return columns


def _in_words(supply: Supply | None) -> str:
    if supply is None:
        return "There is no [community.supply], so this is the community's agreed price and no supplier's."
    words = "The street shares one meter." if supply.meter == "shared" else "Each home has its own meter."
    return f"{words} {supply.peak.rule.words() if supply.peak else 'There is no peak charge.'}"


def _day_s(text: str | None, calendar: Calendar) -> float:
    if text is None:
        return time.time()
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not 2000 <= day.year <= 2150:
        raise InputError("--date", f"is {shown(text)}", "write a date such as 2026-01-12")
    return midnight_s(day, calendar.zone)

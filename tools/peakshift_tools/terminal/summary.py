"""A result in a terminal. Plain text, because importing rich would take longer than most solves."""

import os
import textwrap
from typing import TextIO

import numpy as np

from peakshift.study.result import Result
from peakshift_tools.number_text import aligned, quantity, rounded, share_of
from peakshift_tools.terminal import load_chart

_MOST_WARNINGS = 8
_GOOD = "1;32"
_BAD = "1;31"
_WARNING = "33"
_FAINT = "2"
_STRONG = "1"
_CURVE_STYLES = {"Load before": "33", "Load after": "32"}

Line = tuple[str, str]
"""Some text and its ANSI style."""


def print_summary(result: Result, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    width = _width(stream)
    blocks = load_chart.BLOCKS.encode(encoding, "ignore").decode(encoding) == load_chart.BLOCKS
    coloured = stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    sections = [
        _wrapped(_verdict(result), width),
        _table(result, width),
        _wrapped(_quality(result), width),
        _curves(result, width, load_chart.BLOCKS if blocks else load_chart.ASCII),
        _wrapped(_assumptions(result), width),
        _wrapped(_warnings(result), width),
    ]
    text = "\n\n".join(
        "\n".join(f"\x1b[{style}m{line}\x1b[0m" if coloured and style else line for line, style in section)
        for section in sections
        if section
    )
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _width(stream: TextIO) -> int:
    if (columns := os.environ.get("COLUMNS", "")).isdecimal() and int(columns):
        return int(columns)
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except (OSError, ValueError):
        return 80


def _wrapped(lines: list[Line], width: int) -> list[Line]:
    return [
        (part, style)
        for line, style in lines
        for part in textwrap.wrap(line, max(width, 10), subsequent_indent="  ", break_on_hyphens=False)
    ]


def _verdict(result: Result) -> list[Line]:
    homes = share_of(len(result.ids), len(result.scenario.ids), "home")
    if result.mode == "central":
        goal = "least total cost" if result.method == "social" else "equilibrium"
        effort = quantity(result.rounds, "round")
        how = f"central solver, {goal}"
    else:
        ticks = quantity(result.rounds, "tick") + " per home"
        effort = ticks if result.mode == "gossip" else quantity(result.rounds, "round")
        effort += f" and {quantity(result.messages, 'message')}"
        how = f"{result.mode} mode, {result.method} method"
    if result.converged:
        return [(f"Converged in {effort}", _GOOD), (f"{homes}, {how}", _FAINT)]
    hint = " The default, --method admm, needs far fewer rounds." if result.method == "paper" else ""
    return [
        (f"Not converged after {effort}", _BAD),
        (f"{homes}, {how}. These are the best feasible plans found.{hint}", _FAINT),
    ]


def _table(result: Result, width: int) -> list[Line]:
    figures = result.summary()
    rows = [("", "before", "after", "change")]
    names = {"peak_kw": "Peak, kW", "par": "Peak-to-average", "cost": "Total cost"}
    if (supply := result.scenario.supply) is not None:
        names["cost"] = "Supplier's bill"
        if supply.peak:
            names["peak_charge"] = "of it, peak charge"
        if supply.has_limit or np.isfinite(supply.export_limit_kw).any():
            names["over_limit_kwh"] = "Over the limit, kWh"
        if result.fuses:
            names["over_fuse_amps"] = "Most over a fuse, A"
    for key, name in names.items():
        before = figures[f"{key}_before"]
        after = figures[f"{key}_after"]
        change = f"{(after - before) / abs(before):+z.1%}" if before and after is not None else ""
        rows.append((name, rounded(before), rounded(after), change))
    heading, *lines = aligned(rows)
    if len(heading) > width:
        return _wrapped([(f"{name}: {before} to {after}", "") for name, before, after, _ in rows[1:]], width)
    return [(heading, _FAINT), *((line, "") for line in lines)]


def _quality(result: Result) -> list[Line]:
    if result.gap is None:
        lines = ["Gap: unknown, because no check covered all these plans"]
    else:
        lines = [
            f"Gap: {max(result.gap, 0.0):.2g} (the largest share of its bill that a home could save alone)"
        ]
    if result.choice_gap is not None:
        lines.append(f"Choice gap: {result.choice_gap:.2g} (the same, if it also changed an on/off choice)")
    figures = result.summary()
    if shortfall_kwh := figures.get("shortfall_kwh"):
        homes = quantity(sum(kwh > 0 for kwh in result.shortfalls_kwh.values()), "home")
        lines.append(f"Unmet needs: {rounded(shortfall_kwh)} kWh in {homes}, which the bill leaves out")
    if wear_cost := figures.get("wear_cost"):
        lines.append(f"Battery wear: {rounded(wear_cost)}, which counts in the least total cost")
    above = figures["above_least"]
    if result.least_cost is not None and above is not None:
        distance = "less than 0.001%" if above < 1e-5 else f"{above:.3%}"
        lines.append(f"Least total cost: {rounded(result.least_cost)}; these plans cost {distance} more")
    return [(line, "") for line in lines]


def _curves(result: Result, width: int, glyphs: str) -> list[Line]:
    loads = dict(zip(_CURVE_STYLES, (result.load_before_kwh, result.load_kwh), strict=True))
    lines: list[Line] = []
    supply = result.scenario.supply
    limits_kw = [] if supply is None else [supply.limit_kw, -supply.export_limit_kw]
    for name, chart in load_chart.draw(loads, result.scenario.grid, width, glyphs, limits_kw).items():
        lines += [(name, _STRONG), *((line, _CURVE_STYLES[name]) for line in chart)]
    if lines:
        lines[-1] = (lines[-1][0], _FAINT)
    return lines


def _assumptions(result: Result) -> list[Line]:
    return [("Assumptions", _STRONG), *((f"- {text}", _FAINT) for text in result.assumptions)]


def _warnings(result: Result) -> list[Line]:
    warnings = result.warnings
    lines = [(f"Warning: {warning}", _WARNING) for warning in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        lines.append((f"The result file lists {len(warnings) - _MOST_WARNINGS:,} more.", _WARNING))
    return lines

"""Filling in the report of one negotiation."""

import math
from html import escape
from os import PathLike
from pathlib import Path

import numpy as np

from peakshift.files import write_output
from peakshift.study.result import Result
from peakshift.vectors import Vector
from peakshift_tools.report import billing, wording
from peakshift_tools.report.shell import self_contained


def write_report(result: Result, path: str | PathLike[str]) -> None:
    write_output(Path(path), _page(result).encode())


def _page(result: Result) -> str:
    rules = billing.compare(result)
    places = dict(
        {place: escape(text) for place, text in wording.explanations(result).items()},
        headline=escape(wording.headline(result)),
        setting=escape(wording.setting(result)),
        tone="good" if result.converged else "bad",
        verdict="Converged" if result.converged else "Not converged",
        notices="".join(f'<p class="notice">{escape(notice)}</p>' for notice in wording.notices(result)),
        figures="".join(
            "<div><dt>{}</dt><dd>{}</dd><dd>{}</dd></div>".format(*map(escape, figure))
            for figure in wording.figures(result)
        ),
        measure=escape(wording.measure(result)),
        effort=escape(wording.effort(result)),
        payers="".join(f"<li>{escape(line)}</li>" for line in wording.who_pays_more(result.ids, rules)),
        assumptions="".join(f"<li>{escape(text)}</li>" for text in result.assumptions),
        rules="".join(f'<th colspan="3" scope="colgroup">{escape(bills.rule)}</th>' for bills in rules),
    )
    return self_contained(Path(__file__).with_name("report.html"), places, _data(result, rules))


def _data(result: Result, rules: tuple[billing.Bills, ...]) -> dict[str, object]:
    grid = result.scenario.grid
    loads = {"before": result.load_before_kwh, "after": result.load_kwh}
    return {
        "edges": [grid.time_at(slot).isoformat() for slot in range(grid.slots + 1)],
        "load_kw": {when: _short(load / grid.slot_hours) for when, load in loads.items()},
        **_prices_and_limits(result, loads),
        "round_name": "ticks per home" if result.mode == "gossip" else "round",
        "checks": [
            {"round": check.round, "gap": check.gap} for check in result.checks if check.gap < math.inf
        ],
        "ids": result.ids,
        "energy_kwh": _short(result.plans_kwh.sum(axis=1)),
        "rules": [
            {
                "name": bills.rule,
                "before": _short(bills.before),
                "after": _short(bills.after),
                "change": _short(bills.change),
            }
            for bills in rules
        ],
    }


def _prices_and_limits(result: Result, loads: dict[str, Vector]) -> dict[str, object]:
    """An infinite limit becomes null, which leaves a hole in its line."""
    tariff, supply = result.scenario.tariff, result.scenario.supply
    if supply is None:
        return {"price": {when: _short(tariff.price(load)) for when, load in loads.items()}, "limits": {}}
    prices = {"import": tariff.c, "export": supply.export_price, "signal": result.price}
    limits = {"Limit": supply.limit_kw, "Export limit": -supply.export_limit_kw}
    if supply.peak_price and supply.peak_paid_kw:
        limits["Peak paid for"] = np.full_like(tariff.c, supply.peak_paid_kw)
    return {
        "price": {name: _short(price) for name, price in prices.items() if price is not None},
        "limits": {name: _short(kw) for name, kw in limits.items() if np.isfinite(kw).any()},
    }


def _short(values: Vector) -> list[float]:
    return [float(f"{value:.8g}") for value in values.tolist()]

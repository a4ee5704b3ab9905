"""Filling in the report of one negotiation."""

import math
from os import PathLike
from pathlib import Path

import numpy as np

from peakshift.files import write_output
from peakshift.study.result import Result
from peakshift.vectors import Vector
from peakshift_tools.pages import render_with_charts
from peakshift_tools.report import billing, wording


def write_report(result: Result, path: str | PathLike[str]) -> None:
    rules = billing.compare(result)
    values = {"result": result, "rules": rules, "wording": wording}
    page = render_with_charts("report/report.html", "report/report.js", _data(result, rules), **values)
    write_output(Path(path), page.encode())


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
    if supply.peak and supply.peak.rule.paid_kw:
        limits["Peak paid for"] = np.full_like(tariff.c, supply.peak.rule.paid_kw)
    return {
        "price": {name: _short(price) for name, price in prices.items() if price is not None},
        "limits": {name: _short(kw) for name, kw in limits.items() if np.isfinite(kw).any()},
    }


def _short(values: Vector) -> list[float]:
    return [float(f"{value:.8g}") for value in values.tolist()]

"""What a reader must know beside a result's figures: what went unmet, and what was only assumed."""

from collections.abc import Mapping

import numpy as np

from peakshift.errors import shown
from peakshift.grid import TimeGrid
from peakshift.model.home import Home
from peakshift.model.parts.part import when
from peakshift.model.plans import Plan
from peakshift.site.rows import StreetRows, fuse_name
from peakshift.study.bulk import PlainHomes
from peakshift.study.scenario import Scenario
from peakshift.vectors import Vector

AGREED_PRICE = (
    "Money is the community's agreed price, which rises with the load, and not what a supplier charges. "
    "For real bills, add the street's contract as `supply`."
)

_AT_THE_FLOOR = 2e-3
"""A peak within this share of the least that the homes' limits allow is set by those limits."""


def shortfall_kwh(home: Home, plan: Plan) -> float:
    return home.flexible_shortfall_kwh(plan) + sum(device.shortfall_kwh for device in plan.devices)


def plan_warnings(scenario: Scenario, plans: Mapping[str, Plan], cells_kwh: Vector) -> list[str]:
    """Where these plans break the street's limits, the scenario's own warnings, and every unmet need."""
    if scenario.rows is None:
        return list(scenario.warnings)
    present = [home for home in scenario.homes if home.id in plans]

    def named(home: Home, sentences: tuple[str, ...]) -> list[str]:
        return [f"home {shown(home.id)}: {sentence}" for sentence in sentences]

    # What a home would have lacked anyway is part of what it lacks under the street's limit.
    replaced = {warning for home in present for warning in named(home, home.warnings)}
    return [
        *overloads(scenario.grid, scenario.rows, scenario.rows.excess_kwh(cells_kwh)),
        *(warning for warning in scenario.warnings if warning not in replaced),
        *(warning for home in present for warning in named(home, home.shortfalls(plans[home.id]))),
    ]


def overloads(grid: TimeGrid, rows: StreetRows, cells_kwh: Vector) -> list[str]:
    """One sentence for each of the street's limits that is broken, with the worst time. From `excess_kwh`."""
    found, excess_kwh = [], rows.billed(cells_kwh)
    for key, beyond_kwh in (("limit_kw", excess_kwh), ("export_limit_kw", -excess_kwh)):
        if count := int((beyond_kwh > 0).sum()):
            worst = int(beyond_kwh.argmax())
            found.append(
                f"supply: the street exceeds {key} in {count} slot{'s' * (count > 1)}, by up to "
                f"{beyond_kwh[worst] / grid.slot_hours:.3g} kW {when(grid, worst)}"
            )
    for fuse, beyond_amps in zip(rows.fuses, np.abs(rows.amps(cells_kwh)), strict=True):
        if count := int((beyond_amps > 0).sum()):
            found.append(
                f"supply: {fuse_name(fuse)} is overloaded in {count} slot{'s' * (count > 1)}, by up to "
                f"{beyond_amps.max():.3g} A {when(grid, int(beyond_amps.argmax()))}"
            )
    return found


def peak_is_at_the_floor(scenario: Scenario, load_kwh: Vector) -> bool:
    """Whether the peak only restates the homes' `min_kwh`, so that planning did not decide it."""
    if isinstance(scenario.homes, PlainHomes):
        floor_kwh = scenario.homes.rows.min_kwh.sum(axis=0)
    else:
        boxes = [home.box for home in scenario.homes if home.box is not None]
        if len(boxes) < len(scenario.homes):
            return False
        floor_kwh = np.sum([box.min_kwh for box in boxes], axis=0)
    peak_kwh = float(load_kwh.max())
    return peak_kwh > 0 and abs(peak_kwh - float(floor_kwh.max())) <= _AT_THE_FLOOR * peak_kwh


def assumptions(scenario: Scenario, load_kwh: Vector) -> list[str]:
    """The scenario's own, and those that every result rests on."""
    supply = scenario.supply
    found = list(scenario.assumptions)
    if peak_is_at_the_floor(scenario, load_kwh):
        found.append(
            "The new peak is the least that the homes' min_kwh allow. It restates how much load was said "
            "to be movable, and is no finding."
        )
    if supply is None:
        found.append(AGREED_PRICE)
    else:
        meter = "one shared meter" if supply.meter == "shared" else "each home's own meter"
        found.append(f"Money is at the contract's prices, on {meter}, without fixed fees.")
        if supply.peak:
            found.append(
                f"{supply.peak.rule.words()} That is counted in full, as if this were the month's highest "
                "load. What it saves comes once a month, not every day."
            )
    return [
        *found,
        '"Before" is no planning at all: flexible load at its baseline, cars charging on arrival, and no '
        "load balancer.",
        "Every load, price and arrival is known in advance, and every device follows its plan.",
    ]

"""How much of what it wants each device may have now, and which limit decides that.

A home keeps a small book of its own, by the same rules as the street's. Its rows are the home's import limit
and, while it has no lease, its safe share. What passes that book is what the home asks the street for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from peakshift.allocation.claims import EXPORT, SURPLUS, Allowance, Loads, Room, allot
from peakshift.home.control.device_use import DeviceUse
from peakshift.home.devices.responses import AnyResponse, ApplianceResponse
from peakshift.home.records.demand import Demand

HOME_LIMIT = "home_limit"
RETURNING = "staggered_restart"
UNANSWERED = "unanswered"
"""In place of a row, for a device whose request is under way."""
_CARS = "\0"
"""Marks the rows of `cars_room`, and is in no circuit's name."""


@dataclass(frozen=True, eq=False)
class StreetCeiling:
    """What the street lets this home's devices draw at present."""

    allowances: Mapping[int, tuple[float, str]] | None = None
    """By claim, while the home has a lease."""
    room: Loads = field(default_factory=dict)
    """By row, for all of them together."""
    room_for_s: float = math.inf
    may_rise: bool = True
    falling_back: bool = False
    cars_room: Loads = field(default_factory=dict)
    """By row, for its cars alone."""


@dataclass(slots=True)
class Ceiling:
    """For one device."""

    asked_a: float
    amps: float
    bound_by: str = ""


def ceilings(
    kinds: list[AnyResponse],
    uses: list[DeviceUse],
    demands: list[Demand],
    street: StreetCeiling,
    home_room: Room,
    now_s: float,
) -> tuple[list[Ceiling], float]:
    """Also returns when, on the steady clock, a ceiling may rise by itself."""
    found = [Ceiling(amps, amps) for amps in map(DeviceUse.wanted_a, uses, demands)]
    for kind, use, each in zip(kinds, uses, found, strict=True):
        outlasts = isinstance(kind, ApplianceResponse) and kind.run_s > street.room_for_s
        if (
            (outlasts or not street.may_rise)
            and each.amps > max(use.told_a, 0.0)
            and now_s >= use.run_until_s
        ):
            each.amps, each.bound_by = max(use.told_a, 0.0), UNANSWERED
    home_room.left |= street.room | {_CARS + row: most for row, most in street.cars_room.items()}
    due_s = math.inf
    if home_room.left or home_room.surplus_kw is not None:
        due_s = _keep_home_book(kinds, uses, demands, found, home_room, now_s)
    else:
        for use in uses:
            use.local = None
    if street.allowances is not None:
        for use, demand, each in zip(uses, demands, found, strict=True):
            amps, row = street.allowances.get(use.number, (0.0, ""))
            if row == EXPORT and not each.bound_by:
                amps = max(min(amps, use.amps(demand.highest_kw)), min(each.amps, 0.0))
            else:
                amps = min(max(amps, use.amps(demand.lowest_kw)), each.amps)
            if amps != each.amps:
                each.amps, each.bound_by = amps, row or UNANSWERED
    return found, due_s


def _keep_home_book(
    kinds: list[AnyResponse],
    uses: list[DeviceUse],
    demands: list[Demand],
    found: list[Ceiling],
    room: Room,
    now_s: float,
) -> float:
    allowances = []
    for kind, use, demand, each in zip(kinds, uses, demands, found, strict=True):
        claim = use.claim(kind, demand, each.amps, now_s)
        if (
            kind.is_car
            and (own := {_CARS + row: each for row, each in claim.weights.items()}).keys() & room.left
        ):
            claim = replace(claim, weights=claim.weights | own)
        use.local = use.local or Allowance(claim, max(use.told_a, 0.0))
        use.local.claim = claim
        allowances.append(use.local)
        allowances += [Allowance(retired) for _, retired in use.retired]
    due_s = allot(allowances, room, now_s)
    for use, each in zip(uses, found, strict=True):
        assert use.local is not None
        if use.local.amps < each.amps and (use.local.bound_by or each.amps > 0):
            each.amps, each.bound_by = use.local.amps, use.local.bound_by.removeprefix(_CARS) or each.bound_by
            if each.bound_by in room.totals or each.bound_by == SURPLUS:
                each.asked_a = each.amps
    return due_s

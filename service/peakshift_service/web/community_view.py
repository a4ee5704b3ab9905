"""What the street's page shows. Any agent, the coordinator and `swarm --watch` all serve it."""

import datetime as dt
import math
from collections.abc import Iterable
from datetime import date, datetime
from pathlib import Path

import msgspec
from aiohttp import web
from msgspec import Struct

from peakshift.allocation.view import LimitView
from peakshift.grid import TimeGrid
from peakshift.model.game import Checkpoint
from peakshift.site.billing import MoneyKind
from peakshift.site.peak import PeakStep
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_service.web.assets import STATIC
from peakshift_service.web.pages import HEADERS

PAGE: Path = STATIC / "community.html"


class Frame(Struct, frozen=True):
    """The total load in one round."""

    round: float
    load_kw: list[float]


class Check(Struct, frozen=True):
    round: float
    gap: float


class MemberView(Struct, frozen=True):
    id: str
    state: str
    connected: bool


class DayTotal(Struct, frozen=True, kw_only=True):
    date: dt.date
    hours: float
    """How much of the day is known."""
    metered_hours: float
    """In the other hours, the agreed load stands in for the street's meter."""
    energy_kwh: float
    """Net of what was fed in."""
    peak_kw: float
    """The highest interval's mean, as the contract counts it."""
    limit_kw: float | None
    """The day's highest."""
    minutes_over: float
    """The length of the slots whose mean was over their limit."""
    cost: float
    """Of the energy, without the peak charge."""


class MonthTotal(Struct, frozen=True, kw_only=True):
    month: str
    since: date
    hours: float
    """How much of the month is known."""
    peak_kw: float
    peak_metered: bool
    energy_cost: float
    peak_charge: float
    peak_days: int
    """How many days the peak is the mean of."""
    step: PeakStep | None
    next_step: PeakStep | None
    """The lowest that costs more."""


class StreetView(Struct, frozen=True, kw_only=True):
    """What a running member knows of the whole street. Lists of numbers go by slot."""

    now: datetime
    timezone: str
    slot_now: int | None
    rolling: bool
    present: int | None
    """How many homes take part. Null while this member cannot tell."""
    currency: str
    money: MoneyKind
    """Whether money is at the contract's prices, or at the community's agreed price."""
    load_kw: list[float] | None
    """As last agreed, with absent homes at the average of those present."""
    metered_kw: list[float | None]
    limit: LimitView | None
    cost: float | None
    """Of the agreed load, for the whole horizon."""
    months: list[MonthTotal]
    days: list[DayTotal]


class CommunityView(Struct, frozen=True, kw_only=True):
    """Totals only: there is no field that could hold one home's plan."""

    state: str
    mode: str
    method: str
    size: int
    rounds: float
    messages: int
    target_gap: float
    edges: list[str]
    """Each slot's start, then the last one's end."""
    before_kw: list[float] | None = None
    """The load with no planning. Null without a contract, unless a launcher serves the page."""
    frames: list[Frame]
    checks: list[Check]
    members: list[MemberView]
    notices: list[str]
    launcher: bool = False
    """Whether the page may ask for the graph, and stop and start homes."""
    limit_kw: list[float | None] = []
    """By slot. Empty if the street has no limit."""
    export_limit_kw: list[float | None] = []
    served_by: str | None = None
    """The home whose agent serves the page, and whose neighbours the `members` then are."""
    street: StreetView | None = None
    """Null for a launcher."""


def edges(grid: TimeGrid) -> list[str]:
    return [grid.time_at(slot).isoformat() for slot in range(grid.slots + 1)]


def kilowatts(load_kwh: Vector, grid: TimeGrid) -> list[float]:
    return [float(f"{power:.6g}") for power in (load_kwh / grid.slot_hours).tolist()]


def limits(terms: Terms, *, export: bool = False) -> list[float | None]:
    if terms.supply is None:
        return []
    limits_kw = terms.supply.export_limit_kw if export else terms.supply.limit_kw
    found = [limit if math.isfinite(limit) else None for limit in limits_kw.tolist()]
    return found if any(limit is not None for limit in found) else []


def gaps(checks: Iterable[Checkpoint]) -> list[Check]:
    return [Check(float(check.round), float(check.gap)) for check in checks if check.gap < float("inf")]


def respond(document: object) -> web.Response:
    headers = {**HEADERS, "Cache-Control": "no-store"}
    return web.Response(body=msgspec.json.encode(document), content_type="application/json", headers=headers)

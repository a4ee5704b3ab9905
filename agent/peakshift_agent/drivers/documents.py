"""What the drivers' routes take and give."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

BayState = Literal[
    "unplugged",
    "offline",
    "taken",
    "needs_card",
    "refused",
    "charging",
    "starting",
    "waiting",
    "held",
    "full",
    "stopped",
]
""""waiting" is for a cheaper hour, and "held" for room on a fuse. "taken" is by another driver's charge."""


class BayView(Struct, kw_only=True):
    device: str
    state: BayState
    driver: str | None = None
    """Whose charge runs there. A driver is told only her own name."""
    power_kw: float = 0.0
    session_kwh: float | None = None
    starts_at: datetime | None = None
    ready_at: datetime | None = None
    """When the plan's last charging ends. None if the plan does not hold all of the need."""
    leaves_at: datetime | None = None
    """The departure that was given. None while it is guessed."""
    at_once: bool = False
    need_guessed: bool = False
    may_be_short: bool = False


class DriverView(Struct, kw_only=True):
    driver: str
    now: datetime
    currency: str
    replanning: bool
    bays: list[BayView]
    """Her own, and any other on which her charge runs."""
    month_kwh: float
    month_cost: float | None
    """Of the energy alone. None if a slot has no price."""


class DriverEntry(Struct, kw_only=True):
    name: str
    cards: list[str]
    given_cards: list[str]
    """Those that were given on the page, and can be taken back there."""
    devices: list[str]
    has_link: bool
    month_kwh: float
    month_cost: float | None


class UnknownCard(Struct):
    card: str
    device: str
    at: datetime


class GarageView(Struct, kw_only=True):
    drivers: list[DriverEntry]
    unknown_cards: list[UnknownCard]
    bays: list[BayView]


class LinkRequest(Struct):
    """`address` is where phones reach the agent. By default it is the one that this request came to."""

    driver: str
    address: str | None = None


class DriverLink(Struct):
    token: str
    link: str
    qr: list[str]
    """The link's QR code by rows, with 1 for a dark square and no border."""


class CardGrant(Struct):
    """With no `driver`, the card is taken back, or leaves the list of unknown ones."""

    card: str
    driver: str | None = None

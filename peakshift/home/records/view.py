"""What the owner sees. The page, the MQTT bridge and the JSON API all show these same records."""

from datetime import date, datetime
from typing import Literal

from msgspec import Struct

from peakshift.allocation.view import LimitView
from peakshift.home.records.setpoint import DeviceMode, Reason
from peakshift.site.billing import MoneyKind

Basis = Literal["none", "agreed", "not converged", "kept", "alone", "opted out"]
"""Where the plan in force came from. "kept" is an earlier plan, followed while a new one is late."""


class DeviceDetails(Struct, frozen=True, kw_only=True):
    """What only some kinds of device have, or word in their own way."""

    words: str = ""
    """One plain sentence on what it does now or next."""
    phases: int | None = None
    until_full: bool | None = None
    """A car is charged until it takes no more, so its `energy_kwh` is a guess."""
    departure_guessed: bool | None = None
    """Nobody has said when a car leaves, so its `ready_by` is a guess."""
    reserve_percent: float | None = None
    """The share of a battery that plans leave in it."""
    min_c: float | None = None
    max_c: float | None = None
    """The band that holds now."""


class DeviceView(DeviceDetails, frozen=True, kw_only=True):
    name: str
    kind: str
    plan_kwh: list[float]
    """One per slot. Slots that are past hold what happened."""
    power_kw: float | None
    """What the device should draw now. None means "leave it as it is", never "switch it off"."""
    current_a: int | None = None
    """`power_kw` in whole amperes per phase, for a charger whose `phases` are known."""
    mode: DeviceMode | None = None
    reason: Reason | None = None
    """Why `power_kw` differs from the plan. None while it does not."""
    held_by: str | None = None
    """The fuse that holds it back, such as "garage L2", where one does."""
    next_start: datetime | None = None
    level: list[float] | None = None
    """At each slot's end: a battery's charge in kWh, or a temperature in °C."""
    shortfall_kwh: float = 0.0
    energy_kwh: float | None = None
    """What a car still needs for its current or next stay."""
    ready_by: datetime | None = None
    """The deadline of a car's or an appliance's current or next job."""
    plugged_in: bool | None = None
    fallback_kw: float | None = None
    """The most that it may draw by itself once its agent is dead. None if the street has no limit."""
    wishes: list[str] = []
    """Those that may name it."""
    boost_until: datetime | None = None
    away_until: datetime | None = None
    skipped: list[datetime] = []
    """The deadlines of the jobs that its owner has skipped."""
    shortfalls: list[str] = []
    """Those of the home's that are about this device."""
    overridden: dict[str, str] = {}
    """By the file's key, a sentence on what is used in place of that setting at present."""


class Run(Struct, frozen=True, kw_only=True):
    """One unbroken stretch in which a car, an appliance or a heater draws power."""

    device: str
    start: datetime
    end: datetime
    energy_kwh: float


class ReadingView(Struct, frozen=True, kw_only=True):
    device: str | None
    """None for a reading of the whole home."""
    name: str
    value: float | bool | None
    """The last good value."""
    at: datetime | None
    stale: bool


class OwnerView(Struct, frozen=True, kw_only=True):
    """Times carry the community's UTC offset. The lists by slot are empty until there is a plan."""

    home: str
    now: datetime
    timezone: str
    currency: str
    """An ISO 4217 code, or empty if the community has named none."""
    clock_trusted: bool
    basis: Basis
    replanning: bool
    """A change or a new horizon is waiting for its plan."""
    homes: int
    """How many of the community's `size` homes agreed on this plan."""
    size: int
    planned_at: datetime | None
    opted_out_until: datetime | None
    slot_minutes: float
    slot_starts: list[datetime]
    slot_now: int | None
    """The index of the current slot. None on a doubtful clock and outside the horizon."""
    plan_kwh: list[float]
    """The home's net draw: the devices, `removed_kwh` and `other_kwh`."""
    other_kwh: list[float]
    """Load that is no device's, less solar output."""
    price: list[float]
    """Per imported kWh: the contract's price, or else the agreed one at the community's planned load."""
    price_estimated: list[bool]
    bill: float | None
    """For the whole horizon: the sum of `cost`, and `peak_charge`."""
    saving: float | None
    """From `planned_at` on, against running this home with no planning while the others keep their plans."""
    devices: list[DeviceView]
    runs: list[Run]
    """What is running or runs next, soonest first."""
    shortfalls: list[str]
    readings: list[ReadingView]
    warnings: list[str]
    limit: LimitView | None = None
    """None if the contract gives the street's meter no part."""
    money: MoneyKind = "agreed price"
    """What kind of money `price`, `bill` and `saving` are."""
    cost: list[float] = []
    """What the home pays for each slot's energy. Negative where it earns."""
    peak_charge: float = 0.0
    peak_charges: dict[date, float] = {}
    """The home's part of what this horizon would add to the month's peak charge."""
    market_price: list[float] = []
    """The tariff's `c`."""
    export_price: list[float] = []
    solar_kwh: list[float] = []
    street_kwh: list[float] = []
    """The street's net load, as planned."""
    street_limit_kw: list[float | None] = []
    """Empty if the street has no limit, and None in a slot without one."""
    removed_kwh: dict[str, list[float]] = {}
    """By name, what each device drew on this horizon before it was removed or renamed."""
    joined_at: datetime | None = None
    """The home has no load and no bill from before then."""

"""What a household keeps across a restart."""

from typing import TypeVar

import msgspec
from msgspec import Struct

from peakshift.allocation.book import StreetBook
from peakshift.clock.trust import EARLIEST_S
from peakshift.errors import InputError, PeerError
from peakshift.home.config import HomeConfig
from peakshift.home.ledger import Ledger
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.schedule import Instant
from peakshift.home.records.usage import Usage
from peakshift.site.market import StoredPrices
from peakshift.site.prices.book import read_book

FORMAT = 1

Stored = TypeVar("Stored")


class _Versioned(Struct):
    format: int


class HouseholdState(Struct, kw_only=True):
    format: int = FORMAT
    home: str
    fixed_start_s: Instant | None
    """Which fixed horizon this is about. None for a rolling one."""
    ledger: Ledger
    outlook: Outlook | None = None
    usage: Usage = msgspec.field(default_factory=Usage)
    prices: StoredPrices = msgspec.field(default_factory=StoredPrices)
    street: StreetBook | None = None
    in_use: bool = False
    """Whether the past has to be respected. A fixed horizon that nobody has acted on is planned whole."""
    joined_s: Instant | None = None
    """When a rolling home first ran. It has no load and no bill from before then."""


def state_for(home_config: HomeConfig, stored: HouseholdState | None) -> HouseholdState:
    """The stored state if it is about this home and horizon, else a blank one."""
    fixed = home_config.calendar.fixed
    start_s = fixed.start.timestamp() if fixed else None
    if stored and (stored.home, stored.fixed_start_s) == (home_config.id, start_s):
        return stored
    ledger = Ledger(EARLIEST_S if start_s is None else start_s)
    return HouseholdState(home=home_config.id, fixed_start_s=start_s, ledger=ledger, in_use=not fixed)


def encode(state: Struct) -> bytes:
    return msgspec.json.encode(state)


def decode(data: bytes, kind: type[Stored]) -> Stored:
    """Raises `ValueError` for damage, and `InputError` for a sound file from a later release."""
    try:
        found = msgspec.json.decode(data, type=_Versioned).format
        if found > FORMAT:
            raise InputError(
                "format", f"is {found}, and this release reads up to {FORMAT}", "upgrade Peakshift"
            )
        return msgspec.json.decode(data, type=kind)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None


def decode_state(data: bytes) -> HouseholdState:
    state = decode(data, HouseholdState)
    try:
        read_book(state.prices.rows), read_book(state.prices.fetched)
    except PeerError as error:
        raise ValueError(str(error)) from None
    return state

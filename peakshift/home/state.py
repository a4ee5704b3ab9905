"""What a household keeps across a restart."""

from typing import Any

import msgspec
from msgspec import Struct

from peakshift.allocation.shared import StreetBook
from peakshift.clock.trust import EARLIEST_S, Moment
from peakshift.errors import PeerError
from peakshift.home.config import HomeConfig
from peakshift.home.inputs.readings import Report
from peakshift.home.ledger import Ledger
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.day import DayRecord, LateCount
from peakshift.home.records.peak_share import PeakShare
from peakshift.home.records.schedule import Amount, Instant, PowerSchedule
from peakshift.home.records.usage import Usage
from peakshift.home.renaming import DeviceIdentity
from peakshift.site.market import StoredPrices
from peakshift.site.prices.book import read_book


class ClockStep(Struct, kw_only=True):
    """The state before a step of the clock, and what has happened since, on the clock from before it."""

    before: "HouseholdState"
    offset_s: Amount
    """`Moment.offset_s`, had the clock not stepped."""
    wishes: list[tuple[Instant, dict[str, Any]]] = []
    """As documents, since the file may have changed by the time that they are read again."""
    reports: list[tuple[Instant, Report]] = []
    drawn: dict[str, PowerSchedule] = {}
    first_s: Instant | None = None
    last_s: Instant | None = None
    """The time that `drawn` covers."""


class HouseholdState(Struct, kw_only=True):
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
    peak_shares: list[PeakShare] = []
    devices: dict[str, DeviceIdentity] = {}
    """As the file last had them, so that a renaming is seen even across a restart."""
    clock_seen: Moment | None = None
    clock_steps: list[ClockStep] = []
    """Those that the clock may yet take back, oldest first."""
    ended_days: list[DayRecord] = []
    """On their way to the history, for which they wait until those steps stand."""
    late_counts: list[LateCount] = []
    """Likewise."""
    reopened_s: Instant | None = None
    """The start of a day that had ended, and into which the clock was set back. Its record stays."""

    def rename(self, old: str, new: str) -> None:
        self.ledger.rename(old, new)
        self.devices = {new if name == old else name: each for name, each in self.devices.items()}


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


def decode_state(data: bytes) -> HouseholdState:
    """Raises `ValueError`."""
    try:
        state = msgspec.json.decode(data, type=HouseholdState)
        read_book(state.prices.rows), read_book(state.prices.fetched)
    except (msgspec.MsgspecError, PeerError) as error:
        raise ValueError(str(error)) from None
    return state

"""What a home's core asks of its driver. A driver carries them out in order, and decides nothing."""

from dataclasses import dataclass
from enum import IntEnum

from peakshift.allocation.signal import Outgoing
from peakshift.home.core.prices import SharePrices
from peakshift.home.records.day import DayRecord, LateCount
from peakshift.negotiation.machine import Action
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.negotiator import Negotiator


@dataclass(frozen=True, eq=False)
class Attach:
    """Take leave with the running negotiator, and run this one over the same links."""

    negotiator: Negotiator


@dataclass(frozen=True, eq=False)
class Transmit:
    """The running negotiator has been given a changed home. Send what it returned."""

    actions: list[Action]


@dataclass(frozen=True, eq=False)
class Announce:
    """Send the live loop's bulletins."""

    outgoing: list[Outgoing]


class Urgency(IntEnum):
    LATER = 1
    SOON = 2
    AT_ONCE = 3
    """Whatever that costs the disk. Then pass the command to `HomeCore.saved`, even if the disk failed."""


@dataclass(frozen=True, eq=False)
class SaveHousehold:
    """Store what `HomeCore.encode` gives."""

    urgency: Urgency
    started_runs: frozenset[tuple[str, float | None]]


@dataclass(frozen=True, eq=False)
class SaveMemory:
    """Store the outcome of a negotiation, from which the first one after a restart begins."""

    memory: Memory


@dataclass(frozen=True, eq=False)
class Archive:
    """Add a day that has ended to the history."""

    day: DayRecord


@dataclass(frozen=True, eq=False)
class Recount:
    """Replace the days of the history that `recounted` gives for this count."""

    count: LateCount


Command = Attach | Transmit | Announce | SharePrices | SaveHousehold | SaveMemory | Archive | Recount

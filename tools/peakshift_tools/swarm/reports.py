"""What a child tells the launcher. Both ends are one installation on a private pipe, so pickle will do."""

import asyncio
import pickle
from dataclasses import dataclass, field

from peakshift.model.game import Checkpoint
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement, State
from peakshift.vectors import Vector

_LENGTH_BYTES = 4


@dataclass(frozen=True, eq=False)
class MemberReport:
    """One member's news. `plan` and `checks` are None where they are as last reported."""

    member: str
    state: State
    rounds: int
    messages: int
    """Sent since the last report."""
    agreement: Agreement | None
    plan: Plan | None = None
    checks: tuple[Checkpoint, ...] | None = None
    drafts: list[tuple[int, Vector]] = field(default_factory=list)
    """The draft plan in each round since the last report, when the run is traced."""


def encode(reports: list[MemberReport]) -> bytes:
    """An empty list is a sign of life."""
    data = pickle.dumps(reports)
    return len(data).to_bytes(_LENGTH_BYTES) + data


async def receive(pipe: asyncio.StreamReader) -> list[MemberReport] | None:
    """None once the child has gone, even in the middle of a report."""
    try:
        data = await pipe.readexactly(int.from_bytes(await pipe.readexactly(_LENGTH_BYTES)))
    except asyncio.IncompleteReadError:
        return None
    reports: list[MemberReport] = pickle.loads(data)
    return reports

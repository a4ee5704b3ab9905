"""What the members' sources say of each quarter-hour, merged so that all settle on the majority's price."""

import hashlib
from collections import defaultdict
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from peakshift.errors import PeerError, shown
from peakshift.site.prices.book import MAX_CELLS, MAX_PRICE, MAX_VERSION, UNITS

MOST_VOTERS = 5
"""For one quarter-hour. They outvote two wrong sources, and fit into one message in a street of any size."""
REMEMBERED = 0
"""The voter of a price that was settled on before a restart. It counts only while nobody else has voted."""

_MOST_UNITS = round(MAX_PRICE * UNITS)


class Vote(NamedTuple):
    version: int
    """Goes up whenever the voter changes this vote."""
    price: int | None
    """None abstains."""

    @property
    def order(self) -> tuple[int, float]:
        return self.version, -_MOST_UNITS - 1 if self.price is None else self.price


class WinningPrice(NamedTuple):
    version: int
    price: int
    support: int


class _Run(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """Quarter-hours in a row on which these voters agree."""

    first: int
    version: Annotated[int, Meta(ge=1, le=MAX_VERSION)]
    voters: Annotated[list[Annotated[int, Meta(ge=0, le=2**32)]], Meta(min_length=1, max_length=MOST_VOTERS)]
    prices: list[Annotated[int, Meta(ge=-_MOST_UNITS, le=_MOST_UNITS)] | None]


def voter_of(member: str) -> int:
    """It outlasts a restart, so that no member votes twice."""
    return 1 + int.from_bytes(hashlib.sha256(member.encode()).digest()[:4])


class PriceVotes:
    """Each quarter-hour keeps the greatest vote of each of its lowest-numbered voters.

    So merging is commutative, associative and idempotent: members that have heard the same votes hold the
    same, whatever the order and the route. No clock takes part.
    """

    def __init__(self, cells: dict[int, dict[int, Vote]] | None = None) -> None:
        self.cells = cells or {}

    def merge(self, other: "PriceVotes", wanted: range) -> bool:
        """Whether anything changed."""
        changed = False
        for cell, theirs in other.cells.items():
            ours = self.cells.get(cell, {})
            if cell not in wanted or theirs == ours:
                continue
            both = ours | {
                voter: vote
                for voter, vote in theirs.items()
                if voter not in ours or vote.order > ours[voter].order
            }
            voters = sorted(both.keys() - {REMEMBERED})[:MOST_VOTERS] or [REMEMBERED]
            self.cells[cell] = {voter: both[voter] for voter in voters}
            changed |= self.cells[cell] != ours
        return changed

    def keep(self, wanted: range) -> None:
        self.cells = {cell: votes for cell, votes in self.cells.items() if cell in wanted}

    def winner(self, cell: int, usual: int) -> WinningPrice | None:
        """The price with the most votes. Of several, a corrected one, and then the nearest to `usual`."""
        versions: dict[int, list[int]] = defaultdict(list)
        for version, price in self.cells.get(cell, {}).values():
            if price is not None:
                versions[price].append(version)
        return max(
            (WinningPrice(max(found), price, len(found)) for price, found in versions.items()),
            key=lambda each: (each.support, each.version, -abs(each.price - usual), each.price),
            default=None,
        )

    def runs(self) -> list[object]:
        """For a bulletin. Members that agree take the room of one."""
        runs: list[_Run] = []
        latest: dict[tuple[int, ...], _Run] = {}
        for cell, votes in sorted(self.cells.items()):
            alike: dict[Vote, list[int]] = defaultdict(list)
            for voter, vote in sorted(votes.items()):
                alike[vote].append(voter)
            for (version, price), voters in alike.items():
                run = latest.get((version, *voters))
                if run is None or run.first + len(run.prices) != cell:
                    runs.append(run := _Run(cell, version, voters, []))
                    latest[version, *voters] = run
                run.prices.append(price)
        return [list(msgspec.structs.astuple(run)) for run in runs]


def read_votes(runs: object) -> PriceVotes:
    """The reverse of `PriceVotes.runs`, for runs that anyone may have written."""
    try:
        parsed = msgspec.convert(runs, list[_Run])
    except msgspec.ValidationError as error:
        raise PeerError(f"sent malformed prices: {shown(str(error), 120)}") from None
    if sum(len(run.prices) * len(run.voters) for run in parsed) > MOST_VOTERS * MAX_CELLS:
        raise PeerError(f"sent prices for more than {MAX_CELLS} quarter-hours")
    cells: dict[int, dict[int, Vote]] = defaultdict(dict)
    for run in parsed:
        for cell, price in enumerate(run.prices, run.first):
            cells[cell].update(dict.fromkeys(run.voters, Vote(run.version, price)))
    return PriceVotes(dict(cells))

"""How homes that cannot see the street share its fallback power, without a word between them.

While links work, every home learns a roster: for each home a hash of its id, and the least power at
which its devices run. From that list and the wall clock, all work out the same timetable.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta, Struct

TURN_S = 900.0
_CHANGEOVER_S = 20.0
"""A turn begins this late, which covers slow chargers and clocks that differ a little."""


class RosterEntry(Struct, frozen=True, array_like=True):
    key: Annotated[int, Meta(ge=0, lt=1 << 48)]
    since_s: Annotated[float, Meta(ge=-3e9, le=8e9)]
    least_kw: Annotated[float, Meta(ge=0, le=1e6)] | None
    """None for a home with no device to steer, which leaves its share to the others."""


@dataclass(frozen=True)
class Share:
    """What one home's devices may draw together."""

    now_kw: float
    until_s: float
    steady_kw: float
    """Its part without turns, which is all that a device can rely on once its agent is dead."""


def roster_key(home_id: str) -> int:
    return int.from_bytes(hashlib.sha256(home_id.encode()).digest()[:6])


def share_at(
    at_s: float, fallback_kw: float, size: int, roster: dict[int, RosterEntry], own_key: int
) -> Share:
    """Homes whose devices cannot run on one share pool theirs, and draw on the pool in turn.

    A home that is on nobody's list keeps its share to itself, so the sum never exceeds `fallback_kw`.
    """
    least_kw = {key: entry.least_kw for key, entry in roster.items() if entry.least_kw is not None}
    without_devices = len(roster) - len(least_kw)
    steady_kw = fallback_kw / max(max(size, len(roster)) - without_devices, 1)
    takers = sorted(key for key, kw in least_kw.items() if kw > steady_kw)
    if any(steady_kw * len(takers) < least_kw[key] <= steady_kw * len(least_kw) for key in takers):
        takers = sorted(least_kw)  # too few to make up one turn, so everyone joins in
    pool_kw = steady_kw * len(takers)
    fitting_kw = [least_kw[key] for key in takers if steady_kw < least_kw[key] <= pool_kw]
    if own_key not in takers or not fitting_kw:
        return Share(steady_kw, math.inf, steady_kw)
    lanes = int(pool_kw / max(fitting_kw))
    place = takers.index(own_key)

    def has(turn: int) -> bool:
        return (place - turn * lanes) % len(takers) < lanes

    turn = int(at_s // TURN_S)
    begins_s = turn * TURN_S + (0.0 if has(turn - 1) else _CHANGEOVER_S)
    if has(turn) and at_s < begins_s:
        return Share(0.0, begins_s, steady_kw)
    return Share(pool_kw / lanes if has(turn) else 0.0, (turn + 1) * TURN_S, steady_kw)

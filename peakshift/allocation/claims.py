"""What a device asks for, and the order in which room is given.

Every limit is a row of one sum. A fuse is a row in amperes, named like "garage L2". The street's total is a
row in kW. A device asks in amperes, and its weights say how much of each row one ampere takes.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated

from msgspec import Meta, Struct

from peakshift.site.wiring import Fuse

TOTAL = "total"
EXPORT = "export_limit"
SURPLUS = "surplus"

FALL_S = 15.0
"""A device follows a cut within this. IEC 61851-1 gives a car 5 s, and its charger must hear first."""
_RISE_GAP_S = 45.0
"""A device that is held back gets a little more no sooner than this after its last change."""
_LEAST_RISE = 0.05
_FIRST_REST_S = 60.0
_LONGEST_REST_S = 300.0
"""A device that had to be stopped stays off for a while, and twice as long if that soon happens again."""
_PROBE_LEAD_S = 1e7
_SUNNY_S = 30.0
_CLOUD_S = 90.0
"""A car starts on a surplus that has lasted, and keeps its least current under a passing cloud."""
_TINY = 1e-6

Loads = dict[str, float]
"""By row."""
Signed = Annotated[float, Meta(ge=-1e9, le=1e9)]
_Size = Annotated[float, Meta(ge=0, le=1e9)]


def row_of(fuse: Fuse) -> str:
    return f"{fuse.circuit} {fuse.line}"


class Rank(IntEnum):
    """As in planning. The first is served first."""

    THERMAL = 0
    APPLIANCE = 1
    CAR = 2
    BATTERY = 3


class Claim(Struct, frozen=True, array_like=True):
    """One device's present. Currents are negative where a battery gives out."""

    number: int
    """Tells a member's devices apart. A device that may load more fuses than before gets a new one."""
    weights: dict[str, Annotated[float, Meta(gt=0, le=1e3)]]
    rank: Rank
    wanted_a: Signed
    least_a: _Size = 0.0
    """Under this it can only be off."""
    whole: bool = False
    """It can be set only to whole amperes."""
    slack_s: Signed = 0.0
    """The time to its deadline, less the time that it still needs."""
    head_start_s: _Size = 0.0
    """While it runs, it counts as this much more urgent for its least current, which saves starts."""
    urgent: bool = False
    """It does not give way merely to save money."""
    probing: bool = False
    """Only its least current can show its phases, and so its slack. That comes first, and any more last."""
    lag_s: _Size = 0.0
    """It counts as this much less urgent for what lies above its least current."""
    sure_a: _Size | None = None
    """If given, it wants more than this only where the billed meter would export it."""
    hoped_a: _Size = 0.0
    """Its plan, of which all above `sure_a` counted on the sun."""
    told_a: Signed = 0.0
    held_a: _Size = 0.0
    """The most that it may still be drawing on any word that it has had."""
    floor_a: _Size = 0.0
    """What no cut would take from it: it is in mid-run, cannot be reached, or does not obey."""
    floor_for_s: _Size = 0.0
    """How long its run lasts at most."""
    drawn_a: Signed = 0.0
    measured: bool = False
    """If not, `drawn_a` is what it was told."""
    lowest_a: Signed = 0.0
    highest_a: _Size = 0.0
    """The range in which a battery can be driven against its wish."""
    kept_a: _Size = 0.0
    """The most of its last setting that outlasts a lease: it holds none, or cannot be paused by one."""
    unasked_a: _Size = 0.0
    """What it may start on by itself once its member is silent, and then keep beyond its safe share."""


@dataclass(slots=True, eq=False)
class Allowance:
    """One claim, and what it has been given."""

    claim: Claim
    amps: float = 0.0
    bound_by: str = ""
    """The row that keeps it from what it wants."""
    unconfirmed_a: float = 0.0
    """The most in any grant that its member may still be following."""
    changed_s: float = -math.inf
    before_a: float = 0.0
    has_surplus: bool = False
    surplus_since_s: float = -math.inf
    """Whether the surplus reaches its least current, and since when that has been so."""
    rest_s: float = 0.0
    rests_until_s: float = -math.inf

    @property
    def counted_a(self) -> float:
        return max(self.amps, self.unconfirmed_a, self.claim.held_a, self.claim.floor_a)

    @property
    def kept_a(self) -> float:
        """What it may draw for ever if its member falls silent now."""
        return max(min(self.counted_a, self.claim.kept_a), self.claim.unasked_a)


@dataclass(eq=False)
class Room:
    """What devices may draw together on each row. A row that is not here does not bind."""

    left: Loads = field(default_factory=dict)
    totals: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Further rows in kW, each with the fuses of the circuit that it covers, or none for the whole street."""
    soft: frozenset[str] = frozenset()
    """Those that only cost money."""
    least_kw: float = -math.inf
    """Under this total, the street would pass its export limit."""
    measured: frozenset[str] = frozenset()
    """The rows whose overload is known, so that batteries are to give out."""
    surplus_kw: float | None = None
    """What the billed meter would export with no device, if this book shares that out."""
    step_a: float = 0.25
    """A device that takes any current is held back in such steps, so that noise does not move it."""

    def weights_of(self, claim: Claim) -> list[tuple[str, float]]:
        weights = claim.weights
        found = [(row, weight) for row, weight in weights.items() if row in self.left]
        for row, fuses in self.totals.items():
            if TOTAL in weights and (not fuses or any(fuse in weights for fuse in fuses)):
                found.append((row, weights[TOTAL]))
        return found

    def take(self, loads: Loads) -> None:
        """Set aside load that no allowance covers."""
        for row in self.left:
            self.left[row] -= loads.get(TOTAL if row in self.totals else row, 0.0)


@dataclass(slots=True, eq=False)
class _Portion:
    """What one allowance is to become."""

    allowance: Allowance
    weights: list[tuple[str, float]]
    amps: float = 0.0
    bound_by: str = ""

    def add(self, amps: float, left: Loads) -> None:
        self.amps += amps
        for row, weight in self.weights:
            left[row] -= amps * weight

    def fitting(self, left: Loads, ignored: frozenset[str]) -> tuple[float, str]:
        """How much more fits, and the row that decides it."""
        rows = ((left[row] / weight, row) for row, weight in self.weights if row not in ignored)
        return min(rows, default=(math.inf, ""))


def allot(allowances: list[Allowance], room: Room, now_s: float, *, may_rise: bool = True) -> float:
    """Change the allowances, and return when to do so again even if nothing happens.

    A cut is made at once. A rise is made only where it fits beside all that others may still be drawing.
    """
    portions = _share_out(allowances, room, now_s)
    due_s = math.inf
    free = dict(room.left)
    for portion in portions:
        each = portion.allowance
        if portion.amps <= each.amps or portion.amps <= 0:
            _set(each, portion.amps, portion.bound_by, now_s)
        for row, weight in portion.weights:
            free[row] -= (each.counted_a + min(portion.amps, 0.0)) * weight
        if each.rests_until_s > now_s:
            due_s = min(due_s, each.rests_until_s)
        if (settles_s := each.surplus_since_s + (_SUNNY_S if each.has_surplus else _CLOUD_S)) > now_s:
            due_s = min(due_s, settles_s)
    for portion in portions:
        each, claim = portion.allowance, portion.allowance.claim
        if portion.amps <= max(each.amps, 0.0):
            continue
        if each.bound_by and portion.amps < 2 * each.amps and claim.rank is not Rank.BATTERY:
            if portion.bound_by and portion.amps < each.amps * (1 + _LEAST_RISE):
                continue
            if now_s < each.changed_s + _RISE_GAP_S:
                due_s = min(due_s, each.changed_s + _RISE_GAP_S)
                continue
        counted_a = each.counted_a
        fitting_a, row = portion.fitting(free, room.soft)
        if not may_rise or portion.amps > counted_a + fitting_a + _TINY:
            each.bound_by = each.bound_by or row
            continue
        _set(each, portion.amps, portion.bound_by, now_s)
        for row, weight in portion.weights:
            free[row] -= (each.counted_a - counted_a) * weight
    return due_s


def _set(each: Allowance, amps: float, bound_by: str, now_s: float) -> None:
    if amps < 0 and not bound_by:  # giving out as it likes needs no allowance
        amps = 0.0
    if amps != each.amps:
        if amps <= 0 < each.amps and each.claim.least_a and each.claim.told_a and bound_by:
            is_again = now_s < each.rests_until_s + _LONGEST_REST_S
            each.rest_s = min(2 * each.rest_s, _LONGEST_REST_S) if is_again else _FIRST_REST_S
            each.rests_until_s = now_s + each.rest_s
        each.before_a, each.amps, each.changed_s = each.amps, amps, now_s
    each.bound_by = bound_by


def _share_out(allowances: list[Allowance], room: Room, now_s: float) -> list[_Portion]:
    """By rank, and within a rank by least slack (least laxity first). The most urgent is returned first."""
    left = dict(room.left)
    ordered = sorted(allowances, key=lambda each: (each.claim.rank, each.claim.slack_s))
    portions = [_Portion(each, room.weights_of(each.claim)) for each in ordered]
    parts: list[tuple[int, float, int, float]] = []
    for index, portion in enumerate(portions):
        each, claim = portion.allowance, portion.allowance.claim
        portion.add(claim.floor_a or min(claim.wanted_a, 0.0), left)
        wanted_a = claim.wanted_a
        if claim.sure_a is not None and room.surplus_kw is not None:
            wanted_a = min(wanted_a, claim.sure_a and max(claim.sure_a, claim.least_a))
        if claim.wanted_a <= portion.amps:
            continue
        if now_s < each.rests_until_s:
            portion.bound_by = each.bound_by
            continue
        # What it has counts as more urgent than a rise, or two equals would swap at every turn.
        head_start_s = claim.head_start_s if each.amps > 0 else 0.0
        probe_s = _PROBE_LEAD_S * claim.probing
        for up_to_a, later_s in (
            (claim.least_a, -head_start_s - probe_s),
            (each.amps, claim.lag_s + probe_s),
            (claim.wanted_a, claim.lag_s + probe_s + claim.head_start_s / 6),
        ):
            if up_to_a > 0 and wanted_a > 0:
                up_to_a = min(max(up_to_a, claim.least_a), wanted_a)
                parts.append((claim.rank, claim.slack_s + later_s, index, up_to_a))
    for *_, index, up_to_a in sorted(parts):
        _raise(portions[index], up_to_a, left, room)
    if room.surplus_kw is not None:
        _share_surplus(portions, left, room, room.surplus_kw, now_s)
    _drive_batteries(portions, left, room)
    for portion in portions:  # a floor is counted, but it is no leave to draw
        if portion.allowance.claim.floor_a:
            portion.amps = min(portion.amps, portion.allowance.claim.wanted_a)
    return portions


def _raise(portion: _Portion, up_to_a: float, left: Loads, room: Room) -> None:
    claim = portion.allowance.claim
    if portion.bound_by or up_to_a <= portion.amps:
        return
    fitting_a, row = portion.fitting(left, room.soft if claim.urgent else frozenset())
    if portion.amps + fitting_a < up_to_a - _TINY:
        portion.bound_by = row
        step_a = 1.0 if claim.whole else room.step_a
        up_to_a = math.floor((portion.amps + fitting_a) / step_a + _TINY) * step_a
        if up_to_a < claim.least_a - _TINY or up_to_a <= portion.amps:
            return
    portion.add(up_to_a - portion.amps, left)
    portion.amps = up_to_a


def _share_surplus(
    portions: list[_Portion], left: Loads, room: Room, surplus_kw: float, now_s: float
) -> None:
    """Batteries charge first. What they give out may stand in for the sun in a plan, but is no surplus."""
    given_kw = 0.0
    for portion in portions:
        power_kw = portion.amps * portion.allowance.claim.weights.get(TOTAL, 0.0)
        surplus_kw -= max(power_kw, 0.0)
        given_kw -= min(power_kw, 0.0)
    for portion in portions:
        each, claim = portion.allowance, portion.allowance.claim
        if claim.sure_a is None or TOTAL not in claim.weights:
            each.has_surplus, each.surplus_since_s = each.amps > 0, -math.inf
            continue
        sure_a, weight = portion.amps, claim.weights[TOTAL]
        exported_a = sure_a + surplus_kw / weight
        amps = max(exported_a, min(claim.hoped_a, exported_a + claim.sure_a + given_kw / weight))
        amps = min(math.floor(amps + _TINY) if claim.whole else amps, claim.wanted_a)
        has_surplus = amps >= max(claim.least_a - _TINY, _TINY)
        if has_surplus != each.has_surplus:
            each.has_surplus, each.surplus_since_s = has_surplus, now_s
        lasted_s = now_s - each.surplus_since_s
        if not has_surplus:
            amps = claim.least_a if each.amps > 0 and lasted_s < _CLOUD_S else 0.0
        elif not each.amps and lasted_s < _SUNNY_S:
            amps = 0.0
        _raise(portion, amps, left, room)
        if portion.amps < claim.wanted_a:
            portion.bound_by = portion.bound_by or SURPLUS
        surplus_kw -= (portion.amps - sure_a) * weight


def _drive_batteries(portions: list[_Portion], left: Loads, room: Room) -> None:
    """They give out where cutting all else is not enough, and take what may not be exported."""
    batteries = [each for each in portions if each.allowance.claim.rank is Rank.BATTERY]
    if not batteries:
        return
    unmeasured = frozenset(left.keys() - room.measured)
    for portion in batteries:
        fitting_a, row = portion.fitting(left, unmeasured)
        if (more_a := max(fitting_a, portion.allowance.claim.lowest_a - portion.amps)) < -_TINY:
            portion.add(more_a, left)
            portion.bound_by = row
    lacking_kw = room.least_kw
    for portion in portions:
        claim = portion.allowance.claim
        amps = portion.amps if claim.rank is Rank.BATTERY else min(portion.amps, claim.drawn_a)
        lacking_kw -= amps * claim.weights.get(TOTAL, 0.0)
    for portion in batteries:
        claim = portion.allowance.claim
        weight = claim.weights.get(TOTAL, math.inf)
        fitting_a = portion.fitting(left, room.soft)[0]
        if (
            lacking_kw > 0
            and (more_a := min(lacking_kw / weight, claim.highest_a - portion.amps, fitting_a)) > 0
        ):
            portion.add(more_a, left)
            portion.bound_by = EXPORT
            lacking_kw -= more_a * weight

"""The allowance book: a device draws no more than it is allowed, and allowances never exceed a row's room.

Nothing here is stored, and no wall clock is read. The sum holds through lost messages and restarts because:

1. A lease runs from when its request was sent, and is counted from when that arrived.
2. A cut is counted at its old size until the member has confirmed it, and then for as long as the member
   says that the device may still be drawing.
3. A member that asks gives up its safe share for `waiver_s`. It counts as unheard while a lease given now
   would still run out in time, so room for its share is made before it can take it. That is
   needed only on the circuits that `occupancy` counts it on.
4. A book that has just been opened raises nothing until it has heard every member, or until every lease of
   an earlier book has ended.
5. What a device keeps beyond its lease, or starts on unasked, it may keep for ever. Once its member is
   unheard, that stays counted on every row where no meter would show it. A later book counts it by the
   street's `KeptLoads`.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from peakshift.allocation.claims import FALL_S, TOTAL, Allowance, Claim, Loads, Rank, Room, allot
from peakshift.allocation.occupancy import HomeCircuits, Occupant
from peakshift.allocation.signal import AllowanceRequest, Grant, LeaseTimes

_RAMP_S = 60.0
"""A car may take this long to wake, reach its current and have that reported."""
_REACHED_A = 1.0
_OVERDUE = 4 / 3
"""After so many renewals with no word, a member may have lost the reader and turned its devices down."""


class DeviceDraws(NamedTuple):
    """What the devices in the book draw together."""

    reported: Loads
    likely: Loads
    """The same, but a device with no meter is taken to follow a cut late."""
    low: Loads
    high: Loads
    """The truth lies between these two, since devices follow late and report late."""
    most: Loads
    """If all took what they are allowed."""
    measured: Loads
    """Of those alone that have a meter and cannot give out."""


@dataclass(slots=True, eq=False)
class _Account:
    ticket: bytes
    request: AllowanceRequest
    first_circuits: HomeCircuits | None
    allowances: dict[int, Allowance] = field(default_factory=dict)
    granted: dict[int, tuple[float, str]] = field(default_factory=dict)
    serial: int = 1
    is_heard: bool = False
    is_owed: bool = False
    has_lapsed: bool = False
    """Its leases have ended, so its allowances are only what devices keep beyond them."""
    heard_until_s: float = -math.inf
    counted_until_s: float = -math.inf


class AllowanceBook:
    """Call `pass_time` first at every event, then `allocate` if it `is_due`, and send the `grants`."""

    def __init__(self, session: int, times: LeaseTimes, opened_s: float) -> None:
        self.session = session
        self.times = times
        self.opened_s = opened_s
        self._sure_from_s = opened_s + times.ended_s
        self._accounts: dict[int, _Account] = {}
        self._owed: list[_Account] = []
        self._allocate_at_s = opened_s
        self._review_at_s = self._sure_from_s
        self._draws: DeviceDraws | None = None
        self._draws_until_s = -math.inf
        self._other_loads: dict[float, Loads] = {}
        """By the least that a member's load counts as, until one of them changes."""

    @property
    def due_s(self) -> float:
        return min(self._allocate_at_s, self._review_at_s)

    def is_due(self, now_s: float) -> bool:
        return now_s >= self._allocate_at_s

    def touch(self) -> None:
        """The room may have changed."""
        self._allocate_at_s = min(self._allocate_at_s, self.opened_s)

    def allow_for_lease(self, lease_s: float) -> None:
        """An earlier book may have given one this long."""
        self._sure_from_s = max(self._sure_from_s, self.opened_s + lease_s + FALL_S)

    def unheard(self, members: int) -> int:
        """Of so many members with devices."""
        heard = sum(each.is_heard and each.request.has_devices for each in self._accounts.values())
        return max(members - heard, 0)

    def knows_every_lease(self, members: int, now_s: float) -> bool:
        return now_s >= self._sure_from_s or not self.unknown(members)

    def unknown(self, members: int) -> int:
        """Of so many members with devices, those that this book has never heard."""
        return max(members - sum(each.has_devices for each in self.requests), 0)

    @property
    def kept(self) -> list[Loads]:
        """For each member that has any, what its devices would keep beyond their leases."""
        found = []
        for account in self._accounts.values():
            loads: Loads = {}
            for each in account.allowances.values():
                _add(loads, each.claim.weights, each.claim.held_a if account.has_lapsed else each.kept_a)
            if loads:
                found.append(loads)
        return found

    @property
    def declared(self) -> Loads:
        """The other load that members expect. One that exports makes no room, since a cloud may come."""
        return self._others(least=0.0)

    @property
    def expected(self) -> Loads:
        """The same with their export, as a meter would show it."""
        return self._others(least=-math.inf)

    def _others(self, least: float) -> Loads:
        if least not in self._other_loads:
            loads = self._other_loads[least] = {}
            for account in self._accounts.values():
                for row, load in account.request.other.items():
                    loads[row] = loads.get(row, 0.0) + max(load, least)
        return self._other_loads[least]

    @property
    def requests(self) -> list[AllowanceRequest]:
        """Each member's latest, which is all that the book knows of it."""
        return [account.request for account in self._accounts.values()]

    @property
    def occupants(self) -> list[Occupant]:
        accounts = self._accounts.values()
        return [Occupant(each.first_circuits, each.request.circuits, each.is_heard) for each in accounts]

    @property
    def has_generation(self) -> bool:
        return any(request.generates for request in self.requests)

    @property
    def runs(self) -> Loads:
        """The load that will go on whatever becomes of this book."""
        loads: Loads = {}
        for account in self._accounts.values():
            for each in account.allowances.values():
                if each.claim.rank is Rank.APPLIANCE:
                    _add(loads, each.claim.weights, each.counted_a)
        return loads

    def take(self, ticket: bytes, request: AllowanceRequest, most_members: int, now_s: float) -> None:
        if request.session != self.session or request.status_s > now_s - self.opened_s + 1:
            return
        account = self._accounts.get(request.member)
        if account is None:
            if len(self._accounts) >= most_members:
                return
            account = self._accounts[request.member] = _Account(ticket, request, request.circuits)
            self.touch()
        elif account.ticket != ticket:  # it has restarted
            if request.status_s < account.request.status_s:
                return
            account.ticket = ticket
            account.serial += 1
        elif request.number <= account.request.number:
            return
        before, account.request = account.request, request
        if before is request or before.other != request.other:
            self._other_loads = {}
        if before.circuits != request.circuits:
            self.touch()
        account.heard_until_s = self.opened_s + request.status_s + self.times.patience_s
        lasts_s = max([self.times.lease_s, *(claim.floor_for_s for claim in request.claims)])
        account.counted_until_s = max(account.counted_until_s, now_s + lasts_s + FALL_S)
        is_heard = now_s < account.heard_until_s
        if now_s >= self.opened_s + before.status_s + _OVERDUE * self.times.renew_s:
            self._draws = None
        if self._enter(account) or (is_heard, request.other) != (account.is_heard, before.other):
            self._draws = None
            self.touch()
        account.is_heard, account.has_lapsed = is_heard, False
        self._review_at_s = min(self._review_at_s, account.heard_until_s if is_heard else now_s)
        if is_heard:
            self._owe(account)

    def pass_time(self, now_s: float) -> None:
        if now_s < self._review_at_s:
            return
        if self._review_at_s <= self._sure_from_s <= now_s:
            self.touch()
        self._review_at_s = self._sure_from_s if now_s < self._sure_from_s else math.inf
        for account in self._accounts.values():
            if account.is_heard and now_s >= account.heard_until_s:
                account.is_heard = False
                self._draws = None
                self.touch()
            if account.has_lapsed:
                continue
            if not account.is_heard and account.allowances and now_s >= account.counted_until_s:
                account.has_lapsed = True
                account.allowances = {
                    number: Allowance(Claim(number, each.claim.weights, each.claim.rank, 0.0, held_a=kept_a))
                    for number, each in account.allowances.items()
                    if (kept_a := each.kept_a)
                }
                self._draws = None
                self.touch()
            elif account.is_heard or account.allowances:
                next_s = account.heard_until_s if account.is_heard else account.counted_until_s
                self._review_at_s = min(self._review_at_s, next_s)

    def allocate(self, room: Room, members: int, now_s: float) -> None:
        """`room` is what is left beside the safe shares of those that are `unheard`."""
        heard, frozen, kept = [], Loads(), Loads()
        for account in self._accounts.values():
            if account.is_heard:
                heard.append(account)
            else:
                for each in account.allowances.values():
                    _add(kept if account.has_lapsed else frozen, each.claim.weights, each.counted_a)
                    _add(kept, each.claim.weights, max(each.claim.unasked_a - each.counted_a, 0.0))
        room.take(frozen)
        if kept and self.unheard(members):  # or else its home has left the street
            room.take({row: load for row, load in kept.items() if row not in room.measured})
        allowances = [each for account in heard for each in account.allowances.values()]
        may_rise = self.knows_every_lease(members, now_s)
        self._allocate_at_s = allot(allowances, room, now_s, may_rise=may_rise)
        for account in (each for each in heard if each.allowances or each.granted):
            granted = {
                number: (each.amps, each.bound_by)
                for number, each in account.allowances.items()
                if each.amps or each.bound_by
            }
            if granted != account.granted:
                account.granted = granted
                account.serial += 1
                for each in account.allowances.values():
                    each.unconfirmed_a = max(each.unconfirmed_a, each.amps)
                self._draws = None
                self._owe(account)

    def repeat_unconfirmed(self) -> None:
        for account in self._accounts.values():
            if account.is_heard and account.request.has_devices and account.request.serial != account.serial:
                self._owe(account)

    def grants(self) -> list[tuple[bytes, Grant]]:
        """Those that are owed, each with its ticket."""
        owed, self._owed = self._owed, []
        for account in owed:
            account.is_owed = False
        return [
            (each.ticket, Grant(each.request.number, each.serial, each.granted))
            for each in owed
            if each.is_heard
        ]

    def draws(self, now_s: float) -> DeviceDraws:
        if self._draws is not None and now_s < self._draws_until_s:
            return self._draws
        draws = self._draws = DeviceDraws({}, {}, {}, {}, {}, {})
        self._draws_until_s = math.inf
        for account in self._accounts.values():
            overdue_s = self.opened_s + account.request.status_s + _OVERDUE * self.times.renew_s
            if account.allowances and now_s < overdue_s:
                self._draws_until_s = min(self._draws_until_s, overdue_s)
            for each in account.allowances.values():
                claim = each.claim
                if not account.is_heard:  # it may have stopped, which must not pass for less other load
                    _add(draws.most, claim.weights, each.counted_a)
                    continue
                low_a = high_a = drawn_a = claim.drawn_a
                if now_s < each.changed_s + _RAMP_S:
                    self._draws_until_s = min(self._draws_until_s, each.changed_s + _RAMP_S)
                    if each.amps < each.before_a:
                        low_a = min(drawn_a, each.amps)
                    elif not claim.measured:
                        low_a = min(drawn_a, each.before_a)
                    if each.amps > max(drawn_a + _REACHED_A, 0.0):
                        high_a = each.amps
                if now_s >= overdue_s:
                    low_a = min(low_a, 0.0)
                measured_a = drawn_a if claim.measured and claim.rank is not Rank.BATTERY else 0.0
                most_a = max(each.amps, drawn_a) if each.amps else drawn_a
                is_falling = not claim.measured and now_s < each.changed_s + FALL_S
                likely_a = max(drawn_a, each.before_a) if is_falling else drawn_a
                if is_falling:
                    self._draws_until_s = min(self._draws_until_s, each.changed_s + FALL_S)
                all_a = drawn_a, likely_a, low_a, high_a, most_a, measured_a
                for loads, amps in zip(draws, all_a, strict=True):
                    _add(loads, claim.weights, amps)
        return draws

    def _enter(self, account: _Account) -> bool:
        """Take the claims of its latest request. Returns whether anything has changed."""
        request, allowances = account.request, account.allowances
        claims = {claim.number: claim for claim in request.claims}
        is_confirmed = request.serial == account.serial
        changed = False
        for number, each in list(allowances.items()):
            if is_confirmed and each.unconfirmed_a > max(each.amps, 0.0):
                each.unconfirmed_a = max(each.amps, 0.0)
                changed = True
            if number in claims:
                continue
            if each.amps or each.unconfirmed_a:
                claims[number] = Claim(number, each.claim.weights, each.claim.rank, 0.0)
            else:
                del allowances[number]
                changed = True
        for number, claim in claims.items():
            known = allowances.get(number)
            if known is None or not takes_no_more(claim.weights, known.claim.weights):
                # What it draws on an earlier book's word, or as its safe share, fitted beside all the rest.
                told_a = max(claim.told_a, 0.0)
                allowances[number] = Allowance(claim, told_a, unconfirmed_a=told_a)
                changed = True
            elif claim != known.claim:
                known.claim = claim
                changed = True
        return changed

    def _owe(self, account: _Account) -> None:
        if not account.is_owed:
            account.is_owed = True
            self._owed.append(account)


def takes_no_more(weights: Loads, before: Loads) -> bool:
    return TOTAL in weights and all(weight <= before.get(row, 0.0) for row, weight in weights.items())


def _add(loads: Loads, weights: Loads, amps: float) -> None:
    if amps:
        for row, weight in weights.items():
            loads[row] = loads.get(row, 0.0) + weight * amps

"""What a home's devices may draw in a street with no meter, where only an agreement shows that plans fit.

The sum fits whichever homes are dead or cut off, because:

1. A lost link makes the street negotiate again, so every home learns that one is missing.
2. Each then keeps to its safe share, plus its part of the room that lies beyond *all* safe shares. These add
   up to the room, and a dead agent's devices stay within the first.
3. Homes cut before anyone rises: neither they nor a dead agent's devices do so within `waiver_s`.
4. While all are there, a home's cars keep to its `AgreedParts` on every row, and so do all its devices after
   a change that the street has not agreed to yet.
5. Cars leave a part `FALL_S` before it ends. They take a new one only once any agent that died before then
   would have been missed, since its cars keep the old one until their lease ends.
6. That lease ends before a part that they would pass begins, since the room itself may fall then.
7. A restart forgets the parts. A home that they held back then waits until the next ones count for all.
8. A home that is alone on a circuit may fill it. One that moves a device there has no share until all homes
   have agreed since, by when the first has its mark.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from peakshift.allocation.claims import FALL_S, Loads
from peakshift.allocation.occupancy import HomeCircuits
from peakshift.allocation.shared import AgreedRoom
from peakshift.allocation.shares import Share
from peakshift.home.control.ceilings import StreetCeiling
from peakshift.home.control.device_use import DeviceUse
from peakshift.home.household import Household
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.schedule import power_kw
from peakshift.home.state import HouseholdState
from peakshift.model.devices import Car
from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch
    from peakshift.home.control.agreed_parts import AgreedParts

_PASSING = 2
"""For so many renewals, a missing home may only be restarting or changing terms, and nothing is cut."""
_TAKES_EFFECT_S = 60.0
"""After an agreement. Its offers left the schedules as they were for about so long."""
_FOLLOWS_S = 5.0
"""A car follows its charger within this. The rest of `FALL_S` is for a live agent to renew the lease."""


def homes_present(outlook: Outlook) -> int:
    """In the negotiation that it came from."""
    return 1 if outlook.basis in ("kept", "alone") else outlook.homes


class UnmeteredStreet:
    def __init__(self, household: Household, stored: HouseholdState | None) -> None:
        self._household = household
        ledger = stored.ledger if stored else None
        self._held_at_s = -math.inf
        """On the wall clock: when it was last saved, if a device was then held below its schedule."""
        if ledger and any(
            span.power_kw < power_kw(ledger.schedule(name), ledger.at_s)
            for name, span in ledger.deviations.items()
        ):
            self._held_at_s = ledger.at_s
        self._held_until_s: float | None = None
        self._has_outcome = False
        self._unsure_since_s = -math.inf
        """On the steady clock. Infinite while the whole street's agreement is the latest word."""
        self._has_fallen_back = False
        self._rises_from_s = -math.inf
        self._parts: list[tuple[float, AgreedParts]] = []
        """From when each counts. This and the rest are on the wall clock."""
        self._unagreed_until_s = -math.inf
        self._negotiating_since_s = math.inf
        self._offered_on: HomeCircuits | None = None

    def changed(self) -> None:
        """A wish or a reading has changed the home's schedules, and the street does not know yet."""
        self._unagreed_until_s = math.inf

    def offered(self, cut_s: float, circuits: HomeCircuits | None) -> None:
        self._offered_on = circuits
        self._has_outcome = False
        self._unagreed_until_s = min(self._unagreed_until_s, cut_s)

    def agreed(
        self,
        watch: "StreetWatch",
        terms: Terms,
        agreement: Agreement | None,
        outlook: Outlook,
        home: Home,
        plan: Plan,
    ) -> None:
        self._has_outcome = True
        supply, hours = terms.supply, terms.grid.slot_hours
        if not (supply and agreement and homes_present(outlook) == terms.rules.size):
            return
        watch.book.agreed_room = None
        watch.all_agreed(self._offered_on)
        if agreement.other_kwh is None or agreement.devices_kwh is None:
            self._parts, watch.book.sole_circuits = [], []
            return
        if terms.rules.size > 1 and self._household.usual.devices:
            from peakshift.home.control.agreed_parts import AgreedParts  # few streets have no meter

            from_s = self._household.state.ledger.at_s + _TAKES_EFFECT_S if self._parts else -math.inf
            if not self._parts and (at_s := self._household.state.ledger.at_s) < self._waits_until_s(watch):
                self._held_until_s = at_s + _TAKES_EFFECT_S + FALL_S
            self._parts = [each for each in self._parts if each[0] < from_s]
            self._parts.append((from_s, AgreedParts(supply, agreement, home, plan)))
        if supply.wiring.circuits:  # what a total leaves beyond the shares says nothing of them
            return
        other_kw = np.maximum(agreement.other_kwh / hours, watch.pool.declared_kw(MAIN))
        watch.book.agreed_room = AgreedRoom(
            outlook.start_s,
            hours * 3600,
            [None if math.isinf(kw) else round(kw, 4) for kw in (supply.limit_kw - other_kw).tolist()],
            (agreement.devices_kwh / hours).round(4).tolist(),
            (home.devices_kwh(plan) / hours).round(4).tolist(),
            watch.pool.power_kw(watch.slots.tightest, outlook.planned_s),
        )

    def ceiling(
        self,
        watch: "StreetWatch",
        share: Share,
        other: Loads,
        uses: Mapping[str, DeviceUse],
        *,
        negotiating: bool,
        overdue: bool,
    ) -> tuple[StreetCeiling, float]:
        """Also returns when, on the wall clock, that changes by itself.

        `other` is the home's own load.
        """
        found, due_s = self._ceiling(watch, share, other, uses, negotiating, overdue)
        until_s = self._waits_until_s(watch)
        if found.room and self._household.state.ledger.at_s < until_s:
            return replace(found, may_rise=False), min(due_s, until_s)
        return found, due_s

    def _waits_until_s(self, watch: "StreetWatch") -> float:
        """With no agreement, until the others have missed this home and left its share."""
        if watch.calendar.rules.size == 1 or self._household.state.ledger.at_s < self._held_at_s:
            return -math.inf
        return self._held_until_s or self._held_at_s + watch.lease.times.waiver_s

    def _ceiling(
        self,
        watch: "StreetWatch",
        share: Share,
        other: Loads,
        uses: Mapping[str, DeviceUse],
        negotiating: bool,
        overdue: bool,
    ) -> tuple[StreetCeiling, float]:
        household, times, size = self._household, watch.lease.times, watch.calendar.rules.size
        outlook, at_s, now_s = household.state.outlook, household.state.ledger.at_s, household.now.steady_s
        if outlook is None:
            return StreetCeiling(), math.inf
        needed = size if household.usual.devices else min(size, 2)
        is_apart = size > 1 and (overdue or homes_present(outlook) < needed)
        is_sure = size == 1 or (self._has_outcome and not is_apart)
        self._unsure_since_s = math.inf if is_sure else min(self._unsure_since_s, now_s)
        self._negotiating_since_s = min(self._negotiating_since_s, at_s) if negotiating else math.inf
        first_s = min(self._negotiating_since_s, at_s) - watch.dead_s - FALL_S
        while len(self._parts) > 1 and self._parts[1][0] <= first_s:
            del self._parts[0]
        if not watch.is_limited(at_s, 0.0):
            return StreetCeiling(), math.inf
        unsure_s = now_s - self._unsure_since_s
        room = watch.pool.room_beside(other, watch.slots.present)
        if unsure_s < (_PASSING * times.renew_s if is_apart else times.lease_s):
            if self._has_fallen_back:  # the others leave their shares only now
                self._has_fallen_back, self._rises_from_s = False, now_s + FALL_S
            cars_room, due_s = self._within_parts(watch, uses, room, first_s)
            if (wait_s := self._rises_from_s - now_s) > 0:
                due_s = min(due_s, at_s + wait_s)
            return StreetCeiling(room=room, may_rise=not is_apart and wait_s <= 0, cars_room=cars_room), due_s
        self._parts = []
        self._has_fallen_back = unsure_s < math.inf
        own_kw, spare_kw = self._beyond_the_shares(watch, at_s)
        powers_kw, untils_s = zip(share.at(at_s), watch.share_of(spare_kw).at(at_s), strict=True)
        is_alone = watch.has_sole_circuits and share.power_kw
        more = watch.pool.beyond_the_shares(watch.slots.tightest, at_s) if is_alone else {}
        for row, most in watch.pool.as_loads(own_kw + sum(powers_kw)).items():
            if (most := most + more.get(row, 0.0)) < room.get(row, math.inf):
                room[row] = most
        lasts_s = math.inf if own_kw else min(untils_s) - at_s
        falling_back = is_apart or unsure_s < math.inf  # or else it has only just started
        return StreetCeiling(None, room, lasts_s, unsure_s >= times.waiver_s, falling_back), min(untils_s)

    def lease_ends_s(self, watch: "StreetWatch", uses: Mapping[str, DeviceUse]) -> float:
        """On the wall clock: just before the cars' part falls below what they have been told."""
        cars = [(name, use) for name, use in uses.items() if isinstance(use.device, Car) and use.told_a > 0]
        weights, now_s = {name: use.weights for name, use in cars}, self._household.state.ledger.at_s
        at_s = self._part_at(now_s + FALL_S, weights, watch)[1] if cars else math.inf
        while at_s < now_s + watch.lease.times.ended_s:
            part, until_s = self._part_at(at_s, weights, watch)
            for row, most in part.items():
                if sum(use.told_a * use.weights.get(row, 0.0) for _, use in cars) > most + 1e-6:
                    return at_s - _FOLLOWS_S
            at_s = until_s
        return math.inf

    def _within_parts(
        self, watch: "StreetWatch", uses: Mapping[str, DeviceUse], room: Loads, first_s: float
    ) -> tuple[Loads, float]:
        """Lowers `room` for a home that has left its agreed plan. Returns its cars' room, and until when."""
        ledger = self._household.state.ledger
        weights = {name: use.weights for name, use in uses.items()}
        is_unagreed, due_s = ledger.at_s < self._unagreed_until_s, math.inf
        if is_unagreed or ledger.opted_out_until_s:
            part, due_s = self._part_at(ledger.at_s, weights, watch)
            for row in part.keys() & room.keys():
                told = sum(use.told_a * use.weights.get(row, 0.0) for use in uses.values())
                room[row] = min(room[row], max(part[row], told) if is_unagreed else part[row])
            due_s = min(due_s, self._unagreed_until_s) if is_unagreed else due_s
        cars = {name: weights[name] for name, use in uses.items() if isinstance(use.device, Car)}
        cars_room, at_s = Loads(), first_s
        while cars and at_s <= ledger.at_s + FALL_S:
            part, until_s = self._part_at(at_s, cars, watch)
            cars_room |= {row: min(most, cars_room.get(row, most)) for row, most in part.items()}
            if at_s == first_s and self._negotiating_since_s == math.inf:
                due_s = min(due_s, until_s + ledger.at_s - first_s)
            at_s = until_s
        return cars_room, min(due_s, at_s - FALL_S) if cars else due_s

    def _part_at(
        self, at_s: float, weights: Mapping[str, Loads], watch: "StreetWatch"
    ) -> tuple[Loads, float]:
        next_s = math.inf
        for from_s, parts in reversed(self._parts):
            if from_s <= at_s:
                part, until_s = parts.at(at_s, weights, watch)
                return part, min(until_s, next_s)
            next_s = from_s
        return {}, next_s

    def _beyond_the_shares(self, watch: "StreetWatch", at_s: float) -> tuple[float, float]:
        """This home's part of the room by the last whole agreement, and what all have equal parts of."""
        agreed, pool, slot = watch.book.agreed_room, watch.pool, watch.slots.tightest
        if agreed is None:
            return 0.0, 0.0
        return agreed.at(at_s, agreed.pool_kw) or (0.0, max(pool.room_kw(slot, at_s) - agreed.pool_kw, 0.0))

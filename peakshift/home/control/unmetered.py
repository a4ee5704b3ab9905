"""What a home's devices may draw in a street with no meter, where only an agreement shows that plans fit.

The sum fits whichever homes are dead or cut off, because:

1. A lost link makes the street negotiate again, so every home learns that one is missing.
2. Each then keeps to its safe share, plus its part of the room that lies beyond *all* safe shares. These add
   up to the room, and a dead agent's devices stay within the first.
3. Homes cut before anyone rises: neither they nor a dead agent's devices do so within `waiver_s`.
4. A change that the street has not agreed to yet takes only an equal part of what plans have left.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from peakshift.allocation.claims import TOTAL, Loads
from peakshift.allocation.shared import AgreedRoom
from peakshift.allocation.shares import Share
from peakshift.home.control.ceilings import StreetCeiling
from peakshift.home.household import Household
from peakshift.home.planning.outlook import Outlook
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch

_PASSING = 2
"""For so many renewals, a missing home may only be restarting or changing terms, and nothing is cut."""


def homes_present(outlook: Outlook) -> int:
    """In the negotiation that it came from."""
    return 1 if outlook.basis in ("kept", "alone") else outlook.homes


class UnmeteredStreet:
    def __init__(self, household: Household) -> None:
        self._household = household
        self._has_outcome = False
        self._unsure_since_s = -math.inf
        """On the steady clock. Infinite while the whole street's agreement is the latest word."""
        self._before_change: AgreedRoom | None = None
        self._unagreed_until_s = -math.inf
        """On the wall clock."""

    def changed(self, watch: "StreetWatch") -> None:
        """A wish or a reading has changed the home's schedules, and the street does not know yet."""
        if self._household.state.ledger.at_s >= self._unagreed_until_s:
            self._before_change = watch.book.agreed_room
        self._unagreed_until_s = math.inf

    def offered(self, cut_s: float) -> None:
        self._has_outcome = False
        self._unagreed_until_s = min(self._unagreed_until_s, cut_s)

    def agreed(
        self,
        watch: "StreetWatch",
        terms: Terms,
        agreement: Agreement | None,
        outlook: Outlook,
        own_kwh: Vector,
    ) -> None:
        """`own_kwh` is the plan for this home's devices."""
        self._has_outcome = True
        supply, hours = terms.supply, terms.grid.slot_hours
        if not (supply and agreement and homes_present(outlook) == terms.rules.size):
            return
        watch.book.agreed_room = None
        # What a total leaves spare says nothing of the circuits.
        if agreement.other_kwh is None or agreement.devices_kwh is None or supply.wiring.circuits:
            return
        other_kw = np.maximum(agreement.other_kwh / hours, watch.pool.declared_kw(MAIN))
        watch.book.agreed_room = AgreedRoom(
            outlook.start_s,
            hours * 3600,
            [None if math.isinf(kw) else round(kw, 4) for kw in (supply.limit_kw - other_kw).tolist()],
            (agreement.devices_kwh / hours).round(4).tolist(),
            (own_kwh / hours).round(4).tolist(),
            watch.pool.power_kw(watch.slots.tightest, outlook.planned_s),
        )

    def ceiling(
        self, watch: "StreetWatch", share: Share, other: Loads, told_kw: float, *, overdue: bool
    ) -> tuple[StreetCeiling, float]:
        """Also returns when, on the wall clock, that changes by itself.

        `other` is the home's own load, and `told_kw` what its devices have at present.
        """
        household, times, size = self._household, watch.lease.times, watch.calendar.rules.size
        outlook, at_s, now_s = household.state.outlook, household.state.ledger.at_s, household.now.steady_s
        if outlook is None:
            return StreetCeiling(), math.inf
        needed = size if household.usual.devices else min(size, 2)
        is_apart = size > 1 and (overdue or homes_present(outlook) < needed)
        is_sure = size == 1 or (self._has_outcome and not is_apart)
        self._unsure_since_s = math.inf if is_sure else min(self._unsure_since_s, now_s)
        if not watch.is_limited(at_s, 0.0):
            return StreetCeiling(), math.inf
        unsure_s = now_s - self._unsure_since_s
        room = watch.pool.room_beside(other, watch.slots.present)
        if unsure_s < (_PASSING * times.renew_s if is_apart else times.lease_s):
            most_kw, until_s = self._beside_the_plans(watch, told_kw)
            if most_kw < room.get(TOTAL, -math.inf):
                room[TOTAL] = most_kw
            return StreetCeiling(room=room, may_rise=not is_apart), until_s
        own_kw, spare_kw = self._beyond_the_shares(watch, at_s)
        powers_kw, untils_s = zip(share.at(at_s), watch.share_of(spare_kw).at(at_s), strict=True)
        for row, most in watch.pool.as_loads(own_kw + sum(powers_kw)).items():
            room[row] = min(most, room.get(row, math.inf))
        lasts_s = math.inf if own_kw else min(untils_s) - at_s
        falling_back = is_apart or unsure_s < math.inf  # or else it has only just started
        return StreetCeiling(None, room, lasts_s, unsure_s >= times.waiver_s, falling_back), min(untils_s)

    def _beside_the_plans(self, watch: "StreetWatch", told_kw: float) -> tuple[float, float]:
        """What a home that has left its agreed plan may draw while the others keep theirs, and until when."""
        ledger = self._household.state.ledger
        is_unagreed = ledger.at_s < self._unagreed_until_s and watch.calendar.rules.size > 1
        agreed = self._before_change if is_unagreed else watch.book.agreed_room
        parts = agreed.at(ledger.at_s, 0.0) if agreed and (is_unagreed or ledger.opted_out_until_s) else None
        if parts is None:
            return math.inf, math.inf
        power_kw, until_s = watch.share_of(parts[1]).at(ledger.at_s)
        if is_unagreed:
            return max(parts[0] + power_kw, told_kw), min(until_s, self._unagreed_until_s)
        return parts[0] + power_kw, until_s

    def _beyond_the_shares(self, watch: "StreetWatch", at_s: float) -> tuple[float, float]:
        """This home's part of the room by the last whole agreement, and what all have equal parts of."""
        agreed, pool, slot = watch.book.agreed_room, watch.pool, watch.slots.tightest
        if agreed is None:
            return 0.0, 0.0
        return agreed.at(at_s, agreed.pool_kw) or (0.0, max(pool.room_kw(slot, at_s) - agreed.pool_kw, 0.0))

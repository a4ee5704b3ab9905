"""What a home's devices may draw in a street with no meter, where only an agreement shows that plans fit.

The sum fits whichever homes are dead or cut off, because:

1. A lost link makes the street negotiate again, so every home learns that one is missing.
2. Each then keeps to its safe share, plus its part of the room that lies beyond *all* safe shares. These add
   up to the room, and a dead agent's devices stay within the first.
3. Homes cut before anyone rises: neither they nor a dead agent's devices do so within `waiver_s`.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from peakshift.allocation.claims import TOTAL, Loads
from peakshift.allocation.shared import AgreedRoom
from peakshift.allocation.shares import Share
from peakshift.clock.trust import Moment
from peakshift.home.control.ceilings import StreetCeiling
from peakshift.home.household import Household
from peakshift.home.planning.outlook import Outlook
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN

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

    def offered(self) -> None:
        self._has_outcome = False

    def agreed(
        self, watch: "StreetWatch", terms: Terms, agreement: Agreement | None, outlook: Outlook, at_s: float
    ) -> None:
        self._has_outcome = True
        supply, hours = terms.supply, terms.grid.slot_hours
        if not (supply and agreement and homes_present(outlook) == terms.rules.size):
            return
        watch.book.agreed_room = None
        # What a total leaves spare says nothing of the circuits.
        if agreement.other_kwh is None or agreement.devices_kwh is None or supply.wiring.circuits:
            return
        other_kw = np.maximum(agreement.other_kwh / hours, watch.pool.declared_kw(MAIN))
        own_kwh = agreement.load_kwh - np.array(outlook.others_kwh) - outlook.other_kwh
        watch.book.agreed_room = AgreedRoom(
            outlook.start_s,
            hours * 3600,
            [None if math.isinf(kw) else round(kw, 4) for kw in (supply.limit_kw - other_kw).tolist()],
            (agreement.devices_kwh / hours).round(4).tolist(),
            (own_kwh / hours).clip(min=0).round(4).tolist(),
            watch.pool.power_kw(watch.slots.tightest, at_s),
        )

    def ceiling(
        self, watch: "StreetWatch", share: Share, other: Loads, moment: Moment, *, overdue: bool
    ) -> tuple[StreetCeiling, float]:
        """Also returns when, on the wall clock, a turn begins or ends. `other` is the home's own load."""
        state, now_s, times = self._household.state, moment.steady_s, watch.lease.times
        at_s, size = state.ledger.at_s, watch.calendar.rules.size
        if state.outlook is None:
            return StreetCeiling(), math.inf
        needed = size if self._household.usual.devices else min(size, 2)
        is_apart = size > 1 and (overdue or homes_present(state.outlook) < needed)
        is_sure = size == 1 or (self._has_outcome and not is_apart)
        self._unsure_since_s = math.inf if is_sure else min(self._unsure_since_s, now_s)
        if not watch.is_limited(at_s, 0.0):
            return StreetCeiling(), math.inf
        unsure_s, agreed = now_s - self._unsure_since_s, watch.book.agreed_room
        room = watch.pool.room_beside(other, watch.slots.present)
        if unsure_s >= (_PASSING * times.renew_s if is_apart else times.lease_s):
            own_kw, spare_kw = self._beyond_the_shares(watch, at_s)
            shares = [share, watch.share_of(spare_kw)]
            falling_back = is_apart or unsure_s < math.inf  # or else it has only just started
        elif state.ledger.opted_out_until_s and (parts := agreed and agreed.at(at_s, 0.0)):
            own_kw, shares, falling_back = parts[0], [watch.share_of(parts[1])], False
        else:
            return StreetCeiling(room=room, may_rise=not is_apart), math.inf
        powers_kw, untils_s = zip(*(each.at(at_s) for each in shares), strict=True)
        part = watch.pool.as_loads(own_kw + sum(powers_kw))
        if len(shares) == 1:  # the others keep to their plans, which were agreed line by line
            part = {TOTAL: part[TOTAL]}
        room |= {row: min(most, room.get(row, math.inf)) for row, most in part.items()}
        may_rise = unsure_s >= times.waiver_s or (len(shares) == 1 and not is_apart)
        lasts_s = math.inf if own_kw else min(untils_s) - at_s
        return StreetCeiling(None, room, lasts_s, may_rise, falling_back), min(untils_s)

    def _beyond_the_shares(self, watch: "StreetWatch", at_s: float) -> tuple[float, float]:
        """This home's part of the room by the last whole agreement, and what all have equal parts of."""
        agreed, pool, slot = watch.book.agreed_room, watch.pool, watch.slots.tightest
        if agreed is None:
            return 0.0, 0.0
        return agreed.at(at_s, agreed.pool_kw) or (0.0, max(pool.room_kw(slot, at_s) - agreed.pool_kw, 0.0))

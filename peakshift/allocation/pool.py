"""The power that all safe shares may add up to, and how a share loads the rows of the book."""

import math

from peakshift.allocation.claims import TOTAL, Loads, Room, row_of
from peakshift.allocation.shared import StreetBook
from peakshift.allocation.slots import SlotBounds
from peakshift.site.wiring import MAIN, Wiring


class SafePool:
    """A share is an even load on every fuse, so one number in kW stands for all rows."""

    def __init__(self, wiring: Wiring, book: StreetBook) -> None:
        self._wiring = wiring
        self._book = book
        self.kw_per_amp = wiring.kw_per_amp(wiring.phases or 3)
        self.rows = {name: [row_of(f) for f in wiring.fuses if f.circuit == name] for name in wiring.names}
        """By circuit, its fuses."""

    def as_loads(self, power_kw: float) -> Loads:
        amps = power_kw / self.kw_per_amp
        return {TOTAL: power_kw} | {row: amps for rows in self.rows.values() for row in rows}

    def set_aside(self, powers_kw: dict[str, float], room: Room) -> None:
        """Take an even load of its own size off each circuit's rows."""
        fuses_kw = {row: powers_kw[circuit] for circuit, rows in self.rows.items() for row in rows}
        for row in room.left:
            if row in fuses_kw:
                room.left[row] -= fuses_kw[row] / self.kw_per_amp
            else:
                fuses = room.totals.get(row)
                room.left[row] -= fuses_kw[fuses[0]] if fuses else powers_kw[MAIN]

    def as_kw(self, loads: Loads, circuit: str = MAIN) -> float:
        """The even load that would take as much of the circuit's fullest row."""
        worst_a = max((loads.get(row, 0.0) for row in self.rows[circuit]), default=0.0)
        return max(worst_a * self.kw_per_amp, loads.get(TOTAL, 0.0) if circuit == MAIN else 0.0)

    def limits(self, limit_kw: float) -> Loads:
        """Of every row that has one."""
        limits = {row: each.limit_amps for each in self._wiring.circuits for row in self.rows[each.name]}
        if limit_kw < math.inf:
            limits |= {TOTAL: limit_kw} | dict.fromkeys(self.rows[MAIN], limit_kw / self.kw_per_amp)
        return limits

    def declared_kw(self, circuit: str) -> float:
        """The organiser's `other_amps`, which is at least that of the circuits that hang from it."""
        below = [each.name for each in self._wiring.circuits if each.parent == circuit]
        own_kw = (self._wiring.declared_amps(circuit) or 0.0) * self.kw_per_amp
        return max(own_kw, sum(map(self.declared_kw, below)))

    def room_beside(self, other: Loads, slot: SlotBounds) -> Loads:
        """What one home can have at most, if it knows of no load but its own and the organiser's word."""
        declared = {TOTAL: self.declared_kw(MAIN)}
        for circuit, rows in self.rows.items():
            declared |= dict.fromkeys(rows, self.declared_kw(circuit) / self.kw_per_amp)
        limits = self.limits(slot.limit_kw)
        return {row: limit - max(other.get(row, 0.0), declared[row]) for row, limit in limits.items()}

    def highest_other_kw(self, circuit: str, now_s: float) -> float:
        return max(self.declared_kw(circuit), self._book.high_load_kw(circuit, now_s))

    def room_kw(self, slot: SlotBounds, now_s: float) -> float:
        """What fits on every circuit beside the highest other load that was declared or seen."""
        limits_kw = {each.name: each.limit_amps * self.kw_per_amp for each in self._wiring.circuits}
        limits_kw[MAIN] = slot.limit_kw
        return max(min(kw - self.highest_other_kw(name, now_s) for name, kw in limits_kw.items()), 0.0)

    def power_kw(self, slot: SlotBounds, now_s: float) -> float:
        return min(slot.fallback_kw, self.room_kw(slot, now_s), self.operator_kw(now_s))

    def beyond_the_shares(self, slot: SlotBounds, now_s: float) -> Loads:
        """With no meter, what a home that has circuits to itself may add to its share.

        That is all of those. Of any other row, each circuit has an equal part of what all shares leave.
        """
        shares_kw, parts = self.ceiling_kw(slot), len(self._wiring.circuits)
        limits, loads = self.limits(slot.limit_kw), Loads()
        for circuit, rows in self.rows.items():
            other_kw = self.highest_other_kw(circuit, now_s)
            if self._wiring.declared_amps(circuit) is None:  # all of the street's may be on one of its lines
                other_kw = max(other_kw, len(rows) * self._book.high_load_kw(MAIN, now_s))
            room_kw = limits.get(rows[0], math.inf) * self.kw_per_amp - other_kw
            if circuit == MAIN:
                room_kw = min(room_kw, self.operator_kw(now_s))
            part_kw = max(room_kw - shares_kw, 0.0) / parts if room_kw < math.inf else math.inf
            is_own = circuit in self._book.sole_circuits
            loads |= dict.fromkeys(rows, math.inf if is_own else part_kw / self.kw_per_amp)
            if circuit == MAIN:
                loads[TOTAL] = part_kw
        return loads

    def operator_kw(self, now_s: float) -> float:
        """What devices may draw under every operator's limit that has not ended."""
        limits_kw = (
            each.limit_kw - (0.0 if each.devices_only else self.highest_other_kw(MAIN, now_s))
            for each in self._book.open_limits(now_s)
        )
        return max(min(limits_kw, default=math.inf), 0.0)

    def ceiling_kw(self, slot: SlotBounds) -> float:
        """The pool as a member has it that has heard of no other load."""
        limits_kw = [
            each.limit_amps * self.kw_per_amp - self.declared_kw(each.name) for each in self._wiring.circuits
        ]
        return max(min(slot.fallback_kw, slot.limit_kw - self.declared_kw(MAIN), *limits_kw), 0.0)

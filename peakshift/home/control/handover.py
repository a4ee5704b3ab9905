"""What a home may draw while the former `meter_reader` may still be handing out room.

That reader cannot hear a home with newer settings, so it leaves the home's safe share free on every row. On
the main's rows that comes on top of what its meter shows. So there a home may add its share to what it has
drawn for long enough to be seen, and made room for. On a circuit it has only the share.
"""

from peakshift.allocation.claims import Claim, Loads


class Handover:
    """Times are on the steady clock."""

    def __init__(self, now_s: float, period_s: float) -> None:
        self.began_s = now_s
        self.due_s = now_s + period_s
        self._period_s = period_s
        self._before: Loads = {}
        self._lately: Loads = {}
        """The least that the home's devices drew in the last whole period, and since."""

    def seen(self, claims: list[Claim], now_s: float) -> Loads:
        """What they have drawn without a break for a period or more."""
        drawn: Loads = {}
        for claim in claims:
            for row, weight in claim.weights.items():
                drawn[row] = drawn.get(row, 0.0) + weight * max(min(claim.told_a, claim.drawn_a), 0.0)
        self._lately = _least(self._lately, drawn)
        if now_s >= self.due_s:
            self._before, self._lately, self.due_s = self._lately, drawn, now_s + self._period_s
        return _least(self._before, self._lately)


def _least(one: Loads, other: Loads) -> Loads:
    return {row: min(one[row], other[row]) for row in one.keys() & other.keys()}

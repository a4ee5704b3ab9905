"""The street's meter, as the member that reads it sees it."""

import math

POWER_READING = "street_kw"
CURRENT_READINGS = ("street_l1_a", "street_l2_a", "street_l3_a")
STREET_READINGS = (POWER_READING, *CURRENT_READINGS)

STALE_S = 90.0
"""A meter must repeat itself this often, or the street counts as unseen."""


class StreetMeter:
    """The latest power and currents, and the energy of the present slot. Times are on the steady clock."""

    def __init__(self, volts: float, phases: int | None) -> None:
        self.volts = volts
        self.phases = phases
        self.read_s = -math.inf
        self.slot_kwh = 0.0
        self.slot_seen_s = 0.0
        """For how much of the present slot there were fresh readings."""
        self._values: dict[str, tuple[float, float]] = {}
        self._counted_s = -math.inf

    @property
    def stale_at_s(self) -> float:
        """A phase that has been reported must go on being reported, since it may be the worst."""
        if not self._values or self.missing:
            return -math.inf
        return min(at_s for _, at_s in self._values.values()) + STALE_S

    @property
    def missing(self) -> list[str]:
        """The phases that the connection has and no reading has covered, where others are covered."""
        if not self._currents_a:
            return []
        return [name for name in CURRENT_READINGS[: self.phases or 1] if name not in self._values]

    @property
    def awaited(self) -> list[str]:
        """The readings whose absence keeps the street unseen, while others come."""
        lapsed = [name for name, (_, at_s) in self._values.items() if at_s + STALE_S < self.read_s]
        return sorted(self.missing + lapsed)

    @property
    def has_power_and_currents(self) -> bool:
        return POWER_READING in self._values and bool(self._currents_a)

    @property
    def load_kw(self) -> float:
        """What is billed."""
        if POWER_READING in self._values:
            return self._values[POWER_READING][0]
        return sum(self._currents_a) * self.volts / 1000

    @property
    def fuse_kw(self) -> float:
        """What counts against the limit: the power if every phase carried the worst one's current."""
        currents_a = self._currents_a
        if not currents_a:
            return self.load_kw
        return max(max(currents_a) * self.volts * (self.phases or len(currents_a)) / 1000, self.load_kw)

    def take(self, name: str, value: float | None, now_s: float) -> None:
        """None is a sensor's word that it does not know."""
        self.count_until(now_s)
        if value is not None:
            self._values[name] = value, now_s
            self.read_s = now_s
        elif name in self._values:
            self._values[name] = self._values[name][0], -math.inf
        currents_s = [self._values.get(each, (0, -math.inf))[1] for each in CURRENT_READINGS]
        power_s = self._values.get(POWER_READING, (0, math.inf))[1]
        if power_s + STALE_S < max(currents_s):  # the currents alone can guard the limit
            del self._values[POWER_READING]

    def count_until(self, now_s: float) -> None:
        seconds = min(now_s, self.stale_at_s) - self._counted_s
        if 0 < seconds < math.inf:
            self.slot_kwh += self.load_kw * seconds / 3600
            self.slot_seen_s += seconds
        self._counted_s = now_s

    def begin_slot(self) -> None:
        self.slot_kwh = 0.0
        self.slot_seen_s = 0.0

    @property
    def _currents_a(self) -> list[float]:
        return [self._values[name][0] for name in CURRENT_READINGS if name in self._values]

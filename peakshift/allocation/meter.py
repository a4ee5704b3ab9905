"""The street's meter, as the member that reads it sees it."""

import math

from msgspec.structs import replace

from peakshift.allocation.samples import CircuitSample, make_sample
from peakshift.site.wiring import LINES, MAIN, Wiring

POWER_READING = "street_kw"
CURRENT_READINGS = ("street_l1_a", "street_l2_a", "street_l3_a")
STREET_READINGS = (POWER_READING, *CURRENT_READINGS)

STALE_S = 90.0
"""A meter must repeat itself this often, or the street counts as unseen."""


class StreetReadings:
    """Joins the readings that come one by one, over HTTP or MQTT, into samples of "main".

    A reading counts for `STALE_S`, so one that strays in or stops does not hold up the others.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._values: dict[str, tuple[float, float]] = {}
        self._power_readings = 0
        self._needs_power = False
        self._signed = False

    @property
    def lapses_at_s(self) -> float:
        """When the oldest reading of the latest sample stops counting."""
        return min((at_s for _, at_s in self._values.values()), default=math.inf) + STALE_S

    @property
    def awaited(self) -> list[str]:
        """While there is no sample: the readings that would give one, where others come."""
        if not self._values:
            return []
        if self._needs_power:
            return [POWER_READING]
        return [name for name in CURRENT_READINGS[: len(self._wiring.lines)] if name not in self._values]

    def take(self, name: str, value: float | None, now_s: float) -> CircuitSample | None:
        """A value of None is a sensor's word that it does not know."""
        if value is None:
            self._values.pop(name, None)
            return self.sample(now_s)
        self._values[name] = value, now_s
        if name == POWER_READING:
            self._power_readings += 1
            self._needs_power |= value < 0 or self._power_readings > 1
        else:
            self._signed |= value < 0
        return self.sample(now_s)

    def sample(self, now_s: float) -> CircuitSample | None:
        self._values = {name: each for name, each in self._values.items() if now_s < each[1] + STALE_S}
        values = {name: value for name, (value, _) in self._values.items()}
        currents_a = {
            line: values[name] for line, name in zip(LINES, CURRENT_READINGS, strict=True) if name in values
        }
        sample = make_sample(MAIN, self._wiring, values.get(POWER_READING), currents_a, signed=self._signed)
        # Whoever sends the power as well may export, and then the currents alone would say the opposite.
        if sample is None or (self._needs_power and not sample.has_sign):
            return None
        return replace(sample, age_s=now_s - (self.lapses_at_s - STALE_S))


class StreetMeter:
    """The latest sample of "main", and the energy of the present slot. Times are on the steady clock."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.readings = StreetReadings(wiring)
        self.sample: CircuitSample | None = None
        """It is no longer true from `stale_at_s`."""
        self.read_s = -math.inf
        self.stale_at_s = -math.inf
        self.slot_kwh = 0.0
        self.slot_seen_s = 0.0
        """For how much of the present slot there were fresh readings."""
        self._counted_s = -math.inf

    @property
    def load_kw(self) -> float:
        """What is billed."""
        return self.sample.power_kw if self.sample else 0.0

    def take_sample(self, sample: CircuitSample | None, now_s: float) -> None:
        """None says that the meter is silent."""
        self.count_until(now_s)
        self.stale_at_s = now_s + STALE_S if sample else -math.inf
        if sample:
            self.sample, self.read_s = sample, now_s

    def count_until(self, now_s: float) -> None:
        seconds = min(now_s, self.stale_at_s) - self._counted_s
        if self.sample and 0 < seconds < math.inf:
            self.slot_kwh += self.load_kw * seconds / 3600
            self.slot_seen_s += seconds
        self._counted_s = now_s

    def begin_slot(self) -> None:
        self.slot_kwh = 0.0
        self.slot_seen_s = 0.0

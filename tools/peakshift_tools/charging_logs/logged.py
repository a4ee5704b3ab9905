"""What one row of a charging log says."""

from dataclasses import dataclass
from typing import NamedTuple

SHORTEST_STAY_S = 60.0


class MeteredPart(NamedTuple):
    start_s: float
    end_s: float
    energy_kwh: float


@dataclass(frozen=True)
class LoggedCharge:
    """A row that has a start and an energy."""

    driver: str
    """As a list of known names spells it. Empty if neither the row nor its card names anybody."""
    card: str | None
    charger: str | None
    start_s: float
    end_s: float | None
    """None for a charge that was still running."""
    energy_kwh: float
    where: str
    """Its file and line, for messages."""
    log: str
    """Its file's name, which is the driver's in a log of one car."""
    parts: tuple[MeteredPart, ...] | None = None
    """When the energy flowed, which only Peakshift's own log says."""
    cost: float | None = None
    """At the prices that the agent had then, if none was an estimate."""
    is_estimate: bool = False
    """The energy is not simply the rise of the charger's counter."""
    meter_peaks: tuple[tuple[float, float], ...] = ()
    """The start and the kW of each interval that makes up its month's peak, if the agent had a meter."""

    @property
    def is_stay(self) -> bool:
        """Whether it took both time and energy."""
        return self.end_s is not None and self.end_s - self.start_s >= SHORTEST_STAY_S and self.energy_kwh > 0


class UnreadRow(NamedTuple):
    """A row that lacks its start or its energy."""

    where: str
    at_s: float | None
    energy_kwh: float | None

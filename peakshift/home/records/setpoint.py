"""What a device is commanded to do now. Chargers, MQTT, simulated hardware and the view all read this."""

import math
from typing import Literal

from msgspec import Struct

DeviceMode = Literal["follow", "hold", "charge", "discharge", "heat", "cool", "off"]
"""The first four are a battery's. To "follow" is to keep the home's meter at zero, as inverters do alone."""
Reason = Literal[
    "self_consumption",
    "spare_capacity",
    "device_range",
    "street_limit",
    "month_peak",
    "export_limit",
    "operator_limit",
    "home_limit",
    "fallback",
    "staggered_restart",
    "saving_start",
]
"""Why a setpoint differs from the plan, or from what its device would take beyond it."""


class Turns(Struct, frozen=True):
    """A turn begins at `first_s` after each multiple of `period_s` on the wall clock, and ends by the next.

    The period is at least two hours and divides a day, so a charger can hold the turns as a daily schedule.
    """

    first_s: float
    length_s: float
    period_s: float
    power_kw: float
    current_a: int | None = None

    def covers(self, at_s: float) -> bool:
        return 0 <= at_s % self.period_s - self.first_s < self.length_s

    def next_change_s(self, at_s: float) -> float:
        begins_s = at_s - at_s % self.period_s + self.first_s
        return min(s for s in (begins_s, begins_s + self.length_s, begins_s + self.period_s) if s > at_s)


class ChargerFeedback(Struct, frozen=True, kw_only=True, tag=True):
    """What a charger is known to do. It stands until the next, and is not stored."""

    device: str
    drawn_a: float | None = None
    """Measured, on the terminal that carries most."""
    terminals_a: tuple[float, float, float] | None = None
    """Measured on each of the charger's own terminals, where it tells them apart."""
    phases: int | None = None
    """Of the vehicle that is plugged in, once its currents have shown them."""
    offered_a: float | None = None
    """The most that it may be offering by the limits that it has accepted, if that is known."""
    reachable: bool = True
    """If not, it hears no new setpoint, and lives on its last lease and then on its fallback."""
    least_a: float = 0.0
    """What it gives in this session where its profiles ask for a pause."""
    has_lease: bool = True
    """If not, it keeps its last setting while it is not reachable, and its power comes as a reading.

    That holds for a device of any kind behind evcc or Home Assistant.
    """
    unasked_a: float = 0.0
    """With no lease: what it may start on while it cannot be reached, with nothing sure to stop it."""
    card_refused: bool = False
    """A vehicle is there, which counts as away because its session's card was refused."""


class Setpoint(Struct, frozen=True, kw_only=True):
    """One device's command. It stands beside the plan, and every step of the core issues it anew."""

    power_kw: float | None = None
    """None while the agent cannot say. That means "leave it as it is", never "switch it off"."""
    current_a: int | None = None
    """`power_kw` in whole amperes per phase, for a charger whose phases are known."""
    mode: DeviceMode | None = None
    valid_until_s: float = 0.0
    """On the wall clock. A running core has issued the next one by then."""
    reason: Reason | None = None
    """None while it follows the plan."""
    held_by: str | None = None
    """The fuse that holds it back, such as "garage L2", where one does."""
    fallback_kw: float = 0.0
    """The most that the device may draw by itself once its agent is silent. A run that has begun goes on."""
    fallback_a: int | None = None
    turns: Turns | None = None
    """When it may draw more than `fallback_kw` by itself, where the safe share is too small for all."""
    lease_until_s: float = math.inf
    """On the wall clock. With no further word, it must then be down to `fallback_kw` at most."""
    fallback_from_s: float = 0.0
    """Until then it may not rise to its fallback or begin a turn, since others' leases may still run."""
    overload: bool = False
    """The street is over its limit, so a device that ignores this command may be stopped."""

"""What a device is commanded to do now. Chargers, MQTT, simulated hardware and the view all read this."""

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
    "home_limit",
    "fallback",
    "staggered_restart",
    "saving_start",
]
"""Why a setpoint differs from the plan."""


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
    fallback_kw: float = 0.0
    """The most that the device may draw by itself once its agent is silent. A run that has begun goes on."""
    fallback_a: int | None = None
    overload: bool = False
    """The street is over its limit, so a device that ignores this command may be stopped."""

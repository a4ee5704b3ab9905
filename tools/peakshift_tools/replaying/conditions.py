"""How hard a replay makes it for the agents: how the hardware behaves, and what drivers say."""

from dataclasses import dataclass
from typing import Literal, get_args

HardwareKind = Literal["ideal", "real"]
DriversTell = Literal["told", "times", "untold"]
"""On plugging in, an agent hears the need and the departure; the departure alone; or nothing."""
HARDWARE: tuple[HardwareKind, ...] = get_args(HardwareKind)
CARS: tuple[DriversTell, ...] = get_args(DriversTell)


@dataclass(frozen=True)
class Conditions:
    hardware: HardwareKind
    cars: DriversTell
    seed: int

    @property
    def is_real(self) -> bool:
        return self.hardware == "real"

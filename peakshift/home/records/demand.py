"""What a device asks of the live loop at one instant."""

from dataclasses import dataclass

from msgspec import Struct

from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class BilledMeter:
    """The meter at which this home's energy is billed, beside what the plan expected of it."""

    planned_kw: float
    noise_kw: float
    """A plan this near zero means zero."""
    zeroing_kw: float | None
    """On an own meter, the power at which the asking device would bring it to zero."""
    balance: float | None
    """On a shared one, the street's `StreetSignal.balance`."""
    edges_s: Vector
    price: Vector
    export_price: Vector
    """These three run from the present slot on."""
    has_export_limit: bool


class Demand(Struct, frozen=True):
    wanted_kw: float
    lowest_kw: float = 0.0
    highest_kw: float = 0.0
    """The range in which a battery can be driven."""
    slack_s: float = 0.0
    """The time to its deadline, less the time that it still needs."""
    head_start_s: float = 0.0
    urgent: bool = False
    would_take_kw: float = 0.0
    """What it could use now, whatever its plan, should power be on offer only now."""
    sure_kw: float | None = None
    """If given, it wants more than this only where the billed meter would export it."""
    hoped_kw: float = 0.0
    is_guess: bool = False
    """Nobody has said when it leaves."""

    @property
    def is_late(self) -> bool:
        """A guessed departure is never sooner than the charge's end, so its slack stays about zero."""
        return self.slack_s < 0 or (self.is_guess and self.urgent)

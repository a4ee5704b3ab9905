"""The part of the street's contract that enters one home's own costs."""

from dataclasses import dataclass

from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class CostTerms:
    """What the street's contract means for one home's own costs, in the money of its prices."""

    price: float = 0.25
    """The size of a usual price per kWh. Preferences, such as few starts, are valued by it."""
    spread: Vector | None = None
    """How much less an exported kWh earns than the import price, on a home's own meter. Never negative."""
    shortfall_price: float | None = None
    """The price from which the least urgent need gives way. None keeps every need at any price."""
    forgets_past: bool = False
    """Slots that are over are told as empty, so that they can break no limit and set no peak."""


NO_COST_TERMS = CostTerms()

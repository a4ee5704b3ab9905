"""The part of the street's contract that enters one home's own costs."""

from dataclasses import dataclass

from peakshift.site.rows import StreetRows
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
    rows: StreetRows | None = None
    """Where the street plans for fuses too, a home tells its share of each, and pays the price of each."""


NO_COST_TERMS = CostTerms()

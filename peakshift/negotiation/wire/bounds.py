"""How long each vector of a negotiation is, and how large its values and a whole message may be.

A vector of the street holds `terms.rows` rows of slots end to end. The arithmetic, the sums and the masks go
cell by cell, so only the supply curve and a home's own step know what a row means.
"""

from peakshift.errors import PeerError
from peakshift.negotiation.wire.codec import unpack_vector
from peakshift.negotiation.wire.messages import MAX_ESTIMATE_KWH, MAX_PLAN_KWH, MAX_PRICE
from peakshift.site.terms import Terms
from peakshift.vectors import Vector


class Bounds:
    """A vector that these terms have no use for is empty. Each reader raises `PeerError`."""

    def __init__(self, terms: Terms) -> None:
        self.cells = terms.rows.count * terms.grid.slots
        self.surcharges = 0 if terms.is_smooth else self.cells
        self.signals = self.cells if terms.rules.method == "admm" else 0
        """Of ADMM's prices and weights. The paper's algorithms send nothing but loads."""
        supply = terms.supply
        self.totals = 0 if supply is None else (5 if supply.rests_on_plans else 3) * terms.grid.slots
        """A contract's bill needs the net draw, the draw with no planning, and the export.

        With no meter, the safe shares need the load that is no device's, and what the devices draw.
        """
        self.most_load_kwh = 2 * terms.rules.size * MAX_PLAN_KWH

    def plan(self, data: bytes) -> Vector:
        return unpack_vector(data, self.cells, MAX_PLAN_KWH)

    def load(self, data: bytes) -> Vector:
        return unpack_vector(data, self.cells, self.most_load_kwh)

    def estimate(self, data: bytes) -> Vector:
        return unpack_vector(data, self.cells, MAX_PRICE if self.signals else MAX_ESTIMATE_KWH)

    def surcharge(self, data: bytes) -> Vector:
        return unpack_vector(data, self.surcharges, MAX_PRICE)

    def price(self, data: bytes) -> Vector:
        return unpack_vector(data, self.signals, MAX_PRICE)

    def weight(self, data: bytes) -> Vector:
        weight = self.price(data)
        if self.signals and weight[weight.argmin()] < 1 / MAX_PRICE:
            raise PeerError("sent a weight that is not above zero")
        return weight

    def street_totals(self, data: bytes) -> Vector:
        return unpack_vector(data, self.totals, self.most_load_kwh)

"""The street's real contract on one horizon: its limits, what export earns, and the charge on its peak."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from peakshift.site.billing import ContractPrices, StreetBill, split_planned
from peakshift.site.peak_slots import PeakSlots, PeakTerm
from peakshift.site.tariff import Tariff
from peakshift.site.wiring import NO_WIRING, Placement, Wiring
from peakshift.vectors import Vector

Metering = Literal["own", "shared"]
METERINGS: tuple[Metering, ...] = get_args(Metering)

LIMIT_TOLERANCE_KWH = 5e-7
"""A load this little beyond a limit is rounding."""

_SHORTFALL_FACTOR = 4.0
_HOURS_PER_DAY = 24


@dataclass(frozen=True, eq=False)
class Supply:
    """The contract beside the tariff, whose `c` is the price of an imported kWh. Series go by slot.

    It never changes. A running street makes a new one with `dataclasses.replace` when its peak has risen.
    """

    slot_hours: float
    limit_kw: Vector
    """What the whole street may draw. Infinite where there is no limit."""
    export_limit_kw: Vector
    export_price: Vector
    """The true price, which may lie above `c`."""
    fallback_kw: Vector
    """What all devices together may draw while the street cannot be seen."""
    peak: PeakSlots
    """False if the peak costs nothing."""
    meter: Metering = "own"
    wiring: Wiring = NO_WIRING
    meter_reader: str | None = None
    """The id of the member that reads the street's meter, or "coordinator"."""
    reserve_kw: Vector | float = 0.0
    """Room that plans leave under the limit and the peak, for load that is not known yet.

    It is in no file and no bill. Plans use it up before any need gives way.
    """
    other_kw: Vector | None = None
    """Load on the billed meter that belongs to no member. It counts for the limits and the peak."""
    fuse_other_amps: Vector | None = None
    """The same on each fuse, with one row for each. Both take the place of the declared `other_amps`."""
    fuse_reserve_amps: Vector | None = None
    """As `reserve_kw`, with one row for each fuse."""
    peak_reserve_kw: float | None = None
    """How far plans stay under the peak, where no meter catches a wrong forecast."""
    peak_headroom_kw: Vector | None = None
    """Room under the free peak for cars that have not arrived. Plans use it up before they raise the peak."""
    contract_limit_kw: Vector | None = None
    """What `limit_kw` was before a grid operator lowered it, which leaves the fuses as they are."""
    device_limit_kw: Vector | None = None
    """A grid operator's limit on all devices together."""

    @property
    def usual_limit_kw(self) -> Vector:
        return self.limit_kw if self.contract_limit_kw is None else self.contract_limit_kw

    @cached_property
    def has_limit(self) -> bool:
        return bool(np.isfinite(self.limit_kw).any())

    @property
    def rests_on_plans(self) -> bool:
        """Whether this is a running street whose limit no meter guards. Only such a one has reserves."""
        on_total = self.has_limit and bool(np.any(self.reserve_kw))
        on_circuits = bool(self.wiring.circuits) and self.fuse_reserve_amps is not None
        return self.meter_reader is None and (on_total or on_circuits)

    @property
    def fuse_limits_amps(self) -> Vector:
        """One row for each of the wiring's fuses, and one column for each slot. Infinite for no limit."""
        return self.wiring.limits_amps(self.usual_limit_kw)

    def is_on_peak_meter(self, placement: Placement) -> bool:
        return self.peak.rule.circuit in self.wiring.path(placement.circuit)

    def excess_kwh(self, load_kwh: Vector) -> Vector:
        """How far the street's load is over its limit or, if negative, beyond its export limit."""
        allowed_kwh = load_kwh.clip(-self.export_limit_kw * self.slot_hours, self.limit_kw * self.slot_hours)
        excess_kwh = load_kwh - allowed_kwh
        return np.where(np.abs(excess_kwh) > LIMIT_TOLERANCE_KWH, excess_kwh, 0.0)

    def prices(self, tariff: Tariff) -> ContractPrices:
        """The true prices. The tariff's `a` only steers the plans, and nobody pays it."""
        return ContractPrices(tariff.c, self.export_price, self.meter == "shared", self.peak)

    def bill(
        self,
        tariff: Tariff,
        plans_kwh: Vector,
        community_size: int | None = None,
        charged_kwh: Vector | None = None,
    ) -> StreetBill:
        """From the net draw of each home present, one row each. Absent homes count at their average."""
        return split_planned(self.prices(tariff), plans_kwh, community_size, charged_kwh)

    def spread(self, tariff: Tariff) -> Vector:
        """How much less a kWh earns than it costs. Where it earns more, plans take the two to be equal."""
        spread: Vector = np.maximum(tariff.c - self.export_price, 0.0)
        return spread

    def usual_price(self, tariff: Tariff) -> float:
        """The size of a price per kWh, in whatever money the street counts. Never zero."""
        return float(np.abs(tariff.c).mean() or np.abs(self.export_price).mean() or tariff.a.mean()) or 1.0

    def peak_terms(self, tariff: Tariff) -> list[PeakTerm]:
        """What plans pay for their peak. A kW beyond a step's edge costs more than it could save in a day."""
        most_saved = max(self.usual_price(tariff), float(np.ptp(tariff.c) + self.spread(tariff).max()))
        return self.peak.terms(step_price=_HOURS_PER_DAY * most_saved)

    def shortfall_price(self, tariff: Tariff) -> float:
        """Well above all that a kWh can really cost, so that no need ever gives way to save money."""
        dearest = max(float(np.abs(tariff.c).max()), float(np.abs(self.export_price).max()))
        limits_kw = np.concatenate((self.limit_kw, self.export_limit_kw))
        if tariff.a.any() and np.isfinite(limits_kw).any():
            most_kwh = float(limits_kw[np.isfinite(limits_kw)].max()) * self.slot_hours
            price, slope = tariff.price_and_slope(np.full_like(tariff.c, most_kwh))
            dearest = max(dearest, float((price + slope * most_kwh).max()))
        per_kw = max((term.price * float(term.weight.max()) for term in self.peak_terms(tariff)), default=0.0)
        return _SHORTFALL_FACTOR * ((dearest or 1.0) + per_kw / self.slot_hours)

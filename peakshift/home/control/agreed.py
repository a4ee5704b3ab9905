"""What the live loop needs to know of the plan in force, beside the devices' schedules."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Self

import numpy as np

from peakshift.allocation.signal import MeterState, StreetSignal
from peakshift.clock.local import edges_s
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.demand import BilledMeter
from peakshift.home.records.schedule import PowerSchedule
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

_NOISE_KW = 0.05
"""For each home behind a meter, a planned draw this small is the negotiation's rounding."""


@dataclass(frozen=True, eq=False)
class AgreedPlan:
    """Series go by slot. It is not stored: until its first outcome, a restarted home follows its plan."""

    edges_s: Vector
    other_kw: Vector
    street_kw: Vector | None
    """The street's agreed load, if that is what is billed."""
    homes: int
    price: Vector
    """The agreed signal, which also shows where the limit or the peak binds."""
    export_price: Vector
    has_export_limit: bool
    edges: list[float]
    import_price: list[float]
    planned_price: list[float]
    """What a planned kWh really costs, which is the export price where it is the sun's."""
    imported_kw: list[float]
    """What the billed meter is planned to buy."""

    @classmethod
    def of(cls, terms: Terms, agreement: Agreement | None, outlook: Outlook) -> Self:
        supply, hours = terms.supply, terms.grid.slot_hours
        price = export_price = np.array(outlook.price)
        street_kw = None
        import_price = planned_price = price
        imported_kw = np.full_like(price, math.inf)
        if supply is not None:
            price = terms.tariff.c
            export_price = supply.export_price
            if agreement is not None and agreement.price is not None:
                price = np.maximum(agreement.price, price)
            if agreement is not None and supply.meter == "shared":
                street_kw = agreement.load_kwh / hours
            import_price = planned_price = terms.tariff.c
            if agreement is not None:
                own_kwh = agreement.load_kwh - (
                    0.0 if street_kw is not None else np.array(outlook.others_kwh)
                )
                planned_price = np.where(own_kwh > _NOISE_KW * hours, import_price, export_price)
                imported_kw = np.where(own_kwh > _NOISE_KW * hours, own_kwh / hours, 0.0)
        return cls(
            edges_s=edges_s(terms.grid),
            other_kw=np.array(outlook.other_kwh) / hours,
            street_kw=street_kw,
            homes=terms.rules.size,
            price=price,
            export_price=export_price,
            has_export_limit=supply is not None and bool(np.isfinite(supply.export_limit_kw).any()),
            edges=edges_s(terms.grid).tolist(),
            import_price=import_price.tolist(),
            planned_price=np.minimum(planned_price, import_price).tolist(),
            imported_kw=imported_kw.tolist(),
        )

    def no_cheaper_kwh(self, plan: PowerSchedule, at_s: float) -> float:
        """How much of a plan could as well be drawn now. Infinite if its end could, which is cut first."""
        edges = self.edges
        if not edges[0] <= at_s < edges[-1]:
            return 0.0
        price = self.import_price[bisect_right(edges, at_s) - 1] - 1e-9
        found_kwh, is_last = 0.0, True
        for span in reversed(plan):
            last = min(bisect_left(edges, span.end_s), len(edges) - 1)
            for slot in reversed(range(bisect_right(edges, span.start_s) - 1, last)):
                if self.planned_price[slot] >= price:
                    if is_last:
                        return math.inf
                    seconds = min(span.end_s, edges[slot + 1]) - max(span.start_s, edges[slot])
                    found_kwh += span.power_kw * seconds / 3600 * (edges[slot] > at_s)
                is_last = False
        return found_kwh

    def sun_range_kw(
        self, plan: PowerSchedule, at_s: float, last_s: float, planned_kw: float
    ) -> tuple[float, bool] | None:
        """How much of a car's power was not to be the sun's, and whether more surplus is worth taking.

        None where exporting loses nothing.
        """
        edges = self.edges
        if not edges[0] <= at_s < edges[-1]:
            return None
        slot = bisect_right(edges, at_s) - 1
        price, export_price = self.import_price[slot], float(self.export_price[slot])
        if export_price >= price:
            return None
        planned = (
            each
            for span in plan
            for each in self.planned_price[
                bisect_right(edges, span.start_s) - 1 : bisect_left(edges, span.end_s)
            ]
        )
        is_worth = max(planned, default=price) >= export_price
        may_wait = (
            min(self.import_price[slot + 1 : bisect_right(edges, last_s) - 1], default=math.inf) <= price
        )
        return min(self.imported_kw[slot], planned_kw) if may_wait else planned_kw, is_worth

    def billed_meter(
        self, at_s: float, devices_kw: float, rest_kw: float | None, signal: StreetSignal
    ) -> BilledMeter | None:
        """`devices_kw` is the plan for all devices, and `rest_kw` the home's meter without the asking one.

        None while the billed meter cannot be seen.
        """
        if not self.edges_s[0] <= at_s < self.edges_s[-1]:
            return None
        slot = int(self.edges_s.searchsorted(at_s, "right")) - 1
        ahead = self.edges_s[slot:], self.price[slot:], self.export_price[slot:], self.has_export_limit
        if self.street_kw is None:
            planned_kw = float(self.other_kw[slot]) + devices_kw
            return None if rest_kw is None else BilledMeter(planned_kw, _NOISE_KW, -rest_kw, None, *ahead)
        if signal.meter_state is not MeterState.SEEN:
            return None
        planned_kw = float(self.street_kw[slot])
        return BilledMeter(planned_kw, _NOISE_KW * self.homes, None, signal.balance, *ahead)

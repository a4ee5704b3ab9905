"""What is known about the plan in force besides the devices' schedules: its prices, its basis and its worth.

A slot that has ended keeps its figures whatever later plans say. Only a measurement replaces a forecast
there, and a published price an estimated one.
"""

import math
from datetime import datetime, tzinfo
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from peakshift.clock.local import edges_s
from peakshift.grid import TimeGrid
from peakshift.home.planning.offer import Offer
from peakshift.home.records.schedule import Amount, Instant
from peakshift.home.records.view import Basis
from peakshift.model.game import OwnBill
from peakshift.model.parts.charging import fill_in_order
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.site.billing import ContractPrices, own_part
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.terms import Terms
from peakshift.vectors import MAX_SLOTS, Vector

_REQUIRED = ("price", "estimated", "other_kwh")
_OPTIONAL = ("market_price", "export_price", "solar_kwh", "others_kwh", "others_export_kwh", "limit_kw")
"""The lists by slot. An optional one may be empty."""
_PRICES = ("price", "estimated", "market_price", "export_price")


class Billing(Struct, frozen=True):
    """What a contract's bill needs besides its prices by slot."""

    shared_meter: bool


class Outlook(Struct, frozen=True, omit_defaults=True):
    """The prices and loads that go with the plan in force, by slot from `start_s`. It is stored."""

    start_s: Instant
    slot_minutes: Annotated[float, Meta(ge=0.01, le=10080)]
    price: Annotated[list[Amount], Meta(min_length=1, max_length=MAX_SLOTS)]
    """What an imported kWh is billed at: the contract's price, or else the agreed one."""
    estimated: list[bool]
    other_kwh: list[Amount]
    """The draw that is no device's: fixed and flexible load, less solar output."""
    basis: Basis
    homes: int
    planned_s: Instant
    saving: Amount
    shortfall_kwh: dict[str, Amount]
    shortfalls: list[str]
    market_price: list[Amount] = []
    export_price: list[Amount] = []
    solar_kwh: list[Amount] = []
    others_kwh: list[Amount] = []
    """The net load of the rest of the street."""
    others_export_kwh: list[Amount] = []
    """What the other homes feed in, added up, which on a shared meter is for sale."""
    limit_kw: list[Amount | None] = []
    billing: Billing | None = None
    """None without a contract."""
    worded: dict[str, tuple[Amount, str]] = {}
    """For each shortfall's subject, its sentence and how large it was when that was written."""

    def __post_init__(self) -> None:
        lengths = {len(getattr(self, name)) for name in _REQUIRED}
        lengths |= {len(getattr(self, name)) or len(self.price) for name in _OPTIONAL}
        if len(lengths) > 1:
            raise ValueError("its lists by slot differ in length")
        if self.billing and not (self.export_price and self.others_kwh):
            raise ValueError("its contract lacks a list by slot")

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.price) * self.slot_minutes * 60

    def other_kw_at(self, at_s: float) -> float:
        """Outside the horizon, in the nearest slot."""
        slot = int((at_s - self.start_s) // (self.slot_minutes * 60))
        return self.other_kwh[min(max(slot, 0), len(self.price) - 1)] * 60 / self.slot_minutes

    def shortfalls_of(self, device: str) -> list[str]:
        return [words for subject, (_, words) in self.worded.items() if subject.partition(" ")[2] == device]

    def grid(self, zone: tzinfo) -> TimeGrid:
        return TimeGrid(datetime.fromtimestamp(self.start_s, zone), self.slot_minutes, len(self.price))

    def since(self, first_s: float) -> "Outlook | None":
        """The part that is still of use in a horizon that starts then."""
        past = round((first_s - self.start_s) / 60 / self.slot_minutes)
        if not 0 <= past < len(self.price):
            return None
        lists = {name: getattr(self, name)[past:] for name in (*_REQUIRED, *_OPTIONAL)}
        return replace(self, start_s=self.start_s + past * 60 * self.slot_minutes, **lists)

    def after(self, earlier: "Outlook | None", now_s: float) -> "Outlook":
        """This outlook, with the earlier one's figures in the slots that have ended."""
        if earlier is None or (earlier.start_s, earlier.slot_minutes) != (self.start_s, self.slot_minutes):
            return self
        ended = int(max(now_s - self.start_s, 0) // (60 * self.slot_minutes))
        ended = min(ended, len(earlier.price), len(self.price))
        lists: dict[str, list[Any]] = {}
        for name in (*_REQUIRED, *_OPTIONAL):
            old, new = getattr(earlier, name), getattr(self, name)
            if old and new:
                lists[name] = old[:ended] + new[ended:]
        published = [slot for slot in range(ended) if earlier.estimated[slot] and not self.estimated[slot]]
        for name in lists.keys() & _PRICES:
            for slot in published:
                lists[name][slot] = getattr(self, name)[slot]
        return replace(self, **lists)

    def with_measured(self, load_kwh: Vector, solar_kwh: Vector) -> "Outlook":
        """Each is NaN in the slots where it was not measured."""
        expected_kwh = np.array(self.solar_kwh) if self.solar_kwh else np.zeros(len(self.price))
        if np.isnan(load_kwh).all() and np.isnan(solar_kwh).all():
            return self
        solar_kwh = np.where(np.isnan(solar_kwh), expected_kwh, solar_kwh)
        load_kwh = np.where(np.isnan(load_kwh), self.other_kwh + expected_kwh, load_kwh)
        return replace(self, other_kwh=(load_kwh - solar_kwh).tolist(), solar_kwh=solar_kwh.tolist())

    def fed_kwh(self, net_kwh: Vector) -> Vector:
        """What all homes feed in, added up."""
        others_kwh = self.others_export_kwh or np.maximum(np.negative(self.others_kwh), 0)
        fed_kwh: Vector = np.maximum(-net_kwh, 0) + others_kwh
        return fed_kwh

    def bill(self, net_kwh: Vector, peak: PeakSlots | None = None) -> tuple[Vector, float]:
        """What the home pays for this net draw in each slot, and its part of what that adds to a `peak`."""
        if self.billing is None:
            return net_kwh * self.price, 0.0
        shared_meter = self.billing.shared_meter
        prices = ContractPrices(np.array(self.price), np.array(self.export_price), shared_meter, peak)
        return own_part(prices, net_kwh, net_kwh + self.others_kwh, self.fed_kwh(net_kwh))


def make_outlook(
    plan: Plan,
    offer: Offer,
    terms: Terms,
    agreement: Agreement | None,
    basis: Basis,
    estimated: list[bool],
    now_s: float,
) -> Outlook:
    """With no agreement on this horizon, the other homes are taken to draw like this one.

    It names no shortfall yet: the household words those.
    """
    home, supply = offer.home, terms.supply
    own_kwh = plan.net_kwh if supply else plan.told_kwh  # as it counts in the agreed load
    load_kwh = agreement.load_kwh if agreement else own_kwh * terms.rules.size
    curtailed_kwh = sum(planned.plan_kwh for planned in plan.devices[len(home.devices) :])
    limits_kw = supply.limit_kw.tolist() if supply and supply.has_limit else []
    street_export_kwh = agreement.export_kwh if agreement else None
    own_export_kwh = np.maximum(-own_kwh, 0)
    outlook = Outlook(
        start_s=terms.grid.start.timestamp(),
        slot_minutes=terms.grid.slot_minutes,
        price=(terms.tariff.c if supply else terms.tariff.price(load_kwh)).tolist(),
        estimated=estimated,
        other_kwh=home.other_kwh(plan).tolist(),
        basis=basis,
        homes=agreement.homes if agreement else 1,
        planned_s=now_s,
        saving=0.0,
        shortfall_kwh={},
        shortfalls=[],
        market_price=terms.tariff.c.tolist(),
        export_price=supply.export_price.tolist() if supply else [],
        solar_kwh=[] if home.pv_kwh is None else (home.pv_kwh - curtailed_kwh).tolist(),
        others_kwh=(load_kwh - own_kwh).tolist(),
        others_export_kwh=[] if street_export_kwh is None else (street_export_kwh - own_export_kwh).tolist(),
        limit_kw=[None if math.isinf(limit_kw) else limit_kw for limit_kw in limits_kw],
        billing=Billing(supply.meter == "shared") if supply else None,
    )
    return replace(outlook, saving=_saving(outlook, plan, offer, terms, load_kwh))


def _unplanned_kwh(baseline: Plan, plan: Plan) -> Vector:
    """Energy that a device goes without, or that a car takes after the horizon, is no saving."""
    net_kwh = baseline.net_kwh
    for usual, planned in zip(baseline.devices, plan.devices, strict=False):
        if planned.kind == "ev" or (
            planned.shortfall_kwh > usual.shortfall_kwh and planned.kind != "battery"
        ):
            net_kwh = net_kwh - usual.plan_kwh + fill_in_order(usual.plan_kwh, float(planned.plan_kwh.sum()))
    return net_kwh


def _saving(outlook: Outlook, plan: Plan, offer: Offer, terms: Terms, load_kwh: Vector) -> float:
    """Against this home with no planning, while the others keep their plans."""
    if not plan.devices and offer.home.flexible is None:
        return 0.0
    unplanned_kwh = _unplanned_kwh(offer.home.baseline(), plan)
    if terms.supply is None:
        own = OwnBill(terms.tariff, plan, load_kwh + plan.net_kwh - plan.told_kwh)
        return own.at(unplanned_kwh) - own.bill
    if np.array_equal(unplanned_kwh, plan.net_kwh):
        return 0.0
    to_come = edges_s(terms.grid)[1:] > offer.cut_s
    peak = None if terms.rows.charges_a_circuit else terms.supply.peak or None
    unplanned, unplanned_peak = outlook.bill(unplanned_kwh * to_come, peak)
    planned, planned_peak = outlook.bill(plan.net_kwh * to_come, peak)
    return float(unplanned.sum() - planned.sum()) + unplanned_peak - planned_peak

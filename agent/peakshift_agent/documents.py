"""The plan and the bill, as the owner's API gives them and its OpenAPI description shows them."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import asdict

from peakshift.model.plans import Plan
from peakshift.negotiation.machine import State
from peakshift.negotiation.negotiator import Negotiator
from peakshift.site.billing import MoneyKind, mean_price, money_kind, own_part
from peakshift.site.terms import Method, Mode, Terms
from peakshift.vectors import Vector
from peakshift_service.status import AgreementDocument, NodeStatus, as_document


class Horizon(Struct):
    id: str
    state: State
    converged: bool
    agreement: AgreementDocument | None
    start: str
    slot_minutes: float
    slots: int


class DevicePlanDocument(Struct, omit_defaults=True):
    name: str
    kind: str
    plan_kwh: list[float]
    shortfall_kwh: float
    level: list[float] | None = None
    start_slot: float | None = None


class PlanDocument(Horizon):
    mode: Mode
    method: Method
    size: int
    revision: int
    messages: int
    plan_kwh: list[float]
    devices: list[DevicePlanDocument]
    bill: float | None
    money: MoneyKind


class Bill(Horizon):
    """Money is null until there is an agreed load."""

    energy_kwh: float
    price: list[float] | None
    payments: list[float] | None
    peak_charge: float | None
    bill: float | None
    money: MoneyKind


class _Money(NamedTuple):
    price: Vector
    payments: Vector
    peak_charge: float

    @property
    def bill(self) -> float:
        return float(self.payments.sum()) + self.peak_charge


def describe_plan(status: NodeStatus, negotiator: Negotiator, plan: Plan, terms: Terms) -> PlanDocument:
    """With all that a result file needs, so that one request gives one consistent answer."""
    money = _money(negotiator, plan, terms)
    return PlanDocument(
        **asdict(_horizon(status, terms)),
        mode=status.mode,
        method=status.method,
        size=status.size,
        revision=status.revision,
        messages=status.messages,
        plan_kwh=plan.net_kwh.tolist(),
        devices=[as_document(device, DevicePlanDocument) for device in plan.devices],
        bill=None if money is None else money.bill,
        money=money_kind(has_supply=terms.supply is not None),
    )


def describe_bill(status: NodeStatus, negotiator: Negotiator, plan: Plan, terms: Terms) -> Bill:
    money = _money(negotiator, plan, terms)
    return Bill(
        **asdict(_horizon(status, terms)),
        energy_kwh=float(plan.net_kwh.sum()),
        price=None if money is None else money.price.tolist(),
        payments=None if money is None else money.payments.tolist(),
        peak_charge=None if money is None else money.peak_charge,
        bill=None if money is None else money.bill,
        money=money_kind(has_supply=terms.supply is not None),
    )


def _horizon(status: NodeStatus, terms: Terms) -> Horizon:
    return Horizon(
        id=status.id,
        state=status.state,
        converged=status.converged,
        agreement=status.agreement,
        start=terms.grid.start.isoformat(),
        slot_minutes=terms.grid.slot_minutes,
        slots=terms.grid.slots,
    )


def _money(negotiator: Negotiator, plan: Plan, terms: Terms) -> _Money | None:
    """At the latest agreed load. A home alone counts the absent at its own plan."""
    net_kwh = plan.net_kwh
    agreement = negotiator.agreement
    if negotiator.state == "alone":
        load_kwh, export_kwh = terms.rules.size * net_kwh, None
    elif agreement is not None and len(agreement.load_kwh) == terms.grid.slots:
        load_kwh, export_kwh = agreement.load_kwh, agreement.export_kwh
    else:
        return None
    if terms.supply is None:
        price = terms.tariff.price(load_kwh)
        return _Money(price, price * net_kwh, 0.0)
    prices, rows = terms.supply.prices(terms.tariff), terms.rows
    payments, peak_charge = own_part(prices, net_kwh, load_kwh, export_kwh)
    if rows.charges_a_circuit:
        cells_kwh = agreement.cells_kwh(rows) if agreement else None
        told_kwh, peak_charge = negotiator.plan.told_kwh, 0.0
        if cells_kwh is not None and len(told_kwh) == len(cells_kwh):
            peak_charge = own_part(prices, told_kwh[rows.peak_cells], cells_kwh[rows.peak_cells])[1]
    return _Money(mean_price(payments, net_kwh, terms.tariff.c), payments, peak_charge)

"""Taking turns at the room under the limit, where prices alone have not made on/off devices fit.

A home bids for a turn, and the highest bid moves while the others stand still. So a turn never adds to an
overload. Each kind of turn waits for those before it, and within a kind the bid depends on need alone.
"""

from dataclasses import dataclass
from random import Random

import numpy as np

from peakshift.model.optimiser.planner import DevicePlanner
from peakshift.model.optimiser.rationing import RationedPlanner
from peakshift.model.plans import HomeModel, Plan
from peakshift.negotiation.methods.curve import SupplyCurve
from peakshift.negotiation.planning.bill import PricedBill
from peakshift.negotiation.wire.messages import TurnKind
from peakshift.vectors import Vector

_LEAST_KWH = 1e-5
_BARELY_SHORT = 0.01
"""A relaxed plan that lacks less than this share of its energy shows no scarcity."""


@dataclass(frozen=True, eq=False)
class Move:
    """Other on/off choices that would pay."""

    plan: Plan
    bid: float
    turn: TurnKind | None = None


def _turn(kind: TurnKind, plan: Plan, urgency: float) -> Move:
    """`urgency` is from 0 to 1."""
    return Move(plan, kind * (1 + urgency), kind)


def find_turn(
    bill: PricedBill, model: HomeModel, fair: Plan, copies: float, rng: Random, *, may_concede: bool
) -> Move | None:
    """`fair` is the home's relaxed plan, in which a shortage is shared evenly.

    The load holds this home's plan `copies` times, since absent homes count at the average.
    """
    curve, plan, load_kwh = bill.curve, bill.plan, bill.load_kwh
    if not isinstance(model, DevicePlanner):
        return None
    room_kwh = model.on_own_rows(curve.room_kwh(load_kwh) / copies)
    if room_kwh.min() < 0 and _can_make_room(curve, model, plan, room_kwh):
        room_kwh = np.maximum(room_kwh, 0.0)  # the price will see to that, and no choice need change
    is_scarce = _missing_share(fair) > _BARELY_SHORT
    if not (room_kwh.min() < 0 or missing_kwh(plan) or is_scarce):
        return None
    rationed = RationedPlanner(model, plan, room_kwh)
    price = curve.base_price(load_kwh)
    # Half a slot less rounds the share to the nearest slot, where otherwise the last home would pay for all.
    found = rationed.packed(fair, -0.5) if is_scarce else None
    if found is None or missing_kwh(found, "appliance"):
        quadratic = np.full_like(price, 0.01 * curve.usual_price / max(load_kwh.max(), curve.least_usual_kwh))
        best = rationed.best(price - quadratic * plan.told_kwh, quadratic, rng)
        if found is None or (best and missing_kwh(best, "appliance") < missing_kwh(found, "appliance")):
            found = best

    def gain(other: Plan) -> float:
        return (plan.cost_at(price) - other.cost_at(price)) / curve.overload_price

    def meets_more(other: Plan | None) -> bool:
        return (
            other is not None
            and other.choices != plan.choices
            and missing_kwh(other) < missing_kwh(plan) - _LEAST_KWH
            and gain(other) > 0
        )

    if found is not None and found.choices != plan.choices:
        relief_kwh = float(np.minimum(plan.told_kwh - found.told_kwh, -room_kwh).clip(min=0).sum())
        surcharge = (bill.price - price)[room_kwh < 0].max(initial=0)
        if relief_kwh > _LEAST_KWH and drops_a_run(plan, found) and surcharge < curve.overload_price / 2:
            return None  # until the price is that high, some other home's charger may yet turn down
        if relief_kwh > _LEAST_KWH:  # first goes the home to which a kWh of relief costs least
            urgency = relief_kwh / (relief_kwh + max(-gain(found), 0.0))
            # A charger loses a whole slot for a little relief, and must still go before any appliance.
            return _turn(TurnKind.RELIEVE, found, 0.4 * urgency + 0.6 * (not drops_a_run(plan, found)))
        if meets_more(found):
            return _turn(TurnKind.CLAIM, found, _missing_share(plan))
        if is_scarce and may_concede and _missing_share(plan) < _missing_share(fair) - 0.05:
            return _turn(TurnKind.CONCEDE, found, 0.0)
    more = rationed.packed(plan, 0.9) if is_scarce else None
    return _turn(TurnKind.TOP_UP, more, _missing_share(plan)) if more and meets_more(more) else None


def _can_make_room(curve: SupplyCurve, model: HomeModel, plan: Plan, room_kwh: Vector) -> bool:
    """Whether the home could end the overload with its choices held."""
    price = curve.tariff.c + curve.overload_surcharge(room_kwh)
    least = model.minimise(price, np.zeros_like(price), plan.choices)
    return bool((least.told_kwh <= plan.told_kwh + room_kwh)[room_kwh < 0].all())


def missing_kwh(plan: Plan, kind: str | None = None) -> float:
    return sum(device.shortfall_kwh for device in plan.devices if kind in (None, device.kind))


def drops_a_run(plan: Plan, other: Plan) -> bool:
    return missing_kwh(other, "appliance") > missing_kwh(plan, "appliance") + _LEAST_KWH


def _missing_share(plan: Plan) -> float:
    short_kwh = missing_kwh(plan)
    given_kwh = sum(float(device.plan_kwh.sum()) for device in plan.devices if device.shortfall_kwh)
    return short_kwh / (short_kwh + max(given_kwh, 0.0)) if short_kwh else 0.0

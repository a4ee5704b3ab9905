"""From the plan to each device's setpoint.

1. The plan says what a device wants. A battery also follows the billed meter, and a device that the plan
   leaves short wants what room there is.
2. `Ceilings` says how much of that it may have.
3. The result becomes its `Setpoint`, with a mode, a time limit, a fallback and the reason for any deviation.

The plan stays as it is. The ledger books the setpoints as time passes, and jobs then make up for them.
"""

import math

from msgspec.structs import replace

from peakshift.allocation.signal import MeterState, Steering, StreetSignal
from peakshift.allocation.turns import Share
from peakshift.home.control.agreed import AgreedPlan
from peakshift.home.control.ceilings import SAME_KW, STEP_KW, Ceilings
from peakshift.home.control.home_meter import HomeMeter
from peakshift.home.devices.base import OFF_KW
from peakshift.home.devices.responses import AnyResponse, RestOfHome, Surroundings, response_of
from peakshift.home.household import Household
from peakshift.home.metering import held
from peakshift.home.records.demand import Demand
from peakshift.home.records.schedule import next_change_s, power_kw
from peakshift.home.records.setpoint import Reason, Setpoint

_EXTRA_YIELDS = 4.0
"""Power beyond the plan gives way this many times as fast as planned power."""
_CARS_SHARE = 0.5
"""Of a home's own import limit, for its cars while the agent is silent and nobody watches the other load."""


class LiveSteering:
    """Issues the setpoints, at the end of each of the core's steps."""

    def __init__(self, household: Household) -> None:
        self._household = household
        self._meter = HomeMeter()
        self._heard: object = None
        """The readings that `_meter` was last given."""
        self._told_kw: dict[str, float] = {}
        self.ceilings = Ceilings(household, self._told_kw)
        self.agreed: AgreedPlan | None = None
        self.setpoints: dict[str, Setpoint] = {}
        self.due_s = math.inf
        """On the wall clock: when a setpoint runs out, or may change."""

    def steer(
        self, signal: StreetSignal, share: Share | None, lasting: Share | None, *, cut_off: bool
    ) -> None:
        """`share` is the home's part of the fallback power now, and `lasting` that at any time of day.

        `cut_off` says that the plan in force is no agreement with the street.
        """
        household = self._household
        ledger = household.state.ledger
        kinds = self._responses()
        fallbacks = _fallbacks(kinds, lasting, household.usual.import_limit_kw)
        self.due_s = math.inf
        if not household.has_plan_now:
            self.setpoints = {kind.name: each for kind, each in zip(kinds, fallbacks, strict=True)}
            return
        self.ceilings.watch_street(kinds, signal, share, cut_off=cut_off)
        self._read_meter(kinds)
        other_kw = self._other_kw()
        planned_kw = [power_kw(ledger.schedule(kind.name), ledger.at_s) for kind in kinds]
        demands = self._demands(kinds, planned_kw, signal, other_kw)
        granted = self.ceilings.grant(kinds, demands, signal, other_kw)
        for kind, plan_kw, (kw, _) in zip(kinds, planned_kw, granted, strict=True):
            self._told_kw[kind.name] = plan_kw if kw == plan_kw else kind.takeable_kw(kw)
        rests = self._rests(kinds)
        self.setpoints = {
            kind.name: self._setpoint(kind, plan_kw, reason, rest, fallback, overload=signal.over_limit)
            for kind, plan_kw, (_, reason), rest, fallback in zip(
                kinds, planned_kw, granted, rests, fallbacks, strict=True
            )
        }
        household.command(self.setpoints)
        self._meter.told(sum(self._told_kw[kind.name] for kind in kinds), ledger.at_s)
        ends_s = [each.valid_until_s for each in self.setpoints.values()]
        self.due_s = min(self.ceilings.due_s, self._meter.due_s, *ends_s)

    @property
    def least_kw(self) -> float | None:
        """The least turn on which each of the home's devices can run. None if it has none."""
        kinds = self._responses()
        return max((0.0 if kind.runs_to_its_end else kind.least_kw for kind in kinds), default=None)

    def _responses(self) -> list[AnyResponse]:
        household = self._household
        return [response_of(device, household.state.ledger) for device in household.usual.devices]

    def _read_meter(self, kinds: list[AnyResponse]) -> None:
        """An inverter that follows the meter hides the load there, so only its own power shows it."""
        ledger = self._household.state.ledger
        meter = ledger.reading(None, "meter_kw")
        if meter is None:
            return
        own = [ledger.reading(kind.name, "power_kw") for kind in kinds if kind.follows_meter]
        fresh = [reading for reading in own if reading and not reading.is_stale(ledger.at_s)]
        heard = [(reading.at_s, reading.value, reading.lost) for reading in (meter, *fresh)]
        if heard != self._heard:
            self._heard = heard
            unordered_kw = sum(each.number - self._told_kw.get(each.device or "", 0.0) for each in fresh)
            self._meter.read(None if meter.lost else meter.number, unordered_kw, ledger.at_s)
        self._meter.pass_time(ledger.at_s)

    def _other_kw(self) -> float | None:
        ledger = self._household.state.ledger
        if held(ledger, "meter_kw", ledger.at_s):
            return self._meter.other_kw
        if load := held(ledger, "load_kw", ledger.at_s):
            solar = held(ledger, "solar_kw", ledger.at_s)
            if solar or self._household.usual.pv_kwh is None:
                return load.number - (solar.number if solar else 0.0)
        return None

    def _demands(
        self, kinds: list[AnyResponse], planned_kw: list[float], signal: StreetSignal, other_kw: float | None
    ) -> list[Demand]:
        """Batteries answer in order, each to the meter as the devices before it leave it."""
        household = self._household
        ledger = household.state.ledger
        wanted_kw = list(planned_kw)
        cars_kw = sum(kw for kind, kw in zip(kinds, planned_kw, strict=True) if kind.is_car)
        slot = household.slot
        outlook = household.state.outlook
        demands = []
        for index, kind in enumerate(kinds):
            rest_kw = None if other_kw is None else other_kw + sum(wanted_kw) - wanted_kw[index]
            meter = None
            if kind.follows_meter and self.agreed and not ledger.opted_out_until_s:
                meter = self.agreed.billed_meter(ledger.at_s, sum(planned_kw), rest_kw, signal)
            demand = kind.demand(planned_kw[index], Surroundings(slot, rest_kw, cars_kw, meter))
            is_short = outlook is not None and kind.name in outlook.shortfall_kwh
            if is_short and signal.meter_state is MeterState.SEEN:
                demand = _with_room_left(kind, demand, signal.steering)
            demands.append(demand)
            wanted_kw[index] = demands[-1].wanted_kw
        return demands

    def _rests(self, kinds: list[AnyResponse]) -> list[RestOfHome]:
        state = self._household.state
        ledger, outlook = state.ledger, state.outlook
        assert outlook is not None
        others_kw = [outlook.other_kw_at(ledger.at_s)]
        if state.usage.other_kw is not None and held(ledger, "meter_kw", ledger.at_s):
            others_kw.append(state.usage.other_kw)
        told_kw = [self._told_kw[kind.name] for kind in kinds]
        total_kw = sum(told_kw)
        cars_kw = sum(kw for kind, kw in zip(kinds, told_kw, strict=True) if kind.is_car)
        shared = bool(outlook.billing and outlook.billing.shared_meter)
        return [
            RestOfHome([kw + total_kw - own_kw for kw in others_kw], cars_kw, shared) for own_kw in told_kw
        ]

    def _setpoint(
        self,
        kind: AnyResponse,
        planned_kw: float,
        reason: Reason | None,
        rest: RestOfHome,
        fallback: Setpoint,
        *,
        overload: bool,
    ) -> Setpoint:
        """`reason` is None if no ceiling has changed what the device wanted."""
        household = self._household
        ledger = household.state.ledger
        told_kw = self._told_kw[kind.name]
        until_s = min(
            ledger.at_s + max(kind.holds_for_s(told_kw, planned_kw), 0.01),
            next_change_s(ledger.schedule(kind.name), ledger.at_s),
            household.slot_end_s,
        )
        if abs(told_kw - planned_kw) <= SAME_KW:
            told_kw, reason = planned_kw, None
        elif reason is None:
            reason = "self_consumption" if kind.follows_meter else "spare_capacity"
        told_kw = round(told_kw, 6) if abs(told_kw) >= OFF_KW else 0.0
        return replace(
            fallback,
            power_kw=told_kw,
            current_a=kind.amperes(told_kw),
            mode=kind.mode(told_kw, rest),
            valid_until_s=until_s,
            reason=reason,
            overload=overload,
        )


def _fallbacks(kinds: list[AnyResponse], share: Share | None, home_limit_kw: float) -> list[Setpoint]:
    """For each device, a setpoint that has only its part of what the home may draw with no agent."""
    left_kw = share.steady_kw if share else math.inf
    per_car_kw = home_limit_kw / max(sum(kind.is_car for kind in kinds), 1)
    found = {}
    for kind in sorted(kinds, key=lambda kind: not kind.keeps_comfort):
        own_kw = kind.most_kw
        if kind.follows_meter or (
            share and kind.runs_to_its_end
        ):  # left to itself, a battery imports nothing
            own_kw = 0.0
        elif share:
            own_kw = kind.takeable_kw(min(math.floor(left_kw * 1000) / 1000, own_kw))
            own_kw = own_kw if own_kw >= kind.least_kw else 0.0
            left_kw = max(left_kw - own_kw, 0.0)
        if kind.is_car:
            own_kw = min(own_kw, per_car_kw, max(per_car_kw * _CARS_SHARE, kind.least_kw))
            own_kw = own_kw if own_kw >= kind.least_kw - 1e-6 else 0.0
        found[kind.name] = Setpoint(fallback_kw=own_kw, fallback_a=kind.amperes(own_kw))
    return [found[kind.name] for kind in kinds]


def _with_room_left(kind: AnyResponse, demand: Demand, steering: Steering) -> Demand:
    """A plan shares out the room that it expected. The guard finds out how much there really is."""
    extra_kw = (demand.would_take_kw - demand.wanted_kw) * math.exp(-_EXTRA_YIELDS * steering.import_level)
    wanted_kw = demand.wanted_kw + round(extra_kw / STEP_KW) * STEP_KW
    if not 0 < demand.wanted_kw < wanted_kw:  # it is not worth a start that may be stopped at once
        return demand
    return replace(demand, wanted_kw=kind.takeable_kw(min(wanted_kw, demand.would_take_kw)))

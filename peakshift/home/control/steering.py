"""The home's side of the live loop: between the plan and the devices.

Each device's power passes through these steps:

1. A battery follows the billed meter, and a device that the plan leaves short takes what room there is.
2. All give way to the street's signal, each by its own urgency.
3. A home that cannot see the street keeps to its share of the fallback power, and in time uses all of it.
4. The home's own import limit takes what is still too much, from the least urgent first.

What differs from the plan is written into the device's schedule, so the ledger books what the device was
really told and the owner's view shows it. `lift` puts the plan back before anything else looks ahead.
"""

import math
from collections.abc import Callable
from random import Random

from msgspec.structs import replace

from peakshift.allocation.signal import MeterState, Steering, StreetSignal
from peakshift.allocation.turns import Share
from peakshift.home.control.agreed import Agreed
from peakshift.home.control.home_meter import HomeMeter
from peakshift.home.devices.responses import AnyResponse, Surroundings, response_of
from peakshift.home.household import Household, Need
from peakshift.home.metering import held
from peakshift.home.records.demand import Demand, shed
from peakshift.home.records.schedule import (
    PowerSchedule,
    Span,
    energy_kwh,
    next_change_s,
    power_kw,
    splice,
    within,
)

_SAME_KW = 1e-4
_STEP_KW = 0.05
_EXTRA_YIELDS = 4.0
"""Power beyond the plan gives way this many times as fast as planned power."""
_REPLAN_KWH = 1.0
"""Devices that have gone without this much are planned again before the hour."""
_LEAST_OFF_S = 300.0
"""For a device that the live loop has stopped, less for an urgent one."""
_LONG_UNSEEN_S = 300.0
"""After this long without the street, a car takes each turn that it gets, since more may not come."""
_RECHECK_S = 60.0
_RETURN_S_PER_HOME = 3.0
_MOST_RETURN_S = 60.0
_POWER_CUT_FACTOR = 5.0
"""After a power cut, devices return over this many times as long as after a silence."""


class LiveSteering:
    """Owns what each device is told beside its plan. Each step begins with `lift` and ends with `steer`."""

    def __init__(self, household: Household) -> None:
        self._household = household
        self._meter = HomeMeter()
        self._heard: object = None
        """The readings that `_meter` was last given."""
        self.agreed: Agreed | None = None
        self.due_s = math.inf
        """On the wall clock. Changes in the schedules are the household's own events."""
        self._over_home_limit = False
        self._displaced: dict[str, tuple[Span, PowerSchedule]] = {}
        """For each device that is off its plan: what it is told, and the plan for that stretch."""
        self._told_kw: dict[str, float] = {}
        self._off_until_s: dict[str, float] = {}
        self._lost_kwh = 0.0
        self._delay_s = 0.0
        """Since the last offer: the time at full power that would make up for what was lost."""
        self._unseen_since_s: float | None = None
        self._share_until_s = -math.inf
        self._dark_until_s = -math.inf

    @property
    def falling_back(self) -> bool:
        return self._unseen_since_s is not None

    @property
    def warnings(self) -> list[str]:
        if not self._over_home_limit:
            return []
        return [
            "The home draws more than its own limit, though its devices have given way. Switch something off."
        ]

    def power_returned(self) -> None:
        """The neighbours' power has probably returned in this same second."""
        spread_s = _POWER_CUT_FACTOR * self._return_spread_s
        self._dark_until_s = self._household.now.wall_s + spread_s * self._own_chance("return")

    def lift(self) -> Need:
        """Put the plan back from now on, and make up for what devices have gone without."""
        if self._displaced:
            self._restore_plans()
        if abs(self._lost_kwh) < _REPLAN_KWH or self.falling_back:
            return Need.NOTHING
        self._lost_kwh = 0.0
        return Need.REPLAN

    def _restore_plans(self) -> None:
        ledger = self._household.state.ledger
        kinds = {kind.name: kind for kind in self._responses()}
        delays_s = []
        for name, (told, planned) in self._displaced.items():
            if name not in kinds or ledger.at_s < told.start_s:  # it is gone, or the clock was set back
                continue
            now_s = min(ledger.at_s, told.end_s)
            ledger.schedules[name] = splice(ledger.schedule(name), now_s, told.end_s, planned)
            if not kinds[name].follows_meter:
                lost_kwh = energy_kwh(planned, told.start_s, now_s) - energy_kwh([told], told.start_s, now_s)
                self._lost_kwh += lost_kwh
                delays_s.append(lost_kwh / kinds[name].most_kw * 3600)
        self._displaced = {}
        if delays_s:
            self._delay_s += max(delays_s)
            ledger.note_delay(self._delay_s)
            self._household.fit_schedules()

    def offered(self) -> None:
        """A new offer has taken account of all that was lost."""
        self._lost_kwh = 0.0
        self._delay_s = 0.0

    def steer(
        self, signal: StreetSignal, share_at: Callable[[float], Share | None], *, cut_off: bool
    ) -> None:
        """`cut_off` says that the plan in force is no agreement with the street."""
        household = self._household
        self.due_s = math.inf
        if not (household.is_live and household.state.outlook):
            return
        ledger = household.state.ledger
        now_s = ledger.at_s
        unseen = signal.meter_state is MeterState.UNSEEN or (
            signal.meter_state is MeterState.NO_METER and cut_off
        )
        needs_share = unseen or self.falling_back or now_s < self._share_until_s
        share = share_at(now_s) if needs_share else None
        cap_kw = self._cap_kw(share, unseen=unseen and share is not None)
        self._read_meter()
        other_kw = self._other_kw()
        if cap_kw < math.inf or signal.over_limit:
            # A run outlasts a turn, so it must fit into the share that holds all the time.
            self._postpone_starts(min(cap_kw, share.steady_kw) if share and not signal.over_limit else 0.0)
        kinds = self._responses()
        planned_kw = [power_kw(ledger.schedule(kind.name), now_s) for kind in kinds]
        demands = self._demands(kinds, planned_kw, signal, other_kw)
        powers_kw = [self._eased_kw(*pair, signal.steering) for pair in zip(kinds, demands, strict=True)]
        if cap_kw < math.inf:
            self._keep_to(cap_kw, demands, powers_kw)
        self._keep_home_limit(other_kw, kinds, demands, powers_kw)
        for kind, plan_kw, told_kw in zip(kinds, planned_kw, powers_kw, strict=True):
            self._tell(kind, plan_kw, plan_kw if told_kw == plan_kw else kind.takeable_kw(told_kw))
        self._meter.told(sum(self._told_kw[kind.name] for kind in kinds), now_s)
        self._wake_by(self._meter.due_s)

    def fallback_kw(self, share: Share) -> dict[str, float]:
        """For each device that can be steered, its part of what the home may draw with no agent."""
        left_kw = share.steady_kw
        found = {}
        kinds = self._responses()
        for kind in sorted(kinds, key=lambda kind: not kind.keeps_comfort):
            if kind.follows_meter:  # left to itself, it draws nothing from the grid
                found[kind.name] = 0.0
            elif not kind.runs_to_its_end:
                own_kw = kind.takeable_kw(min(math.floor(left_kw * 1000) / 1000, kind.most_kw))
                found[kind.name] = own_kw if own_kw >= kind.least_kw else 0.0
                left_kw = max(left_kw - found[kind.name], 0.0)
        return found

    @property
    def least_kw(self) -> float | None:
        """The least turn on which each of the home's devices can run. None if it has none."""
        kinds = self._responses()
        return max((0.0 if kind.runs_to_its_end else kind.least_kw for kind in kinds), default=None)

    @property
    def _return_spread_s(self) -> float:
        others = self._household.home_config.calendar.rules.size - 1
        return min(_RETURN_S_PER_HOME * others, _MOST_RETURN_S)

    def _responses(self) -> list[AnyResponse]:
        household = self._household
        return [response_of(device, household.state.ledger) for device in household.usual.devices]

    def _own_chance(self, purpose: str) -> float:
        """From 0 to 1. It differs between homes, and from day to day so that none is always last."""
        household = self._household
        return Random(f"{purpose} {household.home_config.id} {household.now.wall_s // 86400}").random()

    def _wake_by(self, at_s: float) -> None:
        self.due_s = min(self.due_s, at_s)

    def _cap_kw(self, share: Share | None, *, unseen: bool) -> float:
        """What the devices may draw together. Homes leave their shares one by one."""
        now_s = self._household.state.ledger.at_s
        if unseen and self._unseen_since_s is None:
            self._unseen_since_s = now_s
        elif not unseen and self._unseen_since_s is not None:
            self._unseen_since_s = None
            self._share_until_s = now_s + self._return_spread_s * self._own_chance("return")
        if now_s < self._dark_until_s:
            self._wake_by(self._dark_until_s)
            return 0.0
        if share is None or not (unseen or now_s < self._share_until_s):
            return math.inf
        self._wake_by(min(share.until_s, math.inf if unseen else self._share_until_s))
        return share.now_kw

    def _read_meter(self) -> None:
        """An inverter that follows the meter hides the load there, so only its own power shows it."""
        ledger = self._household.state.ledger
        meter = ledger.reading(None, "meter_kw")
        if meter is None:
            return
        own = [ledger.reading(kind.name, "power_kw") for kind in self._responses() if kind.follows_meter]
        fresh = [reading for reading in own if reading and not reading.is_stale(ledger.at_s)]
        heard = [(reading.at_s, reading.value, reading.lost) for reading in (meter, *fresh)]
        if heard != self._heard:
            self._heard = heard
            straying_kw = sum(each.number - self._told_kw.get(each.device or "", 0.0) for each in fresh)
            self._meter.read(None if meter.lost else meter.number, straying_kw, ledger.at_s)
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

    def _postpone_starts(self, cap_kw: float) -> None:
        ledger = self._household.state.ledger
        until_s = ledger.at_s + 2 * _RECHECK_S
        kinds = self._responses()
        if any([kind.postpone(until_s) for kind in kinds if kind.least_kw > cap_kw]):  # noqa: C419
            self._household.fit_schedules()
        if any(job.start_s and not job.started for job in ledger.jobs):
            self._wake_by(ledger.at_s + _RECHECK_S)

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

    def _eased_kw(self, kind: AnyResponse, demand: Demand, steering: Steering) -> float:
        """A running charger stays at its least power until the pressure passes a point of this home's own."""
        eased_kw = demand.eased_kw(steering)
        if eased_kw != demand.wanted_kw:  # urgency drifts by the second, and the power must not
            eased_kw = demand.wanted_kw + round((eased_kw - demand.wanted_kw) / _STEP_KW) * _STEP_KW
            eased_kw = min(max(eased_kw, demand.lowest_kw), demand.highest_kw)
        if not demand.least_kw or demand.wanted_kw <= 0:
            return eased_kw
        now_s = self._household.state.ledger.at_s
        if now_s < (off_until_s := self._off_until_s.get(kind.name, -math.inf)):
            self._wake_by(off_until_s)
            return 0.0
        if eased_kw >= demand.least_kw - _SAME_KW:
            return min(kind.takeable_kw(eased_kw, nearest=True), demand.wanted_kw)
        was_running = self._told_kw.get(kind.name, 0.0) > 0
        stopping_share = 0.2 + 0.4 * self._own_chance("stop") if was_running else 0.8
        if eased_kw >= stopping_share * demand.least_kw:
            return min(demand.least_kw, demand.wanted_kw)
        if was_running:
            self._rest(kind, demand)
        return 0.0

    def _rest(self, kind: AnyResponse, demand: Demand) -> None:
        until_s = self._household.state.ledger.at_s + _LEAST_OFF_S * (1 - 0.8 * demand.urgency)
        self._off_until_s[kind.name] = until_s
        self._wake_by(until_s)

    def _keep_to(self, cap_kw: float, demands: list[Demand], powers_kw: list[float]) -> None:
        if self._unseen_since_s is not None:
            eager_from_s = self._unseen_since_s + _LONG_UNSEEN_S
            if self._household.state.ledger.at_s < eager_from_s:
                self._wake_by(eager_from_s)
            else:
                for index, demand in enumerate(demands):
                    if demand.would_take_kw:
                        powers_kw[index] = max(powers_kw[index], demand.would_take_kw)
        shed(demands, powers_kw, sum(max(kw, 0.0) for kw in powers_kw) - cap_kw, may_give=False)

    def _keep_home_limit(
        self, other_kw: float | None, kinds: list[AnyResponse], demands: list[Demand], powers_kw: list[float]
    ) -> None:
        limit_kw = self._household.usual.import_limit_kw
        self._over_home_limit = False
        if other_kw is None or other_kw + sum(powers_kw) <= limit_kw + _SAME_KW:
            return
        shed(demands, powers_kw, other_kw + sum(powers_kw) - limit_kw, may_give=True)
        self._over_home_limit = other_kw + sum(powers_kw) > limit_kw + _SAME_KW
        for kind, demand, kw in zip(kinds, demands, powers_kw, strict=True):
            if demand.least_kw and not kw and self._told_kw.get(kind.name):
                self._rest(kind, demand)

    def _tell(self, kind: AnyResponse, planned_kw: float, told_kw: float) -> None:
        household = self._household
        ledger = household.state.ledger
        self._told_kw[kind.name] = told_kw
        now_s = ledger.at_s
        until_s = now_s + max(kind.holds_for_s(told_kw, planned_kw), 0.01)
        if abs(told_kw - planned_kw) <= _SAME_KW:
            self._wake_by(until_s)
            return
        schedule = ledger.schedule(kind.name)
        until_s = min(until_s, next_change_s(schedule, now_s), household.slot_end_s)
        told = Span(now_s, until_s, told_kw)
        self._displaced[kind.name] = told, within(schedule, now_s, until_s)
        ledger.schedules[kind.name] = splice(
            schedule, now_s, until_s, [told] if abs(told_kw) > _SAME_KW else []
        )
        self._wake_by(until_s)


def _with_room_left(kind: AnyResponse, demand: Demand, steering: Steering) -> Demand:
    """A plan shares out the room that it expected. The guard finds out how much there really is."""
    extra_kw = (demand.would_take_kw - demand.wanted_kw) * math.exp(-_EXTRA_YIELDS * steering.import_level)
    wanted_kw = demand.wanted_kw + round(extra_kw / _STEP_KW) * _STEP_KW
    if not 0 < demand.wanted_kw < wanted_kw:  # it is not worth a start that may be stopped at once
        return demand
    return replace(demand, wanted_kw=kind.takeable_kw(min(wanted_kw, demand.would_take_kw)))

"""From the plan to each device's setpoint.

1. The plan says what a device wants. A battery also follows the billed meter, and a car wants more where
   waiting gains it nothing.
2. `ceilings` says how much of that it may have.
3. The result becomes its `Setpoint`, with a mode, a time limit, a fallback and the reason for any deviation.

The plan stays as it is. The ledger books the setpoints as time passes, and jobs then make up for them.
"""

import math
from collections.abc import Mapping
from itertools import count
from typing import cast, get_args

from msgspec.structs import replace

from peakshift.allocation.claims import FALL_S, SURPLUS, TOTAL, Claim, Room
from peakshift.allocation.pool import SafePool
from peakshift.allocation.shares import CHANGEOVER_S, LONGEST_TURN_S, TURN_S, Share
from peakshift.allocation.signal import StreetSignal
from peakshift.clock.trust import Moment
from peakshift.home.control.agreed import AgreedPlan
from peakshift.home.control.ceilings import (
    HOME_LIMIT,
    RETURNING,
    UNANSWERED,
    Ceiling,
    StreetCeiling,
    ceilings,
)
from peakshift.home.control.device_use import DeviceUse
from peakshift.home.control.fallbacks import even_share, fallbacks
from peakshift.home.control.highest_load import HighestLoad
from peakshift.home.control.home_meter import HomeMeter
from peakshift.home.control.wants import Wants
from peakshift.home.devices.base import OFF_KW
from peakshift.home.devices.responses import (
    AnyResponse,
    ApplianceResponse,
    CarResponse,
    RestOfHome,
    response_of,
)
from peakshift.home.household import Household
from peakshift.home.metering import held
from peakshift.home.records.demand import Demand
from peakshift.home.records.schedule import next_change_s, power_kw
from peakshift.home.records.setpoint import ChargerFeedback, Reason, Setpoint
from peakshift.model.devices import Car

_SAME_KW = 1e-4
_REASONS = frozenset(get_args(Reason))
_REVIEW_S = 300.0
"""A device that is off its plan says again how much slack it has this often."""
_FINE_STEP_A = 1e-9
_NO_REST = RestOfHome([], 0.0, False)


class LiveSteering:
    """Issues the setpoints and the claims that go with them, at the end of each of the core's steps."""

    def __init__(self, household: Household, lease_s: float) -> None:
        self._household = household
        self._lease_s = lease_s
        self._meter = HomeMeter()
        self._highest = HighestLoad()
        self._heard: object = None
        """The readings that `_meter` was last given."""
        self._told_kw: dict[str, float] = {}
        self._numbers = count()
        self._uses: dict[str, DeviceUse] = {}
        self._gone: list[tuple[float, Claim]] = []
        """Until when the devices that a reload has removed may still draw."""
        self._begun = set(household.started_runs)
        self._fallbacks: tuple[object, list[Setpoint]] = None, []
        self._has_new_vehicle = False
        self.wants = Wants(household)
        self.returns_at_s = -math.inf
        """On the steady clock: until when devices wait after a power cut."""
        self.over_home_limit = False
        self.setpoints: dict[str, Setpoint] = {}
        self.claims: list[Claim] | None = None
        """None while it cannot steer."""
        self.due_s = math.inf
        """On the wall clock: when a setpoint runs out, or may change."""
        self.reconfigure()

    def reconfigure(self) -> None:
        config, now_s = self._household.home_config, self._household.now.steady_s
        earlier, self._uses = self._uses, {}
        for device in config.pattern.devices:
            use = earlier.get(device.name)
            if use and type(use.device) is type(device):
                use.rewire(device, config.calendar.wiring, now_s)
                self._uses[device.name] = earlier.pop(device.name)
            else:
                self._uses[device.name] = DeviceUse(device, config.calendar.wiring, self._numbers)
        for use in earlier.values():
            use.retire(max(now_s + self._lease_s + FALL_S, use.run_until_s))
            self._gone += use.retired
        self._fallbacks = None, []

    @property
    def uses(self) -> Mapping[str, DeviceUse]:
        return self._uses

    def follow(self, agreed: AgreedPlan) -> None:
        self.wants.follow(agreed)

    def take_feedback(self, feedback: ChargerFeedback, moment: Moment) -> None:
        if use := self._uses.get(feedback.device):
            use.take_feedback(feedback, self._lease_s, moment.steady_s)

    def least_turn(self, pool: SafePool) -> tuple[float | None, float]:
        """The least power and time in which each of the home's devices can run. None if it has none."""
        pairs = [(response_of(use.device, self._household.state.ledger), use) for use in self._uses.values()]
        least_kw = max((kind.least_kw * even_share(use, pool) for kind, use in pairs), default=None)
        runs_s = [kind.run_s + 2 * CHANGEOVER_S for kind, _ in pairs if isinstance(kind, ApplianceResponse)]
        turn_s = min(math.ceil(max([TURN_S, *runs_s]) / TURN_S) * TURN_S, LONGEST_TURN_S)
        return least_kw and round(least_kw, 6), turn_s

    def steer(
        self,
        signal: StreetSignal,
        street: StreetCeiling,
        share: Share | None,
        pool: SafePool | None,
        *,
        asks: bool,
    ) -> None:
        """`share` is the home's safe share, and `asks` whether the street keeps a book."""
        household = self._household
        ledger, now_s = household.state.ledger, household.now.steady_s
        uses = list(self._uses.values())
        kinds = [
            response_of(use.model if use.model.kind == "ev" else device, ledger)
            for use, device in zip(uses, household.usual.devices, strict=False)
        ]
        own_fallbacks = self._fallbacks_of(uses, share, pool)
        self.due_s = math.inf
        if not household.has_plan_now:
            self.setpoints = dict(zip(self._uses, own_fallbacks, strict=True))
            self.claims = None
            for use in uses:
                use.forget()
            return
        on_trial = self._review_vehicles(kinds, uses)
        self._read_meter(kinds)
        other_kw = self._other_kw()
        if other_kw is not None and household.usual.import_limit_kw < math.inf:
            reading = held(ledger, "meter_kw", ledger.at_s) or held(ledger, "load_kw", ledger.at_s)
            assert reading is not None and reading.at_s is not None
            self._highest.note(household.state.usage, reading.at_s, other_kw)
        planned_kw = [power_kw(ledger.schedule(kind.name), ledger.at_s) for kind in kinds]
        demands = self.wants.demands(kinds, planned_kw, self._told_kw, signal, street, other_kw, on_trial)
        home_room = self._home_room(other_kw)
        if (
            other_kw is not None
            and not self.wants.shares_meter
            and any(each.sure_kw is not None for each in demands)
        ):
            home_room.surplus_kw = -other_kw
        is_limited = asks or bool(street.room or home_room.left) or home_room.surplus_kw is not None
        for kind, use, fallback in zip(kinds, uses, own_fallbacks, strict=True):
            if is_limited:
                self._observe(kind, use, fallback)
        found, rises_s = ceilings(kinds, uses, demands, street, home_room, now_s)
        for index, (kind, use, demand, ceiling) in enumerate(zip(kinds, uses, demands, found, strict=True)):
            if isinstance(kind, ApplianceResponse):
                self._admit(kind, use, demand, ceiling, early=self.wants.takes_turns(street))
                planned_kw[index] = told_kw = power_kw(ledger.schedule(kind.name), ledger.at_s)
                use.tell(use.amps(kind.most_kw) if now_s < use.run_until_s else 0.0, now_s)
                if use.told_a and told_kw:  # nothing holds back a run that has begun
                    ceiling.bound_by = ""
            else:
                exact = (kw for kw in (demand.wanted_kw, demand.hoped_kw) if use.amps(kw) == ceiling.amps)
                told_kw = next(exact, ceiling.amps * use.kw_per_amp)
                use.tell(ceiling.amps, now_s)
                use.vehicle.offer(ceiling.amps, ledger.at_s)
                self.due_s = min(self.due_s, use.vehicle.due_s(ledger.at_s))
            self._told_kw[kind.name] = told_kw
        self.setpoints = {
            kind.name: self._setpoint(kind, plan_kw, ceiling.bound_by, rest, fallback, signal, street)
            for kind, plan_kw, ceiling, rest, fallback in zip(
                kinds, planned_kw, found, self._rests(kinds), own_fallbacks, strict=True
            )
        }
        household.command(self.setpoints)
        total_kw = sum(self._told_kw[kind.name] for kind in kinds)
        self._meter.told(total_kw, ledger.at_s)
        self.over_home_limit = (
            other_kw is not None and other_kw + total_kw > household.usual.import_limit_kw + _SAME_KW
        )
        self.due_s = min(
            self.due_s, self._meter.due_s, *(each.valid_until_s for each in self.setpoints.values())
        )
        self.claims = self._claims(kinds, uses, demands, found) if asks else []
        if is_limited:
            self._gone = [each for each in self._gone if each[0] > now_s]
            dues_s = [rises_s, *(use.due_s(now_s) for use in uses), *(until_s for until_s, _ in self._gone)]
            if any(each.bound_by for each in found):
                dues_s.append(now_s + _REVIEW_S)
            self.due_s = min(self.due_s, self.wants.due_s, household.now.wall_s + min(dues_s) - now_s)

    def take_new_vehicle(self) -> bool:
        """Whether a vehicle has shown other phases or another rate than its plan was made for."""
        is_new, self._has_new_vehicle = self._has_new_vehicle, False
        return is_new

    def _review_vehicles(self, kinds: list[AnyResponse], uses: list[DeviceUse]) -> set[str]:
        """Returns the chargers that are to offer all that they may, whatever their plans say."""
        now_s, on_trial = self._household.state.ledger.at_s, set()
        for kind, use in zip(kinds, uses, strict=True):
            if use.feedback and isinstance(kind, CarResponse) and isinstance(use.device, Car):
                if use.vehicle.review(use.device, kind.stay, use.feedback, now_s):
                    self._has_new_vehicle = True
                    self.due_s = now_s
                    self._household.fit_schedules()
                if use.vehicle.is_on_trial(now_s):
                    on_trial.add(kind.name)
        return on_trial

    def _fallbacks_of(
        self, uses: list[DeviceUse], share: Share | None, pool: SafePool | None
    ) -> list[Setpoint]:
        state, usual = self._household.state, self._household.usual
        limit_kw = usual.import_limit_kw
        other_kw = (
            self._highest.power_kw(state.usage, usual, state.ledger.at_s) if limit_kw < math.inf else 0.0
        )
        if self._fallbacks[0] != (share, other_kw):
            kinds = [response_of(use.device, state.ledger) for use in uses]
            self._fallbacks = (share, other_kw), fallbacks(kinds, uses, share, pool, limit_kw, other_kw)
        return self._fallbacks[1]

    def _observe(self, kind: AnyResponse, use: DeviceUse, fallback: Setpoint) -> None:
        ledger, now_s = self._household.state.ledger, self._household.now.steady_s
        use.observe(ledger.reading(kind.name, "power_kw"), ledger.at_s, now_s)
        if isinstance(kind, ApplianceResponse):
            self.due_s = min(self.due_s, kind.due_s)
            run = kind.run
            if run and (kind.has_begun(run) or (not run.queued and (kind.name, run.start_s) in self._begun)):
                self._begin(kind, use)
        elif not use.is_reachable:
            use.unreached_a = fallback.fallback_a or use.amps(fallback.fallback_kw)
            if use.has_lease and (turns := fallback.turns):
                ahead_s = ledger.at_s + 2 * (self._lease_s + FALL_S)
                if (
                    turns.covers(ledger.at_s - FALL_S)
                    or turns.next_change_s(ledger.at_s) < ahead_s
                    or turns.covers(ahead_s)
                ):
                    use.unreached_a = turns.current_a or 0.0
                self.due_s = min(self.due_s, ledger.at_s + self._lease_s)

    def _admit(
        self, kind: ApplianceResponse, use: DeviceUse, demand: Demand, ceiling: Ceiling, *, early: bool
    ) -> None:
        """A run is let go only on an allowance. While homes take turns, it takes the first that fits."""
        run = kind.run
        if run is None:
            use.run_until_s = -math.inf
        elif self._household.now.steady_s < use.run_until_s:
            return
        if demand.wanted_kw and ceiling.amps >= use.amps(demand.wanted_kw):
            if run or early:
                self._begin(kind, use)
        elif run and kind.queue(run):
            self._household.fit_schedules()
            self.due_s = min(self.due_s, kind.due_s)

    def _begin(self, kind: ApplianceResponse, use: DeviceUse) -> None:
        household = self._household
        job = kind.run or kind.next_job
        assert job is not None
        if kind.begin(job):
            household.fit_schedules()
        self._begun = {each for each in self._begun if each[0] != kind.name} | {(kind.name, job.start_s)}
        use.run_until_s = (
            household.now.steady_s + (job.start_s or 0.0) + kind.run_s - household.state.ledger.at_s
        )

    def _home_room(self, other_kw: float | None) -> Room:
        """With no meter of its own, the home goes by the load that it expects."""
        household = self._household
        ledger, outlook = household.state.ledger, household.state.outlook
        room = Room(step_a=_FINE_STEP_A)
        if (limit_kw := household.usual.import_limit_kw) < math.inf and outlook:
            room.left[HOME_LIMIT] = limit_kw - (
                outlook.other_kw_at(ledger.at_s) if other_kw is None else other_kw
            )
            room.measured = frozenset() if other_kw is None else frozenset([HOME_LIMIT])
        if household.now.steady_s < self.returns_at_s:
            room.left[RETURNING] = 0.0
            self.due_s = min(self.due_s, self.returns_at_s + household.now.offset_s)
        room.totals = dict.fromkeys(room.left, ())
        return room

    def _claims(
        self, kinds: list[AnyResponse], uses: list[DeviceUse], demands: list[Demand], found: list[Ceiling]
    ) -> list[Claim]:
        now_s = self._household.now.steady_s
        claims = [claim for until_s, claim in self._gone if until_s > now_s]
        for kind, use, demand, ceiling in zip(kinds, uses, demands, found, strict=True):
            claim = use.claim(kind, demand, ceiling.asked_a, now_s)
            if claim.sure_a is not None and not self.wants.shares_meter:
                claim = replace(claim, sure_a=None, hoped_a=0.0)
            may_draw = claim.held_a or claim.floor_a or claim.drawn_a or claim.unasked_a
            if claim.wanted_a or may_draw or kind.follows_meter:
                claims.append(claim)
            claims += [retired for _, retired in use.retired]
        return claims

    def _read_meter(self, kinds: list[AnyResponse]) -> None:
        """An inverter that follows the meter hides the load there, and a car is slow. Own powers tell."""
        ledger = self._household.state.ledger
        meter = ledger.reading(None, "meter_kw")
        if meter is None:
            return
        own = [ledger.reading(kind.name, "power_kw") for kind in kinds if kind.follows_meter]
        fresh = [reading for reading in own if reading and not reading.is_stale(ledger.at_s)]
        heard = [(reading.at_s, reading.value, reading.lost) for reading in (meter, *fresh)]
        cars_kw = {name: use.measured_kw for name, use in self._uses.items() if isinstance(use.device, Car)}
        if heard != self._heard:
            self._heard = heard
            unordered_kw = sum(each.number - self._told_kw.get(each.device or "", 0.0) for each in fresh)
            unordered_kw += sum(
                kw - self._told_kw.get(name, 0.0) for name, kw in cars_kw.items() if kw is not None
            )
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

    def _rests(self, kinds: list[AnyResponse]) -> list[RestOfHome]:
        if all(kind.is_car for kind in kinds):  # a car has no mode, which is all that this is for
            return [_NO_REST] * len(kinds)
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
        bound_by: str,
        rest: RestOfHome,
        fallback: Setpoint,
        signal: StreetSignal,
        street: StreetCeiling,
    ) -> Setpoint:
        household = self._household
        ledger = household.state.ledger
        told_kw = self._told_kw[kind.name]
        until_s = min(
            ledger.at_s + max(kind.holds_for_s(told_kw, planned_kw), 0.01),
            next_change_s(ledger.schedule(kind.name), ledger.at_s),
            household.slot_end_s,
        )
        reason: Reason | None = None
        if abs(told_kw - planned_kw) <= _SAME_KW:
            told_kw = planned_kw
        elif kind.follows_meter:
            reason = "self_consumption"
        else:
            reason = "spare_capacity" if told_kw > planned_kw else "device_range"
        if bound_by == SURPLUS:
            reason = reason and "self_consumption"
        elif bound_by in _REASONS:
            reason = cast(Reason, bound_by)
        elif bound_by and (bound_by != UNANSWERED or reason or street.falling_back):
            reason = "fallback" if street.falling_back else "street_limit"
        told_kw = round(told_kw, 6) if abs(told_kw) >= OFF_KW else 0.0
        return replace(
            fallback,
            power_kw=told_kw,
            current_a=kind.amperes(told_kw),
            mode=kind.mode(told_kw, rest),
            valid_until_s=until_s,
            reason=reason,
            held_by=bound_by if reason == "street_limit" and bound_by not in (TOTAL, UNANSWERED) else None,
            overload=signal.over_limit,
        )

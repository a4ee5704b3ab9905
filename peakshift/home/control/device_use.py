"""One device as the allowance book sees it: its rows, what it was told, and what it may still be drawing."""

import math
from collections.abc import Iterator

from peakshift.allocation.book import takes_no_more
from peakshift.allocation.claims import FALL_S, TOTAL, Allowance, Claim, Loads, Rank, row_of
from peakshift.home.devices.responses import AnyResponse
from peakshift.home.devices.vehicle import VehicleWatch, on_phases
from peakshift.home.records.demand import Demand
from peakshift.home.records.readings import Reading
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.model.devices import Appliance, Car, Device
from peakshift.site.wiring import Wiring

_ONE_PHASE_MOST_KW = 7.7
_NOISE_A = 1.0
_SEEN_AFTER_S = 3.0
"""A measurement from sooner after a cut may be from before the charger had it."""
_FRESH_S = 120.0
_STUBBORN_S = 45.0
_NOTICE_S = 120.0
"""Home Assistant may have been dead for this long when its broker says so."""
_SPARE_A = 2.0
_SETTLED_S = 90.0
"""A car that has taken much less than it was told for this long keeps only `_SPARE_A` more."""
_PROBE_S = 120.0
_RELAXED_S = 3600.0
"""Among cars with more slack than this, the order may serve other ends than their deadlines."""
_GUESS_LAG_S = 12 * 3600.0


def rows_of(device: Device, wiring: Wiring) -> Loads:
    """What one ampere of the device takes of each row. What is not known counts in the safe way."""
    most_kw = device.power_kw if isinstance(device, Appliance) else device.max_kw
    phases = device.phases or (3 if most_kw > _ONE_PHASE_MOST_KW else None)
    amps_per_kw: list[float] = wiring.amps_per_kw(device.placement, phases, worst=True).tolist()
    kw_per_amp = device.kw_per_amp if isinstance(device, Car) else None
    kw_per_amp = kw_per_amp or 1 / max(amps_per_kw, default=1000 / wiring.volts)
    fuses = zip(wiring.fuses, amps_per_kw, strict=True)
    return {TOTAL: kw_per_amp} | {row_of(fuse): round(each * kw_per_amp, 9) for fuse, each in fuses if each}


class DeviceUse:
    """Times are on the steady clock."""

    def __init__(self, device: Device, wiring: Wiring, numbers: Iterator[int]) -> None:
        self._numbers = numbers
        self.number = next(numbers)
        self.weights: Loads = rows_of(device, wiring)
        self.told_a = 0.0
        self.local: Allowance | None = None
        """Its place in the home's own sum."""
        self.run_until_s = -math.inf
        self.unreached_a = 0.0
        """What it would take by itself soon, if it cannot be reached."""
        self.feedback: ChargerFeedback | None = None
        self.vehicle = VehicleWatch()
        self.retired: list[tuple[float, Claim]] = []
        """Until when its claims on earlier rows still count."""
        self._told_s = -math.inf
        self._falling: list[tuple[float, float]] = []
        """Until when each earlier current may still flow."""
        self._cuts: list[tuple[float, float]] = []
        """With no lease: when it was lately cut, and from what."""
        self._is_known = False
        self._measured_a: float | None = None
        self._over_since_s = self._under_since_s = self._takes_a = math.inf
        self._claim: Claim | None = None
        self._offered_s = math.inf
        """When the vehicle that is there was first told to charge."""
        self.rewire(device, wiring, -math.inf)

    @property
    def kw_per_amp(self) -> float:
        return self.weights[TOTAL]

    @property
    def measured_kw(self) -> float | None:
        return None if self._measured_a is None else self._measured_a * self.kw_per_amp

    @property
    def is_reachable(self) -> bool:
        return self.feedback is None or self.feedback.reachable

    @property
    def has_lease(self) -> bool:
        return self.feedback is None or self.feedback.has_lease

    def rewire(self, device: Device, wiring: Wiring, now_s: float) -> None:
        self.device, self._wiring = device, wiring
        self.own_weights = rows_of(device, wiring)
        """With whatever vehicle."""
        self._fit_to_vehicle(now_s)

    def take_feedback(self, feedback: ChargerFeedback, lease_s: float, now_s: float) -> None:
        before, self.feedback = self.feedback, feedback
        if before and before.offered_a and (feedback.offered_a or 0.0) < before.offered_a:
            self._falling.append((now_s + FALL_S, before.offered_a))
        if not feedback.reachable and (before is None or before.reachable):
            # It has heard no cut of the last moments, and before its first word it may hold anything.
            held_a = max([self.told_a, *(amps for until_s, amps in self._falling if until_s > now_s)])
            until_s = now_s + lease_s + FALL_S
            if not feedback.has_lease:
                until_s = math.inf
                held_a = max([held_a, *(amps for at_s, amps in self._cuts if at_s > now_s - _NOTICE_S)])
            self._falling.append((until_s, held_a if before else self._most_a))
        elif feedback.reachable and before and not before.reachable:
            self._falling = [(min(until_s, now_s + FALL_S), amps) for until_s, amps in self._falling]
        elif feedback.reachable and before and now_s >= self._told_s + _SEEN_AFTER_S:
            has_fallen = (
                feedback.drawn_a is not None and feedback.drawn_a < (before.drawn_a or 0.0) - _NOISE_A
            )
            if (
                has_fallen
                and max(feedback.drawn_a or 0.0, feedback.offered_a or 0.0) < self.told_a + _NOISE_A / 2
            ):
                self._falling = []
        if before is None or feedback.phases != before.phases:
            self._fit_to_vehicle(now_s)

    def forget(self) -> None:
        """It has been told nothing for a while."""
        self._is_known = False
        self.told_a = 0.0
        self.local = None

    def retire(self, until_s: float) -> None:
        if (claim := self._claim) and (held_a := max(claim.held_a, claim.floor_a)):
            self.retired.append((until_s, Claim(claim.number, claim.weights, claim.rank, 0.0, held_a=held_a)))
        self._claim = None

    def observe(self, power: Reading | None, wall_s: float, now_s: float) -> None:
        """Each step begins with this. `power` is its reading of that name."""
        if not self._is_known:  # it may be following any word from before the restart
            self._is_known = True
            if not isinstance(self.device, Appliance):
                self._falling.append((now_s + FALL_S, self._most_a))
        self._expire(now_s)
        measured_a = None
        if self.feedback and self.feedback.has_lease:
            measured_a = self.feedback.drawn_a if self.feedback.reachable else None
        elif power and not power.is_stale(wall_s):
            age_s = wall_s - (power.at_s or 0.0)
            if age_s < max(_FRESH_S, now_s - self._told_s):
                measured_a = power.number / self.kw_per_amp
        self._measured_a = None if measured_a is None else round(measured_a, 1)
        if measured_a is None or not isinstance(self.device, Car):
            self._over_since_s = self._under_since_s = self._takes_a = math.inf
            return
        is_over, is_under = (
            measured_a > self.told_a + _NOISE_A,
            measured_a < self.told_a - _SPARE_A - _NOISE_A,
        )
        self._over_since_s = min(self._over_since_s, now_s) if is_over else math.inf
        self._under_since_s = min(self._under_since_s, now_s) if is_under else math.inf
        if now_s >= self._under_since_s + _SETTLED_S:
            self._takes_a = max(math.ceil(measured_a) + _SPARE_A, self._least_a)
        elif measured_a >= self._takes_a - _NOISE_A or not self.told_a:
            self._takes_a = math.inf

    def due_s(self, now_s: float) -> float:
        """When its claim next changes by itself."""
        times_s = [until_s for until_s, amps in self._falling if amps > self.told_a]
        times_s += [self._over_since_s + _STUBBORN_S, self._under_since_s + _SETTLED_S]
        times_s += [until_s for until_s, _ in self.retired]
        return min((at_s for at_s in times_s if at_s > now_s), default=math.inf)

    def amps(self, power_kw: float) -> float:
        amperes = self.model.amperes(power_kw) if isinstance(self.model, Car) else None
        return power_kw / self.kw_per_amp if amperes is None else float(amperes)

    def wanted_a(self, demand: Demand) -> float:
        return min(self.amps(demand.wanted_kw), self._takes_a)

    def tell(self, amps: float, now_s: float) -> None:
        if amps != self.told_a:
            self._expire(now_s)  # a home with no limit observes nothing
            if max(amps, 0.0) < self.told_a and not isinstance(self.device, Appliance):
                self._falling.append((now_s + FALL_S, self.told_a))
                if not self.has_lease:
                    self._cuts = [each for each in self._cuts if each[0] > now_s - _NOTICE_S]
                    self._cuts.append((now_s, self.told_a))
            self.told_a, self._told_s = amps, now_s

    def claim(self, kind: AnyResponse, demand: Demand, wanted_a: float, now_s: float) -> Claim:
        told_a, measured_a, feedback = self.told_a, self._measured_a, self.feedback
        offered_a = feedback.offered_a or 0.0 if feedback else 0.0
        held_a = max(told_a, offered_a, 0.0, *(amps for _, amps in self._falling))
        unasked_a = feedback.unasked_a if feedback else 0.0
        floor_a = floor_for_s = 0.0
        if self._over_since_s < math.inf:
            held_a = max(held_a, measured_a or 0.0)
            floor_a = held_a if now_s >= self._over_since_s + _STUBBORN_S else 0.0
        if not self.is_reachable:
            floor_a = max(offered_a if self.has_lease else held_a, self.unreached_a, unasked_a)
        if now_s < self.run_until_s:
            floor_a, floor_for_s = self._most_a, math.ceil((self.run_until_s - now_s) / 300) * 300.0
        if not demand.would_take_kw:
            self._offered_s = math.inf
        elif told_a:
            self._offered_s = min(self._offered_s, now_s)
        shows_phases = feedback is not None and feedback.has_lease
        is_unknown = (
            shows_phases and not (feedback and feedback.phases) and self._stretch == 1 < len(self.weights)
        )
        slack_s, head_start_s, lag_s = demand.slack_s, demand.head_start_s, 0.0
        if slack_s > _RELAXED_S:
            slack_s = _RELAXED_S + (slack_s - _RELAXED_S) * self._stretch
            head_start_s *= self._stretch
        if demand.is_guess:
            lag_s = (self._stretch - 1) * _GUESS_LAG_S
        elif slack_s < 0:  # among cars that are all short, an ampere does most where it flows on most lines
            lag_s = min(self._stretch - 1, 1.0) * _RELAXED_S
        self._claim = Claim(
            self.number,
            self.weights,
            kind.rank,
            wanted_a,
            least_a=min(self.amps(kind.least_kw), max(wanted_a, 0.0)),
            whole=isinstance(self.model, Car) and self.model.phases is not None,
            slack_s=round(slack_s, -1),
            head_start_s=round(head_start_s, -1),
            urgent=demand.urgent,
            probing=is_unknown and now_s < self._offered_s + _PROBE_S,
            lag_s=lag_s,
            sure_a=None if demand.sure_kw is None else self.amps(demand.sure_kw),
            hoped_a=self.amps(demand.hoped_kw),
            told_a=told_a,
            held_a=held_a,
            floor_a=floor_a,
            floor_for_s=floor_for_s,
            drawn_a=told_a * self.is_reachable if measured_a is None else measured_a,
            measured=measured_a is not None,
            lowest_a=demand.lowest_kw / self.kw_per_amp if kind.rank is Rank.BATTERY else 0.0,
            highest_a=demand.highest_kw / self.kw_per_amp,
            kept_a=(feedback.least_a if feedback.has_lease else self._most_a) if feedback else 0.0,
            unasked_a=unasked_a,
        )
        return self._claim

    def _expire(self, now_s: float) -> None:
        self._falling = [each for each in self._falling if each[0] > now_s]
        self.retired = [each for each in self.retired if each[0] > now_s]

    @property
    def _most_a(self) -> float:
        model = self.model
        return self.amps(model.power_kw if isinstance(model, Appliance) else model.max_kw)

    @property
    def _least_a(self) -> float:
        return self.amps(self.model.min_kw) if isinstance(self.model, Car) else 0.0

    def _fit_to_vehicle(self, now_s: float) -> None:
        device, phases = self.device, self.feedback.phases if self.feedback else None
        self.model: Device = device
        weights = self.own_weights
        if isinstance(device, Car) and phases:
            self.model = on_phases(device, phases)
            weights = rows_of(self.model, self._wiring)
        if not takes_no_more(weights, self.weights):  # what it was allowed was for fewer rows
            self.retire(now_s + FALL_S)
            self.number = next(self._numbers)
            self._falling, self.told_a, self.local = [], 0.0, None
        self.weights = weights
        # While there is time, a car that fills all lines goes first: one on a single line can leave two idle.
        lines = self._wiring.kw_per_amp(self._wiring.phases or 1) / weights[TOTAL]
        self._stretch = (
            round(max(lines, 1.0) ** 2, 3) if isinstance(device, Car) and self._wiring.phases else 1.0
        )

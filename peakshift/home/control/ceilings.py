"""How much of what it wants each device may have now, and which limit decides that.

1. All give way to the street's signal, each by its own urgency.
2. A home that cannot see the street keeps to its share of the fallback power, and in time uses all of it.
3. The home's own import limit takes what is still too much, from the least urgent first.
"""

import math
from collections.abc import Mapping
from random import Random

from peakshift.allocation.signal import MeterState, Steering, StreetSignal
from peakshift.allocation.turns import Share
from peakshift.home.devices.responses import AnyResponse
from peakshift.home.household import Household
from peakshift.home.records.demand import Demand, shed
from peakshift.home.records.setpoint import Reason

SAME_KW = 1e-4
STEP_KW = 0.05
_LEAST_OFF_S = 300.0
"""For a device that the live loop has stopped, less for an urgent one."""
_LONG_UNSEEN_S = 300.0
"""After this long without the street, a car takes each turn that it gets, since more may not come."""
_RECHECK_S = 60.0
_RETURN_S_PER_HOME = 3.0
_MOST_RETURN_S = 60.0
_POWER_CUT_FACTOR = 5.0
"""After a power cut, devices return over this many times as long as after a silence."""


class Ceilings:
    """Each step calls `watch_street` and then `grant`."""

    def __init__(self, household: Household, told_kw: Mapping[str, float]) -> None:
        """`told_kw` is kept at each device's last setpoint."""
        self._household = household
        self._told_kw = told_kw
        self.due_s = math.inf
        """On the wall clock: when a ceiling next changes by itself."""
        self._total_kw = math.inf
        self._over_home_limit = False
        self._resting: dict[str, tuple[float, Reason]] = {}
        """Until when each device that was stopped stays off, and why it was."""
        self._unseen_since_s: float | None = None
        self._share_until_s = -math.inf
        self._restart_at_s = -math.inf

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
        self._restart_at_s = self._household.now.wall_s + spread_s * self._jitter("return")

    def needs_share(self, signal: StreetSignal, *, cut_off: bool) -> bool:
        is_returning = self._household.state.ledger.at_s < self._share_until_s
        return _is_unseen(signal, cut_off) or self.falling_back or is_returning

    def watch_street(
        self, kinds: list[AnyResponse], signal: StreetSignal, share: Share | None, *, cut_off: bool
    ) -> None:
        """Find what the devices may draw together, and put off the starts that would not fit."""
        self.due_s = math.inf
        unseen = _is_unseen(signal, cut_off)
        cap_kw = self._total_kw = self._cap_kw(share, unseen=unseen and share is not None)
        if cap_kw < math.inf or signal.over_limit:
            # A run outlasts a turn, so it must fit into the share that holds all the time.
            self._postpone_starts(
                kinds, min(cap_kw, share.steady_kw) if share and not signal.over_limit else 0.0
            )

    def grant(
        self, kinds: list[AnyResponse], demands: list[Demand], signal: StreetSignal, other_kw: float | None
    ) -> list[tuple[float, Reason | None]]:
        """Each device's power, and the last limit that changed it."""
        now_s = self._household.state.ledger.at_s
        self._resting = {name: rest for name, rest in self._resting.items() if now_s < rest[0]}
        granted: list[tuple[float, Reason | None]] = []
        for kind, demand in zip(kinds, demands, strict=True):
            kw = self._eased_kw(kind, demand, signal.steering)
            reason = (
                self._resting[kind.name][1] if kind.name in self._resting else _reason_of(signal.steering)
            )
            granted.append((kw, None if kw == demand.wanted_kw else reason))
        powers_kw = [kw for kw, _ in granted]

        def note(reason: Reason) -> None:
            granted[:] = [
                old if old[0] == kw else (kw, reason) for old, kw in zip(granted, powers_kw, strict=True)
            ]

        if self._total_kw < math.inf:
            self._keep_to(self._total_kw, demands, powers_kw)
            note("staggered_restart" if now_s < self._restart_at_s else "fallback")
        self._keep_home_limit(other_kw, kinds, demands, powers_kw)
        note("home_limit")
        return granted

    @property
    def _return_spread_s(self) -> float:
        others = self._household.home_config.calendar.rules.size - 1
        return min(_RETURN_S_PER_HOME * others, _MOST_RETURN_S)

    def _jitter(self, purpose: str) -> float:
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
            self._share_until_s = now_s + self._return_spread_s * self._jitter("return")
        if now_s < self._restart_at_s:
            self._wake_by(self._restart_at_s)
            return 0.0
        if share is None or not (unseen or now_s < self._share_until_s):
            return math.inf
        self._wake_by(min(share.until_s, math.inf if unseen else self._share_until_s))
        return share.now_kw

    def _postpone_starts(self, kinds: list[AnyResponse], cap_kw: float) -> None:
        ledger = self._household.state.ledger
        until_s = ledger.at_s + 2 * _RECHECK_S
        if any([kind.postpone(until_s) for kind in kinds if kind.least_kw > cap_kw]):  # noqa: C419
            self._household.fit_schedules()
        if any(job.start_s and not job.started for job in ledger.jobs):
            self._wake_by(ledger.at_s + _RECHECK_S)

    def _eased_kw(self, kind: AnyResponse, demand: Demand, steering: Steering) -> float:
        """A running charger stays at its least power until the pressure passes a point of this home's own."""
        eased_kw = demand.eased_kw(steering)
        if eased_kw != demand.wanted_kw:  # urgency drifts by the second, and the power must not
            eased_kw = demand.wanted_kw + round((eased_kw - demand.wanted_kw) / STEP_KW) * STEP_KW
            eased_kw = min(max(eased_kw, demand.lowest_kw), demand.highest_kw)
        if not demand.least_kw or demand.wanted_kw <= 0:
            return eased_kw
        if kind.name in self._resting:
            self._wake_by(self._resting[kind.name][0])
            return 0.0
        if eased_kw >= demand.least_kw - SAME_KW:
            return min(kind.takeable_kw(eased_kw, nearest=True), demand.wanted_kw)
        was_running = self._told_kw.get(kind.name, 0.0) > 0
        stopping_share = 0.2 + 0.4 * self._jitter("stop") if was_running else 0.8
        if eased_kw >= stopping_share * demand.least_kw:
            return min(demand.least_kw, demand.wanted_kw)
        if was_running:
            self._rest(kind, demand, _reason_of(steering))
        return 0.0

    def _rest(self, kind: AnyResponse, demand: Demand, reason: Reason) -> None:
        until_s = self._household.state.ledger.at_s + _LEAST_OFF_S * (1 - 0.8 * demand.urgency)
        self._resting[kind.name] = until_s, reason
        self._wake_by(until_s)

    def _keep_to(self, cap_kw: float, demands: list[Demand], powers_kw: list[float]) -> None:
        if self._unseen_since_s is not None:
            full_share_from_s = self._unseen_since_s + _LONG_UNSEEN_S
            if self._household.state.ledger.at_s < full_share_from_s:
                self._wake_by(full_share_from_s)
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
        if other_kw is None or other_kw + sum(powers_kw) <= limit_kw + SAME_KW:
            return
        shed(demands, powers_kw, other_kw + sum(powers_kw) - limit_kw, may_give=True)
        self._over_home_limit = other_kw + sum(powers_kw) > limit_kw + SAME_KW
        for kind, demand, kw in zip(kinds, demands, powers_kw, strict=True):
            if demand.least_kw and not kw and self._told_kw.get(kind.name):
                self._rest(kind, demand, "home_limit")


def _is_unseen(signal: StreetSignal, cut_off: bool) -> bool:
    return signal.meter_state is MeterState.UNSEEN or (signal.meter_state is MeterState.NO_METER and cut_off)


def _reason_of(steering: Steering) -> Reason:
    if steering.import_level:
        return "street_limit"
    if steering.peak_level:
        return "month_peak"
    return "export_limit" if steering.export_level else "device_range"

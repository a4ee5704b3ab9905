"""What each of a home's devices wants now, starting from its plan."""

import math
from collections.abc import Container, Mapping

from msgspec.structs import replace

from peakshift.allocation.signal import MeterState, StreetSignal
from peakshift.home.control.agreed import AgreedPlan
from peakshift.home.control.ceilings import StreetCeiling
from peakshift.home.devices.responses import AnyResponse, CarResponse, Surroundings
from peakshift.home.household import Household
from peakshift.home.records.demand import Demand
from peakshift.home.records.entries import NOTABLE_KWH

_LONG_UNSEEN_S = 300.0
"""After this long without the street, a device takes what it can get, since more may not come."""
_SUN_SLACK_S = 3600.0
"""A car with less slack keeps to its plan when the sun fails."""


class Wants:
    def __init__(self, household: Household) -> None:
        self._household = household
        self._agreed: AgreedPlan | None = None
        self._unseen_since_s = math.inf
        self._ahead_kwh: dict[str, float] = {}
        """By car, what it has drawn beyond the plan in force."""
        self._extra_kw: dict[str, float] = {}
        self._at_s = -math.inf
        self.due_s = math.inf
        """On the wall clock: when a want next changes by itself."""

    def follow(self, agreed: AgreedPlan) -> None:
        self._agreed = agreed
        self._ahead_kwh = {}

    @property
    def shares_meter(self) -> bool:
        contract = self._household.home_config.calendar.contract
        return contract is not None and contract.meter == "shared"

    def takes_turns(self, street: StreetCeiling) -> bool:
        return street.room_for_s < math.inf and self._is_long_unseen

    @property
    def _is_long_unseen(self) -> bool:
        return self._household.now.steady_s >= self._unseen_since_s + _LONG_UNSEEN_S

    def demands(
        self,
        kinds: list[AnyResponse],
        planned_kw: list[float],
        told_kw: Mapping[str, float],
        signal: StreetSignal,
        street: StreetCeiling,
        other_kw: float | None,
        on_trial: Container[str],
    ) -> list[Demand]:
        """Batteries answer in order, each to the meter as the devices before it leave it."""
        household = self._household
        ledger, outlook, now = household.state.ledger, household.state.outlook, household.now
        self._unseen_since_s = min(self._unseen_since_s, now.steady_s) if street.falling_back else math.inf
        eager_s = self._unseen_since_s + _LONG_UNSEEN_S - now.steady_s
        self.due_s = now.wall_s + eager_s if eager_s > 0 else math.inf
        for name, plan_kw in self._extra_kw.items():
            extra_kwh = max(told_kw.get(name, 0.0) - plan_kw, 0.0) * max(ledger.at_s - self._at_s, 0.0) / 3600
            self._ahead_kwh[name] = self._ahead_kwh.get(name, 0.0) + extra_kwh
        self._extra_kw, self._at_s = {}, ledger.at_s
        has_book = street.allowances is not None and signal.meter_state is MeterState.SEEN
        is_guarded = has_book or household.usual.import_limit_kw < math.inf
        # A battery goes by what the others really get, not by what they would like.
        expected_kw = list(planned_kw)
        if has_book:
            expected_kw = [
                told_kw.get(kind.name, kw) if kind.is_car else kw
                for kind, kw in zip(kinds, planned_kw, strict=True)
            ]
        cars_kw = sum(kw for kind, kw in zip(kinds, expected_kw, strict=True) if kind.is_car)
        slot = household.slot
        sees_surplus = not ledger.opted_out_until_s and (
            has_book if self.shares_meter else other_kw is not None
        )
        demands = []
        for index, kind in enumerate(kinds):
            rest_kw = None if other_kw is None else other_kw + sum(expected_kw) - expected_kw[index]
            meter = None
            if kind.follows_meter and self._agreed and not ledger.opted_out_until_s:
                meter = self._agreed.billed_meter(ledger.at_s, sum(planned_kw), rest_kw, signal)
            is_short = outlook is not None and kind.name in outlook.shortfall_kwh
            around = Surroundings(
                slot, rest_kw, cars_kw, meter, is_short, bool(outlook and outlook.shortfall_kwh)
            )
            demand = kind.demand(planned_kw[index], around)
            wants_more = False
            if demand.would_take_kw > demand.wanted_kw:
                if kind.runs_to_its_end:
                    wants_more = self.takes_turns(street)
                else:
                    wants_more = self._is_long_unseen or (is_guarded and (is_short or demand.is_late))
                    wants_more |= kind.name in on_trial
                    if has_book and not wants_more and isinstance(kind, CarResponse):
                        wants_more = self._gains_nothing_by_waiting(kind, planned_kw[index], told_kw)
                if wants_more:
                    demand = replace(demand, wanted_kw=demand.would_take_kw)
            if sees_surplus and not wants_more and isinstance(kind, CarResponse):
                demand = self._following_the_sun(kind, demand)
            demands.append(demand)
            if kind.follows_meter:
                expected_kw[index] = demand.wanted_kw
        return demands

    def _following_the_sun(self, car: CarResponse, demand: Demand) -> Demand:
        job, planned_kw = car.stay, demand.wanted_kw
        at_s = self._household.state.ledger.at_s
        found = (
            self._agreed.sun_range_kw(car.later_plan(), at_s, job.deadline_s, planned_kw)
            if job and self._agreed
            else None
        )
        if found is None:
            return demand
        sure_kw, is_worth = found
        if demand.urgent or demand.slack_s < _SUN_SLACK_S:
            sure_kw = planned_kw
        most_kw = demand.would_take_kw if is_worth else planned_kw
        if sure_kw >= most_kw:
            return demand
        return replace(demand, wanted_kw=most_kw, sure_kw=sure_kw, hoped_kw=planned_kw)

    def _gains_nothing_by_waiting(
        self, car: CarResponse, planned_kw: float, told_kw: Mapping[str, float]
    ) -> bool:
        """Cars that have not arrived will need the later room."""
        at_s = self._household.state.ledger.at_s
        if self._agreed is None:
            return False
        left_kwh = self._agreed.no_cheaper_kwh(car.later_plan(), at_s) - self._ahead_kwh.get(car.name, 0.0)
        is_ahead = told_kw.get(car.name, 0.0) > planned_kw
        if left_kwh < (NOTABLE_KWH / 10 if is_ahead else NOTABLE_KWH):
            return False
        self._extra_kw[car.name] = planned_kw
        self.due_s = min(self.due_s, at_s + left_kwh / (car.most_kw - planned_kw) * 3600)
        return True

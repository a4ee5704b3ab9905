"""How each kind of device answers the live loop."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, assert_never

from msgspec.structs import replace

from peakshift.allocation.claims import Rank
from peakshift.errors import shown
from peakshift.home.devices.base import OFF_KW, Model
from peakshift.home.devices.battery import IDLE_KW, DailyBattery
from peakshift.home.devices.charger import steps_around_kw
from peakshift.home.devices.self_consumption import following_range
from peakshift.home.devices.thermal import DailyThermal
from peakshift.home.records.demand import BilledMeter, Demand
from peakshift.home.records.entries import LEAST_KWH, LOSS_NOTICE_S, Job, Records
from peakshift.home.records.schedule import PowerSchedule, within
from peakshift.home.records.setpoint import DeviceMode
from peakshift.model.devices import Appliance, Battery, Car, Device, Thermal

_URGENT_S = 600.0
"""A device with less slack does not give way merely to save money. It covers a rest and a slow start."""
_HEAD_START_S = 3600.0
_LEAST_HEAD_START_S = 180.0
_HEAD_START_SHARE = 0.06
"""Cars that will be short change places more often as their time runs out, so that they end about level."""
_USUAL_CHARGE_S = 3600.0
_BAND_S = 4 * 3600.0
"""The slack of a room or a tank that is at the far end of its band."""
_ASK_S = 40.0
"""An appliance asks this long before its start, in which cars can make room."""
_QUEUE_S = 300.0
_LONGEST_QUEUE_S = 24 * 3600.0
_EDGE_KWH = 1e-3
_BALANCED_SHARE = 0.1
"""A battery that comes this near to balancing the rest of the home may as well follow the meter."""


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The home around one device at present."""

    slot: int
    rest_kw: float | None
    """The home's meter without this device, if it is known."""
    cars_kw: float
    meter: BilledMeter | None
    is_short: bool = False
    """The plan cannot give it all that it needs."""
    is_tight: bool = False
    """Likewise for any device of the home."""


class RestOfHome(NamedTuple):
    """The home without one device, once every device has its power."""

    net_kw: list[float]
    """As planned and, if there is a meter, as measured."""
    cars_kw: float
    shared_meter: bool
    """Then it is the street's meter that counts, and an inverter sees only its home's."""


class LiveResponse(ABC, Generic[Model]):
    """Made afresh at each step, from the device's model and the ledger's present."""

    rank: ClassVar[Rank]
    follows_meter: ClassVar[bool] = False
    is_car: ClassVar[bool] = False
    keeps_comfort: ClassVar[bool] = False
    """It is the first to get what little power a dead agent's home may draw."""
    runs_to_its_end: ClassVar[bool] = False

    def __init__(self, device: Model, ledger: Records, least_kw: float, most_kw: float) -> None:
        """While it is on, the device draws between `least_kw` and `most_kw`."""
        self.device = device
        self.name = device.name
        self.least_kw = least_kw
        self.most_kw = most_kw
        self._ledger = ledger

    @abstractmethod
    def demand(self, planned_kw: float, around: Surroundings) -> Demand: ...

    def takeable_kw(self, power_kw: float) -> float:
        """The next power below that it can really be set to."""
        return power_kw

    def holds_for_s(self, told_kw: float, planned_kw: float) -> float:
        """For how long it may be told this power before it must be looked at again."""
        return math.inf

    def mode(self, told_kw: float, rest: RestOfHome) -> DeviceMode | None:
        return None

    def amperes(self, power_kw: float) -> int | None:
        return None


class CarResponse(LiveResponse[Car]):
    rank = Rank.CAR
    is_car = True

    @property
    def stay(self) -> Job | None:
        ledger = self._ledger
        job = next(ledger.pending(self.name), None)
        is_on = job and job.opens_s <= ledger.at_s and job.left_kwh >= LEAST_KWH and not ledger.is_away(job)
        return job if is_on else None

    def demand(self, planned_kw: float, around: Surroundings) -> Demand:
        job = self.stay
        planned_kw = min(planned_kw, self.most_kw)
        if planned_kw > OFF_KW and self.amperes(planned_kw) == 0:  # planned for a vehicle on fewer phases
            planned_kw = self.least_kw
        if job is None:
            return Demand(planned_kw)
        left_s = job.deadline_s - self._ledger.at_s
        rate_kw = min(job.estimator.rate_kw or math.inf, self.most_kw)
        slack_s = left_s - job.left_kwh / rate_kw * 3600
        head_start_s = _HEAD_START_S
        if around.is_tight or slack_s < 0:
            head_start_s = min(max(_HEAD_START_SHARE * left_s, _LEAST_HEAD_START_S), _HEAD_START_S)
        if slack_s < 0:  # by the share that it will lack, so that large and small needs lose alike
            slack_s *= _USUAL_CHARGE_S / (max(job.energy_kwh, job.left_kwh) / rate_kw * 3600)
        if job.at_once_kwh > job.done_kwh:
            slack_s = min(slack_s, 0.0)
        urgent = slack_s < _URGENT_S or around.is_short
        demand = Demand(
            planned_kw, 0.0, 0.0, slack_s, head_start_s, urgent, is_guess=job.leaves_s is not None
        )
        # What a vehicle does not take would be booked as charged. One that is late may yet prove faster.
        most_kw = self.most_kw if demand.is_late else max(rate_kw, planned_kw, self.least_kw)
        return replace(demand, would_take_kw=most_kw)

    def later_plan(self) -> PowerSchedule:
        """What is still planned for the present stay."""
        job, ledger = self.stay, self._ledger
        return within(ledger.schedule(self.name), ledger.at_s, job.closes_s) if job else []

    def takeable_kw(self, power_kw: float) -> float:
        return steps_around_kw(self.device, power_kw)[0]

    def holds_for_s(self, told_kw: float, planned_kw: float) -> float:
        job = self.stay if told_kw > planned_kw else None
        return min(job.left_kwh / told_kw * 3600, job.closes_s - self._ledger.at_s) if job else math.inf

    def amperes(self, power_kw: float) -> int | None:
        return self.device.amperes(power_kw)


class ApplianceResponse(LiveResponse[Appliance]):
    """A run cannot be cut, so it is queued until it has an allowance for the whole of it."""

    rank = Rank.APPLIANCE
    runs_to_its_end = True

    @property
    def run_s(self) -> float:
        return self.device.minutes * 60

    @property
    def run(self) -> Job | None:
        """The one that has been started, and has not ended."""
        first_s = self._ledger.at_s - self.run_s
        runs = (job for job in self._ledger.jobs if job.started and job.device == self.name)
        return next((job for job in runs if job.queued or (job.start_s or 0.0) > first_s), None)

    @property
    def next_job(self) -> Job | None:
        return next(self._ledger.pending(self.name), None)

    @property
    def due_s(self) -> float:
        """When it next begins to ask, or its place in the queue must move."""
        job = self.run or self.next_job
        is_ahead = job and job.start_s is not None and (job.queued or not job.started)
        asks_s = (job.start_s or 0.0) - _ASK_S if job and is_ahead else math.inf
        return asks_s if asks_s > self._ledger.at_s else math.inf

    def demand(self, planned_kw: float, around: Surroundings) -> Demand:
        now_s, run = self._ledger.at_s, self.run
        job = run or self.next_job
        if job is None:
            return Demand(0.0)
        is_due = run is not None or (job.start_s is not None and job.start_s <= now_s + _ASK_S)
        return Demand(
            self.most_kw * is_due,
            slack_s=job.closes_s - self.run_s - now_s,
            urgent=True,
            would_take_kw=self.most_kw * (job.opens_s <= now_s),
        )

    def has_begun(self, run: Job) -> bool:
        """By hand, or before this agent was there to ask."""
        is_past = not run.queued and (run.start_s or 0.0) < self._ledger.at_s - _ASK_S
        return is_past or bool(self._ledger.fresh(self.name, "running"))

    def begin(self, job: Job) -> bool:
        """Returns whether its start has moved."""
        if job.started and not job.queued:
            return False
        job.queued = False
        job.start(self._ledger.at_s)
        return True

    def queue(self, run: Job) -> bool:
        """Returns whether its start has moved."""
        now_s = self._ledger.at_s
        if now_s > run.closes_s + _LONGEST_QUEUE_S:
            run.started, run.queued, run.dropped = False, False, True
            self._ledger.notify(f"{shown(self.name)} did not run: there was no room for it", LOSS_NOTICE_S)
        elif run.queued and (run.start_s or 0.0) > now_s + _ASK_S:
            return False
        else:
            run.queued, run.start_s = True, now_s + _QUEUE_S
        return True


class ThermalResponse(LiveResponse[Thermal]):
    rank = Rank.THERMAL
    keeps_comfort = True

    def demand(self, planned_kw: float, around: Surroundings) -> Demand:
        device = self.device
        low_c, high_c = float(device.min_c[around.slot]), float(device.max_c[around.slot])
        level_c = DailyThermal(device).level(self._ledger)
        spare_c = high_c - level_c if device.cooling else level_c - low_c
        slack_s = _BAND_S * spare_c / max(high_c - low_c, 0.1)
        would_take_kw = self.most_kw if spare_c < 0 else 0.0
        return Demand(planned_kw, 0.0, 0.0, slack_s, _HEAD_START_S, slack_s < _URGENT_S, would_take_kw)

    def mode(self, told_kw: float, rest: RestOfHome) -> DeviceMode:
        return ("cool" if self.device.cooling else "heat") if told_kw else "off"


class BatteryResponse(LiveResponse[Battery]):
    rank = Rank.BATTERY
    follows_meter = True

    def __init__(self, device: Battery, ledger: Records) -> None:
        super().__init__(device, ledger, 0.0, device.max_kw)
        self._charge_kwh = DailyBattery(device).level(ledger)
        self._keep_kwh = device.min_kwh

    def demand(self, planned_kw: float, around: Surroundings) -> Demand:
        battery = self.device
        lowest_kw = -battery.max_kw if self._charge_kwh > battery.min_kwh + _EDGE_KWH else 0.0
        highest_kw = battery.max_kw if self._charge_kwh < battery.capacity_kwh - _EDGE_KWH else 0.0
        # Without the home's meter, only the plan is known to keep the owner's rules.
        rest_kw = around.rest_kw
        if battery.never_from_grid:
            highest_kw = min(highest_kw, max(planned_kw if rest_kw is None else -rest_kw, 0.0))
        if battery.never_export or (battery.never_feed_car and around.cars_kw):
            cars_kw = around.cars_kw if battery.never_feed_car else 0.0
            lowest_kw = max(lowest_kw, min(planned_kw if rest_kw is None else cars_kw - rest_kw, 0.0))
        wanted_kw = planned_kw if around.meter is None else self._following_kw(planned_kw, around.meter)
        return Demand(min(max(wanted_kw, lowest_kw), highest_kw), lowest_kw, highest_kw)

    def _following_kw(self, planned_kw: float, meter: BilledMeter) -> float:
        battery = self.device
        aim_kw = meter.zeroing_kw
        if aim_kw is None:
            aim_kw = planned_kw + (meter.balance or 0.0) * battery.max_kw
        if aim_kw == planned_kw:
            return planned_kw
        room = following_range(battery, planned_kw, self._ledger.schedule(self.name), meter)
        self._keep_kwh = room.keep_kwh
        has_spare = self._charge_kwh > room.keep_kwh + _EDGE_KWH
        lowest_kw = room.lowest_kw if has_spare else max(room.lowest_kw, min(planned_kw, 0.0))
        return min(max(aim_kw, lowest_kw), room.highest_kw)

    def holds_for_s(self, told_kw: float, planned_kw: float) -> float:
        battery, charge_kwh = self.device, self._charge_kwh
        if told_kw > 0:
            return (battery.capacity_kwh - charge_kwh) / (told_kw * battery.efficiency) * 3600
        if told_kw < 0:
            keeps = told_kw < planned_kw and charge_kwh > self._keep_kwh + _EDGE_KWH
            floor_kwh = self._keep_kwh if keeps else battery.min_kwh
            return (charge_kwh - floor_kwh) * battery.efficiency / -told_kw * 3600
        return math.inf

    def mode(self, told_kw: float, rest: RestOfHome) -> DeviceMode:
        """Following the meter is best wherever it does what the plan does, since it needs no forecast."""
        battery, level, ledger = self.device, self._charge_kwh, self._ledger
        margin_kwh = 0.01 * battery.capacity_kwh
        most_kw = battery.max_kw if level < battery.capacity_kwh - margin_kwh else 0.0
        least_kw = -battery.max_kw if level > battery.min_kwh + margin_kwh else 0.0
        # An inverter knows neither which load is the car, nor a reserve above its own.
        may_follow = not (battery.never_feed_car and rest.cars_kw > OFF_KW)
        is_reserved = ledger.adjustment(self.name, "reserve") or ledger.adjustment(self.name, "boost")
        for rest_kw in rest.net_kw if may_follow and not rest.shared_meter else ():
            balancing_kw = min(max(-rest_kw, least_kw), most_kw)
            is_balancing = abs(told_kw - balancing_kw) <= max(_BALANCED_SHARE * abs(told_kw), IDLE_KW)
            if is_balancing and not (is_reserved and least_kw == 0 < rest_kw):
                return "follow"
        if abs(told_kw) < IDLE_KW:
            return "hold"
        # A fixed power that outruns the sun or the load as they now are would break the owner's rule.
        if told_kw > 0:
            breaks_rule = battery.never_from_grid and told_kw > -rest.net_kw[-1]
            return ("follow" if may_follow else "hold") if breaks_rule else "charge"
        breaks_rule = battery.never_export and -told_kw > rest.net_kw[-1]
        return ("follow" if may_follow else "hold") if breaks_rule else "discharge"


AnyResponse = CarResponse | ApplianceResponse | ThermalResponse | BatteryResponse


def response_of(device: Device, ledger: Records) -> AnyResponse:
    """A model that has none fails type checking here."""
    match device:
        case Car():
            return CarResponse(device, ledger, device.min_kw, device.max_kw)
        case Battery():
            return BatteryResponse(device, ledger)
        case Appliance():
            return ApplianceResponse(device, ledger, device.power_kw, device.power_kw)
        case Thermal():
            return ThermalResponse(device, ledger, device.min_kw, device.max_kw)
        case _:
            assert_never(device)

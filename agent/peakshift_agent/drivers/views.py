"""What a driver sees, and what the owner sees of all drivers and bays."""

from collections import defaultdict
from datetime import datetime, timedelta

from peakshift.clock.local import midnight_s
from peakshift.home.records.entries import LEAST_KWH, NOTABLE_KWH
from peakshift.home.records.view import DeviceView, OwnerView
from peakshift.home.views.describe import local_time
from peakshift.sessions.record import ChargedSlot, cost_of
from peakshift_agent.daily import HomeDriver
from peakshift_agent.drivers.documents import (
    BayState,
    BayView,
    DriverEntry,
    DriverView,
    GarageView,
    UnknownCard,
)
from peakshift_agent.drivers.recorder import SessionRecorder
from peakshift_agent.drivers.register import DriverRegister

_IDLE_KW = 0.2
_READY_STEP_S = 300


class GarageViews:
    def __init__(self, home: HomeDriver, register: DriverRegister, recorder: SessionRecorder) -> None:
        self._home = home
        self._register = register
        self._recorder = recorder

    def steered_by(self, driver: str) -> list[str]:
        """Where her charge runs, and then her own bays, but for one on which another's runs."""
        own = self._register.bays_of(driver)
        running = {
            each.name: self._recorder.current(each.name) for each in self._home.home_config.pattern.devices
        }
        return [
            *(name for name, record in running.items() if record and record.driver == driver),
            *(name for name in own if (record := running.get(name)) is None or not record.driver),
        ]

    def for_driver(self, driver: str) -> DriverView:
        view, steered = self._home.core.view(), self.steered_by(driver)
        devices = {each.name: each for each in view.devices}
        taken = [name for name in self._register.bays_of(driver) if name not in steered]
        slots = self._month(view)[driver]
        return DriverView(
            driver=driver,
            now=view.now,
            currency=view.currency,
            replanning=view.replanning,
            bays=[
                *(self._bay(devices[name], view) for name in steered if name in devices),
                *(BayView(device=name, state="taken") for name in taken),
            ],
            month_kwh=sum(slot.energy_kwh for slot in slots),
            month_cost=cost_of(slots),
        )

    def for_owner(self) -> GarageView:
        view, register = self._home.core.view(), self._register
        month, zone = self._month(view), self._home.home_config.calendar.zone
        given = {
            card: name for card, name in register.grants.cards.items() if card not in register.listed_cards
        }
        return GarageView(
            drivers=[
                DriverEntry(
                    name=name,
                    cards=list(driver.cards),
                    given_cards=[card for card, holder in given.items() if holder == name],
                    devices=list(driver.devices),
                    has_link=name in register.grants.link_hashes,
                    month_kwh=sum(slot.energy_kwh for slot in month[name]),
                    month_cost=cost_of(month[name]),
                )
                for name, driver in register.drivers.items()
            ],
            unknown_cards=[
                UnknownCard(it.card, it.device, local_time(it.at_s, zone)) for it in register.refused
            ],
            bays=[self._bay(each, view) for each in view.devices if each.kind == "ev"],
        )

    def _month(self, view: OwnerView) -> dict[str, list[ChargedSlot]]:
        first_s = midnight_s(view.now.date().replace(day=1), self._home.home_config.calendar.zone)
        slots: dict[str, list[ChargedSlot]] = defaultdict(list)
        for record in self._recorder.book:
            slots[record.driver] += [slot for slot in record.slots if slot.start_s >= first_s]
        return slots

    def _bay(self, device: DeviceView, view: OwnerView) -> BayView:
        ledger, record = self._home.core.household.state.ledger, self._recorder.current(device.name)
        job = next(ledger.pending(device.name), None)
        measured_kw = ledger.fresh(device.name, "power_kw")
        power_kw = float((device.power_kw or 0.0) if measured_kw is None else measured_kw)
        closes_s = job.closes_s + 1 if job else 0.0
        runs = [run for run in view.runs if run.device == device.name and run.start.timestamp() < closes_s]
        is_whole = job is not None and job.conceded_kwh < NOTABLE_KWH
        state = self._state(device, power_kw, has_session=record is not None)
        return BayView(
            device=device.name,
            state=state,
            driver=(record.driver or None) if record else None,
            power_kw=power_kw if state == "charging" else 0.0,
            session_kwh=record.energy_kwh if record else None,
            starts_at=device.next_start if runs else None,
            ready_at=_rounded_up(runs[-1].end) if runs and is_whole else None,
            leaves_at=None if device.departure_guessed else device.ready_by,
            at_once=job is not None and job.at_once_kwh >= job.energy_kwh > 0,
            need_guessed=bool(device.until_full),
            may_be_short=bool(device.shortfalls),
        )

    def _state(self, device: DeviceView, power_kw: float, *, has_session: bool) -> BayState:
        feedback = self._home.feedback.get(device.name)
        if feedback and not feedback.reachable:
            return "offline"
        feedback = feedback if feedback and feedback.has_lease else None  # only OCPP shows plugs and cards
        if feedback and feedback.card_refused:
            return "refused"
        if device.plugged_in is False or (feedback and not (device.plugged_in or has_session)):
            return "unplugged"
        if feedback and not has_session:
            needs_card = self._register.is_in_use and not self._register.driver_of("", device.name)
            if needs_card:
                return "needs_card"
        elif power_kw > _IDLE_KW:
            return "charging"
        if device.ready_by is None:
            return "stopped"
        if (device.energy_kwh or 0.0) < LEAST_KWH:
            return "full"
        return "starting" if device.power_kw else "held" if device.reason else "waiting"


def _rounded_up(moment: datetime) -> datetime:
    """No car is ready to the minute."""
    whole = moment.replace(microsecond=0)
    return whole + timedelta(seconds=-whole.timestamp() % _READY_STEP_S)

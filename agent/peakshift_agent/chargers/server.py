"""Joins an agent's chargers to its home."""

import asyncio
import itertools
from contextlib import suppress
from dataclasses import replace

from msgspec import structs

from peakshift.errors import InputError, shown
from peakshift.home.inputs.readings import DeviceReading, read_reading
from peakshift.home.records.setpoint import ChargerFeedback, Setpoint
from peakshift.sessions.record import CounterReading
from peakshift_agent.chargers.central import CentralSystem, NamedCharger
from peakshift_agent.chargers.orders import ChargeOrder
from peakshift_agent.chargers.sessions import ChargingSession
from peakshift_agent.chargers.settings import OcppSettings, read_ocpp
from peakshift_agent.daily import HomeDriver
from peakshift_agent.drivers.desk import DriverDesk
from peakshift_agent.node import HomeNode
from peakshift_agent.outlets import Outlet
from peakshift_service import wall_clock
from peakshift_service.extension import Extension

REPORT_S = 1.0
"""Readings reach the home this often, so a burst of queued messages counts only by its outcome."""
ABSENT_S = 60.0
"""A charger has this long to dial again before its owner is told."""
DISK_S = 20.0
"""A charger is not steered while its answer waits for the disk, so after this it must count as offline."""

_CHARGERS_PER_REPORT = 6
"""Each report has the home fit all its schedules anew, so a large garage makes fewer."""
_MOST_REPORTS_APART = 10
_FEEDBACK_APART_S = 0.02
"""For each charger."""
_NOISE_A = 0.5


class ChargerServer(Extension):
    """Gives each charger the home's orders, and gives the home their readings, feedback and problems.

    It sends no farewell: the working profiles outlast a restart, and otherwise run out.
    """

    def __init__(self, agent: HomeNode, home: HomeDriver, desk: DriverDesk) -> None:
        """Raises `InputError`."""
        self._agent = agent
        self._home = home
        self._desk = desk
        settings = self._read_settings()
        assert settings is not None
        self._central = CentralSystem(
            settings, agent.log, agent.fail, self._give_feedback, self._keep_sessions
        )
        self._served = settings
        """The settings with which the listener was opened."""
        self._feedback: dict[str, ChargerFeedback] = {}
        self._news: list[ChargerFeedback] = []
        self._has_news = asyncio.Event()
        self._readings: dict[tuple[str, str], tuple[bool | float | None, str | None]] = {}
        """By car and name, each with the driver whose session it is from."""
        self._plugs: dict[str, object] = {}
        self._has_urgent_reading = False
        self._warned: set[str] = set()

    async def start(self) -> None:
        self._central.follow(self._agent.config.outlets, self._served)
        self._take_orders()
        await self._central.start(f"{self._agent.config.path}: ocpp: listen")
        self.address = self._central.address
        self._home.subscribe(self._take_orders, setpoints=True)
        scheme = "wss" if self._served.certificate else "ws"
        self._agent.log.info("listening for chargers on %s://%s", scheme, self.address)
        for charger in self._central.chargers.values():
            self._give_feedback(charger)
        self._tell_home([])
        self._agent.spawn(self._pass_on_feedback())
        self._agent.spawn(self._report_periodically())

    async def stop(self) -> None:
        await self._central.stop()

    def reconfigure(self) -> None:
        settings = self._central.settings
        warning = None
        try:
            new = self._read_settings() or settings
            served = self._served
            # The new password was checked against the new address, so neither is taken without the other.
            if (new.listen, new.certificate, new.key) == (served.listen, served.certificate, served.key):
                settings = new
            else:
                warning = "restart to take up the change to [ocpp]"
        except InputError as error:
            warning = f"the earlier [ocpp] stays in force. {error}"
        self._agent.warn("ocpp settings", warning)
        self._central.follow(self._agent.config.outlets, settings)
        self._feedback.clear()
        self._take_orders()

    def _read_settings(self) -> OcppSettings | None:
        settings = read_ocpp(self._agent.config)
        return settings and replace(settings, cards=replace(settings.cards, desk=self._desk))

    def _take_orders(self) -> None:
        setpoints = self._home.core.setpoints
        outlets = (outlet for charger in self._central.chargers.values() for outlet in charger.outlets)
        self._central.give(
            {each.device: ChargeOrder.of(setpoints.get(each.device) or Setpoint(), each) for each in outlets}
        )

    def _give_feedback(self, charger: NamedCharger) -> None:
        if self._central.chargers.get(charger.outlets[0].charge_point) is not charger:
            return
        moment = wall_clock.look()
        for outlet in charger.outlets:
            feedback = charger.station.feedback(outlet.connector, moment)
            if _is_news(feedback, self._feedback.get(outlet.device)):
                self._feedback[outlet.device] = feedback
                self._news.append(feedback)
                self._has_news.set()

    async def _pass_on_feedback(self) -> None:
        """At once, and then what has gathered in a moment, since each has the home steer all its cars."""
        while True:
            await self._has_news.wait()
            self._tell_home([])
            await asyncio.sleep(_FEEDBACK_APART_S * len(self._central.chargers))

    def _tell_home(self, readings: list[DeviceReading]) -> None:
        news, self._news = self._news, []
        self._has_news.clear()
        self._home.take_from_chargers(readings, news)

    async def _report_periodically(self) -> None:
        for count in itertools.count():
            await asyncio.sleep(REPORT_S)
            now_s = wall_clock.look().steady_s
            warnings: set[str] = set()
            for charger in self._central.chargers.values():
                for outlet in charger.outlets:
                    problems = self._problems(charger, outlet, now_s)
                    warnings |= {f"the charger of {shown(outlet.device)} {problem}" for problem in problems}
                    self._gather_readings(charger, outlet, now_s)
                if not (charger.link and charger.station.is_idle):  # or else its link does
                    self._give_feedback(charger)
            apart = min(len(self._central.chargers) // _CHARGERS_PER_REPORT + 1, _MOST_REPORTS_APART)
            if self._readings and (self._has_urgent_reading or count % apart == 0):
                self._report_readings()
            for warning in sorted(warnings ^ self._warned):
                self._agent.warn(warning, warning if warning in warnings else None)
            self._warned = warnings

    async def _keep_sessions(self, charger: NamedCharger) -> bool:
        """Returns whether each start and end is on disk. The readings between them may follow later."""
        recorder, log = self._desk.recorder, charger.station.sessions
        while log.counts:
            outlet, transaction_id, at_s, counter_kwh = log.counts.popleft()
            recorder.count(outlet, transaction_id, CounterReading(at_s, counter_kwh))
        for session in log.take_changes():
            charger.has_unsaved = True
            self._take_session(charger, session)
        for connector in charger.station.connectors.values():
            device = connector.outlet.device
            if connector.status == "Available" and not connector.status_in_doubt:
                recorder.vacate(device)
            if connector.is_interrupted:
                recorder.interrupted.add(device)
            else:
                recorder.interrupted.discard(device)
        if charger.has_unsaved:
            with suppress(TimeoutError):
                async with asyncio.timeout(DISK_S):
                    charger.has_unsaved = not await recorder.flush()
        return not charger.has_unsaved

    def _take_session(self, charger: NamedCharger, session: ChargingSession) -> None:
        """Each session comes here when it starts and when it ends, however late the charger tells."""
        recorder, number = self._desk.recorder, session.transaction_id
        if session.ended_s is not None and session.meter_stop is not None:
            reading = CounterReading(session.ended_s, session.meter_stop * session.kwh_per_unit)
            recorder.stop(charger.outlets[0].charge_point, number, reading, session.kwh_per_unit)
        elif session.started_s is not None and session.meter_start is not None:
            reading = CounterReading(session.started_s, session.meter_start * session.kwh_per_unit)
            for outlet in charger.outlets:
                if outlet.connector == session.connector:
                    recorder.start(outlet, number, reading, session.card, refused=not session.is_accepted)

    def _problems(self, charger: NamedCharger, outlet: Outlet, now_s: float) -> list[str]:
        if charger.link is None and (cause := self._central.why_absent(charger, now_s)):
            return [cause]
        if _is_absent(charger, now_s):
            url = self._served.url(outlet.charge_point)
            return [f"is not connected, so the plan is not followed; check that it is on, and dials {url}"]
        return list(charger.station.problems(outlet.connector, now_s))

    def _gather_readings(self, charger: NamedCharger, outlet: Outlet, now_s: float) -> None:
        connector = charger.station.connectors[outlet.connector]
        if _is_absent(charger, now_s) and connector.status is not None:
            connector.forget()
        record = self._desk.recorder.current(outlet.device)
        for name, value in connector.take_readings(now_s).items():
            self._readings.pop((outlet.device, name), None)  # so that they stay in order
            reading = self._readings[outlet.device, name] = value, record.driver if record else None
            if name == "plugged_in" and self._plugs.get(outlet.device) != reading:
                self._plugs[outlet.device], self._has_urgent_reading = reading, True

    def _report_readings(self) -> None:
        readings, register = [], self._desk.register
        for (device, name), (value, driver) in self._readings.items():
            try:
                document = {"device": device, "name": name, "value": value}
                reading = read_reading(document, self._home.home_config)
                assert isinstance(reading, DeviceReading)
                is_guest = driver is not None and register.driver_of("", device) not in (None, driver)
                readings.append(DeviceReading(device, name, reading.value, driver or "", is_guest))
            except InputError as error:
                self._agent.log.once(
                    (device, name), f"a value from the charger of {shown(device)} is ignored. {error}"
                )
        self._readings, self._has_urgent_reading = {}, False
        self._tell_home(readings)


def _is_news(feedback: ChargerFeedback, before: ChargerFeedback | None) -> bool:
    """A measured current never stands quite still."""
    if before is None or feedback.drawn_a is None or before.drawn_a is None:
        return feedback != before
    has_moved = abs(feedback.drawn_a - before.drawn_a) >= _NOISE_A
    unmoved = structs.replace(feedback, drawn_a=before.drawn_a, terminals_a=before.terminals_a)
    return has_moved or unmoved != before


def _is_absent(charger: NamedCharger, now_s: float) -> bool:
    return charger.link is None and now_s - charger.absent_since_s > ABSENT_S

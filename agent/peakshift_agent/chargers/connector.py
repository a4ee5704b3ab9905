"""What a charger shows of one connector: its plug, its vehicle, its session and its meter."""

import math

from peakshift_agent.chargers.clock import TOLERANCE_S
from peakshift_agent.chargers.meter import IDLE_KW, ConnectorMeter
from peakshift_agent.chargers.samples import MeterSample
from peakshift_agent.chargers.sessions import ChargingSession
from peakshift_agent.chargers.vehicle import Vehicle
from peakshift_agent.outlets import Outlet

_QUEUE_GAP_S = 5.0
"""A charger that has sent no queued message for this long has none left."""
_SUSPENDED = ("SuspendedEV", "SuspendedEVSE")
_IN_SESSION = ("Charging", *_SUSPENDED)
_NO_SESSION = ("Available", "Reserved", "Unavailable", "Finishing")
STATUSES = (*_IN_SESSION, *_NO_SESSION, "Preparing", "Faulted")

_BY_PERSON = ("Local", "EVDisconnected", "UnlockCommand", "EmergencyStop", "DeAuthorized")
"""The reasons for a session's end that are someone's wish. A charger gives the first two for its own, too."""
_AT_ONCE_S = 15.0
_CAUSE_S = 60.0
"""What follows a command this soon was caused by it."""


class Connector:
    """Follows one connector through reconnections and old messages, and gathers readings for the home.

    `fresh` says whether a message is news. Old ones still move the session along, since they come in order,
    but never overrule what is known to be newer.
    """

    def __init__(self, outlet: Outlet) -> None:
        self.outlet = outlet
        self.meter = ConnectorMeter(outlet)
        self.status: str | None = None
        self.status_in_doubt = True
        self.fault: str | None = None
        self.vehicle: Vehicle | None = None
        self.in_session = False
        self.session: ChargingSession | None = None
        """The running one, once its id is known, or else the last of this stay."""
        self.changed_s = -math.inf
        """When a session last began or ended, or a vehicle came."""
        self.saw_start = False
        """The running session began at `changed_s`, and not at some time before."""
        self.ended_by_person = False
        self.paused_since_s: float | None = None
        """Since when the charger has been told to offer nothing. The steering keeps this."""
        self._disturbed_s = -math.inf
        self._paused_at_end_s: float | None = None
        self._lasted_s = 0.0
        """Of the last session, as far as this agent saw it."""
        self._has_booted = False
        self._status_s = self._status_stamp_s = -math.inf
        self._queued_s = -math.inf
        self._readings: dict[str, bool | float | None] = {}

    @property
    def transaction_id(self) -> int | None:
        session = self.session
        return session.transaction_id if session and session.ended_s is None else None

    @property
    def is_unwelcome(self) -> bool:
        """The session was started with a card that is not listed."""
        return self.session is not None and not self.session.is_accepted

    @property
    def awaits_start(self) -> bool:
        """A car is there, and nobody has said that it should not charge."""
        return self.vehicle is not None and not (self.in_session or self.ended_by_person)

    @property
    def is_interrupted(self) -> bool:
        """The charger ended the session by itself, and has since shown that the same car is there."""
        session = self.session
        is_left = session is None or session.ended_with_card or session.end_reason == "EVDisconnected"
        return self.awaits_start and not is_left and self._status_s >= self.changed_s

    @property
    def is_drawing(self) -> bool:
        if self.meter.power_kw is None or self.meter.measured_s < self._status_s:
            return self.in_session and self.status == "Charging"
        return self.meter.power_kw > IDLE_KW

    def take_readings(self, now_s: float = math.inf) -> dict[str, bool | float | None]:
        """The latest of each since the last call, by the home's names. An unplugging comes last."""
        readings, self._readings = self._readings, {}
        if now_s < self._queued_s + _QUEUE_GAP_S and "session_kwh" in readings:
            # The home would take a count from the middle of a queue for all that the silence held.
            self._readings["session_kwh"] = readings.pop("session_kwh")
        if readings.get("plugged_in") is False:
            readings["plugged_in"] = readings.pop("plugged_in")
        return readings

    def forget(self) -> None:
        """The charger has been out of touch for long."""
        self.status = None
        self.meter.forget()
        self._readings["plugged_in"] = None

    def restart(self, *, booted: bool = False) -> None:
        """The charger has connected or booted. Its session may have outlived that, and its clock may not."""
        self.status_in_doubt = True
        self._status_stamp_s = -math.inf
        self._has_booted = self._has_booted or booted
        if self.vehicle:
            self.vehicle.took_this_offer = False

    def disturb(self, now_s: float) -> None:
        """The agent is about to end the session, or to take the connector out of service for a moment."""
        self._disturbed_s = now_s

    def pass_time(self, now_s: float) -> None:
        """A connector that comes back into service may show as empty before it finds its car again."""
        if self.status == "Available" and self.vehicle and now_s - self._disturbed_s > _CAUSE_S:
            self.vehicle = self.session = None
            self.ended_by_person = False
            self._report_plug()

    def take_status(
        self, status: str, fault: str | None, stamp_s: float | None, now_s: float, *, fresh: bool
    ) -> None:
        if stamp_s is not None:
            if not fresh and stamp_s < self._status_stamp_s - TOLERANCE_S:
                # Out of order, or the clock was set back. The answer to asking again is believed.
                self.restart()
                return
            self._status_stamp_s = stamp_s
        before, self.status = self.status, status
        self.status_in_doubt = False
        self.fault = fault if status == "Faulted" else None
        if status != before:
            self._status_s = now_s
        if status != "Charging" and (status != before or status not in _IN_SESSION):
            self._stop_meter()
        # "Preparing" may also come just after the start that it led to.
        is_lost = status == "Preparing" and (self._has_booted or before not in (None, "Available", status))
        if status in _NO_SESSION or (is_lost and not (self.saw_start and now_s - self.changed_s < 2)):
            self._end(now_s)
        # Some chargers go back to Preparing with the car still there, and some only when it returns.
        if status == "Preparing" and self.ended_by_person and self.session:
            self.ended_by_person = self.session.end_reason != "EVDisconnected"
        if status in ("Preparing", "Finishing", *_IN_SESSION):
            self._find_vehicle(now_s)
        has_stopped = self.session is not None and self.session.ended_s is not None
        if status == "Charging" or (status in _SUSPENDED and not has_stopped):
            self._begin(now_s)
        self.pass_time(now_s)
        self._report_plug()

    def take_start(self, session: ChargingSession, now_s: float, *, fresh: bool) -> None:
        is_repeated = self.in_session and session is self.session
        is_outdated = not fresh and self.in_session and self.transaction_id is not None
        if is_repeated or is_outdated or session.ended_s is not None:
            return
        if not (fresh or self.in_session or self.status_in_doubt) and self.status in _NO_SESSION:
            return
        if self.status in _NO_SESSION:
            self.status = "Preparing"
        vehicle = self._find_vehicle(now_s)
        vehicle.card = session.card if session.is_accepted else None
        vehicle.took_this_offer = False
        self.session = session
        self._begin(now_s)
        self.changed_s, self.saw_start = now_s, fresh
        self._report_plug()

    def take_stop(self, session: ChargingSession, now_s: float, *, fresh: bool) -> None:
        is_unnamed = self.transaction_id is None and session.started_s is None and fresh and self.vehicle
        may_be_own = session.connector in (None, self.outlet.connector) and self.status != "Preparing"
        if session is not self.session and not (is_unnamed and may_be_own):
            return
        self.session = session
        self._end(now_s)
        self._stop_meter()
        if fresh or self.status == "Finishing":
            self.ended_by_person = self._was_wished(session, now_s)
        self._report_plug()

    def take_sample(self, sample: MeterSample, session: ChargingSession | None, now_s: float) -> None:
        """Only a fresh one."""
        is_running = session is not None and session.ended_s is None and self.status not in _NO_SESSION
        if is_running and not self._has_booted:  # it may have begun before this agent did
            self.session = session
            vehicle = self._find_vehicle(now_s)
            if session and session.is_accepted:
                vehicle.card = session.card or vehicle.card
            if not self.in_session:
                self._begin(now_s)
                self._report_plug()
        meter = self.meter
        meter.take(
            sample, now_s, is_charging=self.status == "Charging", is_suspended=self.status in _SUSPENDED
        )
        if meter.measured_s == now_s:
            if meter.power_kw is not None:
                self._readings["power_kw"] = meter.power_kw
            if sample.counter_kwh is not None and meter.counter_kwh is not None:
                self._readings["session_kwh"] = meter.counter_kwh
        if sample.charge_percent is not None and self.outlet.knows_capacity:
            self._readings["charge_percent"] = sample.charge_percent

    def take_late_count(self, counter_kwh: float | None, now_s: float, *, queued: bool) -> None:
        """From a session's end, or from a message that was queued."""
        if queued:
            self._queued_s = now_s
        if counter_kwh is not None and self.meter.catch_up(counter_kwh, now_s):
            self._readings["session_kwh"] = counter_kwh

    def _find_vehicle(self, now_s: float) -> Vehicle:
        if self.vehicle is None:
            self.vehicle = Vehicle()
            self.changed_s = now_s
        return self.vehicle

    def _begin(self, now_s: float) -> None:
        self._has_booted = self.ended_by_person = False
        self._find_vehicle(now_s).has_had_session = True
        if not self.in_session:
            self.in_session, self.changed_s, self.saw_start = True, now_s, False

    def _end(self, now_s: float) -> None:
        if self.in_session:
            paused_s = self.paused_since_s
            self._paused_at_end_s = None if paused_s is None else now_s - max(paused_s, self.changed_s)
            self._lasted_s = now_s - self.changed_s
            self.in_session, self.changed_s = False, now_s

    def _was_wished(self, session: ChargingSession, now_s: float) -> bool:
        """A charger that ends a session by itself gives any reason, so the circumstances decide."""
        if session.end_reason not in _BY_PERSON:
            return False
        if session.end_reason not in _BY_PERSON[:2]:
            return True
        if self._has_booted or now_s - self._disturbed_s <= _CAUSE_S:
            return False
        shows_person = session.ended_with_card or session.end_reason == "EVDisconnected"
        if self._paused_at_end_s is None:
            return shows_person or self._lasted_s > _AT_ONCE_S
        return shows_person and self._paused_at_end_s > _CAUSE_S

    def _stop_meter(self) -> None:
        if self.meter.power_kw:
            self._readings["power_kw"] = 0.0
        self.meter.stop()

    def _report_plug(self) -> None:
        if self.vehicle is not None:
            self._readings["plugged_in"] = not (self.ended_by_person or self.is_unwelcome)
        elif self.status == "Available":  # the other statuses with no car say nothing of the plug
            self._readings["plugged_in"] = False

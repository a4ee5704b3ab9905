"""The talk with one charger, as a state machine: calls and the time in, answers and requests out."""

import math
from collections.abc import Iterable, Iterator, Mapping

from peakshift.clock.trust import Moment
from peakshift.errors import shown
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift_agent.chargers.clock import ChargerClock, ChargerTime, read_time, write_time
from peakshift_agent.chargers.connector import STATUSES, Connector
from peakshift_agent.chargers.forms import Abilities
from peakshift_agent.chargers.local_list import LocalList
from peakshift_agent.chargers.orders import ChargeLimit, ChargeOrder, ChargerRequest, Payload, is_accepted
from peakshift_agent.chargers.samples import CURRENT, ENERGY, POWER, MeterSample, read_sample
from peakshift_agent.chargers.sessions import Cards, ChargingSession, SessionLog
from peakshift_agent.chargers.steering import ConnectorSteering
from peakshift_agent.outlets import Outlet

HEARTBEAT_S = 60
SAMPLE_S = 10
BOOT_WAIT_S = 2.0
"""A charger that has booted speaks first. One that has only reconnected may say nothing."""
SILENT_S = 30.0
"""A charger that leaves a call unanswered for this long cannot be counted on to hear the next."""

_ACKNOWLEDGED = ("DiagnosticsStatusNotification", "FirmwareStatusNotification", "SecurityEventNotification")
ACTIONS = frozenset(
    (
        *("Authorize", "BootNotification", "DataTransfer", "Heartbeat", "MeterValues"),
        *("StartTransaction", "StatusNotification", "StopTransaction", *_ACKNOWLEDGED),
    )
)
"""The calls that a station answers."""

_MEASURAND_LISTS = (
    (ENERGY, POWER, CURRENT, "SoC"),
    (ENERGY, POWER, CURRENT),
    (ENERGY, CURRENT),
    (ENERGY, POWER),
)
"""A charger refuses a whole list for one measurand that it lacks, so shorter ones follow."""
_STATUSES = {status.lower(): status for status in STATUSES} | {"occupied": "Preparing"}
"""The last is OCPP 1.5's."""


class Station:
    """Owns what is known of one charger. It outlives the charger's connections, and touches no socket."""

    def __init__(self, outlets: Iterable[Outlet], cards: Cards) -> None:
        self.connectors = {outlet.connector: Connector(outlet) for outlet in outlets}
        self.steerings = {number: ConnectorSteering(each, cards) for number, each in self.connectors.items()}
        self.sessions = SessionLog(cards, [each.outlet for each in self.connectors.values()])
        self.clock = ChargerClock()
        self.identity: Payload = {}
        """What it said of itself when it booted."""
        self.liberties: set[str] = set()
        """What it does in its messages that needs no notice, each the end of a sentence about it."""
        self.is_connected = False
        self._fault: str | None = None
        self._connector_count: int | None = None
        self._has_cleared = False
        self._names_zero = False
        """It gives its one connector's status as that of connector 0."""
        self.phase_rotation: str | None = None
        self._best_source: dict[int, tuple[bool, bool]] = {}
        """For each connector, whether its nearest samples so far are from the inlet, and name connector 0."""
        self._heard_s = -math.inf
        self._asked_s: float | None = None
        self._just_sent: list[ChargeLimit | None] | None = None
        self._boots = 0
        self._restart(math.inf, -math.inf)

    @property
    def is_idle(self) -> bool:
        """It has no request under way, so it has been told all that the last orders called for."""
        return self._asked_s is None

    def connected(self, moment: Moment) -> None:
        self.is_connected, self._heard_s, self._asked_s = True, moment.steady_s, None
        self._restart(moment.steady_s + BOOT_WAIT_S, moment.steady_s)

    def disconnected(self) -> None:
        self.is_connected = False

    def answer(self, action: str, call: Payload, moment: Moment) -> Payload:
        """`action` is one of `ACTIONS`, and `call` has the fields that its schema requires."""
        self._speak_at_s, self._heard_s = -math.inf, moment.steady_s
        match action:
            case "BootNotification":
                self.identity = call
                self.clock = ChargerClock()  # it is about to be told the time
                self._restart(-math.inf, moment.steady_s, booted=True)
                return {
                    "status": "Accepted",
                    "currentTime": write_time(moment.wall_s),
                    "interval": HEARTBEAT_S,
                }
            case "Heartbeat":
                return {"currentTime": write_time(moment.wall_s)}
            case "Authorize":
                is_accepted = self.sessions.admit(call["idTag"])
                for connector in self.connectors.values():
                    if connector.vehicle and not connector.vehicle.has_had_session:
                        connector.vehicle.was_refused = not is_accepted
                return _verdict(is_accepted)
            case "DataTransfer":
                return {"status": "UnknownVendorId"}
            case "StartTransaction":
                return self._take_start(call, moment)
            case "StopTransaction":
                self._take_stop(call, moment)
            case "StatusNotification":
                self._take_status(call, moment)
            case "MeterValues":
                self._take_meter_values(call, moment)
        return {}

    def next_request(self, orders: Mapping[str, ChargeOrder], moment: Moment) -> ChargerRequest | None:
        """The most urgent one. `orders` are by car. Ask again once it is answered."""
        if self._asked_s is not None:
            self._note_answer(moment.steady_s)
        if moment.steady_s < self._speak_at_s:
            return None
        request = next(filter(None, self._requests(orders, moment)), None)
        if request is None:
            return None
        boots = self._boots
        self._asked_s, self._was_answered = moment.steady_s, False

        def answered(answer: Payload | None) -> None:
            self._was_answered = answer is not None
            if boots == self._boots:  # or it is about a charger that has forgotten it
                request.answered(answer)

        return ChargerRequest(request.action, request.payload, answered)

    def feedback(self, number: int, moment: Moment) -> ChargerFeedback:
        is_stalled = self._asked_s is not None and moment.steady_s - self._asked_s > SILENT_S
        reachable = self.is_connected and not (is_stalled or self._silences > 1)
        return self.steerings[number].feedback(self.clock.read(moment), reachable=reachable)

    def problems(self, number: int, now_s: float) -> Iterator[str]:
        """For one connector, each the end of a sentence about the charger."""
        if self._connector_count is not None and number > self._connector_count:
            yield f"has no connector {number}; correct the car's `connector`"
            return
        if self._silences > 1:
            yield "is connected but does not answer, so the plan is not followed; restart it"
        if self._fault and not self.connectors[number].fault:
            yield f"reports the fault {shown(self._fault)}; see its manual"
        card = None if self.sessions.cards.have_drivers else self.sessions.refused_card
        if card is not None and self.connectors[number].awaits_start:
            yield f"refused the card {shown(card)}; if it is yours, add it to cards in [ocpp]"
        yield from self.steerings[number].problems(now_s)

    def _restart(self, speak_at_s: float, now_s: float, *, booted: bool = False) -> None:
        self._boots += 1
        self._speak_at_s, self._restarted_s = speak_at_s, now_s
        self._configured = self._was_answered = False
        self._silences = 0
        self._chores: list[ChargerRequest] = []
        self._local_list: LocalList | None = None
        self._triggered_s: dict[tuple[str, int], float] = {}
        self._can_trigger = True
        for number, connector in self.connectors.items():
            connector.restart(booted=booted)
            self.steerings[number].remedies.requests.clear()

    def _note_answer(self, now_s: float) -> None:
        assert self._asked_s is not None
        self._silences = 0 if self._was_answered else self._silences + 1
        if self._was_answered:
            self._heard_s = now_s
            for steering in self.steerings.values():
                steering.keeper.latency_s = min(now_s - self._asked_s, SILENT_S)
        self._asked_s = None

    def _requests(self, orders: Mapping[str, ChargeOrder], moment: Moment) -> Iterator[ChargerRequest | None]:
        if not self._configured:
            yield ChargerRequest("GetConfiguration", {}, self._configure)
        time = self.clock.read(moment)
        for number, steering in self.steerings.items():
            steering.remedies.may_reset = not any(each.in_session for each in self.connectors.values())
            steering.look(orders[self.connectors[number].outlet.device], time)
        # A slow charger's leases are always due, and would leave no time for anything else.
        limits = [orders[each.outlet.device].power for each in self.connectors.values()]
        is_slow = any(each.keeper.latency_s > SAMPLE_S for each in self.steerings.values())
        if is_slow and limits == self._just_sent:
            self._just_sent = None
            yield from self._routine_requests(time)
        for steering in self.steerings.values():
            if request := steering.urgent_request(time):
                self._just_sent = limits
                yield request
        yield from self._routine_requests(time)

    def _routine_requests(self, time: ChargerTime) -> Iterator[ChargerRequest | None]:
        now_s = time.steady_s
        yield self._clear(now_s)
        for steering in self.steerings.values():
            yield steering.routine_request(time)
        for number, connector in self.connectors.items():
            if connector.status_in_doubt:
                yield self._trigger("StatusNotification", number, now_s)
            is_quiet = now_s - connector.meter.measured_s > 3 * SAMPLE_S
            if connector.in_session and (is_quiet or self.clock.in_doubt):
                yield self._trigger("MeterValues", number, now_s)
        if self._chores:
            yield self._chores.pop(0)
        holding = [each.keeper.holds_fallback for each in self.steerings.values()]
        if self._local_list and None not in holding:
            yield self._local_list.next_request(now_s, holds_fallback=all(holding))
        if now_s - self._heard_s > 1.5 * HEARTBEAT_S:  # any answer shows that the link lives
            self._heard_s = now_s
            yield ChargerRequest("GetConfiguration", {"key": ["HeartbeatInterval"]})

    def _clear(self, now_s: float) -> ChargerRequest | None:
        """Another system's default could outrank the fallback. All go once, when no car rests on them."""
        if self._has_cleared:
            return None
        for number, connector in self.connectors.items():
            keeper = self.steerings[number].keeper
            is_unknown = connector.status is None and now_s - self._restarted_s < SAMPLE_S
            if is_unknown or (connector.in_session and not keeper.is_settled):
                return None

        def answered(answer: Payload | None) -> None:
            self._has_cleared = True
            if is_accepted(answer):
                self.liberties.add("held default profiles from before, which were cleared")
            for steering in self.steerings.values():
                steering.keeper.forget_defaults()

        return ChargerRequest(
            "ClearChargingProfile", {"chargingProfilePurpose": "TxDefaultProfile"}, answered
        )

    def _trigger(self, message: str, number: int, now_s: float) -> ChargerRequest | None:
        if not self._can_trigger or now_s < self._triggered_s.get((message, number), -math.inf) + SAMPLE_S:
            return None
        self._triggered_s[message, number] = now_s

        def answered(answer: Payload | None) -> None:
            if not answer:
                self._can_trigger = False
            elif answer.get("status") == "NotImplemented":
                self._triggered_s[message, number] = math.inf

        return ChargerRequest(
            "TriggerMessage", {"requestedMessage": message, "connectorId": number}, answered
        )

    def _configure(self, answer: Payload | None) -> None:
        entries = answer.get("configurationKey") if answer else None
        configuration = {
            str(entry.get("key")): str(entry.get("value")).strip()
            for entry in (entries if isinstance(entries, list) else ())
            if isinstance(entry, dict)
        }
        self._configured = True
        devices = [each.outlet.device for each in self.connectors.values()]
        self._local_list = LocalList(self.sessions.cards, devices, configuration)
        self.phase_rotation = configuration.get("ConnectorPhaseRotation")
        count = configuration.get("NumberOfConnectors", "")
        self._connector_count = int(count) if count.isdecimal() and len(count) < 4 else None
        for steering in self.steerings.values():
            steering.keeper.restart(Abilities.read(configuration))
        if configuration.get("MeterValueSampleInterval") != str(SAMPLE_S):
            change = {"key": "MeterValueSampleInterval", "value": str(SAMPLE_S)}
            self._chores.append(ChargerRequest("ChangeConfiguration", change))
        sampled = configuration.get("MeterValuesSampledData", "")
        if not all(measurand in sampled for measurand in (ENERGY, POWER, CURRENT)):
            self._ask_for_measurands(0)

    def _ask_for_measurands(self, index: int) -> None:
        def answered(answer: Payload | None) -> None:
            if answer and answer.get("status") == "Rejected" and index + 1 < len(_MEASURAND_LISTS):
                self._ask_for_measurands(index + 1)

        change = {"key": "MeterValuesSampledData", "value": ",".join(_MEASURAND_LISTS[index])}
        self._chores.append(ChargerRequest("ChangeConfiguration", change, answered))

    def _when(self, call: Payload, moment: Moment) -> tuple[float, bool]:
        """On our wall clock, and whether that is the present."""
        stamp_s = read_time(call["timestamp"])
        fresh = self.clock.observe(stamp_s, moment.wall_s)
        return (moment.wall_s if fresh or stamp_s is None else stamp_s - self.clock.ahead_s), fresh

    def _connector_for(self, number: int) -> Connector | None:
        """A charger with one connector may call it 0."""
        if number == 0 and list(self.connectors) == [1] and (self._connector_count or 1) == 1:
            return self.connectors[1]
        return self.connectors.get(number)

    def _take_status(self, call: Payload, moment: Moment) -> None:
        stamp_s = read_time(call.get("timestamp"))
        fresh = self.clock.observe(stamp_s, moment.wall_s)
        status, number = _STATUSES.get(call["status"].strip().lower()), call["connectorId"]
        error = str(call.get("errorCode", "OtherError"))
        if call["status"] not in STATUSES:
            self.liberties.add("sends a status that OCPP 1.6 does not have")
        if number == 0:
            self._fault = error if status == "Faulted" else None
            lone = self._connector_for(0)
            # The charger as a whole has only three statuses, so any other is its connector's.
            if lone and status not in ("Available", "Faulted", "Unavailable"):
                self._names_zero = True
            if not (lone and (self._names_zero or (status == "Unavailable" and not lone.in_session))):
                return
        else:
            self._names_zero = False
        if status and (connector := self._connector_for(number)):
            connector.take_status(status, error, stamp_s, moment.steady_s, fresh=fresh)

    def _take_start(self, call: Payload, moment: Moment) -> Payload:
        at_s, fresh = self._when(call, moment)
        session = self.sessions.start(call, at_s, fresh=fresh)
        if connector := self._connector_for(call["connectorId"]):
            session.connector = connector.outlet.connector
            connector.take_start(session, moment.steady_s, fresh=fresh)
        return {"transactionId": session.transaction_id} | _verdict(session.is_accepted)

    def _take_stop(self, call: Payload, moment: Moment) -> None:
        at_s, fresh = self._when(call, moment)
        session = self.sessions.stop(call, at_s, self._kwh_per_unit)
        for connector in self.connectors.values():
            connector.take_stop(session, moment.steady_s, fresh=fresh)
        owner = self._owner(session)
        entries = call.get("transactionData")
        for entry in entries if owner and isinstance(entries, list) else ():
            if owner and isinstance(entry, dict) and isinstance(values := entry.get("sampledValue"), list):
                sample = read_sample(values, read_time(entry.get("timestamp")))
                if sample.stamp_s is not None:
                    self._count(owner, session.transaction_id, sample, sample.stamp_s - self.clock.ahead_s)
        if owner and session.meter_stop:
            owner.take_late_count(
                session.meter_stop * session.kwh_per_unit, moment.steady_s, queued=not fresh
            )

    def _count(self, connector: Connector, transaction_id: int, sample: MeterSample, at_s: float) -> None:
        if (counter_kwh := connector.meter.corrected_kwh(sample)) is not None:
            self.sessions.counts.append((connector.outlet, transaction_id, at_s, counter_kwh))

    def _owner(self, session: ChargingSession) -> Connector | None:
        return self._connector_for(session.connector or 0)

    def _kwh_per_unit(self, session: ChargingSession, value: float) -> float:
        owner = self._owner(session)
        return owner.meter.register_kwh_per_unit(value) if owner else 1e-3

    def _take_meter_values(self, call: Payload, moment: Moment) -> None:
        number, transaction_id = call["connectorId"], call.get("transactionId", 0)
        named = (each for each in self.connectors.values() if each.transaction_id == transaction_id)
        connector = self._connector_for(number) or (next(named, None) if number == 0 else None)
        if connector is None:
            return
        own = connector.outlet.connector
        session = self.sessions.find(transaction_id, own) if transaction_id > 0 else None
        samples = [
            ((at_inlet, number == 0), sample)
            for entry in call["meterValue"]
            for at_inlet in (False, True)
            for sample in [
                read_sample(entry["sampledValue"], read_time(entry.get("timestamp")), at_inlet=at_inlet)
            ]
            if sample.measures_flow or sample.charge_percent
        ]
        self._note_liberties(call)
        # The inlet and connector 0 may be the house's meter, so they count only where nothing nearer is told.
        sources = [source for source, sample in samples if sample.measures_flow]
        best = self._best_source[own] = min([*sources, self._best_source.get(own, (True, True))])
        for source, sample in sorted(samples, key=lambda each: each[1].stamp_s or math.inf):
            if source > best:
                continue
            if self.clock.observe(sample.stamp_s, moment.wall_s, asked_for=sample.asked_for):
                connector.take_sample(sample, session, moment.steady_s)
                self._count(connector, transaction_id, sample, moment.wall_s)
            else:
                connector.take_late_count(connector.meter.corrected_kwh(sample), moment.steady_s, queued=True)
                self._count(connector, transaction_id, sample, (sample.stamp_s or 0) - self.clock.ahead_s)

    def _note_liberties(self, call: Payload) -> None:
        if call["connectorId"] == 0:
            self.liberties.add("names connector 0 in its samples")
        for value in (each for entry in call["meterValue"] for each in entry["sampledValue"]):
            if isinstance(value, dict) and value.get("location") == "Inlet":
                self.liberties.add("sends values from its Inlet, which may be the house's")
            if isinstance(value, dict) and value.get("context") == "Transaction.Begin":
                self.liberties.add("sends Transaction.Begin values among its samples")


def _verdict(is_accepted: bool) -> Payload:
    return {"idTagInfo": {"status": "Accepted" if is_accepted else "Invalid"}}

"""The talk with one charger, as a state machine: calls and the time in, answers and requests out."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping

from peakshift.clock.trust import Moment
from peakshift.errors import shown
from peakshift_agent.chargers.clock import ChargerClock, read_time, write_time
from peakshift_agent.chargers.connector import Connector
from peakshift_agent.chargers.profiles import Abilities, Payload
from peakshift_agent.chargers.samples import CURRENT, ENERGY, POWER, read_sample
from peakshift_agent.chargers.steering import ChargeOrder, ChargerRequest, ConnectorSteering
from peakshift_agent.outlets import Outlet

HEARTBEAT_S = 60
SAMPLE_S = 10
BOOT_WAIT_S = 2.0
"""A charger that has booted speaks first. One that has only reconnected may say nothing."""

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
    (ENERGY, POWER),
    (ENERGY, CURRENT),
)
"""A charger refuses a whole list for one measurand that it lacks, so shorter ones follow."""


class Station:
    """Owns what is known of one charger. It outlives the charger's connections, and touches no socket."""

    def __init__(self, outlets: Iterable[Outlet], cards: frozenset[str]) -> None:
        self.connectors = {outlet.connector: Connector(outlet) for outlet in outlets}
        self._steerings = {
            number: ConnectorSteering(connector, needs_card=bool(cards))
            for number, connector in self.connectors.items()
        }
        self._cards = cards
        self._clock = ChargerClock()
        self._fault: str | None = None
        self._refused_card: str | None = None
        self._connector_count: int | None = None
        self._boots = 0
        self._restart(math.inf)

    def connected(self, moment: Moment) -> None:
        self._restart(moment.steady_s + BOOT_WAIT_S)

    def answer(self, action: str, call: Payload, moment: Moment) -> Payload:
        """`action` is one of `ACTIONS`, and `call` has the fields that its schema requires."""
        self._speak_at_s = -math.inf
        match action:
            case "BootNotification":
                self._clock = ChargerClock()  # it is about to be told the time
                self._restart(-math.inf)
                return {
                    "status": "Accepted",
                    "currentTime": write_time(moment.wall_s),
                    "interval": HEARTBEAT_S,
                }
            case "Heartbeat":
                return {"currentTime": write_time(moment.wall_s)}
            case "Authorize":
                return {"idTagInfo": {"status": "Accepted" if self._admit(call["idTag"]) else "Invalid"}}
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
        if moment.steady_s < self._speak_at_s:
            return None
        request = next(filter(None, self._requests(orders, moment)), None)
        if request is None:
            return None
        boots = self._boots

        def answered(answer: Payload) -> None:
            if boots == self._boots:  # or it is about a charger that has forgotten it
                request.answered(answer)

        return ChargerRequest(request.action, request.payload, answered)

    def problems(self, number: int, now_s: float) -> Iterator[str]:
        """For one connector, each the end of a sentence about the charger."""
        if self._connector_count is not None and number > self._connector_count:
            yield f"has no connector {number}; correct the car's `connector`"
            return
        if self._fault and not self.connectors[number].fault:
            yield f"reports the fault {shown(self._fault)}; see its manual"
        if self._refused_card is not None and self.connectors[number].awaits_start:
            yield f"refused the card {shown(self._refused_card)}; if it is yours, add it to cards in [ocpp]"
        yield from self._steerings[number].problems(now_s)

    def _restart(self, speak_at_s: float) -> None:
        self._boots += 1
        self._speak_at_s = speak_at_s
        self._configured = False
        self._chores: list[ChargerRequest] = []
        self._triggered_s: dict[tuple[str, int], float] = {}
        self._can_trigger = True
        for connector in self.connectors.values():
            connector.restart()

    def _requests(self, orders: Mapping[str, ChargeOrder], moment: Moment) -> Iterator[ChargerRequest | None]:
        if not self._configured:
            yield ChargerRequest("GetConfiguration", {}, self._configure)
        now_s = moment.steady_s
        for number, steering in self._steerings.items():
            order = orders[self.connectors[number].outlet.device]
            yield steering.next_request(order, now_s, moment.wall_s + self._clock.ahead_s)
        for number, connector in self.connectors.items():
            if connector.status_in_doubt:
                yield self._trigger("StatusNotification", number, now_s)
            is_quiet = now_s - connector.measured_s > 3 * SAMPLE_S
            if connector.in_session and (is_quiet or self._clock.in_doubt):
                yield self._trigger("MeterValues", number, now_s)
        if self._chores:
            yield self._chores.pop(0)

    def _trigger(self, message: str, number: int, now_s: float) -> ChargerRequest | None:
        if not self._can_trigger or now_s < self._triggered_s.get((message, number), -math.inf) + SAMPLE_S:
            return None
        self._triggered_s[message, number] = now_s

        def answered(answer: Payload) -> None:
            if not answer:
                self._can_trigger = False
            elif answer.get("status") == "NotImplemented":
                self._triggered_s[message, number] = math.inf

        return ChargerRequest(
            "TriggerMessage", {"requestedMessage": message, "connectorId": number}, answered
        )

    def _configure(self, answer: Payload) -> None:
        entries = answer.get("configurationKey")
        configuration = {
            str(entry.get("key")): str(entry.get("value")).strip()
            for entry in (entries if isinstance(entries, list) else ())
            if isinstance(entry, dict)
        }
        self._configured = True
        count = configuration.get("NumberOfConnectors", "")
        self._connector_count = int(count) if count.isdecimal() and len(count) < 4 else None
        for steering in self._steerings.values():
            steering.restart(Abilities.read(configuration))
        if configuration.get("MeterValueSampleInterval") != str(SAMPLE_S):
            change = {"key": "MeterValueSampleInterval", "value": str(SAMPLE_S)}
            self._chores.append(ChargerRequest("ChangeConfiguration", change))
        sampled = configuration.get("MeterValuesSampledData", "")
        if ENERGY not in sampled or POWER not in sampled:
            self._ask_for_measurands(0)

    def _ask_for_measurands(self, index: int) -> None:
        def answered(answer: Payload) -> None:
            if answer.get("status") == "Rejected" and index + 1 < len(_MEASURAND_LISTS):
                self._ask_for_measurands(index + 1)

        change = {"key": "MeterValuesSampledData", "value": ",".join(_MEASURAND_LISTS[index])}
        self._chores.append(ChargerRequest("ChangeConfiguration", change, answered))

    def _admit(self, card: str) -> bool:
        welcome = not self._cards or card.strip().upper() in self._cards
        self._refused_card = None if welcome else card
        return welcome

    def _take_status(self, call: Payload, moment: Moment) -> None:
        stamp_s = read_time(call.get("timestamp"))
        fresh = self._clock.observe(stamp_s, moment.wall_s)
        if call["connectorId"] == 0:
            self._fault = call["errorCode"] if call["status"] == "Faulted" else None
        elif connector := self.connectors.get(call["connectorId"]):
            connector.take_status(call["status"], call["errorCode"], stamp_s, moment.steady_s, fresh=fresh)

    def _take_start(self, call: Payload, moment: Moment) -> Payload:
        fresh = self._clock.observe(read_time(call["timestamp"]), moment.wall_s)
        # Made from the call, so that one sent again gets the same id, even from a restarted agent.
        identity = ascii([call["connectorId"], call["timestamp"], call["meterStart"]])
        transaction_id = zlib.crc32(identity.encode()) % (2**31 - 1) + 1
        welcome = self._admit(call["idTag"])
        if connector := self.connectors.get(call["connectorId"]):
            connector.take_start(transaction_id, call["idTag"], moment.steady_s, welcome=welcome, fresh=fresh)
        return {
            "transactionId": transaction_id,
            "idTagInfo": {"status": "Accepted" if welcome else "Invalid"},
        }

    def _take_stop(self, call: Payload, moment: Moment) -> None:
        fresh = self._clock.observe(read_time(call["timestamp"]), moment.wall_s)
        for connector in self.connectors.values():
            connector.take_stop(
                call["transactionId"], str(call.get("reason", "Local")), moment.steady_s, fresh=fresh
            )

    def _take_meter_values(self, call: Payload, moment: Moment) -> None:
        connector = self.connectors.get(call["connectorId"])
        if connector is None:
            return
        for entry in call["meterValue"]:
            sample = read_sample(entry["sampledValue"], connector.outlet.phases, connector.outlet.wiring)
            if self._clock.observe(read_time(entry["timestamp"]), moment.wall_s, asked_for=sample.asked_for):
                connector.take_sample(sample, call.get("transactionId"), moment.steady_s)
